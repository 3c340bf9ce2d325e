"""A chain's options, and how many chains it runs in how many lanes where they leave that open.

A call of the step has a fixed cost, which a cheap density repays only over hundreds of chains. A costly one gains
nothing from width, and pays for every chain's warm-up. No clock may shape a result, so the cost is judged by what the
step does: whether it loops over the chains in Python, and how much memory it takes for each.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcdist.config.quantities import whole
from mcdist.errors import InputError
from mcdist.methods.mcmc.inspection import Inspection
from mcdist.stats.summary import floor_power

# The error bar comes from the chains' spread. With fewer chains it is too rough to stop on.
MIN_CHAINS = 16
MAX_CHAINS = 2**16
MAX_WARM_UP = 10**8
# Each is a count of values over all chains. A run holds a few dozen blocks, each with a copy.
MAX_OBSERVED_VALUES = 2**18
MAX_STATE_VALUES = 2**22
MAX_DRAW_VALUES = 2**23

USUAL_CHAINS = 256
_FEW_CHAINS, _MANY_CHAINS = 64, 1024
_MAX_LANES = 4
_MAX_CALL_CHAINS, _MAX_CALL_VALUES = 512, 2**15
_CHAINS_PER_COORDINATE = 8  # for the population to show the target's shape


@dataclass(frozen=True)
class Options:
    """The method's options, checked. None leaves the choice to mcdist."""

    chains: int | None
    lanes: int | None
    warm_up: int | None
    draws: int | None

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Options":
        """Check the options as they were given, with the defaults filled in."""
        limits = {"chains": (1, MAX_CHAINS), "lanes": (1, MAX_CHAINS), "warm_up": (0, MAX_WARM_UP)}
        chains, lanes, warm_up, draws = (
            None if options[name] is None else whole(f'The option "{name}"', options[name], *limit)
            for name, limit in (limits | {"draws": (0, MAX_DRAW_VALUES)}).items()
        )
        if chains is not None and chains < MIN_CHAINS:
            raise InputError(
                f'The option "chains" is {chains}. The error bar comes from the spread between chains, which share '
                f"each call of the step, so use at least {MIN_CHAINS}."
            )
        if chains and lanes and chains % lanes:
            raise InputError(f'{chains} chains do not divide into {lanes} lanes. Make "chains" a multiple of "lanes".')
        return cls(chains, lanes, warm_up, draws)


class Layout(NamedTuple):
    """The number of chains, and of the equal groups in which they are run."""

    chains: int
    lanes: int

    @property
    def together(self) -> int:
        """The chains in one lane, which share each call."""
        return self.chains // self.lanes


class Layouts:
    """The layouts that one chain may have. It has `width` output values, and `indicators` more for their quantiles.

    `chunk_limit` is the number of chains that fill 128 MB in one call, if the probe found that any number would.
    """

    def __init__(
        self, options: Options, step: Inspection, width: int, indicators: int, chunk_limit: int | None
    ) -> None:
        self._options, self._step = options, step
        observed = "observed values and quantiles" if indicators else "observed values"
        self._limits = (
            (width + indicators, MAX_OBSERVED_VALUES, observed, "Observe fewer"),
            (step.state_size, MAX_STATE_VALUES, "values of state", "Make the state smaller"),
            (width * (options.draws or 0), MAX_DRAW_VALUES, "values in draws", "Keep fewer draws"),
        )
        self._max_chains = floor_power(min(limit / max(count, 1) for count, limit, *_ in self._limits))
        # The best width for a call: about 0.5 MB of temporaries, which outweighs its fixed cost and stays in cache.
        fitting = min(_MAX_CALL_CHAINS, _MAX_CALL_VALUES // step.state_size, (chunk_limit or 2**30) // 256)
        self._call_width = MIN_CHAINS if step.loops else max(MIN_CHAINS, floor_power(fitting))
        if step.is_compiled:
            self._call_width = min(self._call_width, USUAL_CHAINS // _MAX_LANES)

    def first(self) -> Layout:
        """The layout of the warm-up. It is refused if it is past a limit."""
        chains, lanes = self._options.chains, self._options.lanes
        if chains is None and lanes:
            chains = -(-USUAL_CHAINS // lanes) * lanes
        elif chains is None:
            for_shape = 2 ** math.ceil(math.log2(_CHAINS_PER_COORDINATE * self._step.state_size))
            for_speed = self._call_width * (_MAX_LANES if self._step.is_compiled else 2)
            chains = min(max(for_speed, for_shape if self._step.walks else 0), USUAL_CHAINS, self._max_chains)
            chains = max(chains, _FEW_CHAINS)
        for count, limit, what, advice in self._limits:
            if count * chains > limit:
                raise InputError(
                    f"{chains:,} chains with {count:,} {what} each are over the limit of {limit:,} in all. "
                    f"{advice}, or use fewer chains with --option chains=K."
                )
        return Layout(chains, lanes or lanes_of(chains, self._call_width))

    def widened(self, first: Layout, time: float) -> Layout:
        """The layout of the run, for a random walk whose autocorrelation time is `time` steps.

        Each chain must span many of those, so the faster it mixes, the more chains the smallest sound run can afford.
        """
        options = self._options
        if options.chains or options.lanes or options.warm_up is not None or self._call_width < USUAL_CHAINS // 2:
            return first
        # The chains are multiplied by the speed-up over a walk alone, to the nearest power of two.
        copies = floor_power(math.sqrt(2) * self._step.walk_time / time)
        chains = min(first.chains * copies, _MANY_CHAINS, 4 * self._call_width, self._max_chains)
        chains = max(chains, first.chains)
        return Layout(chains, lanes_of(chains, min(self._call_width, chains // 2)))  # at least two, for a second core


def lanes_of(chains: int, width: int) -> int:
    """The most lanes, of 4, 2 and 1, into which the chains divide with at least `width` in each."""
    return next((lanes for lanes in (_MAX_LANES, 2) if chains % lanes == 0 and chains // lanes >= width), 1)
