"""Every use of dask-jobqueue's undocumented parts.

If a release drops one, `tests/executors/test_internals.py` says which.
"""

import contextlib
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


async def submit_job(job: Any, env: dict[str, str] | None = None) -> str:
    """Submit a job with these variables, and return what the command printed.

    It runs in a new process session, since a Ctrl-C that reached the command could lose a queued job's id.
    """
    call, answers = job._call, [""]

    async def recorded(*arguments: Any, **options: Any) -> str:
        answers.append(await call(*arguments, **options, env=env, start_new_session=True))
        return answers[-1]

    job._call = recorded
    await job.start()
    return answers[-1]


async def run_command(job_class: Any, words: list[str], env: dict[str, str] | None = None) -> str:
    """Run a command as dask-jobqueue runs its own, and return its output. Raises RuntimeError if it fails."""
    return str(await job_class._call(words, env=env, start_new_session=True))


def remove_temporary_keys(cluster: Any) -> None:
    """Remove the files that `security = true` wrote for the workers. Otherwise only garbage collection does."""
    for name in ("ca_file", "cert", "key"):
        if (file := getattr(cluster, f"_job_{name}", None)) is not None:
            with contextlib.suppress(OSError):
                file.close()
