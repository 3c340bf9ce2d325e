"""A store in a local or shared folder. A version is the content, and a swap compares and renames under a lock."""

import contextlib
import functools
import math
import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from mcdist.errors import InputError
from mcdist.store.backends.base import Conflict
from mcdist.store.backends.locking import locked

T = TypeVar("T")
_BUSY_SECONDS = 2.0


class Folder:
    """The `Backend` for a folder."""

    writers = 3

    def __init__(self, name: str) -> None:
        self.name = name
        self._root = Path(name).expanduser().absolute()
        self._made = False
        if os.path.exists(self._root) and not self._root.is_dir():
            raise InputError(f"{name} is a file, not a store. Give the path of a store, or of a new folder.")

    def zarr_store(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self._root)

    def get(self, key: str) -> tuple[bytes, Any] | None:
        try:
            data = _retried_if_busy((self._root / key).read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return data, data

    def swap(self, key: str, data: bytes, version: Any) -> Any:
        if version is None and not self._root.exists():
            self._root.mkdir(parents=True, exist_ok=True)
            self._made = True
        path = self._root / key
        path.parent.mkdir(exist_ok=True)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(data)
            _sync(partial)
            with locked(self._root):
                if (self.get(key) or (None, None))[1] != version:
                    raise Conflict
                _retried_if_busy(lambda: os.replace(partial, path))
        finally:
            partial.unlink(missing_ok=True)
        _sync(self._root)
        return data

    def put_all(self, objects: dict[str, bytes]) -> None:
        for key, data in objects.items():
            path = self._root / key
            path.parent.mkdir(parents=True, exist_ok=True)
            (partial := path.with_name(f"{path.name}.partial")).write_bytes(data)
            _retried_if_busy(functools.partial(os.replace, partial, path))

    def free_bytes(self) -> float:
        for folder in (self._root, *self._root.parents):
            with contextlib.suppress(OSError):
                return shutil.disk_usage(folder).free or math.inf  # some network file systems report 0
        return math.inf

    def children(self, prefix: str) -> list[str]:
        try:
            return sorted(os.listdir(self._root / prefix))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def sync(self, prefix: str) -> None:
        top = self._root / prefix
        for path in (*top.rglob("*"), top, top.parent):
            _sync(path)

    def delete(self, prefix: str) -> None:
        path = self._root / prefix
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def remove_if_new(self) -> None:
        if self._made:
            with contextlib.suppress(OSError):
                self._root.rmdir()


def _retried_if_busy(access: Callable[[], T]) -> T:
    """Read or replace a file. Windows refuses either for as long as another process, or a virus scanner, is at it."""
    deadline = time.monotonic() + (_BUSY_SECONDS if sys.platform == "win32" else 0)
    while time.monotonic() < deadline:
        with contextlib.suppress(PermissionError):
            return access()
        time.sleep(0.01)
    return access()


def _sync(path: Path) -> None:
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # not every file system can sync a folder
            raise
    finally:
        os.close(descriptor)
