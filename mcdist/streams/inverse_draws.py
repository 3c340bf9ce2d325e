"""NumPy's Generator methods, rewritten as increasing maps of inputs that a subclass supplies."""

import sys
from collections.abc import Callable
from math import exp, inf, prod
from typing import Any

import numpy as np

from mcdist.streams import categories
from mcdist.streams.arguments import Shape, as_real, draw_shape, holds, integer_count
from mcdist.streams.inversion import discrete, inverses
from mcdist.streams.inversion.inverses import BELOW_ONE, LOG_HUGE
from mcdist.streams.inversion.spaces import Space
from mcdist.streams.scipy_internals import calling_table

Map = Callable[..., np.ndarray]

_NumPyGenerator: Any = np.random.Generator  # hides NumPy's overloads, which no single signature can match
# Raises NumPy's own errors for bad arguments. What it draws is thrown away.
VALIDATOR: Any = np.random.Generator(np.random.SFC64(0))


def _affine(x: np.ndarray, v: np.ndarray, loc: Any, scale: Any) -> np.ndarray:
    """Compute loc + scale * x, in place unless `x` is the inputs `v` themselves."""
    if type(scale) is not float or scale != 1:
        x = np.multiply(x, scale, out=None if x is v else x)
    if type(loc) is not float or loc != 0:
        x = np.add(x, loc, out=None if x is v else x)
    return x


def _is_ordered(items: np.ndarray) -> bool:
    """Whether the items of a choice are strictly rising or falling amounts, as in a table.

    Fewer than 8 numbers, or numbers that count up by 1, may be mere labels, and are not taken as ordered.
    """
    if items.ndim != 1 or items.dtype.kind not in "iuf" or len(items) < 8:
        return False
    steps = np.diff(items.astype(float))
    return bool(((steps > 0).all() or (steps < 0).all()) and not (steps == 1).all())


class InverseDraws(_NumPyGenerator):
    """A Generator that computes each law with a usable inverse distribution function from given inputs.

    A subclass decides which calls get inputs, and from where. It sets `_space`, which says whether the inputs are
    standard normal or uniform, and `_plain`, the generator for calls that stay pseudo-random.
    """

    saturated = False
    separates_categories = False
    hides_categories = False  # set if a choice has too many rare categories for each to get an input
    _space: Space

    def _take(self, method: str, shape: Shape) -> np.ndarray | None:
        """Take inputs of this shape (one entry for the shape ()), or return None to leave the call pseudo-random."""
        raise NotImplementedError

    def _next(self, law: Map) -> float | None:
        """Draw one scalar of a law without parameters by a fast path, or return None if there is no such path."""
        return None

    def _next_repeated(self, key: tuple, law: Map, dtype: Any) -> Any:
        """Like `_next`, for any law. `key` identifies the law and its parameters."""
        return None

    def _tabulates(self, v: np.ndarray) -> bool:
        """Whether a table for fixed parameters is likely to repay its cost."""
        raise NotImplementedError

    def _unsteered(self, method: str, *args: Any, **kwargs: Any) -> Any:
        """Make a call that has no inverse."""
        raise NotImplementedError

    def _draw(self, method: str, size: Any, params: tuple, valid: Any, law: Map, dtype: Any = float) -> Any:
        """Make one call of `method`, by applying `law` to the next inputs, or pseudo-randomly if it gets none.

        `valid` says whether the `params` are in range. The result has the type and the shape that NumPy would give.
        """
        shape = draw_shape(size, params)
        if shape is None or not holds(valid):
            # Let NumPy raise its own error. It raises none for some NaN parameters, and the draw then goes on.
            getattr(VALIDATOR, method)(*params, size=size)
        # Mapping uniform draws ahead of their use would set `saturated` too soon.
        scalar = size is None and shape == () and method not in ("random", "uniform")
        if scalar and (x := self._next_repeated((method, *map(float, params)), law, dtype)) is not None:
            return x
        v = None if shape is None else self._take(method, shape)
        if v is None:
            return getattr(self._plain, method)(*params, size=size)
        x = law(v)
        x = self._space.as_drawn(np.asarray(x), dtype, copy=x is v)
        return x if shape else x.item() if size is None else x.reshape(())

    def _draw_into(self, method: str, size: Any, params: tuple, valid: Any, law: Map, dtype: Any, out: Any) -> Any:
        """Like `_draw`, for the methods that take `dtype` and `out`."""
        if dtype is np.float64 and out is None:
            return self._draw(method, size, params, valid, law)
        dtype = np.dtype(dtype)
        if out is not None or dtype not in (np.float32, np.float64):
            getattr(VALIDATOR, method)(*params, size=size, dtype=dtype, out=out)
        size = size if out is None else out.shape
        x = self._draw(method, size, params, valid, law)
        if dtype == np.float32:
            x = np.asarray(x, np.float32)
            if method == "random" and (x == 1).any():
                self.saturated |= self._space.is_normal
                x[x == 1] = 1 - 2.0**-24
        if out is None:
            return x.item() if size is None and isinstance(x, np.ndarray) and not x.ndim else x
        out[...] = x
        return out

    def _location_scale(self, method: str, law: Map, loc: Any, scale: Any, size: Any) -> Any:
        """Draw loc + scale × a standard `law`."""
        loc, scale = as_real(loc), as_real(scale)
        valid = scale >= 0
        return self._draw(method, size, (loc, scale), valid, lambda v: _affine(law(v, self._space), v, loc, scale))

    def _unit_uniform(self, v: np.ndarray) -> np.ndarray:
        """Map inputs to uniform numbers, and set `saturated` if any was clipped just below 1."""
        u = inverses.uniform(v, self._space)
        if self._space.is_normal and u.size and u.max() >= BELOW_ONE:
            self.saturated = True
        return u

    def _next_uniform(self) -> float | None:
        """The scalar fast path of `_unit_uniform`, or None."""
        u = self._next(inverses.uniform)
        if u == BELOW_ONE and self._space.is_normal:
            self.saturated = True
        return u

    def _gamma(self, v: np.ndarray, shape: Any, scale: Any = 1.0) -> np.ndarray:
        return _affine(inverses.gamma(v, self._space, shape, self._tabulates(v)), v, 0.0, scale)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is None and out is None and dtype is np.float64 and (u := self._next_uniform()) is not None:
            return u
        return self._draw_into("random", size, (), True, self._unit_uniform, dtype, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        table = calling_table(sys._getframe(1)) if self.separates_categories else None
        if table is not None and len(categories.rare_indices(table)):
            # Choose the value here, and return the middle of its share of [0, 1], which SciPy maps back to it.
            return (np.cumsum(table) - table / 2)[self.choice(len(table), size, p=table)]
        low, high = as_real(low), as_real(high)
        span = high - low
        valid = (span >= 0) & (span < inf)
        if size is None and valid is True and (u := self._next_uniform()) is not None:
            return low + span * u
        return self._draw("uniform", size, (low, high), valid, lambda v: _affine(self._unit_uniform(v), v, low, span))

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        """NumPy's `multivariate_normal` calls this, and so is steered too."""
        law = inverses.gaussian
        if size is None and out is None and dtype is np.float64 and (z := self._next(law)) is not None:
            return z
        return self._draw_into("standard_normal", size, (), True, lambda v: law(v, self._space), dtype, out)

    def _next_normal(self, loc: Any, scale: Any, size: Any) -> float | None:
        """The scalar fast path of `normal`, or None."""
        scalar = size is None and isinstance(loc, (float, int)) and isinstance(scale, (float, int))
        if scalar and scale >= 0 and (z := self._next(inverses.gaussian)) is not None:
            return float(loc + scale * z)
        return None

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        x = self._next_normal(loc, scale, size)
        return self._location_scale("normal", inverses.gaussian, loc, scale, size) if x is None else x

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        if (x := self._next_normal(mean, sigma, size)) is not None:
            return exp(min(x, LOG_HUGE))
        mean, sigma = as_real(mean), as_real(sigma)

        def law(v: np.ndarray) -> np.ndarray:
            return inverses.finite_exp(_affine(inverses.gaussian(v, self._space), v, mean, sigma))

        return self._draw("lognormal", size, (mean, sigma), sigma >= 0, law)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: str = "zig", out: Any = None
    ) -> Any:
        law = inverses.exponential  # both of NumPy's methods have this law
        if size is None and out is None and dtype is np.float64 and (x := self._next(law)) is not None:
            return x
        return self._draw_into("standard_exponential", size, (), True, lambda v: law(v, self._space), dtype, out)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        law, scale = inverses.exponential, as_real(scale)
        valid = scale >= 0
        if size is None and valid is True and (x := self._next(law)) is not None:
            return scale * x
        return self._draw("exponential", size, (scale,), valid, lambda v: _affine(law(v, self._space), v, 0.0, scale))

    def standard_gamma(self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        a = as_real(shape if out is None else np.copy(shape))  # `out` may be the parameter's own array
        return self._draw_into("standard_gamma", size, (a,), a >= 0, lambda v: self._gamma(v, a), dtype, out)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        a, scale = as_real(shape), as_real(scale)
        return self._draw("gamma", size, (a, scale), (a >= 0) & (scale >= 0), lambda v: self._gamma(v, a, scale))

    def chisquare(self, df: Any, size: Any = None) -> Any:
        df = as_real(df)
        return self._draw("chisquare", size, (df,), df > 0, lambda v: self._gamma(v, df / 2, 2.0))

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        a, b = as_real(a), as_real(b)
        law = inverses.beta
        valid = (a > 0) & (b > 0)
        return self._draw("beta", size, (a, b), valid, lambda v: law(v, self._space, a, b, self._tabulates(v)))

    def standard_t(self, df: Any, size: Any = None) -> Any:
        df = as_real(df)
        law = inverses.student
        return self._draw("standard_t", size, (df,), df > 0, lambda v: law(v, self._space, df, self._tabulates(v)))

    def standard_cauchy(self, size: Any = None) -> Any:
        return self._draw("standard_cauchy", size, (), True, lambda v: inverses.cauchy(v, self._space))

    def weibull(self, a: Any, size: Any = None) -> Any:
        a = as_real(a)
        return self._draw("weibull", size, (a,), a >= 0, lambda v: inverses.weibull(v, self._space, a))

    def pareto(self, a: Any, size: Any = None) -> Any:
        a = as_real(a)
        return self._draw("pareto", size, (a,), a > 0, lambda v: inverses.pareto(v, self._space, a))

    def power(self, a: Any, size: Any = None) -> Any:
        a = as_real(a)
        return self._draw("power", size, (a,), a > 0, lambda v: np.exp(inverses.log_uniform(v, self._space) / a))

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        s = as_real(scale)
        law = inverses.exponential
        return self._draw("rayleigh", size, (s,), s >= 0, lambda v: s * np.sqrt(2 * law(v, self._space)))

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._location_scale("gumbel", inverses.gumbel, loc, scale, size)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._location_scale("logistic", inverses.logistic, loc, scale, size)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._location_scale("laplace", inverses.laplace, loc, scale, size)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        a, b, c = as_real(left), as_real(mode), as_real(right)
        valid = (a <= b) & (b <= c) & (a < c)
        return self._draw("triangular", size, (a, b, c), valid, lambda v: inverses.triangular(v, self._space, a, b, c))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        lam = as_real(lam)

        def law(v: np.ndarray) -> np.ndarray:
            return discrete.poisson(v, self._space, lam, self._tabulates(v))

        return self._draw("poisson", size, (lam,), (lam >= 0) & (lam < 9e18), law, np.int64)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        trials, p = np.asarray(n), as_real(p)
        whole = trials.dtype.kind in "ib"

        def law(v: np.ndarray) -> np.ndarray:
            return discrete.binomial(v, self._space, as_real(n if whole else np.trunc(n)), p, self._tabulates(v))

        valid = (trials >= 0) & (p >= 0) & (p <= 1) & whole
        return self._draw("binomial", size, (trials if trials.ndim else n, p), valid, law, np.int64)

    def geometric(self, p: Any, size: Any = None) -> Any:
        p = as_real(p)
        valid = (p > 0) & (p <= 1)
        return self._draw("geometric", size, (p,), valid, lambda v: discrete.geometric(v, self._space, p), np.int64)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, last = (np.asarray(0), np.asarray(low)) if high is None else (np.asarray(low), np.asarray(high))
        shape = draw_shape(size, (first, last))
        count = integer_count(first, last, np.dtype(dtype), endpoint) if shape is not None else None
        if shape is None or count is None:
            return self._unsteered("integers", low, high, size=size, dtype=dtype, endpoint=endpoint)
        v = self._take("integers", shape)
        if v is None:
            return self._plain.integers(low, high, size, dtype, endpoint)
        k = discrete.index(v, self._space, count)
        k += first.astype(np.int64)
        k = np.asarray(k, dtype, order="C").reshape(shape)
        return k if shape or size is not None else k.item() if dtype in (int, bool) else k[()]

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, shuffle: bool = True
    ) -> Any:
        shape = draw_shape(size, ())
        if shape is None or (not replace and size is not None) or prod(shape) == 0:
            return self._unsteered("choice", a, size=size, replace=replace, p=p, axis=axis, shuffle=shuffle)
        items = np.asarray(a)
        VALIDATOR.choice(items if items.ndim else a, p=p, axis=axis)
        weights = None if p is None else np.asarray(p, float)
        rare = np.empty(0, int)
        if weights is not None and self.separates_categories and categories.has_rare(weights):
            rare = categories.rare_indices(weights, ordered := _is_ordered(items))
            self.hides_categories |= not ordered and categories.leaves_thin_slabs(weights, rare)
        v = self._take("choice", (*shape, 1 + len(rare)) if len(rare) else shape)
        if v is None:
            return self._plain.choice(a, size, replace, p, axis, shuffle)
        if weights is None:
            k = discrete.index(v, self._space, items.shape[axis] if items.ndim else int(items))
        elif len(rare):
            rest, chances = categories.split(weights, rare)
            v = v.reshape(-1, 1 + len(rare))
            picked = inverses.uniform(v[:, 1:], self._space) < chances
            k = categories.overridden(discrete.weighted_index(v[:, 0], self._space, rest), rare, picked)
        else:
            k = discrete.weighted_index(v, self._space, weights)
        picks: Any = k.item() if size is None else np.asarray(k, order="C").reshape(shape)
        return items.take(picks, axis=axis) if items.ndim else picks
