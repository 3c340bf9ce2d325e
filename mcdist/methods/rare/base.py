"""The part of a rare-event method that does not depend on how it samples: refusals, pooling and warnings.

Stored format: the parts "units" and "tails". `plan.data` has "direct", "complete", the keys of
`pilot_warnings.pilot_facts`, and each method's own. A pilot's results are stored too, until its plan is.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mcdist.config.definition import Definition, Problem
from mcdist.config.values import whole
from mcdist.errors import InputError
from mcdist.estimators.design_effect import dependence_warnings
from mcdist.estimators.estimation import event_details
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.summary_builder import SummaryBuilder
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.rare import pilot_warnings
from mcdist.methods.rare.pilot import RareEventPilot, run_pilot
from mcdist.methods.rare.score import Score
from mcdist.methods.steered import is_complete
from mcdist.model.profile import Profile
from mcdist.stats import intervals
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import Moments
from mcdist.stats.summary import Summary
from mcdist.stats.tails import TailCollector


class EventEstimate(NamedTuple):
    value: float
    stderr: float
    low: float
    high: float
    interval: str
    warnings: list[EstimateWarning]


class RareEvent(Method):
    """Subclasses write `steered_plan`, `units` and `diagnose`.

    If the event is common, or the pilot cannot reach it, the plan is "direct": plain samples, and a binomial
    interval, which is true whatever the score is like.
    """

    name: ClassVar[str]
    rare_events = True
    kurtosis: ClassVar[float] = 3.0  # assumed of a unit's estimate; it matters only where units are few

    def check(self, name: str, definition: Definition) -> None:
        super().check(name, definition)
        if definition.event is None:
            raise InputError(f'"{name}" estimates the probability of an event. Give one with --exceeds or --below.')
        for present, what in (
            (definition.facts.log_weight, "a model that has importance weights of its own"),
            (definition.baseline, "a baseline, since each point gets its own pilot"),
            (definition.facts.ratios, "ratios, since it estimates nothing but the event"),
        ):
            if present:
                raise InputError(f'"{name}" does not work with {what}. Drop that, or use "plain".')

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        options = super().options(name, given)
        return options | {"effort": whole('The option "effort"', options["effort"], 1, 64)}

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        return self.plan_for(problem, (yield from run_pilot(self.name, problem, profile, options["effort"])), options)

    def plan_for(self, problem: Problem, pilot: RareEventPilot, options: dict[str, Any]) -> Plan:
        plan = replace(pilot.plan, method=self.name, pilot_n=pilot.evaluations)
        steered = self.steered_plan(problem, plan, pilot, options) if pilot.regions else None
        plan = steered or replace(plan, chunk_size=plan.profile.chunk_size, details={})
        facts = {"direct": steered is None, "complete": is_complete(plan)} | pilot_warnings.pilot_facts(pilot)
        return replace(plan, data=plan.data | facts)

    def steered_plan(self, problem: Problem, plan: Plan, pilot: RareEventPilot, options: dict[str, Any]) -> Plan | None:
        raise NotImplementedError

    def units(self, score: Score, plan: Plan, chunk: Chunk) -> Array:
        """A column for each independent unit of the chunk. Row 0 is its unbiased estimate of the probability."""
        raise NotImplementedError

    def diagnose(self, evidence: Evidence, value: float, stderr: float) -> list[EstimateWarning]:
        """Warnings on one seed's steered run, given the pooled estimate."""
        raise NotImplementedError

    def summarize(
        self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Summary | None
    ) -> dict[str, Any]:
        builder = SummaryBuilder({"tails": TailCollector(1)})
        for chunk in chunks:
            score = Score(model, plan, chunk)
            if plan.data["direct"]:
                units = (score.unsteered(chunk.n) > score.threshold).astype(np.float64)[None]
            else:
                units = self.units(score, plan, chunk)
            builder.add("units", 1, Moments.of(units))
            builder.add_tails("tails", units[None, :1])
        return builder.finish()

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        name = evidence[0].plan.score
        assert name is not None
        if confidence.interval == "bernstein":
            raise InputError(f'The Bernstein interval needs unweighted samples, which "{self.name}" does not give.')
        steered = [each for each in evidence if not each.plan.data["direct"]]
        # After a merge, a seed whose pilot fell short has only a bound to add, which the others' interval beats.
        pooled = steered and [each for each in evidence if not each.plan.data["direct"] or each.plan.data["common"]]
        found = self._weighted(pooled, confidence) if pooled else _counted(problem, evidence, confidence)
        low, high = confidence.sided(found.low, found.high, 0.0, 1.0)
        notes = [note for each in pooled or evidence for note in pilot_warnings.from_pilot(each.plan, *found[:2])]
        notes += dependence_warnings([each.plan for each in evidence], None, corrected=False)
        warnings = list({each.code: each for each in found.warnings + notes}.values())
        details = event_details(found.value, found.stderr, sum(each.n for each in evidence))
        ci = (float(low), float(high))
        return [Estimate(name, found.value, found.stderr, ci, confidence.level, found.interval, warnings, details)]

    def _weighted(self, evidence: list[Evidence], confidence: Confidence) -> EventEstimate:
        """Each seed has its own plan, so each is a stratum. Their shares follow n, never the data."""
        units = [units_of(each) for each in evidence]
        shares = np.array([each.n for each in evidence]) / sum(each.n for each in evidence)
        counts = np.array([each.count for each in units])
        value = float(shares @ [each.mean[0] for each in units])
        if value == 0:
            return EventEstimate(0.0, 0.0, 0.0, self.bound(evidence, confidence), "bound", [pilot_warnings.NO_HITS])
        terms = np.square(shares * [each.deviation[0] / value for each in units]) / counts
        relative = math.sqrt(terms.sum())
        # Welch and Satterthwaite's degrees of freedom.
        # A sample variance is worth 2n/(kurtosis − 1) degrees of freedom, which for normal units is about n.
        own = np.maximum(2 * (counts - 1) / (self.kurtosis - 1), 1)
        degrees = round(1 / (np.square(terms / terms.sum()) / own).sum()) if relative > 0 else 0
        # Estimates of a small probability lean to the right, and their logarithm much less.
        factor = math.exp(min(intervals.student_quantile(degrees, confidence.tail) * relative, 700)) if degrees else 0
        low, high = (value / factor, value * factor) if factor else (0.0, 1.0)
        steered = [each for each in evidence if not each.plan.data["direct"]]
        warnings = [warning for each in steered for warning in self.diagnose(each, value, value * relative)]
        return EventEstimate(value, value * relative, low, high, "log-student", warnings)

    def bound(self, evidence: list[Evidence], confidence: Confidence) -> float:
        """An upper bound on the probability, from steered runs that saw no hit."""
        return 1.0

    def default_budget(self, problem: Problem, plan: Plan) -> int:
        """A run gives up sooner if what stands in its way comes from the pilot, which more samples do not cure."""
        usual, data = super().default_budget(problem, plan), plan.data
        lasting = data["direct"] or data["blur"] or not data.get("exhaustive", True) or plan.warnings
        if lasting and problem.facts.vectorized:
            return max(usual // 10, self.min_size(plan))
        return max(usual, 16 * self.min_size(plan))


def units_of(evidence: Evidence) -> Moments:
    return evidence.lanes[0].parts["units"]


def _counted(problem: Problem, evidence: list[Evidence], confidence: Confidence) -> EventEstimate:
    n = sum(each.n for each in evidence)
    hits = sum(round(units_of(each).mean[0] * each.n) for each in evidence)
    low, high = intervals.clopper_pearson(np.array(float(hits)), n, confidence.tail)
    stderr = math.sqrt(hits * (n - hits) / n**2 / max(n - 1, 1))
    warnings = pilot_warnings.on_counts(problem, evidence[0].plan, hits, n)
    return EventEstimate(hits / n, stderr, float(low), float(high), "clopper-pearson", warnings)
