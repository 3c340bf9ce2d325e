"""Smooth functions of means: their gradients, and the standard errors that follow from them."""

import itertools

import numpy as np
import pytest

from mcdist.stats.delta_method import Controls, fit
from mcdist.stats.moments import Moments, unscale
from mcdist.stats.smooth_functions import Difference, Linearization, Mean, Ratio, SmoothFunction


class Product(SmoothFunction):
    """A function that the package lacks, which the estimator must take as it is."""

    def linearize(self, means, exponents):
        return Linearization(means.prod(axis=1), means[:, ::-1], exponents.sum(axis=1))


FUNCTIONS = {
    "mean": (Mean(), 1, lambda a: a),
    "ratio": (Ratio(), 2, lambda a, b: a / b),
    "difference": (Difference(Ratio(), 2), 4, lambda a, b, c, d: a / b - c / d),
    "product": (Product(), 2, lambda a, b: a * b),
}
RNG = np.random.default_rng(1)
CONTROL = RNG.standard_normal(400)
VALUES = np.vstack([(3 + RNG.random((4, 400)) + 0.3 * CONTROL) * [[1e9], [-1e-3], [4e5], [1e-7]], CONTROL])
MOMENTS = Moments.of(VALUES, np.array(list(itertools.combinations(range(5), 2))).T)


def gradient_of(formula, point):
    """By the complex step, which is exact to rounding."""
    steps = np.diag(1e-20 * point)
    return np.array([formula(*(point + 1j * step)).imag for step in steps]) / steps.diagonal()


def fitted(name, controls):
    function, arity, _ = FUNCTIONS[name]
    found = fit(function, MOMENTS, np.arange(arity)[None], controls)
    return [unscale(part, found.exponent).item() for part in (found.value, found.stderr)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_error_is_that_of_the_linearised_samples(name):
    _, arity, formula = FUNCTIONS[name]
    means = VALUES[:arity].mean(axis=1)
    linear = gradient_of(formula, means) @ VALUES[:arity]
    assert fitted(name, Controls.none()) == pytest.approx([formula(*means), linear.std(ddof=1) / 20], rel=1e-10)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_control_gives_the_intercept_of_least_squares_and_its_error(name):
    _, arity, formula = FUNCTIONS[name]
    means = np.polyfit(CONTROL, VALUES[:arity].T, 1)[1]
    variance = np.polyfit(CONTROL, gradient_of(formula, means) @ VALUES[:arity], 1, cov=True)[1][1, 1]
    controls = Controls.fit(MOMENTS, np.array([4]), np.zeros(1))
    assert fitted(name, controls) == pytest.approx([formula(*means), np.sqrt(variance)], rel=1e-9)


def test_a_difference_of_ratios_divides_by_both_denominators():
    assert [FUNCTIONS[name][0].denominators for name in ("mean", "ratio", "difference")] == [(), (1,), (1, 3)]
