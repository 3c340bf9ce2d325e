"""Keeping the worker jobs of a batch system alive, in the number that the work calls for, and releasing them."""

import asyncio
import contextlib
import itertools
import math
import os
import re
import shlex
import shutil
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from mcdist.errors import ClusterError, InputError
from mcdist.executors import slurm
from mcdist.executors.clusters.base import ClusterManager
from mcdist.executors.clusters.cluster_file import ClusterFile, quoted_for_node
from mcdist.executors.clusters.network import scheduler_host
from mcdist.executors.jobqueue_internals import job_options, remove_temporary_keys, run_command, submit_job

_GONE_SECONDS = 10.0  # a job with no worker for this long is gone: a nanny restarts its worker sooner
_IDLE_SECONDS = 30.0
_POLL_SECONDS = (2.0, 60.0)  # between polls of SLURM's queue: the first gap, and the longest
_COMMAND_SECONDS = 60.0
_MAX_SUBMITS_AT_ONCE = 8
_MAX_FAILURES = 3
_DEFAULT_DIRECTIVES = {"walltime": "#SBATCH -t 00:30:00", "job_name": "#SBATCH -J dask-worker"}
# A worker's web pages would listen on every interface.
_NO_DASHBOARD = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@dataclass
class _JobState:
    """A submitted worker job, and when it was last of use."""

    job: Any
    cluster: str = ""  # if SLURM was told to put it on one
    seen: float | None = None  # when it last had a worker
    used: float = field(default_factory=time.monotonic)  # when it was last busy, or else connected or was submitted


def require_batch_system(file: ClusterFile) -> None:
    """Raise InputError if this host lacks the batch system's submit command."""
    program = file.cluster_class.job_cls.submit_command
    if shutil.which(program) is None:
        raise InputError(f'{file.path} has kind = "{file.kind}", but there is no {program} here. Run on a login node.')


class BatchClusterManager(ClusterManager):
    """Runs a scheduler in this process, and keeps as many worker jobs as the work and the cluster file call for.

    dask-jobqueue writes, submits and cancels the jobs. Its own `scale` is not used, since that replaces no job that has
    ended, and hides a refusal.
    """

    owns_workers = True

    def __init__(self, file: ClusterFile) -> None:
        super().__init__()
        self._file, self._cluster_class = file, file.cluster_class
        self._cluster: Any = None
        self._tasks_per_job, self._task_number = file.array()
        self._jobs: dict[str, _JobState] = {}
        self._numbers = itertools.count()
        self._round: asyncio.Task[None] | None = None
        self._notices: list[str] = []
        self._failures = 0
        self._has_worked = False
        self._next_submit = self._next_poll = 0.0
        self._poll_gap = _POLL_SECONDS[0]

    async def open(self) -> None:
        import dask
        from distributed import Security

        options = dict(self._file.options)
        section = f"jobqueue.{options.get('config_name', self._file.kind)}"
        scheduler = options.get("scheduler_options") or dask.config.get(f"{section}.scheduler-options", None)
        scheduler = dict(scheduler or {})
        interface = options.get("interface") or dask.config.get(f"{section}.interface", None)
        if not options.get("security"):
            options["security"] = Security() if Security().require_encryption else None
        extra = options.get("worker_extra_args", dask.config.get(f"{section}.worker-extra-args", None) or [])
        options["worker_extra_args"] = [*_NO_DASHBOARD, *extra]
        try:
            if not interface and not scheduler.keys() & {"host", "interface"}:
                scheduler["host"], why = await asyncio.to_thread(scheduler_host, self._file.kind)
                self._notices += [f"{why} To choose another, set interface in {self._file.path}."] if why else []
            options["scheduler_options"] = {"dashboard_address": "127.0.0.1:0", **scheduler}
            self._cluster = self._cluster_class(asynchronous=True, silence_logs=False, **options)
            await self._cluster
        except Exception as error:
            raise ClusterError(
                f"The scheduler for {self._file.path} cannot start: {str(error).rstrip('.')}. "
                "Check interface and scheduler_options there."
            ) from None
        self.address, self.security = self._cluster.scheduler.address, self._cluster.security

    async def maintain(self, wanted: int, busy: set[str]) -> list[str]:
        """Note which jobs have workers, and start a round of `_adjust` unless one is running.

        The round runs in the background, since a busy batch system can take many seconds to answer.
        """
        now = time.monotonic()
        for address, worker in self._cluster.scheduler.workers.items():
            if entry := self._jobs.get(re.split(r"[.-]", str(worker.name))[0]):  # JOB[.TASK][-PROCESS]
                if entry.seen is None:
                    self._failures, self._has_worked, entry.used = 0, True, now
                entry.seen, entry.used = now, now if address in busy else entry.used
        if self._round is None or self._round.done():
            if self._round is not None:
                self._round.result()
            job = job_options(self._cluster)
            per_job = (job.get("cores") or job["processes"]) * self._tasks_per_job
            count = min(max(math.ceil(wanted / per_job), self._file.min_jobs, 1), self._file.max_jobs)
            self._round = asyncio.create_task(self._adjust(count, now))
        notices, self._notices = self._notices, []
        return notices

    def waiting_notice(self) -> str:
        ids = [entry.job.job_id for entry in self._jobs.values() if entry.job.job_id]
        listed = ", ".join(ids[:5]) + ", ..." * (len(ids) > 5)
        return f"Waiting for workers: {len(ids)} {self._file.kind} job{'s' * (len(ids) != 1)} submitted ({listed})."

    async def _adjust(self, count: int, now: float) -> None:
        """Cancel the jobs that are gone or are idle and surplus, then submit new ones towards `count`."""
        ended = await self._left_the_queue()
        never_connected = [self._jobs[name].job.job_id for name in ended if self._jobs[name].seen is None]
        gone = {name for name, entry in self._jobs.items() if entry.seen and now - entry.seen > _GONE_SECONDS} | ended
        idle = [name for name, entry in self._jobs.items() if name not in gone and now - entry.used > _IDLE_SECONDS]
        idle.sort(key=lambda name: self._jobs[name].seen or 0)
        await self._cancel([*gone, *idle[: max(len(self._jobs) - len(gone) - count, 0)]])
        if never_connected:
            log = self._file.options.get("log_directory", "the current folder")
            self._on_failure(
                f"Job {never_connected[0]} ended before any worker reached the scheduler at {self.address}. "
                f"Its log is in {log}; "
                f"check python, job_script_prologue and interface in {self._file.path}."
            )
        if now >= self._next_submit:
            starts = [self._submit() for _ in range(min(count - len(self._jobs), _MAX_SUBMITS_AT_ONCE))]
            if refusal := next(filter(None, await asyncio.gather(*starts)), None):
                self._on_failure(f"The batch system refused a job: {refusal}. Check {self._file.path}.", not self._jobs)

    def _on_failure(self, message: str, at_once: bool = False) -> None:
        """Count a job that was refused or never connected, and either raise ClusterError or delay the next submission.

        Once any job has worked, the cluster file is right, and the trouble may pass: a full queue, or a bad node. More
        failures are then tolerated.
        """
        self._failures += 1
        if not self._has_worked and (at_once or (self._failures >= _MAX_FAILURES and not self._jobs)):
            raise ClusterError(message)
        if self._has_worked and self._failures > 4 * _MAX_FAILURES and not self._jobs:
            raise ClusterError(message)
        if self._has_worked and self._failures == 1:
            self._notices.append(message)
        first_tries = not self._has_worked and self._failures < _MAX_FAILURES
        self._next_submit = time.monotonic() + (0 if first_tries else min(2 ** min(self._failures, 6), 60))

    async def _submit(self) -> str | None:
        """Submit one job. Returns the batch system's reason if it refuses, and otherwise None."""
        name, options = f"mcdist{next(self._numbers)}", job_options(self._cluster)
        if security := options.pop("security", None):  # dask-jobqueue would not quote these paths
            files = security.get_tls_config_for_role("worker")
            paths = {key.replace("_", "-"): files[key] for key in ("ca_file", "cert", "key") if files[key]}
            flags = [f"--tls-{key}={_path_on_node(path)}" for key, path in paths.items()]
            options["worker_extra_args"] = [*options["worker_extra_args"], *flags]
        # The scheduler turns away a second worker of one name, so each task of an array adds its number.
        workers, is_slurm = f"{name}.{self._task_number}" if self._task_number else name, self._file.kind == "slurm"
        address = self._cluster.scheduler.contact_address or self.address
        try:
            job = self._cluster.job_cls(address, name=workers, **options)
            answer = await submit_job(job, self._sbatch_environment(job.job_script()) if is_slurm else None)
        except (RuntimeError, ValueError, OSError) as error:
            return " ".join(str(error).rpartition("stderr:")[2].split()).rstrip(".") or "it gave no reason"
        job.job_id, cluster = (is_slurm and slurm.submitted(answer)) or (job.job_id, "")
        job.job_id += "[]" * (f"{job.job_id}[]" in answer)  # as PBS names an array
        self._jobs[name] = _JobState(job, cluster)
        self._poll_gap = _POLL_SECONDS[0]
        self._next_poll = min(self._next_poll, time.monotonic() + self._poll_gap)
        return None

    def _sbatch_environment(self, script: str) -> dict[str, str]:
        """The variables for sbatch. They give way to what the user chose, and not to dask-jobqueue's own defaults."""
        unchosen = {line for key, line in _DEFAULT_DIRECTIVES.items() if key not in self._file.options}
        return slurm.sbatch_environment("\n".join(line for line in script.splitlines() if line not in unchosen))

    async def _left_the_queue(self) -> set[str]:
        """The jobs without a worker that SLURM no longer has. Other batch systems are not asked."""
        now = time.monotonic()
        silent = {name for name, entry in self._jobs.items() if now - (entry.seen or -math.inf) > 1}
        if self._file.kind != "slurm" or not silent or now < self._next_poll:
            return set()
        self._next_poll, self._poll_gap = now + self._poll_gap, min(1.5 * self._poll_gap, _POLL_SECONDS[1])
        ended = set()
        for flags, names in self._by_cluster(silent).items():
            with contextlib.suppress(RuntimeError, OSError):
                # %F is a job's id, and that of its array for each task of one.
                answer = await self._command(["squeue", *flags, "--all", "-h", "-o", "%F", "-u", str(os.getuid())])
                queued = set(slurm.rows(answer))
                ended |= {name for name in names if self._jobs[name].job.job_id not in queued}
        return ended

    async def _cancel(self, names: list[str]) -> None:
        for flags, group in self._by_cluster(names).items():
            jobs = [self._jobs.pop(name).job for name in group]
            with contextlib.suppress(RuntimeError, OSError):  # some may have ended already
                await self._command([*shlex.split(jobs[0].cancel_command), *flags, *(job.job_id for job in jobs)])

    def _by_cluster(self, names: Iterable[str]) -> dict[tuple[str, ...], list[str]]:
        """The jobs' names, by the flags that send a command to their cluster."""
        groups: dict[tuple[str, ...], list[str]] = {}
        for name in names:
            # sbatch names a cluster only if it was given the flag, so that works even for this host's own.
            flags = slurm.cluster_flags(self._jobs[name].cluster, local="")
            groups.setdefault(tuple(flags), []).append(name)
        return groups

    async def _command(self, words: list[str]) -> str:
        return await asyncio.wait_for(run_command(self._cluster.job_cls, words, slurm.environment()), _COMMAND_SECONDS)

    async def release(self) -> None:
        self._next_submit = math.inf
        if self._round is not None:
            with contextlib.suppress(ClusterError, TimeoutError):
                await asyncio.wait_for(self._round, _COMMAND_SECONDS)
        await self._cancel(list(self._jobs))
        remove_temporary_keys(self._cluster)

    async def close(self) -> None:
        if self._cluster is not None:
            await self._cluster.close()


def _path_on_node(path: str) -> str:
    """A TLS file's path as a word of the job's script. One from shared_temp_directory may hold ~ or $NAME."""
    return shlex.quote(os.path.abspath(path)) if os.path.exists(path) else quoted_for_node(path)
