"""The executor for `workers=0`."""

import contextlib
from typing import Any

from mcdist.executors.base import Executor, LostTask, Task
from mcdist.executors.isolation.host import Host
from mcdist.executors.isolation.interruption import OutOfTime
from mcdist.executors.signals import Signals
from mcdist.executors.subtasks import Outcome
from mcdist.model.calls.monitor import Position, current_monitor
from mcdist.model.experiment import Experiment
from mcdist.model.replay import Replay


class InlineExecutor(Executor):
    """Runs each task in the calling process, or in a supervised one."""

    def __init__(self, experiment: Experiment, replay: Replay, signals: Signals) -> None:
        super().__init__()
        self._host, self._signals, self._monitor = Host(experiment), signals, current_monitor()
        self._tasks: list[Task] = []
        self._replay: Replay | None = replay  # until the first task

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def collect(self, timeout: float) -> list[tuple[Any, list[Outcome] | LostTask]]:
        task = self._tasks.pop(0)
        with self._signals.interruptible(), contextlib.suppress(OutOfTime):
            if (replay := self._replay) is not None:
                self._replay = None
                self._host.enforce_budget(replay, self.deadline)
            return [(task.tag, self._host.run(task.subtasks, task.seconds, self.deadline))]
        return []

    def position(self, task: Task) -> Position | None:
        return self._monitor.position()

    def close(self) -> None:
        self._host.close()
        self._monitor.enter_subtask(0)
