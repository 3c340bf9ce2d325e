"""The path that macOS and Windows take, forced here: nothing is forked, and mcdist sees no call that Windows lacks."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcdist as mc
from mcdist import portability
from mcdist.invocation import worded
from tests.clusters import is_alive, started, working, write_models
from tests.support import bits, cli, command, long, pretending, run, saved_n, wait_until

MODELS = """
import os, time
import numpy as np

TABLE = np.arange(1_000_000.0)  # large enough to travel in a file

def unruly(rng, gently=False):
    stage, _, _, number = rng.bit_generator.seed_seq.spawn_key
    if stage == 0 and number in (5, 40):
        return np.nan if gently else time.sleep(1000) if number == 5 else os._exit(3)
    return TABLE[np.random.randint(len(TABLE))]

def sleeper(rng):
    time.sleep(1000 * (rng.bit_generator.seed_seq.spawn_key == (0, 0, 0, 40)))
    return rng.random()

def deaf(rng):
    while True:
        try:
            return sleeper(rng)
        except BaseException:
            continue
"""


@pytest.fixture
def portable(tmp_path, monkeypatch):
    """From here on, new processes lack POSIX."""
    (tmp_path / "models.py").write_text(MODELS)
    monkeypatch.chdir(tmp_path)
    for name, value in pretending(posix=False).items():
        monkeypatch.setenv(name, value)


def test_every_module_imports_and_the_help_is_printed(portable):
    code = (
        "import importlib, pkgutil, mcdist, mcdist.portability as portability\n"
        "assert not hasattr(portability.os, 'fork') and not portability.can_fork()\n"
        "for module in pkgutil.walk_packages(mcdist.__path__, 'mcdist.'):\n"
        "    if not module.name.endswith(('__main__', '.windows')): importlib.import_module(module.name)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=200)
    assert "Commands:" in cli("--help").stdout


@pytest.mark.slow
def test_spawned_workers_are_replaced_end_with_the_driver_and_give_the_same_bits(portable, tmp_path):
    models, marks = write_models(tmp_path)
    flags = ("--chunk-size", 64, "--seed", 1, "--workers", 2, "--store", "run.zarr", "-p", f"marks={marks}")
    with started(command("run", f"{models}:nap", "-n", 1e9, *flags)) as driver:
        first = wait_until(lambda: len(found := working(marks, driver.pid)) == 2 and found, 120)
        assert all("local_worker" in " ".join(psutil.Process(pid).cmdline()) for pid in first)
        os.kill(first[0], signal.SIGKILL)
        wait_until(lambda: set(working(marks, driver.pid)) - set(first) and saved_n("run.zarr"), 120)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        wait_until(lambda: not any(is_alive(process.pid) for process in family), 30)
    cli("refine", "run.zarr", "-n", n := saved_n("run.zarr") + 100, "--workers", 0)
    found = mc.load("run.zarr").estimate()
    expected = run(f"{models}:nap", n=n, chunk_size=64, params={"seconds": 0}).estimate()
    assert (found.n, found.value, found.stderr) == (n, expected.value, expected.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [long(0), 1])
def test_hangs_and_crashes_are_survived_as_in_a_fork(portable, workers):
    flags = ("-n", 60, "--seed", 1, "--timeout", 0.5, "--skip-failures", "--workers", workers, "--store", "run.zarr")
    cli("run", "models.py:unruly", *flags)
    found = mc.load("run.zarr").estimate()
    expected = run("models.py:unruly", n=60, params={"gently": True}, skip_failures=True).estimate()
    assert (found.value, found.stderr) == (expected.value, expected.stderr)
    assert found.details["failures"].keys() == {"time-out", "crash"}


@pytest.mark.slow
def test_a_time_budget_ends_a_hang_and_ctrl_c_still_works_under_one(portable):
    words = ("run", "models.py:sleeper", "-n", 100, "--seed", 1, "--workers", 0)
    assert "Chunk 40 is overdue" in " ".join(cli(*words, "--max-time", 1, expect=3).stdout.split())
    with started(command(*words, "--max-time", 200, "--store", "run.zarr"), stderr=subprocess.PIPE) as driver:
        assert any("overdue" in line for line in driver.stderr)
        driver.send_signal(signal.SIGINT)
        assert driver.wait(30) == 130


@pytest.mark.slow
def test_a_background_run_is_cancelled_in_a_call_that_hangs(portable, tmp_path):
    cli("submit", "models.py:sleeper", "-n", 100, "--seed", 1, "--workers", 0, "--store", "run.zarr")
    wait_until(lambda: "overdue" in (tmp_path / "run.zarr.log").read_text())
    assert "cancelled" in cli("cancel", "run.zarr").stdout


def test_set_up_that_a_new_interpreter_lacks_is_never_lost_silently(portable, tmp_path):
    (tmp_path / "m.py").write_text("import math\nmath.e = 1\ndef model(rng):\n    return math.e * rng.random()\n")
    said = cli("run", "m.py:model", "-n", 4, "--workers", 0, "--timeout", 60, "-q", expect=2).stderr
    assert "do it inside the model" in said and said.count("\n") == 1


def test_the_variable_forces_it_and_only_a_time_out_needs_a_model_that_can_be_sent(monkeypatch, capsys):
    monkeypatch.setenv("MCDIST_START_METHOD", "spawn")
    unsendable = (step for step in range(1))

    def model(rng):
        return rng.random() * bool(unsendable)

    assert run(model, n=10, skip_failures=True).n == 10
    assert capsys.readouterr().err.count("a crash of the model will end the program") == 1
    with pytest.raises(mc.InputError, match=r"timeout.* in a process of its own.*generator.*inside the model"):
        run(model, n=10, timeout=60)
    monkeypatch.setenv("MCDIST_START_METHOD", "thread")
    with pytest.raises(mc.InputError, match="can only be fork or spawn"):
        run(model, n=10, workers=1)


def test_macos_never_forks_and_its_workers_pin_accelerate(monkeypatch):
    def model(rng, n, driver=os.getpid()):  # noqa: B008
        assert os.getpid() == driver or os.environ["VECLIB_MAXIMUM_THREADS"] == "1"
        return rng.random(n)

    assert bits(run(model, n=100, workers=1)) == bits(run(model, n=100))
    monkeypatch.setattr(sys, "platform", "darwin")
    assert not portability.can_fork()


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 20_000), st.integers(0, 20_000), st.integers(0, 20_000))
def test_part_of_a_file_is_read_without_pread(size, start, count):
    data = os.urandom(size)
    with open(portability.anonymous_file(), "wb", buffering=0) as file, pytest.MonkeyPatch.context() as patch:
        file.write(data)
        patch.delattr(os, "pread")
        assert portability.read_at(file.fileno(), count, start) == data[start : start + count]


@pytest.mark.parametrize("path", [r"C:\runs\a.zarr", r"C:\my runs\a.zarr", r"C:\it's\a.zarr"])
def test_a_windows_path_in_a_message_can_be_typed_into_cmd_and_into_python(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        word = portability.shell_word(path)
    assert word in (path, f'"{path}"') and worded(f"mcdist resume {word}") == f"mc.resume({path!r})"


@pytest.mark.slow
def test_a_time_budget_ends_a_hang_that_no_signal_can(portable):
    assert "ran out" in cli("run", "models.py:deaf", "-n", 99, "--workers", 0, "--max-time", 3, expect=3).stdout


STRICT = """
import warnings
import numpy as np
import mcdist as mc

np.seterr(all="raise")
warnings.simplefilter("error", UserWarning)

def fails(rng):
    if (u := rng.random()) < 0.01:
        warnings.warn("no convergence")
    return float(np.minimum(np.exp(np.float64(717 * u)), 1))

def catches(rng):
    try:
        return fails(rng)
    except (FloatingPointError, UserWarning):
        return 0.0

def tiny(rng):  # its summaries underflow too, which is no error
    return np.float64(10) ** (-320 * rng.random())

for model, settings in ((fails, {"skip_failures": True}), (catches, {}), (tiny, {"skip_failures": True})):
    here, there = (mc.run(model, n=2000, seed=1, workers=workers, **settings).estimate() for workers in (0, 1))
    assert (here.value, here.details) == (there.value, there.details)
    assert here.details["failed"] > 10 if settings else here.value < 0.995
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_errors_that_a_script_turns_on_are_raised_wherever_the_model_runs(method, tmp_path):
    (tmp_path / "script.py").write_text(STRICT)
    env = os.environ | {"MCDIST_START_METHOD": method}
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=env, check=True, timeout=200)


POOLED = """
import multiprocessing, sys
import mcdist as mc

SCALE = float(sys.argv[1]) if __name__ != "pooled" else 2.0

def scaled(x):
    return SCALE * x

def model(rng):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(scaled, [rng.random()])

if __name__ == "__main__":
    assert mc.run(model, n=2, seed=1, workers=1, max_time=100).n == 2
"""


@pytest.mark.slow
def test_a_model_may_spawn_a_pool_of_its_own(tmp_path):
    (tmp_path / "pooled.py").write_text(POOLED)
    subprocess.run([sys.executable, "pooled.py", "2"], cwd=tmp_path, check=True, timeout=200)
    cli("run", "pooled.py:model", "-n", 2, "--workers", 1, "--max-time", 100, cwd=tmp_path)
