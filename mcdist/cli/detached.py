"""The command line's side of submitted runs: announcing one, watching one, and running its driver."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mcdist.cli.output import emit, finish, write
from mcdist.errors import ModelError, StoreError
from mcdist.portability import shell_word

_WATCH_SECONDS = 2.0
_QUEUE_SECONDS = 5.0  # longer, since each poll of a queued run queries SLURM's controller
_OUTAGE_SECONDS = 300.0


def announce(submission: Any) -> None:
    """Say on standard error where a submitted run is, and how to follow or stop it."""
    store = shell_word(submission.store)
    if submission.manifest:
        lines = [f"Nothing runs yet. To start it: kubectl create -f {shell_word(submission.manifest)}"]
    else:
        driver = f"queued as SLURM job {submission.job}" if submission.job else f"process {submission.pid}"
        lines = [f"The driver is {driver}, with seed {submission.seed}. Log: {submission.log}"]
    lines += [f"To follow it: mcdist show --watch {store}", f"To stop it: mcdist cancel {store}"]
    print("\n".join(lines), file=sys.stderr)


def watch(load: Callable[[], list[Any]]) -> list[Any]:
    """Show the runs on standard error until none is running, and give them as they ended."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    from mcdist.results.driver_state import driver_state
    from mcdist.results.run import view_of

    console, runs, shown, last_read = Console(stderr=True), load(), None, time.monotonic()
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        while running := [run for run in runs if run.status == "running" or _was_only_slow(run)]:
            text = "\n\n".join(f"{run.store}:\n{run!r}" if len(runs) > 1 else repr(run) for run in runs)
            states = [(run.n, (driver_state(view_of(run).ledger) or {}).get("state")) for run in running]
            if console.is_interactive:
                live.update(Text(text), refresh=True)
            elif states != shown:
                print(f"{time.strftime('%H:%M:%S')} {text}\n", file=sys.stderr, flush=True)
            shown = states
            time.sleep(_QUEUE_SECONDS if all(state == "queued" for _, state in states) else _WATCH_SECONDS)
            try:
                runs, last_read = load(), time.monotonic()
            except StoreError:
                if time.monotonic() - last_read > _OUTAGE_SECONDS:
                    raise
    return runs


def _was_only_slow(run: Any) -> bool:
    """Whether a run that `load` took for interrupted has a live driver, whose heartbeat was only late."""
    from mcdist.executors.slurm import is_queued
    from mcdist.store.backends.locations import open_backend
    from mcdist.store.liveness import live_holder

    try:
        return run.status == "interrupted" and live_holder(open_backend(run.store), is_queued) is not None
    except OSError:
        return True  # the next read tells


def drive(spec_file: str) -> None:
    """Run the driver that a driver spec describes. The spec is read from `spec_file`, or from stdin for "-"."""
    from mcdist.config.text_files import read_text
    from mcdist.driving import drive as drive_launch
    from mcdist.submission.detached_driver import DetachedDriver, check_model
    from mcdist.submission.driver_spec import DriverSpec

    spec = DriverSpec.parse(sys.stdin.read() if spec_file == "-" else read_text(Path(spec_file)))
    if spec.rehearsal:
        return check_model(spec)

    def in_pod(prepared: Any, placement: Any) -> None:
        """Drive the run, and exit with 0 on any ending that a restart cannot mend.

        Kubernetes restarts a container until it exits with 0.
        """
        try:
            emit(drive_launch(prepared, placement, progress=True), {})
        except ModelError as error:
            _log(f"mcdist: {error}")
        except SystemExit:
            if not prepared.ledger.lease.cancelled:
                raise
            write("The run was cancelled.")

    def outside_pod(prepared: Any, placement: Any) -> None:
        finish(lambda: drive_launch(prepared, placement, progress=True), {})

    DetachedDriver(spec, _log).work(in_pod if spec.record else outside_pod)


def _log(message: str) -> None:
    print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}", file=sys.stderr, flush=True)
