"""Increasing maps from steered inputs to discrete laws, with the conventions of `inverses`."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mcdist.streams.inversion.inverses import exponential, gaussian, tail, uniform
from mcdist.streams.inversion.spaces import Space, special

_GUIDE_CELLS = 4096
_MAX_TABULATED_VARIANCE = 1e5
_TABLE_REACH = 3.0
_MAX_COUNT = 2.0**63 - 1024


class _DiscreteLaw(NamedTuple):
    """A law on the non-negative integers, as functions of its parameters."""

    below: Callable[..., np.ndarray]  # P(X <= k)
    above: Callable[..., np.ndarray]  # P(X > k)
    moments: Callable[..., tuple]  # mean, variance, third cumulant / variance, largest value


_POISSON = _DiscreteLaw(
    lambda k, lam: special().pdtr(k, lam),
    lambda k, lam: special().pdtrc(k, lam),
    lambda lam: (lam, lam, 1.0, np.where(lam > 0, _MAX_COUNT, 0.0)),
)
_BINOMIAL = _DiscreteLaw(
    # betaincc is several times slower, and is needed only where 1 - p would lose digits.
    lambda k, n, p: special().betaincc(k + 1, n - k, p) if np.any(n > 1e6) else special().betainc(n - k, k + 1, 1 - p),
    lambda k, n, p: special().betainc(k + 1, n - k, p),
    lambda n, p: (n * p, n * p * (1 - p), 1 - 2 * p, np.where(p > 0, n, 0.0)),
)
_NEGATIVE_BINOMIAL = _DiscreteLaw(
    lambda k, n, p: special().betainc(n, k + 1, p),
    lambda k, n, p: special().betaincc(n, k + 1, p),
    lambda n, p: (n * (1 - p) / p, n * (1 - p) / p**2, (2 - p) / p, np.where(p < 1, _MAX_COUNT, 0.0)),
)


def _edges(below: np.ndarray, above: np.ndarray, space: Space) -> np.ndarray:
    """The inputs at which the value steps up, given P(X <= k) and P(X > k) for consecutive k."""
    if space.is_normal:
        z = special().ndtri(np.minimum(below, above))
        return np.maximum.accumulate(np.where(below < above, z, -z))
    return np.maximum.accumulate(np.where(below < above, below, 1 - above))


def _guide_cell(v: np.ndarray, space: Space) -> np.ndarray:
    """The cell of the guide table that each input falls in."""
    return (((v.clip(-4, 4) + 4) / 8 if space.is_normal else v) * _GUIDE_CELLS).astype(np.intp)


@lru_cache(maxsize=256)
def _table(law: _DiscreteLaw, params: tuple, space: Space) -> tuple[int, np.ndarray, np.ndarray]:
    """Tabulate a law with fixed parameters.

    Returns the least value, the edges, and a guide table: the value in each cell of inputs, or -1 if an edge cuts it.
    """
    mean, variance, _, largest = law.moments(*params)
    reach = 40 * variance**0.5 + 400  # past this, either tail is below the smallest float
    first = int(max(mean - reach, 0))
    k = np.arange(first, min(mean + reach, float(largest)), dtype=float)
    edges = _edges(law.below(k, *params), law.above(k, *params), space)
    cells = _guide_cell(edges, space)
    guide = first + np.searchsorted(cells, np.arange(_GUIDE_CELLS + 1))
    guide[cells] = -1
    return first, edges, guide


def _search(law: _DiscreteLaw, v: np.ndarray, space: Space, params: tuple) -> np.ndarray:
    """Find each quantile by bracketing it outwards from a Cornish-Fisher guess, then bisecting."""
    flat = v.ravel()
    params = tuple(np.broadcast_to(param, v.shape).ravel() for param in params)
    p, upper = tail(flat, space)
    z = gaussian(flat, space)
    mean, variance, skew, largest = law.moments(*params)
    guess = np.rint(mean + np.sqrt(variance) * z + skew * (z * z - 1) / 6)
    high = largest.astype(np.int64)  # the answer lies in (low, high]
    low = np.where(variance > 0, -1, high - 1)
    trial = guess.clip(0, largest).astype(np.int64)
    step = 1
    active = np.flatnonzero(high - low > 1)
    while active.size:
        k = trial[active].clip(low[active] + 1, high[active] - 1)
        up = upper[active]
        top, bottom = active[up], active[~up]
        enough = np.empty(active.size, bool)
        enough[up] = law.above(k[up], *(param[top] for param in params)) <= p[top]
        enough[~up] = law.below(k[~up], *(param[bottom] for param in params)) >= p[bottom]
        high[active[enough]] = k[enough]
        low[active[~enough]] = k[~enough]
        gap = high[active] - low[active]
        trial[active] = k + np.where(enough, -1, 1) * np.minimum(step, gap // 2)
        step = min(2 * step, 2**61)
        active = active[gap > 1]
    return high.reshape(v.shape)


def _quantile(law: _DiscreteLaw, v: np.ndarray, space: Space, params: tuple, tabulate: bool) -> np.ndarray:
    """Map inputs to counts: by table if the parameters are scalars and the variance is moderate, else by search."""
    fixed = tabulate and all(type(p) is float for p in params)
    if not (fixed and 0 < law.moments(*params)[1] <= _MAX_TABULATED_VARIANCE):
        return _search(law, v, space, params)
    first, edges, guide = _table(law, params, space)
    k = guide.take(_guide_cell(v, space))
    cut = k < 0
    k[cut] = first + np.searchsorted(edges, v[cut])
    return k


def poisson(v: np.ndarray, space: Space, lam: Any, tabulate: bool) -> np.ndarray:
    """Map inputs to Poisson counts of mean `lam`."""
    return _quantile(_POISSON, v, space, (lam,), tabulate)


def binomial(v: np.ndarray, space: Space, n: Any, p: Any, tabulate: bool) -> np.ndarray:
    """Map inputs to the number of successes in `n` trials of probability `p`."""
    if type(n) is float and n == 1:
        return (-v < special().ndtri(p) if space.is_normal else 1 - v < p) | (p == 1)
    return _quantile(_BINOMIAL, v, space, (n, p), tabulate)


def negative_binomial(v: np.ndarray, space: Space, n: Any, p: Any, tabulate: bool) -> np.ndarray:
    """Map inputs to the number of failures before the n-th success."""
    k = _quantile(_NEGATIVE_BINOMIAL, v, space, (n, p), tabulate)
    if type(n) is type(p) is float and (far := gaussian(v, space) > _TABLE_REACH).any():
        k[far] = _search(_NEGATIVE_BINOMIAL, v[far], space, (n, p))  # so long a tail may outrun the table
    return k


def geometric(v: np.ndarray, space: Space, p: Any) -> np.ndarray:
    """Map inputs to the number of trials up to and including the first success."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.ceil(exponential(v, space) / -np.log1p(-p)).clip(1, _MAX_COUNT)


def index(v: np.ndarray, space: Space, count: Any) -> np.ndarray:
    """Map inputs to equally likely integers below `count`. A float below 1 times `count` never rounds up to it."""
    return (uniform(v, space) * count).astype(np.int64)


def weighted_index(v: np.ndarray, space: Space, p: np.ndarray) -> np.ndarray:
    """Map inputs to indices with probabilities proportional to `p`."""
    p = p / p.sum()
    return np.searchsorted(_edges(p.cumsum()[:-1], p[::-1].cumsum()[-2::-1], space), v)
