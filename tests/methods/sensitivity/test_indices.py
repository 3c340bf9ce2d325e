"""The indices and their intervals, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from jobs.sensitivity import g_function, ishigami
from mcdist import laws
from tests.support import assert_near, codes, run

ISHIGAMI = [0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]
G_FUNCTION = (
    [0.716192, 0.179048, 0.023676, 0.007162, *[0.000072] * 4],
    [0.787144, 0.242198, 0.034317, 0.010460, *[0.000105] * 4],
)


def indices(model, **settings):
    return run(model, method="sensitivity", **settings)


def assert_indices(result, first, total=None, output="value", **point):
    for kind, truth in (("first", first), ("total", first if total is None else total)):
        assert_near(result.estimate(f"{output}:{kind}", **point), np.array(truth))


def linear(rng, n, offset=0.0, scale=1.0):
    x = rng.normal(size=n)
    y = rng.random(n)
    inert = rng.random(n)  # noqa: F841
    return offset + scale * (x + 6 * y)


@pytest.mark.parametrize(("model", "truth", "widest"), [(ishigami, ISHIGAMI, 0.003), (g_function, G_FUNCTION, 0.01)])
def test_known_indices(model, truth, widest):
    result = indices(model, n=20480)
    assert result.n == 20480
    assert_indices(result, *truth)
    for estimate in result.estimates[:2]:
        assert np.max(estimate.ci[1] - estimate.ci[0]) / 2 < widest
        assert not estimate.warnings


def test_the_surrogate_only_narrows_the_intervals():
    fitted, bare = (indices(ishigami, n=20480, options={"pilot": pilot}) for pilot in (None, 0))
    assert_indices(bare, *ISHIGAMI)
    assert np.all(fitted.estimates[0].stderr < bare.estimates[0].stderr)


def repeated_ishigami(rng, n, repetition=0):
    return ishigami(rng, n)


@pytest.mark.slow
@pytest.mark.parametrize(("pilot", "target"), [(0, {"n": 2560}), (64, {"n": 1, "atol": 0.1})])
def test_intervals_cover(pilot, target):
    repetitions = 80
    sweep = {"sweep": {"repetition": range(repetitions)}, "independent": True, "chunk_size": 512}
    result = indices(repeated_ishigami, options={"pilot": pilot}, **sweep, **target)
    for kind, truth in zip(("first", "total"), ISHIGAMI, strict=True):
        low, high = np.stack([each.ci for each in result.estimates if each.name == f"value:{kind}"], axis=1)
        covered = ((low <= truth) & (truth <= high)).sum(axis=0)
        assert np.all(covered >= stats.binom.ppf(1e-5, repetitions, 0.95)), covered
        assert np.median(high - low) < 0.25


@pytest.mark.parametrize("params", [{"offset": 1e8}, {"scale": 1e-200}, {"scale": 1e200}])
def test_the_scale_of_the_output_does_not_matter(params):
    result = indices(linear, n=5120, params=params)
    assert_indices(result, [0.25, 0.75, 0])
    assert np.all(result.estimates[0].stderr < 0.005)


def discrete(rng, n):
    return rng.integers(0, 2, n) + rng.poisson(0.75, n) + (rng.choice(["a", "b"], n) == "a")


def boolean(rng, n):
    a, b = rng.random((2, n))
    return (a > 0.3) & (b > 0.3)


def smaller(rng, n):
    return np.minimum(rng.random(n), rng.random(n))


def from_scipy(rng, n):
    a = stats.gamma(2).rvs(n, random_state=rng)
    b = stats.skewnorm.rvs(0, size=n, random_state=rng)  # two draws, and one input
    return a + b


PAIR = laws.Copula({"a": stats.norm(), "b": stats.norm()}, 0.5, measure="pearson")


def correlated(rng, n):
    pair = PAIR.sample(rng, n)
    return pair["a"] + pair["b"] + rng.normal(size=n)


def returns_early(rng):
    if rng.random() < 0.5:
        return 0.0
    return rng.normal()


@pytest.mark.parametrize(
    ("model", "settings", "first", "total"),
    [
        (discrete, {}, [0.2, 0.6, 0.2], None),
        (boolean, {}, [7 / 17] * 2, [10 / 17] * 2),
        (smaller, {"exceeds": 0.8}, [1 / 6] * 2, [5 / 6] * 2),
        (from_scipy, {}, [2 / 3, 1 / 3], None),
        (correlated, {"options": {"split": True}}, [0.75, 0.25], None),
        (returns_early, {"n": 2048}, [0, 0.5], [0.5, 1]),
    ],
)
def test_kinds_of_model(model, settings, first, total):
    result = indices(model, **{"n": 16000} | settings)
    assert_indices(result, first, total)
    assert not result.estimates[0].warnings


def test_fifty_inputs():
    weights = np.arange(50.0, 0, -1)
    result = indices(lambda rng, n: rng.normal(size=(n, 50)) @ weights, n=13312, options={"split": True, "pilot": 0})
    assert_indices(result, weights**2 / (weights**2).sum())


def test_kinds_of_output():
    def model(rng, n):
        a, b = rng.random((2, n))
        side = np.where(a > 0.3, "high", "low")
        return {"pair": np.stack([a, a + b], axis=1), "side": side, "record": {"b": b}, "constant": np.ones(n)}

    result = indices(model, atol=0.02)
    assert result.status == "complete"
    assert_indices(result, [[1, 0], [0.5, 0.5]], output="pair")
    assert_indices(result, [1, 0], output="side=high")
    assert_indices(result, [0, 1], output="record.b")
    assert np.isnan(result.estimate("constant:first").value).all()
    assert codes(result.estimate("constant:first")) == ["no-variation"]


def test_a_sweep_has_indices_at_each_point():
    def model(rng, n, terms=2):
        return sum(rng.normal(size=n) for _ in range(terms))

    result = indices(model, n=4096, sweep={"terms": [2, 3]})
    assert_indices(result, [1 / 2] * 2, terms=2)
    assert_indices(result, [1 / 3] * 3, terms=3)


def test_an_infinite_variance_warns():
    result = indices(lambda rng, n: rng.pareto(1.5, n) + rng.random(n), n=2**15)
    assert "heavy-tail" in codes(result.estimate("value:first"))


def test_an_index_of_0_is_shown_as_a_bound():
    result = indices(ishigami, n=5120, options={"pilot": 0})
    for estimate in result.estimates[:2]:
        assert np.all(np.diff([np.zeros(3), estimate.ci[0], estimate.value, estimate.ci[1], np.ones(3)], axis=0) >= 0)
    assert "~0" in str(indices(ishigami, n=5120))


def test_an_inert_input_does_not_hold_up_an_rtol():
    result = indices(linear, rtol=0.05)
    total = result.estimate("value:total")
    assert result.status == "complete"
    assert total.value[2] == 0 < total.ci[1][2]


def test_an_rtol_on_an_index_of_0_gives_up_soon_and_says_why():
    result = indices(ishigami, rtol=0.05)
    assert (result.status, result.n) == ("budget-exhausted", 5 * 2**18)
    assert "Give an atol" in " ".join(str(result).split())
    assert indices(ishigami, rtol=0.05, atol=0.005).status == "complete"


def test_the_calls_that_a_small_run_costs():
    calls = []

    def slow(rng):
        calls.append(1)
        return rng.random() + rng.random() ** 2

    assert mc.run(slow, method="sensitivity", atol=0.2, seed=1, workers=0, progress=False).n == 256 * 4
    assert len(calls) - 256 * 4 < 300
