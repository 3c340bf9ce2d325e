"""Where a store's objects live. A backend adds to Zarr the one thing it lacks: a conditional write."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
_THREADS = 8


class Conflict(Exception):
    """The object is no longer the one that the writer last saw."""


class PermanentFailure(OSError):
    """A failure that trying again will not mend, such as a missing bucket. Its text ends with the next step."""


class Backend(Protocol):
    """The storage of one store, whose path or address is `name`. A transient failure raises OSError.

    `writers` is how many large objects are worth writing at once. Each holds copies of its data in memory.
    """

    name: str
    writers: int

    def zarr_store(self) -> Any:
        """The same storage as a Zarr store, through which segments are read and written."""

    def get(self, key: str) -> tuple[bytes, Any] | None:
        """An object and its version, or None if it does not exist."""

    def swap(self, key: str, data: bytes, version: Any) -> Any:
        """Replace the object only if it still has `version` (None: if it does not exist), or else raise `Conflict`.

        Returns the new version.
        """

    def put_all(self, objects: dict[str, bytes]) -> None:
        """Write objects unconditionally, each in one step."""

    def free_bytes(self) -> float:
        """How much more it can hold; infinite if that is unknown."""

    def children(self, prefix: str) -> list[str]:
        """The sorted names directly under `prefix`."""

    def sync(self, prefix: str) -> None:
        """Make what was written under `prefix` survive a power cut."""

    def delete(self, prefix: str) -> None:
        """Delete the object at `prefix`, or everything under it."""

    def remove_if_new(self) -> None:
        """Remove the empty place itself, if this backend made it."""


def name_of(backend: Backend | None) -> str | None:
    """The backend's path or address, or None for a run with no store."""
    return None if backend is None else backend.name


def read_bytes(backend: Backend, key: str) -> bytes:
    """An object's data, which is empty if it does not exist."""
    found = backend.get(key)
    return found[0] if found else b""


def in_parallel(work: Callable[[Any], T], items: Iterable[Any], threads: int = _THREADS) -> list[T]:
    """Do some reading or writing for each item, several at a time, since most of it is waiting or compression."""
    if len(listed := list(items)) < 2:
        return list(map(work, listed))
    pool = ThreadPoolExecutor(threads, "mcdist-store")
    try:
        return list(pool.map(work, listed))
    finally:
        pool.shutdown(cancel_futures=True)
