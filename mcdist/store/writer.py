"""The one writer of a store.

A commit writes new entries to a new segment, then swaps the root for one that lists it. The swap is
conditional, so it is both the atomic commit and the fence that stops a driver that lost its lease.
"""

import contextlib
import errno
import json
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from mcdist.errors import InputError, StoreError
from mcdist.portability import shell_word
from mcdist.store.backends.base import Backend, Conflict, PermanentFailure, read_bytes
from mcdist.store.backends.locking import LOCK
from mcdist.store.datasets import ESTIMATES, Dataset, GroupWriter
from mcdist.store.lease import HEARTBEAT_SECONDS, HELD, Lease
from mcdist.store.ledger import Ledger
from mcdist.store.reader import Snapshot, is_stray
from mcdist.store.record import Record
from mcdist.store.root_document import ESTIMATES_CHECKSUM, ROOT, SPARE, group_document, pack, unpack
from mcdist.store.sample_arrays import SAMPLES
from mcdist.store.samples import SampleWriter
from mcdist.store.segments import GROUP, Segment, segments_to_keep, write_segment

OUTAGE_SECONDS = 60.0  # how long a store may be unavailable before the run stops
_PERMANENT_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_MAX_SWAP_ATTEMPTS = 8
_MAX_CONSOLIDATED_BYTES = 2**22


class LeaseLost(StoreError):
    """Another driver holds the store now."""


class Writer:
    """Takes the store with `lease`, which it puts in the ledger, and renews it from a background thread until `close`.

    `on_cancel` is called once, from either thread, if the run is cancelled before `close`.
    """

    def __init__(
        self,
        backend: Backend,
        ledger: Ledger,
        snapshot: Snapshot | None,
        lease: Lease,
        on_cancel: Callable[[], None] = lambda: None,
    ) -> None:
        self._backend, self._ledger, self._on_cancel = backend, ledger, on_cancel
        self._version = snapshot.version if snapshot else None
        self._segments = dict(snapshot.segments) if snapshot else {}
        self._unwanted: set[str] = set()  # segments to delete once a root that does not list them is known to stand
        self._id, ledger.lease = lease.id, lease
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._is_closing = False
        self._written, self._renewed = 0, 0.0
        self._failing_since: float | None = None
        self._record: tuple[Record | None, dict[str, Any]] = (None, {})
        self._run = self._describe(self._segments)
        self._samples, self._estimates = SampleWriter(backend, ledger), GroupWriter(backend, ESTIMATES)
        HELD.add(self._id)
        try:
            # Looked up before the swap: after it, what is there may already be a successor's.
            strays, spare = self._strays(), self._spare_version()
            self._swap(self._run)
            self._swap_spare(spare)
            for key in strays:
                backend.delete(key)
        except (OSError, LeaseLost) as error:
            HELD.discard(self._id)
            if isinstance(error, LeaseLost):
                raise InputError(
                    f"Another driver took {backend.name} just now, or it was cancelled. "
                    f"See: mcdist show {shell_word(backend.name)}"
                ) from None
            if isinstance(error, PermanentFailure):
                raise InputError(f"{backend.name} cannot be written: {error}") from None
            if snapshot is None:
                with contextlib.suppress(OSError):
                    backend.remove_if_new()
            raise self._unwritable(error) from None
        threading.Thread(target=self._heartbeat, name="mcdist-heartbeat", daemon=True).start()

    @property
    def _lease(self) -> Lease:
        assert self._ledger.lease is not None
        return self._ledger.lease

    def commit(self) -> None:
        """Save the ledger. A transient failure is ignored, for up to `OUTAGE_SECONDS`: the next commit tries again."""
        with self._outages_tolerated():
            self._save_with_samples()
            self._failing_since = None

    def begin_samples(self) -> None:
        """Begin to write the kept samples that wait, while the run goes on. A failure is treated as by `commit`."""
        with self._outages_tolerated():
            self._samples.begin(self._fence)

    @contextlib.contextmanager
    def _outages_tolerated(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failing_since = self._failing_since or time.monotonic()
            if error.errno in _PERMANENT_ERRORS or time.monotonic() - self._failing_since > OUTAGE_SECONDS:
                raise self._unwritable(error) from None

    def write_samples(self) -> None:
        """Write the rows that are pooled, without a commit."""
        try:
            self._samples.write(self._fence)
        except OSError as error:
            raise self._unwritable(error) from None

    def write_estimates(self, dataset: Dataset) -> None:
        """Replace the group "estimates". It is only a copy for other programs, so a failure is ignored."""
        with contextlib.suppress(OSError):
            self._fence()
            self._estimates.write(dataset)

    def close(self, timeout: float = OUTAGE_SECONDS, estimates: Callable[[], Dataset | None] = lambda: None) -> None:
        """Save the ledger for the last time, and release the lease. A transient failure is retried for `timeout`.

        The `estimates` may take long, so they are made after the results are safe.
        """
        deadline, self._on_cancel = time.monotonic() + timeout, lambda: None
        try:
            while True:
                try:
                    if not self._closed.is_set():
                        self._is_closing = True
                        self._save_with_samples()
                        if dataset := estimates():
                            self.write_estimates(dataset)
                    self._closed.set()
                    with self._lock:
                        self._is_closing = False
                        self._ledger.update_lease(Lease.release)
                        spare = self._spare_version()
                        self._save(consolidates=True)
                        self._swap_spare(spare)
                    return
                except OSError as error:
                    if error.errno in _PERMANENT_ERRORS or time.monotonic() > deadline:
                        raise self._unwritable(error) from None
                    time.sleep(0.25)
        finally:
            self._closed.set()
            HELD.discard(self._id)

    def discard(self) -> None:
        """Remove a store that this writer made, for a run that was refused before it had any result."""
        with contextlib.suppress(OSError):
            self._samples.finish()
        self._closed.set()
        self._on_cancel = lambda: None
        HELD.discard(self._id)
        with self._lock, contextlib.suppress(OSError, LeaseLost):
            self._swap(self._run)  # the store may be another driver's by now
            for key in (SAMPLES, ESTIMATES, GROUP, ROOT):
                self._backend.delete(key)
            self._backend.remove_if_new()

    def _save_with_samples(self) -> None:
        """Commit, with the kept samples written before it, or after it where they must wait for it (samples.py)."""
        self._samples.write(self._fence)
        with self._lock:
            self._save()
        if self._ledger.record.definition.keep:
            self._samples.note_commit()
            self._samples.write(self._fence)
            self._samples.publish()

    def _fence(self) -> None:
        """Raise `LeaseLost` if this driver has been silent for so long that another has taken over."""
        with self._lock:
            if time.monotonic() - self._renewed > HEARTBEAT_SECONDS:
                self._swap(self._run)

    def _save(self, consolidates: bool = False) -> None:
        """Write the entries that no kept segment holds to a new one, swap the root, and delete replaced segments."""
        live = dict(self._ledger.entries())
        rewritten = {
            (seed, index): track
            for index, point in enumerate(self._ledger.points)
            for seed, track in enumerate(point.tracks)
            if track.is_rewritten
        }
        kept = {
            name: segment
            for name, segment in segments_to_keep(self._segments, live).items()
            if not (rewritten and any(key[1:3] in rewritten for key in segment.sizes))
        }
        stored = {key for segment in kept.values() for key in segment.sizes}
        if fresh := {key: value for key, value in live.items() if key not in stored}:
            self._written += 1
            name = f"{self._id}-{self._written}"
            self._unwanted.add(name)
            try:
                kept[name] = write_segment(self._backend, name, fresh)
            except OSError:
                with contextlib.suppress(OSError):
                    self._backend.delete(f"{GROUP}/{name}")
                raise
        run = self._describe(kept)
        if consolidates and self._estimates.checksum is not None:
            run[ESTIMATES_CHECKSUM] = self._estimates.checksum
        self._swap(run, self._nodes(kept) if consolidates else None)
        self._unwanted |= self._segments.keys()
        self._segments, self._run = kept, run
        for track in rewritten.values():
            track.is_rewritten = False
        self._delete_unwanted(list(kept))

    def _nodes(self, segments: dict[str, Segment]) -> dict[str, Any] | None:
        """The metadata of every node, without which xarray warns. None if it is too large, or not all at hand.

        Only a driver's last root holds it, so it cannot go stale.
        """
        nodes = {GROUP: group_document({})} | self._estimates.documents | self._samples.documents
        texts = {f"{GROUP}/{name}": read_bytes(self._backend, f"{GROUP}/{name}/{ROOT}") for name in segments}
        is_whole = all(texts.values()) and ESTIMATES in nodes
        if not is_whole or sum(map(len, texts.values())) > _MAX_CONSOLIDATED_BYTES:
            return None
        with contextlib.suppress(ValueError):
            return nodes | {path: json.loads(text) for path, text in texts.items()}
        return None

    def _delete_unwanted(self, listed: list[str]) -> None:
        """Delete the unwanted segments, but for those that the present root has `listed`."""
        self._unwanted -= set(listed)
        with contextlib.suppress(OSError):  # what is left over goes after the next commit
            for name in list(self._unwanted):
                self._backend.delete(f"{GROUP}/{name}")
                self._unwanted.remove(name)

    def _describe(self, segments: dict[str, Segment]) -> dict[str, Any]:
        """The run as the root document holds it, without the lease. The record's JSON is cached."""
        if self._record[0] is not self._ledger.record:
            self._record = self._ledger.record, self._ledger.record.to_json()
        # Others take any other status to mean that the store is free.
        progress = self._ledger.progress() | ({"status": "running"} if self._is_closing else {})
        return self._record[1] | {"progress": progress, "segments": list(segments)}

    def _swap(self, run: dict[str, Any], nodes: dict[str, Any] | None = None) -> None:
        """Renew the lease and write the root, provided that no other driver has. Raises `LeaseLost` if one has."""
        for _ in range(_MAX_SWAP_ATTEMPTS):
            self._ledger.update_lease(Lease.renew)
            document = pack(run | {"driver": self._lease.to_json()}, nodes=nodes)
            try:
                self._version = self._backend.swap(ROOT, document, self._version)
                self._renewed = time.monotonic()
                return
            except Conflict:
                if self._reconcile() == document:
                    return
        raise OSError("its root keeps changing")

    def _reconcile(self) -> bytes | None:
        """Read the root after a conflict, and return it if it is still ours. Raises `LeaseLost` if it is not.

        It is still ours after a write whose answer was lost, and after `cancel` has marked the lease.
        """
        data, version = self._backend.get(ROOT) or (None, None)
        if version == self._version:  # S3 also turns away a write that merely overlaps another
            return data
        found = unpack(data, self._backend.name) or {}
        holder = Lease.from_json(found.get("driver"))
        if holder is None or holder.id != self._id:
            if found:
                self._delete_unwanted(found["segments"])
            raise LeaseLost(
                f"Another driver has taken over {self._backend.name}, or it was changed from outside, so this "
                f"one has stopped without writing. See: mcdist show {shell_word(self._backend.name)}"
            )
        self._version = version
        if holder.cancelled and not self._lease.cancelled:
            self._ledger.update_lease(Lease.cancel)
            self._on_cancel()
        return data

    def _spare_version(self) -> Any:
        return (self._backend.get(SPARE) or (None, None))[1]

    def _swap_spare(self, version: Any) -> None:
        with contextlib.suppress(Conflict):  # a successor has written its own
            self._backend.swap(SPARE, pack(self._run | {"driver": None}), version)

    def _heartbeat(self) -> None:
        """The heartbeat thread: write the root again whenever the lease has gone unrenewed for too long."""
        while not self._closed.wait(HEARTBEAT_SECONDS / 3):
            # The next commit meets any lasting failure again, and reports it.
            with self._lock, contextlib.suppress(OSError, StoreError):
                if not self._closed.is_set() and time.monotonic() - self._renewed > HEARTBEAT_SECONDS:
                    self._swap(self._run)

    def _strays(self) -> list[str]:
        """The keys of what a killed driver wrote but never committed, or of a run that is overwritten."""
        segments = [name for name in self._backend.children(GROUP) if name != ROOT and name not in self._segments]
        names = self._backend.children("")
        partial = [name for name in names if is_stray(name) and name != LOCK]
        groups = [name for name in names if name in (SAMPLES, ESTIMATES) and not self._segments]
        return [*partial, *groups, *(f"{GROUP}/{name}" for name in segments)]

    def _unwritable(self, error: OSError) -> StoreError:
        """The error for a store that cannot be written."""
        name = self._backend.name
        step = f"What it last saved is intact; once that is mended, continue with: mcdist resume {shell_word(name)}"
        reason = str(error.strerror or error).rstrip(".")
        return StoreError(f"{name} cannot be written: {reason}. {step if self._version else 'Check the path.'}")
