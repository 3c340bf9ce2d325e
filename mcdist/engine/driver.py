"""The loop that keeps a bounded window of tasks in flight until every runner is done."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence

from mcdist.engine.draws.advice import DrawAdvice
from mcdist.engine.draws.lockstep import Step, next_step, regroup
from mcdist.engine.pilot_runner import PilotRunner, Work
from mcdist.engine.retry_policy import RetryPolicy
from mcdist.executors.base import Executor, LostTask, Task
from mcdist.executors.call_count import CallCount
from mcdist.executors.overdue import Overdue, OverdueWatch
from mcdist.executors.signals import Signals
from mcdist.executors.subtasks import Outcome
from mcdist.methods.chunks import Block
from mcdist.model.calls.faults import OutOfCalls

_MAX_SUBTASKS = 128  # in one task, so that a sweep's results arrive while its other points are computed
_MIN_TASK_SECONDS = 0.04
_FEW_RUNNERS = 64  # with at most this many, serve them round-robin, and shorten the tasks near the end
_INITIAL_UNTIMED_TASKS = 8
_MAX_TASKS_PER_SECOND = 120  # even at the end of a run, where tasks shrink
_TICK_SECONDS = 0.2
_COMPILING_SECONDS = 4.0  # which any chunk may take, if it is the first to draw a law from the fast generator


class Driver:
    """Packs the runners' subtasks into tasks, submits them to an executor, and hands the outcomes back.

    `open_executor` is called when the first task is ready, so a target that is already met starts no cluster.
    `seconds` is the time budget, counted from construction, and `call_seconds` how long the probe's call took.
    Work that does not fit in `count` is handed back with the outcome `OutOfCalls`.
    `on_overdue` is called, from another thread, with a chunk that takes far too long.
    `advice`, if set, sees every task before it is submitted, and its outcomes.
    """

    def __init__(
        self,
        open_executor: Callable[[], Executor],
        signals: Signals,
        seconds: float | None = None,
        call_seconds: float = 0.0,
        count: CallCount | None = None,
    ) -> None:
        self.count = count or CallCount()
        self._open_executor, self._signals = open_executor, signals
        self._deadline = time.monotonic() + (seconds or math.inf)
        self.executor: Executor | None = None
        self._ready: deque[PilotRunner] = deque()
        self._in_flight = 0
        self._untimed = 0  # how many tasks in flight are of unknown duration
        self._untimed_since = 0.0
        self._retry_policy = RetryPolicy()
        self._next_forecast = 0.0
        self._call_seconds = call_seconds
        self._watch: OverdueWatch | None = None
        self.on_overdue: Callable[[Overdue], None] = lambda _: None
        self.advice: DrawAdvice | None = None

    def drive(self, runners: Sequence[PilotRunner], tick: Callable[[set[PilotRunner]], None]) -> bool:
        """Work until the runners are done (True) or the time is up (False).

        After each wait for results, `tick` is called with the runners whose tasks ended in it.
        """
        unfinished = {runner for runner in runners if not runner.done}
        self._ready.clear()
        for runner in reversed(runners):
            self._wake(runner)
        while unfinished:
            self._signals.check()
            if time.monotonic() >= self._deadline:
                return False
            unfinished -= self._fill_window()
            if unfinished:
                assert self.executor and self._watch and self._in_flight, "an unfinished runner has no work"
                self._forecast(self.executor)
                answered: set[PilotRunner] = set()
                for works, result in self.executor.collect(_TICK_SECONDS):
                    self._in_flight -= 1
                    self._watch.remove(works)
                    self._untimed -= any(work.seconds == math.inf for work in works)
                    self._handle_result(works, result)
                    answered |= {work.owner for work in works}
                unfinished -= {runner for runner in answered if runner.done}
                tick(answered)
        return True

    def close(self) -> None:
        """Close the executor, if one was opened."""
        if self.executor and self._watch:
            self._watch.close()
            self.executor.close()

    def stuck(self) -> list[Overdue]:
        """The chunks in flight that look stuck, once the time is up."""
        return self._watch.find(min_seconds=0.75, factor=5.0, silent_seconds=0.0) if self._watch else []

    def _usual_seconds(self, task: Task, subtask: int) -> float:
        """How long one chunk of a subtask should take. Nothing is usual for a pilot's call."""
        work = task.tag[min(subtask, len(task.tag) - 1)]
        if not isinstance(work.place, Block):
            return math.inf
        usual = work.seconds / work.place.chunks if work.seconds < math.inf else self._call_seconds
        return max(usual, _COMPILING_SECONDS) if work.subtask.problem.definition.is_fast else usual

    def _wake(self, runner: PilotRunner) -> None:
        """Put an unfinished runner at the front of the queue of those to ask for work, unless it is in it."""
        if not runner.queued and not runner.done:
            runner.queued = True
            self._ready.appendleft(runner)

    def _fill_window(self) -> set[PilotRunner]:
        """Submit tasks until the window is full. Returns the runners that turned out to be done."""
        done: set[PilotRunner] = set()
        while self._ready and self._has_room():
            seconds = self._task_seconds()
            if step := next_step(self._ready, seconds):
                self._submit_step(step, done)
            else:
                self._submit_next(seconds, done)
            if len(self._ready) <= _FEW_RUNNERS:
                self._ready.rotate(-1)  # so that a small sweep's points advance together
        return done

    def _submit_next(self, seconds: float, done: set[PilotRunner]) -> None:
        """Fill a task from the runners at the front of the queue."""
        works: list[Work] = []
        left = seconds
        while self._ready and left > seconds / 4 and len(works) < _MAX_SUBTASKS:
            runner = self._ready[0]
            if next_step(self._ready, seconds):
                break
            if (work := self._admitted(runner, runner.next_work(left), done)) is None:
                continue
            if works and (work.losses or work.seconds > 2 * seconds):
                self._submit([work], seconds)  # retried, long or untimed work is a task of its own
                break
            works.append(work)
            left -= math.inf if work.losses else max(work.seconds, seconds * work.load)
        if works:
            self._submit(works, seconds)

    def _submit_step(self, step: Step, done: set[PilotRunner]) -> None:
        """Submit one block of each of these runners, as a task that shares its draws."""
        works: list[Work] = []
        load = 0.0
        for runner in step.runners:
            if (work := self._admitted(runner, runner.next_block(step.chunks), done)) and work.losses:
                self._submit([work], step.seconds)
            elif work:
                works.append(work)
                if (load := load + work.load) >= 1:
                    break
        for work in works if len(works) > 1 else ():
            work.subtask = work.subtask._replace(draws="shared")
        if works:
            self._submit(works, max(step.seconds, 2 * works[0].seconds))

    def _admitted(self, runner: PilotRunner, work: Work | None, done: set[PilotRunner]) -> Work | None:
        """The work that a runner gave, if it fits in the budget. A runner that gave none leaves the queue."""
        if work is None:
            self._ready.remove(runner)
            runner.queued = False
            if runner.done:
                done.add(runner)
        elif not self.count.take(work.calls):
            runner.finish(work, Outcome(OutOfCalls(), 0.0))
            return None
        return work

    def _has_room(self) -> bool:
        """Whether another task may be submitted.

        Tasks of unknown duration may be tiny. So only a few are sent at first, and more for as long as none comes back.
        """
        max_untimed = _INITIAL_UNTIMED_TASKS + _MAX_TASKS_PER_SECOND * (time.monotonic() - self._untimed_since)
        return self._in_flight < (self.executor.window if self.executor else 1) and self._untimed < max_untimed

    def _submit(self, works: list[Work], seconds: float) -> None:
        if self.executor is None:
            self.executor = self._open_executor()
            self.executor.deadline = self._deadline
            self._watch = OverdueWatch(self.executor, self._usual_seconds, lambda late: self.on_overdue(late))
        if self.advice:
            self.advice.before(works)
        subtasks, expected = [work.subtask for work in works], sum(work.seconds for work in works)
        isolated, calls = any(work.losses for work in works), sum(work.calls for work in works)
        task = Task(works, subtasks, seconds, expected, isolated, calls)
        assert self._watch is not None
        self._watch.add(task)
        self.executor.submit(task)
        self._in_flight += 1
        if expected == math.inf:
            self._untimed_since = self._untimed_since if self._untimed else time.monotonic()
            self._untimed += 1

    def _forecast(self, executor: Executor) -> None:
        """Tell the executor how much work is still to come, at most once a second and in at most 1% of the time."""
        if (now := time.monotonic()) >= self._next_forecast:
            known = [seconds for runner in self._ready if 0 < (seconds := runner.remaining_seconds()) < math.inf]
            # Points that have not begun are taken to be like the others.
            executor.seconds_to_come = sum(known) * len(self._ready) / len(known) if known else 0.0
            self._next_forecast = now + max(1.0, 100 * (time.monotonic() - now))

    def _task_seconds(self) -> float:
        """How long the next task should last."""
        if self.executor is None:
            return _MIN_TASK_SECONDS
        seconds = min(self.executor.task_seconds, (self._deadline - time.monotonic()) / 4)
        if self.executor.window > 1 and len(self._ready) <= _FEW_RUNNERS:
            # Tasks shrink towards the end, so that the workers finish together.
            seconds = min(seconds, sum(runner.remaining_seconds() for runner in self._ready) / self.executor.window)
        return max(seconds, _MIN_TASK_SECONDS, self.executor.slots / _MAX_TASKS_PER_SECOND)

    def _handle_result(self, works: list[Work], result: list[Outcome] | LostTask) -> None:
        """Give each outcome to its runner. Work with no outcome is requeued, unless the retry policy fails it."""
        outcomes = [] if isinstance(result, LostTask) else result
        for work, outcome in zip(works, outcomes, strict=False):
            self._retry_policy.clear(work)
            self.count.correct(work.calls, outcome.calls)
            work.owner.finish(work, outcome)
        if works[0].subtask.draws == "shared":
            regroup([work.owner for work in works], outcomes)
        if self.advice:
            self.advice.after(outcomes)
        alone = len(works) == 1
        for work in works[len(outcomes) :]:
            if not isinstance(result, LostTask):  # it never began, whereas lost work may have been all but done
                self.count.correct(work.calls, 0)
                work.owner.requeue(work)
            elif fault := self._retry_policy.after_loss(work, result, alone):
                work.owner.finish(work, Outcome(fault, 0.0))
            else:
                work.owner.requeue(work)
        for work in works:
            self._wake(work.owner)
