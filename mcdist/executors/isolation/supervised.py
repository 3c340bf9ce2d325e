"""The process under a `Supervisor`: it does the work that it is sent, and marks each call of the model."""

import contextlib
import functools
import itertools
import re
import sys
import threading
import time
import traceback
from typing import Any

from mcdist.errors import Error
from mcdist.executors.isolation.fork import flush
from mcdist.executors.isolation.interpreter import join_parent
from mcdist.executors.isolation.interruption import POLL_SECONDS
from mcdist.executors.subtasks import call_here
from mcdist.model.calls.faults import guarded
from mcdist.model.calls.global_generators import generators_of
from mcdist.model.calls.monitor import Journal, Monitor, current_monitor
from mcdist.model.experiment import Experiment
from mcdist.portability import from_handle

_MAX_LOADING_SECONDS = 300.0
_LOADING = re.compile(r"<frozen importlib|.*[/\\]numba[/\\]core[/\\]")


def serve(experiment: Experiment, monitor: Monitor, journal: int | None, pipe: Any) -> None:
    """Answer each piece of work with its error, its result, and the names of the global generators that are seeded."""
    generators = generators_of(experiment)
    monitor.install()
    monitor.watches_calls = True
    if experiment.setup.target.timeout:
        watch = functools.partial(_excuse_loading, monitor, threading.get_ident())
        threading.Thread(target=watch, name="mcdist-loading", daemon=True).start()
    while True:
        work, monitor.verdicts, resumes = pipe.recv()
        monitor.journal = Journal(journal) if resumes and journal is not None else None
        if resumes:  # a replication that is read back cannot show which generators it used
            generators.expect_use(own=False)
        try:
            reply: tuple[Exception | None, Any] = None, call_here(experiment, work)
        except Exception as error:
            if not isinstance(error, Error):
                error.add_note(traceback.format_exc())
            reply = error, None
        flush()
        pipe.send((*reply, generators.seeded))


def main() -> None:
    """Where there is no fork: load the model that the parent sends, and then serve."""
    pipe = join_parent()
    with contextlib.suppress(EOFError, ConnectionError):
        serialized, seeded, journal = pipe.recv()
        try:
            experiment, take_process = serialized.unpack()
        except Error as error:
            while pipe.recv():
                pipe.send((error, None, seeded))
            return
        take_process()
        experiment.setup.seeded = seeded
        serve(experiment, current_monitor(), journal and from_handle(journal), pipe)


def _excuse_loading(monitor: Monitor, thread: int) -> None:
    """Restart the call's clock while `thread` imports a module or Numba compiles, as each new process may have to."""
    loading = 0.0
    while loading < _MAX_LOADING_SECONDS:
        time.sleep(POLL_SECONDS)
        frames = traceback.walk_stack(sys._current_frames()[thread])
        # Only frames above the model's call count: the run itself may have been started by an import.
        inner = itertools.takewhile(lambda entry: entry[0].f_code is not guarded.__code__, frames)
        is_loading = bool(monitor.call()) and any(_LOADING.match(frame.f_code.co_filename) for frame, _ in inner)
        monitor.mark_loading(is_loading)
        loading += POLL_SECONDS * is_loading
