"""A histogram of bounded size that merges exactly, for quantiles and expected shortfall.

A value's bin is the leading bits of the float |x − centre| + spread, so bins are even near the centre and
widen geometrically in the tails. When there are too many, neighbours are joined in pairs, as in UDDSketch
(Epicoco et al. 2020). Each bin keeps its least and greatest value, which makes discrete laws exact.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcdist.stats.codec import Array, storable
from mcdist.stats.moments import Indices

MAX_BINS = 8192
_MAX_BUFFERED_VALUES = 2**22
_NEIGHBOURS = 4
_FINEST_SHIFT = 12  # leaves keys below 2^52, which float64 holds exactly in a store


def choose_grid(pilot: Array) -> tuple[float, float]:
    """Choose the bins' centre and spread from pilot values. Any choice is valid; a good one gives narrow bins."""
    if pilot.size == 0:
        return 0.0, 1.0
    ordered = np.sort(pilot)
    centre = float(ordered[len(ordered) // 2])
    if ordered[0] * np.sign(centre) >= 0 and np.abs(ordered).min() < abs(centre) / 100:
        # Values of one sign over several decades keep their relative precision down to the smallest.
        return 0.0, float(np.abs(ordered[ordered != 0]).min())
    gaps = np.sort(np.abs(ordered[ordered != centre] - centre))
    return centre, float(gaps[len(gaps) // 2]) if len(gaps) else 0.0


@storable("sketch")
@dataclass(frozen=True, eq=False)
class Sketch:
    """The occupied bins in ascending order, each with its key, its count, and its least and greatest value.

    `shift` is the number of low bits dropped from the keys, which sets the resolution. It is the least that leaves at
    most `max_bins` bins.
    """

    shift: int
    keys: Indices
    counts: Array
    low: Array
    high: Array
    max_bins: int = MAX_BINS

    @classmethod
    def of(cls, values: Array, centre: float, spread: float, max_bins: int = MAX_BINS) -> "Sketch":
        """Sketch a flat array of values on the grid that `centre` and `spread` define."""
        ordered = np.sort(values) + 0.0
        offset = ordered - centre
        keys = (np.abs(offset) + spread).view(np.int64) - np.float64(spread).view(np.int64)
        keys = np.where(offset < 0, ~keys, keys) >> _FINEST_SHIFT
        return cls(_FINEST_SHIFT, keys, np.ones(len(keys)), ordered, ordered, max_bins)._compacted()

    def merge(self, other: "Sketch") -> "Sketch":
        """The sketch of both sets of values, which must be on the same grid."""
        shift = max(self.shift, other.shift)
        keys = np.concatenate([self.keys >> (shift - self.shift), other.keys >> (shift - other.shift)])
        order = np.argsort(keys, kind="stable")
        counts, low, high = _concatenated([self, other])
        return Sketch(shift, keys[order], counts[order], low[order], high[order], self.max_bins)._compacted()

    def coarsened(self, max_bins: int) -> "Sketch":
        """The same values in at most `max_bins` bins."""
        return replace(self, max_bins=max_bins)._compacted()

    def _compacted(self) -> "Sketch":
        """Join bins with equal keys, at the finest resolution that leaves at most `max_bins`.

        That resolution depends on the values, and not on their order.
        """
        if len(self.keys) == 0:
            return self
        # Neighbours stay apart until the shift passes the highest bit in which they differ.
        differences = (self.keys[1:] ^ self.keys[:-1]).view(np.uint64)
        distinct, extra = differences[differences != 0], 0  # `partition` is slow on ties, as from a discrete law
        if len(distinct) >= self.max_bins:
            extra = int(np.partition(distinct, -self.max_bins)[-self.max_bins]).bit_length()
        starts = np.concatenate([[0], np.flatnonzero(differences >> np.uint64(extra)) + 1])
        counts = np.add.reduceat(self.counts, starts)
        low, high = np.minimum.reduceat(self.low, starts), np.maximum.reduceat(self.high, starts)
        return Sketch(self.shift + extra, self.keys[starts] >> extra, counts, low, high, self.max_bins)

    @functools.cached_property
    def count(self) -> float:
        """The number of values sketched."""
        return float(self.counts.sum())

    @functools.cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.counts)

    def order_statistic(self, rank: float) -> tuple[float, float, float]:
        """The value of the given rank, from 1: a lower bound, an interpolated guess and an upper bound."""
        if not 1 <= rank <= self.count:
            return (-np.inf,) * 3 if rank < 1 else (np.inf,) * 3
        cumulative = self._cumulative
        i = int(cumulative.searchsorted(rank))
        low, high, count = float(self.low[i]), float(self.high[i]), self.counts[i]
        at_low = self._edge_atom(0) if i == 0 else 0
        at_high = self._edge_atom(-1) if i == len(cumulative) - 1 else 0
        position = (rank - 1 - (cumulative[i] - count) - at_low) / max(count - 1 - at_low - at_high, 1)
        return low, high if position > 1 else low + float(max(position, 0)) * (high - low), high

    def _edge_atom(self, i: int) -> float:
        """About how many values of the first (0) or the last (-1) bin sit on the floor or the cap of their law.

        Those are what the bin holds beyond the density of the bins next to it, if that is most of its count.
        """
        inner = slice(1, 1 + _NEIGHBOURS) if i == 0 else slice(-1 - _NEIGHBOURS, -1)
        if len(self.keys) < 2 + _NEIGHBOURS or self.low[i] == self.high[i]:
            return 0.0
        inner_width = self.high[inner][-1] - self.high[0] if i == 0 else self.low[-1] - self.low[inner][0]
        if not inner_width:
            return 0.0
        # The count that the bin would have with no atom: its two ends, and the neighbours' density between them.
        expected = 2 + self.counts[inner].sum() * (self.high[i] - self.low[i]) / inner_width
        return float(self.counts[i] - expected) if self.counts[i] > 4 * expected else 0.0

    def interpolated(self, rank: float, time: float) -> tuple[float, float, float]:
        """`order_statistic`, with bounds that are only as wide as the interpolation may well be wrong.

        Where the density is smooth from bin to bin, that is far less than a bin's width. `time` is the number of
        values that are worth one independent sample, which tells a bump in the counts from their noise.
        """
        low, value, high = self.order_statistic(rank)
        i = int(self._cumulative.searchsorted(rank))
        counts, widths = self.counts[i - 1 : i + 2], self.high[i - 1 : i + 2] - self.low[i - 1 : i + 2]
        if low == high or not 0 < i < len(self.keys) - 1 or not widths.all():
            return low, value, high
        before, _, after = counts / widths * (widths[1] / counts[1])
        bump = max(abs(before + after - 2) - 3 * math.sqrt(6 * time / counts[1]), 0.0)
        lattice = max(low - self.high[i - 1], self.low[i + 1] - high)
        error = (high - low) * (abs(after - before) / 16 + bump) + lattice
        return max(low, value - error), value, min(high, value + error)

    def below(self, edges: Array) -> Array:
        """How many values lie under each edge, taking them as evenly spread within a bin."""
        i = np.clip(np.searchsorted(self.low, edges, side="left") - 1, 0, None)
        width = self.high[i] - self.low[i]
        inside = np.where(edges > self.high[i], 1.0, (edges - self.low[i]) / np.where(width > 0, width, np.inf))
        return self._cumulative[i] - self.counts[i] * (1 - np.clip(inside, 0, 1))

    def mirrored(self) -> "Sketch":
        """The sketch of the negated values."""
        return Sketch(self.shift, ~self.keys[::-1], self.counts[::-1], -self.high[::-1], -self.low[::-1])


@storable("sketches")
@dataclass(frozen=True, eq=False)
class Sketches:
    """A sketch of each of several columns."""

    columns: tuple[Sketch, ...]

    def merge(self, other: "Sketches") -> "Sketches":
        """Merge column by column."""
        return Sketches(tuple(map(Sketch.merge, self.columns, other.columns)))


def overlay(sketches: list[Sketch]) -> Sketch:
    """Combine sketches on different grids into one, which can be read but not merged further.

    Their bins overlap. The value of a given rank is at least that of the same rank among the bins' least values,
    and at most that among their greatest, so each run of ranks gets those two as its ends.
    """
    if len(sketches) == 1:
        return sketches[0]
    counts, low, high = _concatenated(sketches)
    by_low, by_high = np.argsort(low, kind="stable"), np.argsort(high, kind="stable")
    low_ranks, high_ranks = np.cumsum(counts[by_low]), np.cumsum(counts[by_high])
    # Weights that are summed in two orders have totals that differ by rounding.
    ranks = np.union1d(*(np.minimum(side, min(low_ranks[-1], high_ranks[-1])) for side in (low_ranks, high_ranks)))
    low, high = low[by_low][np.searchsorted(low_ranks, ranks)], high[by_high][np.searchsorted(high_ranks, ranks)]
    return Sketch(0, np.arange(len(ranks)), np.diff(ranks, prepend=0.0), low, np.maximum(low, high))


def _concatenated(sketches: list[Sketch]) -> list[Array]:
    """The `counts`, `low` and `high` of all the sketches' bins, end to end."""
    return [np.concatenate([getattr(sketch, name) for sketch in sketches]) for name in ("counts", "low", "high")]


class SketchCollector:
    """Sketches each of several columns on its own grid, many chunks at once, since each merge is costly."""

    def __init__(self, grids: Array, max_bins: int = MAX_BINS) -> None:
        self._grids, self._max_bins = grids.tolist(), max_bins
        self._sketches: list[Sketch | None] = [None] * len(grids)
        self._pending: list[Array] = []
        self._size = 0
        self._max_size = min(max(16 * max_bins, 2**14) * len(grids), _MAX_BUFFERED_VALUES)

    def add(self, values: Array, rows: Any) -> None:
        """Buffer these `rows` of `values`, (chunks, rows, samples), and sketch a full buffer. NaN is left out."""
        self._pending.append(values.swapaxes(0, 1)[rows].reshape(len(rows), -1))
        self._size += self._pending[-1].size
        if self._size >= self._max_size:
            self.finish()

    def finish(self) -> Sketches:
        """Return the sketches of all values added so far."""
        buffer = np.concatenate([np.empty((len(self._grids), 0)), *self._pending], axis=1)
        self._pending, self._size, found = [], 0, []
        for line, (centre, spread), old in zip(buffer, self._grids, self._sketches, strict=True):
            new = old if old and not len(line) else Sketch.of(line[~np.isnan(line)], centre, spread, self._max_bins)
            found.append(new if old is None or old is new else old.merge(new))
        self._sketches = list(found)
        return Sketches(tuple(found))
