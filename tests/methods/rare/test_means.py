"""`cross-entropy` with no event: means and quantiles that plain samples miss."""

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from jobs import rare_events, rare_means
from tests.jobs.rare_answers import counted_replications
from tests.methods.life import check_life
from tests.sequential import is_rare
from tests.support import assert_near, codes, run

NORMAL = stats.norm


def excess(level):
    """E (Z − level)⁺."""
    return NORMAL.pdf(level) - level * NORMAL.sf(level)


def long_and_short(rng, n):
    x, y = rng.normal(size=(2, n))
    return np.maximum(x - 5, 0) - 10 * np.maximum(-y - 5.1, 0)


def two_peaks(rng, n):
    points = rng.random((n, 4))
    return sum(np.exp(-100 * np.square(points - centre).sum(axis=1)) for centre in (1 / 3, 2 / 3)) * (100 / np.pi) ** 2


def hidden_jackpot(rng, n):
    x, y = rng.normal(size=(2, n))
    return np.exp(3 * x) + 1e11 * (y > 6)


MEANS = {
    "both signs": (long_and_short, excess(5) - 10 * excess(5.1)),
    "tiny and wide": (lambda rng, n: 1e-30 * np.maximum(rng.normal(size=(n, 100)).sum(1) - 60, 0), 1e-29 * excess(6)),
    "digital": (lambda rng, n: rng.normal(size=(n, 8)).sum(axis=1) > 5 * 8**0.5, NORMAL.sf(5)),
    "island": (
        lambda rng, n: np.maximum(0.1 - np.abs(rng.normal(size=n) - 5), 0),
        excess(4.9) - 2 * excess(5) + excess(5.1),
    ),
    "two peaks": (two_peaks, 2.0),
    "a part that the output does not lead to": (hidden_jackpot, np.exp(4.5) + 1e11 * NORMAL.sf(6)),
    "no variance": (lambda rng, n: rng.pareto(1.2, n), 5.0),
    "counts": (lambda rng, n: np.maximum(rng.poisson(3, n) - 18, 0), stats.poisson.sf(np.arange(18, 80), 3).sum()),
    "nothing rare": (lambda rng, n: rng.random(n), 0.5),
}


@pytest.mark.parametrize("name", MEANS)
def test_means(name):
    model, truth = MEANS[name]
    result = run(model, method="cross-entropy", rtol=0.02)
    assert (result.status, codes(result.estimate())) == ("complete", [])
    assert result.calls < 1e6
    assert_near(result.estimate(), truth)


def test_an_indicator_keeps_both_of_its_regions():
    def outside(rng, n):
        return np.abs(rng.normal(size=(n, 16)).sum(axis=1) / 4 - 0.1) > 5

    for seed in range(12):
        found = run(outside, method="cross-entropy", n=2e4, seed=seed).estimate()
        assert_near(found, NORMAL.sf(5.1) + NORMAL.sf(4.9))


def test_a_mean_that_plain_samples_see_now_and_then_always_gets_a_proposal():
    for seed in range(20):
        result = run(lambda rng, n: np.maximum(rng.normal(size=n) - 3.5, 0), method="cross-entropy", n=8192, seed=seed)
        assert result.estimate().stderr < 0.05 * excess(3.5)
        assert_near(result.estimate(), excess(3.5))


@pytest.mark.parametrize(
    "model",
    [
        lambda rng, n: rng.standard_cauchy(n),
        lambda rng, n: rng.pareto(1.0, n),
        lambda rng, n: 1 / rng.random(n),
        lambda rng, n: 1 / np.abs(rng.normal(size=n)),
    ],
)
@pytest.mark.parametrize("method", ["cross-entropy", "auto"])
def test_a_mean_that_does_not_exist_warns(model, method):
    assert "heavy-tail" in codes(run(model, method=method, n=1e5).estimate())


def test_an_output_that_is_always_zero_says_where_the_pilot_looked():
    found = run(lambda rng, n: 0 * rng.random(n), method="cross-entropy", n=1e4).estimate()
    assert found.value == 0
    assert "far into the tails" in found.warnings[0].message


def test_the_other_outputs_lose_little():
    @mc.experiment(ratios={"given a claim": ("paid", "claims")})
    def policy(rng, n):
        z = rng.normal(size=n)
        return {"paid": np.maximum(z - 5, 0), "claims": z > 5, "level": 1000 + z, "path": z[:, None] * [0, 1]}

    result = run(policy, method="cross-entropy", n=1e5, derived={"spread": "std(level)"}, keep=True)
    truths = {"paid": excess(5), "level": 1000, "given a claim": excess(5) / NORMAL.sf(5), "spread": 1, "path": 0}
    for name, truth in truths.items():
        assert_near(result.estimate(name), truth)
    assert result.estimate("level").stderr < 1.5 / 1e5**0.5
    assert result.estimate("paid").stderr < 0.02 * excess(5)
    samples = result.samples()
    assert (samples.weight * samples.paid).mean() == pytest.approx(excess(5), rel=0.05)
    assert max(result.extremes("level")["highest"].values()) == samples.level.max()


def test_quantiles_in_both_tails_and_the_middle():
    law, levels = stats.t(4, loc=1e6), [1e-7, 0.5, 0.9997]
    result = run(lambda rng, n: 1e6 + rng.standard_t(4, n), method="auto", quantiles=levels, atol=0.5)
    assert (result.method, result.status) == ("cross-entropy", "complete")
    for level in levels:
        assert_near(result.estimate(f"value:q{level}"), law.ppf(level))
    counts, edges = result.histogram(bins=1e6 + np.array([-200.0, -100, -1, 1]))
    assert counts / result.n == pytest.approx(np.diff(law.cdf(edges)), rel=0.2)


def test_a_quantile_in_a_region_that_the_levels_miss():
    name = "value:q0.99999999"
    result = run(rare_events.decoy, method="cross-entropy", quantiles=0.99999999, rtol=0.01, outputs=name)
    assert result.status == "complete"
    assert_near(result.estimate(name), 100 * (NORMAL.isf(1e-8) - 5))


def fatigue_life(rng, n):
    """Paris' law. Low toughness holds about 1% of the tail below the 1e-5 quantile, but makes its shortest lives."""
    crack, rate = rng.lognormal(np.log(2e-4), 0.5, n), 5e-30 * rng.lognormal(0, 0.4, n)
    toughness, stress, overloads = 60e6 * rng.weibull(8, n), rng.normal(60e6, 4.8e6, n), rng.poisson(1.5, n)
    stress = 1.12 * stress * rng.choice([1, 1.1, 1.35], n, p=[0.7, 0.25, 0.05])
    critical = (toughness / (stress * (2 + 0.3 * overloads))) ** 2 / np.pi
    return 2 * (crack**-0.5 - critical**-0.5) / (rate * (stress * np.pi**0.5) ** 3)


@pytest.mark.slow
def test_a_shortfall_includes_a_rarer_and_more_severe_way_to_fail():
    truth = 747_500  # ± 100, with `rate` integrated out and 8·10^6 samples of the rest from a hand-made proposal
    settings = {"quantiles": 1e-5, "outputs": "value:q1e-5", "method": "cross-entropy", "rtol": 0.01}
    found = [run(fatigue_life, seed=seed, **settings).estimate("value:es1e-5") for seed in range(80)]
    assert sum(not each.ci[0] <= truth <= each.ci[1] for each in found) <= stats.binom.isf(1e-4, 80, 0.05)


def test_a_costly_model_gets_a_mean_and_a_quantile_from_a_few_thousand_calls():
    price = run(counted_replications(rare_means.asian_call)[0], method="auto", rtol=0.1, max_calls=6000)
    assert price.estimate().stderr < 0.1 * price.estimate().value
    assert_near(price.estimate(), 4.627075e-6)
    loss = run(
        counted_replications(rare_means.lognormal_loss)[0], method="auto", quantiles=0.999999, n=1500, max_calls=3000
    )
    assert loss.estimate("value:q0.999999").stderr < 3
    assert_near(loss.estimate("value:q0.999999"), 115.98076)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings", "truth"),
    [(rare_means.asian_call, {}, 4.627075e-6), (rare_means.total_claims, {"quantiles": 0.9999}, 10)],
)
def test_life(model, settings, truth, client, tmp_path, monkeypatch):
    check_life(model, {"method": "cross-entropy"} | settings, truth, 100_001, client, tmp_path, monkeypatch)


@pytest.mark.slow
def test_intervals_cover():
    found = (run(long_and_short, method="cross-entropy", n=4096, seed=seed).estimate() for seed in range(1000))
    assert is_rare((not one.ci[0] <= MEANS["both signs"][1] <= one.ci[1] for one in found), sound=0.06, faulty=0.2)


@pytest.mark.parametrize(
    ("model", "level", "truth"),
    [
        (lambda rng, n: 1e4 * rng.weibull(1.5, n), 1e-9, 1e4 * 1e-9 ** (1 / 1.5)),
        (lambda rng, n: rng.random(n), 1e-12, 1e-12),
        (lambda rng, n: np.minimum(rng.normal(size=n), 3), 0.999999, 3.0),
    ],
)
def test_a_quantile_near_a_bound(model, level, truth, tmp_path):
    name, stores = f"value:q{level}", [tmp_path / "a", tmp_path / "b"]
    for seed, store in enumerate(stores):
        result = run(model, store, method="auto", quantiles=level, rtol=0.02, outputs=name, seed=seed)
        assert (result.status, result.calls < 2e6) == ("complete", True)
    for found in (result.estimate(name), mc.merge(stores).estimate(name)):
        assert found.value == pytest.approx(truth, rel=0.045, abs=0)
        assert np.ptp(found.ci) < 0.05 * truth


def test_auto_takes_no_weights_if_the_interval_cannot():
    bounded = mc.experiment(bounds={"value": (0, 1)})(lambda rng, n: 1.0 * (rng.normal(size=(n, 9)).sum(axis=1) > 15))
    assert run(bounded, method="auto", interval="bernstein", n=2e4).estimate().interval == "bernstein"
