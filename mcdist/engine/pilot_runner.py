"""Running a pilot: a generator whose rounds of calls go to the workers."""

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
from mcdist.model.calling import ModelFault
from mcdist.model.profile import Profile

# The seconds that each kind of job last took, from which the points of a sweep guess their own.
Costs = dict[str, float]


@dataclass
class Work:
    """A job, and what the driver remembers of it while it is out."""

    owner: "PilotRunner"
    place: Block | int  # a block, or a call's place in its round
    subtask: Subtask
    seconds: float  # expected; infinite if unknown
    losses: int = 0  # how often it vanished with a worker


class PilotRunner:
    """Profiles the model at a point, then runs `pilot(profile)`. Results already in `saved` are not run again."""

    def __init__(
        self, problem: Problem, pilot: Callable[[Profile], Pilot[Any]], saved: dict[tuple[int, int], Any], costs: Costs
    ) -> None:
        self.problem, self._pilot, self._saved, self._costs = problem, pilot, saved, costs
        self.done = False
        self.error: Error | None = None
        self.result: Any = None
        self.queued = False  # whether the driver has it among those to ask for work
        self._profile: Profile | None = None
        self._generator = self._profile_then_pilot()
        self._round = -1
        self._calls: list[PilotCall] = []
        self._errors: dict[int, Error] = {}
        self._out = 0
        self._waiting: deque[Work] = deque()

    def next_work(self, seconds: float) -> Work | None:
        """A job of about `seconds` or less, if any can start now."""
        if self._round < 0:
            self._next_round()
        return self._waiting.popleft() if self._waiting else None

    def finish(self, work: Work, outcome: Outcome) -> None:
        assert isinstance(work.place, int)
        self._costs[_kind(work.subtask.call)] = outcome.seconds
        if isinstance(outcome.value, Error):
            self._errors[work.place] = outcome.value
        else:
            self._saved[self._round, work.place] = outcome.value
        self._out -= 1
        if not self._out:
            self._next_round()

    def requeue(self, work: Work) -> None:
        """Take back a job that was never run, or was lost."""
        self._waiting.appendleft(work)

    def remaining_seconds(self) -> float:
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
        while not self._out:
            errors, self._errors = self._errors, {}
            try:
                if errors:
                    self._calls = self._generator.throw(errors[min(errors)])
                elif self._round < 0:
                    self._calls = next(self._generator)
                else:
                    self._calls = self._generator.send([self._saved[self._round, at] for at in range(len(self._calls))])
            except StopIteration as end:
                return self._pilot_finished(end.value)
            except Error as error:
                return self._fail(error.at("in a pilot chunk") if isinstance(error, ModelFault) else error)
            self._round += 1
            for at, call in enumerate(self._calls):
                if (self._round, at) not in self._saved:
                    subtask = Subtask(self.problem, self._profile, call)
                    self._waiting.append(Work(self, at, subtask, self._costs.get(_kind(call), math.inf)))
                    self._out += 1
        return None


def prepare(problem: Problem, profile: Profile) -> Pilot[Plan]:
    """The pilot of the problem's own method."""
    name = problem.definition.method
    return METHODS[name].prepare(problem, profile, METHODS[name].options(name, problem.definition.options))


def _kind(call: Any) -> str:
    return str(call.func.__qualname__)
