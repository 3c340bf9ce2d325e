"""Each input's share in causing the event, from the pilot's samples of the event.

A standard normal input has the mean m and the variance v given the event. It counts for m² + (v − 1) if v > 1, and else
for the larger of m² and 1 − v. Beyond a plane with the unit normal α, both m² and 1 − v are proportional to α², so the
shares are FORM's importance factors. Where regions lie on both sides and the means cancel, v takes over.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import Error
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import Chunk, Pilot
from mcdist.methods.rare.explanations.input_names import list_draws, row_names
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.rare.pilot import chain_sample_size, floored_index
from mcdist.methods.rare.score import NAMING_LANE
from mcdist.methods.steered import parsed_trace
from mcdist.stats.codec import Array
from mcdist.streams.seeding import Stage

_MAX_ENTRIES = 20
_OTHERS = "other inputs"
_MIN_EFFECTIVE_HITS = 50
_MIN_Z_SCORE = 3.0
_MAX_HIDDEN_SHARE = 0.25
_MIN_NEIGHBOURS = 16
_NAMING_ROWS = 4


def with_importance(problem: Problem, plan: Plan, pilot: RareEventPilot) -> Pilot[Plan]:
    """Add "importance" to the plan's data, as pairs of a name and a share, if the pilot shows any."""
    if (sample := _event_sample(pilot)) is None:
        return plan
    points, weights, effective_n = sample
    batches = _naming_inputs(plan, points, weights)
    chunks = [Chunk(problem.seed, NAMING_LANE, i, x.shape[1], Stage.CROSS_ENTROPY) for i, x in enumerate(batches)]
    plan = replace(plan, pilot_n=plan.pilot_n + sum(chunk.n for chunk in chunks))
    try:
        listings = yield [functools.partial(list_draws, plan, *call) for call in zip(chunks, batches, strict=True)]
    except Error:
        return plan
    names = row_names(listings, len(points), _OTHERS)
    if points is pilot.intermediate.failure_samples:
        effective_n = min(effective_n, _size_from_scatter(points.mean(axis=1), names))
    shares = importance_shares(points, weights, effective_n, names) if set(names) != {_OTHERS} else {}
    return replace(plan, data=plan.data | {"importance": tuple(shares.items())}) if shares else plan


def _event_sample(pilot: RareEventPilot) -> tuple[Array, Array, float] | None:
    """The pilot's best sample of the event: points, weights that add up to 1, and its effective size.

    The weighted hits are independent, and cover regions that the chains never saw, so they come first.
    """
    levels = pilot.intermediate
    if levels.common_samples is not None:
        points, effective_n = levels.common_samples, float(levels.common_samples.shape[1])
    elif levels.failure_samples is not None:
        points = levels.failure_samples
        effective_n = chain_sample_size(points, floored_index(levels.log_masses[-1]))
    else:
        points, effective_n = np.empty((0, 0)), 0.0
    if pilot.hits is not None and pilot.effective_hits >= min(_MIN_EFFECTIVE_HITS, max(effective_n, 10)):
        return pilot.hits.points, pilot.hits.weights, pilot.effective_hits
    return (points, np.full(points.shape[1], 1 / points.shape[1]), effective_n) if effective_n > 1 else None


def _naming_inputs(plan: Plan, points: Array, weights: Array) -> list[Array]:
    """The inputs of each call that names the draws. They lie in the event, so a simulator takes a failing path."""
    trace = parsed_trace(plan.traces[0])
    if trace.vectorized or not trace.variable:
        return [points[:, : min(_NAMING_ROWS, plan.profile.chunk_size) if trace.vectorized else 1].copy()]
    # Paths differ, so take a typical one, and the one whose late draws are most extreme, which should be long.
    order = np.argsort((np.arange(len(points)) * (points @ weights)) @ points, kind="stable")
    return [points[:, [order[i]]] for i in (weights[order].cumsum().searchsorted(0.5), -1)]


def _size_from_scatter(means: Array, names: list[str]) -> float:
    """The sample size that would explain the scatter between the means of neighbours in one input.

    Chains that mix badly are worth far fewer samples than they seem, and neighbours mostly matter alike.
    """
    order = np.argsort(names, kind="stable")
    ordered = np.array(names)[order]
    steps = np.diff(means[order])[ordered[1:] == ordered[:-1]]
    return 2 / float(np.mean(steps**2)) if len(steps) >= _MIN_NEIGHBOURS and steps.any() else math.inf


def importance_shares(points: Array, weights: Array, effective_n: float, names: list[str]) -> dict[str, float]:
    """Each name's share, largest first, or none if the noise is too large.

    `points` is (numbers, samples), and `names` has a name for each number. The `weights` add up to 1.
    """
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    groups = np.array([numbers[name] for name in names])
    mean = points @ weights
    squares = np.square(points - mean[:, None])
    # The delta method's variances, scaled up for samples that are worth less than their weights suggest.
    noise_weights = np.square(weights) / (weights @ weights) / effective_n
    mean_noise = squares @ noise_weights
    variance = squares @ weights + mean_noise
    variance_noise = np.maximum(np.square(squares - variance[:, None]) @ noise_weights, 2 / effective_n)
    limit = math.sqrt(_MIN_Z_SCORE**2 + 2 * math.log(len(names)))
    floor = np.maximum(mean_noise, 1 / effective_n)
    shift = _clear_sums(mean**2 - mean_noise, 2 * floor**2, mean**2 > limit**2 * floor, groups).clip(0)
    spread = _clear_sums(variance - 1, variance_noise, (variance - 1) ** 2 > limit**2 * variance_noise, groups)
    totals = np.maximum(shift + spread.clip(0), -spread) + 0.0  # turns −0 into 0
    # A share of 0 must mean a small one, not one that the noise could hide.
    hidden = _MIN_Z_SCORE * np.sqrt(np.bincount(groups, 2 * floor**2))[totals == 0].max(initial=0)
    if not totals.sum() * _MAX_HIDDEN_SHARE > hidden:
        return {}
    shares = dict(zip(numbers, (totals / totals.sum()).tolist(), strict=True))
    rest = shares.pop(_OTHERS, 0.0)
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    rest += sum(share for _, share in ranked[_MAX_ENTRIES - 1 :])
    return dict(sorted(ranked[: _MAX_ENTRIES - 1] + [(_OTHERS, rest)] * (rest > 0), key=lambda item: -item[1]))


def _clear_sums(values: Array, noise: Array, is_clear: Any, groups: Any) -> Any:
    """Sum, by group, the values that are clear of their noise alone, and the others if they are clear together.

    `noise` is each value's variance if its true value is 0.
    """
    faint, faint_noise = (np.bincount(groups, np.where(is_clear, 0, terms)) for terms in (values, noise))
    limit = math.sqrt(_MIN_Z_SCORE**2 + 2 * math.log(len(faint)))
    return np.bincount(groups, np.where(is_clear, values, 0)) + np.where(faint**2 > limit**2 * faint_noise, faint, 0)
