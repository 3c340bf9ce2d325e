"""Quantiles, expected shortfall and histograms under weights and under every design."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcdist as mc
from jobs.rare_means import project_length
from mcdist.stats.sketches.weighted import GROUPS, WeightedSketch
from tests.methods.life import check_life
from tests.sequential import is_rare
from tests.support import assert_near, codes, run

DESIGNS = [
    *({"method": name} for name in ("antithetic", "lhs", "stratified", "sobol")),
    {"method": "stratified", "options": {"allocation": "neyman"}},
]


def shifted(shift, normalize=False, offset=0.0):
    @mc.experiment(log_weight="lw", self_normalize=normalize)
    def model(rng, n):
        x = rng.normal(shift, 1, n)
        return {"value": x, "lw": shift**2 / 2 - shift * x + offset}

    return model


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_designs(design):
    result = run(project_length, quantiles=0.99, histogram=True, n=2**17, **design)
    for name, truth in (("value:q0.99", 8.718706), ("value:es0.99", 9.926663)):
        assert codes(result.estimate(name)) == []
        assert_near(result.estimate(name), truth)
    counts, _ = result.histogram(bins=[0, 8.718706, 1000])
    assert counts / result.n == pytest.approx([0.99, 0.01], abs=0.0015)


def test_a_design_gets_credit_for_its_gain():
    def normal(rng, n):
        return rng.normal(size=n)

    plain, sobol = (
        run(normal, quantiles=0.9, n=2**16, method=name).estimate("value:q0.9") for name in ("plain", "sobol")
    )
    assert np.ptp(sobol.ci) < np.ptp(plain.ci) / 3


@pytest.mark.parametrize("method", ["plain", "sobol"])
@pytest.mark.parametrize("sign", [1, -1])
def test_own_weights_reach_a_far_tail(method, sign):
    level = 1e-9 if sign < 0 else 1 - 1e-9
    result, truth = run(shifted(6 * sign), quantiles=level, n=2**14, method=method), stats.norm.isf(1e-9)
    assert result.estimate(f"value:q{level}").stderr < 0.005
    assert_near(result.estimate(f"value:q{level}"), sign * truth)
    assert_near(result.estimate(f"value:es{level}"), sign * stats.norm.pdf(truth) / 1e-9)


def test_weights_known_up_to_a_constant():
    result = run(shifted(0.5, normalize=True, offset=900), quantiles=[0.5, 0.95], n=1e5)
    assert_near(result.estimate("value:q0.5"), 0)
    assert_near(result.estimate("value:q0.95"), stats.norm.ppf(0.95))
    assert result.histogram()[0].sum() == pytest.approx(1e5)


@pytest.mark.parametrize("shift", [-3, 0])
def test_a_tail_that_the_proposal_misses_warns(shift):
    assert codes(run(shifted(shift), quantiles=0.9999, n=1e4).estimate("value:q0.9999"))


@pytest.mark.parametrize("design", DESIGNS[::3], ids=str)
def test_discrete_undefined_and_array_outputs(design):
    def model(rng, n):
        z = rng.normal(size=(n, 3))
        return {"count": rng.poisson(4, n), "path": z.cumsum(axis=1), "gain": np.where(z[:, 0] > 0, z[:, 0], np.nan)}

    result = run(model, quantiles=0.9, n=2**15, undefined="gain", **design)
    assert result.estimate("count:q0.9").ci == (7, 7)
    assert_near(result.estimate("gain:q0.9"), stats.norm.ppf(0.95))
    assert_near(result.estimate("path:q0.9"), stats.norm.ppf(0.9) * np.sqrt([1, 2, 3]))


CASES = [(project_length, design, 0.99, 8.718706, 9.926663) for design in DESIGNS]
CASES += [(lambda rng, n: rng.exponential(size=n), DESIGNS[3], 0.99, np.log(100), np.log(100) + 1)]
CASES += [(shifted(3), {}, 0.999, 3.090232, 3.367090)]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "design", "level", "quantile", "shortfall"), CASES)
def test_intervals_cover(model, design, level, quantile, shortfall):
    runs = (run(model, quantiles=level, n=2**14, chunk_size=4096, seed=seed, **design) for seed in range(5000))
    for kind, truth, own in zip(("q", "es"), (quantile, shortfall), itertools.tee(runs), strict=True):
        found = (one.estimate(f"value:{kind}{level}") for one in own)
        assert is_rare((not one.ci[0] <= truth <= one.ci[1] for one in found), sound=0.06, faulty=0.18)


@pytest.mark.slow
@pytest.mark.parametrize("design", [DESIGNS[1], DESIGNS[3], DESIGNS[4]], ids=str)
def test_life(design, client, tmp_path, monkeypatch):
    settings = design | {"quantiles": 0.9, "chunk_size": 2048}
    check_life(lambda rng, n: rng.random((n, 5)).sum(axis=1), settings, 2.5, 70_001, client, tmp_path, monkeypatch)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=200), st.data())
def test_merging_equals_sketching_at_once(values, data):
    values, grid = np.array(values), np.array([0.0, 1.0])
    cut, weights = data.draw(st.integers(1, len(values) - 1)), 1.0 + np.arange(len(values)) % 3

    def sketch(part, exponent):
        count = len(values[part])
        own = weights[part] / 2**exponent
        return WeightedSketch.of(values[part], own, exponent, grid, 16, np.arange(count) % GROUPS, count)

    whole, merged = sketch(slice(None), 3.0), sketch(slice(cut), 3.0).merge(sketch(slice(cut, None), -2.0))
    for ours, theirs in ((whole.bins, merged.bins), (whole.by_group, merged.by_group)):
        assert all(np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in ("counts", "low", "high"))
    assert np.array_equal(whole.sizes, merged.sizes)
