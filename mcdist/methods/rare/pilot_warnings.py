"""The warnings that both rare-event methods can give."""

import math
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.rare.score import signed_threshold
from mcdist.methods.steered import dimension, parsed_trace
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import FEW_HITS_EXACT
from mcdist.stats.estimate import EstimateWarning
from mcdist.streams.tracing import LOOP_ADVICE, MAX_LOOP_INPUTS

NO_HITS = EstimateWarning("no-variation", "No sample reached the event, though the pilot did. Draw more.")
SKEWED = EstimateWarning(
    "skewed", "A few samples carry much of the estimate, so the interval is rough at this n. Draw more."
)
_GRADED_ADVICE = "A graded score is needed: return how near each sample came to the event, such as a margin"
REGION_ADVICE = 'Enlarge the pilot with the option effort=4, and any --max-calls too; or for an event, use "subset".'
STILL_FINDING = EstimateWarning(
    "missed-region",
    f"The pilot was still finding new failure regions when it stopped, so the estimate may be too low. {REGION_ADVICE}",
)
# The failure samples come from chains, so a smaller share of them may be one stray point.
_MIN_UNVISITED_SHARE = 0.02


def unvisited_share(n: int, logs: Array, log_mass: float) -> float:
    """The share of the pilot's failure samples, those of largest weight, among which n samples expect under 3 hits.

    They were not drawn from the proposal, so their log-weights `logs`, largest first, test it. They stand for an
    event of probability exp(`log_mass`).
    """
    expected = n * np.cumsum(np.exp(np.minimum(log_mass - logs, 50))) / max(len(logs), 1)
    share = float(np.mean(expected < 3)) if len(logs) else 0.0
    return share if share >= _MIN_UNVISITED_SHARE else 0.0


def unvisited(share: float) -> EstimateWarning:
    """The warning that the run has hardly sampled this share of the answer."""
    message = f"The proposal has hardly visited a part of the event that may hold {share:.0%} of it."
    return EstimateWarning("missed-region", f"{message} {REGION_ADVICE}")


def clipped(blur: float) -> EstimateWarning:
    """The warning that inputs of this probability cannot be told apart."""
    message = (
        "The model draws uniform numbers, and the event leads to where they round to 1, so a probability of up "
        f"to {blur:.0e} is out of sight. Draw the law itself, as with rng.exponential or rng.pareto, "
        "or use the lower tail: -log(U), not -log(1 - U), and dist.isf(U), not dist.rvs."
    )
    return EstimateWarning("clipped-uniforms", message)


def steering_advice(plan: Plan) -> str:
    """Name the draws that are not steered, and give the edit. Empty if there are none."""
    trace = parsed_trace(plan.traces[0])
    # The pilot has given a replication's loop as many inputs as it was seen to need, unless that was too many.
    is_loop = trace.steers_later_laws and trace.variable and not (trace.vectorized or trace.unsteered)
    if trace.complete or (is_loop and trace.dimension < MAX_LOOP_INPUTS):
        return ""
    named = f" ({'; '.join(trace.unsteered[:3])})" if trace.unsteered else ""
    is_masked = any("size" in text for text in trace.unsteered)
    edit = LOOP_ADVICE if is_masked else "Make them with rng.normal, rng.random or the like, for all samples alike."
    return f"Some of the model's draws cannot be steered{named}. {edit}"


def partly_steered(plan: Plan) -> list[EstimateWarning]:
    """The warning, if one is due, that the outputs depend on draws that are not steered."""
    message = (
        f"{steering_advice(plan)} As it is, that adds no bias, but a failure that needs rare values of those draws "
        "shows no more often than under plain sampling."
    )
    return [EstimateWarning("partly-steered", message, False)] if steering_advice(plan) else []


def pilot_facts(pilot: RareEventPilot) -> dict[str, Any]:
    """The facts about the pilot that the plan stores in `data`, for the warnings below.

    "climbed" says that the intermediate levels reached the event. "highest" is the highest score that they saw, and
    "log_mass" the log-probability of the last level. "blur" is the probability of the inputs that uniform draws cannot
    tell apart.
    """
    intermediate = pilot.score_levels
    return {
        "common": intermediate.common,
        "binary": len(intermediate.values) == 2 and intermediate.values in ({0, 1}, {0, -1}),
        "constant": len(intermediate.values) == 1,
        "climbed": intermediate.failure_samples is not None or pilot.is_first_order,
        "highest": intermediate.highest,
        "log_mass": intermediate.log_masses[-1] if intermediate.levels else 0.0,
        "blur": dimension(pilot.plan) * pilot.resolution,
    }


def from_pilot(plan: Plan, stderr: float) -> list[EstimateWarning]:
    """List the warnings that follow from the plan's trace and its `pilot_facts`."""
    data, found = plan.data, []
    if data["common"]:
        return []
    if data["binary"] or data["constant"]:
        seen = "is only 0 or 1" if data["binary"] else "took only one value in the pilot's plain samples"
        message = (
            f"The score {seen}, so it shows no way towards the event, and a region may be missed. {_GRADED_ADVICE}."
        )
        found.append(EstimateWarning("flat-score", message, False))
    elif data["complete"] and not (data["climbed"] or data["direct"]):  # unsteered draws also stall the levels
        message = (
            "The score levels off before the event, which only a blind search found, so a region may be missed. "
            f"{_GRADED_ADVICE}, with no plateau."
        )
        found.append(EstimateWarning("flat-score", message, False))
    if data["blur"] > 0.3 * stderr:
        found.append(clipped(data["blur"]))
    if parsed_trace(plan.traces[0]).hides_categories:
        message = (
            "A weighted choice has too many rare categories for each to be searched, so one that leads to the event "
            "may be missed. List the most harmful ones last, or pick the group first and its member second."
        )
        found.append(EstimateWarning("hidden-categories", message, False))
    if not (data["complete"] or data["direct"]):
        found += partly_steered(plan)
    return found


def on_counts(problem: Problem, plan: Plan, hits: int, n: int) -> list[EstimateWarning]:
    """Warn on a direct run's count of hits. Its interval is exact, so only a lack of hits blocks a tolerance."""
    if hits == n:
        message = f"All {n:,} samples are in the event, which is certain or nearly so."
        return [EstimateWarning("no-variation", message, False)]
    cause_of_plain = [] if plan.data["common"] else partly_steered(plan)
    if hits >= FEW_HITS_EXACT:
        return cause_of_plain
    if hits or plan.data["common"]:
        message = f"Only {hits} of {n:,} plain samples are in the event. Draw more."
        return [EstimateWarning("few-hits", message), *cause_of_plain]
    sign, _ = signed_threshold(problem)
    cause = steering_advice(plan) or "It may be impossible, or below 1e-290. Check the threshold and its side."
    depth = plan.data["log_mass"] / math.log(10)
    message = (
        "The event was not reached: the pilot's intermediate levels got no further than a score of "
        f"{sign * plan.data['highest']:.6g}"
        f"{f', at a probability near 1e{depth:.0f}' if depth < -1 else ''}. The interval is the upper bound that "
        f"{n:,} plain samples give. {cause}"
    )
    return [EstimateWarning("event-not-reached", message)]
