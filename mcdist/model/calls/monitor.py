"""Where a thread is in its task, and how many evaluations it has made.

It is in memory that another thread or process can read, even while the model hangs.
"""

import contextlib
import io
import math
import mmap
import os
import pickle
import threading
import time
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from mcdist.portability import anonymous_file, can_fork, read_at, register_at_fork

Verdicts = dict[bytes, tuple[str, str]]

_SIZE = 80
TIME_OUT, CRASH = "time-out", "crash"  # the kinds of verdict
_SUBTASK, _CHUNK, _SINCE, _CALL, _LOADING, _EVALUATIONS, _LIMIT = range(7)
_KEY = slice(64, 80)
_MAX_STEP_SECONDS = 0.25  # a longer gap between two readings means that the watcher was suspended too
_THREAD = threading.local()


class LimitReached(BaseException):
    """A call of the model would pass the limit on evaluations. It is a BaseException so that no probe forgives it."""


class Position(NamedTuple):
    """The subtask of a task and the chunk that is being computed, and for how long it has been."""

    subtask: int
    chunk: int
    seconds: float


class Monitor:
    """The task's position, and under a supervisor (executors/isolation/) the call of the model that is under way.

    The memory is shared with forks, and through the file `descriptor` with other processes.

    Attributes
    ----------
    watches_calls
        Whether each call of the model is marked.
    verdicts
        By its key, the kind and the description of each call that must not be made again: it hung, or crashed.
    journal
        The results of the calls that an earlier process finished before it was killed, if they are being kept.
    """

    def __init__(self, descriptor: int = -1) -> None:
        self.descriptor, self._memory = descriptor, mmap.mmap(descriptor, _SIZE)
        self._numbers = memoryview(self._memory).cast("d")
        self._calls = 0
        self.watches_calls = False
        self.verdicts: Verdicts = {}
        self.journal: Journal | None = None

    @classmethod
    def shared(cls) -> Self:
        """A monitor in a file, which a new interpreter can inherit."""
        os.ftruncate(descriptor := anonymous_file(), _SIZE)
        weakref.finalize(monitor := cls(descriptor), os.close, descriptor)
        return monitor

    def install(self) -> None:
        """Make this the calling thread's monitor."""
        _THREAD.monitor = self

    @property
    def evaluations(self) -> int:
        """How many samples the model has been asked for."""
        return int(self._numbers[_EVALUATIONS])

    def count(self, n: int) -> None:
        """Count the n evaluations that are about to be made, or raise `LimitReached`."""
        total = self._numbers[_EVALUATIONS] + n
        if total >= self._numbers[_LIMIT] > 0:  # the limit is the first total that is too many, or 0 for none
            raise LimitReached
        self._numbers[_EVALUATIONS] = total

    @contextlib.contextmanager
    def allowing(self, more: float) -> Iterator[None]:
        """Limit the `with` block to this many more evaluations."""
        before = self._numbers[_LIMIT]
        self._numbers[_LIMIT] = self.evaluations + math.floor(max(more, 0)) + 1 if more < math.inf else 0
        try:
            yield
        finally:
            self._numbers[_LIMIT] = before

    @contextlib.contextmanager
    def counting_afresh(self) -> Iterator[None]:
        """Count the `with` block from 0, and apart from any run whose model it is inside."""
        before, self._numbers[_EVALUATIONS] = self._numbers[_EVALUATIONS], 0
        try:
            with self.allowing(math.inf):
                yield
        finally:
            self._numbers[_EVALUATIONS] = before

    def enter_subtask(self, index: int) -> None:
        self._numbers[_SUBTASK], self._numbers[_SINCE] = index, 0

    def enter_chunk(self, number: int) -> None:
        self._numbers[_CHUNK], self._numbers[_SINCE] = number, time.monotonic()

    def position(self) -> Position | None:
        """None unless a chunk has begun since the subtask did."""
        subtask, chunk, since = self._numbers[:_CALL]
        return Position(int(subtask), int(chunk), time.monotonic() - since) if since else None

    def begin_call(self, key: bytes) -> None:
        self._memory[_KEY] = key
        self._calls += 1
        self._numbers[_CALL] = self._calls

    def mark_loading(self, is_loading: bool) -> None:
        """Note whether the call is importing or compiling. While it is, it looks as if it had just begun."""
        self._numbers[_LOADING] = is_loading
        if is_loading and self._numbers[_CALL]:
            self._calls += 1
            self._numbers[_CALL] = self._calls

    @property
    def was_loading(self) -> bool:
        """Whether the call was importing or compiling when that was last noted."""
        return bool(self._numbers[_LOADING])

    def end_call(self) -> None:
        self._numbers[_CALL] = self._numbers[_LOADING] = 0

    def call(self) -> tuple[float, bytes] | None:
        """The number and the key of the call that is under way."""
        number = self._numbers[_CALL]
        return (number, self._memory[_KEY]) if number else None


def current_monitor() -> Monitor:
    """The calling thread's monitor."""
    if not hasattr(_THREAD, "monitor"):
        (Monitor() if can_fork() else Monitor.shared()).install()
    return _THREAD.monitor


register_at_fork(after_in_child=lambda: vars(_THREAD).clear())  # or unrelated forks would share the memory


class CallTimer:
    """Measures from outside how long the model has been in its present call."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._call, self._looked = monitor, monitor.call(), time.monotonic()
        self._seconds = 0.0

    def look(self) -> tuple[bytes, float]:
        """The call's key and its duration so far, which is 0 between calls."""
        call, now = self._monitor.call(), time.monotonic()
        self._seconds = self._seconds + min(now - self._looked, _MAX_STEP_SECONDS) if call and call == self._call else 0
        self._call, self._looked = call, now
        return call[1] if call else b"", self._seconds


class Journal:
    """Results by their call's key, in a file that outlives the process that writes it."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, end = descriptor, 0
        self.earlier: dict[bytes, Any] = {}
        stream = io.BytesIO(read_at(descriptor, os.fstat(descriptor).st_size, 0))
        with contextlib.suppress(EOFError, pickle.UnpicklingError):  # the last entry may be cut short
            while True:
                key, result = pickle.load(stream)
                self.earlier[key], end = result, stream.tell()
        os.lseek(descriptor, end, os.SEEK_SET)

    def add(self, key: bytes, result: Any) -> None:
        os.write(self._descriptor, pickle.dumps((key, result)))
