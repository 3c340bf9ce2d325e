"""The laws that version 1.0 left pseudo-random: their inverses, their shapes, and the samples that seeds keep."""

import numpy as np
import pytest
from scipy import special, stats

from mcdist.streams.inversion import discrete, solved_inverses
from mcdist.streams.inversion.spaces import NORMAL
from mcdist.streams.steering import SteeredGenerator
from mcdist.streams.trace import Trace
from tests.support import assert_near, run

Z = np.array([-8.0, -5.5, -2, -0.3, 0.4, 1.5, 4, 6, 8])


def steered(size, seed=1):
    """A generator for one replication, with this many standard normal inputs."""
    trace = Trace(size, 1, 0, True, 0.0, vectorized=False, steers_later_laws=True)
    return SteeredGenerator(np.random.SFC64(0), trace, np.random.default_rng(seed).standard_normal((size, 1)), "normal")


@pytest.mark.parametrize("tabulate", [False, True])
@pytest.mark.parametrize(("mean", "scale"), [(1.0, 1.0), (2e5, 30.0), (0.01, 5.0)])
def test_wald_quantiles(mean, scale, tabulate):
    x, law = solved_inverses.wald(Z, NORMAL, mean, scale, tabulate), stats.invgauss(mean / scale, scale=scale)
    assert np.where(Z < 0, law.cdf(x), law.sf(x)) == pytest.approx(special.ndtr(-np.abs(Z)), rel=1e-6, abs=0)


@pytest.mark.parametrize("tabulate", [False, True])
@pytest.mark.parametrize("kappa", [0.0, 0.5, 8.0, 40.0, 1e4])
def test_von_mises_quantiles(kappa, tabulate):
    z = Z[np.abs(Z) < 5]
    angles = solved_inverses.von_mises(z, NORMAL, 0.0, kappa, tabulate)
    assert stats.vonmises.cdf(-np.abs(angles), max(kappa, 1e-12)) == pytest.approx(special.ndtr(-np.abs(z)), rel=1e-4)
    assert (np.diff(solved_inverses.von_mises(Z, NORMAL, 0.0, kappa, tabulate)) >= 0).all()


@pytest.mark.parametrize("tabulate", [False, True])
@pytest.mark.parametrize(("n", "p"), [(2.0, 0.1), (0.3, 0.01), (500.0, 0.9)])
def test_negative_binomial_quantiles(n, p, tabulate):
    z = np.append(Z[Z > 0], 20)
    counts = discrete.negative_binomial(z, NORMAL, n, p, tabulate)
    assert (stats.nbinom.sf(counts, n, p) <= special.ndtr(-z)).all()
    assert (stats.nbinom.sf(counts - 1, n, p) > special.ndtr(-z)).all()


CALLS = [
    ("dirichlet", ([2.0, 0.01, 5.0],)),
    ("multinomial", (30, [0.5, 0.0, 0.49, 0.01])),
    ("multinomial", (np.array([3, 40]), [[0.2, 0.8], [0.9, 0.1]])),
    ("negative_binomial", (2.5, [0.1, 0.7])),
    ("noncentral_chisquare", (3.0, [0.0, 9.0])),
    ("noncentral_chisquare", ([0.4, 6.0], 2.0)),
    ("vonmises", (3.0, [0.2, 6.0])),
    ("wald", ([1.0, 50.0], 2.0)),
]


@pytest.mark.parametrize(("method", "params"), CALLS, ids=str)
def test_the_law_is_numpys(method, params):
    size = (4000, 2)
    ours = getattr(rng := steered(30_000), method)(*params, size=size)
    theirs = getattr(np.random.default_rng(2), method)(*params, size=size)
    assert (ours.shape, ours.dtype, rng._row > 0) == (theirs.shape, theirs.dtype, True)
    for column, other in zip(ours.reshape(4000, -1).T, theirs.reshape(4000, -1).T, strict=True):
        assert stats.ks_2samp(column.round(12), other.round(12)).pvalue > 1e-5


@pytest.mark.parametrize("size", [None, (), 0, 3, (2, 1)])
@pytest.mark.parametrize(
    ("method", "params"),
    [*CALLS[:2], *((name, (2.0, 0.5)) for name in ("negative_binomial", "noncentral_chisquare", "vonmises", "wald"))],
    ids=str,
)
def test_types_and_shapes_are_numpys(method, params, size):
    ours, theirs = (getattr(rng, method)(*params, size=size) for rng in (steered(50), np.random.default_rng(0)))
    assert (type(ours), np.shape(ours)) == (type(theirs), np.shape(theirs))


@pytest.mark.parametrize(
    ("method", "params"),
    [
        ("dirichlet", ([1.0, -1.0],)),
        ("multinomial", (5, [0.9, 0.9, 0.1])),
        ("negative_binomial", (2, 1.5)),
        ("noncentral_chisquare", (-1, 1)),
        ("vonmises", (0, -1)),
        ("wald", (0, 1)),
    ],
)
def test_bad_parameters_get_numpys_error(method, params):
    with pytest.raises(ValueError, match=r"[<>]"):
        getattr(steered(50), method)(*params)


TAILS = [
    (lambda rng, n: rng.wald(2, 3, n), 40, stats.invgauss.sf(40, 2 / 3, scale=3)),
    (lambda rng, n: rng.vonmises(0, 10, n), 2.2, stats.vonmises.cdf(-2.2, 10)),
    (lambda rng, n: rng.negative_binomial(2, 0.1, n), 200, stats.nbinom.sf(200, 2, 0.1)),
    (lambda rng, n: rng.noncentral_chisquare(3, 4, n), 60, stats.ncx2.sf(60, 3, 4)),
    (lambda rng, n: rng.dirichlet([2, 3, 5], n)[:, 0], 0.9, stats.beta.sf(0.9, 2, 8)),
    (lambda rng, n: rng.multinomial(50, [0.5, 0.4, 0.1], n)[:, 2], 20, stats.binom.sf(20, 50, 0.1)),
]


@pytest.mark.parametrize(("model", "level", "truth"), TAILS)
def test_each_is_steered_to_a_tail_and_under_a_design(model, level, truth):
    found = run(model, method="cross-entropy", exceeds=level, n=2e4).estimate()
    assert found.stderr < 0.03 * truth
    assert_near(found, truth)
    assert run(model, method="sobol", n=4096).estimate().details["gain"] > 5


def test_a_design_that_ran_in_version_1_still_leaves_them_alone():
    details = run(lambda rng, n: rng.wald(1, 2, n) + rng.random(n), method="sobol", n=1024).estimate().details
    assert (details["steered_draws"], details["unsteered_draws"]) == (1, 1)
