"""Rotating the numbers of a step, so that a tilt can follow a comparison of two draws."""

import math

import numpy as np

from mcdist.methods.rare.proposals.pieces import CELLS, best_cut, cells_of
from mcdist.stats.codec import Array
from mcdist.stats.moments import Indices

_MAX_TURNED = 4  # numbers in a step
_ANGLES = (0.12, 0.06, 0.03, 0.015, 0.007)  # in radians
_MIN_GAIN = 3.0  # in log-likelihood
_MIN_USE = 0.01  # of the mean weight of a step


def cells_along(axes: Array, steps: Array) -> Indices:
    """The cell of each number in each step, along the `axes`."""
    return cells_of(steps if np.array_equal(axes, np.eye(len(axes))) else np.tensordot(axes, steps, 1))


def fitted_axes(steps: Array, weights: Array) -> Array:
    """An orthogonal matrix whose first row lies along the drift of the weighted steps, which are columns.

    If the model compares the draws, their law jumps across a plane. Every step on the wrong side of the tilt's own cut
    multiplies the variance, and the jump places that plane far more closely than the drift does.
    """
    axes = _completed(steps @ weights)
    if len(steps) > _MAX_TURNED:
        return axes
    kept = weights > _MIN_USE * weights.mean()
    steps, weights = steps[:, kept], weights[kept]

    def gain(direction: Array) -> float:
        return best_cut(np.bincount(cells_of(direction @ steps), weights, CELLS))[0]

    best = axes[0]
    for angle in _ANGLES:
        for other in _completed(best)[1:]:
            best = max((math.cos(turn) * best + math.sin(turn) * other for turn in (0, -angle, angle)), key=gain)
    return _completed(best) if gain(best) > gain(axes[0]) + _MIN_GAIN else axes


def _completed(direction: Array) -> Array:
    """An orthogonal matrix whose first row lies along `direction`."""
    return np.linalg.qr(np.column_stack([direction, np.eye(len(direction))]))[0].T.copy()
