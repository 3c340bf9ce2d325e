"""Which levels the next stopping test uses, and how many samples each needs.

A run goes through one sequence of sizes, whatever its target. Each step adds a share to the cost, and spends it where
it narrows the intervals most: on samples in proportion to √(variance / cost), or on a finer level.
"""

import math

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Evidence, Plan
from mcdist.methods.multilevel.bias import Z_95, Convergence, convergence, variance_rate
from mcdist.methods.multilevel.hierarchy import MIN_DIFFERENCES, Hierarchy, base_lane, difference_lane
from mcdist.methods.multilevel.statistics import LevelStatistics, level_statistics
from mcdist.stats.codec import Array

# While the rate of convergence is in doubt, finer levels are added readily until there are this many differences; or,
# if their means show nothing but noise, the second number.
_MAX_EXPLORED, _MAX_EXPLORED_IN_NOISE = 10, 6
LATE_EXPLORING_SHARE = 0.01  # of the cost, that a finer level may take beyond `_MAX_EXPLORED`
_MIN_GROWTH = 0.05  # of the cost, from one test to the next
_MIN_SHARE = 0.005  # of the cost, for every level, so that none rests on its first few samples for good
_MIN_UNITS, _MIN_REPLICATIONS = 16, 8
_HITS = 10  # a level needs this many times as many samples as its kurtosis: about as many rare differences
_NEGLIGIBLE = 1 / 16  # of the error: an extreme sample that moves the mean by less does not matter


def first_sizes(plan: Plan, base: int) -> dict[int, float]:
    """The samples, by lane, with which a sum from this base begins."""
    hierarchy = Hierarchy.of(plan)
    return {lane: _min_samples(plan, lane) for lane in hierarchy.lanes(base, hierarchy.min_top(base))}


def _min_samples(plan: Plan, lane: int) -> int:
    first = Hierarchy.of(plan).chunks[lane // 2][0]
    return first * _MIN_UNITS if plan.profile.dependence else max(first, _MIN_REPLICATIONS)


def further_samples(problem: Problem, evidence: list[Evidence]) -> dict[int, float]:
    """The samples to add, by lane, to those in the evidence."""
    plan = evidence[0].plan
    if not any(run.n for run in evidence):
        return first_sizes(plan, Hierarchy.of(plan).first)
    with np.errstate(all="ignore"):
        if (levels := level_statistics(problem, evidence)).stable_base > levels.base:
            return {lane: n for lane, n in first_sizes(plan, levels.stable_base).items() if lane not in levels.lanes}
        allocation = _Allocation(problem, levels)
        return allocation.cheaper_base() or allocation.further_samples()


def exploring_share(levels: LevelStatistics, found: Convergence) -> Array:
    """For each element whose rate is in doubt, the share of the cost that a finer level may take to clear it up."""
    terms, differences, (rate, error) = levels.terms, levels.top - levels.base, variance_rate(levels)
    doubtful = found.slow | found.unclear
    # A finer level's mean must stand out of its noise: as the last few would, or as it will if the variance falls fast.
    recent = np.square(terms.mean[-MIN_DIFFERENCES:] * np.array([[0.25], [0.5], [1]])).max(axis=0)
    stands_out = recent * levels.samples[-1] > 4 * levels.cautious_variance[-1]
    by_mean = doubtful & found.significant & (stands_out | (rate > 0.5))
    # The variance may only be starting to fall; or all these levels may be unstable, or too coarse to show anything.
    may_fall = (rate + 2 * error > 0) | (terms.variance[-1] > terms.fine_variance[-1] / 2)
    in_noise = np.where(found.is_flat.all(), 0.25, 0.05 * (doubtful & may_fall & (not levels.hierarchy.bypassed)))
    # Means that have changed much of late may be passing a hump, and are not yet steadily slow.
    sizes = np.abs(terms.mean[1:][-_MAX_EXPLORED:])
    is_early = (differences < _MAX_EXPLORED) | ((sizes.max(axis=0) > 8 * sizes.min(axis=0)) & (rate > 0.5))
    shares = np.maximum(
        by_mean * np.where(is_early, 0.25, LATE_EXPLORING_SHARE),
        in_noise * (differences < _MAX_EXPLORED_IN_NOISE),
    )
    return shares * (levels.top + 1 < len(levels.hierarchy.values))


class _Allocation:
    """One step of a run whose levels are stable."""

    def __init__(self, problem: Problem, levels: LevelStatistics) -> None:
        self._levels, self._hierarchy = levels, levels.hierarchy
        self._variance = np.nan_to_num(levels.cautious_variance, posinf=0)  # a formula at a pole has none
        self._cost = float(levels.samples @ levels.costs)
        self._stderr = np.sqrt((self._variance / levels.samples[:, None]).sum(axis=0))
        self._convergence = convergence(levels) if self._hierarchy.is_open else None
        self._growth = max(self._early_growth(problem.facts.vectorized), _MIN_GROWTH)
        # Each estimate counts alike, and each of its elements against the least error that it could have by itself.
        self._work = np.sqrt(self._variance * levels.costs[:, None]).sum(axis=0)
        shares = np.concatenate(
            [np.full(size := len(item.columns), (not item.is_byproduct) / size) for item in levels.estimands]
        )
        self._weights = np.where(self._work > 0, shares / self._work**2, 0)
        self._weights[~np.isfinite(self._weights)] = 0

    def _early_growth(self, vectorized: bool) -> float:
        """The share of the cost that a step adds: large while the stopping tests would take longer than the samples."""
        if not vectorized:
            return min(math.sqrt(4 / self._levels.samples.sum()), 0.5)
        if self._hierarchy.cost_source == "draws":
            return min(math.sqrt(2**18 / self._cost), 1.0)
        return min(math.sqrt(2**9 / self._levels.samples.sum()), 0.5)

    def cheaper_base(self) -> dict[int, float]:
        """The samples for a finer base, by its lane, if that makes the sum cheaper by more than the change costs."""
        levels, hierarchy = self._levels, self._hierarchy
        terms, fine = self._variance @ self._weights, levels.terms.fine_variance @ self._weights
        highest = min(levels.top - MIN_DIFFERENCES * hierarchy.is_open, hierarchy.last_base) - levels.base
        if hierarchy.is_open and not terms[-1] < min(fine[-1], terms[-3]) / 2:
            return {}  # with a weak coupling, every base would give way to the next
        work, kurtosis = np.sqrt(terms * levels.costs), levels.terms.kurtosis[0][self._weights > 0].max(initial=0)
        found, least = {}, 0.95 * work.sum()
        for i in range(1, highest + 1):
            variance = max(fine[i], terms[0] / 16) * (1 + 2 * math.sqrt(kurtosis / levels.units[i]))
            lane = base_lane(levels.base + i)
            total = math.sqrt(variance * hierarchy.cost(lane)) + work[i + 1 :].sum()
            # The new base starts as precise as what it replaces. The run is taken to go on to thrice its cost.
            size = max(variance / (terms / levels.samples)[: i + 1].sum(), _min_samples(levels.plan, lane))
            pays = size * hierarchy.cost(lane) < 2 * self._cost * (1 - (total / work.sum()) ** 2) or self._growth >= 0.5
            if total < least and pays and levels.units[i] >= max(_HITS * kurtosis, 2 * _MIN_UNITS):
                found, least = {lane: size}, total
        return found

    def further_samples(self) -> dict[int, float]:
        """The samples to add, by lane."""
        levels, budget = self._levels, self._growth * self._cost
        needed = self._needed()
        # A heavy tail would ask for samples without end, so this need gets at most the step's own budget.
        lacking = np.maximum(needed[:-1] - levels.samples, 0)
        lacking *= min(1.0, budget / max(lacking @ levels.costs, 1e-300))
        sizes = np.maximum(levels.samples + lacking, _MIN_SHARE * self._cost / levels.costs)
        added, lanes = {}, self._hierarchy.lanes(levels.base, levels.top + 1)
        if self._convergence and levels.top + 1 < len(self._hierarchy.values):
            size = max(needed[-1], _min_samples(levels.plan, lanes[-1]))
            if self._wants_level(self._convergence, size * (cost := self._hierarchy.cost(lanes[-1]))):
                # It starts with about its share, or the error would leap.
                fall = min((self._variance[-1] @ self._weights) / (self._variance[-2] @ self._weights), 1.0)
                size = max(size, np.nan_to_num(0.7 * levels.samples[-1] * np.sqrt(fall * levels.costs[-1] / cost)))
                added[lanes[-1]], budget = size, budget - size * cost
        budget -= (sizes - levels.samples) @ levels.costs
        sizes = _filled(sizes, self._shape(), levels.costs, budget)
        return added | {lane: more for lane, more in zip(lanes, sizes - levels.samples, strict=False) if more > 0}

    def _shape(self) -> Array:
        """The best sizes of the levels, up to a factor."""
        levels, variance = self._levels, self._variance.copy()
        if self._convergence:
            # The noise of the last means widens the interval a second time, through the bound on the bias.
            noise = (variance / levels.samples[:, None])[-MIN_DIFFERENCES:].sum(axis=0)
            doubt = np.clip(self._convergence.bound - self._convergence.likely, 0, 12 * np.sqrt(noise))
            variance[-MIN_DIFFERENCES:] *= 1 + np.minimum(np.nan_to_num(doubt * self._stderr / (Z_95 * noise)), 100)
        pooled = variance @ self._weights
        return np.sqrt(pooled / levels.costs) if pooled.any() else 1 / levels.costs

    def _needed(self) -> Array:
        """The samples that each level, and one more, needs to show its rare large differences, if those matter."""
        levels, counted = self._levels, self._weights > 0
        kurtosis, reach = (np.vstack([part, np.zeros(part.shape[1])]) for part in (levels.terms.kurtosis, levels.reach))
        if self._hierarchy.is_open:  # they get rarer from level to level, and no smaller
            kurtosis[2:], reach[2:] = np.maximum(kurtosis[2:], 1.4 * kurtosis[1:-1]), np.maximum(reach[2:], reach[1:-1])
        error = self._stderr + (self._convergence.likely / Z_95 if self._convergence else 0)
        units = np.minimum(_HITS * (kurtosis - 3), reach / (_NEGLIGIBLE * error))[:, counted]
        rows = levels.samples / levels.units
        return units.max(axis=1, initial=0) * np.append(rows, rows[-1])

    def _wants_level(self, found: Convergence, cost: float) -> bool:
        """Whether a finer level, whose first samples have this cost, is worth more than those that it displaces."""
        levels, hierarchy = self._levels, self._hierarchy
        counted = np.concatenate([np.full(len(item.columns), not item.is_byproduct) for item in levels.estimands])
        if hierarchy.cost_source == "assumed" and levels.samples.sum() < levels.plan.profile.min_n:
            # No tolerance can end the run yet, and a mesh may cost far more than is assumed: take it to be 2-D.
            cost *= hierarchy.costs[levels.top] / hierarchy.costs[levels.base]
        if cost <= self._cost * exploring_share(levels, found)[counted].max():
            return True
        total = self._cost * (1 + self._growth)
        if cost >= total / 2:
            return False
        fall = np.exp2(-np.clip(np.nan_to_num(variance_rate(levels)[0]), 0, 4))
        work = self._work + np.sqrt(self._variance[-1] * fall * hierarchy.cost(difference_lane(levels.top + 1)))
        loss = Z_95 * (work / math.sqrt(total - cost) - self._work / math.sqrt(total))
        saving = found.likely * (1 - np.exp2(-np.clip(np.nan_to_num(found.rate, nan=1), 0.3, 2)))
        # A cost that is only assumed may grow much faster than it is thought to.
        least = Z_95 * self._stderr / 4 * (hierarchy.cost_source == "assumed")
        return bool((counted & ~found.slow & (saving > np.maximum(loss, least))).any())


def _filled(sizes: Array, shape: Array, costs: Array, budget: float) -> Array:
    """Spend the budget on raising those sizes that are furthest below a multiple of `shape`."""
    if budget <= 0:
        return sizes
    order = np.argsort(np.where(shape > 0, sizes / shape, np.inf), kind="stable")
    # The multiple, if only the first k were raised. The true one is the least of these.
    multiples = (budget + np.cumsum((sizes * costs)[order])) / np.cumsum((shape * costs)[order])
    return np.maximum(sizes, multiples.min() * shape)
