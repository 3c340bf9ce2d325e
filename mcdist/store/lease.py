"""Who drives a run. A lease ends with its process, or when its heartbeat stops, so nothing is cleaned up by hand.

    new ──renew, report──▶ held ──release──▶ released

A submitted driver's lease is also `reserve`d, so that the store waits for a process that has yet to start. That process
`claim`s the store and takes a new lease. A SLURM job that runs out of time releases and reserves it again: `requeue`.
`cancel` may come from outside in any state. The driver meets it at its next write, and stops.
"""

import contextlib
import functools
import os
import socket
import time
import uuid
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

HEARTBEAT_SECONDS = 3.0
LEASE_SECONDS = 30.0
_STARTUP_SECONDS = 600.0

# The leases that this process holds. It may outlive one that it could not release, as after a full disk in a notebook.
HELD: set[str] = set()


@dataclass(frozen=True)
class SubmittedDriver:
    """What a lease records of a driver that `submit` started. Stored format: these fields."""

    ticket: str  # identifies the submission; its driver works only while the store bears it
    log: str | None = None
    job: str | None = None  # under SLURM, with the name of its cluster
    cluster: str = ""
    since: float | None = None  # when the present start began
    spent: float = 0.0  # seconds that earlier starts used
    mark: int | None = None  # a checksum of what was stored when the present start began
    idle: int = 0  # starts in a row that stored nothing


IsQueued = Callable[[SubmittedDriver], bool | None]


@dataclass(frozen=True)
class Lease:
    """One driver's hold on a store. Stored format: these fields, under the root's key "driver"."""

    id: str
    host: str
    machine: str
    pid: int
    started: float  # the process's creation time, which tells it from a later one with the same id
    heartbeat: float
    submission: SubmittedDriver | None = None
    progress: dict[str, Any] | None = None  # what the driver last reported
    waiting: bool = False  # the store is reserved for a submitted driver that has yet to start, or to start again
    cancelled: bool = False
    released: bool = False  # the driver has saved for the last time

    @classmethod
    def new(cls, submission: SubmittedDriver | None = None, pid: int | None = None) -> Self:
        """A fresh lease for the local process `pid`, by default this one."""
        import psutil

        process = psutil.Process(pid)
        name, host = uuid.uuid4().hex[:12], socket.gethostname()
        return cls(name, host, _machine(), process.pid, process.create_time(), time.time(), submission)

    @classmethod
    def from_json(cls, document: dict[str, Any] | None) -> Self | None:
        """Read a stored lease. None stands for no lease."""
        if document is None:
            return None
        values, submission = dict(document), document.get("submission")
        values["submission"] = SubmittedDriver(**submission) if submission else None
        return cls(**values)

    def to_json(self) -> dict[str, Any]:
        """The lease as JSON. An unset `since` is left out, as version 1.0 expects."""
        document = asdict(self)
        if self.submission and self.submission.since is None:
            del document["submission"]["since"]
        return document

    def reserve(self) -> Self:
        """Mark the store as kept for a submitted driver that is yet to start."""
        return replace(self, waiting=True)

    def claim(self) -> Self:
        """End the reservation."""
        return replace(self, waiting=False)

    def renew(self) -> Self:
        """Set the heartbeat to the present time."""
        return replace(self, heartbeat=time.time())

    def report(self, progress: dict[str, Any]) -> Self:
        """Record the driver's progress, for other processes to show."""
        return replace(self, progress=progress)

    def cancel(self) -> Self:
        """Ask the driver to stop."""
        return replace(self, cancelled=True)

    def release(self) -> Self:
        """Mark that the driver has saved for the last time."""
        return replace(self, released=True)

    def requeue(self, start: SubmittedDriver) -> Self:
        """Release the lease, and reserve the store for the job's next start.

        `mark` and `idle` are copied from `start`, so that a start that never took the lease still counts as idle.
        """
        submission = replace(self.submission or start, mark=start.mark, idle=start.idle)
        return replace(self.release().reserve(), submission=submission)

    @property
    def is_local(self) -> bool:
        """Whether the process id means anything on this machine."""
        return self.machine == _machine()

    @property
    def may_be_starting(self) -> bool:
        """Whether it is reserved for a background driver on another host, where its process cannot be checked."""
        return self.waiting and not (self.cancelled or self.is_local or (self.submission and self.submission.job))

    def has_ended(self) -> bool:
        """Whether its driver has surely stopped. If not, `liveness.py` decides."""
        if self.released or not self.is_local:
            return self.released
        return self.id not in HELD if self.pid == os.getpid() else self._process_start() is None

    def looks_recent(self, seconds: float | None = None) -> bool:
        """Whether the heartbeat is recent by this host's clock. If not, the driver's clock may just differ."""
        return abs(time.time() - self.heartbeat) < (seconds or LEASE_SECONDS)

    def is_expected(self, is_queued: IsQueued) -> bool:
        """Whether a submitted driver is on its way: a process that is starting, or a job that is queued or requeued."""
        if self.submission is None or self.cancelled:
            return False
        if self.submission.job:
            return self.waiting if (queued := is_queued(self.submission)) is None else queued
        return self.waiting and (self.process_runs() if self.is_local else self.looks_recent(_STARTUP_SECONDS))

    def process_runs(self) -> bool:
        """Whether the process of a local lease still exists. Setting the clock can make it look like another."""
        return (started := self._process_start()) is not None and abs(started - self.started) < 2

    def _process_start(self) -> float | None:
        """When the local process with the lease's id was created, or None if there is none."""
        import psutil

        try:
            process = psutil.Process(self.pid)
            return None if process.status() == psutil.STATUS_ZOMBIE else float(process.create_time())
        except psutil.Error as error:
            return None if isinstance(error, psutil.NoSuchProcess) else self.started


@functools.cache
def _machine() -> str:
    """An id for this host, boot and process id namespace. Containers can share a host name, but not all three."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text().strip(), os.readlink("/proc/self/ns/pid")]
    return uuid.uuid5(uuid.NAMESPACE_OID, "/".join(parts)).hex
