"""Process settings that a model's speed and bits depend on."""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any, ClassVar

import threadpoolctl

from mcdist.executors.threadpoolctl_internals import set_num_threads

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_BLAS_THREADING_SINGLE_THREADED = 1


@functools.cache
def tune_allocator() -> None:
    """Stop glibc from handing each NumPy temporary back to the kernel, which costs several times the model."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)


class _ThreadLimits:
    """The state that `single_threaded` shares between threads.

    Some libraries' limit is global to a process, so only the last thread to leave lifts it.
    """

    lock = threading.Lock()
    users = 0
    modules = 0
    libraries: ClassVar[dict[str, Any]] = {}
    originals: ClassVar[dict[str, int]] = {}


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Pin BLAS and OpenMP to one thread, since more would change the order of sums, and so the bits."""
    with _ThreadLimits.lock:
        if _ThreadLimits.modules != len(sys.modules):  # a new module may have brought its own BLAS
            found = threadpoolctl.ThreadpoolController().lib_controllers
            _ThreadLimits.libraries |= {library.filepath: library for library in found}
            _ThreadLimits.modules = len(sys.modules)
        # Every thread does this, since OpenMP's limit is the thread's own.
        for path, library in _ThreadLimits.libraries.items():
            if (threads := library.get_num_threads()) not in (None, 1):
                _ThreadLimits.originals.setdefault(path, threads)
                set_num_threads(library, 1)
        _ThreadLimits.users += 1
    try:
        with _accelerate_pinned():
            yield
    finally:
        with _ThreadLimits.lock:
            _ThreadLimits.users -= 1
            while _ThreadLimits.originals and not _ThreadLimits.users:
                path, threads = _ThreadLimits.originals.popitem()
                set_num_threads(_ThreadLimits.libraries[path], threads)


@contextlib.contextmanager
def _accelerate_pinned() -> Iterator[None]:
    """Pin macOS's BLAS, which threadpoolctl does not know. The setting is the calling thread's own."""
    if (library := _accelerate()) is None:
        yield
        return
    original = library.BLASGetThreading()
    library.BLASSetThreading(_BLAS_THREADING_SINGLE_THREADED)
    try:
        yield
    finally:
        library.BLASSetThreading(original)


@functools.cache
def _accelerate() -> ctypes.CDLL | None:
    """Accelerate, if its threads can be set at run time, as they can from macOS 15 on."""
    with contextlib.suppress(OSError):
        if hasattr(library := ctypes.CDLL(_ACCELERATE), "BLASSetThreading"):
            return library
    return None
