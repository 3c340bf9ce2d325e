"""Choosing the place where a run computes."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from mcdist.config.quantities import whole
from mcdist.errors import InputError
from mcdist.executors.base import Executor
from mcdist.executors.clusters.base import ClusterManager
from mcdist.executors.clusters.cluster_file import ClusterFile, read_cluster_file
from mcdist.executors.clusters.local import ForkServer, LocalClusterManager
from mcdist.executors.dask_internals import is_on_worker
from mcdist.executors.inline import InlineExecutor
from mcdist.executors.signals import Signals
from mcdist.model.code.sources import Sources
from mcdist.model.experiment import Experiment
from mcdist.model.replay import Replay
from mcdist.model.shipping.serialization import SerializedModel

_MAX_LOCAL_WORKERS = 1024


@dataclass(frozen=True)
class Placement:
    """Where a run computes: on local workers (0 for this process), a running scheduler, or a batch system.

    At most one of the first three fields is set. If none is, `open_client` is any Dask client that the user's program
    has open, which is tried before local workers. With `awaits_scheduler`, the run waits for a scheduler that is
    not there, or goes.
    """

    workers: int | None = None
    client: Any = None
    cluster: ClusterFile | None = None
    open_client: Any = None
    awaits_scheduler: bool = False
    _prestarted: list[ForkServer] = field(default_factory=list, compare=False, repr=False)

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Placement":
        """Check and parse the settings `workers`, `client` and `cluster`."""
        workers, client, cluster = (settings.get(key) for key in ("workers", "client", "cluster"))
        if sum(setting is not None for setting in (workers, client, cluster)) > 1:
            raise InputError("Give only one of a number of local workers, a running scheduler and a cluster file.")
        if cluster is not None:
            return cls(cluster=read_cluster_file(cluster))
        if client is not None:
            from mcdist.executors.clusters.remote import check_scheduler

            check_scheduler(client)
        if workers is None:
            return cls(client=client, open_client=_open_client() if client is None else None)
        return cls(whole("workers", workers, 0, _MAX_LOCAL_WORKERS))

    @property
    def _is_local(self) -> bool:
        return self.workers != 0 and self.client is None and self.cluster is None

    @contextlib.contextmanager
    def prestarting(self) -> Iterator[None]:
        """Start the fork server early, so that it does its imports while the model is loaded and probed."""
        if self._is_local:
            self._prestarted.append(ForkServer())
        try:
            yield
        finally:
            while self._prestarted:
                self._prestarted.pop().kill()

    def executor_factory(
        self, experiment: Experiment, sources: Sources, replay: Replay, signals: Signals
    ) -> Callable[[], Executor]:
        """Return a function that opens the executor.

        A model that cannot be sent to workers, or a missing batch system, is refused at once.
        """
        if self.workers == 0:
            return lambda: InlineExecutor(experiment, replay, signals)
        serialized, setup = SerializedModel.pack(experiment, sources), experiment.setup
        if self.cluster is not None:
            from mcdist.executors.clusters.batch import require_batch_system

            require_batch_system(self.cluster)

        def open_executor() -> Executor:
            signals.check()
            fork_server = self._prestarted.pop() if self._prestarted else ForkServer() if self._is_local else None
            try:
                from mcdist.executors.clusters.remote import remote_manager
                from mcdist.executors.dask.executor import DaskExecutor

                signals.check()
                unused = None
                if fork_server is not None and self.open_client is not None:
                    executor = DaskExecutor(remote_manager(self.open_client), serialized, replay, setup)
                    with contextlib.ExitStack() as unless_fit:
                        unless_fit.callback(executor.close)
                        if (unused := executor.unfitness(signals.check)) is None:
                            unless_fit.pop_all()
                            fork_server.kill()
                            return executor
                manager = self._manager(fork_server)
            except BaseException:
                if fork_server is not None:
                    fork_server.kill()
                raise
            is_checked = setup.is_confirmed and isinstance(manager, LocalClusterManager)
            executor = DaskExecutor(manager, serialized, None if is_checked else replay, setup)
            if unused:
                executor.notice(f"The open Dask client is not used, and local workers run instead: {unused}")
            return executor

        return open_executor

    def _manager(self, fork_server: ForkServer | None) -> ClusterManager:
        """The cluster manager. With no setting at all, a scheduler in Dask's configuration wins over local workers."""
        import dask

        from mcdist.executors.clusters.batch import BatchClusterManager
        from mcdist.executors.clusters.remote import remote_manager

        if self.cluster is not None:
            return BatchClusterManager(self.cluster)
        if fork_server is None:
            manager = remote_manager(self.client)
            manager.awaits_scheduler = self.awaits_scheduler
            return manager
        if (
            self.workers is None
            and self.open_client is None
            and (configured := dask.config.get("scheduler-address", None))
        ):
            fork_server.kill()
            return remote_manager(configured)
        return LocalClusterManager(fork_server, self.workers)


def _open_client() -> Any:
    """The running Dask client that the user's program has made its default, if any. Within a task there is none."""
    if "distributed" not in sys.modules or is_on_worker():
        return None
    with contextlib.suppress(ValueError):
        client = sys.modules["distributed"].default_client()
        return client if client.status == "running" else None
    return None
