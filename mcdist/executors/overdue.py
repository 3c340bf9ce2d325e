"""Naming a chunk that takes far longer than the others, as one that hangs does."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from mcdist.executors.base import Executor, Task

_POLL_SECONDS = 1.0
_MAX_POLLED_TASKS = 4  # the oldest
_MAX_NOTICES = 3
_SILENT_SECONDS = 30.0  # before a worker that does not answer is mentioned; it may only be frozen


class Overdue(NamedTuple):
    """A subtask of a task, whose `chunk` has been running for `seconds`. The chunk is None if it is not known."""

    task: Task
    subtask: int
    chunk: int | None
    seconds: float


class OverdueWatch:
    """Looks at the tasks in flight from a thread of its own, since the driver's may be inside the model.

    `usual` gives the seconds that a chunk of a task's subtask should take. `report` is called with an overdue chunk.
    """

    def __init__(
        self, executor: Executor, usual: Callable[[Task, int], float], report: Callable[[Overdue], None]
    ) -> None:
        self._executor, self._usual, self._report = executor, usual, report
        self._tasks: dict[int, tuple[Task, float]] = {}
        self._closed = threading.Event()
        threading.Thread(target=self._watch, name="mcdist-overdue", daemon=True).start()

    def add(self, task: Task) -> None:
        self._tasks[id(task.tag)] = task, time.monotonic()

    def remove(self, tag: Any) -> None:
        self._tasks.pop(id(tag), None)

    def close(self) -> None:
        self._closed.set()

    def find(self, min_seconds: float, factor: float, silent_seconds: float) -> list[Overdue]:
        """The chunks that have run for over `min_seconds`, and for over `factor` times what is usual."""
        found, now = [], time.monotonic()
        for task, since in list(self._tasks.values())[:_MAX_POLLED_TASKS]:
            if now - since < max(min_seconds, 2 * task.expected if task.expected < math.inf else 0):
                continue
            try:
                if position := self._executor.position(task):
                    found.append(Overdue(task, *position))
            except TimeoutError:
                found += [Overdue(task, 0, None, now - since)] if now - since > silent_seconds else []
        return [
            late for late in found if late.seconds > max(min_seconds, factor * self._usual(late.task, late.subtask))
        ]

    def _watch(self) -> None:
        reported: set[Any] = set()
        while len(reported) < _MAX_NOTICES and not self._closed.wait(_POLL_SECONDS):
            for late in self.find(min_seconds=5.0, factor=10.0, silent_seconds=_SILENT_SECONDS):
                if (key := (late.task, late.subtask, late.chunk)) not in reported and not self._closed.is_set():
                    reported.add(key)
                    self._report(late)
