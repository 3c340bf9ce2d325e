"""Checks of arguments, and of what users' functions return.

Each raises an `InputError` that refers to the argument or function as `name`.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcdist.errors import InputError

Array = NDArray[Any]
Function = Callable[[Array], ArrayLike]  # a user's function, whose result is not yet checked
ArrayFunction = Callable[[Array], Array]

# Loose enough for thirds typed to ten digits, tight enough to catch a wrong digit.
_SUM_TOLERANCE = 1e-9


def whole(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int of at least `minimum`. It may be written as a float such as 1e6."""
    if not (isinstance(value, numbers.Real) and float(value).is_integer() and float(value) >= minimum):
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {minimum}.")
    return int(value)  # type: ignore[call-overload]


def finite(name: str, value: Any) -> float:
    """Return `value` as a float, which must be finite."""
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{name} is {value!r}. Give a finite number.")
    return float(value)


def floats(name: str, values: ArrayLike) -> Array:
    """Copy `values` to an array of finite floats, which a later change by the caller cannot reach."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {values!r}. Give numbers, in rows of equal length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds {array[~np.isfinite(array)][0]}. Give finite numbers.")
    return array


def interval(name: str, ends: Any) -> tuple[float, float]:
    """Return `ends` as floats (low, high) with low < high. Either may be infinite."""
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"{name} is {ends!r}. Give a pair (low, high) with low < high; either may be infinite.")
    return low, high


def probabilities(name: str, values: ArrayLike) -> Array:
    """Return `values` as a probability vector, divided by its sum to remove rounding error."""
    p = floats(name, values)
    if p.ndim != 1 or p.size == 0:
        raise InputError(f"{name} has shape {p.shape}. Give a list of probabilities.")
    if p.min() < 0:
        raise InputError(f"{name} holds {p.min():g} at position {p.argmin()}. Give probabilities of 0 or more.")
    if abs(p.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(f"{name} sums to {p.sum():.12g}, not 1. Correct it, or divide it by its sum.")
    return p / p.sum()


def function(name: str, value: Any) -> None:
    """Check that `value` is callable."""
    if not callable(value):
        raise InputError(f"{name} is {value!r}. Give a function that takes and returns NumPy arrays.")


def optional_functions(**functions: Any) -> None:
    """Check that each keyword argument is callable or None."""
    for name, value in functions.items():
        if value is not None:
            function(name, value)


def rows(name: str, values: ArrayLike, n: int) -> Array:
    """Return a user's function's result as an array, which must have one row for each of n samples."""
    array = np.asarray(values)
    if array.shape[:1] != (n,):
        raise InputError(f"{name} returned shape {array.shape} for {n} samples. Return one row a sample.")
    return array


def scalars(name: str, values: ArrayLike, n: int) -> Array:
    """Return a user's function's result as an array, which must have the shape (n,)."""
    array = np.asarray(values)
    if array.shape != (n,):
        raise InputError(f"{name} returned shape {array.shape} for {n} samples. Return one number a sample.")
    return array


def flags(name: str, values: ArrayLike, n: int) -> Array:
    """Return a user's function's result as an array, which must be boolean and have the shape (n,)."""
    array = scalars(name, values, n)
    if array.dtype != bool:
        raise InputError(f"{name} returned {array.dtype} values. Return True or False, as a comparison does.")
    return array


def log_densities(name: str, log_density: Function, x: Array) -> Array:
    """Evaluate a log-density at each row of x, and refuse NaN and +inf. It may be −inf."""
    with np.errstate(divide="ignore"):
        values = scalars(name, log_density(x), len(x))
    bad = ~(values < np.inf)
    if bad.any():
        i = bad.argmax()
        raise InputError(f"{name} is {values[i]} at x = {x[i]}. Return a number, or -inf where the density is 0.")
    return values
