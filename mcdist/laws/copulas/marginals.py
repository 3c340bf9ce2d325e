"""Each kind of marginal as a quantile function of the normal score, x = F⁻¹(Φ(z)), that is accurate in both tails."""

import contextlib
import functools
import inspect
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array, ArrayFunction
from mcdist.laws.copulas.densities import IntegratedQuantile
from mcdist.laws.copulas.set_ups import SetUpCache, value_key
from mcdist.laws.inversion import Inversion
from mcdist.laws.law import Atom, Law, Univariate, as_law, is_distribution
from mcdist.laws.quantile_functions import GivenQuantile, QuantileTable, SolvedQuantile, tail_probability
from mcdist.streams.inversion.spaces import special
from mcdist.streams.scipy_internals import searches_for_quantiles

# Beyond this score, 1 − p rounds to 1.
LAST_UNIFORM_SCORE = 8.2
_CHECKED_SCORE = 4.0
_FINITE_SCORE = 8.0
_MAX_ATOMS = 2**17
# These have a `ppf` of their own, and yet integrate their density for each point, or each point of a tail.
_INTEGRATED_FAMILIES = ("skewnorm", "norminvgauss")
_TABLES = SetUpCache(512)


class Marginal(NamedTuple):
    """One variable of a copula."""

    label: str  # for messages
    law: Law
    at_score: ArrayFunction
    is_capped: bool  # whether its upper tail stops rising at `LAST_UNIFORM_SCORE`, for lack of a survival function
    key: bytes | None  # `value_key` of what the user gave


class ObservedData(Law):
    """The law that gives each observation the same probability."""

    kind = "discrete"

    def __init__(self, label: str, values: Any) -> None:
        self.values = checks.floats(label, values)
        if self.values.ndim != 1 or not self.values.size:
            raise InputError(f"{label} is data of shape {self.values.shape}. Give a list of observed numbers.")


class StepQuantile:
    """Maps normal scores to the rising `values`, given the probability up to and beyond each one but the last."""

    def __init__(self, values: Array, below: Array, above: Array) -> None:
        self._values = values
        self._edges = np.where(below < above, special().ndtri(below), -special().ndtri(above))

    @classmethod
    def of(cls, values: Array, weights: Array) -> "StepQuantile":
        """From each value's weight. The weights are summed from each end, to keep both tails accurate."""
        p = weights / weights.sum()
        return cls(values, p.cumsum()[:-1], p[::-1].cumsum()[-2::-1] if len(p) > 1 else p[:0])

    def __call__(self, z: Array) -> Array:
        return self._values[self._edges.searchsorted(z)]


class CheckedQuantile:
    """Maps normal scores to values by a continuous law's quantile functions, and corrects them in the tails.

    Many of SciPy's laws have `isf(p)` only as `ppf(1 - p)`, and yet have an exact survival function to solve.
    """

    def __init__(self, law: Univariate) -> None:
        self._law, self._given = law, GivenQuantile(law.ppf, law.isf)

    def __call__(self, z: Array) -> Array:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # SciPy's own, about a far tail that is checked here
            x = self._given(z)
            far = np.flatnonzero(np.abs(z) > _CHECKED_SCORE)
            wrong = far[~self._is_right(x[far], z[far], 1e-10)] if far.size else far
            with contextlib.suppress(InputError, ArithmeticError):  # the distribution function is no better
                if wrong.size:
                    solved = SolvedQuantile(self._law.cdf, self._law.sf, self._law.support)(z[wrong])
                    x[wrong] = np.where(self._is_right(solved, z[wrong], 1e-6), solved, x[wrong])
            if (infinite := np.isinf(x)).any():  # a formula may break down just before 1 − p rounds to 1
                x[infinite] = self._given(z[infinite].clip(-_FINITE_SCORE, _FINITE_SCORE))
        return x

    def _is_right(self, x: Array, z: Array, tolerance: float) -> Any:
        """Whether each x has its score's tail probability, as nearly as the floats around x allow."""
        around = x + np.array([[-4], [4]]) * np.abs(np.spacing(x))
        ratios = np.where(z > 0, self._law.sf(around), self._law.cdf(around)) / tail_probability(z)
        return (ratios.min(axis=0) <= 1 + tolerance) & (ratios.max(axis=0) >= 1 - tolerance)


class _FarTable(QuantileTable):
    REACH = 20.0
    CELLS = 8192


class TabulatedQuantile:
    """A table of `CheckedQuantile`, and a second one for the far tails that is built when a draw first lies there."""

    def __init__(self, law: Univariate) -> None:
        self._law, self.near = law, QuantileTable(CheckedQuantile(law), law.cdf, law.sf)

    @functools.cached_property
    def _far(self) -> QuantileTable:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _FarTable(self.near.exact, self._law.cdf, self._law.sf)

    def __call__(self, z: Array) -> Array:
        if not (far := np.abs(z) >= self.near.REACH).any():
            return self.near(z)
        x = self.near(np.where(far, 0.0, z))
        x[far] = self._far(z[far])
        return x


def as_marginal(label: str, value: Any) -> Marginal:
    """Read a law of one variable, a quantile function, observed data or a number. Errors call it `label`."""
    law = _as_scalar_law(label, value)
    key = value_key(value)
    if isinstance(law, Inversion) and law._law is None:
        # It is built already, and may call a function that is this object's own.
        return Marginal(label, law, law._at_score, _is_capped(law, law._at_score), key)
    return Marginal(label, law, *_TABLES.get(key, lambda: _tabulated(label, law)), key)


def _as_scalar_law(label: str, value: Any) -> Law:
    if is_distribution(value) or isinstance(value, type | numbers.Real | str | None):
        return as_law(label, value)
    if not callable(value):
        return ObservedData(label, value)
    try:
        inspect.signature(value).bind(0.5)
    except ValueError:  # a compiled function has no signature
        pass
    except TypeError:
        raise InputError(
            f"{label} is a function that does not take one argument. A copula needs quantiles, not a sampler: give a "
            "quantile function f(p), a SciPy distribution, or an array of the sampler's draws."
        ) from None
    try:
        return Inversion(quantile=value)
    except (InputError, TypeError, ValueError) as error:
        raise InputError(f"{label} was taken as a quantile function f(p) of an array, and failed: {error}") from error


def _tabulated(label: str, law: Law) -> tuple[ArrayFunction, bool]:
    """A law's quantile function of the score, and whether it is capped."""
    at_score = _quantile_function(label, law._law if isinstance(law, Inversion) and law._law else law)
    return at_score, _is_capped(law, at_score.near if isinstance(at_score, TabulatedQuantile) else at_score)


def _quantile_function(label: str, law: Law) -> ArrayFunction:
    if isinstance(law, ObservedData):
        return StepQuantile.of(*np.unique(law.values, return_counts=True))
    if isinstance(law, Atom) or (law.support and law.support[0] == law.support[1]):
        return StepQuantile.of(np.array(law.support, float)[:1], np.ones(1))
    if isinstance(law, Univariate):
        if law.kind == "discrete":
            return _atom_table(law) or _inverted(label, law)
        searches = searches_for_quantiles(law.dist)
        if searches or getattr(law.family, "name", None) in _INTEGRATED_FAMILIES:
            integrated = IntegratedQuantile(law)
            if integrated.is_accurate:
                return integrated
        if searches:
            return _inverted(label, law)
        return TabulatedQuantile(law)
    try:
        law.cdf(np.zeros(1))
    except InputError:
        raise InputError(
            f"{label} has no distribution function of one variable, so a copula cannot find its quantiles. Give a "
            "SciPy distribution of one variable, a quantile function f(p), or an array of its draws."
        ) from None
    return Inversion(cdf=law.cdf, sf=law.sf, support=law.support)._at_score


def _atom_table(law: Univariate) -> StepQuantile | None:
    """The quantiles of a discrete SciPy law from its probabilities, which reach further than its `isf`.

    None if it has too many atoms.
    """
    low, high = law.support
    if law.is_table:
        return StepQuantile.of(law.family.xk - law.family.xk[0] + low, law.family.pk)
    centre = float(np.clip(0, low, high) if searches_for_quantiles(law.dist) else law.ppf(np.array(0.5)))
    for reach in (2**7, 2**12, _MAX_ATOMS):
        atoms = np.arange(max(low, centre - reach), min(high, centre + reach) + 1)
        with np.errstate(all="ignore"):
            p = np.exp(law.logpdf(atoms))
        if abs(p.sum() - 1) < 1e-6 and (atoms[0] == low or p[0] < 1e-300) and (atoms[-1] == high or p[-1] < 1e-300):
            return StepQuantile.of(atoms[p > 0], p[p > 0])
    return None


def _inverted(label: str, law: Univariate) -> ArrayFunction:
    """The quantiles of a SciPy law, as `Inversion` finds them."""
    try:
        return Inversion(law.dist)._at_score
    except InputError as error:
        cause = "too long a tail to sum" if law.kind == "discrete" else "a distribution function that cannot be solved"
        raise InputError(
            f"{label}, {law}, has no formula for its quantiles, and {cause}. Give a formula, as "
            "laws.Inversion(cdf=..., support=...), or an array of its draws."
        ) from error


def _is_capped(law: Law, at_score: ArrayFunction) -> bool:
    """Whether the quantiles rise until 1 − p rounds to 1, and then stop."""
    if law.support and law.support[1] < np.inf:
        return False
    middle, before, last, beyond = at_score(np.array([0.0, 7.0, 9.0, 12.0]))
    return bool(last == beyond and last - before > 1e-6 * (last - middle))
