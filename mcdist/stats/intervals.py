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
_MANY_DEGREES = 10_000
_FISHER = (np.divide([1, 1], 4), np.divide([5, 16, 3], 96), np.divide([3, 19, 17, -15], 384))


@dataclass(frozen=True)
class Confidence:
    """Which interval is wanted. `side="upper"` asks for an upper bound alone."""

    level: float = 0.95
    side: str = "both"
    interval: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.level, int | float) or not 0.5 <= self.level < 1:
            raise InputError(f"level must be at least 0.5 and below 1, not {self.level!r}. For 95%, use 0.95.")
        for name, value, known in (("side", self.side, SIDES), ("interval", self.interval, INTERVALS)):
            if value not in known:
                raise InputError(f'There is no {name} "{value}". {did_you_mean(value, known)}')

    @property
    def tail(self) -> float:
        """The probability left outside each finite end."""
        return (1 - self.level) / (2 if self.side == "both" else 1)

    def sided(self, low: Any, high: Any, least: Any = -np.inf, most: Any = np.inf) -> tuple[Array, Array]:
        """Open the unwanted end, and keep both within the range that the answer is known to lie in."""
        low = np.full_like(low, -np.inf) if self.side == "upper" else low
        high = np.full_like(high, np.inf) if self.side == "lower" else high
        return np.minimum(np.maximum(low, least), most), np.minimum(np.maximum(high, least), most)


@functools.lru_cache(maxsize=1024)
def student_quantile(degrees: float, tail: float) -> float:
    if degrees >= _MANY_DEGREES:
        # Fisher's expansion (Abramowitz and Stegun 26.7.5) is exact to rounding here, and spares importing SciPy.
        z = -statistics.NormalDist().inv_cdf(tail)
        terms = (np.polyval(each, z * z) / float(degrees) ** power for power, each in enumerate(_FISHER, 1))
        return float(z * (1 + sum(terms)))
    from scipy.special import stdtrit

    return -float(stdtrit(degrees, tail)) if degrees >= 1 else math.inf


def student(value: Array, stderr: Array, degrees: float, tail: float) -> tuple[Array, Array]:
    with np.errstate(invalid="ignore", over="ignore"):
        half = student_quantile(degrees, tail) * stderr
        known = np.isfinite(half) & np.isfinite(value)
        return np.where(known, value - half, -np.inf), np.where(known, value + half, np.inf)


def widened(value: Array, ends: tuple[Array, Array], missed: Array, tail: float) -> tuple[Array, Array]:
    """Add in quadrature, to each end, as many samples of the effect `missed` (down, up) as a run may lack by chance.

    That number is the upper Poisson limit for a count of 0. On a count of rare hits, the sum is close to the exact
    binomial limit.
    """
    if not missed.any():
        return ends
    low, high = ends
    down, up = -math.log(tail) * missed
    with np.errstate(invalid="ignore", over="ignore"):
        return (
            np.where((down > 0) & np.isfinite(low), value - np.hypot(value - low, down), low),
            np.where((up > 0) & np.isfinite(high), value + np.hypot(high - value, up), high),
        )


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
