"""The same bits, however the work was done."""

import random
import subprocess
import time

import dask
import numpy as np
import pytest

import mcdist as mc
from jobs.expectations import bridge, walk_max
from tests.support import HERE, JOBS, assert_near, bits, cli_json, command, run, saved_n, wait_until

N = 3_000_017


@pytest.fixture(scope="module")
def reference():
    return bits(run(bridge, n=N))


@pytest.mark.parametrize("workers", [1, 2])
def test_any_number_of_workers(reference, workers):
    assert bits(run(bridge, n=N, workers=workers)) == reference


@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "processes", "distributed"])
def test_a_graph_on_any_scheduler(reference, scheduler, client):
    graph = mc.graph(bridge, n=N, seed=1)
    assert dask.is_dask_collection(graph)
    assert bits(graph.compute(scheduler=client if scheduler == "distributed" else scheduler)) == reference


def test_a_graph_is_lazy_and_takes_methods_and_sweeps():
    drawn = []

    def counted(rng, n):
        drawn.append(n)
        return rng.random(n)

    mc.graph(counted, n=1e12, seed=1)
    assert sum(drawn) < 1e5
    settings = {"n": 20_000, "seed": 1, "method": "sobol", "sweep": {"steps": [2, 5]}}
    assert bits(mc.graph(walk_max, **settings).compute(scheduler="threads")) == bits(run(walk_max, **settings))


def test_uneven_refinements(reference, tmp_path, client):
    run(bridge, tmp_path / "s", n=1)
    for n in (999, 16_384, 16_385, 700_001, 650_000):
        mc.refine(tmp_path / "s", n=n, **HERE)
    assert bits(mc.refine(tmp_path / "s", n=N, client=client, progress=False)) == reference


def test_matrix_products_do_not_depend_on_blas_threads(client):
    def model(rng, n):
        return (rng.standard_normal((n, 400)) @ np.linspace(0, 1, 400 * 300).reshape(400, 300)).max(axis=1)

    assert bits(run(model, n=3000)) == bits(run(model, n=3000, workers=None, client=client))


@pytest.mark.slow
def test_ten_kills_at_random_moments(tmp_path):
    """The model sleeps while a file exists, so that the run lasts through every kill on any machine."""
    (tmp_path / "slow.py").write_text(
        "import os, time\n\ndef model(rng, n):\n"
        f"    time.sleep(0.02 * os.path.exists({str(tmp_path / 'slowly')!r}))\n    return rng.exponential(size=n)\n"
    )
    (tmp_path / "slowly").touch()
    model, store, moments = f"{tmp_path}/slow.py:model", tmp_path / "s", random.Random(1)
    words = ("run", model, "--store", store, "-n", "10000123", "--seed", 1, "--chunk-size", 1000, "-q")
    saved = [0]
    for kill in range(10):
        with subprocess.Popen(command(*words, "--workers", 2 if kill % 3 == 0 else 0)) as driver:
            if kill % 2:  # half of the kills follow a commit; the others fall anywhere, start-up included
                wait_until(lambda: saved_n(store) > saved[-1])
            time.sleep(moments.uniform(0, 0.3 if kill % 2 else 2.5))
            driver.kill()
        saved.append(saved_n(store))
    assert saved == sorted(saved) and 0 < saved[-1] < 1e7
    (tmp_path / "slowly").unlink()
    cli_json(*words, "--workers", 0)
    assert bits(mc.load(store)) == bits(run(model, n=10_000_123, chunk_size=1000))


def test_merging_counts_each_stream_once(tmp_path):
    short, long, other = (tmp_path / name for name in "abc")
    run(bridge, short, n=30_001)
    first, second = run(bridge, long, n=50_001).estimate(), run(bridge, other, n=20_000, seed=2).estimate()
    assert bits(mc.merge([short, long, long], tmp_path / "same")) == bits(mc.load(long))
    merged = mc.merge([short, other, long], tmp_path / "all")
    assert merged.n == 70_001 and merged.history[-1]["duplicates"] == 30_001
    assert merged.estimate().value == pytest.approx((50_001 * first.value + 20_000 * second.value) / 70_001, rel=1e-14)
    assert bits(mc.merge([other, tmp_path / "all", long], tmp_path / "again")) == bits(merged)

    grown = mc.refine(tmp_path / "all", n=200_000, **HERE)
    assert grown.n == 200_000
    assert_near(grown.estimate(), 1339 / 1440)
    mc.refine(long, n=100_000, **HERE)
    assert bits(mc.merge([long, tmp_path / "all"])) == bits(grown)


def test_merging_refuses_other_experiments_and_an_occupied_output(tmp_path):
    run(walk_max, tmp_path / "a", n=100)
    run(walk_max, tmp_path / "b", n=100, seed=2, params={"steps": 3})
    run(f"{JOBS}/expectations.py:bridge", tmp_path / "c", n=100, seed=2)
    for other, named in (("b", "steps is 3"), ("c", "name is bridge")):
        with pytest.raises(mc.InputError, match=named):
            mc.merge([tmp_path / "a", tmp_path / other], tmp_path / "out")
    with pytest.raises(mc.InputError, match="already holds a run"):
        mc.merge([tmp_path / "a"], tmp_path / "b")
    assert not (tmp_path / "out").exists()


def test_verify_notices_a_model_that_depends_on_more_than_rng(tmp_path):
    hidden = np.zeros(1)

    def model(rng, n):
        return rng.random(n) + hidden[0] * (n > 1024)  # which the probe does not see

    run(model, tmp_path / "s", n=100_000)
    assert mc.verify(tmp_path / "s", model=model).recomputed > 0
    assert mc.verify(tmp_path / "s", model=model, chunk=3).recomputed == 1
    hidden[0] = 1e-3
    with pytest.raises(mc.StoreError, match="not what the model gives now"):
        mc.verify(tmp_path / "s", model=model)
