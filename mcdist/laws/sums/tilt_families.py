"""Laws that can be tilted, f_θ(x) = exp(θx − ψ(θ))·f(x), and how to recognise SciPy's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array, Function
from mcdist.laws.law import Univariate

Shape = tuple[int, ...]


@dataclass(frozen=True)
class TiltFamily:
    """A law described by its exponential tilts, for `TiltedSum` to use where no family is built in.

    The law tilted by θ has the density exp(θx − ψ(θ))·f(x), where f is the law's own density and ψ the log of its
    moment generating function. The arguments are kept as read-only attributes.

    Parameters
    ----------
    log_mgf : callable
        `log_mgf(theta)` is ψ(θ) = log E exp(θX), for an array of θ inside `domain`.
    sample : callable
        `sample(rng, theta, shape)` draws an array of that shape from the law tilted by θ.
    domain : (float, float), default (-inf, inf)
        The open interval around 0 on which ψ is finite.

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> inverse_gaussian = laws.TiltFamily(
    ...     log_mgf=lambda theta: 1 - np.sqrt(1 - 2 * theta),
    ...     sample=lambda rng, theta, shape: rng.wald((1 - 2 * theta) ** -0.5, 1, shape),
    ...     domain=(-np.inf, 0.5),
    ... )
    >>> round(laws.TiltedSum(inverse_gaussian, terms=20, exceeds=60).tilt, 3)
    0.444
    """

    log_mgf: Function
    sample: Callable[[Generator, float, Shape], ArrayLike]
    domain: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        checks.function("log_mgf", self.log_mgf)
        checks.function("sample", self.sample)
        low, high = checks.interval("domain", self.domain)
        if not low <= 0 <= high:
            raise InputError(f"domain is {self.domain}. Give the interval around 0 on which log_mgf is finite.")


def _normal_log_mgf(theta: Array) -> Array:
    return theta**2 / 2


def _normal(rng: Generator, theta: float, shape: Shape) -> Array:
    return theta + rng.standard_normal(shape)


def _gamma_log_mgf(a: float, theta: Array) -> Array:
    return -a * np.log1p(-theta)


def _gamma(a: float, rng: Generator, theta: float, shape: Shape) -> Array:
    return (rng.standard_exponential(shape) if a == 1 else rng.standard_gamma(a, shape)) / (1 - theta)


def _laplace_log_mgf(theta: Array) -> Array:
    return -np.log1p(-(theta**2))


def _laplace(rng: Generator, theta: float, shape: Shape) -> Array:
    return rng.standard_exponential(shape) / (1 - theta) - rng.standard_exponential(shape) / (1 + theta)


def _uniform_log_mgf(theta: Array) -> Array:
    size = np.maximum(np.abs(theta), 1e-300)  # the ratio below tends to 1 at 0
    return np.maximum(theta, 0) + np.log(-np.expm1(-size) / size)


def _uniform(rng: Generator, theta: float, shape: Shape) -> Array:
    u = rng.random(shape)
    if theta == 0:
        return u
    # Measured from the end that the tilt favours, so that exp(θ) never overflows.
    depth = -np.log1p(u * math.expm1(-abs(theta))) / abs(theta)
    return 1 - depth if theta > 0 else depth


def _poisson_log_mgf(mean: float, theta: Array) -> Array:
    return mean * np.expm1(theta)


def _poisson(mean: float, rng: Generator, theta: float, shape: Shape) -> Array:
    return rng.poisson(mean * math.exp(theta), shape)


def _binomial_log_mgf(trials: int, p: float, theta: Array) -> Array:
    return trials * np.logaddexp(np.log1p(-p), np.log(p) + theta)


def _binomial(trials: int, p: float, rng: Generator, theta: float, shape: Shape) -> Array:
    with np.errstate(divide="ignore"):
        tilted = np.exp(-np.logaddexp(0, np.log1p(-p) - np.log(p) - theta))
    return rng.binomial(trials, tilted, shape)


def _failures_log_mgf(successes: float, p: float, theta: Array) -> Array:
    return successes * (math.log(p) - np.log1p(-(1 - p) * np.exp(theta)))


def _failures(successes: float, p: float, rng: Generator, theta: float, shape: Shape) -> Array:
    """Draw from the tilted negative binomial law: the failures before so many successes."""
    tilted = 1 - (1 - p) * math.exp(theta)
    return rng.geometric(tilted, shape) - 1 if successes == 1 else rng.negative_binomial(successes, tilted, shape)


def _table_log_mgf(values: Array, log_p: Array, theta: Array) -> Array:
    return np.logaddexp.reduce(log_p + theta[:, None] * values, axis=1)


def _table(values: Array, log_p: Array, rng: Generator, theta: float, shape: Shape) -> Array:
    """Draw from the tilted law on a finite list of values."""
    log_tilted = log_p + theta * values
    cumulative = np.exp(log_tilted - np.logaddexp.reduce(log_tilted)).cumsum()
    return values[cumulative[:-1].searchsorted(rng.random(shape), side="right")]


def _bind(log_mgf: Callable[..., Array], sample: Callable[..., Array], *args: Any, top: float = math.inf) -> TiltFamily:
    """Make a family with the domain (−inf, top), by fixing the leading shape parameters of both functions."""
    return TiltFamily(partial(log_mgf, *args), partial(sample, *args), (-math.inf, top))


def _name_and_parameters(law: Univariate) -> tuple[str, dict[str, Any]]:
    """The name and parameters that SciPy's old classes use, for a distribution of either kind."""
    dist, family = law.dist, law.family
    match type(dist).__name__:
        case "Normal" | "StandardNormal":
            return "norm", {"loc": float(dist.mu), "scale": float(dist.sigma)}
        case "Uniform":
            return "uniform", {"loc": float(dist.a), "scale": float(dist.b - dist.a)}
        case "Binomial":
            return "binom", {"n": int(dist.n), "p": float(dist.p)}
    names = [*(getattr(family, "shapes", None) or "").replace(",", " ").split(), "loc", "scale"]
    parameters = dict(zip(names, getattr(dist, "args", ()), strict=False)) | getattr(dist, "kwds", {})
    if law.is_table:
        return "table", parameters | {"values": family.xk[family.pk > 0], "p": family.pk[family.pk > 0]}
    return getattr(family, "name", ""), parameters


def built_in(law: Univariate) -> tuple[TiltFamily, float, float]:
    """The family of a standard variable Y, and the location and scale for which X = location + scale·Y."""
    name, given = _name_and_parameters(law)
    location, scale = given.get("loc", 0), given.get("scale", 1)
    match name:
        case "norm":
            family = _bind(_normal_log_mgf, _normal)
        case "expon" | "gamma" | "erlang":
            family = _bind(_gamma_log_mgf, _gamma, given.get("a", 1), top=1)
        case "chi2":
            family, scale = _bind(_gamma_log_mgf, _gamma, given["df"] / 2, top=1), 2 * scale
        case "laplace":
            family = TiltFamily(_laplace_log_mgf, _laplace, (-1, 1))
        case "uniform":
            family = _bind(_uniform_log_mgf, _uniform)
        case "poisson":
            family = _bind(_poisson_log_mgf, _poisson, given["mu"])
        case "bernoulli" | "binom":
            family = _bind(_binomial_log_mgf, _binomial, int(given.get("n", 1)), given["p"])
        case "geom" | "nbinom":
            top = -math.log1p(-given["p"]) if given["p"] < 1 else math.inf
            family = _bind(_failures_log_mgf, _failures, given.get("n", 1), given["p"], top=top)
            location += name == "geom"  # which counts the success too
        case "table":
            family = _bind(_table_log_mgf, _table, given["values"], np.log(given["p"]))
        case _:
            raise InputError(
                f"No tilt is built in for {law}. There is one for norm, expon, gamma, erlang, chi2, laplace, "
                "uniform, poisson, bernoulli, binom, geom, nbinom and rv_discrete(values=...). "
                "Give a TiltFamily for another light tail, or use asmussen_kroese for a heavy one."
            )
    return family, location, scale
