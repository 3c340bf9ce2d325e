"""The parts of a block's summary that only Markov chains have. Each merges with that of the next block."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.stats.codec import Array, storable


@storable("chain_state")
@dataclass(frozen=True, eq=False)
class ChainState:
    """The state of the chains at the end of a block. `keys` is None if it is one array rather than a dict."""

    keys: tuple[str, ...] | None
    arrays: tuple[Any, ...]

    @classmethod
    def of(cls, state: Any) -> "ChainState":
        """Copy a state, since a step function may return the same buffer every time."""
        if isinstance(state, dict):
            return cls(tuple(state), tuple(array.copy() for array in state.values()))
        return cls(None, (state.copy(),))

    @property
    def state(self) -> Any:
        """The state as the step function takes it: an array, or a dict of arrays."""
        return self.arrays[0] if self.keys is None else dict(zip(self.keys, self.arrays, strict=True))

    def merge(self, other: "ChainState") -> "ChainState":
        """Keep the state of the later block."""
        return other


@storable("chain_moves")
@dataclass(frozen=True, eq=False)
class AcceptanceCounts:
    """How many of its `proposals` each chain accepted.

    `fit_proposals` of them were a random walk's independence proposals, and all the chains accepted `fit_accepted`.
    """

    accepted: Array
    proposals: int
    fit_accepted: int = 0
    fit_proposals: int = 0

    def merge(self, other: "AcceptanceCounts") -> "AcceptanceCounts":
        """Add the counts of the next block."""
        return AcceptanceCounts(
            self.accepted + other.accepted,
            self.proposals + other.proposals,
            self.fit_accepted + other.fit_accepted,
            self.fit_proposals + other.fit_proposals,
        )


@storable("chain_draws")
@dataclass(frozen=True, eq=False)
class ThinnedDraws:
    """The outputs, (draws, output values, chains), at evenly spaced steps, which count from 1.

    The spacing is the least power of two that leaves at most `max_draws` draws in the steps up to `stop`. It only
    ever grows, so a block holds every draw that a longer run can want from it.
    """

    values: Array
    start: int  # the block's steps are start + 1 to stop
    stop: int
    max_draws: int = field(metadata={"stored_as": "most"})

    @classmethod
    def of(cls, values: Array, start: int, max_draws: int) -> "ThinnedDraws":
        """Thin `values`, the outputs at every step from `start` + 1 on."""
        stop = start + len(values)
        steps = np.arange(start + 1, stop + 1)
        return cls(values[steps % _spacing(stop, max_draws) == 0], start, stop, max_draws)

    @property
    def spacing(self) -> int:
        """The number of steps between kept draws."""
        return _spacing(self.stop, self.max_draws)

    @property
    def steps(self) -> Any:
        """The step number of each kept draw."""
        return self.spacing * np.arange(self.start // self.spacing + 1, self.stop // self.spacing + 1)

    def merge(self, other: "ThinnedDraws") -> "ThinnedDraws":
        """Append the draws of the next block, after thinning these to its spacing."""
        earlier = self.values if self.spacing == other.spacing else self.values[self.steps % other.spacing == 0]
        return ThinnedDraws(np.concatenate([earlier, other.values]), self.start, other.stop, self.max_draws)


def _spacing(stop: int, max_draws: int) -> int:
    return 1 << (stop // (max_draws + 1)).bit_length()
