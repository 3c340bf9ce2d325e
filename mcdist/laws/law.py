"""One interface over everything that can stand for a law."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.streams.scipy_internals import is_new_style_discrete, wants_samples_in_columns

Kind = Literal["continuous", "discrete", "mixed", "unknown"]


class Law:
    """Something to draw from. A subclass overrides what it knows, and the rest is refused by name."""

    kind: Kind = "unknown"
    support: tuple[float, float] | None = None

    def sample(self, rng: Generator, n: int) -> Array:
        """Draw n independent values, one a row."""
        raise self._lacks("sampler")

    def logpdf(self, x: Array) -> Array:
        """The log of the density or, for a discrete law, of the probability."""
        raise self._lacks("density")

    def cdf(self, x: Array) -> Array:
        """P(X ≤ x)."""
        raise self._lacks("distribution function")

    def sf(self, x: Array) -> Array:
        """P(X > x), without the cancellation in 1 − cdf."""
        raise self._lacks("survival function")

    def _lacks(self, what: str) -> InputError:
        return InputError(f"{self} has no {what}, which is needed here. Give a SciPy distribution that has one.")

    def __str__(self) -> str:
        return f"This {type(self).__name__}"


class Atom(Law):
    """A constant."""

    kind: Kind = "discrete"

    def __init__(self, value: float) -> None:
        self.value = value
        self.support = (value, value)

    def sample(self, rng: Generator, n: int) -> Array:
        return np.full(n, self.value)

    def logpdf(self, x: Array) -> Array:
        return np.where(x == self.value, 0.0, -np.inf)

    def cdf(self, x: Array) -> Array:
        return np.where(x >= self.value, 1.0, 0.0)

    def sf(self, x: Array) -> Array:
        return 1 - self.cdf(x)


class Sampler(Law):
    """A user's function f(rng, n)."""

    def __init__(self, draw: Callable[[Generator, int], ArrayLike]) -> None:
        self.draw = draw

    def sample(self, rng: Generator, n: int) -> Array:
        return checks.rows(str(self), self.draw(rng, n), n)

    def __str__(self) -> str:
        return f"The function {getattr(self.draw, '__name__', self.draw)}"


class Univariate(Law):
    """A SciPy distribution of one variable, of the old classes (rvs) or the new (sample)."""

    support: tuple[float, float]

    def __init__(self, name: str, dist: Any) -> None:
        self.dist = dist
        self._old = hasattr(dist, "rvs")
        try:
            low, high = dist.support()
        except TypeError:
            raise InputError(
                f"{name} is {getattr(dist, 'name', dist)} without its parameters. "
                "Call it with them, as in scipy.stats.gamma(2.5)."
            ) from None
        if np.ndim(low) or np.ndim(high):
            raise InputError(f"{name} has parameters of shape {np.shape(low)}. Give one number for each.")
        # SciPy answers NaN, rather than raising, when a parameter is out of range.
        if math.isnan(low) or math.isnan(high):
            raise InputError(f"{name}, {self}, has a parameter that SciPy does not allow. Check their ranges.")
        self.support = (float(low), float(high))
        discrete = hasattr(dist, "pmf") if self._old else is_new_style_discrete(dist)
        self.kind = "discrete" if discrete else "continuous"

    def sample(self, rng: Generator, n: int) -> Array:
        return np.asarray(self.dist.rvs(size=n, random_state=rng) if self._old else self.dist.sample(n, rng=rng))

    def logpdf(self, x: Array) -> Array:
        return self.dist.logpmf(x) if self.kind == "discrete" else self.dist.logpdf(x)

    def cdf(self, x: Array) -> Array:
        return self.dist.cdf(self._on_lattice(x))

    def sf(self, x: Array) -> Array:
        return (self.dist.sf if self._old else self.dist.ccdf)(self._on_lattice(x))

    def ppf(self, p: Array) -> Array:
        return self.dist.ppf(p) if self._old else self.dist.icdf(p)

    def isf(self, p: Array) -> Array:
        return self.dist.isf(p) if self._old else self.dist.iccdf(p)

    def _on_lattice(self, x: Array) -> Array:
        # Between the integers, the new discrete classes interpolate, and so do some old ones (logser.sf).
        listed = hasattr(getattr(self.dist, "dist", self.dist), "xk")
        on_integers = not self._old or (self.support[0].is_integer() and not listed)
        return np.floor(x) if self.kind == "discrete" and on_integers else x

    def __str__(self) -> str:
        if hasattr(self.dist, "kwds"):
            arguments = [*map(str, self.dist.args), *(f"{k}={v}" for k, v in self.dist.kwds.items())]
            return f"{self.dist.dist.name}({', '.join(arguments)})"
        return str(getattr(self.dist, "name", self.dist))


class Multivariate(Law):
    """A frozen SciPy distribution of a vector."""

    def __init__(self, dist: Any) -> None:
        self.dist = dist
        self.kind = "discrete" if hasattr(dist, "logpmf") else "continuous"

    def sample(self, rng: Generator, n: int) -> Array:
        # Some of them squeeze out the sample axis when it has length 1.
        x = np.asarray(self.dist.rvs(size=max(n, 2), random_state=rng))
        return x[:n]

    def logpdf(self, x: Array) -> Array:
        if self.kind == "discrete":
            return np.reshape(self.dist.logpmf(x), len(x))
        return np.reshape(self.dist.logpdf(x.T if wants_samples_in_columns(self.dist) else x), len(x))


def just_below(x: Array) -> Array:
    """A point at which a distribution function gives P(X < x)."""
    # The next float down would round back to x when the function subtracts a location.
    return x - 1e-12 * np.where(x == 0, 1, np.abs(x))


def is_distribution(thing: Any) -> bool:
    """Whether this is a law in its own right, as opposed to a number or a bare function."""
    return isinstance(thing, Law) or hasattr(thing, "rvs") or hasattr(thing, "icdf")


def as_law(name: str, thing: Any) -> Law:
    """Wrap a SciPy distribution, a function f(rng, n) or a number."""
    if isinstance(thing, Law):
        return thing
    if isinstance(thing, type):
        raise InputError(f"{name} is the class {thing.__name__}. Call it with its parameters first.")
    if is_distribution(thing):
        return Univariate(name, thing) if hasattr(thing, "support") else Multivariate(thing)
    if isinstance(thing, numbers.Real):
        return Atom(checks.finite(name, thing))
    if callable(thing):
        return Sampler(thing)
    raise InputError(
        f"{name} is {thing!r}, which is not a law. "
        "Give a SciPy distribution, a sampler from mcdist.laws, a function f(rng, n) or a number."
    )
