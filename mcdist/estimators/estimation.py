"""From pooled summaries to estimates: which interval fits the data, and what else is worth reporting."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError
from mcdist.estimators.allowance import Allowance
from mcdist.estimators.columns import columns_of
from mcdist.estimators.design_effect import ChunkSpread, chunk_spread, dependence_warnings
from mcdist.estimators.distributions import fan, pooled_distributions, pooled_elements
from mcdist.estimators.estimand import Estimand
from mcdist.estimators.plan import Evidence
from mcdist.estimators.pooling import RESIDUAL, Pooled, parts_named
from mcdist.estimators.post_stratification import post_stratified
from mcdist.estimators.tallies import with_failures, with_late_labels
from mcdist.estimators.warnings import Diagnostics, control_warnings
from mcdist.model.calls import labels
from mcdist.model.profile import MIN_SAMPLES
from mcdist.stats import delta_method, intervals
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import Controls, Fit
from mcdist.stats.diagnostics import effective_size_of_column
from mcdist.stats.estimate import Estimate, EstimateWarning, unwrap
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import EXPONENT, HIGH, LOW, M2, M3, MEAN, unscale
from mcdist.stats.summary import merge_all

# A run of n samples misses an outcome of probability 5/n once in 150 times.
_SURE_HITS = 5
# A run of format 1 keeps the interval that it was published with, unless one of these shows it to be unsound.
_UNSOUND_WIDENING, _UNSOUND_SKEWNESS = 4.0, 2.0
_LABELS_DIFFER = EstimateWarning(
    "labels-differ",
    "The labels of this pandas output differ from sample to sample, so it is averaged by position. To average by "
    "label, return .reindex(LABELS, fill_value=0); if positions are meant, return .to_numpy().",
    False,
)


def estimates(
    problem: Problem,
    evidence: list[Evidence],
    pooled: Pooled,
    confidence: Confidence,
    estimands: list[Estimand] | None = None,
) -> list[Estimate]:
    """Make every estimate at one point from its pooled summaries, including quantiles and the log-normaliser.

    A method may give `estimands` of its own, in place of those of the problem's columns.
    """
    estimator = _Estimator(problem, evidence, pooled, confidence)
    estimands = estimands or estimator.columns.estimands
    if pooled.columns.samples.count == 0:
        found = [unknown(estimand.name, estimand.shape, confidence) for estimand in estimands]
    else:
        found = [estimator.estimate(estimand) for estimand in estimands]
        found += estimator.distributions()
        found += [estimator.normalizer()] if problem.facts.self_normalize else []
    if confidence.interval == "bernstein" and not any(estimate.interval == "bernstein" for estimate in found):
        raise InputError(
            "The Bernstein interval needs an event or an output with finite declared bounds, as in "
            '@mc.experiment(bounds={"value": (0, 1)}), and no weights, strata, fixed coefficients or Sobol\' points.'
        )
    finished = int(pooled.columns.samples.count)
    found = with_late_labels(found, problem, evidence, finished, confidence) if finished else found
    return with_failures(found, evidence, finished) if problem.facts.skip_failures else found


def unknown(name: str, shape: tuple[int, ...], confidence: Confidence) -> Estimate:
    """An estimate from no samples: NaN, with an infinite interval."""
    nothing = unwrap(np.full(shape, np.nan))
    everything = (unwrap(np.full(shape, -np.inf)), unwrap(np.full(shape, np.inf)))
    warnings = [EstimateWarning("no-variation", "No sample is pooled yet, so nothing is known.")]
    return Estimate(name, nothing, nothing, everything, confidence.level, "none", warnings)


def event_details(value: Any, stderr: Any, n: int) -> dict[str, Any]:
    """The relative error, reliability index and gain over plain sampling of an estimated probability."""
    from scipy.special import ndtri

    with np.errstate(all="ignore"):
        relative = np.divide(stderr, value)
        gain = (1 - np.asarray(value)) / (relative * stderr * n)
    return {"relative_error": unwrap(relative), "reliability_index": unwrap(-ndtri(value)), "gain": unwrap(gain)}


class _Estimator:
    """Makes the estimates at one point. They share the fit of the controls, the diagnostics and the allowance."""

    def __init__(self, problem: Problem, evidence: list[Evidence], pooled: Pooled, confidence: Confidence) -> None:
        self._problem, self._evidence, self._plan = problem, evidence, evidence[0].plan
        self._pooled, self._confidence = pooled, confidence
        self._samples, self._units = pooled.columns.samples, pooled.columns.units
        self._plans = [run.plan for run in evidence]
        self.columns = columns = columns_of(problem, self._plan)
        self.diagnostics = Diagnostics(columns, self._plan, pooled)
        self._allowance = Allowance(columns, self._plan, pooled)
        self._in_fit = columns.fitted & ~self.diagnostics.flat[columns.controls]
        self._controls = Controls.fit(self._units, columns.controls[self._in_fit], columns.control_means[self._in_fit])
        self._control_warnings = control_warnings(columns, pooled, self.diagnostics.flat)

    def estimate(self, estimand: Estimand) -> Estimate:
        """Make one estimate, with its interval (Bernstein, Student or Clopper-Pearson), warnings and details."""
        confidence, units, first = self._confidence, self._units, estimand.columns[:, 0]
        plain_mean = estimand.is_mean and not (self.columns.weighted or self._problem.facts.label)
        span = estimand.bounds[1] - estimand.bounds[0]
        bernstein = confidence.interval == "bernstein" and plain_mean and span < math.inf
        bernstein &= self._plan.nets == 1 and not self.columns.adjusted
        fit, missed, warnings = self._fit(estimand, with_controls=not bernstein)
        spread, effect = self._chunk_spread(estimand), np.ones(len(first))
        corrected = self._plan.unit == self._plan.nets == 1 and not (bernstein or self._problem.facts.label)
        if spread and corrected and spread.is_usable:
            effect = spread.design_effect
            fit = replace(fit, stderr=fit.stderr * np.sqrt(effect), degrees=min(fit.degrees, spread.chunks - 1))
        value, stderr = unscale(fit.value, fit.exponent), unscale(fit.stderr, fit.exponent)
        exact = np.zeros(len(value), dtype=bool)
        if bernstein:
            kind = "bernstein"
            low, high = intervals.bernstein(value, units.deviation[first], units.count, span, confidence.tail)
        else:
            low, high = self._student(estimand, fit, missed)
            if estimand.is_mean and not self.columns.weighted:
                exact = self._exact_where_possible(estimand, low, high, effect)
            kind = "clopper-pearson" if exact.all() else "student, clopper-pearson" if exact.any() else "student"
            unseen = (stderr == 0) & (value == 0) & ~exact  # all 0, and no exact interval bounds them
            low[unseen], high[unseen] = -np.inf, np.inf
        low, high = confidence.restrict(low, high, *estimand.bounds)
        warnings += self.diagnostics.warnings(estimand, fit, exact, bernstein)
        warnings += self._control_warnings + dependence_warnings(self._plans, spread, corrected)

        shaped = estimand.shaped
        value, stderr = shaped(value), shaped(stderr)
        details = self._details(estimand, fit, value, stderr)
        base_name = estimand.name.removesuffix("-baseline") if estimand.is_difference else estimand.name
        shapes, known = dict(self._plan.profile.outputs), self._plan.profile.labels
        outputs = [name for name in estimand.derived_from if shapes[name] == estimand.shape] or list(
            self._problem.facts.ratios.get(base_name, (base_name,))
        )
        if named := next(filter(None, (labels.shown(known, output, estimand.shape) for output in outputs)), None):
            details["labels"] = named
        if any(known.get(output, ()) is None for output in outputs):
            warnings.append(_LABELS_DIFFER)
        if not self._problem.facts.is_repeatable(estimand.name):
            warnings += self.diagnostics.repeats(estimand)
        if (effect > 1).any():
            details["design_effect"] = shaped(effect)
        if "student" in kind and self._samples.count < MIN_SAMPLES and not self.columns.weighted:
            details["unseen_probability"] = min(_SURE_HITS / self._samples.count, 1.0)
        ci = (shaped(low), shaped(high))
        primary = estimand.is_primary
        return Estimate(estimand.name, value, stderr, ci, confidence.level, kind, warnings, details, _primary=primary)

    def _chunk_spread(self, estimand: Estimand) -> ChunkSpread | None:
        sampled, rows = self._pooled.averaged(self.columns, estimand)
        part = "chunks" if sampled is self._pooled.columns else f"{RESIDUAL}chunks"
        return chunk_spread(self._evidence, part, sampled.samples, rows)

    def _student(self, estimand: Estimand, fit: Fit, missed: Array) -> tuple[Array, Array]:
        """Student's interval, widened by the allowance `missed`. A run of format 1 is widened only where unsound."""
        value, stderr, tail = unscale(fit.value, fit.exponent), unscale(fit.stderr, fit.exponent), self._confidence.tail
        student = intervals.student(value, stderr, min(fit.degrees, self._pooled.max_degrees), tail)
        low, high = intervals.widened(value, student, unscale(missed, fit.exponent), tail)
        if fit.curvature is not None:
            curvature = unscale(fit.curvature, fit.exponent)
            low, high = intervals.bent((low, high), curvature, min(fit.degrees, self._pooled.max_degrees), tail)
        if any(plan.profile.format > 1 for plan in self._plans):
            return low, high
        squares, cubes = self._samples.table[[M2, M3]][:, estimand.columns[:, 0]]
        with np.errstate(invalid="ignore"):
            unsound = high - low > _UNSOUND_WIDENING * (student[1] - student[0])
        unsound |= np.abs(cubes) * math.sqrt(self._samples.count) > _UNSOUND_SKEWNESS * squares**1.5
        return np.where(unsound, low, student[0]), np.where(unsound, high, student[1])

    def _fit(self, estimand: Estimand, with_controls: bool) -> tuple[Fit, Array, list[EstimateWarning]]:
        """The fit, the effect of one sample that it may have missed, and any warnings on the fit itself."""
        if self._problem.facts.label:
            strata = merge_all(parts_named(self._evidence, "strata"))
            return post_stratified(strata, np.array(self._problem.facts.shares), estimand)
        units = self._units
        controls = self._controls if with_controls else Controls.none()
        fit = delta_method.fit(estimand.function, units, estimand.columns, controls, estimand.is_formula)
        missed = self._allowance.of(estimand, fit)
        # Fewer nets than units are asked for, since their number never grows and the warning would never clear.
        if units.count >= (10 if self._plan.nets == 1 else 3) * controls.rank:
            return fit, missed, []
        message = (
            f"{controls.rank} control coefficients were fitted to only {units.count:.0f} independent units, which "
            "can bias the answer. Draw more samples, use fewer controls, or fix their coefficients."
        )
        return fit, missed, [EstimateWarning("few-units", message)]

    def _exact_where_possible(self, estimand: Estimand, low: Array, high: Array, design_effect: Array) -> Any:
        """Overwrite `low` and `high` with the binomial interval for 0/1 columns, and return a mask of those."""
        first, samples = estimand.columns[:, 0], self._samples
        constant = samples.table[M2][first] == 0
        binomial = samples is self._units and not (self._controls.rank or self._problem.facts.label)
        exact = self.diagnostics.binary[first] & (constant | (binomial & (design_effect == 1)))
        if estimand.is_difference:
            exact &= samples.table[HIGH][first] == 0
        if exact.any():
            # With no hit at all, each independent unit counts once: it holds a hit at least as often as a sample.
            count = self._units.count
            hits = np.round(samples.mean[first][exact] * count)
            low[exact], high[exact] = intervals.clopper_pearson(hits, count, self._confidence.tail)
            if estimand.is_difference:
                low[exact] = -high[exact]
        return exact

    def _details(self, estimand: Estimand, fit: Fit, value: Any, stderr: Any) -> dict[str, Any]:
        """Collect what applies of the gain, the control coefficients and the effective sample sizes."""
        samples, units, first = self._samples, self._units, estimand.columns[:, 0]
        details: dict[str, Any] = {}
        reduced = samples is not units or self._controls.rank or self._problem.facts.label
        if estimand.is_event:
            details |= event_details(value, stderr, int(samples.count))
        elif reduced and estimand.is_mean and self._plan.factors is None and not self.columns.adjusted:
            with np.errstate(all="ignore"):
                gain = np.square(samples.deviation[first].reshape(estimand.shape) / stderr) / samples.count
            details["gain"] = unwrap(gain)
        if fit.slopes.size and estimand.columns.shape == (1, 1):
            exponents = units.table[EXPONENT]
            slopes = unscale(fit.slopes[0], exponents[first[0]] - exponents[self._controls.columns])
            names = np.array(self.columns.control_names)[self._in_fit]
            details["coefficients"] = {
                str(name): unwrap(slopes[names == name].squeeze()) for name in dict.fromkeys(names)
            }
        if self.columns.weight is not None:
            details["effective_n"] = self.diagnostics.effective_n
            if estimand.columns.shape == (1, 1) and samples.table[LOW, first[0]] >= 0 < samples.table[MEAN, first[0]]:
                # Weights that aim at an event are uneven by design; what counts is weight × output.
                details["effective_terms"] = effective_size_of_column(samples, int(first[0]))
            if estimand.columns.shape == (1, 1) and fit.value[0] > 0:
                details["log_value"] = math.log(fit.value[0]) + float(fit.exponent[0]) * math.log(2)
        return details

    def normalizer(self) -> Estimate:
        """Estimate the logarithm of the mean weight, which stays in range when the constant itself would not."""
        estimand = Estimand("log_normalizer", (), np.array([[self.columns.weight]]))
        fit = delta_method.fit(estimand.function, self._units, estimand.columns, Controls.none())
        with np.errstate(all="ignore"):
            value, stderr = np.log(fit.value) + fit.exponent * math.log(2), fit.stderr / fit.value
            missed = self._allowance.of(estimand, fit) / fit.value * (self._plan.profile.format > 1)
        student = intervals.student(value, stderr, fit.degrees, self._confidence.tail)
        low, high = self._confidence.restrict(*intervals.widened(value, student, missed, self._confidence.tail))
        warnings = self.diagnostics.warnings(estimand, fit, np.array([False]))
        warnings += dependence_warnings(self._plans, self._chunk_spread(estimand), corrected=False)
        ci, level = (float(low[0]), float(high[0])), self._confidence.level
        return Estimate(estimand.name, value.item(), stderr.item(), ci, level, "student", warnings, _primary=False)

    def distributions(self) -> list[Estimate]:
        """Estimate the quantiles and expected shortfalls that were asked for."""
        found, levels = [], self._problem.definition.quantiles
        for name, law in pooled_distributions(self._problem, self._evidence).items() if levels else ():
            shared = self._uncorrected_dependence(name)
            if not law.sketch.count:  # it has never been defined
                found += [unknown(f"{name}:{kind}{p!r}", (), self._confidence) for p in levels for kind in ("q", "es")]
            for p in levels if law.sketch.count else ():
                point = law.quantile(f"{name}:q{p!r}", p, self._confidence)
                tail_mean = law.shortfall(f"{name}:es{p!r}", p, self._confidence)
                warnings = tail_mean.warnings + self.diagnostics.heavy_tail(name) + shared
                found.append(replace(point, warnings=point.warnings + shared))
                found.append(replace(tail_mean, warnings=warnings, _primary=False))
        shapes, known = dict(self._plan.profile.outputs), self._plan.profile.labels
        for name, elements in pooled_elements(self._problem, self._evidence).items():
            named, shared = labels.shown(known, name, shapes[name]), self._uncorrected_dependence(name)
            for p in levels:
                curve = fan(f"{name}:q{p!r}", elements, shapes[name], p, self._confidence)
                details = curve.details | ({"labels": named} if named else {})
                found.append(replace(curve, warnings=curve.warnings + shared, details=details))
        return found

    def _uncorrected_dependence(self, output: str) -> list[EstimateWarning]:
        """The warning, if one is due, for an estimate that takes an output's rows as independent."""
        rows = np.arange(self.columns.rows[output].start, self.columns.rows[output].stop)
        spread = chunk_spread(self._evidence, "chunks", self._samples, rows)
        return dependence_warnings(self._plans, spread, corrected=False)
