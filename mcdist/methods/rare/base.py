"""The part of a rare-event method that does not depend on how it samples: refusals, pooling and warnings.

Stored format: the parts "units" and "tails". `plan.data` has "direct", "complete", the keys of
`pilot_warnings.pilot_facts`, each method's own, and "importance" unless the pilot showed none or predates it. A pilot's
results are stored too, until its plan is.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mcdist.config.definition import Definition, Problem
from mcdist.config.quantities import whole
from mcdist.errors import InputError
from mcdist.estimators.design_effect import dependence_warnings
from mcdist.estimators.estimation import event_details
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.summary_builder import Parts, SummaryBuilder
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.rare import pilot_warnings
from mcdist.methods.rare.explanations.importance import with_importance
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.rare.pilot import run_pilot
from mcdist.methods.rare.score import Score
from mcdist.methods.steered import is_complete
from mcdist.model.profile import Profile
from mcdist.stats import intervals
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import Moments
from mcdist.stats.summary import Summary, floor_power
from mcdist.stats.tails import TailCollector

MIN_WEIGHTED_SAMPLES = 512
# The longest trial, and the least default budget, of a proposal on a one-replication model. The uneven weights of a
# tilted path may need this many samples to pass the diagnostics.
MAX_WEIGHTED_REPLICATIONS = 2**15
_BUDGET_PER_MINIMUM = 16


class EventEstimate(NamedTuple):
    """An event's probability and its interval, before the interval is made one-sided or clipped to [0, 1]."""

    value: float
    stderr: float
    low: float
    high: float
    interval: str
    warnings: list[EstimateWarning]


class RareEvent(Method):
    """A method that estimates an event's probability by steering the model's inputs towards the event.

    A subclass writes `steered_plan`, `units` and `diagnose`, and may override `bound`. Its `defaults` must include
    "effort", which scales the pilot. This class runs the pilot, summarises the units and makes the interval.

    If the event is common, or the pilot cannot reach it, the plan is "direct": plain samples, and a binomial
    interval, which is valid whatever the score is like. `units` and `diagnose` are not called for such a plan.

    Attributes
    ----------
    name : str
        The method's key in `METHODS`.
    kurtosis : float
        The kurtosis assumed of a unit's estimate. It sets the degrees of freedom, so it matters only with few units.
    """

    name: ClassVar[str]
    rare_events = needs_event = True
    kurtosis: ClassVar[float] = 3.0

    def check(self, name: str, definition: Definition) -> None:
        super().check(name, definition)
        event = definition.event
        if event is None and self.needs_event:
            raise InputError(f'"{name}" estimates the probability of an event. Give one with --exceeds or --below.')
        for present, what in (
            (definition.facts.log_weight, "a model that has importance weights of its own"),
            (definition.baseline, "a baseline, since each point gets its own pilot"),
            (definition.facts.undefined, "undefined outputs, since every sample needs a score"),
            (event and definition.facts.ratios, "ratios, since it estimates nothing but the event"),
            (event and definition.derived, "derived statistics, since it estimates nothing but the event"),
            (event and definition.quantiles, "an event and quantiles, since it estimates nothing but the event"),
            (event and definition.histogram, "an event and a histogram, since it estimates nothing but the event"),
        ):
            if present:
                raise InputError(f'"{name}" does not work with {what}. Drop that, or use "plain".')

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        options = super().options(name, given)
        return options | {"effort": whole('The option "effort"', options["effort"], 1, 64)}

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        pilot = yield from run_pilot(self.name, problem, profile, options["effort"])
        return (yield from with_importance(problem, self.plan_for(problem, pilot, options), pilot))

    def plan_for(self, problem: Problem, pilot: RareEventPilot, options: dict[str, Any]) -> Plan:
        """Make the plan from a finished pilot: steered if possible, else direct. `auto` calls this to share a pilot."""
        plan = replace(pilot.plan, method=self.name, pilot_n=pilot.evaluations)
        steered = self.steered_plan(problem, plan, pilot, options) if pilot.has_proposal else None
        plan = steered or replace(plan, chunk_size=plan.profile.chunk_size, details={})
        facts = {"direct": steered is None, "complete": is_complete(plan)} | pilot_warnings.pilot_facts(pilot)
        return for_budget(problem, replace(plan, data=plan.data | facts))

    def steered_plan(self, problem: Problem, plan: Plan, pilot: RareEventPilot, options: dict[str, Any]) -> Plan | None:
        """Plan how to sample, from a pilot that found at least one failure region. This runs in the driver.

        Parameters
        ----------
        problem
            The question, the point and the seed.
        plan
            The plan so far, with the trace of the model's draws, the score's name and the size of the pilot.
        pilot
            The intermediate levels and the failure regions. Other methods may share it, so leave it unchanged.
        options
            As `options` returned them.

        Returns
        -------
        Plan or None
            `plan` with its chunk size and with whatever `units` and `diagnose` need in `data`, which is stored.
            None if the method cannot use this pilot; the plan is then direct.
        """
        raise NotImplementedError

    def units(self, score: Score, plan: Plan, chunk: Chunk) -> Array:
        """Sample one chunk of a steered plan. This runs on a worker, and must be a pure function of its arguments.

        Parameters
        ----------
        score
            The model as a function of standard normal inputs. The event is `score(inputs) > score.threshold`.
        plan
            What `steered_plan` returned, with the keys that `plan_for` adds.
        chunk
            Its size `n`, in model evaluations, and the stream to draw the inputs from, `own_rng()`.

        Returns
        -------
        ndarray
            A column for each independent unit of the chunk. Row 0 is the unit's unbiased estimate of the probability.
            Any other rows are the method's own; `units_of` gives the moments of all rows.
        """
        raise NotImplementedError

    def diagnose(self, evidence: Evidence, value: float, stderr: float) -> list[EstimateWarning]:
        """Check one seed's steered run, whenever an estimate above 0 is made. The model is not available.

        Parameters
        ----------
        evidence
            That seed's plan and summary, whose parts are "units" and, for row 0 alone, "tails".
        value, stderr
            The probability and its standard error, pooled over the seeds.

        Returns
        -------
        list of EstimateWarning
            The method's own warnings. `estimate` adds those of the pilot, and keeps one for each code.
        """
        raise NotImplementedError

    def summarize(self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Summary | None) -> Parts:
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
        steered = [run for run in evidence if not run.plan.data["direct"]]
        # After a merge, leave out any seed whose pilot missed the event: its bound adds nothing to a steered interval.
        pooled = steered and [run for run in evidence if not run.plan.data["direct"] or run.plan.data["common"]]
        found = self._from_units(pooled, confidence) if pooled else _from_counts(problem, evidence, confidence)
        low, high = confidence.restrict(found.low, found.high, 0.0, 1.0)
        notes = [note for run in pooled or evidence for note in pilot_warnings.from_pilot(run.plan, found.stderr)]
        notes += dependence_warnings([run.plan for run in evidence], None, corrected=False)
        warnings = list({warning.code: warning for warning in found.warnings + notes}.values())
        details = event_details(found.value, found.stderr, sum(run.n for run in evidence))
        if ranked := [run for run in evidence if "importance" in run.plan.data]:
            details["importance"] = dict(max(ranked, key=lambda run: run.n).plan.data["importance"])
        ci = (float(low), float(high))
        return [Estimate(name, found.value, found.stderr, ci, confidence.level, found.interval, warnings, details)]

    def _from_units(self, evidence: list[Evidence], confidence: Confidence) -> EventEstimate:
        """Pool the units of all seeds, with Student's interval on a log scale.

        Each seed has its own plan, so each is a stratum. Their shares follow n, never the data.
        """
        units = [units_of(run) for run in evidence]
        shares = np.array([run.n for run in evidence]) / sum(run.n for run in evidence)
        counts = np.array([moments.count for moments in units])
        value = float(shares @ [moments.mean[0] for moments in units])
        if value == 0:
            return EventEstimate(0.0, 0.0, 0.0, self.bound(evidence, confidence), "bound", [pilot_warnings.NO_HITS])
        terms = np.square(shares * [moments.deviation[0] / value for moments in units]) / counts
        relative = math.sqrt(terms.sum())
        # Welch and Satterthwaite's degrees of freedom.
        # A sample variance is worth 2n/(kurtosis − 1) degrees of freedom, which for normal units is about n.
        seed_degrees = np.maximum(2 * (counts - 1) / (self.kurtosis - 1), 1)
        degrees = round(1 / (np.square(terms / terms.sum()) / seed_degrees).sum()) if relative > 0 else 0
        # The interval is on a log scale, where estimates of a small probability are much less skewed to the right.
        factor = math.exp(min(intervals.student_quantile(degrees, confidence.tail) * relative, 700)) if degrees else 0
        low, high = (value / factor, value * factor) if factor else (0.0, 1.0)
        steered = [run for run in evidence if not run.plan.data["direct"]]
        warnings = [warning for run in steered for warning in self.diagnose(run, value, value * relative)]
        return EventEstimate(value, value * relative, low, high, "log-student", warnings)

    def bound(self, evidence: list[Evidence], confidence: Confidence) -> float:
        """Bound the probability from above when no unit hit the event. The default is the trivial bound, 1.

        Parameters
        ----------
        evidence
            The plan and summary of each pooled seed. At least one is steered; after a merge, others may be direct.
        confidence
            The level at which the bound must hold.

        Returns
        -------
        float
            The upper end of the interval.
        """
        return 1.0

    def default_budget(self, problem: Problem, plan: Plan) -> int:
        """The default budget, which is smaller if the obstacle comes from the pilot: more samples do not cure that."""
        usual = super().default_budget(problem, plan)
        if is_pilot_limited(plan) and problem.facts.vectorized:
            return max(usual // 10, self.min_size(plan))
        budget = max(usual, 16 * self.min_size(plan))
        return budget if plan.data["direct"] or is_pilot_limited(plan) else max(budget, MAX_WEIGHTED_REPLICATIONS)


def is_pilot_limited(plan: Plan) -> bool:
    """Whether any warning of a rare-event run comes from its pilot, and not from its being short."""
    data = plan.data
    is_exhaustive = data.get("exhaustive", True) and all(exhaustive for _, _, exhaustive, *_ in data.get("checks", ()))
    is_unreached = data["direct"] and (plan.score or data["unreached"])
    return bool(is_unreached or data["blur"] or data.get("unbounded") or not is_exhaustive or plan.warnings)


def for_budget(problem: Problem, plan: Plan) -> Plan:
    """The plan of a steered run that a small budget lets stop early, and in small steps."""
    if plan.data["direct"] or problem.budget > _BUDGET_PER_MINIMUM * plan.profile.min_n:
        return plan
    min_n = min(max(floor_power(problem.budget / _BUDGET_PER_MINIMUM), MIN_WEIGHTED_SAMPLES), plan.profile.min_n)
    size = plan.chunk_size if plan.unit > 1 else problem.definition.chunk_size or min(plan.chunk_size, min_n // 8)
    return replace(plan, profile=replace(plan.profile, min_n=min_n), chunk_size=size)


def units_of(evidence: Evidence) -> Moments:
    """The moments of the rows that `RareEvent.units` returned, over one seed's run."""
    return evidence.lanes[0].parts["units"]


def _from_counts(problem: Problem, evidence: list[Evidence], confidence: Confidence) -> EventEstimate:
    """The share of plain samples that are in the event, with Clopper and Pearson's interval."""
    n = sum(run.n for run in evidence)
    hits = sum(round(units_of(run).mean[0] * run.n) for run in evidence)
    low, high = intervals.clopper_pearson(np.array(float(hits)), n, confidence.tail)
    stderr = math.sqrt(hits * (n - hits) / n**2 / max(n - 1, 1))
    warnings = pilot_warnings.on_counts(problem, evidence[0].plan, hits, n)
    return EventEstimate(hits / n, stderr, float(low), float(high), "clopper-pearson", warnings)
