"""The lock under which a folder's root document is compared and replaced."""

import contextlib
import errno
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from mcdist.store.root_document import ROOT

# It exists only during a write. It is named like a temporary copy of the root, which version 1.0 ignores too.
LOCK = f"{ROOT}.lock.partial"
WAIT_SECONDS = 30.0
_POLL_SECONDS = 0.005


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the store's locks. Raises TimeoutError if another process keeps one.

    NFS and Lustre share between nodes only the lock of a regular file. Version 1.0 knows only that of the folder.
    """
    deadline = time.monotonic() + WAIT_SECONDS
    with _folder_locked(folder, deadline), _file_locked(folder / LOCK, deadline):
        yield


@contextlib.contextmanager
def _folder_locked(folder: Path, deadline: float) -> Iterator[None]:
    if sys.platform == "win32":  # where a folder cannot be opened, and version 1.0 does not run
        yield
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _acquire(descriptor, deadline)
        yield
    finally:
        _release(descriptor)


@contextlib.contextmanager
def _file_locked(path: Path, deadline: float) -> Iterator[None]:
    descriptor = _lock_file(path, deadline)
    try:
        yield
    finally:
        # Windows removes no file that is open. Elsewhere it must go while it is locked, or it might be the next one's.
        if sys.platform == "win32":
            _release(descriptor)
        with contextlib.suppress(OSError):
            path.unlink()
        if sys.platform != "win32":
            _release(descriptor)


def _lock_file(path: Path, deadline: float) -> int:
    """Create and lock the file. If its last holder removes it meanwhile, start again."""
    while True:
        with contextlib.ExitStack() as unless_current:
            descriptor = _open(path, deadline)
            unless_current.callback(_release, descriptor)
            _acquire(descriptor, deadline)
            # Opening asks a file server afresh, where `stat` may answer from a cache.
            with contextlib.suppress(OSError), open(path, "rb") as present:
                if os.path.sameopenfile(descriptor, present.fileno()):
                    unless_current.pop_all()
                    return descriptor
        _pause(deadline)


def _open(path: Path, deadline: float) -> int:
    while True:
        try:
            return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only a file that is open for writing
        except PermissionError:  # it is another user's; or, on Windows, it is just being removed
            if time.monotonic() > deadline - WAIT_SECONDS / 2:
                path.unlink(missing_ok=True)  # no write takes so long, so its owner was killed
            _pause(deadline)


def _acquire(descriptor: int, deadline: float) -> None:
    """Wait for the lock. Where the file system has no locks, the comparison alone guards the write."""
    while True:
        try:
            return _try_lock(descriptor)
        except (OSError, ImportError) as error:
            if not isinstance(error, BlockingIOError | PermissionError):
                return None
        _pause(deadline)


def _try_lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(descriptor: int) -> None:
    """Unlock, and close. Closing alone is slow to unlock on Windows, and does not if a fork has the descriptor."""
    with contextlib.suppress(OSError, ImportError):
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


def _pause(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise TimeoutError(errno.ETIMEDOUT, "another process keeps its lock, as a suspended driver may")
    time.sleep(_POLL_SECONDS)
