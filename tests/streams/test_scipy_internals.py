"""Each private part of SciPy that we use. A failure here names the one that went."""

import sys

import numpy as np
import pytest
from scipy import stats

from mcdist.streams import scipy_internals


def test_the_file_of_sobol_direction_numbers_is_where_it_was():
    polynomials, first = scipy_internals.sobol_initial_numbers()
    assert polynomials[:5].tolist() == [1, 3, 7, 11, 13] and len(first) == stats.qmc.Sobol.MAXDIM


def test_the_sobol_engine_keeps_its_direction_numbers_in_sv():
    assert (scipy_internals.sobol_direction_numbers(2, 52)[:3] / 2**52).tolist() == [
        [0.5, 0.5],
        [0.25, 0.75],
        [0.125, 0.625],
    ]


def test_a_tables_sampler_calls_uniform_from_a_frame_that_holds_its_probabilities():
    seen = []

    class Watching(np.random.Generator):
        def uniform(self, *args, **kwargs):
            seen.append(scipy_internals.calling_table(sys._getframe(1)))
            return super().uniform(*args, **kwargs)

    rng = Watching(np.random.SFC64(1))
    stats.rv_discrete(values=([1, 2], [0.3, 0.7])).rvs(size=3, random_state=rng)
    stats.uniform.rvs(size=3, random_state=rng)
    assert seen[0].tolist() == [0.3, 0.7] and seen[1] is None


def test_a_law_without_a_quantile_formula_inherits_ppf():
    laws = (stats.exponnorm(1.5), stats.logser(0.5), stats.gamma(2), stats.poisson(2), stats.Normal())
    assert list(map(scipy_internals.searches_for_quantiles, laws)) == [True, True, False, False, False]


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no discrete law of the newer kind")
def test_the_newer_discrete_laws_have_a_base_class_of_their_own():
    assert scipy_internals.is_new_style_discrete(stats.Binomial(n=3, p=0.5))
    assert not scipy_internals.is_new_style_discrete(stats.Normal())


def test_dirichlet_is_known_by_the_name_of_its_class():
    assert scipy_internals.wants_samples_in_columns(stats.dirichlet([1, 2]))
    assert not scipy_internals.wants_samples_in_columns(stats.multivariate_normal([1, 2]))
