"""Estimates from Markov chains. Each chain is one independent unit, weighted by its length."""

from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError
from mcdist.estimators.columns import columns_of
from mcdist.estimators.estimand import UNBOUNDED, Estimand
from mcdist.estimators.estimation import event_details
from mcdist.estimators.plan import Evidence
from mcdist.estimators.warnings import formula_warnings
from mcdist.methods.mcmc.chain_quantiles import Distributions, Quantile
from mcdist.methods.mcmc.convergence import ChainDiagnostics, chain_warnings
from mcdist.methods.mcmc.history import History
from mcdist.stats import diagnostics, intervals
from mcdist.stats.chain_parts import AcceptanceCounts
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import curvature
from mcdist.stats.diagnostics import Flags
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.mixing import ROUNDING, Stretches, hill_shape, mean_skewness, mixing, skew_allowance
from mcdist.stats.moments import COUNT, EXPONENT, HIGH, LOW, M2, MEAN, Indices, Moments, unscale
from mcdist.stats.summary import merge_all

_MAX_SHOWN_CHAINS = 256


def chain_estimates(problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
    """Make every estimate at one point from the chains of all seeds."""
    if confidence.interval == "bernstein":
        raise InputError("The Bernstein interval needs independent samples, which a chain does not give. Leave it out.")
    with np.errstate(all="ignore"):
        plan, histories = evidence[0].plan, [History(run) for run in evidence]
        columns, sketched = columns_of(problem, plan), Distributions(problem, plan.profile.outputs)
        estimator = _ChainEstimator(histories, confidence)
        found = [estimator.estimate(estimand) for estimand in columns.estimands]
        sketches = sketched.pooled(histories) if sketched.levels else []
        for output in (estimand for estimand in columns.estimands if estimand.name in sketched.places):
            place, bounds = sketched.places[output.name], problem.facts.bounds.get(output.name, UNBOUNDED)
            for level, p in enumerate(sketched.levels):
                indicators = columns.width + level * len(sketched.rows) + np.arange(place.start, place.stop)
                quantile = Quantile(output, p, sketches[place], indicators, estimator.total.mean[indicators])
                share = estimator.estimate(quantile.estimand)
                found.append(quantile.estimate(share, estimator.total.count, confidence, bounds))
        return found


class _ChainEstimator:
    """Makes estimates from the kept stretches of every seed's chains, all rescaled to the exponent of their total."""

    def __init__(self, histories: list[History], confidence: Confidence) -> None:
        self._histories, self._confidence = histories, confidence
        self.total = total = Moments.join([history.kept.fold() for history in histories]).fold()
        self._kept = [history.kept.rescaled(total.table[EXPONENT]) for history in histories]
        self._chains = Moments.join([kept.fold() for kept in self._kept])
        lengths = np.concatenate([np.full(history.chains, float(history.steps)) for history in histories])
        self._weights = (lengths / lengths.sum())[:, None]
        # Satterthwaite's degrees of freedom, for a variance that each chain adds to in proportion to its length.
        self._degrees = round(diagnostics.effective_size(lengths)) - 1
        tails = merge_all([part for history in histories for part in history.parts("tails")])
        highs = np.concatenate([kept.table[HIGH].max(axis=0) for kept in self._kept]) - total.table[MEAN]
        lows = total.table[MEAN] - np.concatenate([kept.table[LOW].min(axis=0) for kept in self._kept])
        # The indicators of quantiles follow the outputs' columns. They are bounded, so they have no tail to judge.
        width = tails.extremes.shape[1]
        self._shapes, self._reach_shapes = np.full(highs.shape[1], np.nan), np.zeros(highs.shape[1])
        self._shapes[:width] = diagnostics.heavy_tail_shape(tails, replace(total, table=total.table[:, :width]))
        self._reach_shapes[:width] = hill_shape(np.maximum(highs, lows))[:width]
        moves = [part for history in histories for part in history.parts("moves")]
        self._accepted = np.concatenate([part.accepted for part in moves])
        self._rates = _acceptance_rates(moves)

    def estimate(self, estimand: Estimand) -> Estimate:
        """Make one estimate, with Student's interval over the chains, widened for skewness."""
        columns, confidence, table = estimand.columns, self._confidence, self.total.table
        means = table[MEAN][columns]
        value, gradient, exponent = estimand.function.linearize(means, table[EXPONENT][columns])
        # Where a denominator is 0 there is no gradient, so the diagnostics read the first column alone.
        defined = np.isfinite(gradient.sum(axis=1))
        scale = np.where(defined, np.hypot.reduce(np.abs(gradient), axis=1), np.inf)
        direction = np.where(defined[:, None], gradient / scale[:, None], np.eye(1, columns.shape[1]))
        mixed = [mixing(_residuals(kept, columns, means, direction)) for kept in self._kept]
        residuals = np.concatenate([mix.chain_means for mix in mixed])
        error = self._error(residuals)
        flat = np.square(error) * len(residuals) <= ROUNDING
        value = unscale(np.where(defined, value, np.nan), exponent)
        stderr = unscale(np.where(flat, 0.0, error) * scale, exponent)
        low, high = intervals.student(value, stderr, self._degrees, confidence.tail)
        skewness = defined * mean_skewness(residuals, self._weights)
        allowance = stderr * skew_allowance(skewness, intervals.student_quantile(self._degrees, confidence.tail))
        low, high = np.fmin(low, low + allowance), np.fmax(high, high + allowance)
        warnings = []
        if estimand.is_formula:
            bends = unscale(self._curvature(estimand, residuals, error), exponent)
            low, high = intervals.bent((low, high), bends, self._degrees, confidence.tail)
            warnings = formula_warnings(value, stderr, bends)
        times = sum(mix.time * h.chains * h.steps for mix, h in zip(mixed, self._histories, strict=True))
        times = np.where(flat, np.nan, times / self.total.count)
        unseen = self._constant_elements(estimand, value) & flat
        if flat.all():
            low[:], high[:] = -np.inf, np.inf
        if unseen.any():
            # A chain holds a hit at least as often as a step does, so the chains bound an event never seen. In an
            # array, the other elements tell how many independent trials the steps are worth.
            trials = len(residuals) if flat.all() else max(self.total.count / max(np.nanmax(times), 1), 1.0)
            low[unseen], high[unseen] = intervals.clopper_pearson(value[unseen] * trials, trials, confidence.tail)
        low, high = confidence.restrict(low, high, *estimand.bounds)
        shaped = estimand.shaped
        details = self._details(estimand, times, np.where(flat, np.nan, np.max([mix.r_hat for mix in mixed], axis=0)))
        if estimand.is_event:
            details |= event_details(shaped(value), shaped(stderr), int(self.total.count))
            del details["gain"]
        if estimand.is_mean:
            details |= dict(zip(("sd", "sd_stderr"), map(shaped, self._deviation(columns[:, 0])), strict=True))
        if not estimand.shape:
            details["chain_means"] = value + unscale(residuals[:_MAX_SHOWN_CHAINS, 0] * scale, exponent)
        checked = ChainDiagnostics(
            estimand,
            self._histories,
            mixed,
            flat,
            never_moved=int((self._accepted == 0).sum()) if self._rates else 0,
            tail_shapes=np.fmax.reduce(self._shapes[columns], axis=1),
            reach_shapes=self._reach_shapes[columns].max(axis=1),
            skewness=skewness,
            unstable=self._is_unstable(estimand.denominators),
            start_effect=self._start_effect(estimand, value, stderr),
        )
        kind = "clopper-pearson" if unseen.all() else "student, clopper-pearson" if unseen.any() else "student"
        ci, warnings = (shaped(low), shaped(high)), warnings + chain_warnings(checked)
        return Estimate(estimand.name, shaped(value), shaped(stderr), ci, confidence.level, kind, warnings, details)

    def _error(self, chain_means: Array) -> Array:
        """The standard error of the weighted mean of `chain_means`, (chains, elements)."""
        centred = chain_means - (self._weights * chain_means).sum(axis=0)
        return np.sqrt(np.square(self._weights * centred).sum(axis=0) * (1 + 1 / self._degrees))

    def _curvature(self, estimand: Estimand, residuals: Array, error: Array) -> Array:
        """`delta_method.curvature`, from each chain's mean of the linearised estimate and the `error` of those."""
        means, exponents = self.total.table[[MEAN, EXPONENT]][:, estimand.columns]
        gaps = self._chains.table[MEAN][:, estimand.columns] - means
        step = ((np.square(self._weights) * residuals / error)[..., None] * gaps).sum(axis=0)
        return curvature(estimand.function, means, exponents, step)

    def _deviation(self, columns: Indices) -> tuple[Array, Array]:
        """The standard deviation of each column over all steps, and its standard error by the delta method."""
        table = self._chains.table[..., columns]
        squares = table[M2] / table[COUNT] + np.square(table[MEAN] - self.total.table[MEAN][columns])
        deviation, exponent = np.sqrt((self._weights * squares).sum(axis=0)), self.total.table[EXPONENT][columns]
        return unscale(deviation, exponent), unscale(np.nan_to_num(self._error(squares) / (2 * deviation)), exponent)

    def _is_unstable(self, denominators: Indices) -> Flags:
        """Whether any of each element's `denominators` is within 5 standard errors of 0."""
        unstable = np.zeros(len(denominators), dtype=bool)
        for column in denominators.T:
            chain_means = self._chains.table[MEAN][:, column]
            unstable |= np.abs(self.total.table[MEAN][column]) <= 5 * self._error(chain_means)
        return unstable

    def _constant_elements(self, estimand: Estimand, value: Array) -> Any:
        """The elements that were always 0, or for an event always 1."""
        constant = np.equal(*self.total.table[[LOW, HIGH]][:, estimand.columns[:, 0]])
        return constant & ((value == 0) | estimand.is_event) & estimand.is_mean

    def _start_effect(self, estimand: Estimand, value: Array, stderr: Array) -> Array:
        """By how many standard errors the steps that had to be left out would have moved the estimate."""
        if not any(history.cut_further for history in self._histories):
            return np.zeros(len(value))
        sizes = [history.chains * (history.steps + history.left_out) for history in self._histories]
        means = [history.whole_mean() for history in self._histories]
        whole = np.average(means, axis=0, weights=sizes)[estimand.columns]
        return np.abs(estimand.function.linearize(whole, np.zeros_like(whole)).value - value) / stderr

    def _details(self, estimand: Estimand, times: Array, r_hat: Array) -> dict[str, Any]:
        """The estimate's details. An array reports its worst element's figures, and all of them under "elements"."""
        figures = {"effective_n": self.total.count / times, "autocorrelation_time": times, "r_hat": r_hat}
        details: dict[str, Any] = {
            key: float((np.fmin if key == "effective_n" else np.fmax).reduce(values)) for key, values in figures.items()
        }
        if estimand.shape:
            details["elements"] = {key: values.reshape(estimand.shape) for key, values in figures.items()}
        left_out = sum(history.chains * history.left_out for history in self._histories)
        return details | self._rates | {"chains": len(self._weights), "discarded_n": left_out}


def _acceptance_rates(moves: list[AcceptanceCounts]) -> dict[str, float]:
    """The details that give the share of proposals accepted: the kernels' own, and any from a fitted proposal."""
    accepted = made = fit_accepted = fit_made = 0.0
    for part in moves:
        chains = len(part.accepted)
        fit_accepted, fit_made = fit_accepted + part.fit_accepted, fit_made + part.fit_proposals * chains
        accepted += part.accepted.sum() - part.fit_accepted
        made += (part.proposals - part.fit_proposals) * chains
    rates = {"acceptance_rate": float(accepted / made)} if made else {}
    return rates | ({"independence_rate": float(fit_accepted / fit_made)} if fit_made else {})


def _residuals(kept: Moments, columns: Indices, means: Array, direction: Array) -> Stretches:
    """The delta method's series, Σ direction × (column − mean). A `direction` of length 1 keeps its scale near 1."""
    products = kept.products(columns[:, :, None], columns[:, None, :])
    squares = (direction[:, :, None] * products * direction[:, None, :]).sum(axis=(-2, -1))
    centred = (direction * (kept.table[MEAN][..., columns] - means)).sum(axis=-1)
    return Stretches(centred, np.maximum(squares, 0), kept.table[COUNT, :, 0, 0])
