"""Errors that the spread of the independent units does not show: long tails, steps, residuals and early stops."""

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from benchmarks.calibration import estimates_of, tracing_once
from tests.support import HERE, bits, codes, long, run


def silent_misses(model, truth, runs, name="value", **settings):
    with tracing_once():
        found = estimates_of(model, name, settings, runs)
    return sum(not each.warnings and not each.ci[0] <= truth <= each.ci[1] for each in found), found


def assert_honest(model, truth, runs, **settings):
    """What intervals that miss silently in 5% of runs would pass on all but one seed in 10^4."""
    misses, found = silent_misses(model, truth, runs, **settings)
    assert misses <= stats.binom.isf(1e-4, runs, 0.05)
    return found


def half_width(estimate):
    return np.max(np.subtract(*estimate.ci[::-1])) / 2


def lognormal(rng, n, sigma=1.0, sign=1, repetition=0):
    return sign * rng.lognormal(0, sigma, n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "sign", "settings", "runs"),
    [
        (1.0, 1, {"method": "sobol", "n": 2**12}, 600),
        long(1.5, 1, {"method": "sobol", "rtol": 0.01}, 300),
        (1.5, -1, {"method": "sobol", "rtol": 0.01}, 300),
        (1.5, 1, {"method": "lhs", "n": 2**15}, 200),
        (1.5, 1, {"method": "stratified", "n": 2**15}, 200),
    ],
)
def test_a_long_tail_under_a_design(sigma, sign, settings, runs):
    found = assert_honest(
        lognormal, sign * np.exp(sigma**2 / 2), runs, params={"sigma": sigma, "sign": sign}, **settings
    )
    quiet = [each for each in found if not each.warnings]
    assert np.median([sign * (sum(each.ci) - 2 * each.value) for each in quiet]) > 0  # longer towards the tail


@pytest.mark.slow
def test_a_run_that_stops_on_a_tame_sample_allows_for_its_tail():
    """`skewed` holds back all other runs. With the trend of the largest samples alone, half of these missed."""
    settings = {"params": {"sigma": 2.0}, "method": "sobol", "rtol": 0.05, "max_n": 2**17}
    misses, found = silent_misses(lognormal, np.exp(2), 400, **settings)
    stopped = sum(not each.warnings for each in found)
    assert stopped >= 5 and misses <= stats.binom.isf(1e-4, stopped, 0.05)


def stepped(rng, n, p=0.001, height=50.0, repetition=0):
    return rng.uniform(90, 110, n) + height * (rng.random(n) < p)


@pytest.mark.parametrize(
    ("p", "height", "settings"),
    [
        (0.001, 50, {"method": "sobol", "rtol": 1e-4}),
        (0.001, 0.5, {"method": "sobol", "n": 2**15}),  # a step that the range of the samples does not show
        (0.0078, 50, {"method": "sobol", "n": 2**16}),  # whose error is on the side away from it
        (0.501, -50, {"method": "sobol", "n": 2**15}),
        (0.004, 50, {"method": "lhs", "n": 2**13}),
        (0.0039, -50, {"method": "lhs", "n": 2**15}),
        (0.004, 50, {"method": "stratified", "n": 2**13, "options": {"dimensions": [1]}}),
        (0.063, 500, {"method": "stratified", "n": 2**13}),
    ],
)
def test_a_step_that_every_unit_hits_equally_often(p, height, settings):
    found = assert_honest(stepped, 100 + height * p, 80, params={"p": p, "height": height}, **settings)
    assert sum(bool(each.warnings) for each in found) < 40  # so it is the interval that is honest


def test_designs_that_hide_a_step_differently_are_not_taken_to_disagree():
    def model(rng, n, repetition=0):
        return rng.random(n) + 50 * (rng.random(n) < 0.00391)

    found = assert_honest(model, 0.6955, 12, method="auto", n=2**15)
    assert not any("methods-disagree" in codes(each) for each in found)


def test_a_step_in_a_control_is_neither_missed_nor_taken_for_a_wrong_mean():
    @mc.experiment(controls={"c": 100.2})
    def model(rng, n, repetition=0):
        c = stepped(rng, n, p=0.004)
        return {"value": 2 * c + rng.random(n), "c": c}

    found = assert_honest(model, 200.9, 60, method="lhs", n=2**13)
    assert not any("control-mismatch" in codes(each) for each in found)


def test_a_smooth_integrand_still_converges_faster_than_one_over_n():
    narrow, wide = (run(lambda rng, n: np.exp(rng.random(n)), n=n, method="sobol").estimate() for n in (2**21, 2**13))
    assert half_width(narrow) < half_width(wide) / 2**10 and half_width(narrow) < 0.02 / narrow.n


@mc.experiment(controls={"x": 1.0})
def capped(rng, n, cap=9.0, repetition=0):
    x = rng.exponential(1, n)
    return {"value": np.minimum(x, cap), "x": x}


@mc.experiment(ratios={"value": ("paid", "claimed")})
def paid_share(rng, n, cap=9.0, repetition=0):
    x = rng.exponential(1, n)
    return {"paid": np.minimum(x, cap), "claimed": x}


@mc.experiment(controls={"x": 1.0}, log_weight="lw", self_normalize=True)
def weighted_cap(rng, n, cap=9.0, repetition=0):
    return capped(rng, n, cap) | {"lw": np.log(0.5 + rng.random(n))}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", "antithetic", "lhs", "sobol"])
@pytest.mark.parametrize("model", [capped, paid_share, weighted_cap], ids=lambda model: model.name)
def test_a_rare_residual(model, method):
    assert_honest(model, 1 - np.exp(-7), 120, n=2**12, params={"cap": 7.0}, method=method)


@pytest.mark.slow
def test_a_tolerance_waits_for_a_rare_residual():
    found = assert_honest(capped, 1 - np.exp(-9), 60, rtol=1e-3)
    assert min(each.n for each in found) > 30 / np.exp(-9) / 2 and not any(each.warnings for each in found)
    (early,) = run(capped, n=2**15).estimate().warnings
    assert early.code == "few-hits" and "left by the controls" in early.message


def test_the_residual_of_a_ratio_whose_denominator_is_rare():
    @mc.experiment(ratios={"value": ("layer", "excess")})
    def model(rng, n):
        excess = (rng.exponential(1, n) - 6).clip(min=0)
        return {"layer": excess.clip(max=3), "excess": excess}

    assert {"few-hits", "skewed"} & set(codes(run(model, n=1e5).estimate()))


def test_a_control_that_removes_the_skew_removes_the_warning():
    @mc.experiment(controls={"x": np.exp(2)})
    def model(rng, n):
        x = rng.lognormal(0, 2, n)
        return {"value": x + rng.normal(size=n), "x": x}

    assert not {"skewed", "heavy-tail"} & set(codes(run(model, n=2000).estimate()))


def test_the_residual_of_a_paired_difference():
    @mc.experiment(controls={"x": 1.0})
    def model(rng, n, slope=1.0, cap=99.0):
        x = rng.exponential(1, n)
        return {"value": slope * np.minimum(x, cap), "x": x}

    point = {"params": {"slope": 2.0, "cap": 7.0}, "baseline": {"slope": 1.0, "cap": 99.0}}
    assert codes(run(model, n=5000, **point).estimate("value-baseline")) == ["few-hits"]


def test_a_difference_that_is_only_rounding_has_no_variation():
    result = run(lambda rng, n, a=0.0: 1e3 * rng.random(n) + a, n=5000, params={"a": 0.1}, baseline={"a": 0.0})
    assert codes(result.estimate("value-baseline")) == ["no-variation"]


def test_the_residual_of_post_stratification():
    @mc.experiment(strata={"side": [0.5, 0.5]})
    def model(rng, n, repetition=0):
        side = rng.random(n) < 0.5
        return {"value": 100 * side + 0.01 * rng.random(n) + (rng.random(n) < 0.001), "side": side}

    found = assert_honest(model, 50.006, 200, n=5000)
    assert sum(codes(each) == ["skewed"] for each in found) > 180


@mc.experiment(vectorized=False)
def outage(rng, repetition=0):
    return rng.normal(100, 10) + (1000 if rng.random() < 0.02 else 0)


def year(rng, n, days=250, repetition=0):
    return rng.random((n, days)).mean(axis=1) * np.where(rng.random(n) < 1 / 3000, 1000, 1)


@pytest.mark.slow
def test_a_tolerance_is_not_met_before_a_shock_can_show():
    assert_honest(outage, 120, 40, rtol=0.1)
    assert_honest(year, (1 + 999 / 3000) / 2, 20, rtol=0.2, params={"days": 250})


@pytest.mark.parametrize("method", ["plain", "antithetic", "lhs", "stratified", "sobol", "auto"])
def test_the_least_size_does_not_follow_the_chunk(method):
    for width, settings in ((1, {}), (250, {}), (1, {"chunk_size": 512})):
        model = lambda rng, n, width=width: np.exp(rng.random((n, width))).mean(axis=1)  # noqa: E731
        assert run(model, rtol=0.5, method=method, **settings).n == 2**15


def test_a_smaller_size_or_budget_lowers_the_least_size_and_the_run_says_what_it_cannot_have_seen(tmp_path):
    def normal(rng, n):
        return rng.normal(10, 1, n)

    assert run(mc.experiment(lambda rng: rng.normal(10, 1), vectorized=False), rtol=0.5).n == 384
    for settings in ({"n": 1000}, {"max_n": 1000}):
        small = run(normal, rtol=0.5, **settings)
        assert (small.status, small.n, codes(small.estimate())) == ("complete", 1000, [])
        assert small.estimate().details["unseen_probability"] == 0.005 and "rarer than about 1 in 200" in str(small)
    assert "rarer" not in str(direct := run(normal, rtol=0.5))
    run(normal, tmp_path / "s", n=1000)
    assert bits(mc.refine(tmp_path / "s", rtol=0.5, model=normal, **HERE)) == bits(direct)
    assert mc.project(normal, rtol=0.5, seed=1, workers=0).n == 2**15


def test_a_time_budget_lowers_the_least_size_too(monkeypatch):
    monkeypatch.setattr("mcdist.model.profile.MIN_SAMPLES", 10**14)
    assert run(lambda rng, n: rng.normal(10, 1, n), rtol=0.01, max_time=2).status == "complete"
    assert run(lambda rng, n: rng.normal(10, 1, n), rtol=1e-7, max_time=0.5).status == "budget-exhausted"
