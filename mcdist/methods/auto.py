"""Pilot every method that applies, and run the best. No clock is read, so the choice is reproducible.

Stored format: the winner's `plan.data` gains "choice", a method and a sentence for each candidate. Older plans lack it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mcdist.config.definition import Definition, Problem
from mcdist.errors import InputError
from mcdist.estimators.plan import Plan
from mcdist.methods.base import Method
from mcdist.methods.chunks import Pilot
from mcdist.methods.rare.base import RareEvent
from mcdist.methods.rare.importance import with_importance
from mcdist.methods.rare.pilot import RareEventPilot, run_pilot
from mcdist.methods.trial import Trial, trial, variance_ratio
from mcdist.model.profile import Profile
from mcdist.stats.estimate import Estimate, half_width

# A method must beat plain sampling by more than a pilot's noise to replace it.
_PLAIN_CREDIT = 1.2
# An error that falls faster than 1/√n gains more in the run than it shows in the pilot.
_FASTER_RATE_CREDIT = 3.0
# A rare-event method with a caveat must beat plain sampling, which has none, by far.
_CAVEAT_PENALTY = 30.0
_MAX_Z_SCORE = 4.5
# Warnings that say only that a trial was short.
_SHORT_TRIAL = frozenset({"few-units", "skewed"})
_TRIAL_GROWTH = (1, 8, 64)
# The inputs that a trial may draw if it serves only as a check on a method that is already trusted.
_MAX_CHECK_VALUES = 2**26
# What a trial's warnings say of it, where the reason to pass it over is one of them.
_OBSTACLE_WORDS = {
    "no-variation": "showed no variation",
    "event-not-reached": "never reached the event",
    "few-hits": "had too few hits",
    "few-units": "had too few independent units",
    "skewed": "was too skewed for its interval",
    "heavy-tail": "had its variance in a few samples",
    "missed-region": "may have missed a part of the event",
    "clipped-uniforms": "led to where uniform draws round to 1",
    "changed-draws": "saw the model's draws change",
}


@dataclass(frozen=True)
class Candidate:
    """A method's trial, or the reason that it does not apply."""

    name: str
    trial: Trial | None
    refusal: str = ""
    pilot: RareEventPilot | None = None  # that of a rare-event method

    @property
    def obstacles(self) -> set[str]:
        """The codes of the warnings that would block a tolerance; "refused" if there was no trial."""
        if self.trial is None:
            return {"refused"}
        warnings = [warning for estimate in self.trial.estimates for warning in estimate.warnings]
        blocking = {warning.code for warning in warnings if warning._blocks_tolerance}
        return blocking | {warning[0] for warning in self.trial.plan.warnings}

    @property
    def trusted(self) -> bool:
        """Whether the trial ran and has no such warning."""
        return not self.obstacles


class _Work(NamedTuple):
    """What a candidate needs for a given error, on a scale that the candidates share."""

    variance: float  # per evaluation
    cost: float  # variance × the nominal cost of an evaluation
    credit: float

    @property
    def ranked(self) -> float:
        """The figure that the candidates are ranked by."""
        return self.cost / self.credit


class Auto(Method):
    """Runs a trial of each method that applies, and returns the plan of the best. That method then does the run."""

    def __init__(self, methods: dict[str, Method]) -> None:
        self._methods = methods

    def check(self, name: str, definition: Definition) -> None:
        """Refuse nothing here: `run_trials` checks each candidate."""

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        candidates = yield from self.run_trials(problem, profile)
        winner = self.best(problem, candidates)
        assert winner.trial is not None
        plan, trials = winner.trial.plan, [candidate.trial for candidate in candidates if candidate.trial]
        warnings = [*plan.warnings]
        if disputed := [rival for rival in candidates if _disputes(rival, winner)]:
            message = (
                f"In the pilot, {winner.name} disagreed with {' and '.join(rival.name for rival in disputed)}, so one "
                "of them misses part of the answer. Run each by name and compare them."
            )
            # A rare-event method errs by missing part of the event, so a lower rival casts less doubt.
            lower = plan.score and all(_below(rival, winner) for rival in disputed)
            warnings.append(("methods-disagree", message, not lower))
        if problem.definition.event and len(trials) == 1 and winner.obstacles & {"no-variation", "few-hits"}:
            message = f"No rare-event method applies, so this is plain sampling. {candidates[-1].refusal}"
            warnings.append(("plain-only", message, False))
        pilots = [tried.plan.pilot_n for tried in trials]
        shared = max(pilots) if problem.definition.event else sum(pilots)
        data = plan.data | {"choice": self._reasons(problem, candidates, winner)}
        plan = replace(plan, data=data, warnings=tuple(warnings), pilot_n=shared + sum(tried.n for tried in trials))
        return (yield from with_importance(problem, plan, winner.pilot)) if winner.pilot else plan

    def run_trials(self, problem: Problem, profile: Profile) -> Pilot[list[Candidate]]:
        """Run a trial of each method for this kind of question, plain sampling first."""
        vectorized, event = problem.facts.vectorized, problem.definition.event
        n = int(min(2**17, max(2**11, 2**21 / max(profile.draws, 1)))) if vectorized else 256
        candidates: list[Candidate] = []
        pilot: RareEventPilot | None = None
        for name, method in self._methods.items():
            if method.kind != "independent" or (name != "plain" and method.rare_events != (event is not None)):
                continue
            try:
                method.check(name, problem.definition)
                if profile.dependence and name != "plain" and not event:
                    raise InputError('The model\'s rows depend on each other, which only "plain" allows for.')
                options = method.options(name, {})
                if isinstance(method, RareEvent):  # these have one pilot between them
                    pilot = pilot or (yield from run_pilot(name, problem, profile, options["effort"]))
                    plan = method.plan_for(problem, pilot, options)
                    tried = yield from _rare_trial(method, problem, plan, n // 4, candidates)
                else:
                    plan = yield from method.prepare(problem, profile, options)
                    tried = yield from trial(method, problem, plan, max(n, method.min_size(plan) // 2), "compare")
                candidates.append(Candidate(name, tried, pilot=pilot if method.rare_events else None))
            except InputError as refusal:
                if name == "plain":
                    raise
                candidates.append(Candidate(name, None, str(refusal)))
        return candidates

    def best(self, problem: Problem, candidates: list[Candidate]) -> Candidate:
        """The trusted candidate of least variance × nominal cost; if none is trusted, the safest."""
        work = self._projected_work(problem, candidates)
        return min((entry for entry in candidates if entry.name in work), key=lambda entry: work[entry.name].ranked)

    def _projected_work(self, problem: Problem, candidates: list[Candidate]) -> dict[str, _Work]:
        """The work that each eligible candidate needs for the same error, by name."""
        tried = [entry for entry in candidates if entry.trial]
        eligible = [entry for entry in tried if entry.obstacles <= _excused(problem)] or _safest(tried, problem)
        if tried[0].trusted:
            # A rare-event method that fell back on plain samples has nothing to add to them.
            eligible = [entry for entry in eligible if entry.trial and not entry.trial.plan.data.get("direct")]
        reference = eligible[0].trial
        assert reference is not None

        def work(candidate: Candidate) -> _Work:
            assert candidate.trial is not None
            method, plan = self._methods[candidate.name], candidate.trial.plan
            model_cost = 10 + 8 * plan.profile.draws if problem.facts.vectorized else 1e6
            credit = _PLAIN_CREDIT if candidate.name == "plain" else _FASTER_RATE_CREDIT if method.rate > 0.5 else 1
            warnings = candidate.trial.estimates[0].warnings if method.rare_events else []
            if any(not warning._blocks_tolerance for warning in warnings):
                credit /= _CAVEAT_PENALTY
            ratio = variance_ratio(candidate.trial.estimates, reference.estimates)
            return _Work(ratio, ratio * (model_cost + method.overhead(plan)), credit)

        return {entry.name: work(entry) for entry in eligible}

    def _reasons(self, problem: Problem, candidates: list[Candidate], winner: Candidate) -> tuple[tuple[str, str], ...]:
        """Each candidate's name, and why it won or lost, in words."""
        work = self._projected_work(problem, candidates)

        def reason(candidate: Candidate) -> str:
            if candidate.trial is None:
                return f"Not tried. {candidate.refusal}"
            if candidate is winner:
                return _why_chosen(problem, winner, len(work), sum(bool(entry.trial) for entry in candidates))
            if candidate.name in work:
                return _why_outranked(work[candidate.name], work[winner.name], winner.name)
            if candidate.trial.plan.data.get("direct") and candidates[0].trusted:
                return "Passed over: it fell back on plain samples, so it has nothing to add to plain sampling."
            return f"Passed over: its {_trial_in_words(problem, candidate)}."

        return tuple((candidate.name, reason(candidate)) for candidate in candidates)


def _trial_in_words(problem: Problem, candidate: Candidate) -> str:
    """A trial's size and what its warnings say, as in "trial of 2,048 evaluations had too few hits"."""
    assert candidate.trial is not None
    words = _OBSTACLE_WORDS
    if problem.definition.event and not any(np.any(estimate.value) for estimate in candidate.trial.estimates):
        words = words | dict.fromkeys(("no-variation", "few-hits"), words["event-not-reached"])
    faults = dict.fromkeys(words.get(code, f'gave the warning "{code}"') for code in sorted(candidate.obstacles))
    return f"trial of {candidate.trial.n:,} evaluations {' and '.join(faults) or 'passed its diagnostics'}"


def _why_chosen(problem: Problem, winner: Candidate, eligible: int, tried: int) -> str:
    """Why the winner won, given how many candidates were eligible and how many had a trial."""
    trial_words = _trial_in_words(problem, winner)
    if tried == 1:
        return f"Chosen: no other method applies. Its {trial_words}."
    if not winner.obstacles <= _excused(problem):
        return f"Chosen as the safest, since no trial passed its diagnostics. Its {trial_words}."
    ground = "it ranks first by variance × cost" if eligible > 1 else "every other trial was passed over"
    return f"Chosen: {ground}. Its {trial_words}{', which a longer run should cure' if winner.obstacles else ''}."


def _why_outranked(ours: _Work, best: _Work, winner: str) -> str:
    """How an eligible candidate compares with the winner."""
    ratios = (ours.variance / best.variance, ours.cost / best.cost)
    variance, cost = ("over 10^12" if ratio > 1e12 else f"{float(f'{ratio:.2g}'):,.13g}" for ratio in ratios)
    text = (
        f"Outranked: its variance per evaluation is {variance} times that of {winner}, and its projected cost for the "
        f"same error {cost} times"
    )
    if ours.cost > best.cost or ours.credit == best.credit:
        return f"{text}."
    if ours.credit < 1:
        return f"{text}, too small a gain for a trial that carries a caveat."
    if best.credit == _FASTER_RATE_CREDIT:
        return f"{text}, but the error of {winner} falls faster as the run grows."
    return f"{text}, a gain within a trial's noise."


def _excused(problem: Problem) -> frozenset[str]:
    """The warnings that leave a candidate eligible."""
    return _SHORT_TRIAL if problem.definition.event else frozenset()


def _rare_trial(method: RareEvent, problem: Problem, plan: Plan, n: int, earlier: list[Candidate]) -> Pilot[Trial]:
    """Run the trial of a rare-event method. Its length depends on its warnings, or on the `earlier` candidates."""
    if plan.unit == 1:
        # Uneven weights need more samples to show what they are worth.
        for factor in _TRIAL_GROWTH[: None if problem.facts.vectorized else 2]:
            tried = yield from trial(method, problem, plan, factor * max(n, method.min_size(plan)), "compare")
            obstacles = Candidate(plan.method, tried).obstacles
            if plan.data["direct"] or not obstacles or (factor > 1 and "few-hits" in obstacles):
                break
            plan = replace(plan, pilot_n=plan.pilot_n + tried.n)
        return tried
    # Subset simulation's populations are expensive. If another method works, a few are enough to check it.
    checking = any(candidate.obstacles <= _SHORT_TRIAL for candidate in earlier)
    n = method.min_size(plan) // (4 if checking or not problem.facts.vectorized else 2)
    if checking and n * plan.details["dimension"] > (_MAX_CHECK_VALUES if problem.facts.vectorized else 0):
        raise InputError(f"Its trial would take {n:,} evaluations, and another method passed its diagnostics.")
    return (yield from trial(method, problem, plan, n, "compare"))


def _safest(tried: list[Candidate], problem: Problem) -> list[Candidate]:
    """The candidates to choose among when none is trusted: plain sampling, or for an event those that saw it."""
    if not problem.definition.event or len(tried) == 1:
        return tried[:1]
    varying = [candidate for candidate in tried if _varies(candidate)]
    # If nothing saw the event, a rare-event method gives the same upper bound as plain sampling, and says why.
    return [candidate for candidate in varying if "missed-region" not in candidate.obstacles] or varying or tried[1:2]


def _disputes(rival: Candidate, winner: Candidate) -> bool:
    """Whether the rival's trial casts doubt on the winner's."""
    if winner.trial is None or not winner.trial.ranges:
        return rival.trusted and disagree(rival, winner)
    # A rival that finds a higher probability than the winner counts, whatever its own warnings are.
    return _below(winner, rival) or (rival.obstacles <= {"few-units"} and _below(rival, winner))


def _below(first: Candidate, second: Candidate) -> bool:
    """Whether one of the first's wide intervals (`Trial.ranges`) lies wholly below the second's."""
    if first.trial is None or second.trial is None:
        return False
    ours, theirs = first.trial.ranges, second.trial.ranges
    shared = [name for name in ours if name in theirs and np.shape(ours[name]) == np.shape(theirs[name])]
    return any(np.any(ours[name][1] < theirs[name][0]) for name in shared)


def disagree(first: Candidate, second: Candidate) -> bool:
    """Whether two candidates' trials differ by more than their errors explain."""
    if first.trial is None or second.trial is None:
        return False
    if first.trial.plan.score or second.trial.plan.score:
        return _below(first, second) or _below(second, first)
    others = {estimate.name: estimate for estimate in second.trial.estimates}
    return any(_apart(ours, others[ours.name]) for ours in first.trial.estimates if ours.name in others)


def _apart(first: Estimate, second: Estimate) -> bool:
    """Whether any element of two estimates differs by more than their errors explain."""
    if np.shape(first.value) != np.shape(second.value):
        return False
    # The limit grows with the size of an array, since any of its elements may differ by chance.
    limit = math.sqrt(_MAX_Z_SCORE**2 + 4 * math.log(np.size(first.value)))
    allowed = limit * np.hypot(_error(first), _error(second)) + 1e-12 * np.abs(first.value)
    return bool(np.any(np.abs(first.value - second.value) > allowed))


def _error(estimate: Estimate) -> Any:
    """The larger of the standard error and half the longer side of the 95% interval.

    The standard error alone may be too small, since a design's spread can hide a step.
    """
    return np.fmax(estimate.stderr, half_width(estimate) / 2)


def _varies(candidate: Candidate) -> bool:
    """Whether any estimate of the trial has a standard error above 0."""
    return candidate.trial is not None and any(np.any(estimate.stderr > 0) for estimate in candidate.trial.estimates)
