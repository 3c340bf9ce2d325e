"""Running tasks on a Dask cluster: following its workers, sending attempts and fetching their results.

Everything here runs in the executor's own event loop, and nothing waits for one worker on behalf of another.
"""

import asyncio
import contextlib
import math
import pickle
import time
from collections.abc import Callable, Coroutine
from typing import Any

from distributed import KilledWorker

from mcdist.errors import ClusterError
from mcdist.executors.base import LostTask, Task
from mcdist.executors.dask.admission import Admission
from mcdist.executors.dask.calls import Unfetched, WorkerCalls
from mcdist.executors.dask.worker_registry import Attempt, WorkerInfo, WorkerRegistry
from mcdist.executors.dask_internals import NO_WORKER
from mcdist.executors.worker import tasks
from mcdist.model.calls.monitor import Position
from mcdist.model.replay import Replay
from mcdist.model.shipping.serialization import SerializedModel

_MAX_ERRORS = 3  # in a row, for each worker of the cluster: one that is shutting down can fail a task in any way


class Dispatcher:
    """Has each new worker checked, and runs on the admitted ones the attempts that the worker registry places.

    `report` is called with each result, as (the task's tag, its pickled outcomes or a `LostTask`), with each notice, as
    text, and with any fatal error. Until `calls.client` is set there is no worker, so tasks only queue.
    """

    def __init__(self, model: SerializedModel, replay: Replay | None, report: Callable[[Any], None]) -> None:
        self._report, self.calls, self.registry = report, WorkerCalls(), WorkerRegistry()
        self.admission = Admission(self.calls, model, replay, report)
        self._background: set[asyncio.Task[None]] = set()
        self._checks: dict[WorkerInfo, asyncio.Task[None]] = {}
        self._errors = 0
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

    def lose_scheduler(self) -> Any:
        """End all attempts as lost, and return the client, which is no longer used."""
        for worker in list(self.registry.workers.values()):
            self._drop_worker(worker, process_died=False)
        self.advertise(0)
        client, self.calls.client = self.calls.client, None
        return client

    def advertise(self, seconds: float) -> None:
        """Show an adaptive cluster this much more work, as placeholder tasks that no worker may run.

        Dask scales by the work that was submitted, and the driver submits only two tasks for each thread.
        """
        task_seconds = 0.5  # what Dask assumes of a kind of task that has never run
        count = math.ceil(seconds / task_seconds)
        while len(self._placeholders) > count:
            self._placeholders.pop().release()
        name = f"mcdist_backlog-{self.calls.key}"
        if keys := [(name, next(self.calls.numbers)) for _ in range(count - len(self._placeholders))]:
            self._placeholders += self.calls.client.map(int, range(len(keys)), key=keys, workers=[NO_WORKER])

    async def position(self, task: Task) -> Position | None:
        """Ask the worker of a task's first attempt where it has got to."""
        attempts = [attempt for attempt in self.registry.attempts_at(task) if attempt.began is not None]
        if not attempts:
            return None
        address = attempts[0].worker.address
        with contextlib.suppress(Exception):  # the worker has gone, which `update_workers` deals with
            return (await self.calls.client.run(tasks.position, self.calls.key, id(task), workers=[address]))[address]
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
                self.admission.died(worker.address)
        for attempt in list(worker.attempts):
            attempt.handle.cancel()
            self._end(attempt, LostTask(process_died))

    def _end(self, attempt: Attempt, result: bytes | LostTask) -> None:
        """End an attempt, and report its result if that settles the task.

        A reported crash settles the task as outcomes do, since its other attempts would only repeat the crash.
        """
        conclusive = not isinstance(result, LostTask) or result.crash is not None
        if self.registry.end(attempt, time.monotonic(), conclusive):
            self._report((attempt.task.tag, result))

    async def _run_attempt(self, attempt: Attempt) -> None:
        task, worker = attempt.task, attempt.worker
        arguments = self.calls.key, id(task), pickle.dumps(task.subtasks), task.seconds, task.isolated
        try:
            result = await self.calls.run(worker.address, tasks.run_task, *arguments)
        except KilledWorker:
            self._drop_worker(worker)
        except Unfetched:
            self._end(attempt, LostTask(process_died=False))
        except Exception as error:
            self._errors += 1
            if self._errors > _MAX_ERRORS * len(self.registry.workers):
                raise ClusterError(
                    f"Tasks keep failing; on the worker at {worker.address}, with {error!r}. See that worker's log."
                ) from error
            self._drop_worker(worker, process_died=False)
        else:
            self._errors = 0
            if result is None:  # it has restarted at the same address, or has made room for other runs' models
                self._drop_worker(worker)
            else:
                self._end(attempt, LostTask(True, result) if isinstance(result, str) else result)
        self._place()

    async def _check_worker(self, worker: WorkerInfo) -> None:
        try:
            seconds = await self.admission.check(worker.address)
        except (KilledWorker, Unfetched) as error:
            return self._drop_worker(worker, process_died=isinstance(error, KilledWorker))
        del self._checks[worker]
        worker.admitted = seconds is not None
        if seconds is not None:
            self.registry.replay_seconds = max(self.registry.replay_seconds, seconds)
            self.registry.offer(worker)
            self._place()
