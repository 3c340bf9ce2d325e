"""Importance sampling from a mixture that a cross-entropy pilot fits and then freezes.

P = E[1(score > threshold)·φ(U)/q(U)] with U drawn from q. Since q is fixed before the run starts, the samples are
independent and the estimate is unbiased at any size. With no event, weighted_run.py does the same for all the outputs.

Stored format: for an event, `plan.data` has "proposal", "exhaustive", and "witness_log_weights" and
"witness_log_mass", which are those of the pilot's failure samples. Older plans lack "curve", the pilot's
exceedance curve.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.quantities import real
from mcdist.errors import InputError
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.summary_builder import Parts
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.rare import pilot_warnings, weighted_run
from mcdist.methods.rare.aims import run_pilots
from mcdist.methods.rare.base import MIN_WEIGHTED_SAMPLES, RareEvent, for_budget, units_of
from mcdist.methods.rare.explanations.exceedance import anchored_points, curve_details, pilot_curve
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.rare.score import Score, signed_threshold
from mcdist.methods.steered import dimension
from mcdist.model.profile import Profile
from mcdist.stats import diagnostics, intervals
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.sketches.sketch import Sketch
from mcdist.stats.summary import Summary

_MIN_EFFECTIVE_HITS = 50
_REPLICATIONS_PER_CHUNK = 16


class CrossEntropy(RareEvent):
    """Importance sampling from the pilot's mixture. A unit is one sample."""

    name = "cross-entropy"
    needs_event = False
    defaults: ClassVar[dict[str, Any]] = {"effort": 1, "defensive": 0.05}

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        options = super().options(name, given)
        defensive = real('The option "defensive"', options["defensive"])
        if not 0 < defensive < 1:
            raise InputError(f'The option "defensive" is a share above 0 and below 1, not {defensive:g}.')
        return options | {"defensive": defensive}

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        if problem.definition.event:
            return (yield from super().prepare(problem, profile, options))
        aims = yield from run_pilots(self.name, problem, profile, options["effort"])
        plan = weighted_run.weighted_plan(problem, aims, options["defensive"])
        return for_budget(problem, replace(plan, chunk_size=_chunk_size(problem, plan)))

    def summarize(self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Summary | None) -> Parts:
        if plan.score is None:
            return weighted_run.summarize(model, plan, chunks)
        return super().summarize(model, plan, chunks, previous)

    def sketches(self, problem: Problem, evidence: list[Evidence]) -> dict[str, Sketch]:
        return {} if problem.definition.event else weighted_run.sketches(problem, evidence)

    def steered_plan(self, problem: Problem, plan: Plan, pilot: RareEventPilot, options: dict[str, Any]) -> Plan:
        """Freeze the proposal, and store the failure samples' log-weights under it, largest first."""
        proposal, failure_samples = pilot.proposal(options["defensive"]), pilot.intermediate.failure_samples
        # The failure samples were not drawn from the proposal, so their weights test it.
        logs = np.empty(0) if failure_samples is None else np.sort(proposal.log_weights(failure_samples))[::-1].copy()
        data = {
            "proposal": proposal,
            "witness_log_weights": logs,
            "witness_log_mass": pilot.intermediate.log_masses[-1] if len(logs) else 0.0,
            "exhaustive": pilot.exhaustive,
            "curve": pilot_curve(pilot.score_levels),
        }
        details = plan.details | {"components": len(pilot.regions) + bool(pilot.tilt)}
        return replace(plan, chunk_size=_chunk_size(problem, plan), data=data, details=details)

    def units(self, score: Score, plan: Plan, chunk: Chunk) -> Array:
        """One row: each sample's importance weight if it is in the event, and else 0."""
        proposal = plan.data["proposal"]
        inputs = proposal.draw(chunk.own_rng(), chunk.n)
        hits = np.flatnonzero(score(inputs) > score.threshold)
        weights = np.zeros((1, chunk.n))
        weights[0, hits] = np.exp(proposal.log_weights(inputs.take(hits, axis=1)))
        return weights

    def weights(self, plan: Plan, chunk: Chunk) -> Array:
        """The likelihood ratio of every sample, in the event or not."""
        if plan.data["direct"]:
            return super().weights(plan, chunk)
        proposal = plan.data["proposal"]
        return np.exp(proposal.log_weights(proposal.draw(chunk.own_rng(), chunk.n)))

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        """Estimate the probability, and add the exceedance curve if the pilot's levels give one."""
        if problem.definition.event is None:
            return weighted_run.estimate(problem, evidence, confidence)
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
            found.append(EstimateWarning("heavy-tail", f"{message} {pilot_warnings.REGION_ADVICE}"))
        elif diagnostics.is_skewed(units)[0]:
            found.append(pilot_warnings.SKEWED)
        # The levels may have reached only a small part of the event, and the failure samples represent that part alone.
        data = evidence.plan.data
        log_mass = min(data["witness_log_mass"], math.log(value))
        share = pilot_warnings.unvisited_share(evidence.n, data["witness_log_weights"], log_mass)
        if not data["exhaustive"]:
            found.append(pilot_warnings.STILL_FINDING)
        elif share and (share := share * math.exp(log_mass) / value) > stderr / value / 2:
            found.append(pilot_warnings.unvisited(share))
        return found

    def bound(self, evidence: list[Evidence], confidence: Confidence) -> float:
        """The binomial bound on the chance of a hit, times 1/defensive, which no weight exceeds."""
        largest = max(evidence, key=lambda run: run.n)
        high = intervals.clopper_pearson(np.zeros(()), largest.n, confidence.tail)[1]
        return float(high) / (1.0 if largest.plan.data["direct"] else largest.plan.data["proposal"].defensive)

    def min_size(self, plan: Plan) -> int:
        usual = 4096 if plan.profile.chunk_size > 1 else MIN_WEIGHTED_SAMPLES
        return max(min(usual, plan.profile.min_n or usual), MIN_WEIGHTED_SAMPLES)

    def overhead(self, plan: Plan) -> float:
        size = dimension(plan)
        return 0.0 if plan.data["direct"] else 20 + 5 * size + (20 + size / 3) * plan.details["components"]


def _chunk_size(problem: Problem, plan: Plan) -> int:
    """The user's chunk size; or else the plan's, but several replications, which share the cost of the weights."""
    return problem.definition.chunk_size or (plan.chunk_size if problem.facts.vectorized else _REPLICATIONS_PER_CHUNK)
