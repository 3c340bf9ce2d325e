import gc

import dask
import pytest
from distributed import Client, LocalCluster

# By default an idle cluster spends a sixth of a core on watching itself, and this one lasts for all the tests.
# Those that start a cluster of their own keep Dask's defaults.
QUIET = {
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick": {"interval": "5s", "limit": "1h", "cycle": "60s"},
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.memory.monitor-interval": "60s",
    "distributed.worker.profile.enabled": False,
}


def pytest_collection_finish():
    gc.freeze()  # or every full collection, in every fork too, would walk all the libraries that the tests import


@pytest.fixture(scope="session")
def client():
    """Two real worker processes, shared by the tests that do not harm them."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with dask.config.set(QUIET):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **loopback)
    with cluster, Client(cluster, set_as_default=False) as connected:
        yield connected
