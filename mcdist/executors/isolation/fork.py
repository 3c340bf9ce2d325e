"""A copy of this process that talks to it through a pipe. Unlike a new interpreter, it needs nothing pickled."""

import contextlib
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe

from mcdist.executors.pool_internals import has_thread_pools, renew_joblib_pool, renew_thread_pools
from mcdist.executors.spawning import die_with_parent, kill_tree
from mcdist.model.run_setup import RunSetup
from mcdist.model.scratch import remove_scratch_folders
from mcdist.portability import can_fork

# Libraries whose threads or devices a fork does not inherit, so that it would hang in them.
_UNSAFE_MODULES = ("jax", "tensorflow", "torch", "cupy", "polars", "jpype")


def is_safe_to_fork(setup: RunSetup) -> bool:
    """False if the model may not work in a fork, for the system, a loaded library or threads that it relies on."""
    if not can_fork():
        return False
    if "numba" in sys.modules:
        with contextlib.suppress(ValueError):  # no parallel function has run
            if sys.modules["numba"].threading_layer() == "omp":
                return False
    return not (may_miss_threads(setup) or any(name in sys.modules for name in _UNSAFE_MODULES))


def may_miss_threads(setup: RunSetup) -> bool:
    """Whether the model uses threads or pools, and this process has threads, which a fork would lack."""
    others = set(threading.enumerate()) - {threading.current_thread(), threading.main_thread()}
    return setup.uses_threads and any(not thread.name.startswith("mcdist-") for thread in others)


class Fork:
    """Runs `serve(pipe)` in a fork of this process, which ends with that call or with the calling thread."""

    def __init__(self, serve: Callable[[Connection], None]) -> None:
        self.pipe, theirs = Pipe()
        self._code: int | None = None
        inherits_pools = has_thread_pools()
        flush()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads: the fork uses none of their locks
            self.pid = os.fork()
        if self.pid == 0:
            try:
                die_with_parent()
                signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on
                self.pipe.close()
                renew_joblib_pool()
                if inherits_pools:
                    renew_thread_pools()
                with contextlib.suppress(EOFError, ConnectionError):
                    serve(theirs)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        theirs.close()

    def exit_code(self) -> int | None:
        """How it ended, negative for a signal; or None if it is running."""
        if self._code is None and (ended := os.waitpid(self.pid, os.WNOHANG))[0]:
            self._code = os.waitstatus_to_exitcode(ended[1])
        return self._code

    def kill(self) -> None:
        """Kill it and every process that it has started, and remove their scratch folders."""
        ended = [self.pid]
        if self.exit_code() is None:
            ended += kill_tree(self.pid)
            self._code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        self.pipe.close()
        remove_scratch_folders(pids=ended)


def flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
