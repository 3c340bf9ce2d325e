"""The fast generator as a `numpy.random.Generator`."""

import copy
import pickle
import warnings

import numba
import numpy as np
import pytest
from scipy import stats

from mcdist.streams.seeding import FastSeed, bit_generator, generator, generator_on

N = 200_000
COV = [[4e12, 1.9e3, 0], [1.9e3, 1e-6, 0], [0, 0, 1]]
LAWS = [
    ("random", (), stats.uniform()),
    ("standard_normal", (), stats.norm()),
    ("standard_exponential", (), stats.expon()),
    ("uniform", (-2, 5), stats.uniform(-2, 7)),
    ("normal", (1e6, 1e-3), stats.norm(1e6, 1e-3)),
    ("exponential", (3,), stats.expon(0, 3)),
    ("triangular", (1, 1, 4), stats.triang(0, 1, 3)),
    ("triangular", (-1e200, 0, 3e200), stats.triang(0.25, -1e200, 4e200)),
    ("lognormal", (1, 40), stats.lognorm(40, scale=np.e)),
    ("rayleigh", (2,), stats.rayleigh(0, 2)),
    ("weibull", (0.1,), stats.weibull_min(0.1)),
    ("pareto", (1e9,), stats.lomax(1e9)),
    ("power", (0.3,), stats.powerlaw(0.3)),
    ("gumbel", (1, 2), stats.gumbel_r(1, 2)),
    ("logistic", (1, 2), stats.logistic(1, 2)),
    ("laplace", (1, 2), stats.laplace(1, 2)),
    *(("gamma", (shape, 2), stats.gamma(shape, scale=2)) for shape in (0.03, 1, 2.5, 1e5)),
    ("gamma", (1e18, 1), stats.norm(1e18, 1e9)),
    ("standard_gamma", (0.5,), stats.gamma(0.5)),
    ("chisquare", (1,), stats.chi2(1)),
    *(("standard_t", (df,), stats.t(df)) for df in (0.3, 4)),
    *(("beta", shapes, stats.beta(*shapes)) for shapes in ((0.03, 0.6), (200, 3))),
    ("f", (1, 7), stats.f(1, 7)),
]
CALLS = """
random() | random(()) | random(0) | random([2, 3]) | random(np.int64(3)) | random(-1) | random(2.0) | random(dtype="f")
random(3, np.float32) | random(3, float) | random(3, int) | random(3, ">f8") | random(out=np.empty((2, 3), order="F"))
random(out=np.empty(6)[::2]) | random(4, out=np.empty(3)) | random(out=np.empty(3, "f")) | random(out=[0.0])
random(out=np.broadcast_to(1.0, 1)) | standard_normal(dtype="f", out=np.empty((), "f")) | standard_normal((2, 0))
standard_exponential(3, method="inv") | standard_exponential(dtype=float) | uniform(2, 1) | uniform(0, np.inf)
uniform([0, 1], 3, (4, 2)) | uniform(1, 1) | uniform(-1e308, 1e308) | normal(0, -1) | normal(np.float32(1), True)
normal(np.zeros((2, 1)), np.ones(3)) | normal([0, 1], 1, 3) | normal([0, 1], [1, -1]) | normal(np.array(1.0))
normal("a") | normal(np.zeros(0)) | normal(1j) | normal([1.0]) | normal([1.0], size=()) | normal(None)
normal(0, np.nan) | normal(2**70) | normal(np.zeros((3, 1)), size=(3, 4)) | normal(np.zeros((1, 3)), size=3)
exponential(-1) | exponential(np.ones(2), -1) | triangular(0, 0, 0) | triangular(0, [1, 3], 2) | lognormal(sigma=-1)
lognormal(800) | weibull(0, 2) | pareto(0) | power(-1) | gamma(0) | gamma(-1) | gamma(np.inf)
gamma([0, 1], size=(2, 2)) | standard_gamma(2, dtype="f") | standard_gamma(2, 3, int)
standard_gamma([1, 2], dtype=np.float32) | standard_gamma(2, out=np.empty(3)) | standard_gamma([1, 2], out=np.empty(3))
beta(0, 1) | beta(1e-320, 1) | f(1, 0) | chisquare(0) | standard_t(np.inf) | standard_t(0) | integers(5) | integers(0)
integers(3, 3, endpoint=True) | integers(0, 0, 0) | integers(2, dtype=bool) | integers(3, dtype=bool)
integers(5, dtype=int) | integers(257, dtype=np.uint8) | integers(-5, 5, (2, 2), "i1")
integers(2**64, size=2, dtype=np.uint64) | integers(2**64) | integers(-(2**63), 2**63) | integers(5.5)
integers([1, 2], [[3], [4]]) | integers([1, 5], 5) | integers([3], dtype="u1") | integers([-1], 4, dtype="u1")
integers(np.array(3)) | integers(5, size=()) | integers(5, dtype=float) | integers(True)
integers(5, dtype=np.dtype("i2")) | integers([2**63], dtype=np.uint64) | integers(5, dtype=[1])
choice(4, 3, p=[0.25] * 4) | multivariate_normal([0, 0], np.eye(2)) | multivariate_normal([0], [[1]], (2, 3))
multivariate_normal([0, 0], np.eye(3)) | multivariate_normal([0, 0], [[1, 2], [2, 1]])
multivariate_normal([0, 0], [[1, 0.5], [0, 1]], check_valid="raise") | multivariate_normal([0], [[-1]])
multivariate_normal([0], [[1]], method="qr") | multivariate_normal([0], [[1]], 0) | multivariate_normal([0], [[np.nan]])
multivariate_normal([0, 0], [[0, 1], [1, 0]]) | poisson(3, 2) | permutation(4) | bytes(3)
"""


def fast(seed=1):
    return generator_on(bit_generator(FastSeed(seed), 0, 0, 0))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "params", "law"), LAWS, ids=lambda value: value if isinstance(value, str) else "")
def test_each_law_fits(name, params, law):
    draw = getattr(fast(), name)
    assert stats.kstest(draw(*params, size=N), law.cdf).pvalue > 1e-5
    assert stats.kstest([draw(*params) for _ in range(2000)], law.cdf).pvalue > 1e-5


def test_each_entry_has_its_own_parameters():
    shapes, scales = np.array([0.2, 1, 30]), np.geomspace(1e-9, 1e9, 2 * N // 100).reshape(-1, 2, 1)
    x = fast().gamma(shapes, scales, (10, len(scales), 2, 3))
    assert stats.kstest(stats.gamma.cdf(x / scales, shapes).ravel(), "uniform").pvalue > 1e-5


def test_tiny_shapes_of_beta_give_the_ends_in_proportion():
    x = fast().beta(1e-5, 3e-5, N)
    assert abs(x.mean() - 0.25) < 4.5 * (0.25 * 0.75 / N) ** 0.5


@pytest.mark.parametrize(("low", "high", "dtype"), [(-3, 4, "i1"), (0, 2, bool), (2**64 - 5, 2**64, "u8"), (0, 7, int)])
def test_integers_are_equally_likely(low, high, dtype):
    values, counts = np.unique(fast().integers(low, high, N, dtype), return_counts=True)
    assert values.tolist() == list(range(low, high))
    assert stats.chisquare(counts).pvalue > 1e-5


def test_a_wide_range_of_integers_favours_no_remainder():
    """Without rejection, multiples of 3 would come twice as often as the others."""
    assert (
        stats.chisquare(np.bincount(fast().integers(3 * 2**62, size=N, dtype=np.uint64) % 3 == 0), [2 * N / 3, N / 3])[
            1
        ]
        > 1e-5
    )


@pytest.mark.parametrize("rank", [None, 1, 5, 12])
def test_correlated_normals_have_their_covariance_whatever_its_rank_and_units(rank):
    loadings = np.random.default_rng(1).normal(size=(12, rank or 1)) * np.geomspace(1e-8, 1e8, 12)[:, None]
    cov = np.array(COV) if rank is None else loadings @ loadings.T
    deviations, rng = np.sqrt(np.diag(cov)), fast()
    before = rng.bit_generator.state["state"]["state"]
    x = rng.multivariate_normal(deviations, cov, N) / deviations - 1
    assert np.array_equal(before, rng.bit_generator.state["state"]["state"])  # so NumPy's method was not used
    assert np.abs(x.T @ x / N - cov / np.outer(deviations, deviations)).max() < 5 * (2 / N) ** 0.5
    assert np.linalg.matrix_rank(x[:100], tol=1e-5) == (rank or 3)


@pytest.mark.parametrize("call", [call.strip() for line in CALLS.strip().split("\n") for call in line.split("|")])
def test_types_shapes_errors_and_warnings_are_numpys(call):
    def outcome(rng):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = eval(f"rng.{call}", {"np": np, "rng": rng})
            except Exception as error:
                return type(error)
        values = np.asarray(result)
        finite = np.isfinite(values).all() if values.dtype == float else True
        return type(result), values.dtype, values.shape, values.strides, finite, [each.category for each in caught]

    assert outcome(fast()) == outcome(generator(1, 0, 0, 0))


def test_out_is_filled_in_place():
    for dtype in np.float32, np.float64:
        out = np.zeros((3, 200), dtype, order="F")
        assert fast().standard_normal(dtype=dtype, out=out) is out
        assert np.array_equal(out.ravel("F"), fast().standard_normal(600, dtype))
    assert np.array_equal(fast().random(out=np.zeros((2, 3)).view(np.matrix)), fast().random((2, 3)))


def test_copies_and_saved_states_go_on_alike():
    def draws(rng):
        return [rng.normal(), *rng.random(200), rng.poisson(9), rng.integers(9**9), rng.spawn(1)[0].random()]

    draws(rng := fast())
    state, copies = rng.bit_generator.state, [copy.deepcopy(rng), pickle.loads(pickle.dumps(rng))]
    expected = draws(rng)
    assert [draws(each) for each in copies] == [expected] * 2
    rng.bit_generator.state = state
    assert draws(rng)[:-1] == expected[:-1]


def test_numpy_scipy_and_a_users_compiled_code_draw_from_it():
    compiled = numba.njit(lambda rng: rng.random(N))
    rng = fast()
    theirs, ours = compiled(rng), rng.random(N)
    assert stats.kstest(theirs, "uniform").pvalue > 1e-5
    assert not np.intersect1d(theirs, ours).size
    assert np.random.default_rng(rng) is rng
    assert np.array_equal(stats.norm.rvs(size=9, random_state=fast()), fast().standard_normal(9))
