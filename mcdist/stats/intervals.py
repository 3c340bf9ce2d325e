"""Confidence intervals. Each function returns the two ends, elementwise."""

import functools
import math
import statistics
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError, did_you_mean
from mcdist.stats.codec import Array

SIDES = ("both", "upper", "lower")
INTERVALS = ("auto", "bernstein")
_MIN_FISHER_DEGREES = 10_000
_FISHER_POLYNOMIALS = (np.divide([1, 1], 4), np.divide([5, 16, 3], 96), np.divide([3, 19, 17, -15], 384))


@dataclass(frozen=True)
class Confidence:
    """The level, the side and the kind of interval wanted. `side="upper"` asks for an upper bound alone."""

    level: float = 0.95
    side: str = "both"
    interval: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.level, int | float) or not 0.5 <= self.level < 1:
            raise InputError(f"level must be at least 0.5 and below 1, not {self.level!r}. For 95%, use 0.95.")
        for name, value, choices in (("side", self.side, SIDES), ("interval", self.interval, INTERVALS)):
            if value not in choices:
                raise InputError(f'There is no {name} "{value}". {did_you_mean(value, choices)}')

    @property
    def tail(self) -> float:
        """The probability left outside each finite end."""
        return (1 - self.level) / (2 if self.side == "both" else 1)

    def restrict(self, low: Any, high: Any, minimum: Any = -np.inf, maximum: Any = np.inf) -> tuple[Array, Array]:
        """Make the unwanted end of a one-sided interval infinite, then clip both ends to the answer's known range."""
        low = np.full_like(low, -np.inf) if self.side == "upper" else low
        high = np.full_like(high, np.inf) if self.side == "lower" else high
        return np.minimum(np.maximum(low, minimum), maximum), np.minimum(np.maximum(high, minimum), maximum)


@functools.lru_cache(maxsize=1024)
def student_quantile(degrees: float, tail: float) -> float:
    """The value that Student's t exceeds with probability `tail`; infinity below one degree of freedom."""
    if degrees >= _MIN_FISHER_DEGREES:
        # Fisher's expansion (Abramowitz and Stegun 26.7.5) is exact to rounding here, and spares importing SciPy.
        z = -statistics.NormalDist().inv_cdf(tail)
        terms = (np.polyval(poly, z * z) / float(degrees) ** power for power, poly in enumerate(_FISHER_POLYNOMIALS, 1))
        return float(z * (1 + sum(terms)))
    from scipy.special import stdtrit

    return -float(stdtrit(degrees, tail)) if degrees >= 1 else math.inf


def student(value: Array, stderr: Array, degrees: float, tail: float) -> tuple[Array, Array]:
    """Student's t interval. It is unbounded where the value or the half-width is not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        half = student_quantile(degrees, tail) * stderr
        finite = np.isfinite(half) & np.isfinite(value)
        return np.where(finite, value - half, -np.inf), np.where(finite, value + half, np.inf)


def widened(value: Array, ends: tuple[Array, Array], missed: Array, tail: float) -> tuple[Array, Array]:
    """Widen an interval to allow for extreme samples that the run may have missed by chance.

    `missed` is the effect of one such sample, downwards and upwards. It is multiplied by the upper Poisson limit for a
    count of 0, and added in quadrature to each side. On a count of rare hits, the result is close to the exact
    binomial limit.
    """
    if not missed.any():
        return ends
    low, high = ends
    down, up = -math.log(tail) * missed
    with np.errstate(invalid="ignore", over="ignore"):
        low = np.where((down > 0) & np.isfinite(low), value - np.hypot(value - low, down), low)
        high = np.where((up > 0) & np.isfinite(high), value + np.hypot(high - value, up), high)
    return low, high


def bent(ends: tuple[Array, Array], curvature: Array, degrees: float, tail: float) -> tuple[Array, Array]:
    """Widen a delta-method interval where the function curves away from it, and by the rounding of its value.

    `curvature` is what `delta_method.curvature` gives. Where the function ends within reach, so does the interval.
    """
    below, above, rounding = curvature
    with np.errstate(invalid="ignore", over="ignore"):
        factor = min(student_quantile(degrees, tail) / 2, 2.0) ** 2
        down, up = (np.where(np.isnan(gap), np.inf, np.maximum(gap, 0) * factor) for gap in (-below, above))
        return ends[0] - down - np.nan_to_num(rounding), ends[1] + up + np.nan_to_num(rounding)


def clopper_pearson(hits: Array, count: float, tail: float) -> tuple[Array, Array]:
    """The exact binomial interval (Clopper and Pearson 1934)."""
    from scipy.special import betainccinv, betaincinv

    misses = count - hits
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, tail), 0.0)
    high = np.where(misses > 0, betainccinv(hits + 1, np.maximum(misses, 1), tail), 1.0)
    # The beta inverse loses accuracy at huge counts, where the normal limit is exact to many digits.
    share = hits / count
    half = student_quantile(math.inf, tail) * np.sqrt(share * (1 - share) / count)
    many = np.minimum(hits, misses) > 1e8
    return np.where(many, share - half, low), np.where(many, share + half, high)


def bernstein(value: Array, deviation: Array, count: float, span: Any, tail: float) -> tuple[Array, Array]:
    """An empirical-Bernstein interval that holds at every sample size up to 2^53 at once.

    Theorem 1 of Audibert, Munos and Szepesvári (2009): |mean − μ| ≤ √(2Vx/s) + 3bx/s for all s ≤ t, except
    with probability 3·(log t / log α)·exp(−x/α), for any α in (1, 3].
    """
    alpha = 1.1
    x = alpha * math.log(3 * 53 * math.log(2) / math.log(alpha) / tail)
    half = np.nan_to_num(deviation) * math.sqrt(2 * x / count) + 3 * span * x / count
    return value - half, value + half
