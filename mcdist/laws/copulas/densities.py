"""Quantiles from a density alone, for the SciPy laws whose distribution function is one slow integral a point."""

import math
import warnings

import numpy as np

from mcdist.laws.checks import Array
from mcdist.laws.law import Univariate
from mcdist.streams.inversion.spaces import special

_CELLS = 8192
_MIN_LOG_DENSITY = -700.0
_MASS_TOLERANCE = 1e-8
_SCORE_TOLERANCE = 1e-6  # of a table with half the nodes, whose error is 16 times as large
_TESTED_SCORE = 6.0


class IntegratedQuantile:
    """Maps normal scores to values, by Hermite interpolation between nodes whose probabilities come from the density.

    The nodes lie on a line u that is mapped onto the support, where the density is smooth up to either end. The cells'
    probabilities are summed from each end, to keep both tails accurate. Use it only if `is_accurate`.
    """

    def __init__(self, law: Univariate) -> None:
        self._low, self._high = law.support
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # SciPy's own, about a far tail
            try:
                first, self._centre, third = law.ppf(np.array([0.25, 0.5, 0.75])).tolist()
                self._scale = (third - first) / 2
                self.is_accurate = self._tabulate(law)
            except (ArithmeticError, ValueError, RuntimeError):
                self.is_accurate = False

    def __call__(self, z: Array) -> Array:
        return self._values(_hermite(self._table, z))[0]

    def _values(self, u: Array) -> tuple[Array, Array]:
        """x, and dx/du."""
        low, high = self._low, self._high
        if math.isinf(low) and math.isinf(high):
            return self._centre + self._scale * np.sinh(u), self._scale * np.cosh(u)
        if math.isinf(low) or math.isinf(high):
            end, sign = (high, -1) if math.isinf(low) else (low, 1)
            distance = abs(self._centre - end) * np.exp(sign * u)
            return end + sign * distance, distance
        below, above = (high - low) * special().expit(u), (high - low) * special().expit(-u)
        return np.where(u < 0, low + below, high - above), below * above / (high - low)

    def _tabulate(self, law: Univariate) -> bool:
        """Build the table, and return whether its mass is 1 and half of its nodes predict the others."""

        def density(u: Array) -> Array:
            x, slope = self._values(u)
            return np.nan_to_num(np.exp(law.logpdf(x) + np.log(slope)), posinf=0.0)

        coarse = np.linspace(-7.2, 7.2, 577)
        inside = np.flatnonzero(density(np.sinh(coarse)) > math.exp(_MIN_LOG_DENSITY))
        if not inside.size:
            return False
        u = np.sinh(np.linspace(coarse[inside[0]] - 0.025, coarse[inside[-1]] + 0.025, _CELLS + 1))
        points, weights = np.polynomial.legendre.leggauss(5)
        halves = np.diff(u) / 2
        masses = halves * (density((u[:-1] + halves)[:, None] + halves[:, None] * points) @ weights)
        if not abs(masses.sum() - 1) < _MASS_TOLERANCE:
            return False
        masses /= masses.sum()
        below, above = np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)
        z = np.where(below < above, special().ndtri(below), -special().ndtri(above))
        table = np.array([z, u, np.exp(-z * z / 2) / math.sqrt(2 * math.pi) / density(u)])
        self._table = table = table[:, np.isfinite(table).all(axis=0)]
        z, u, slopes = table[:, 1:-1:2]
        errors = np.abs(_hermite(table[:, ::2], z) - u) / slopes
        return bool((np.diff(table[0]) > 0).all() and errors[np.abs(z) < _TESTED_SCORE].max() < _SCORE_TOLERANCE)


def _hermite(table: Array, z: Array) -> Array:
    """Interpolate a table whose rows are rising scores, values and slopes. It is constant beyond its ends."""
    scores, values, slopes = table
    i = scores[1:-1].searchsorted(z)
    width, rise = scores[i + 1] - scores[i], values[i + 1] - values[i]
    t = ((z - scores[i]) / width).clip(0, 1)
    bulge = (1 - t) * (slopes[i] * width - rise) - t * (slopes[i + 1] * width - rise)
    return values[i] + t * (rise + (1 - t) * bulge)
