"""The rates at which the levels converge, and a bound on the bias that the finest one leaves.

If the means of the differences fall by 2^α a level, those still to come add up to the last one over 2^α − 1. The last
few are fitted by such a law, each within its own error and some slack, and the bound is the largest bias among the
laws that fit. A noisy mean that happens to be near 0 therefore ends no run early.
"""

import functools
from dataclasses import dataclass

import numpy as np

from mcdist.methods.multilevel.statistics import LevelStatistics
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import Flags

Z = 1.96  # levels and samples are balanced for a 95% interval, so that they do not depend on the target
SLOW_RATE, MIN_RATE = 0.3, 0.2  # a fitted rate below the first is slow; one that may be below the second is unclear
FALLING_RATE = 0.25  # of the variance

_RATES = np.concatenate([np.arange(-20, 20) / 20, np.arange(10, 41) / 10])[:, None]
# How far a mean may be from the law, as a share of itself, from the finest level down. The law holds in the limit only.
_SLACK = np.array([0.04, 0.06, 0.1, 0.17, 0.3, 0.5, 0.5, 0.5])
_RATE_LEVELS = 4
# Differences of χ²: for a law to fit, for the means to reject a rate, and for them to differ from 0.
_FITS, _REJECTS, _SIGNIFICANT = 2.7, 6.0, 16.0
_USUAL_RATE = 0.5  # the slowest of the common schemes, assumed where the means are too small to show their own
_WORST_RATE = 0.07
_DOUBT = 1.5  # standard errors
_MAX_ELEMENTS = 2048


@dataclass(frozen=True)
class Convergence:
    """What the differences show, for each element.

    Attributes
    ----------
    bound, likely : ndarray
        A bound on the bias, and the part of it that the means leave in no doubt.
    rate : ndarray
        The fitted α. NaN unless the means are `significant`, that is, differ from 0.
    slow, unclear : ndarray of bool
        Whether the rate is too slow, or too uncertain, for the bound to be trusted.
    """

    bound: Array
    likely: Array
    rate: Array
    significant: Flags
    slow: Flags
    unclear: Flags


def variance_rate(levels: LevelStatistics, with_mean: bool = False) -> tuple[Array, Array]:
    """The β by which the differences' variance, or their mean square, falls as 2^−β a level; and its standard error.

    Both are NaN unless two levels vary.
    """
    terms, last = levels.terms, slice(max(1, len(levels.units) - _RATE_LEVELS), None)
    squares = (terms.variance + np.square(terms.mean) * with_mean)[last]
    weights = (squares > 0) / (np.maximum(terms.kurtosis, 3)[last] / levels.units[last, None] + 0.005)
    return _rate_of_fall(squares, weights)


def mean_rate(levels: LevelStatistics) -> Array:
    """The α by which the last few means that stand out of their noise fall as 2^−α a level; NaN unless two do."""
    means = np.abs(levels.terms.mean[1:])
    noise = levels.terms.variance[1:] / levels.samples[1:, None] / np.square(means)
    is_used = noise < 1 / 9
    is_used &= is_used[::-1].cumsum(axis=0)[::-1] <= _RATE_LEVELS
    return _rate_of_fall(means, np.where(is_used, 1 / (noise + 0.005), 0))[0]


def _rate_of_fall(values: Array, weights: Array) -> tuple[Array, Array]:
    """How fast log₂ of the values falls a level, and the error of that. `weights` are 1 / their relative variance."""
    places = np.arange(len(values))[:, None]
    centred = places - (weights * places).sum(axis=0) / weights.sum(axis=0)
    spread = np.where((weights > 0).sum(axis=0) > 1, (weights * centred**2).sum(axis=0), np.nan)
    slope = (weights * centred * np.log2(np.where(weights > 0, values, 1))).sum(axis=0) / spread
    return -slope, 1 / np.sqrt(spread) / np.log(2)


@functools.lru_cache(maxsize=1)
def convergence(levels: LevelStatistics) -> Convergence:
    """Fit the means of the last differences. There must be at least two."""
    means = levels.terms.mean[:0:-1][: len(_SLACK)]
    errors = np.sqrt(levels.cautious_variance / levels.samples[:, None])[:0:-1][: len(_SLACK)]
    rate, error = variance_rate(levels, with_mean=True)
    # A mean is at most the root of the mean square, so in the limit it falls at least half as fast.
    is_flat = (levels.terms.variance[-1] == 0) & (means[0] == 0)
    floor = np.where(is_flat, _USUAL_RATE, np.nan_to_num((rate - error) / 2, nan=-np.inf))
    falls = is_flat | (rate > FALLING_RATE)
    parts = (
        vars(_fit(means[:, some], errors[:, some], floor[some], falls[some], levels.stderr[some])).values()
        for some in (slice(start, start + _MAX_ELEMENTS) for start in range(0, len(floor), _MAX_ELEMENTS))
    )
    return Convergence(*map(np.concatenate, zip(*parts, strict=True)))


def _fit(means: Array, errors: Array, floor: Array, falls: Flags, stderr: Array) -> Convergence:
    """`convergence` from the means and their errors, (levels, elements), with the finest level first.

    `floor` is the rate that the mean squares vouch for, and `falls` says whether they fall at all.
    """
    scale = np.maximum((np.abs(means) + errors).max(axis=0), 1e-300)
    means, errors = means / scale, np.maximum(errors / scale, 1e-15)
    sure = np.maximum(np.abs(means) - errors, 0)
    # Means of either sign add to the bias, so those whose sign is sure all get that of the finest among them.
    has_sign = np.abs(means) > 3 * errors
    sign = np.where(np.take_along_axis(means, has_sign.argmax(axis=0)[None], 0) < 0, -1, 1)
    data = np.where(has_sign, np.abs(means), means * sign)
    sizes = np.maximum.accumulate(sure)
    last, precision, misfit, significant = _laws(data, np.hypot(errors, _SLACK[: len(means), None] * sizes))
    least, best = misfit.min(axis=0), _RATES[misfit.argmin(axis=0), 0]

    lowest = np.where(significant, np.minimum(floor, 1), np.clip(floor, _USUAL_RATE, 1))
    # The mean squares vouch for a rate only in the limit. A slower law that holds closely here may go on.
    *_, strict, is_clear = _laws(data, np.hypot(errors, _SLACK[0] * sizes))
    is_clear &= strict.min(axis=0) < 2 * len(means)
    lowest = np.where(is_clear, np.minimum(lowest, _RATES[strict.argmin(axis=0), 0]), lowest)
    significant |= is_clear
    allowed = np.where(lowest <= _RATES, misfit, np.inf)
    allowed = np.where(significant & (allowed.min(axis=0) > least + _REJECTS), misfit, allowed)
    room = allowed.min(axis=0) + _FITS * np.maximum(least / len(means), 1) - allowed
    slowest, chosen = np.where(room >= 0, _RATES, np.inf).min(axis=0), allowed.argmin(axis=0)[None]

    # A mean that is about to change sign seems to fall fast, so a rate above 1 needs the mean squares behind it.
    fall = np.exp2(np.clip(_RATES, _WORST_RATE, np.maximum(floor, 1)))
    at_least = np.maximum(sure[0], sure[1] / fall)
    bounds = np.maximum(np.abs(last) + np.sqrt(np.maximum(room, 0) / precision), at_least) / (fall - 1)
    bound = np.where(room >= 0, bounds, 0).max(axis=0) * scale
    likely = np.maximum(np.abs(last) - _DOUBT / np.sqrt(precision), 0) / (fall - 1)
    likely = np.take_along_axis(likely, chosen, 0)[0] * scale

    slow = significant & (_RATES[chosen[0], 0] < SLOW_RATE)
    unclear = ~slow & np.where(significant, slowest < MIN_RATE, ~falls)
    # Differences that would not matter even if they hardly fell, such as those of rounding, need no rate.
    worst = (np.abs(means) + 2 * errors)[:3].max(axis=0) * scale / (2**_WORST_RATE - 1)
    is_harmless = (slow | unclear) & (worst <= Z * stderr)
    bound = np.where(is_harmless, worst, np.where(slow & (best <= 0), np.inf, bound))
    rate = np.where(significant, best, np.nan)
    return Convergence(bound, likely, rate, significant, slow & ~is_harmless, unclear & ~is_harmless)


def _laws(means: Array, errors: Array) -> tuple[Array, Array, Array, Flags]:
    """Fit a geometric law of each rate by least squares.

    Returns the finest mean, its precision and χ², each (rates, elements); and whether any law fits far better than 0.
    """
    shapes, weights = np.exp2(_RATES * np.arange(len(means))), errors**-2
    precision = np.square(shapes) @ weights
    last = shapes @ (weights * means) / precision
    misfit = (weights * np.square(means - last[:, None] * shapes[..., None])).sum(axis=1)
    return last, precision, misfit, (last**2 * precision).max(axis=0) > _SIGNIFICANT
