"""Fitting the decay of the differences' means, to bound the sum of those beyond the finest level.

If the means fall by 2^α a level, those still to come add up to the last one over 2^α − 1. The last few are fitted by
such laws, each within its own error and some slack, and the bound is the largest sum among the laws that fit. A noisy
mean that happens to be near 0 therefore ends no run early.
"""

from typing import NamedTuple

import numpy as np

from mcdist.methods.multilevel.hierarchy import MIN_DIFFERENCES
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import Flags

_RATES = np.concatenate([np.arange(-20, 20) / 20, np.arange(10, 41) / 10])[:, None]
# How far a mean may be from the law, as a share of itself, from the finest level down. The law holds in the limit only.
_SLACK = np.array([0.04, 0.06, 0.1, 0.17, 0.3, 0.5, 0.5, 0.5])
MAX_MEANS = len(_SLACK)
# Differences of χ² from the best fit: within which a law fits, beyond which a rate is rejected, and beyond which the
# means differ from 0.
_FIT_CHI2, _REJECTION_CHI2, _SIGNIFICANCE_CHI2 = 4.0, 6.0, 16.0
_TWO_TERM_CHI2 = 1.0  # within which a law of two terms fits
_TWO_TERM_RATE_FACTORS = np.exp2(np.arange(-4, 5) / 8)[:, None]  # its faster rate, over the one-term rate
USUAL_RATE = 0.5  # the slowest of the common schemes, assumed where the means are too small to show their own
WORST_RATE = 0.07  # which keeps a bound finite, at 20 times the last mean
_NOISE_MARGIN = 1.5  # the standard errors that are taken off a mean, to leave what is not noise


class Decay(NamedTuple):
    """The result of `fit_decay`, for each element."""

    bound: Array  # on the bias
    likely: Array  # the part of that which the means leave in no doubt
    best: Array  # the rate that fits best
    rate: Array  # the same, among those that the mean squares allow
    slowest: Array  # of those that fit
    significant: Flags  # the means differ from 0
    is_regular: Flags  # the last few stand out of their noise, and follow one law


def fit_decay(means: Array, errors: Array, floor: Array) -> Decay:
    """Fit up to `MAX_MEANS` means with these errors, each (levels, elements) with the finest level first.

    `floor` is the rate that the differences' mean squares vouch for.
    """
    return _GeometricLaws(means, errors, floor).decay()


class _GeometricLaws:
    """Fits the laws. The arrays of a fit are (rates, elements)."""

    def __init__(self, means: Array, errors: Array, floor: Array) -> None:
        self._scale, self._floor = np.maximum((np.abs(means) + errors).max(axis=0), 1e-300), floor
        self._means, self._errors = means / self._scale, np.maximum(errors / self._scale, 1e-15)
        self._sizes = np.maximum.accumulate(np.maximum(np.abs(self._means) - self._errors, 0))
        self._slack = np.hypot(self._errors, _SLACK[: len(means), None] * self._sizes)
        self._has_sign = np.abs(self._means) > 3 * self._errors

    def decay(self) -> Decay:
        means, errors, floor = self._means, self._errors, self._floor
        # Means of either sign add to the bias, so those whose sign is sure all get that of the finest among them.
        sign = np.where(np.take_along_axis(means, self._has_sign.argmax(axis=0)[None], 0) < 0, -1, 1)
        data = np.where(self._has_sign, np.abs(means), means * sign)
        last, precision, misfit, significant = _one_term(data, self._slack)
        least, best = misfit.min(axis=0), _RATES[misfit.argmin(axis=0), 0]

        lowest = np.where(significant, np.minimum(floor, 1), np.clip(floor, USUAL_RATE, 1))
        # The mean squares vouch for a rate only in the limit. A slower law that holds closely here may go on.
        *_, strict, is_close = _one_term(data, np.hypot(errors, _SLACK[0] * self._sizes))
        is_close &= strict.min(axis=0) < 2 * len(means)
        lowest = np.where(is_close, np.minimum(lowest, _RATES[strict.argmin(axis=0), 0]), lowest)
        significant |= is_close
        allowed = np.where(lowest <= _RATES, misfit, np.inf)
        allowed = np.where(significant & (allowed.min(axis=0) > least + _REJECTION_CHI2), misfit, allowed)
        room, chosen = _room(allowed, len(means)), allowed.argmin(axis=0)[None]

        # A mean that is about to change sign seems to fall fast, so a rate above 1 needs the mean squares behind it.
        fall = np.exp2(np.clip(_RATES, WORST_RATE, np.maximum(floor, 1)))
        sure = np.maximum(np.abs(means) - _NOISE_MARGIN * errors, 0)
        # Erratic means, as of a mesh that meets an edge now and then, may pause for some levels, and then go on.
        is_erratic = least > 2 * len(means)
        envelope = (sure / np.exp2(np.arange(len(sure)))[:, None]).max(axis=0) * is_erratic
        at_least = np.maximum(np.maximum(sure[0], envelope), sure[1] / fall)
        bounds = np.maximum(np.abs(last) + np.sqrt(np.maximum(room, 0) / precision), at_least) / (fall - 1)
        likely = np.maximum(np.abs(last) - _NOISE_MARGIN / np.sqrt(precision), at_least) / (fall - 1)
        bound, likely = np.where(room >= 0, bounds, 0).max(axis=0), np.take_along_axis(likely, chosen, 0)[0]
        rate = _RATES[chosen[0], 0]
        with_two, likely_with_two = self._two_terms(rate) * significant
        is_regular = (means * sign > 3 * errors)[:MIN_DIFFERENCES].all(axis=0) & ~is_erratic
        bound, likely = (np.maximum(*pair) * self._scale for pair in ((bound, with_two), (likely, likely_with_two)))
        slowest = np.where(room >= 0, _RATES, np.inf).min(axis=0)
        return Decay(bound, likely, best, rate, slowest, significant, is_regular)

    def _two_terms(self, rate: Array) -> Array:
        """The bound and the likely bias, if a term that falls at about `rate` hides one that falls half as fast.

        Errors expand so, as h + h² does. The slower term may have the other sign, and outlast a mean that looks spent.
        """
        rates = np.maximum(rate, 2 * WORST_RATE) * _TWO_TERM_RATE_FACTORS
        shapes = np.exp2(np.stack([rates, rates / 2])[:, :, None] * np.arange(len(self._means))[:, None]) / self._slack
        # Orthonormalise the two shapes, so that the fit is two projections.
        norms = np.sqrt(np.square(shapes[0]).sum(axis=1))
        first = shapes[0] / norms[:, None]
        overlap = (first * shapes[1]).sum(axis=1)
        rest = shapes[1] - overlap[:, None] * first
        rest_norms = np.sqrt(np.square(rest).sum(axis=1))
        second, data = rest / rest_norms[:, None], self._means / self._slack
        parts = (first * data).sum(axis=1), (second * data).sum(axis=1)
        misfit = np.square(data - parts[0][:, None] * first - parts[1][:, None] * second).sum(axis=1)
        # The bias that a unit of each projection leaves.
        fast = 1 / (np.exp2(rates) - 1) / norms
        slow = (1 / (np.exp2(rates / 2) - 1) - overlap * fast) / rest_norms
        bias, error, room = np.abs(parts[0] * fast + parts[1] * slow), np.hypot(fast, slow), _room(misfit, len(data))
        # The one-term bound already allows for noise, so this one takes a narrower confidence region.
        bound = np.where(
            room >= _FIT_CHI2 - _TWO_TERM_CHI2,
            bias + np.sqrt(np.maximum(room - _FIT_CHI2 + _TWO_TERM_CHI2, 0)) * error,
            0,
        )
        likely = np.take_along_axis(np.maximum(bias - _NOISE_MARGIN * error, 0), misfit.argmin(axis=0)[None], 0)[0]
        return np.nan_to_num(np.stack([bound.max(axis=0), likely]))


def _room(misfit: Array, count: int) -> Array:
    """How much more χ² each law may have and still fit. There is more if even the best fits `count` means badly."""
    least = misfit.min(axis=0)
    return least + _FIT_CHI2 * np.maximum(least / count, 1) - misfit


def _one_term(means: Array, errors: Array) -> tuple[Array, Array, Array, Flags]:
    """Fit a geometric law of each rate by least squares.

    Returns the finest mean, its precision and χ², each (rates, elements); and whether any law fits far better than 0.
    """
    shapes, weights = np.exp2(_RATES * np.arange(len(means))), errors**-2
    precision = np.square(shapes) @ weights
    last = shapes @ (weights * means) / precision
    misfit = (weights * np.square(means - last[:, None] * shapes[..., None])).sum(axis=1)
    return last, precision, misfit, (last**2 * precision).max(axis=0) > _SIGNIFICANCE_CHI2
