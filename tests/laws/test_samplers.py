import numpy as np
import pytest
from scipy import stats

from mcdist import laws
from mcdist.errors import InputError

N = 50_000


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_mean(x, truth):
    assert np.all(np.abs(x.mean(axis=0) - truth) <= 4.5 * x.std(axis=0) / np.sqrt(len(x)))


def half_square(x):
    return -(x**2) / 2


class TestRejection:
    def test_an_unnormalised_density_and_its_acceptance_rate(self, rng):
        sampler = laws.Rejection(stats.laplace(), log_density=half_square, log_bound=0.5 + np.log(2))
        drawn = sampler.draw(rng, N)
        assert laws.check_sampler(drawn.values, stats.norm())
        assert not laws.check_sampler(drawn.values, stats.laplace(scale=0.5**0.5))
        assert drawn.acceptance_rate == pytest.approx(np.sqrt(np.pi / 2 / np.e), abs=0.008)

    def test_a_discrete_law(self, rng):
        sampler = laws.Rejection(stats.randint(0, 11), log_density=stats.binom(10, 0.3).logpmf, log_bound=1.1)
        assert laws.check_sampler(sampler.sample(rng, N), stats.binom(10, 0.3))

    def test_a_conditional_law_counts_its_trials_across_batches(self, rng):
        x, trials = laws.Rejection(stats.Normal(), where=lambda x: x > 2).draw(rng, 20_000)
        assert laws.check_sampler(x, stats.truncnorm(2, np.inf))
        assert laws.check_sampler(trials, stats.geom(stats.norm.sf(2)))

    def test_one_value_at_a_time_counts_its_trials(self, rng):
        sampler = laws.Rejection(lambda rng, n: rng.random(n), where=lambda x: x < 0.02)
        assert laws.check_sampler([sampler.draw(rng, 1).trials[0] for _ in range(2000)], stats.geom(0.02))

    def test_vectors(self, rng):
        disc = laws.Rejection(lambda rng, n: rng.uniform(-1, 1, (n, 2)), where=lambda x: (x**2).sum(1) < 1)
        assert laws.check_sampler((disc.sample(rng, N) ** 2).sum(axis=1), stats.uniform())

    def test_the_density_need_only_hold_inside_the_event(self, rng):
        ramp = laws.Rejection(stats.uniform(-1, 2), log_density=np.log, log_bound=0.7, where=lambda x: x > 0)
        assert laws.check_sampler(ramp.sample(rng, N), stats.beta(2, 1))

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"log_density": half_square, "log_bound": 1.0}, "above its envelope.*at least 0.193"),
            ({"log_density": lambda x: x * np.nan, "log_bound": 1.0}, "log_density is nan at x"),
            ({"where": lambda x: x > np.inf}, "accepted 0 of"),
            ({"where": lambda x: x}, "True or False"),
            ({"log_density": half_square}, "exactly one of log_bound"),
            ({}, "nothing to reject by"),
        ],
    )
    def test_bad_input_is_named(self, rng, arguments, message):
        with pytest.raises(InputError, match=message):
            laws.Rejection(stats.laplace(), **arguments).sample(rng, 1000)


class TestMixture:
    def test_an_atom_and_both_kinds_of_scipy_class(self):
        parts = [0.0, stats.expon(), stats.Normal(mu=-3)]
        mixture = laws.Mixture(parts, [0.2, 0.5, 0.3])

        def cdf(x):
            return 0.2 * (x >= 0) + 0.5 * stats.expon.cdf(x) + 0.3 * stats.norm.cdf(x + 3)

        assert laws.check_sampler(mixture, cdf, n=N)
        assert laws.check_sampler(mixture, mixture, n=N)
        assert not laws.check_sampler(laws.Mixture(parts, [0.22, 0.48, 0.3]), cdf, n=N)

    def test_vectors_are_taken_whole(self, rng):
        parts = [laws.GaussianVector([m, m], np.eye(2)) for m in (-20, 20)]
        x = laws.Mixture(parts, [0.25, 0.75]).sample(rng, N)
        assert np.array_equal(x[:, 0] > 0, x[:, 1] > 0)
        assert_mean(x, 10)

    def test_the_density_holds_far_out(self):
        mixture = laws.Mixture([stats.norm(), stats.norm(1)])
        assert mixture.logpdf(np.array([101.0])) == pytest.approx(stats.norm.logpdf(100) - np.log(2))

    @pytest.mark.parametrize(
        ("components", "weights", "message"),
        [
            ([0, 1], [0.5, 0.6], "sums to 1.1"),
            ([0, 1], [1.5, -0.5], "-0.5 at position 1"),
            ([0, 1], [1], "2 components and 1 weights"),
            ([], None, "at least one"),
            ([0, "normal"], None, "Component 1 is 'normal'"),
            ([0, laws.GaussianVector([0, 0], np.eye(2))], None, "same shape"),
        ],
    )
    def test_bad_input_is_named(self, rng, components, weights, message):
        with pytest.raises(InputError, match=message):
            laws.Mixture(components, weights).sample(rng, 5)


class TestGaussianVector:
    def test_a_singular_covariance(self, rng):
        covariance = np.array([[1, 0, 1, 0], [0, 4, 4, 0], [1, 4, 5, 0], [0, 0, 0, 0]])
        law = laws.GaussianVector([1, 2, 3, 7], covariance)
        x = law.sample(rng, N) - [1, 2, 3, 7]
        assert law.rank == 2
        np.testing.assert_allclose(x[:, 0] + x[:, 1], x[:, 2], atol=1e-12)
        assert_mean(x[:, :, None] * x[:, None, :], covariance)
        with pytest.raises(InputError, match="no density"):
            law.logpdf(x)

    def test_a_coordinate_in_tiny_units_is_kept(self, rng):
        x = laws.GaussianVector([0, 0], [[1e20, 0.5], [0.5, 1e-20]]).sample(rng, N) * [1e-10, 1e10]
        assert_mean(x[:, :, None] * x[:, None, :], [[1, 0.5], [0.5, 1]])

    def test_the_density_matches_scipy(self, rng):
        mean, covariance, x = [1, -2], [[2, -1], [-1, 5]], rng.normal(size=(9, 2))
        expected = stats.multivariate_normal(mean, covariance).logpdf(x)
        np.testing.assert_allclose(laws.GaussianVector(mean, covariance).logpdf(x), expected)

    @pytest.mark.parametrize(
        ("covariance", "message"),
        [
            ([[1, 2], [2, 1]], "eigenvalue -1"),
            ([[1, 0.5], [0, 1]], "symmetric"),
            ([[1, 0], [0, -1]], r"\[1, 1\] is -1"),
            ([[1, np.nan], [np.nan, 1]], "nan"),
            ([1, 1], "shape"),
        ],
    )
    def test_bad_input_is_named(self, covariance, message):
        with pytest.raises(InputError, match=message):
            laws.GaussianVector([0, 0], covariance)


class TestProposal:
    @pytest.mark.parametrize("defensive", [0, 0.2])
    def test_a_far_tail(self, rng, defensive):
        x, log_weight = laws.Proposal(stats.Normal(), stats.norm(8), defensive=defensive).draw(rng, N)
        assert_mean((x > 8) * np.exp(log_weight), stats.norm.sf(8))

    def test_a_defensive_share_bounds_the_weights_of_whole_vectors(self, rng):
        narrow = {"target": stats.norm(), "proposal": stats.norm(scale=0.4), "dimension": 3}
        assert np.exp(laws.Proposal(**narrow).draw(rng, N).log_weight.max()) > 10
        x, log_weight = laws.Proposal(**narrow, defensive=0.1).draw(rng, N)
        assert np.exp(log_weight.max()) <= 10 + 1e-9
        assert_mean(x**2 * np.exp(log_weight)[:, None], 1)

    def test_an_unnormalised_target_gives_its_constant(self, rng):
        proposal = laws.Proposal(half_square, stats.norm(1, 0.3), defensive=0.3, fallback=stats.t(3))
        assert_mean(np.exp(proposal.draw(rng, N).log_weight), np.sqrt(2 * np.pi))

    def test_a_discrete_target(self, rng):
        x, log_weight = laws.Proposal(stats.binom(30, 0.1), stats.poisson(15)).draw(rng, N)
        assert_mean((x >= 15) * np.exp(log_weight), stats.binom.sf(14, 30, 0.1))

    @pytest.mark.parametrize("n", [1, 2, 3])
    @pytest.mark.parametrize("law", [stats.multivariate_normal([0, 0]), stats.dirichlet([2, 3])])
    def test_scipy_vectors_keep_their_sample_axis(self, rng, law, n):
        x, log_weight = laws.Proposal(law, law).draw(rng, n)
        assert x.shape == (n, 2)
        assert log_weight.tolist() == [0] * n

    def test_a_partial_range_must_be_declared(self, rng):
        with pytest.raises(InputError, match="misses part"):
            laws.Proposal(stats.norm(), stats.expon(5, 0.2))
        drawn = laws.Proposal(stats.norm(), stats.expon(5, 0.2), partial=True).draw(rng, N)
        assert_mean(np.exp(drawn.log_weight), stats.norm.sf(5))

    @pytest.mark.parametrize(
        ("target", "proposal", "options", "message"),
        [
            (stats.poisson(2), stats.norm(), {}, "discrete and the proposal continuous"),
            (half_square, stats.norm(), {"defensive": 0.1}, "Give fallback="),
            (stats.norm(), stats.norm(), {"defensive": 1}, "defensive is 1"),
            (stats.norm(), lambda rng, n: rng.random(n), {}, "has no density"),
            (half_square, laws.Mixture([0, stats.norm()]), {}, "atoms and a continuous part"),
        ],
    )
    def test_bad_input_is_named(self, rng, target, proposal, options, message):
        with pytest.raises(InputError, match=message):
            laws.Proposal(target, proposal, **options).draw(rng, 5)


def test_a_mixture_of_constants_takes_a_list_of_points():
    coin = laws.Mixture([0, 1], weights=[0.25, 0.75])
    assert np.exp(coin.logpdf([0, 1, 2])) == pytest.approx([0.25, 0.75, 0])
    assert coin.cdf([-1, 0, 1]).tolist() == [0, 0.25, 1]
