"""The warnings that an estimate from independent units can carry, each with its next step."""

import functools

import numpy as np

from mcdist.estimators.columns import Columns
from mcdist.estimators.estimand import Estimand
from mcdist.estimators.plan import Plan
from mcdist.estimators.pooling import Pooled, Sampled
from mcdist.stats import diagnostics
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import Fit
from mcdist.stats.diagnostics import FEW_HITS, FEW_HITS_EXACT, Flags, effective_size_of_column
from mcdist.stats.estimate import EstimateWarning
from mcdist.stats.intervals import student_quantile
from mcdist.stats.moments import EXPONENT, HIGH, LOW, M2, MEAN, Moments, unscale

_RARE_ADVICE = "Try --method auto; for a rare event, with a graded score and --exceeds or --below."
_MIN_EFFECTIVE_N = 100
_MAX_CURVATURE = 1.0  # in standard errors; the interval is widened for less
_ROUNDING = 4e-16  # on a column's own scale


class _ColumnDiagnostics:
    """The diagnostics of each column, or of each residual."""

    def __init__(self, sampled: Sampled, skew_of_samples: bool) -> None:
        self._samples, self._tails = sampled.samples, sampled.tails
        self.binary = diagnostics.is_zero_or_one(sampled.samples)
        self.skewed = diagnostics.is_skewed(sampled.samples if skew_of_samples else sampled.units)

    @functools.cached_property
    def shapes(self) -> Array:
        """The Pareto shape of each column's tail, positive only where the tail is heavy."""
        return diagnostics.heavy_tail_shape(self._tails, self._samples)

    @functools.cached_property
    def hits(self) -> Array:
        """How many samples differ from the rest; infinity where that is none, or where there is no common value."""
        count = self._samples.count
        ones = np.round(np.where(self.binary, self._samples.mean, 0) * count)
        hits = np.where(self.binary, np.minimum(ones, count - ones), diagnostics.unusual_count(self._tails, count))
        return np.where(hits > 0, hits, np.inf)


class Diagnostics:
    """Checks the pooled samples at one point, and gives each estimate its warnings."""

    def __init__(self, columns: Columns, plan: Plan, pooled: Pooled) -> None:
        self._columns, self._pooled = columns, pooled
        self._samples, self._units = samples, units = pooled.columns.samples, pooled.columns.units
        # A few dozen designs say little about skewness, and their allowance covers it, so test single samples instead.
        skew_of_samples = plan.nets > 1 or (pooled.design_weight > 0 and plan.profile.format > 1)
        self._raw = _ColumnDiagnostics(pooled.columns, skew_of_samples)
        self._residual = pooled.residuals and _ColumnDiagnostics(pooled.residuals, skew_of_samples)
        self.binary = self._raw.binary
        self.flat = units.table[M2] == 0
        derived = (columns.sources[0] != np.arange(columns.width)) | (units is not samples or len(columns.controls) > 0)
        if derived.any():
            # What cancels exactly in theory, such as an odd function over a mirrored pair, leaves rounding noise.
            spread = np.sqrt(units.table[M2] / max(units.count, 1))
            scale = samples.table[EXPONENT][columns.sources].max(axis=0)
            self.flat |= derived & (unscale(spread, units.table[EXPONENT] - scale) < _ROUNDING)

    @property
    def effective_n(self) -> float:
        """The effective sample size that the importance weights leave."""
        assert self._columns.weight is not None
        return effective_size_of_column(self._samples, self._columns.weight)

    def warnings(self, estimand: Estimand, fit: Fit, exact: Flags, bernstein: bool = False) -> list[EstimateWarning]:
        """List the warnings on one estimate.

        `exact` marks the elements whose interval is the binomial one. `bernstein` says that the interval is
        distribution-free. Neither kind relies on the normal limit.
        """
        columns, count = estimand.columns, self._samples.count
        flat = fit.exact | self.flat[columns].all(axis=1) | (fit.degrees < 1)
        averaged, rows = self._pooled.averaged(self._columns, estimand)
        sources, hits, left_by = [(self._raw, columns)], self._raw.hits[columns].min(axis=1), ""
        if self._residual and averaged is self._pooled.residuals and not bernstein:
            # A ratio is linear in its denominators only once they have converged, so those are checked too.
            sources = [(self._residual, rows[:, None]), (self._raw, estimand.denominators)]
            hits = np.minimum(hits, self._residual.hits[rows])
            cause = "controls" if estimand.is_mean else "formula" if estimand.derived_from else "ratio"
            left_by = f" left by the {cause}"
        few = ~flat & (hits < np.where(exact, FEW_HITS_EXACT, FEW_HITS))
        normal = ~(flat | few | exact | bernstein)
        shapes = np.zeros(len(flat))
        if normal.any():
            shapes = np.fmax.reduce(np.hstack([checks.shapes[index] for checks, index in sources]), axis=1)
        heavy = normal & (shapes > 0)
        skewed = normal & ~heavy & np.hstack([checks.skewed[index] for checks, index in sources]).any(axis=1)
        skewed &= not self._columns.post_stratified  # `post_stratified` tests its own residuals
        found = [] if fit.curvature is None else formula_warnings(fit.value, fit.stderr, fit.curvature)
        if flat.any() and not found:
            # A curve may well have a fixed point, such as its start; its interval must still meet the target.
            found.append(element_warning("no-variation", flat, self._flat_message(estimand, flat), bool(flat.all())))
        if few.any():
            message = f"Only {hits[few].min():.0f} of {count:,.0f} samples differ from the rest"
            in_columns = (self._raw.hits[columns][few] < FEW_HITS).any()
            message += f". Draw more. {_RARE_ADVICE}" if in_columns else f" in the residual{left_by}. Draw more."
            found.append(element_warning("few-hits", few, message))
        if heavy.any():
            message = self._heavy_message(shapes[heavy].max(), bool(estimand.derived_from))
            found.append(element_warning("heavy-tail", heavy, message))
        if skewed.any():
            what = f"residuals{left_by}" if left_by else "samples"
            message = f"The {what} are too skewed for the normal limit at this n. Draw more samples."
            found.append(element_warning("skewed", skewed, message))
        if estimand.function.denominators:
            found += self._ratio_warnings(estimand)
        if self._columns.weight is not None:
            found += self._weight_warnings(estimand, fit, flagged=bool((heavy | skewed | few).any()))
        return found

    def repeats(self, estimand: Estimand) -> list[EstimateWarning]:
        """The warning, if one is due, that an output which the seed does not fix looks like copies of a few samples."""
        depth = int(min(self._pooled.columns.tails.extremes.shape[-1], self._samples.count // 2))
        ends = self._pooled.columns.tails.on_scale(0.0)[:, estimand.columns[0, 0], -depth:]
        tied = (ends[:, 1:] == ends[:, :-1]).sum(axis=1)
        # A value with few decimals may well repeat by chance.
        if depth < 4 or (tied < depth / 4).any() or (np.abs(ends - ends.round(3)) <= 1e-12 * np.abs(ends)).all():
            return []
        message = (
            "Many samples are exact copies of each other, as when a program seeds itself from the clock. Unless this "
            "output takes only a few values, its interval is too narrow: give the program a seed."
        )
        return [EstimateWarning("repeated-samples", message, False)]

    def heavy_tail(self, output: str) -> list[EstimateWarning]:
        """The warning, if one is due, that a scalar output has a heavy tail."""
        shape = self._raw.shapes[self._columns.rows[output].start]
        return [EstimateWarning("heavy-tail", self._heavy_message(shape))] if shape > 0 else []

    def _heavy_message(self, shape: float, is_formula: bool = False) -> str:
        weighted = self._columns.weighted
        if is_formula and not weighted:  # squares of a skewed output look heavy long before its own values do
            return (
                f"A few extreme samples carry this formula's error (Pareto shape {shape:.2f}), so the interval may be "
                "too narrow. Draw more samples; if the warning stays, the moments that it needs may not exist."
            )
        step = "Use a proposal with heavier tails." if weighted else "Estimate a quantile, or try --method auto."
        return (
            f"A few extreme samples carry the variance (Pareto shape {shape:.2f}), which may be infinite, so the "
            f"interval is too narrow. {step}"
        )

    def _flat_message(self, estimand: Estimand, flat: Flags) -> str:
        """Say why the elements `flat` show no variation, and what to do."""
        first, count = estimand.columns[flat, 0], self._samples.count
        if self._units.count < 2:
            return "One independent sample gives no error bar. Draw more."
        if self._samples.table[M2][first].any() or not estimand.is_mean:
            return (
                "No variance is left. The answer is exact, unless the variation lies in cases too rare to have "
                "been seen. Check it against a larger plain run."
            )
        if self.binary[first].all() and not self._samples.table[MEAN][first].any():
            assumed = "" if estimand.is_event else " Any bound shown takes the output to be 0 or 1."
            return f"All {count:,.0f} samples are 0.{assumed} {_RARE_ADVICE}"
        return f"All {count:,.0f} samples are equal. Unless the output is constant, its variation is rare: draw more."

    def _ratio_warnings(self, estimand: Estimand) -> list[EstimateWarning]:
        table = self._units.table[:, estimand.denominators]
        return ratio_warnings(np.abs(table[MEAN]) * self._units.count <= 5 * np.sqrt(table[M2]))

    def _weight_warnings(self, estimand: Estimand, fit: Fit, flagged: bool) -> list[EstimateWarning]:
        """Warn of degenerate weights, or a value beyond float64. `flagged` means few hits, a heavy tail or skew."""
        found = []
        # Weights that aim at a rare event are uneven by design, and harmless while weight × output is not.
        if (flagged or not estimand.is_mean) and self.effective_n < min(_MIN_EFFECTIVE_N, self._samples.count / 2):
            message = (
                f"The weights leave an effective sample size of {self.effective_n:.1f} out of "
                f"{self._samples.count:,.0f}. Bring the proposal closer to the target, or add a defensive part."
            )
            found.append(EstimateWarning("degenerate-weights", message))
        if ((np.abs(fit.exponent) > 1020) & (fit.value != 0)).any():
            message = 'The value is beyond float64. Read details["log_value"], or shift the log-weights by a constant.'
            found.append(EstimateWarning("out-of-range", message))
        return found


def control_warnings(columns: Columns, pooled: Pooled, flat: Flags) -> list[EstimateWarning]:
    """Test each control's declared mean against its samples: a wrong one shifts every estimate and no error bar."""
    samples, units = pooled.columns.samples, pooled.columns.units
    varying = samples.table[M2][columns.controls] > _ROUNDING**2 * samples.count
    if not varying.any() or units.count < 2:
        return []
    rows, declared = columns.controls[varying], columns.control_means[varying]

    def distance(moments: Moments) -> Array:
        mean, squares, exponent = moments.table[[MEAN, M2, EXPONENT]][:, rows]
        stderr = np.sqrt(squares / (moments.count * (moments.count - 1)))
        # A design can hide a step of a control, as it can of an output.
        span = unscale(samples.table[HIGH][rows] - samples.table[LOW][rows], samples.table[EXPONENT][rows] - exponent)
        stderr = np.hypot(stderr, 2 * span * pooled.design_weight)
        return np.abs(mean - unscale(declared, -exponent)) / np.maximum(stderr, _ROUNDING)

    # A control that the method integrates exactly is judged as plain sampling would judge it.
    with np.errstate(over="ignore", invalid="ignore"):  # its units may be all 0, and so have no scale
        errors = np.where(flat[rows], distance(samples), distance(units))
    worst = int(errors.argmax())
    if errors[worst] <= student_quantile(units.count - 1, 1e-5 / len(rows)):
        return []
    message = (
        f'The mean of the control "{np.array(columns.control_names)[varying][worst]}" is {errors[worst]:.3g} standard '
        "errors from its declared mean, which shifts this estimate. Correct the declared mean."
    )
    return [EstimateWarning("control-mismatch", message)]


def ratio_warnings(near_zero: Flags) -> list[EstimateWarning]:
    """The warning, if one is due, on denominators within 5 standard errors of 0: (elements, denominators)."""
    unstable = np.logical_or.reduce(near_zero, axis=1)
    message = "The denominator is within 5 standard errors of 0, so the ratio may be anything. Draw more samples."
    return [element_warning("unstable-ratio", unstable, message)] if unstable.any() else []


def formula_warnings(value: Array, stderr: Array, curvature: Array) -> list[EstimateWarning]:
    """The warning, if one is due, that the delta method does not suit a formula at the present means.

    `curvature` is what `delta_method.curvature` gives, on the scale of the other two.
    """
    with np.errstate(invalid="ignore"):
        cancels = (curvature[2] > stderr / 4) & (stderr > 0) & (curvature[2] > 1e-13 * np.abs(value))
        bends = (stderr > 0) & ~(np.abs(curvature[:2]).max(axis=0) <= _MAX_CURVATURE * stderr + 8 * curvature[2])
    for flags, message in (
        (
            ~np.isfinite(value),
            "The formula has no value at the present means: it divides by 0, as the correlation with a constant does, "
            "or takes a root or a logarithm of a negative number. Check it, or draw more samples.",
        ),
        (
            cancels,
            "The formula subtracts nearly equal numbers, and rounding has taken its digits. Write var(x) in place of "
            "mean(x**2) - mean(x)**2, or subtract a typical value from the output.",
        ),
        (
            bends,
            "The formula is far from straight within its own error, as near a pole, a kink or a minimum, so the "
            "interval may not hold. Draw more samples, or estimate its parts.",
        ),
    ):
        if flags.any():
            # An array may well have an element with no value, such as the correlation with its fixed start.
            blocks_tolerance = bool((flags & np.isfinite(value)).any() or flags.all())
            return [element_warning("unstable-formula", flags, message, blocks_tolerance)]
    return []


def element_warning(code: str, flags: Flags, message: str, blocks_tolerance: bool = True) -> EstimateWarning:
    """A warning on the elements `flags` of an estimate. For an array, the message starts by saying which they are."""
    which = f"In {flags.sum():,} of {len(flags):,} elements (the first is {flags.argmax()}): " if len(flags) > 1 else ""
    return EstimateWarning(code, which + message, blocks_tolerance)
