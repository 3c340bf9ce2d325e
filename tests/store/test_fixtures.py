"""Stores of every released format open whole, and can be extended."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import zarr
from scipy import stats

import mcdist as mc
from mcdist.methods import METHODS
from mcdist.store.backends.locations import open_backend
from mcdist.store.record import Record
from mcdist.store.root_document import FORMAT, unpack
from mcdist.store.run_state import amend
from tests.fixtures.make import KINDS
from tests.support import HERE, ROOT, bits, contents, run

FIXTURES = ROOT / "tests" / "fixtures"
EXPECTED = {
    f"{file.parent.name}/{kind}": document
    for file in FIXTURES.glob("format-*/expected.json")
    for kind, document in json.loads(file.read_text()).items()
}


def assert_holds(found, expected):
    """Everything expected is there, to rounding; later releases may add keys, and reword messages."""
    if isinstance(expected, dict):
        for key in expected.keys() - {"message", "notes", "store"}:
            assert_holds(found[key], expected[key])
    elif isinstance(expected, list):
        for ours, theirs in zip(found, expected, strict=True):
            assert_holds(ours, theirs)
    else:
        assert found == (pytest.approx(expected, rel=1e-9, abs=0) if isinstance(expected, float) else expected)


def test_every_method_has_a_fixture():
    assert {document["requested_method"] for document in EXPECTED.values()} == set(METHODS)


@pytest.mark.parametrize("name", sorted(EXPECTED))
def test_a_fixture_opens_verifies_and_grows(name, tmp_path):
    before = contents(FIXTURES / name)
    old = mc.load(FIXTURES / name)
    assert_holds(old.to_dict(), EXPECTED[name])
    assert contents(FIXTURES / name) == before

    for file in FIXTURES.glob("models*.py"):
        shutil.copy(file, tmp_path)
    store = shutil.copytree(FIXTURES / name, tmp_path / name)
    assert mc.verify(store).recomputed > 0
    grown = mc.refine(store, n=8 * old.n, **HERE)
    assert grown.status == "complete" and grown.n >= 8 * old.n
    for first, second in zip(old.estimates, grown.estimates, strict=True):
        assert_agree(first, second)


@pytest.mark.parametrize("name", ["format-2/kept", "format-2/kept-sweep"])
def test_a_fixtures_kept_samples_are_those_that_its_model_gives(name):
    old = mc.load(FIXTURES / name)
    point = {"steps": 4} if "sweep" in name else {}
    table = old.samples(**point)
    assert len(table) == min(old.n, 550)
    for number in table.dropna().index[[0, -1]]:
        assert dict(mc.replay(old, number, **point)) == pytest.approx(table.loc[number].to_dict())


def test_a_run_of_format_1_is_replayed_and_gains_samples_and_estimates(tmp_path):
    shutil.copy(FIXTURES / "models.py", tmp_path)
    store = shutil.copytree(FIXTURES / "format-1" / "plain", tmp_path / "format-1" / "plain")
    name, settings = KINDS["plain"]
    before, last = mc.load(store), mc.replay(store, 699)["value"]
    kept = run(f"{tmp_path}/models.py:{name}", store, keep=True, **settings)
    assert kept.estimate().value == pytest.approx(before.estimate().value, rel=1e-12)
    assert kept.samples()["value"].mean() == pytest.approx(before.estimate().value, rel=1e-12)
    assert kept.samples()["value"][699] == last
    assert zarr.open_array(store, path="estimates/value", mode="r")[()] == kept.estimate().value


def assert_agree(first, second):
    """Within five half-widths, whether or not either warns."""
    width = np.subtract(*first.ci[::-1])
    assert np.all(np.isfinite(width)) and np.all(np.abs(second.value - first.value) <= 2.5 * width)


def test_the_comparison_fails_on_an_estimate_that_warns():
    warned = next(each for each in mc.load(FIXTURES / "format-1" / "quantiles").estimates if each.warnings)
    with pytest.raises(AssertionError):
        assert_agree(warned, replace(warned, value=warned.value + 3 * np.subtract(*warned.ci[::-1])))


@pytest.mark.parametrize("kind", ["plain", "sobol", "lhs", "weighted", "quantiles", "cross-entropy"])
def test_runs_of_both_formats_merge_and_grow(kind, tmp_path):
    shutil.copy(FIXTURES / "models.py", tmp_path)
    old = mc.load(shutil.copytree(FIXTURES / "format-1" / kind, tmp_path / "old"))
    name, settings = KINDS[kind]
    new = mc.run(f"{tmp_path}/models.py:{name}", tmp_path / "new", seed=7, **HERE, **settings)
    merged = mc.merge([old.store, new.store], tmp_path / "both")
    assert merged.n == old.n + new.n
    for first, second in zip(
        new.estimates, mc.refine(tmp_path / "both", n=4 * merged.n, **HERE).estimates, strict=True
    ):
        assert_agree(first, second)


def test_a_run_of_format_1_continues_as_it_was_stored(tmp_path):
    shutil.copy(FIXTURES / "models.py", tmp_path)
    store = shutil.copytree(FIXTURES / "format-1" / "tolerance", tmp_path / "stores" / "s")
    amend(open_backend(store), lambda state: replace(state, lease=state.lease.cancel()))
    assert zarr.open_group(store, mode="r").attrs["mcdist_format"] == 1  # or its own driver could not be cancelled
    assert bits(mc.resume(store, **HERE)) == bits(mc.load(FIXTURES / "format-1" / "tolerance"))
    assert zarr.open_group(store, mode="r").attrs["mcdist_format"] == FORMAT


def test_what_format_1_kept_wrongly_or_as_text_is_migrated():
    document = unpack((FIXTURES / "format-1" / "sweep" / "zarr.json").read_bytes(), "")
    document["history"][0]["allowed_changes"] = ['it gives other numbers for "value" from the same random stream']
    record = Record.from_json(document | {"chunk_limit": 64, "points": [{"steps": 2}, {"exceeds": 1.0}]})
    assert record.pools_two_models and record.chunk_limits == (64, 64)
    assert record.points == ({"steps": 2}, {"steps": 3, "exceeds": 1.0})


@pytest.mark.parametrize(
    ("model", "corrected"),
    [
        (lambda rng, n: rng.random(n) + 50 * (rng.random(n) < 0.00097), True),
        (lambda rng, n: rng.lognormal(0, 1.5, n), True),
        (lambda rng, n: rng.random((n, 5)).max(axis=1), False),
    ],
)
def test_an_interval_of_format_1_changes_only_where_it_was_unsound(model, corrected, monkeypatch):
    monkeypatch.setattr("mcdist.engine.launch.needs_residuals", lambda *_: True)
    monkeypatch.setattr("mcdist.executors.subtasks.with_residuals", lambda *given: replace(given[-1], format=1))
    estimate = run(model, n=2**13, method="sobol", options={"nets": 8}).estimate()
    published = 2 * stats.t.isf(0.025, 7) * estimate.stderr
    assert (estimate.ci[1] - estimate.ci[0] != pytest.approx(published)) == corrected
