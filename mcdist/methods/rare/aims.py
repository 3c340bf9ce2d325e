"""The pilots of `cross-entropy` with no event: one for each rare or heavy mean, and one for each far quantile.

Each states its question as an event (`Aim` in score.py), and then runs the pilot for events.
"""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot, sized
from mcdist.methods.rare.first_order import FirstOrderSearch
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.rare.fitting.mixture import fit_mixture
from mcdist.methods.rare.fitting.tilt import fit_tilt
from mcdist.methods.rare.intermediate_levels import MAX_OPEN_LEVELS, Climb, IntermediateLevels
from mcdist.methods.rare.loops import climb_levels
from mcdist.methods.rare.moves import CHAIN_LENGTH
from mcdist.methods.rare.outward_search import search_outwards
from mcdist.methods.rare.pilot import find_proposal, first_order_pilot, is_good_enough, suits_first_order
from mcdist.methods.rare.score import MASS, SURVEY_LANE, Aim, aimed, reliability_index, score_plan
from mcdist.methods.rare.sizes import PilotSizes
from mcdist.methods.steered import dimension
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.profile import Profile, sketched
from mcdist.stats.codec import Array
from mcdist.stats.moments import Moments
from mcdist.stats.summary import merge_all
from mcdist.streams.inversion.spaces import special
from mcdist.streams.seeding import Stage, derive_seed

FAR_TAIL = 0.02  # a quantile with no more than this beyond it gets a proposal
MAX_VARIATION = 2.0  # and so does a mean whose |output| has a higher coefficient of variation
_MAX_MEANS, _MAX_QUANTILES = 4, 6
_SURVEY_SAMPLES, _SURVEY_REPLICATIONS = 2048, 256
_TAIL_MARGIN = 2.5  # the proposal covers this many times the tail, since the pilot's quantile is rough
_DEEP_TAIL, _DEEPER = 0.005, 100  # a tail below this is also searched where it is this many times thinner
_SPARE_PILOTS = 8  # but only if the budget left would pay for this many like its own
_MAX_CAPPED_SHARE = 0.05  # of the samples above the last level of MASS, whose |output| may exceed that level
_MIN_SEARCH_INDEX = 5.0
_FAR_INPUT, _MAX_FAR_SHARE = 25.0, 0.002
_MAX_REAIMS, _MIN_REAIM_HITS = 8, 30

# By an output's row and whether it is the upper tail: the share beyond its furthest quantile, and that pilot's cost.
_Tails = dict[tuple[int, bool], tuple[float, int]]


@dataclass
class Aims:
    """The pilots that found something, each with its aim in its plan; and what else the run must know.

    Attributes
    ----------
    deeper
        Further pilots, beyond the far quantiles, for their expected shortfalls. They only add to the proposal.
    serves_others
        Whether some estimate has no pilot of its own, and so relies on the defensive samples.
    unreached, unbounded
        The rows of the outputs that were 0 wherever a pilot looked, and of those whose mean had no end.
    """

    plan: Plan
    pilots: list[RareEventPilot] = field(default_factory=list)
    deeper: list[RareEventPilot] = field(default_factory=list)
    serves_others: bool = False
    unreached: list[int] = field(default_factory=list)
    unbounded: list[int] = field(default_factory=list)
    evaluations: int = 0


def far_quantiles(problem: Problem, profile: Profile) -> list[tuple[str, float]]:
    """The output and the level of each quantile that gets a proposal, the furthest first."""
    levels = sorted((p for p in problem.definition.quantiles if min(p, 1 - p) <= FAR_TAIL), key=lambda p: min(p, 1 - p))
    return [(name, p) for p in levels for name in sketched(problem, profile.outputs)][:_MAX_QUANTILES]


def run_pilots(name: str, problem: Problem, profile: Profile, effort: int) -> Pilot[Aims]:
    """Run a pilot for each far quantile, and for the means that plain samples show to be rare or heavy."""
    places, found = rows_by_name(profile.outputs), Aims((yield from score_plan(name, problem, profile)))
    rows = [
        row for own, at in places.items() if own not in problem.facts.auxiliaries for row in range(at.start, at.stop)
    ]
    moments = yield from _survey(problem, profile, found)
    is_hard = ~(moments.deviation < MAX_VARIATION * moments.mean)
    hard = [row for row in rows if is_hard[row]]
    means = [hard[i] for i in dict.fromkeys(np.linspace(0, len(hard) - 1, _MAX_MEANS).astype(int))] if hard else []
    quantiles = [(places[output].start, p) for output, p in far_quantiles(problem, profile)]
    found.serves_others = len(means) < len(rows) or bool(problem.definition.quantiles or problem.definition.histogram)
    wanted = [functools.partial(_quantile_pilot, *quantile) for quantile in quantiles]
    wanted += [functools.partial(_mean_pilot, row, moments.mean[row] > 0) for row in means]
    tails: _Tails = {}
    for number, start in enumerate(wanted):
        own = replace(problem, run_seed=derive_seed(problem.run_seed, f"aim {number}"))
        # All proposals must have the same inputs, so only the first may lengthen a loop.
        climb = Climb(may_stop_for_inputs=not found.pilots)
        pilot = yield from start(own, found.plan, effort, problem.budget / len(wanted), climb)
        found.evaluations += pilot.evaluations
        if pilot.has_proposal:
            found.pilots.append(pilot)
            found.plan = replace(pilot.plan, data={})
            if number < len(quantiles):
                row, p = quantiles[number]
                tails.setdefault((row, p >= 0.5), (min(p, 1 - p), pilot.evaluations))
        if number >= len(quantiles) and _has_no_end(pilot):
            found.unbounded.append(means[number - len(quantiles)])
        elif number >= len(quantiles) and not pilot.has_proposal:
            found.unreached.append(means[number - len(quantiles)])
    yield from _search_deeper(problem, effort, tails, found)
    return found


def _search_deeper(problem: Problem, effort: int, tails: _Tails, found: Aims) -> Pilot[None]:
    """Add a pilot further out in each far tail.

    A second way to fail may hold too little of the tail for the quantile's pilot to find it, and yet be so severe that
    it moves the expected shortfall. Further out it holds much more.
    """
    for number, ((row, is_upper), (tail, cost)) in enumerate(tails.items()):
        left, p = problem.budget - found.evaluations, 1 - tail / _DEEPER if is_upper else tail / _DEEPER
        if tail < _DEEP_TAIL and left >= _SPARE_PILOTS * cost and 0 < p < 1:
            own = replace(problem, run_seed=derive_seed(problem.run_seed, f"deeper aim {number}"))
            pilot = yield from _quantile_pilot(row, p, own, found.plan, effort, left / 2, Climb())
            found.evaluations += pilot.evaluations
            if pilot.has_proposal:
                found.deeper.append(pilot)


def _has_no_end(pilot: RareEventPilot) -> bool:
    """Whether a mean's levels never settled, or its mass reaches to where inputs are clipped, as Cauchy's does."""
    if (hits := pilot.hits) is None:
        return pilot.plan.data.get("aim", Aim(0)).kind == MASS and len(pilot.intermediate.levels) >= MAX_OPEN_LEVELS
    return bool(hits.weights @ (np.abs(hits.points).max(axis=0) > _FAR_INPUT) > _MAX_FAR_SHARE)


def _survey(problem: Problem, profile: Profile, found: Aims) -> Pilot[Moments]:
    """The moments of the size of each output, over a few plain samples."""
    n = _SURVEY_SAMPLES if problem.facts.vectorized else _SURVEY_REPLICATIONS
    n = int(max(min(n, problem.budget / 32), 16))
    size = min(n, profile.chunk_size) if problem.facts.vectorized else 16
    chunks = [Chunk(problem.seed, SURVEY_LANE, number, size, Stage.CROSS_ENTROPY) for number in range(n // size)]
    found.evaluations += size * len(chunks)
    return merge_all((yield [sized(size, _moments_of_sizes, chunk) for chunk in chunks]))


def _moments_of_sizes(chunk: Chunk, model: BoundModel) -> Moments:
    """A pilot call: the moments of the absolute values of a chunk of plain samples."""
    return Moments.of(np.abs(model.callers[0](chunk.rng(), chunk.n)))


def _quantile_pilot(
    row: int, p: float, problem: Problem, plan: Plan, effort: int, budget: float, climb: Climb
) -> Pilot[RareEventPilot]:
    """Raise the level until it has a little more than the quantile's tail beyond it, and fit a proposal there."""
    aim, log_tail = Aim(row, 1.0 if p >= 0.5 else -1.0), math.log(_TAIL_MARGIN * min(p, 1 - p))

    def settle(scores: Array, _inputs: Array, _scores: Array, log_mass: float) -> float | None:
        if (share := math.exp(min(log_tail - log_mass, -0.1))) < 1 / CHAIN_LENGTH:
            return None
        return _just_below(scores, np.sort(scores)[-1 - int(share * len(scores))])

    spent = 0
    if suits_first_order(problem, plan, effort, budget):
        search = FirstOrderSearch(aimed(plan, aim), problem.seed, 0.0, budget)
        level = yield from search.level_at(float(reliability_index(log_tail)))
        spent = search.evaluations
        if math.isfinite(level):
            pilot = yield from first_order_pilot(problem, aimed(plan, aim._replace(threshold=level)), effort, budget)
            spent = pilot.evaluations = pilot.evaluations + spent
            if is_good_enough(pilot, budget) and -1.5 < pilot.log_probability - log_tail < 3:
                return pilot
    pilot = yield from climb_levels(problem, aimed(plan, aim), effort, budget - spent, climb._replace(settle=settle))
    pilot.evaluations += spent
    if pilot.intermediate.failure_samples is None:
        return pilot
    pilot.plan = aimed(pilot.plan, aim := aim._replace(threshold=pilot.intermediate.levels[-1]))
    yield from find_proposal(problem, pilot)
    # A region that the levels missed puts the quantile further out, where only the hits can lead.
    for _ in range(_MAX_REAIMS):
        if not pilot.hits or pilot.log_probability < log_tail + 1 or pilot.evaluations > pilot.sizes.budget:
            break
        order = np.argsort(-pilot.hits.scores, kind="stable")
        beyond = pilot.hits.weights[order].cumsum().searchsorted(math.exp(log_tail - pilot.log_probability))
        score = pilot.hits.scores[order[min(max(int(beyond), _MIN_REAIM_HITS), len(order) - 1)]]
        if (threshold := _just_below(pilot.hits.scores, score)) is None or threshold <= aim.threshold:
            break
        aim = aim._replace(threshold=threshold)
        pilot.plan, pilot.intermediate = aimed(pilot.plan, aim), IntermediateLevels()
        if pilot.tilt:
            yield from fit_tilt(problem, pilot, pilot.hits.points[:, pilot.hits.scores > threshold])
        else:
            yield from fit_mixture(problem, pilot)
    return pilot


def _just_below(scores: Array, score: float) -> float | None:
    """The threshold that `score` passes and no lower one does; or, if it is the lowest, that higher ones pass."""
    lower = scores[scores < score]
    return float(lower.max()) if len(lower) else float(score) if scores.max() > score else None


def _mean_pilot(
    row: int, was_seen: bool, problem: Problem, plan: Plan, effort: int, budget: float, climb: Climb
) -> Pilot[RareEventPilot]:
    """Sample the density that is ∝ |output| times the inputs' own, and fit a proposal to it."""
    aim, spent, least = Aim(row, kind=MASS), 0, None

    def settle(scores: Array, inputs: Array, best: Array, _log_mass: float) -> float | None:
        level = np.sort(scores)[-1 - len(scores) // CHAIN_LENGTH]
        is_capped = best + aim.log_sizes(inputs) > level  # where |f| > M, so that it counts as M
        return float(level) if level > -np.inf and is_capped.mean() < _MAX_CAPPED_SHARE else None

    plan, climb = aimed(plan, aim), climb._replace(settle=settle)
    if was_seen:
        pilot = yield from climb_levels(problem, plan, effort, budget, climb)
        # The survey may have seen by luck what these samples did not.
        was_seen, spent = pilot.intermediate.highest > -np.inf, pilot.evaluations
    if not was_seen:
        search = search_outwards(problem, plan, effort, (budget - spent) / 2, climb.may_stop_for_inputs)
        plan, evaluations, least, start = yield from search
        spent += evaluations
        if least is None:
            sizes = PilotSizes.of(problem, dimension(plan), effort, budget)
            return RareEventPilot(plan, IntermediateLevels(), sizes, evaluations=spent)
        pilot = yield from climb_levels(problem, plan, effort, budget - spent, climb._replace(start=start))
        pilot.evaluations, pilot.may_jump = pilot.evaluations + spent, True
    if pilot.intermediate.failure_samples is not None:
        pilot.plan = aimed(pilot.plan, aim._replace(threshold=_raised(pilot.intermediate)))
    elif least is None:
        return pilot  # the mean may not exist
    else:  # only the blind search is left
        pilot.plan, pilot.intermediate = aimed(pilot.plan, aim._replace(threshold=least - 2)), IntermediateLevels()
    yield from find_proposal(problem, pilot)
    return pilot


def _raised(levels: IntermediateLevels) -> float:
    """Raise the last level of MASS, in place, until its event is rare; and return it.

    The design-point search looks only as far out as the event is rare, and a large enough output matters further out.
    Only the last input of the failure samples changes, since the event already holds almost all of the mean.
    """
    assert levels.failure_samples is not None
    rise = max(levels.log_masses[-1] - float(special().log_ndtr(-_MIN_SEARCH_INDEX)), 0.0)
    last = reliability_index(special().log_ndtr(-levels.failure_samples[-1]) - rise)
    levels.failure_samples = np.vstack([levels.failure_samples[:-1], last])
    levels.levels[-1] += rise
    levels.log_masses[-1] -= rise
    return levels.levels[-1]
