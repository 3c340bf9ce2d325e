"""One local worker: a single-threaded Dask worker on loopback, with the driver's settings."""

import asyncio
import logging
import os
import pickle
import sys
from typing import NoReturn

import dask
from distributed import Worker

import mcdist.executors.worker.tasks  # noqa: F401
from mcdist.executors.clusters.fork_server import CANNOT_START
from mcdist.executors.dask_internals import stop_housekeeping
from mcdist.executors.spawning import die_with_parent

_SETTINGS = {"distributed.worker.profile.enabled": False, "distributed.worker.http.routes": []}


def main() -> None:
    """Run a worker in a new interpreter, which gets the driver's settings on standard input."""
    run(sys.stdin.buffer.read(), last_try=bool(int(sys.argv.pop())))


def run(settings: bytes, last_try: bool) -> NoReturn:
    """Be a worker until the scheduler goes. On the `last_try`, a failure to start is printed."""

    async def serve(address: str) -> NoReturn:
        options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        worker = await Worker(address, nthreads=1, memory_limit=0, **options)  # type: ignore[arg-type]
        stop_housekeeping(worker)  # its scheduler ignores heartbeats and statistics
        await worker.finished()
        os._exit(0)

    try:
        die_with_parent()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        address = _adopt(settings)
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # Tornado cannot use Windows' default
            runner.run(serve(address))
    except Exception as error:
        if last_try:
            print(f"A local worker cannot start: {error.__cause__ or error}", file=sys.stderr)
    finally:
        os._exit(CANNOT_START)


def _adopt(settings: bytes) -> str:
    """Take on the driver's settings, which loading the model may have changed, and return the scheduler's address."""
    address, config, sys.path[:], environment, folder = pickle.loads(settings)
    os.environ.update(environment)
    os.chdir(folder)
    dask.config.update(dask.config.config, config)
    dask.config.set(_SETTINGS)
    for name in ("distributed", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    return str(address)
