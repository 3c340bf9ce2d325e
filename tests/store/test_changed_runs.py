"""A stored run whose model, libraries or purpose changed: pooling two models, overwriting, and new random streams."""

import contextlib
import json
import subprocess

import numpy as np
import pytest

import mcdist as mc
from tests.support import (
    HERE,
    JOBS,
    assert_near,
    bits,
    cli,
    cli_json,
    codes,
    command,
    contents,
    run,
    saved_n,
    wait_until,
)

MODEL = "def model(rng, n, kind=0):\n    return rng.normal({} if kind == 0 else {}, 1, n)\n"


@pytest.fixture
def job(tmp_path):
    def written(first=0, second=0):
        (tmp_path / "job.py").write_text(MODEL.format(first, second))
        return f"{tmp_path}/job.py:model"

    return written


def test_every_later_view_of_two_pooled_models_warns(job, tmp_path):
    store = tmp_path / "s"
    run(job(0), store, n=1000)
    job(10)
    with pytest.raises(mc.InputError) as refusal:
        mc.refine(store, n=2000, **HERE)
    assert 0 < str(refusal.value).index("overwrite=True") < str(refusal.value).index("allow_changes=True")
    pooled = mc.refine(store, n=2000, allow_changes=True, **HERE)
    run(job(10), tmp_path / "other", n=1000, seed=2)
    later = mc.refine(store, rtol=0.1, **HERE)
    for view in (pooled, later, mc.load(store).with_interval(0.9), mc.merge([tmp_path / "other", store])):
        assert codes(view.estimate()) == ["model-changed"] and "model-changed" in view.to_csv()
    assert later.status == "complete" and "two different" in cli("show", store).stdout
    later.report(tmp_path / "r.html")
    assert "model-changed" in (tmp_path / "r.html").read_text()


def test_a_change_at_a_point_that_the_replay_does_not_cover(job, tmp_path):
    run(job(0, 0), tmp_path / "s", n=1000, sweep={"kind": [0, 1]})
    job(0, 10)
    assert "model-changed" in codes(mc.refine(tmp_path / "s", n=2000, allow_changes=True, **HERE).estimate(kind=1))


def test_an_allowed_change_that_moves_no_sample_does_not_warn(job, tmp_path):
    run(job(0, 0), tmp_path / "s", n=1000)
    job(0, 10)
    assert not mc.refine(tmp_path / "s", n=2000, allow_changes=True, **HERE).estimate().warnings


def test_overwrite_starts_afresh_and_keeps_what_is_not_the_runs(job, tmp_path):
    store = tmp_path / "s"
    run(job(0), store, n=1e5, sweep={"kind": [0, 1]})
    (store / "notes.txt").write_text("mine")
    with pytest.raises(mc.InputError, match="overwrite=True"):
        run(job(10), store, n=1000, seed=2)
    for n in (2000, 1000):  # the same experiment starts afresh too
        fresh = run(job(10), store, n=n, seed=2, overwrite=True)
        assert bits(fresh) == bits(mc.load(store)) == bits(run(job(10), n=n, seed=2)) and len(fresh.history) == 1
    assert (store / "notes.txt").read_text() == "mine" and mc.verify(store).bit_identical
    assert run(job(), tmp_path / "new", n=10, overwrite=True).n == run(job(), n=10, overwrite=True).n == 10


def test_overwrite_as_a_flag_a_key_and_in_submit(job, tmp_path):
    store = tmp_path / "s"
    run(job(0), store, n=1000)
    assert cli_json("run", job(1), "--store", store, "-n", 100, "--workers", 0, "--overwrite")["n"] == 100
    (tmp_path / "job.toml").write_text('model = "job.py:model"\nstore = "s"\nn = 50\noverwrite = true\n')
    assert run(tmp_path / "job.toml").n == 50
    cli("run", job(2), "--store", store, "-n", 10, "--workers", 0, "--overwrite", "--dry-run")
    assert saved_n(store) == 50
    with pytest.raises(mc.InputError, match="needs the model"):
        mc.submit(store, n=100, overwrite=True)
    mc.submit(job(10), store, n=5000, workers=0, overwrite=True, seed=3)
    wait_until(lambda: mc.load(store).status == "complete")
    assert bits(mc.load(store)) == bits(run(job(10), n=5000, seed=3))


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (lambda rng, n: np.random.default_rng(1).random(n), {}),
        (lambda rng, n: rng.permutation(n) * rng.zipf(3, n), {"method": "sobol"}),  # which only its pilot refuses
        (lambda rng, n: rng.random(n), {"outputs": "misspelt"}),
        (lambda rng, n: rng.random(n), {"overwrite": "no"}),
    ],
)
def test_a_refused_overwrite_loses_nothing(job, tmp_path, model, settings):
    run(job(), tmp_path / "s", n=1000)
    before = contents(tmp_path / "s")
    with pytest.raises(mc.InputError):
        run(model, tmp_path / "s", **{"n": 1000, "overwrite": True} | settings)
    assert contents(tmp_path / "s") == before


def test_overwrite_spares_other_folders_and_live_runs(job, tmp_path):
    with pytest.raises(mc.InputError, match="not an mcdist store"):
        run(job(), tmp_path, n=10, overwrite=True)
    store, bridge = tmp_path / "s", f"{JOBS}/expectations.py:bridge"
    with subprocess.Popen(command("run", bridge, "--store", store, "-n", "1e12", "--workers", 0, "-q")) as driver:
        try:
            wait_until(lambda: saved_n(store))
            with pytest.raises(mc.InputError, match="live driver"):
                run(job(), store, n=10, overwrite=True)
        finally:
            driver.terminate()
    assert mc.load(store).experiment == "bridge"


def upgradable(first_changed):
    """A model, and a switch after which its stream changes from some draw on, as NumPy 2.5's binomial did."""
    upgraded = np.zeros(1)

    def model(rng, n):
        draws = rng.binomial(1000, 0.3, n + 1)
        return np.delete(draws, min(first_changed, n) if upgraded[0] else n)

    return model, upgraded


@pytest.mark.parametrize("first_changed", [2123, 100], ids=["past the replay", "within it"])
def test_a_change_of_numpys_streams_is_recorded_and_blames_nobody(tmp_path, monkeypatch, capsys, first_changed):
    (model, upgraded), store, before = upgradable(first_changed), tmp_path / "s", np.__version__
    run(model, store, n=1e5)
    upgraded[0] = 1
    with pytest.raises(mc.Error, match=r"not what the model gives|model has changed"):
        mc.verify(store, model=model)
    monkeypatch.setattr(np, "__version__", "99.0.0")
    for verification in (mc.verify(store, model=model), mc.verify(store, model=model, chunk=0)):
        assert not verification.bit_identical and f"NumPy {before} and 99.0.0" in str(verification)
    run(model, tmp_path / "t", n=1e5, seed=2)
    assert "bits may differ" in mc.merge([store, tmp_path / "t"]).notes[0]
    refined = mc.refine(store, n=2e5, model=model, **HERE)
    assert "bits may differ" in capsys.readouterr().err and "bits may differ" in mc.load(store).notes[0]
    assert "99.0.0" in json.dumps(refined.history[-1]["version_changes"]) and not refined.estimate().warnings
    assert_near(refined.estimate(), 300)
    assert "version_changes" not in mc.refine(store, n=3e5, model=model, **HERE).history[-1]
    assert "NumPy" in mc.verify(store, model=model, chunk=0).note


@pytest.mark.parametrize("p", [0.3, 0.301])
def test_a_stream_that_is_known_to_have_changed_may_differ_from_the_start_but_not_in_law(tmp_path, monkeypatch, p):
    setting = np.array([0, 0.3])

    def model(rng, n):
        return rng.binomial(1000, setting[1], (n + 1, 100)).mean(axis=1)[int(setting[0]) :][:n]

    monkeypatch.setattr(np, "__version__", "2.4.6")
    run(model, tmp_path / "s", n=1000)
    setting[:] = 1, p
    monkeypatch.setattr(np, "__version__", "2.5.0")
    with contextlib.nullcontext() if p == 0.3 else pytest.raises(mc.InputError, match="other numbers"):
        assert not mc.refine(tmp_path / "s", n=2000, model=model, **HERE).estimate().warnings


def test_an_upgrade_is_no_cover_for_changed_data(tmp_path, monkeypatch):
    mean = np.zeros(1)

    def model(rng, n):
        return rng.normal(mean[0], 1, n)

    run(model, tmp_path / "s", n=1000)
    mean[0] = 0.001
    monkeypatch.setattr(np, "__version__", "99.0.0")
    with pytest.raises(mc.InputError, match="data file"):
        mc.refine(tmp_path / "s", n=2000, model=model, **HERE)
