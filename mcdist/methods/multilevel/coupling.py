"""A coupling: which inputs of a fine level make each input of the coarse one.

A *site* is a place in the model's code that draws, and its *turns* are the times that one call reaches it, as in a
loop. An *input* is the standard normal from which one drawn number is made.

Stored format: the names of sites, and the JSON of a coupling.
"""

import functools
import json
import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from mcdist.stats.codec import Array
from mcdist.streams.tracing import NORMAL_METHODS

SUM, LARGEST, SMALLEST = "sum", "largest", "smallest"
_FAMILIES = dict.fromkeys(NORMAL_METHODS, "normal") | {"random": "uniform"}


class Grouping(NamedTuple):
    """Which fine inputs make each coarse one, along the turns of a site or along an axis of its draws.

    The first `offset` are shared as they are. The rest form steps of `period` inputs, or of that many for each row of
    the call, and a coarse step spans `ratio` fine ones. The default shares every input as it is.
    """

    ratio: float = 1
    offset: int = 0
    period: int = 1
    per_row: bool = False

    def for_rows(self, n: int) -> "Grouping":
        """The same for a call of n rows, with its period in inputs."""
        return self._replace(period=self.period * n, per_row=False) if self.per_row else self

    def members(self, index: int) -> range:
        """The fine indices that make a coarse one."""
        if index < self.offset:
            return range(index, index + 1)
        step, place = divmod(index - self.offset, self.period)
        start, stop = (self.offset + self._fine_steps(step + more) * self.period + place for more in (0, 1))
        return range(start, stop, self.period)

    def fine_length(self, length: int) -> int:
        """The length of the fine axis that a coarse one draws on."""
        steps = -(-(length - self.offset) // self.period)
        return length if steps <= 0 or self.ratio == 1 else self.offset + self._fine_steps(steps) * self.period

    def coarsened(self, fine: Array, axis: int, length: int) -> Array:
        """Reduce an axis of `fine_length(length)` inputs to one of `length`."""
        if self.ratio == 1 or length <= self.offset:
            return fine
        fine = np.moveaxis(fine, axis, -1)
        by_step = fine[..., self.offset :].reshape(*fine.shape[:-1], -1, self.period)
        if self.ratio == 2:  # which is far quicker
            sums = np.add(by_step[..., ::2, :], by_step[..., 1::2, :])
            sums *= math.sqrt(0.5)
        else:
            edges = np.array([self._fine_steps(i) for i in range(-(-(length - self.offset) // self.period) + 1)])
            sums = np.add.reduceat(by_step, edges[:-1], axis=-2) / np.sqrt(np.diff(edges))[:, None]
        coarse = sums.reshape(*fine.shape[:-1], -1)[..., : length - self.offset]
        coarse = np.concatenate([fine[..., : self.offset], coarse], axis=-1) if self.offset else coarse
        return np.moveaxis(coarse, -1, axis)

    @property
    def is_even(self) -> bool:
        """Whether all its groups are of one size."""
        return self.offset == 0 and self.ratio == int(self.ratio)

    def gathered(self, members: Array, axis: int, length: int) -> Array:
        """Like `coarsened` for an even grouping; but each group is kept, and joins the members along the first axis."""
        if self.ratio == 1:
            return members
        fine = np.moveaxis(members, axis, -1)
        by_member = np.moveaxis(fine.reshape(*fine.shape[:-1], -1, int(self.ratio), self.period), -2, 0)
        coarse = by_member.reshape(int(self.ratio) * len(fine), *fine.shape[1:-1], -1)[..., :length]
        return np.moveaxis(coarse, -1, axis)

    def _fine_steps(self, steps: int) -> int:
        return int(steps * self.ratio + 1e-9)


class Source(NamedTuple):
    """Where a coarse site gets its inputs.

    Attributes
    ----------
    site : str
        The site of the fine level that it reads.
    groupings : tuple of Grouping
        For the turns of that site, and then for each axis of its draws.
    rule : str
        How a group becomes one input. `SUM` suits the increments of a path. `LARGEST` or `SMALLEST` suits a rare jump,
        which a coarse step then has if any of its fine steps does.
    leader : str
        If set, the rule is applied to this other fine site, and picks the member that is taken, as for a jump's size.
    """

    site: str
    groupings: tuple[Grouping, ...]
    rule: str = SUM
    leader: str = ""


Coupling = dict[str, Source]  # by coarse site. No two have the same source.


@functools.lru_cache(maxsize=64)
def parsed_coupling(text: str) -> Coupling:
    """A coupling from its JSON."""
    sources = json.loads(text).items()
    return {name: Source(site, tuple(Grouping(*axis) for axis in axes), *rest) for name, (site, axes, *rest) in sources}


class SiteNames:
    """Names the sites of one call by their law, their number of axes and their order, which outlast an edit."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def next(self, method: str, axes: int) -> str:
        """The name of a site that the call has just reached for the first time."""
        self._counts[kind := f"{_FAMILIES.get(method, method)}/{axes}"] += 1
        return f"{kind}/{self._counts[kind]}"
