"""A copula's samples have the correlation that was asked for, or the matrix is refused with a way out."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mcdist import InputError, laws
from mcdist.laws.copulas.matrices import nearest_correlation

NORMAL = stats.norm()
AWKWARD = [
    stats.lognorm(0.5, loc=1e9),
    stats.poisson(1.2),
    stats.bernoulli(0.3),
    laws.Mixture([0.0, stats.Uniform(a=0, b=1e-6)], [0.6, 0.4]),
    [1.0, 2.0, 2.0, 3.5, 7.0],
]
CONTRADICTORY = np.array([[1, 0.9, -0.3], [0.9, 1, 0.8], [-0.3, 0.8, 1]])


def measured(x, measure):
    if measure != "kendall":
        return np.corrcoef((x if measure == "pearson" else stats.rankdata(x, axis=0)).T)[np.triu_indices(len(x.T), 1)]
    return [stats.kendalltau(a, b).statistic for i, a in enumerate(x.T) for b in x.T[i + 1 :]]


def errors_from(joint, measure, target):
    """Each pair's distance from the target, in standard errors."""
    rng = np.random.default_rng(1)
    batches = np.array([measured(joint.sample(rng, 4000), measure) for _ in range(40)])
    return np.abs(batches.mean(axis=0) - target) / stats.sem(batches)


def refusal(*arguments, **options):
    with pytest.raises(InputError) as caught:
        laws.Copula(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("df", [None, 2.5])
@pytest.mark.parametrize("measure", ["spearman", "kendall", "pearson"])
def test_samples_have_the_correlation_whatever_their_ties_and_scales(measure, df):
    assert errors_from(laws.Copula(AWKWARD, 0.4, measure=measure, df=df), measure, 0.4).max() < 5


def test_spearman_under_a_t_copula_is_not_the_gaussian_formula():
    assert errors_from(laws.Copula([NORMAL] * 2, -0.6, df=1), "spearman", -0.6) < 4.5
    gaussian = laws.Copula([NORMAL] * 2, 2 * np.sin(np.pi * -0.6 / 6), measure="copula", df=1)
    assert errors_from(gaussian, "spearman", -0.6) > 10


@pytest.mark.parametrize(
    ("marginal", "options", "expected"),
    [
        (NORMAL, {}, 2 * np.sin(np.pi * 0.3 / 6)),
        (stats.cauchy(), {"measure": "kendall", "df": 3}, np.sin(np.pi * 0.3 / 2)),
        (stats.uniform(), {"measure": "pearson"}, 2 * np.sin(np.pi * 0.3 / 6)),
        (stats.lognorm(3), {"measure": "pearson"}, np.log1p(0.3 * np.expm1(9)) / 9),
        (stats.t(3), {"measure": "pearson", "df": 3}, 0.3),
        (stats.bernoulli(0.5), {"measure": "pearson"}, np.sin(np.pi * 0.3 / 2)),
    ],
)
def test_the_parameter_matches_its_formula(marginal, options, expected):
    assert laws.Copula([marginal] * 2, 0.3, **options).copula_correlation[0, 1] == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("measure", ["spearman", "kendall", "pearson"])
@pytest.mark.parametrize("p", [0.1, 1e-4])
def test_rare_indicators_match_owens_formula(p, measure):
    rho = laws.Copula([stats.bernoulli(p)] * 2, 0.3, measure=measure).copula_correlation[0, 1]
    both = p - 2 * special.owens_t(special.ndtri(p), np.sqrt((1 - rho) / (1 + rho)))
    assert (both - p * p) / (p - p * p) == pytest.approx(0.3, abs=2e-3)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("measure", ["spearman", "kendall", "pearson", "copula"])
def test_singular_matrices_work(measure, df):
    matrix = [[1, -1, 0.2], [-1, 1, -0.2], [0.2, -0.2, 1]]
    x = laws.Copula([NORMAL] * 3, matrix, measure=measure, df=df).sample(np.random.default_rng(1), 100)
    assert np.abs(x[:, 0] + x[:, 1]).max() < 1e-7


def test_higham_s_example():
    found = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    # By symmetry it is [a, a, b] on the boundary b = 2a² − 1, where 2(1 − a)² + b² is least at 4a³ = a + 1.
    a = np.roots([4, 0, -1, -1]).real.max()
    assert [found[0, 1], found[1, 2], found[0, 2]] == pytest.approx([a, a, 2 * a * a - 1], abs=1e-6)


@pytest.mark.parametrize(
    ("marginals", "matrix", "options", "cause"),
    [
        ([NORMAL] * 3, CONTRADICTORY, {"measure": "copula"}, "not positive semi-definite"),
        ([NORMAL] * 3, CONTRADICTORY, {"df": 3}, "not positive semi-definite"),
        ([NORMAL] * 3, -0.5, {}, "no Gaussian copula"),
        ([NORMAL] * 3, -0.4, {"measure": "kendall", "df": 3}, "no t copula"),
        ([stats.lognorm(1)] * 3, -0.3, {"measure": "pearson"}, "no Gaussian copula"),
        ([stats.poisson(2)] * 3, CONTRADICTORY, {"measure": "kendall"}, "not positive semi-definite"),
        ([NORMAL] * 30, -0.2, {}, "not positive semi-definite"),
    ],
)
def test_the_nearest_valid_matrix_can_be_pasted_back(marginals, matrix, options, cause):
    message = refusal(marginals, matrix, **options)
    assert cause in message
    pasted = laws.Copula(marginals, ast.literal_eval(re.search(r" is (\[.*\]|\S+), which", message)[1]), **options)
    assert np.array_equal(pasted.correlation, laws.Copula(marginals, matrix, nearest=True, **options).correlation)
    assert np.linalg.eigvalsh(pasted.copula_correlation)[0] < 0.005  # it goes no further than the boundary


def test_a_large_matrix_is_repaired_on_request():
    matrix = np.random.default_rng(1).uniform(-0.2, 0.4, (40, 40))
    matrix = np.triu(matrix, 1) + np.triu(matrix, 1).T + np.eye(40)
    assert "Give nearest=True" in refusal([NORMAL] * 40, matrix)
    repaired = laws.Copula([NORMAL] * 40, matrix, nearest=True).correlation
    assert np.linalg.norm(repaired - matrix) < 1.1 * np.linalg.norm(nearest_correlation(matrix) - matrix)
    assert np.array_equal(laws.Copula([NORMAL] * 40, repaired).correlation, repaired)


def test_a_correlation_beyond_the_frechet_bounds_names_the_range():
    pair = {"a": stats.lognorm(1), "b": stats.lognorm(1)}
    assert re.search("'a' and marginal 'b' .* only -0.3678 to 1[.]", refusal(pair, -0.5, measure="pearson"))  # −1/e
    for bound in (-0.3678, -1 / np.e):
        assert laws.Copula(pair, bound, measure="pearson").copula_correlation[0, 1] < -0.999
    assert "only -0.866 to 0.866" in refusal([NORMAL, stats.bernoulli(0.5)], 0.9)  # √3/2


@pytest.mark.parametrize("law", [stats.t(2), stats.levy(), stats.pareto(1.5).ppf])
def test_infinite_variance_has_no_pearson_correlation(law):
    assert "Marginal 1 has an infinite variance" in refusal([NORMAL, law], 0.1, measure="pearson")
    assert laws.Copula([NORMAL, law], 0.1).correlation[0, 1] == 0.1


def test_a_table_is_aligned_by_name():
    table = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], list("abc"), list("abc"))
    expected = [[1, 0.2, 0.3], [0.2, 1, 0.1], [0.3, 0.1, 1]]
    for given in (table, table.loc[list("bca")], table.reset_index(drop=True)):
        assert laws.Copula(dict.fromkeys("cab", NORMAL), given).correlation.tolist() == expected
    assert laws.Copula([NORMAL] * 3, table.loc[list("bca")]).correlation.tolist() == table.to_numpy().tolist()
    assert "called 'd'" in refusal(dict.fromkeys("abd", NORMAL), table)


@pytest.mark.parametrize(
    ("marginals", "matrix", "options", "words"),
    [
        ([NORMAL] * 2, [[4, 1], [1, 9]], {}, "looks like a covariance"),
        ([NORMAL] * 2, [[0, 0.5], [0.5, 0]], {}, "1 all along the diagonal"),
        ([NORMAL] * 2, [[1, 0.5], [0, 1]], {}, "symmetric"),
        ([NORMAL] * 2, [[1, np.nan], [np.nan, 1]], {}, "correlation[0, 1] is nan"),
        ([NORMAL] * 2, [[1, 1.5], [1.5, 1]], {}, "from -1 to 1"),
        ([NORMAL] * 2, 50, {}, "from -1 to 1"),
        ([NORMAL] * 2, np.eye(3), {}, "there are 2 marginals"),
        ([NORMAL] * 2, None, {}, "Give one number"),
        ([NORMAL] * 2, 0.5, {"measure": "rank"}, '"spearman"'),
        ([NORMAL] * 2, 0.5, {"df": 0}, "at least 1"),
        (NORMAL, 0.5, {}, "Give a list"),
        ({1: NORMAL}, 0.5, {}, "strings as names"),
        ([NORMAL, 3.0], 0.5, {}, "Marginal 1 is constant"),
        ([NORMAL, lambda rng, n: rng.random(n)], 0.5, {}, "not a sampler"),
        ([NORMAL, lambda p: -p], 0.5, {}, "must rise"),
        ([NORMAL, laws.Rejection(NORMAL, where=np.signbit)], 0.5, {}, "no distribution function"),
        ([NORMAL, [[1, 2], [3, 4]]], 0.5, {}, "data of shape"),
    ],
)
def test_bad_input_names_its_cause(marginals, matrix, options, words):
    assert words in refusal(marginals, matrix, **options)
