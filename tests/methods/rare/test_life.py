"""Rare-event runs through their life: workers, crashes, refinement, merging, sweeps and comparison."""

import numpy as np
import pytest
from scipy.special import ndtr

import mcdist as mc
from jobs.rare_events import four_branch, margin, rp111
from mcdist.engine.session import Session
from tests.methods.life import check_life
from tests.support import HERE, assert_near, bits, codes, run

RP111 = 8.03509e-7
RARE = ["cross-entropy", "subset"]


def normal(rng, n, scale=1.0):
    return rng.normal(0, scale, n)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "n"), [("cross-entropy", 300_001), ("subset", 700_001), ("auto", 200_000)])
@pytest.mark.parametrize("generator", ["sfc64", "fast"])
def test_life(method, n, generator, client, tmp_path, monkeypatch):
    check_life(rp111, {"method": method, "below": 0, "generator": generator}, RP111, n, client, tmp_path, monkeypatch)


def test_a_pilot_in_many_dimensions_survives_a_crash_after_every_task(tmp_path, monkeypatch, client):
    def total(rng, n):
        return rng.standard_normal((n, 20)).sum(axis=1)

    settings, store, tick = {"method": "cross-entropy", "exceeds": 17, "n": 5000}, tmp_path / "run.zarr", Session._tick

    def crash(self, answered):
        tick(self, answered)
        raise KeyboardInterrupt

    crashes = 0
    with monkeypatch.context() as patch:
        patch.setattr(Session, "_tick", crash)
        while not (store.exists() and mc.load(store).n):
            with pytest.raises(KeyboardInterrupt):
                run(total, store, **settings)
            crashes += 1
            assert crashes < 100
    assert crashes > 8
    resumed = mc.resume(store, model=total, **HERE)
    assert bits(resumed) == bits(run(total, **settings, workers=None, client=client))


def test_auto_gives_the_bits_of_its_winner():
    chosen = run(margin, method="auto", exceeds=0, rtol=0.02)
    named = run(margin, method=chosen.method, exceeds=0, rtol=0.02)
    assert bits(chosen) == bits(named)
    assert chosen.estimate().details["pilot_n"] > named.estimate().details["pilot_n"] > 0


@pytest.mark.parametrize("method", [*RARE, "auto"])
def test_sweeps_over_thresholds_and_parameters(method):
    result = run(normal, method=method, sweep={"below": [1.0, -4.0, -7.0], "scale": [1.0, 2.0]}, rtol=0.15)
    assert result.status == "complete"
    assert len(result.estimates) == 6
    for found in result.estimates:
        assert_near(found, ndtr(found.params["below"] / found.params["scale"]))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_exceedance_curve_survives_a_merge(sign, tmp_path):
    stores = [tmp_path / f"{seed}.zarr" for seed in (1, 2)]
    event = {"exceeds": 5} if sign > 0 else {"below": -5}
    parts = [run(normal, store, method="subset", n=5e5, seed=seed, **event) for seed, store in enumerate(stores)]
    merged = mc.merge(stores).estimate()
    assert merged.stderr < min(part.estimate().stderr for part in parts)
    for found in (parts[0].estimate(), merged):
        curve = {key: np.array(values) for key, values in found.details["exceedance"].items()}
        assert len(curve["thresholds"]) > 5
        assert (np.diff(sign * curve["thresholds"]) > 0).all()
        assert (curve["thresholds"][-1], curve["probabilities"][-1]) == (5 * sign, found.value)
        assert (np.abs(curve["probabilities"] - ndtr(-sign * curve["thresholds"])) < 4.5 * curve["stderr"]).all()


def test_compare_ranks_the_methods():
    comparison = mc.compare(margin, exceeds=0, rtol=0.01, seed=1, **HERE)
    rows = {row["method"]: row for row in comparison.rows}
    assert list(rows) == ["plain", *RARE]
    assert comparison.best["method"] == "cross-entropy"
    assert rows["cross-entropy"]["gain"] > rows["subset"]["gain"] > 1e4
    assert not comparison.disagreements
    assert "cross-entropy *" in repr(comparison)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "n"), [("cross-entropy", 4096), ("subset", 50_000)])
def test_intervals_cover(method, n):
    truth, runs = 2.2227951e-3, 60
    found = [run(four_branch, method=method, below=0, n=n, seed=seed).estimate() for seed in range(runs)]
    # 95% coverage gives 3 misses, and more than 11 once in 40,000 tries.
    assert sum(not each.ci[0] <= truth <= each.ci[1] for each in found) <= 11
    assert sum(not each.ci[0] <= 1.35 * truth <= each.ci[1] for each in found) > runs / 2
    assert sum(bool(codes(each)) for each in found) < runs / 2


def test_tiny_populations_are_still_unbiased():
    found = run(normal, method="subset", exceeds=3, n=400_000, options={"chains": 2}).estimate()
    assert found.stderr < 0.05 * found.value
    assert_near(found, ndtr(-3))
