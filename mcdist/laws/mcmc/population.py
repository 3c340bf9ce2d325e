"""The moves of the warm-up's first stage, which are built from the whole population of chains.

They do not leave the target exactly invariant, so they are never used once the kernel is frozen.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.laws.checks import Array
from mcdist.laws.mcmc.adaptation import MAX_LOG_SCALE, Adaptation, whitened
from mcdist.stats.diagnostics import Flags

# A walk starts with steps this much shorter than it was asked for, so that a chain finds the mode that it starts in.
FIRST_LOG_SCALE = -4.0
_NEGLIGIBLE_LOG_MASS = 14.0  # under one part in a million
# No move is longer than this many of the chain's own steps, so it crosses no valley that the walk could not. In one or
# two dimensions those steps are long already, and the limit is lower. It is lower again once the climbing is over.
_TRUST_RADIUS, _QUIET_TRUST_RADIUS = 4.0, 1.5
_MAX_TRAVELLING_RATE = 0.3  # the target acceptance rate of a chain that is still on its way to the mass
_OWN_STEP, _DIFFERENCE, _COMMON_STEP = range(3)  # the first two index `Population.log_scales`


@dataclass(frozen=True)
class Population:
    """All the chains of one random walk, as a round begins.

    Attributes
    ----------
    positions : ndarray
        The coordinates that the walk moves, with one row a chain.
    log_scales : ndarray
        Each chain's own logarithmic scale for steps of the walk, and then that for differences: (2, chains).
    gains : ndarray
        How fast each chain adapts those.
    log_densities : ndarray or None
        None if they cannot be compared between chains, as inside a `Gibbs` sweep, where each may be a conditional.
    is_descending : bool
        Whether each chain is still left to itself, to descend into the mode that it started in.
    is_quiet : bool
        Whether the chains have stopped climbing. Half of the walk's steps then have the one scale that will be frozen.
    """

    positions: Array
    log_scales: Array
    gains: Array
    log_densities: Array | None
    is_descending: bool = False
    is_quiet: bool = False


def holds_no_mass(gaps: Array, distances: Array, log_scales: Array, leader_log_scales: Any, size: int) -> Flags:
    """Whether the region about each chain holds a negligible mass beside that about a leading chain.

    Mass is density times volume, so a low density alone says nothing: a wide mode lies far below a narrow one of the
    same mass. The leader's volume follows from the length of its steps. The chain's region is taken to be as large as
    it could be: it may reach all the way to the leader.

    Parameters
    ----------
    gaps, distances
        How far each chain's log-density is below its leader's, and how far apart they are, in units of the factor.
    log_scales, leader_log_scales
        The logarithmic scales of their steps.
    size
        The number of coordinates.
    """
    # A tuned step is 2.38 / √d standard deviations long, and a typical point lies √d of them from the centre.
    widths = np.maximum(np.log(np.maximum(distances, 1e-300) * (2.38 / size)), log_scales)
    log_volumes = size * np.maximum(widths - leader_log_scales, 0)
    return gaps > log_volumes + _NEGLIGIBLE_LOG_MASS + 3 * math.sqrt(size)


class PopulationMoves(Adaptation):
    """Moves one lane's chains through a round, by turns with normal steps and with differences between chains.

    A difference between two other chains has the population's own shape, however ill-conditioned (ter Braak 2006). A
    straggler, which holds no mass, is also drawn towards one of the leaders. Each chain adapts its own scales, since
    chains on their way in, or in different modes, need very different ones. The scatter within each chain is taken in
    units of its own steps, so that all count alike.
    """

    allows_fp_errors = True  # far from the mass, a sound density may well overflow

    def __init__(self, factor: Array, flat: Array, rate: float, population: Population, first: int) -> None:
        super().__init__(factor, flat.shape, rate)
        self._own = slice(first, first + len(flat))
        self._gains = population.gains[self._own]
        # On a slope half of all steps are accepted, so a target near that would never lengthen them.
        is_travelling = (self._gains > population.gains.min()) | (not population.is_quiet)
        self._rates = np.where(is_travelling, min(rate, _MAX_TRAVELLING_RATE), rate)
        self._radius = _QUIET_TRUST_RADIUS if population.is_quiet else min(_TRUST_RADIUS, 1 + flat.shape[1])
        self._shared_gain = 2 * math.sqrt(population.gains.min())
        self._points = whitened(population.positions - np.median(population.positions, axis=0), factor)
        self._start = self._points[self._own].copy()
        self._scales = population.log_scales.copy()
        self._log_densities = None if population.log_densities is None else population.log_densities.copy()
        self._common_scale = math.exp(np.median(self._scales[0]))
        cycle = [_OWN_STEP, _DIFFERENCE, _COMMON_STEP if population.is_quiet else _OWN_STEP, _DIFFERENCE]
        self._kinds = [_OWN_STEP] if population.is_descending else cycle
        self._kind = _OWN_STEP
        self._path: list[Array] = []

    def propose(self, rng: Generator, log_densities: Array) -> Array:
        (count, size), points = self._position.shape, self._points
        steps, stretches = np.exp(self._scales[:, self._own])
        self._kind = self._kinds[len(self._path) % len(self._kinds)]
        if self._kind != _DIFFERENCE:
            return rng.standard_normal((count, size)) * (
                steps[:, None] if self._kind == _OWN_STEP else self._common_scale
            )
        first, second = rng.integers(len(points), size=(2, count))
        noise = points[first] - points[second]
        if self._log_densities is not None:
            self._log_densities[self._own] = log_densities
            self._pull_stragglers(rng, self._log_densities, noise)
        lengths = np.sqrt(np.vecdot(noise, noise))
        longest = self._radius * math.sqrt(size) * steps
        return noise * np.fmin(stretches * rng.uniform(0.5, 1.5, count), longest / lengths)[:, None]

    def _pull_stragglers(self, rng: Generator, log_densities: Array, noise: Array) -> None:
        """Add to each straggler's move the way to a chain from the highest quarter."""
        own, size = self._own, noise.shape[1]
        if log_densities.max() - log_densities[own].min() < _NEGLIGIBLE_LOG_MASS:
            return
        leaders = np.argsort(-log_densities, kind="stable")[rng.integers(-(-len(log_densities) // 4), size=len(noise))]
        ways, scales = self._points[leaders] - self._points[own], self._scales[0]
        distances = np.sqrt(np.vecdot(ways, ways))
        behind = holds_no_mass(
            log_densities[leaders] - log_densities[own], distances, scales[own], scales[leaders], size
        )
        noise[behind] += ways[behind]

    def observe(self, noise: Array, accepted: Array) -> None:
        if self._kind != _COMMON_STEP:
            scales = self._scales[self._kind, self._own]
            excess = accepted - self._rates
            scales += self._gains * excess + self._shared_gain * excess.mean()
            if self._kind == _DIFFERENCE:
                np.clip(scales, -MAX_LOG_SCALE, 0.0, out=scales)
        self._accepted += int(np.count_nonzero(accepted))
        self._position = self._position + noise * accepted[:, None]
        self._points[self._own] = self._start + self._position
        self._path.append(self._position)

    def statistics(self) -> dict[str, Any]:
        """What `Adaptation.statistics` gives, and under "log_scales" this lane's part of `Population.log_scales`."""
        path = np.array(self._path[:: 1 + len(self._path) // 16])
        path -= path.mean(axis=0)
        sizes = np.sqrt(np.square(path).sum(axis=(0, 2)))
        path /= np.where(sizes > 0, sizes, np.inf)[:, None]
        chains, size = self._position.shape
        return {
            "factor": self._factor,
            "log_scale": 0.0,
            "scatter": self._products(path.reshape(-1, size)),
            "worth": min(chains * min(max(2.5, len(self._path) / (3 * size + 3)), len(path)), self._accepted / 2),
            "log_scales": self._scales[:, self._own].copy(),
        }
