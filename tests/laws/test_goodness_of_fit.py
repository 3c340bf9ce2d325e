import numpy as np
import pytest
from scipy import signal, stats

from mcdist import laws
from mcdist.errors import InputError


@pytest.mark.parametrize("law", [stats.norm(), stats.poisson(2, loc=-1)], ids=["continuous", "discrete"])
def test_p_values_are_uniform_for_a_correct_sampler(law):
    fits = [laws.check_sampler(law, law, n=2000, seed=seed) for seed in range(150)]
    for test in fits[0].p_values:
        assert stats.kstest([fit.p_values[test] for fit in fits], "uniform").pvalue > 1e-5, test


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_a_new_discrete_class_is_a_staircase():
    law = stats.Binomial(n=5, p=0.3)
    assert laws.check_sampler(lambda rng, n: rng.binomial(5, 0.3, n), law, n=20_000)
    assert not laws.check_sampler(lambda rng, n: rng.binomial(5, 0.32, n), law, n=20_000)


def autoregressive(rng, n):
    return signal.lfilter([np.sqrt(1 - 0.05**2)], [1, -0.05], rng.standard_normal(n))


def same_size_pairs(rng, n):
    """Normal and uncorrelated, yet not independent."""
    return np.repeat(rng.standard_normal(n // 2), 2) * rng.choice([-1, 1], n)


@pytest.mark.parametrize(
    ("sampler", "test"),
    [
        (lambda rng, n: rng.normal(0.04, 1, n), "kolmogorov-smirnov"),
        (lambda rng, n: rng.standard_normal(n).round(1), "chi-square"),
        (autoregressive, "serial"),
        (same_size_pairs, "pairs"),
        (lambda rng, n: np.append(rng.standard_normal(n - 1), np.nan), "support"),
        (lambda rng, n: np.zeros(n), "serial"),
    ],
)
def test_each_fault_fails_its_own_test(sampler, test):
    fit = laws.check_sampler(sampler, stats.norm())
    assert not fit
    assert test in fit.failed
    assert str(fit).startswith("failed")


@pytest.mark.parametrize(("law", "stray"), [(stats.expon(), -1), (stats.poisson(3), 2.5)])
def test_one_impossible_draw_fails(law, stray):
    draws = np.append(law.rvs(5000, random_state=np.random.default_rng(1)), stray)
    assert laws.check_sampler(draws, law).failed == ("support",)


@pytest.mark.parametrize(
    ("sampler", "law", "message"),
    [
        ([1.0, 2.0], stats.norm(), "at least 1000"),
        (laws.GaussianVector([0, 0], np.eye(2)), stats.norm(), "coordinates"),
        (stats.norm(), lambda x: x, r"values in \[0, 1\]"),
        (stats.norm(), laws.Inversion(quantile=np.log), "no distribution function"),
    ],
)
def test_bad_input_is_named(sampler, law, message):
    with pytest.raises(InputError, match=message):
        laws.check_sampler(sampler, law)
