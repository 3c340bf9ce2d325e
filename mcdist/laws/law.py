"""One interface over SciPy's distributions, users' sampling functions and constants."""

import math
import numbers
from collections.abc import Callable, Sequence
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
    """A probability distribution to draw from.

    A subclass overrides the methods that it can compute. The others raise an `InputError` that names what is missing.

    Attributes
    ----------
    kind : {"continuous", "discrete", "mixed", "unknown"}
        Whether the law has a density, atoms or both.
    support : (float, float) or None
        The lowest and highest possible values, or None if they are unknown or the values are vectors.
    """

    kind: Kind = "unknown"
    support: tuple[float, float] | None = None

    def sample(self, rng: Generator, n: int) -> Array:
        """Draw n independent values.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of values.

        Returns
        -------
        ndarray
            One value per row: shape (n,), or (n, ...) for a law of vectors.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> laws.Mixture([0.0, 1.0]).sample(np.random.default_rng(1), 5).shape
        (5,)
        """
        raise self._lacks("sampler")

    def logpdf(self, x: Array) -> Array:
        """Evaluate the log of the density or, for a discrete law, of the probability.

        Parameters
        ----------
        x : ndarray
            The points at which to evaluate it, one per row.

        Returns
        -------
        ndarray
            One value per point, which is -inf outside the support.

        Raises
        ------
        InputError
            If the density is not known: for a `Rejection`, an `Inversion` of anything but a SciPy distribution, or a
            `Mixture` that has a component without one, or has both atoms and a continuous part.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> coin = laws.Mixture([0, 1], weights=[0.25, 0.75])
        >>> np.exp(coin.logpdf(np.array([0, 1, 2]))).round(2).tolist()
        [0.25, 0.75, 0.0]
        """
        raise self._lacks("density")

    def cdf(self, x: Array) -> Array:
        """Evaluate the distribution function, P(X ≤ x), of a law of one variable.

        Parameters
        ----------
        x : ndarray
            The points at which to evaluate it.

        Returns
        -------
        ndarray
            The probabilities, in the shape of x.

        Raises
        ------
        InputError
            If the law has no distribution function: a `Rejection`, a `GaussianVector`, a `Copula`, an `Inversion` of a
            quantile function, or a `Mixture` with a component that has none.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> laws.Mixture([0, 1], weights=[0.25, 0.75]).cdf(np.array([-1, 0, 1])).tolist()
        [0.0, 0.25, 1.0]
        """
        raise self._lacks("distribution function")

    def sf(self, x: Array) -> Array:
        """Evaluate the survival function, P(X > x), of a law of one variable.

        Where the law has a formula for it, this avoids the cancellation in 1 − cdf.

        Parameters
        ----------
        x : ndarray
            The points at which to evaluate it.

        Returns
        -------
        ndarray
            The probabilities, in the shape of x.

        Raises
        ------
        InputError
            If the law has no survival function: a `Rejection`, a `GaussianVector`, a `Copula`, an `Inversion` of a
            quantile function, or a `Mixture` with a component that has none.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> laws.Mixture([0, 1], weights=[0.25, 0.75]).sf(np.array([-1, 0, 1])).tolist()
        [1.0, 0.75, 0.0]
        """
        raise self._lacks("survival function")

    def _lacks(self, what: str) -> InputError:
        return InputError(f"{self} has no {what}, which is needed here. Give a SciPy distribution that has one.")

    def __str__(self) -> str:
        return f"This {type(self).__name__}"


class Atom(Law):
    """The law of a constant."""

    kind: Kind = "discrete"

    def __init__(self, value: float) -> None:
        self.value = value
        self.support = (value, value)

    def sample(self, rng: Generator, n: int) -> Array:
        return np.full(n, self.value)

    def logpdf(self, x: Array) -> Array:
        return np.where(np.equal(x, self.value), 0.0, -np.inf)

    def cdf(self, x: Array) -> Array:
        return np.where(np.greater_equal(x, self.value), 1.0, 0.0)

    def sf(self, x: Array) -> Array:
        return 1 - self.cdf(x)


class Sampler(Law):
    """A law given only by a user's sampling function f(rng, n)."""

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

    @property
    def family(self) -> Any:
        """The SciPy object that a frozen law was made from, such as `stats.gamma`; for any other law, itself."""
        return getattr(self.dist, "dist", self.dist)

    @property
    def is_table(self) -> bool:
        """Whether it is an `rv_discrete(values=...)`, whose `family` lists atoms in `xk` and probabilities in `pk`."""
        return hasattr(self.family, "xk")

    def sample(self, rng: Generator, n: int) -> Array:
        return np.asarray(self.dist.rvs(size=n, random_state=rng) if self._old else self.dist.sample(n, rng=rng))

    def logpdf(self, x: Array) -> Array:
        return self.dist.logpmf(x) if self.kind == "discrete" else self.dist.logpdf(x)

    def cdf(self, x: Array) -> Array:
        return self.dist.cdf(self._on_lattice(x))

    def sf(self, x: Array) -> Array:
        return (self.dist.sf if self._old else self.dist.ccdf)(self._on_lattice(x))

    def ppf(self, p: Array) -> Array:
        """The quantile function: the inverse of `cdf`."""
        return self.dist.ppf(p) if self._old else self.dist.icdf(p)

    def isf(self, p: Array) -> Array:
        """The inverse of `sf`."""
        return self.dist.isf(p) if self._old else self.dist.iccdf(p)

    def _on_lattice(self, x: Array) -> Array:
        """Round x down if the law lives on the integers.

        Between the integers, SciPy's new discrete classes interpolate, and so do some old ones (logser.sf).
        """
        on_integers = not self._old or (self.support[0].is_integer() and not self.is_table)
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
        # Some SciPy distributions squeeze out the sample axis when it has length 1.
        return np.asarray(self.dist.rvs(size=max(n, 2), random_state=rng))[:n]

    def logpdf(self, x: Array) -> Array:
        if self.kind == "discrete":
            return np.reshape(self.dist.logpmf(x), len(x))
        return np.reshape(self.dist.logpdf(x.T if wants_samples_in_columns(self.dist) else x), len(x))


def common_kind(laws: Sequence[Law]) -> Kind:
    """The kind that the laws share. If they differ, "mixed", or "unknown" if that of any is unknown."""
    kinds = {law.kind for law in laws}
    if len(kinds) == 1:
        return laws[0].kind
    return "unknown" if "unknown" in kinds else "mixed"


def name_columns(rng: Generator, names: tuple[str, ...]) -> None:
    """Name the columns of the next draw, for a generator that asks which inputs cause an event.

    No names at all say that the columns do not stand for one variable each.
    """
    if listener := getattr(rng, "name_columns", None):
        listener(names)


def just_below(x: Array) -> Array:
    """A point slightly below x, at which a distribution function gives P(X < x).

    The next float down would not do: it rounds back to x when the function subtracts a location.
    """
    return x - 1e-12 * np.where(x == 0, 1, np.abs(x))


def is_distribution(value: Any) -> bool:
    """Whether `value` is a `Law` or a SciPy distribution, as opposed to a number or a bare function."""
    return isinstance(value, Law) or hasattr(value, "rvs") or hasattr(value, "icdf")


def as_law(name: str, value: Any) -> Law:
    """Wrap a SciPy distribution, a function f(rng, n) or a number as a `Law`. Errors call it `name`."""
    if isinstance(value, Law):
        return value
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}. Call it with its parameters first.")
    if is_distribution(value):
        return Univariate(name, value) if hasattr(value, "support") else Multivariate(value)
    if isinstance(value, numbers.Real):
        return Atom(checks.finite(name, value))
    if callable(value):
        return Sampler(value)
    raise InputError(
        f"{name} is {value!r}, which is not a law. "
        "Give a SciPy distribution, a sampler from mcdist.laws, a function f(rng, n) or a number."
    )
