"""Each kernel leaves its target invariant, and a wrong one is seen not to."""

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from mcdist import laws
from mcdist.laws.mcmc.adaptation import next_factor
from mcdist.laws.mcmc.batch import ChainBatch, KernelSettings
from mcdist.laws.mcmc.fitted_proposal import FittedProposal
from mcdist.results.run import view_of
from tests.support import assert_near, run

N = 20_000
GAMMA, POISSON = stats.gamma(3), stats.poisson(4)


def gamma_density(x):
    return np.where(x > 0, 2 * np.log(np.abs(x)) - x, -np.inf)


def rescale(rng, x):
    x *= np.exp(rng.standard_normal(len(x)))  # in place, as users do
    return x


def plus_or_minus(rng, k):
    return k + rng.choice([-1, 1], len(k))


def correlated(state):
    x, y = (state["x"], state["y"]) if isinstance(state, dict) else state.T
    return -(x**2 - 1.2 * x * y + y**2) / (2 * 0.64)


def moved(kernel, state, steps=10):
    rng = np.random.default_rng(1)
    for _ in range(steps):
        state = kernel(rng, state)
    return state


def errors_off(law, kernel):
    """How far the kernel moves the first two moments of exact draws, in standard errors."""
    start = law.rvs(N, random_state=0)
    end = moved(kernel, start)
    assert np.mean(end != start) > 0.5
    return max(abs(np.mean(end**k) - law.moment(k)) / np.sqrt(np.var(start**k) / N) for k in (1, 2))


@pytest.mark.parametrize("acceptance", ["metropolis", "barker"])
@pytest.mark.parametrize(
    ("law", "kind", "arguments"),
    [
        (GAMMA, laws.RandomWalk, (gamma_density, 3.0)),
        (GAMMA, laws.Metropolis, (gamma_density, rescale, lambda new, old: -np.log(new))),
        (GAMMA, laws.Independence, (gamma_density, stats.expon(scale=5))),
        (POISSON, laws.Metropolis, (POISSON.logpmf, plus_or_minus)),
        (POISSON, laws.Independence, (POISSON.logpmf, stats.geom(0.2, loc=-1))),
    ],
)
def test_the_target_is_invariant(law, kind, arguments, acceptance):
    assert errors_off(law, kind(*arguments, acceptance=acceptance)) < 4.5


def test_a_missing_hastings_correction_shows():
    assert errors_off(GAMMA, laws.Metropolis(gamma_density, rescale)) > 20


@pytest.mark.parametrize(("acceptance", "rate"), [("metropolis", 1 / 3), ("barker", 1 / 4)])
def test_acceptance_rules(acceptance, rate):
    uphill = laws.Metropolis(lambda k: -np.log(3) * k, lambda rng, k: k + 1, acceptance=acceptance)
    assert abs(moved(uphill, np.zeros(N, dtype=int), 1).mean() - rate) < 4.5 * np.sqrt(rate * (1 - rate) / N)


def draw_x(rng, state):
    y = state["y"] if isinstance(state, dict) else state[:, 1]
    return 0.6 * y + 0.8 * rng.standard_normal(len(y))


@pytest.mark.parametrize(
    ("keyed", "kernel"),
    [
        (True, laws.Gibbs({"x": draw_x, "y": laws.RandomWalk(correlated, 2)})),
        (True, laws.Gibbs({("y", "x"): laws.RandomWalk(correlated, [1, 2])})),
        (True, laws.RandomWalk(correlated)),
        (False, laws.Gibbs({0: draw_x, 1: laws.Independence(correlated, stats.t(4))})),
        (False, laws.Gibbs([laws.Gibbs({0: draw_x}), laws.RandomWalk(correlated), laws.RandomWalk(correlated, 2)])),
        (False, laws.Independence(correlated, stats.t(4))),
        (False, laws.Independence(correlated, stats.multivariate_normal([0, 0], 2))),
    ],
)
def test_sweeps_and_vectors_reach_the_target_from_an_integer_start(keyed, kernel):
    zeros = np.zeros((4000, 2), dtype=int)
    end = moved(kernel, {"x": zeros[:, 0], "y": zeros[:, 1]} if keyed else zeros, 80)
    x, y = (end["x"], end["y"]) if keyed else end.T
    for values, truth in ((x * x, 1), (y * y, 1), (x * y, 0.6)):
        assert abs(values.mean() - truth) < 4.5 * values.std() / np.sqrt(len(x))


def test_a_random_walk_learns_scales_and_correlations():
    """Scales a million apart and a correlation of 0.9999: untuned, these chains barely move."""

    def whitened(x):
        a, b = x[:, 0] * 1e3, x[:, 1] / 1e3
        return np.column_stack([a, (b - 0.9999 * a) / np.sqrt(1 - 0.9999**2), x[:, 2]])

    def go(**arguments):
        kernel = laws.RandomWalk(lambda x: -np.square(whitened(x)).sum(axis=1) / 2, **arguments)
        model = mc.chain(np.zeros(3), kernel, lambda x: np.square(whitened(x)))
        return run(model, n=1e5, options={"chains": 128, "lanes": 2}).estimate()

    tuned = go()
    assert_near(tuned, 1)
    assert not tuned.warnings
    assert tuned.details["autocorrelation_time"] < 15
    assert 0.25 < tuned.details["acceptance_rate"] < 0.36
    assert go(tune=False).warnings


@pytest.mark.parametrize("reach", [np.inf, 2.0])
def test_a_fitted_proposal_keeps_the_target_invariant_even_if_it_is_poor_or_cut_short(reach):
    fit = FittedProposal(np.array([2.0]), np.array([[1.5]]), np.array([[1 / 1.5]]), degrees=3.0, reach=reach)
    start, rng = GAMMA.rvs(N, random_state=0), np.random.default_rng(1)
    batch, kernel = ChainBatch(start, {}), laws.RandomWalk(gamma_density)
    batch.settings, batch.steps = KernelSettings(fit=fit), 1  # which is not the walk's turn
    for _ in range(10):
        kernel._move(rng, batch, None, "")
    assert np.mean(batch.state != start) > 0.5 and stats.kstest(batch.state, GAMMA.cdf).pvalue > 1e-5


def test_tuning_adds_little_noise_to_a_shape_that_is_right():
    rows = np.random.default_rng(1).standard_normal((400, 40))
    factor = next_factor([{"factor": np.ones(1), "log_scale": 0.0, "scatter": rows.T @ rows, "worth": 400}], True)
    assert np.linalg.cond(factor) < 1.2 < 1.6 < np.linalg.cond(rows)


def test_many_coordinates_learn_their_scales_alone():
    scales = np.where(np.arange(130) < 65, 1.0, 0.01)
    model = mc.chain(np.zeros(130), laws.RandomWalk(lambda x: -np.square(x / scales).sum(axis=1)), lambda x: x[:, 0])
    done = run(model, n=1, options={"chains": 32, "lanes": 1, "warm_up": 1500})
    (factor,) = view_of(done).ledger.points[0].tracks[0].plan.data["tunings"].values()
    assert factor.shape == (130,)
    assert np.median(factor[:65]) > 2 * np.median(factor[65:])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: laws.RandomWalk(3), "The log-density is 3"),
        (lambda: laws.RandomWalk(gamma_density, 0), "positive"),
        (lambda: laws.RandomWalk(gamma_density, acceptance="barkers"), 'Did you mean "barker"'),
        (lambda: laws.Metropolis(gamma_density, lambda x: x), r"must take \(rng, x\)"),
        (lambda: laws.Independence(gamma_density, plus_or_minus), "has no density"),
        (
            lambda: moved(laws.Independence(correlated, laws.Copula({"x": GAMMA, "y": GAMMA}, 0)), np.ones((4, 2))),
            "marginals as a list",
        ),
        (lambda: laws.Gibbs([]), "Gibbs takes a dict"),
        (lambda: laws.Gibbs({1.5: draw_x}), "does not name a part"),
        (lambda: laws.Gibbs({"x": laws.Gibbs([draw_x])}), "in a list"),
        (lambda: moved(laws.Gibbs({"z": draw_x}), {"x": np.ones(4)}), "no part 'z'"),
        (lambda: moved(laws.Gibbs({2: draw_x}), np.ones((4, 2))), "no column 2"),
        (lambda: moved(laws.RandomWalk(correlated, [1, 2, 3]), np.ones((4, 2))), "3 numbers for 2"),
        (lambda: moved(laws.RandomWalk(lambda x: -(x**2)), np.ones((4, 2))), "axis=1"),
        (lambda: moved(laws.Metropolis(gamma_density, rescale, lambda a, b: a * np.nan), np.ones(4)), "nan there"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
