"""How a random walk learns the size and the shape of its steps during a warm-up.

A step is a row of standard normals times the walk's *factor*: a matrix, or a scale for each coordinate.

Stored format: the keys of `Adaptation.statistics`, and its arithmetic, with which a warm-up of format 1 continues.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.laws.checks import Array

# Above this many coordinates only their scales are learnt: a full matrix would be mostly noise.
MAX_CORRELATED_SIZE = 128
# A flat density accepts everything, and must not overflow the scale.
MAX_LOG_SCALE = 16.0
_MIN_SHRINKAGE = 1e-3


def scaled(noise: Array, factor: Array) -> Array:
    """Convert rows from the units of a walk's steps to those of the state."""
    return noise @ factor if factor.ndim == 2 else noise * factor


def whitened(rows: Array, factor: Array) -> Array:
    """Undo `scaled`."""
    if factor.ndim == 1:
        return rows / factor
    sizes = np.abs(factor).max(axis=0)  # coordinates may differ by many orders of magnitude
    return (rows / sizes) @ np.linalg.inv(factor / sizes)


class Adaptation:
    """Adapts a random walk's scale, and measures its covariance, over one round of the warm-up in one lane.

    The scale follows the acceptance rate by Robbins–Monro. The scatter matrix is taken within each chain, so that
    chains in different modes do not stretch it. It is in the units of the present steps, where it is well conditioned
    whatever the target.
    """

    allows_fp_errors = False

    def __init__(self, factor: Array, shape: tuple[int, ...], rate: float) -> None:
        self._factor, self._rate = factor, rate
        self._log_scales = [0.0]
        self._position, self._total = np.zeros(shape), np.zeros(shape)
        self._squares = np.zeros(shape[1:] * 2 if shape[1] <= MAX_CORRELATED_SIZE else shape[1:])
        self._steps = self._accepted = 0

    def propose(self, rng: Generator, log_densities: Array) -> Array:
        """Each chain's next move, before multiplication by the factor."""
        return rng.standard_normal(self._position.shape) * math.exp(self._log_scales[-1])

    def observe(self, noise: Array, accepted: Array) -> None:
        """Record one step: `noise` is what `propose` gave."""
        chains, count = len(accepted), int(np.count_nonzero(accepted))
        gain = 2 * math.sqrt(min(1, chains / 64) / (1 + len(self._log_scales) / 4))
        self._log_scales.append(min(self._log_scales[-1] + gain * (count / chains - self._rate), MAX_LOG_SCALE))
        self._accepted += count
        self._position += noise * accepted[:, None]
        self._record(self._position)

    def _record(self, positions: Array) -> None:
        """Add each chain's position to the scatter matrix."""
        self._steps += 1
        self._total += positions
        self._squares += self._products(positions)

    def _products(self, rows: Array) -> Array:
        """The sum of the rows' outer products, or only its diagonal if correlations are not learnt."""
        return rows.T @ rows if self._squares.ndim == 2 else np.square(rows).sum(axis=0)

    def statistics(self) -> dict[str, Any]:
        """What `next_factor` needs from this round.

        "factor" is the factor that was used, "log_scale" the mean log-scale over the second half of the round,
        "scatter" the within-chain scatter matrix, and "worth" the effective number of samples behind it.
        """
        steps, (chains, size) = self._steps, self._position.shape
        return {
            "factor": self._factor,
            "log_scale": float(np.mean(self._log_scales[steps // 2 + 1 :])),
            "scatter": self._squares - self._products(self._total) / steps,
            # A short stretch of a random walk is worth about 2.5 samples, and 3d steps of a long one are worth 1.
            "worth": min(chains * max(2.5, steps / (3 * size + 3)), self._accepted / 2),
        }


def next_factor(statistics: Sequence[Mapping[str, Any]], reshape: bool) -> Array:
    """Compute the factor for the next round from every lane's `Adaptation.statistics`.

    The step size is always updated. With `reshape`, so is the covariance, in a way that keeps the volume of a step.
    Both the scales and the correlations shrink by the share of them that noise explains (Schäfer and Strimmer 2005).
    Otherwise each round would add noise to a shape that is already right.
    """
    factor: Array = statistics[0]["factor"] * math.exp(np.mean([lane["log_scale"] for lane in statistics]))
    scatter = np.asarray(sum(lane["scatter"] for lane in statistics))
    effective_n = sum(lane["worth"] for lane in statistics)
    variances = np.diag(scatter) if scatter.ndim == 2 else scatter
    size = len(variances)
    if not reshape or size == 1 or effective_n < 16 or not (np.isfinite(scatter).all() and variances.min() > 0):
        return factor
    logs = np.log(variances) - np.log(variances).mean()
    scales = np.exp(logs * (1 - _noise_share(2 * (size - 1) / effective_n, logs)) / 2)
    if scatter.ndim == 1:
        return scales * factor
    off_diagonal = scatter / np.sqrt(np.outer(variances, variances))
    np.fill_diagonal(off_diagonal, 0)
    noise = (np.square(1 - np.square(off_diagonal)).sum() - size) / effective_n
    root = np.linalg.cholesky(np.eye(size) + (1 - _noise_share(noise, off_diagonal)) * off_diagonal)
    change = root.T * scales / np.exp(np.log(np.diag(root)).mean())
    return change @ factor if factor.ndim == 2 else change * factor


def _noise_share(noise: float, estimates: Array) -> float:
    """The shrinkage intensity: the share of the estimates' sum of squares that `noise` explains."""
    return min(1.0, max(_MIN_SHRINKAGE, noise / max(float(np.square(estimates).sum()), 1e-300)))
