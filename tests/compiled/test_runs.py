"""Runs with the fast generator: users' models, missing Numba, and the advice to try it."""

import os

import numba
import numpy as np
import pytest

import mcdist as mc
from jobs.expectations import bridge
from mcdist.engine.draws import advice
from tests.clusters import HandCluster
from tests.support import JOBS, assert_near, bits, cli, cli_json, run

BRIDGE = f"{JOBS}/expectations.py:bridge"
WITHOUT_NUMBA = 'import sys\nsys.modules["numba"] = None\n'


def mixed(rng, n):
    return rng.normal(size=n) + rng.poisson(3, n) + np.random.exponential(2, n)


@numba.njit
def compiled(rng, n):
    return rng.random(n) + np.random.random(n)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "truth"), [(mixed, 5), (compiled, 1)])
def test_models_that_draw_elsewhere_too(model, truth, client):
    here = run(model, n=10**5, generator="fast")
    assert_near(here.estimate(), truth)
    assert bits(here) == bits(run(model, n=10**5, generator="fast", workers=None, client=client))


def test_a_sample_is_replayed_with_its_draws(tmp_path):
    def total(rng, n):
        x, y = rng.normal(size=n), rng.gamma(2, size=n)
        return x + y

    result = run(total, tmp_path / "run.zarr", n=40_000, generator="fast", keep=True)
    sample = mc.replay(tmp_path / "run.zarr", 35_000, model=total)
    assert sample.draws["x"] + sample.draws["y"] == result.samples()["value"][35_000]


def test_it_does_not_extend_a_run_of_another_generator(tmp_path):
    run(bridge, tmp_path / "run.zarr", n=100)
    with pytest.raises(mc.InputError, match="generator"):
        run(bridge, tmp_path / "run.zarr", n=200, generator="fast")


@pytest.mark.slow
def test_without_numba_a_store_is_read_and_a_run_is_refused_before_it_starts(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_NUMBA)
    without = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    flags = "--generator", "fast", "-n", 1000, "--method", "sobol", "--workers", 0
    made = cli_json("run", BRIDGE, "--store", "made.zarr", *flags, cwd=tmp_path)
    assert cli_json("show", "made.zarr", **without)["estimates"] == made["estimates"]
    for words in ("run", BRIDGE, "--store", "new.zarr", *flags), ("refine", "made.zarr", "-n", 10**4):
        assert 'pip install "mcdist[fast]"' in cli(*words, expect=2, **without).stderr
    assert not (tmp_path / "new.zarr").exists()
    disabled = {"env": os.environ | {"NUMBA_DISABLE_JIT": "1"}}
    assert "NUMBA_DISABLE_JIT is set" in cli("run", BRIDGE, *flags, expect=2, **disabled).stderr


@pytest.mark.slow
def test_a_worker_without_numba_is_named(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_NUMBA)
    with HandCluster(tmp_path) as cluster:
        cluster.worker(env={"PYTHONPATH": str(tmp_path)})
        with pytest.raises(mc.ClusterError, match=r"tcp://127.0.0.1:\d+.*needs Numba.*mcdist\[fast\]"):
            run(bridge, n=1000, generator="fast", workers=None, client=cluster.address)


def drawing(rng, n):
    return rng.gamma(0.5, size=(n, 20))[:, 0]


def counting(rng, n):
    return rng.poisson(5, (n, 20))[:, 0] + rng.random(n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings", "count"), [(drawing, {}, 1), (counting, {}, 0), (drawing, {"generator": "numpy"}, 0)]
)
def test_a_long_run_says_once_if_draws_take_most_of_it(model, settings, count, monkeypatch, capfd):
    monkeypatch.setattr(advice, "_LONG_SECONDS", 0.2)
    monkeypatch.setattr(advice, "_SETTLING_SECONDS", 0.0)
    run(model, n=10**12, max_time=3, progress=True, **settings)
    assert capfd.readouterr().err.count("Drawing random numbers takes") == count
