"""What an estimate may have missed although its units agree: the allowance at each end of Student's interval.

Something that n samples happen to hold too seldom is short by up to −ln(tail) samples, 3.7 for a 95% interval. This
module finds how far one such sample could move the estimate, down and up; `intervals.widened` does the rest.

- Among independent units, it is the part of the most extreme one that a normal law would not explain. On a long
  tail, the extreme is the one that the tail's trend predicts, if the run's own is tamer.
- A design (`lhs`, `stratified`, `sobol`) gives every unit almost the same number of samples beyond a step, so their
  spread can hide the step wholly. The step may be as high as the bulk of the samples is wide. The furthest stratum
  of a long tail skews each unit however large it is.
- Sobol' nets bound the step more tightly, by how far they strayed when they were shorter. That keeps the fast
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

# The nets that stray most to one side understate those still to come.
_LOPSIDED = 1.5


class Allowance:
    def __init__(self, columns: Columns, plan: Plan, pooled: Pooled) -> None:
        self._columns, self._pooled, self._residuals = columns, pooled, plan.profile.residuals

    def of(self, estimand: Estimand, fit: Fit) -> Array:
        """(2, elements), on the scale of `fit`: the effect of one missed sample downwards, and upwards."""
        with np.errstate(all="ignore"):
            found = self._of_design(estimand, fit) if self._pooled.design_weight else self._of_units(estimand, fit)
        return np.nan_to_num(found, posinf=0.0)

    def _of_units(self, estimand: Estimand, fit: Fit) -> Array:
        sampled, rows = self._pooled.averaged(self._columns, estimand)
        seen = diagnostics.excess_reach(sampled.units)
        shares = np.maximum(seen, diagnostics.long_tail_reach(sampled.tails, sampled.samples))[:, rows]
        return _turned(shares, fit.gradient[:, 0]) * fit.stderr

    def _of_design(self, estimand: Estimand, fit: Fit) -> Array:
        pooled = self._pooled
        depth = int(max(1, min(pooled.columns.units.count / 2, pooled.columns.samples.count / 16)))
        bulk, tails = self._extent(estimand, fit, depth)
        if pooled.prefixes is None:
            return (bulk + tails) * pooled.design_weight
        step, lopsided = self._strays(pooled.prefixes, fit)
        # Tails on both sides offset each other, and Student's interval bears what is symmetric.
        reach = np.maximum(np.maximum(tails - tails[::-1] / 2, lopsided), np.minimum(step, bulk + tails))
        return reach * pooled.design_weight

    def _extent(self, estimand: Estimand, fit: Fit, depth: int) -> tuple[Array, Array]:
        """How wide the samples of the estimator's linear form are but for `depth` at each end, and each end's length.

        The form is the stored residual, plus what its stand-in coefficients leave over of each column.
        """
        raw, rest = self._pooled.columns, fit.gradient
        exponents = raw.units.table[EXPONENT][fit.terms]
        sampled, rows = self._pooled.averaged(self._columns, estimand)
        bulk, tails = np.zeros(len(rows)), np.zeros((2, len(rows)))
        if sampled is not raw and self._residuals is not None:
            lead = rest[:, 0]
            bulk, tails = _extent_of(sampled, rows, depth, exponents[:, 0])
            bulk, tails = bulk * np.abs(lead), _turned(tails, lead) * np.abs(lead)
            terms, stored = self._residuals.terms[rows], self._residuals.gradient[rows]
            used = self._columns.as_residual_terms(estimand, fit, rest)
            exponents = raw.units.table[EXPONENT][terms]
            rest = used - lead[:, None] * np.nan_to_num(unscale(stored, exponents - exponents[:, :1]))
        else:
            terms = fit.terms
        own_bulk, own_tails = _extent_of(raw, terms, depth, exponents)
        size = np.abs(rest)
        return bulk + (own_bulk * size).sum(axis=-1), tails + (_turned(own_tails, rest) * size).sum(axis=-1)

    def _strays(self, prefixes: Prefixes, fit: Fit) -> tuple[Array, Array]:
        """The highest step that the shorter nets leave room for, and how much further the nets stray to each side."""
        means = prefixes.on_scale(self._pooled.columns.units.table[EXPONENT])
        forms = np.zeros((*means.shape[:2], len(fit.terms)))
        for terms, slopes in zip(fit.terms.T, fit.gradient.T, strict=True):
            forms += means[..., terms] * slopes
        sums = (forms - forms[-1].mean(axis=0)) * prefixes.lengths[:, None, None]
        # Where a net holds a half-integer number of a step's samples on average, every net is off by half the step.
        # On a smooth integrand only a few nets are off at all, which the median ignores.
        step = 2 * np.median(np.abs(sums[:-1]), axis=1).max(axis=0) if len(sums) > 1 else np.array(np.inf)
        ends = np.stack([-sums[-1].min(axis=0), sums[-1].max(axis=0)])
        return step, _LOPSIDED * (ends - ends[::-1])


def _extent_of(sampled: Sampled, rows: Indices, depth: int, exponent: Array) -> tuple[Array, Array]:
    extremes = sampled.tails.extremes[::-1]
    inner = extremes[..., -min(depth, extremes.shape[-1])]
    outer = diagnostics.expected_extremes(sampled.tails, sampled.samples.count)[::-1]
    outer, inner = (unscale(ends[:, rows], sampled.tails.exponent - exponent) for ends in (outer, inner))
    return inner.sum(axis=0), outer - inner


def _turned(ends: Array, sign: Array) -> Array:
    """The lower and the upper end of a column, as they lie once it is multiplied by `sign`."""
    return np.where(sign < 0, ends[::-1], ends)
