"""The multilevel estimates: the sum of the levels' means, an interval that includes the bias, warnings and details."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError
from mcdist.estimators.design_effect import dependence_warnings
from mcdist.estimators.estimand import Estimand
from mcdist.estimators.estimation import unknown
from mcdist.estimators.plan import Evidence
from mcdist.estimators.warnings import element_warning, formula_warnings, ratio_warnings
from mcdist.methods.multilevel.allocation import LATE_EXPLORING_SHARE, exploring_share
from mcdist.methods.multilevel.bias import FALLING_RATE, Z_95, convergence, mean_rate, variance_rate
from mcdist.methods.multilevel.hierarchy import MIN_DIFFERENCES
from mcdist.methods.multilevel.statistics import LevelStatistics, level_statistics
from mcdist.model.calls import labels
from mcdist.model.row_dependence import BATCH
from mcdist.stats import intervals
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import Fit
from mcdist.stats.diagnostics import FEW_HITS, MAX_SKEWNESS_OF_MEAN, Flags
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import unscale

_MIN_TAIL_SHARE = 0.1  # of the variance, below which a level's tail is not tested


def level_estimates(problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
    """Make every estimate at one point."""
    if confidence.interval == "bernstein":
        raise InputError('The Bernstein interval does not cover the levels and the bias of "multilevel". Leave it out.')
    with np.errstate(all="ignore"):
        estimator = _LevelEstimator(level_statistics(problem, evidence), confidence)
        levels = estimator.levels
        return [estimator.estimate(*item) for item in zip(levels.estimands, levels.fits, levels.places, strict=True)]


class _LevelEstimator:
    """Makes the estimates at one point, which share the fit of the rates."""

    def __init__(self, levels: LevelStatistics, confidence: Confidence) -> None:
        self.levels, self._hierarchy, self._confidence = levels, levels.hierarchy, confidence
        self._convergence = convergence(levels) if self._hierarchy.is_open else None
        self._variance_rate, self._variance_rate_error = variance_rate(levels)
        self._mean_rate = mean_rate(levels)
        self._has_failed = any(level >= levels.base for level in levels.failed)

    @functools.cached_property
    def _exploring_share(self) -> Array:
        assert self._convergence is not None
        return exploring_share(self.levels, self._convergence)

    def estimate(self, estimand: Estimand, fit: Fit, place: slice) -> Estimate:
        levels, confidence = self.levels, self._confidence
        if self._has_failed:
            blank = unknown(estimand.name, estimand.shape, confidence)
            return replace(blank, warnings=self._stability_warnings(), _primary=estimand.is_primary)
        bias = self._convergence.bound[place] if self._convergence else 0 * fit.value
        low, high = self._interval(fit, place)
        value, stderr, bias, low, high = (
            unscale(part, fit.exponent) for part in (fit.value, levels.stderr[place], bias, low - bias, high + bias)
        )
        low, high = confidence.restrict(low, high, *estimand.bounds)
        value = np.clip(value, *estimand.bounds)  # a sum of differences can step outside them
        warnings = [
            *self._stability_warnings(),
            *self._convergence_warnings(place),
            *self._sampling_warnings(estimand, fit, place),
        ]
        if not any(warning.code in ("heavy-tail", "few-hits") for warning in warnings):  # whose variances say little
            warnings += self._coupling_warnings(place)
        shaped, kind = estimand.shaped, "student + bias" if self._hierarchy.is_open else "student"
        details = {"bias": shaped(bias)} | self._details(estimand, fit, place)
        ci = shaped(low), shaped(high)
        return Estimate(
            estimand.name,
            shaped(value),
            shaped(stderr),
            ci,
            confidence.level,
            kind,
            warnings,
            details,
            _primary=estimand.is_primary,
        )

    def _interval(self, fit: Fit, place: slice) -> tuple[Array, Array]:
        """Student's interval, with Welch's degrees of freedom and the allowance for samples that were missed."""
        levels, errors, tail = self.levels, self.levels.squared_errors[:, place], self._confidence.tail
        welch = 1 / (np.square(errors / errors.sum(axis=0)) / (levels.units[:, None] - 1)).sum(axis=0)
        degrees = float(np.floor(np.where(np.isfinite(welch), welch, levels.units.sum()).min()))
        student = intervals.student(fit.value, levels.stderr[place], degrees, tail)
        low, high = intervals.widened(fit.value, student, levels.missed[..., place].max(axis=1), tail)
        if fit.curvature is not None:
            low, high = intervals.bent((low, high), fit.curvature, degrees, tail)
        unseen = (levels.stderr[place] == 0) & (fit.value == 0)
        return np.where(unseen, -np.inf, low), np.where(unseen, np.inf, high)

    def _details(self, estimand: Estimand, fit: Fit, place: slice) -> dict[str, Any]:
        levels, hierarchy, terms, shaped = self.levels, self._hierarchy, self.levels.terms, estimand.shaped
        rows = [
            {
                "value": hierarchy.values[levels.base + i],
                "n": int(levels.samples[i]),
                "cost": float(levels.costs[i]),
                "mean": shaped(unscale(terms.mean[i, place], fit.exponent)),
                "variance": shaped(unscale(terms.variance[i, place], 2 * fit.exponent)),
            }
            for i in range(len(levels.samples))
        ]
        steps = min(levels.top - levels.base, 3)
        growth = math.log2(hierarchy.costs[levels.top] / hierarchy.costs[levels.top - steps])
        rates = {
            "mean": shaped(self._mean_rate[place]),
            "variance": shaped(self._variance_rate[place]),
            "cost": growth / steps if steps else math.nan,
        }
        plain_cost = (
            terms.fine_variance[-1, place] * hierarchy.costs[levels.top] / levels.squared_errors[:, place].sum(axis=0)
        )
        details = {
            "gain": shaped(plain_cost / levels.spent),
            "parameter": hierarchy.parameter,
            "levels": rows,
            "left_out": list(hierarchy.values[: levels.base]),
            "rates": rates,
            "cost_source": hierarchy.cost_source,
        }
        named = labels.shown(levels.plan.profile.labels, estimand.name.removesuffix("-baseline"), estimand.shape)
        return details | ({"labels": named} if named else {})

    def _stability_warnings(self) -> list[EstimateWarning]:
        levels, name = self.levels, self._hierarchy.name
        if levels.stable_base > levels.base:
            message = (
                f"The level {name(levels.stable_base - 1)} is unstable, and the run ended before it could be left out. "
                "Refine the run."
            )
            return [EstimateWarning("unstable-level", message, _will_clear=True)]
        if levels.failed:
            message = (
                f"The model failed on some samples at {name(levels.failed[-1])}, so levels up to that are left out. "
                "If the cause is not an unstable scheme, it may be rarer at the finer levels, and not gone."
            )
            return [EstimateWarning("unstable-level", message, False)]
        return []

    def _convergence_warnings(self, place: slice) -> list[EstimateWarning]:
        levels, hierarchy, found = self.levels, self._hierarchy, self._convergence
        if found is None:
            return []
        finest, is_last = hierarchy.name(levels.top), levels.top == len(hierarchy.values) - 1
        some = ",".join(str(hierarchy.values[level]) for level in range(levels.top % 2, levels.top + 1, 2)[-3:])
        listed = f"For the value at {finest} itself, list the levels: --option levels={some}."
        if (slow := found.slow[place]).any():
            rate = found.rate[place][slow].min()
            how = f"fall by only {1 - 2**-rate:.0%} a level" if rate > 0 else "do not fall"
            flags, code = slow, "slow-convergence"
            message = f"Up to {finest}, the differences between levels {how}, so the bias is unknown. {listed}"
        elif (unclear := found.unclear[place]).any():
            flags, code = unclear, "unclear-convergence"
            message = (
                f"Up to {finest}, the differences between levels do not show how fast they fall, so the bias may be "
                f"larger than the interval allows. Draw more samples. {listed}"
            )
        elif is_last and (stuck := found.likely[place] > 2 * Z_95 * levels.stderr[place]).any():
            flags, code = stuck, "slow-convergence"
            message = f"The bias is most of the error, and no level finer than {finest} is tried. Loosen the tolerance."
        elif (flat := found.is_flat[place] & (levels.stderr[place] > 0)).any():
            message = (
                f"No sample has differed between any two levels up to {finest}. Either this output does not depend on "
                f"{hierarchy.parameter}, or these levels are all too coarse to show it: then start finer."
            )
            explores = bool(self._exploring_share[place].any() and found.is_flat.all())
            return [replace(element_warning("no-difference", flat, message, explores), _will_clear=explores)]
        else:
            return []
        goes_finer = self._exploring_share[place] > LATE_EXPLORING_SHARE
        is_noisy = np.square(levels.terms.mean[-1, place]) < 100 * levels.squared_errors[-1, place]
        gets_sharper = found.significant[place] & is_noisy & (self._variance_rate[place] > FALLING_RATE) & (not is_last)
        will_clear = bool((goes_finer | gets_sharper)[flags].all())
        return [replace(element_warning(code, flags, message), _will_clear=will_clear)]

    def _coupling_warnings(self, place: slice) -> list[EstimateWarning]:
        levels, hierarchy, terms = self.levels, self._hierarchy, self.levels.terms
        share = terms.variance[-1, place] / terms.fine_variance[-1, place]
        least = FALLING_RATE * (levels.top - levels.base > MIN_DIFFERENCES)  # it may take a few levels to start
        stalls = self._variance_rate[place] + 2 * self._variance_rate_error[place] < least
        is_seen = levels.units[-1] > FEW_HITS * (terms.kurtosis[-1, place] / 3)
        weak = ((share > 0.9) & is_seen) | (stalls & (share > 1e-3) & hierarchy.is_open)
        if not weak.any() or levels.stable_base > levels.base:
            return []
        cause = (
            "The model has random numbers that bypass rng, as np.random and a seed do: draw them from rng."
            if hierarchy.bypassed
            else "The levels may be too coarse for the dynamics, or the model may draw for some rows only."
        )
        message = f"The variance of the differences between levels does not fall, which makes the run slow. {cause}"
        return [element_warning("weak-coupling", weak, message, False)]

    def _sampling_warnings(self, estimand: Estimand, fit: Fit, place: slice) -> list[EstimateWarning]:
        """The warnings that the sampling error is not as normal as the interval takes it to be."""
        levels, stderr = self.levels, self.levels.stderr[place]
        found = [] if fit.curvature is None else formula_warnings(fit.value, stderr, fit.curvature)
        flat = stderr == 0
        if flat.any() and not found:
            message = (
                "At each level, all samples are equal. Unless the output is constant, its variation is rare: draw more."
            )
            found.append(element_warning("no-variation", flat, message, bool(flat.all())))
        few, heavy = self._tails(estimand, place)
        skewed = np.abs(levels.terms.third[:, place].sum(axis=0)) > MAX_SKEWNESS_OF_MEAN * stderr**3
        for code, flags, message in (
            ("few-hits", few & ~flat, f"Fewer than {FEW_HITS} samples differ from the rest. Draw more."),
            (
                "heavy-tail",
                heavy & ~few,
                "A few extreme samples carry the variance, which may be infinite, so the interval is too narrow. If "
                f"coarse levels explode, start from a finer {self._hierarchy.parameter}.",
            ),
            (
                "skewed",
                skewed & ~(few | heavy),
                "The samples are too skewed for the normal limit at this n. Draw more.",
            ),
        ):
            if flags.any():
                found.append(element_warning(code, flags, message))
        found += ratio_warnings(levels.near_zero[estimand.denominators])
        if levels.plan.profile.dependence == BATCH:
            found += dependence_warnings([levels.plan], None, True)
        return found

    def _tails(self, estimand: Estimand, place: slice) -> tuple[Flags, Flags]:
        """Which elements rest on a few hits, and which have a heavy tail at a level that matters."""
        levels, errors = self.levels, self.levels.squared_errors[:, place]
        hits, heavy = 0 * errors[0], np.zeros(errors.shape[1], bool)
        for level, matters in enumerate(errors > _MIN_TAIL_SHARE * errors.sum(axis=0)):
            if matters.any() or not level:
                counts, shapes = levels.tail_checks(level)
                hits += counts[estimand.columns].min(axis=1)
                heavy |= matters & (shapes[estimand.columns] > 0).any(axis=1)
        return hits < FEW_HITS, heavy
