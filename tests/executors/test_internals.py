"""Each undocumented part of Dask, dask-jobqueue and threadpoolctl that we use. A failure names the one that went."""

import asyncio
import sys
import threading

import distributed
import numpy as np
import pytest
import threadpoolctl
from dask.system import CPU_COUNT
from distributed import Client, Scheduler, Worker, get_worker

from mcdist.executors import dask_internals, jobqueue_internals

LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def on_a_cluster(check, **options):
    async def main():
        async with (
            Scheduler(port=0, **LOOPBACK) as scheduler,
            Worker(scheduler.address, **LOOPBACK, **options) as worker,
            Client(scheduler.address, asynchronous=True, set_as_default=False) as client,
        ):
            await check(scheduler, worker, client)

    asyncio.run(main())


@pytest.mark.parametrize("is_direct", [False, True])
def test_one_key_is_gathered(is_direct):
    async def check(scheduler, worker, client):
        future, source = client.submit(bytes, 3), worker.address if is_direct else None
        assert await future.exception() is None
        assert await dask_internals.fetch(client, future.key, source) == bytes(3)
        with pytest.raises(KeyError):
            await dask_internals.fetch(client, "no such key", source)

    on_a_cluster(check)


def test_a_client_that_is_marked_closed_is_not_closed_again():
    async def check(scheduler, worker, client):
        dask_internals.mark_closed(client)
        await client.close()
        assert client.id in scheduler.clients, "Client.close no longer returns early on status == 'closed'"
        client.status = "running"

    on_a_cluster(check)


def test_housekeeping_is_in_periodic_callbacks():
    async def check(scheduler, worker, client):
        callbacks = [scheduler.periodic_callbacks["stealing"], worker.periodic_callbacks["heartbeat"]]
        assert all(callback.is_running() for callback in callbacks)
        for server in (scheduler, worker):
            dask_internals.stop_housekeeping(server)
        assert not any(callback.is_running() for callback in callbacks)

    on_a_cluster(check)


def test_a_task_can_hide_from_the_profiler(client):
    def listed():
        def is_active():
            return threading.get_ident() in get_worker().active_threads

        with dask_internals.hidden_from_profiler():
            hidden = is_active()
        return hidden, is_active()

    assert client.submit(listed).result() == (False, True)


def test_a_task_reads_its_workers_threads_and_memory_limit(client):
    limits = {0.95 * worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()}
    assert client.submit(dask_internals.worker_memory_limit).result() in limits
    assert not client.submit(dask_internals.has_a_core_per_thread).result()

    async def check(scheduler, worker, client):
        assert await client.submit(dask_internals.has_a_core_per_thread) == (CPU_COUNT > 1)
        assert await client.submit(dask_internals.worker_memory_limit) == 0  # it has no nanny

    on_a_cluster(check, nthreads=2)


def test_jobqueue_gives_its_jobs_options_and_submits_from_a_new_session():
    print_session = f"{sys.executable} -c 'import os; print(os.getsid(0) if os.getsid(0) == os.getpid() else 0)'"

    async def main():
        options = {"cores": 2, "processes": 1, "memory": "1GB", "scheduler_options": LOOPBACK, "asynchronous": True}
        async with jobqueue_internals.import_jobqueue().SLURMCluster(**options) as cluster:
            job_options = jobqueue_internals.job_options(cluster)
            assert (job_options["cores"], job_options["processes"]) == (2, 1)
            job = cluster.job_cls(cluster.scheduler.address, name="test", **job_options)
            job.submit_command, job.cancel_command = print_session, "true"
            answer = await jobqueue_internals.submit_job(job)
            assert int(answer) == int(job.job_id) > 0, "Job.start no longer submits through Job._call"
            await job.close()
            assert await jobqueue_internals.run_command(cluster.job_cls, ["echo", "a b"]) == "a b\n"
            with pytest.raises(RuntimeError):
                await jobqueue_internals.run_command(cluster.job_cls, ["false"])

    asyncio.run(main())


def test_threadpoolctl_has_the_setter_that_works_from_any_thread():
    np.ones(2) @ np.ones(2)
    libraries = threadpoolctl.ThreadpoolController().select(internal_api="openblas").lib_controllers
    if not libraries or tuple(map(int, threadpoolctl.__version__.split(".")[:2])) < (3, 8):
        pytest.skip("the public setter serves here")
    assert all(hasattr(library, "_real_set_num_threads") for library in libraries)


def test_versions_and_tasks_can_be_asked_about_without_running_one():
    async def check(scheduler, worker, client):
        assert await dask_internals.scheduler_version(scheduler.address, client.security) == distributed.__version__
        assert await dask_internals.worker_version(client, worker.address) == distributed.__version__
        await (future := client.submit(int, key="known"))
        assert await dask_internals.knows_task(client, future.key) and not await dask_internals.knows_task(client, "no")

    on_a_cluster(check)
