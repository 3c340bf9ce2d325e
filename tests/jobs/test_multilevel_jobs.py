import pytest
from scipy.stats import binom

from tests.jobs.level_answers import HESTON, PROBLEMS, ROD, assert_holds, heston_price, rod_temperature
from tests.support import run


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_jobs_reach_their_limits(problem):
    model, settings, truth = PROBLEMS[problem]
    result = run(model, **settings)
    assert result.status == "complete"
    assert_holds(result.estimate(), truth)


def test_two_of_the_limits_follow_from_their_formulas():
    assert (heston_price(), rod_temperature()) == pytest.approx((HESTON, ROD), abs=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("problem", ["lookback call", "digital call"])
def test_the_intervals_hold_where_the_bias_is_hard_to_see(problem):
    model, settings, truth = PROBLEMS[problem]
    intervals = [run(model, seed=seed, **settings).estimate().ci for seed in range(100)]
    assert sum(low <= truth <= high for low, high in intervals) >= binom.ppf(1e-4, 100, 0.95)
