"""Which worker runs which task. Nothing here talks to Dask, or reads a clock.

Each attempt at a task is tied to one worker. So an unfit worker gets none, a lost attempt is known as soon as its
worker is, and an overdue one can be repeated elsewhere: whichever ends first counts, and their bits are the same.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from mcdist.executors.base import Task

_SLACK_SECONDS = 2.0
_SLOWDOWN = 3  # a task is overdue after this many times its expected length, and the slack
_UNKNOWN_REPLAYS = 10  # what a task of unknown length is taken to cost


@dataclass(eq=False)
class WorkerInfo:
    address: str
    threads: int
    admitted: bool | None = None  # None while it is being checked
    attempts: list["Attempt"] = field(default_factory=list)  # in the order that it runs them

    @property
    def late(self) -> bool:
        return any(attempt.overdue for attempt in self.attempts)

    @property
    def stalled(self) -> bool:
        return sum(attempt.overdue for attempt in self.attempts) >= self.threads


@dataclass(eq=False)
class Attempt:
    task: Task
    worker: WorkerInfo
    began: float | None = None  # None while it waits behind another
    overdue: bool = False
    handle: Any = None  # the pool's


class WorkerRegistry:
    def __init__(self) -> None:
        self.workers: dict[str, WorkerInfo] = {}
        self.replay_seconds = 0.0
        self._open: dict[Task, list[Attempt]] = {}
        self._backlog: deque[Task] = deque()
        self._repeats: dict[Task, None] = {}
        self._with_room: dict[
            WorkerInfo, None
        ] = {}  # those that may have room, so that placing stays cheap at any size

    @property
    def open_tasks(self) -> list[Task]:
        return list(self._open)

    def add(self, task: Task) -> None:
        self._open[task] = []
        self._backlog.append(task)

    def offer(self, worker: WorkerInfo) -> None:
        self._with_room[worker] = None

    def place(self, now: float) -> list[Attempt]:
        """The attempts to start now: first on free threads, then one behind each short task, to hide the network."""
        placed = []
        for depth in (1, 2):
            for worker in sorted(self._with_room, key=lambda each: each.late) if self._backlog or self._repeats else ():
                usable = worker.admitted and self.workers.get(worker.address) is worker
                while usable and len(worker.attempts) < depth * worker.threads and (task := self._next(worker, depth)):
                    attempt = Attempt(task, worker, now if depth == 1 else None)
                    worker.attempts.append(attempt)
                    self._open[task].append(attempt)
                    placed.append(attempt)
                if not usable or len(worker.attempts) >= 2 * worker.threads:
                    del self._with_room[worker]
        return placed

    def end(self, attempt: Attempt, now: float, succeeded: bool) -> bool:
        """Gives whether this settles the task. A failure does only if no other attempt is left."""
        worker, task = attempt.worker, attempt.task
        worker.attempts.remove(attempt)
        for queued in worker.attempts[: worker.threads]:
            queued.began = now if queued.began is None else queued.began
        self.offer(worker)
        if task not in self._open:
            return False
        self._open[task].remove(attempt)
        if not succeeded and self._open[task]:
            return False
        del self._open[task]
        self._repeats.pop(task, None)
        return True

    def review(self, now: float) -> None:
        """Queue a repeat of each task whose attempts are all held up."""
        for worker in self.workers.values():
            for attempt in worker.attempts:
                attempt.overdue |= attempt.began is not None and now - attempt.began > self._timeout(attempt.task)
        for task, attempts in self._open.items():
            held = (a.overdue or (a.began is None and a.worker.stalled) for a in attempts)
            if attempts and all(held):
                self._repeats[task] = None

    def _timeout(self, task: Task) -> float:
        """It doubles with each attempt, since a task may simply be long, and an attempt cannot be stopped."""
        known = task.expected < math.inf
        expected = task.expected if known else max(task.seconds, 1.0, _UNKNOWN_REPLAYS * self.replay_seconds)
        repeats = max(len(self._open.get(task, ())) - 1, 0)
        return (_SLACK_SECONDS * (1 + task.isolated) + _SLOWDOWN * expected) * 2.0 ** min(repeats, 20)

    def _next(self, worker: WorkerInfo, depth: int) -> Task | None:
        if worker.stalled or (depth > 1 and not all(_is_short(each.task) for each in worker.attempts)):
            return None
        for task in () if worker.late else self._repeats:
            if all(attempt.worker is not worker for attempt in self._open[task]):
                if depth > 1 and not _is_short(task):
                    return None  # the thread is kept for it
                del self._repeats[task]
                return task
        if self._backlog and (depth == 1 or _is_short(self._backlog[0])):
            return self._backlog.popleft()
        return None


def _is_short(task: Task) -> bool:
    """Others queue neither before nor behind a suspect, so that none shares its blame."""
    return not task.isolated and task.expected <= max(2 * task.seconds, 2.0)
