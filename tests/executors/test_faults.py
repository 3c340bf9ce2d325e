"""Each fault of a cluster either only costs time, or ends soon with one message and a resumable store."""

import concurrent.futures
import os
import signal
import subprocess

import psutil
import pytest
from distributed import Client, Status

import mcdist as mc
from tests.clusters import HandCluster, started, working, write_models
from tests.support import command, run, saved_n, wait_until

SIZE = {"n": 64 * 200, "chunk_size": 64}


def numbers(result):
    return result.n, result.estimate().value, result.estimate().stderr


def calm(models, **settings):
    return numbers(run(f"{models}:nap", params={"seconds": 0}, **settings or SIZE))


@pytest.fixture
def threads():
    with concurrent.futures.ThreadPoolExecutor() as executor:
        yield executor


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["killed", "frozen", "parent killed"])
def test_a_harmed_local_worker_only_costs_time(fault, tmp_path, threads):
    models, marks = write_models(tmp_path)
    running = threads.submit(run, f"{models}:nap", workers=2, params={"marks": str(marks)}, max_time=200, **SIZE)
    victim = psutil.Process(wait_until(lambda: working(marks))[0])
    victim = victim.parent() if fault == "parent killed" else victim
    assert not running.done()
    victim.send_signal(signal.SIGSTOP if fault == "frozen" else signal.SIGKILL)
    assert numbers(running.result()) == calm(models)
    wait_until(lambda: not working(marks))


def test_a_straggler_does_not_hold_up_the_stopping_rule(tmp_path):
    models, marks = write_models(tmp_path)
    target = {"rtol": 0.01, "chunk_size": 64}
    found = run(f"{models}:straggler", workers=2, params={"marks": str(marks)}, max_time=200, **target)
    assert os.listdir(marks) and numbers(found) == calm(models, **target)


@pytest.mark.slow
def test_preemption_past_dasks_strike_limit_only_costs_time(tmp_path):
    models, marks = write_models(tmp_path)
    found = run(f"{models}:preempted", workers=2, params={"marks": str(marks), "times": 7}, **SIZE)
    assert len(os.listdir(marks)) == 7 and numbers(found) == calm(models)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "ending"),
    [({"how": "segfault", "onwards": True}, "with SIGSEGV"), ({"how": "exit"}, "with exit code 3")],
)
def test_a_model_that_always_crashes_is_named_with_its_chunk(params, ending, tmp_path):
    models, _ = write_models(tmp_path)
    with pytest.raises(mc.ModelError, match=rf"crash crashed its worker .* {ending} \(chunk 1037\)"):
        run(f"{models}:crash", tmp_path / "run.zarr", workers=2, params=params | {"chunk": 1037}, n=1e6, chunk_size=64)
    assert mc.load(tmp_path / "run.zarr").n == 1037 * 64


@pytest.mark.slow
def test_a_model_that_passes_the_memory_limit_is_named_with_its_chunk(tmp_path):
    models, _ = write_models(tmp_path)
    with HandCluster(tmp_path) as cluster, pytest.raises(mc.ModelError, match=r"memory limit of 380 MB \(chunk 0\)"):
        cluster.worker(nanny=True, flags=["--memory-limit", "400MB"])
        params = {"how": "memory", "chunk": 0}
        run(f"{models}:crash", workers=None, client=cluster.address, params=params, n=64, chunk_size=64)


@pytest.mark.slow
def test_workers_that_come_late_retire_and_all_go_only_cost_time(tmp_path, threads, capfd):
    models, marks = write_models(tmp_path)
    with HandCluster(tmp_path) as cluster, Client(cluster.address, set_as_default=False) as client:
        settings = {"workers": None, "client": cluster.address, "params": {"marks": str(marks)}}
        assert run(f"{models}:nap", max_time=0.5, **settings, **SIZE).status == "budget-exhausted"
        running = threads.submit(run, f"{models}:nap", max_time=250, **settings, **SIZE)
        wait_until(lambda: f"Waiting for workers: the scheduler at {cluster.address}" in capfd.readouterr().err)
        first = cluster.worker()
        wait_until(lambda: first.pid in working(marks))
        client.retire_workers(list(client.nthreads()))
        second = cluster.worker()
        wait_until(lambda: second.pid in working(marks))
        second.kill()
        assert not running.done()
        cluster.worker()
        assert numbers(running.result()) == calm(models)


@pytest.mark.slow
def test_a_paused_worker_only_costs_time(tmp_path, threads):
    models, marks = write_models(tmp_path)
    with HandCluster(tmp_path) as cluster, Client(cluster.address, set_as_default=False) as client:
        first = cluster.worker(flags=["--memory-limit", 0])  # so that its memory monitor does not resume it
        settings = {"workers": None, "client": cluster.address, "params": {"marks": str(marks)}}
        running = threads.submit(run, f"{models}:nap", max_time=200, **settings, **SIZE)
        wait_until(lambda: first.pid in working(marks))
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
        cluster.worker()
        assert numbers(running.result()) == calm(models)


@pytest.mark.slow
def test_a_killed_scheduler_ends_the_run_with_one_message_and_a_resumable_store(tmp_path):
    (models, _), store = write_models(tmp_path), tmp_path / "run.zarr"
    with HandCluster(tmp_path) as cluster:
        cluster.worker()
        words = command("run", f"{models}:nap", "-n", 1e9, "--chunk-size", 64, "--seed", 1, "-p", "seconds=0.001", "-q")
        with started([*words, "--store", store, "--scheduler", cluster.address], stderr=subprocess.PIPE) as driver:
            wait_until(lambda: saved_n(store))
            cluster.scheduler.kill()
            said = [line for line in driver.communicate(timeout=60)[1].splitlines() if "Waiting" not in line]
    assert driver.returncode == 1 and len(said) == 1 and f"The scheduler at {cluster.address} has gone" in said[0]
    n = mc.load(store).n + 6400
    assert numbers(mc.refine(store, n=n, workers=0)) == calm(models, n=n, chunk_size=64)


def test_a_model_that_crashes_everywhere_but_in_the_driver_is_named():
    def model(rng, n, driver):
        return rng.random(n) if os.getpid() == driver else os._exit(7)

    with pytest.raises(mc.ClusterError, match=r"the model crashes there with exit code 7 \(in the probe chunk\)"):
        run(model, workers=1, params={"driver": os.getpid()}, **SIZE)
