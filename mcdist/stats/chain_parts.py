"""What a block of Markov chains leaves behind besides its moments. Each part merges with the block after it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.stats.codec import Array, storable


@storable("chain_state")
@dataclass(frozen=True, eq=False)
class ChainState:
    """Where the chains stand at the end. `keys` is None for a state that is one array."""

    keys: tuple[str, ...] | None
    arrays: tuple[Any, ...]

    @classmethod
    def of(cls, state: Any) -> "ChainState":
        # Copied, since a step may return the same buffer every time.
        if isinstance(state, dict):
            return cls(tuple(state), tuple(array.copy() for array in state.values()))
        return cls(None, (state.copy(),))

    @property
    def state(self) -> Any:
        return self.arrays[0] if self.keys is None else dict(zip(self.keys, self.arrays, strict=True))

    def merge(self, other: "ChainState") -> "ChainState":
        return other


@storable("chain_moves")
@dataclass(frozen=True, eq=False)
class AcceptanceCounts:
    """How many of its `proposals` each chain accepted."""

    accepted: Array
    proposals: int

    def merge(self, other: "AcceptanceCounts") -> "AcceptanceCounts":
        return AcceptanceCounts(self.accepted + other.accepted, self.proposals + other.proposals)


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
        """From the outputs at every step."""
        stop = start + len(values)
        steps = np.arange(start + 1, stop + 1)
        return cls(values[steps % _spacing(stop, max_draws) == 0], start, stop, max_draws)

    @property
    def spacing(self) -> int:
        return _spacing(self.stop, self.max_draws)

    @property
    def steps(self) -> Any:
        return self.spacing * np.arange(self.start // self.spacing + 1, self.stop // self.spacing + 1)

    def merge(self, other: "ThinnedDraws") -> "ThinnedDraws":
        ours = self.values if self.spacing == other.spacing else self.values[self.steps % other.spacing == 0]
        return ThinnedDraws(np.concatenate([ours, other.values]), self.start, other.stop, self.max_draws)


def _spacing(stop: int, max_draws: int) -> int:
    return 1 << (stop // (max_draws + 1)).bit_length()
