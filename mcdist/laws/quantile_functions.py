"""Quantile functions of the normal score z, x = F⁻¹(Φ(z)): exact ones, and a table that speeds them up.

A score resolves both tails down to 1e-300, where a uniform number runs out of digits at 1 − 1e-16.
"""

import numpy as np

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array, ArrayFunction, Function
from mcdist.streams.inversion import cubics, inverses
from mcdist.streams.inversion.inverses import TINY
from mcdist.streams.inversion.spaces import NORMAL

_EPSILON = 2.0**-53


def tail_probability(z: Array) -> Array:
    """Φ(−|z|), the probability of the nearer tail, kept above 0."""
    return inverses.tail(z, NORMAL)[0]


def _evaluate(name: str, f: Function, x: Array) -> Array:
    """Call a user's function for one float per entry of x, with floating-point warnings off.

    The search visits extreme arguments, at which a correct formula may overflow in an intermediate step.
    """
    with np.errstate(all="ignore"):
        return checks.scalars(name, f(x), len(x)).astype(float)


class GivenQuantile:
    """Maps normal scores to values by a quantile function and, if given, the inverse of the survival function."""

    def __init__(self, quantile: Function, upper_quantile: Function | None) -> None:
        self.quantile = quantile
        self.upper_quantile = upper_quantile

    def __call__(self, z: Array) -> Array:
        p = tail_probability(z)
        x = np.full(len(z), np.nan)
        upper = z > 0
        if self.upper_quantile is not None and upper.any():
            x[upper] = _evaluate("upper_quantile", self.upper_quantile, p[upper])
        # This also catches an upper quantile that is only quantile(1 − p), and so turns infinite early.
        rest = ~np.isfinite(x)
        if rest.any():
            u = np.where(upper, 1 - np.maximum(p, _EPSILON), p)[rest]
            x[rest] = _evaluate("quantile", self.quantile, u)
            if np.isnan(x).any():
                raise InputError(f"quantile is NaN at {u[np.isnan(x[rest])][0]}. Define it on all of (0, 1).")
        return x


def _ordered_bits(bits: Array) -> Array:
    """Map the bits of floats to integers in the same order. The map is its own inverse."""
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


class SolvedQuantile:
    """Maps normal scores to the least x with F(x) ≥ Φ(z), by bisection over the bit patterns of floats.

    That takes at most 64 steps at any scale, and lands exactly on atoms. `low` and `high` are the finite ends of the
    range that is searched.
    """

    def __init__(self, cdf: Function, sf: Function | None, support: tuple[float, float]) -> None:
        self._cdf, self._sf = cdf, sf
        low, high = support
        powers = 2.0 ** np.arange(1023)
        self.low = low if np.isfinite(low) else self._find_end(min(high, 0) - powers, self.cdf, "0")
        ends = np.array([high]) if np.isfinite(high) else max(low, 0) + powers
        self.high = self._find_end(ends, self.sf, "1")
        self._top = float(self.cdf(np.array([self.high]))[0])

    def cdf(self, x: Array) -> Array:
        """The user's distribution function, or 1 − sf where that is NaN."""
        f = _evaluate("cdf", self._cdf, x)
        # With sf, the search reaches values of x at which a ratio such as x²/(1 + x²) is inf/inf.
        undefined = np.isnan(f)
        if self._sf is not None and undefined.any():
            f[undefined] = 1 - self.sf(x[undefined])
        return f

    def sf(self, x: Array) -> Array:
        """The user's survival function, or 1 − cdf if there is none."""
        return 1 - self.cdf(x) if self._sf is None else _evaluate("sf", self._sf, x)

    @staticmethod
    def _find_end(points: Array, tail: ArrayFunction, limit: str) -> float:
        """Choose an end of the search range: the first of `points` at which the `tail` probability is smallest."""
        remaining = np.nan_to_num(tail(points), nan=np.inf)
        i = np.maximum(remaining, 0).argmin()
        if abs(remaining[i]) > 1e-9:
            raise InputError(
                f"cdf does not settle at {limit}: it is {abs(remaining[i]):.6g} away at x = {points[i]:g}. "
                "Give a normalised distribution function, and support=(low, high) if it holds only there."
            )
        return float(points[i])

    def __call__(self, z: Array) -> Array:
        p = tail_probability(z)
        x = np.empty(len(z))
        by_sf = (z > 0) & (self._sf is not None)
        u = np.minimum(np.where(z > 0, 1 - np.maximum(p, _EPSILON), p), self._top)
        x[~by_sf] = self._bisect(self.cdf, u[~by_sf])
        x[by_sf] = self._bisect(lambda x: -self.sf(x), -p[by_sf])
        return x

    def _bisect(self, rising: ArrayFunction, level: Array) -> Array:
        """For each level, the least float in the search range at which `rising` reaches it."""
        low, high = (_ordered_bits(np.full(len(level), end).view(np.int64)) for end in (self.low, self.high))
        while (low < high).any():
            middle = (low >> 1) + (high >> 1) + (low & high & 1)  # their sum could overflow
            reached = rising(_ordered_bits(middle).view(float)) >= level
            low, high = np.where(reached, low, np.minimum(middle + 1, high)), np.where(reached, middle, high)
        return _ordered_bits(high).view(float) + 0.0  # turns −0 into 0

    def check_shape(self) -> None:
        """Refuse a function that is not a distribution function across the bulk of the law."""
        quantiles = self(np.linspace(-5, 5, 201))
        x = np.sort(np.concatenate([quantiles, np.linspace(quantiles.min(), quantiles.max(), 1000)]))
        f = self.cdf(x)
        bad = ~(np.diff(f, prepend=0) > -1e-9) | (f > 1 + 1e-9)
        if bad.any():
            raise InputError(
                f"cdf is {f[bad][0]:.6g} at x = {x[bad][0]:g}, where it falls or leaves [0, 1]. "
                "Give a distribution function, and support=(low, high) if its formula holds only there."
            )
        gap = np.abs(f + self.sf(x) - 1)
        if not gap.max() < 1e-9:
            i = gap.argmax()
            raise InputError(f"cdf + sf is {gap[i]:.3g} away from 1 at x = {x[i]:g}. Correct one of them.")


class SummedQuantile:
    """Maps normal scores to the values of a law on the integers, by a search of its cumulative probabilities.

    They are summed from each end, to keep both tails accurate.
    """

    MAX_ATOMS = 2**20

    def __init__(self, name: str, log_pmf: ArrayFunction, support: tuple[float, float]) -> None:
        low, high = support
        anchor, reach = low if np.isfinite(low) else min(high, 0), 64
        while True:
            atoms = np.arange(max(low, anchor - reach), min(high, anchor + reach) + 1)
            p = np.exp(log_pmf(atoms))
            sums_to_one = abs(p.sum() - 1) < 1e-9
            closed = (atoms[0] == low or p[0] < TINY) and (atoms[-1] == high or p[-1] < TINY)
            if (sums_to_one and closed) or reach >= self.MAX_ATOMS:
                break
            reach *= 4
        # Beyond an end that is still open, the probability may be about that of its last atom times the reach.
        if not sums_to_one or not (closed or max(p[0] * (atoms[0] > low), p[-1]) * reach < _EPSILON):
            raise InputError(
                f"{name} has no formula for its quantiles, and spreads over more than {reach:,} integers. "
                "Give a formula as cdf=, or draw with the distribution's own rvs."
            )
        self._atoms, p = atoms[p > 0], p[p > 0] / p.sum()
        self._from_left, self._from_right = p.cumsum(), p[::-1].cumsum()

    def __call__(self, z: Array) -> Array:
        p = tail_probability(z)
        above = len(self._atoms) - 1 - self._from_right.searchsorted(p, side="right")
        return self._atoms[np.where(z > 0, above, self._from_left.searchsorted(p))]


class QuantileTable:
    """Approximates an exact quantile function by piecewise cubics in z, each tested when the table is built.

    A cell that fails its test (it holds a jump or a kink) and a score beyond the table go to the exact function. The
    test, on the error in probability, follows Derflinger, Hörmann and Leydold (2010), "Random variate generation by
    numerical inversion when only the density is known".
    """

    REACH = 8.0
    CELLS = 4096
    TOLERANCE = 1e-9  # relative to the probability in the nearer tail

    def __init__(self, exact: ArrayFunction, cdf: ArrayFunction, sf: ArrayFunction) -> None:
        self.exact = exact
        scores = np.linspace(-self.REACH, self.REACH, 3 * self.CELLS + 1)
        nodes = exact(scores)
        start, end = nodes[:-1:3], nodes[3::3]
        cells = np.arange(self.CELLS)
        with np.errstate(all="ignore"):
            # Fitting the rises above the first node keeps a flat cell, an atom, exact.
            rises = np.stack([nodes[1::3], nodes[2::3], end]) - start
            powers = (np.array([[1.0], [2.0], [3.0]]) / 3) ** np.arange(1, 4)
            self.coefficients = np.vstack([start, np.linalg.inv(powers) @ rises])[::-1].copy()
            accurate = np.ones(self.CELLS, dtype=bool)
            for t in (0.001, 0.127, 0.5, 0.873, 0.999):  # the ends, and where a cubic's error peaks
                z = scores[:-1:3] + t * 2 * self.REACH / self.CELLS
                x = cubics.evaluate(self.coefficients, cells, np.full(self.CELLS, t))
                p = tail_probability(z)
                found = np.concatenate([cdf(x[z <= 0]), sf(x[z > 0])])
                # 1 − cdf moves in steps of 2^-53, and can be matched no better.
                noise = np.where(found % _EPSILON == 0, 4 * _EPSILON, 0) * (z > 0)
                accurate &= np.abs(found - p) <= self.TOLERANCE * p + noise
        self.trusted = accurate | (start == end)

    def __call__(self, z: Array) -> Array:
        cell, t = cubics.locate(z, self.REACH, self.CELLS)
        x = cubics.evaluate(self.coefficients, cell, t)
        needs_exact = ~self.trusted.take(cell, mode="clip") | (np.abs(z) >= self.REACH)
        if needs_exact.any():
            x[needs_exact] = self.exact(z[needs_exact])
        return x
