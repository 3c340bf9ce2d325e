"""The search for a set that the output shows no way to: where a mean's output is not 0, or the event of a flat score.

Inputs that are spread out far enough fall into it. They are then drawn in towards the inputs' own law, level by level.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.rare.design_points import BLIND_DEVIATIONS
from mcdist.methods.rare.intermediate_levels import Climb
from mcdist.methods.rare.loops import climb_levels, lengthened
from mcdist.methods.rare.score import FIRST_OUTWARD_LANE, MASS, MAX_INPUT, SPREAD, Aim, Score, aim_of, aimed, joined
from mcdist.methods.rare.sizes import PilotSizes
from mcdist.methods.steered import dimension
from mcdist.stats.codec import Array
from mcdist.streams.seeding import Stage

_MIN_WIDE_SHARE = 0.01


class Outward(NamedTuple):
    """What the search found.

    Attributes
    ----------
    plan
        With the aim that it was given, and perhaps more inputs for a loop.
    least
        The least score among the first hits, or None if there were none.
    start
        A `Climb.start` in the set, or None if the hits could not be drawn in.
    """

    plan: Plan
    evaluations: int
    least: float | None = None
    start: tuple[Array, float] | None = None


def search_outwards(problem: Problem, plan: Plan, effort: int, budget: float, may_lengthen: bool) -> Pilot[Outward]:
    """Search for the plan's event or, if its aim is MASS, for any output that is not 0."""
    aim, spent, first_chunk = aim_of(problem, plan), 0, 0
    while True:
        sizes, found, overrun = PilotSizes.of(problem, dimension(plan), effort, budget - spent), [], 0
        n, numbers = max(sizes.samples // sizes.calls // 2, 16), range(first_chunk, first_chunk + sizes.calls)
        for lane, deviation in enumerate(BLIND_DEVIATIONS, FIRST_OUTWARD_LANE):
            chunks = [Chunk(problem.seed, lane, number, n, Stage.CROSS_ENTROPY) for number in numbers]
            results = yield [functools.partial(_wide_scores, plan, chunk, deviation) for chunk in chunks]
            scores, evaluations, overruns = zip(*results, strict=True)
            hits, spent, overrun = joined(scores), spent + sum(evaluations), max(overrun, *overruns)
            found += [(len(hits), deviation, float(hits.min()))] if len(hits) else []
            if is_enough := len(hits) >= max(_MIN_WIDE_SHARE * n * sizes.calls, 4):
                break
        # The set may lie past the turns of a loop that have inputs.
        may_repeat = overrun and may_lengthen and not is_enough and 4 * spent < budget
        if not (may_repeat and (more := lengthened(problem, plan, overrun))):
            break
        plan, first_chunk = more, numbers.stop
    if not found:
        return Outward(plan, spent)
    _, deviation, least = max(found)
    inward = Aim(aim.row, aim.sign, -1.0, SPREAD, 1.5 * deviation, None if aim.kind == MASS else aim.threshold)
    climb = Climb(may_stop_for_inputs=may_lengthen)
    pilot = yield from climb_levels(problem, aimed(plan, inward), effort, budget - spent, climb)
    levels, start = pilot.intermediate, None
    if levels.failure_samples is not None:
        log_mass = levels.log_masses[-1] - math.log(_share_below_one(inward))
        start = inward.model_inputs(levels.failure_samples), min(log_mass, 0.0)
    return Outward(replace(pilot.plan, data=plan.data), spent + pilot.evaluations, least, start)


def _share_below_one(aim: Aim) -> float:
    """The probability that SPREAD's σ is below 1."""
    least, most = np.log(aim.deviations(np.array([np.inf, -np.inf])))
    return float(-least / (most - least))


def _wide_scores(plan: Plan, chunk: Chunk, deviation: float, model: BoundModel) -> tuple[Array, int, int]:
    """A pilot call: the scores of the hits among widely spread inputs, the evaluations made, and `Score.overrun`."""
    score, is_mass = Score(model, plan, chunk), aim_of(model.problem, plan).kind == MASS
    inputs = deviation * chunk.own_rng().standard_normal((score.dimension, chunk.n))
    if is_mass:
        inputs[-1] = -MAX_INPUT  # so that V is 1
    scores = score.try_scores(inputs)
    return scores[scores > (-np.inf if is_mass else score.threshold)], score.evaluations, score.overrun
