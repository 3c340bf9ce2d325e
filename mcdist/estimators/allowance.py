"""The allowance: how much to widen each end of Student's interval for samples that the run may have missed.

With probability `tail` (0.025 for a 95% interval), a run sees none of an outcome that it should see −ln(tail) = 3.7
times. This module finds how far one such sample could move the estimate, down and up; `intervals.widened` does the
rest.

- Among independent units, it is the part of the most extreme one that a normal law would not explain. On a long
  tail, the extreme is the one that the tail's trend predicts, if the run's own is smaller.
- A design (`lhs`, `stratified`, `sobol`) gives every unit almost the same number of samples beyond a step in the
  output, so their spread can hide the step wholly. The step may be as high as the bulk of the samples is wide. The
  furthest stratum of a long tail skews each unit however large it is.
- Sobol' nets bound the step more tightly, by how far their means deviated when they were shorter. That keeps the fast
  convergence of a smooth integrand.
"""

import numpy as np

from mcdist.estimators.columns import Columns
from mcdist.estimators.estimand import Estimand
from mcdist.estimators.plan import Plan
from mcdist.estimators.pooling import Pooled, Sampled
from mcdist.stats import diagnostics
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import Fit
from mcdist.stats.moments import EXPONENT, Indices, unscale
from mcdist.stats.prefixes import Prefixes

# The asymmetry of the nets' largest deviations is scaled up, since those seen understate those still to come.
_ASYMMETRY_FACTOR = 1.5


class Allowance:
    """Computes the allowance of each estimand from the pooled summaries."""

    def __init__(self, columns: Columns, plan: Plan, pooled: Pooled) -> None:
        self._columns, self._pooled, self._residuals = columns, pooled, plan.profile.residuals

    def of(self, estimand: Estimand, fit: Fit) -> Array:
        """The effect of one missed sample downwards and upwards: (2, elements), on the scale of `fit`."""
        with np.errstate(all="ignore"):
            found = self._of_design(estimand, fit) if self._pooled.design_weight else self._of_units(estimand, fit)
        return np.nan_to_num(found, posinf=0.0)

    def _of_units(self, estimand: Estimand, fit: Fit) -> Array:
        """The allowance from the most extreme independent unit, seen or predicted."""
        sampled, rows = self._pooled.averaged(self._columns, estimand)
        seen = diagnostics.extreme_excess(sampled.units)
        shares = np.maximum(seen, diagnostics.long_tail_excess(sampled.tails, sampled.samples))[:, rows]
        return _oriented(shares, fit.gradient[:, 0]) * fit.stderr

    def _of_design(self, estimand: Estimand, fit: Fit) -> Array:
        """The allowance from a step or a tail that the spread of a design's units may hide."""
        pooled = self._pooled
        depth = int(max(1, min(pooled.columns.units.count / 2, pooled.columns.samples.count / 16)))
        bulk, tails = self._extent(estimand, fit, depth)
        if pooled.prefixes is None:
            return (bulk + tails) * pooled.design_weight
        step, asymmetry = self._net_deviations(pooled.prefixes, fit)
        # Tails on both sides offset each other, and Student's interval already covers the symmetric part.
        reach = np.maximum(np.maximum(tails - tails[::-1] / 2, asymmetry), np.minimum(step, bulk + tails))
        return reach * pooled.design_weight

    def _extent(self, estimand: Estimand, fit: Fit, depth: int) -> tuple[Array, Array]:
        """The width of the bulk of the estimator's linear form, and the length of each tail beyond it.

        The bulk leaves out the `depth` most extreme samples at each end. The linear form is the stored residual, plus
        each column times its final coefficient less the pilot's. The extents of those terms are added.
        """
        raw, terms, rest = self._pooled.columns, fit.terms, fit.gradient
        exponents = raw.units.table[EXPONENT][terms]
        sampled, rows = self._pooled.averaged(self._columns, estimand)
        bulk, tails = np.zeros(len(rows)), np.zeros((2, len(rows)))
        if sampled is not raw and self._residuals is not None:
            lead = rest[:, 0]
            bulk, tails = _extent_of(sampled, rows, depth, exponents[:, 0])
            bulk, tails = bulk * np.abs(lead), _oriented(tails, lead) * np.abs(lead)
            terms, stored = self._residuals.terms[rows], self._residuals.gradient[rows]
            used = self._columns.as_residual_terms(estimand, fit, rest)
            exponents = raw.units.table[EXPONENT][terms]
            rest = used - lead[:, None] * np.nan_to_num(unscale(stored, exponents - exponents[:, :1]))
        own_bulk, own_tails = _extent_of(raw, terms, depth, exponents)
        size = np.abs(rest)
        return bulk + (own_bulk * size).sum(axis=-1), tails + (_oriented(own_tails, rest) * size).sum(axis=-1)

    def _net_deviations(self, prefixes: Prefixes, fit: Fit) -> tuple[Array, Array]:
        """The highest step that the shorter nets leave room for, and the asymmetry of the whole nets' deviations."""
        means = prefixes.on_scale(self._pooled.columns.units.table[EXPONENT])
        forms = np.zeros((*means.shape[:2], len(fit.terms)))
        for terms, slopes in zip(fit.terms.T, fit.gradient.T, strict=True):
            forms += means[..., terms] * slopes
        sums = (forms - forms[-1].mean(axis=0)) * prefixes.lengths[:, None, None]
        # Where a net holds a half-integer number of a step's samples on average, every net is off by half the step.
        # On a smooth integrand only a few nets are off at all, which the median ignores.
        step = 2 * np.median(np.abs(sums[:-1]), axis=1).max(axis=0) if len(sums) > 1 else np.array(np.inf)
        ends = np.stack([-sums[-1].min(axis=0), sums[-1].max(axis=0)])
        return step, _ASYMMETRY_FACTOR * (ends - ends[::-1])


def _extent_of(sampled: Sampled, rows: Indices, depth: int, exponent: Array) -> tuple[Array, Array]:
    """The width of the bulk and the length of each tail, for `rows` of `sampled`, in units of 2^`exponent`."""
    extremes = sampled.tails.extremes[::-1]
    inner = extremes[..., -min(depth, extremes.shape[-1])]
    trend = diagnostics.expected_extremes(sampled.tails, sampled.samples.count)
    outer = np.maximum(trend, diagnostics.power_law_extremes(sampled.tails, sampled.samples))[::-1]
    outer, inner = (unscale(ends[:, rows], sampled.tails.exponent - exponent) for ends in (outer, inner))
    return inner.sum(axis=0), outer - inner


def _oriented(ends: Array, sign: Array) -> Array:
    """The lower and the upper end of a column, swapped where it is multiplied by a negative `sign`."""
    return np.where(sign < 0, ends[::-1], ends)
