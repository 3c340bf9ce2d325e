"""Smooth functions of means and their standard errors, from pooled co-moments, adjusted by control variates."""

from dataclasses import dataclass

import numpy as np

from mcdist.stats.codec import Array, storable
from mcdist.stats.diagnostics import Flags
from mcdist.stats.moments import EXPONENT, M2, MEAN, NO_PAIRS, Indices, Moments, unscale
from mcdist.stats.smooth_functions import SmoothFunction

# A variance that cancellation has cut below this share of its terms is rounding error.
_CANCELLATION_TOLERANCE = 1e-14
_COLLINEARITY_TOLERANCE = 1e-11
_ROUNDING = 2.0**-52


@dataclass(frozen=True)
class Controls:
    """The control variates that are not constant, prepared for least-squares regression."""

    columns: Indices
    gap: Array  # sample mean minus declared mean, on each column's scale
    inverse: Array  # the pseudo-inverse of their sums of products
    rank: int

    @classmethod
    def none(cls) -> "Controls":
        """An empty set of controls, which adjusts nothing."""
        return cls(NO_PAIRS[0], np.empty(0), np.empty((0, 0)), 0)

    @classmethod
    def fit(cls, units: Moments, columns: Indices, means: Array) -> "Controls":
        """Prepare the controls in `columns`, whose declared means are `means`. Collinear directions are dropped."""
        if len(columns) == 0:
            return cls.none()
        gap = units.table[MEAN][columns] - unscale(means, -units.table[EXPONENT][columns])
        norm = np.sqrt(np.outer(units.table[M2][columns], units.table[M2][columns]))
        values, vectors = np.linalg.eigh(units.products(columns[:, None], columns) / norm)
        keep = values > _COLLINEARITY_TOLERANCE * values[-1]
        return cls(columns, gap, (vectors[:, keep] / values[keep]) @ vectors[:, keep].T / norm, int(keep.sum()))


@dataclass(frozen=True)
class Fit:
    """An estimate and its standard error for each element, both to be multiplied by 2^`exponent`.

    `terms` and `gradient` are the estimate's linearisation: `terms` lists each element's columns and then the
    controls, and `gradient` holds the derivative with respect to each.
    """

    value: Array
    stderr: Array
    exponent: Array
    degrees: float  # of freedom
    exact: Flags  # the variance is zero, to within rounding error
    slopes: Array  # (elements, controls): the first column's regression coefficients, on the columns' scales
    terms: Indices
    gradient: Array
    curvature: Array | None = None  # what `curvature` gives, if it was asked for


@storable("residuals")
@dataclass(frozen=True, eq=False)
class Residuals:
    """Linear combinations of columns, to be evaluated on every sample.

    Residual r is Σ gradient[r] × columns[terms[r]] − offset[r]. It is set to 0 if it is within `rounding[r]` of 0.
    """

    terms: Indices
    gradient: Array
    offset: Array
    rounding: Array

    def of(self, columns: Array) -> Array:
        """Compute the residuals, (chunks, residuals, samples), of `columns`, (chunks, columns, samples)."""
        residuals = columns[:, self.terms[:, 0]]
        for terms, slopes in zip(self.terms.T[1:], self.gradient.T[1:], strict=True):
            if slopes.any():
                residuals += columns[:, terms if terms.min() < terms.max() else terms[:1]] * slopes[:, None]
        residuals -= self.offset[:, None]
        residuals *= np.abs(residuals) > self.rounding[:, None]
        return residuals


def fit(
    function: SmoothFunction, units: Moments, columns: Indices, controls: Controls, checks_curvature: bool = False
) -> Fit:
    """Estimate `function` of the means of `columns`, (elements, arguments), with the delta method's standard error.

    Each mean is first adjusted by its least-squares regression on the controls. With g the gradient and S the sums
    of products that the controls leave, the variance is gᵀ·S·g × leverage / degrees of freedom.
    """
    count = units.count
    mean, exponent = units.table[MEAN][columns], units.table[EXPONENT][columns]
    products = units.products(columns[:, :, None], columns[:, None, :])
    spread = np.sqrt(units.table[M2][columns])
    slopes = np.empty((*columns.shape, 0))
    leverage = 1 / count
    if controls.rank:
        cross = units.products(columns[:, :, None], controls.columns)
        slopes = cross @ controls.inverse
        mean = mean - slopes @ controls.gap
        products = products - slopes @ cross.swapaxes(1, 2)
        leverage += float(controls.gap @ controls.inverse @ controls.gap)
    degrees = count - 1 - controls.rank
    with np.errstate(all="ignore"):
        value, gradient, scale = function.linearize(mean, exponent)
        squares = (gradient[:, :, None] * products * gradient[:, None, :]).sum(axis=(1, 2))
        rounding = _CANCELLATION_TOLERANCE * np.square((np.abs(gradient) * spread).sum(axis=1))
        stderr = np.sqrt(np.maximum(squares, rounding) * leverage / (degrees if degrees >= 1 else np.nan))
        bends = None
        if checks_curvature:
            step = (products * gradient[:, None, :]).sum(axis=2) * (stderr / np.maximum(squares, rounding))[:, None]
            bends = curvature(function, mean, exponent, step)
        gradient = np.concatenate([gradient, -(gradient[:, :, None] * slopes).sum(axis=1)], axis=1)
    terms = np.concatenate([columns, np.broadcast_to(controls.columns, (len(columns), slopes.shape[2]))], axis=1)
    return Fit(value, stderr, scale, degrees, squares <= rounding, slopes[:, 0], terms, gradient, bends)


def curvature(function: SmoothFunction, means: Array, exponents: Array, step: Array) -> Array:
    """How far the delta method's straight line is from `function`, two standard errors below and above the estimate.

    `step` is the likeliest change of the `means` that raises the estimate by one standard error. The result has the
    shape (3, elements), on the scale of the function's value. Its last row bounds the value's own rounding error.
    """
    value, gradient, scale = function.linearize(means, exponents)
    step, found = np.nan_to_num(step), []
    for shift in (-2 * step, 2 * step):
        moved = function.linearize(means + shift, exponents)
        found.append(unscale(moved.value, moved.exponent - scale) - value - (gradient * shift).sum(axis=1))
    return np.stack([*found, _ROUNDING * np.abs(gradient * means).sum(axis=1)])
