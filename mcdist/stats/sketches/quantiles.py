"""Quantiles and expected shortfall from a sketch. The intervals include the sketch's own resolution."""

import bisect
import functools
import math
from collections.abc import Callable

import numpy as np

from mcdist.stats import intervals
from mcdist.stats.diagnostics import FEW_HITS, FEW_HITS_EXACT, MAX_SKEWNESS_OF_MEAN
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.sketches.sketch import Sketch

# The value, the standard error, the interval's ends and the resolution of a quantile of no samples.
UNKNOWN_QUANTILE = (math.nan, math.nan, -math.inf, math.inf, math.nan)
EMPTY_TAIL = EstimateWarning(
    "no-variation", "No sample lies beyond the quantile, so the tail's mean has no error bar. Draw more samples."
)


def quantile(name: str, sketch: Sketch, p: float, confidence: Confidence) -> Estimate:
    """Estimate the p-quantile. Its interval runs between two order statistics, with ranks from the binomial law."""
    value, stderr, low, high, resolution = _quantile(sketch.order_statistic, sketch.count, p, confidence.tail)
    ends = confidence.restrict(np.array(low), np.array(high))
    ci = (float(ends[0]), float(ends[1]))
    warnings = _few_hits_warnings(sketch.count * min(p, 1 - p), FEW_HITS_EXACT)
    return Estimate(name, value, stderr, ci, confidence.level, "order-statistics", warnings, {"resolution": resolution})


def element_quantiles(
    name: str, sketches: list[Sketch], shape: tuple[int, ...], p: float, confidence: Confidence
) -> Estimate:
    """`quantile` for each element of an array. Their bins are wide, so values are interpolated within them."""
    found = [
        _quantile(functools.partial(sketch.interpolated, time=1), sketch.count, p, confidence.tail)
        if sketch.count
        else UNKNOWN_QUANTILE
        for sketch in sketches
    ]
    value, stderr, low, high, resolution = np.array(found).T.reshape(5, *shape)
    warnings = _few_hits_warnings(min(sketch.count for sketch in sketches) * min(p, 1 - p), FEW_HITS_EXACT)
    ci, details = confidence.restrict(low, high), {"resolution": resolution}
    return Estimate(name, value, stderr, ci, confidence.level, "order-statistics", warnings, details)


def _quantile(
    ranked: Callable[[float], tuple[float, float, float]], count: float, p: float, tail: float
) -> tuple[float, ...]:
    """The value, the standard error, the interval's ends and the resolution. `ranked` is a sketch's order statistic."""
    floor, value, ceiling = ranked(quantile_rank(count, p))
    low = ranked(_binomial_quantile(count, p, tail))[0]
    high = ranked(count + 1 - _binomial_quantile(count, 1 - p, tail))[2]
    step = max(1.0, 2 * math.sqrt(count * p * (1 - p)))
    under, over = (ranked(round(count * p + sign * step))[1] for sign in (-1, 1))
    stderr = math.hypot((over - under) / 4, (ceiling - floor) / 4)
    return value, stderr if math.isfinite(stderr) else math.nan, low, high, max(value - floor, ceiling - value)


def shortfall(name: str, sketch: Sketch, p: float, confidence: Confidence) -> Estimate:
    """Estimate the mean of the tail beyond the p-quantile q: q + E(X − q)⁺ / (1 − p), mirrored for p < ½."""
    sign = 1.0 if p >= 0.5 else -1.0
    sketch, p = (sketch, p) if p >= 0.5 else (sketch.mirrored(), 1 - p)
    count = sketch.count
    threshold = sketch.order_statistic(quantile_rank(count, p))[1]
    min_excess, max_excess = np.maximum(sketch.low - threshold, 0), np.maximum(sketch.high - threshold, 0)
    scale = float(max_excess[-1]) or 1.0
    excess, weights = (min_excess + max_excess) / (2 * scale), sketch.counts / count
    mean = float((weights * excess).sum())
    second, third = (float((weights * (excess - mean) ** power).sum()) for power in (2, 3))
    value = sign * (threshold + scale * mean / (1 - p)) + 0.0  # so never -0
    stderr = scale * math.sqrt(second / max(count - 1, 1)) / (1 - p)
    resolution = float((weights * (max_excess - min_excess))[sketch.counts > 2].sum()) / (2 * (1 - p))
    low, high = intervals.student(np.array(value), np.array(stderr), count * (1 - p), confidence.tail)
    low, high = confidence.restrict(low - resolution, high + resolution)
    warnings = _few_hits_warnings(count * (1 - p), FEW_HITS)
    if not warnings and second == 0:
        warnings.append(EMPTY_TAIL)
    elif not warnings and abs(third) > MAX_SKEWNESS_OF_MEAN * math.sqrt(count) * second**1.5:
        warnings.append(EstimateWarning("skewed", "The tail is too skewed for the normal limit. Draw more samples."))
    ci = (float(low), float(high))
    return Estimate(name, value, stderr, ci, confidence.level, "student", warnings, {"resolution": resolution})


def quantile_rank(count: float, p: float) -> int:
    """The rank, from 1, of the p-quantile among `count` values."""
    return max(1, math.ceil(count * p * (1 - 1e-15)))


@functools.lru_cache(maxsize=256)
def _binomial_quantile(count: float, p: float, tail: float) -> int:
    """The greatest r for which P(Binomial(count, p) < r) ≤ tail."""
    from scipy.special import betaincc

    ranks = range(int(count), 0, -1)
    return len(ranks) - bisect.bisect_left(ranks, True, key=lambda r: betaincc(r, count - r + 1, p) <= tail)


def _few_hits_warnings(beyond: float, needed: int) -> list[EstimateWarning]:
    """A warning if fewer than `needed` samples lie beyond the quantile, else an empty list."""
    if beyond >= needed:
        return []
    message = f"Only {math.floor(beyond)} samples lie beyond this quantile. Draw enough for at least {needed}."
    return [EstimateWarning("few-hits", message)]
