"""The maps between uniform, normal and exponential numbers that steered methods need.

Each fills `out` from `values`.
"""

import math

import numpy as np

from mcdist.compiled.compiling import inlined, kernel
from mcdist.compiled.elementary import LN2, as_float, as_word, exp, log, log1p, polynomial, reduced_log, twice_atanh
from mcdist.compiled.numba_internals import scratch

Array = np.ndarray
_TILE = 256  # no more than `scratch` holds

# fmt: off
# The numerators and denominators of Wichura's algorithm AS 241 (Applied Statistics 37, 1988).
_CENTRE = (
    (3.3871328727963666080, 133.14166789178437745, 1971.5909503065514427, 13731.693765509461125,
     45921.953931549871457, 67265.770927008700853, 33430.575583588128105, 2509.0809287301226727),
    (1.0, 42.313330701600911252, 687.18700749205790830, 5394.1960214247511077,
     21213.794301586595867, 39307.895800092710610, 28729.085735721942674, 5226.4952788528545610),
)
_TAIL = (
    (1.42343711074968357734, 4.63033784615654529590, 5.76949722146069140550, 3.64784832476320460504,
     1.27045825245236838258, 2.41780725177450611770e-1, 2.27238449892691845833e-2, 7.74545014278341407640e-4),
    (1.0, 2.05319162663775882187, 1.67638483018380384940, 6.89767334985100004550e-1,
     1.48103976427480074590e-1, 1.51986665636164571966e-2, 5.47593808499534494600e-4, 1.05075007164441684324e-9),
)
_FAR_TAIL = (
    (6.65790464350110377720, 5.46378491116411436990, 1.78482653991729133580, 2.96560571828504891230e-1,
     2.65321895265761230930e-2, 1.24266094738807843860e-3, 2.71155556874348757815e-5, 2.01033439929228813265e-7),
    (1.0, 5.99832206555887937690e-1, 1.36929880922735805310e-1, 1.48753612908506148525e-2,
     7.86869131145613259100e-4, 1.84631831751005468180e-5, 1.42151175831644588870e-7, 2.04426310338993978564e-15),
)
# The polynomial in t = (x − 5)/(x + 5) that meets (1 + x)·exp(x²/2)·Φ(−x) at 24 Chebyshev nodes. It is within
# 2e-17 of that for x ≥ 0.
_SCALED_TAIL = (
    0.46151582985003775, -0.09155228183400893, 0.03103036842596369, 0.010002352385220747, -0.02640104296630763,
    0.02453696324390185, -0.015170415402525146, 0.006522000665119207, -0.0016760723444742157, 7.79161509574746e-06,
    0.00018233414474988366, -5.3607652870422455e-05, -9.896096712884405e-06, 9.060011716331426e-06,
    -7.034836922558877e-08, -1.3077682743993349e-06, 1.278804945396261e-07, 1.9663442631364518e-07,
    -2.6287875968778985e-08, -3.120147211147667e-08, 3.6280682399194867e-09, 4.500725392479864e-09,
    -2.8233272215141205e-10, -3.9886338590692045e-10,
)
# fmt: on


@inlined
def _rational(x: float, terms: tuple[tuple[float, ...], tuple[float, ...]]) -> float:
    return polynomial(x, terms[0]) / polynomial(x, terms[1])


@kernel("void(f8[::1], f8[::1])")
def ndtri(values: Array, out: Array) -> None:
    """The normal quantile, of values from 0 to 1. Those in the tails are gathered, so that only they need a log."""
    chances, roots, quantiles, places = scratch(), scratch(), scratch(), scratch().view(np.uint64)
    for start in range(0, len(values), _TILE):
        u, z, count = values[start : start + _TILE], out[start:], np.uint64(0)
        for i in range(len(u)):
            q = u[i] - 0.5
            z[i], roots[i] = q * _rational(0.180625 - q * q, _CENTRE), as_float(np.uint64(abs(q) > 0.425))
        for i in range(len(u)):
            places[count] = i
            count += as_word(roots[i])
        tails = np.int64(count)
        padded = (tails + 3) & -4  # whole vectors; the results past `tails` are not used
        for i in range(padded):
            chances[i] = u[places[i]] if i < tails else 0.05
        for i in range(padded):
            p = min(chances[i], 1 - chances[i])
            is_tiny = p < 2.0**-1000
            whole, quantiles[i] = reduced_log(p * 2.0**100 if is_tiny else p)
            roots[i] = (100 * LN2 if is_tiny else 0.0) - whole
        for i in range(padded):
            roots[i] = math.sqrt(roots[i] - twice_atanh(quantiles[i]))
        for i in range(padded):
            quantiles[i] = math.copysign(_rational(roots[i] - 1.6, _TAIL), chances[i] - 0.5)
        for i in range(tails):
            z[places[i]] = quantiles[i]
            if roots[i] > 5:
                far = _rational(roots[i] - 5, _FAR_TAIL) if 0 < chances[i] < 1 else math.inf
                z[places[i]] = math.copysign(far, chances[i] - 0.5)


@inlined
def _scaled_tail(x: float) -> float:
    """exp(x²/2)·Φ(−x), for x ≥ 0."""
    x = 1e300 if x > 1e300 else x
    return polynomial((x - 5) / (x + 5), _SCALED_TAIL) / (1 + x)


@kernel("void(f8[::1], f8[::1])")
def ndtr(values: Array, out: Array) -> None:
    """The normal distribution function."""
    scaled = scratch()
    for start in range(0, len(values), _TILE):
        x, y = values[start : start + _TILE], out[start:]
        for i in range(len(x)):
            scaled[i] = _scaled_tail(abs(x[i]))
        for i in range(len(x)):
            tail = scaled[i] * exp(-0.5 * x[i] * x[i])
            y[i] = 1 - tail if x[i] > 0 else tail


@kernel("void(f8[::1], f8[::1])")
def log_ndtr(values: Array, out: Array) -> None:
    """The logarithm of the normal distribution function."""
    scaled, tails = scratch(), scratch()
    for start in range(0, len(values), _TILE):
        x, y = values[start : start + _TILE], out[start:]
        for i in range(len(x)):
            scaled[i] = _scaled_tail(abs(x[i]))
        for i in range(len(x)):
            tails[i] = scaled[i] * exp(-0.5 * x[i] * x[i])
        for i in range(len(x)):
            rest = 1 - tails[i]  # and below, what rounding took from it
            correction = -(tails[i] + (rest - 1)) / rest if x[i] > 0 else -0.5 * x[i] * x[i]
            y[i] = log(rest if x[i] > 0 else scaled[i]) + correction


@kernel("void(f8[::1], f8[::1])")
def log_complement(values: Array, out: Array) -> None:
    """log(1 − u), for u from 0 to 1."""
    for i in range(len(values)):
        x = log1p(-values[i])
        out[i] = x if values[i] < 1 else -math.inf
