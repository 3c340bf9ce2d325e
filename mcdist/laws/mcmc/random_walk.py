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
from mcdist.laws.mcmc.metropolis import AcceptRejectKernel
from mcdist.laws.mcmc.state import ChainBatch, Function, Part, StateError, flattened, part_of, unflattened

# Above this many coordinates only their scales are learnt: a full matrix would be mostly noise.
_MAX_CORRELATED_SIZE = 128
_MIN_SHRINKAGE = 1e-3


class RandomWalk(AcceptRejectKernel):
    """A random-walk Metropolis kernel with normal steps, for continuous states.

    Give it to `mc.chain` as the step, or call `kernel(rng, state, **params)` to take one untuned step by hand.

    Parameters
    ----------
    log_density : callable
        `log_density(state)` gives the log of the target for each chain, up to a constant, and -inf outside its support.
        Inside a `Gibbs` sweep it still sees the whole state.
    scale : float or array_like, default 1.0
        The steps' standard deviation to begin with: one number, or one for each coordinate.
    tune : bool, default True
        Whether the warm-up of `mc.chain` learns the steps' size and covariance, which are then frozen. Above 128
        coordinates it learns their scales but not their correlations.
    acceptance : {"metropolis", "barker"}, default "metropolis"
        Accept with probability min(1, r), or with r / (1 + r), where r is the Metropolis–Hastings ratio.

    Attributes
    ----------
    log_density, tune, acceptance
        The arguments, as given.
    scale : tuple of float
        The initial standard deviations. Tuning does not change them.

    References
    ----------
    Roberts, Gelman and Gilks (1997).

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> kernel = laws.RandomWalk(lambda x: -((x - 3) ** 2) / 2, scale=2.4)
    >>> rng, x = np.random.default_rng(1), np.zeros(1000)
    >>> for _ in range(100):
    ...     x = kernel(rng, x)
    >>> round(float(x.mean()))
    3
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
                batch.adaptations[place] = Adaptation(factor, flat.shape, self._target_rate(size))
            adaptation = batch.adaptations[place]
            noise *= math.exp(adaptation.log_scales[-1])
        new = flat + (noise @ factor if factor.ndim == 2 else noise * factor)
        accepted = self._decide(rng, batch, part, unflattened(new, old))
        if adaptation is not None:
            adaptation.observe(noise, accepted)

    def _target_rate(self, size: int) -> float:
        """The best acceptance rate: 0.44 in one dimension, 0.234 in many; about 2/3 of that for Barker's rule."""
        return (0.234 + 0.207 / size) * (0.65 if self.acceptance == "barker" else 1.0)


class Adaptation:
    """Adapts a random walk's scale, and measures its covariance, over one round of the warm-up in one lane.

    The scale follows the acceptance rate by Robbins–Monro. The scatter matrix is taken within each chain, so that
    chains in different modes do not stretch it. It is in the units of the present steps, where it is well conditioned
    whatever the target.
    """

    def __init__(self, factor: Array, shape: tuple[int, ...], rate: float) -> None:
        self._factor, self._rate = factor, rate
        self.log_scales = [0.0]
        self._position, self._total = np.zeros(shape), np.zeros(shape)
        self._squares = np.zeros(shape[1:] * 2 if shape[1] <= _MAX_CORRELATED_SIZE else shape[1:])
        self._accepted = 0

    def observe(self, noise: Array, accepted: Array) -> None:
        """Record one step: `noise` is each chain's proposed move, before multiplication by the factor."""
        chains, count = len(accepted), int(np.count_nonzero(accepted))
        gain = 2 * math.sqrt(min(1, chains / 64) / (1 + len(self.log_scales) / 4))
        # A flat density accepts everything, and must not overflow the scale.
        self.log_scales.append(min(self.log_scales[-1] + gain * (count / chains - self._rate), 16.0))
        self._accepted += count
        self._position += noise * accepted[:, None]
        self._total += self._position
        self._squares += self._products(self._position)

    def _products(self, rows: Array) -> Array:
        """The sum of the rows' outer products, or only its diagonal if correlations are not learnt."""
        return rows.T @ rows if self._squares.ndim == 2 else np.square(rows).sum(axis=0)

    def statistics(self) -> dict[str, Any]:
        """What `next_factor` needs from this round.

        "factor" is the factor that was used, "log_scale" the mean log-scale over the second half of the round,
        "scatter" the within-chain scatter matrix, and "worth" the effective number of samples behind it.
        """
        steps, (chains, size) = len(self.log_scales) - 1, self._position.shape
        return {
            "factor": self._factor,
            "log_scale": float(np.mean(self.log_scales[steps // 2 + 1 :])),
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
