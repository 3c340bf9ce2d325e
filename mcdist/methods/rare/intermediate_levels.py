"""The pilot's climb towards the event: subset simulation with levels and steps that adapt as it goes.

The steps aim at 40% acceptance.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.rare.moves import LENGTH, kind_of, propose, usual_steps
from mcdist.methods.rare.score import LOG_SMALLEST, Score, clipped_share, joined, signed_threshold
from mcdist.methods.steered import dimension, is_complete
from mcdist.stats.codec import Array
from mcdist.streams.seeding import Stage, generator

# A smaller share of samples beyond the reach of uniform draws moves no answer noticeably.
CLIPPED_SHARE = 0.002
_ACCEPTANCE = 0.4
_COMMON = 0.1
_MAX_LEVELS = 600
_TREND = 12


@dataclass
class IntermediateLevels:
    """`levels[i]` is passed with probability exp(`log_masses[i]`), and `steps[i]` suit the chains above it."""

    levels: list[float] = field(default_factory=list)
    log_masses: list[float] = field(default_factory=list)
    steps: list[Array] = field(default_factory=list)
    failure_samples: Array | None = None  # samples of the inputs given the event, if the last level is its threshold
    common: bool = False  # whether plain sampling sees the event all the time
    values: set[float] = field(default_factory=set)  # distinct scores, until there are three
    highest: float = -math.inf
    resolution: float = 0.0  # of uniform draws, if the climb pressed against their limit
    evaluations: int = 0


def find_levels(problem: Problem, plan: Plan, chains: int, calls: int) -> Pilot[IntermediateLevels]:
    """One round a level, with the chains shared between `calls` calls."""
    threshold, intermediate = signed_threshold(problem)[1], IntermediateLevels()
    rng, each = generator(problem.seed, Stage.SUBSET, 1, 0), -(-chains // calls)

    def chunk(call: int) -> Chunk:
        return Chunk(problem.seed, 0, len(intermediate.levels) * calls + call, each, Stage.SUBSET)

    results = yield [functools.partial(_first_level, plan, chunk(call)) for call in range(calls)]
    steps, log_mass = usual_steps(-1.0), 0.0
    while True:
        scores, best, best_scores = (joined(result[key] for result in results) for key in ("all", "inputs", "scores"))
        _note(intermediate, results, scores, best)
        if not intermediate.levels and np.mean(scores > threshold) >= _COMMON:
            intermediate.common = True
            return intermediate
        if intermediate.levels:
            steps = np.exp(np.mean([np.log(result["steps"]) for result in results], axis=0))
            intermediate.steps.append(steps)
            if intermediate.levels[-1] == threshold:
                intermediate.failure_samples = best
                return intermediate
        level = _next_level(scores, threshold)
        if level is None or (level < threshold and _hopeless(intermediate, threshold)):
            return intermediate
        log_mass += math.log(np.mean(scores > level))
        intermediate.levels.append(level)
        intermediate.log_masses.append(log_mass)
        seeds = np.resize(rng.permutation(np.flatnonzero(best_scores > level)), (calls, each))
        # Draws that cannot be steered reject moves however small the step is, which must not shrink it to nothing.
        least = 1e-300 if is_complete(plan) else usual_steps(log_mass)[0] / 2
        results = yield [
            functools.partial(_chains, plan, chunk(call), best[:, own], best_scores[own], level, (steps, least))
            for call, own in enumerate(seeds)
        ]


def _note(intermediate: IntermediateLevels, results: list[Any], scores: Array, best: Array) -> None:
    intermediate.evaluations += sum(result["evaluations"] for result in results)
    intermediate.highest = max(intermediate.highest, float(scores.max()))
    if len(intermediate.values) < 3:
        intermediate.values |= set(np.unique(scores)[:3].tolist())
    resolution = max(result["resolution"] for result in results)
    if clipped_share(best, resolution) > CLIPPED_SHARE:
        intermediate.resolution = max(intermediate.resolution, resolution)


def _next_level(scores: Array, threshold: float) -> float | None:
    """A level that some scores pass and some do not, or None on a plateau with no way up."""
    ordered = np.sort(scores)
    level = min(ordered[-1 - len(ordered) // LENGTH], threshold)
    if level < ordered[-1]:
        return float(level)
    lower = ordered[ordered < ordered[-1]]
    return float(lower[-1]) if len(lower) else None


def _hopeless(intermediate: IntermediateLevels, threshold: float) -> bool:
    """Whether the levels are slowing down, and at thrice their pace would run out of probability first."""
    levels = intermediate.levels
    if len(levels) >= _MAX_LEVELS or (levels and intermediate.log_masses[-1] < LOG_SMALLEST):
        return True
    if len(levels) <= 2 * _TREND:
        return False
    late, early = levels[-1] - levels[-1 - _TREND], levels[-1 - _TREND] - levels[-1 - 2 * _TREND]
    spans_left = (LOG_SMALLEST - intermediate.log_masses[-1]) / (
        intermediate.log_masses[-1] - intermediate.log_masses[-1 - _TREND]
    )
    return late < early and 3 * late * spans_left < threshold - levels[-1]


def _first_level(plan: Plan, chunk: Chunk, model: BoundModel) -> dict[str, Any]:
    score, rng = Score(model, plan, chunk), chunk.own_rng()
    inputs = rng.standard_normal((dimension(plan), chunk.n * LENGTH))
    return _best(score, inputs, score(inputs), chunk.n, rng)


def _chains(
    plan: Plan, chunk: Chunk, inputs: Array, scores: Array, level: float, start: tuple[Array, float], model: BoundModel
) -> dict[str, Any]:
    score, rng = Score(model, plan, chunk), chunk.own_rng()
    steps, floors = start[0].copy(), (start[1], 1 / score.dimension)
    gain = min(1.5, math.sqrt(chunk.n) / 4)
    states, values = [inputs], [scores]
    for move in range(1, LENGTH):
        kind = kind_of(move, score.dimension)
        moved = propose(states[-1], kind, steps[kind], rng)
        found = score(moved)
        accepted = found > level
        states.append(np.where(accepted, moved, states[-1]))
        values.append(np.where(accepted, found, values[-1]))
        steps[kind] = min(1.0, max(floors[kind], steps[kind] * math.exp(gain * (accepted.mean() - _ACCEPTANCE))))
    kept = chunk.n * (LENGTH // 2 if level == score.threshold else 1)
    return _best(score, joined(states), joined(values), kept, rng) | {"steps": steps}


def _best(score: Score, inputs: Array, scores: Array, count: int, rng: np.random.Generator) -> dict[str, Any]:
    """Every score, but only the inputs that can seed the next level. All those in the event rank alike."""
    ranks = np.where(scores > score.threshold, np.inf, scores)
    kept = np.lexsort((rng.random(len(scores)), ranks))[-count:]
    counts = {"evaluations": score.evaluations, "resolution": score.resolution}
    return counts | {"all": scores, "inputs": inputs[:, kept], "scores": scores[kept]}
