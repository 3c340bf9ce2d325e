"""What people do at a prompt and in scripts."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import mcdist as mc
from mcdist.invocation import worded
from tests.support import HERE, bits, codes, contents, run


def uniform(rng, n, shift=0.0):
    return rng.random(n) + shift


def test_a_run_in_memory_is_refined_and_resumed_and_stays_as_it_was():
    namespace = {}
    exec("def cell(rng, n, shift=0.0):\n    return rng.random(n) + shift", namespace)
    first = run(namespace["cell"], rtol=1e-3, max_n=5000, sweep={"shift": [0]})
    before = bits(first)
    resumed = first.resume(max_n=1e7)
    assert bits(resumed) == bits(run(uniform, rtol=1e-3, sweep={"shift": [0]}))
    refined = resumed.with_interval(0.9).refine(n=2e6, sweep={"shift": [1]})
    assert bits(refined) == bits(run(uniform, n=2e6, sweep={"shift": [0, 1]}))
    assert bits(first) == before == bits(pickle.loads(pickle.dumps(first))) and first.status == "budget-exhausted"
    with pytest.raises(mc.InputError, match='Did you mean "rtol"'):
        first.refine(rtoll=0.1)


def test_a_stored_run_refines_itself_even_when_loaded(tmp_path):
    assert run(lambda rng, n: rng.random(n), tmp_path / "a", n=10).refine(n=20).n == mc.load(tmp_path / "a").n == 20
    run(uniform, tmp_path / "b", n=10)
    assert mc.load(tmp_path / "b").refine(n=20, **HERE).n == 20


def test_an_interrupted_run_keeps_its_estimate(capsys):
    armed = [True]

    def model(rng, n):
        if rng.bit_generator.seed_seq.spawn_key == (0, 0, 0, 50) and armed:
            armed.clear()
            os.kill(os.getpid(), signal.SIGINT)
        return rng.random(n)

    with pytest.raises(KeyboardInterrupt) as caught:
        run(model, n=10_000, chunk_size=100)
    assert caught.value.run.status == "interrupted" and str(caught.value.run) in capsys.readouterr().err
    assert 0 < caught.value.run.n <= 5000
    assert bits(caught.value.run.resume()) == bits(run(model, n=10_000, chunk_size=100))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: run(uniform), r"\(n=1e6\) or a tolerance \(rtol=0.01\)"),
        (lambda: run(lambda rng, n, rate: 0, n=1), r'params=\{"rate": VALUE\}'),
        (lambda: run(lambda rng, n: 1 / 0, n=1), "ZeroDivisionError"),
        (lambda: run(uniform, n=1).refine(), r"\(n=\)"),
        (lambda: mc.compare(uniform, sweep={"shift": [1, 2]}, workers=0), r'params=\{"NAME": VALUE\}'),
    ],
)
def test_an_error_names_keywords_and_comes_with_hardly_a_frame_of_ours(call, words):
    with pytest.raises(mc.Error, match=words) as caught:
        call()
    text = "".join(traceback.format_exception(caught.value))
    assert " --" not in str(caught.value) and text.count(f"{os.path.dirname(mc.__file__)}/") <= 2


def test_commands_become_calls_and_the_models_own_words_stay():
    message = "Lost. To reproduce it: mcdist verify 'it'\"'\"'s here.zarr' --chunk 4 --point 1\nusage: sim --rtol 1"
    assert (
        worded(message) == 'Lost. To reproduce it: mc.verify("it\'s here.zarr", chunk=4, point=1)\nusage: sim --rtol 1'
    )
    assert "max_n=" in run(lambda rng: rng.normal(), rtol=0.01).notes[0]


@pytest.mark.parametrize("name", ["wait", "mean wait", "driver's wait (s)"])
def test_advice_names_an_output_whole(name):
    with pytest.raises(mc.ModelError) as caught:
        run(lambda rng: {"x": rng.random(), name: None}, n=10)
    assert str(caught.value).endswith(f"undefined={[name]}.")


SCRIPT = """
import sys
import mcdist as mc
import neighbour

print("top level")

def own(rng, n):
    return rng.random(n)

for model in (own, neighbour.model, own, neighbour.model):
    store = f"{len(sys.argv)}.zarr"
    sys.argv.append("")
    mc.run(model, store, n=10, workers=0)
    assert mc.refine(store, n=20, workers=0).n == 20
mc.run("neighbour.py:model", n=10, workers=0)
assert sys.modules["neighbour"] is neighbour
"""


def test_an_unguarded_script_runs_and_refines_again_and_again(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "neighbour.py").write_text("def model(rng, n):\n    return rng.random(n)\n")
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True) == "top level\n"


def where(rng, n):
    return {"u": rng.random(n), "shift": np.full(n, float(os.environ.get("SHIFT", 0)))}


@pytest.mark.slow
def test_an_open_client_is_used_if_its_workers_are_fit(capsys):
    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    def unplaced():
        found = run(where, n=100, workers=None)
        assert bits(found) == bits(run(where, n=100))
        return capsys.readouterr().err

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        assert "not used" not in unplaced() and tasks() >= 2
        client.run(lambda: os.environ.update(SHIFT="1"))
        assert (
            'local workers run instead: its workers are not fit: there, it gives other numbers for "shift"'
            in unplaced()
        )
        client.retire_workers(list(client.nthreads()), close_workers=True)
        assert "it has no workers" in unplaced()


def test_a_complete_run_is_repeated_on_a_store_that_cannot_be_written():
    with contextlib.ExitStack() as stack:
        store = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # which another user can reach
        namespace = {}
        exec("def cell(rng, n):\n    return rng.random(n)", namespace)
        first, before = bits(run(namespace["cell"], store, rtol=0.01)), contents(store)
        for folder in (store, *(path for path in store.rglob("*") if path.is_dir())):
            folder.chmod(0o555)
            stack.callback(folder.chmod, 0o755)
        if os.getuid() == 0:  # who may write anywhere
            os.seteuid(65534)
            stack.callback(os.seteuid, 0)
        assert bits(run(namespace["cell"], store, rtol=0.01)) == first
        with pytest.raises(mc.StoreError, match="cannot be written"):
            run(namespace["cell"], store, rtol=1e-3)
        assert contents(store) == before


def test_an_output_that_is_always_zero_costs_the_others_nothing_unless_it_is_named():
    def model(rng, n):
        return {"value": rng.random(n), "overflow": np.zeros(n)}

    found = run(model, rtol=0.01)
    assert (found.status, found.n) == ("complete", run(uniform, rtol=0.01).n)
    assert codes(found.estimate("overflow")) == ["no-variation"] and "tolerance was not applied" in str(found).replace(
        "\n ", ""
    )
    assert run(model, rtol=0.01, max_n=1e5, outputs=["value", "overflow"]).status == "budget-exhausted"


def test_so_does_an_element_of_an_array():
    def path(rng, n):
        return np.c_[np.zeros(n), rng.random(n)]

    found = run(path, rtol=0.01)
    assert found.status == "complete" and found.n < 1e5 and "not applied" in found.estimate().warnings[0].message
    assert run(path, rtol=0.01, max_n=1e5, outputs="value").status == "budget-exhausted"
