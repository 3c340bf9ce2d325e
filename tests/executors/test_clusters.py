"""Where a run computes: the default cluster, and clusters that users start."""

import asyncio
import concurrent.futures
import copy
import os
import socket
import subprocess
import sys
import time

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

import mcdist as mc
from mcdist.executors.placement import Placement
from tests.clusters import WITHOUT_MCDIST, HandCluster, is_alive, unused_address, working, write_models
from tests.support import bits, cli, cli_json, run, wait_until

SIZE = {"n": 6400, "chunk_size": 64}


def uniform(rng, n):
    return rng.random(n)


def remote(model, client, **settings):
    return run(model, workers=None, client=client, **settings)


@pytest.fixture(scope="module")
def hand(tmp_path_factory):
    """The scheduler has no mcdist. The worker has two threads."""
    with HandCluster(tmp_path_factory.mktemp("hand"), preload=WITHOUT_MCDIST) as cluster:
        cluster.worker(threads=2)
        with Client(cluster.address, set_as_default=False) as cluster.client:
            cluster.client.wait_for_workers(1, timeout=100)
            yield cluster


def test_workers_in_other_folders_give_the_same_bits_by_address_and_by_file(hand, tmp_path):
    models, _ = write_models(tmp_path)
    (models.parent / "outer.py").write_text(
        "import harmed\ndef model(rng, n):\n    return harmed.nap(rng, n, seconds=0)"
    )
    model = f"{models.parent}/outer.py:model"
    expected = run(model, **SIZE)
    for place in (hand.address, hand.address.removeprefix("tcp://"), hand.file):
        assert bits(remote(model, place, **SIZE)) == bits(expected)
    found = cli_json("run", model, "-n", 6400, "--chunk-size", 64, "--seed", 1, "--scheduler", hand.file)
    assert found["estimates"][0]["value"] == expected.estimate().value


def test_the_scheduler_of_dasks_configuration_is_used(hand, tmp_path):
    models, marks = write_models(tmp_path)
    with dask.config.set({"scheduler-address": hand.address}):
        run(f"{models}:nap", workers=None, params={"marks": str(marks), "seconds": 0}, **SIZE)
    assert set(hand.client.run(os.getpid).values()) <= set(working(marks))


def test_threads_share_neither_a_models_globals_nor_a_process(hand, tmp_path):
    (tmp_path / "scratch.py").write_text(
        "import os, time\nfrom pathlib import Path\nBUFFER = {}\n"
        "def model(rng, n, marks):\n    Path(marks, str(os.getpid())).touch()\n"
        "    BUFFER['x'] = rng.random(n)\n    time.sleep(0.01)\n    return BUFFER['x']\n"
    )
    (marks := tmp_path / "marks").mkdir()
    settings = {"params": {"marks": str(marks)}, **SIZE}
    expected = bits(run(f"{tmp_path}/scratch.py:model", **settings))
    assert bits(remote(f"{tmp_path}/scratch.py:model", hand.address, **settings)) == expected
    assert len(working(marks)) >= min(dask.system.CPU_COUNT, 2)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=dask.system.CPU_COUNT + 1, processes=False, **options) as crowded:
        assert bits(remote(f"{tmp_path}/scratch.py:model", crowded, **settings)) == expected


def test_a_users_client_is_left_open_and_clean(hand):
    client = hand.client
    remote(uniform, client, **SIZE)
    assert client.status == "running" and not client.futures
    wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    assert client.submit(abs, -1).result() == 1


def test_a_run_works_in_an_event_loop_and_in_threads(hand):
    expected = bits(run(uniform, **SIZE))

    async def in_a_notebook():
        async with Client(hand.address, asynchronous=True, set_as_default=False) as client:
            return remote(uniform, client, **SIZE), run(uniform, workers=1, **SIZE)

    assert [bits(each) for each in asyncio.run(in_a_notebook())] == [expected] * 2
    with concurrent.futures.ThreadPoolExecutor() as threads:
        runs = [threads.submit(remote, uniform, hand.address, **SIZE), threads.submit(run, uniform, workers=1, **SIZE)]
    assert [bits(each.result()) for each in runs] == [expected] * 2


def test_the_default_cluster_stays_on_loopback_and_leaves_nothing_behind(tmp_path, capfd):
    models, marks = write_models(tmp_path)
    me = psutil.Process()

    def listening(processes):
        return {each.laddr for one in processes for each in one.net_connections() if each.status == "LISTEN"}

    before = dict(os.environ), copy.deepcopy(dask.config.config), listening([me])
    with concurrent.futures.ThreadPoolExecutor() as threads:
        running = threads.submit(run, f"{models}:nap", workers=2, params={"marks": str(marks)}, **SIZE)
        workers = wait_until(lambda: working(marks))
        hosts = {address.ip for address in listening([me, *map(psutil.Process, workers)]) - before[2]}
    assert running.result().status == "complete" and hosts == {"127.0.0.1"}
    assert (dict(os.environ), dask.config.config) == before[:2]
    wait_until(lambda: not any(map(is_alive, workers)) and listening([me]) <= before[2])
    assert capfd.readouterr() == ("", "")


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import mcdist as mc\nprint('once')\n"
        "print(mc.run(lambda rng, n: rng.random(n), n=1000, seed=1, workers=2, progress=False).n)"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout, done.stderr) == (0, "once\n1000\n", "")


@pytest.mark.slow
def test_unfit_workers_are_named_and_left_out(tmp_path, capfd):
    models, marks = write_models(tmp_path)
    settings = {"params": {"marks": str(marks), "seconds": 0.001}, **SIZE}
    with HandCluster(tmp_path) as cluster, Client(cluster.address, set_as_default=False) as client:
        cluster.worker(preload=WITHOUT_MCDIST, flags=["--name", "bare"])
        client.wait_for_workers(1, timeout=100)
        with pytest.raises(mc.ClusterError, match=r"No worker can take part.*tcp://.*mcdist is not installed there"):
            remote(f"{models}:nap", client, **settings)

        cluster.worker(flags=["--name", "fit"])
        client.wait_for_workers(2, timeout=100)
        capfd.readouterr()
        settings = {"params": {"marks": str(marks)}, "chunk_size": 64}
        said, store = [], tmp_path / "run.zarr"

        def named():
            said.append(capfd.readouterr().err)
            return "".join(said).count("is left out") == 3

        with concurrent.futures.ThreadPoolExecutor() as threads:
            running = threads.submit(remote, f"{models}:nap", client, store=store, n=1e9, max_time=200, **settings)
            wait_until(lambda: working(marks))
            cluster.worker(env={"MODEL_SHIFT": "1"}, flags=["--name", "shifted"])
            cluster.worker(preload="import scipy; scipy.__version__ = '0.1.0'", flags=["--name", "old"])
            try:
                wait_until(named, 150)
                time.sleep(1)
                addresses = {each["name"]: at for at, each in client.scheduler_info(n_workers=9)["workers"].items()}
            finally:
                cluster.scheduler.kill()
        assert isinstance(running.exception(), mc.ClusterError)
    for name, why in (("bare", "mcdist is not"), ("shifted", "there, it gives other"), ("old", "it has scipy 0.1.0")):
        assert f"{addresses[name]} is left out of this run: {why}" in "".join(said)
    kept = mc.load(store)
    clean = run(f"{models}:nap", n=kept.n, chunk_size=64, params={"seconds": 0})
    assert kept.estimate().value == clean.estimate().value


@pytest.mark.slow
def test_a_worker_of_a_release_with_another_layout_is_named_by_its_version(tmp_path):
    released = "import sys, mcdist; mcdist.__version__ = '1.0.0'; sys.modules['mcdist.executors'] = None"
    with HandCluster(tmp_path) as cluster:
        cluster.worker(preload=released)
        with pytest.raises(mc.ClusterError, match=f"it has mcdist 1.0.0, and the driver has {mc.__version__}"):
            remote(uniform, cluster.address, **SIZE)


def test_an_adaptive_cluster_grows_from_nothing(tmp_path):
    models, _ = write_models(tmp_path)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **options) as cluster:
        cluster.adapt(minimum=0, maximum=8, interval="200ms")
        with concurrent.futures.ThreadPoolExecutor() as threads:
            running = threads.submit(remote, f"{models}:nap", cluster, n=1e9, chunk_size=64, max_time=100)
            try:
                wait_until(lambda: len(cluster.scheduler.workers) == 8 or running.done(), 100)
                assert not running.done()
            finally:
                cluster.close()


def test_an_unreachable_scheduler_gives_one_message_and_a_resumable_store(tmp_path):
    models, _ = write_models(tmp_path)
    env = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
    with unused_address() as address:
        words = (
            "run",
            f"{models}:nap",
            "-n",
            64,
            "--seed",
            1,
            "--store",
            tmp_path / "run.zarr",
            "--scheduler",
            address,
        )
        done = cli(*words, expect=1, env=env)
    assert done.stderr.splitlines() == [
        f"mcdist: The scheduler at {address} cannot be reached: nothing listens there. "
        "Check its address, and that it is running."
    ]
    assert mc.resume(tmp_path / "run.zarr", workers=0).n == 64


def test_a_refusal_is_named_though_dasks_last_retry_timed_out(monkeypatch):
    async def out_of_time(attempt, timeout):
        attempt.close()
        raise TimeoutError

    monkeypatch.setattr("distributed.comm.core.wait_for", out_of_time)
    with (
        unused_address() as address,
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        pytest.raises(mc.ClusterError, match="nothing listens there"),
    ):
        remote(uniform, address, **SIZE)


def test_a_port_that_accepts_and_stays_silent_is_not_called_closed():
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        dask.config.set({"distributed.comm.timeouts.connect": "0.5s"}),
        pytest.raises(mc.ClusterError, match="it gave no answer"),
    ):
        remote(uniform, f"tcp://127.0.0.1:{silent.getsockname()[1]}", **SIZE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"client": "missing.json"}, "neither an address"),
        ({"client": "tcp://127.0.0.1"}, "neither an address"),
        ({"client": "tcp://127.0.0.1:99999"}, "no valid port"),
        ({"client": __file__}, "not a scheduler file"),
        ({"client": 4}, "must be a Dask client"),
        ({"client": "tcp://127.0.0.1:1", "workers": 2}, "only one of"),
        ({"cluster": "a.toml", "workers": 2}, "only one of"),
        ({"workers": -1}, "workers must be"),
    ],
)
def test_a_bad_place_is_refused_before_the_store_is_made(settings, message, tmp_path):
    with pytest.raises(mc.InputError, match=message):
        run(uniform, tmp_path / "run.zarr", n=10, **{"workers": None} | settings)
    assert not (tmp_path / "run.zarr").exists()


def test_workers_that_are_warmed_early_see_what_loading_the_model_set_and_go_if_unused(tmp_path, monkeypatch):
    (models, _), placement = write_models(tmp_path), Placement()
    monkeypatch.setattr(Placement, "of", lambda settings: placement)
    before = set(psutil.Process().children())
    with placement.prestarting():
        monkeypatch.setenv("MODEL_SHIFT", "5")
        assert run(f"{models}:nap", params={"seconds": 0}, **SIZE).estimate().value > 5
    with placement.prestarting():
        assert set(psutil.Process().children()) - before
    assert set(psutil.Process().children()) <= before
