"""Centred moments that merge (Pébay 2008), kept on a power-of-two scale so that nothing overflows."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcdist.stats.codec import Array, storable

Indices = NDArray[np.int64]
COUNT, EXPONENT, LOW, HIGH, MEAN, M2, M3 = range(7)
NO_PAIRS: Indices = np.empty((2, 0), dtype=np.int64)

# The exponent of a column of zeros: below every other, so that it never sets the scale of a merge.
NO_SCALE = -(2.0**60)
_MAX_GATHERED_VALUES = 2**17
# Between these, the cubes of values, and of their differences, stay in range without scaling.
_TINY, _HUGE = 1e-60, 1e60


@storable("moments")
@dataclass(frozen=True, eq=False)
class Moments:
    """The moments of several columns, and the co-moments of chosen pairs of them.

    `table` has the shape (7, ..., columns); its rows are named by the constants above. A column's values
    are divided by 2^EXPONENT before anything is summed. Middle axes hold separate groups (chunks, nets,
    strata, chains), and every operation treats each group alone, so grouping never changes a bit.
    """

    table: Array
    cross: Array
    pairs: Indices

    @classmethod
    def of(cls, values: Array, pairs: Indices = NO_PAIRS, exponent: Array | None = None) -> "Moments":
        """Summarise `values` × 2^`exponent`, of shape (..., columns, samples)."""
        return cls.unnormalized(values, pairs, exponent)[0].normalized()

    @classmethod
    def unnormalized(cls, values: Array, pairs: Indices, exponent: Array | None) -> "tuple[Moments, Array, Array]":
        """Compute moments that are not yet `normalized`, and each column's minimum and maximum.

        This is the hot path of `of`, and takes the same arguments.
        """
        count = values.shape[-1]
        table = np.zeros((7, *values.shape[:-1]))
        cross = np.empty((*values.shape[:-2], pairs.shape[1]))
        if count == 0:
            table[LOW], table[HIGH], cross[...] = np.inf, -np.inf, 0.0
            return cls(table, cross, pairs), table[LOW], table[HIGH]
        low, high = np.minimum.reduce(values, -1, out=table[LOW]), np.maximum.reduce(values, -1, out=table[HIGH])
        centred, squares = _scratch(values.shape)
        if not _is_moderate(table[LOW : HIGH + 1]):
            # Scaling by a power of two is exact, so it makes no difference whether it is done now or later.
            low, high = low.copy(), high.copy()
            table[EXPONENT] = _magnitude(low, high)
            factor = power_of_two(-table[EXPONENT], limit=1024)
            table[LOW : HIGH + 1] *= factor
            values = np.multiply(values, factor[..., None], out=centred)
        mean = np.add.reduce(values, -1, out=table[MEAN])
        mean /= count
        # Rounding can put the mean of a constant column beside its value, which would invent a spread.
        np.minimum(np.maximum(mean, table[LOW], out=mean), table[HIGH], out=mean)
        np.square(np.subtract(values, mean[..., None], out=centred), out=squares)
        np.vecdot(centred, centred, out=table[M2])
        np.vecdot(squares, centred, out=table[M3])
        table[COUNT] = count
        if exponent is not None:
            table[EXPONENT] += exponent
        step = max(1, _MAX_GATHERED_VALUES // count)
        for first in range(0, pairs.shape[1], step):
            left, right = pairs[:, first : first + step]
            cross[..., first : first + step] = np.vecdot(centred.take(left, -2), centred.take(right, -2))
        return cls(table, cross, pairs), low, high

    def normalized(self) -> "Moments":
        """The same moments, each column on the scale of its own largest value."""
        low, high = self.table[LOW], self.table[HIGH]
        moments = self.rescaled(self.table[EXPONENT] + _magnitude(low, high))
        moments.table[EXPONENT][np.maximum(high, -low) <= 0] = NO_SCALE
        return moments

    @classmethod
    def join(cls, groups: "list[Moments]") -> "Moments":
        """Concatenate along the first group axis."""
        table = np.concatenate([group.table for group in groups], axis=1)
        return cls(table, np.concatenate([group.cross for group in groups]), groups[0].pairs)

    def __getitem__(self, groups: Any) -> "Moments":
        """Select along the first group axis."""
        return Moments(self.table[:, groups], self.cross[groups], self.pairs)

    def fold(self) -> "Moments":
        """Merge the groups along the first group axis into one, pairwise in a binary tree."""
        level = self
        while (groups := level.table.shape[1]) > 1:
            merged = level[0 : groups - 1 : 2].merge(level[1::2])
            level = Moments.join([merged, level[-1:]]) if groups % 2 else merged
        return level[0]

    def means_as_samples(self, counted: bool = True) -> "Moments":
        """Replace each group by a single sample, its mean; or by no sample at all, if `counted` is false."""
        table = self.table.copy()
        table[COUNT] = (table[COUNT] > 0) & counted
        table[MEAN] *= table[COUNT]
        table[M2] = table[M3] = 0.0
        return Moments(table, self.cross[..., :0], NO_PAIRS)

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples together, group by group, on the larger of the two scales."""
        exponent = np.maximum(self.table[EXPONENT], other.table[EXPONENT])
        first, second = self.rescaled(exponent), other.rescaled(exponent)
        a, b = first.table, second.table
        count = a[COUNT] + b[COUNT]
        divisor = np.maximum(count, 1.0)
        share_a, share_b = a[COUNT] / divisor, b[COUNT] / divisor
        weight = a[COUNT] * share_b
        gap = b[MEAN] - a[MEAN]
        gap_a, gap_b = gap * share_a, gap * share_b
        between = gap * gap * weight
        table = a + b
        table[EXPONENT] = exponent
        table[LOW], table[HIGH] = np.minimum(a[LOW], b[LOW]), np.maximum(a[HIGH], b[HIGH])
        table[MEAN] = a[MEAN] + gap_b
        table[M2] += between
        table[M3] += between * (gap_a - gap_b) + 3 * (gap_a * b[M2] - gap_b * a[M2])
        cross = first.cross + second.cross
        if cross.size:
            left, right = self.pairs
            cross += gap[..., left] * gap[..., right] * weight[..., left]
        return Moments(table, cross, self.pairs)

    def rescaled(self, exponent: Array) -> "Moments":
        """The same moments on the scale 2^`exponent`."""
        shift = self.table[EXPONENT] - exponent
        if not shift.any():
            return self
        factor = power_of_two(shift)
        square = factor * factor
        table = self.table.copy()
        table[EXPONENT] = exponent
        table[LOW : MEAN + 1] *= factor
        table[M2] *= square
        table[M3] *= square * factor
        left, right = self.pairs
        return Moments(table, self.cross * (factor[..., left] * factor[..., right]), self.pairs)

    def products(self, left: Indices, right: Indices) -> Array:
        """The scaled sums of centred products of columns `left` and `right`, which broadcast."""
        left, right = np.broadcast_arrays(left, right)
        sums = self.table[M2][..., left]
        distinct = left != right
        if distinct.any():
            width = self.table.shape[-1]
            keys = np.minimum(left, right)[distinct] * width + np.maximum(left, right)[distinct]
            sums[..., distinct] = self.cross[..., np.searchsorted(self.pairs[0] * width + self.pairs[1], keys)]
        return sums

    @property
    def count(self) -> float:
        """The number of samples in the first group."""
        return float(self.table[COUNT].flat[0])

    @property
    def mean(self) -> Array:
        """Each column's mean, with the scaling undone."""
        return unscale(self.table[MEAN], self.table[EXPONENT])

    @property
    def deviation(self) -> Array:
        """The sample standard deviation; NaN for fewer than two samples."""
        degrees = np.where(self.table[COUNT] > 1, self.table[COUNT] - 1, np.nan)
        return unscale(np.sqrt(self.table[M2] / degrees), self.table[EXPONENT])


def column_moments(line: Array) -> tuple[tuple[float, ...], float, float]:
    """Compute `Moments.unnormalized` for one column, as plain numbers and in fewer calls of NumPy."""
    low, high = line.item(line.argmin()), line.item(line.argmax())
    if not ((low == 0 or _TINY < abs(low) < _HUGE) and (high == 0 or _TINY < abs(high) < _HUGE)):
        return tuple(Moments.unnormalized(line[None], NO_PAIRS, None)[0].table[:, 0].tolist()), low, high
    count = len(line)
    mean = min(max(float(np.add.reduce(line)) / count, low), high)
    centred, squares = _scratch(line.shape)
    np.square(np.subtract(line, mean, centred), squares)
    return (count, 0.0, low, high, mean, centred.dot(centred), squares.dot(centred)), low, high


def power_of_two(exponent: Array, limit: int = 1000) -> Array:
    """2^exponent, held within the range of float64 so that a product with 0 or infinity is never NaN."""
    return np.ldexp(1.0, _clipped_exponent(exponent, limit))


def unscale(scaled: Any, exponent: Any) -> Array:
    """`scaled` × 2^`exponent`, with no warning on overflow or underflow."""
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(scaled, _clipped_exponent(exponent, 4000))


def _clipped_exponent(exponent: Any, limit: int) -> Any:
    return np.minimum(np.maximum(exponent, -limit), limit).astype(np.int32)


def _magnitude(low: Array, high: Array) -> Any:
    """The binary exponent of the largest absolute value between `low` and `high`, and at least −1000."""
    return np.maximum(np.frexp(np.maximum(np.maximum(high, -low), 0.0))[1], -1000)


def _is_moderate(ends: Array) -> bool:
    """Whether columns with these minima and maxima can be summed without scaling."""
    if ends.size <= 16:
        return all(end == 0 or _TINY < abs(end) < _HUGE for end in ends.ravel().tolist())
    return bool(np.abs(np.frexp(ends)[1]).max() < 200)


_local = threading.local()


def _scratch(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two work arrays of this shape, cached for each thread.

    They are aligned, since some BLAS builds order a sum by the address of its arguments.
    """
    cache: dict[Any, Any] = _local.__dict__
    if shape not in cache:
        if len(cache) >= 2:
            cache.clear()
        size = math.prod(shape)
        stride = -(-size // 8) * 8
        buffer = np.empty(2 * stride + 8)
        start = -buffer.__array_interface__["data"][0] % 64 // 8
        cache[shape] = tuple(buffer[offset : offset + size].reshape(shape) for offset in (start, start + stride))
    return cache[shape]
