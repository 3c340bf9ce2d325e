"""Independently scrambled Sobol' nets, with a jump to any place in them."""

import numpy as np

from mcdist.compiled.loading import compiled
from mcdist.errors import InputError
from mcdist.streams.scipy_internals import sobol_direction_numbers, sobol_initial_numbers
from mcdist.streams.trace import MAX_DIMENSION

BITS = 52
_ONE = np.uint64(0x3FF << BITS)  # with this exponent, 52 bits read as a float in [1, 2)
_MAX_CACHED_NUMBERS = 2**21


def direction_numbers(dimension: int) -> np.ndarray:
    """The Sobol' direction numbers, as a (BITS, dimension) matrix of 52-bit fractions."""
    if (initial := sobol_initial_numbers()) is None:
        return sobol_direction_numbers(dimension, BITS)
    poly, first = initial[0][:dimension], initial[1][:dimension]
    degree = np.frexp(poly.astype(float))[1] - 1
    # What m[k - lag] is multiplied by in the recurrence for m[k].
    taps = [
        np.where(lag <= degree, ((poly >> np.maximum(degree - lag, 0).astype(np.uint64)) & 1) << lag, 0)
        + (lag == degree).astype(np.uint64)
        for lag in range(1, degree.max() + 1)
    ]
    m = np.zeros((BITS, dimension), np.uint64)
    for k in range(BITS):
        for lag, tap in enumerate(taps[:k], 1):
            m[k] ^= (m[k - lag] * (tap & ~np.uint64(1))) ^ (m[k - lag] * (tap & 1))
        if k < first.shape[1]:
            m[k] = np.where(k < degree, first[:, k], m[k])
    m[:, 0] = 1
    return m << np.arange(BITS - 1, -1, -1, dtype=np.uint64)[:, None]


class Nets:
    """`count` nets, each with its own linear matrix scramble and digital shift (Matoušek, 1998)."""

    def __init__(self, dimension: int, count: int, rng: np.random.Generator) -> None:
        if not 1 <= dimension <= MAX_DIMENSION:
            raise InputError(f"Sobol' nets have 1 to {MAX_DIMENSION} dimensions, not {dimension}.")
        self.dimension, self.count = dimension, count
        self._unscrambled = direction_numbers(dimension)
        self._shift = rng.integers(2**BITS, size=(dimension, count), dtype=np.uint64) | _ONE
        # Only a seed is kept for each column of the scrambling matrices: all of them would fill the memory.
        self._column_seeds = rng.integers(2**63, size=(BITS, 2)).tolist()
        self._directions: dict[int, np.ndarray] = {}
        self._base = np.zeros((dimension, count, 1), np.uint64)
        self._corner = (0, self._shift)  # the last index that `_point` computed, and its point

    def points(self, start: int, size: int, is_fast: bool = False) -> np.ndarray:
        """Points start to start + size of every net, in Gray code order: shape (dimension, count * size)."""
        if size < 1 or size & (size - 1) or start % size or not 0 <= start <= 2**BITS - size:
            raise ValueError(f"size must be a power of two that divides start, not {size} for start {start}")
        block, corners = self._block(size), self._point(start)
        if is_fast:
            values, base = np.empty((corners.size, size)), self._base.reshape(corners.size, -1)
            compiled("inputs").sobol_points.call(np.ascontiguousarray(base), corners.ravel(), values)
            return values.reshape(self.dimension, -1)
        bits = block ^ corners[:, :, None]
        values = bits.view(np.float64).reshape(self.dimension, -1)
        values -= 1 - 2.0**-53  # exact, and lands in the middle of a cell: never on 0 or 1
        return values

    def _column(self, digit: int) -> np.ndarray:
        """One column of every scrambling matrix: a 1 at this digit, and random less significant digits."""
        raw = np.random.SFC64(self._column_seeds[digit]).random_raw((self.dimension, self.count))
        raw |= np.uint64(1 << 63)
        raw >>= np.uint64(64 - BITS + digit)
        return raw

    def _scramble(self, unscrambled: np.ndarray) -> np.ndarray:
        """Multiply one 52-bit number per dimension by every net's scrambling matrix: shape (dimension, count)."""
        scrambled = np.zeros((self.dimension, self.count), np.uint64)
        for digit in range(BITS):
            present = (unscrambled >> np.uint64(BITS - 1 - digit)) & np.uint64(1)
            if present.any():
                scrambled ^= self._column(digit) * present[:, None]
        return scrambled

    def _direction(self, k: int) -> np.ndarray:
        """The k-th direction numbers, scrambled for every net, and cached."""
        if k not in self._directions:
            self._directions[k] = self._scramble(self._unscrambled[k])
        return self._directions[k]

    def _point(self, index: int) -> np.ndarray:
        """Point `index` of every net, computed from the last one asked for, since near indices differ in few bits."""
        last, point = self._corner
        change = (index ^ (index >> 1)) ^ (last ^ (last >> 1))
        max_cached = max(_MAX_CACHED_NUMBERS // point.size, 4)
        uncached = np.zeros(self.dimension, np.uint64)
        for k in range(change.bit_length()):
            if change >> k & 1:
                if k < max_cached:
                    point = point ^ self._direction(k)
                else:
                    uncached ^= self._unscrambled[k]  # the scramble is linear, so one pass serves all of these
        if change >> max_cached:
            point = point ^ self._scramble(uncached)
        self._corner = (index, point)
        return point

    def _block(self, size: int) -> np.ndarray:
        """The first `size` points before the shift. Every aligned block is this one XOR its own first point."""
        base = self._base
        while base.shape[2] < size:
            direction = self._direction(base.shape[2].bit_length() - 1)
            base = self._base = np.concatenate([base, base[:, :, ::-1] ^ direction[:, :, None]], axis=2)
        return base[:, :, :size]
