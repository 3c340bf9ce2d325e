"""The pilot's search for levels up to the event: subset simulation with levels and steps that adapt as it goes.

The steps aim at 40% acceptance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot, sized
from mcdist.methods.rare.moves import CHAIN_LENGTH, default_steps, move_kind, propose
from mcdist.methods.rare.score import LEVEL, MIN_LOG_MASS, SPREAD, Score, aim_of, aimed, clipped_share, joined
from mcdist.methods.rare.sizes import PilotSizes
from mcdist.methods.steered import is_complete
from mcdist.stats.codec import Array
from mcdist.streams.seeding import Stage, generator

# A smaller share of samples beyond the reach of uniform draws moves no answer noticeably.
MAX_CLIPPED_SHARE = 0.002
_TARGET_ACCEPTANCE = 0.4
_COMMON_PROBABILITY = 0.1
_MAX_LEVELS, MAX_OPEN_LEVELS = 600, 120  # the latter with no threshold to reach
_MAX_OVERRUNS = 0.05
_TREND_LEVELS = 12


@dataclass
class IntermediateLevels:
    """What the search for levels found.

    `levels[i]` is passed with probability exp(`log_masses[i]`), and `steps[i]` suit the chains above it.
    `variances[i]` is the relative variance of its probability given the level before, were the chains independent.
    """

    levels: list[float] = field(default_factory=list)
    log_masses: list[float] = field(default_factory=list)
    variances: list[float] = field(default_factory=list)
    steps: list[Array] = field(default_factory=list)
    failure_samples: Array | None = None  # samples of the inputs given the event, if the last level is its threshold
    common: bool = False  # whether the event is so likely that plain sampling will do
    common_samples: Array | None = None  # if so, independent samples of the inputs given the event
    values: set[float] = field(default_factory=set)  # distinct scores, until there are three
    highest: float = -math.inf
    resolution: float = 0.0  # `Score.resolution`, if enough samples lay where uniform draws are clipped
    evaluations: int = 0
    overrun: int = 0  # if the search stopped because the model's loop outran its inputs: by how many turns


class Climb(NamedTuple):
    """How a search for levels starts and ends, where that is not as for an event.

    Attributes
    ----------
    settle
        For an aim with no threshold yet. It takes a round's scores, its best inputs, their scores, and the
        log-probability of the level that they are above; and gives the threshold once that is within reach.
    start
        Samples to start from in place of plain ones, and the log-probability of the set that they were drawn in.
    may_stop_for_inputs
        Whether to stop if the model's loop outruns its inputs.
    """

    settle: Callable[[Array, Array, Array, float], float | None] | None = None
    start: tuple[Array, float] | None = None
    may_stop_for_inputs: bool = False


def find_levels(problem: Problem, plan: Plan, sizes: PilotSizes, climb: Climb) -> Pilot[IntermediateLevels]:
    """Raise the level until it reaches the event, or the event proves common or out of reach.

    Each level takes one round, in which the chains are shared between the pilot calls.
    """
    aim, intermediate, calls = aim_of(problem, plan), IntermediateLevels(), sizes.calls
    rng, per_call, threshold = generator(problem.seed, Stage.SUBSET, 1, 0), -(-sizes.chains // calls), aim.threshold
    size, (given, log_mass) = per_call * CHAIN_LENGTH, climb.start or (None, 0.0)

    def chunk(call: int) -> Chunk:
        return Chunk(problem.seed, 0, len(intermediate.levels) * calls + call, per_call, Stage.SUBSET)

    firsts = [None if given is None else given[:, rng.integers(given.shape[1], size=size)] for _ in range(calls)]
    known = -1 if aim.kind == SPREAD else size  # which retries where the model fails
    results = yield [sized(known, _first_level, plan, chunk(call), first) for call, first in enumerate(firsts)]
    steps = default_steps(min(log_mass, -1.0))
    while True:
        scores, best, best_scores = (joined(result[key] for result in results) for key in ("all", "inputs", "scores"))
        _record_round(intermediate, results, scores, best)
        if climb.may_stop_for_inputs and sum(result["overruns"] for result in results) > _MAX_OVERRUNS * len(scores):
            intermediate.overrun = max(result["overrun"] for result in results)
            return intermediate
        is_plain = aim.kind == LEVEL and given is None and not intermediate.levels
        if is_plain and np.mean(scores > threshold) >= _COMMON_PROBABILITY:
            intermediate.common, intermediate.common_samples = True, best[:, best_scores > threshold]
            return intermediate
        if intermediate.levels:
            steps = np.exp(np.mean([np.log(result["steps"]) for result in results], axis=0))
            intermediate.steps.append(steps)
            if intermediate.levels[-1] == threshold:
                intermediate.failure_samples = best
                return intermediate
        if climb.settle and threshold == math.inf:
            settled = climb.settle(scores, best, best_scores, log_mass)
            if settled is None and intermediate.levels and _next_level(scores, threshold) is None:
                intermediate.failure_samples = best  # they are on the highest plateau, which will have to do
                return intermediate
            threshold = math.inf if settled is None else settled
            plan = aimed(plan, aim._replace(threshold=threshold))
        level = _next_level(scores, threshold)
        if level is None or (level < threshold and _out_of_reach(intermediate, threshold)):
            return intermediate
        log_mass += math.log(np.mean(scores > level))
        intermediate.levels.append(level)
        intermediate.log_masses.append(log_mass)
        by_chain = joined((result["all"] > level).reshape(CHAIN_LENGTH, -1).mean(axis=0) for result in results)
        intermediate.variances.append(float(by_chain.var(ddof=1) / len(by_chain) / by_chain.mean() ** 2))
        seeds = np.resize(rng.permutation(np.flatnonzero(best_scores > level)), (calls, per_call))
        # Draws that cannot be steered reject moves however small the step is, which must not shrink it to nothing.
        min_step = 1e-300 if is_complete(plan) else default_steps(log_mass)[0] / 2
        start = (steps, min_step)
        results = yield [
            sized(known, _run_chains, plan, chunk(call), best[:, picks], best_scores[picks], level, start)
            for call, picks in enumerate(seeds)
        ]


def _record_round(intermediate: IntermediateLevels, results: list[Any], scores: Array, best: Array) -> None:
    """Update the evaluations, highest score, distinct scores and resolution of `intermediate` after a round."""
    intermediate.evaluations += sum(result["evaluations"] for result in results)
    intermediate.highest = max(intermediate.highest, float(scores.max()))
    if len(intermediate.values) < 3:
        intermediate.values |= set(np.unique(scores)[:3].tolist())
    resolution = max(result["resolution"] for result in results)
    if clipped_share(best, resolution) > MAX_CLIPPED_SHARE:
        intermediate.resolution = max(intermediate.resolution, resolution)


def _next_level(scores: Array, threshold: float) -> float | None:
    """A level that some scores pass and some do not, or None on a plateau with no way up."""
    ordered = np.sort(scores)
    level = min(ordered[-1 - len(ordered) // CHAIN_LENGTH], threshold)
    if level < ordered[-1]:
        return float(level)
    lower = ordered[ordered < ordered[-1]]
    return float(lower[-1]) if len(lower) else None


def _out_of_reach(intermediate: IntermediateLevels, threshold: float) -> bool:
    """Whether to give up on reaching the threshold.

    True if the levels are too many or too improbable, or if they are slowing down and at thrice their pace would still
    run out of probability first.
    """
    levels, log_masses = intermediate.levels, intermediate.log_masses
    if len(levels) >= _MAX_LEVELS or (levels and log_masses[-1] < MIN_LOG_MASS):
        return True
    if len(levels) <= 2 * _TREND_LEVELS or threshold == math.inf:
        return len(levels) >= MAX_OPEN_LEVELS
    late, early = levels[-1] - levels[-1 - _TREND_LEVELS], levels[-1 - _TREND_LEVELS] - levels[-1 - 2 * _TREND_LEVELS]
    spans_left = (MIN_LOG_MASS - log_masses[-1]) / (log_masses[-1] - log_masses[-1 - _TREND_LEVELS])
    return late < early and 3 * late * spans_left < threshold - levels[-1]


def _first_level(plan: Plan, chunk: Chunk, given: Array | None, model: BoundModel) -> dict[str, Any]:
    """A pilot call: score standard normal inputs, whose first rows may be `given`."""
    score, rng = Score(model, plan, chunk), chunk.own_rng()
    inputs = rng.standard_normal((score.dimension, chunk.n * CHAIN_LENGTH))
    if given is not None:
        inputs[: len(given)] = given
    return _round_result(score, inputs, score(inputs), chunk.n, rng)


def _run_chains(
    plan: Plan, chunk: Chunk, inputs: Array, scores: Array, level: float, start: tuple[Array, float], model: BoundModel
) -> dict[str, Any]:
    """A pilot call: run chains from `inputs` that stay above `level`, and adapt their steps.

    `start` holds the two initial step sizes, and the lower limit of the first.
    """
    score, rng = Score(model, plan, chunk), chunk.own_rng()
    steps, floors = start[0].copy(), (start[1], 1 / score.dimension)
    gain = min(1.5, math.sqrt(chunk.n) / 4)
    states, values = [inputs], [scores]
    for move in range(1, CHAIN_LENGTH):
        kind = move_kind(move, score.dimension)
        moved = propose(states[-1], kind, steps[kind], rng)
        found = score(moved)
        accepted = found > level
        states.append(np.where(accepted, moved, states[-1]))
        values.append(np.where(accepted, found, values[-1]))
        steps[kind] = min(1.0, max(floors[kind], steps[kind] * math.exp(gain * (accepted.mean() - _TARGET_ACCEPTANCE))))
    kept = chunk.n * (CHAIN_LENGTH // 2 if level == score.threshold else 1)
    return _round_result(score, joined(states), joined(values), kept, rng) | {"steps": steps}


def _round_result(score: Score, inputs: Array, scores: Array, count: int, rng: np.random.Generator) -> dict[str, Any]:
    """A pilot call's result: every score, but only the `count` best inputs, which can seed the next level.

    All inputs in the event rank alike.
    """
    ranks = np.where(scores > score.threshold, np.inf, scores)
    kept = np.lexsort((rng.random(len(scores)), ranks))[-count:]
    counts = {"evaluations": score.evaluations, "resolution": score.resolution}
    counts |= {"overrun": score.overrun, "overruns": score.overrun_count}
    return counts | {"all": scores, "inputs": inputs[:, kept], "scores": scores[kept]}
