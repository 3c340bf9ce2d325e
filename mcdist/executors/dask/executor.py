"""The executor for a Dask cluster. Dask runs in a thread of its own, so the driver never waits for the cluster."""

import asyncio
import concurrent.futures
import contextlib
import logging
import math
import pickle
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import dask
from dask.utils import parse_timedelta

from mcdist.errors import ClusterError
from mcdist.executors.base import Executor, LostTask, Task
from mcdist.executors.call_count import CallCount
from mcdist.executors.clusters.base import ClusterManager
from mcdist.executors.clusters.local import LocalClusterManager
from mcdist.executors.clusters.remote import NoScheduler, connect, connect_timeout, disconnect
from mcdist.executors.clusters.versions import MISMATCH_ADVICE
from mcdist.executors.dask.dispatcher import Dispatcher
from mcdist.executors.subtasks import Outcome
from mcdist.model.calls.monitor import Position
from mcdist.model.replay import SET_ORDER, Replay
from mcdist.model.run_setup import RunSetup
from mcdist.model.shipping.serialization import SerializedModel

TASKS_PER_SECOND = 50  # at most, on a cluster of any size
_EARLY_SECONDS = 4.0
_WAITING_SECONDS = 3.0  # without a worker, before the user hears of it
_ALL_REJECTED_SECONDS = 5.0  # to wait with only rejected workers, in case a usable one is just starting
_REPLACEMENT_SECONDS = 15.0  # to wait for another worker, after the last one died in a trial of its Dask version
_SCHEDULER_NOTICE_SECONDS = 300.0
_CLOSING_SECONDS = 1.0
_POSITION_SECONDS = 0.5
_FITNESS_SECONDS = 10.0  # to wait for an open client's workers to be checked, before relying on them
_MAX_PLACEHOLDERS_SECONDS = 2000.0
_THREAD_NAME = "mcdist-cluster"


class DaskExecutor(Executor):
    """Runs tasks on the workers that a cluster manager provides.

    The driver's thread passes tasks to a `Dispatcher` in the cluster thread's event loop. Results, notices and fatal
    errors come back through one queue, which `collect` reads.
    """

    def __init__(
        self, manager: ClusterManager, serialized: SerializedModel, replay: Replay | None, setup: RunSetup
    ) -> None:
        super().__init__()
        self._manager = manager
        self.slots, self._opened = manager.expected_slots, time.monotonic()
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._dispatcher = Dispatcher(serialized, replay, self._events.put)
        self._dispatcher.calls.is_direct = isinstance(manager, LocalClusterManager)
        self._dispatcher.registry.replay_seconds = setup.call_seconds
        self._dispatcher.registry.call_timeout = setup.target.timeout or 0.0
        self._dispatcher.registry.count = self._dispatcher.admission.count = setup.calls or CallCount()
        self._released = threading.Event()
        self._quiet = contextlib.ExitStack()
        self._quiet.enter_context(_dask_silenced())
        self._loop = asyncio.SelectorEventLoop()  # Tornado cannot use Windows' default
        self._loop.set_exception_handler(lambda *_: None)
        self._stop = asyncio.Event()
        self._thread = threading.Thread(target=self._run_loop, name=_THREAD_NAME, daemon=True)
        self._thread.start()

    @property
    def window(self) -> int:
        return 2 * max(self.slots, 1)

    @property
    def task_seconds(self) -> float:
        """Short tasks at first, which give early results; then longer ones, which leave more CPU to the model."""
        return max(1.0 if time.monotonic() - self._opened < _EARLY_SECONDS else 2.0, self.slots / TASKS_PER_SECOND)

    def submit(self, task: Task) -> None:
        self._loop.call_soon_threadsafe(self._dispatcher.add, task)

    def collect(self, timeout: float) -> list[tuple[Any, list[Outcome] | LostTask]]:
        ended: list[tuple[Any, list[Outcome] | LostTask]] = []
        with contextlib.suppress(queue.Empty):
            event = self._events.get(timeout=timeout)
            while not isinstance(event, BaseException):
                if isinstance(event, str):
                    self._notices.append(event)
                else:
                    ended.append((event[0], event[1] if isinstance(event[1], LostTask) else pickle.loads(event[1])))
                event = self._events.get_nowait()
            if not ended:
                raise event
            self._events.put(event)  # raise it at the next call, so that the finished tasks are taken in first
        return ended

    def position(self, task: Task) -> Position | None:
        asking = self._dispatcher.position(task)
        try:
            answer = asyncio.run_coroutine_threadsafe(asking, self._loop)
        except RuntimeError:  # the loop has closed
            asking.close()
            return None
        try:
            return answer.result(_POSITION_SECONDS)
        except concurrent.futures.CancelledError:
            return None
        finally:
            with contextlib.suppress(RuntimeError):
                answer.cancel()

    def unfitness(self, check: Callable[[], None]) -> str | None:
        """Wait briefly for a worker to be admitted, calling `check` meanwhile. Returns why none can be, or None."""
        dispatcher, workers = self._dispatcher, self._dispatcher.registry.workers
        while not dispatcher.admission.has_admitted:
            check()
            try:
                self.collect(0.02)
            except ClusterError as error:
                return str(error).partition("\n")[0]
            known, waited = list(workers.values()), time.monotonic() - self._opened
            if known and all(worker.admitted is False for worker in known):
                why = dispatcher.admission.rejections[known[0].address].partition("\n")[0]
                return f"its workers are not fit: {why.rstrip('.')}."
            if waited > (_FITNESS_SECONDS if known else _WAITING_SECONDS):
                return None if known else "it has no workers."
        return None

    def close(self) -> None:
        with self._quiet:
            self._loop.call_soon_threadsafe(self._stop.set)
            self._released.wait()
            self._thread.join(_CLOSING_SECONDS + 0.2)

    def _run_loop(self) -> None:
        """The cluster thread: run the event loop until `close`."""
        asyncio.set_event_loop(self._loop)
        try:
            self._loop.run_until_complete(self._serve_until_stopped())
        finally:
            self._released.set()
            self._loop.close()

    async def _serve_until_stopped(self) -> None:
        """Serve until `close`. Then release the workers, with no time limit, and disconnect within a short one."""
        serving = asyncio.create_task(self._serve())
        await self._stop.wait()
        serving.cancel()
        self._dispatcher.close()
        with contextlib.suppress(Exception):
            await self._manager.release()
        self._released.set()
        await asyncio.wait([asyncio.create_task(self._disconnect())], timeout=_CLOSING_SECONDS)
        for left in (rest := asyncio.all_tasks() - {asyncio.current_task()}):
            left.cancel()
        if rest:
            await asyncio.wait(rest, timeout=0.1)

    async def _disconnect(self) -> None:
        if (client := self._dispatcher.calls.client) is not None:
            await disconnect(client)
        await self._manager.close()

    async def _serve(self) -> None:
        """Open the cluster, connect to it and watch it. An error goes to the driver's thread."""
        try:
            await self._manager.open()
            next_notice = 0.0
            while True:
                try:
                    await self._connect_and_watch(self._manager, self._dispatcher)
                except NoScheduler as error:
                    if not self._manager.awaits_scheduler:
                        raise
                    has_gone = self._dispatcher.calls.client is not None
                    if has_gone or time.monotonic() > next_notice:
                        next_notice = time.monotonic() + _SCHEDULER_NOTICE_SECONDS
                        self._events.put(f"Waiting for the scheduler to start. {'It has gone.' if has_gone else error}")
                self.slots = 0
                if (client := self._dispatcher.lose_scheduler()) is not None:
                    await disconnect(client)
                await asyncio.sleep(1)
        except Exception as error:
            self._events.put(error)

    async def _connect_and_watch(self, manager: ClusterManager, dispatcher: Dispatcher) -> None:
        dispatcher.calls.client = await connect(manager)
        if difference := manager.version_difference:
            dispatcher.admission.scheduler_difference = f"its scheduler {difference}"
            self._events.put(f"The scheduler at {manager.address} {difference}. {MISMATCH_ADVICE}")
        await self._watch(dispatcher)

    async def _watch(self, dispatcher: Dispatcher) -> None:
        """Poll the scheduler's workers, scale the cluster to the work, and tell the user if no worker is usable."""
        manager, workers, admission = self._manager, dispatcher.registry.workers, dispatcher.admission
        began = last_usable = last_viable = time.monotonic()
        next_notice = _WAITING_SECONDS
        while True:
            dispatcher.update_workers(await self._list_workers(dispatcher.calls.client))
            now = time.monotonic()
            present = sum(worker.threads for worker in workers.values() if worker.admitted is not False)
            self.slots = max(present, manager.expected_slots)
            wanted = self._wanted_slots(dispatcher)
            busy = {address for address, worker in workers.items() if worker.attempts}
            for notice in await manager.maintain(wanted, busy):
                self._events.put(notice)
            if not manager.owns_workers:
                # No more than a doubling at a time, which keeps the placeholders few.
                more = min(wanted, 2 * present + 2) if wanted > present and now - began > 1 else 0
                dispatcher.advertise(min(more * _target_seconds(), _MAX_PLACEHOLDERS_SECONDS) if present else 0.5)

            grace = _ALL_REJECTED_SECONDS if workers else _REPLACEMENT_SECONDS
            if present or not (workers or admission.has_failed_trial) or admission.has_admitted:
                last_viable = now
            elif now - last_viable > (0 if manager.expected_slots else grace):
                rejections = {address: admission.rejections[address] for address in workers or admission.rejections}
                raise _all_rejected(rejections, isinstance(manager, LocalClusterManager))
            if any(worker.admitted and not worker.stalled for worker in workers.values()):
                last_usable, next_notice = now, _WAITING_SECONDS
            elif now - last_usable > next_notice * (10 if workers else 1) and last_viable == now:
                next_notice = max(60.0, 4 * next_notice)
                if notice := self._waiting_notice(dispatcher):
                    self._events.put(notice)
            starting = len(workers) < max(manager.expected_slots, 1) and now - began < 10
            await asyncio.sleep(0.02 if starting else min(0.4 + len(workers) / 500, 5.0))

    def _waiting_notice(self, dispatcher: Dispatcher) -> str:
        """The notice that says why no worker is usable, or "" if there is nothing to say."""
        workers = dispatcher.registry.workers.values()
        if any(worker.admitted is not False for worker in workers):
            return "Waiting for workers: each is frozen, out of reach, busy with other work, or in a slow model call."
        notice = "Waiting for workers: those that remain are left out." if workers else self._manager.waiting_notice()
        if notice and any(task.isolated for task in dispatcher.registry.open_tasks):
            return f"{notice}\nThe last ones died while running the model. A new one will show if it was the cause."
        return notice

    def _wanted_slots(self, dispatcher: Dispatcher) -> int:
        """How many slots the work could use."""
        out = dispatcher.registry.open_tasks
        seconds = self.seconds_to_come + sum(task.expected for task in out if task.expected < math.inf)
        return max(math.ceil(min(seconds / _target_seconds(), 10**6 if self.seconds_to_come else len(out))), 1)

    async def _list_workers(self, client: Any) -> dict[str, int]:
        """Each worker's threads, by its address. This is also how a scheduler that has gone is noticed."""
        asking = asyncio.create_task(client.nthreads())
        # Silence is counted in short waits, so that a driver that was itself suspended does not time out.
        waits = 0
        while client.status == "running" and not asking.done() and waits < 3 * connect_timeout() / 0.25:
            await asyncio.wait([asking], timeout=0.25)
            waits += 1
        if asking.done() and not asking.exception():
            return asking.result()
        what = "has gone" if asking.done() or client.status != "running" else "has stopped answering"
        asking.cancel()
        raise NoScheduler(
            f"The scheduler at {self._manager.address} {what}. A run with a store has kept what was finished: "
            "start a scheduler again, and continue with mcdist resume."
        )


def _target_seconds() -> float:
    """The work that Dask's adaptive clusters ask of a slot before they add another."""
    return float(parse_timedelta(dask.config.get("distributed.adaptive.target-duration")))


def _all_rejected(rejections: dict[str, str], is_local: bool) -> ClusterError:
    """The error for a cluster whose workers have all been rejected."""
    address, why = next(iter(rejections.items()))
    others = f" (and {len(rejections) - 1} more)" if len(rejections) > 1 else ""
    first, _, trace = why.partition("\n")
    message = f"No worker can take part. The one at {address}{others} is left out: {first.rstrip('.')}."
    if not is_local:
        message += (
            " Give the workers the driver's versions of mcdist, Python, Dask, NumPy and SciPy, and what the model "
            "needs."
        )
    if "other numbers" in first:
        message += f" The model may read other data there, {SET_ORDER}."
    if is_local or "other numbers" in first:
        message += (
            " Set-up outside the model, such as a call into a C library or a change to an installed module, does not "
            "reach workers: do it inside the model, or give --workers 0."
        )
    return ClusterError(f"{message}\n{trace}".rstrip())


@contextlib.contextmanager
def _dask_silenced() -> Iterator[None]:
    """Drop what Dask logs in the cluster thread, and warnings that a check of ours replaces. Nothing else changes."""

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.threadName != _THREAD_NAME

    logger = logging.getLogger("distributed")
    if logger.isEnabledFor(logging.DEBUG):
        yield
        return
    filterers: list[logging.Filterer] = [*logger.handlers, *logging.root.handlers]
    filterers += [logging.getLogger(name) for name in ("tornado.application", "tornado.general", "asyncio")]
    before = list(warnings.filters)
    warnings.filterwarnings("ignore", "Mismatched versions found|Sending large graph|.*Port .* is already in use")
    added = [entry for entry in warnings.filters if entry not in before]
    for filterer in filterers:
        filterer.addFilter(from_elsewhere)
    try:
        yield
    finally:
        for filterer in filterers:
            filterer.removeFilter(from_elsewhere)
        for entry in added:
            with contextlib.suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]
