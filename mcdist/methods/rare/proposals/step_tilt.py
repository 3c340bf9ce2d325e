"""A proposal for paths: every step is drawn from one tilted law, up to a random last step.

A walk, a queue or a surplus reaches a far level by drifting, for as long as that takes (Siegmund 1976). The weight
should then count only the steps before it arrives, but a vectorised model does not show when each row did. So the last
tilted step K is drawn too, and the weight is that of the mixture over K. It needs no knowledge of the path, and costs a
factor of about 10 in variance. The tilt is constant on a few pieces of each input's range, which suits a test such as
`u < p` as well as a smooth law. It is fitted by expectation and maximisation, with K as the hidden variable.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.methods.rare.proposals.gaussian_mixture import james_stein
from mcdist.stats.codec import Array, storable
from mcdist.stats.moments import Indices
from mcdist.streams.inversion.inverses import special

_CELLS, _REACH = 4096, 6.0
_EDGES = np.concatenate([[-np.inf], np.linspace(-_REACH, _REACH, _CELLS + 1)[1:-1], [np.inf]])
_MAX_PIECES, _MIN_PIECE_COUNT = 32, 3
_MIN_GAIN = 6.0  # in log-likelihood, for one more piece
_FIRST_STEPS = 6  # which every path is taken to use, until more is known
_ITERATIONS = 5
_BANDWIDTH = 0.2  # of the smoothing of log K
_BROAD_SHARE = 0.15  # of K, spread over all steps, since the longest paths have the largest weights


def _cells(points: Array) -> Indices:
    return ((points + _REACH) * (_CELLS / (2 * _REACH))).clip(0, _CELLS - 1).astype(np.int64)


def _masses(edges: Array) -> Array:
    """The standard normal probability between neighbouring edges, from the nearer tail."""
    return np.where(edges[:-1] >= 0, -np.diff(special().ndtr(-edges)), np.diff(special().ndtr(edges)))


@storable("step tilt")
@dataclass(frozen=True, eq=False)
class StepTilt:
    """The proposal.

    Attributes
    ----------
    rows
        The inputs that the steps take, (numbers in a step, steps).
    cuts, shares
        For each number in a step: the cells at which its pieces begin, and the last ends; and each piece's probability.
    last_steps
        The probability that K is 1, 2, ...
    shift
        The mean of every input: 0 for those of the steps, since they are tilted instead.
    defensive
        The share of samples drawn from the inputs' own law.
    """

    rows: Indices
    cuts: tuple[Indices, ...]
    shares: tuple[Array, ...]
    last_steps: Array
    shift: Array
    defensive: float = 0.02

    @functools.cached_property
    def _log_ratios(self) -> list[Array]:
        """For each number in a step, the logarithm of the tilted density over its own, in each cell."""
        pairs = zip(self.cuts, self.shares, strict=True)
        return [np.repeat(np.log(shares / _masses(_EDGES[cuts])), np.diff(cuts)) for cuts, shares in pairs]

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """n independent samples, as columns."""
        inputs = rng.standard_normal((len(self.shift), n))
        last = rng.choice(len(self.last_steps), n, p=self.last_steps) + 1
        last[rng.random(n) < self.defensive] = 0
        moved = np.flatnonzero(self.shift)
        inputs[moved] += self.shift[moved, None] * (last > 0)
        steps, columns = np.nonzero(np.arange(last.max())[:, None] < last)
        for rows, cuts, shares in zip(self.rows, self.cuts, self.shares, strict=True):
            edges, pieces = _EDGES[cuts], rng.choice(len(shares), len(steps), p=shares)
            signs = np.where(edges[:-1] >= 0, -1.0, 1.0)  # an upper piece is drawn as its mirror image
            starts = special().ndtr(np.where(signs < 0, -edges[1:], edges[:-1]))
            below = starts[pieces] + _masses(edges)[pieces] * rng.random(len(steps))
            inputs[rows[steps], columns] = signs[pieces] * special().ndtri(below.clip(1e-300, 1 - 2.0**-53))
        return inputs

    def _by_last_step(self, cells: Indices) -> tuple[Array, Array]:
        """The logarithm of the tilted steps' density ratio, and the chance of each K given the sample."""
        logs = sum(ratios[own] for ratios, own in zip(self._log_ratios, cells, strict=True))
        logs = np.cumsum(logs, axis=0) + np.log(self.last_steps)[:, None]
        top = logs.max(axis=0, initial=-np.inf)
        chances = np.exp(np.maximum(logs - top, -700))
        return top + np.log(totals := chances.sum(axis=0)), chances / totals

    def log_weights(self, points: Array) -> Array:
        """The logarithm of the inputs' own density over the proposal's."""
        tilted = self._by_last_step(_cells(points[self.rows]))[0] + self.shift @ points - self.shift @ self.shift / 2
        return -np.logaddexp(tilted + math.log1p(-self.defensive), math.log(self.defensive))

    @classmethod
    def fitted(cls, rows: Indices, points: Array, weights: Array, count: float, start: "StepTilt | None") -> "StepTilt":
        """The fit to weighted points that are worth `count` independent ones. The weights add up to 1."""
        cells, steps = _cells(points[rows]), np.arange(1, rows.shape[1] + 1)
        shift = points @ weights
        shift[rows] = 0
        shift = james_stein(shift, (len(shift) - rows.size) / count)
        broad = 1 / (steps + _FIRST_STEPS) / (1 / (steps + _FIRST_STEPS)).sum()
        kernel = np.exp(-0.5 * np.square(np.log(np.divide.outer(steps + 2, steps + 2)) / _BANDWIDTH))
        tilt, last_steps, in_use = start, broad, np.outer(steps <= _FIRST_STEPS, weights)
        for _ in range(_ITERATIONS):
            if tilt is not None:
                chances = tilt._by_last_step(cells)[1] * weights
                in_use = np.cumsum(chances[::-1], axis=0)[::-1]
                smoothed = (kernel / kernel.sum(axis=0) * chances.sum(axis=1)).sum(axis=1)
                last_steps = (1 - _BROAD_SHARE) * smoothed / smoothed.sum() + _BROAD_SHARE * broad
            pieces = [_pieces(count * np.bincount(own.ravel(), in_use.ravel(), _CELLS)) for own in cells]
            cuts, shares = zip(*pieces, strict=True)
            tilt = cls(rows, cuts, shares, last_steps, shift)
        assert tilt is not None
        return tilt


def _pieces(counts: Any) -> tuple[Indices, Array]:
    """Cut the cells into pieces of constant tilt, by binary segmentation. Returns the cuts and the pieces' shares.

    One sample's worth of the input's own law is added, so that no piece is left empty.
    """
    masses = _masses(_EDGES)
    counts = counts + masses

    def best_cut(start: int, stop: int) -> tuple[float, int]:
        if stop - start < 2:
            return 0.0, start
        own = np.stack([counts[start:stop], masses[start:stop]])
        left, right = own.cumsum(axis=1)[:, :-1], own[:, ::-1].cumsum(axis=1)[:, -2::-1]
        whole = own.sum(axis=1)
        gains = sum(side[0] * np.log(side[0] / side[1] * whole[1] / whole[0]) for side in (left, right))
        # A cut far out would isolate a single sample.
        seen_or_due = (np.maximum(side[0], side[1] * whole[0] / whole[1]) for side in (left, right))
        gains = np.where(np.minimum(*seen_or_due) > _MIN_PIECE_COUNT, gains, 0)
        return float(gains.max()), start + 1 + int(gains.argmax())

    found = {(0, _CELLS): best_cut(0, _CELLS)}
    while len(found) < _MAX_PIECES:
        (start, stop), (gain, cut) = max(found.items(), key=lambda item: item[1])
        if gain < _MIN_GAIN:
            break
        del found[start, stop]
        found |= {(start, cut): best_cut(start, cut), (cut, stop): best_cut(cut, stop)}
    cuts = np.array([*sorted(start for start, _ in found), _CELLS])
    shares = np.add.reduceat(counts, cuts[:-1]) + _masses(_EDGES[cuts])
    return cuts, shares / shares.sum()
