"""The one way in which work that calls the model is done, in the driver and on a worker."""

import contextlib
import functools
import math
import sys
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from mcdist import invocation
from mcdist.errors import Error, InputError
from mcdist.executors.isolation.fork import is_safe_to_fork
from mcdist.executors.isolation.interruption import OutOfTime, interrupted_when
from mcdist.executors.isolation.supervisor import Supervisor
from mcdist.executors.subtasks import Outcome, Subtask, call_here, run_subtasks
from mcdist.model.calls.monitor import CallTimer, Verdicts, current_monitor
from mcdist.model.code.sources import find_sources
from mcdist.model.experiment import Experiment
from mcdist.model.probe import check_recovery
from mcdist.model.replay import SET_ORDER, Replay
from mcdist.model.shipping.serialization import SerializedModel
from mcdist.portability import can_fork

T = TypeVar("T")
_GRACE_SECONDS = 1.0  # past the deadline, for a task that is about to end
_CONFIRMING_SECONDS = 30.0  # beyond the time-out, for imports and compilation
_UNPROTECTED: "weakref.WeakSet[Experiment]" = weakref.WeakSet()


class Host:
    """Calls one copy of a model, in this process or in a supervised one. Close it after use.

    Work is a picklable function of the experiment. On a worker, `serialized` is the model as it was sent there.
    """

    def __init__(self, experiment: Experiment, serialized: SerializedModel | None = None) -> None:
        self.experiment = experiment
        self._supervisor = _supervisor_for(experiment, serialized)

    def enforce_budget(self, replay: Replay, deadline: float) -> None:
        """Without a fork, move a model that no signal could stop to a new interpreter, if it gives `replay` there."""
        experiment, setup = self.experiment, self.experiment.setup
        if self._supervisor or can_fork() or not setup.target.max_time or not _resists_signals(experiment):
            return
        with contextlib.suppress(Error), contextlib.ExitStack() as unless_same:
            supervisor = Supervisor(experiment, SerializedModel.pack(experiment, find_sources(experiment)))
            unless_same.callback(supervisor.close)
            if not supervisor.call(replay.difference, lambda _: time.monotonic() > deadline + _GRACE_SECONDS):
                self._supervisor = supervisor
                unless_same.pop_all()

    def call(self, work: Callable[[Experiment], T], max_call_seconds: float = math.inf) -> T:
        """Do the work. Raises `OutOfTime` if one call of the model lasts longer than `max_call_seconds`."""
        if self._supervisor is not None:
            return self._supervisor.call(work, lambda seconds: seconds > max_call_seconds)
        return self._call_watched(work, max_call_seconds, {})

    def confirm(self, replay: Replay) -> None:
        """Raise InputError if this host's replay was made in a new interpreter, and this process gives other numbers.

        A new interpreter lacks any set-up that is not part of the model, and so do the workers, which agree with it.
        The calls are safe to make here: they have been seen to return, or else have a verdict.
        """
        experiment, supervisor = self.experiment, self._supervisor
        if supervisor is None or can_fork() or experiment.facts.unrepeatable:
            return
        if experiment.facts.skip_failures:
            self.call(replay.difference)
        max_call_seconds = _CONFIRMING_SECONDS + (experiment.setup.target.timeout or math.inf)
        with contextlib.suppress(OutOfTime):
            if difference := self._call_watched(replay.difference, max_call_seconds, supervisor.verdicts):
                raise InputError(
                    f"On this system --timeout and --skip-failures run {experiment.name} in a new interpreter, and "
                    f"there {difference}. It may read other data there, {SET_ORDER}. Set-up outside the model, such as "
                    "a call into a C library or a change to an installed module, does not reach that: do it inside the "
                    "model."
                )

    def _call_watched(self, work: Callable[[Experiment], T], max_call_seconds: float, verdicts: Verdicts) -> T:
        monitor = current_monitor()
        timer, before = CallTimer(monitor), (monitor.watches_calls, monitor.verdicts)
        monitor.watches_calls, monitor.verdicts = True, monitor.verdicts | verdicts
        try:
            with _interrupted_if(max_call_seconds < math.inf, lambda: timer.look()[1] > max_call_seconds):
                return call_here(self.experiment, work)
        finally:
            monitor.watches_calls, monitor.verdicts = before

    def run(self, subtasks: list[Subtask], seconds: float, deadline: float = math.inf) -> list[Outcome]:
        """Run a task's subtasks. Raises `OutOfTime` shortly after `deadline`, which is on `time.monotonic`."""
        work = functools.partial(run_subtasks, subtasks, seconds)

        def is_due(_: float = 0.0) -> bool:
            return time.monotonic() > deadline + _GRACE_SECONDS

        if self._supervisor is not None:
            check = functools.partial(check_recovery, subtasks[0].problem)
            counted = self._supervisor.evaluations
            first, *rest = self._supervisor.resume_until_done(work, is_due, check)
            calls = self._supervisor.evaluations - counted - sum(outcome.calls for outcome in rest)
            # Counting the lost time makes the next blocks of a model that often hangs smaller.
            return [first._replace(seconds=first.seconds + self._supervisor.lost_seconds, calls=calls), *rest]
        with _interrupted_if(deadline < math.inf, is_due):
            return call_here(self.experiment, work)

    def close(self) -> None:
        if self._supervisor is not None:
            self._supervisor.close()


def run_subtask(experiment: Experiment, subtask: Subtask) -> Any:
    """Run one subtask, and return its result or raise its error."""
    with contextlib.closing(Host(experiment)) as host:
        return host.run([subtask], 0)[0].result()


def _supervisor_for(experiment: Experiment, serialized: SerializedModel | None) -> Supervisor | None:
    """The model's supervisor, if it needs one and can have one.

    Only a time-out cannot do without. A Python program that asks for `workers=0` may count on the model's side
    effects, so there it takes a setting that version 1.0 lacked, or a time budget that no signal could enforce.
    """
    setup, on_worker = experiment.setup, serialized is not None
    is_callers = setup.workers == 0 and not (on_worker or invocation.on_command_line)
    is_declared = setup.declared is not None and setup.declared.facts.skip_failures
    for_crashes = experiment.facts.skip_failures and not (is_callers and is_declared)
    if can_fork():
        is_hard_to_stop = invocation.on_command_line or _resists_signals(experiment)
        for_budget = setup.target.max_time and not on_worker and is_hard_to_stop
        forks = setup.target.timeout or ((for_crashes or for_budget) and is_safe_to_fork(setup))
        return Supervisor(experiment) if forks else None
    if not (setup.target.timeout or for_crashes):
        return None
    try:
        return Supervisor(experiment, serialized or SerializedModel.pack(experiment, find_sources(experiment)))
    except InputError as error:
        cause = str(error).partition(" With --workers 0")[0]
        if setup.target.timeout:
            raise InputError(f"On this system --timeout runs the model in a process of its own, but {cause}") from None
        if experiment not in _UNPROTECTED:  # said here, since the very next call may end the program
            _UNPROTECTED.add(experiment)
            print(f"On this system a crash of the model will end the program, because {cause}", file=sys.stderr)
        return None


def _resists_signals(experiment: Experiment) -> bool:
    return experiment.setup.resists_signals or not _in_main_thread()


def _interrupted_if(has_limit: bool, is_due: Callable[[], bool]) -> contextlib.AbstractContextManager[None]:
    return interrupted_when(is_due) if has_limit and _in_main_thread() else contextlib.nullcontext()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
