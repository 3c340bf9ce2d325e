"""The rates at which the levels converge, the bias that the finest leaves, and whether its bound can be trusted."""

import functools
from dataclasses import dataclass

import numpy as np

from mcdist.methods.multilevel.decay import MAX_MEANS, USUAL_RATE, WORST_RATE, Decay, fit_decay
from mcdist.methods.multilevel.hierarchy import MIN_DIFFERENCES
from mcdist.methods.multilevel.statistics import LevelStatistics
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import Flags

Z_95 = 1.96  # levels and samples are balanced for a 95% interval, so that they do not depend on the target
SLOW_RATE, MIN_RATE = 0.3, 0.2  # a fitted rate below the first is slow; one that may be below the second is unclear
FALLING_RATE = 0.25  # of the variance

_RATE_LEVELS = 4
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
    is_flat : ndarray of bool
        Whether no sample has differed between any two levels.
    """

    bound: Array
    likely: Array
    rate: Array
    significant: Flags
    slow: Flags
    unclear: Flags
    is_flat: Flags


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
    noise = levels.squared_errors[1:] / np.square(means)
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
    """Fit the means of the last differences. There must be at least three."""
    terms, (rate, error) = levels.terms, variance_rate(levels, with_mean=True)
    means = terms.mean[:0:-1][:MAX_MEANS]
    errors = np.sqrt(levels.cautious_variance / levels.samples[:, None])[:0:-1][:MAX_MEANS]
    # A mean is at most the root of the mean square, so in the limit it falls at least half as fast.
    ends_flat = (terms.variance[-1] == 0) & (means[0] == 0)
    floor = np.where(ends_flat, USUAL_RATE, np.nan_to_num((rate - error) / 2, nan=-np.inf))
    batches = (slice(start, start + _MAX_ELEMENTS) for start in range(0, len(floor), _MAX_ELEMENTS))
    parts = (fit_decay(means[:, some], errors[:, some], floor[some]) for some in batches)
    fit = Decay(*map(np.concatenate, zip(*parts, strict=True)))
    significant = fit.significant

    slow = significant & (fit.rate < SLOW_RATE)
    # Levels that share their inputs and still do not draw together may all be too coarse to show the limit. Then only
    # means that follow a law closely are believed.
    is_believed = ends_flat | (rate > FALLING_RATE) | fit.is_regular | (significant & levels.hierarchy.bypassed)
    unclear = ~slow & (~is_believed | (significant & (fit.slowest < MIN_RATE)))
    # Differences that would not matter even if they hardly fell, such as those of rounding, need no rate.
    worst = (np.abs(means) + 2 * errors)[:MIN_DIFFERENCES].max(axis=0) / (2**WORST_RATE - 1)
    is_harmless = (slow | unclear) & (worst <= Z_95 * levels.stderr)
    bound = np.where(is_harmless, worst, np.where(slow & (fit.best <= 0), np.inf, fit.bound))
    is_flat = np.count_nonzero(terms.variance[1:] + np.abs(terms.mean[1:]), axis=0) == 0
    rate = np.where(significant, fit.best, np.nan)
    return Convergence(bound, fit.likely, rate, significant, slow & ~is_harmless, unclear & ~is_harmless, is_flat)
