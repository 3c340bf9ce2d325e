"""Which worker runs which task. Nothing here talks to Dask, or reads a clock.

Each attempt at a task is tied to one worker. So a rejected worker gets none, a lost attempt is known as soon as its
worker is, and an overdue one can be repeated elsewhere: whichever ends first counts, and their bits are the same.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from mcdist.executors.base import Task
from mcdist.executors.call_count import CallCount

_SLACK_SECONDS = 2.0
_SLOWDOWN = 3  # a task is overdue after this many times its expected duration, plus the slack
_UNKNOWN_REPLAYS = 10  # a task of unknown duration is taken to last this many replays of the model


@dataclass(eq=False)
class WorkerInfo:
    """What the driver knows of one Dask worker."""

    address: str
    threads: int
    admitted: bool | None = None  # None while it is being checked
    attempts: list["Attempt"] = field(default_factory=list)  # in the order that it runs them

    @property
    def late(self) -> bool:
        """Whether any of its attempts is overdue."""
        return any(attempt.overdue for attempt in self.attempts)

    @property
    def stalled(self) -> bool:
        """Whether overdue attempts occupy all its threads."""
        return sum(attempt.overdue for attempt in self.attempts) >= self.threads


@dataclass(eq=False)
class Attempt:
    """One run of a task on one worker."""

    task: Task
    worker: WorkerInfo
    began: float | None = None  # None while it waits behind another
    overdue: bool = False
    handle: Any = None  # the dispatcher's asyncio task


class WorkerRegistry:
    """Assigns tasks to admitted workers, and repeats overdue ones on other workers.

    `_repeats` and `_with_room` are ordered sets. The latter holds the workers that may have room, so that placing
    stays cheap at any size of cluster.
    """

    def __init__(self) -> None:
        self.workers: dict[str, WorkerInfo] = {}
        self.replay_seconds = 0.0
        self.call_timeout = 0.0  # which a task may spend on a call that hangs, and still end
        self.count = CallCount()
        self._open: dict[Task, list[Attempt]] = {}
        self._backlog: deque[Task] = deque()
        self._repeats: dict[Task, None] = {}
        self._with_room: dict[WorkerInfo, None] = {}

    @property
    def open_tasks(self) -> list[Task]:
        """The tasks that are queued or running."""
        return list(self._open)

    def attempts_at(self, task: Task) -> list[Attempt]:
        """The attempts at a task that are under way, the oldest first."""
        return self._open.get(task, [])

    def add(self, task: Task) -> None:
        """Queue a task for the next `place`."""
        self._open[task] = []
        self._backlog.append(task)

    def offer(self, worker: WorkerInfo) -> None:
        """Note that a worker may have room for another attempt."""
        self._with_room[worker] = None

    def place(self, now: float) -> list[Attempt]:
        """Return the attempts to start now.

        Free threads are filled first. Then one attempt is queued behind each short task, to hide the network's latency.
        """
        placed = []
        for depth in (1, 2):
            for worker in sorted(self._with_room, key=lambda info: info.late) if self._backlog or self._repeats else ():
                usable = worker.admitted and self.workers.get(worker.address) is worker
                while usable and len(worker.attempts) < depth * worker.threads and (task := self._take(worker, depth)):
                    attempt = Attempt(task, worker, now if depth == 1 else None)
                    worker.attempts.append(attempt)
                    self._open[task].append(attempt)
                    placed.append(attempt)
                if not usable or len(worker.attempts) >= 2 * worker.threads:
                    del self._with_room[worker]
        return placed

    def end(self, attempt: Attempt, now: float, conclusive: bool) -> bool:
        """Remove an attempt, and return whether that settles its task.

        A `conclusive` attempt, one that gave a result or a crash, always does. Any other does only if it was the last.
        """
        worker, task = attempt.worker, attempt.task
        worker.attempts.remove(attempt)
        for queued in worker.attempts[: worker.threads]:
            queued.began = now if queued.began is None else queued.began
        self.offer(worker)
        if task not in self._open:
            return False
        self._open[task].remove(attempt)
        if not conclusive and self._open[task]:
            return False
        del self._open[task]
        self._repeats.pop(task, None)
        return True

    def review(self, now: float) -> None:
        """Mark the attempts that are overdue, and queue a repeat of each task whose attempts are all held up."""
        for worker in self.workers.values():
            for attempt in worker.attempts:
                attempt.overdue |= attempt.began is not None and now - attempt.began > self._timeout(attempt.task)
        for task, attempts in self._open.items():
            held = (a.overdue or (a.began is None and a.worker.stalled) for a in attempts)
            if attempts and all(held):
                self._repeats[task] = None

    def _timeout(self, task: Task) -> float:
        """The seconds after which an attempt at the task is overdue.

        They double with each attempt, since a task may simply be long, and an attempt cannot be stopped.
        """
        known = task.expected < math.inf
        expected = task.expected if known else max(task.seconds, 1.0, _UNKNOWN_REPLAYS * self.replay_seconds)
        repeats = max(len(self._open.get(task, ())) - 1, 0)
        first = _SLACK_SECONDS * (1 + task.isolated) + _SLOWDOWN * (expected + self.call_timeout)
        return first * 2.0 ** min(repeats, 20)

    def _take(self, worker: WorkerInfo, depth: int) -> Task | None:
        """Take the worker's next task, repeats first. `depth` is 1 for a free thread, and 2 to queue behind a task."""
        if worker.stalled or (depth > 1 and not all(_is_short(other.task) for other in worker.attempts)):
            return None
        for task in () if worker.late else self._repeats:
            if all(attempt.worker is not worker for attempt in self._open[task]):
                if depth > 1 and not _is_short(task):
                    return None  # the thread is kept for it
                del self._repeats[task]
                return task if self.count.take(task.calls, from_spare=True) else self._take(worker, depth)
        if self._backlog and (depth == 1 or _is_short(self._backlog[0])):
            return self._backlog.popleft()
        return None


def _is_short(task: Task) -> bool:
    """Whether a task may queue before or behind another on a thread.

    An isolated one may not, so that no other task is counted as lost with it.
    """
    return not task.isolated and task.expected <= max(2 * task.seconds, 2.0)
