"""Every use of dask-jobqueue's undocumented parts.

If a release drops one, `tests/executors/test_internals.py` says which.
"""

import functools
import signal
import threading
from types import ModuleType
from typing import Any

from mcdist.errors import import_extra

_IMPORTING = threading.Lock()


def import_jobqueue() -> ModuleType:
    """Import dask-jobqueue without its SIGINT handler, which exits with 0 and cannot be set outside the main thread."""
    with _IMPORTING:
        install = signal.signal
        signal.signal = lambda *_: None
        try:
            return import_extra("dask_jobqueue", "jobqueue")
        finally:
            signal.signal = install


def job_options(cluster: Any) -> dict[str, Any]:
    """The arguments with which the cluster would make a job."""
    return dict(cluster.new_spec["options"])


async def submit_job(job: Any) -> None:
    """Submit a job from a new process session, since a Ctrl-C that reached the command could lose a queued job's id."""
    job._call = functools.partial(job._call, start_new_session=True)
    await job.start()


async def run_command(job_class: Any, words: list[str]) -> str:
    """Run a command as dask-jobqueue runs its own, and return its output. Raises RuntimeError if it fails."""
    return str(await job_class._call(words, start_new_session=True))
