import math

import numpy as np
import pytest
from scipy import integrate, stats

from mcdist import laws
from mcdist.errors import InputError

N = 20_000


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_mean(x, truth):
    assert abs(x.mean() - truth) <= 4.5 * x.std() / np.sqrt(len(x)) < 0.2 * truth


def relative_error(x):
    """Of one sample."""
    return (x / x.mean()).std()


def tilted(rng, law, terms, threshold, n=N):
    x, log_weight = laws.TiltedSum(law, terms, exceeds=threshold).draw(rng, n)
    return np.exp(np.where(x.sum(axis=1) >= threshold, log_weight, -np.inf))


def laplace_sum_tail(terms, x):
    gamma = stats.gamma(terms)
    return integrate.quad(lambda y: gamma.pdf(y) * gamma.sf(x + y), 0, 100, epsabs=0)[0]


@pytest.mark.parametrize(
    ("law", "threshold", "truth"),
    [
        (stats.norm(2, scale=3), 100, stats.norm(20, 3 * 10**0.5).sf(100)),
        (stats.norm(1e6, 1e-3), 1e7 + 0.02, stats.norm.sf(20 / 10**0.5)),
        (stats.Normal(mu=2, sigma=3), 100, stats.norm(20, 3 * 10**0.5).sf(100)),
        (stats.expon(scale=1e-9), 6e-8, stats.gamma(10).sf(60)),
        (stats.gamma(2.5, 1, 2), 200, stats.gamma(25, 10, 2).sf(200)),
        (stats.chi2(3), 150, stats.chi2(30).sf(150)),
        (stats.laplace(), 40, laplace_sum_tail(10, 40)),
        (stats.uniform(), 9.99, 0.01**10 / math.factorial(10)),
        (stats.Uniform(a=1, b=3), 29, 0.5**10 / math.factorial(10)),
        (stats.poisson(2), 70, stats.poisson(20).sf(69)),
        (stats.binom(5, 0.1), 30, stats.binom(50, 0.1).sf(29)),
        (stats.bernoulli(0.1), 10, 1e-10),
        (stats.geom(0.4), 90, stats.nbinom(10, 0.4).sf(79)),
        (stats.nbinom(3, 0.4), 150, stats.nbinom(30, 0.4).sf(149)),
        (stats.rv_discrete(values=([-1, 1], [0.9, 0.1])), 6, stats.binom(10, 0.1).sf(7)),
    ],
)
def test_each_built_in_family(rng, law, threshold, truth):
    assert_mean(tilted(rng, law, 10, threshold), truth)


def test_the_tilt_is_solved_on_either_side():
    assert laws.TiltedSum(stats.expon(scale=2), 50, exceeds=400).tilt == pytest.approx(3 / 8, rel=1e-6)
    assert laws.TiltedSum(stats.norm(), 4, below=-12).tilt == pytest.approx(-3, rel=1e-6)


def test_a_lower_tail(rng):
    x, log_weight = laws.TiltedSum(stats.uniform(), 10, below=0.5).draw(rng, N)
    assert_mean((x.sum(axis=1) < 0.5) * np.exp(log_weight), 0.5**10 / math.factorial(10))


@pytest.mark.parametrize("law", [stats.uniform(), stats.bernoulli(0.3), stats.expon()])
def test_a_common_event_is_not_tilted(law):
    assert laws.TiltedSum(law, 10, exceeds=1).tilt == 0


def test_a_family_of_ones_own(rng):
    inverse_gaussian = laws.TiltFamily(
        log_mgf=lambda theta: 1 - np.sqrt(1 - 2 * theta),
        sample=lambda rng, theta, shape: rng.wald((1 - 2 * theta) ** -0.5, 1, shape),
        domain=(-np.inf, 0.5),
    )
    assert_mean(tilted(rng, inverse_gaussian, 20, 60), stats.invgauss(1 / 20, scale=400).sf(60))


@pytest.mark.parametrize(("law", "mean"), [(stats.norm(), 1), (stats.expon(), 2)], ids=["normal", "expon"])
def test_the_tilted_error_grows_as_a_low_power_of_the_terms(rng, law, mean):
    terms = [4, 16, 64, 256]
    errors = [relative_error(tilted(rng, law, m, mean * m)) for m in terms]
    assert np.polyfit(np.log(terms), np.log(errors), 1)[0] < 0.35  # the limit is 1/4


def test_a_wrong_tilt_loses_that_efficiency(rng):
    x, log_weight = laws.TiltedSum(stats.norm(), 64, tilt=0.7).draw(rng, N)
    poor = (x.sum(axis=1) >= 64) * np.exp(log_weight)
    assert relative_error(poor) > 3 * relative_error(tilted(rng, stats.norm(), 64, 64))


COIN = laws.TiltFamily(lambda t: np.log((1 + np.exp(t)) / 2), lambda rng, t, shape: rng.random(3))


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (stats.pareto(1.5), {"exceeds": 100}, "asmussen_kroese"),
        (stats.uniform(), {"exceeds": 10}, "cannot pass 10"),
        (stats.expon(), {"below": -1}, "cannot pass 0"),
        (stats.expon(), {"tilt": 2}, "Tilt it less"),
        (stats.norm(), {}, "no threshold or tilt"),
        (stats.norm(), {"exceeds": np.nan}, "exceeds is nan"),
        (COIN, {"exceeds": 11}, "No tilt centres"),
        (COIN, {"exceeds": 8}, r"returned shape \(3,\)"),
        (laws.TiltFamily(np.cosh, COIN.sample), {"exceeds": 8}, r"log_mgf\(0\) is 1"),
    ],
)
def test_bad_tilting_is_named(rng, law, options, message):
    with pytest.raises(InputError, match=message):
        laws.TiltedSum(law, 10, **options).draw(rng, 5)


def test_asmussen_kroese_on_a_stable_law(rng):
    # A sum of m Lévy terms is m² times one of them.
    assert_mean(laws.asmussen_kroese(rng, N, stats.levy(), 5, exceeds=1e4), stats.levy.sf(1e4 / 25))


def test_asmussen_kroese_with_terms_of_both_signs(rng):
    assert_mean(laws.asmussen_kroese(rng, N, stats.cauchy(), 4, exceeds=50), stats.cauchy.sf(50 / 4))


@pytest.mark.parametrize("terms", [2, 10])
def test_the_heavy_tail_error_stays_bounded(rng, terms):
    pareto = stats.pareto(1.5)
    for threshold in 10.0 ** np.arange(2, 9):
        z = laws.asmussen_kroese(rng, N, pareto, terms, exceeds=threshold)
        assert relative_error(z) < 1
        # The first two terms of the tail's expansion, with E X = 3.
        expansion = terms * threshold**-1.5 * (1 + 1.5 * 3 * (terms - 1) / threshold)
        assert z.mean() == pytest.approx(expansion, rel=20 / threshold, abs=0)


def test_ties_for_the_largest_term_are_shared(rng):
    assert_mean(laws.asmussen_kroese(rng, N, stats.poisson(1), 4, exceeds=6), stats.poisson(4).sf(6))


def test_a_random_number_of_terms(rng):
    # A geometric sum of exponentials is 0 or exponential.
    z = laws.asmussen_kroese(rng, N, stats.expon(), rng.geometric(0.5, N) - 1, exceeds=4)
    assert_mean(z, 0.5 * np.exp(-2))


@pytest.mark.parametrize("law", [stats.pareto(2), stats.poisson(3), stats.logser(0.6)])
def test_one_term_is_exact(rng, law):
    np.testing.assert_allclose(laws.asmussen_kroese(rng, 3, law, 1, exceeds=4.5), 1 - law.cdf(4.5))


@pytest.mark.parametrize(
    ("law", "terms", "message"),
    [
        (stats.pareto(2), 2.5, "holds 2.5"),
        (stats.pareto(2), [1, 2], "shape"),
        (lambda rng, n: rng.random(n), 2, "no survival function"),
    ],
)
def test_bad_conditioning_is_named(rng, law, terms, message):
    with pytest.raises(InputError, match=message):
        laws.asmussen_kroese(rng, 5, law, terms, exceeds=10)
