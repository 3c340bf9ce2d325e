"""The warnings that both rare-event methods can give."""

import math
from typing import Any

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.rare.pilot import RareEventPilot
from mcdist.methods.rare.score import signed_threshold
from mcdist.methods.steered import dimension, parsed_trace
from mcdist.stats.diagnostics import FEW_HITS_EXACT
from mcdist.stats.estimate import EstimateWarning

NO_HITS = EstimateWarning("no-variation", "No sample reached the event, though the pilot did. Draw more.")
SKEWED = EstimateWarning(
    "skewed", "A few samples carry much of the estimate, so the interval is rough at this n. Draw more."
)
_GRADED_ADVICE = "A graded score is needed: return how near each sample came to the event, such as a margin"


def pilot_facts(pilot: RareEventPilot) -> dict[str, Any]:
    """The facts about the pilot that the plan stores in `data`, for the warnings below.

    "climbed" says that the intermediate levels reached the event. "highest" is the highest score that they saw, and
    "log_mass" the log-probability of the last level. "blur" is the probability of the inputs that uniform draws cannot
    tell apart.
    """
    intermediate = pilot.intermediate
    return {
        "common": intermediate.common,
        "binary": len(intermediate.values) == 2 and intermediate.values in ({0, 1}, {0, -1}),
        "constant": len(intermediate.values) == 1,
        "climbed": intermediate.failure_samples is not None,
        "highest": intermediate.highest,
        "log_mass": intermediate.log_masses[-1] if intermediate.levels else 0.0,
        "blur": dimension(pilot.plan) * pilot.resolution,
    }


def from_pilot(plan: Plan, value: float, stderr: float) -> list[EstimateWarning]:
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
        message = (
            "The model draws uniform numbers, and the event leads to where they round to 1, so a probability of up "
            f"to {data['blur']:.0e} is out of sight. Draw the law itself, as with rng.exponential or rng.pareto, "
            "or use the lower tail: -log(U), not -log(1 - U), and dist.isf(U), not dist.rvs."
        )
        found.append(EstimateWarning("clipped-uniforms", message))
    if parsed_trace(plan.traces[0]).hides_categories:
        message = (
            "A weighted choice has too many rare categories for each to be searched, so one that leads to the event "
            "may be missed. List the most harmful ones last, or pick the group first and its member second."
        )
        found.append(EstimateWarning("hidden-categories", message, False))
    if not (data["complete"] or data["direct"]):
        message = (
            "Some of the model's draws cannot be steered. That adds no bias, but a failure that needs rare values "
            "of those draws shows no more often than under plain sampling. If there is one, make them with "
            "rng.normal, rng.random or the like, in a fixed number for each sample."
        )
        found.append(EstimateWarning("partly-steered", message, False))
    return found


def on_counts(problem: Problem, plan: Plan, hits: int, n: int) -> list[EstimateWarning]:
    """Warn on a direct run's count of hits. Its interval is exact, so only a lack of hits blocks a tolerance."""
    if hits == n:
        message = f"All {n:,} samples are in the event, which is certain or nearly so."
        return [EstimateWarning("no-variation", message, False)]
    if hits >= FEW_HITS_EXACT:
        return []
    if hits or plan.data["common"]:
        return [EstimateWarning("few-hits", f"Only {hits} of {n:,} plain samples are in the event. Draw more.")]
    sign, _ = signed_threshold(problem)
    depth = plan.data["log_mass"] / math.log(10)
    message = (
        f"The event was not reached: the pilot's climb got no further than a score of {sign * plan.data['highest']:.6g}"
        f"{f', at a probability near 1e{depth:.0f}' if depth < -1 else ''}. It may be impossible, or below 1e-290. "
        f"The interval is the upper bound that {n:,} plain samples give. Check the threshold and its side."
    )
    return [EstimateWarning("event-not-reached", message)]
