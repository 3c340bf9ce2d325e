"""What differs between Linux, macOS and Windows, for the layers that should not care."""

import mmap
import os
import re
import shlex
import sys
import tempfile
import time
from collections.abc import Callable

from mcdist.errors import InputError

START_METHOD = "MCDIST_START_METHOD"
ACCELERATE_THREADS = "VECLIB_MAXIMUM_THREADS"  # of macOS's BLAS, which reads it once
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", ACCELERATE_THREADS), "1")
_FEW_TICKS_SECONDS = 0.1


def can_fork() -> bool:
    """Whether helper processes are forked. Otherwise each is a new interpreter.

    Windows has no fork, and on macOS one can crash in the system's libraries, which NumPy loads.
    """
    is_possible = hasattr(os, "fork") and sys.platform != "darwin"
    choices = ("fork", "spawn") if is_possible else ("spawn",)
    if (chosen := os.environ.get(START_METHOD) or choices[0]) not in choices:
        raise InputError(f'{START_METHOD} is "{chosen}", and can only be {" or ".join(choices)} here. Unset it.')
    return chosen == "fork"


def register_at_fork(**hooks: Callable[[], object]) -> None:
    """`os.register_at_fork`, on a system that has forks."""
    if hasattr(os, "fork"):
        os.register_at_fork(**hooks)


def process_group() -> int:
    """This process's group, or 0 on a system that has none."""
    return os.getpgrp() if hasattr(os, "getpgrp") else 0


def cpu_timer() -> Callable[[], float]:
    """A function that gives the CPU time that this thread has used since this call.

    Windows counts that in ticks of 16 ms, so there a short span is taken from the wall clock.
    """
    cpu, wall = time.thread_time(), time.perf_counter()

    def seconds() -> float:
        passed = time.perf_counter() - wall
        return passed if sys.platform == "win32" and passed < _FEW_TICKS_SECONDS else time.thread_time() - cpu

    return seconds


def anonymous_file() -> int:
    """The descriptor of a new file that vanishes with the last process to hold it."""
    try:
        with tempfile.TemporaryFile() as file:
            return os.dup(file.fileno())
    except OSError:
        if not hasattr(os, "memfd_create"):
            raise
        return os.memfd_create("mcdist")  # a container may have no folder to write in


def read_at(descriptor: int, count: int, start: int) -> bytes:
    """Read part of a file without using its position, which other threads and processes share."""
    if hasattr(os, "pread"):
        return os.pread(descriptor, count, start)
    if (stop := min(start + count, os.fstat(descriptor).st_size)) <= start:
        return b""
    offset = start - start % mmap.ALLOCATIONGRANULARITY
    with mmap.mmap(descriptor, stop - offset, access=mmap.ACCESS_READ, offset=offset) as memory:
        return memory[start - offset :]


def to_handle(descriptor: int) -> int:
    """The number by which a child process inherits an open file."""
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.get_osfhandle(descriptor)
    return descriptor


def from_handle(handle: int) -> int:
    """In the child, the descriptor of a file that it has inherited."""
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.open_osfhandle(handle, os.O_RDWR)
    return handle


def shell_word(text: str) -> str:
    """Quote a path for a command that the user is told to type. Windows' cmd knows no single quotes."""
    if sys.platform == "win32" and not re.search(r'["$`%]', text):
        return text if re.fullmatch(r"[\w+=:./\\-]+", text) else f'"{text}"'
    return shlex.quote(text)
