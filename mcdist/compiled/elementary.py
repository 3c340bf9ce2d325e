"""log, exp, sin and cos from exactly rounded operations alone, with no branch, so that loops of them vectorise.

Each reduces its argument and sums a polynomial, to within four units in the last place.
Stored format: every operation here, since the fast generator's numbers follow from them.
"""

import math

import numpy as np

from mcdist.compiled.compiling import inlined

LN2 = 0.6931471805599453
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 32 bits, so its multiples are exact
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which is left in the low bits
_ONE, _ROOT_HALF, _TWO_TO_52 = (np.float64(x).view(np.uint64) for x in (1.0, math.sqrt(0.5), 2.0**52))
_FRACTION = np.uint64(2**52 - 1)

_EXP = tuple(1 / math.factorial(k) for k in range(2, 14))
# Polynomials in x², which meet these functions at Chebyshev nodes, and need fewer terms than Taylor's:
# (2 atanh(x)/x − 2)/x² up to x = 3 − √8; and (sin(x)/x − 1)/x² and (cos(x) − 1 + x²/2)/x⁴ up to π/4.
# fmt: off
_ATANH = (
    0.6666666666666666, 0.4000000000000088, 0.28571428570803614, 0.22222222391713917,
    0.18181795640132906, 0.15386239702814658, 0.13268773138656886, 0.13086626147840102,
)
_SIN = (
    -0.16666666666666666, 0.008333333333330948, -0.00019841269836758574, 2.755731610255244e-06,
    -2.5051131845003624e-08, 1.5918129294866608e-10,
)
_COS = (
    0.041666666666666664, -0.0013888888888887398, 2.480158729876569e-05, -2.7557317271729793e-07,
    2.08761462684032e-09, -1.1382632425521717e-11,
)
# fmt: on


@inlined
def as_word(x: float) -> np.uint64:
    return np.float64(x).view(np.uint64)


@inlined
def as_float(word: np.uint64) -> np.float64:
    return np.uint64(word).view(np.float64)


@inlined
def open_uniform(word: np.uint64) -> np.float64:
    """The middle of the cell of (0, 1) that a word's top 52 bits choose. AVX2 has no conversion from 64 bits."""
    return as_float(word >> np.uint64(12) | _ONE) - (1 - 2.0**-53)


@inlined
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Horner's rule on an even number of terms, two at a time, which halves the wait. The constant term is first."""
    square, last = x * x, len(coefficients) - 2
    total = coefficients[last] + x * coefficients[last + 1]
    for k in range(last - 2, -1, -2):
        total = total * square + (coefficients[k] + x * coefficients[k + 1])
    return total


@inlined
def reduced_log(x: float) -> tuple[float, float]:
    """k log 2 and s = (m − 1)/(m + 1), where x = m·2^k is positive, finite and not subnormal."""
    shifted = as_word(x) + (_ONE - _ROOT_HALF)
    k = as_float(shifted >> np.uint64(52) | _TWO_TO_52) - (2.0**52 + 1023)
    m = as_float((shifted & _FRACTION) + _ROOT_HALF)
    return k * LN2, (m - 1) / (m + 1)


@inlined
def twice_atanh(s: float) -> float:
    square = s * s
    return s * (2 + square * polynomial(square, _ATANH))


@inlined
def log(x: float) -> float:
    whole, s = reduced_log(x)
    return whole + twice_atanh(s)


@inlined
def log1p(x: float) -> float:
    """log(1 + x), for x above −1."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inlined
def _reduced_exp(x: float) -> tuple[float, float]:
    """k and exp(r) − 1, where x = k log 2 + r. Beyond ±750 the result would be 0 or infinite anyway."""
    x = -750.0 if x < -750 else x
    x = 750.0 if x > 750 else x
    k = x * (1 / LN2) + _ROUNDER - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    return k, r + r * r * polynomial(r, _EXP)


@inlined
def _scaled(x: float, k: float) -> float:
    """x·2^k, in two steps, since 2^k alone may be out of range."""
    half = k * 0.5 + _ROUNDER - _ROUNDER
    first, second = as_word(half + (_ROUNDER + 1023)), as_word(k - half + (_ROUNDER + 1023))
    return x * as_float(first << np.uint64(52)) * as_float(second << np.uint64(52))


@inlined
def exp(x: float) -> float:
    k, rest = _reduced_exp(x)
    return _scaled(1 + rest, k)


@inlined
def expm1(x: float) -> float:
    k, rest = _reduced_exp(x)
    whole = _scaled(1 + rest, k) - 1
    return rest if k == 0 else whole


@inlined
def sin_cos(x: float) -> tuple[float, float]:
    """The sine and the cosine of an angle within ±π/4."""
    square = x * x
    return x + x * square * polynomial(square, _SIN), 1 - 0.5 * square + square * square * polynomial(square, _COS)
