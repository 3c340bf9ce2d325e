"""Where tasks run. The driver knows a pool only through this interface."""

from dataclasses import dataclass
from typing import Any

from mcdist.executors.subtasks import Outcome, Subtask


@dataclass(frozen=True, eq=False)
class Task:
    tag: Any  # the driver's own note of what the task is for
    subtasks: list[Subtask]
    seconds: float  # how long a task should last just now
    expected: float  # how long this one will; infinite if unknown
    isolated: bool = False  # whether a worker has died with it before


@dataclass(frozen=True)
class LostTask:
    """A task that gave no result. It is `process_died` if a process died while it had the task."""

    process_died: bool
    # How that process ended, if it ran nothing else and its worker lived to tell.
    crash: str | None = None


class Executor:
    """Runs tasks somewhere, and hands back their outcomes. It does not retry: the driver decides that.

    Attributes
    ----------
    slots
        How many tasks can run at once, just now.
    seconds_to_come
        How much work could follow the tasks that are out. The driver sets it, so that a cluster can grow to match.
    """

    def __init__(self) -> None:
        self.slots, self.seconds_to_come = 1, 0.0
        self._notices: list[str] = []

    @property
    def window(self) -> int:
        """How many tasks the driver should keep out."""
        return 1

    @property
    def task_seconds(self) -> float:
        """How long a task should last, just now."""
        return 0.25

    def submit(self, task: Task) -> None:
        """Start a task, or queue it, without waiting."""
        raise NotImplementedError

    def collect(self, timeout: float) -> list[tuple[Any, list[Outcome] | LostTask]]:
        """The tasks that have ended, each with its tag, waiting up to `timeout` for the first."""
        raise NotImplementedError

    def notices(self) -> list[str]:
        """What the user should be told, since the last call."""
        notices, self._notices = self._notices, []
        return notices

    def close(self) -> None:
        """Abandon the tasks that are out, and release any workers."""
