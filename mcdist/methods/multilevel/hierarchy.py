"""The levels of a plan: their values and costs, the lanes that sample them, and the sizes of those lanes' chunks.

Level l has two lanes. Lane 2l samples it alone, as the base of the sum. Lane 2l + 1 samples its difference from level
l − 1, at two evaluations a sample. A run uses one base and the differences above it.
"""

from dataclasses import dataclass
from typing import Any

from mcdist.config.values import describe
from mcdist.estimators.plan import Plan

MIN_DIFFERENCES = 3  # from which a rate of convergence can be fitted and checked
# A lane's chunks start small, since a fine level may need few samples, and double in size after this many. Differences
# double sooner, because a model that loops over its steps takes nearly as long for a small chunk as for a large one.
_CHUNKS_PER_DOUBLING = (4, 2)


def base_lane(level: int) -> int:
    """The lane that samples a level alone."""
    return 2 * level


def difference_lane(level: int) -> int:
    """The lane that samples a level less the one before."""
    return 2 * level + 1


def evaluations_per_sample(lane: int) -> int:
    """How often a sample of a lane evaluates the model: once for a base, and twice for a difference."""
    return 1 + lane % 2


@dataclass(frozen=True)
class Hierarchy:
    """What the pilot has settled. Stored format: these fields, which are the keys of `plan.data`, and their use.

    Attributes
    ----------
    values, costs : tuple
        The parameter's value at each level that the run may use, and the cost of one evaluation there.
    cost_source : str
        "draws", "declared", or "assumed" if the draws do not grow with the level.
    is_open : bool
        Whether the estimate is of the limit of ever finer levels, and not of the last.
    first, last_base : int
        The base at the start of the run, and the highest that it may move to.
    may_fail_below : int
        A level below this one that overflows or raises is left out, where any other ends the run.
    couplings : tuple of str
        For each level, the `Coupling` with the one before, as JSON; "" if the two merely share a stream.
    chunks : tuple
        For each level, the samples in its first chunk and in its largest.
    bypassed : bool
        Whether the model has random numbers that no coupling reaches.
    """

    parameter: str
    values: tuple[Any, ...]
    costs: tuple[float, ...]
    cost_source: str
    is_open: bool
    first: int
    last_base: int
    may_fail_below: int
    couplings: tuple[str, ...]
    chunks: tuple[tuple[int, int], ...]
    bypassed: bool

    @classmethod
    def of(cls, plan: Plan) -> "Hierarchy":
        return cls(**plan.data)

    def name(self, level: int) -> str:
        """A level as the user would write it, such as "steps=8"."""
        return describe({self.parameter: self.values[level]})

    def lanes(self, base: int, top: int) -> list[int]:
        """The lanes whose means add up to that of the level `top`."""
        return [base_lane(base), *map(difference_lane, range(base + 1, top + 1))]

    def min_top(self, base: int) -> int:
        """The coarsest level at which a sum from `base` may end."""
        return base + MIN_DIFFERENCES if self.is_open else len(self.values) - 1

    def cost(self, lane: int) -> float:
        """The cost of one sample of a lane."""
        level, is_difference = divmod(lane, 2)
        return self.costs[level] + self.costs[level - 1] * is_difference


def samples_in(sizes: tuple[tuple[int, int], ...], lane: int, chunks: int) -> int:
    """The samples in a lane's first chunks. `sizes` is `Hierarchy.chunks`."""
    (size, largest), run = sizes[lane // 2], _CHUNKS_PER_DOUBLING[lane % 2]
    total, length = 0, 2 * run
    while size < largest and chunks > length:
        total, chunks, size, length = total + length * size, chunks - length, min(2 * size, largest), run
    return total + chunks * size
