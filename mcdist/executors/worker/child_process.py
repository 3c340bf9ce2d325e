"""Running a worker's task in a child process, so that the worker survives a crash and can report it."""

import contextlib
import subprocess
import sys
import threading
from multiprocessing.connection import Connection, Pipe
from typing import Any

from mcdist.executors.dask_internals import worker_memory_limit
from mcdist.executors.spawning import die_with_parent, ending, spawn

_IDLE_SECONDS = 5.0
_WATCH_SECONDS = 0.1
_PER_THREAD = threading.local()  # a child dies with the thread that started it, so each thread has its own


class Crashed(Exception):
    """The child died. The message says how."""


def call_in_child(key: str, model: bytes, task: tuple[bytes, float] | None) -> bytes | None:
    """Run a task in this thread's child process, and return its pickled outcomes. Raises `Crashed` if the child dies.

    Returns None if the model fails its check in the child. With no task, the model is only loaded.
    """
    child = getattr(_PER_THREAD, "child", None)
    if child is None or not child.reclaim():
        child = _PER_THREAD.child = _Child()
    try:
        admitted = child.call("is_loaded", key) or child.call("load", key, model)[0] is None
        outcomes: bytes | None = child.call("run_here", key, *task) if admitted and task else None
    except BaseException:
        child.kill()
        raise
    child.kill_when_idle()
    return outcomes


class _Child:
    """A child process that runs the functions of `model_cache` on request."""

    def __init__(self) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            self._process = spawn(__name__, theirs.fileno(), pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL)
        self._timer: threading.Timer | None = None

    def call(self, *message: Any) -> Any:
        """Call the function named first in `message`, with the rest as its arguments, and watch the child's memory."""
        limit = worker_memory_limit()
        with contextlib.suppress(EOFError, OSError):
            self._pipe.send(message)
            # The pipe outlives a crash if the model has started processes of its own.
            while not self._pipe.poll(_WATCH_SECONDS) and self._process.poll() is None:
                if limit and self._memory() > limit:
                    raise Crashed(f"by passing the worker's memory limit of {limit / 1e6:,.0f} MB")
            if self._pipe.poll():
                return self._pipe.recv()
        raise Crashed(ending(self._process.wait()))

    def kill_when_idle(self) -> None:
        """Have the child killed unless it is used again soon."""
        self._timer = threading.Timer(_IDLE_SECONDS, self.kill)
        self._timer.daemon = True
        self._timer.start()

    def reclaim(self) -> bool:
        """Cancel the idle timer, and return whether the child is still alive."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        return self._process.poll() is None

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self._pipe.close()

    def _memory(self) -> int:
        import psutil

        try:
            return int(psutil.Process(self._process.pid).memory_info().rss)
        except psutil.Error:
            return 0


def main() -> None:
    """The child's loop: answer calls until the pipe closes."""
    die_with_parent()
    from mcdist.executors.worker import model_cache

    pipe = Connection(int(sys.argv[1]))
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            name, *arguments = pipe.recv()
            pipe.send(getattr(model_cache, name)(*arguments))
