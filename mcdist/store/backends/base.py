"""Where a store's objects live. A backend adds to Zarr the one thing it lacks: a conditional write."""

from typing import Any, Protocol


class Conflict(Exception):
    """The object is no longer the one that the writer last saw."""


class PermanentFailure(OSError):
    """A failure that trying again will not mend, such as a missing bucket. Its text ends with the next step."""


class Backend(Protocol):
    """Passing failures raise OSError."""

    name: str

    def zarr_store(self) -> Any: ...

    def get(self, key: str) -> tuple[bytes, Any] | None:
        """An object and its version, or None if it does not exist."""

    def swap(self, key: str, data: bytes, version: Any) -> Any:
        """Replace the object only if it still has `version` (None: if it does not exist). Gives the new version."""

    def children(self, prefix: str) -> list[str]: ...

    def sync(self, prefix: str) -> None:
        """Make what was written under `prefix` survive a power cut."""

    def delete(self, prefix: str) -> None: ...

    def remove_if_new(self) -> None:
        """Remove the empty place itself, if this backend made it."""


def name_of(backend: Backend | None) -> str | None:
    return None if backend is None else backend.name
