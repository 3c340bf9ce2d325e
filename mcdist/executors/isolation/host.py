"""The one way in which work that calls the model is done, in the driver and on a worker."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from mcdist import invocation
from mcdist.executors.isolation.fork import is_safe_to_fork
from mcdist.executors.isolation.interruption import interrupted_when
from mcdist.executors.isolation.supervisor import Supervisor
from mcdist.executors.subtasks import Outcome, Subtask, run_subtasks
from mcdist.executors.tuning import single_threaded
from mcdist.model.calls.global_generators import generators_of
from mcdist.model.calls.monitor import CallTimer, current_monitor
from mcdist.model.experiment import Experiment
from mcdist.model.probe import check_recovery

T = TypeVar("T")
_GRACE_SECONDS = 1.0  # past the deadline, for a task that is about to end


def call_here(experiment: Experiment, work: Callable[[Experiment], T]) -> T:
    """Do the work in this thread, with BLAS held to one thread, and with the global generators put back afterwards."""
    with single_threaded():
        return generators_of(experiment).run(functools.partial(work, experiment))


class Host:
    """Calls one copy of a model, in this process or in a supervised fork. Close it after use.

    Work is a picklable function of the experiment. `on_worker` is false in the driver.
    """

    def __init__(self, experiment: Experiment, on_worker: bool = False) -> None:
        self.experiment = experiment
        forks = _needs_fork(experiment, on_worker)
        self._supervisor = Supervisor(experiment, functools.partial(call_here, experiment)) if forks else None

    def call(self, work: Callable[[Experiment], T], max_call_seconds: float = math.inf) -> T:
        """Do the work. Raises `OutOfTime` if one call of the model lasts longer than `max_call_seconds`."""
        if self._supervisor is not None:
            return self._supervisor.call(work, lambda seconds: seconds > max_call_seconds)
        monitor = current_monitor()
        timer, watched, monitor.watches_calls = CallTimer(monitor), monitor.watches_calls, True
        try:
            with _interrupted_if(max_call_seconds < math.inf, lambda: timer.look()[1] > max_call_seconds):
                return call_here(self.experiment, work)
        finally:
            monitor.watches_calls = watched

    def run(self, subtasks: list[Subtask], seconds: float, deadline: float = math.inf) -> list[Outcome]:
        """Run a task's subtasks. Raises `OutOfTime` shortly after `deadline`, which is on `time.monotonic`."""
        work = functools.partial(run_subtasks, subtasks, seconds)

        def is_due(_: float = 0.0) -> bool:
            return time.monotonic() > deadline + _GRACE_SECONDS

        if self._supervisor is not None:
            check = functools.partial(check_recovery, subtasks[0].problem)
            first, *rest = self._supervisor.resume_until_done(work, is_due, check)
            # Counting the lost time makes the next blocks of a model that often hangs smaller.
            return [first._replace(seconds=first.seconds + self._supervisor.lost_seconds), *rest]
        with _interrupted_if(deadline < math.inf, is_due):
            return call_here(self.experiment, work)

    def close(self) -> None:
        if self._supervisor is not None:
            self._supervisor.close()


def run_subtask(experiment: Experiment, subtask: Subtask) -> Any:
    """Run one subtask, and return its result or raise its error."""
    with contextlib.closing(Host(experiment)) as host:
        return host.run([subtask], 0)[0].result()


def _needs_fork(experiment: Experiment, on_worker: bool) -> bool:
    """Whether the model is called in a supervised fork.

    Only a time-out cannot do without one. A Python program that asks for `workers=0` may count on the model's side
    effects, so there it takes a setting that version 1.0 lacked, or a time budget that no signal could enforce.
    """
    setup = experiment.setup
    if setup.target.timeout:
        return True
    is_callers = setup.workers == 0 and not (on_worker or invocation.on_command_line)
    is_declared = setup.declared is not None and setup.declared.facts.skip_failures
    for_crashes = experiment.facts.skip_failures and not (is_callers and is_declared)
    signal_will_do = _in_main_thread() and not (invocation.on_command_line or setup.resists_signals)
    for_budget = setup.target.max_time and not on_worker and not signal_will_do
    return bool(for_crashes or for_budget) and is_safe_to_fork(setup)


def _interrupted_if(has_limit: bool, is_due: Callable[[], bool]) -> contextlib.AbstractContextManager[None]:
    return interrupted_when(is_due) if has_limit and _in_main_thread() else contextlib.nullcontext()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
