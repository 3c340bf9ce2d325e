"""The default warm-up finds the mass, hides no mode, and says what is wrong when it cannot."""

import re

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from jobs import posteriors
from jobs.chains import ar1, eight_schools
from jobs.posteriors import anywhere
from mcdist import laws
from mcdist.methods.mcmc import agreement
from mcdist.results.run import view_of
from tests.support import assert_near, codes, run


def walk(size, log_density, start=None, observe=lambda x: x[:, 0]):
    return mc.chain(start or anywhere(size), laws.RandomWalk(log_density), observe)


def normal(x, centre=0.0, width=1.0):
    return -np.square((x - centre) / width).sum(axis=1) / 2 - x.shape[1] * np.log(width)


def mixture(mass, first, second):
    return lambda x: np.logaddexp(np.log(mass) + normal(x, *first), np.log1p(-mass) + normal(x, *second))


def near(size, first, second, spread):
    return lambda rng, n: rng.choice([first, second], (n, 1)) + spread * rng.standard_normal((n, size))


def message(estimate, code):
    return next(warning.message for warning in estimate.warnings if warning.code == code)


def plan_of(done):
    return view_of(done).ledger.points[0].tracks[0].plan


@pytest.mark.parametrize(("size", "decades", "distance"), [(10, 8, 1e3), (3, 1, 1e9), (2, 11, 0)])
def test_a_far_and_ill_conditioned_normal(size, decades, distance):
    rng = np.random.default_rng(size)
    axes = np.linalg.qr(rng.standard_normal((size, size)))[0] / np.logspace(-decades / 2, decades / 2, size)
    centre = distance * rng.standard_normal(size)
    model = walk(size, lambda x: normal((x - centre) @ axes), observe=lambda x: np.square((x - centre) @ axes))
    found = run(model, n=1e5).estimate()
    assert_near(found, 1)
    assert not found.warnings and found.details["autocorrelation_time"] < 4


@pytest.mark.parametrize("scale", [1, 1.5])
@pytest.mark.parametrize("unit", [2e30, 1e-27])
def test_a_parameter_in_physical_units_beside_one_near_1(unit, scale):
    def log_density(x):
        z = (x[:, 0] / unit - 1) * 200
        return -(z**2 + (x[:, 1] - z) ** 2) / 2

    found = run(mc.chain([1.05 * unit, 1], laws.RandomWalk(log_density, scale), lambda x: x[:, 1]), n=1e5).estimate()
    assert_near(found, 0)
    assert not found.warnings and found.details["sd"] == pytest.approx(np.sqrt(2), rel=0.05)


@pytest.mark.parametrize(("centre", "width"), [(10, 1e-3), (1e4, 1), (1e8, 1)])
def test_a_walk_in_a_sweep_travels_far(centre, width):
    sweep = laws.Gibbs(
        {0: lambda rng, x: rng.random(len(x)), 1: laws.RandomWalk(lambda x: normal(x[:, 1:], centre, width))}
    )
    found = run(mc.chain([0, 1.0], sweep), n=1e5).estimate()
    assert_near(found, [0.5, centre])
    assert not found.warnings


MODES = {
    "the heavy one is wide": (walk(5, mixture(0.9, (-10, 1), (10, 0.01)), near(5, -10, 10, 0.1))),
    "the heavy one is narrow": (walk(5, mixture(0.1, (-10, 1), (10, 0.01)), near(5, -10, 10, 0.1))),
    "a spike on a slab": walk(5, mixture(0.9, (1, 3), (0, 0.003)), near(5, 1, 0, 0.003)),
    "few starts, far down a narrow one": walk(10, mixture(0.9, (-1, 0.01), (1, 0.017))),
    "a thousandth of the mass": walk(1, mixture(0.999, (0, 1), (30, 1)), lambda rng, n: rng.uniform(-40, 40, (n, 1))),
}


@pytest.mark.parametrize("name", MODES)
def test_a_second_mode_with_mass_is_not_restarted_away(name):
    found = run(MODES[name], n=1e5).estimate()
    assert {"chains-disagree", "unconverged-warm-up"} <= set(codes(found))
    assert "separate modes" in message(found, "unconverged-warm-up")
    assert found.details["warm_up"] < 10_000


def test_a_mode_of_another_shape_is_searched_before_it_is_judged():
    """Steps that suit the first mode crawl along the second, whose starts are far below its top."""
    axes = np.array([[1, 1], [1, -1]])

    def log_density(x):
        return np.logaddexp(normal((x + 300) @ axes * [1e4, 1]), normal((x - 300) @ axes * [1, 1e4]))

    def start(rng, n):
        return np.where(np.arange(n)[:, None] < 3, [330.0, 330.0], -300.0) + 1e-5 * rng.standard_normal((n, 2))

    found = run(walk(2, log_density, start), n=1e5).estimate()
    assert "chains-disagree" in codes(found) and not found.details["restarted_chains"]


def test_chains_in_a_mode_with_no_mass_are_restarted():
    found = run(walk(3, mixture(1e-14, (30, 1), (0, 1)), near(3, 0, 30, 1)), n=1e5).estimate()
    assert_near(found, 0)
    assert not found.warnings and 90 < found.details["restarted_chains"] < 166


def test_a_mode_that_few_starts_found_is_not_taken_on_trust():
    def start(rng, n):
        return np.where(np.arange(n) < 2, 0.0, 30.0)[:, None] + rng.standard_normal((n, 3))

    done = run(walk(3, mixture(1e-14, (30, 1), (0, 1)), start), atol=0.02)
    assert (done.status, codes(done.estimate())) == ("complete", ["local-modes"])
    assert re.match(r"Only \d of 256 starts", message(done.estimate(), "local-modes"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "words"),
    [
        (lambda s: normal(s["a"]), r"b spread without limit"),
        (lambda s: normal(s["a"]) + np.log(s["b"] == 0), r"never moved in .*b\."),
        (lambda s: -((s["a"][:, 1] + s["b"]) ** 2 + s["a"][:, 0] ** 2) / 2, r"a\[1\], b spread without limit"),
        (
            lambda s: normal(s["b"][:, None], 0, 3) + normal(s["a"] * np.exp(-s["b"])[:, None]) - 2 * s["b"],
            r"not agree on .*b \(R-hat.*funnel",
        ),
    ],
)
def test_the_parameters_at_fault_are_named(log_density, words):
    model = mc.chain({"a": np.zeros(2), "b": 0.0}, laws.RandomWalk(log_density), lambda s: np.tanh(s["a"]))
    assert re.search(words, message(run(model, n=1e4).estimate(), "unconverged-warm-up"))


def test_a_given_warm_up_is_kept_to_and_adds_its_findings_to_the_warnings():
    for steps in (0, 1, 5, 700):
        assert run(posteriors.scores, n=1, options={"warm_up": steps}).estimate().details["warm_up"] == steps
    two = walk(2, lambda x: mixture(0.5, (-10, 1), (10, 1))(x[:, 1:]) + normal(x[:, :1]), near(2, -10, 10, 1), None)
    found = run(two, n=1e5, options={"warm_up": 500}).estimate()
    assert codes(found) == ["chains-disagree"]
    assert found.warnings[0].message.startswith("In value[1]: ") and "agree on x[1] (R-hat" in found.warnings[0].message


def test_any_step_warms_up_until_its_outputs_agree_or_to_the_cap(monkeypatch):
    assert 1000 <= run(ar1, n=1).estimate().details["warm_up"] < 1500
    slow = run(ar1, n=256 * 16_000, params={"phi": 0.995, "x0": 1e3}).estimate()
    assert slow.details["warm_up"] > 2500 and not slow.warnings
    assert_near(slow, 0)
    monkeypatch.setattr("mcdist.methods.mcmc.warm_up.MAX_DEFAULT_STEPS", 1500)
    assert run(mc.chain(0, lambda rng, k: k + rng.poisson(1, len(k))), n=1).estimate().details["warm_up"] == 1500


def test_walks_in_a_sweep_are_tuned_from_far_starts():
    def log_joint(s):
        return normal(s["a"] @ [[1e3, 1], [1e3, -1]], 50) + normal(s["b"][:, None] - s["a"][:, :1], 0, 1e3)

    sweep = laws.Gibbs({"a": laws.RandomWalk(log_joint), "b": laws.RandomWalk(log_joint)})
    done = run(mc.chain({"a": np.zeros(2), "b": 0.0}, sweep), n=2e5)
    for name, truth in (("a", [25.025, -24.975]), ("b", 25.025)):
        assert_near(done.estimate(name), truth)
        assert not done.estimate(name).warnings


def test_the_fitted_proposal_is_kept_only_where_no_chain_would_stick():
    assert run(posteriors.sharp, n=1).estimate().details["independence_rate"] > 0.6
    details = run(eight_schools, n=1).estimate("mu").details
    assert "independence_rate" not in details and details["acceptance_rate"] > 0.3  # which its short steps raise


def test_the_layout_follows_the_cost_of_a_step():
    data, calls = np.random.default_rng(1).standard_normal(4000), []

    def one_at_a_time(mu):
        calls.append(mu)
        return -float(mu @ mu) / 2

    def layout(log_density, **settings):
        plan = plan_of(run(walk(3, log_density), n=1, **settings))
        return plan.lanes, plan.data["together"]

    assert layout(normal) == layout(normal, chunk_size=5000) == (2, 512)
    assert layout(normal, options={"lanes": 3}) == (3, 86)
    assert layout(normal, options={"draws": 2**14}) == (2, 256)  # and no wider, which would pass the limit
    heavy = lambda x: normal(x) - np.square(data - x[:, :1]).mean(axis=1)  # noqa: E731
    assert layout(heavy) == layout(heavy, chunk_size=5000) == (4, 16)
    assert layout(one_at_a_time) == (4, 16) and len(calls) < 30_000


def test_quantiles_change_no_sample():
    def last_state(**settings):
        (evidence,) = view_of(run(posteriors.scores, n=5e4, **settings)).ledger.points[0].evidence()
        return evidence.lanes[-1].parts["state"].state

    assert np.array_equal(last_state(), last_state(quantiles=[0.5]))


def test_the_agreement_test_passes_equal_chains_and_fails_each_kind_of_difference():
    rng = np.random.default_rng(1)
    assert sum(agreement.disagreeing(rng.standard_cauchy((8, 64, 5))).any() for _ in range(200)) < 30
    values = rng.standard_normal((8, 256, 7))
    values[:, :128, 0] += 2  # two levels
    values[:, :128, 1] *= 5  # two spreads
    values[4:, :, 2] += 0.5  # a drift
    values[4:, :, 3] *= 1.5  # a growing spread
    values[:, 0, 4] += 9  # one chain far out
    values[..., 5], values[..., 6] = 3.0, values[..., 6] > 1
    assert agreement.disagreeing(values).tolist() == [True] * 5 + [False] * 2


def test_normal_scores_share_ranks_between_ties():
    values = np.random.default_rng(1).poisson(2, (6, 20, 3)).astype(float)
    ranks = stats.rankdata(values.reshape(-1, 3), axis=0).reshape(values.shape)
    np.testing.assert_allclose(agreement._normal_scores(values), stats.norm.ppf((ranks - 0.5) / 120))
