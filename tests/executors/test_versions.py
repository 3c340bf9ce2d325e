"""Other versions of `distributed`. A preload gives the version and the fault of a real one: see `.ci/oldest`."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import __version__

import mcdist as mc
from tests.clusters import HandCluster
from tests.support import bits, run

OTHER = """
import distributed.versions

real = distributed.versions.get_package_info
distributed.versions.get_package_info = lambda names, real=real: real(names) | {"distributed": "2001.1.0"}

def unexpected(**_):
    raise TypeError("got an unexpected keyword argument")
"""
FAULTS = {
    "no client connects": 'def dask_setup(scheduler): scheduler.handlers["identity"] = unexpected',
    "tasks are dropped": 'def dask_setup(scheduler): scheduler.stream_handlers["update-graph"] = unexpected',
    "a task kills it": 'def dask_setup(worker): worker.stream_handlers["compute-task"] = unexpected',
}
NAMED = f"has distributed 2001.1.0, and the driver has {__version__}"


def uniform(rng, n):
    return rng.random(n)


def remote(cluster):
    return run(uniform, n=1000, workers=None, client=cluster.address, max_time=60)


@pytest.mark.parametrize("fault", ["no client connects", "tasks are dropped"])
def test_a_scheduler_that_cannot_work_is_named_with_both_versions(fault, tmp_path):
    named = pytest.raises(mc.ClusterError, match=f'{NAMED}.*"distributed==2001.1.0"')
    with HandCluster(tmp_path, preload=OTHER + FAULTS[fault]) as cluster, named:
        remote(cluster)


def test_a_worker_that_dies_on_trial_does_not_condemn_its_version(tmp_path):
    with HandCluster(tmp_path) as cluster, ThreadPoolExecutor(1) as thread:
        doomed, running = cluster.worker(preload=OTHER + FAULTS["a task kills it"]), thread.submit(remote, cluster)
        doomed.wait(60)
        cluster.worker(preload=OTHER)
        assert running.result().status == "complete"


@pytest.mark.slow
def test_a_worker_that_cannot_work_is_named_and_a_difference_that_works_is_only_named(tmp_path, capfd):
    with HandCluster(tmp_path) as cluster:
        cluster.worker(preload=OTHER + FAULTS["a task kills it"])
        with pytest.raises(mc.ClusterError, match=f"No worker can take part.*{NAMED}"):
            remote(cluster)
    (folder := tmp_path / "tolerant").mkdir()
    with HandCluster(folder, preload=OTHER) as cluster:
        cluster.worker(preload=OTHER)
        capfd.readouterr()
        assert bits(remote(cluster)) == bits(run(uniform, n=1000))
    assert capfd.readouterr().err.count(NAMED) == 2
