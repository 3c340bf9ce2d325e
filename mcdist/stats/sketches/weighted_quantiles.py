"""Quantiles and expected shortfall from weighted sketches, by inverting the pooled distribution function.

The weights are summed from the nearer tail, and are not normalised unless they must be: a proposal that aims at a tail
estimates the rest badly. The interval is that of the tail's probability, mapped through the inverse (Woodruff 1952).
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcdist.stats import intervals
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import FEW_HITS, MAX_SKEWNESS_OF_MEAN
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import unscale
from mcdist.stats.sketches.quantiles import EMPTY_TAIL
from mcdist.stats.sketches.sketch import Sketch, overlay
from mcdist.stats.sketches.weighted import GROUPS, WeightedSketch

_OnBins = Callable[[Sketch], Array]  # a function of the output, at each bin
_SKEWED = EstimateWarning("skewed", "A few samples carry much of this tail, so the interval is rough. Draw more.")


def pooled_weights(sketches: list[WeightedSketch], normalized: bool) -> Sketch:
    """The pooled distribution, whose counts are those that as many plain samples would be expected to give."""
    exponent = max(sketch.exponent for sketch in sketches)
    pooled = overlay([sketch.on_scale(exponent).weights for sketch in sketches])
    if normalized and pooled.count:
        return replace(pooled, counts=pooled.counts * (sum(sketch.n for sketch in sketches) / pooled.count))
    return replace(pooled, counts=unscale(pooled.counts, exponent))


class Tail:
    """The tail beyond the p-quantile, from a sketch for each grid. It is mirrored if need be, to lie at the low end.

    With `normalized`, the weights are divided by their sum, and else by the number of samples. Without groups, the
    variance is that of independent samples times `inflation`.
    """

    def __init__(self, sketches: list[WeightedSketch], p: float, normalized: bool, inflation: float = 1.0) -> None:
        exponent, self._sign = max(sketch.exponent for sketch in sketches), -1.0 if p >= 0.5 else 1.0
        self._sketches = [(part.mirrored() if p >= 0.5 else part).on_scale(exponent) for part in sketches]
        self._share, self._normalized, self._inflation = min(p, 1 - p), normalized, inflation
        self._n, pooled = sum(sketch.n for sketch in sketches), overlay([sketch.weights for sketch in self._sketches])
        self._total = pooled.count if normalized else float(unscale(float(self._n), -exponent))
        self._units = sum(sketch.units or int(np.count_nonzero(sketch.sizes)) for sketch in sketches)
        self._degrees = min(self._units, GROUPS) - 1 if sketches[0].by_group else math.inf
        # The highest value in the bin that holds the quantile.
        place = min(int(pooled.counts.cumsum().searchsorted(self._share * self._total)), len(pooled.counts) - 1)
        self._edge, self._is_atom = float(pooled.high[place]), not place or pooled.low[place] == pooled.high[place]
        sums = [self._sum(self._through_edge, power) for power in (1, 2)]
        self._hits = sums[0] ** 2 / sums[1] if sums[1] else 0.0
        # Counted in samples of the tail's typical weight, the sums can be read as ranks.
        self._weight = sums[1] / sums[0] if sums[1] else sums[0]
        self._ranked = replace(pooled, counts=pooled.counts / self._weight)
        self._rank = self._share * self._total / self._weight

    def quantile(self, name: str, confidence: Confidence) -> Estimate:
        """Estimate the quantile."""
        floor, value, ceiling = self._at_quantile()
        outer, inner = (self._rank_error(function) for function in (self._before_edge, self._through_edge))
        if not self._is_atom:  # else the tail's probability on one side of it may be far better known than on the other
            outer = inner = max(outer, inner)
        factor = intervals.student_quantile(self._degrees, confidence.tail)
        low, high = self._at(self._rank - factor * outer - 0.5)[0], self._at(self._rank + factor * inner + 0.5)[2]
        under, over = self._at(self._rank - 2 * outer)[1], self._at(self._rank + 2 * inner)[1]
        stderr = math.hypot((over - under) / 4, (ceiling - floor) / 4)
        details = {"resolution": max(value - floor, ceiling - value)}
        warnings = self._warnings(self._through_edge)
        return self._estimate(name, (value, stderr, low, high), confidence, "woodruff", warnings, details)

    def _rank_error(self, indicator: _OnBins) -> float:
        """The standard error of the rank that the indicator's bins add up to."""
        variance = self._independent_variance(indicator)
        if self._degrees < math.inf:
            # A design can give all its units the same count beyond a step, whose variance is at most 1/4 in each.
            variance = max(self._group_variance(indicator), min(self._units * self._weight**2 / 4, variance))
        else:
            variance *= self._inflation
        return max(math.sqrt(variance) / self._weight, 0.5)

    def shortfall(self, name: str, confidence: Confidence) -> Estimate:
        """Estimate the mean of the tail: the quantile q, less E(q − X)⁺ over the tail's probability."""
        threshold = self._at_quantile()[1]
        scale, mass = threshold - float(self._ranked.low[0]) or 1.0, self._share * self._total

        def excess(bins: Sketch) -> Array:
            return (np.maximum(threshold - bins.low, 0) + np.maximum(threshold - bins.high, 0)) / (2 * scale)

        def width(bins: Sketch) -> Array:
            is_pair = bins.counts[:, 0] ** 2 <= 2 * bins.counts[:, 1]  # whose ends give its mean
            return np.where(is_pair, 0, np.minimum(bins.high, threshold) - np.minimum(bins.low, threshold))

        value, resolution = threshold - scale * self._sum(excess) / mass, self._sum(width) / (2 * mass)
        value = max(value, float(self._ranked.low[0]))  # which a wide bin might otherwise pass
        variance, missed = self._independent_variance(excess), np.zeros((2, 1))
        if self._degrees < math.inf:
            variance = self._group_variance(excess)
            # The furthest stratum skews every unit, however large it is.
            inner = self._at(min(self._degrees / 2, self._rank))[1]
            missed[0] = max(inner - self._ranked.low[0], 0) * self._weight / mass
        stderr, degrees = scale * math.sqrt(variance) / mass, min(self._degrees, math.floor(self._hits))
        student = intervals.student(np.array([value]), np.array([stderr]), degrees, confidence.tail)
        low, high = intervals.widened(np.array([value]), student, missed, confidence.tail)
        warnings = self._warnings(excess)
        if not warnings and not self._sum(excess):
            warnings.append(EMPTY_TAIL)
        found = (value, stderr, low[0] - resolution, high[0] + resolution)
        return self._estimate(name, found, confidence, "student", warnings, {"resolution": resolution})

    def _estimate(
        self, name: str, found: tuple[float, ...], confidence: Confidence, kind: str, warnings: list, details: dict
    ) -> Estimate:
        """An estimate from its mirrored value, standard error and ends."""
        value, stderr, *ends = found
        low, high = confidence.restrict(*np.sort(self._sign * np.array(ends)) + 0.0)
        stderr, ci = stderr if math.isfinite(stderr) else math.nan, (float(low), float(high))
        return Estimate(name, self._sign * value + 0.0, stderr, ci, confidence.level, kind, warnings, details)

    def _at(self, rank: float) -> tuple[float, float, float]:
        """The value below which the ranks add up to `rank`, between its bounds."""
        return self._ranked.interpolated(rank + 0.5, time=1)

    def _at_quantile(self) -> tuple[float, float, float]:
        """`_at` the quantile's rank, held within the samples."""
        return self._at(min(max(self._rank, 0.5), self._ranked.count - 0.5))

    def _through_edge(self, bins: Sketch) -> Array:
        return (bins.low <= self._edge).astype(float)

    def _before_edge(self, bins: Sketch) -> Array:
        return (bins.high < self._edge).astype(float)

    def _sum(self, function: _OnBins, power: int = 1, centre: float = 0.0) -> float:
        """The sum over the samples of (weight × (function − centre))^power."""
        terms = (part.bins.counts[:, power - 1] * (function(part.bins) - centre) ** power for part in self._sketches)
        return float(sum(term.sum() for term in terms))

    def _independent_variance(self, function: _OnBins) -> float:
        """The variance of the weighted sum of a function, were the samples independent."""
        if self._normalized:
            return self._sum(function, 2, self._sum(function) / self._total)
        return max(self._sum(function, 2) - self._sum(function) ** 2 / self._n, 0.0)

    def _group_variance(self, function: _OnBins) -> float:
        """The variance of the weighted sum of a function, from the spread of the groups of units."""
        sums, sizes = np.zeros(GROUPS), np.zeros(GROUPS)
        for sketch in self._sketches:
            assert sketch.by_group is not None
            sums += (sketch.by_group.counts * function(sketch.by_group)[:, None]).sum(axis=0)
            sizes += sketch.by_group.counts.sum(axis=0) if self._normalized else sketch.sizes
        residuals = sums - sizes * (sums.sum() / sizes.sum())
        return float(np.square(residuals).sum()) * (1 + 1 / self._degrees) if self._degrees else math.inf

    def _warnings(self, function: _OnBins) -> list[EstimateWarning]:
        """Warn if the tail rests on few samples, or if its terms are too skewed for the normal limit."""
        if (beyond := min(self._hits, self._rank)) < FEW_HITS:
            message = f"The samples beyond this quantile count for only {beyond:.0f}. Draw enough for {FEW_HITS}."
            return [EstimateWarning("few-hits", message)]
        if self._rank > self._ranked.count:
            message = (
                "The weights add up to less than this tail should hold. Draw more samples; or, if the weights are "
                "known only up to a constant, declare self_normalize=True."
            )
            return [EstimateWarning("degenerate-weights", message)]
        return [_SKEWED] * (self._sum(function, 3) > MAX_SKEWNESS_OF_MEAN * self._sum(function, 2) ** 1.5)
