"""The default cluster: one single-threaded process for each usable core, on loopback."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from typing import Any

from mcdist.errors import ClusterError
from mcdist.executors.clusters.base import ClusterManager
from mcdist.executors.dask_internals import stop_housekeeping
from mcdist.executors.spawning import kill_tree, spawn
from mcdist.model.scratch import remove_scratch_folders
from mcdist.portability import ONE_THREAD, can_fork

_MAX_FALSE_STARTS = 3


class ForkServer:
    """The driver's handle on the process that starts the workers (fork_server.py).

    Start it early: it imports Dask while this process does.
    """

    def __init__(self) -> None:
        can_fork()  # which refuses a wrong start method
        options: dict[str, Any] = {"stdin": subprocess.PIPE, "env": os.environ | ONE_THREAD}
        options |= {"start_new_session": True} if hasattr(os, "killpg") else {}
        self._process = spawn(f"{__package__}.fork_server", os.getpid(), **options)
        self.pid = self._process.pid

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def start_workers(self, address: str, count: int) -> None:
        """Send the fork server the scheduler's address, the number of workers, and this process's settings."""
        import cloudpickle
        import dask

        config = {key: dask.config.get(key, None) for key in ("distributed", "temporary-directory")}
        assert self._process.stdin is not None
        settings = cloudpickle.dumps((address, config, sys.path, dict(os.environ | ONE_THREAD), os.getcwd()))
        with contextlib.suppress(OSError):  # it has died
            pickle.dump((count, settings), self._process.stdin)
            self._process.stdin.flush()

    def kill(self) -> None:
        """Kill the fork server and its workers. A gentle close would wait for tasks whose results nobody wants."""
        assert self._process.stdin is not None
        if not self._process.stdin.closed:
            killed = []
            if hasattr(os, "killpg"):
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(self.pid, signal.SIGKILL)
            elif self.alive:
                killed = kill_tree(self.pid)
            with contextlib.suppress(OSError):
                self._process.stdin.close()
            self._process.wait()
            remove_scratch_folders(group=self.pid, pids=killed)


class LocalClusterManager(ClusterManager):
    """Runs a scheduler in this process and its workers under a fork server, which it replaces if that dies."""

    owns_workers = True

    def __init__(self, fork_server: ForkServer, workers: int | None) -> None:
        from dask.system import cpu_count  # which respects affinity and a container's quota

        super().__init__()
        self._fork_server, self.expected_slots = fork_server, workers or int(cpu_count())
        self._cluster: Any = None
        self._false_starts = 0

    async def open(self) -> None:
        from distributed import LocalCluster

        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
        self._cluster = LocalCluster(n_workers=0, threads_per_worker=1, silence_logs=0, asynchronous=True, **loopback)
        await self._cluster
        self.address, self.security = self._cluster.scheduler_address, self._cluster.security
        self._fork_server.start_workers(self.address, self.expected_slots)
        # This scheduler shares the workers' cores. Nobody reads its statistics or lets it move a task, and it needs
        # no heartbeats: on loopback, a dead worker's connection closes.
        stop_housekeeping(self._cluster.scheduler)

    async def maintain(self, wanted: int, busy: set[str]) -> list[str]:
        if self._cluster.scheduler.workers:
            self._false_starts = 0
        if not self._fork_server.alive:
            self._false_starts += 1
            if self._false_starts >= _MAX_FALSE_STARTS:
                raise ClusterError(
                    "The local workers die as they start. Ask for fewer; --workers 0 runs in this process."
                )
            self._fork_server.kill()
            self._fork_server = ForkServer()
            self._fork_server.start_workers(self.address, self.expected_slots)
        return []

    def waiting_notice(self) -> str:
        return ""

    async def release(self) -> None:
        self._fork_server.kill()

    async def close(self) -> None:
        if self._cluster is not None:
            await self._cluster.close()
