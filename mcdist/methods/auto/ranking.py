"""Which of `auto`'s candidates is best, and why each of the others is not."""

from typing import NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.methods.auto.candidates import SHORT_TRIAL, Candidate
from mcdist.methods.base import Method
from mcdist.methods.trial import variance_ratio
from mcdist.stats.estimate import Estimate

Methods = dict[str, Method]
# A method must beat plain sampling by more than a pilot's noise to replace it.
_PLAIN_CREDIT = 1.2
# An error that falls faster than 1/√n gains more in the run than it shows in the pilot.
_FASTER_RATE_CREDIT = 3.0
# A rare-event method with a caveat must beat plain sampling, which has none, by far.
_CAVEAT_PENALTY = 30.0
# A proposal saves evaluations and adds time to each. The model's own time is unknown, so take it to be this many
# times that of its draws: to err that way costs seconds, and to err the other way may cost hours.
_COSTLY_MODEL = 20.0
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


class _ProjectedWork(NamedTuple):
    """What a candidate needs for a given error, on a scale that the candidates share."""

    variance: float  # per evaluation
    cost: float  # variance × the nominal cost of an evaluation
    credit: float

    @property
    def ranked(self) -> float:
        """The figure that the candidates are ranked by."""
        return self.cost / self.credit


def best(methods: Methods, problem: Problem, candidates: list[Candidate]) -> Candidate:
    """The trusted candidate of least variance × nominal cost; if none is trusted, the safest."""
    work = _projected_work(methods, problem, candidates)
    return min((entry for entry in candidates if entry.name in work), key=lambda entry: work[entry.name].ranked)


def _projected_work(methods: Methods, problem: Problem, candidates: list[Candidate]) -> dict[str, _ProjectedWork]:
    """The work that each eligible candidate needs for the same error, by name."""
    tried = [entry for entry in candidates if entry.trial]
    eligible = [entry for entry in tried if _excused(problem, entry)] or _safest(tried, problem)
    if tried[0].trusted:
        # A rare-event method that fell back on plain samples has nothing to add to them.
        eligible = [entry for entry in eligible if entry.trial and not entry.trial.plan.data.get("direct")]
    reference = eligible[0].trial
    assert reference is not None
    is_weighted = any(entry.trial and entry.trial.plan.data.get("checks") for entry in eligible)
    costliness = _COSTLY_MODEL if is_weighted else 1

    def work(candidate: Candidate) -> _ProjectedWork:
        assert candidate.trial is not None
        method, plan = methods[candidate.name], candidate.trial.plan
        model_cost = (10 + 8 * plan.profile.draws) * costliness if problem.facts.vectorized else 1e6
        is_faster = method.rate > 0.5 and not problem.definition.quantiles  # a quantile's indicator is not smooth
        credit = _PLAIN_CREDIT if candidate.name == "plain" else _FASTER_RATE_CREDIT if is_faster else 1
        warnings = candidate.trial.estimates[0].warnings if method.rare_events else []
        if any(not warning._blocks_tolerance for warning in warnings):
            credit /= _CAVEAT_PENALTY
        ratio = _variance_ratio(problem, candidate.trial.estimates, reference.estimates)
        return _ProjectedWork(ratio, ratio * (model_cost + method.overhead(plan)), credit)

    return {entry.name: work(entry) for entry in eligible}


def reasons(
    methods: Methods, problem: Problem, candidates: list[Candidate], winner: Candidate
) -> tuple[tuple[str, str], ...]:
    """Each candidate's name, and why it won or lost, in words."""
    work = _projected_work(methods, problem, candidates)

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
    if not _excused(problem, winner):
        return f"Chosen as the safest, since no trial passed its diagnostics. Its {trial_words}."
    ground = "it ranks first by variance × cost" if eligible > 1 else "every other trial was passed over"
    return f"Chosen: {ground}. Its {trial_words}{', which a longer run should cure' if winner.obstacles else ''}."


def _why_outranked(ours: _ProjectedWork, best: _ProjectedWork, winner: str) -> str:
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


def _excused(problem: Problem, candidate: Candidate) -> bool:
    """Whether a candidate's warnings leave it eligible. Those of subset simulation never do: it costs too much."""
    may_be_short = problem.definition.event and candidate.trial and candidate.trial.plan.unit == 1
    return candidate.obstacles <= (SHORT_TRIAL if may_be_short else frozenset())


def _variance_ratio(problem: Problem, ours: list[Estimate], reference: list[Estimate]) -> float:
    """Our variance per evaluation over the reference's. With quantiles, that of whichever estimate takes longest.

    A design may gain a thousandfold on the mean and little on a quantile, which then sets the size of the run.
    """
    if problem.definition.quantiles:
        sizes = {item.name: np.abs(item.value) for item in reference if np.any(np.abs(item.value) > 4 * item.stderr)}

        def longest(estimates: list[Estimate]) -> float:
            with np.errstate(all="ignore"):
                needs = (item.n * np.square(item.stderr / sizes[item.name]) for item in estimates if item.name in sizes)
                return max((float(np.nan_to_num(need, posinf=0).max()) for need in needs), default=0.0)

        if longest(reference) and longest(ours):
            return longest(ours) / longest(reference)
    return variance_ratio(ours, reference)


def _safest(tried: list[Candidate], problem: Problem) -> list[Candidate]:
    """The candidates to choose among when none is trusted: those that saw what is rare, or else plain sampling."""
    if not problem.definition.event or len(tried) == 1:
        # Where a proposal was found, plain samples fall short of the answer by more than any flaw of its weights.
        return [entry for entry in tried if entry.trial and entry.trial.plan.data.get("checks")] or tried[:1]
    varying = [candidate for candidate in tried if _varies(candidate)]
    if not problem.facts.vectorized and len([entry for entry in varying if entry.name != "plain"]) > 1:
        varying.pop()  # subset simulation has warned too, and would take far more calls to stop
    # If nothing saw the event, a rare-event method gives the same upper bound as plain sampling, and says why.
    return [candidate for candidate in varying if "missed-region" not in candidate.obstacles] or varying or tried[1:2]


def _varies(candidate: Candidate) -> bool:
    """Whether any estimate of the trial has a standard error above 0."""
    return candidate.trial is not None and any(np.any(estimate.stderr > 0) for estimate in candidate.trial.estimates)
