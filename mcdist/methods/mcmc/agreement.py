"""Whether the chains of a warm-up agree yet, from a few snapshots of all of them: (snapshots, chains, columns).

The tests are on normal scores of ranks (Vehtari et al. 2021), so heavy tails do not disturb them. A false alarm costs
only another round.
"""

import functools
import math

import numpy as np

from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import Flags
from mcdist.stats.intervals import student_quantile

MIN_SNAPSHOTS = 6
# The share of a column's variance that may lie between the chains. They then span about four autocorrelation times.
_MAX_BETWEEN = 0.15
_DRIFT_ALPHA = 0.02
_FAR = 4.0  # standard deviations


def disagreeing(snapshots: Array) -> Flags:
    """The columns in which the chains differ from each other, move together, or leave some chain far out."""
    count, chains, columns = snapshots.shape
    scores, flags = _normal_scores(snapshots), outlying(snapshots).sum(axis=0) > 0
    noise = math.sqrt(2 / (count * (count - 1) * chains))
    critical = student_quantile(chains - 1, _DRIFT_ALPHA / (4 * columns))
    for values in (scores, np.abs(scores)):  # the second shows differences of spread
        total = values.var(axis=(0, 1))
        between = values.mean(axis=0).var(axis=0) - values.var(axis=0, ddof=1).mean(axis=0) / count
        change = values[count // 2 :].mean(axis=0) - values[: count // 2].mean(axis=0)
        flags |= between > (_MAX_BETWEEN + 2 * noise) * total + 1e-12
        flags |= np.abs(change.mean(axis=0)) > critical * change.std(axis=0) / math.sqrt(chains) + 1e-12
    return flags


def frozen(snapshots: Array) -> Flags:
    """The columns in which most chains have not moved at all, as when the steps are lost in rounding."""
    return (snapshots.min(axis=0) == snapshots.max(axis=0)).mean(axis=0) > 0.5


def outlying(snapshots: Array) -> Flags:
    """Whether each chain lies far out on one side in every snapshot, as in a mode of its own: (chains, columns)."""
    ordered = np.sort(snapshots.reshape(-1, snapshots.shape[2]), axis=0)
    low, middle, high = (ordered[len(ordered) * quarter // 4] for quarter in (1, 2, 3))
    limit = np.where(high > low, _FAR * (high - low) / 1.35, np.inf)
    return (snapshots.min(axis=0) > middle + limit) | (snapshots.max(axis=0) < middle - limit)


def r_hat(snapshots: Array) -> Array:
    """Each column's R-hat: the spread of all the values, over that within a chain."""
    within, between = snapshots.var(axis=0, ddof=1).mean(axis=0), snapshots.mean(axis=0).var(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.sqrt(1 - 1 / len(snapshots) + between / within), nan=1.0, posinf=np.inf)


def autocorrelation_time(snapshots: Array, spacing: float) -> float:
    """The longest autocorrelation time, in steps, of any column's level or spread; at most the time spanned."""
    scores, worst = _normal_scores(snapshots), 1.0
    for values in (scores, np.abs(scores)):
        ratios = len(values) * values.mean(axis=0).var(axis=0) / np.maximum(values.var(axis=(0, 1)), 1e-12)
        worst = max(worst, float(ratios.max()))
    return 1 + spacing * (worst - 1)


def _normal_scores(snapshots: Array) -> Array:
    """Replace each value by the normal quantile of its rank in its column. Ties share their mean rank."""
    columns = np.ascontiguousarray(snapshots.reshape(-1, snapshots.shape[2]).T)
    order, count = np.argsort(columns, axis=1), columns.shape[1]
    ordered, places = np.take_along_axis(columns, order, axis=1), np.arange(count)
    is_first = np.diff(ordered, axis=1, prepend=-np.inf) > 0
    firsts = np.maximum.accumulate(np.where(is_first, places, 0), axis=1)
    lasts = np.minimum.accumulate(np.where(np.roll(is_first, -1, axis=1), places, count)[:, ::-1], axis=1)[:, ::-1]
    scores = np.empty(columns.shape)
    np.put_along_axis(scores, order, _score_table(count)[firsts + lasts], axis=1)
    return scores.T.reshape(snapshots.shape)


@functools.lru_cache(8)
def _score_table(count: int) -> Array:
    """The normal score of each rank from 0, in halves."""
    from scipy.special import ndtri

    return ndtri((np.arange(2 * count - 1) + 1) / (2 * count))
