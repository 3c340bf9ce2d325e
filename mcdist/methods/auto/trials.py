"""Which trials `auto` runs, and how large they are. They start small, and grow only where that leaves a doubt."""

import math
from dataclasses import replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError
from mcdist.estimators.plan import Plan
from mcdist.methods.auto.candidates import SHORT_TRIAL, Candidate
from mcdist.methods.base import Method
from mcdist.methods.chunks import Pilot
from mcdist.methods.rare.aims import MAX_VARIATION, far_quantiles
from mcdist.methods.rare.base import MAX_WEIGHTED_REPLICATIONS, RareEvent
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.rare.pilot import run_pilot
from mcdist.methods.trial import Trial, trial
from mcdist.model.calls.faults import OutOfCalls
from mcdist.model.profile import Profile
from mcdist.stats.estimate import half_width
from mcdist.stats.intervals import student_quantile
from mcdist.stats.summary import floor_power

_SAMPLES, _MAX_SAMPLES, _REPLICATIONS = 2**13, 2**17, 256
_BUDGET_PER_SAMPLE, _MIN_SAMPLES = 16, 8
_TRIALS_COST = 8  # in units of the first trial: about what all the others take, with their probes
_MAX_GROWTH = 16
# A trial that only checks a trusted method may take this many inputs, and with the other trials, this many
# times the evaluations that that method would make by itself.
_MAX_CHECK_VALUES, _MAX_CHECK_COST = 2**26, 1.8
_HOPELESS = frozenset({"no-variation", "few-hits", "heavy-tail"})  # which no design cures


class Trials:
    """The trials at one point. `candidates` holds them as they end, plain sampling first.

    With `tries_all`, a proposal gets a trial even under a small budget, and a check even if it is costly.

    Attributes
    ----------
    n, max_n
        The size of a first trial, and of one that has to show more.
    spent
        The evaluations of all the trials and pilots so far.
    """

    def __init__(self, methods: dict[str, Method], problem: Problem, profile: Profile, tries_all: bool = False) -> None:
        self._methods, self._profile, self._tries_all = methods, profile, tries_all
        self._problem = replace(problem, traces={})  # so that the methods share them
        affordable = max(floor_power(min(problem.budget / _BUDGET_PER_SAMPLE, _MAX_SAMPLES)), _MIN_SAMPLES)
        usual = (
            min(_MAX_SAMPLES, max(2**11, 2**21 / max(profile.draws, 1))) if problem.facts.vectorized else _REPLICATIONS
        )
        self.max_n = int(min(usual, affordable))
        self.n, self.spent = min(self.max_n, _SAMPLES), 0
        self.candidates: list[Candidate] = []

    @property
    def is_small_run(self) -> bool:
        """Whether the target is a size so small that even one trial would be out of proportion."""
        target, most = self._problem.target, _SAMPLES // 2 if self._problem.facts.vectorized else 4 * _REPLICATIONS
        size = (target.max_n if target.has_tolerance else target.n) or math.inf
        is_aimed = self._problem.definition.event or far_quantiles(self._problem, self._profile)
        return size < most and not is_aimed

    @property
    def plain_suffices(self) -> bool:
        """Whether plain sampling's trial shows that it meets the tolerance in fewer samples than more trials take."""
        target, plain = self._problem.target, self.candidates[0]
        assert plain.trial is not None
        estimates = [item for item in plain.trial.estimates if item.name in (target.outputs or [item.name])]
        if not (target.has_tolerance and plain.trusted) or len(estimates) < len(target.outputs):
            return False
        widening = student_quantile(math.inf, target.confidence.tail) / student_quantile(math.inf, 0.025)
        allowed = (np.fmax(target.atol or 0.0, (target.rtol or 0.0) * np.abs(item.value)) for item in estimates)
        enough = math.sqrt(max(_TRIALS_COST * self.n, self._profile.min_n) / plain.trial.n) / widening
        is_met = (np.all(half_width(item) <= enough * limit) for item, limit in zip(estimates, allowed, strict=True))
        return (target.n or 0) <= _TRIALS_COST * self.n and all(is_met)

    def run_plain(self, n: int) -> Pilot[None]:
        """Run plain sampling's trial, in the place of any shorter one."""
        plan = yield from self._methods["plain"].prepare(self._problem, self._profile, {})
        self.candidates[:1] = [Candidate("plain", (yield from self._trial(plan, n)))]

    def run_others(self) -> Pilot[None]:
        """Run the trials of the other methods for this kind of question."""
        methods = {name: method for name, method in self._methods.items() if name != "plain"}
        rare = {name: method for name, method in methods.items() if isinstance(method, RareEvent)}
        if self._problem.definition.event:
            return (yield from self._run_for_event(rare))
        if self._looks_rare and self._problem.target.interval != "bernstein":  # which takes no weights
            for name in (name for name, method in rare.items() if not method.needs_event):
                yield from self._run_candidate(name, self._weighted(name))
        is_steered = any(entry.trusted for entry in self.candidates[1:])
        if (is_steered and self.candidates[0].obstacles & _HOPELESS) or self.candidates[-1].untried:
            return None
        if not (self.candidates[0].trusted or is_steered) and self.n < self.max_n:
            self.n = self.max_n
            yield from self.run_plain(self.n)
        for name in (name for name in methods if name not in rare):
            yield from self._run_candidate(name, self._design(name))

    def lengthen(self) -> Pilot[None]:
        """Run each trial again at `max_n`, to measure its gain more closely than a choice needs."""
        for place, entry in enumerate(self.candidates if self._problem.budget == math.inf else ()):
            if entry.trial and entry.trial.n < self.max_n and "populations" not in entry.trial.plan.data:
                self.candidates[place] = replace(entry, trial=(yield from self._trial(entry.trial.plan, self.max_n)))

    @property
    def _looks_rare(self) -> bool:
        """Whether a proposal may help: plain sampling's trial warned, or varied far more than its mean."""
        plain = self.candidates[0]
        assert plain.trial is not None
        spreads = (item.n**0.5 * item.stderr > MAX_VARIATION * np.abs(item.value) for item in plain.trial.estimates)
        return bool(not plain.trusted or far_quantiles(self._problem, self._profile) or any(map(np.any, spreads)))

    def _trial(self, plan: Plan, n: int) -> Pilot[Trial]:
        if not self._fits(plan, n):
            raise OutOfCalls
        tried = yield from trial(self._methods[plan.method], self._problem, plan, n, "compare")
        self.spent += tried.n
        return tried

    def _fits(self, plan: Plan, n: int) -> bool:
        """Whether a trial of this size would leave half of the budget to the run."""
        return self.spent + self._methods[plan.method].round_up(plan, n) <= self._problem.budget / 2

    def _run_candidate(self, name: str, run: Pilot[Candidate | None]) -> Pilot[None]:
        """Add what `run` gives, or the reason that the method does not apply."""
        try:
            self._methods[name].check(name, self._problem.definition)
            if self._profile.dependence and not self._problem.definition.event:
                raise InputError('The model\'s rows depend on each other, which only "plain" allows for.')
            found = yield from run
        except OutOfCalls:
            found = Candidate(name, None, "Its trial does not fit in the budget.", is_unaffordable=True)
        except InputError as refusal:
            found = Candidate(name, None, str(refusal))
        self.candidates += [found] if found else []

    def _design(self, name: str) -> Pilot[Candidate]:
        method, problem = self._methods[name], self._problem
        if problem.budget < 4 * _TRIALS_COST * _REPLICATIONS:
            raise OutOfCalls
        plan = yield from method.prepare(problem, self._profile, method.options(name, {}))
        self.spent += plan.pilot_n
        return Candidate(name, (yield from self._trial(plan, max(self.n, method.min_size(plan) // 2))))

    def _weighted(self, name: str) -> Pilot[Candidate | None]:
        """The trial of importance sampling with no event. None if its pilot finds nothing rare or heavy to aim at."""
        method = self._methods[name]
        plan = yield from method.prepare(self._problem, self._profile, method.options(name, {}))
        self.spent += plan.pilot_n
        return None if plan.data["direct"] else (yield from self._growing(name, plan, None))

    def _growing(self, name: str, plan: Plan, pilot: RareEventPilot | None) -> Pilot[Candidate]:
        """The trial of a proposal. It grows while it warns, since uneven weights need many samples to show."""
        first = max(self.n, self._methods[name].min_size(plan))
        if self._problem.budget < _BUDGET_PER_SAMPLE * first or not self._fits(plan, first):
            if plan.data["direct"] and self.candidates[0].trusted:
                raise InputError("The event is common enough for plain samples.")
            if not self._tries_all:
                return Candidate(name, None, pilot=pilot, untried=plan)
            first = self.n
        # Replications are costly, but a proposal's longest trial takes fewer than that of subset simulation would.
        most = _MAX_GROWTH * max(self.max_n, first) if self._problem.facts.vectorized else MAX_WEIGHTED_REPLICATIONS
        n, most = first, int(min(most, self._problem.budget / 8))
        while True:
            found = Candidate(name, (yield from self._trial(plan, n)), pilot=pilot)
            is_hopeless = ("few-hits" in found.obstacles and n > most / 8) or plan.data.get("unbounded")
            is_eligible = found.obstacles <= (SHORT_TRIAL if plan.score else frozenset())
            n *= 4
            if plan.data["direct"] or is_eligible or is_hopeless or n > most or not self._fits(plan, n):
                return found

    def _run_for_event(self, rare: dict[str, RareEvent]) -> Pilot[None]:
        pilots: list[RareEventPilot] = []  # the methods have one between them

        def candidate(name: str) -> Pilot[Candidate]:
            method, options = rare[name], rare[name].options(name, {})
            if not pilots:
                if any(entry.is_unaffordable for entry in self.candidates):
                    raise OutOfCalls
                pilots.append((yield from run_pilot(name, self._problem, self._profile, options["effort"])))
                self.spent += pilots[0].evaluations
            plan = method.plan_for(self._problem, pilots[0], options)
            return (yield from (self._growing if plan.unit == 1 else self._populations)(name, plan, pilots[0]))

        for name in rare:
            yield from self._run_candidate(name, candidate(name))
        tried = [entry.trial for entry in self.candidates[1:] if entry.trial and not entry.trial.plan.data["direct"]]
        is_clean = any({note.code for note in one.estimates[0].warnings} <= SHORT_TRIAL for one in tried)
        if not (is_clean or self.candidates[0].trusted or self.candidates[1].untried) and self.n < self.max_n:
            yield from self.run_plain(self.max_n)

    def _populations(self, name: str, plan: Plan, pilot: RareEventPilot) -> Pilot[Candidate]:
        """Subset simulation's trial. Its populations are costly, so if another method works, a few only check that."""
        n = self._methods[name].min_size(plan) // 2
        if any(entry.untried for entry in self.candidates):
            raise OutOfCalls
        if any(entry.obstacles <= SHORT_TRIAL for entry in self.candidates):
            # It mixes too slowly to check a path that needed a tilt.
            named = (pilot.evaluations + self._profile.min_n + 3 * self.n) * (pilot.tilt is None)
            n, allowed = n // 2, _MAX_CHECK_COST * named - (self.spent - pilot.evaluations)
            is_cheap = n * plan.details["dimension"] <= _MAX_CHECK_VALUES and (self._tries_all or n <= allowed)
            if not (is_cheap and self._problem.facts.vectorized):
                raise InputError(f"Its trial would take {n:,} evaluations, and another method passed its diagnostics.")
        elif pilot.tilt and "few-hits" not in self.candidates[-1].obstacles:
            raise InputError(f"Its trial would take {n:,} evaluations, and it mixes slowly on such a path.")
        return Candidate(name, (yield from self._trial(plan, n)), pilot=pilot)
