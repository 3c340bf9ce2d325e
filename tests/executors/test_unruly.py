"""Models that hang, crash, take long, hold much data, or use processes, signals and C libraries of their own."""

import contextlib
import ctypes
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time

import numba
import numpy as np
import psutil
import pytest

import mcdist as mc
from mcdist.executors.signals import Signals
from tests.support import HERE, assert_near, bits, cli, cli_json, run

LIBC = ctypes.PyDLL(None)  # whose calls hold the interpreter lock


def unruly(rng, how="sleep", p=0.02):
    u = rng.random()
    if u < p and how == "sleep":
        time.sleep(1000)
    while u < p and how == "deaf":
        try:
            LIBC.pause()
        except BaseException:
            continue
    if u < p and how == "segfault":
        import faulthandler

        faulthandler.disable()
        ctypes.string_at(0)
    if u < p and how == "exit":
        os._exit(3)
    return np.nan if u < p else u


def values(result):
    return result.n, result.estimate().value, result.estimate().stderr, result.estimate().details["failed"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "kind"), [("sleep", "time-out"), ("deaf", "time-out"), ("segfault", "crash"), ("exit", "crash")]
)
def test_a_hang_or_a_crash_counts_as_a_failure_anywhere(how, kind, client, tmp_path):
    settings = {"n": 150, "skip_failures": True, "timeout": 0.5 if kind == "time-out" else None}
    expected = values(run(unruly, params={"how": "nan"}, **settings))
    here = run(unruly, tmp_path / "s", params={"how": how}, **settings)
    there = run(unruly, params={"how": how}, **settings, workers=None, client=client)
    assert values(here) == values(there) == expected
    assert mc.load(tmp_path / "s").estimate().details["failures"][kind]["count"] == expected[-1] > 0


@pytest.mark.slow
def test_replications_that_share_a_chunk_go_on_after_a_crash():
    found = run(unruly, n=400, params={"how": "exit", "p": 0.05}, chunk_size=50, skip_failures=True).estimate()
    assert_near(found, 0.525)
    assert abs(found.details["failed"] - 20) < 4.5 * 19**0.5


@pytest.mark.slow
def test_a_model_that_cannot_repeat_has_each_crash_counted_once():
    def model():
        return unruly(np.random.default_rng(), "exit", 0.01)

    failed = run(model, n=4000, skip_failures=True, unrepeatable="value").estimate().details["failed"]
    assert abs(failed - 40) < 5 * 40**0.5


def test_without_skip_failures_a_time_out_names_its_chunk_and_the_run_can_go_on(tmp_path):
    settings = {"n": 1500, "params": {"p": 0.001}, "timeout": 0.5, "generator": "numpy"}
    hung = [np.random.default_rng(child).random() < 0.001 for child in np.random.SeedSequence(3).spawn(1500)]
    with pytest.raises(mc.ModelError, match=rf"timeout of 0.5 s \(chunk {hung.index(True)}\).*skip_failures=True"):
        run(unruly, tmp_path / "s", **settings, seed=3)
    assert values(run(unruly, tmp_path / "s", **settings, seed=3, skip_failures=True))[-1] == sum(hung)


@pytest.mark.parametrize("skip", [False, True])
def test_the_probe_has_the_time_out_too(skip):
    with pytest.raises(mc.ModelError, match=r"timeout of 0.05 s .*in the probe"):
        run(unruly, n=10, params={"p": 1}, timeout=0.05, skip_failures=skip)


def test_compiling_does_not_count_against_the_time_out():
    compiled = numba.njit(lambda x: np.linspace(0, x, 3).sum())
    assert run(lambda rng: compiled(rng.random()), n=20, timeout=0.3).status == "complete"


def sleeper(rng, at=40):
    if rng.bit_generator.seed_seq.spawn_key == (0, 0, 0, at) or at < 0:
        time.sleep(1000)
    return rng.random()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 1])
def test_max_time_ends_a_hung_run_and_names_the_chunk(workers):
    found = run(sleeper, n=1000, max_time=1 + 5 * workers, workers=workers)
    assert found.status == "budget-exhausted" and 0 < found.n <= 40 and "Chunk 40 is overdue" in found.notes[0]


def test_max_time_ends_a_hang_that_no_signal_can():
    assert run(unruly, n=1e6, params={"how": "deaf", "p": 1e-3}, max_time=0.5).status == "budget-exhausted"


def test_max_time_ends_another_program_too(tmp_path):
    def model(rng):
        if rng.bit_generator.seed_seq.spawn_key == (0, 0, 0, 3):
            os.system(f"echo $$ > {tmp_path}/pid; exec sleep 1000")
        return rng.random()

    assert run(model, n=1000, max_time=1).status == "budget-exhausted"
    with contextlib.suppress(psutil.NoSuchProcess):
        assert psutil.Process(int((tmp_path / "pid").read_text())).status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("how", ["max_time", "signal"])
def test_a_call_that_swallows_its_interruption_gives_no_sample(how, tmp_path):
    def model(rng):
        value = -1e6
        with contextlib.suppress(BaseException):
            if rng.bit_generator.seed_seq.spawn_key == (0, 0, 0, 40) and not (tmp_path / "mended").exists():
                os.kill(os.getpid(), signal.SIGINT if how == "signal" else 0)
                time.sleep(1000)
            value = rng.random()
        return value

    with contextlib.suppress(KeyboardInterrupt):
        run(model, tmp_path / "s", n=100, max_time=0.5)
    (tmp_path / "mended").touch()
    assert bits(run(model, tmp_path / "s", n=100)) == bits(run(model, n=100))


def test_a_server_that_a_time_out_leaves_out_of_step_stops_the_run():
    echo = "import sys, time\nfor line in sys.stdin: time.sleep(0.7 * (float(line) > 0.999)); print(line.strip())"
    with subprocess.Popen([sys.executable, "-uc", echo], stdin=-1, stdout=-1, text=True, bufsize=1) as server:

        def model(rng):
            server.stdin.write(f"{rng.random()}\n")
            return float(server.stdout.readline())

        with pytest.raises(mc.ModelError, match="out of step"):
            run(model, n=20_000, timeout=0.5, skip_failures=True)


def test_max_time_ends_a_hung_probe(monkeypatch, tmp_path):
    monkeypatch.setattr("mcdist.engine.checks.probing._MIN_CALL_SECONDS", 0.1)
    found = run(sleeper, tmp_path / "s", n=10, params={"at": -1}, max_time=0.2)
    assert (found.status, found.n) == ("budget-exhausted", 0) and "in the probe" in found.notes[0]
    assert not (tmp_path / "s").exists()


@pytest.mark.slow
def test_an_overdue_chunk_is_named_while_the_run_waits(capsys):
    run(sleeper, n=1000, max_time=7)
    assert "Chunk 40 is overdue" in capsys.readouterr().err


SLOW = """
import time
STATE = []

def slow(rng, log, keeps=False):
    with open(log, "a") as file:
        file.write(".")
    time.sleep(0.8)
    if keeps:
        STATE.append(1)
    return rng.random() + len(STATE)
"""


@pytest.mark.slow
def test_a_slow_model_is_announced_and_called_twice_more_than_it_must_be(tmp_path):
    (tmp_path / "m.py").write_text(SLOW)
    words = ("run", "m.py:slow", "-n", 4, "--seed", 1, "--workers", 2, "--store", "s", "-p", "log=calls")
    assert cli(*words, cwd=tmp_path).stderr.startswith("Checking m.py:slow")
    assert (tmp_path / "calls").read_text() == "." * 6
    assert mc.load(tmp_path / "s").estimate().value == run(lambda rng: rng.random(), n=4).estimate().value
    assert "state kept between calls" in cli(*words, "-p", "keeps=true", "--overwrite", cwd=tmp_path, expect=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 0.5])
def test_set_up_that_workers_would_lack_is_never_lost_silently(tmp_path, delay):
    source = (
        f"import math, time\nmath.e = 1\ndef model(rng):\n    time.sleep({delay})\n    return math.e * rng.random()\n"
    )
    (tmp_path / "m.py").write_text(source)
    done = cli("run", "m.py:model", "-n", 4, "--workers", 2, cwd=tmp_path, expect=mc.ClusterError.exit_code)
    assert "do it inside the model" in done.stderr


def test_large_data_goes_in_pieces_and_each_copy_may_change_its_own(client):
    data = np.random.default_rng(0).random((3_000_000, 2))
    column, text = data[:, 1], b"x" * 5_000_000

    def model(rng, n):
        column[0] = 0.5
        return column[rng.integers(len(column), size=n)] + len(text)

    found = run(model, n=1e4)
    for settings in ({}, {"timeout": 60}):
        assert bits(run(model, n=1e4, workers=None, client=client, **settings)) == bits(found)


GUESTS = """
import ctypes, ctypes.util, functools, multiprocessing, signal
import numpy as np
import mcdist as mc

LIBM = ctypes.CDLL(ctypes.util.find_library("m"))
LIBM.modf.argtypes, LIBM.modf.restype = [ctypes.c_double, ctypes.POINTER(ctypes.c_double)], ctypes.c_double
sqrt = LIBM["sqrt"]
sqrt.argtypes, sqrt.restype = [ctypes.c_double], ctypes.c_double

def square(x):
    return x * x

def pooled(rng):
    with multiprocessing.Pool(2) as pool:
        return sum(pool.map(square, rng.random(3)))

@functools.cache
def fibonacci(k):
    return k if k < 2 else fibonacci(k - 1) + fibonacci(k - 2)

def ring(*_):
    raise TimeoutError

signal.signal(signal.SIGALRM, ring)

def alarmed(rng):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        signal.pause()
    except TimeoutError:
        pass
    return rng.random() + fibonacci(40)

def native(rng):
    return sqrt(LIBM.modf(5 + rng.random(), ctypes.c_double()))

if __name__ == "__main__":
    for model in (pooled, alarmed, native):
        here, there = (mc.run(model, n=6, seed=1, workers=workers).estimate().value for workers in (0, 1))
        assert here == there
"""


@pytest.mark.slow
def test_pools_alarms_and_libraries_work_in_a_script(tmp_path):
    (tmp_path / "script.py").write_text(GUESTS)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=200)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled", "alarmed", "native"])
def test_they_work_in_a_file_on_dasks_own_workers(name, client, tmp_path):
    (tmp_path / "guests.py").write_text(GUESTS)
    here = cli_json("run", f"{tmp_path}/guests.py:{name}", "-n", 6, "--seed", 1, "--workers", 0)
    there = run(f"{tmp_path}/guests.py:{name}", n=6, workers=None, client=client)
    assert there.estimate().value == here["estimates"][0]["value"]


def test_a_module_that_sets_up_its_library_does_so_on_workers_too(client, tmp_path):
    (tmp_path / "set_up.py").write_text(
        "import ctypes\nLIBC = ctypes.CDLL(None)\nLIBC.setenv(b'MCDIST_TEST_SET_UP', b'1', 1)\n"
        "def model(rng):\n    return rng.random() + bool(LIBC.getenv(b'MCDIST_TEST_SET_UP'))\n"
        "import mcdist\nmcdist.run(model, n=1e12, workers=0)\n"
    )
    assert_near(run(f"{tmp_path}/set_up.py:model", n=100, workers=None, client=client).estimate(), 1.5)


POOLS = """
import concurrent.futures, joblib, numpy as np
import mcdist as mc

THREADS, PROCESSES = concurrent.futures.ThreadPoolExecutor(2), concurrent.futures.ProcessPoolExecutor(1)

def threads(rng):
    return sum(THREADS.map(abs, rng.random(3)))

def processes(rng):
    return sum(PROCESSES.map(abs, rng.random(3)))

def jobs(rng):
    return sum(joblib.Parallel(2)(map(joblib.delayed(abs), rng.random(3))))

if __name__ == "__main__":
    for model, limit in ((threads, {"timeout": 20}), (jobs, {"timeout": 20}), (processes, {"skip_failures": True})):
        values = {mc.run(model, n=4, seed=1, workers=0, **more).estimate().value for more in ({}, limit, {})}
        assert np.ptp(list(values)) < 1e-12
"""


def test_a_pool_that_has_been_used_still_works_under_supervision(tmp_path):
    (tmp_path / "script.py").write_text(POOLS)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=200)


def test_a_fork_that_is_terminated_at_once_ends():
    with Signals():
        for _ in range(50):
            child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(5,))
            child.start()
            child.terminate()
            child.join()
            assert child.exitcode == -signal.SIGTERM


def test_a_package_from_pip_target_is_a_library_and_still_reaches_the_workers(client, tmp_path, monkeypatch):
    (package := tmp_path / "vendor" / "vendored").mkdir(parents=True)
    (package / "__init__.py").write_text("def shift(x):\n    return x + 1\n")
    (package.parent / "vendored-1.0.dist-info").mkdir()
    (package.parent / "vendored-1.0.dist-info" / "RECORD").write_text("vendored/__init__.py,,\n")
    (tmp_path / "uses.py").write_text("import vendored\ndef model(rng, n):\n    return vendored.shift(rng.random(n))\n")
    monkeypatch.syspath_prepend(package.parent)
    assert_near(run(f"{tmp_path}/uses.py:model", tmp_path / "s", n=100, workers=None, client=client).estimate(), 1.5)
    assert "x + 1" not in json.dumps(json.loads((tmp_path / "s" / "zarr.json").read_text()))
    assert mc.refine(tmp_path / "s", n=200, **HERE).n == 200
