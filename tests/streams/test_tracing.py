"""Awkward models are unbiased under steering, or refused."""

import copy
import json
import pickle

import numpy as np
import pytest

from mcdist.errors import InputError
from mcdist.streams.steering import SteeredGenerator
from mcdist.streams.trace import MAX_DIMENSION, Trace, TracedCall
from mcdist.streams.tracing import trace

CHUNK = 64


def traced(model, vectorized=True, chunk_size=CHUNK):
    return trace(lambda rng, n: np.array(model(rng, n), float).reshape(1, n), vectorized, chunk_size)


def masked(rng, n):
    x = rng.normal(size=n)
    hit = x > 0
    x[hit] += rng.exponential(size=hit.sum())
    return x + rng.normal(size=n)


def nearly_always_masked(rng, n):
    x = rng.normal(size=n)
    hit = x > -4
    x[hit] += rng.normal(1, 1, hit.sum())
    return x


def redraw_in_place(rng, n):
    x = rng.normal(size=n)
    while (bad := x < 0).any():
        x[bad] = rng.normal(size=bad.sum())
    return x + rng.normal(size=n)


def redraw_each_step(rng, n):
    total = np.zeros(n)
    for _ in range(3):
        x = rng.normal(size=n)
        while (bad := x < 0).any():
            x[bad] = rng.normal(size=bad.sum())
        total += x
    return total


def accept_reject(rng, n):
    x, pending = np.empty(n), np.arange(n)
    while pending.size:
        proposal = rng.random(pending.size)
        accepted = rng.random(pending.size) < proposal
        x[pending[accepted]] = proposal[accepted]
        pending = pending[~accepted]
    return x


def until_all_stop(rng, n):
    x, steps, active = np.zeros(n), np.zeros(n), np.ones(n, bool)
    while active.any():
        x += rng.random(n)
        steps += active
        active &= x < 1
    return steps


def compound(rng, n):
    counts = rng.poisson(1, n)  # the total is often n by chance
    return np.bincount(np.repeat(np.arange(n), counts), rng.exponential(2, counts.sum()), n)


def rare_branch(rng, n):
    x = rng.normal(size=n)
    if (x > 3).any():
        x += (x > 3) * rng.normal(size=n)
    return x + rng.normal(1, 1, n)


def one_draw_shuffled(rng, n):
    return rng.permutation(rng.normal(size=n)) + rng.exponential(size=n)


# The model, its mean, and its dimension where that is fixed.
STEERED = {
    "masked": (masked, 0.5, 2),
    "nearly always masked": (nearly_always_masked, 1, 1),
    "redraw in place": (redraw_in_place, (2 / np.pi) ** 0.5, 1),
    "redraw each step": (redraw_each_step, 3 * (2 / np.pi) ** 0.5, 1),
    "accept-reject": (accept_reject, 2 / 3, 2),
    "loop": (until_all_stop, np.e, None),
    "compound": (compound, 2, 1),
    "rare branch": (rare_branch, 1, 1),
    "one draw shuffled": (one_draw_shuffled, 1, 1),
    "axis as long as the chunk": (lambda rng, n: rng.random((CHUNK, n)).mean(0), 0.5, CHUNK),
    "axis as long as the probe": (lambda rng, n: rng.random((n, 32, 5)).mean((1, 2)), 0.5, 160),
    "shared table": (lambda rng, n: rng.random(n) + 1e-3 * rng.normal(size=CHUNK).mean(), 0.5, 1),
    "flat draw too": (lambda rng, n: rng.random(2 * n).reshape(2, n).sum(0) + rng.random(n), 1.5, 1),
    "square draw too": (lambda rng, n: rng.random((n, n)).mean(1) + rng.random(n), 1, 1),
    "law with no inverse": (lambda rng, n: rng.wald(1 + rng.random(n), 2), 1.5, 1),
    "multinomial": (lambda rng, n: rng.multinomial(rng.poisson(4, n), [0.25, 0.75])[:, 0], 1, 1),
}


def steered_mean(model, found, method, chunks=100):
    """The steered mean and its standard error."""
    rng = np.random.default_rng(5)
    means = []
    for _ in range(chunks):
        z, weights = rng.standard_normal((found.dimension, CHUNK)), np.ones(CHUNK)
        if method == "antithetic":
            z[:, CHUNK // 2 :] = -z[:, : CHUNK // 2]
        else:
            shift = 0.8 / found.dimension**0.5
            z += shift
            weights = np.exp((shift**2 / 2 - shift * z).sum(0))
        means.append(np.mean(weights * model(SteeredGenerator(rng.bit_generator, found, z, "normal"), CHUNK)))
    return np.mean(means), np.std(means, ddof=1) / chunks**0.5


@pytest.mark.parametrize("name", STEERED)
def test_steered_without_bias(name):
    model, truth, dimension = STEERED[name]
    found = traced(model)
    assert dimension in (None, found.dimension)
    assert found.complete == name.startswith("axis")
    for method in "antithetic", "shifted":
        mean, stderr = steered_mean(model, found, method)
        assert abs(mean - truth) < 4.5 * stderr + 1e-12


def test_steering_a_refused_model_would_be_biased():
    forced = Trace(1, 1, 1, False, 1.0, calls=(TracedCall("normal", (-1,)), TracedCall("permutation", None)))
    mean, stderr = steered_mean(lambda rng, n: rng.permutation(rng.normal(size=n)), forced, "shifted")
    assert abs(mean) > 10 * stderr


def compaction(limit):
    def model(rng, n):
        kept = np.empty(0)
        while len(kept) < n:
            x = rng.normal(size=n)
            kept = np.concatenate([kept, x[x < limit]])
        return kept[:n]

    return model


def top_up(rng, n):
    x = rng.normal(size=n)
    return np.concatenate([x[x < 5], rng.normal(size=(x >= 5).sum())])


def sorted_in_the_tail(rng, n):
    x = rng.normal(size=n)
    return np.sort(x) if x.max() > 9 else x


def masked_shuffle(rng, n):
    x = rng.normal(size=n)
    rows = np.flatnonzero(x > 0)
    x[rows] = x[rows[np.argsort(rng.random(rows.size), kind="stable")]]
    return x


def rewinds(rng, n):
    state = rng.bit_generator.state
    x = rng.normal(size=n)
    rng.bit_generator.state = state
    return x - rng.normal(size=n)


def own_batches(rng, n):
    return np.concatenate([rng.normal(size=min(50, n - start)) for start in range(0, n, 50)])


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda rng, n: rng.permutation(rng.normal(size=n)), "other samples"),
        (lambda rng, n: rng.permutation(rng.normal(size=n)) > 4.5, "other samples"),
        (lambda rng, n: rng.normal(size=n)[np.argsort(rng.random(n))], "other samples"),
        (lambda rng, n: np.sort(rng.normal(size=n)), "other samples"),
        (lambda rng, n: rng.normal(size=n)[::-1], "other samples"),
        (lambda rng, n: (x := rng.normal(size=n)) - x.mean(), "other samples"),
        (lambda rng, n: (x := rng.normal(size=n)) + 1e-5 * x[0], "other samples"),
        (lambda rng, n: rng.normal(size=(n, 3)).reshape(3, n).sum(0), "other samples"),
        (compaction(0), "other samples"),
        (compaction(5), "other samples"),
        (top_up, "other samples"),
        (sorted_in_the_tail, "other samples"),
        (masked_shuffle, "other samples"),
        (lambda rng, n: rng.normal(size=3 * n).reshape(n, 3).sum(1), "exactly one axis"),
        (lambda rng, n: (x := rng.normal(size=9 * n + 50))[x > 0][:n], "exactly one axis"),
        (lambda rng, n: rng.normal(size=(n, n)).sum(1), "exactly one axis"),
        (own_batches, "exactly one axis"),
        (lambda rng, n: rng.zipf(3, n), "no usable inverse: rng.zipf"),
        (lambda rng, n: rng.spawn(1)[0].random(n), "calls no method"),
        (lambda rng, n: rng.random(n) + np.random.default_rng().random(n), "another source"),
        (rewinds, "rewinds"),
        (lambda rng, n: copy.deepcopy(rng).random(n) - rng.random(n), "copies"),
    ],
)
def test_refused(model, reason):
    with pytest.raises(InputError, match=reason):
        traced(model)


def test_a_compiled_model_is_refused():
    numba = pytest.importorskip("numba")
    with pytest.raises(InputError, match="Numba"):
        traced(numba.njit(lambda rng, n: np.full(n, rng.random())))


def test_a_branch_beyond_the_probe_is_refused_when_it_runs():
    def model(rng, n):
        x = rng.normal(size=n)
        return np.concatenate([x[x < 20], rng.normal(size=(x >= 20).sum())])

    with pytest.raises(InputError, match="draws changed"):
        model(SteeredGenerator(np.random.SFC64(0), traced(model), np.array([[25.0, 0]]), "normal"), 2)


def test_a_model_that_fails_on_extreme_inputs_is_still_traced():
    def model(rng, n):
        return rng.exponential(5.5 + rng.normal(size=n))

    assert traced(model).dimension == 2


def test_a_long_loop_has_a_short_record():
    def model(rng, n):
        return sum(rng.normal(size=n) + rng.random((n, 3))[:, 0] for _ in range(200))

    found = traced(model, chunk_size=8)
    assert (found.dimension, found.steered_calls, found.unsteered_calls) == (800, 400, 0)
    assert (found.complete, found.normal_share) == (True, 0.25)
    text = json.dumps(found.to_dict())
    assert len(text) < 400
    assert Trace.from_dict(json.loads(text)) == found == pickle.loads(pickle.dumps(found))


def test_dimensions_past_the_limit_stay_pseudo_random():
    found = traced(lambda rng, n: rng.normal(size=(n, MAX_DIMENSION + 5)).sum(1), chunk_size=4)
    assert (found.dimension, found.complete) == (MAX_DIMENSION, False)
    rng = SteeredGenerator(np.random.SFC64(0), found, np.full((MAX_DIMENSION, 2), 9.0), "normal")
    x = rng.normal(size=(2, MAX_DIMENSION + 5))
    assert (x[:, :-5] == 9).all()
    assert (x[:, -5:] < 6).all()


def test_one_replication_models():
    calls = []

    def fixed(rng, n):
        calls.append(n)
        return rng.normal() + np.sort(rng.random(3))[0]

    found = traced(fixed, vectorized=False)
    assert (found.dimension, found.complete, found.normal_share, calls) == (4, True, 0.25, [1, 1, 1])
    assert not traced(lambda rng, n: rng.random() + rng.zipf(2), vectorized=False).complete
    assert not traced(lambda rng, n: rng.random() + rng.spawn(1)[0].random(), vectorized=False).complete

    def arrivals(rng, n):
        time, count = rng.exponential(), 0
        while time < 3:
            time, count = time + rng.exponential(), count + 1
        return count

    found = traced(arrivals, vectorized=False)
    assert not found.complete
    rng = np.random.default_rng(0)
    z = rng.standard_normal((4000, found.dimension, 1)) + 0.3
    counts = [arrivals(SteeredGenerator(rng.bit_generator, found, column, "normal"), 1) for column in z]
    weighted = counts * np.exp((0.045 - 0.3 * z).sum((1, 2)))
    assert abs(weighted.mean() - 3) < 4.5 * weighted.std() / len(z) ** 0.5 < 3 - np.mean(counts)
