"""Rare values of a sum of light-tailed terms, by exponential tilting."""

from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.law import Univariate, as_law
from mcdist.laws.proposal import Weighted
from mcdist.laws.sums.tilt_families import TiltFamily, built_in

# Past this size of θ·x, rounding in θ·x − ψ(θ) would show in the weights.
_MAX_EXPONENT = 1e9


class TiltedSum:
    """Importance sampling for rare values of a sum of independent, light-tailed terms, by exponential tilting.

    Each term's density is multiplied by exp(θx) and rescaled, so that the sum S is centred on the threshold. Give one
    of `exceeds`, `below` and `tilt`. Return the log-weight from `draw` as an output, and name it in
    `@mc.experiment(log_weight=...)`.

    The tilt θ solves terms·ψ′(θ) = threshold, where ψ is the log of the moment generating function, and the log-weight
    is terms·ψ(θ) − θ·S. The relative error of the probability then grows as the fourth root of `terms`, while the
    probability itself falls exponentially. An event that contains the mean is not rare, and gets the tilt 0.

    Parameters
    ----------
    law : SciPy distribution or TiltFamily
        The law of one term. The built-in families are SciPy's `norm`, `expon`, `gamma`, `erlang`, `chi2`, `laplace`,
        `uniform`, `poisson`, `bernoulli`, `binom`, `geom`, `nbinom`, `rv_discrete(values=...)`, `Normal`, `Uniform` and
        `Binomial`.
    terms : int
        The number of terms in the sum.
    exceeds : float, optional
        The threshold, for the event that the sum is above it.
    below : float, optional
        The threshold, for the event that the sum is below it.
    tilt : float, optional
        A value of θ to use, in place of solving for one.

    Attributes
    ----------
    terms : int
        The number of terms in the sum.
    tilt : float
        The value of θ that is used.

    References
    ----------
    Siegmund (1976).

    Asmussen and Glynn (2007), Stochastic Simulation, chapter VI.

    Examples
    --------
    >>> from scipy import stats
    >>> from mcdist import laws
    >>> round(laws.TiltedSum(stats.expon(), terms=50, exceeds=100).tilt, 3)
    0.5
    """

    def __init__(
        self,
        law: Any,
        terms: int,
        *,
        exceeds: float | None = None,
        below: float | None = None,
        tilt: float | None = None,
    ) -> None:
        self.terms = checks.whole("terms", terms, 1)
        given = {k: v for k, v in {"exceeds": exceeds, "below": below, "tilt": tilt}.items() if v is not None}
        if len(given) != 1:
            raise InputError(
                f"TiltedSum was given {given or 'no threshold or tilt'}. Give one of exceeds=, below= and tilt=."
            )
        ((argument, value),) = given.items()
        value = checks.finite(argument, value)
        univariate = None if isinstance(law, TiltFamily) else as_law("law", law)
        if univariate is not None and not isinstance(univariate, Univariate):
            raise InputError(f"law is {law!r}. Give a SciPy distribution of one variable, or a TiltFamily.")
        # The work is done on the standard variable, so that a large location costs no digits.
        parts: tuple[TiltFamily, float, float] = (law, 0, 1) if univariate is None else built_in(univariate)
        self._family, self._location, self._scale = parts
        if argument == "tilt":
            self._theta = value * self._scale
        else:
            sign = 1 if argument == "exceeds" else -1
            mean = value / self.terms if univariate is None else _reachable_mean(univariate, self.terms, value, sign)
            self._theta = _solve(self._family, (mean - self._location) / self._scale, sign)
        self.tilt = self._theta / self._scale
        at_zero, self._psi = _log_mgf(self._family, np.array([0.0, self._theta]))
        if not np.isfinite(self._psi):
            raise InputError(f"The law has no finite moment generating function at {self.tilt:g}. Tilt it less.")
        if not abs(at_zero) < 1e-9:
            raise InputError(f"log_mgf(0) is {at_zero:g}, not 0. Give the log of E exp(theta·X).")

    def draw(self, rng: Generator, n: int) -> Weighted:
        """Draw the terms of n sums from the tilted law, with their log-weights.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of sums.

        Returns
        -------
        Weighted
            A named tuple of `values`, the terms, of shape (n, terms), and `log_weight`, of shape (n,).

        Examples
        --------
        >>> import numpy as np
        >>> from scipy import stats
        >>> from mcdist import laws
        >>> tilted = laws.TiltedSum(stats.expon(), terms=50, exceeds=100)
        >>> x, log_weight = tilted.draw(np.random.default_rng(1), 10_000)
        >>> round(float(np.mean((x.sum(axis=1) > 100) * np.exp(log_weight))), 8)
        1e-08
        """
        shape = (checks.whole("n", n), self.terms)
        y = np.asarray(self._family.sample(rng, self._theta, shape))
        if y.shape != shape:
            raise InputError(f"The family's sample returned shape {y.shape}. Return the shape asked, {shape}.")
        log_weight = self.terms * self._psi - self._theta * y.sum(axis=1)
        standard = self._location == 0 and self._scale == 1
        return Weighted(y if standard else self._location + self._scale * y, log_weight)


def _reachable_mean(law: Univariate, terms: int, threshold: float, sign: int) -> float:
    """The mean that the tilt should give a term: threshold / terms, kept short of the end of the support.

    No tilt reaches that end. `sign` is 1 for the upper tail and −1 for the lower.
    """
    end = law.support[sign > 0]
    room = sign * (terms * end - threshold)
    if room > 0:
        return threshold / terms
    if room < 0 or law.kind != "discrete":
        raise InputError(
            f"A sum of {terms} terms of {law} cannot pass {terms * end:g}, so the probability at "
            f"{threshold:g} is 0. Give a threshold inside its range."
        )
    # Every term must sit on the last atom. Half a step short of that, most sums do.
    atoms = law.family.xk if law.is_table else ()
    step = np.diff(atoms).min() if len(atoms) > 1 else 1
    return end - sign * step / (2 * terms)


def _log_mgf(family: TiltFamily, theta: Array) -> Array:
    """ψ(θ), infinite outside the domain."""
    psi = np.full(len(theta), np.inf)
    inside = ((theta > family.domain[0]) & (theta < family.domain[1])) | (theta == 0)
    with np.errstate(all="ignore"):
        psi[inside] = checks.scalars("log_mgf", family.log_mgf(theta[inside]), int(inside.sum()))
    return np.where(np.isfinite(psi), psi, np.inf)


def _solve(family: TiltFamily, mean: float, sign: int) -> float:
    """Minimise the convex ψ(θ) − θ·mean on one side of 0, which needs no derivative.

    A grid of powers of two finds the scale of θ, and finer grids refine it. A minimum can be located to only about
    eight digits, which is enough, since any θ gives an unbiased estimate.
    """
    grid = sign * np.concatenate([[0.0], 2.0 ** np.arange(-100, 101)])
    for _ in range(6):
        cost = _log_mgf(family, grid) - grid * mean
        cost[np.abs(grid * mean) > _MAX_EXPONENT] = np.inf
        best = int(cost.argmin())
        theta, min_cost = float(grid[best]), cost[best]
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 65)
    further = theta * (1 + 1e-7)
    at_edge = np.isinf(_log_mgf(family, np.array([further or sign * 2.0**-100])))[0]
    if at_edge or abs(further * mean) > _MAX_EXPONENT or abs(further) > 2.0**100:
        raise InputError(
            "No tilt centres the sum on the threshold: the search ran out of the range in which log_mgf is "
            "finite. Check that the sum can reach it, set tilt= yourself, or use asmussen_kroese."
        )
    return theta if min_cost < -1e-14 else 0.0  # a smaller gain is only rounding error
