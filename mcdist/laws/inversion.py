"""Sampling by inversion."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array, ArrayFunction, Function
from mcdist.laws.law import Law, Univariate, as_law
from mcdist.laws.quantile_functions import GivenQuantile, QuantileTable, SolvedQuantile, SummedQuantile
from mcdist.streams.scipy_internals import searches_for_quantiles


class Inversion(Law):
    """Sampling by inversion of a SciPy distribution, a distribution function or a quantile function.

    Give one of `law`, `cdf` and `quantile`. The first two build a table, in some tens of milliseconds, so make the
    object outside the model. The table's error is below 1e-9 of the nearer tail's probability. It is exact at atoms
    (single values of positive probability) and at gaps in the support.

    Each value is F⁻¹(Φ(Z)), where F is the law's distribution function, Z one standard normal draw, and Φ the
    distribution function of Z. A method such as `"sobol"` can therefore supply all its random numbers.

    Parameters
    ----------
    law : SciPy distribution, optional
        A distribution of one variable. One on the integers with no quantile formula and a very long tail, such as
        `zipf(2)`, is refused.
    cdf : callable, optional
        A distribution function `cdf(x)` of an array, with atoms and gaps if need be.
    sf : callable, optional
        With `cdf`: the survival function, 1 − cdf. A distribution function cannot resolve an upper tail below 1e-16,
        and this extends it to 1e-300.
    support : (float, float), optional
        With `cdf`: the range outside which it is never called. By default, the whole line.
    quantile : callable, optional
        The inverse `quantile(p)` of the distribution function, for an array of p in (0, 1).
    upper_quantile : callable, optional
        With `quantile`: the inverse of the survival function, which extends the upper tail as `sf` does.

    Attributes
    ----------
    kind : {"continuous", "discrete", "unknown"}
        The kind of `law`, or "unknown" if a function was given.
    support : (float, float) or None
        The range of `law` or of `cdf`, or None if `quantile` was given.

    References
    ----------
    Devroye (1986), Non-Uniform Random Variate Generation, chapter 2.

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> triangle = laws.Inversion(cdf=lambda x: x**2, support=(0, 1))
    >>> round(float(triangle.sample(np.random.default_rng(1), 100_000).mean()), 1)
    0.7
    """

    def __init__(
        self,
        law: Any = None,
        *,
        cdf: Function | None = None,
        sf: Function | None = None,
        support: tuple[float, float] | None = None,
        quantile: Function | None = None,
        upper_quantile: Function | None = None,
    ) -> None:
        functions = {"cdf": cdf, "sf": sf, "quantile": quantile, "upper_quantile": upper_quantile}
        given = [name for name, value in {"law": law, **functions, "support": support}.items() if value is not None]
        checks.optional_functions(**functions)
        self._law: Law | None = None
        self._solved: SolvedQuantile | None = None
        self._at_score: ArrayFunction
        if given == ["law"]:
            self._from_law(law)
        elif cdf is not None and set(given) <= {"cdf", "sf", "support"}:
            self._from_cdf(cdf, sf, (-math.inf, math.inf) if support is None else support)
        elif quantile is not None and set(given) <= {"quantile", "upper_quantile"}:
            self._from_quantile(quantile, upper_quantile)
        else:
            raise InputError(
                f"Inversion was given {' and '.join(given) or 'nothing'}. Give a SciPy distribution, or cdf= "
                "(with sf= and support= if you like), or quantile= (with upper_quantile= if you like)."
            )

    def _from_law(self, dist: Any) -> None:
        law = as_law("law", dist)
        if not isinstance(law, Univariate):
            raise InputError(
                f"law is {dist!r}, not a SciPy distribution of one variable. Name a function as cdf= or quantile=."
            )
        self._law, self.kind, self.support = law, law.kind, law.support
        if not searches_for_quantiles(law.dist):
            self._at_score = QuantileTable(GivenQuantile(law.ppf, law.isf), law.cdf, law.sf)
        elif law.kind == "discrete":
            self._at_score = SummedQuantile(str(law), law.logpdf, law.support)
        else:
            self._at_score = QuantileTable(SolvedQuantile(law.cdf, law.sf, law.support), law.cdf, law.sf)

    def _from_cdf(self, cdf: Function, sf: Function | None, support: tuple[float, float]) -> None:
        self.support = checks.interval("support", support)
        self._solved = solved = SolvedQuantile(cdf, sf, self.support)
        solved.check_shape()
        self._at_score = QuantileTable(solved, self.cdf, self.sf)

    def _from_quantile(self, quantile: Function, upper_quantile: Function | None) -> None:
        self._at_score = GivenQuantile(quantile, upper_quantile)
        x = self._at_score(np.linspace(-4, 4, 81))
        falls = np.flatnonzero(np.diff(x) < 0)
        if falls.size:
            raise InputError(
                f"The quantiles fall from {x[falls[0]]:g} to {x[falls[0] + 1]:g}. quantile(p) must rise "
                "with p, and upper_quantile(p) must equal quantile(1 - p)."
            )

    def sample(self, rng: Generator, n: int) -> Array:
        """Draw n independent values.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of values.

        Returns
        -------
        ndarray, shape (n,)
            The values, as floats even for a discrete law.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> exponential = laws.Inversion(quantile=lambda p: -np.log1p(-p))
        >>> exponential.sample(np.random.default_rng(1), 5).shape
        (5,)
        """
        return self._at_score(rng.standard_normal(checks.whole("n", n)))

    def logpdf(self, x: Array) -> Array:
        return super().logpdf(x) if self._law is None else self._law.logpdf(x)

    def cdf(self, x: Array) -> Array:
        if self._solved is not None:
            return self._extend(self._solved, self._solved.cdf, x, before=0.0)
        return super().cdf(x) if self._law is None else self._law.cdf(x)

    def sf(self, x: Array) -> Array:
        if self._solved is not None:
            return self._extend(self._solved, self._solved.sf, x, before=1.0)
        return super().sf(x) if self._law is None else self._law.sf(x)

    @staticmethod
    def _extend(solved: SolvedQuantile, f: ArrayFunction, x: Array, before: float) -> Array:
        """Evaluate the user's cdf or sf at any x, while calling it only inside the range in which it holds.

        The result is `before` below that range, and the value at the upper end above it.
        """
        x = np.asarray(x, dtype=float)
        inside = f(x.clip(solved.low, solved.high).ravel()).reshape(x.shape)
        return np.where(x < solved.low, before, inside)
