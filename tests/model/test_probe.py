"""Models whose randomness does not come from `rng` alone, and chunk sizes."""

import random

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from tests.support import assert_near, run

single = mc.experiment(vectorized=False)


def seeds_the_global_one(rng, n):
    np.random.seed(0)
    return np.random.random(n)


def seeds_its_own_for_a_rare_event(rng, n):
    return np.random.default_rng(7).random(n) < 1e-9


@single
def one_seeded_replication(rng):
    return np.random.default_rng(7).random()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (seeds_the_global_one, "np.random"),
        (lambda rng, n: np.random.default_rng().random(n), "unseeded"),
        (lambda rng, n: np.random.default_rng(7).random(n), "seeds a generator"),
        (lambda rng, n: rng.random(n) + np.random.default_rng(7).random(n), "seeds a generator"),
        (seeds_its_own_for_a_rare_event, "seeds a generator"),
        (one_seeded_replication, "seeds a generator"),
        (lambda rng, n: rng.normal() + rng.normal(size=n), "share a random draw"),
    ],
)
def test_foreign_randomness_is_refused_with_the_fix(model, cause):
    with pytest.raises(mc.InputError, match=cause) as caught:
        run(model, n=1000)
    assert "rng" in str(caught.value) or "size=n" in str(caught.value)


@pytest.mark.parametrize(
    "model",
    [
        lambda rng, n: sum(child.random(n) for child in rng.spawn(2)) / 2,
        lambda rng, n: np.random.default_rng(rng.integers(2**63)).random(n),
        lambda rng, n: stats.uniform.rvs(size=n, random_state=rng),
    ],
)
def test_generators_derived_from_rng_work(model):
    estimate = run(model, n=200_000).estimate()
    assert_near(estimate, 0.5)
    assert estimate.value != run(model, n=200_000, seed=2).estimate().value


def test_probing_leaves_the_global_generators_alone():
    before = np.random.get_state()[1:3], random.getstate()
    run(lambda rng, n: rng.random(n), n=10)
    assert np.random.get_state()[2] == before[0][1] and random.getstate() == before[1]


def largest_call(body, **settings):
    sizes = []

    def model(rng, n):
        sizes.append(n)
        return body(rng, n)

    run(model, **settings)
    return max(sizes)


def test_chunks_shrink_for_wide_draws_and_large_temporaries():
    assert largest_call(lambda rng, n: rng.random(n), n=1e5) == 2**15
    assert largest_call(lambda rng, n: rng.random((n, 10_000)).sum(axis=1), n=2000) == 256
    assert largest_call(lambda rng, n: np.outer(rng.random(n), np.ones(5000)).sum(axis=1), n=2e4) <= 4096
    assert largest_call(lambda rng, n: [rng.random() for _ in range(n)], n=2000) == 256
    assert largest_call(lambda rng, n: rng.random(n), n=1e5, chunk_size=5000) == 5000
