"""Stopping a run through its store, which is all that another host is sure to share with the driver."""

import contextlib
import os
import time
from collections.abc import Callable
from dataclasses import replace

from mcdist.errors import ClusterError
from mcdist.executors import slurm
from mcdist.portability import shell_word
from mcdist.store.backends.base import Backend
from mcdist.store.lease import SubmittedDriver
from mcdist.store.liveness import has_left_queue, may_be_alive, present_lease
from mcdist.store.reader import read_store, reported
from mcdist.store.run_state import RunState, amend

_SAVE_SECONDS = 120.0
_EXIT_SECONDS = 60.0


def cancel(backend: Backend) -> None:
    """Mark the lease as cancelled, and wait until its driver has saved, released its workers and left the queue."""
    if read_store(backend, slurm.is_queued).ledger.lease is None:
        return
    holder = amend(backend, _cancelled).lease
    if not holder or not holder.cancelled:
        return

    def has_saved() -> bool:
        with reported(backend, "read"):
            now = present_lease(backend)
        if not now or now.id != holder.id or not may_be_alive(backend, now):
            return True
        return not now.looks_recent() and has_left_queue(now, slurm.is_queued)

    def released(state: RunState) -> RunState:
        is_silent = state.lease and state.lease.id == holder.id and not state.lease.has_ended()
        return replace(state, lease=state.lease.release()) if state.lease and is_silent else state

    if not _wait(has_saved, _SAVE_SECONDS, 0.25):
        raise ClusterError(
            f"The driver (process {holder.pid} on {holder.host}) was told to stop, but has not within "
            f"{_SAVE_SECONDS:g} s. Killing it is safe. See: mcdist show {shell_word(backend.name)}"
        )
    amend(backend, released)  # so that no reader need watch a dead driver's lease again
    if holder.submission and holder.submission.job:
        _end_job(holder.submission, is_driving=not holder.released)
    elif holder.submission and holder.is_local and holder.pid != os.getpid():
        _wait(lambda: not holder.process_runs(), _EXIT_SECONDS, 0.05)


def _cancelled(state: RunState) -> RunState:
    """The state with its lease marked as cancelled, if a driver may still work on the run.

    Even a lease that looks dead is marked: clocks differ, and a submitted driver may be started again.
    """
    if state.lease and state.is_unfinished and (state.lease.submission or not state.lease.released):
        return replace(state, lease=state.lease.cancel())
    return state


def _end_job(submission: SubmittedDriver, is_driving: bool) -> None:
    """Give a driver that is at work time to exit, then cancel its SLURM job if that is still in the queue.

    A job that this host cannot reach ends by itself, as soon as it starts and sees the cancelled lease.
    """
    if is_driving:
        _wait(lambda: slurm.job_state(submission) != "RUNNING", _EXIT_SECONDS, 0.5)
    if submission.job and slurm.is_queued(submission):
        with contextlib.suppress(ClusterError):  # it may have just ended, or be another user's
            slurm.call("scancel", *slurm.cluster_flags(submission.cluster), submission.job)
            _wait(lambda: not slurm.is_queued(submission), _EXIT_SECONDS, 0.5)


def _wait(condition: Callable[[], bool], seconds: float, pause: float) -> bool:
    """Poll `condition` every `pause` seconds, for up to `seconds`. Returns whether it was met."""
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(pause)
    return met
