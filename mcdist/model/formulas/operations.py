"""The arithmetic that a formula may use, each operation with its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    """An elementwise function. `slopes` takes its result and its arguments, and gives each partial derivative.

    One that jumps has no `slopes`, and so may be applied to samples but not to their means.
    """

    arity: int
    function: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]] | None = None


def _truth(test: np.ufunc) -> Operation:
    """A test that gives 1 or 0, and NaN for NaN, which would otherwise pass for false."""
    return Operation(
        test.nin, lambda *args: np.where(np.isnan(args[0]) | np.isnan(args[-1]), np.nan, test(*args).astype(float))
    )


OPERATORS = {
    "+": Operation(2, np.add, lambda y, a, b: (1.0, 1.0)),
    "-": Operation(2, np.subtract, lambda y, a, b: (1.0, -1.0)),
    "*": Operation(2, np.multiply, lambda y, a, b: (b, a)),
    "/": Operation(2, np.divide, lambda y, a, b: (1 / b, -y / b)),
    "**": Operation(2, lambda a, b: a**b, lambda y, a, b: (b * a ** (b - 1), y * np.log(a))),
    "negative": Operation(1, np.negative, lambda y, a: (-1.0,)),
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    ">": _truth(np.greater),
    ">=": _truth(np.greater_equal),
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
}
FUNCTIONS = {
    "abs": Operation(1, np.abs, lambda y, a: (np.sign(a),)),
    "sqrt": Operation(1, np.sqrt, lambda y, a: (0.5 / y,)),
    "exp": Operation(1, np.exp, lambda y, a: (y,)),
    "expm1": Operation(1, np.expm1, lambda y, a: (y + 1,)),
    "log": Operation(1, np.log, lambda y, a: (1 / a,)),
    "log10": Operation(1, np.log10, lambda y, a: (1 / (a * np.log(10)),)),
    "log1p": Operation(1, np.log1p, lambda y, a: (1 / (1 + a),)),
    "sin": Operation(1, np.sin, lambda y, a: (np.cos(a),)),
    "cos": Operation(1, np.cos, lambda y, a: (-np.sin(a),)),
    "tanh": Operation(1, np.tanh, lambda y, a: (1 - y * y,)),
    "min": Operation(2, np.minimum, lambda y, a, b: (1.0 * (a <= b), 1.0 * (a > b))),
    "max": Operation(2, np.maximum, lambda y, a, b: (1.0 * (a >= b), 1.0 * (a < b))),
    "sign": Operation(1, np.sign),
    "floor": Operation(1, np.floor),
    "where": Operation(3, lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b))),
}
OPERATIONS = OPERATORS | FUNCTIONS
# With one argument, these run over the elements of one sample of an array output.
REDUCTIONS: dict[str, Callable[..., Any]] = {"sum": np.sum, "min": np.min, "max": np.max}
# These run over the samples. Each has this many arguments.
STATISTICS = {"mean": 1, "var": 1, "std": 1, "cov": 2, "corr": 2}
