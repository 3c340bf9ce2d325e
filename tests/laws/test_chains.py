import numpy as np
import pytest
from scipy import sparse, stats

from mcdist import laws
from mcdist.errors import InputError

N = 20_000

# States 0 and 1 swap for ever, 2 and 3 are transient, and 4 absorbs.
SPLIT = laws.FiniteChain([[0, 1, 0, 0, 0], [1, 0, 0, 0, 0], [0.5, 0, 0, 0.5, 0], [0, 0, 0.5, 0, 0.5], [0, 0, 0, 0, 1]])


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_mean(x, truth):
    assert np.all(np.abs(x.mean(axis=0) - truth) <= 4.5 * x.std(axis=0) / np.sqrt(len(x)))


def cycle(k, p=0.5):
    return laws.FiniteChain(p * np.roll(np.eye(k), 1, axis=1) + (1 - p) * np.roll(np.eye(k), -1, axis=1))


def ladder(k, p):
    """A walk on 0 … k − 1 that climbs with probability p, and waits at the ends."""
    matrix = p * np.eye(k, k=1) + (1 - p) * np.eye(k, k=-1)
    matrix[0, 0], matrix[-1, -1] = 1 - p, p
    return laws.FiniteChain(matrix)


def test_classes_and_periods():
    assert SPLIT.classes() == [[0, 1], [2, 3], [4]]
    assert SPLIT.classes(closed=True) == [[0, 1], [4]]
    assert [SPLIT.period(state) for state in (0, 2, 4)] == [2, 2, 1]
    assert [cycle(5).period(), cycle(6).period(), cycle(5, p=1).period()] == [1, 2, 5]
    assert laws.FiniteChain(sparse.csr_array([[0, 1], [0, 1]])).period(0) == 0


def test_invariant_laws_and_reversibility():
    np.testing.assert_allclose(SPLIT.invariant_laws(), [[0.5, 0.5, 0, 0, 0], [0, 0, 0, 0, 1]])
    assert cycle(5).is_reversible()
    assert ladder(6, 0.3).is_reversible()
    assert not cycle(5, p=0.6).is_reversible()


def test_absorption_and_hitting():
    np.testing.assert_allclose(SPLIT.absorption_probabilities()[:, 1], [0, 0, 1 / 3, 2 / 3, 1])
    np.testing.assert_allclose(SPLIT.absorption_times(), [0, 0, 2, 2, 0])
    np.testing.assert_allclose(SPLIT.hitting_probabilities(3), [0, 0, 0.5, 1, 0])
    np.testing.assert_allclose(SPLIT.hitting_times([1]), [1, 0, np.inf, np.inf, np.inf])
    np.testing.assert_allclose(SPLIT.hitting_times([0, 3]), [0, 1, 1, 0, np.inf])


def test_tiny_probabilities_keep_their_digits():
    chain, r = ladder(60, 0.1), 1 / 9
    np.testing.assert_allclose(chain.invariant_laws()[0], (1 - r) * r ** np.arange(60), rtol=1e-12)
    climbs = (9.0 ** np.arange(1, 60) - 1) / 0.8  # the mean time from each rung to the next
    assert chain.hitting_times(59)[0] == pytest.approx(climbs.sum(), rel=1e-12)


def test_paths_follow_the_law_after_each_step(rng):
    chain = laws.FiniteChain(rng.dirichlet(np.ones(11), size=11))
    paths = chain.paths(rng, N, start=3, steps=5)
    assert paths.shape == (N, 6)
    for steps in (0, 1, 5):
        assert_mean(paths[:, steps, None] == np.arange(11), chain.law_after(steps, 3))
    np.testing.assert_allclose(chain.law_after(10**18, np.full(11, 1 / 11)), chain.invariant_laws()[0])


def test_runs_agree_with_the_exact_companions(rng):
    chain = ladder(8, 0.45)
    end = chain.run_until(rng, N, 2, stop=[0, 7], max_steps=1000)
    assert end.capped_count == 0
    assert_mean(end.steps, chain.hitting_times([0, 7])[2])
    assert_mean(end.state == 7, (1 - (11 / 9) ** 2) / (1 - (11 / 9) ** 7))


def test_visits_in_a_round_trip_give_the_invariant_law(rng):
    chain = ladder(4, 0.4)
    trip = chain.run_until(rng, N, 0, 0, min_steps=1, max_steps=1000, reward=lambda at: np.eye(4)[at])
    assert np.array_equal(trip.reward.sum(axis=1), trip.steps)
    assert_mean(trip.reward, (2 / 3) ** np.arange(4))


def test_capped_paths_are_counted_and_kept(rng):
    end = laws.FiniteChain([[0.5, 0.5], [0, 1]]).run_until(rng, N, 0, stop=1, max_steps=3)
    assert_mean(end.capped, 1 / 8)  # a path that stops on the last step is not capped
    assert end.capped_count == np.count_nonzero(end.state == 0)
    assert np.all(end.steps[end.capped] == 3)


def test_an_update_in_place_on_vectors(rng):
    def walk(position, noise):
        position += noise
        return position

    chain = laws.Chain(walk, noise=laws.GaussianVector([0, 0], np.eye(2)))
    assert_mean((chain.paths(rng, N, [[0.0, 0.0]], 3) ** 2).sum(axis=2), [0, 2, 4, 6])


def test_a_whole_number_start_does_not_round_the_states(rng):
    end = laws.Chain(np.add, stats.expon()).run_until(rng, N, 0, lambda x: x > 3, max_steps=100)
    assert laws.check_sampler(end.state - 3, stats.expon())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rng: laws.FiniteChain([[1, 0], [0.5, 0.4]]), "Row 1 .* sums to 0.9"),
        (lambda rng: laws.FiniteChain([[1.5, -0.5], [0, 1]]), "Row 0 .* -0.5"),
        (lambda rng: laws.FiniteChain([[1, 0], [np.nan, 1]]), "Row 1 .* nan"),
        (lambda rng: laws.FiniteChain([[1, 0], [1]]), "Row 1 .* square"),
        (lambda rng: SPLIT.period(), "Name a state"),
        (lambda rng: SPLIT.period([0, 1]), r"state is \[0, 1\]. Give one state"),
        (lambda rng: SPLIT.law_after(2, [0.5, 0.5]), "each of the 5 states"),
        (lambda rng: SPLIT.paths(rng, 3, -1, 2), "start holds -1"),
        (lambda rng: SPLIT.paths(rng, 3, [0, 1], 2), "one a path"),
        (lambda rng: SPLIT.run_until(rng, 3, 0, [5], max_steps=9), "stop holds 5"),
        (lambda rng: SPLIT.run_until(rng, 3, 0, [4], max_steps=np.inf), "max_steps is inf"),
        (lambda rng: laws.Chain(lambda x, u: x[:1]).paths(rng, 3, 0, 2), "Keep the shape"),
    ],
)
def test_bad_input_is_named(rng, call, message):
    with pytest.raises(InputError, match=message):
        call(rng)
