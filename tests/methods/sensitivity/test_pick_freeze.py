"""Draws that cannot be steered, or that stray from the order which the pilot saw."""

import numpy as np
import pytest

from tests.support import assert_near, run


def indices(model, **settings):
    return run(model, method="sensitivity", **settings)


def steering_warnings(estimate):
    return [warning.message for warning in estimate.warnings if warning.code == "partly-steered"]


def no_inverse(rng, n):
    x = rng.normal(size=n)
    wait = 0.2 * rng.hypergeometric(1, 1, 1, n)
    return x + 10 * wait


def global_generator(rng, n):
    x = rng.normal(size=n)
    return x + np.random.normal(size=n)


def spawned(rng, n):
    (child,) = rng.spawn(1)
    x = rng.normal(size=n)
    return x + child.normal(size=n)


@pytest.mark.parametrize(("model", "name"), [(no_inverse, "wait"), (global_generator, "np.random"), (spawned, "child")])
def test_unsteered_draws_get_one_share(model, name):
    result = indices(model, n=8192)
    first = result.estimate("value:first")
    assert (first.details["inputs"], first.details["unsteered"]) == (["x"], [name])
    for kind in ("first", "total", "unsteered"):
        assert_near(result.estimate(f"value:{kind}"), 0.5)
    (message,) = steering_warnings(first)
    assert name in message
    assert "too high" not in message


def test_a_loop_of_random_length_is_unsteered():
    def claims(rng):
        rate = rng.uniform(1, 3)
        count = rng.poisson(rate)
        return sum(rng.exponential() for _ in range(count))

    result = indices(claims, n=2560)
    assert result.estimates[0].details["inputs"] == ["rate", "count"]
    assert_near(result.estimate("value:first"), np.array([1, 6]) / 13)
    assert_near(result.estimate("value:unsteered"), 6 / 13)


def rejecting(rng, n):
    kappa = rng.uniform(4, 4.5, n)
    drift = rng.normal(0, 0.5, n)
    return drift + rng.zipf(kappa)


def masked(rng, n):
    kappa = rng.random(n)
    drift = rng.normal(size=n)
    drift[kappa > 0.3] += rng.normal(size=np.count_nonzero(kappa > 0.3))
    return drift


@pytest.mark.parametrize("model", [rejecting, masked])
def test_an_input_that_shifts_the_unsteered_stream_is_named(model):
    (message,) = steering_warnings(indices(model, n=8192).estimate("value:total"))
    assert "that of kappa may be too high" in message


def rare_branch(rng, size=0.0, unsteered=False):
    """The branch is too rare for a pilot of 16 replications. In it, `shock` takes y's number and y takes z's."""
    u = rng.random()
    shock = rng.normal() if 0.5 < u < 0.502 else 0.0
    y = rng.normal()
    z = rng.normal()
    return y + z + size * shock + (0.2 * rng.hypergeometric(1, 1, 1) if unsteered else 0.0)


@pytest.mark.parametrize(
    ("params", "status"),
    [({}, "complete"), ({"size": 50.0}, "budget-exhausted"), ({"size": 50.0, "unsteered": True}, "budget-exhausted")],
)
def test_a_branch_that_the_pilot_missed_warns_and_blocks_if_it_matters(params, status):
    n = 2048 * (5 + params.get("unsteered", False))
    result = indices(rare_branch, n=n, max_n=n, atol=1, params=params, options={"pilot": 0})
    assert result.estimates[0].details["inputs"] == ["u", "y", "z"]
    assert "other draws than in the pilot" in steering_warnings(result.estimates[0])[0]
    assert result.status == status
