"""Running a worker's task in a child process.

There the model has the main thread and the global generators to itself, and the worker survives a crash to report it.
"""

import contextlib
import threading
from dataclasses import replace
from typing import Any

from mcdist.executors.dask_internals import worker_memory_limit
from mcdist.executors.isolation.interpreter import Interpreter, join_parent
from mcdist.executors.worker.model_cache import CachedModel
from mcdist.model.calls.faults import ending
from mcdist.model.calls.monitor import Monitor

_IDLE_SECONDS = 5.0
_WATCH_SECONDS = 0.1
_PER_THREAD = threading.local()  # a child dies with the thread that started it, so each thread has its own


class Crashed(Exception):
    """The child died. The message says how."""


def child_for(model: CachedModel) -> "Child":
    """This thread's child process for that model, which is started if need be."""
    child = getattr(_PER_THREAD, "child", None)
    if child is None or not child.reclaim() or child.serves != (model.key, model.only_in_child):
        if child is not None:
            child.kill()
        child = _PER_THREAD.child = Child(model)
    return child


class Child:
    """A child process that holds one model. Its methods raise `Crashed` if it dies."""

    def __init__(self, model: CachedModel) -> None:
        self.serves, self._model = (model.key, model.only_in_child), model
        self._checked: tuple[str | None, float] | None = None
        self._timer: threading.Timer | None = None
        self.monitor = Monitor.shared()
        self._process = Interpreter(__name__, self.monitor, model.serialized.blob.descriptor)
        self._pipe = self._process.pipe

    def check(self) -> tuple[str | None, float]:
        """Send the child the model, once, and return what `CachedModel.check` says there."""
        if self._checked is None:
            model = self._model
            serialized = replace(model.serialized, blob=model.serialized.blob.for_child())
            copy = CachedModel(model.key, serialized, model.replay, is_in_child=True, only_in_child=model.only_in_child)
            self._checked = self._call(copy)
        return self._checked

    def run(self, subtasks: bytes, seconds: float) -> bytes | None:
        """The task's pickled outcomes; or None if the model fails its check in the child."""
        return None if self.check()[0] else self._call((subtasks, seconds))

    def reclaim(self) -> bool:
        """Cancel the idle timer, and return whether the child is still alive."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        return self._process.exit_code() is None

    def kill(self) -> None:
        self._process.kill()

    def _call(self, message: Any) -> Any:
        """Send a message and return the answer. The child is then killed unless it is used again soon."""
        self.reclaim()
        try:
            answer = self._exchange(message)
        except BaseException:
            self.kill()
            raise
        self._timer = threading.Timer(_IDLE_SECONDS, self.kill)
        self._timer.daemon = True
        self._timer.start()
        return answer

    def _exchange(self, message: Any) -> Any:
        limit = worker_memory_limit()
        with contextlib.suppress(EOFError, OSError):
            self._pipe.send(message)
            # The pipe outlives a crash if the model has started processes of its own.
            while not self._pipe.poll(_WATCH_SECONDS) and self._process.exit_code() is None:
                if limit and self._memory() > limit:
                    raise Crashed(f"by passing the worker's memory limit of {limit / 1e6:,.0f} MB")
            if self._pipe.poll():
                return self._pipe.recv()
        raise Crashed(ending(self._process.wait()))

    def _memory(self) -> int:
        """The child's memory; or, if that is more, that of the supervised process in which it calls the model."""
        import psutil

        try:
            child = psutil.Process(self._process.pid)
            forks = child.children() if self._model.only_in_child else []
            return int(max(process.memory_info().rss for process in (child, *forks)))
        except psutil.Error:
            return 0


def main() -> None:
    """The child's loop: take a model, then its tasks, until the pipe closes."""
    pipe = join_parent()
    with contextlib.suppress(EOFError, ConnectionError):
        model = pipe.recv()
        pipe.send(model.check())
        while True:
            pipe.send(model.run(*pipe.recv()))
