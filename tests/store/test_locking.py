"""The lock on a folder store: where a folder's lock binds only one node, as on NFS, and against version 1.0."""

import contextlib
import errno
import fcntl
import os
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mcdist.store.backends import locking
from mcdist.store.backends.base import Conflict
from mcdist.store.backends.folder import Folder
from tests.support import run

FLOCK = fcntl.flock


def as_on_nfs(descriptor, operation):
    """Each caller stands for a node of its own. An exclusive lock needs a file that is open for writing."""
    if stat.S_ISDIR(os.fstat(descriptor).st_mode):
        return
    if operation & fcntl.LOCK_EX and fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(errno.EBADF, "Bad file descriptor")
    FLOCK(descriptor, operation)


def without_locks(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.parametrize(("flock", "loses_none"), [(FLOCK, True), (as_on_nfs, True), (without_locks, False)])
def test_of_racing_writers_only_one_replaces_each_version(tmp_path, monkeypatch, flock, loses_none):
    def count(_):
        backend, wins = Folder(str(tmp_path)), 0
        for _ in range(40):
            data, version = backend.get("zarr.json")
            with contextlib.suppress(Conflict):
                wins += bool(backend.swap("zarr.json", b"%d" % (int(data) + 1), version))
        return wins

    def slow_replace(*paths, replace=os.replace):
        time.sleep(0.003)
        replace(*paths)

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(os, "replace", slow_replace)
    (tmp_path / "zarr.json").write_text("0")
    with ThreadPoolExecutor(4) as threads:
        wins = sum(threads.map(count, range(4)))
    assert (int((tmp_path / "zarr.json").read_text()) == wins) == loses_none
    assert os.listdir(tmp_path) == ["zarr.json"]


def test_it_and_the_folders_lock_of_version_1_0_exclude_each_other(tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "WAIT_SECONDS", 0.1)
    released = os.open(tmp_path, os.O_RDONLY)
    with locking.locked(tmp_path), pytest.raises(BlockingIOError):
        fcntl.flock(released, fcntl.LOCK_EX | fcntl.LOCK_NB)
    fcntl.flock(released, fcntl.LOCK_EX)
    with pytest.raises(TimeoutError, match="keeps its lock"):
        Folder(str(tmp_path)).swap("zarr.json", b"new", None)
    os.close(released)
    assert not os.listdir(tmp_path)


def test_the_lock_file_of_a_killed_driver_is_harmless(tmp_path):
    (tmp_path / locking.LOCK).touch()
    assert run(lambda rng, n: rng.random(n), tmp_path, n=10).n == 10
    assert sorted(os.listdir(tmp_path)) == ["blocks", "estimates", "zarr.json"]
