"""A sketch of samples that have importance weights, or that come in independent units of a design.

Its bins hold sums of weights. Under a design, the error of the distribution function shows only in the spread of the
units, so a coarser sketch keeps those sums for each of a few groups of units.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcdist.stats.codec import Array, storable
from mcdist.stats.moments import Indices, unscale
from mcdist.stats.sketches.sketch import Sketch

GROUPS = 32
_COARSE_BINS = 256
_POWERS = np.array([1, 2, 3])


@storable("weighted sketch")
@dataclass(frozen=True, eq=False)
class WeightedSketch:
    """The distribution of `n` samples, whose weights are divided by 2^`exponent`.

    Attributes
    ----------
    bins
        Its `counts` have three columns: the sums of the weights, of their squares and of their cubes.
    by_group
        Under a design, its `counts` have a column for each group: the sum of the weights. Else None.
    sizes
        The number of samples in each group.
    units
        The number of units, which take the groups in turn; 0 for nets, each of which keeps its group.
    """

    bins: Sketch
    n: int
    exponent: float
    by_group: Sketch | None
    sizes: Array
    units: int

    @classmethod
    def of(
        cls,
        values: Array,
        weights: Array,
        exponent: float,
        grid: Array,
        max_bins: int,
        groups: Indices | None,
        units: int,
    ) -> "WeightedSketch":
        """Sketch `values`, less any NaN, on the `grid` of a centre and a spread. `groups` has each one's group."""
        n, kept = len(values), ~np.isnan(values)
        sizes = np.zeros(0) if groups is None else np.bincount(groups, minlength=GROUPS).astype(float)
        values, weights, (centre, spread) = values[kept], weights[kept], grid.tolist()
        fine = Sketch.of(values, centre, spread, max_bins)
        places = fine.low.searchsorted(values, "right") - 1
        sums: Any = np.stack([np.bincount(places, weights**power, len(fine.keys)) for power in _POWERS], axis=1)
        if groups is None:
            return cls(replace(fine, counts=sums), n, exponent, None, sizes, units)
        coarse = fine.coarsened(min(_COARSE_BINS, max_bins))
        cells = (coarse.low.searchsorted(fine.low, "right") - 1)[places] * GROUPS + groups[kept]
        by_group: Any = np.bincount(cells, weights, len(coarse.keys) * GROUPS).reshape(-1, GROUPS)
        return cls(replace(fine, counts=sums), n, exponent, replace(coarse, counts=by_group), sizes, units)

    def merge(self, other: "WeightedSketch") -> "WeightedSketch":
        """Combine with the sketch of the samples that come next, whose units go on through the groups."""
        exponent = max(self.exponent, other.exponent)
        first, second, by_group = self.on_scale(exponent), other.on_scale(exponent), None
        if first.by_group and second.by_group:
            by_group = first.by_group.merge(
                replace(second.by_group, counts=np.roll(second.by_group.counts, self.units, 1))
            )
        sizes, units = self.sizes + np.roll(other.sizes, self.units), self.units + other.units
        return WeightedSketch(first.bins.merge(second.bins), self.n + other.n, exponent, by_group, sizes, units)

    def on_scale(self, exponent: float) -> "WeightedSketch":
        """The same sketch, with its weights divided by 2^`exponent` instead."""
        if not (change := self.exponent - exponent):
            return self
        bins = replace(self.bins, counts=unscale(self.bins.counts, change * _POWERS))
        by_group = self.by_group and replace(self.by_group, counts=unscale(self.by_group.counts, change))
        return replace(self, bins=bins, by_group=by_group, exponent=exponent)

    def mirrored(self) -> "WeightedSketch":
        """The sketch of the negated values."""
        return replace(self, bins=self.bins.mirrored(), by_group=self.by_group and self.by_group.mirrored())

    @functools.cached_property
    def weights(self) -> Sketch:
        """The sketch whose counts are the sums of the weights, without the bins that have none."""
        bins, kept = self.bins, self.bins.counts[:, 0] > 0
        return Sketch(bins.shift, bins.keys[kept], bins.counts[kept, 0], bins.low[kept], bins.high[kept])


@storable("weighted sketches")
@dataclass(frozen=True, eq=False)
class WeightedSketches:
    """A weighted sketch of each of several columns."""

    columns: tuple[WeightedSketch, ...]

    def merge(self, other: "WeightedSketches") -> "WeightedSketches":
        """Merge column by column."""
        return WeightedSketches(tuple(map(WeightedSketch.merge, self.columns, other.columns)))
