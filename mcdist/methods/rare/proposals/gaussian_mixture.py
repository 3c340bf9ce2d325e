"""The proposal of the cross-entropy method: a Gaussian for each region, a wider twin of each, and the inputs' own law.

A Gaussian fitted to a tail is too narrow to bound the weights, which its twin does near the region and the
inputs' own law does everywhere (Hesterberg 1995). In many dimensions, noise in the parameters is what ruins the
weights, so a fit keeps only the changes that stand out from that noise.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from mcdist.methods.rare.moves import FEW_INPUTS
from mcdist.stats.codec import Array, storable
from mcdist.streams.inversion.spaces import special

_TWIN_SHARE = 0.3
_MIN_VARIANCE = 1e-24
_MAX_AXES = 16
_MAX_EIGEN_SIZE = 400
# A fitted variance below about 0.5 is multiplied by this, since a tail has more outliers than a Gaussian.
_WIDENING = 1.3
# Across a half-space's boundary. An exact fit is about 1/β, which is too narrow where the boundary curves.
_PLANE_SPREAD = 0.55
_MAX_BATCH_VALUES = 2**16


@storable("gaussian")
@dataclass(frozen=True, eq=False)
class Gaussian:
    """The law of mean + scales·x, for a centred normal x.

    x has the standard deviations `stretches` along the orthonormal rows of `axes`, and 1 in all other directions.
    """

    mean: Array
    scales: Array
    axes: Array
    stretches: Array

    @classmethod
    def standard_at(cls, mean: Array) -> "Gaussian":
        """The standard normal law, moved to `mean`."""
        return cls(mean.copy(), np.ones(len(mean)), np.empty((0, len(mean))), np.empty(0))

    @classmethod
    def beyond_plane(cls, centre: Array) -> "Gaussian":
        """The fit to the half-space that begins at the design point `centre`, as FORM has it."""
        index = max(float(np.linalg.norm(centre)), 1e-9)
        mean = math.sqrt(2 / math.pi) / special().erfcx(index / 2**0.5)
        return cls(centre * mean / index, np.ones(len(centre)), centre[None] / index, np.array([_PLANE_SPREAD]))

    def twin(self) -> "Gaussian":
        """A wider copy: no narrower than the standard normal in any direction, and wider as the dimension allows."""
        wide = self.stretches > 1
        scales = np.maximum(self.scales, 1) * math.sqrt(1 + 1 / math.sqrt(len(self.mean)))
        return Gaussian(self.mean, scales, self.axes[wide], self.stretches[wide])

    def transform(self, noise: Array) -> None:
        """Turn standard normal columns into samples, in place."""
        if len(self.axes):
            noise += (self.axes.T * (self.stretches - 1)) @ (self.axes @ noise)
        noise *= self.scales[:, None]
        noise += self.mean[:, None]

    def squares(self, points: Array) -> Array:
        """Each point's squared distance from the mean, in scales, as if there were no axes."""
        white = (points - self.mean[:, None]) / self.scales[:, None]
        return np.einsum("ij,ij->j", white, white)

    def stretch_squares(self, points: Array) -> Array:
        """The term to add to `squares` for the stretches along the axes, to give the squared Mahalanobis distance."""
        along = self.axes / self.scales
        return (self.stretches**-2 - 1) @ np.square(along @ points - (along @ self.mean)[:, None])

    def refitted(self, points: Array, weights: Array, count: float, rough: bool) -> "Gaussian":
        """The fit to weighted points that are worth `count` independent ones. The weights add up to 1.

        `rough` points have yet to spread over their region, so their being close together says little about it.
        """
        size, mean = len(self.mean), points @ weights
        centred = points - mean[:, None]
        variances = np.maximum(np.square(centred) @ weights, _MIN_VARIANCE)
        # The mean is drawn towards the old one, or, as suits a sum of like terms, towards equal coordinates.
        change = min((mean - self.mean, mean - mean.mean())[: 1 + (size > FEW_INPUTS)], key=lambda v: v @ v)
        noise = change - james_stein(change, (max(variances.sum(), size) if count < 20 else variances.sum()) / count)
        if count < 20:
            return Gaussian(mean - noise, self.scales, self.axes, self.stretches)
        scales = np.exp(_denoised(np.log(variances), 3 / count) / 2)
        axes, spreads = _principal_axes(centred / scales[:, None], weights, count, mean * scales)
        if rough and size > FEW_INPUTS:
            scales = np.where(scales < 0.05, scales, np.maximum(scales, 1))
        # Where the points are tight, their mean is precise, and to miss it is to miss them all.
        noise, tight = np.where(scales < 0.5, 0, noise / scales), axes[spreads < 0.25]
        mean -= (noise - (tight @ noise) @ tight) * scales
        scales *= np.where(scales < 0.7, math.sqrt(_WIDENING), 1)
        spreads *= np.where(spreads < 0.5, _WIDENING, 1)
        return Gaussian(mean, scales, axes.reshape(-1, size), np.sqrt(np.maximum(spreads, 1e-8)))


@storable("mixture")
@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """A proposal whose parts are the regions' Gaussians, the twin of each, and the standard normal law."""

    regions: tuple[Gaussian, ...]
    shares: Array  # of the regions, adding up to 1
    defensive: float  # the share of samples drawn from the inputs' own law

    @functools.cached_property
    def _components(self) -> tuple[list[Gaussian], Array]:
        """The parts, in the order regions, twins, standard normal; and the share of each."""
        twins = [region.twin() for region in self.regions]
        standard = Gaussian.standard_at(np.zeros_like(self.regions[0].mean))
        steered = np.outer([1 - _TWIN_SHARE, _TWIN_SHARE], (1 - self.defensive) * self.shares)
        return [*self.regions, *twins, standard], np.append(steered, self.defensive)

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """n independent samples, as columns, grouped by the part that drew them."""
        parts, shares = self._components
        inputs, start = rng.standard_normal((len(parts[0].mean), n)), 0
        for part, count in zip(parts[:-1], rng.multinomial(n, shares), strict=False):
            if count:
                part.transform(inputs[:, start : start + count])
            start += count
        return inputs

    def log_weights(self, points: Array) -> Array:
        """The logarithm of the inputs' own density over the mixture's."""
        step = max(256, _MAX_BATCH_VALUES // (len(points) + 2 * len(self.regions)))
        batches = (self._weigh(points[:, start : start + step])[0] for start in range(0, points.shape[1], step))
        return np.concatenate([np.empty(0), *batches])

    @functools.cached_property
    def _quadratics(self) -> tuple[Array, Array, Array, Array]:
        """Each part's log-density without its axes, expanded so that a product of matrices gives them all.

        Returns the coefficients of u² and of u, the constants, and the log-volumes.
        """
        parts, _ = self._components
        means, scales = np.array([part.mean for part in parts]), np.array([part.scales for part in parts])
        volumes = np.log(scales).sum(axis=1) + [np.log(part.stretches).sum() for part in parts]
        return -0.5 / scales**2, means / scales**2, -0.5 * np.square(means / scales).sum(axis=1) - volumes, volumes

    def _weigh(self, points: Array) -> tuple[Array, Array]:
        """The points' log-weights, and each part's chance of having drawn each point, up to a factor per point."""
        (parts, shares), (square, linear, constant, volumes) = self._components, self._quadratics
        logs = square @ np.square(points)
        logs += linear @ points
        logs += constant[:, None]
        for i in np.flatnonzero(square.min(axis=1) < -1e4):  # so narrow that the expansion would cancel
            logs[i] = -0.5 * parts[i].squares(points) - volumes[i]
        for row, part in zip(logs, parts, strict=True):
            if len(part.axes):
                row -= 0.5 * part.stretch_squares(points)
        log_standard = logs[-1].copy()
        logs += np.log(shares)[:, None]
        top = logs.max(axis=0)
        logs -= top
        # exp is slow where it underflows.
        densities = np.exp(np.maximum(logs, -700, out=logs), out=logs)
        return log_standard - top - np.log(densities.sum(axis=0)), densities

    def memberships(self, points: Array) -> Array:
        """Each region's share of each point: (regions, points)."""
        densities, count = self._weigh(points)[1], len(self.regions)
        members = densities[:count] + densities[count:-1]
        return members / members.sum(axis=0)


def james_stein(change: Array, noise: float) -> Array:
    """James and Stein's estimate of a vector whose error has the expected square `noise`."""
    square = float(change @ change)
    return change * (1 - noise / square) if square > noise else 0 * change


def _denoised(logs: Array, noise: float) -> Array:
    """Shrink log-variances: keep those that stand out, draw the others towards their mean, and that towards 0."""
    usual = np.abs(logs - np.median(logs)) < 4 * math.sqrt(noise)
    if not usual.any():
        return logs
    centre, count = logs[usual].mean(keepdims=True), int(usual.sum())
    logs = logs.copy()
    logs[usual] = james_stein(centre, 4 * noise / count) + james_stein(logs[usual] - centre, noise * count)
    return logs


def _principal_axes(white: Array, weights: Array, count: float, outward: Array) -> tuple[Array, Array]:
    """The axes whose variances lie outside the range that noise alone gives, and those variances.

    The range is that of Marchenko and Pastur (1967).
    """
    size = len(white)
    if size > _MAX_EIGEN_SIZE or count < 3 * size:
        # Too few points for a covariance, but a tail is narrow in the direction that leads into it.
        length = float(np.linalg.norm(outward))
        axes = outward[None] / length if length > 1 else np.empty((0, size))
        return axes, np.square(axes @ white) @ weights
    spreads, vectors = np.linalg.eigh((white * weights) @ white.T)
    excess = np.abs(np.sqrt(np.maximum(spreads, 0)) - 1) - (math.sqrt(size) + 2) / math.sqrt(count) * 1.2
    kept = np.argsort(-excess, kind="stable")[: min(_MAX_AXES, int((excess > 0).sum()))]
    return np.ascontiguousarray(vectors.T[kept]), spreads[kept]
