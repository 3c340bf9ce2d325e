"""The range and the moments of a chunk's samples, in one pass.

A sum vectorises only as several running sums. Their number is fixed, so the bits do not depend on the CPU.
"""

import math

import numpy as np

from mcdist.compiled.compiling import inlined, internal, kernel
from mcdist.compiled.numba_internals import scratch

Array = np.ndarray
_SUMS = 32
_TILE = 4 * _SUMS
_TINY, _HUGE = 1e-60, 1e60  # between these, cubes stay in range without scaling


@inlined
def _least(a: float, b: float) -> float:
    return a if a < b else b


@inlined
def _most(a: float, b: float) -> float:
    return a if a > b else b


@internal
def _pass(line: Array, factor: float) -> tuple[float, float, float, float, float]:
    """The range of a line; and the mean and the centred sums of squares and cubes of `factor` times it.

    Powers are summed about the mean of the first samples, which lies too near the true one for much to cancel.
    """
    count, low, high, centre = len(line), line[0], line[0], 0.0
    for i in range(min(count, _TILE)):
        low, high, centre = _least(low, line[i]), _most(high, line[i]), centre + line[i] * factor
    # Rounding can put the mean of a constant line beside its value, which would invent a spread.
    centre = _least(_most(centre / min(count, _TILE), low * factor), high * factor)
    first, second, third, whole = 0.0, 0.0, 0.0, count - count % _TILE
    if whole:
        sums = scratch()
        for j in range(_SUMS):
            sums[j] = sums[_SUMS + j] = sums[2 * _SUMS + j] = 0.0
            sums[3 * _SUMS + j], sums[4 * _SUMS + j] = low, high
        for start in range(0, whole, _TILE):
            tile = line[start:]
            for j in range(_SUMS):
                a, b, c, d = tile[j], tile[_SUMS + j], tile[2 * _SUMS + j], tile[3 * _SUMS + j]
                sums[3 * _SUMS + j] = _least(sums[3 * _SUMS + j], _least(_least(a, b), _least(c, d)))
                sums[4 * _SUMS + j] = _most(sums[4 * _SUMS + j], _most(_most(a, b), _most(c, d)))
                a, b, c, d = a * factor - centre, b * factor - centre, c * factor - centre, d * factor - centre
                sums[j] += (a + b) + (c + d)
                sums[_SUMS + j] += (a * a + b * b) + (c * c + d * d)
                sums[2 * _SUMS + j] += (a * a * a + b * b * b) + (c * c * c + d * d * d)
        for j in range(_SUMS):
            first, second, third = first + sums[j], second + sums[_SUMS + j], third + sums[2 * _SUMS + j]
            low, high = _least(low, sums[3 * _SUMS + j]), _most(high, sums[4 * _SUMS + j])
    for i in range(whole, count):
        a = line[i] * factor - centre
        low, high = _least(low, line[i]), _most(high, line[i])
        first, second, third = first + a, second + a * a, third + a * a * a
    shift = first / count
    mean = _least(_most(centre + shift, low * factor), high * factor)
    return low, high, mean, _most(0.0, second - shift * first), third - shift * (3 * second - 2 * shift * first)


@inlined
def _moments(line: Array) -> tuple[float, ...]:
    exponent, factor = 0, 1.0
    low, high, mean, second, third = _pass(line, factor)
    if not ((low == 0 or _TINY < abs(low) < _HUGE) and (high == 0 or _TINY < abs(high) < _HUGE)):
        exponent = max(math.frexp(_most(high, -low))[1], -1000)
        factor = math.ldexp(1.0, -exponent)
        low, high, mean, second, third = _pass(line, factor)
    return float(len(line)), float(exponent), low * factor, high * factor, mean, second, third, low, high


@kernel("UniTuple(f8, 9)(f8[::1])")
def of_line(line: Array) -> tuple[float, ...]:
    """The seven rows of the table of `Moments`, and then the range without scaling, for at least one sample."""
    return _moments(line)


@kernel("void(f8[:, ::1], f8[:, ::1])")
def of_lines(lines: Array, table: Array) -> None:
    """Set each column of `table` to `of_line` of a row of `lines`."""
    for column in range(len(lines)):
        found = _moments(lines[column])
        for row in range(len(found)):
            table[row, column] = found[row]
