"""Diagnostics that tell, from a column's moments and tails, when its normal interval is not to be trusted."""

import numpy as np
from numpy.typing import NDArray

from mcdist.stats.codec import Array
from mcdist.stats.intervals import student_quantile
from mcdist.stats.moments import EXPONENT, HIGH, LOW, M2, M3, MEAN, Moments, unscale
from mcdist.stats.tails import Tails

Flags = NDArray[np.bool_]

# The fewest hits for an exact interval to be informative, and for the normal limit to hold.
FEW_HITS_EXACT = 10
FEW_HITS = 30
# Cochran's rule, n > 25 × skewness².
MAX_SKEWNESS_OF_MEAN = 0.2
_MIN_TAIL_SIZE = 12
_LONG_TAIL_SKEWNESS = 3.0  # the skewness from which a tail is extrapolated
_MAX_PARETO_SHAPE = 0.6
_MIN_POWER_LAW_SHAPE = 0.2  # a lighter tail is no power law, and may end at a bound
_MAX_POWER_LAW_SHARE = 1 / 128  # of the samples; deeper ones are in the body, whose slope is no guide to the tail
_TAIL_THINNING = 0.85  # a lognormal's shape beyond the sample, over that within it


def is_zero_or_one(moments: Moments) -> Flags:
    """Whether each column holds only 0s and 1s. Values in [0, 1] have the variance p(1 − p) only in that case."""
    low, high, mean = unscale(moments.table[LOW : MEAN + 1], moments.table[EXPONENT])
    ends = ((low == 0) | (low == 1)) & ((high == 0) | (high == 1))
    if not ends.any():
        return ends
    with np.errstate(over="ignore", invalid="ignore"):
        squares = unscale(moments.table[M2], 2 * moments.table[EXPONENT])
        expected = moments.count * mean * (1 - mean)
        return ends & (np.abs(squares - expected) <= 1e-12 * expected + 1e-15 * moments.count * mean)


def is_skewed(moments: Moments) -> Flags:
    """Whether the skewness of the mean, skewness / √n, is too large for the normal limit."""
    return np.abs(moments.table[M3]) > MAX_SKEWNESS_OF_MEAN * moments.table[M2] ** 1.5


def extreme_excess(moments: Moments, ends: Array | None = None) -> Array:
    """How far each column's minimum and maximum lie beyond the extremes of a normal sample of the same size.

    The result has the shape (2, columns), and gives each excess as its effect on the mean, in standard errors.
    `ends`, if given, replaces the observed minimum and maximum.
    """
    table, count = moments.table, max(moments.count, 1.0)
    distances = (table[[LOW, HIGH]] if ends is None else ends) - table[MEAN]
    squares = np.square(distances) / np.where(table[M2] > 0, table[M2], np.inf)
    return excess_over_normal(squares, count)


def excess_over_normal(share: Array, count: float | Array) -> Array:
    """`extreme_excess` of a sample that holds this share of the sum of squares of `count` samples."""
    return np.sqrt(np.maximum(share - 2 * np.log(count) / count, 0))


def expected_extremes(tails: Tails, count: float) -> Array:
    """Each observed extreme, or the one that the trend of its tail predicts if that is further out.

    The result has the shape (2, columns), with the sides and the scale of `tails`. On a long tail, the runs that fall
    short are those that happened to see no large extreme, so the trend is read from less extreme order statistics:
    Pickands' (1975) shape from three of them, and the mean of the generalised Pareto law beyond the probability
    1/count.
    """
    extremes = tails.extremes
    if (rank := int(min(extremes.shape[-1], count / 4) / 9)) < 5:
        return extremes[..., -1]
    top, upper, middle, lower = (extremes[..., -k] for k in (round(rank / 3), rank, 3 * rank, 9 * rank))
    with np.errstate(all="ignore"):
        shape = np.log((upper - middle) / (middle - lower)) / np.log(3)
        # Cap the shape by the one measured a step further out, which is far lighter if a mere gap inflated this one.
        shape = np.minimum(shape, np.log((top - upper) / (upper - middle)) / np.log(3) + 0.5)
        shape = np.clip(shape, -1, _MAX_PARETO_SHAPE)
        shape[np.abs(shape) < 1e-3] = 1e-3
        expected = upper + (upper - lower) / (1 - 9**-shape) * (rank**shape / (1 - shape) - 1)
    continuous = (np.diff(extremes[..., -9 * rank :]) > 0).mean(axis=-1) > 0.25
    return np.fmax(extremes[..., -1], np.where(continuous, expected, np.nan))


def power_law_extremes(tails: Tails, moments: Moments) -> Array:
    """Like `expected_extremes`, but from a power law through deeper order statistics, and only for long tails.

    Under a design the deep order statistics hardly vary, and the top few decide the error. A run that stops once it is
    no longer `skewed` has tame ones, so a trend that is read from any of them falls short.
    """
    extremes, table, is_long = tails.extremes, moments.table, _has_long_tail(moments)[::-1]
    if (rank := int(min(extremes.shape[-1], moments.count * _MAX_POWER_LAW_SHARE) / 4)) < 8 or not is_long.any():
        return extremes[..., -1]
    centre = unscale(np.stack([table[MEAN], -table[MEAN]]), table[EXPONENT] - tails.exponent)
    upper, middle, lower = (extremes[..., -k] - centre for k in (rank, 2 * rank, 4 * rank))
    with np.errstate(all="ignore"):
        # The lesser of two slopes, since a gap between two kinds of sample inflates one.
        shape = np.minimum(_TAIL_THINNING * np.log2(np.minimum(upper / middle, middle / lower)), _MAX_PARETO_SHAPE)
        expected = centre + upper * rank**shape / (1 - shape)
    is_capped = extremes[..., -1] == extremes[..., -2]
    applies = is_long & ~is_capped & (lower > 0) & (shape > _MIN_POWER_LAW_SHAPE)
    return np.fmax(extremes[..., -1], np.where(applies, expected, np.nan))


def _has_long_tail(moments: Moments) -> Flags:
    """Whether each column is strongly skewed downwards, and upwards: (2, columns)."""
    table = moments.table
    return np.stack([-table[M3], table[M3]]) * np.sqrt(moments.count) > _LONG_TAIL_SKEWNESS * table[M2] ** 1.5


def long_tail_excess(tails: Tails, moments: Moments) -> Array:
    """`extreme_excess` of the expected extremes, on the side to which a column is strongly skewed; else 0."""
    table, is_long = moments.table, _has_long_tail(moments)
    if not is_long.any():
        return np.zeros(is_long.shape)
    high, low = unscale(expected_extremes(tails, moments.count), tails.exponent - table[EXPONENT])
    return np.where(is_long, extreme_excess(moments, np.stack([-low, high])), 0.0)


def variance_limit(degrees: float, tail: float) -> float:
    """The upper quantile of χ² over its degrees of freedom (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * degrees)
    return float((1 - variance + student_quantile(np.inf, tail) * np.sqrt(variance)) ** 3)


def is_sparse(values: Array) -> bool:
    """Whether more than nine in ten of the values are equal."""
    return bool(np.mean(values == np.median(values)) > 0.9)


def rank_correlations(calls: Array) -> Array:
    """The rank correlations between the rows of a model call, in standard errors.

    `calls` has the shape (calls, n). The result holds the lags 1 to n/2, then the correlation between mirrored rows.
    """
    count, n = calls.shape
    lags = np.arange(1, n // 2 + 1)
    if is_sparse(calls) or calls.size - np.unique_counts(calls).counts.max() < 16:
        return np.zeros(len(lags) + 1)  # a few coincidences of rare values would look like a correlation
    ranks = mid_ranks(calls)
    ranks = (ranks - ranks.mean()) / ranks.std()
    sums = np.fft.irfft(np.square(np.abs(np.fft.rfft(ranks, 2 * n))).sum(axis=0))[lags]
    return np.append(sums / np.sqrt(count * (n - lags)), (ranks * ranks[:, ::-1]).sum() / np.sqrt(2 * ranks.size))


def unusual_count(tails: Tails, count: float) -> Array:
    """How many samples differ from the common value of a nearly constant column; infinity for the others."""
    depth = int(min(tails.extremes.shape[-1], count // 2))
    if depth == 0:
        return np.full(tails.extremes.shape[1], np.inf)
    ends = tails.extremes[..., -depth:]
    unusual = (ends > ends[..., :1]).sum(axis=(0, 2))
    return np.where((ends[0, :, 0] == -ends[1, :, 0]) & (4 * unusual < count), unusual, np.inf)


def heavy_tail_shape(tails: Tails, moments: Moments) -> Array:
    """The Pareto shape of each column whose variance looks infinite (a shape above ½); NaN for the others.

    Three signs must agree, since each alone fires on ordinary laws: the extremes carry much of the variance;
    Hill's estimate is above ½ (it is precise, but too high before the tail sets in); and a generalised Pareto
    fit, which is noisier but indifferent to location, shows a power law.
    """
    shapes = np.full(tails.extremes.shape[1], np.nan)
    depth = int(min(tails.extremes.shape[-1], max(moments.count / 40, min(moments.count / 5, 24))))
    if depth < _MIN_TAIL_SIZE:
        return shapes
    table = moments.table
    ends = unscale(tails.extremes[..., -depth:], (tails.exponent - table[EXPONENT])[:, None])
    distance = ends - np.stack([table[MEAN], -table[MEAN]])[..., None]
    dominant = np.square(distance).sum(axis=-1) > 0.25 * table[M2]
    # Short tails give noisy fits, and an array gives many chances for one to look heavy.
    margin = max(0.0, 2.4 / np.sqrt(depth) - 0.22) + 0.02 * np.log(len(shapes))
    for side, column in zip(*np.nonzero(dominant), strict=True):
        tail = distance[side, column]
        tail = tail[tail > 0]
        if len(tail) < _MIN_TAIL_SIZE or np.log(tail[1:] / tail[0]).mean() <= 0.5:
            continue
        excess = tail[tail > tail[0]] - tail[0]
        if len(excess) >= _MIN_TAIL_SIZE - 1 and (shape := pareto_shape(excess)) > 0.3 + margin:
            shapes[column] = np.fmax(shapes[column], shape)
    return shapes


def pareto_shape(excess: Array) -> float:
    """The shape of a generalised Pareto law fitted to ascending excesses (Zhang and Stephens 2009)."""
    count = len(excess)
    excess = np.maximum(excess / excess[-1], 1e-300)
    points = 20 + int(np.sqrt(count))
    quartile = excess[max(int(count / 4 + 0.5) - 1, 0)]
    thetas = 1 + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    thetas = thetas[thetas != 0]
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    likelihood = count * (np.log(-thetas / shapes) - shapes - 1)
    weights = np.exp(likelihood - likelihood.max())
    return float(np.log1p(-(thetas * weights).sum() / weights.sum() * excess).mean())


def effective_size(weights: Array) -> float:
    """Kish's (1965) effective sample size, (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def effective_size_of_column(moments: Moments, column: int) -> float:
    """`effective_size` of a column of weights of which only the moments are kept."""
    mean, squares = moments.table[[MEAN, M2], column]
    return float(moments.count / (1 + squares / (moments.count * mean**2))) if mean > 0 else 0.0


def mid_ranks(values: Array) -> Array:
    """Each value's rank among all of them, with ties sharing their mean rank."""
    _, inverse, ties = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(ties) - ties / 2)[inverse].reshape(values.shape)
