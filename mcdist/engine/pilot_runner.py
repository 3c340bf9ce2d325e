"""Running a pilot: a generator that yields rounds of calls for the workers, and is sent each round's results."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcdist.config.definition import Problem
from mcdist.errors import Error
from mcdist.estimators.plan import Plan
from mcdist.executors.subtasks import Outcome, Subtask, profile_call
from mcdist.methods import METHODS
from mcdist.methods.chunks import Block, Pilot, PilotCall
from mcdist.model.calls.faults import ModelFault, OutOfCalls
from mcdist.model.profile import Profile

# The seconds that each kind of subtask last took. The points of a sweep share it, to predict their own durations.
Costs = dict[str, float]
PROFILE_CALL = 0, 0  # the round and the index of the call with which every pilot starts
# Stored format: beside its results, a pilot saves its `sizing` here. Under a budget it also saves the evaluations of
# call i of each round, at the index -1 - i.
SIZING = -1, 0
_MAX_PILOT_SHARE = 0.8  # of a budget, so that some is always left for samples


@dataclass
class Work:
    """A subtask, with what the driver must remember about it until its outcome is in."""

    owner: "PilotRunner"
    place: Block | int  # a block, or the index of a pilot call in its round
    subtask: Subtask
    seconds: float  # expected; infinite if unknown
    losses: int = 0  # how often a process died while it had this work
    load: float = 0.0  # the least share of a task that it takes up, as by the rows that it brings back
    calls: int = 0  # the most evaluations that it should make; 0 if that is unknown


class PilotRunner:
    """Profiles the model at a point, then runs `pilot(profile)`, one round of calls at a time.

    The driver takes subtasks with `next_work`, and hands each back with `finish` or `requeue`, until `done` is set.
    Then either `result` or `error` holds the outcome. `saved` maps (round, call) to a result: those already there are
    not run again, and new ones are added to it.
    """

    def __init__(
        self, problem: Problem, pilot: Callable[[Profile], Pilot[Any]], saved: dict[tuple[int, int], Any], costs: Costs
    ) -> None:
        self.problem, self._pilot, self._saved, self._costs = problem, pilot, saved, costs
        self._max_calls = problem.max_calls * (_MAX_PILOT_SHARE if problem.facts.kind == "independent" else 1)
        self.done = False
        self.error: Error | None = None
        self.result: Any = None
        self.queued = False  # whether it is in the driver's queue of runners to ask for work
        self._profile: Profile | None = None
        self._generator = self._profile_then_pilot()
        self._round = -1
        self._calls: list[PilotCall] = []
        self._errors: dict[int, Error] = {}
        self._outstanding = 0
        self._waiting: deque[Work] = deque()

    def next_work(self, seconds: float) -> Work | None:
        """The next subtask, of about `seconds` or less, or None if none can start now."""
        if self._round < 0:
            self._next_round()
        return self._waiting.popleft() if self._waiting else None

    def finish(self, work: Work, outcome: Outcome) -> None:
        """Take a subtask's outcome. The last one of a round starts the next round."""
        assert isinstance(work.place, int)
        self._costs[_kind(work.subtask.call)] = outcome.seconds
        if isinstance(outcome.value, Error):
            self._errors[work.place] = outcome.value
        else:
            self._saved[self._round, work.place] = outcome.value
        if self._max_calls < math.inf:
            self._saved.setdefault((self._round, -1 - work.place), outcome.calls)
        self._outstanding -= 1
        if not self._outstanding:
            self._next_round()

    def requeue(self, work: Work) -> None:
        """Take back a subtask that was never run, or was lost, so that it is handed out again."""
        self._waiting.appendleft(work)

    def remaining_seconds(self) -> float:
        """The expected duration of the work that is known but not yet handed out."""
        return sum(work.seconds for work in self._waiting)

    def _pilot_finished(self, result: Any) -> None:
        self.result, self.done = result, True

    def _fail(self, error: Error) -> None:
        self.error, self.done = error, True

    def _profile_then_pilot(self) -> Pilot[Any]:
        (self._profile,) = yield [profile_call()]
        assert self._profile is not None
        return (yield from self._pilot(self._profile))

    def _next_round(self) -> None:
        """Send the pilot its results, or its first error, until it ends or asks for a call that is not saved."""
        while not self._outstanding:
            errors, self._errors = self._errors, {}
            try:
                if errors:
                    self._calls = self._generator.throw(errors[min(errors)])
                elif self._round < 0:
                    self._calls = next(self._generator)
                else:
                    self._calls = self._generator.send([self._saved[self._round, i] for i in range(len(self._calls))])
            except StopIteration as end:
                return self._pilot_finished(end.value)
            except Error as error:
                return self._fail(error.at("in a pilot chunk") if isinstance(error, ModelFault) else error)
            self._round += 1
            if (limits := self._limits()) is None:
                self._errors = {0: OutOfCalls()}
                continue
            for index, (call, limit) in enumerate(zip(self._calls, limits, strict=True)):
                if (self._round, index) not in self._saved:
                    subtask, seconds = Subtask(self.problem, self._profile, call, limit), self._costs.get(_kind(call))
                    work = Work(self, index, subtask, math.inf if seconds is None else seconds)
                    work.calls = int(limit) if limit < math.inf else 0
                    self._waiting.append(work)
                    self._outstanding += 1

    def _limits(self) -> list[float] | None:
        """The evaluations that each call of this round may make, or None if the round does not fit in the budget.

        Calls of unknown size share what the others leave.
        """
        if self._max_calls == math.inf:
            return [math.inf] * len(self._calls)
        known = [getattr(call, "evaluations", -1) * len(self.problem.variants) for call in self._calls]
        left = self._max_calls - saved_calls(self._saved, self._round) - sum(max(size, 0) for size in known)
        unknown = sum(size < 0 for size in known)
        return [size if size >= 0 else left // unknown for size in known] if left >= 0 else None


def saved_calls(saved: dict[tuple[int, int], Any], rounds: float = math.inf) -> int:
    """The evaluations that a pilot has made under a budget, in its first `rounds`."""
    return sum(value for (number, index), value in saved.items() if index < 0 and number < rounds)


def prepare(problem: Problem, profile: Profile) -> Pilot[Plan]:
    """Run the pilot of the problem's own method, and return the plan; or, if the budget ends first, a plan without."""
    method = METHODS[name := problem.definition.method]
    try:
        return (yield from method.prepare(problem, profile, method.options(name, problem.definition.options)))
    except OutOfCalls:
        if (plan := method.without_pilot(problem, profile)) is None:
            raise
        return plan


def _kind(call: Any) -> str:
    """The name of the function that a pilot call runs: its key in `Costs`."""
    return str(call.func.__qualname__)
