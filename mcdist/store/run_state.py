"""Reading and changing who drives a run, and how it ended, without holding its lease."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcdist.errors import InputError, StoreError
from mcdist.portability import shell_word
from mcdist.store.backends.base import Backend, Conflict
from mcdist.store.lease import IsQueued, Lease
from mcdist.store.ledger import UNFINISHED
from mcdist.store.liveness import live_holder
from mcdist.store.reader import Snapshot, reported
from mcdist.store.root_document import ROOT, format_of, pack, unpack

_MAX_ATTEMPTS = 50


@dataclass(frozen=True)
class RunState:
    """The part of the root document that a process other than the driver may change."""

    lease: Lease | None
    status: str
    failure: str | None

    @classmethod
    def of(cls, run: dict[str, Any]) -> "RunState":
        """Take the state from the run in a root document."""
        return cls(Lease.from_json(run["driver"]), run["progress"]["status"], run["progress"]["failure"])

    @property
    def is_unfinished(self) -> bool:
        return self.status in UNFINISHED


def require_free(backend: Backend, snapshot: Snapshot, is_queued: IsQueued) -> None:
    """Raise InputError if a live or a submitted driver holds the store. That can take as long as a lease lasts."""
    if (holder := snapshot.ledger.lease) is None:
        return
    advice = f"Wait for it, or stop it with: mcdist cancel {shell_word(backend.name)}"
    process = f"process {holder.pid} on {holder.host}"
    if holder.waiting:
        where = f"SLURM job {holder.submission.job}" if holder.submission and holder.submission.job else process
        raise InputError(f"{backend.name} is held for a submitted driver ({where}). {advice}")
    with reported(backend, "read"):
        live = live_holder(backend, is_queued)
    if live:
        raise InputError(f"{backend.name} is held by a live driver (process {live.pid} on {live.host}). {advice}")


def amend(backend: Backend, change: Callable[[RunState], RunState]) -> RunState:
    """Store `change(state)`, and return it. `change` is called again if a driver wrote in between.

    The root keeps its format, so that a driver of an earlier release can still be cancelled.
    """
    with reported(backend, "changed"):
        for _ in range(_MAX_ATTEMPTS):
            data, version = backend.get(ROOT) or (b"", None)
            if (run := unpack(data, backend.name)) is None:
                raise StoreError(f"{backend.name} has no intact {ROOT}. See: mcdist show {shell_word(backend.name)}")
            if (state := change(RunState.of(run))) == RunState.of(run):
                return state
            run["driver"] = state.lease and state.lease.to_json()
            run["progress"] |= {"status": state.status, "failure": state.failure}
            with contextlib.suppress(Conflict):
                backend.swap(ROOT, pack(run, format_of(data)), version)
                return state
            time.sleep(0.05)
    raise StoreError(f"{backend.name} keeps changing, so it could not be written. Try again.")
