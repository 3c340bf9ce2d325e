"""Who drives a run, and how far it has got."""

import datetime
import time
from typing import Any

from mcdist.results.text import counted, figure, span
from mcdist.store.lease import SubmittedDriver
from mcdist.store.ledger import Ledger


def driver_state(ledger: Ledger) -> dict[str, Any] | None:
    """The last driver, as JSON; None for a run that has no store.

    Its state is "queued", "starting", "running", "cancelling", "cancelled", "stopped", or "lost" if it died.
    """
    if (lease := ledger.lease) is None:
        return None
    submission = lease.submission or SubmittedDriver("")
    if ledger.status == "running" and lease.waiting:
        state = "queued" if submission.job else "starting"
    elif ledger.status == "running":
        state = "cancelling" if lease.cancelled else "running"
    elif ledger.status == "interrupted" and lease.cancelled:
        state = "cancelled"
    else:
        state = "stopped" if lease.released else "lost"
    return {
        "state": state,
        "host": lease.host,
        "pid": lease.pid,
        "heartbeat": datetime.datetime.fromtimestamp(lease.heartbeat, datetime.UTC).isoformat(timespec="seconds"),
        "job": submission.job,
        "log": submission.log,
        "progress": lease.progress if state in ("running", "cancelling") else None,
    }


def driver_lines(ledger: Ledger) -> list[str]:
    """Describe the driver, in lines for the foot of a table. A run that ended in the foreground has none."""
    if (driver := driver_state(ledger)) is None or ledger.lease is None:
        return []
    job = f"SLURM job {driver['job']}" if driver["job"] else ""
    who = ", ".join(filter(None, [job, f"process {driver['pid']} on {driver['host']}"]))
    skew = ledger.clock_skew
    beat = f"{span(max(round(time.time() + skew - ledger.lease.heartbeat), 0))} ago"
    beat += f", by a clock that is {span(round(abs(skew)))} {'ahead' if skew > 0 else 'behind'}" * bool(skew)
    lines = {
        "queued": [f"Driver: queued as {job}; last heard from {beat}."],
        "starting": [f"Driver: starting, as {who}."],
        "running": [f"Driver: running as {who}; last heartbeat {beat}."],
        "cancelling": [f"Driver: told to stop ({who}); last heartbeat {beat}."],
        "cancelled": [f"Driver: cancelled; last heartbeat {beat}."],
        "lost": [f"Driver: lost ({who}); last heartbeat {beat}."],
        "stopped": [f"Driver: stopped {beat}."] if ledger.status == "interrupted" else [],
    }[driver["state"]]
    if driver["state"] == "running":
        lines.append(f"Progress: {pace(**driver['progress']) if driver['progress'] else 'nothing is computed yet'}.")
    return lines + ([f"Log: {driver['log']}"] if driver["log"] else [])


def pace(n: int, expected: int | None, rate: float, points_done: int, points: int, workers: int) -> str:
    """Describe progress in one line: the samples and points done, the rate, and the time left."""
    parts = [f"{figure(n)}{'' if expected is None else f' of {figure(expected)}'} samples"]
    if points > 1:
        parts.append(f"{points_done}/{points} points")
    if not workers:
        parts.append("waiting for workers")
    elif rate:
        parts.append(f"{figure(rate)}/s on {counted(workers, 'worker')}")
        if expected is not None:
            parts.append(f"{span(max(expected - n, 0) / rate)} left")
    return ", ".join(parts)
