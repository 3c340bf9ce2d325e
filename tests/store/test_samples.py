"""Kept samples: the same rows however a run is computed, in arrays that xarray reads by itself."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import mcdist as mc
from mcdist.engine import keeping, session
from mcdist.store import samples
from mcdist.store.sample_arrays import SampleArray
from mcdist.store.writer import Writer
from tests.support import HERE, bits, cli, command, contents, run, saved_n, wait_until


def wealth(rng, n, steps=3):
    path = (1 + rng.normal(0.05, 0.15, (steps, n))).T.cumprod(axis=1)  # so a short chunk is no prefix of a whole one
    return {"final": path[:, -1], "path": path}


def same(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def opened(store, group="samples"):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xarray.open_zarr(store, group=group)


@pytest.fixture
def small_budget(monkeypatch):
    """Rows that leave the driver after a few hundred values, and tiles as small."""
    for module in (samples, keeping):
        monkeypatch.setattr(module, "MAX_WAITING_VALUES", 2**10)
    monkeypatch.setattr(samples, "_MIN_TILE_VALUES", 2**7)
    monkeypatch.setattr(keeping, "_MAX_TASK_VALUES", 2**9)


def test_the_samples_are_those_of_the_estimates_and_xarray_reads_them(tmp_path):
    result = run(wealth, tmp_path, n=100_001, keep=True)
    table, arrays = result.samples(), opened(tmp_path)
    assert list(table) == ["final", "path[0]", "path[1]", "path[2]"] and table.index.name == "sample"
    assert table["final"].mean() == pytest.approx(result.estimate("final").value, rel=1e-13)
    assert arrays["final"].dims == ("sample",) and arrays["path"].shape == (100_001, 3)
    assert np.array_equal(arrays["path"], table.iloc[:, 1:])
    assert bits(result) == bits(run(wealth, n=100_001))
    same(table, run(wealth, n=100_001, keep=True).samples())
    same(table, mc.graph(wealth, n=100_001, keep=True, seed=1).compute(scheduler="synchronous").samples())


@pytest.mark.slow
def test_the_rows_leave_the_driver(tmp_path, small_budget, monkeypatch):
    waiting, finish = [], samples.SampleWriter.finish

    def measuring(self):
        waiting.append(sum(rows.size for rows in self._ledger.points[0].tracks[0].rows.values()))
        finish(self)

    monkeypatch.setattr(samples.SampleWriter, "finish", measuring)
    result = run(wealth, tmp_path, atol=0.003, max_n=16_000, chunk_size=64, keep=True)
    assert 4 * result.n > 15 * max(waiting)
    same(result.samples(), run(wealth, n=result.n, chunk_size=64, keep=True).samples())


def test_rows_whose_writing_fails_are_written_later(tmp_path, small_budget, monkeypatch):
    write, calls = SampleArray.write, itertools.count(1)

    def flaky(self, tile, pieces):
        if next(calls) in (3, 10, 11, 30):
            raise OSError("a passing fault")
        write(self, tile, pieces)

    monkeypatch.setattr(SampleArray, "write", flaky)
    run(wealth, tmp_path, n=8000, chunk_size=64, keep=True)
    assert next(calls) > 30
    same(mc.load(tmp_path).samples(), run(wealth, n=8000, chunk_size=64, keep=True).samples())


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 700), min_size=2, max_size=4), st.sampled_from([True, 1, 100, 333]))
def test_any_steps_of_refinement_keep_the_rows_of_a_direct_run(tmp_path_factory, sizes, keep):
    store = tmp_path_factory.mktemp("stepped")
    result = run(wealth, store, n=sizes[0], chunk_size=50, keep=keep)
    for n in sizes[1:]:
        result = result.refine(n=n)
    direct = run(wealth, n=max(sizes), chunk_size=50, keep=keep).samples()
    same(mc.load(store).samples(), direct)
    assert np.array_equal(opened(store)["final"], direct["final"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["write", "finish", "_save", "publish"])
def test_a_death_at_any_step_of_a_commit_loses_and_doubles_nothing(tmp_path, small_budget, monkeypatch, method):
    class Death(BaseException):
        pass

    owner = Writer if method == "_save" else samples.SampleWriter
    real, shared = getattr(owner, method), {"chunk_size": 50, "keep": True}
    for name in ("_COMMIT_SECONDS", "_MAX_COMMIT_SECONDS"):
        monkeypatch.setattr(session, name, 0)
    run(wealth, tmp_path / "first", n=120, **shared)
    for calls in range(1, 5):
        store, left = shutil.copytree(tmp_path / "first", tmp_path / str(calls)), iter(range(calls - 1))

        def dying(self, *args, left=left, **kwargs):
            real(self, *args, **kwargs)
            if next(left, None) is None:
                shutil.copytree(store, f"{store}-dead")  # noqa: B023
                raise Death

        with monkeypatch.context() as patch, pytest.raises((Death, FileExistsError)):
            patch.setattr(owner, method, dying)
            mc.refine(store, n=2020, model=wealth, **HERE)
        dead = mc.load(f"{store}-dead")
        same(dead.samples(), run(wealth, n=dead.n, **shared).samples())
        shorter = mc.refine(dead.store, n=dead.n + 7, model=wealth, **HERE)
        same(shorter.samples(), run(wealth, n=dead.n + 7, **shared).samples())
        assert np.array_equal(opened(dead.store)["final"], shorter.samples()["final"])
        same(shorter.refine(n=2020).samples(), run(wealth, n=2020, **shared).samples())


def test_sigkills_on_two_workers_change_no_row(tmp_path):
    model, store = tmp_path / "slow.py", tmp_path / "slow.zarr"
    model.write_text(
        "import os, time\n"
        "def slow(rng, n):\n"
        "    time.sleep(float(os.environ.get('PAUSE', 0)) * n)\n"
        "    return rng.random((2, n)).T\n"
    )
    run(f"{model}:slow", store, n=130, chunk_size=100, keep=True)
    for _ in range(2):
        before, words = saved_n(store), command("refine", store, "-n", 300_030, "--workers", 2, "--quiet")
        with subprocess.Popen(words, env=os.environ | {"PAUSE": "1e-4"}, start_new_session=True) as driver:
            try:
                wait_until(lambda before=before: saved_n(store) > before)
            finally:
                os.killpg(driver.pid, signal.SIGKILL)
    assert len(mc.load(store).samples()) == saved_n(store) < 300_030
    direct = run(f"{model}:slow", n=300_030, chunk_size=100, keep=True).samples()
    same(mc.resume(store, workers=2, progress=False).samples(), direct)
    assert np.array_equal(opened(store)["value"], direct)
    assert np.array_equal(mc.replay(store, 200_077)["value"], direct.loc[200_077])


def test_a_sweep_has_an_axis_of_points_which_a_single_run_gains(tmp_path):
    run(wealth, tmp_path, n=300, keep=True, params={"steps": 2})
    result = mc.refine(tmp_path, n=500, sweep={"steps": [4]}, model=wealth, **HERE)
    arrays, table = opened(tmp_path), result.samples()
    assert arrays["path"].shape == (2, 500, 4) and arrays["steps"].values.tolist() == [2, 4]
    assert np.isnan(arrays["path"][0, :, 2:]).all() and list(table)[:2] == ["steps", "final"]
    for index, steps in enumerate((2, 4)):
        same(result.samples(steps=steps), direct := run(wealth, n=500, keep=True, params={"steps": steps}).samples())
        assert np.array_equal(arrays["final"][index], direct["final"])
        assert np.array_equal(table[table["steps"] == steps]["final"], direct["final"])


def test_a_large_sweep_shares_tiles(tmp_path):
    def shifted(rng, n, shift):
        return rng.random(n) + shift

    run(shifted, tmp_path, n=20, sweep={"shift": range(70)}, keep=True)
    values = opened(tmp_path)["value"].values
    assert np.allclose(values - np.arange(70)[:, None], values[0]) and values.shape == (70, 20)
    assert len(list((tmp_path / "samples" / "value").glob("c.*"))) == 5


@pytest.mark.parametrize("keep", [True, 150])
def test_a_merge_keeps_each_seed_once_and_can_be_refined(tmp_path, keep):
    def table(seed, n):
        return run(wealth, n=n, seed=seed, keep=True, chunk_size=32).samples()

    sizes = {"a": (2, 70), "b": (1, 100), "c": (2, 90)}
    stores = [run(wealth, tmp_path / k, seed=s, n=n, keep=keep, chunk_size=32).store for k, (s, n) in sizes.items()]
    for merged in (mc.merge(stores), mc.merge(stores, tmp_path / "all")):
        assert np.array_equal(
            merged.samples(), pd.concat([table(1, 100), table(2, 90)])[: None if keep is True else keep]
        )
    grown = mc.refine(tmp_path / "all", n=300, model=wealth, **HERE)
    assert np.array_equal(grown.samples(), pd.concat([table(1, 100), table(2, 200)])[: None if keep is True else keep])
    assert np.array_equal(opened(tmp_path / "all")["final"], grown.samples()["final"])
    assert mc.replay(grown, 120)["final"] == grown.samples()["final"][120]


def test_a_run_can_begin_to_keep_later_and_never_drops_what_it_has(tmp_path):
    shared = {"n": 1030, "chunk_size": 50}
    whole = run(wealth, keep=True, **shared)
    with pytest.raises(mc.InputError, match=r"kept no samples.*keep=True"):
        run(wealth, tmp_path, **shared).samples()
    for keep, expected in ((70, 70), (None, 70), (True, 1030), (5, 1030)):
        result = run(wealth, tmp_path, keep=keep, **shared)
        same(mc.load(tmp_path).samples(), whole.samples()[:expected])
        assert bits(result) == bits(whole) and result.status == "complete"


@pytest.mark.parametrize("harm", ["missing", "corrupt", "metadata", "group"])
def test_lost_samples_are_reported_and_resume_recomputes_them(tmp_path, small_budget, harm):
    before = run(wealth, tmp_path, n=1030, chunk_size=50, keep=True).samples()
    tile = tmp_path / "samples" / "final" / "c.3"
    if harm == "corrupt":
        tile.write_bytes(tile.read_bytes()[:-1] + b"?")
    elif harm == "group":
        shutil.rmtree(tmp_path / "samples")
    else:
        (tile if harm == "missing" else tile.with_name("zarr.json")).unlink()
    for read in (mc.load(tmp_path).samples, lambda: mc.verify(tmp_path, model=wealth)):
        with pytest.raises(mc.StoreError, match=r"kept samples are lost.*resume"):
            read()
    same(mc.resume(tmp_path, model=wealth, **HERE).samples(), before)
    assert mc.verify(tmp_path, model=wealth).bit_identical and not mc.load(tmp_path).notes


def test_an_overwritten_or_refined_store_never_passes_for_an_older_run(tmp_path):
    first = run(wealth, tmp_path, n=100, keep=True)
    second = first.refine(n=200)
    with pytest.raises(mc.InputError, match="refined or overwritten"):
        first.samples()
    run(lambda rng, n: rng.random(n), tmp_path, n=200, keep=10, overwrite=True)
    assert list(opened(tmp_path)) == ["value"]
    with pytest.raises(mc.InputError, match="refined or overwritten"):
        second.samples()


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({"method": "stratified", "options": {"allocation": "neyman"}}, 1.6487212707),
        ({"method": "cross-entropy", "exceeds": float(np.exp(5))}, 2.8665157e-7),
    ],
)
def test_the_weights_give_the_estimate(options, truth):
    result = run(lambda rng, n: np.exp(rng.standard_normal(n)), n=20_000, keep=True, **options)
    table = result.samples()
    values = table["value"] > options["exceeds"] if "exceeds" in options else table["value"]
    assert (table["weight"] * values).mean() == pytest.approx(result.estimate().value, rel=1e-12)
    assert result.estimate().value == pytest.approx(truth, rel=0.1) and table["weight"].std() > 0.1
    assert mc.replay(result, 12_345).weight == table["weight"][12_345]


def test_a_models_own_weights_are_kept_beside_an_output_of_that_name():
    @mc.experiment(log_weight="log_w")
    def shifted(rng, n):
        z = rng.standard_normal(n) + 1
        return {"weight": z, "log_w": 0.5 - z}

    table = run(shifted, n=100, keep=True).samples()
    assert np.array_equal(table["sample_weight"], np.exp(table["log_w"]))


@pytest.mark.parametrize("chunk_size", [None, 7])
def test_text_undefined_and_failed_values_are_kept_as_they_were(tmp_path, chunk_size):
    def visit(rng):
        u = rng.random()
        if u < 0.1:
            raise ValueError("no")
        return {"u": u, "kind": f"=rare{u:.4f}" if u > 0.995 else "ab"[u > 0.5], "wait": u if u > 0.3 else None}

    result = run(visit, tmp_path, n=1500, keep=True, undefined="wait", skip_failures=True, chunk_size=chunk_size)
    table = result.samples()
    u, failed = table["u"], table["u"].isna()
    assert (
        list(table.index[failed]) == result.failed_samples() and failed.sum() == result.estimate("u").details["failed"]
    )
    expected = ["" if np.isnan(x) else f"=rare{x:.4f}" if x > 0.995 else "ab"[x > 0.5] for x in u]
    assert list(table["kind"]) == expected == list(opened(tmp_path)["kind"].values) and (u > 0.995).any()
    assert np.array_equal(table["wait"], u.where(u > 0.3), equal_nan=True)
    result.export_samples(tmp_path / "out.csv")
    assert "'=rare" in (tmp_path / "out.csv").read_text()


def test_any_name_of_an_output_is_safe_in_the_store(tmp_path):
    names = ["../up", "a/b", "zarr.json", "__x", "sample", "point", "a:b", ".", "x" * 300, "x" * 301, "Δ t", "S", "s"]
    store = tmp_path / "inner" / "store"
    result = run(lambda rng, n: {name: rng.random(n) for name in names}, store, n=50, keep=True)
    assert list(result.samples()) == names and [path.name for path in tmp_path.rglob("up*")] == []
    found = {array.attrs["output"]: array.values for array in opened(store).values()}
    assert all(np.array_equal(found[name], result.samples()[name]) for name in names)
    assert len(opened(store, "estimates")) == 1 + 5 * len(names)


def test_exports_hold_every_bit(tmp_path):
    result = run(wealth, tmp_path / "s", n=300, sweep={"steps": [1, 2]}, keep=True)
    expected = result.samples().reset_index()[["steps", "sample", "final", "path[0]", "path[1]"]]
    cli("samples", tmp_path / "s", "-o", tmp_path / "out.parquet")
    same(pd.read_parquet(tmp_path / "out.parquet"), expected)
    header, *lines = cli("samples", tmp_path / "s", "-p", "steps=2").stdout.splitlines()
    assert header == "sample,final,path[0],path[1]"
    assert np.array_equal(np.loadtxt(lines, delimiter=","), result.samples(steps=2).reset_index())
    for name, message in (("out.xlsx", "must end in .csv"), ("none/out.csv", "cannot be written")):
        with pytest.raises(mc.InputError, match=message):
            result.export_samples(tmp_path / name)


def test_a_large_size_is_announced_and_one_that_cannot_fit_is_refused(tmp_path, capsys):
    with pytest.raises(mc.InputError, match=r"takes 3\.2 PB, and .* has .* free.*keep=N"):
        run(wealth, tmp_path / "huge", n=1e14, keep=True)
    assert not (tmp_path / "huge").exists()
    with pytest.raises(mc.InputError, match="takes 1 TB, and memory"):  # 999.68 GB
        run(wealth, n=3.124e10, keep=True)
    with pytest.raises(mc.InputError, match=r"memory may hold.*store="):
        run(wealth, n=1e9, keep=True)
    run(wealth, tmp_path / "brief", n=1e7, max_time=0.01, keep=True)
    assert "Keeping 10,000,000 samples takes 320 MB" in capsys.readouterr().err


def test_methods_without_samples_refuse_keep():
    with pytest.raises(mc.InputError, match='"subset" has no samples to keep'):
        run(wealth, exceeds={"final": 3}, n=100, method="subset", keep=True)
    with pytest.raises(mc.InputError, match="thinned draws"):
        run(mc.chain(0.0, mc.laws.RandomWalk(lambda x: -x * x / 2)), n=100, keep=True)


@pytest.mark.parametrize(
    "sweep", [None, {"steps": [3, 2]}, {"steps": [3, 2], "scale": [2.5, 1]}, [{"steps": 1}, {"steps": 2, "scale": 3}]]
)
def test_xarray_opens_the_estimates_as_to_xarray_gives_them(tmp_path, sweep):
    def scaled(rng, n, steps=2, scale=1):
        return {"path": scale * rng.random((n, steps)), "shares": pd.DataFrame(rng.random((n, 2)), columns=["a", "b"])}

    result = run(scaled, tmp_path, n=100, sweep=sweep, quantiles=0.5).refine(n=200)
    stored, expected = opened(tmp_path, "estimates").load(), result.to_xarray()
    assert stored.attrs == expected.attrs and set(stored.variables) == set(expected.variables)
    assert set(stored.coords) == set(expected.coords)
    for name, variable in expected.variables.items():
        assert stored[name].dims == variable.dims
        assert json.dumps(stored[name].values.tolist()) == json.dumps(variable.values.tolist())


def test_reading_changes_nothing(tmp_path):
    result = run(wealth, tmp_path, n=100, keep=True)
    before = contents(tmp_path)
    assert mc.replay(tmp_path, 5, model=wealth)["final"] == result.samples()["final"][5]
    assert contents(tmp_path) == before
