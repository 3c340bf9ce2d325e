"""Quantiles, deviations and draws of a chain, and how they are shown."""

import re

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from jobs.chains import ar1, autoregress, lindley
from mcdist.stats.sketches.sketch import Sketch
from tests.support import assert_near, codes, run

QUICK = {"lanes": 1, "warm_up": 100}
COPIES = 60


def test_intervals_of_quantiles_and_deviations_cover_and_are_no_wider_than_they_must_be():
    """The points of an independent sweep are so many seeds, and an array's elements so many more."""
    series = mc.chain(
        lambda rng, n, copy: np.zeros((n, COPIES)), lambda rng, x: 0.8 * x + 0.6 * rng.standard_normal(x.shape)
    )
    settings = {"sweep": {"copy": range(6)}, "independent": True, "options": QUICK | {"chains": 64}}
    done = run(series, n=64 * 1024, quantiles=[0.5, 0.975], **settings)
    for p in (0.5, 0.975):
        found = [each for each in done.estimates if each.name == f"value:q{p}"]
        low, high = np.concatenate([each.ci for each in found], axis=1) - stats.norm.ppf(p)
        scores = np.concatenate([(each.value - stats.norm.ppf(p)) / each.stderr for each in found])
        assert np.mean((low < 0) & (high > 0)) > 0.95 - 4.5 * np.sqrt(0.95 * 0.05 / len(scores))
        assert scores.std() == pytest.approx(1, abs=4.5 / np.sqrt(2 * len(scores)))
    means = [each.details for each in done.estimates if each.name == "value"]
    scores = np.concatenate([(details["sd"] - 1) / details["sd_stderr"] for details in means])
    assert scores.std() == pytest.approx(1, abs=4.5 / np.sqrt(2 * len(scores)))


def test_atoms_lattices_constants_and_labels():
    def observe(x):
        return {
            "count": np.floor(2 * x),
            "fixed": 0 * x + 7,
            "side": np.where(x > 0, "up", "down"),
            "part": np.maximum(x, 0),
        }

    done = run(mc.chain(0.0, autoregress, observe), n=5e5, quantiles=[0.1, 0.9], options=QUICK)
    for name, truth in (("count:q0.1", -3), ("count:q0.9", 2)):
        assert (done.estimate(name).value, done.estimate(name).ci, codes(done.estimate(name))) == (
            truth,
            (truth,) * 2,
            [],
        )
    assert 0 == done.estimate("part:q0.1").ci[0] <= done.estimate("part:q0.1").ci[1] < 0.005  # the atom shares its bin
    assert (done.estimate("fixed:q0.9").value, codes(done.estimate("fixed:q0.9"))) == (7, ["no-variation"])
    assert not [
        each for each in done.estimates if each.name.startswith("side") and (":q" in each.name or each.warnings)
    ]


def test_a_tolerance_a_bound_an_event_and_a_histogram():
    done = run(lindley, rtol=0.02, params={"arrival": 0.5}, quantiles=[0.99], exceeds=2, histogram=True)
    found, truth = done.estimate("wait:q0.99"), 2 * np.log(50)  # P(wait > t) = exp(−t/2) / 2
    assert done.status == "complete" and found.ci[1] - found.value <= 0.02 * found.value
    assert_near(found, truth)
    assert_near(done.estimate("wait"), np.exp(-1) / 2)
    low, high = done.with_interval(0.975, side="upper").estimate("wait:q0.99").ci
    assert (low, high) == (-np.inf, pytest.approx(found.ci[1]))
    counts, _ = done.histogram(bins=[0, 2, 1e9])
    assert counts.sum() == found.n - found.details["discarded_n"]
    assert counts[1] / counts.sum() == pytest.approx(done.estimate("wait").value, rel=1e-3)


def test_a_quantile_that_the_run_or_the_warm_up_has_not_reached_warns():
    assert codes(run(ar1, n=2e5, quantiles=[0.99999], options=QUICK).estimate("value:q0.99999")) == ["few-hits"]
    assert not run(ar1, n=2e5, params={"phi": 0.3}, quantiles=[0.999]).estimate("value:q0.999").warnings
    far = run(ar1, n=2e6, params={"x0": 1e6}, quantiles=[0.9], options={"warm_up": 0}).estimate("value:q0.9")
    assert_near(far, stats.norm.ppf(0.9))
    assert codes(far) == ["short-warm-up"]


def test_merged_seeds_pool_their_quantiles(tmp_path):
    parts = [run(ar1, tmp_path / f"{seed}", n=4e5, seed=seed, quantiles=[0.9], options=QUICK) for seed in (1, 2)]
    merged = mc.merge([part.store for part in parts]).estimate("value:q0.9")
    assert_near(merged, stats.norm.ppf(0.9))
    assert merged.stderr == pytest.approx(parts[0].estimate("value:q0.9").stderr / np.sqrt(2), rel=0.35)


def test_interpolation_in_a_coarse_sketch_is_close_or_says_that_it_is_not():
    rng, ranks = np.random.default_rng(1), np.arange(20_000, 980_001, 4000)
    smooth = rng.standard_normal(10**6)
    with_atoms = np.where(rng.random(10**6) < 0.05, rng.choice([-0.301, 0.777], 10**6), smooth)
    for values, typical in ((smooth, 1e-3), (with_atoms, 1e-3), (np.round(smooth, 2), 0.03)):
        sketch, exact = Sketch.of(values, 0.0, 0.67, 256), np.sort(values)[ranks - 1]
        low, _, high = np.array([sketch.interpolated(rank, 1.0) for rank in ranks]).T
        # What is left is the noise of the values' places within a bin, which is far below the quantile's own error.
        assert np.all((low - 1e-3 <= exact) & (exact <= high + 1e-3)) and np.median(high - low) < 2 * typical


def test_the_table_the_report_and_arviz(tmp_path):
    model = mc.chain(0.0, autoregress, lambda x: {"x": x, "pair": np.column_stack([10 * x, x + 5])})
    done = run(model, n=5e5, quantiles=[0.025, 0.5, 0.975])
    text = str(done)
    assert re.search(r"sd +R-hat +ESS", text) and "95% credible interval" in text
    assert re.search(r"(?m)^pair\[0\] .* (9\.\d+|10(\.\d)?) +1\.0\d\d +\d\d,\d{3}", text)
    assert re.search(r"(?m)^pair:q0.975\[1\] +6\.9.* 1\.0\d\d +\d\d,\d{3}", text)
    assert re.search(r"(?m)^pair\[1\] +\[3\.0\d+, 6\.9\d+\]$", text)
    done.report(tmp_path / "report.html")
    assert "95% credible interval" in (tmp_path / "report.html").read_text()
    draws = done.to_arviz().posterior["pair"]
    assert draws.shape[0] == 16 and 100 < draws.shape[1] <= 256 and np.array_equal(draws, done.draws()["pair"])
