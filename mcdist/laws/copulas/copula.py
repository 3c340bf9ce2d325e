"""A joint law from its marginals and a correlation matrix."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.copulas.marginals import LAST_UNIFORM_SCORE, Marginal, as_marginal
from mcdist.laws.copulas.matrices import Conversion, read_correlation
from mcdist.laws.copulas.measures import MEASURES
from mcdist.laws.copulas.set_ups import SetUpCache, value_key
from mcdist.laws.copulas.student import normal_scores
from mcdist.laws.law import Law, common_kind, name_columns
from mcdist.streams.inversion import inverses
from mcdist.streams.inversion.spaces import NORMAL, special

_MATRICES = SetUpCache(32)
_SCALE_NAME = "t copula's scale"


class Copula(Law):
    """Correlated variables with any marginal laws, joined by a Gaussian or a t copula.

    Give each variable's own distribution, its *marginal*, and the correlations between them. The set-up is cached, so
    the object may be built inside a model.

    It draws correlated normals Z, and maps each to its marginal Fᵢ: Xᵢ = Fᵢ⁻¹(Φ(Zᵢ)), where Φ is the normal
    distribution function. A t copula takes Fᵢ⁻¹(T(Zᵢ/S)), with Student's distribution function T and a common random
    scale S. The correlation of Z is solved for, pair by pair, so that X has the correlation that was asked for. A
    method such as `"sobol"` can supply all its random numbers: one for each variable, and one for S.

    Parameters
    ----------
    marginals : list or dict
        The law of each variable, in order or by name. Each is a SciPy distribution of one variable, an `Inversion`, a
        `Mixture`, a quantile function `f(p)`, an array of observed data, or a number. A DataFrame gives its columns as
        observed data. A quantile function cannot resolve an upper tail below 1e-16; an `Inversion` with
        `upper_quantile` can.
    correlation : float, array_like of shape (d, d), or DataFrame
        The correlation of each pair, or one number for all pairs. A DataFrame is matched to the marginals' names. The
        matrix may be singular.
    measure : {"spearman", "kendall", "pearson", "copula"}, default "spearman"
        What `correlation` measures: Spearman's ρ with mid-ranks for ties, Kendall's τ-b, the linear correlation of the
        values, or the correlation of Z itself.
    df : float, optional
        The degrees of freedom of a t copula, at least 1. The fewer they are, the more often extremes come together,
        even at a correlation of 0. By default the copula is Gaussian.
    nearest : bool, default False
        If no copula has these correlations, use the nearest valid matrix and raise no error. It is nearest in the
        correlation of Z, in the Frobenius norm, and is rounded to four decimals.

    Attributes
    ----------
    names : tuple of str or None
        The variables' names, if `marginals` gave any.
    marginals : tuple
        The variables' laws, in order.
    correlation : ndarray, shape (d, d)
        The correlations under `measure`: those given, or the nearest valid ones.
    copula_correlation : ndarray, shape (d, d)
        The correlations of Z.
    measure, df
        The arguments, as given.
    kind : {"continuous", "discrete", "mixed", "unknown"}
        The kind that the marginals share. If they differ, "mixed", or "unknown" if that of any is unknown.
    support : None
        Always None, since the values are vectors.

    Raises
    ------
    InputError
        If no such copula has these correlations. The message names the range that a pair can attain, or the nearest
        valid matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from mcdist import laws
    >>> joint = laws.Copula([stats.lognorm(1), stats.lognorm(1)], 0.5, measure="pearson")
    >>> round(float(joint.copula_correlation[0, 1]), 3)  # log(1 + 0.5·(e − 1))
    0.62
    """

    def __init__(
        self,
        marginals: Sequence[Any] | Mapping[str, Any],
        correlation: Any,
        *,
        measure: str = "spearman",
        df: float | None = None,
        nearest: bool = False,
    ) -> None:
        if not (isinstance(measure, str) and measure in MEASURES):
            raise InputError(f'measure is {measure!r}. Give "spearman", "kendall", "pearson" or "copula".')
        if df is not None and checks.finite("df", df) < 1:
            raise InputError(f"df is {df!r}. Give at least 1, or leave it out for a Gaussian copula.")
        self.measure, self.df = measure, None if df is None else float(df)
        self.names, parts = _read_marginals(marginals)
        matrix = read_correlation(correlation, len(parts), self.names)
        keys = b"".join(part.key or b"" for part in parts)
        key = value_key((keys, matrix, measure, self.df, nearest)) if all(part.key for part in parts) else None
        found = _MATRICES.get(key, lambda: _factored(*Conversion(parts, measure, self.df).solve(matrix, nearest)))
        self.correlation, self.copula_correlation, self._root = (array.copy() for array in found)
        self.marginals = tuple(part.law for part in parts)
        self._at_scores = tuple(part.at_score for part in parts)
        self._capped = [index for index, part in enumerate(parts) if part.is_capped]
        self.kind = common_kind(self.marginals)

    def sample(self, rng: Generator, n: int) -> Array:
        """Draw n independent vectors.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of vectors. In a one-replication model, write `joint.sample(rng, 1)[0]`.

        Returns
        -------
        ndarray
            One vector per row, as floats even for a discrete marginal. The shape is (n, d); or, if the marginals have
            names, (n,) with a field for each, so that `x["load"]` is a column.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy import stats
        >>> from mcdist import laws
        >>> joint = laws.Copula({"load": stats.gumbel_r(10), "storms": stats.poisson(3)}, 0.6)
        >>> x = joint.sample(np.random.default_rng(1), 100_000)
        >>> round(float(stats.spearmanr(x["load"], x["storms"]).statistic), 1)
        0.6
        """
        n, size = checks.whole("n", n), len(self._root)
        if self.df is not None:
            name_columns(rng, (_SCALE_NAME,))
            scale = np.sqrt(np.maximum(rng.chisquare(self.df, n), inverses.TINY) / self.df)
        if self.names:
            name_columns(rng, self.names)
        scores = self._root @ rng.standard_normal((n, size)).T
        if self.df is not None:
            scores = normal_scores(scores / scale, self.df)
        if self._capped and hasattr(rng, "saturated") and (scores[self._capped] > LAST_UNIFORM_SCORE).any():
            rng.saturated = True  # a rare-event method then warns, as it does when uniform draws round to 1
        x = np.empty((n, size))
        for column, at_score in enumerate(self._at_scores):
            x[:, column] = at_score(scores[column])
        return x.view([(name, float) for name in self.names])[:, 0] if self.names else x

    def logpdf(self, x: Array) -> Array:
        """Evaluate the log of the joint density.

        Parameters
        ----------
        x : ndarray
            The points, one per row: of shape (n, d), or with the marginals' names as fields, keys or columns.

        Returns
        -------
        ndarray, shape (n,)
            One value per point, which is -inf outside the support.

        Raises
        ------
        InputError
            If a marginal has atoms or no known density, or if the copula's matrix is singular.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy import stats
        >>> from mcdist import laws
        >>> laws.Copula([stats.expon(), stats.expon()], 0).logpdf(np.array([[1.0, 2.0]])).round(6).tolist()
        [-3.0]
        """
        for name, law in zip(self.names or range(len(self._root)), self.marginals, strict=True):
            if law.kind != "continuous":
                raise InputError(
                    f"Marginal {name!r} has atoms or no known density, so this Copula has no density. "
                    "Give a continuous SciPy distribution for each marginal."
                )
        values, vectors = np.linalg.eigh(self._root)
        if values[0] < 1e-7:
            raise InputError("This Copula's matrix is singular, so it has no density. Drop the redundant variables.")
        pairs = list(zip(self.marginals, self._columns(x), strict=True))
        with np.errstate(divide="ignore"):
            own = np.sum([law.logpdf(column) for law, column in pairs], axis=0)
        below, above = np.array([(law.cdf(column), law.sf(column)) for law, column in pairs]).swapaxes(0, 1)
        y = np.copysign(special().ndtri(np.minimum(below, above).clip(inverses.TINY)), below - above)
        if self.df is not None:
            y = inverses.student(y, NORMAL, self.df, False).clip(-1e140, 1e140)  # so that squares stay finite
        squares = np.square((vectors / values).T @ y).sum(axis=0)
        margins = _log_radial(np.square(y), 1, self.df).sum(axis=0)
        return own + _log_radial(squares, len(y), self.df) - np.log(values).sum() - margins

    def _columns(self, x: Any) -> Array:
        """The points as an array of shape (d, n)."""
        fields = x.keys() if hasattr(x, "keys") else getattr(getattr(x, "dtype", None), "names", None)
        if self.names and fields is not None:
            if missing := [name for name in self.names if name not in fields]:
                raise InputError(f"x has no column {missing[0]!r}. Give one for each marginal.")
            return np.array([np.atleast_1d(x[name]) for name in self.names], float)
        points = np.atleast_2d(np.asarray(x, float))
        if points.shape[1:] != (len(self._root),):
            raise InputError(f"x has shape {np.shape(x)}. Give one point a row, as (n, {len(self._root)}).")
        return points.T


def _read_marginals(given: Any) -> tuple[tuple[str, ...] | None, list[Marginal]]:
    """The marginals' names, if they have any, and the marginals."""
    is_named = isinstance(given, Mapping) or hasattr(given, "columns")
    items: list[tuple[Any, Any]] = []
    if is_named or isinstance(given, list | tuple):
        items = list(given.items() if is_named else enumerate(given))
    if not items:
        raise InputError(f"marginals is {given!r}. Give a list of at least one law, or a dict of them by name.")
    names = tuple(name for name, _ in items) if is_named else None
    if names and not (all(isinstance(name, str) and name for name in names) and len(set(names)) == len(names)):
        raise InputError(f"The marginals' names are {list(names)}. Give distinct strings as names, or give a list.")
    # A list may hold one law many times over.
    distinct: dict[int, Marginal] = {}
    for name, value in items:
        if id(value) not in distinct:
            distinct[id(value)] = as_marginal(f"Marginal {name!r}", value)
    return names, [distinct[id(value)]._replace(label=f"Marginal {name!r}") for name, value in items]


def _factored(correlation: Array, parameter: Array) -> tuple[Array, Array, Array]:
    """The two matrices, and the symmetric square root of the parameter.

    That root is unique and continuous in the matrix, so a seed's samples move smoothly along a sweep. It also keeps
    each draw closest to its own variable, whatever their order, so the draws can go by the variables' names.
    """
    values, vectors = np.linalg.eigh(parameter)
    values[values < 8 * len(values) * np.finfo(float).eps * values[-1]] = 0
    return correlation, parameter, (vectors * np.sqrt(values)) @ vectors.T


def _log_radial(squares: Array, size: int, df: float | None) -> Array:
    """The log-density of `size` uncorrelated normal or Student variables, at points with these squared lengths."""
    if df is None:
        return -(squares + size * math.log(2 * math.pi)) / 2
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
    return constant - (df + size) / 2 * np.log1p(squares / df)
