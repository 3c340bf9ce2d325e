"""Running tasks on a Dask cluster: checking each worker, sending attempts and fetching their results.

Everything here runs in the executor's own event loop, and nothing waits for one worker on behalf of another.
"""

import asyncio
import contextlib
import itertools
import math
import pickle
import pkgutil
import time
import uuid
from collections.abc import AsyncIterator, Callable, Coroutine
from dataclasses import replace
from typing import Any

from distributed import KilledWorker

from mcdist.errors import ClusterError
from mcdist.executors.base import LostTask, Task
from mcdist.executors.dask.worker_registry import Attempt, WorkerInfo, WorkerRegistry
from mcdist.executors.dask_internals import fetch
from mcdist.executors.worker import tasks
from mcdist.model.calls.monitor import Position
from mcdist.model.fingerprint import library_versions
from mcdist.model.replay import Replay
from mcdist.model.shipping.blob import PIECE_BYTES, Blob
from mcdist.model.shipping.serialization import SerializedModel

_MAX_NOTICES = 10  # rejected workers that get a notice of their own
_MAX_BYTES_UNDER_WAY = 2**25  # limits how many new workers are sent a piece of the model at once
# Deaths in a row of workers that were loading the model: before it is loaded in a child, and before giving up.
_DEATHS_BEFORE_CHILD, _MAX_DEATHS = 2, 10
_MAX_ERRORS = 3  # in a row, for each worker of the cluster: one that is shutting down can fail a task in any way
_NO_WORKER = "mcdist-wants-more-workers"


class Unfetched(Exception):
    """The task was cancelled, or its result went with its worker."""


class _CallOnUnpickle:
    """Calls a function when unpickled. So the task is `pickle.loads(bytes)`, and the scheduler needs no mcdist."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._reduced = function, arguments

    def __reduce__(self) -> Any:
        return self._reduced


class Dispatcher:
    """Admits workers, and runs on them the attempts that the worker registry places.

    Each worker must give the `replay`, if there is one. `report` is called with each result, as (the task's tag, its
    pickled outcomes or a `LostTask`), with each notice, as text, and with any fatal error.
    """

    def __init__(self, model: SerializedModel, replay: Replay | None, report: Callable[[Any], None]) -> None:
        self._blob, self._header = model.blob, pickle.dumps((replace(model, blob=Blob()), replay))
        self._report = report
        self.client: Any = None  # set once it has connected; until then there is no worker, so tasks only queue
        self.registry = WorkerRegistry()
        self.rejections: dict[str, str] = {}  # why each rejected worker was rejected, by its address
        self.has_admitted = False
        self._key = f"mcdist-{uuid.uuid4().hex}"  # an existing key wins silently, even one from another client
        self._numbers = itertools.count()
        self._background: set[asyncio.Task[None]] = set()
        self._checks: dict[WorkerInfo, asyncio.Task[None]] = {}
        self._sending = asyncio.Semaphore(
            max(_MAX_BYTES_UNDER_WAY // (min(self._blob.size, PIECE_BYTES) + len(self._header)), 2)
        )
        self._deaths_while_loading = self._errors = 0
        self._last_death = -math.inf
        self._notified: set[str] = set()
        self._placeholders: list[Any] = []

    def add(self, task: Task) -> None:
        """Queue a task, and start it if a worker has room."""
        self.registry.add(task)
        self._place()

    def update_workers(self, threads: dict[str, int]) -> None:
        """Take the scheduler's list of workers: drop those that left, check new ones, and repeat overdue tasks.

        `threads` maps each worker's address to its number of threads.
        """
        workers = self.registry.workers
        for address in workers.keys() - threads.keys():
            self._drop_worker(workers[address])
        for address, count in threads.items():
            if address not in workers:
                workers[address] = worker = WorkerInfo(address, count)
                self._checks[worker] = self._spawn(self._check_worker(worker))
        self.registry.review(time.monotonic())
        self._place()

    def advertise(self, seconds: float) -> None:
        """Show an adaptive cluster this much more work, as placeholder tasks that no worker may run.

        Dask scales by the work that was submitted, and the driver submits only two tasks for each thread.
        """
        task_seconds = 0.5  # what Dask assumes of a kind of task that has never run
        count = math.ceil(seconds / task_seconds)
        while len(self._placeholders) > count:
            self._placeholders.pop().release()
        name = f"mcdist_backlog-{self._key}"
        if keys := [(name, next(self._numbers)) for _ in range(count - len(self._placeholders))]:
            self._placeholders += self.client.map(int, range(len(keys)), key=keys, workers=[_NO_WORKER])

    async def position(self, task: Task) -> Position | None:
        """Ask the worker of a task's first attempt where it has got to."""
        attempts = [attempt for attempt in self.registry.attempts_at(task) if attempt.began is not None]
        if not attempts:
            return None
        address = attempts[0].worker.address
        with contextlib.suppress(Exception):  # the worker has gone, which `update_workers` deals with
            return (await self.client.run(tasks.position, self._key, id(task), workers=[address]))[address]
        return None

    def close(self) -> None:
        """Cancel every check and attempt, and withdraw the placeholders."""
        for task in self._background:
            task.cancel()
        self.advertise(0)

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        """Run a coroutine in the background, and report any exception of its as a fatal error."""

        def ended(done: "asyncio.Task[None]") -> None:
            self._background.discard(done)
            if not done.cancelled() and done.exception():
                self._report(done.exception())

        started = asyncio.create_task(coroutine)
        self._background.add(started)
        started.add_done_callback(ended)
        return started

    def _place(self) -> None:
        for attempt in self.registry.place(time.monotonic()):
            attempt.handle = self._spawn(self._run_attempt(attempt))

    def _drop_worker(self, worker: WorkerInfo, process_died: bool = True) -> None:
        """Forget a worker, and end its attempts as lost.

        If it is still there after all, the next `update_workers` finds it, and it is checked again.
        """
        if self.registry.workers.get(worker.address) is not worker:
            return
        del self.registry.workers[worker.address]
        if check := self._checks.pop(worker, None):
            check.cancel()
            if process_died:
                self._died_loading(worker)
        for attempt in list(worker.attempts):
            attempt.handle.cancel()
            self._end(attempt, LostTask(process_died))

    def _died_loading(self, worker: WorkerInfo) -> None:
        """Count a worker that died during its check. Too many, before any is admitted, are a fatal error."""
        now = time.monotonic()
        if now - self._last_death > 0.5:  # workers that are preempted together count once
            self._deaths_while_loading, self._last_death = self._deaths_while_loading + 1, now
        if self._deaths_while_loading >= _MAX_DEATHS and not self.has_admitted:
            message = (
                f"Every worker dies as it first runs the model (in the probe chunk), lately {worker.address}. "
                "The model may crash there, or need more memory. See the workers' logs."
            )
            self._report(ClusterError(message))

    def _end(self, attempt: Attempt, result: bytes | LostTask) -> None:
        """End an attempt, and report its result if that settles the task.

        A reported crash settles the task as outcomes do, since its other attempts would only repeat the crash.
        """
        conclusive = not isinstance(result, LostTask) or result.crash is not None
        if self.registry.end(attempt, time.monotonic(), conclusive):
            self._report((attempt.task.tag, result))

    async def _run_attempt(self, attempt: Attempt) -> None:
        task, worker = attempt.task, attempt.worker
        call = _CallOnUnpickle(
            tasks.run_task, self._key, id(task), pickle.dumps(task.subtasks), task.seconds, task.isolated
        )
        try:
            result = await self._run(worker, call)
        except KilledWorker:
            self._drop_worker(worker)
        except Unfetched:
            self._end(attempt, LostTask(process_died=False))
        except Exception as error:
            self._errors += 1
            if self._errors > _MAX_ERRORS * len(self.registry.workers):
                raise ClusterError(f"Tasks keep failing; on the worker at {worker.address}, with {error!r}.") from error
            self._drop_worker(worker, process_died=False)
        else:
            self._errors = 0
            if result is None:  # it has restarted at the same address, or has made room for other runs' models
                self._drop_worker(worker)
            else:
                self._end(attempt, LostTask(True, result) if isinstance(result, str) else result)
        self._place()

    async def _check_worker(self, worker: WorkerInfo) -> None:
        """Send a new worker the model, and admit it if it gives the driver's numbers. Otherwise reject it."""
        in_child = self._deaths_while_loading >= _DEATHS_BEFORE_CHILD
        try:
            *earlier, last = range(0, self._blob.size, PIECE_BYTES)
            for start in earlier:
                async with self._turn_to_send():
                    await self._run(
                        worker, _CallOnUnpickle(tasks.receive, self._key, start, self._blob.read(start, PIECE_BYTES))
                    )
            async with self._turn_to_send():
                piece = last, self._blob.read(last, PIECE_BYTES)
                call = _CallOnUnpickle(tasks.admit, self._key, library_versions(), self._header, piece, in_child)
                found = await self._run(worker, call)
        except (KilledWorker, Unfetched) as error:
            return self._drop_worker(worker, process_died=isinstance(error, KilledWorker))
        except Exception as error:
            found = {"rejection": await self._rejection_reason(worker, error)}
        del self._checks[worker]
        worker.admitted = not found["rejection"]
        if worker.admitted:
            self.has_admitted, self._deaths_while_loading = True, 0
            self.registry.replay_seconds = max(self.registry.replay_seconds, found["seconds"])
            self.registry.offer(worker)
            self._place()
        else:
            self.rejections[worker.address] = found["rejection"]
        if worker.admitted and (differences := found["differences"]) and differences not in self._notified:
            self._notified.add(differences)
            self._report(f"The worker at {worker.address} is used, since it replays the model, though {differences}.")
        if self.has_admitted:  # until then, the rejections may yet be reported as an error
            self._report_rejections()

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

    async def _rejection_reason(self, worker: WorkerInfo, error: Exception) -> str:
        """Explain why a worker's check raised `error`.

        Another release of mcdist may lack the module of `admit`, so its version is asked for with built-ins alone.
        """
        if isinstance(error, ImportError) and "'mcdist'" in str(error):
            return "mcdist is not installed there"
        with contextlib.suppress(Exception):
            theirs = await self._run(worker, _CallOnUnpickle(pkgutil.resolve_name, "mcdist:__version__"))
            if theirs != (ours := library_versions()["mcdist"]):
                return f"it has mcdist {theirs}, and the driver has {ours}"
        return f"mcdist fails there with {error!r}"

    def _report_rejections(self) -> None:
        for place, (address, why) in enumerate(itertools.islice(self.rejections.items(), _MAX_NOTICES)):
            if address not in self._notified:
                self._notified.add(address)
                last = " Any more are left out without a notice." if place == _MAX_NOTICES - 1 else ""
                self._report(f"The worker at {address} is left out of this run: {why.rstrip('.')}.{last}")

    async def _run(self, worker: WorkerInfo, call: _CallOnUnpickle) -> Any:
        """Run a call on one worker, without Dask's retries, and return its result."""
        number = next(self._numbers)
        if self.client.status != "running":
            await asyncio.sleep(0.1)
            raise Unfetched
        options = {"key": (self._key, number), "workers": [worker.address], "priority": -number, "retries": 0}
        future = self.client.submit(pickle.loads, pickle.dumps(call, 5), **options)
        try:
            if (error := await future.exception()) is not None:
                raise error
            with contextlib.suppress(KeyError, OSError):
                if future.status == "finished":
                    return await fetch(self.client, future.key)
            raise Unfetched
        finally:
            future.release()
