"""Importance sampling from a mixture that a cross-entropy pilot fits and then freezes.

P = E[1(score > threshold)·φ(U)/q(U)] with U drawn from q. Since q is fixed before the run starts, the samples are
independent and the estimate is unbiased at any size.

Stored format: `plan.data` has "proposal", "exhaustive", and "witness_log_weights" and "witness_log_mass", which are
those of the pilot's failure samples. Older plans lack "curve", the pilot's exceedance curve.
"""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.quantities import real
from mcdist.errors import InputError
from mcdist.estimators.plan import Evidence, Plan
from mcdist.methods.chunks import Chunk
from mcdist.methods.rare.base import RareEvent, units_of
from mcdist.methods.rare.exceedance import anchored_points, curve_details, pilot_curve
from mcdist.methods.rare.pilot import RareEventPilot
from mcdist.methods.rare.pilot_warnings import SKEWED
from mcdist.methods.rare.score import Score, signed_threshold
from mcdist.methods.steered import dimension
from mcdist.stats import diagnostics, intervals
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence

_MIN_EFFECTIVE_HITS = 50
_REPLICATIONS_PER_CHUNK = 16
# The failure samples come from chains, so a smaller share of them may be one stray point.
_MIN_UNVISITED_SHARE = 0.02
_ADVICE = 'Use "subset", or a larger pilot with the option effort=4.'


class CrossEntropy(RareEvent):
    """Importance sampling from the pilot's mixture. A unit is one sample."""

    name = "cross-entropy"
    defaults: ClassVar[dict[str, Any]] = {"effort": 1, "defensive": 0.05}

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        options = super().options(name, given)
        defensive = real('The option "defensive"', options["defensive"])
        if not 0 < defensive < 1:
            raise InputError(f'The option "defensive" is a share above 0 and below 1, not {defensive:g}.')
        return options | {"defensive": defensive}

    def steered_plan(self, problem: Problem, plan: Plan, pilot: RareEventPilot, options: dict[str, Any]) -> Plan:
        """Freeze the proposal, and store the failure samples' log-weights under it, largest first."""
        proposal, failure_samples = pilot.proposal(0.1, options["defensive"]), pilot.intermediate.failure_samples
        # The failure samples were not drawn from the proposal, so their weights test it.
        logs = np.empty(0) if failure_samples is None else np.sort(proposal.log_weights(failure_samples))[::-1].copy()
        data = {
            "proposal": proposal,
            "witness_log_weights": logs,
            "witness_log_mass": pilot.intermediate.log_masses[-1] if len(logs) else 0.0,
            "exhaustive": pilot.exhaustive,
            "curve": pilot_curve(pilot.intermediate),
        }
        chunk_size = plan.chunk_size if problem.facts.vectorized else _REPLICATIONS_PER_CHUNK
        details = plan.details | {"components": len(proposal.regions)}
        return replace(plan, chunk_size=problem.definition.chunk_size or chunk_size, data=data, details=details)

    def units(self, score: Score, plan: Plan, chunk: Chunk) -> Array:
        """One row: each sample's importance weight if it is in the event, and else 0."""
        proposal = plan.data["proposal"]
        inputs = proposal.draw(chunk.own_rng(), chunk.n)
        hits = np.flatnonzero(score(inputs) > score.threshold)
        weights = np.zeros((1, chunk.n))
        weights[0, hits] = np.exp(proposal.log_weights(inputs.take(hits, axis=1)))
        return weights

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        """Estimate the probability, and add the exceedance curve if the pilot's levels give one."""
        (found,) = super().estimate(problem, evidence, confidence)
        if not (with_levels := [run for run in evidence if np.size(run.plan.data.get("curve", ()))]):
            return [found]
        sign, threshold = signed_threshold(problem)
        end = (threshold, found.value, found.stderr)
        points = anchored_points(max(with_levels, key=lambda run: run.n).plan.data["curve"], end)
        details = {"exceedance": curve_details(sign, [*points, end])} if points else {}
        return [replace(found, details=found.details | details)]

    def diagnose(self, evidence: Evidence, value: float, stderr: float) -> list[EstimateWarning]:
        """Warn of few effective hits, heavy-tailed or skewed weights, or a region that the proposal may miss."""
        units, found = units_of(evidence), []
        effective = diagnostics.effective_size_of_column(units, 0)
        if effective < _MIN_EFFECTIVE_HITS:
            message = f"The weighted hits are worth only {effective:.0f} equal ones. Draw more samples."
            found.append(EstimateWarning("few-hits", message))
        elif (shape := diagnostics.heavy_tail_shape(evidence.lanes[0].parts["tails"], units)[0]) > 0:
            message = f"A few weights carry the variance (Pareto shape {shape:.2f}), so the interval is too narrow."
            found.append(EstimateWarning("heavy-tail", f"{message} {_ADVICE}"))
        elif diagnostics.is_skewed(units)[0]:
            found.append(SKEWED)
        if not evidence.plan.data["exhaustive"]:
            message = "The pilot was still finding new failure regions when it stopped, so the estimate may be too low."
            found.append(EstimateWarning("missed-region", f"{message} {_ADVICE}"))
        elif (share := _unvisited_share(evidence, value)) > stderr / value / 2:
            message = f"The proposal has hardly visited a part of the event that may hold {share:.0%} of it."
            found.append(EstimateWarning("missed-region", f"{message} {_ADVICE}"))
        return found

    def bound(self, evidence: list[Evidence], confidence: Confidence) -> float:
        """The binomial bound on the chance of a hit, times 1/defensive, which no weight exceeds."""
        largest = max(evidence, key=lambda run: run.n)
        high = intervals.clopper_pearson(np.zeros(()), largest.n, confidence.tail)[1]
        return float(high) / (1.0 if largest.plan.data["direct"] else largest.plan.data["proposal"].defensive)

    def min_size(self, plan: Plan) -> int:
        return 4096 if plan.profile.chunk_size > 1 else 512

    def overhead(self, plan: Plan) -> float:
        size = dimension(plan)
        return 0.0 if plan.data["direct"] else 20 + 5 * size + (20 + size / 3) * plan.details["components"]


def _unvisited_share(evidence: Evidence, value: float) -> float:
    """Estimate the share of the probability that the run has hardly sampled.

    That is the share of the failure samples of largest weight, among which the run expects under 3 hits.
    """
    logs, log_mass = evidence.plan.data["witness_log_weights"], evidence.plan.data["witness_log_mass"]
    if not len(logs):
        return 0.0
    # The levels may have reached only a small part of the event, and the failure samples represent that part alone.
    log_mass = min(log_mass, math.log(value))
    expected = evidence.n * np.cumsum(np.exp(np.minimum(log_mass - logs, 50))) / len(logs)
    share = float(np.mean(expected < 3))
    return share * math.exp(log_mass) / value if share >= _MIN_UNVISITED_SHARE else 0.0
