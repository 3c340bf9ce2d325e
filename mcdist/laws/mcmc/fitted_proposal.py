"""A multivariate t that is fitted to the warm-up's draws, and serves a random walk as an independence proposal."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from mcdist.laws.checks import Array
from mcdist.laws.mcmc.adaptation import whitened
from mcdist.stats.codec import storable

_ITERATIONS = 3
_MIN_DRAWS_PER_COORDINATE = 4
_STRETCHES = (0.9, 1.0, 1.1, 1.25, 1.5)


@storable("chain_proposal")
@dataclass(frozen=True, eq=False)
class FittedProposal:
    """A truncated multivariate t: `mean` + z @ `factor`, where z is a standard t with |z|² ≤ `reach`.

    One step in every `cycle` is the walk's own, and the others propose from this. The walk bounds the harm of a poor
    fit, and alone visits what lies beyond the reach. The truncation spares the density states far from any it has seen.
    """

    mean: Array
    factor: Array
    inverse: Array
    degrees: float
    reach: float
    cycle: int = 4

    def propose(self, rng: Generator, old: Array) -> tuple[Array, Array, Array]:
        """Draw a candidate for each row of `old`, and return them with log q(new) and log q(old), up to a constant.

        Where either lies beyond the reach, the candidate is the old row, and log q(old) is -inf, which rejects it.
        """
        noise = rng.standard_normal(old.shape)
        noise *= np.sqrt(self.degrees / rng.chisquare(self.degrees, len(old)))[:, None]
        new, standard = self.mean + noise @ self.factor, (old - self.mean) @ self.inverse
        squares = np.stack([np.vecdot(noise, noise), np.vecdot(standard, standard)])
        there, back = np.log1p(squares / self.degrees) * (-(self.degrees + old.shape[1]) / 2)
        if squares.max() > self.reach:
            beyond = squares.max(axis=0) > self.reach
            new[beyond], back[beyond] = old[beyond], -np.inf
        return new, there, back


def fit_proposal(draws: Array, log_densities: Array, metric: Array) -> tuple[FittedProposal, Array] | None:
    """Fit a proposal to the rows of `draws`. Returns it with their log-weights, or None if they span too little.

    Its centre and its shape come from a few steps of EM (Liu and Rubin 1995), in the units of `metric`, a walk's
    factor, so that strong correlations lose no digits. A chain stays at a state for a time in proportion to its weight,
    the target's density over the proposal's. So the size and the tails are those with the least mean square weight.
    """
    count, size = draws.shape
    if count < _MIN_DRAWS_PER_COORDINATE * size:
        return None
    # Tails this heavy cost a normal target a fifth of its acceptances, and cover those that the draws have not shown.
    max_degrees = size + 4.0
    origin = draws.mean(axis=0)
    points, weights = whitened(draws - origin, metric), np.ones(count)
    for _ in range(_ITERATIONS):
        mean = weights @ points / weights.sum()
        centred = points - mean
        try:
            root = np.linalg.cholesky((centred.T * weights) @ centred / weights.sum()).T
        except np.linalg.LinAlgError:
            return None
        standard = centred @ np.linalg.inv(root)
        squares = np.vecdot(standard, standard)
        weights = (max_degrees + size) / (max_degrees + squares)

    def log_weights(degrees: float, stretch: float) -> Array:
        constant = (
            math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees * stretch**2)
        )
        return log_densities - constant + (degrees + size) / 2 * np.log1p(squares / (degrees * stretch**2))

    def log_mean_square(choice: tuple[float, float]) -> float:
        logs = 2 * log_weights(*choice)
        return float(logs.max() + np.log(np.exp(logs - logs.max()).mean()))

    choices = itertools.product((max_degrees, max_degrees / 2, max_degrees / 4), _STRETCHES)
    degrees, stretch = min(choices, key=log_mean_square)
    basis = metric if metric.ndim == 2 else np.diag(np.broadcast_to(metric, size))
    # A target with heavy tails has mass far beyond the draws, where the walk alone would be slow.
    radius = (1.5 * math.sqrt(squares.max()) + 2) * (max_degrees / degrees) ** 2
    factor, reach = stretch * root @ basis, (radius / stretch) ** 2
    fit = FittedProposal(origin + mean @ basis, factor, whitened(np.eye(size), factor), degrees, reach)
    return fit, log_weights(degrees, stretch)
