"""Whether a lease's driver is still at work.

Hosts' clocks differ, so a heartbeat's time never shows that a driver is dead. Only this does: its process or its job
has gone, or this process has watched the lease and seen no heartbeat.
"""

import time
from dataclasses import dataclass

from mcdist.store import lease as leases
from mcdist.store.backends.base import Backend, read_bytes
from mcdist.store.lease import IsQueued, Lease
from mcdist.store.root_document import ROOT, unpack

_READER_WAIT_SECONDS = 2 * leases.HEARTBEAT_SECONDS  # for a heartbeat, before a reader reports the driver as lost
_COMMON_SKEW_SECONDS = 600.0  # a reader waits twice as long for a lease whose age a wrong clock could explain
_POLL_SECONDS = 0.25
_MAX_STEP_SECONDS = 10.0  # a longer gap between two readings may have been an outage for the driver too
_MAX_WATCHES = 1000


@dataclass
class _Watch:
    """What this process has seen of one lease. The times are on `time.monotonic`."""

    heartbeat: float
    last_read: float
    silence: float = 0.0  # for how long it has been seen with this heartbeat
    renewed_after: float | None = None


_WATCHES: dict[tuple[str, str], _Watch] = {}


def may_be_alive(backend: Backend, lease: Lease) -> bool:
    """False if the lease, which has just been read, has ended or has been watched until it ran out."""
    return not lease.has_ended() and _observe(backend, lease).silence < leases.LEASE_SECONDS


def seems_alive(backend: Backend, lease: Lease, is_queued: IsQueued) -> bool:
    """A reader's verdict, which takes a few heartbeats at most. A heartbeat that looks recent is believed."""
    if not may_be_alive(backend, lease):
        return False
    renewed_after = _observe(backend, lease).renewed_after
    if lease.looks_recent() or (renewed_after and time.monotonic() - renewed_after < leases.LEASE_SECONDS):
        return True
    if has_left_queue(lease, is_queued):
        return False
    seconds = _READER_WAIT_SECONDS * (2 if lease.looks_recent(_COMMON_SKEW_SECONDS) else 1)
    return _is_renewed(backend, lease, min(seconds, leases.LEASE_SECONDS))


def live_holder(backend: Backend, is_queued: IsQueued) -> Lease | None:
    """The lease, if its driver is alive. It is watched until its next heartbeat, or until it runs out."""
    if (lease := present_lease(backend)) is None or (lease.has_ended() and not lease.may_be_starting):
        return None
    if lease.is_local and lease.looks_recent() and lease.process_runs():
        return lease
    if not lease.looks_recent() and has_left_queue(lease, is_queued):
        return None
    return lease if _is_renewed(backend, lease, leases.LEASE_SECONDS) else None


def has_left_queue(lease: Lease, is_queued: IsQueued) -> bool:
    """Whether the lease is a SLURM job's, and SLURM says that the job has ended."""
    return bool(lease.submission and lease.submission.job and is_queued(lease.submission) is False)


def _is_renewed(backend: Backend, lease: Lease, seconds: float) -> bool:
    """Whether a driver writes before the lease has been silent for `seconds`, earlier watching included."""
    while _observe(backend, lease).silence < seconds:
        time.sleep(_POLL_SECONDS)
        if (now := present_lease(backend)) is None:
            return False
        if (now.id, now.heartbeat) != (lease.id, lease.heartbeat):
            _observe(backend, now)
            return True
        if now.has_ended() and not now.may_be_starting:
            return False
    return False


def _observe(backend: Backend, lease: Lease) -> _Watch:
    """Note that the store bears this lease now."""
    now = time.monotonic()
    if len(_WATCHES) > _MAX_WATCHES:
        _WATCHES.clear()
    watch = _WATCHES.setdefault((backend.name, lease.id), _Watch(lease.heartbeat, now))
    if watch.heartbeat == lease.heartbeat:
        watch.silence += min(now - watch.last_read, _MAX_STEP_SECONDS)
    else:
        watch.heartbeat, watch.silence, watch.renewed_after = lease.heartbeat, 0.0, watch.last_read
    watch.last_read = now
    return watch


def present_lease(backend: Backend) -> Lease | None:
    """Read the lease from the root document, without reading any segment."""
    run = unpack(read_bytes(backend, ROOT), backend.name)
    return Lease.from_json(run["driver"]) if run else None
