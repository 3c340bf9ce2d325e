"""A chain's interval covers, or the estimate says why it may not."""

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from jobs.chains import ar1, autoregress
from mcdist import laws
from tests.support import assert_near, codes, run

QUICK = {"lanes": 1, "warm_up": 100}


def normal(x):
    return -(x**2) / 2


def fresh(rng, x):
    return rng.standard_normal(len(x))


def two_modes(x):
    return np.logaddexp(normal(x - 10), normal(x + 10))


def test_coverage_and_effective_size_on_ar1():
    """The points of an independent sweep are so many seeds, and an array's elements so many more."""
    series = mc.chain(
        lambda rng, n, copy: np.zeros((n, 50)), lambda rng, x: 0.9 * x + np.sqrt(0.19) * rng.standard_normal(x.shape)
    )
    done = run(series, n=64 * 1536, sweep={"copy": range(8)}, independent=True, options=QUICK | {"chains": 64})
    low, high = np.concatenate([each.ci for each in done.estimates], axis=1)
    assert abs(np.mean((low < 0) & (high > 0)) - 0.95) < 4.5 * np.sqrt(0.95 * 0.05 / 400)
    values = np.concatenate([each.value for each in done.estimates])
    assert np.mean(np.abs(values) < 1.96 / np.sqrt(done.n)) < 0.5  # which ignores the autocorrelation
    times = np.concatenate([each.details["elements"]["autocorrelation_time"] for each in done.estimates])
    assert np.median(times) == pytest.approx(19, rel=0.06)
    assert sum(bool(each.warnings) for each in done.estimates) <= 1


@pytest.mark.parametrize("phi", [0.0, 0.9, -0.5])
def test_details(phi):
    found = run(ar1, n=256 * 2048, params={"phi": phi}, options=QUICK).estimate()
    details, time = found.details, (1 + phi) / (1 - phi)
    assert details["effective_n"] == pytest.approx((found.n - details["discarded_n"]) / time, rel=0.2)
    assert details["r_hat"] == pytest.approx(np.sqrt(1 + (time - 1) / 960), abs=0.003)
    assert np.mean(details["chain_means"]) == pytest.approx(found.value)
    assert np.std(details["chain_means"], ddof=1) / 16 == pytest.approx(found.stderr)
    assert "acceptance_rate" not in details


def test_the_acceptance_rate_is_the_exact_one():
    found = run(mc.chain(0, laws.RandomWalk(normal, 2.0, tune=False)), n=1e5, options=QUICK).estimate()
    assert found.details["acceptance_rate"] == pytest.approx(0.5, abs=0.01)  # (2/π)·arctan(2/scale)


def mostly_left(rng, n):
    return np.where(rng.random(n) < 0.2, 0.25, -0.25)


TRAPS = {
    "constant": (mc.chain(1.5, lambda rng, x: x), "no-variation"),
    "periodic": (mc.chain(0, lambda rng, x: 1 - x), "no-variation"),
    "frozen": (mc.chain(lambda rng, n: rng.random(n), lambda rng, x: x), "stuck-chains"),
    "never accepts": (mc.chain(0, laws.RandomWalk(normal, 1e4, tune=False)), "stuck-chains"),
    "two modes": (mc.chain(lambda rng, n: rng.choice([-10, 10], n), laws.RandomWalk(two_modes)), "chains-disagree"),
    "a faint second mode": (
        mc.chain(
            lambda rng, n: {"mode": mostly_left(rng, n), "x": np.zeros(n)},
            laws.Gibbs({"x": lambda rng, state: state["mode"] + fresh(rng, state["x"])}),
            lambda state: state["x"],
        ),
        "chains-disagree",
    ),
    "far start": (mc.chain(50.0, lambda rng, x: autoregress(rng, x, 0.99)), "drift"),
    "slow": (mc.chain(0.0, lambda rng, x: autoregress(rng, x, 0.98)), "short-chains"),
    "transient": (mc.chain(0.0, lambda rng, x: x + 0.1 + fresh(rng, x)), "drift"),
    "no variance": (mc.chain(0.0, lambda rng, x: rng.standard_cauchy(len(x))), "heavy-tail"),
    "no variance, seldom reached": (
        mc.chain(0.0, laws.RandomWalk(lambda x: -2 * np.log1p(x**2 / 3)), np.square),
        "skewed heavy-tail short-chains",
    ),
    "rare": (mc.chain(0.0, fresh, lambda x: x > 4), "few-hits"),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_a_trap_warns_and_blocks_any_tolerance(trap):
    model, expected = TRAPS[trap]
    done = run(model, atol=1e9, n=256 * 900, max_n=256 * 1024, options=QUICK)
    assert set(expected.split()) & set(codes(done.estimate()))
    assert done.status == "budget-exhausted"


def test_a_stuck_chain_ends_without_a_budget(monkeypatch):
    monkeypatch.setattr("mcdist.methods.mcmc.markov_chains._MAX_BUDGET_STEPS", 2**10)
    done = run(TRAPS["constant"][0], atol=1, options={"chains": 16, "warm_up": 0})
    assert (done.status, done.n) == ("budget-exhausted", 16 * 2**10)
    assert done.estimate().ci == (-np.inf, np.inf)


@pytest.mark.parametrize("steps", [32, 64, 128, 256, 1024])
def test_thousands_of_short_chains_warn_or_are_right(steps):
    for x0 in (0.3, 3.0, 300.0):
        options = {"chains": 2048, "lanes": 1, "warm_up": 5}
        found = run(ar1, n=2048 * steps, params={"x0": x0}, options=options).estimate()
        if not any(warning._blocks_tolerance for warning in found.warnings):
            assert_near(found, 0)
        assert found.warnings or steps > 256


def test_a_far_start_is_outgrown_and_noted():
    done = run(ar1, atol=0.02, params={"x0": 1e4}, options={"lanes": 1, "warm_up": 0})
    assert done.status == "complete"
    assert_near(done.estimate(), 0)
    assert codes(done.estimate()) == ["short-warm-up"]


def test_an_event_never_seen_has_a_bound():
    found = run(ar1, n=1e5, exceeds=50, options=QUICK).estimate()
    assert (found.value, found.ci[0], codes(found)) == (0, 0, ["no-variation"])
    assert found.ci[1] == pytest.approx(1 - 0.025 ** (1 / 256))


def test_events_ratios_bounds_and_a_constant_element():
    events = run(ar1, n=2e5, below=[-1, 0.5], options=QUICK)
    for threshold in (-1, 0.5):
        assert_near(events.estimate(below=threshold), stats.norm.cdf(threshold))

    def observe(x):
        return {"excess": x * (x > 0), "above": x > 0, "curve": np.column_stack([x * 0 + 2, x, x > 50])}

    model = mc.chain(0.0, autoregress, observe, ratios={"mean": ("excess", "above")}, bounds={"above": (0, 1)})
    done = run(model, atol=0.02, options=QUICK)
    assert done.status == "complete"
    assert_near(done.estimate("mean"), np.sqrt(2 / np.pi))
    top, bottom, ratio = (done.estimate(name) for name in ("excess", "above", "mean"))
    residuals = top.details["chain_means"] - ratio.value * bottom.details["chain_means"]
    assert ratio.stderr == pytest.approx(residuals.std(ddof=1) / 16 / bottom.value)
    curve = done.estimate("curve")
    assert (curve.ci[0][0], curve.ci[1][0], codes(curve)) == (2, 2, ["no-variation"])
    assert 0 < curve.ci[1][2] < 1e-3


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_the_scale_of_an_output_changes_nothing(scale, shift):
    plain = run(ar1, n=2e5, options=QUICK).estimate()
    found = run(mc.chain(0.0, autoregress, lambda x: scale * x + shift), n=2e5, options=QUICK).estimate()
    assert found.stderr / scale == pytest.approx(plain.stderr, rel=1e-4)
    assert found.details["r_hat"] == pytest.approx(plain.details["r_hat"])
    assert not found.warnings


def test_a_skewed_interval_leans_towards_the_tail():
    for sign in (1, -1):
        model = mc.chain(0.0, autoregress, lambda x, sign=sign: sign * np.exp(1.5 * x))
        found = run(model, n=2e5, options=QUICK).estimate()
        near, far = np.abs(np.array(found.ci) - found.value)[::sign] / found.stderr
        assert near == pytest.approx(1.969, abs=1e-3)
        assert far > near + 0.1
