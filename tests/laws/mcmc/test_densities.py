"""A log-density may be written for one chain, as emcee's are, and gives the draws of its vectorised twin."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from jobs.posteriors import anywhere
from mcdist import laws
from tests.support import assert_near, run

DATA = np.array([0.3, -1.2, 2.0])
SMALL = {"chains": 32, "lanes": 2}


def batch_form(x):
    return np.where(x[:, 0] > 0, -np.square(x).sum(axis=1) / 2, -np.inf)


def unpacked(theta):
    a, b, c = theta
    return -(a * a + b * b + c * c) / 2 + np.log(a > 0)


def branching(theta):
    if theta[0] <= 0:
        return -math.inf
    return -math.fsum(theta**2) / 2


def in_place(theta):
    is_inside = theta[0] > 0
    theta **= 2
    return -theta.sum() / 2 if is_inside else -np.inf


def guarded_batch(x):
    if np.any(x[:, 0] <= 0):
        return -np.inf
    return -np.square(x).sum(axis=1) / 2


class Posterior:
    def __call__(self, theta):
        return np.array([branching(theta)])


FORMS = {
    "unpacked": unpacked,
    "branching": branching,
    "in place": in_place,
    "with blobs": lambda theta: (branching(theta), "blob", theta),
    "an object that returns an array": Posterior(),
    "a partial": functools.partial(lambda theta, scale: branching(theta) * scale, scale=1.0),
    "scipy": lambda theta: stats.halfnorm.logpdf(theta[0]) + stats.norm.logpdf(theta[1:]).sum(),
    "one term over the whole batch": lambda x: np.log(x[..., 0] > 0) - np.sum(x**2) / 2,
    "a batch with a test of all its rows": guarded_batch,
}


@pytest.mark.parametrize("chains", [1, 2, 3, 8])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_takes_the_steps_of_the_batch_form(form, chains):
    start = np.random.default_rng(chains).uniform(0.1, 1, (chains, 3))
    ends = []
    for log_density in (FORMS[form], batch_form):
        rng, x = np.random.default_rng(1), start
        with np.errstate(divide="ignore"):
            for _ in range(12):
                x = laws.RandomWalk(log_density, 0.7)(rng, x)
        ends.append(x)
    assert np.array_equal(*ends) and not np.array_equal(ends[0], start)


def with_data(mu, y):
    return -(mu**2) / 2 - np.sum((y - mu) ** 2) / 2


@pytest.mark.parametrize(
    ("start", "kernel", "truth"),
    [
        (0.0, laws.RandomWalk(functools.partial(with_data, y=DATA)), DATA.sum() / 4),
        (0.0, laws.RandomWalk(functools.partial(with_data, y=np.ones(16))), 16 / 17),  # as many as a lane has chains
        ({"value": 1.0}, laws.RandomWalk(lambda s: -s["value"] if s["value"] > 0 else -math.inf), 1),
        (
            0,
            laws.Metropolis(
                lambda k: -math.lgamma(k + 1) if k >= 0 else -math.inf, lambda rng, k: k + rng.choice([-1, 1], len(k))
            ),
            1,
        ),
    ],
)
def test_numbers_dicts_and_integers_as_one_chains_state(start, kernel, truth):
    assert_near(run(mc.chain(start, kernel), n=2e4, options=SMALL | {"warm_up": 200}).estimate(), truth)


@pytest.mark.slow
def test_starts_outside_the_prior_are_drawn_again():
    def log_density(theta, low):
        return 0.0 if np.all((low < theta) & (theta < 2)) else -np.inf

    model = mc.chain(lambda rng, n: rng.uniform(-2, 2, (n, 2)), laws.RandomWalk(log_density))
    found = run(model, n=2e4, params={"low": 1.5}, options=SMALL).estimate()
    assert_near(found, 1.75)
    with pytest.raises(mc.ModelError, match="outside the support"):
        run(model, n=1, params={"low": 3})


@pytest.mark.parametrize(
    ("start", "log_density", "message"),
    [
        (np.ones(3), lambda theta: math.log(theta[0]) + theta[5], "index 5 is out of bounds"),
        (np.ones(3), lambda x: x[:, 0] + x[:, 5], "index 5 is out of bounds for axis 1"),
        (np.ones(3), lambda x: x[:, 0].sum(), "one real number a chain"),
        (np.ones(3), lambda theta: None if theta[0] > 0 else 0.0, "returned None for the state"),
        (np.ones((32, 3)), unpacked, r"takes 3 parameters.*walkers\[rng"),
    ],
)
def test_a_fault_is_told_in_the_form_that_the_density_has(start, log_density, message):
    with pytest.raises(mc.ModelError, match=message) as caught:
        run(mc.chain(start, laws.RandomWalk(log_density)), n=1)
    assert "mcdist/" not in str(caught.value)


def test_a_support_that_few_starts_hit():
    model = mc.chain(
        anywhere(10), laws.RandomWalk(lambda x: np.log((x > 0).all(axis=1)) - np.square(x - 9).sum(axis=1))
    )
    assert_near(run(model, n=1e5).estimate(), 9)


AGES = np.linspace(20, 80, 40)
COUNTS = np.round(np.exp(AGES / 20))


def poisson(theta):
    return sum(
        y * (theta[0] + theta[1] * x) - math.exp(theta[0] + theta[1] * x)
        for x, y in zip(AGES * 20, COUNTS, strict=True)
    )


def correlation(x):
    roots = np.linalg.cholesky(np.eye(2) + x[:, :1, None] * [[0, 1], [1, 0]])
    return 500 * np.log(roots[:, 1, 1]) - x[:, 1] ** 2


@pytest.mark.parametrize(
    ("log_density", "start"),
    [
        (poisson, [0, 0.0025]),
        (poisson, anywhere(2)),
        (lambda theta: 400 * math.log(theta[0]) - 400 * theta[0] - theta[1] ** 2, [1, 0]),
        (lambda x: 400 * np.log(x[:, 0]) - 400 * x[:, 0] - x[:, 1] ** 2, anywhere(2)),
        (correlation, anywhere(2)),
    ],
)
def test_a_density_may_fail_far_from_its_mass(log_density, start):
    found = run(mc.chain(start, laws.RandomWalk(log_density)), n=1e4, options=SMALL).estimate()
    assert not found.warnings and found.details["sd"][0] < 0.2
