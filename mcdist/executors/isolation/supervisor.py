"""Surviving a call of the model that hangs or crashes, even in compiled code.

The work runs in a fork, which marks each call in shared memory (model/calls/monitor.py). If a call lasts too long, or
the fork dies in it, the supervisor notes a verdict on that call and starts the work again in a new fork. There the
`Caller` meets the verdict in place of the call, and fails or skips it as it would any error. The replications that were
finished are read back from a journal.
"""

import contextlib
import functools
import itertools
import math
import os
import re
import sys
import threading
import time
import traceback
import weakref
from collections import Counter
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from mcdist.errors import Error
from mcdist.executors.isolation.fork import Fork, flush, may_miss_threads
from mcdist.executors.isolation.interruption import POLL_SECONDS, OutOfTime
from mcdist.model.calls.faults import ModelFault, ending, guarded
from mcdist.model.calls.global_generators import generators_of
from mcdist.model.calls.monitor import CRASH, TIME_OUT, CallTimer, Journal, Monitor, Verdicts, current_monitor
from mcdist.model.experiment import Experiment
from mcdist.model.shipping.blob import anonymous_file

_NO_THREADS = ", in a fork that lacks any thread or pool that was started outside the model"
_MAX_UNEXPLAINED_DEATHS = 8
_MAX_LOADING_SECONDS, _LOADING_SLACK_SECONDS = 300.0, 2.0
_LOADING = re.compile(r"<frozen importlib|.*[/\\]numba[/\\]core[/\\]")


class Supervisor:
    """Runs `here(work)` in a fork, which is kept for later work.

    `lost_seconds` is the time that the last work spent in forks that were killed or died.
    """

    def __init__(self, experiment: Experiment, here: Callable[[Any], Any]) -> None:
        self._experiment, self._here, self._monitor = experiment, here, current_monitor()
        self._fork: Fork | None = None
        self._journal: int | None = None
        self._check_verdicts: Verdicts = {}
        self._unfit: Error | None = None
        self.lost_seconds = 0.0

    def call(self, work: Any, is_due: Callable[[float], bool]) -> Any:
        """Return the work's result, or raise its error.

        `is_due` takes the present call's duration, and ends the work with `OutOfTime`.
        """
        return self._repeat(work, is_due, {})

    def resume_until_done(self, work: Any, is_due: Callable[[float], bool], check: Any) -> Any:
        """Like `call`, but the replications that were finished are not made again after a failure.

        `check` is work that raises if a failure has left the model unfit. That error then ends all later work too.
        """
        if self._unfit is not None:
            raise self._unfit
        facts, started = self._experiment.facts, time.monotonic()
        resumes = facts.skip_failures and not facts.vectorized
        if resumes and self._journal is None:
            self.close()  # a fork must inherit it
            self._journal = anonymous_file()
            weakref.finalize(self, os.close, self._journal)
        if self._journal is not None:
            os.ftruncate(self._journal, 0)

        def recover() -> None:
            try:
                if facts.skip_failures:
                    self._repeat(check, is_due, self._check_verdicts)
            except Error as error:
                self._unfit = error
                raise
            self.lost_seconds = time.monotonic() - started

        self.lost_seconds = 0.0
        return self._repeat(work, is_due, {}, resumes, recover)

    def _repeat(
        self,
        work: Any,
        is_due: Callable[[float], bool],
        verdicts: Verdicts,
        resumes: bool = False,
        recover: Callable[[], None] = lambda: None,
    ) -> Any:
        """Start the work until it ends, adding to `verdicts` and calling `recover` each time that a fork is lost."""
        experiment, deaths = self._experiment, Counter[bytes]()
        while True:
            fork = self._fork = self._fork or Fork(self._serve)
            try:
                reply, key = self._wait(fork, (work, verdicts, resumes), is_due)
            except BaseException:
                self.close()
                raise
            if reply is not None:
                error, result, seeded = reply
                experiment.setup.seeded.intersection_update(seeded)
                experiment.setup.seeded.update(seeded)
                if error is not None:
                    raise error
                return result
            code = fork.exit_code()
            self.close()
            deaths[key] += 1
            if code is None:
                what = f"did not return within the timeout of {experiment.setup.target.timeout:g} s"
                verdicts[key] = TIME_OUT, what + _NO_THREADS * may_miss_threads(experiment.setup)
            # A process may be killed from outside too, so a call is blamed only if it ends that way twice.
            elif key and (deaths[key] > 1 or experiment.facts.unrepeatable):
                verdicts[key] = CRASH, f"crashed its process {ending(code)}"
            elif deaths[key] >= _MAX_UNEXPLAINED_DEATHS:
                raise ModelFault(
                    f"The process that runs {experiment.name} died {deaths[key]} times in a row, {ending(code)}",
                    "Look for a fault in compiled code, or a lack of memory.",
                )
            recover()

    def close(self) -> None:
        """Kill the fork, if there is one."""
        if self._fork is not None:
            fork, self._fork = self._fork, None
            fork.kill()
            self._monitor.end_call()

    def _wait(self, fork: Fork, message: Any, is_due: Callable[[float], bool]) -> tuple[Any, bytes]:
        """Send the fork its work, and wait for the reply; or else for the key of the call that hung or ended it."""
        timer, limit = CallTimer(self._monitor), self._experiment.setup.target.timeout or math.inf
        with contextlib.suppress(EOFError, OSError):
            fork.pipe.send(message)
            # The pipe outlives a crash if the model has started processes of its own.
            while not fork.pipe.poll(min(POLL_SECONDS, limit / 10)) and fork.exit_code() is None:
                key, seconds = timer.look()
                if is_due(seconds):
                    raise OutOfTime
                # An import or a compilation may hold the interpreter lock, and so keep the fork from saying so.
                if seconds > limit + _LOADING_SLACK_SECONDS * self._monitor.was_loading:
                    return None, key
            if fork.pipe.poll():
                return fork.pipe.recv(), b""
        while fork.exit_code() is None:
            time.sleep(POLL_SECONDS / 10)
        return None, timer.look()[0]

    def _serve(self, pipe: Connection) -> None:
        """The fork's loop."""
        monitor, generators = self._monitor, generators_of(self._experiment)
        monitor.install()
        monitor.watches_calls = True
        if self._experiment.setup.target.timeout:
            watch = functools.partial(_excuse_loading, monitor, threading.get_ident())
            threading.Thread(target=watch, name="mcdist-loading", daemon=True).start()
        while True:
            work, monitor.verdicts, resumes = pipe.recv()
            monitor.journal = Journal(self._journal) if resumes and self._journal is not None else None
            if resumes:  # a replication that is read back cannot show which generators it used
                generators.expect_use(own=False)
            try:
                reply: tuple[Exception | None, Any] = None, self._here(work)
            except Exception as error:
                if not isinstance(error, Error):
                    error.add_note(traceback.format_exc())
                reply = error, None
            flush()
            pipe.send((*reply, generators.seeded))


def _excuse_loading(monitor: Monitor, thread: int) -> None:
    """Restart the call's clock while `thread` imports a module or Numba compiles, as each new fork may have to."""
    loading = 0.0
    while loading < _MAX_LOADING_SECONDS:
        time.sleep(POLL_SECONDS)
        frames = traceback.walk_stack(sys._current_frames()[thread])
        # Only frames above the model's call count: the run itself may have been started by an import.
        inner = itertools.takewhile(lambda entry: entry[0].f_code is not guarded.__code__, frames)
        is_loading = bool(monitor.call()) and any(_LOADING.match(frame.f_code.co_filename) for frame, _ in inner)
        monitor.mark_loading(is_loading)
        loading += POLL_SECONDS * is_loading
