"""A rare category is found wherever it is listed."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcdist as mc
from mcdist import laws
from mcdist.streams import categories
from tests.support import assert_near, codes, run

SIGMA, P = np.array([1.0, 5.0, 1.1]), np.array([0.6, 1e-5, 0.4 - 1e-5])
TRUTH = P @ stats.norm.sf(6 / SIGMA)
ASK = {"exceeds": 6, "rtol": 0.1, "max_n": 2e7}


def assert_found(model, truth, **settings):
    estimate = run(model, **ASK | settings).estimate()
    assert_near(estimate, truth)
    assert estimate.stderr < 0.1 * truth


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_in_any_order(order):
    def noise(rng, n):
        return rng.choice(SIGMA[list(order)], size=n, p=P[list(order)]) * rng.standard_normal(n)

    assert_found(noise, TRUTH, method="auto")


@pytest.mark.parametrize("method", ["cross-entropy", "subset"])
def test_among_other_rare_ones(method):
    sigma, p = np.array([1.0, *[0.5] * 4, 5.0, *[0.7] * 4]), np.array([1 - 9e-5, *[1e-5] * 9])
    truth = p @ stats.norm.sf(6 / sigma)
    assert_found(lambda rng, n: sigma[rng.choice(10, n, p=p)] * rng.standard_normal(n), truth, method=method)


def test_in_a_scipy_table():
    law = stats.rv_discrete(values=(range(3), P))
    assert_found(lambda rng, n: SIGMA[law.rvs(size=n, random_state=rng)] * rng.standard_normal(n), TRUTH, method="auto")


def test_too_many_to_search_warn():
    p = np.append(np.full(400, 1e-5), 0.996)
    estimate = run(
        lambda rng, n: (rng.choice(401, n, p=p) == 200) + rng.normal(size=n), exceeds=4, n=1, method="subset"
    )
    assert "hidden-categories" in codes(estimate.estimate())


def test_in_one_replication():
    model = mc.experiment(lambda rng: rng.choice(SIGMA, p=P) * rng.normal(), vectorized=False)
    assert_found(model, TRUTH, method="cross-entropy")


def test_in_a_mixture():
    mixture = laws.Mixture([stats.norm(0, sigma) for sigma in SIGMA], P)
    assert_found(lambda rng, n: mixture.sample(rng, n), TRUTH, method="auto")


def test_in_a_finite_chain():
    chain = laws.FiniteChain([P, [0.2, 0.3, 0.5], [0.5 - 2e-5, 2e-5, 0.5]])
    truth = chain.law_after(3, 0) @ stats.norm.sf(6 / SIGMA)
    assert_found(lambda rng, n: SIGMA[chain.paths(rng, n, 0, 3)[:, -1]] * rng.standard_normal(n), truth, method="auto")


@settings(derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0.0, 1e-12, 1e-6, 1e-3, 0.01, 1.0]), min_size=1, max_size=90), st.booleans())
def test_inputs_of_their_own_leave_the_law_as_it_was(weights, ordered):
    p = np.array([*weights, 1.0][::-1]) / (sum(weights) + 1)
    places = categories.rare_indices(p, ordered)
    rest, chances = categories.split(p, places)
    unpicked = np.cumprod([1, *(1 - chances)])
    law = rest * unpicked[-1]
    law[places] = chances * unpicked[:-1]
    np.testing.assert_allclose(law, p, rtol=1e-12)


def test_tails_and_tables_keep_their_one_input():
    assert not len(categories.rare_indices(np.array([0.9, 0.09, 0.009, 0.001])))
    assert not len(categories.rare_indices(stats.binom.pmf(np.arange(1001), 1000, 0.4), ordered=True))
    assert list(categories.rare_indices(np.array([0.25, 0.25, 1e-6, 0.25, 0.25]), ordered=True)) == [2]
