"""Each steered method has NumPy's law, shape, type and errors, out to the far tails."""

import numpy as np
import pytest
from scipy import special, stats

from mcdist.errors import InputError
from mcdist.streams.inversion import discrete, inverses
from mcdist.streams.inversion.spaces import NORMAL
from mcdist.streams.steering import UNSTEERED_METHODS, SteeredGenerator
from mcdist.streams.trace import Trace, TracedCall
from mcdist.streams.tracing import trace

N = 10_000
SPACES = ["uniform", "normal"]
WEIGHTS = [0.1, 0.0, 0.6, 0.3]
LAWS = [
    ("random", ()),
    ("uniform", (-1, 3)),
    ("standard_normal", ()),
    ("normal", (2, 3)),
    ("lognormal", (0.5, 0.7)),
    ("standard_exponential", ()),
    ("exponential", (2.5,)),
    ("standard_gamma", (0.3,)),
    ("gamma", (4.5, 2)),
    ("chisquare", (3,)),
    ("beta", (0.5, 2)),
    ("beta", (30, 4)),
    ("standard_t", (2.5,)),
    ("standard_cauchy", ()),
    ("weibull", (1.7,)),
    ("pareto", (2.5,)),
    ("power", (3,)),
    ("rayleigh", (2,)),
    ("gumbel", (1, 2)),
    ("logistic", (1, 2)),
    ("laplace", (1, 2)),
    ("triangular", (0, 1, 4)),
    ("integers", (-2, 5)),
    ("binomial", (1, 0.3)),
    ("binomial", (12, 0.3)),
    ("binomial", (10**7, 0.4)),
    ("poisson", (3.5,)),
    ("poisson", (1e7,)),
    ("geometric", (0.2,)),
]


def steer(model, inputs, space="normal"):
    found = trace(lambda rng, n: np.moveaxis(model(rng, n), 0, -1).reshape(-1, n).astype(float), True, 16)
    return model(SteeredGenerator(np.random.SFC64(1), found, inputs, space), inputs.shape[1])


def one_call(method, values, space="normal"):
    found = Trace(1, 1, 0, True, 0.0, calls=(TracedCall(method, (-1,)),))
    return SteeredGenerator(np.random.SFC64(1), found, np.array([values], float), space)


def replication(values, space="normal"):
    found = Trace(len(values), 1, 0, True, 0.0, vectorized=False)
    return SteeredGenerator(np.random.SFC64(1), found, np.array(values, float)[:, None], space)


def grid(space, n=N):
    u = (np.arange(n) + 0.5) / n
    return u if space == "uniform" else special.ndtri(u)


def same_law(x, y):
    return stats.ks_2samp(x, y, method="asymp").pvalue > 1e-5


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("arrays", [False, True])
@pytest.mark.parametrize(("method", "params"), LAWS)
def test_law_is_numpys_and_map_is_increasing(method, params, arrays, space):
    n = 2000 if arrays else N
    rng = one_call(method, grid(space, n), space)
    if arrays and params:
        x = getattr(rng, method)(*(np.full(n, p) for p in params))
    else:
        x = getattr(rng, method)(*params, size=n)
    reference = getattr(np.random.default_rng(2), method)(*params, size=4 * N)
    assert x.dtype == reference.dtype
    assert (np.diff(x) >= 0).all()
    assert same_law(x, reference)


def test_the_fit_test_rejects_a_slightly_wrong_law():
    x = one_call("gamma", grid("normal")).gamma(4.5, 2, N)
    assert not same_law(x, np.random.default_rng(2).gamma(4.8, 2, 4 * N))


@pytest.mark.parametrize(("method", "params"), LAWS)
def test_scalars_match_arrays_and_have_numpys_type(method, params):
    z = [-1.3, 0.2, 2.1]
    rng = replication(z)
    scalars = [getattr(rng, method)(*params) for _ in z]
    assert scalars == pytest.approx(getattr(one_call(method, z), method)(*params, size=3), rel=1e-8)
    assert type(scalars[0]) is type(getattr(np.random.default_rng(0), method)(*params))


@pytest.mark.parametrize(("method", "params"), LAWS)
def test_extreme_inputs_stay_finite_and_untouched(method, params):
    for space, values in ("normal", np.linspace(-38, 38, 77)), ("uniform", [2.0**-53, 0.5, 1 - 2.0**-53]):
        rng = one_call(method, values, space)
        x = getattr(rng, method)(*params, size=len(values))
        assert np.isfinite(x).all()
        assert (np.diff(x) >= 0).all()
        x[:] = 0
        assert (rng._inputs == values).all()


@pytest.mark.parametrize(
    ("method", "params", "law"),
    [
        ("exponential", (2,), stats.expon(scale=2)),
        ("gamma", (2.5,), stats.gamma(2.5)),
        ("weibull", (1.5,), stats.weibull_min(1.5)),
        ("pareto", (3,), stats.lomax(3)),
        ("lognormal", (0, 2), stats.lognorm(2)),
        ("standard_t", (4,), stats.t(4)),
        ("standard_t", (200,), stats.t(200)),
        ("standard_t", (1,), stats.cauchy()),
        ("standard_cauchy", (), stats.cauchy()),
        ("gumbel", (), stats.gumbel_r()),
        ("logistic", (), stats.logistic()),
        ("laplace", (), stats.laplace()),
    ],
)
def test_both_tails_are_accurate(method, params, law):
    z = np.array([0.01, 1.234, 4.99, 5.01, 9, 20, 34])
    p = special.ndtr(-z)
    assert law.sf(getattr(one_call(method, z), method)(*params, size=7)) == pytest.approx(p, rel=1e-6, abs=0)
    assert law.cdf(getattr(one_call(method, -z), method)(*params, size=7)) == pytest.approx(p, rel=1e-6, abs=0)


@pytest.mark.parametrize("tabulate", [False, True])
def test_discrete_quantiles_are_exact(tabulate):
    z = np.linspace(0.01, 34, 200)
    p = special.ndtr(-z)
    for law, draw in [
        (stats.poisson(3.5), lambda z: discrete.poisson(z, NORMAL, 3.5, tabulate)),
        (stats.poisson(2000), lambda z: discrete.poisson(z, NORMAL, 2000.0, tabulate)),
        (stats.binom(900, 0.2), lambda z: discrete.binomial(z, NORMAL, 900.0, 0.2, tabulate)),
        (stats.geom(0.1), lambda z: discrete.geometric(z, NORMAL, 0.1)),
    ]:
        high, low = draw(z), draw(-z)
        assert ((law.sf(high) <= p) & (p < law.sf(high - 1))).all()
        assert ((law.cdf(low - 1) < p) & (p <= law.cdf(low))).all()


def test_a_rare_choice_is_reached_and_an_impossible_one_is_not():
    picks = one_call("choice", [-38, 0, 20, 22, 38]).choice(4, 5, p=[0, 1, 1e-100, 0])
    assert picks.tolist() == [1, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("method", "params"),
    [
        ("poisson", (0,)),
        ("binomial", (5, 0)),
        ("binomial", (5, 1)),
        ("binomial", (0, 0.5)),
        ("binomial", (1, 0)),
        ("geometric", (1,)),
        ("gamma", (0,)),
        ("weibull", (0,)),
        ("normal", (3, 0)),
        ("normal", (0, np.nan)),
        ("choice", (1,)),
    ],
)
def test_degenerate_parameters(method, params):
    x = getattr(one_call(method, [-38, 0, 38]), method)(*params, size=3)
    np.testing.assert_array_equal(x, getattr(np.random.default_rng(0), method)(*params, size=3))


def test_tables_agree_with_exact_inverses_whatever_the_batch():
    z = np.linspace(-7, 7, 301)
    for law, params in (inverses.gamma, (0.2,)), (inverses.beta, (2.0, 0.4)), (inverses.student, (3.0,)):
        fast = law(z, NORMAL, *params, True)
        assert fast == pytest.approx(law(z, NORMAL, *params, False), rel=1e-7, abs=1e-9)
        assert not np.array_equal(fast, law(z, NORMAL, *params, False))
        inverses._table.cache_clear()
        assert np.array_equal(fast[100:103], law(z[100:103], NORMAL, *params, True))


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    ("dimension", "model"),
    [
        (1, lambda rng, n: rng.choice([5, 6, 7, 9], n, p=WEIGHTS)),
        (1, lambda rng, n: rng.choice(np.arange(6).reshape(2, 3), n, axis=1).T),
        (2, lambda rng, n: rng.integers([0, 10], [3, 12], (n, 2), dtype=np.uint8, endpoint=True)),
        (1, lambda rng, n: rng.integers(2, size=n, dtype=bool)),
        (2, lambda rng, n: rng.multivariate_normal([1, 2], [[2, 1], [1, 1]], n) @ [[1, 1], [0, -2]]),
        (2, lambda rng, n: rng.poisson(rng.gamma(2, 3, n))),
        (2, lambda rng, n: rng.gamma([0.5, 3], [1, 2], (n, 2))),
        (2, lambda rng, n: rng.random(dtype=np.float32, out=np.empty((2, n), np.float32)).T),
        (1, lambda rng, n: rng.standard_gamma(2, n, np.float32)),
        (1, lambda rng, n: rng.standard_exponential(out=np.empty(n), method="inv")),
        (1, lambda rng, n: stats.gamma(2).rvs(n, random_state=rng)),
        (1, lambda rng, n: stats.fisk(3).rvs(n, random_state=rng)),
        (1, lambda rng, n: stats.Normal(mu=1, sigma=2).sample(n, rng=rng)),
    ],
)
def test_argument_forms(dimension, model, space):
    z = np.random.default_rng(3).standard_normal((dimension, N))
    inputs = z if space == "normal" else special.ndtr(z)
    x, reference = steer(model, inputs, space), model(np.random.default_rng(4), N)
    assert (x.shape, x.dtype) == (reference.shape, reference.dtype)
    for ours, theirs in zip(x.reshape(N, -1).T, reference.reshape(N, -1).T, strict=True):
        assert same_law(ours.astype(float), theirs.astype(float))
    assert np.array_equal(steer(model, inputs[:, ::-1], space), x[::-1])


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_rows_of_the_inputs_follow_the_models_order(n):
    def model(rng, n):
        draws = [
            rng.normal(size=(2, n, 3)),
            rng.normal(size=(n, 2)),
            rng.normal(size=(3, n)),
            rng.normal(size=n),
        ]
        assert all(draw.flags.c_contiguous for draw in draws)
        return np.column_stack([draws[0].transpose(1, 0, 2).reshape(n, 6), draws[1], draws[2].T, draws[3]])

    inputs = np.random.default_rng(0).standard_normal((12, 2 * n))[:, ::2]
    assert np.array_equal(steer(model, inputs), inputs.T)


@pytest.mark.parametrize(
    "call",
    [
        lambda rng: rng.normal(0, -1, 3),
        lambda rng: rng.normal(0, -1),
        lambda rng: rng.normal(np.zeros(2), 1, 3),
        lambda rng: rng.normal(size=-1),
        lambda rng: rng.normal(size=3.0),
        lambda rng: rng.uniform(2, 1),
        lambda rng: rng.uniform(0, np.inf, 3),
        lambda rng: rng.exponential([1, -1, 1]),
        lambda rng: rng.beta(0, 1, 3),
        lambda rng: rng.poisson(np.nan, 3),
        lambda rng: rng.binomial(3, 1.5, 3),
        lambda rng: rng.binomial(np.array([1.5, 2, 3]), 0.5),
        lambda rng: rng.geometric(0, 3),
        lambda rng: rng.triangular(0, 2, 1, 3),
        lambda rng: rng.integers(3, 3, 3),
        lambda rng: rng.integers(300, size=3, dtype=np.uint8),
        lambda rng: rng.choice(3, 3, p=[0.5, 0.1, 0.1]),
        lambda rng: rng.choice([], 3),
        lambda rng: rng.random(3, dtype=int),
        lambda rng: rng.random(3, out=np.empty(4)),
    ],
)
def test_bad_arguments_raise_numpys_error(call):
    with pytest.raises((ValueError, TypeError, OverflowError)) as expected:
        call(np.random.default_rng(0))
    with pytest.raises(expected.type) as raised:
        call(replication([0.0] * 4))
    assert str(raised.value) == str(expected.value)


def test_saturation_is_reported():
    for z, space, saturated in (
        (8.0, "normal", False),
        (9.0, "normal", True),
        (1 - 2.0**-53, "uniform", False),
    ):
        array, scalar = one_call("random", [z], space), replication([z], space)
        assert array.random(1) < 1
        assert scalar.random() < 1
        assert array.saturated == scalar.saturated == saturated
    assert one_call("random", [7.0]).random(1, np.float32) < 1


def test_a_replication_turns_pseudo_random_when_its_inputs_run_out():
    rng = replication([20.0, 21.0, 22.0])
    x = [rng.normal(), *rng.normal(size=3), rng.normal()]
    assert x[:3] == [20, 21, 22]
    assert np.abs(x[3:]).max() < 6


def test_a_call_that_the_probe_never_saw_is_refused():
    with pytest.raises(InputError, match=r"draw 1 was rng.normal of shape \(2,\)"):
        one_call("normal", [9, 9, 9]).normal(size=2)
    alone = one_call("normal", [9])
    assert alone.normal(size=2).max() < 6
    assert alone.departed


def test_spawned_generators_are_pseudo_random():
    first, second = one_call("normal", [20]).spawn(2)
    assert first.normal(size=1) != second.normal(size=1)


def test_no_numpy_method_escapes_the_trace():
    inherited = {
        name
        for name in dir(np.random.Generator)
        if name[0] != "_" and getattr(SteeredGenerator, name) is getattr(np.random.Generator, name)
    }
    assert inherited == {"bit_generator", "multivariate_normal"}
    assert all(hasattr(np.random.Generator, name) for name in UNSTEERED_METHODS)


def test_interleaved_scalar_draws_each_take_the_next_input():
    z = np.random.default_rng(6).standard_normal(300)
    rng = replication(z)
    x = np.array([[rng.gamma(2), rng.gamma(5), rng.poisson(3)] for _ in range(100)])
    for column, law in enumerate([stats.gamma(2), stats.gamma(5), stats.poisson(3)]):
        assert x[:, column] == pytest.approx(law.ppf(special.ndtr(z[column::3])))


@pytest.mark.parametrize(("a", "b"), [(2, 3), (40, 0.5), (500, 800)])
def test_the_beta_tail_is_accurate(a, b):
    z = -np.array([0.3, 4.99, 5.01, 9, 20, 34])
    assert special.betainc(a, b, one_call("beta", z).beta(a, b, 6)) == pytest.approx(special.ndtr(z), rel=1e-6, abs=0)
