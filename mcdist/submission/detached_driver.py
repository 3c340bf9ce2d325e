"""The submitted driver: it waits for the lease, drives the run, and records in the store how that ended."""

import contextlib
import os
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from mcdist.engine import launch
from mcdist.engine.checks.model_identity import model_changes, set_up_again, stored_experiment
from mcdist.errors import ClusterError, Error, InputError, StoreError
from mcdist.executors.placement import Placement
from mcdist.executors.signals import Interrupted, terminate_main_thread
from mcdist.executors.slurm import call, cluster_flags, is_queued
from mcdist.model.objects import Objects
from mcdist.model.request import Request
from mcdist.store.backends.locations import open_backend
from mcdist.store.credentials import scrubbed
from mcdist.store.lease import LEASE_SECONDS, Lease, SubmittedDriver
from mcdist.store.liveness import may_be_alive
from mcdist.store.reader import Snapshot, read_if_present
from mcdist.store.record import Record
from mcdist.store.run_state import RunState, amend
from mcdist.submission import slurm_job
from mcdist.submission.driver_spec import TICKET_VARIABLE, DriverSpec

_OUTAGE_SECONDS = 300.0
MAX_IDLE_JOBS = 10


def check_model(spec: DriverSpec) -> None:
    """Load the spec's model, and raise InputError if it differs from the one in the spec's record."""
    assert spec.model and spec.record
    record, objects = Record.from_json(spec.record), Objects()
    declared = stored_experiment(record, None, objects, reference=spec.model)
    experiment, sources = set_up_again(declared, record, objects, record.target.unbudgeted())
    if changes := model_changes(record, experiment, sources).descriptions:
        raise InputError(f"loaded afresh, it is a different model: {'; '.join(changes)}.")


class DetachedDriver:
    """One start of a submitted driver. A requeued job or a restarted container is a new start with the same ticket."""

    def __init__(self, spec: DriverSpec, say: Callable[[str], None]) -> None:
        self._spec, self._say = spec, say
        self._ticket = spec.ticket or os.environ.get(TICKET_VARIABLE, "")
        self._backend = open_backend(spec.store)
        self._prepared: launch.Launch | None = None
        self._out_of_time = False

    def work(self, drive: Callable[[launch.Launch, Placement], None]) -> None:
        """Call `drive`, unless the submission has ended. A SLURM job that runs out of time is requeued."""
        snapshot = self._wait_for_store()
        ours = self._our_lease(snapshot.ledger.lease if snapshot else None)
        if ours and ours.cancelled:
            return self._say("The run was cancelled, so this driver has nothing to do.")
        if not ours and self._spec.record is None:
            return self._say("The store is no longer kept for this submission, so this driver has nothing to do.")
        submission = self._next_submission(snapshot)
        job = submission.job
        self._say(f"Driving {self._spec.store} as process {os.getpid()}{f', SLURM job {job}' if job else ''}.")
        try:
            if job and submission.idle >= MAX_IDLE_JOBS:
                raise ClusterError(
                    f"The driver saved nothing in {MAX_IDLE_JOBS} jobs in a row, and has given up. Its workers "
                    "may wait in the queue, or a chunk may last, longer than its walltime. Raise it, and submit again."
                )
            with self._alarm(submission):
                placement = _placement(self._spec)
                self._prepared = self._launch(snapshot, submission)
                drive(self._prepared, placement)
        except (Interrupted, SystemExit, Exception) as error:
            # An import that the alarm cuts short may raise an error of its own.
            if self._out_of_time and (self._prepared is None or not isinstance(error, Exception)):
                return self._requeue(submission)
            if isinstance(error, Exception):
                self._record_failure(error)
            raise

    def _our_lease(self, lease: Lease | None) -> Lease | None:
        """The lease, if it belongs to this submission."""
        if not (self._ticket and lease and lease.submission):
            return None
        return lease if lease.submission.ticket == self._ticket else None

    def _wait_for_store(self) -> Snapshot | None:
        """Read the store, waiting out any outage and the lease of the last start, whose node may have died."""
        began = time.monotonic()
        while True:
            try:
                snapshot = read_if_present(self._backend, is_queued)
            except StoreError:
                if time.monotonic() - began > _OUTAGE_SECONDS:
                    raise
            else:
                ours = self._our_lease(snapshot.ledger.lease if snapshot else None)
                if not (ours and may_be_alive(self._backend, ours)) or time.monotonic() - began > 2 * LEASE_SECONDS:
                    return snapshot
            time.sleep(1)

    def _next_submission(self, snapshot: Snapshot | None) -> SubmittedDriver:
        """This start's `SubmittedDriver`: the last one's, with the time that it used and whether it saved anything."""
        if not (snapshot and (ours := self._our_lease(snapshot.ledger.lease)) and (last := ours.submission)):
            return SubmittedDriver(self._ticket, (pod := os.environ.get("HOSTNAME")) and f"kubectl logs {pod}")
        snapshot.ledger.update_lease(Lease.claim)
        mark = zlib.crc32(repr(sorted(key for key, _ in snapshot.ledger.entries())).encode())
        spent = last.spent + max(ours.heartbeat - (last.since or ours.heartbeat), 0)
        return replace(last, mark=mark, spent=spent, idle=last.idle + 1 if last.mark == mark else 0)

    def _launch(self, snapshot: Snapshot | None, submission: SubmittedDriver) -> launch.Launch:
        """Set up the run: resume the prepared store, or else start or continue the run that the spec carries."""
        spec, backend, objects = self._spec, self._backend, Objects()
        if spec.record is None:
            assert snapshot is not None
            record = snapshot.ledger.record
            declared = stored_experiment(record, backend.name, objects)
            extension = launch.Extension("resume", record.target)
            prepared = launch.extend(declared, objects, snapshot.ledger, extension, backend, snapshot)
        else:
            record = Record.from_json(spec.record)
            seed = None if snapshot and spec.seed_was_drawn else record.seeds[0]
            declared = stored_experiment(record, None, objects, reference=spec.model)
            set_up_again(declared, record, objects, record.target)  # which restores its parameters
            request = Request(declared, record.definition, record.params, record.points, seed, objects)
            if snapshot is None:
                prepared = launch.start(request, record.target, backend)
            else:
                extension = launch.Extension("run", record.target, spec.allow_changes)
                prepared = launch.repeat(request, backend, snapshot, extension)
        return replace(prepared, submission=replace(submission, since=time.time()))

    @contextlib.contextmanager
    def _alarm(self, submission: SubmittedDriver) -> Iterator[None]:
        """Under SLURM, stop the driver with SIGTERM shortly before its job's time limit."""
        seconds = slurm_job.seconds_to_work(submission, self._spec.save_before) if submission.job else None
        timer = threading.Timer(seconds or 0, self._on_alarm)
        if seconds is not None:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _on_alarm(self) -> None:
        self._say("The job's walltime is nearly over, so the driver saves.")
        self._out_of_time = True
        if self._prepared:
            self._prepared.ledger.update_lease(Lease.reserve)  # so that its last save does not show the run as stopped
        terminate_main_thread()

    def _requeue(self, submission: SubmittedDriver) -> None:
        """Reserve the store for the next start and requeue the job, unless the run has ended or is no longer ours."""
        job = str(submission.job)

        def goes_on(state: RunState) -> bool:
            return state.is_unfinished and (ours := self._our_lease(state.lease)) is not None and not ours.cancelled

        def keep_store(state: RunState) -> RunState:
            return replace(state, lease=state.lease.requeue(submission)) if state.lease and goes_on(state) else state

        try:
            if goes_on(amend(self._backend, keep_store)):
                self._say(f"Requeueing job {job}, which continues the run by itself.")
                call("scontrol", *cluster_flags(submission.cluster), "requeue", job)
        except ClusterError as error:
            failure = ClusterError(f"Job {job} was not requeued: {error}. Submit the store again.")
            self._say(str(failure))
            self._record_failure(failure)
            raise failure from None

    def _record_failure(self, error: Exception) -> None:
        """Mark the run as failed after an error outside a session, which would otherwise be only in the log."""

        def note(state: RunState) -> RunState:
            ours = self._our_lease(state.lease)
            if not ours or may_be_alive(self._backend, ours) or ours.cancelled or state.status == "failed":
                return state
            return RunState(ours.claim().release(), "failed", scrubbed(str(error)))

        with contextlib.suppress(Error):
            amend(self._backend, note)


def _placement(spec: DriverSpec) -> Placement:
    """Where the spec says to run; or, for a Kubernetes job, on the scheduler that the Dask operator gives it.

    The operator starts the two pods together, and Kubernetes restarts either by itself.
    """
    if not spec.placement and spec.record and (address := os.environ.get("DASK_SCHEDULER_ADDRESS")):
        return replace(Placement.of({"client": address}), awaits_scheduler=True)
    return Placement.of(spec.placement)
