"""What the samples show of each level: its mean, its variance and its extremes, for every element of every estimate.

An estimate is a smooth function of sums of the levels' means. Its linearisation gives each level one term.
"""

import functools
from typing import NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Evidence
from mcdist.methods.multilevel.hierarchy import Hierarchy, difference_lane, evaluations_per_sample
from mcdist.methods.multilevel.sampling import COARSE, FINE, TERM, UNSTABLE, level_columns
from mcdist.stats import delta_method, diagnostics
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import Controls
from mcdist.stats.diagnostics import Flags
from mcdist.stats.moments import COUNT, EXPONENT, M2, M3, MEAN, Moments, unscale
from mcdist.stats.summary import Summary, merge_all
from mcdist.stats.tails import Tails

# With no coupling at all, a difference has twice the variance of its sides. These are ratios of standard deviations.
_UNSTABLE_SPREAD, _SURELY_UNSTABLE_SPREAD = 3.2, 1e3
_SURE_HITS = 30  # a level with this many times as many samples as the kurtosis has missed nothing that matters


def are_unstable(pair: Moments) -> bool:
    """Whether the coarse level of a pair is to be left out: their difference varies far more than one of the two.

    `pair` has the groups `TERM`, `FINE` and `COARSE`.
    """
    sides = pair[FINE : COARSE + 1]
    # A side whose variance rests on a few samples may only seem to vary little.
    is_known = np.abs(sides.table[M3]) < 0.5 * sides.table[M2] ** 1.5
    return bool(
        (_spread_ratio(pair[TERM], sides) > np.where(is_known, _UNSTABLE_SPREAD, _SURELY_UNSTABLE_SPREAD)).any()
    )


def _spread_ratio(first: Moments, second: Moments) -> Array:
    """The ratio of each column's standard deviations; 0 where the second has only the noise of rounding."""
    ours, theirs = (np.sqrt(moments.table[M2] / moments.count) for moments in (first, second))
    ratio = ours / np.where(theirs > 1e-13, theirs, np.inf)
    return unscale(ratio, first.table[EXPONENT] - second.table[EXPONENT])


class LevelTerms(NamedTuple):
    """Each level's term in each element of the estimates: arrays of (levels, elements), on the elements' own scales.

    Attributes
    ----------
    mean, variance : ndarray
        Of one sample of the term.
    fine_variance : ndarray
        Of the level's own output, where the term is a difference.
    third : ndarray
        The third cumulant of the term's mean.
    kurtosis : ndarray
        At least that of its samples; 0 if they are all alike.
    reach : ndarray
        How far the most extreme sample lies from the mean.
    excess : ndarray
        For the low and the high end, the effect on the mean of one such sample, beyond what a normal law explains.
    """

    mean: Array
    variance: Array
    fine_variance: Array
    third: Array
    kurtosis: Array
    reach: Array
    excess: Array


class LevelStatistics:
    """The pooled levels of one or several seeds, from the `base` to the `top`.

    Attributes
    ----------
    samples, units, costs : ndarray
        For each of those levels: its samples, the independent units among them, and the cost of one sample.
    places : list of slice
        Where the elements of each of the `estimands` are.
    """

    def __init__(self, problem: Problem, evidence: list[Evidence]) -> None:
        self.plan = plan = evidence[0].plan
        self.hierarchy = hierarchy = Hierarchy.of(plan)
        self.lanes: dict[int, Summary] = {}
        for lane in range(plan.lanes):
            if parts := [summary for run in evidence for summary in run.lanes[lane : lane + 1] if summary.n]:
                self.lanes[lane] = merge_all(parts)
        self.base = self.top = max(lane // 2 for lane in self.lanes if lane % 2 == 0)
        while difference_lane(self.top + 1) in self.lanes:
            self.top += 1
        used = hierarchy.lanes(self.base, self.top)
        self.summaries = [self.lanes[lane] for lane in used]
        self.samples = np.array([self.lanes[lane].n / evaluations_per_sample(lane) for lane in used])
        self.units = np.array([summary.parts["levels"].count for summary in self.summaries])
        self.costs = np.array([hierarchy.cost(lane) for lane in used])
        self.columns = level_columns(problem, plan)
        self.estimands = self.columns.estimands
        ends = np.cumsum([len(estimand.columns) for estimand in self.estimands]).tolist()
        self.places = [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]
        self._levels, self._fine = (
            Moments.join([self._part(level, group)[0][None] for level in range(len(used))]) for group in (TERM, FINE)
        )
        exponent = np.maximum(self._levels.table[EXPONENT], self._fine.table[EXPONENT]).max(axis=0)
        self._levels, self._fine = self._levels.rescaled(exponent), self._fine.rescaled(exponent)
        self._total, self._tail_checks = self._sum(), dict[int, tuple[Array, Array]]()
        self.fits = [
            delta_method.fit(item.function, self._total, item.columns, Controls.none(), item.is_formula)
            for item in self.estimands
        ]
        self.terms = self._terms()

    @property
    def spent(self) -> float:
        """The cost of all samples, with those of levels that are left out."""
        return sum(
            summary.n / evaluations_per_sample(lane) * self.hierarchy.cost(lane) for lane, summary in self.lanes.items()
        )

    @functools.cached_property
    def failed(self) -> list[int]:
        """The levels at which the model has failed."""
        tallies = (summary.parts[UNSTABLE] for summary in self.lanes.values() if UNSTABLE in summary.parts)
        return sorted({int(level) for tally in tallies for level in tally.counts})

    @functools.cached_property
    def stable_base(self) -> int:
        """The lowest base that leaves out every level that has failed, or looks unstable."""
        found = [self.base, *(level + 1 for level in self.failed)]
        for level in range(self.base + 1, min(self.top, self.hierarchy.last_base) + 1):
            parts = self.lanes[difference_lane(level)].parts
            if UNSTABLE not in parts and are_unstable(parts["levels"]):
                found.append(level)
        if self.base < min(self.top, self.hierarchy.last_base):
            # The base has the most samples, so it alone may show an explosion that is rare.
            alone, finer = self._part(0, TERM)[0], self._part(1, FINE)[0]
            if (_spread_ratio(alone, finer) > 30 * max(alone.count / finer.count, 1) ** 0.5).any():
                found.append(self.base + 1)
        return max(found)

    @functools.cached_property
    def reach(self) -> Array:
        """The terms' reach; but a level whose samples are all alike may hold one as extreme as the level before."""
        reach = self.terms.reach.copy()
        reach[0] = np.where(reach[0] > 0, reach[0], reach.max(axis=0))
        for level in range(1, len(reach)):
            reach[level] = np.where(reach[level] > 0, reach[level], reach[level - 1])
        return reach

    @functools.cached_property
    def missed(self) -> Array:
        """The effect on each term's mean of one extreme sample that it may have missed: (2, levels, elements)."""
        return np.where(self.terms.reach > 0, self.terms.excess, self.reach / self.units[:, None])

    @functools.cached_property
    def cautious_variance(self) -> Array:
        """Each term's variance, raised for what its samples may have missed.

        A fine level has few samples, which may hold none of the rare large differences that a barrier or a digital
        payoff gives. Until it has enough, its variance is at least half of what the levels before it predict.
        """
        samples, kurtosis = self.samples[:, None], self.terms.kurtosis
        variance = self.terms.variance + 2 * samples * np.square(self.missed.max(axis=0))
        if not self.hierarchy.is_open:
            return variance
        for level in range(2, len(variance)):
            before, earlier = variance[level - 1], variance[level - 2]
            fall = np.clip(before / np.where(earlier > 0, earlier, np.inf), 1 / 16, 1) if level > 2 else 1 / 4
            is_sure = (self.units[level] >= _SURE_HITS * kurtosis[level - 1]) | (self.terms.reach[level - 1] == 0)
            variance[level] = np.maximum(variance[level], np.where(is_sure, 0, before * fall / 2))
        return variance

    @functools.cached_property
    def squared_errors(self) -> Array:
        """The squared standard error of each term's mean."""
        return self.terms.variance / self.samples[:, None]

    @functools.cached_property
    def stderr(self) -> Array:
        """The standard error of each element."""
        return np.sqrt(self.squared_errors.sum(axis=0))

    @property
    def near_zero(self) -> Flags:
        """Whether the sum of each column's means is within 5 standard errors of 0."""
        return np.abs(self._total.table[MEAN]) <= 5 * np.sqrt(self._total.table[M2] / 2)

    def tail_checks(self, level: int) -> tuple[Array, Array]:
        """For each column of a level's own output: its unusual samples, if few, and the shape of any heavy tail."""
        if level not in self._tail_checks:
            moments, tails = self._part(level, FINE)
            self._tail_checks[level] = (
                diagnostics.unusual_count(tails, moments.count),
                diagnostics.heavy_tail_shape(tails, moments),
            )
        return self._tail_checks[level]

    def _part(self, level: int, group: int) -> tuple[Moments, Tails]:
        """The summaries of the group `TERM` or `FINE`, `level` levels above the base. At the base the two are one."""
        parts, group, width = self.summaries[level].parts, group if level else TERM, self.columns.width
        extremes = parts["tails"].extremes[:, group * width : (group + 1) * width]
        return parts["levels"][group], Tails(extremes, parts["tails"].exponent)

    def _sum(self) -> Moments:
        """The moments of two samples whose mean has the value and the error of the sum of the levels' means."""
        table, weights = self._levels.table[:, 0].copy(), 2 / (self.units * np.maximum(self.units - 1, 1))
        table[COUNT], table[MEAN], table[M2] = 2, self._levels.table[MEAN].sum(axis=0), weights @ self._levels.table[M2]
        return Moments(table, weights @ self._levels.cross, self._levels.pairs)

    def _terms(self) -> LevelTerms:
        table, units = self._levels.table, self.units[:, None]
        squares = np.where(table[M2] > 0, table[M2], np.inf)
        kurtosis, reach, excess = self._shapes(squares)
        skewness = table[M3] / squares / np.sqrt(squares)  # of the mean
        parts = []
        for estimand, fit in zip(self.estimands, self.fits, strict=True):
            columns, gradient = estimand.columns, np.nan_to_num(fit.gradient, posinf=0, neginf=0)
            variance, fine_variance = (
                np.maximum(np.einsum("ea,leab,eb->le", gradient, products, gradient), 0) / np.maximum(units - 1, 1)
                for products in (
                    side.products(columns[:, :, None], columns[:, None]) for side in (self._levels, self._fine)
                )
            )
            # The shape of a combination of columns is not kept, so it is taken to be that of the worst of them.
            error, rows = np.sqrt(variance / units), self.samples[:, None] / units
            skew = skewness[:, columns[:, 0]] if estimand.is_mean else np.abs(skewness[:, columns]).max(axis=-1)
            ends = excess[..., columns].max(axis=-1)
            parts.append(
                LevelTerms(
                    mean=(table[MEAN][:, columns] * gradient).sum(axis=-1),
                    variance=variance * rows,
                    fine_variance=fine_variance * rows,
                    third=skew * error**3,
                    kurtosis=kurtosis[:, columns].max(axis=-1),
                    reach=reach[:, columns].max(axis=-1) * np.sqrt(variance),
                    excess=(ends if estimand.is_mean else np.broadcast_to(ends.max(axis=0), ends.shape)) * error,
                )
            )
        return LevelTerms(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def _shapes(self, squares: Array) -> tuple[Array, Array, Array]:
        """Each column's kurtosis, its reach in standard deviations, and its excess in standard errors, by level."""
        table, tails = self._levels.table, [self._part(level, TERM)[1] for level in range(len(self.units))]
        depth = min(part.extremes.shape[-1] for part in tails)
        shifts = np.array([part.exponent for part in tails])[:, None] - table[EXPONENT]
        extremes = unscale(np.stack([part.extremes[..., -depth:] for part in tails], axis=1), shifts[..., None])
        distances = np.maximum(extremes - np.stack([table[MEAN], -table[MEAN]])[..., None], 0)
        shares = np.square(distances) / squares[..., None]  # of the sum of squares
        units = self.units[:, None]
        excess = diagnostics.excess_over_normal(shares[::-1, ..., -1], units)
        excess[:, 0] = np.maximum(excess[:, 0], diagnostics.long_tail_excess(tails[0], self._part(0, TERM)[0]))
        return np.square(shares).sum(axis=(0, -1)) * units, np.sqrt(shares[..., -1].max(axis=0) * units), excess


_LAST_MADE: list[tuple[object, LevelStatistics]] = []


def level_statistics(problem: Problem, evidence: list[Evidence]) -> LevelStatistics:
    """`LevelStatistics(problem, evidence)`, cached, since a stopping test and the sizing that follows it both ask."""
    key: object = [(run.plan, run.lanes) for run in evidence]
    last = _LAST_MADE[-1:]
    if not last or last[0][0] != key:
        last = _LAST_MADE[:] = [(key, LevelStatistics(problem, evidence))]
    return last[0][1]
