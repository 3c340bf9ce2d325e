"""Starting a detached driver.

It is held back until the store is reserved for it, so that a run never looks missing or dead.
"""

import asyncio
import contextlib
import os
import subprocess
import threading
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcdist.engine.checks.model_identity import set_up_again, stored_experiment
from mcdist.engine.launch import Launch
from mcdist.errors import InputError
from mcdist.executors.clusters.remote import connect, remote_manager
from mcdist.executors.placement import Placement
from mcdist.executors.signals import Signals
from mcdist.executors.spawning import start_detached
from mcdist.model.loading import reference_to
from mcdist.model.objects import Objects, Unrestorable
from mcdist.store.credentials import looks_secret
from mcdist.store.lease import Lease, SubmittedDriver
from mcdist.store.writer import Writer
from mcdist.submission import slurm_job
from mcdist.submission.driver_spec import DriverSpec, Submission, check_in_new_process, driver_command


def submit(launch: Launch, placement: Placement, settings: Mapping[str, Any]) -> Submission:
    """Check that another process can drive the run, then start one: in the background, or as a SLURM job."""
    assert launch.backend is not None
    name, record = launch.backend.name, launch.ledger.record
    store = name if "://" in name else os.path.abspath(os.path.expanduser(name))
    places = {key: str(settings[key]) for key in ("workers", "client", "cluster") if key in settings}
    spec = DriverSpec(store, uuid.uuid4().hex[:12], places)
    batch = slurm_job.driver_job(placement.cluster) if placement.cluster else None
    reference = loadable(launch)
    if (callable(settings.get("model")) or record.opaque) and (
        problem := check_in_new_process(spec.carrying(reference, record))
    ):
        raise InputError(f"A driver in another process cannot run {record.definition.name}: {problem}")
    launch.executor_factory(placement, Signals())  # which refuses a model that cannot be sent to workers
    if placement.client is not None:
        _check_reachable(placement.client)
    with _log_file(store, settings.get("log")) as log:
        found = Submission(name, record.seeds[0], log)
        if batch is None:
            with _held_process(spec, log) as pid:
                _reserve(launch, Lease.new(SubmittedDriver(spec.ticket, log), pid))
            return replace(found, pid=pid)
        with slurm_job.held_job(batch, spec, record.definition.name, log) as submission:
            _reserve(launch, Lease.new(submission))
        return replace(found, job=submission.job)


def loadable(launch: Launch) -> str:
    """The reference by which another process loads the model. Raises InputError if there is none."""
    record, reference = launch.ledger.record, reference_to(launch.experiment)
    if reference is None:
        raise InputError(
            f"{launch.experiment.name} is not defined at the top level of a file, so a detached driver cannot load it. "
            "Move it to one, and submit FILE.py:FUNC."
        )
    try:
        if record.opaque or record.fingerprint.bound:
            declared = stored_experiment(record, None, objects := Objects(), reference=reference)
            set_up_again(declared, record, objects, record.target)
    except Unrestorable as error:
        raise InputError(
            f'A detached driver cannot be given the value of "{error.parameter}". Bind it at the top level of the '
            f"model's file, as in job = functools.partial(MODEL, {error.parameter}=...), and submit that."
        ) from None
    return reference


def placement_of(settings: Mapping[str, Any]) -> Placement:
    """Parse the placement settings, and refuse those that cannot be passed to a detached driver."""
    client = settings.get("client", "")
    if not isinstance(client, str | os.PathLike):
        raise InputError("A detached driver cannot share this process's client. Give the scheduler's address instead.")
    if looks_secret("", os.fspath(client)):
        raise InputError("The scheduler's address holds a password. Leave it out: Dask authenticates through TLS.")
    return Placement.of(settings)


def _check_reachable(scheduler: Any) -> None:
    """Connect to the scheduler once, so that a failure is reported to the user and not only in the driver's log."""

    async def visit() -> None:
        client = await connect(remote_manager(scheduler))
        await client.close()

    with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs an event loop
        thread.submit(asyncio.run, visit()).result()


def _reserve(launch: Launch, lease: Lease) -> None:
    """Write the run to its store, with a lease that keeps it for the submitted driver."""
    assert launch.backend is not None
    launch.ledger.status = "running"
    Writer(launch.backend, launch.ledger, launch.snapshot, lease.reserve()).close()


@contextlib.contextmanager
def _log_file(store: str, given: Any) -> Iterator[str]:
    """Create the driver's log, and yield its path. A new log is removed if the submission fails.

    By default it is beside the store or, for a store on S3, in the working folder.
    """
    if given is not None and (not isinstance(given, str | os.PathLike) or "://" in os.fspath(given)):
        raise InputError("The log is a file on this machine. Give its path.")
    usual = f"{store.rpartition('/')[2] if '://' in store else store}.log"
    path = Path(os.path.abspath(os.path.expanduser(given or usual)))
    if path.is_relative_to(store):
        raise InputError(f"The log {path} would be inside the store. Give another place with --log.")
    is_new = not os.path.exists(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("a").close()
    except OSError as error:
        raise InputError(f"The log {path} cannot be written: {error.strerror}. Give another with --log.") from None
    try:
        yield str(path)
    except BaseException:
        if is_new:
            path.unlink(missing_ok=True)
        raise


@contextlib.contextmanager
def _held_process(spec: DriverSpec, log: str) -> Iterator[int]:
    """Start a driver in a process session of its own, where the terminal's hang-up does not reach, and yield its id.

    The driver waits for its spec, which is sent if the `with` block succeeds. Otherwise it is killed.
    """
    command = driver_command()
    with open(log, "ab") as file:
        process = start_detached(command, stdin=subprocess.PIPE, stdout=file, stderr=file)
    assert process.stdin is not None
    try:
        yield process.pid
    except BaseException:
        process.kill()
        process.communicate()
        raise
    with contextlib.suppress(OSError), process.stdin:  # a driver that died already shows as interrupted
        process.stdin.write(spec.text().encode())
    threading.Thread(target=process.wait, name="mcdist-reaper", daemon=True).start()
