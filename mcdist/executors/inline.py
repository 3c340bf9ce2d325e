"""The executor for `workers=0`."""

from typing import Any

from mcdist.executors.base import Executor, LostTask, Task
from mcdist.executors.signals import Signals
from mcdist.executors.subtasks import Outcome, run_subtasks
from mcdist.model.experiment import Experiment


class InlineExecutor(Executor):
    """Runs each task in the calling process."""

    def __init__(self, experiment: Experiment, signals: Signals) -> None:
        super().__init__()
        self._experiment, self._signals = experiment, signals
        self._tasks: list[Task] = []

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def collect(self, timeout: float) -> list[tuple[Any, list[Outcome] | LostTask]]:
        task = self._tasks.pop(0)
        with self._signals.interruptible():
            return [(task.tag, run_subtasks(self._experiment, task.subtasks, task.seconds))]
