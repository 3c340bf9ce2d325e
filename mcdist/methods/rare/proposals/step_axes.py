"""Rotating the numbers of a step, so that a tilt can follow a comparison of two draws."""

import math

import numpy as np

from mcdist.methods.rare.proposals.pieces import CELLS, best_cut, cells_of
from mcdist.stats.codec import Array
from mcdist.stats.moments import Indices

_MAX_SEARCHED_DIMENSION = 4  # a step of more numbers keeps the axis of its drift
_ANGLES = (0.12, 0.06, 0.03, 0.015, 0.007)  # in radians: the step sizes of the search for the first axis
_MIN_GAIN = 3.0  # in log-likelihood
_MIN_RELATIVE_WEIGHT = 0.01  # a step with less of the mean weight is left out of that search


def cells_along(axes: Array, steps: Array) -> Indices:
    """The cell of each number in each step, along the `axes`."""
    return cells_of(steps if np.array_equal(axes, np.eye(len(axes))) else np.tensordot(axes, steps, 1))


def fitted_axes(steps: Array, weights: Array) -> Array:
    """An orthogonal matrix whose first row lies along the drift of the weighted steps, which are columns.

    If the model compares the draws, their law jumps across a plane. Every step on the wrong side of the tilt's own cut
    multiplies the variance, and the jump places that plane far more closely than the drift does.
    """
    axes = _basis_along(steps @ weights)
    if len(steps) > _MAX_SEARCHED_DIMENSION:
        return axes
    kept = weights > _MIN_RELATIVE_WEIGHT * weights.mean()
    steps, weights = steps[:, kept], weights[kept]

    def gain(direction: Array) -> float:
        return best_cut(np.bincount(cells_of(direction @ steps), weights, CELLS))[0]

    best = axes[0]
    for angle in _ANGLES:
        for other in _basis_along(best)[1:]:
            best = max((math.cos(by) * best + math.sin(by) * other for by in (0, -angle, angle)), key=gain)
    return _basis_along(best) if gain(best) > gain(axes[0]) + _MIN_GAIN else axes


def _basis_along(direction: Array) -> Array:
    """An orthogonal matrix whose first row lies along `direction`."""
    return np.linalg.qr(np.column_stack([direction, np.eye(len(direction))]))[0].T.copy()
