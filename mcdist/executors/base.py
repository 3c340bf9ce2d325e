"""The interface through which the driver runs tasks, wherever they run."""

import math
from dataclasses import dataclass
from typing import Any

from mcdist.executors.subtasks import Outcome, Subtask
from mcdist.model.calls.monitor import Position


@dataclass(frozen=True, eq=False)
class Task:
    """A list of subtasks that one worker runs in order."""

    tag: Any  # returned with the result, so that the driver knows what the task was for
    subtasks: list[Subtask]
    seconds: float  # the duration that the driver aimed for
    expected: float  # its expected duration; infinite if unknown
    isolated: bool = False  # whether a process has died with its work before; if so, it runs in a child process
    calls: int = 0  # the most evaluations that it should make


@dataclass(frozen=True)
class LostTask:
    """A task that gave no result.

    Attributes
    ----------
    process_died
        Whether a process died while it had the task.
    crash
        How that process ended, if it ran nothing else and its worker survived to report it.
    """

    process_died: bool
    crash: str | None = None


class Executor:
    """Runs tasks somewhere, and hands back their outcomes. It does not retry: the driver decides that.

    Attributes
    ----------
    slots
        How many tasks can run at once, at present.
    seconds_to_come
        How much work could follow the tasks in flight. The driver sets it, so that a cluster can grow to match.
    deadline
        When the time budget ends, on `time.monotonic`. The driver sets it, and `collect` never waits much longer.
    """

    def __init__(self) -> None:
        self.slots, self.seconds_to_come, self.deadline = 1, 0.0, math.inf
        self._notices: list[str] = []

    @property
    def window(self) -> int:
        """How many tasks the driver should keep in flight."""
        return 1

    @property
    def task_seconds(self) -> float:
        """How long a task should last at present."""
        return 0.25

    def submit(self, task: Task) -> None:
        """Start a task, or queue it, without waiting."""
        raise NotImplementedError

    def collect(self, timeout: float) -> list[tuple[Any, list[Outcome] | LostTask]]:
        """Return the tasks that have ended, each as its tag and its result. Waits up to `timeout` for the first."""
        raise NotImplementedError

    def position(self, task: Task) -> Position | None:
        """Where a task in flight has got to, if it is in a chunk. Raises TimeoutError if its worker does not answer.

        Another thread than the driver's may call it.
        """
        return None

    def notice(self, message: str) -> None:
        """Queue a message for the user."""
        self._notices.append(message)

    def notices(self) -> list[str]:
        """Return the messages for the user that have come since the last call."""
        notices, self._notices = self._notices, []
        return notices

    def close(self) -> None:
        """Abandon the tasks in flight, and release any workers."""
