"""The parent of the local workers: it starts them, and replaces any that die.

It imports what they need once, and forks them. On a system that cannot fork, each is a new interpreter instead.

It leads a process group of its own, which a terminal's Ctrl-C does not reach, and kills the whole group, with any
processes that the model started, as soon as the driver ends in any way.
"""

import contextlib
import functools
import importlib
import os
import pickle
import select
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable

from mcdist.executors.spawning import kill_tree, spawn
from mcdist.portability import can_fork

CANNOT_START = 97  # the exit code of a worker that failed to start
_WORKER = f"{__package__}.local_worker"
_MAX_FALSE_STARTS = 3

Poll = Callable[[], int | None]  # gives a process's exit code, once it has ended


def main() -> None:
    """Read the driver's settings from standard input, then keep its workers running until it ends."""
    driver = int(sys.argv.pop())
    try:
        start = _spawn_worker
        if can_fork():
            start = functools.partial(_fork_worker, importlib.import_module(_WORKER).run)
        with contextlib.suppress(EOFError):
            count, settings = pickle.load(sys.stdin.buffer)
            _keep_workers(functools.partial(start, settings), count, driver)
    except Exception:
        traceback.print_exc()
    finally:
        if hasattr(os, "killpg"):
            os.killpg(0, signal.SIGKILL)
        kill_tree(os.getpid())


def _keep_workers(start: Callable[[bool], Poll], count: int, driver: int) -> None:
    """Keep `count` workers running, until the driver ends or too many in a row fail to start."""
    workers: list[Poll] = []
    false_starts = 0
    while _is_alive_after(driver, 0.1 if workers else 0):
        for poll in list(workers):
            if (code := poll()) is not None:
                workers.remove(poll)
                false_starts = false_starts + 1 if code == CANNOT_START else 0
        if false_starts >= _MAX_FALSE_STARTS * count:
            return
        time.sleep(0.2 if false_starts and not workers else 0)
        while len(workers) < count:
            workers.append(start(false_starts >= (_MAX_FALSE_STARTS - 1) * count))


def _is_alive_after(driver: int, seconds: float) -> bool:
    """Wait, and return whether the driver is still there. On Windows its end kills this process."""
    if sys.platform == "win32":
        time.sleep(seconds)
        return True
    # The driver's end closes standard input, unless a fork of the driver holds that pipe open.
    return not select.select([sys.stdin], [], [], seconds)[0] and os.getppid() == driver


def _fork_worker(run: Callable[[bytes, bool], int], settings: bytes, last_try: bool) -> Poll:
    pid = os.fork() or run(settings, last_try)

    def poll() -> int | None:
        ended, status = os.waitpid(pid, os.WNOHANG)
        return os.waitstatus_to_exitcode(status) if ended else None

    return poll


def _spawn_worker(settings: bytes, last_try: bool) -> Poll:
    process = spawn(_WORKER, int(last_try), stdin=subprocess.PIPE)
    assert process.stdin is not None
    with contextlib.suppress(OSError), process.stdin:
        process.stdin.write(settings)
    return process.poll
