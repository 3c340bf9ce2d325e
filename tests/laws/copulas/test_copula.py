"""A copula's marginals, tails and density, and its life inside a model."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

import mcdist as mc
from mcdist import laws
from mcdist.laws.copulas import copula, marginals
from mcdist.laws.copulas.student import normal_scores
from mcdist.model.code.digests import digest
from tests.support import assert_near, bits, codes, run

NORMAL = stats.norm()
PAIR = laws.Copula({"load": stats.lognorm(0.5), "strength": stats.lognorm(0.2)}, 0.3, measure="copula")
STUDENT = laws.Copula([stats.t(4)] * 3, 0.4, measure="pearson", df=4)
LOG_RATIO_VARIANCE = 0.25 + 0.04 - 2 * 0.3 * 0.5 * 0.2


class Semicircle(stats.rv_continuous):
    def _pdf(self, x):
        return 2 / np.pi * np.sqrt(1 - x * x)


def log_ratio(rng, n):
    x = PAIR.sample(rng, n)
    return np.log(x["load"] / x["strength"])


def one_log_ratio(rng):
    load, strength = PAIR.sample(rng, 1)[0]
    return np.log(load / strength)


def student_sum(rng, n):
    return STUDENT.sample(rng, n).sum(axis=1) / 5.4**0.5  # Student's again


def at_scores(marginal, z):
    """The samples of a copula of one variable whose normal draws are z."""

    class Fixed(np.random.Generator):
        def standard_normal(self, size):
            return np.reshape(z, size)

    return laws.Copula([marginal], 1).sample(Fixed(np.random.PCG64()), len(z))[:, 0]


@pytest.mark.parametrize(
    ("given", "law"),
    [
        (stats.gamma(2), stats.gamma(2)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.nbinom(3, 0.2, loc=-4), stats.nbinom(3, 0.2, loc=-4)),
        (stats.rv_discrete(values=([0.5, 2.25], [0.3, 0.7]))(loc=1), laws.Mixture([1.5, 3.25], [0.3, 0.7])),
        (special.logit, stats.logistic()),
        (laws.Inversion(cdf=special.expit), stats.logistic()),
        (laws.Mixture([0, stats.expon()]), laws.Mixture([0, stats.expon()])),
        ([5, 1, 5, 2], laws.Mixture([1, 2, 5], [0.25, 0.25, 0.5])),
        (Semicircle(a=-1, b=1), stats.semicircular()),
    ],
)
def test_each_kind_of_marginal_keeps_its_law(given, law):
    joint = laws.Copula([NORMAL, given], 0.5, measure="copula", df=3)
    assert laws.check_sampler(lambda rng, n: joint.sample(rng, n)[:, 1], law, n=20_000)


@pytest.mark.parametrize(
    "law", [stats.gamma(2), stats.t(3), stats.f(5, 7), stats.exponnorm(2), laws.Mixture([NORMAL, stats.norm(1, 3)])]
)
def test_both_far_tails_are_accurate(law):
    z = np.array([-25, -12, -8.5, -6, 6, 7.9, 8.5, 12, 25])
    x = at_scores(law, z)
    assert np.where(z > 0, law.sf(x), law.cdf(x)) == pytest.approx(special.ndtr(-np.abs(z)), rel=1e-6, abs=0)


def test_a_discrete_far_tail_is_exact():
    law, z = stats.poisson(3), np.array([6.0, 9.0, 20.0])
    x = at_scores(law, z)
    assert (law.sf(x) <= special.ndtr(-z)).all()
    assert (law.sf(x - 1) > special.ndtr(-z)).all()


@pytest.mark.parametrize("df", [1.0, 4.5, 1e6])
def test_student_scores(df):
    y = np.array([-30, -7.3, -0.01, 0.4, 2.2, 9.1]) ** (1 if df > 100 else 5)
    assert special.ndtr(-np.abs(normal_scores(y, df))) == pytest.approx(stats.t(df).sf(np.abs(y)), rel=1e-7, abs=0)
    assert (np.sign(normal_scores(y, df)) == np.sign(y)).all()


def test_the_density():
    x = np.array([[0.3, -1.0, 2.0], [9.0, 11.0, 10.0]])
    normal = laws.Copula([NORMAL] * 3, 0.4, measure="copula")
    assert normal.logpdf(x) == pytest.approx(stats.multivariate_normal(cov=normal.correlation).logpdf(x))
    assert STUDENT.logpdf(x) == pytest.approx(stats.multivariate_t(shape=STUDENT.correlation, df=4).logpdf(x))
    named = PAIR.sample(np.random.default_rng(1), 3)
    by_position = PAIR.logpdf(np.array(named.tolist()))
    assert np.array_equal(PAIR.logpdf(named), by_position)
    assert np.array_equal(PAIR.logpdf({"strength": named["strength"], "load": named["load"]}), by_position)
    assert PAIR.logpdf(np.array([[-1.0, 1.0]])) == -np.inf
    for joint in (laws.Copula([NORMAL] * 3, 1), laws.Copula([NORMAL, NORMAL, stats.poisson(2)], 0.1)):
        with pytest.raises(mc.InputError, match="no density"):
            joint.logpdf(x)


@pytest.mark.parametrize("method", ["sobol", "lhs", "antithetic"])
@pytest.mark.parametrize(
    ("model", "n", "truth"),
    [
        (lambda rng, n: np.exp(log_ratio(rng, n)), 2**13, np.exp(LOG_RATIO_VARIANCE / 2)),
        (lambda rng: np.exp(one_log_ratio(rng)), 2**10, np.exp(LOG_RATIO_VARIANCE / 2)),
        (
            lambda rng, n: special.expit(student_sum(rng, n) - 1),
            2**13,
            stats.t(4).expect(lambda x: special.expit(x - 1)),
        ),
    ],
)
def test_designs_steer_every_draw(model, n, truth, method):
    found = run(model, method=method, n=n).estimate()
    assert_near(found, truth)
    assert found.details["unsteered_draws"] == 0
    assert found.details["gain"] > 2


@pytest.mark.parametrize(
    ("model", "method", "threshold", "n", "truth"),
    [
        (log_ratio, "cross-entropy", 6, 20_000, special.ndtr(-6 / LOG_RATIO_VARIANCE**0.5)),
        (log_ratio, "subset", 4.3, 1_500_000, special.ndtr(-4.3 / LOG_RATIO_VARIANCE**0.5)),
        (one_log_ratio, "cross-entropy", 2, 1024, special.ndtr(-2 / LOG_RATIO_VARIANCE**0.5)),
        (student_sum, "cross-entropy", 1e5, 20_000, stats.t(4).sf(1e5)),
        (student_sum, "subset", 100, 500_000, stats.t(4).sf(100)),
    ],
)
def test_rare_events(model, method, threshold, n, truth):
    found = run(model, method=method, exceeds=threshold, n=n).estimate()
    assert_near(found, truth)
    assert found.stderr < 0.2 * truth
    assert found.details["unsteered_draws"] == 0
    assert next(iter(found.details["importance"])) == ("t copula's scale" if model is student_sum else "load")


def test_a_tail_that_a_quantile_function_cannot_reach_is_reported():
    joint = laws.Copula([lambda p: -np.log1p(-p), NORMAL], 0.5)
    found = run(lambda rng, n: joint.sample(rng, n)[:, 0], method="cross-entropy", exceeds=36, n=20_000).estimate()
    assert "clipped-uniforms" in codes(found)


def test_workers_give_the_same_bits(client):
    def built_inside(rng, n):
        return laws.Copula([stats.gamma(2), lambda p: p * p], 0.5, measure="pearson", df=5).sample(rng, n).prod(axis=1)

    for model in (log_ratio, built_inside):
        assert bits(run(model, n=20_000, workers=None, client=client)) == bits(run(model, n=20_000))


def test_use_leaves_the_fingerprint_as_it_was():
    joint = laws.Copula([stats.gamma(2.25), NORMAL], 0.5)
    before = digest(joint)
    at_scores(stats.gamma(2.25), np.array([10.0]))  # builds the far table, which the two share
    assert digest(joint) == before != digest(laws.Copula([stats.gamma(2.25), NORMAL], 0.6))


def test_equal_arguments_are_set_up_once(monkeypatch):
    def build(power):
        return laws.Copula([stats.gamma(2.5), lambda p: p**power, [1, 2, 4]], 0.5, measure="pearson")

    first, other = build(2), build(5)
    assert first.copula_correlation[0, 1] != other.copula_correlation[0, 1]
    monkeypatch.setattr(copula, "Conversion", None)
    monkeypatch.setattr(marginals, "_tabulated", None)
    assert np.array_equal(build(2).copula_correlation, first.copula_correlation)


def test_a_changed_global_or_class_is_set_up_again():
    space = {"POWER": 2}
    exec("def quantile(p): return p**POWER", space)

    class Power(stats.rv_continuous):
        def _cdf(self, x):
            return x ** (1 / space["POWER"])

        def _ppf(self, p):
            return p ** space["POWER"]

    def parameters():
        both = (space["quantile"], Power(a=0, b=1))
        return [laws.Copula([NORMAL, law], 0.5, measure="pearson").copula_correlation[0, 1] for law in both]

    before = parameters()
    space["POWER"] = 9
    after = parameters()
    assert after[0] == pytest.approx(after[1], abs=1e-6)
    assert after[0] > before[0] + 0.1


def test_it_needs_no_scipy_stats():
    code = (
        "import sys, numpy as np; from mcdist import laws; "
        "laws.Copula([np.sqrt, [1, 2, 4]], 0.5, df=4).sample(np.random.default_rng(1), 9); "
        "sys.exit('scipy.stats' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
