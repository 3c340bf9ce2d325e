"""Each diagnostic on samples whose answer is known."""

import numpy as np
import pytest
from scipy import stats

from mcdist.stats import diagnostics
from mcdist.stats.moments import Moments
from mcdist.stats.tails import TailCollector


def summarised(*columns):
    values = np.array(columns, dtype=float)
    tails = TailCollector(len(values))
    tails.add(values, values.min(axis=1), values.max(axis=1))
    return tails.finish(), Moments.of(values)


def ideal(law, n=20_000):
    """A sample with no noise: the law's evenly spaced quantiles."""
    return law.ppf((np.arange(n) + 0.5) / n)


def test_only_values_of_0_and_1_are_binary():
    _, moments = summarised([0, 1, 1, 0], [0, 0, 0, 0], [1, 1, 1, 1], [0, 1, 0.5, 1], [0, 2, 2, 0])
    assert diagnostics.is_zero_or_one(moments).tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("scale", [1.0, -1e200, 1e-200])
@pytest.mark.parametrize("n", [50, 200, 5000])
def test_skewness_follows_cochrans_rule_at_any_scale(n, scale):
    samples = [ideal(law, n) for law in (stats.norm(), stats.expon(), stats.lognorm(1), stats.lognorm(2))]
    expected = [n < 25 * stats.skew(sample) ** 2 for sample in samples]
    assert diagnostics.is_skewed(summarised(*np.multiply(samples, scale))[1]).tolist() == expected
    assert any(expected) and not all(expected)


def test_an_infinite_variance_is_told_from_long_but_lighter_tails():
    laws = (stats.norm(), stats.expon(), stats.lognorm(1), stats.pareto(4), stats.pareto(1.5), stats.cauchy())
    samples = [ideal(law) for law in laws]
    shapes = diagnostics.heavy_tail_shape(*summarised(*samples, 1e6 - samples[4]))
    assert np.isnan(shapes[:4]).all()
    assert shapes[4:] == pytest.approx([2 / 3, 1, 2 / 3], abs=0.05)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.5, 1.0])
def test_the_pareto_fit_recovers_its_shape(shape):
    assert diagnostics.pareto_shape(ideal(stats.genpareto(shape), 2000)) == pytest.approx(shape, abs=0.01)


def test_unusual_values_are_counted_only_in_a_nearly_constant_column():
    rare = np.r_[np.full(993, 7.5), 1, 2, 3, 20, 30, 40, 50]
    tails, _ = summarised(rare, np.full(1000, 7.5), np.arange(1000))
    assert diagnostics.unusual_count(tails, 1000).tolist() == [7, 0, np.inf]


def test_only_an_extreme_beyond_a_normal_samples_reach_is_excess():
    normal = ideal(stats.norm(), 1000)
    down, up = diagnostics.extreme_excess(summarised(normal, np.r_[normal[1:], 1e6], np.r_[normal[1:], -1e6])[1])
    # An outlier that carries all of the variance moves the mean by one standard error.
    assert down == pytest.approx([0, 0, 1], abs=0.01) and up == pytest.approx([0, 1, 0], abs=0.01)


def test_a_tails_trend_restores_an_extreme_that_was_too_tame():
    sample = ideal(stats.pareto(3))
    tails, moments = summarised(np.minimum(sample, sample[-4]))
    beyond = 1.5 * len(sample) ** (1 / 3)  # the law's mean beyond the probability 1/n
    assert diagnostics.expected_extremes(tails, moments.count)[0, 0] == pytest.approx(beyond, rel=0.1)


@pytest.mark.parametrize("sigma", [1, 1.5, 2])
@pytest.mark.parametrize("side", [0, 1])
def test_a_power_law_restores_an_extreme_however_tame_the_top_is(sigma, side):
    sample = ideal(stats.lognorm(sigma), 2**16)
    sample[-31:] = sample[-32] * np.linspace(1.01, 1.5, 31)
    tails, moments = summarised(1e6 + (-1) ** side * sample)
    beyond = np.exp(sigma**2 / 2) * stats.norm.sf(stats.norm.isf(2.0**-16) - sigma) * 2**16
    found = diagnostics.power_law_extremes(tails, moments)
    assert found[side, 0] * 2**tails.exponent - (-1) ** side * 1e6 == pytest.approx(beyond, rel=0.2)
    assert found[1 - side, 0] == tails.extremes[1 - side, 0, -1]


def test_no_power_law_is_drawn_through_a_gap_a_cap_or_a_light_tail():
    normal, long = ideal(stats.norm(), 2**16), ideal(stats.lognorm(2), 2**16)
    shocked = np.r_[normal[:-50], 1000 + normal[:50]]
    tails, moments = summarised(shocked, np.minimum(long, long[-5]), normal, ideal(stats.uniform(), 2**16) ** 50)
    assert np.array_equal(diagnostics.power_law_extremes(tails, moments), tails.extremes[..., -1])


@pytest.mark.parametrize("degrees", [30, 1000])
def test_the_variance_limit_is_chi_squares_quantile(degrees):
    assert diagnostics.variance_limit(degrees, 1e-5) == pytest.approx(stats.chi2.isf(1e-5, degrees) / degrees, rel=0.01)


def test_effective_size_is_the_same_from_weights_and_from_their_moments():
    weights = np.array([[1.0, 1, 1, 1], [5, 0, 0, 0], [1, 2, 3, 4]])
    for column, size in enumerate([4, 1, 10 / 3]):
        assert diagnostics.effective_size(weights[column]) == pytest.approx(size)
        assert diagnostics.effective_size_of_column(Moments.of(1e-250 * weights), column) == pytest.approx(size)
    assert diagnostics.effective_size_of_column(Moments.of(np.zeros((1, 4))), 0) == 0


def test_mid_ranks_are_scipys():
    values = np.random.default_rng(1).integers(0, 9, (3, 20))
    assert np.array_equal(diagnostics.mid_ranks(values) + 0.5, stats.rankdata(values).reshape(3, 20))


def test_rank_correlations_find_the_lag_at_which_rows_repeat():
    calls = np.random.default_rng(1).standard_normal((4, 256))
    assert np.abs(diagnostics.rank_correlations(calls)).max() < 5
    calls[:, 128:] = calls[:, :128]
    errors = diagnostics.rank_correlations(calls)
    assert errors.argmax() + 1 == 128 and errors.max() > 15
