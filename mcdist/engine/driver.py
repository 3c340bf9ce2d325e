"""The loop that keeps a bounded window of tasks in flight until every goal is done."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence

from mcdist.engine.pilot_runner import PilotRunner, Work
from mcdist.engine.retry_policy import RetryPolicy
from mcdist.executors.base import Executor, LostTask, Task
from mcdist.executors.signals import Signals
from mcdist.executors.subtasks import Outcome

_MAX_SUBTASKS = 128  # in one task, so that a sweep's results arrive while its other points are computed
_MIN_TASK_SECONDS = 0.04
_FEW_RUNNERS = 64
# Tasks of unknown length may be tiny. So few go out at first, and more for as long as none comes back.
_INITIAL_UNTIMED_TASKS = 8
_MAX_TASKS_PER_SECOND = 120  # even at the end of a run, where tasks shrink
_TICK_SECONDS = 0.2


class Driver:
    """`open_executor` is called when the first task is ready: a target that is already met starts no cluster."""

    def __init__(self, open_executor: Callable[[], Executor], signals: Signals, seconds: float | None = None) -> None:
        self._open_executor, self._signals = open_executor, signals
        self._deadline = time.monotonic() + (seconds or math.inf)
        self.executor: Executor | None = None
        self._ready: deque[PilotRunner] = deque()
        self._out = 0
        self._untimed = 0  # how many of those are of unknown length
        self._untimed_since = 0.0
        self._retry_policy = RetryPolicy()
        self._next_forecast = 0.0

    def drive(self, runners: Sequence[PilotRunner], tick: Callable[[set[PilotRunner]], None]) -> bool:
        """Work until the goals are done (True) or the time is up (False). `tick` is told which ones heard back."""
        unfinished = {runner for runner in runners if not runner.done}
        self._ready.clear()
        for runner in reversed(runners):
            self._wake(runner)
        while unfinished:
            self._signals.check()
            if time.monotonic() >= self._deadline:
                return False
            unfinished -= self._fill()
            if unfinished:
                assert self.executor is not None and self._out, "an unfinished goal has no work"
                self._forecast(self.executor)
                answered: set[PilotRunner] = set()
                for works, result in self.executor.collect(_TICK_SECONDS):
                    self._out -= 1
                    self._untimed -= any(work.seconds == math.inf for work in works)
                    self._handle_result(works, result)
                    answered |= {work.owner for work in works}
                unfinished -= {runner for runner in answered if runner.done}
                tick(answered)
        return True

    def close(self) -> None:
        if self.executor is not None:
            self.executor.close()

    def _wake(self, runner: PilotRunner) -> None:
        if not runner.queued and not runner.done:
            runner.queued = True
            self._ready.appendleft(runner)

    def _fill(self) -> set[PilotRunner]:
        """Send tasks until the window is full. Gives the goals that turned out to be done."""
        done = set()
        while self._ready and self._has_room():
            seconds = left = self._task_seconds()
            works: list[Work] = []
            while self._ready and left > seconds / 4 and len(works) < _MAX_SUBTASKS:
                runner = self._ready[0]
                if (work := runner.next_work(left)) is None:
                    self._ready.popleft().queued = False
                    done |= {runner} if runner.done else set()
                elif works and (work.losses or work.seconds > 2 * seconds):
                    self._submit([work], seconds)  # a suspect or a stranger travels alone
                    break
                else:
                    works.append(work)
                    left -= math.inf if work.losses else work.seconds
            if works:
                self._submit(works, seconds)
            if len(self._ready) <= _FEW_RUNNERS:
                self._ready.rotate(-1)  # so that a small sweep's points advance together
        return done

    def _has_room(self) -> bool:
        max_untimed = _INITIAL_UNTIMED_TASKS + _MAX_TASKS_PER_SECOND * (time.monotonic() - self._untimed_since)
        return self._out < (self.executor.window if self.executor else 1) and self._untimed < max_untimed

    def _submit(self, works: list[Work], seconds: float) -> None:
        if self.executor is None:
            self.executor = self._open_executor()
        subtasks, expected = [work.subtask for work in works], sum(work.seconds for work in works)
        self.executor.submit(Task(works, subtasks, seconds, expected, isolated=any(work.losses for work in works)))
        self._out += 1
        if expected == math.inf:
            self._untimed_since = self._untimed_since if self._untimed else time.monotonic()
            self._untimed += 1

    def _forecast(self, executor: Executor) -> None:
        if (now := time.monotonic()) >= self._next_forecast:
            known = [seconds for runner in self._ready if 0 < (seconds := runner.remaining_seconds()) < math.inf]
            # Points that have not begun are taken to be like the others.
            executor.seconds_to_come = sum(known) * len(self._ready) / len(known) if known else 0.0
            self._next_forecast = now + max(1.0, 100 * (time.monotonic() - now))

    def _task_seconds(self) -> float:
        if self.executor is None:
            return _MIN_TASK_SECONDS
        seconds = min(self.executor.task_seconds, (self._deadline - time.monotonic()) / 4)
        if self.executor.window > 1 and len(self._ready) <= _FEW_RUNNERS:
            # Tasks shrink towards the end, so that the workers finish together.
            seconds = min(seconds, sum(runner.remaining_seconds() for runner in self._ready) / self.executor.window)
        return max(seconds, _MIN_TASK_SECONDS, self.executor.slots / _MAX_TASKS_PER_SECOND)

    def _handle_result(self, works: list[Work], result: list[Outcome] | LostTask) -> None:
        outcomes = [] if isinstance(result, LostTask) else result
        for work, outcome in zip(works, outcomes, strict=False):
            self._retry_policy.clear(work)
            work.owner.finish(work, outcome)
        for work in works[len(outcomes) :]:
            if isinstance(result, LostTask) and (
                fault := self._retry_policy.after_loss(work, result, alone=len(works) == 1)
            ):
                work.owner.finish(work, Outcome(fault, 0.0))
            else:
                work.owner.requeue(work)
        for work in works:
            self._wake(work.owner)
