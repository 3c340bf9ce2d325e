"""A search for failure regions that does not follow the score, which may point away from the one that matters.

Inputs of standard deviation β/2.4 fall into any half-space at the distance β about once in 120 draws, in any
dimension. Each hit is then walked towards the origin, to a design point: its region's most likely input.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.rare.score import REACH, Score, joined
from mcdist.methods.steered import dimension
from mcdist.stats.codec import Array
from mcdist.streams.seeding import Stage

_DISTANCES_IN_DEVIATIONS = (3.2, 2.4, 1.6)
_BLIND_DEVIATIONS = (1.5, 2.0, 3.0, 4.5, 7.0, 10.0, 15.0)
_TURNS = 6
_BISECTIONS = 9
_SECANT = 0.1
# A point is taken to share a region with a design point if it lies about beyond the tangent plane there.
_BEYOND = 0.9
# Half-spaces whose squared distances differ by this much differ in probability by a factor near 1e5.
_NEGLIGIBLE = 22.0
_BATCH_VALUES = 2**20


@dataclass
class DesignPointSearch:
    """The state of the search. `centres` has a column for each design point so far."""

    plan: Plan
    seed: int
    samples: int  # at each deviation
    max_starts: int
    calls: int
    turns: bool  # whether a gradient, at one evaluation an input, is affordable
    centres: Array
    thorough: bool = True  # whether the last search seems to have found all that there is
    evaluations: int = 0
    _number: int = 0

    def follow(self, starts: Array, index: float) -> Pilot[Array]:
        """The new design points that points of the event lead to. `index` is the event's reliability index."""
        return self._admit((yield from self._walked(starts, _TURNS * self.turns)), index)

    def find_new(self, index: float | None) -> Pilot[Array]:
        """New design points, from widely spread inputs and from each axis."""
        deviations = [max(index / each, 1.2) for each in _DISTANCES_IN_DEVIATIONS] if index else _BLIND_DEVIATIONS
        calls = [
            functools.partial(_spread, self.plan, self._chunk(self.samples), each, self.centres, self.max_starts)
            for each in dict.fromkeys(deviations)
        ]
        radius = min(index + 2, REACH) if index else REACH
        axes = self._chunk(2 * dimension(self.plan) * self.turns)
        *spread, on_axes = yield [*calls, functools.partial(_axes, self.plan, axes, radius, self.centres)]
        starts = self._points(spread)
        ends = yield from self._walked(starts[:, : self.max_starts], _TURNS * self.turns)
        new = self._admit(joined([ends, self._points([on_axes])]), index or 0.0)
        # Regions that only one walker found suggest others that none did (Good 1953).
        lonely = (_beyond(new, ends).sum(axis=1) == 1).any()
        self.thorough = not lonely or starts.shape[1] < self.max_starts
        return new

    def _walked(self, starts: Array, turns: int) -> Pilot[Array]:
        if not starts.size:
            return starts
        groups = np.array_split(starts, min(self.calls, starts.shape[1]), axis=1)
        return self._points((yield [functools.partial(_walk, self.plan, self._chunk(0), g, turns) for g in groups]))

    def _admit(self, points: Array, index: float) -> Array:
        """Add the points that stand for a region of their own and are near enough to matter, nearest first."""
        known, squares = self.centres.shape[1], np.square(points).sum(axis=0)
        nearest = min(squares.min(initial=np.inf), np.square(self.centres).sum(axis=0).min(initial=np.inf))
        order = np.argsort(squares, kind="stable")
        points = points[:, order[squares[order] < max(nearest, index**2) + _NEGLIGIBLE]]
        points = points[:, ~_beyond(self.centres, points).any(axis=0)]
        while points.size:
            self.centres = joined([self.centres, points[:, :1]])
            points = points[:, 1:][:, ~_beyond(points[:, :1], points[:, 1:])[0]]
        return self.centres[:, known:]

    def _points(self, results: list[Any]) -> Array:
        self.evaluations += sum(evaluations for _, evaluations in results)
        return joined(points for points, _ in results)

    def _chunk(self, n: int) -> Chunk:
        self._number += 1
        return Chunk(self.seed, 1, self._number, n, Stage.CROSS_ENTROPY)


def _beyond(centres: Array, points: Array) -> Any:
    return centres.T @ points >= _BEYOND * np.square(centres).sum(axis=0)[:, None]


def _spread(
    plan: Plan, chunk: Chunk, deviation: float, centres: Array, most: int, model: BoundModel
) -> tuple[Array, int]:
    score = Score(model, plan, chunk)
    inputs = (deviation * chunk.own_rng().standard_normal((score.dimension, chunk.n))).clip(-REACH, REACH)
    inputs = inputs[:, ~_beyond(centres, inputs).any(axis=0)]
    return inputs[:, np.flatnonzero(score.far_out(inputs) > score.threshold)[:most]], score.evaluations


def _axes(plan: Plan, chunk: Chunk, radius: float, centres: Array, model: BoundModel) -> tuple[Array, int]:
    """Where one input alone causes the event, as in a series system or a sum of heavy-tailed terms."""
    score = Score(model, plan, chunk)
    axes = radius * np.eye(score.dimension, chunk.n // 2)
    inputs = joined([axes, -axes])
    inputs = inputs[:, ~_beyond(centres, inputs).any(axis=0)]
    return _drawn_in(score, inputs[:, score.far_out(inputs) > score.threshold]), score.evaluations


def _walk(plan: Plan, chunk: Chunk, starts: Array, turns: int, model: BoundModel) -> tuple[Array, int]:
    """Move points of the event towards the origin, keeping them in the event.

    Each turn adds the tangent plane at a point of the boundary, and heads for the nearest point beyond all planes
    so far. Where it leaves the event, it has found the next plane, so corners are found too (Veinott 1967).
    The gradient's direction, and one half-way to it, serve boundaries that curve towards the origin.
    """
    score = Score(model, plan, chunk)
    best = probe = _drawn_in(score, np.ascontiguousarray(starts))
    columns, planes = np.arange(best.shape[1]), list[tuple[Array, Array]]()
    for _ in range(turns):
        radius = np.linalg.norm(best, axis=0)
        planes.append(_tangent(score, probe))
        corner, uphill = _nearest_beyond(planes), planes[-1][0]
        tried = joined([1.03 * corner, radius * uphill, radius * _unit(uphill + _unit(best))])
        inside = (score.far_out(tried) > score.threshold) & tried.any(axis=0)
        blocked = np.flatnonzero(~inside[: len(columns)])
        # Starting a little way inside keeps the path off the faces that are already known.
        tried[:, blocked] = _drawn_in(score, 1.03 * best[:, blocked], tried[:, blocked])
        probe = tried[:, : len(columns)].copy()
        inside[blocked] = score.far_out(probe[:, blocked]) > score.threshold
        tried[:, inside] = _drawn_in(score, tried[:, inside])
        radii = np.where(inside, np.linalg.norm(tried, axis=0), np.inf).reshape(3, -1)
        nearer = radii.min(axis=0) < radius
        best = np.where(nearer, tried[:, radii.argmin(axis=0) * len(columns) + columns], best)
        probe = np.where(np.isin(columns, blocked), probe, best)
        if (np.linalg.norm(best, axis=0) < 1.02 * np.linalg.norm(corner, axis=0)).all() and len(planes) > 1:
            break
    return best, score.evaluations


def _drawn_in(score: Score, points: Array, ends: Any = 0.0) -> Array:
    """Points of the event, moved to its boundary along the line to `ends`, which lie outside it."""
    share, spans = np.ones(points.shape[1]), points - ends
    for halving in range(1, _BISECTIONS + 1 if points.size else 0):
        nearer = share - 0.5**halving
        share = np.where(score.far_out(ends + spans * nearer) > score.threshold, nearer, share)
    return ends + spans * share


def _tangent(score: Score, points: Array) -> tuple[Array, Array]:
    """The plane where the score, taken as linear, meets the threshold: its normal, and its distance from 0."""
    size = score.dimension
    steps, group = _SECANT * np.eye(size, size + 1, 1), max(1, _BATCH_VALUES // size**2)
    batches = (points[:, None, at : at + group] + steps[:, :, None] for at in range(0, points.shape[1], group))
    scores = joined(score.far_out(batch.reshape(size, -1)).reshape(size + 1, -1) for batch in batches)
    with np.errstate(all="ignore"):
        rises = np.nan_to_num(scores[1:] - scores[0], posinf=0.0, neginf=0.0)
        largest = np.maximum(np.abs(rises).max(axis=0), 1e-300)
        normal = _unit(rises / largest)
        ahead = _SECANT * (score.threshold - scores[0]) / (normal * rises).sum(axis=0)
    return normal, (normal * points).sum(axis=0) + np.nan_to_num(ahead, posinf=0.0, neginf=0.0).clip(-REACH, REACH)


def _nearest_beyond(planes: list[tuple[Array, Array]]) -> Array:
    """For each column, the shortest u with normal·u ≥ distance for every plane (Hildreth 1957)."""
    point, pushes = np.zeros_like(planes[0][0]), np.zeros((len(planes), planes[0][0].shape[1]))
    for _ in range(len(planes) + 1):
        for push, (normal, distance) in zip(pushes, planes, strict=True):
            change = np.maximum(distance - (normal * point).sum(axis=0), -push)
            push += change
            point += change * normal
    return point


def _unit(vectors: Array) -> Array:
    """Columns of length 1, or 0 for those that are only rounding error."""
    lengths = np.linalg.norm(vectors, axis=0)
    return vectors / np.where(lengths > 1e-6, lengths, np.inf)
