"""Quantiles of a chain's outputs, element by element, with their Monte Carlo errors.

The value comes from a sketch of every step that is kept. Its error is that of the share of steps above it (Woodruff
1952), which depends on how the chains mix in that tail. So a pilot guesses each quantile, and the indicator of lying
above the guess is summarised as one more column of every chain. That gives its error, its R-hat and its warnings.

Stored format: the part "sketches", and the keys "grids" and "thresholds" of `plan.data`.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.estimand import Estimand
from mcdist.estimators.plan import Plan
from mcdist.methods.mcmc.convergence import named_warning
from mcdist.methods.mcmc.history import History
from mcdist.model.calls.indicators import indicator_names
from mcdist.model.calls.output_faults import Outputs
from mcdist.model.calls.outputs import rows_by_name
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import FEW_HITS_EXACT, Flags
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import Indices
from mcdist.stats.sketches.quantiles import quantile_rank
from mcdist.stats.sketches.sketch import Sketch, SketchCollector, Sketches, choose_grid, overlay
from mcdist.stats.summary import floor_power, merge_all

_TOTAL_BINS, _MIN_BINS, _MAX_BINS = 2**14, 256, 2048
_MAX_LOG_ODDS = math.log(10)  # between the share of steps above a guess and above the quantile


class Distributions:
    """The outputs whose distribution a chain keeps: all but the labels, if quantiles or a histogram are wanted.

    `places` gives each one's elements among the sketches, and `rows` each sketch's row among the outputs.
    """

    def __init__(self, problem: Problem, outputs: Outputs) -> None:
        self.levels, rows = problem.definition.quantiles, rows_by_name(outputs)
        labels, is_wanted = indicator_names(outputs, problem.facts), self.levels or problem.definition.histogram
        kept = tuple((name, shape) for name, shape in outputs if is_wanted and name not in labels)
        self.shapes, self.places = dict(kept), rows_by_name(kept)
        self.rows = np.array([row for name, _ in kept for row in range(rows[name].start, rows[name].stop)], dtype=int)
        self.width = len(self.rows) * len(self.levels)  # the columns of indicators

    def plan_data(self, pilot: Array) -> dict[str, Array]:
        """Each sketch's grid, and the guess at each quantile, from pilot outputs of shape (samples, output values)."""
        columns = np.sort(pilot[:, self.rows], axis=0).T
        thresholds = [[_threshold(column, p) for column in columns] for p in self.levels]
        return {
            "grids": np.array([choose_grid(column) for column in columns]),
            "thresholds": np.array(thresholds).reshape(len(self.levels), len(columns)),
        }

    def indicators(self, plan: Plan, outputs: Array) -> Array:
        """The columns of indicators, by level and then by element, for outputs of shape (chunks, values, samples)."""
        above = outputs[:, None, self.rows] > plan.data["thresholds"][..., None]
        return above.reshape(len(outputs), self.width, -1)

    def collector(self, plan: Plan) -> SketchCollector:
        """The collector of the sketches. The more there are, the fewer bins each has, which bounds a summary's size."""
        bins = min(max(floor_power(_TOTAL_BINS / max(len(self.rows), 1)), _MIN_BINS), _MAX_BINS)
        return SketchCollector(plan.data.get("grids", np.empty((0, 2))), bins)

    def pooled(self, histories: list[History]) -> list[Sketch]:
        """Each element's sketch over the steps that are kept. Every seed has grids of its own."""
        seeds: list[Sketches] = [merge_all(history.parts("sketches")) for history in histories if len(self.rows)]
        return [overlay(list(column)) for column in zip(*(seed.columns for seed in seeds), strict=True)]


def _threshold(ordered: Array, p: float) -> float:
    """The pilot value with a share nearest to p at or below it, in log-odds. Never the largest, if there are others."""
    counts = np.flatnonzero(np.diff(ordered)) + 1
    if not len(counts):
        return float(ordered[0])
    return float(ordered[counts[np.abs(_log_odds(counts / len(ordered)) - _log_odds(p)).argmin()] - 1])


def _log_odds(share: Any) -> Any:
    return np.log(share) - np.log1p(-share)


class Quantile:
    """One quantile of every element of an output. `indicators` are its columns, and `shares` their means.

    `estimand` is what to estimate the errors from: each element's indicator or, if the pilot's guess has proved far
    off, the element itself.
    """

    def __init__(self, output: Estimand, p: float, sketches: list[Sketch], indicators: Indices, shares: Array) -> None:
        self._p, self._sketches = p, sketches
        values = [sketch.order_statistic(quantile_rank(sketch.count, p))[1] for sketch in sketches]
        # At an atom, no threshold has the share p below it. The nearest lie just under it and just over it.
        edges = [
            sketch.below(np.array([q, np.nextafter(q, np.inf)])) / sketch.count
            for sketch, q in zip(sketches, values, strict=True)
        ]
        misses = np.abs(_log_odds(np.array(edges)) - _log_odds(1 - shares)[:, None])
        self._is_guessed: Flags = (misses <= _MAX_LOG_ODDS).any(axis=1)
        columns = np.where(self._is_guessed, indicators, output.columns[:, 0])
        self.estimand = Estimand(f"{output.name}:q{p!r}", output.shape, columns[:, None], is_for_quantile=True)

    def estimate(self, share: Estimate, count: float, confidence: Confidence, bounds: tuple[float, float]) -> Estimate:
        """Turn the estimate of `estimand`, from `count` steps, into that of the quantile."""
        p, shape = self._p, self.estimand.shape
        mean, stderr, low, high, sd = map(np.ravel, (share.value, share.stderr, *share.ci, share.details["sd"]))
        # How far the share of steps below the quantile may be from p: a standard error, and the interval's two arms.
        spreads = np.nan_to_num(np.stack([stderr, mean - low, high - mean]) * (math.sqrt(p * (1 - p)) / sd), nan=0.0)
        times = np.ravel(
            share.details["elements"]["autocorrelation_time"] if shape else share.details["autocorrelation_time"]
        )
        found = [
            _element(sketch, p, spread, max(time, 1.0))
            for sketch, spread, time in zip(self._sketches, spreads.T, np.nan_to_num(times), strict=True)
        ]
        value, error, under, over, resolution = np.array(found).T
        under, over = confidence.restrict(under, over, *bounds)
        warnings, varies = list(share.warnings), stderr > 0
        if (few := varies & (count / times * min(p, 1 - p) < FEW_HITS_EXACT)).any() and not warnings:
            message = (
                f"The steps beyond this quantile are worth under {FEW_HITS_EXACT} independent samples. Run longer."
            )
            warnings.append(named_warning("few-hits", self.estimand, few, message))
        if (missed := varies & ~self._is_guessed).any() and not warnings:
            message = (
                "This quantile lies far from anything that the warm-up saw, so its error is judged by how the mean "
                "mixes, and may be too small. Use more chains or a longer warm-up, or estimate a probability instead."
            )
            warnings.append(named_warning("short-warm-up", self.estimand, missed, message, blocks_tolerance=False))
        shaped = self.estimand.shaped
        details = {key: item for key, item in share.details.items() if key not in ("sd", "sd_stderr", "chain_means")}
        return replace(
            share,
            value=shaped(value),
            stderr=shaped(error),
            ci=(shaped(under), shaped(over)),
            interval="order-statistics",
            warnings=warnings,
            details=details | {"resolution": shaped(resolution)},
        )


def _element(sketch: Sketch, p: float, spreads: Array, time: float) -> tuple[float, ...]:
    """The value, the standard error, the interval's ends and the resolution of one element's quantile."""

    def at(share: float) -> tuple[float, float, float]:
        if not 0 < share <= 1:
            return (-math.inf if share <= 0 else math.inf,) * 3
        return sketch.interpolated(quantile_rank(sketch.count, share), time)

    (error, below, above), (floor, value, ceiling) = spreads, at(p)
    stderr = math.hypot(at(p + 2 * error)[1] - at(p - 2 * error)[1], ceiling - floor) / 4
    stderr = stderr if math.isfinite(stderr) else math.nan
    return value, stderr, at(p - below)[0], at(p + above)[2], max(value - floor, ceiling - value)
