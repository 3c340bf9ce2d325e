"""`Auto`: the plan of the best candidate, with the reasons for that choice.

Stored format: the winner's `plan.data` gains "choice", a method and a sentence for each candidate. Older plans lack it.
"""

from dataclasses import replace
from typing import Any

from mcdist.config.definition import Definition, Problem
from mcdist.estimators.plan import PROVISIONAL, Plan
from mcdist.methods.auto import ranking
from mcdist.methods.auto.candidates import Candidate, disputes, is_below
from mcdist.methods.auto.trials import Trials
from mcdist.methods.base import Method, sizing
from mcdist.methods.chunks import Pilot
from mcdist.methods.rare.explanations.importance import with_importance
from mcdist.model.profile import Profile

_SMALL_RUN = "Chosen: the run takes fewer samples than trials of the other methods would."
_SMALL_BUDGET = "Chosen: its pilot found where to aim, and the budget is better spent on its run than on a trial."


class Auto(Method):
    """Runs a trial of each method that applies, and returns the plan of the best. That method then does the run."""

    def __init__(self, methods: dict[str, Method]) -> None:
        self._methods = methods

    def check(self, name: str, definition: Definition) -> None:
        """Refuse nothing here: each candidate is checked before its trial."""

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        trials = Trials(self._methods, problem, profile)
        if not trials.is_small_run:
            yield from trials.run_plain(trials.n)
        if trials.is_small_run or trials.plain_suffices:
            data = {"choice": (("plain", _SMALL_RUN),), PROVISIONAL: sizing(problem)}
            return Plan("plain", profile, profile.chunk_size, data=data, pilot_n=trials.spent)
        yield from trials.run_others()
        candidates, choice = trials.candidates, tuple[tuple[str, str], ...]()
        if (winner := candidates[min(1, len(candidates) - 1)]).untried:
            plan, choice = winner.untried, ((winner.name, _SMALL_BUDGET),)
        else:
            winner = ranking.best(self._methods, problem, candidates)
            plan = self._with_warnings(problem, candidates, winner)
            choice = ranking.reasons(self._methods, problem, candidates, winner)
        is_forced = plan.method == "plain" and any(entry.is_unaffordable for entry in candidates)
        data = plan.data | {"choice": choice} | ({PROVISIONAL: sizing(problem)} if is_forced else {})
        plan = replace(plan, data=data, pilot_n=trials.spent)
        return (yield from with_importance(problem, plan, winner.pilot)) if winner.pilot else plan

    def compare(self, problem: Problem, profile: Profile) -> Pilot[tuple[list[Candidate], Candidate]]:
        """Run the trials whatever the target is, and at full size. Returns them, and the one that `prepare` chooses."""
        trials = Trials(self._methods, problem, profile, tries_all=True)
        yield from trials.run_plain(trials.n)
        is_plain = trials.is_small_run or trials.plain_suffices
        yield from trials.run_others()
        name = "plain" if is_plain else ranking.best(self._methods, problem, trials.candidates).name
        yield from trials.lengthen()
        return trials.candidates, next(entry for entry in trials.candidates if entry.name == name)

    def _with_warnings(self, problem: Problem, candidates: list[Candidate], winner: Candidate) -> Plan:
        """The winner's plan, with any warning that follows from the other trials."""
        assert winner.trial is not None
        plan, warnings = winner.trial.plan, [*winner.trial.plan.warnings]
        if disputed := [rival for rival in candidates if disputes(rival, winner)]:
            message = (
                f"In the pilot, {winner.name} disagreed with {' and '.join(rival.name for rival in disputed)}, so one "
                "of them misses part of the answer. Run each by name and compare them."
            )
            # A rare-event method errs by missing part of the event, so a lower rival casts less doubt.
            lower = plan.score and all(is_below(rival, winner) for rival in disputed)
            warnings.append(("methods-disagree", message, not lower))
        refused = [entry for entry in candidates if entry.trial is None and self._methods[entry.name].rare_events]
        is_alone = refused and not any(entry.trial and self._methods[entry.name].rare_events for entry in candidates)
        if is_alone and winner.name == "plain" and winner.obstacles & {"no-variation", "few-hits"}:
            message = f"No rare-event method applies, so this is plain sampling. {refused[0].refusal}"
            warnings.append(("plain-only", message, False))
        return replace(plan, warnings=tuple(warnings))
