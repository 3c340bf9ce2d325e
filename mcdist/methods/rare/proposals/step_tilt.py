"""A proposal for paths: the steps are drawn from a tilted law, up to a random last step.

A walk, a queue or a surplus reaches a far level by drifting, for as long as that takes (Siegmund 1976). The weight
should then count only the steps before it arrives, but a vectorised model does not show when each row did. So the last
tilted step K is drawn too, and the weight is that of the mixture over K. That needs no knowledge of the path, and costs
a factor of about 10 in variance.

One tilt has infinite variance where the path can linger at a boundary, as in a network of queues (Glasserman and Kou
1995). So the tilt may switch between a few phases, as a hidden Markov chain. In each it is constant on pieces of an
input's range, which suits a test such as `u < p` as well as a smooth law. It is fitted by Baum and Welch's method.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mcdist.methods.rare.proposals.gaussian_mixture import james_stein
from mcdist.methods.rare.proposals.pieces import CELLS, draw_within, fitted_cuts, fitted_shares, free_count, masses
from mcdist.methods.rare.proposals.step_axes import cells_along, fitted_axes
from mcdist.stats.codec import Array, storable
from mcdist.stats.moments import Indices

_ITERATIONS, _PHASE_ITERATIONS = 4, 12
_BANDWIDTH = 0.2  # of the smoothing of log K
_BROAD_SHARE = 0.15  # of K, spread over all steps, since the longest paths have the largest weights
_PHASES, _STAYING = 4, 0.9
_PRIOR_STEPS = 8.0  # that pull each phase towards the overall tilt
_MAX_FITTED_VALUES = 2**19


class _Forward(NamedTuple):
    """The forward pass over some paths. The axes are the step, the phase where there is one, and the path."""

    log_ratio: Array  # of the tilted steps' density over their own
    last_steps: Array  # the chance of each K, given the path
    phases: list[Array]  # the chance of each phase, given the steps so far
    scales: Array  # each step's density ratio, given those before it


@storable("step tilt")
@dataclass(frozen=True, eq=False)
class StepTilt:
    """The proposal.

    Attributes
    ----------
    rows
        The inputs that the steps take, (numbers in a step, steps).
    axes
        An orthogonal matrix that is applied to each step's numbers first, which leaves their own law as it is.
    cuts, shares
        For each number in a step: its pieces, and the probability of each in each phase, (phases, pieces).
    starts, switches
        The probabilities of the first phase, and of going from each phase to each.
    last_steps
        The probability that K is 1, 2, ...
    shift
        The mean of every input: 0 for those of the steps, since they are tilted instead.
    defensive
        The share of samples drawn from the inputs' own law.
    """

    rows: Indices
    axes: Array
    cuts: tuple[Indices, ...]
    shares: tuple[Array, ...]
    starts: Array
    switches: Array
    last_steps: Array
    shift: Array
    defensive: float = 0.02

    @property
    def parameter_count(self) -> int:
        """The number of probabilities that were fitted, those of K aside."""
        laws = zip(self.cuts, self.shares, strict=True)
        return sum(len(shares) * free_count(cuts) for cuts, shares in laws) + self.switches.size

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """n independent samples, as columns, in order of their last tilted step."""
        inputs = rng.standard_normal((len(self.shift), n))
        last = rng.choice(len(self.last_steps), n, p=self.last_steps) + 1
        last = np.sort(np.where(rng.random(n) < self.defensive, 0, last))[::-1]
        moved = np.flatnonzero(self.shift)
        inputs[moved] += self.shift[moved, None] * (last > 0)
        steps, columns = np.nonzero(np.arange(last[0])[:, None] < last)
        phases = self._draw_phases(rng, np.bincount(steps))
        laws = zip(self.cuts, self.shares, strict=True)
        tilted = [draw_within(rng, cuts, _pick(shares, phases, rng)) for cuts, shares in laws]
        inputs[self.rows[:, steps], columns] = self.axes.T @ np.stack(tilted)
        return inputs

    def _draw_phases(self, rng: np.random.Generator, counts: Indices) -> Indices:
        """The phases of the first `counts[t]` paths at each step t, end to end."""
        if len(self.starts) == 1 or not len(counts):
            return np.zeros(counts.sum(), np.int64)
        phases, edges = [rng.choice(len(self.starts), counts[0], p=self.starts)], self.switches.cumsum(axis=1).T[:-1]
        for count in counts[1:]:
            phases.append((rng.random(count) > edges[:, phases[-1][:count]]).sum(axis=0))
        return np.concatenate(phases)

    def log_weights(self, points: Array) -> Array:
        """The logarithm of the inputs' own density over the proposal's."""
        tilted = self._forward(self._pieces(points), keeps_phases=False).log_ratio
        tilted += self.shift @ points - self.shift @ self.shift / 2
        return -np.logaddexp(tilted + math.log1p(-self.defensive), math.log(self.defensive))

    def _pieces(self, points: Array) -> list[Indices]:
        """The piece of each number in a step, (steps, paths)."""
        cells = cells_along(self.axes, points[self.rows])
        tables = (np.repeat(np.arange(len(cuts) - 1), np.diff(cuts)) for cuts in self.cuts)
        return [table[own] for table, own in zip(tables, cells, strict=True)]

    @functools.cached_property
    def _ratios(self) -> list[Array]:
        return [shares / masses(cuts) for cuts, shares in zip(self.cuts, self.shares, strict=True)]

    def _step_ratios(self, pieces: list[Indices], step: int) -> Array:
        """A step's tilted density over its own, in each phase."""
        ratios = (table.take(own[step], axis=1) for table, own in zip(self._ratios, pieces, strict=True))
        return functools.reduce(np.multiply, ratios)

    def _forward(self, pieces: list[Indices], keeps_phases: bool) -> _Forward:
        phases: list[Array] = []
        if len(self.starts) == 1:
            scales = functools.reduce(np.multiply, (r[0][own] for r, own in zip(self._ratios, pieces, strict=True)))
        else:
            scales, chances = np.empty(pieces[0].shape), self.starts[:, None]
            for step, scale in enumerate(scales):
                chances = chances * self._step_ratios(pieces, step)
                chances /= chances.sum(axis=0, out=scale)
                phases += [chances] * keeps_phases
                chances = self.switches.T @ chances
        logs = np.cumsum(np.log(scales), axis=0) + np.log(self.last_steps)[:, None]
        top = logs.max(axis=0, initial=-np.inf)
        last_steps = np.exp(np.maximum(logs - top, -700))
        return _Forward(top + np.log(totals := last_steps.sum(axis=0)), last_steps / totals, phases, scales)

    @classmethod
    def fitted(
        cls, rows: Indices, points: Array, weights: Array, count: float, start: "StepTilt | int", rotated: bool = False
    ) -> "StepTilt":
        """The fit of one phase to weighted points that are worth `count` independent ones. The weights add up to 1.

        It starts from an earlier tilt, or from a guess of K. If it is `rotated`, its first axis is the steps' drift,
        which suits a comparison of two draws, such as a race between an arrival and a service.
        """
        points, weights = _thinned(points, weights, rows.size)
        steps, shift = points[rows], points @ weights
        shift[rows] = 0
        shift = james_stein(shift, (len(shift) - rows.size) / count)
        tilt, guess = (None, start) if isinstance(start, int) else (start, 0)
        chances = np.outer(np.arange(1, rows.shape[1] + 1) == guess, weights)
        for _ in range(_ITERATIONS):
            if tilt is not None:
                chances = tilt._forward(tilt._pieces(points), keeps_phases=False).last_steps * weights
            in_use = count * np.cumsum(chances[::-1], axis=0)[::-1].ravel()
            axes = fitted_axes(steps.reshape(len(rows), -1), in_use) if rotated else np.eye(len(rows))
            counts = [np.bincount(own.ravel(), in_use, CELLS) for own in cells_along(axes, steps)]
            cuts = tuple(map(fitted_cuts, counts))
            sums = ((np.add.reduceat(own, cut[:-1]), cut) for own, cut in zip(counts, cuts, strict=True))
            last_steps = _smoothed(chances.sum(axis=1), _BROAD_SHARE if tilt else 1.0)
            shares = tuple(fitted_shares(*one)[None] for one in sums)
            tilt = cls(rows, axes, cuts, shares, np.ones(1), np.ones((1, 1)), last_steps, shift)
        assert tilt is not None
        return tilt

    def with_phases(self, points: Array, weights: Array, count: float, rng: np.random.Generator) -> "StepTilt":
        """Split this tilt of one phase into several, and fit those to the same points.

        They start as the inputs' own law, this tilt, and two random variations that differ in opposite ways.
        """
        shares = []
        for cuts, (tilted,) in zip(self.cuts, self.shares, strict=True):
            change = np.exp(0.7 * rng.standard_normal(len(tilted)).cumsum() / math.sqrt(len(tilted) / 3))
            shares.append(_normalized(np.stack([masses(cuts), tilted, tilted * change, tilted / change])))
        switches = _normalized(np.eye(_PHASES) * _STAYING + (1 - _STAYING) / _PHASES)
        tilt = replace(self, shares=tuple(shares), starts=np.full(_PHASES, 1 / _PHASES), switches=switches)
        return tilt.refitted(points, weights, count)

    def refitted(self, points: Array, weights: Array, count: float) -> "StepTilt":
        """Fit the phases of this tilt again, with its pieces."""
        points, weights = _thinned(points, weights, self.rows.size)
        tilt, pieces = self, self._pieces(points)
        for _ in range(_PHASE_ITERATIONS):
            tilt = tilt._improved(pieces, count * weights)
        return tilt

    def _improved(self, pieces: list[Indices], weights: Array) -> "StepTilt":
        """One iteration of Baum and Welch's method. The `weights` add up to the effective number of paths."""
        _, last_steps, phases, scales = self._forward(pieces, keeps_phases=True)
        last_steps, switches, later = last_steps * weights, np.zeros_like(self.switches), np.zeros_like(phases[0])
        for step in reversed(range(len(phases))):
            switches += phases[step] @ later.T
            backward = last_steps[step] + self.switches @ later
            later = backward * self._step_ratios(pieces, step) / scales[step]
            phases[step] = phases[step] * backward
        in_use, shares = np.stack(phases, axis=1).reshape(len(self.starts), -1), []
        for own, cuts in zip(pieces, self.cuts, strict=True):
            counts: Any = np.stack([np.bincount(own.ravel(), row, len(cuts) - 1) for row in in_use])
            counts = counts + _PRIOR_STEPS * _normalized(counts.sum(axis=0) + masses(cuts))
            shares.append(np.stack([fitted_shares(row, cuts) for row in counts]))
        starts, switches = _normalized(phases[0].sum(axis=1) + 1), _normalized(switches * self.switches + 0.5)
        last = _smoothed(last_steps.sum(axis=1), _BROAD_SHARE)
        return replace(self, shares=tuple(shares), starts=starts, switches=switches, last_steps=last)


def _normalized(counts: Array) -> Array:
    return counts / counts.sum(axis=-1, keepdims=True)


def _pick(shares: Array, phases: Indices, rng: np.random.Generator) -> Indices:
    """Draw a piece for each entry of `phases`. One search serves all phases, each in a unit interval of its own."""
    edges = shares.cumsum(axis=1)
    edges[:, -1] = 1
    found = (edges + np.arange(len(shares))[:, None]).ravel().searchsorted(phases + rng.random(len(phases)), "right")
    return np.minimum(found - phases * shares.shape[1], shares.shape[1] - 1)


def _thinned(points: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Thin the points by systematic resampling, if there are too many to fit to quickly."""
    if len(weights) <= (count := max(_MAX_FITTED_VALUES // size, 256)):
        return points, weights
    picks = weights.cumsum().searchsorted((np.arange(count) + 0.5) / count).clip(0, len(weights) - 1)
    kept, copies = np.unique(picks, return_counts=True)
    return points[:, kept], copies / count


def _smoothed(counts: Array, broad_share: float) -> Array:
    """The law of K from its counts: smoothed on a log scale, and with a share that is spread over all steps."""
    logs = np.log(np.arange(len(counts)) + 3.0)
    seen = np.flatnonzero(counts > 1e-4 * counts.max())
    kernel = _normalized(np.exp(-0.5 * np.square((logs - logs[seen, None]) / _BANDWIDTH)))
    broad = _normalized(1 / (np.arange(len(counts)) + 6))
    return (1 - broad_share) * _normalized(counts[seen] @ kernel) + broad_share * broad
