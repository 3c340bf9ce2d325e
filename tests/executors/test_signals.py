"""Signals save the run and end it, and no worker outlives its driver."""

import os
import signal
import subprocess
import time

import psutil
import pytest

import mcdist as mc
from mcdist.executors.signals import Interrupted, Signals
from tests.clusters import is_alive, started, unused_address, working, write_models
from tests.support import command, saved_n, wait_until


def driver(model, store, *flags):
    words = command("run", model, "-n", 1e12, "--chunk-size", 64, "--seed", 1, "--store", store, "-q", *flags)
    return started(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def assert_stopped(process, number, store):
    family = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, number)  # as a terminal does
    out, err = process.communicate(timeout=30)
    assert (process.returncode, out) == (128 + number, "")
    assert err.endswith(f"To continue: mcdist resume {store}\n") and err.count("\n") == 1, err
    assert mc.load(store).status == "interrupted"
    wait_until(lambda: not any(is_alive(each.pid) for each in family), 30)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_ends_a_run_at_work(number, tmp_path):
    (models, _), store = write_models(tmp_path), tmp_path / "run.zarr"
    with driver(f"{models}:nap", store, "--workers", 2) as process:
        before = wait_until(lambda: saved_n(store))
        assert_stopped(process, number, store)
    assert saved_n(store) >= before


@pytest.mark.parametrize("delay", [0, 0.7])
def test_ctrl_c_while_the_cluster_starts_is_as_clean(delay, tmp_path):
    (models, _), store = write_models(tmp_path), tmp_path / "run.zarr"
    with driver(f"{models}:nap", store, "--workers", 2) as process:
        wait_until(lambda: store.exists() and psutil.Process(process.pid).children())
        time.sleep(delay)
        assert_stopped(process, signal.SIGINT, store)


def test_a_signal_ends_the_wait_for_a_scheduler(tmp_path):
    (models, _), store = write_models(tmp_path), tmp_path / "run.zarr"
    with unused_address() as address, driver(f"{models}:nap", store, "--scheduler", address) as process:
        wait_until((store / "zarr.json").exists)
        time.sleep(1)
        assert_stopped(process, signal.SIGTERM, store)


def test_no_worker_outlives_a_killed_driver_even_in_a_call_that_holds_the_lock(tmp_path):
    (marks := tmp_path / "marks").mkdir()
    (tmp_path / "stuck.py").write_text(
        "import ctypes, os, subprocess\nfrom pathlib import Path\n"
        "def model(rng, n, marks):\n"
        "    if os.getsid(0) != os.getpid():  # not in the driver\n"
        "        for pid in (subprocess.Popen(['sleep', '100']).pid, os.getpid()):\n"
        "            Path(marks, str(pid)).touch()\n"
        "        ctypes.PyDLL(None).sleep(100)\n"
        "    return rng.random(n)\n"
    )
    with driver(tmp_path / "stuck.py", tmp_path / "run.zarr", "--workers", 2, "-p", f"marks={marks}") as process:
        wait_until(lambda: len(working(marks)) >= 2)
        family = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        wait_until(lambda: not any(is_alive(each.pid) for each in family), 30)


def test_a_signal_that_was_swallowed_early_still_stops_the_run():
    with Signals() as outer:
        signal.raise_signal(signal.SIGTERM)
        with Signals() as inner, pytest.raises(Interrupted):
            inner.check()
    assert outer.received == inner.received == signal.SIGTERM
