"""Loops that run until their slowest row ends."""

import json

import numpy as np
import pytest
from scipy.special import ndtr

from jobs.queues import busy_cycle, tandem
from mcdist.methods.rare.proposals.blend import Blend
from mcdist.methods.rare.proposals.gaussian_mixture import Gaussian, GaussianMixture
from mcdist.methods.rare.proposals.step_axes import fitted_axes
from mcdist.methods.rare.proposals.step_tilt import StepTilt
from mcdist.streams.steering import SteeredGenerator
from mcdist.streams.trace import Trace
from mcdist.streams.tracing import trace
from tests.jobs.queue_answers import tandem_overflow
from tests.methods.life import check_life
from tests.support import assert_near, codes, long, run


def traced(model):
    return trace(lambda rng, n: np.array(model(rng, n), float).reshape(1, n), True, 64, for_tails=True)


def around_a_loop(rng, n):
    before = rng.random(n)
    longest = busy_cycle(rng, n, size=12)
    return np.minimum(longest - 11.5, rng.random(n) - 0.99) + 0 * before


def ruin(rng, n):
    """Two draws on one line. Ruin before a surplus of 60 has all but 1e-4 of the probability 2/3·exp(−10)."""
    surplus, lowest, alive = np.full(n, 30.0), np.full(n, 30.0), np.ones(n, bool)
    while alive.any():
        surplus += alive * (1.5 * rng.exponential(size=n) - rng.exponential(size=n))
        lowest = np.minimum(lowest, surplus)
        alive &= (surplus > 0) & (surplus < 60)
    return lowest


def last_fortune(rng, n):
    """Returns 0 or 20, which shows no way to the event."""
    fortune, playing = np.ones(n), np.ones(n, bool)
    while playing.any():
        fortune += playing * rng.choice([-1, 1], n, p=[2 / 3, 1 / 3])
        playing &= (fortune > 0) & (fortune < 20)
    return fortune


def one_cycle(rng, races=False):
    queue = longest = 1
    while 0 < queue < 14:
        arrives = rng.exponential(2) < rng.exponential(1) if races else rng.random() < 1 / 3
        queue += 1 if arrives else -1
        longest = max(longest, queue)
    return longest


def masked(rng, n):
    queue, longest, alive = np.ones(n), np.ones(n), np.ones(n, bool)
    while alive.any():
        queue[alive] += np.where(rng.random(alive.sum()) < 1 / 3, 1, -1)
        longest = np.maximum(longest, queue)
        alive &= (queue > 0) & (queue < 30)
    return longest


def test_a_row_gets_the_same_inputs_in_any_batch():
    found = traced(around_a_loop).with_turns(400)
    assert (found.turns, found.complete) == ((1, 400, 1), True)
    assert Trace.from_dict(json.loads(json.dumps(found.to_dict()))) == found
    inputs = np.random.default_rng(1).standard_normal((found.dimension, 50))

    def outputs(columns):
        return around_a_loop(SteeredGenerator(np.random.SFC64(0), found, columns, "normal"), columns.shape[1])

    assert np.array_equal(outputs(inputs), np.concatenate([outputs(inputs[:, [i]]) for i in range(50)]))


def test_a_loop_whose_rows_depend_on_its_length_is_not_steered_by_site():
    def clock_runs_on(rng, n):
        total, alive = np.zeros(n), np.ones(n, bool)
        while alive.any():
            total += rng.random(n)
            alive &= total < 2
        return total

    with pytest.raises(ValueError, match="other samples"):
        traced(clock_runs_on)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings", "truth"),
    [
        (around_a_loop, {"exceeds": 0}, 0.01 / (2**12 - 1)),
        (ruin, {"below": 0}, np.exp(-10) / 1.5),
        (lambda rng, n: busy_cycle(rng, n, 16) > 15.5, {}, 1 / (2**16 - 1)),
        long(lambda rng, n: busy_cycle(rng, n, 24) > 23.5, {"exceeds": 0.5}, 1 / (2**24 - 1)),
        (last_fortune, {"exceeds": 19.5}, 1 / (2**20 - 1)),
    ],
)
def test_auto_steers_a_loop(model, settings, truth):
    result = run(model, method="auto", rtol=0.15, **settings)
    assert (result.status, result.method) == ("complete", "cross-entropy")
    assert result.calls < 5e5
    assert_near(result.estimate(), truth)


@pytest.mark.parametrize("races", [False, long(True)])
def test_a_replication_is_tilted_and_not_left_to_subset_simulation(races):
    """With races, some seeds end with a warning of uneven weights. Subset simulation takes 400,000 calls."""
    result = run(one_cycle, params={"races": races}, method="auto", exceeds=13.5, rtol=0.15)
    found = result.estimate()
    assert result.method == "cross-entropy"
    assert races or result.status == "complete"
    assert result.calls < 1.2e5
    assert abs(found.value - 1 / (2**14 - 1)) < 4.5 * found.stderr < found.value / 2


def test_the_mean_of_a_replication_s_flag_is_tilted():
    result = run(lambda rng: one_cycle(rng) > 13.5, method="auto", rtol=0.15)
    assert (result.status, result.method) == ("complete", "cross-entropy")
    assert_near(result.estimate(), 1 / (2**14 - 1))


def test_an_axis_follows_a_jump_more_closely_than_the_drift():
    rng, normal = np.random.default_rng(1), np.array([0.6, 0.8])
    ours, drifts = [], []
    for steps in rng.standard_normal((20, 2, 2000)):
        weights = np.where(normal @ steps > 0.4, 2.0, 0.5)
        ours.append(fitted_axes(steps, weights)[0] @ [0.8, -0.6])
        drifts.append(steps @ weights @ [0.8, -0.6] / np.linalg.norm(steps @ weights))
    assert np.std(ours) < np.std(drifts) / 2


@pytest.mark.slow
def test_two_equal_servers_need_phases():
    """A single tilt finds about a third of this probability."""
    params = {"size": 14, "second_service": 4.5}
    found = run(tandem, params=params, method="cross-entropy", exceeds=13.5, n=1e5).estimate()
    assert found.stderr < 0.1 * found.value
    assert_near(found, tandem_overflow(14, second_service=4.5))


@pytest.mark.slow
def test_subset_simulation_steers_a_loop_too():
    found = run(busy_cycle, params={"size": 10}, method="subset", exceeds=9.5, rtol=0.2).estimate()
    assert codes(found) == []
    assert_near(found, 1 / (2**10 - 1))


@pytest.mark.parametrize("method", ["auto", "cross-entropy"])
def test_masked_draws_are_named_with_the_edit(method):
    result = run(masked, method=method, exceeds=29.5, n=1e4)
    (warning,) = result.estimate().warnings
    assert (result.method, warning.code) == ("plain", "event-not-reached")
    assert "rng.random(n)[alive]" in warning.message
    assert "impossible" not in warning.message


def test_masked_draws_are_named_when_plain_samples_have_a_few_hits():
    result = run(masked, method="cross-entropy", exceeds=17.5, n=2e6)
    assert result.estimate().value > 0
    assert any("rng.random(n)[alive]" in warning.message for warning in result.estimate().warnings)


@pytest.mark.slow
def test_life(client, tmp_path, monkeypatch):
    settings = {"method": "cross-entropy", "exceeds": 9.5, "params": {"size": 10}}
    check_life(busy_cycle, settings, 1 / (2**10 - 1), 40_001, client, tmp_path, monkeypatch)


@pytest.mark.parametrize("kind", ["one phase", "phases", "blend"])
def test_a_tilt_draws_from_the_density_that_it_weighs_by(kind):
    rng, rows = np.random.default_rng(1), np.arange(1, 33).reshape(2, 16)
    points = rng.standard_normal((33, 2000))
    points[0] += 0.5
    points[rows[0, :8]] += 0.3
    points[rows[1, :8]] = np.where(rng.random((8, 2000)) < 0.3, np.abs(points[rows[1, :8]]), points[rows[1, :8]])
    even = np.full(2000, 1 / 2000)
    tilt = StepTilt.fitted(rows, points, even, 2000, 8)
    tilt = tilt if kind == "one phase" else tilt.with_phases(points, even, 2000, rng)
    other = GaussianMixture((Gaussian.standard_at(np.full(33, 0.1)),), np.ones(1), 0.05)
    proposal = Blend((tilt, other), np.array([0.7, 0.3])) if kind == "blend" else tilt
    inputs = proposal.draw(rng, 100_000)
    weights = np.exp(proposal.log_weights(inputs))
    assert inputs[rows[0, :4]].mean() > 0.15
    for values, truth in ((1, 1), (inputs[0], 0), (inputs[rows[0]].sum(0) > 6, ndtr(-1.5)), (inputs[17] > 0, 0.5)):
        assert abs((weights * values).mean() - truth) < 4.5 * (weights * values).std() / len(weights) ** 0.5
