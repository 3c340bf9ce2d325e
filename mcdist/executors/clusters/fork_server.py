"""The parent of the local workers: it imports what they need once, forks them, and replaces any that die.

It leads a process group of its own, which a terminal's Ctrl-C does not reach, and kills the whole group, with any
processes that the model started, as soon as its standard input closes: that is, when the driver ends in any way.
"""

import asyncio
import contextlib
import logging
import os
import pickle
import select
import signal
import sys
import time
import traceback
from typing import NoReturn

import dask
from distributed import Worker

import mcdist.executors.worker.tasks  # noqa: F401
from mcdist.executors.dask_internals import stop_housekeeping
from mcdist.executors.spawning import die_with_parent

_SETTINGS = {"distributed.worker.profile.enabled": False, "distributed.worker.http.routes": []}
_CANNOT_START = 97  # the exit code of a worker that failed to start
_MAX_FALSE_STARTS = 3


def main() -> None:
    """Read the driver's settings from standard input, then keep its workers running until it ends."""
    driver = int(sys.argv.pop())
    try:
        with contextlib.suppress(EOFError):
            address, count, config, sys.path[:], environment, folder = pickle.load(sys.stdin.buffer)
            os.environ.update(environment)  # loading the model may have changed these since this process began
            os.chdir(folder)
            dask.config.update(dask.config.config, config)
            dask.config.set(_SETTINGS)
            logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
            logging.getLogger("tornado").setLevel(logging.CRITICAL + 1)
            _keep_workers(address, count, driver)
    except Exception:
        traceback.print_exc()
    finally:
        os.killpg(0, signal.SIGKILL)


def _keep_workers(address: str, count: int, driver: int) -> None:
    """Keep `count` workers running, until the driver ends or too many in a row fail to start."""
    workers: set[int] = set()
    false_starts = 0
    # A fork of the driver would hold the pipe open, hence the second test.
    while not select.select([sys.stdin], [], [], 0.1 if workers else 0)[0] and os.getppid() == driver:
        while workers and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            workers.discard(ended[0])
            false_starts = false_starts + 1 if os.waitstatus_to_exitcode(ended[1]) == _CANNOT_START else 0
        if false_starts >= _MAX_FALSE_STARTS * count:
            return
        time.sleep(0.2 if false_starts and not workers else 0)
        while len(workers) < count:
            workers.add(os.fork() or _run_worker(address, last_try=false_starts >= (_MAX_FALSE_STARTS - 1) * count))


def _run_worker(address: str, last_try: bool) -> NoReturn:
    """Run a Dask worker in a forked process. On the `last_try`, a failure to start is printed."""

    async def serve() -> NoReturn:
        options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        worker = await Worker(address, nthreads=1, memory_limit=0, **options)  # type: ignore[arg-type]
        stop_housekeeping(worker)  # its scheduler ignores heartbeats and statistics
        await worker.finished()
        os._exit(0)

    try:
        die_with_parent()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        asyncio.run(serve())
    except Exception as error:
        if last_try:
            print(f"A local worker cannot start: {error.__cause__ or error}", file=sys.stderr)
    finally:
        os._exit(_CANNOT_START)
