"""The largest and smallest values of each column: the order statistics that diagnostics need."""

from dataclasses import dataclass

import numpy as np

from mcdist.stats.codec import Array, storable
from mcdist.stats.moments import NO_SCALE, unscale

_MAX_NARROW_COLUMNS = 32
_MAX_PENDING = 24


@storable("tails")
@dataclass(frozen=True, eq=False)
class Tails:
    """The extremes of each column: `extremes` × 2^`exponent`, of shape (2, columns, kept).

    Side 0 holds the largest values, and side 1 the largest of their negatives. Each row ascends, and starts with -inf
    while there are fewer samples than places.
    """

    extremes: Array
    exponent: float

    def merge(self, other: "Tails") -> "Tails":
        """The extremes of both sets of samples together."""
        exponent = max(self.exponent, other.exponent)
        both = np.concatenate([self.on_scale(exponent), other.on_scale(exponent)], axis=-1)
        both.sort(axis=-1)
        return Tails(both[..., -self.extremes.shape[-1] :].copy(), exponent)

    def on_scale(self, exponent: float) -> Array:
        """The extremes on the scale 2^`exponent`."""
        return self.extremes if exponent == self.exponent else unscale(self.extremes, self.exponent - exponent)


def _extremes_kept(columns: int) -> int:
    """How many extremes each end of a column keeps: fewer for wide outputs, to bound a summary's size."""
    return 128 if columns <= _MAX_NARROW_COLUMNS else 32 if columns <= 256 else 16 if columns <= 4096 else 4


class TailCollector:
    """Gathers tails over many chunks, and scans a chunk's column only if its range holds a new extreme."""

    def __init__(self, columns: int, exponent: float = -np.inf) -> None:
        self._kept = _extremes_kept(columns)
        self._extremes = np.full((2, columns, self._kept), -np.inf)
        self._exponent = exponent
        sides = zip(*self._extremes, strict=True) if columns <= _MAX_NARROW_COLUMNS else ()
        self._buffers = [(_LargestValues(top), _LargestValues(bottom)) for top, bottom in sides]

    def add(self, values: Array, low: Array, high: Array, exponent: float = 0.0) -> None:
        """Take in `values` × 2^`exponent`, of shape (columns, samples), whose rows span `low` to `high`."""
        if exponent > self._exponent:
            if self._exponent > -np.inf:
                self._flush()
                self._extremes[...] = unscale(self._extremes, self._exponent - exponent)
                self._flush()
            self._exponent = exponent
        elif exponent < self._exponent:
            values, low, high = (unscale(part, exponent - self._exponent) for part in (values, low, high))
        if self._buffers:
            for row, (minimum, maximum) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
                self.add_column(row, values[row], minimum, maximum)
            return
        for side, reach in enumerate((high, -low)):
            rows = (reach > self._extremes[side, :, 0]).nonzero()[0]
            both = np.concatenate([self._extremes[side, rows], -values[rows] if side else values[rows]], axis=1)
            both.partition(-self._kept, axis=1)  # which leaves the least of the kept values first
            self._extremes[side, rows] = both[:, -self._kept :]

    def add_column(self, row: int, line: Array, minimum: float, maximum: float) -> list[np.ndarray]:
        """Take in the values of column `row`, which must already be on the collector's scale.

        Only a collector of at most `_MAX_NARROW_COLUMNS` columns supports this. Returns arrays of places in the line,
        among which are all that now hold an extreme, or the first of several equal ones.
        """
        (top, bottom), found = self._buffers[row], []
        if top.floor == -np.inf and len(line) > 64 * self._kept:
            # Set the floors from the first eighth: filtering the rest by them is cheaper than partitioning it.
            found = self.add_column(row, line[: (first := len(line) // 8)], minimum, maximum)
            return found + [places + first for places in self.add_column(row, line[first:], minimum, maximum)]
        if maximum > top.floor:
            found.append(places := (line > top.floor).nonzero()[0])
            top.add(line[places])
        if -minimum > bottom.floor:
            found.append(places := (line < -bottom.floor).nonzero()[0])
            bottom.add(-line[places])
        return found

    def finish(self) -> Tails:
        """Return the tails of all values added so far."""
        self._flush()
        # Adding 0.0 turns -0.0 into 0.0, whose order in a sort is arbitrary.
        return Tails(np.sort(self._extremes, axis=-1) + 0.0, max(self._exponent, NO_SCALE))

    def _flush(self) -> None:
        for top, bottom in self._buffers:
            top.flush()
            bottom.flush()


class _LargestValues:
    """Keeps the largest values seen in the array `extremes`, which it updates in place.

    `floor` is the least of them. The caller adds values above it, which are buffered until there are enough to flush.
    """

    def __init__(self, extremes: Array) -> None:
        self._extremes, self.floor = extremes, -np.inf
        self._pending: list[Array] = []
        self._count = 0

    def add(self, values: Array) -> None:
        self._pending.append(values)
        self._count += len(values)
        if self._count >= _MAX_PENDING:
            self.flush()

    def flush(self) -> None:
        if self._pending:
            both, size = np.concatenate([self._extremes, *self._pending]), len(self._extremes)
            both.partition(-size)
            self._extremes[:], self._pending, self._count = both[-size:], [], 0
        self.floor = self._extremes.item(0)
