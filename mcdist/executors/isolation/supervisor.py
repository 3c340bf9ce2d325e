"""Surviving a call of the model that hangs or crashes, even in compiled code.

The work runs in a process of its own, which marks each call in shared memory (model/calls/monitor.py). If a call lasts
too long, or the process dies in it, the supervisor notes a verdict on that call and starts the work again in a new
process. There the `Caller` meets the verdict in place of the call, and fails or skips it as it would any error. The
replications that were finished are read back from a journal.
"""

import contextlib
import functools
import math
import os
import time
import weakref
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mcdist.errors import Error
from mcdist.executors.isolation import supervised
from mcdist.executors.isolation.fork import Fork, flush, may_miss_threads
from mcdist.executors.isolation.interpreter import Interpreter
from mcdist.executors.isolation.interruption import POLL_SECONDS, OutOfTime
from mcdist.model.calls.faults import ModelFault, ending
from mcdist.model.calls.monitor import CRASH, TIME_OUT, CallTimer, Verdicts, current_monitor
from mcdist.model.experiment import Experiment
from mcdist.model.shipping.serialization import SerializedModel
from mcdist.portability import anonymous_file, to_handle

_NO_THREADS = ", in a process that lacks any thread or pool that was started outside the model"
_MAX_UNEXPLAINED_DEATHS = 8
_LOADING_SLACK_SECONDS = 2.0


class Supervisor:
    """Does work on the model in another process, which is kept for later work.

    That is a fork; or, if the model is given `serialized` too, a new interpreter.

    Attributes
    ----------
    verdicts
        Those that `call` has reached.
    lost_seconds
        The time that the last work spent in processes that were killed or died.
    """

    def __init__(self, experiment: Experiment, serialized: SerializedModel | None = None) -> None:
        self._experiment, self._serialized, self._monitor = experiment, serialized, current_monitor()
        self._process: Fork | Interpreter | None = None
        self.verdicts: Verdicts = {}
        self._journal: int | None = None
        self._check_verdicts: Verdicts = {}
        self._unfit: Error | None = None
        self.lost_seconds = 0.0

    @property
    def evaluations(self) -> int:
        """The count of evaluations, which includes those of the processes that were lost."""
        return self._monitor.evaluations

    def call(self, work: Any, is_due: Callable[[float], bool]) -> Any:
        """Return the work's result, or raise its error.

        `is_due` takes the present call's duration, and ends the work with `OutOfTime`.
        """
        return self._repeat(work, is_due, self.verdicts)

    def resume_until_done(self, work: Any, is_due: Callable[[float], bool], check: Any) -> Any:
        """Like `call`, but the replications that were finished are not made again after a failure.

        `check` is work that raises if a failure has left the model unfit. That error then ends all later work too.
        """
        if self._unfit is not None:
            raise self._unfit
        facts, started = self._experiment.facts, time.monotonic()
        resumes = facts.skip_failures and not facts.vectorized
        if resumes and self._journal is None:
            self.close()  # the process must inherit it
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
        """Start the work until it ends, adding to `verdicts` and calling `recover` each time that a process is lost."""
        experiment, deaths = self._experiment, Counter[bytes]()
        while True:
            try:
                process = self._process = self._process or self._start()
                reply, key = self._wait(process, (work, verdicts, resumes), is_due)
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
            code = process.exit_code()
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
        """Kill the process, if there is one."""
        if self._process is not None:
            process, self._process = self._process, None
            process.kill()
            self._monitor.end_call()

    def _start(self) -> Fork | Interpreter:
        if self._serialized is None:
            return Fork(functools.partial(supervised.serve, self._experiment, self._monitor, self._journal))
        flush()
        blob, journal = self._serialized.blob, self._journal
        # Kept at once, so that `close` kills it if the sending is interrupted.
        process = self._process = Interpreter(supervised.__name__, self._monitor, blob.descriptor, journal)
        model = replace(self._serialized, blob=blob.for_child())
        with contextlib.suppress(OSError):  # it has died, which `_wait` finds
            process.pipe.send((model, self._experiment.setup.seeded, journal and to_handle(journal)))
        return process

    def _wait(self, process: Fork | Interpreter, message: Any, is_due: Callable[[float], bool]) -> tuple[Any, bytes]:
        """Send the process its work, and wait for the reply; or else for the key of the call that hung or ended it."""
        timer, limit = CallTimer(self._monitor), self._experiment.setup.target.timeout or math.inf
        with contextlib.suppress(EOFError, OSError):
            process.pipe.send(message)
            # The pipe outlives a crash if the model has started processes of its own.
            while not process.pipe.poll(min(POLL_SECONDS, limit / 10)) and process.exit_code() is None:
                key, seconds = timer.look()
                if is_due(seconds):
                    raise OutOfTime
                # An import or a compilation may hold the interpreter lock, and so keep the process from saying so.
                if seconds > limit + _LOADING_SLACK_SECONDS * self._monitor.was_loading:
                    return None, key
            if process.pipe.poll():
                return process.pipe.recv(), b""
        while process.exit_code() is None:
            time.sleep(POLL_SECONDS / 10)
        return None, timer.look()[0]
