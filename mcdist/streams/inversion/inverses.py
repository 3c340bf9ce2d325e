"""Increasing maps from steered inputs to continuous laws, accurate in both tails.

Each takes the inputs `v` and their `space`, which says whether they are standard normal or uniform. None
writes to `v`; `uniform` and `gaussian` return `v` itself when it already has the right law.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from mcdist.streams.inversion import cubics
from mcdist.streams.inversion.spaces import NORMAL, Space, special

TINY = float(np.finfo(float).tiny)
BELOW_ONE = 1 - 2.0**-53
LOG_HUGE = 709.0  # the exponential of this is still finite

_TABLE_REACH = 5.0  # tables span this many standard deviations; the exact functions take over beyond
_TABLE_CELLS = 1024
_TABLE_TOLERANCE = 1e-9


def uniform(v: np.ndarray, space: Space) -> np.ndarray:
    """Map inputs to uniform numbers strictly between 0 and 1."""
    if not space.is_normal:
        return v
    u = space.apply("ndtr", v)
    return u.clip(TINY, BELOW_ONE, out=u)


def gaussian(v: np.ndarray, space: Space) -> np.ndarray:
    """Map inputs to standard normal numbers."""
    return v if space.is_normal else space.apply("ndtri", v)


def tail(v: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The probability of the nearer tail, and whether that is the upper one."""
    if space.is_normal:
        return np.maximum(space.apply("ndtr", -np.abs(v)), TINY), v > 0
    return np.minimum(v, 1 - v), v > 0.5


def exponential(v: np.ndarray, space: Space) -> np.ndarray:
    """Map inputs to standard exponential numbers."""
    x = space.apply("log_ndtr", -v) if space.is_normal else space.apply("log_complement", v)
    np.negative(x, out=x)
    return np.maximum(x, TINY, out=x) if space.is_normal else x


def log_uniform(v: np.ndarray, space: Space) -> np.ndarray:
    """Map inputs to the logarithms of uniform numbers."""
    return np.minimum(space.apply("log_ndtr", v), -TINY) if space.is_normal else np.log(v)


def finite_exp(x: np.ndarray) -> np.ndarray:
    """exp(x), capped so that it does not overflow."""
    return np.exp(np.minimum(x, LOG_HUGE))


def gumbel(v: np.ndarray, space: Space) -> np.ndarray:
    """Map inputs to the standard Gumbel law."""
    return -np.log(-log_uniform(v, space))


def logistic(v: np.ndarray, space: Space) -> np.ndarray:
    """Map inputs to the standard logistic law."""
    p, upper = tail(v, space)
    return np.copysign(np.log((1 - p) / p), upper - 0.5)


def laplace(v: np.ndarray, space: Space) -> np.ndarray:
    """Map inputs to the standard Laplace law."""
    p, upper = tail(v, space)
    return np.copysign(np.log(2 * p), upper - 0.5)


def cauchy(v: np.ndarray, space: Space) -> np.ndarray:
    """Map inputs to the standard Cauchy law."""
    p, upper = tail(v, space)
    return np.copysign(1 / np.tan(np.pi * p), upper - 0.5)


def weibull(v: np.ndarray, space: Space, a: Any) -> np.ndarray:
    """Map inputs to the Weibull law of shape `a`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        x = finite_exp(np.log(exponential(v, space)) / a)
    return x if np.all(a) else np.where(a == 0, 0.0, x)


def pareto(v: np.ndarray, space: Space, a: Any) -> np.ndarray:
    """Map inputs to NumPy's Pareto (Lomax) law of shape `a`."""
    return np.expm1(np.minimum(exponential(v, space) / a, LOG_HUGE))


def triangular(v: np.ndarray, space: Space, left: Any, mode: Any, right: Any) -> np.ndarray:
    """Map inputs to the triangular law."""
    below = uniform(v, space)
    above = uniform(-v, space) if space.is_normal else 1 - v
    base = right - left
    rising = left + np.sqrt(below * (base * (mode - left)))
    falling = right - np.sqrt(above * (base * (right - mode)))
    return np.where(below * base <= mode - left, rising, falling)


def _log_gamma(p: np.ndarray, upper: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The logarithm of the gamma quantile, which is smooth in z. `p` and `upper` come from `tail`."""
    x = np.empty(p.shape)
    x[upper] = special().gammainccinv(shape[upper], p[upper])
    x[~upper] = special().gammaincinv(shape[~upper], p[~upper])
    # The first term of the series is exact where x is tiny, and does not underflow.
    series = (np.where(upper, np.log1p(-p), np.log(p)) + special().gammaln(shape + 1)) / shape
    return np.where(shape == 0, -np.inf, np.where(series < -40, series, np.log(x)))


def _logit_beta(p: np.ndarray, upper: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The logit of the beta quantile, which is smooth in z. `p` and `upper` come from `tail`."""
    a, b = np.where(upper, b, a), np.where(upper, a, b)  # mirrored, so that p is always a lower tail
    log_beta = special().betaln(a, b)
    near_zero = (np.log(p) + np.log(a) + log_beta) / a
    near_one = (np.log1p(-p) + np.log(b) + log_beta) / b
    at_zero = near_zero + np.log1p(b) < -36
    logit = np.where(at_zero, near_zero, -near_one)
    inner = ~at_zero & ~(near_one + np.log1p(a) < -36)
    a, b, p = a[inner], b[inner], p[inner]
    x = special().betaincinv(a, b, p)
    rest = 1 - x
    close = x > 0.999
    rest[close] = special().betainccinv(b[close], a[close], p[close])
    logit[inner] = np.log(x / rest)
    return np.where(upper, -logit, logit)


def _asinh_t(p: np.ndarray, upper: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The inverse sinh of Student's t quantile, which is smooth in z. `p` and `upper` come from `tail`."""
    # df / (df + t²) is Beta(df/2, 1/2). SciPy's own stdtrit stops short in the far tail.
    lower = p < 0.25
    logit = _logit_beta(np.where(lower, 2 * p, 1 - 2 * p), ~lower, df / 2, np.full(p.shape, 0.5))
    return np.copysign(np.arcsinh(finite_exp((np.log(df) - logit) / 2)), upper - 0.5)


def _exact(law: Callable[..., np.ndarray], v: np.ndarray, space: Space, params: tuple) -> np.ndarray:
    """Evaluate a law such as `_log_gamma` at the inputs, which is exact but slow."""
    with np.errstate(all="ignore"):
        return law(*np.broadcast_arrays(*tail(v, space), *params))


def _interpolate(table: np.ndarray, z: np.ndarray) -> np.ndarray:
    return cubics.evaluate(table, *cubics.locate(z, _TABLE_REACH, _TABLE_CELLS))


@lru_cache(maxsize=512)
def _table(law: Callable[..., np.ndarray], params: tuple) -> np.ndarray | None:
    """Fit piecewise cubics in z to `law`, or return None if they would miss the tolerance."""
    step = 2 * _TABLE_REACH / _TABLE_CELLS
    nodes = step * np.arange(-1, _TABLE_CELLS + 3) - _TABLE_REACH
    y = _exact(law, nodes, NORMAL, params)
    if not np.isfinite(y).all():
        return None
    a, b, c, d = y[:-3], y[1:-2], y[2:-1], y[3:]
    cubic, square = (d - a) / 6 + (b - c) / 2, (a + c) / 2 - b
    table = np.array([cubic, square, c - b - square - cubic, b])
    middles = nodes[1:-3:4] + step / 2
    error = np.abs(_interpolate(table, middles) - _exact(law, middles, NORMAL, params))
    return table if error.max() < _TABLE_TOLERANCE else None


def quantile(law: Callable[..., np.ndarray], v: np.ndarray, space: Space, params: tuple, tabulate: bool) -> np.ndarray:
    """Evaluate `law` at the inputs, from its table where there is one, and exactly elsewhere.

    Whether a table is used rests on the parameters alone, never on n or the cache, so the bits never change.
    """
    table = _table(law, params) if tabulate and all(type(p) is float for p in params) else None
    if table is None:
        return _exact(law, v, space, params)
    z = gaussian(v, space)
    y = _interpolate(table, z)
    far = np.abs(z) > _TABLE_REACH
    if far.any():
        y[far] = _exact(law, v[far], space, params)
    return y


def gamma(v: np.ndarray, space: Space, shape: Any, tabulate: bool) -> np.ndarray:
    """Map inputs to the gamma law of unit scale. `tabulate` allows a table, if the parameters are scalars."""
    return np.exp(log_gamma(v, space, shape, tabulate))


def log_gamma(v: np.ndarray, space: Space, shape: Any, tabulate: bool) -> np.ndarray:
    """The logarithm of `gamma`, which does not underflow for a small shape."""
    return quantile(_log_gamma, v, space, (shape,), tabulate)


def beta(v: np.ndarray, space: Space, a: Any, b: Any, tabulate: bool) -> np.ndarray:
    """Map inputs to the beta law. `tabulate` is as in `gamma`."""
    return special().expit(quantile(_logit_beta, v, space, (a, b), tabulate))


def student(v: np.ndarray, space: Space, df: Any, tabulate: bool) -> np.ndarray:
    """Map inputs to Student's t law. `tabulate` is as in `gamma`."""
    return np.sinh(quantile(_asinh_t, v, space, (df,), tabulate))
