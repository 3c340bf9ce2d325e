"""Reading a store, even while a driver writes to it. No code from the store is ever run."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mcdist.errors import InputError, StoreError
from mcdist.store.backends.base import Backend, PermanentFailure, read_bytes
from mcdist.store.lease import IsQueued, Lease
from mcdist.store.ledger import UNFINISHED, Key, Ledger
from mcdist.store.liveness import seems_alive
from mcdist.store.record import Record
from mcdist.store.root_document import ESTIMATES_CHECKSUM, ROOT, SPARE, unpack
from mcdist.store.segments import GROUP, Segment, read_segment

_MAX_ATTEMPTS = 20
# What desktops and file servers leave in a folder that is otherwise empty.
_CLUTTER = (".DS_Store", "lost+found", "Thumbs.db", "desktop.ini")


@dataclass
class Snapshot:
    """A store as it was read, with what a writer needs to take over from there."""

    ledger: Ledger
    version: Any
    segments: dict[str, Segment]
    estimates_checksum: int | None = None


def read_store(backend: Backend, is_queued: IsQueued) -> Snapshot:
    """Read the run in a store, or raise InputError if there is none.

    `is_queued` asks the batch system about a submitted driver, which has no heartbeat yet.
    """
    if (snapshot := read_if_present(backend, is_queued)) is None:
        raise InputError(f"There is no run at {backend.name}. Check the path, or start one with: mcdist run")
    return snapshot


def read_if_present(backend: Backend, is_queued: IsQueued) -> Snapshot | None:
    """Like `read_store`, but return None for an empty place. One that holds something else is still refused."""
    with reported(backend, "read"):
        return _read(backend, is_queued)


@contextlib.contextmanager
def reported(backend: Backend, verb: str) -> Iterator[None]:
    """Turn a backend's failure into an InputError if it is permanent, and otherwise into a StoreError."""
    try:
        yield
    except PermanentFailure as error:
        raise InputError(f"{backend.name} cannot be {verb}: {error}") from None
    except OSError as error:
        reason = error.strerror or error
        raise StoreError(f"{backend.name} cannot be {verb}: {reason}. Try again once it can.") from None


def _read(backend: Backend, is_queued: IsQueued) -> Snapshot | None:
    """Read the root and its segments, and start again if a driver may have changed them meanwhile."""
    read: dict[str, tuple[Segment, dict[Key, Any]]] = {}
    root = backend.get(ROOT)
    for _ in range(_MAX_ATTEMPTS):
        data, version = root or (None, None)
        run, damage = _root_or_spare(backend, data)
        if run is None:
            return None
        read = {name: read.get(name) or read_segment(backend, name) for name in run["segments"]}
        broken = [name for name, (segment, _) in read.items() if segment.damaged]
        lease = Lease.from_json(run["driver"])
        undriven = run["progress"]["status"] in UNFINISHED and not (lease and seems_alive(backend, lease, is_queued))
        expected = undriven and lease is not None and lease.is_expected(is_queued)
        # Since this root was read, its driver may have deleted a segment that it replaced, or finished and left.
        if not (broken or (undriven and not expected)) or (root := backend.get(ROOT)) is None or root[0] == data:
            break
    assert run is not None
    ledger = Ledger(Record.from_json(run), lease=lease)
    ledger.damage = damage + [f"{GROUP}/{name} is damaged or missing" for name in broken]
    ledger.restore(run["progress"], {key: value for _, found in read.values() for key, value in found.items()})
    if undriven:
        ledger.status = "running" if expected else "interrupted"
    elif lease and ledger.status == "running" and not lease.looks_recent():
        ledger.clock_skew = lease.heartbeat - time.time()
    ledger.update_lease(Lease.reserve if expected else Lease.claim)
    segments = {name: segment for name, (segment, _) in read.items()}
    return Snapshot(ledger, version, segments, run.get(ESTIMATES_CHECKSUM))


def _root_or_spare(backend: Backend, data: bytes | None) -> tuple[dict[str, Any] | None, list[str]]:
    """The run from the root's `data`, or from the spare if the root is damaged, and a list of the damage found."""
    run = unpack(data, backend.name)
    spare = unpack(read_bytes(backend, SPARE), backend.name)
    if run is not None:
        # A new store has its spare before its first segment.
        return run, [f"{SPARE} is damaged or missing"] if spare is None and run["segments"] else []
    if spare is not None:
        names = [name for name in backend.children(GROUP) if not name.startswith(ROOT)]
        return spare | {"segments": names}, [f"{ROOT} is damaged or missing"]
    if b"mcdist_format" in (data or b""):
        raise StoreError(f"{backend.name} has lost both copies of its definition. Restore {ROOT} from a backup.")
    if any(not (is_stray(name) or name in _CLUTTER or name.startswith(".nfs")) for name in backend.children("")):
        raise InputError(f"{backend.name} is not empty, and not an mcdist store. It is untouched; give another path.")
    return None, []


def is_stray(name: str) -> bool:
    """Whether a name is the temporary file of a write of the root that a kill cut short."""
    return name.startswith(ROOT) and name.endswith(".partial")
