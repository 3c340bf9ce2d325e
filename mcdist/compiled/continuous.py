"""The continuous laws that are built on the lanes' uniform, exponential and normal numbers.

Most are functions of an exponential number, which, unlike a uniform one, is finely spaced in both tails. Draws are made
a tile at a time, so that each step is a short loop that vectorises. Stored format: every operation here, and `_TILE`.
"""

import math

import numpy as np

from mcdist.compiled.compiling import inlined, internal, kernel
from mcdist.compiled.elementary import LN2, exp, expm1, log, log1p
from mcdist.compiled.lanes import EXPONENTIAL, NORMAL, UNIFORM, fill, take
from mcdist.compiled.numba_internals import scratch

Array = np.ndarray

# These continue the lanes' own three. Each law takes the parameters of NumPy's method, and any others are 1.
TRIANGULAR, LOGNORMAL, RAYLEIGH, WEIBULL, PARETO, POWER, GUMBEL, LOGISTIC, LAPLACE = range(3, 12)
GAMMA, CHISQUARE, STUDENT, BETA, F = range(12, 17)
_TILE = 256  # no more than `scratch` holds
_TINY = 1e-300  # the reciprocal of a smaller shape could overflow


@inlined
def _are_usual(law: int, a: float, b: float, c: float) -> bool:
    """Whether parameters are finite and in range. NumPy deals with any others."""
    if not (abs(a) < math.inf and abs(b) < math.inf and abs(c) < math.inf):
        return False
    if law == UNIFORM:
        return 0 <= b - a < math.inf
    if law == TRIANGULAR:
        return a <= b <= c and 0 < c - a < math.inf
    if law in (NORMAL, LOGNORMAL, GUMBEL, LOGISTIC, LAPLACE):
        return b >= 0
    if law in (EXPONENTIAL, RAYLEIGH, GAMMA):
        return a >= 0 and b >= 0
    return a > _TINY and b > _TINY


@internal
def _transformed(state: Array, law: int, x: Array, a: Array, b: Array, c: Array) -> None:
    """Draw a law that is a function of one number."""
    source = UNIFORM if law == TRIANGULAR else NORMAL if law == LOGNORMAL else EXPONENTIAL
    fill(state, law if law < TRIANGULAR else source, x, 0.0, 1.0)
    if law < TRIANGULAR:
        for i in range(len(x)):
            x[i] = a[i] * x[i] if law == EXPONENTIAL else a[i] + (b[i] if law == NORMAL else b[i] - a[i]) * x[i]
    elif law == TRIANGULAR:
        for i in range(len(x)):
            base, rise, fall = c[i] - a[i], b[i] - a[i], c[i] - b[i]
            is_rising = x[i] * base <= rise
            root = base * math.sqrt((x[i] * rise if is_rising else (1 - x[i]) * fall) / base)
            x[i] = a[i] + root if is_rising else c[i] - root
    elif law == LOGNORMAL:
        for i in range(len(x)):
            x[i] = exp(a[i] + b[i] * x[i])
    elif law == RAYLEIGH:
        for i in range(len(x)):
            x[i] = a[i] * math.sqrt(2 * x[i])
    elif law == WEIBULL:
        for i in range(len(x)):
            x[i] = log(x[i]) / a[i]
        for i in range(len(x)):
            x[i] = exp(x[i])
    elif law == POWER:
        for i in range(len(x)):
            x[i] = exp(-x[i] / a[i])
    elif law == PARETO:
        for i in range(len(x)):
            x[i] = expm1(x[i] / a[i])
    elif law == LAPLACE:
        for i in range(len(x)):
            lower = log(-2 * expm1(-x[i]))
            x[i] = a[i] + b[i] * (lower if x[i] < LN2 else x[i] - LN2)
    else:
        for i in range(len(x) if law == LOGISTIC else 0):
            x[i] = expm1(x[i])
        for i in range(len(x)):
            x[i] = a[i] - b[i] * log(x[i])


@inlined
def _proposed_gamma(shape: float, z: float, e: float) -> float:
    """Marsaglia and Tsang's gamma number from a normal and an exponential one, or −1 if they are rejected.

    A shape below 1 is raised by 1.
    """
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    w = z / math.sqrt(9 * d)
    bound = 0.5 * z * z + d * (3 * (log1p(w) - w) - w * w * (3 + w))
    return d * ((1 + w) * (1 + w) * (1 + w)) if (w > -1) & (-e < bound) else -1.0


@internal
def _gammas(state: Array, shapes: Array, factor: float, x: Array, logs: Array) -> bool:
    """Draw gamma numbers of `factor` × `shapes`, as x·exp(logs), since those of a shape below 1 could underflow.

    Returns whether there is such a shape.
    """
    fill(state, NORMAL, x, 0.0, 1.0)
    fill(state, EXPONENTIAL, logs, 0.0, 1.0)
    has_small = False
    for i in range(len(x)):
        x[i], logs[i] = _proposed_gamma(factor * shapes[i], x[i], logs[i]), 0.0
        has_small |= factor * shapes[i] < 1
    for i in range(len(x)):
        while x[i] < 0:
            z = state[take(state, NORMAL, 1)[0]]
            x[i] = _proposed_gamma(factor * shapes[i], z, state[take(state, EXPONENTIAL, 1)[0]])
    if has_small:
        fill(state, EXPONENTIAL, logs, 0.0, 1.0)
        for i in range(len(x)):
            logs[i] = -logs[i] / abs(factor * shapes[i]) if factor * shapes[i] < 1 else 0.0
    return has_small


@internal
def _from_gammas(state: Array, law: int, x: Array, a: Array, b: Array) -> None:
    """Draw a law that is made of gamma numbers."""
    count, factor = len(x), 1.0 if law in (GAMMA, BETA) else 0.5
    logs, other, other_logs = scratch()[:count], scratch()[:count], scratch()[:count]
    has_small = _gammas(state, a, factor, x, logs)
    if law == STUDENT:
        fill(state, NORMAL, other, 0.0, 1.0)
        for i in range(count):
            x[i], logs[i] = other[i] * math.sqrt(0.5 * a[i] / x[i]), -0.5 * logs[i]
    elif law >= BETA:
        has_small |= _gammas(state, b, factor, other, other_logs)
        for i in range(count):
            x[i], logs[i] = other[i] / x[i], other_logs[i] - logs[i]
    for i in range(count if has_small else 0):
        x[i] *= exp(logs[i])
    if law < STUDENT:
        for i in range(count):
            x[i] *= b[i] if law == GAMMA else 2.0
    elif law >= BETA:
        for i in range(count):
            x[i] = 1 / (1 + x[i]) if law == BETA else b[i] / (a[i] * x[i])


@inlined
def _tile(state: Array, law: int, x: Array, a: Array, b: Array, c: Array) -> None:
    if law < GAMMA:
        _transformed(state, law, x, a, b, c)
    else:
        _from_gammas(state, law, x, a, b)


@kernel("f8(f8[::1], i8, f8, f8, f8)")
def draw_one(state: Array, law: int, a: float, b: float, c: float) -> float:
    """One number of a law, or NaN if the parameters are not usual."""
    if not _are_usual(law, a, b, c):
        return math.nan
    work = scratch()
    work[1], work[2], work[3] = a, b, c
    _tile(state, law, work[:1], work[1:], work[2:], work[3:])
    return work[0]


@kernel("b1(f8[::1], i8, f8[::1], f8, f8, f8)")
def draw(state: Array, law: int, out: Array, a: float, b: float, c: float) -> bool:
    """Fill `out` from a law. If the parameters are not usual, draw nothing and return False."""
    if not _are_usual(law, a, b, c):
        return False
    first, second, third = scratch(), scratch(), scratch()
    for i in range(min(len(out), _TILE)):
        first[i], second[i], third[i] = a, b, c
    for start in range(0, len(out), _TILE):
        _tile(state, law, out[start : start + _TILE], first, second, third)
    return True


@kernel("b1(f8[::1], i8, f8[::1], f8[::1], f8[::1], f8[::1])")
def draw_each(state: Array, law: int, out: Array, a: Array, b: Array, c: Array) -> bool:
    """Like `draw`, for parameters that repeat along `out`. Of two lengths among all four, one divides the other."""
    count = max(len(a), len(b), len(c))
    first, second, third = scratch(), scratch(), scratch()
    for is_checked in (False, True):
        for start in range(0, len(out) if is_checked else count, _TILE):
            x = out[start : start + _TILE]
            _repeat(a, start, first[: len(x)])
            _repeat(b, start, second[: len(x)])
            _repeat(c, start, third[: len(x)])
            if is_checked:
                _tile(state, law, x, first, second, third)
            for i in range(0 if is_checked else len(x)):
                if not _are_usual(law, first[i], second[i], third[i]):
                    return False
    return True


@internal
def _repeat(values: Array, start: int, tile: Array) -> None:
    """Fill a tile with `values`, repeated without end, from the place `start`."""
    if len(values) == 1:
        for i in range(len(tile)):
            tile[i] = values[0]
        return
    done, place = 0, start % len(values)
    while done < len(tile):
        count = min(len(tile) - done, len(values) - place)
        for i in range(count):
            tile[np.uint64(done + i)] = values[np.uint64(place + i)]
        done, place = done + count, 0
