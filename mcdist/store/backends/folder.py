"""A store in a local or shared folder. A version is the content, and a swap compares and renames under a lock."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mcdist.errors import InputError
from mcdist.store.backends.base import Conflict


class Folder:
    """The `Backend` for a folder."""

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
            data = (self._root / key).read_bytes()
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
            with self._unchanged(key, version):
                os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
        return data

    @contextlib.contextmanager
    def _unchanged(self, key: str, version: Any) -> Iterator[None]:
        """Hold the folder's lock around a write, and raise `Conflict` if `key` no longer has `version`."""
        import fcntl

        folder = os.open(self._root, os.O_RDONLY)
        try:
            # Some network file systems have no locks; there the comparison alone guards the write.
            with contextlib.suppress(OSError):
                fcntl.flock(folder, fcntl.LOCK_EX)
            if (self.get(key) or (None, None))[1] != version:
                raise Conflict
            yield
        finally:
            os.close(folder)
        _sync(self._root)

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


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # not every file system can sync a folder
            raise
    finally:
        os.close(descriptor)
