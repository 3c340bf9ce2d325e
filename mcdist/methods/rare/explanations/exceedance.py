"""The exceedance curve: the probability that the score passes each level on the way to the threshold."""

import math
from typing import Any

import numpy as np

from mcdist.methods.rare.intermediate_levels import IntermediateLevels
from mcdist.stats.codec import Array

Point = tuple[Any, Any, Any]  # a level of the signed score, its probability, and that one's standard error

# Chains share ancestors, within a level and between levels, which the spread between chains does not show.
_ANCESTRY_FACTOR = 2.5
_MAX_Z_SCORE = 3.0
_MAX_RELATIVE_ERROR = 0.5
# So near to plain sampling, the chains cannot yet have lost a region that matters.
_SAFE_LEVELS = 2


def curve_details(sign: float, points: list[Point]) -> dict[str, list[float]]:
    """The points as `details["exceedance"]` has them. `sign` turns the score back into the output."""
    levels, probabilities, errors = np.array(points).T
    columns = {"thresholds": sign * levels + 0.0, "probabilities": probabilities, "stderr": errors}
    return {key: values.tolist() for key, values in columns.items()}


def pilot_curve(intermediate: IntermediateLevels) -> Array:
    """Three rows, with a column for each of the pilot's levels: the level, its log-probability, and its variance."""
    variances = np.array(intermediate.variances)
    variances[1:] *= _ANCESTRY_FACTOR
    return np.array([intermediate.levels, intermediate.log_masses, variances.cumsum()])


def anchored_points(curve: Array, end: Point) -> list[Point]:
    """The points of a `pilot_curve` below the threshold, corrected by the run's estimate there, which is `end`.

    The errors of the log-probabilities add up like a random walk, and the run shows where that walk ended, so they are
    conditioned on it. If the levels stop short, or end far from the run's estimate, they missed part of the event, and
    only the first few are kept. A point is also dropped if its error is too large for a standard error to describe.
    """
    (levels, logs, variances), (threshold, value, stderr) = curve, end
    kept = (levels < threshold) & (np.arange(len(levels)) < _SAFE_LEVELS)
    if value > 0 and levels[-1] == threshold:
        gap, gap_variance = math.log(value) - logs[-1], variances[-1] + (stderr / value) ** 2
        if gap**2 <= _MAX_Z_SCORE**2 * gap_variance:
            gain = variances / gap_variance
            # A wide gap also suggests that the variances are too small.
            logs, variances = logs + gain * gap, variances * (1 - gain) * max(1, gap**2 / gap_variance)
            kept = levels < threshold
    kept &= variances < _MAX_RELATIVE_ERROR**2
    probabilities = np.minimum.accumulate(np.exp(logs).clip(value, 1))
    return list(zip(levels[kept], probabilities[kept], (probabilities * np.sqrt(variances))[kept], strict=True))
