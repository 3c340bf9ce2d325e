"""Intervals, warnings, quantiles, controls and weights."""

import warnings

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from jobs.expectations import bridge
from tests.methods.life import check_life
from tests.support import HERE, assert_near, bits, codes, run

METHODS = ["plain", "antithetic", "lhs", "stratified", "sobol"]


def test_students_interval_is_scipys():
    samples = []

    def model(rng, n):
        samples[:] = rng.normal(size=n)
        return np.array(samples)

    estimate = run(model, n=12, level=0.9).estimate()
    assert estimate.interval == "student"
    np.testing.assert_allclose(estimate.ci, stats.ttest_1samp(samples, 0).confidence_interval(0.9), rtol=1e-12)
    assert estimate.variance == pytest.approx(np.var(samples, ddof=1))
    assert estimate.efficiency == pytest.approx(1 / (estimate.stderr**2 * estimate.cpu_seconds))


@pytest.mark.parametrize("kind", [bool, float, int])
@pytest.mark.parametrize("p", [0, 3e-4, 0.3, 1])
def test_zero_or_one_outputs_get_the_exact_interval(p, kind):
    estimate = run(lambda rng, n: (rng.random(n) < p).astype(kind), n=10_000).estimate()
    exact = stats.binomtest(round(estimate.value * 10_000), 10_000).proportion_ci()
    assert estimate.interval == "clopper-pearson"
    np.testing.assert_allclose(estimate.ci, exact, rtol=1e-6)
    assert codes(estimate) == {0: ["no-variation"], 3e-4: ["few-hits"], 0.3: [], 1: ["no-variation"]}[p]


def test_values_between_zero_and_one_are_not_taken_for_hits():
    assert run(lambda rng, n: rng.integers(0, 3, n) / 2, n=1000).estimate().interval == "student"


def test_other_levels_and_one_sided_bounds_need_no_rerun(tmp_path):
    run(lambda rng, n: rng.random(n), tmp_path / "s", n=1e4, exceeds=2)
    stored = mc.load(tmp_path / "s")
    assert stored.estimate().ci == pytest.approx((0, 3.688e-4), rel=1e-3)
    assert 'method="auto"' in stored.estimate().warnings[0].message
    assert stored.with_interval(0.99, side="upper").estimate().ci == pytest.approx((0, 1 - 0.01**1e-4))
    lower = run(bridge, n=1e4).with_interval(side="lower").estimate()
    assert lower.ci == pytest.approx((lower.value - 1.645 * lower.stderr, np.inf), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_prints_zero_plus_or_minus_zero(method):
    estimate = run(bridge, n=1e4, exceeds=5, method=method).estimate()
    assert estimate.value == 0 and estimate.ci[1] > 3e-4 and codes(estimate) == ["no-variation"]


def test_bernstein_holds_at_every_look_where_student_does_not():
    @mc.experiment(bounds={"value": (0, 10)})
    def spiky(rng, n):
        u = rng.random(n)
        return np.where(u < 0.002, 10, u / 100)

    truth = 0.02 + (1 - 0.002**2) / 200
    missed = {"auto": 0, "bernstein": 0}
    for seed in range(12):
        for n in (30, 300, 3000):
            result = run(spiky, n=n, seed=seed)
            for interval in missed:
                low, high = result.with_interval(interval=interval).estimate().ci
                missed[interval] += not low <= truth <= high
    assert missed["bernstein"] == 0 and missed["auto"] >= 6
    estimate = run(spiky, atol=0.005, interval="bernstein").estimate()
    assert estimate.interval == "bernstein" and 4 * estimate.stderr < estimate.ci[1] - estimate.value <= 0.005
    with pytest.raises(mc.InputError, match="declared bounds"):
        run(bridge, n=100, interval="bernstein")


@mc.experiment(ratios={"rate": ("cost", "time")})
def cycle(rng, n, power=2.0):
    time = rng.random(n)
    return {"cost": np.stack([time**power, 1 - time], axis=1), "time": time}


@pytest.mark.parametrize("method", METHODS)
def test_ratios(method):
    estimate = run(cycle, n=2e5, method=method).estimate("rate")
    assert_near(estimate, [2 / 3, 1])
    if method == "plain":  # Var(U² − 2U/3) / (E U)², and Var(1 − 2U) / (E U)²
        np.testing.assert_allclose(estimate.variance, [4 * (1 / 5 - 1 / 3 + 4 / 27), 4 / 3], rtol=0.03)


def test_a_difference_of_ratios_and_a_ratio_over_zero():
    result = run(cycle, n=1e5, params={"power": 3}, baseline={"power": 2})
    assert abs(result.estimate("rate-baseline").value[0] + 1 / 6) < 4.5 * result.estimate("rate-baseline").stderr[0]
    centred = mc.experiment(ratios={"r": ("a", "b")})(lambda rng, n: {"a": rng.random(n), "b": rng.normal(size=n)})
    assert "unstable-ratio" in codes(run(centred, n=1e4).estimate("r"))


@pytest.mark.parametrize(
    ("model", "n", "expected"),
    [
        (lambda rng, n: np.exp(5 * rng.standard_normal(n)), 1e5, ["heavy-tail"]),
        (lambda rng, n: -rng.pareto(1.2, n), 1e5, ["heavy-tail"]),
        (lambda rng, n: rng.standard_cauchy((n, 3)), 1e5, ["heavy-tail"]),
        (lambda rng, n: 5 + (rng.random(n) < 1e-4) * rng.random(n), 1e5, ["few-hits"]),
        (lambda rng, n: rng.gamma(0.03, size=n), 300, None),
        (lambda rng, n: rng.lognormal(size=n), 1e5, []),
        (lambda rng, n: rng.standard_t(5, n), 1e5, []),
        (lambda rng, n: rng.poisson(0.01, n), 1e5, []),
        (lambda rng, n: rng.exponential(size=(n, 500)), 1e4, []),
    ],
)
def test_warnings(model, n, expected):
    found = codes(run(model, n=n).estimate())
    assert found in (["skewed"], ["heavy-tail"]) if expected is None else found == expected


@pytest.mark.parametrize(("centre", "scale"), [(0, 1), (1e6, 1), (0, 1e-200), (-3e100, 1e95)])
def test_quantiles_and_shortfall_at_any_offset_and_scale(centre, scale):
    result = run(lambda rng, n: centre + scale * rng.standard_normal(n), n=1e6, quantiles=[0.01, 0.99], level=0.9999)
    z = stats.norm.ppf(0.99)
    truths = {"q0.99": z, "q0.01": -z, "es0.99": stats.norm.pdf(z) / 0.01, "es0.01": -stats.norm.pdf(z) / 0.01}
    for name, truth in truths.items():
        low, high = ((end - centre) / scale for end in result.estimate(f"value:{name}").ci)
        assert low <= truth <= high and high - low < 0.045


def test_quantiles_of_atoms_decades_and_unseen_tails():
    assert run(lambda rng, n: rng.poisson(3, n), n=1e5, quantiles=0.9).estimate("value:q0.9").ci == (5, 5)
    decades = run(lambda rng, n: rng.lognormal(0, 4, n), n=1e6, quantiles=0.01).estimate("value:q0.01")
    assert decades.value == pytest.approx(np.exp(4 * stats.norm.ppf(0.01)), rel=0.07)
    unseen = run(bridge, n=100, quantiles=0.999).estimate("value:q0.999")
    assert unseen.ci[1] == np.inf and codes(unseen) == ["few-hits"]


def test_histograms_match_numpy():
    samples = []

    def model(rng, n):
        samples[:] = rng.exponential(size=n)
        return np.array(samples)

    result = run(model, n=30_000, histogram=True)
    counts, edges = result.histogram(bins=20)
    assert counts.sum() == 30_000 == sum(result.to_dict()["histograms"][0]["counts"])
    np.testing.assert_allclose(counts, np.histogram(samples, edges)[0], atol=6)


@mc.experiment(controls={"u": 0.5, "twice": lambda mean: 2 * mean, "constant": 7, "noise": 1})
def controlled(rng, n, mean=0.5):
    u, v = rng.random((2, n))
    noise = np.sin(u) ** 2 + np.cos(u) ** 2
    return {"value": np.exp(u) + u * v, "u": u, "twice": 2 * u, "constant": np.full(n, 7), "noise": noise}


@pytest.mark.parametrize("method", METHODS)
def test_constant_and_collinear_controls_are_harmless(method):
    @mc.experiment(controls={"u": 0.5})
    def single(rng, n):
        outputs = controlled(rng, n)
        return {"value": outputs["value"], "u": outputs["u"]}

    estimate, alone = (run(model, n=1e5, method=method, chunk_size=8192).estimate() for model in (controlled, single))
    assert_near(estimate, np.e - 0.75)
    assert (estimate.value, estimate.stderr) == pytest.approx((alone.value, alone.stderr), rel=1e-6)
    assert codes(estimate) == []


@pytest.mark.parametrize(("mean", "expected"), [(0, []), (0.5, ["control-mismatch"])])
def test_a_control_that_pairs_cancel_exactly_is_checked_without_a_numpy_warning(mean, expected):
    @mc.experiment(controls={"z": mean})
    def model(rng, n):
        z = rng.standard_normal(n)
        return {"value": np.cos(z) + z, "z": z}

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert codes(run(model, n=1e4, method="antithetic").estimate()) == expected


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_declared_mean_warns_and_blocks_the_tolerance(method):
    @mc.experiment(controls={"square": 0.34})
    def wrong(rng, n):
        u = rng.random(n)
        return {"value": np.exp(u), "square": u * u}

    result = run(wrong, n=2e5, rtol=0.1, max_n=3e5, method=method)
    assert "control-mismatch" in codes(result.estimate()) and result.status == "budget-exhausted"


def weighted(shift=0.0, normalize=True, spread=1.5):
    """E Z² = 1 from a wider or narrower normal, with E cos Z as a control."""

    @mc.experiment(log_weight="lw", self_normalize=normalize, controls={"cosine": np.exp(-0.5)})
    def model(rng, n):
        x = rng.normal(0, spread, n)
        return {"value": x * x, "cosine": np.cos(x), "lw": np.log(spread) + (x / spread) ** 2 / 2 - x * x / 2 + shift}

    return model


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("normalize", [False, True])
def test_weights_and_controls_combine_with_every_method(method, normalize):
    estimate = run(weighted(normalize=normalize), n=1e5, method=method).estimate()
    assert_near(estimate, 1)
    assert codes(estimate) == []
    if method == "plain":
        assert estimate.details["effective_n"] == pytest.approx(1e5 * np.sqrt(3.5) / 2.25, rel=0.02)


@pytest.mark.parametrize("shift", [-1000.0, 1000.0])
def test_log_weights_far_outside_float64(shift):
    far, near = run(weighted(shift), n=1e5), run(weighted(), n=1e5)
    assert (far.estimate().value, far.estimate().stderr) == pytest.approx(
        (near.estimate().value, near.estimate().stderr)
    )
    assert_near(far.estimate("log_normalizer"), shift)
    plain = run(mc.experiment(log_weight="lw")(lambda rng, n: {"y": rng.random(n), "lw": np.full(n, shift)}), n=1e4)
    assert codes(plain.estimate()) == ["out-of-range"]
    assert plain.estimate().details["log_value"] == pytest.approx(shift + np.log(0.5), abs=0.03)


def test_zero_weights_and_degenerate_ones():
    @mc.experiment(log_weight="lw", self_normalize=True)
    def model(rng, n, sharpness=0.0):
        u = rng.random(n)
        return {"value": u, "lw": np.where(u < 0.5, -np.inf, sharpness * u)}

    assert_near(run(model, n=1e4).estimate(), 0.75)
    assert_near(run(model, n=300, chunk_size=1).estimate(), 0.75)
    assert "degenerate-weights" in codes(run(model, n=1e4, params={"sharpness": 1e5}).estimate())
    assert "heavy-tail" in codes(run(weighted(normalize=False, spread=0.4), n=1e5).estimate())


@mc.experiment(strata={"side": [0.25, 0.75]})
def labelled(rng, n):
    u = rng.random(n)
    return {"value": u + 10 * (u > 0.25), "side": u > 0.25}


def test_post_stratification_removes_the_variance_between_strata():
    estimate = run(labelled, n=1e5).estimate()
    assert_near(estimate, 8)
    assert estimate.variance == pytest.approx((0.25**3 + 0.75**3) / 12, rel=0.03)
    assert "few-hits" in codes(run(labelled, n=8).estimate())


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (labelled, {"method": "lhs"}, "Post-stratified"),
        (cycle, {"exceeds": 1}, "part of a ratio"),
        (bridge, {"method": "stratified", "options": {"dimensions": [5]}}, "draws 5 a sample"),
        (bridge, {"method": "stratified", "options": {"strata": 100}}, "over the limit"),
    ],
)
def test_invalid_combinations_are_refused_by_name(model, settings, message):
    with pytest.raises(mc.InputError, match=message):
        run(model, n=1000, **settings)


@pytest.mark.parametrize("method", METHODS[1:])
def test_one_replication_models_are_steered(method, client):
    @mc.experiment(vectorized=False)
    def model(rng):
        return np.exp(rng.random()) + rng.normal(size=2).sum() ** 3 / 50 + rng.vonmises(0, 1e4)

    result = run(model, n=2048, method=method)
    assert_near(result.estimate(), np.e - 1)
    assert result.estimate().details["unsteered_draws"] == 1
    assert bits(run(model, n=2048, method=method, workers=None, client=client)) == bits(result)


def test_refining_extends_the_same_nets(tmp_path):
    coarse = run(bridge, tmp_path / "s", n=1e4, method="sobol").estimate()
    fine = mc.refine(tmp_path / "s", n=4e6, **HERE).estimate()
    assert (coarse.n, fine.n) == (2**14, 2**22)
    assert fine.stderr < coarse.stderr * 256**-0.75


def test_auto_gives_the_bits_of_the_method_that_it_names():
    for model, winner in ((bridge, "sobol"), (lambda rng, n: rng.logseries(0.5, n), "plain")):
        chosen = run(model, n=1e5, method="auto")
        assert chosen.method == winner == mc.compare(model, seed=1, workers=0).best["method"]
        assert bits(chosen) == bits(run(model, n=1e5, method=winner))


def test_compare_measures_gains_and_flags_a_rival_that_disagrees():
    def biased(rng, n):
        return bridge(rng, n) + 0.01

    comparison = mc.compare(bridge, lambda rng, n: bridge(rng, n), biased, seed=1, workers=0, atol=1e-5)
    rows = {row["method"]: row for row in comparison.rows if row["model"] == "bridge"}
    assert rows["antithetic"]["gain"] == pytest.approx(4.3, rel=0.1) and rows["plain"]["gain"] == 1
    assert rows["plain"]["projected_n"] == pytest.approx(0.158 * (1.96 / 1e-5) ** 2, rel=0.05)
    assert len(comparison.disagreements) == 1 and "biased" in comparison.disagreements[0]
    assert "biased" in str(comparison) and comparison.to_dict()["best"]["method"] == "sobol"


COMBINATIONS = {
    **{f"controls, {method}": (controlled, {"method": method}, np.e - 0.75, 150_000) for method in METHODS},
    **{f"weights, {method}": (weighted(1000.0), {"method": method}, 1, 150_000) for method in METHODS},
    "post-stratified": (labelled, {}, 8, 150_000),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", COMBINATIONS)
def test_life_of_combinations(case, client, tmp_path, monkeypatch):
    check_life(*COMBINATIONS[case], client, tmp_path, monkeypatch)
