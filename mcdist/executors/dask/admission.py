"""Checking a new worker: that its Dask works with the driver's, and that the model gives the driver's numbers there."""

import asyncio
import contextlib
import itertools
import math
import pickle
import pkgutil
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from typing import Any

from distributed import KilledWorker

from mcdist.errors import ClusterError
from mcdist.executors.call_count import CallCount
from mcdist.executors.clusters.versions import MISMATCH_ADVICE, version_difference
from mcdist.executors.dask.calls import Unfetched, WorkerCalls
from mcdist.executors.dask_internals import worker_version
from mcdist.executors.worker import tasks
from mcdist.model.fingerprint import library_versions
from mcdist.model.replay import Replay
from mcdist.model.shipping.blob import PIECE_BYTES, Blob
from mcdist.model.shipping.serialization import SerializedModel

_MAX_NOTICES = 10  # rejected workers that get a notice of their own
_MAX_BYTES_UNDER_WAY = 2**25  # limits how many new workers are sent a piece of the model at once
# Deaths in a row of workers that were loading the model: before it is loaded in a child, and before giving up.
_DEATHS_BEFORE_CHILD, _MAX_DEATHS = 2, 10
_TRIAL_SECONDS = 10.0
_MAX_FAILED_TRIALS = 3  # of one version of Dask, after which no more of its workers are put at risk


class Admission:
    """Admits or rejects workers. Each must give the `replay`, if there is one. `report` takes notices and errors.

    Attributes
    ----------
    rejections
        Why each rejected worker was rejected, by its address.
    scheduler_difference
        How the scheduler's version of Dask differs from the driver's, if it does.
    """

    def __init__(
        self, calls: WorkerCalls, model: SerializedModel, replay: Replay | None, report: Callable[[Any], None]
    ) -> None:
        self._calls, self._report = calls, report
        self._blob, self._header = model.blob, pickle.dumps((replace(model, blob=Blob()), replay))
        self._replay_calls, self.count = replay.n if replay else 0, CallCount()
        self.rejections: dict[str, str] = {}
        self.has_admitted = False
        self.scheduler_difference = ""
        # For the differences in Dask's version: those that work, and how many trials of the others have failed.
        self._working: set[str] = set()
        self._failed_trials = Counter[str]()
        self._on_trial: dict[str, tuple[str, float]] = {}  # by a worker's address: its difference, and since when
        self._sending = asyncio.Semaphore(
            max(_MAX_BYTES_UNDER_WAY // (min(self._blob.size, PIECE_BYTES) + len(self._header)), 2)
        )
        self._deaths_while_loading, self._last_death = 0, -math.inf
        self._notified: set[str] = set()

    @property
    def has_failed_trial(self) -> bool:
        """Whether a worker seems to have failed for its version of Dask. It may have died of that."""
        return bool(self._failed_trials.keys() - self._working)

    async def check(self, address: str) -> float | None:
        """The seconds that the worker took over the model, or None if it is rejected.

        Raises `KilledWorker` or `Unfetched` if it was lost meanwhile.
        """
        try:
            rejection = await self._version_rejection(address)
            if not (rejection or self.count.take(self._replay_calls, from_spare=True)):
                rejection = "max_calls leaves no evaluations with which to check it"
            found = {"rejection": rejection} if rejection else await self._send_model(address)
        except (KilledWorker, Unfetched):
            raise
        except Exception as error:
            found = {"rejection": await self._rejection_reason(address, error)}
        if found["rejection"]:
            self.rejections[address] = found["rejection"]
        else:
            self.has_admitted, self._deaths_while_loading = True, 0
            if differences := found["differences"]:
                self._once(
                    differences, f"The worker at {address} is used, since it replays the model, though {differences}."
                )
        if self.has_admitted:  # until then, the rejections may yet be reported as an error
            self._report_rejections()
        return None if found["rejection"] else float(found["seconds"])

    def died(self, address: str) -> None:
        """Count a worker that died during its check. Too many, before any is admitted, are a fatal error."""
        now = time.monotonic()
        if address in self._on_trial:
            difference, since = self._on_trial.pop(address)
            if now - since < _TRIAL_SECONDS:  # one that went later was busy with other work, and was preempted
                self.rejections[address] = self._fail_trial(difference)
            return
        if now - self._last_death > 0.5:  # workers that are preempted together count once
            self._deaths_while_loading, self._last_death = self._deaths_while_loading + 1, now
        if self._deaths_while_loading >= _MAX_DEATHS and not self.has_admitted:
            message = (
                f"Every worker dies as it first runs the model (in the probe chunk), lately {address}. "
                "The model may crash there, or need more memory. See the workers' logs."
            )
            self._report(ClusterError(message))

    async def _version_rejection(self, address: str) -> str | None:
        """Name any difference in Dask's version, and try a trivial task across it, which may kill the worker."""
        if own := version_difference(await worker_version(self._calls.client, address)):
            self._once(own, f"The worker at {address} {own}. {MISMATCH_ADVICE}")
        if not (difference := f"it {own}" if own else self.scheduler_difference):
            return None
        if difference in self._working:
            return None
        if self._failed_trials[difference] >= _MAX_FAILED_TRIALS:
            return self._fail_trial(difference)
        self._on_trial[address] = difference, time.monotonic()
        try:
            await self._calls.run(address, int)
            self._working.add(difference)
        except (KilledWorker, Unfetched):
            raise
        except Exception:
            pass
        del self._on_trial[address]
        return None if difference in self._working else self._fail_trial(difference)

    def _fail_trial(self, difference: str) -> str:
        """Count a trial that failed, and return the reason to reject its worker."""
        self._failed_trials[difference] += 1
        return f"{difference}, and a trivial task fails there"

    async def _send_model(self, address: str) -> Any:
        """Send a worker the model, and return what `tasks.admit` finds there."""
        in_child, key = self._deaths_while_loading >= _DEATHS_BEFORE_CHILD, self._calls.key
        *earlier, last = range(0, self._blob.size, PIECE_BYTES)
        for start in earlier:
            async with self._turn_to_send():
                await self._calls.run(address, tasks.receive, key, start, self._blob.read(start, PIECE_BYTES))
        async with self._turn_to_send():
            piece = last, self._blob.read(last, PIECE_BYTES)
            return await self._calls.run(address, tasks.admit, key, library_versions(), self._header, piece, in_child)

    @contextlib.asynccontextmanager
    async def _turn_to_send(self) -> AsyncIterator[None]:
        """Wait for a turn to send a piece of the model. The turn ends on a timer too: the worker may be frozen."""
        await self._sending.acquire()
        timer = asyncio.create_task(asyncio.sleep(0.5))
        timer.add_done_callback(lambda _: self._sending.release())
        try:
            yield
        finally:
            timer.cancel()

    async def _rejection_reason(self, address: str, error: Exception) -> str:
        """Explain why a worker's check raised `error`.

        Another release of mcdist may lack the module of `admit`, so its version is asked for with built-ins alone.
        """
        if isinstance(error, ImportError) and "'mcdist'" in str(error):
            return "mcdist is not installed there"
        with contextlib.suppress(Exception):
            theirs = await self._calls.run(address, pkgutil.resolve_name, "mcdist:__version__")
            if theirs != (ours := library_versions()["mcdist"]):
                return f"it has mcdist {theirs}, and the driver has {ours}"
        return f"mcdist fails there with {error!r}"

    def _report_rejections(self) -> None:
        for place, (address, why) in enumerate(itertools.islice(self.rejections.items(), _MAX_NOTICES)):
            last = " Any more are left out without a notice." if place == _MAX_NOTICES - 1 else ""
            self._once(address, f"The worker at {address} is left out of this run: {why.rstrip('.')}.{last}")

    def _once(self, subject: str, notice: str) -> None:
        if subject not in self._notified:
            self._notified.add(subject)
            self._report(notice)
