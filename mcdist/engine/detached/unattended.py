"""The life of a submitted driver: wait for its turn, drive, and leave in the store how that ended."""

import contextlib
import os
import signal
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from mcdist.engine import launch
from mcdist.engine.cluster import Placement
from mcdist.engine.detached import slurm
from mcdist.engine.detached.order import TICKET_VARIABLE, Order
from mcdist.engine.identity import model_changes, stored_experiment
from mcdist.engine.signals import Stopped
from mcdist.errors import ClusterError, Error, InputError, StoreError
from mcdist.model.loading import load_experiment
from mcdist.model.request import Request
from mcdist.model.sources import find_sources
from mcdist.store import lease
from mcdist.store.amend import amend
from mcdist.store.backend import open_backend
from mcdist.store.credentials import scrubbed
from mcdist.store.reader import Snapshot, read_if_present
from mcdist.store.record import Record
from mcdist.store.squeue import call

_STORE_PATIENCE_SECONDS = 300.0
MOST_IDLE_SITTINGS = 10


def check_model(order: Order) -> None:
    assert order.model and order.record
    experiment = load_experiment(order.model)
    if changes := model_changes(Record.from_json(order.record), experiment, find_sources(experiment)).words:
        raise InputError(f"loaded afresh, it is a different model: {'; '.join(changes)}.")


class Shift:
    """One start of a submitted driver. A requeued job or a restarted container is a new shift on the same ticket."""

    def __init__(self, order: Order, say: Callable[[str], None]) -> None:
        self._order, self._say = order, say
        self._ticket = order.ticket or os.environ.get(TICKET_VARIABLE, "")
        self._backend = open_backend(order.store)
        self._ready: launch.Launch | None = None
        self._out_of_time = False

    def work(self, drive: Callable[[launch.Launch, Placement], None]) -> None:
        """Call `drive`, unless the submission has ended."""
        snapshot = self._await_turn()
        holder = (snapshot and snapshot.ledger.driver) or {}
        if self._is_ours(holder) and holder.get("cancelled"):
            return self._say("The run was cancelled, so this driver has nothing to do.")
        if not self._is_ours(holder) and self._order.record is None:
            return self._say("The store is no longer kept for this submission, so this driver has nothing to do.")
        submission = self._next_submission(snapshot)
        job = submission["job"]
        self._say(f"Driving {self._order.store} as process {os.getpid()}{f', SLURM job {job}' if job else ''}.")
        try:
            if job and submission["idle"] >= MOST_IDLE_SITTINGS:
                raise ClusterError(
                    f"The driver saved nothing in {MOST_IDLE_SITTINGS} jobs in a row, and has given up. Its workers "
                    "may wait in the queue, or a chunk may last, longer than its walltime. Raise it, and submit again."
                )
            with self._alarm(job):
                placement = Placement.of(self._order.placement or _operators_scheduler(self._order))
                self._ready = self._launch(snapshot, submission)
                drive(self._ready, placement)
        except (Stopped, SystemExit, Exception) as error:
            # An import that the alarm cuts short may raise an error of its own.
            if self._out_of_time and (self._ready is None or not isinstance(error, Exception)):
                return self._requeue(submission)
            if isinstance(error, Exception):
                self._record_failure(error)
            raise

    def _is_ours(self, holder: lease.Lease | None) -> bool:
        return bool(self._ticket) and ((holder or {}).get("submission") or {}).get("ticket") == self._ticket

    def _await_turn(self) -> Snapshot | None:
        """The store, once it can be read and the lease of our last shift, perhaps on a node that died, has run out."""
        began = time.monotonic()
        while True:
            try:
                snapshot = read_if_present(self._backend)
            except StoreError:
                if time.monotonic() - began > _STORE_PATIENCE_SECONDS:
                    raise
            else:
                holder = snapshot.ledger.driver if snapshot else None
                if not self._is_ours(holder) or not lease.is_alive(holder):
                    return snapshot
                if time.monotonic() - began > 2 * lease.LEASE_SECONDS:
                    return snapshot
            time.sleep(1)

    def _next_submission(self, snapshot: Snapshot | None) -> dict[str, Any]:
        """The last shift's, with the time that it used and whether it saved anything."""
        if snapshot is None or (holder := snapshot.ledger.driver) is None or not self._is_ours(holder):
            pod = os.environ.get("HOSTNAME")
            return {"ticket": self._ticket, "log": pod and f"kubectl logs {pod}", "job": None, "spent": 0, "idle": 0}
        holder["waiting"] = False  # for us
        last = holder["submission"]
        mark = zlib.crc32(repr(sorted(key for key, _ in snapshot.ledger.entries())).encode())
        spent = last.get("spent", 0) + holder["heartbeat"] - last.get("since", holder["heartbeat"])
        return dict(last, mark=mark, spent=spent, idle=last["idle"] + 1 if last.get("mark") == mark else 0)

    def _launch(self, snapshot: Snapshot | None, submission: dict[str, Any]) -> launch.Launch:
        order, backend = self._order, self._backend
        if order.record is None:
            assert snapshot is not None
            record = snapshot.ledger.record
            extension = launch.Extension("resume", record.target, [], allow_changes=False)
            ready = launch.extend(stored_experiment(record, backend.name), backend, snapshot, extension)
        else:
            record = Record.from_json(order.record)
            seed = None if snapshot and order.seed_was_drawn else record.seeds[0]
            request = Request(load_experiment(order.model or ""), record.definition, record.params, record.points, seed)
            if snapshot is None:
                ready = launch.start(request, record.target, backend)
            else:
                ready = launch.repeat(request, record.target, backend, snapshot, order.allow_changes)
        return replace(ready, terms={"submission": submission | {"since": time.time()}}, spent=submission["spent"])

    @contextlib.contextmanager
    def _alarm(self, job: str | None) -> Iterator[None]:
        seconds = slurm.seconds_to_work(job, self._order.save_before) if job else None
        timer = threading.Timer(seconds or 0, self._ring)
        if seconds is not None:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _ring(self) -> None:
        self._say("The job's walltime is nearly over, so the driver saves.")
        self._out_of_time = True
        if self._ready and self._ready.ledger.driver:
            self._ready.ledger.driver["waiting"] = True  # so that its last save does not show the run as stopped
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    def _requeue(self, submission: dict[str, Any]) -> None:
        job = submission["job"]

        def goes_on(run: dict[str, Any]) -> bool:
            unfinished = run["progress"]["status"] in ("running", "interrupted")
            return unfinished and self._is_ours(run["driver"]) and not run["driver"].get("cancelled")

        def keep_store(run: dict[str, Any]) -> None:
            if goes_on(run):
                run["driver"] |= {"waiting": True, "released": True}
                # A shift that never got as far as the lease counts as an idle one too.
                run["driver"]["submission"] |= {key: submission[key] for key in ("mark", "idle")}

        try:
            if goes_on(amend(self._backend, keep_store)):
                self._say(f"Requeueing job {job}, which continues the run by itself.")
                call("scontrol", "requeue", job)
        except ClusterError as error:
            failure = ClusterError(f"Job {job} was not requeued: {error}. Submit the store again.")
            self._say(str(failure))
            self._record_failure(failure)
            raise failure from None

    def _record_failure(self, error: Exception) -> None:
        """For what went wrong outside a sitting, which would otherwise be only in the log."""

        def note(run: dict[str, Any]) -> None:
            holder, progress = run["driver"], run["progress"]
            ended = progress["status"] == "failed" or (holder or {}).get("cancelled")
            if self._is_ours(holder) and not lease.is_alive(holder) and not ended:
                holder |= {"waiting": False, "released": True}
                progress |= {"status": "failed", "failure": scrubbed(str(error))}

        with contextlib.suppress(Error):
            amend(self._backend, note)


def _operators_scheduler(order: Order) -> dict[str, str]:
    address = os.environ.get("DASK_SCHEDULER_ADDRESS")
    return {"client": address} if order.record and address else {}
