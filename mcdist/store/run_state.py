"""Reading and changing who drives a run, and how it ended, without holding its lease."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcdist.errors import StoreError
from mcdist.store.backends.base import Backend, Conflict
from mcdist.store.lease import Lease
from mcdist.store.ledger import UNFINISHED
from mcdist.store.reader import reported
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


def amend(backend: Backend, change: Callable[[RunState], RunState]) -> RunState:
    """Store `change(state)`, and return it. `change` is called again if a driver wrote in between.

    The root keeps its format, so that a driver of an earlier release can still be cancelled.
    """
    with reported(backend, "changed"):
        for _ in range(_MAX_ATTEMPTS):
            data, version = backend.get(ROOT) or (b"", None)
            if (run := unpack(data, backend.name)) is None:
                raise StoreError(f"{backend.name} has no intact {ROOT}. See: mcdist show {backend.name}")
            if (state := change(RunState.of(run))) == RunState.of(run):
                return state
            run["driver"] = state.lease and state.lease.to_json()
            run["progress"] |= {"status": state.status, "failure": state.failure}
            with contextlib.suppress(Conflict):
                backend.swap(ROOT, pack(run, format_of(data)), version)
                return state
            time.sleep(0.05)
    raise StoreError(f"{backend.name} keeps changing, so it could not be written. Try again.")
