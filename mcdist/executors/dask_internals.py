"""Every use of Dask's undocumented parts. If a release drops one, `tests/executors/test_internals.py` says which."""

import asyncio
import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

NO_WORKER = "mcdist-wants-more-workers"  # a task that is tied to a worker that does not exist waits, and never runs
_VERSION_SECONDS = 10.0


def mark_closed(client: Any) -> None:
    """Keep a client from being closed again at exit, on an event loop that has gone."""
    client.status = "closed"


async def fetch(client: Any, key: Any, worker: str | None = None) -> Any:
    """Fetch a finished task's result, from `worker` or through the scheduler. Raises KeyError or OSError if it is lost.

    `Client.gather` joins concurrent requests into one, so that a frozen worker would hold up the results of all.
    """
    if worker:
        from distributed.utils_comm import gather_from_workers

        return (await gather_from_workers({key: [worker]}, client.rpc))[0][key]
    answer = await client.scheduler.gather(keys=[key])
    return (answer["data"] if answer.get("status") == "OK" else {})[key]


async def knows_task(client: Any, key: str) -> bool:
    """Whether the scheduler has a task of that key."""
    return (await client.scheduler.get_task_status(keys=[key]))[key] is not None


async def scheduler_version(address: str, security: Any) -> str | None:
    """A scheduler's version of `distributed`, or None. It is asked without a client, which may fail to connect."""
    from distributed import rpc

    with contextlib.suppress(Exception):
        async with rpc(address, connection_args=security.get_connection_args("client")) as scheduler:
            return str((await asyncio.wait_for(scheduler.versions(), _VERSION_SECONDS))["packages"]["distributed"])
    return None


async def worker_version(client: Any, address: str) -> str | None:
    """A worker's version of `distributed`, or None. `Client.get_versions` would wait for every worker."""
    with contextlib.suppress(Exception):
        answers = await client.scheduler.broadcast(msg={"op": "versions"}, workers=[address], on_error="ignore")
        return str(answers[address]["packages"]["distributed"])
    return None


def stop_housekeeping(server: Any) -> None:
    """Stop a scheduler's or a worker's heartbeats, statistics and work stealing."""
    for callback in server.periodic_callbacks.values():
        callback.stop()


@contextlib.contextmanager
def hidden_from_profiler() -> Iterator[None]:
    """Hide this task's thread from Dask's profiler, which walks its stack 100 times a second under the GIL."""
    worker, thread = _worker(), threading.get_ident()
    with worker.active_threads_lock:
        task = worker.active_threads.pop(thread)
    try:
        yield
    finally:
        with worker.active_threads_lock:
            worker.active_threads[thread] = task


def has_a_core_per_thread() -> bool:
    """Whether this task's worker has several threads, and no more than there are cores."""
    from dask.system import CPU_COUNT

    return bool(1 < worker_threads() <= CPU_COUNT)


def worker_memory_limit() -> float:
    """The size in bytes at which a nanny would kill this task's worker, or 0. A nanny does not count children."""
    if "distributed" not in sys.modules or not is_on_worker():
        return 0.0
    import dask

    worker, share = _worker(), dask.config.get("distributed.worker.memory.terminate")
    return float((worker.memory_manager.memory_limit or 0) * share) if worker.nanny else 0.0


def worker_threads() -> int:
    """The number of threads of this task's worker."""
    return int(_worker().state.nthreads)


def is_on_worker() -> bool:
    """Whether this thread is running a task of a Dask worker."""
    with contextlib.suppress(ValueError):
        return _worker() is not None
    return False


def _worker() -> Any:
    from distributed import get_worker

    return get_worker()
