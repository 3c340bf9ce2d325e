"""Smooth functions of means, with their gradients. Every estimand is one, applied to some columns of a summary.

The delta method needs nothing else to give a standard error, a residual and the diagnostics, under any method. To add
a kind of estimate, subclass `SmoothFunction`, and list an `Estimand` that uses it in `estimators/columns.py`.
"""

from typing import NamedTuple

import numpy as np

from mcdist.stats.codec import Array
from mcdist.stats.moments import power_of_two


class Linearization(NamedTuple):
    """A function's value, (elements,), and its gradient, (elements, arguments), both to be multiplied by 2^exponent."""

    value: Array
    gradient: Array
    exponent: Array


class SmoothFunction:
    """A differentiable function of a few means. `denominators` lists the arguments that it divides by."""

    denominators: tuple[int, ...] = ()

    def linearize(self, means: Array, exponents: Array) -> Linearization:
        """Evaluate the function at `means` × 2^`exponents`, each of shape (elements, arguments).

        The gradient is with respect to the scaled `means`, so that neither it nor the value overflows.
        """
        raise NotImplementedError


class Mean(SmoothFunction):
    """The mean of one column, E a."""

    def linearize(self, means: Array, exponents: Array) -> Linearization:
        return Linearization(means[:, 0], np.ones_like(means), exponents[:, 0])


class Ratio(SmoothFunction):
    """E a / E b. A self-normalised importance-sampling estimate is one too, with the weight as b."""

    denominators = (1,)

    def linearize(self, means: Array, exponents: Array) -> Linearization:
        value = means[:, 0] * (inverse := 1 / means[:, 1]) + 0.0  # which turns -0.0 into 0.0
        gradient = np.column_stack([inverse, -value / means[:, 1]])
        return Linearization(value, gradient, exponents[:, 0] - exponents[:, 1])


class Difference(SmoothFunction):
    """f(x) − g(y), where x is the first `arity` arguments and y is the rest. By default, g is f."""

    def __init__(self, function: SmoothFunction, arity: int, subtracted: SmoothFunction | None = None) -> None:
        self._halves = (function, slice(arity)), (subtracted or function, slice(arity, None))
        self.denominators = (*function.denominators, *(arity + i for i in function.denominators))

    def linearize(self, means: Array, exponents: Array) -> Linearization:
        first, second = (side.linearize(means[:, half], exponents[:, half]) for side, half in self._halves)
        exponent = np.maximum(first.exponent, second.exponent)
        plus, minus = power_of_two(first.exponent - exponent), -power_of_two(second.exponent - exponent)
        gradient = np.hstack([first.gradient * plus[:, None], second.gradient * minus[:, None]])
        return Linearization(first.value * plus + second.value * minus, gradient, exponent)
