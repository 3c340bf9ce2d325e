"""The estimates at one point of a run, whichever method made it."""

from dataclasses import replace

from mcdist.config.definition import Problem
from mcdist.config.values import as_shown
from mcdist.estimators.plan import Evidence
from mcdist.methods import METHODS
from mcdist.model.calls.underflow import underflow_ignored
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence


@underflow_ignored()
def point_estimates(problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
    """The method's estimates from the evidence of each seed, with the point, the cost and the pilots' warnings."""
    if not evidence:
        return []
    plans = [run.plan for run in evidence]
    warnings = [EstimateWarning(*fields) for fields in dict.fromkeys(row for plan in plans for row in plan.warnings)]
    pilot_n = sum(plan.pilot_n for plan in plans)
    details = plans[0].details | ({"pilot_n": pilot_n} if pilot_n else {})
    return [
        replace(
            estimate,
            params=as_shown(problem.point),
            n=sum(run.n for run in evidence),
            method=plans[0].shown_method,
            cpu_seconds=sum(lane.seconds for run in evidence for lane in run.lanes),
            warnings=estimate.warnings + warnings,
            details=details
            | estimate.details
            | ({} if problem.facts.is_repeatable(estimate.name) else {"repeatable": False}),
        )
        for estimate in METHODS[plans[0].method].estimate(problem, evidence, confidence)
    ]
