"""The generator that the probe hands to a model.

It logs each call, and gives unsteered calls numbers that depend on where they are made rather than on what
was drawn before. A row's output can then be compared between batches whose other rows differ.
"""

import hashlib
import sys
from collections import Counter
from dataclasses import dataclass, field
from math import inf, prod
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import InputError
from mcdist.streams.arguments import Shape, as_shape
from mcdist.streams.seeding import Stage, bit_generator
from mcdist.streams.steering import SteeredGenerator, is_empty
from mcdist.streams.trace import SAMPLE_AXIS, Trace, TracedCall

SEED = 0
SMALL_BATCH = 32
_MAX_ENTRIES_ONE_BY_ONE = 5000
# Laws without an inverse whose entries are independent, with the number of parameters of each.
_ENTRYWISE = {
    "dirichlet": 1,
    "f": 2,
    "hypergeometric": 3,
    "logseries": 1,
    "multinomial": 2,
    "negative_binomial": 2,
    "noncentral_chisquare": 2,
    "noncentral_f": 3,
    "vonmises": 2,
    "wald": 2,
    "zipf": 1,
}


class Overrun(BaseException):
    """The probe's inputs sent the model into a huge draw or an endless loop. Not for models to catch."""


class SeenCall(NamedTuple):
    site: int
    method: str
    shape: Shape
    steerable: bool


@dataclass
class SteeringPlan:
    """The probe's present view of a model."""

    calls: list[TracedCall] = field(default_factory=list)
    sites: list[int] = field(default_factory=list)  # where each of those calls is made
    # Draws whose size depends on the data: by position among `calls`, and by site after them.
    ragged_positions: set[int] = field(default_factory=set)
    ragged_sites: set[int] = field(default_factory=set)


class RecordingGenerator(SteeredGenerator):
    def __init__(
        self,
        plan: SteeringPlan,
        inputs: np.ndarray,
        sites: dict[tuple, int],
        *,
        stream: int = 0,
        level: bool = False,
        nested: bool = False,
        limits: tuple[float, float] = (inf, inf),
        separates_categories: bool = False,
    ) -> None:
        """`level` makes all entries of a ragged draw equal, so that it cannot matter which one a row gets.

        `nested` counts calls afresh at each turn of an outer loop. `limits` bound the number of calls and
        the size of one.
        """
        trace = Trace(len(inputs), 0, 0, False, 0.0, separates_categories=separates_categories)
        super().__init__(bit_generator(SEED, Stage.TRACE, 0, stream), trace, inputs, "normal")
        self.log: list[SeenCall] = []
        self.bypassed = False  # the model used the bit generator, or a child, behind our back
        self.comparable = True  # every pseudo-random number was independent of the other rows
        self._plan, self._sites, self._stream = plan, sites, stream
        self._level, self._nested, self._limits = level, nested, limits
        self._plain = np.random.Generator(np.random.SFC64(0))
        self._twin = bit_generator(SEED, Stage.TRACE, 0, stream)
        self._ticks: set[int] = set()
        self._counts: Counter[int] = Counter()
        self._turn = 0
        self._heads = {site for site, call in zip(plan.sites, plan.calls, strict=True) if call.width}

    def run(self, evaluate: Any) -> np.ndarray:
        outputs = np.array(evaluate(self, self._n), float)
        self.bypassed |= self.bit_generator.random_raw() != self._twin.random_raw()
        return outputs

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        self.bypassed = True
        return np.random.Generator(self.bit_generator).spawn(n_children)

    def __reduce__(self) -> Any:
        raise _replay_error("copies its generator")

    def _next(self, law: Any) -> None:
        return None

    def _next_repeated(self, key: tuple, law: Any, dtype: Any) -> None:
        return None

    def _tabulates(self, v: np.ndarray) -> bool:
        return self._n > 1 or v.size >= 256

    def _site(self, method: str) -> int:
        frame: FrameType | None = sys._getframe(2)
        stack: list[Any] = [method]
        while frame is not None and frame.f_code is not RecordingGenerator.run.__code__:
            if frame.f_globals.get("__package__") != __package__:
                stack += (frame.f_code.co_filename, frame.f_lineno)
            frame = frame.f_back
        return self._sites.setdefault(tuple(stack), len(self._sites))

    def _enter(self, method: str) -> tuple[int, tuple, bool]:
        """The call's site, the key of its pseudo-random numbers, and whether to level them."""
        tick = self.bit_generator.random_raw()
        if tick in self._ticks:
            raise _replay_error("rewinds its generator")
        self._ticks.add(tick)
        self.bypassed |= tick != self._twin.random_raw()
        position, plan, site = len(self.log), self._plan, self._site(method)
        if position > self._limits[0]:
            raise Overrun
        self.departed |= position >= len(plan.sites) or plan.sites[position] != site
        if self._nested and site in self._heads:
            self._turn += 1
            self._counts.clear()
        self._counts[site] += 1
        ragged = site in plan.ragged_sites if self.departed else position in plan.ragged_positions
        return site, (self._stream, site, self._turn, self._counts[site]), ragged and self._level

    def _seek(self, *key: Any) -> None:
        state = np.frombuffer(hashlib.sha256(repr(key).encode()).digest(), "<u8")
        self._plain.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": state},
            "has_uint32": 0,
            "uinteger": 0,
        }

    def _take(self, method: str, shape: Shape) -> np.ndarray:
        if prod(shape) > self._limits[1]:
            raise Overrun
        site, key, level = self._enter(method)
        call = None if self.departed else self._plan.calls[len(self.log)]
        self.log.append(SeenCall(site, method, shape, True))
        if call is not None and call.shape is not None and call.width:
            if shape == tuple(self._n if length == SAMPLE_AXIS else length for length in call.shape):
                if self._row + call.width > len(self._inputs):
                    self._seek(*key)  # rows past the last dimension are pseudo-random
                return self._arrange(shape, call.shape.index(SAMPLE_AXIS))
            self._row += call.width
        self._seek(*key)
        if level:
            return np.full(shape or 1, self._plain.standard_normal())
        return self._plain.standard_normal(shape or 1)

    def _unsteered(self, method: str, *args: Any, **kwargs: Any) -> Any:
        site, key, level = self._enter(method)
        self._seek(*key)
        result = getattr(self._plain, method)(*args, **kwargs)
        self.log.append(SeenCall(site, method, np.shape(result), False))
        if self._n > 1 and method in _ENTRYWISE and np.ndim(result) and not is_empty(result):
            count = _ENTRYWISE[method]
            size = kwargs.pop("size", args[count] if len(args) > count else None)
            self._redraw(method, result, args[:count], kwargs, size, key, level)
        return result

    def _redraw(
        self, method: str, result: np.ndarray, args: tuple, kwargs: dict, size: Any, key: tuple, level: bool
    ) -> None:
        """Give each entry its own stream: how many bits these laws use depends on their parameters."""
        vector = method in ("dirichlet", "multinomial")
        shape = as_shape(size) if size is not None else result.shape[: result.ndim - vector]
        params = {**dict(enumerate(args)), **kwargs}
        cores = {name: vector and name in (_ENTRYWISE[method] - 1, "alpha", "pvals") for name in params}
        varying = any(np.ndim(value) > cores[name] for name, value in params.items())
        if not (varying or level):
            return
        if not varying:
            self._seek(*key, None)
            result[...] = getattr(self._plain, method)(*args, **kwargs)
            return
        if self._n > SMALL_BATCH and prod(shape) > _MAX_ENTRIES_ONE_BY_ONE:
            self.comparable = False
            return
        spread = {
            name: np.broadcast_to(value, result.shape if cores[name] else shape) for name, value in params.items()
        }
        for entry in np.ndindex(shape):
            self._seek(*key, None if level else entry)
            result[entry] = getattr(self._plain, method)(
                *(spread[i][entry] for i in range(len(args))),
                **{name: spread[name][entry] for name in kwargs},
            )


def _replay_error(action: str) -> InputError:
    return InputError(
        f"The model {action}, and a steered generator would not repeat its draws. "
        'Draw once and reuse the array, or use the method "plain".'
    )
