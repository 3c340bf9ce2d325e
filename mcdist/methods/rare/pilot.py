"""The pilot of both rare-event methods: find levels up to the event, search for other regions, and fit a proposal.

A region is a part of the event, which one Gaussian of the mixture covers. For a path, a tilt of its steps may serve
instead. Under a small budget, a first-order search is tried before the levels.
"""

import math
from dataclasses import replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import Pilot
from mcdist.methods.rare.design_points import DesignPointSearch
from mcdist.methods.rare.first_order import FirstOrderSearch
from mcdist.methods.rare.fitting.hits import RareEventPilot, sample_hits
from mcdist.methods.rare.fitting.mixture import fit_mixture
from mcdist.methods.rare.fitting.tilt import fit_tilt
from mcdist.methods.rare.intermediate_levels import Climb, IntermediateLevels
from mcdist.methods.rare.loops import climb_levels, find_period, lengthen_loop
from mcdist.methods.rare.moves import FEW_INPUTS
from mcdist.methods.rare.outward_search import search_outwards
from mcdist.methods.rare.proposals.gaussian_mixture import Gaussian
from mcdist.methods.rare.score import MIN_LOG_MASS, aim_of, reliability_index, score_dimension, score_plan
from mcdist.methods.rare.sizes import PilotSizes
from mcdist.methods.steered import dimension, is_complete, parsed_trace
from mcdist.model.calls.faults import OutOfCalls
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.streams.inversion.spaces import special

_MAX_REGIONS, _MANY_REGIONS = 256, 3
_MAX_SEARCHES = 4
_NOTICEABLE_SHARE = 0.003
# A point whose weight is this many times the probability is one that the proposal almost never draws.
_LOG_UNCOVERED = math.log(3000)
# Shares of effective hits among a proposal's samples: one that needs no better, and one that will do.
_GOOD_EFFICIENCY, _FAIR_EFFICIENCY = 0.04, 0.005
_MIN_BUDGET_FOR_LEVELS = 8000
_FIRST_ORDER_SHARE = 0.25  # of a budget


def run_pilot(name: str, problem: Problem, profile: Profile, effort: int) -> Pilot[RareEventPilot]:
    """Run the pilot for the method `name`. `effort` multiplies the numbers of chains, samples, starts and calls."""
    plan, spent = (yield from score_plan(name, problem, profile)), 0
    if suits_first_order(problem, plan, effort, problem.budget):
        pilot = yield from first_order_pilot(problem, plan, effort, problem.budget)
        if pilot.intermediate.common or is_good_enough(pilot, problem.budget):
            return pilot
        spent = pilot.evaluations
    pilot = yield from climb_levels(problem, plan, effort, problem.budget - spent, Climb(may_stop_for_inputs=True))
    if not pilot.intermediate.common:
        left, is_stalled = problem.budget - spent - pilot.evaluations, pilot.intermediate.failure_samples is None
        is_path = _step_rows(pilot) is not None or parsed_trace(plan.traces[0]).variable
        # Subset simulation follows the score, so it has no use for failure samples that the score does not lead to.
        if is_stalled and is_path and name != "subset" and left > 2 * _MIN_BUDGET_FOR_LEVELS:
            pilot = yield from _from_outside(problem, pilot, effort, left)
        yield from find_proposal(problem, pilot)
    pilot.evaluations += spent
    return pilot


def suits_first_order(problem: Problem, plan: Plan, effort: int, budget: float) -> bool:
    """Whether the budget is too small for the usual pilot, and pays for a few gradients that can be trusted."""
    is_reduced = PilotSizes.of(problem, dimension(plan), effort, budget).is_reduced
    is_fixed = is_complete(plan) and not parsed_trace(plan.traces[0]).variable
    return is_reduced and is_fixed and 3 * (dimension(plan) + 4) <= _FIRST_ORDER_SHARE * budget


def is_good_enough(pilot: RareEventPilot, budget: float) -> bool:
    """Whether a first-order pilot's proposal is efficient; or hits the event, and too little is left to do better."""
    return pilot.efficiency >= _GOOD_EFFICIENCY or (pilot.hits is not None and budget < _MIN_BUDGET_FOR_LEVELS)


def first_order_pilot(problem: Problem, plan: Plan, effort: int, budget: float) -> Pilot[RareEventPilot]:
    """Find design points by FORM, and try the mixture that they give."""
    sizes, levels = PilotSizes.of(problem, dimension(plan), effort, budget), IntermediateLevels()
    pilot = RareEventPilot(plan, levels, replace(sizes, samples=int(min(max(budget / 10, 16), 4096))))
    search = FirstOrderSearch(
        plan, problem.seed, aim_of(problem, plan).threshold, min(_FIRST_ORDER_SHARE * budget, 1000 * dimension(plan))
    )
    yield from search.run()
    levels.common, levels.values = search.is_common, set(np.unique(search.scores)[:3].tolist())
    pilot.evaluations, pilot.exhaustive, pilot.is_first_order = search.evaluations, search.thorough, True
    if search.centres.size and not levels.common:
        logs = special().log_ndtr(-np.linalg.norm(search.centres, axis=0))
        pilot.regions, pilot.shares = list(map(Gaussian.beyond_plane, search.centres.T)), special().softmax(logs)
        yield from fit_mixture(problem, pilot)
    return pilot


def _from_outside(problem: Problem, stalled: RareEventPilot, effort: int, budget: float) -> Pilot[RareEventPilot]:
    """Find failure samples of a path whose score does not lead to the event, such as a flag or a last position.

    A path has too many ways to the event for the design-point search, and a tilt needs samples to start from.
    """
    plan, spent, _, start = yield from search_outwards(problem, stalled.plan, effort, budget / 2, True)
    stalled.evaluations += spent
    if start is None:
        return stalled
    pilot = yield from climb_levels(problem, plan, effort, budget - spent, Climb(None, start, may_stop_for_inputs=True))
    stalled.evaluations += pilot.evaluations
    if pilot.intermediate.failure_samples is None:
        return stalled
    return replace(pilot, evaluations=stalled.evaluations, stalled=stalled.intermediate, may_jump=True)


def find_proposal(problem: Problem, pilot: RareEventPilot) -> Pilot[None]:
    """Fit a proposal to the pilot's aim, updating `pilot` in place. If the budget ends, the fit so far stands."""
    yield from find_period(problem, pilot)
    if is_path := pilot.intermediate.failure_samples is not None and _step_rows(pilot) is not None:
        lengthen_loop(problem, pilot)
    plan, sizes = pilot.plan, pilot.sizes
    centres = np.empty((score_dimension(plan), 0))
    search = DesignPointSearch(
        plan, problem.seed, sizes.samples, sizes.max_starts, sizes.calls, sizes.use_gradients, centres, pilot.may_jump
    )
    trace, tilted = parsed_trace(plan.traces[0]), replace(pilot, evaluations=0)
    try:
        # A loop of no fixed length seldom suits a mixture. Any other path may, so that gets a short try first.
        if is_path and trace.variable and (yield from _tilt_suffices(problem, tilted, search)):
            return
        may_tilt = is_path and not trace.variable
        index = yield from _first_regions(problem, pilot, search, may_tilt)
        if may_tilt and pilot.efficiency < _GOOD_EFFICIENCY / 2:
            if (yield from _tilt_suffices(problem, tilted, search)) and tilted.efficiency > pilot.efficiency:
                return
            yield from fit_mixture(problem, pilot)
        if pilot.regions:
            yield from _further_regions(problem, pilot, search, index)
    except OutOfCalls:
        if not (pilot.regions or tilted.tilt):
            raise
        pilot.exhaustive = False
    finally:
        pilot.evaluations += search.evaluations + tilted.evaluations
        if tilted.efficiency > pilot.efficiency:
            pilot.adopt_tilt(tilted)
        if pilot.log_probability < MIN_LOG_MASS:
            pilot.regions, pilot.tilt = [], None


def _step_rows(pilot: RareEventPilot) -> np.ndarray | None:
    return parsed_trace(pilot.plan.traces[0]).step_rows()


def _tilt_suffices(problem: Problem, pilot: RareEventPilot, search: DesignPointSearch) -> Pilot[bool]:
    """Fit a tilt of the steps, and return whether it is efficient, and no single input is another way to the event."""
    samples = pilot.intermediate.failure_samples
    assert samples is not None
    yield from fit_tilt(problem, pilot, aim_of(problem, pilot.plan).model_inputs(samples))
    if pilot.efficiency < _FAIR_EFFICIENCY:
        return False
    jumps = np.linalg.norm((yield from search.on_axes(floored_index(pilot.log_probability))), axis=0)
    return bool(special().ndtr(-jumps).sum() < _NOTICEABLE_SHARE * math.exp(pilot.log_probability))


def _first_regions(
    problem: Problem, pilot: RareEventPilot, search: DesignPointSearch, is_brief: bool
) -> Pilot[float | None]:
    """Fit a mixture to the failure samples, if any, and to one search. Returns the levels' reliability index, if any.

    If it `is_brief`, the fit is given up after a few rounds unless it is going well.
    """
    failure_samples, index, aim = pilot.intermediate.failure_samples, None, aim_of(problem, pilot.plan)
    is_translated = False
    if failure_samples is not None:
        index, count = floored_index(pilot.intermediate.log_masses[-1]), failure_samples.shape[1]
        pilot.regions, pilot.shares = [_overall_gaussian(aim.model_inputs(failure_samples), index)], np.ones(1)
        pilot.log_probability = pilot.intermediate.log_masses[-1]
        yield from search.search_from(failure_samples[:, :: max(1, 4 * count // search.max_starts)], index)
        if search.centres.shape[1] >= _MANY_REGIONS and (rows := _step_rows(pilot)) is not None:
            known = search.centres.shape[1]
            yield from search.translate(rows, index)
            is_translated = search.centres.shape[1] > known + _MANY_REGIONS
    yield from search.find_new(index)
    _add_regions(pilot, aim.model_inputs(search.centres))
    if not pilot.regions:
        return index
    if not (is_translated and (yield from _design_points_suffice(problem, pilot, aim.model_inputs(search.centres)))):
        yield from fit_mixture(problem, pilot, _GOOD_EFFICIENCY / 2 * is_brief)
    return index


def _further_regions(
    problem: Problem, pilot: RareEventPilot, search: DesignPointSearch, index: float | None
) -> Pilot[None]:
    """Repeat the search until it seems complete, or finds nothing of note that the proposal does not cover."""
    aim = aim_of(problem, pilot.plan)
    settled = search.thorough and index is not None and search.centres.shape[1] < _MAX_REGIONS
    for _ in range(1, _MAX_SEARCHES):
        if settled or pilot.log_probability < MIN_LOG_MASS:
            return
        if pilot.evaluations + search.evaluations > pilot.sizes.budget:
            break
        new = yield from search.find_new(floored_index(pilot.log_probability))
        before, known = pilot.proposal(), pilot.log_probability
        uncovered = min(known + _LOG_UNCOVERED, 0)
        new = aim.model_inputs(new[:, before.log_weights(aim.model_inputs(new)) + aim.log_sizes(new) > uncovered])
        if not new.size:
            return
        if len(pilot.regions) >= _MAX_REGIONS:
            break
        _add_regions(pilot, new)
        hits = yield from fit_mixture(problem, pilot)
        gained = hits.weights[before.log_weights(hits.points) + hits.log_sizes > uncovered].sum() if hits else 0.0
        settled = search.thorough or gained < _NOTICEABLE_SHARE
    pilot.exhaustive = bool(settled) and len(pilot.regions) < _MAX_REGIONS


def _design_points_suffice(problem: Problem, pilot: RareEventPilot, centres: Array) -> Pilot[bool]:
    """Try a mixture that the design points give as they are, and keep it if it is efficient.

    Among many regions each gets so few hits that a fit would add more noise than it removes.
    """
    squares = np.square(centres[:, :_MAX_REGIONS]).sum(axis=0)
    regions = list(map(Gaussian.standard_at, (centres[:, :_MAX_REGIONS] * (1 + 1 / np.maximum(squares, 1))).T))
    shares = special().softmax(special().log_ndtr(-np.sqrt(squares)))
    tried = replace(pilot, regions=regions, shares=shares)
    yield from sample_hits(problem, tried, tried.mixture(), pilot.sizes.samples)
    if tried.efficiency >= _GOOD_EFFICIENCY:
        vars(pilot).update(vars(tried))
    pilot.evaluations, pilot.chunks_drawn = tried.evaluations, tried.chunks_drawn
    return tried.efficiency >= _GOOD_EFFICIENCY


def _overall_gaussian(failure_samples: Array, index: float) -> Gaussian:
    """Fit one Gaussian to all of the event, which suits an event with no distinct design point, such as a shell."""
    size, count = failure_samples.shape
    weights, effective_n = np.full(count, 1 / count), chain_sample_size(failure_samples, index)
    return Gaussian.standard_at(np.zeros(size)).refitted(failure_samples, weights, effective_n, rough=True)


def chain_sample_size(failure_samples: Array, index: float) -> float:
    """The number of independent samples that the failure samples are worth.

    The samples descend from few chains, so their mean is noisy. Its true length is about β + 1/β, where β is `index`,
    the reliability index, so any excess over that measures the noise.
    """
    size, count = failure_samples.shape
    excess = float(np.square(failure_samples.mean(axis=1)).sum()) - (index + 1 / index) ** 2
    return min(count / 16, size / excess) if excess > 0 and size > FEW_INPUTS else count / 16


def floored_index(log_probability: float) -> float:
    """The reliability index of a probability, but at least 1."""
    return max(float(reliability_index(min(log_probability, -1.0))), 1.0)


def _add_regions(pilot: RareEventPilot, centres: Array) -> None:
    """Add a region of unit variance at each column of `centres`, up to `_MAX_REGIONS` in all."""
    new = [Gaussian.standard_at(centre) for centre in centres.T[: _MAX_REGIONS - len(pilot.regions)]]
    if new:
        pilot.regions = [*pilot.regions, *new]
        shares = np.append(pilot.shares, np.full(len(new), 2 / len(new)))
        pilot.shares = shares / shares.sum()
