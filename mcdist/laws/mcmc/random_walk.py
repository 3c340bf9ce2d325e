"""The Gaussian random walk, and how it learns its scale and covariance during a warm-up."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.mcmc.kernels import AcceptRejectKernel
from mcdist.laws.mcmc.state import ChainBatch, Function, Part, StateError, flattened, part_of, unflattened

# Above this many coordinates only their scales are learnt: a full matrix would be mostly noise.
_MAX_CORRELATED = 128
_MIN_SHRINKAGE = 1e-3


class RandomWalk(AcceptRejectKernel):
    """Metropolis with normal steps, for continuous states (Roberts, Gelman and Gilks 1997).

    log_density(state): the target, up to a constant; -inf outside its support.
    scale: the steps' standard deviation to begin with, one number or one for each coordinate.
    tune: whether the warm-up of `mc.chain` learns the steps' size and covariance, which are then frozen.
    acceptance: "metropolis" or "barker".
    """

    def __init__(
        self, log_density: Function, scale: ArrayLike = 1.0, *, tune: bool = True, acceptance: str = "metropolis"
    ) -> None:
        super().__init__(log_density, acceptance)
        scales = checks.floats("scale", scale).ravel()
        if scales.size == 0 or scales.min() <= 0:
            raise InputError(f"scale is {scale!r}. Give a positive number, or one for each coordinate.")
        self.scale, self.tune = tuple(scales.tolist()), bool(tune)
        self._scales = scales

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        old = part_of(batch.state, part)
        flat = flattened(old)
        size = flat.shape[1]
        if len(self.scale) not in (1, size):
            raise StateError(f"scale has {len(self.scale)} numbers for {size} coordinates", f"Give 1, or {size}.")
        # A step is a row of standard normals times this: a matrix, or a scale for each coordinate.
        factor = batch.tunings.get(place, self._scales)
        noise = rng.standard_normal(flat.shape)
        adaptation = None
        if batch.adaptations is not None and self.tune:
            if place not in batch.adaptations:
                batch.adaptations[place] = Adaptation(factor, flat.shape, self._best_rate(size))
            adaptation = batch.adaptations[place]
            noise *= math.exp(adaptation.log_scales[-1])
        new = flat + (noise @ factor if factor.ndim == 2 else noise * factor)
        accepted = self._decide(rng, batch, part, unflattened(new, old))
        if adaptation is not None:
            adaptation.observe(noise, accepted)

    def _best_rate(self, size: int) -> float:
        """0.44 in one dimension and 0.234 in many; about two thirds of that under Barker's rule."""
        return (0.234 + 0.207 / size) * (0.65 if self.acceptance == "barker" else 1.0)


class Adaptation:
    """One round of the warm-up in one lane.

    The scale follows the acceptance rate by Robbins–Monro. The scatter is taken within each chain, so that
    chains in different modes do not stretch it, and in the units of the present steps, where it is well
    conditioned however the target is.
    """

    def __init__(self, factor: Array, shape: tuple[int, ...], rate: float) -> None:
        self._factor, self._rate = factor, rate
        self.log_scales = [0.0]
        self._position, self._total = np.zeros(shape), np.zeros(shape)
        self._squares = np.zeros(shape[1:] * 2 if shape[1] <= _MAX_CORRELATED else shape[1:])
        self._accepted = 0

    def observe(self, noise: Array, accepted: Array) -> None:
        chains, count = len(accepted), int(np.count_nonzero(accepted))
        gain = 2 * math.sqrt(min(1, chains / 64) / (1 + len(self.log_scales) / 4))
        # A flat density accepts everything, and must not overflow the scale.
        self.log_scales.append(min(self.log_scales[-1] + gain * (count / chains - self._rate), 16.0))
        self._accepted += count
        self._position += noise * accepted[:, None]
        self._total += self._position
        self._squares += self._products(self._position)

    def _products(self, rows: Array) -> Array:
        return rows.T @ rows if self._squares.ndim == 2 else np.square(rows).sum(axis=0)

    def statistics(self) -> dict[str, Any]:
        steps, (chains, size) = len(self.log_scales) - 1, self._position.shape
        return {
            "factor": self._factor,
            "log_scale": float(np.mean(self.log_scales[steps // 2 + 1 :])),
            "scatter": self._squares - self._products(self._total) / steps,
            # A short stretch of a random walk is worth about 2.5 samples, and 3d steps of a long one are worth 1.
            "worth": min(chains * max(2.5, steps / (3 * size + 3)), self._accepted / 2),
        }


def retuned(statistics: Sequence[Mapping[str, Any]], reshape: bool) -> Array:
    """The next factor, from every lane's findings. Reshaping keeps the volume of a step."""
    factor: Array = statistics[0]["factor"] * math.exp(np.mean([each["log_scale"] for each in statistics]))
    scatter = np.asarray(sum(each["scatter"] for each in statistics))
    worth = sum(each["worth"] for each in statistics)
    variances = np.diag(scatter) if scatter.ndim == 2 else scatter
    size = len(variances)
    if not reshape or size == 1 or worth < 16 or not (np.isfinite(scatter).all() and variances.min() > 0):
        return factor
    # Both the scales and the correlations shrink by the share of them that noise explains (Schäfer and Strimmer
    # 2005). Otherwise each round would add noise to a shape that is already right.
    logs = np.log(variances) - np.log(variances).mean()
    scales = np.exp(logs * (1 - _noise_share(2 * (size - 1) / worth, logs)) / 2)
    if scatter.ndim == 1:
        return scales * factor
    apart = scatter / np.sqrt(np.outer(variances, variances))
    np.fill_diagonal(apart, 0)
    noise = (np.square(1 - np.square(apart)).sum() - size) / worth
    root = np.linalg.cholesky(np.eye(size) + (1 - _noise_share(noise, apart)) * apart)
    change = root.T * scales / np.exp(np.log(np.diag(root)).mean())
    return change @ factor if factor.ndim == 2 else change * factor


def _noise_share(noise: float, found: Array) -> float:
    return min(1.0, max(_MIN_SHRINKAGE, noise / max(float(np.square(found).sum()), 1e-300)))
