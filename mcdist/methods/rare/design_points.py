"""A search for failure regions that does not follow the score, which may point away from the one that matters.

Inputs of standard deviation β/2.4 fall into any half-space at the distance β about once in 120 draws, in any
dimension. Each hit is then moved towards the origin, to a design point: its region's most likely input.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot, PilotCall
from mcdist.methods.rare.score import DESIGN_POINT_LANE, MAX_INPUT, Score, joined, score_dimension
from mcdist.stats.codec import Array
from mcdist.stats.moments import Indices
from mcdist.streams.seeding import Stage

_Found = tuple[Array, int]  # a pilot call's points, and its number of evaluations
_DISTANCES_IN_DEVIATIONS = (3.2, 2.4, 1.6)
BLIND_DEVIATIONS = (1.5, 2.0, 3.0, 4.5, 7.0, 10.0, 15.0)
_ITERATIONS = 6
_BISECTIONS = 9
_SECANT_STEP = 0.1
_SIGN_STEP, _FRAMES = 0.15, 2
_JUST_OUTSIDE = (0.997, 0.994)  # shares of a boundary point's radius, beyond the error of the bisections
# A point is taken to share a region with a design point if it lies about beyond the tangent plane there.
_PLANE_SHARE = 0.9
_TRANSLATED_PLANE_SHARE = 0.98  # stricter, since these regions are not refitted to cover their neighbours
# Half-spaces whose squared distances differ by this much differ in probability by a factor near 1e5.
_MAX_SQUARE_GAP = 22.0
_MAX_BATCH_VALUES = 2**20
_MAX_TRANSLATIONS = 240


@dataclass
class DesignPointSearch:
    """The state of the search. `centres` has a column for each design point so far."""

    plan: Plan
    seed: int
    samples: int  # at each deviation
    max_starts: int
    calls: int
    use_gradients: bool  # whether a gradient, at one evaluation per input, is affordable
    centres: Array
    may_jump: bool = False  # whether the score may jump at the event's boundary, so that it has no gradient there
    thorough: bool = True  # whether the last search seems to have found all that there is
    evaluations: int = 0
    _chunks_used: int = 0

    def search_from(self, starts: Array, index: float) -> Pilot[Array]:
        """Add and return the new design points that `starts`, in the event, lead to. `index` is the event's β."""
        return self._add_centres((yield from self._descend_all(starts)), index)

    def find_new(self, index: float | None) -> Pilot[Array]:
        """Add and return new design points, starting from widely spread inputs and from each axis.

        `index` is the event's reliability index β, or None if that is not known yet.
        """
        deviations = [max(index / ratio, 1.2) for ratio in _DISTANCES_IN_DEVIATIONS] if index else BLIND_DEVIATIONS
        calls = [
            functools.partial(_wide_hits, self.plan, self._chunk(self.samples), sigma, self.centres, self.max_starts)
            for sigma in dict.fromkeys(deviations)
        ]
        *spread, on_axes = yield [*calls, self._axis_call(index)]
        starts = self._gather(spread)
        ends = yield from self._descend_all(starts[:, : self.max_starts])
        new = self._add_centres(joined([ends, self._gather([on_axes])]), index or 0.0)
        # Regions that only one starting point led to suggest others that none led to (Good 1953).
        found_once = (beyond(new, ends).sum(axis=1) == 1).any()
        self.thorough = not found_once or starts.shape[1] < self.max_starts
        return new

    def translate(self, rows: Indices, index: float) -> Pilot[None]:
        """Add the design points that a known one gives when it is moved in time. `rows` are the inputs of each step.

        A process may first pass a level at any step, which makes more regions than a search could find one by one.
        """
        squares, steps = np.square(self.centres).sum(axis=0), rows.shape[1]
        lateness = (np.square(self.centres[rows]).sum(axis=0).T @ np.arange(steps)) / squares
        centre = self.centres[:, np.argmax(np.where(squares < squares.min() + 1, lateness, -1))]
        lags = np.arange(1 - steps, steps, -(-steps // _MAX_TRANSLATIONS))
        moved = np.repeat(centre[:, None], len(lags), axis=1)
        moved[rows] = np.pad(centre[rows], ((0, 0), (steps, steps)))[:, steps + np.arange(steps)[:, None] - lags]
        lengths = np.linalg.norm(moved, axis=0)
        moved = moved[:, lengths > 0.5 * squares.min() ** 0.5] / lengths[lengths > 0.5 * squares.min() ** 0.5]
        points = min((squares.min() + _MAX_SQUARE_GAP / 2) ** 0.5, MAX_INPUT) * moved
        ends = yield [functools.partial(_boundary_hits, self.plan, self._chunk(0), points)]
        self._add_centres(self._gather(ends), index, _TRANSLATED_PLANE_SHARE)

    def on_axes(self, index: float) -> Pilot[Array]:
        """The points of the event's boundary where one input alone causes it, if gradients are affordable."""
        return self._gather((yield [self._axis_call(index)]))

    def _axis_call(self, index: float | None) -> PilotCall:
        """The call of `_axis_hits` that looks a little beyond the reliability index, or else as far as it can."""
        axes = self._chunk(2 * score_dimension(self.plan) * self.use_gradients)
        radius = min(index + 2, MAX_INPUT) if index else MAX_INPUT
        return functools.partial(_axis_hits, self.plan, axes, radius, self.centres)

    def _descend_all(self, starts: Array) -> Pilot[Array]:
        """Move each start towards a design point, in one round of `_descend` calls."""
        if not starts.size:
            return starts
        groups = np.array_split(starts, min(self.calls, starts.shape[1]), axis=1)
        iterations = _ITERATIONS if self.use_gradients else 0
        results = yield [
            functools.partial(_descend, self.plan, self._chunk(0), group, iterations, self.may_jump) for group in groups
        ]
        return self._gather(results)

    def _add_centres(self, points: Array, index: float, share: float = _PLANE_SHARE) -> Array:
        """Add and return the points that lie in a new region and are near enough to matter, nearest first."""
        known, squares = self.centres.shape[1], np.square(points).sum(axis=0)
        nearest = min(squares.min(initial=np.inf), np.square(self.centres).sum(axis=0).min(initial=np.inf))
        order = np.argsort(squares, kind="stable")
        points = points[:, order[squares[order] < max(nearest, index**2) + _MAX_SQUARE_GAP]]
        points = points[:, ~beyond(self.centres, points, share).any(axis=0)]
        while points.size:
            self.centres = joined([self.centres, points[:, :1]])
            points = points[:, 1:][:, ~beyond(points[:, :1], points[:, 1:], share)[0]]
        return self.centres[:, known:]

    def _gather(self, results: list[_Found]) -> Array:
        """Join the points that pilot calls returned, and count their evaluations."""
        self.evaluations += sum(evaluations for _, evaluations in results)
        return joined(points for points, _ in results)

    def _chunk(self, n: int) -> Chunk:
        """A chunk of n samples, on a stream that the search has not used yet."""
        self._chunks_used += 1
        return Chunk(self.seed, DESIGN_POINT_LANE, self._chunks_used, n, Stage.CROSS_ENTROPY)


def beyond(centres: Array, points: Array, share: float = _PLANE_SHARE) -> Any:
    """Whether each point lies about beyond the tangent plane at each centre: (centres, points)."""
    return centres.T @ points >= share * np.square(centres).sum(axis=0)[:, None]


def _wide_hits(plan: Plan, chunk: Chunk, deviation: float, centres: Array, limit: int, model: BoundModel) -> _Found:
    """A pilot call: draw inputs with the spread `deviation`, and return up to `limit` hits outside known regions."""
    score = Score(model, plan, chunk)
    inputs = (deviation * chunk.own_rng().standard_normal((score.dimension, chunk.n))).clip(-MAX_INPUT, MAX_INPUT)
    inputs = inputs[:, ~beyond(centres, inputs).any(axis=0)]
    return inputs[:, np.flatnonzero(score.try_scores(inputs) > score.threshold)[:limit]], score.evaluations


def _axis_hits(plan: Plan, chunk: Chunk, radius: float, centres: Array, model: BoundModel) -> _Found:
    """A pilot call: find the boundary points outside the known regions where one input alone causes the event.

    Series systems and sums of heavy-tailed terms fail in this way.
    """
    axes = radius * np.eye(len(centres), chunk.n // 2)
    inputs = joined([axes, -axes])
    return _boundary_hits(plan, chunk, inputs[:, ~beyond(centres, inputs).any(axis=0)], model)


def _boundary_hits(plan: Plan, chunk: Chunk, inputs: Array, model: BoundModel) -> _Found:
    """A pilot call: move those of the `inputs` that are in the event to its boundary, towards the origin."""
    score = Score(model, plan, chunk)
    return _to_boundary(score, inputs[:, score.try_scores(inputs) > score.threshold]), score.evaluations


def _descend(plan: Plan, chunk: Chunk, starts: Array, iterations: int, may_jump: bool, model: BoundModel) -> _Found:
    """A pilot call: move points of the event towards the origin, keeping them in the event.

    Each iteration adds the tangent plane at a point of the boundary, and heads for the nearest point beyond all planes
    so far. Where it leaves the event, it has found the next plane, so corners are found too (Veinott 1967).
    The gradient's direction, and one half-way to it, serve boundaries that curve towards the origin.
    """
    score, rng = Score(model, plan, chunk), chunk.own_rng()
    best = probe = _to_boundary(score, np.ascontiguousarray(starts))
    columns, planes = np.arange(best.shape[1]), list[tuple[Array, Array]]()
    for _ in range(iterations):
        radius = np.linalg.norm(best, axis=0)
        planes.append(_tangent_across_jumps(score, probe, rng) if may_jump else _tangent(score, probe))
        corner, uphill = _nearest_beyond(planes), planes[-1][0]
        tried = joined([1.03 * corner, radius * uphill, radius * _normalized(uphill + _normalized(best))])
        inside = (score.try_scores(tried) > score.threshold) & tried.any(axis=0)
        blocked = np.flatnonzero(~inside[: len(columns)])
        # Starting a little way inside keeps the path off the faces that are already known.
        tried[:, blocked] = _to_boundary(score, 1.03 * best[:, blocked], tried[:, blocked])
        probe = tried[:, : len(columns)].copy()
        inside[blocked] = score.try_scores(probe[:, blocked]) > score.threshold
        tried[:, inside] = _to_boundary(score, tried[:, inside])
        radii = np.where(inside, np.linalg.norm(tried, axis=0), np.inf).reshape(3, -1)
        nearer = radii.min(axis=0) < radius
        best = np.where(nearer, tried[:, radii.argmin(axis=0) * len(columns) + columns], best)
        probe = np.where(np.isin(columns, blocked), probe, best)
        if (np.linalg.norm(best, axis=0) < 1.02 * np.linalg.norm(corner, axis=0)).all() and len(planes) > 1:
            break
    return best, score.evaluations


def _to_boundary(score: Score, points: Array, ends: Any = 0.0) -> Array:
    """Move points of the event to its boundary, by bisection along the line to `ends`, which lie outside it."""
    share, spans = np.ones(points.shape[1]), points - ends
    for halving in range(1, _BISECTIONS + 1 if points.size else 0):
        nearer = share - 0.5**halving
        share = np.where(score.try_scores(ends + spans * nearer) > score.threshold, nearer, share)
    return ends + spans * share


def _scores_around(score: Score, points: Array, steps: Array) -> Array:
    """The score after each step from each point, (steps, points), evaluated in batches that bound the memory."""
    size, count = steps.shape
    group = max(1, _MAX_BATCH_VALUES // size**2)
    batches = (points[:, None, i : i + group] + steps[:, :, None] for i in range(0, points.shape[1], group))
    return joined(score.try_scores(batch.reshape(size, -1)).reshape(count, -1) for batch in batches)


def _tangent(score: Score, points: Array) -> tuple[Array, Array]:
    """The plane where the score, taken as linear, meets the threshold: its normal, and its distance from 0."""
    scores = _scores_around(score, points, _SECANT_STEP * np.eye(score.dimension, score.dimension + 1, 1))
    with np.errstate(all="ignore"):
        rises = np.nan_to_num(scores[1:] - scores[0], posinf=0.0, neginf=0.0)
        largest = np.maximum(np.abs(rises).max(axis=0), 1e-300)
        normal = _normalized(rises / largest)
        ahead = _SECANT_STEP * (score.threshold - scores[0]) / (normal * rises).sum(axis=0)
    ahead = np.nan_to_num(ahead, posinf=0.0, neginf=0.0).clip(-MAX_INPUT, MAX_INPUT)
    return normal, (normal * points).sum(axis=0) + ahead


def _tangent_by_signs(score: Score, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The same plane from nothing but whether small steps stay in the event (Chen, Jordan and Wainwright 2020).

    The steps are those of random orthogonal frames. One frame gives the normal to within about 37 degrees.
    """
    from scipy.fft import dct

    size, normal = score.dimension, np.zeros_like(points)
    for _ in range(_FRAMES):
        frame = dct(np.diag(rng.choice([-1.0, 1.0], size)), norm="ortho", axis=1)
        frame = dct(frame * rng.choice([-1.0, 1.0], size), norm="ortho", axis=1)
        scores = _scores_around(score, points, _SIGN_STEP * size**0.5 * frame)
        normal += frame @ np.where(scores > score.threshold, 1.0, -1.0)
    normal = _normalized(normal)
    return normal, (normal * points).sum(axis=0)


def _tangent_across_jumps(score: Score, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The plane from signs where the score is flat just outside the boundary, and elsewhere the more exact one."""
    near, far = score.try_scores(joined([share * points for share in _JUST_OUTSIDE])).reshape(2, -1)
    is_flat, normals, distances = near == far, np.empty_like(points), np.empty(points.shape[1])
    if is_flat.any():
        normals[:, is_flat], distances[is_flat] = _tangent_by_signs(score, points[:, is_flat], rng)
    if not is_flat.all():
        normals[:, ~is_flat], distances[~is_flat] = _tangent(score, points[:, ~is_flat])
    return normals, distances


def _nearest_beyond(planes: list[tuple[Array, Array]]) -> Array:
    """For each column, the shortest u with normal·u ≥ distance for every plane (Hildreth 1957)."""
    point, multipliers = np.zeros_like(planes[0][0]), np.zeros((len(planes), planes[0][0].shape[1]))
    for _ in range(len(planes) + 1):
        for multiplier, (normal, distance) in zip(multipliers, planes, strict=True):
            change = np.maximum(distance - (normal * point).sum(axis=0), -multiplier)
            multiplier += change
            point += change * normal
    return point


def _normalized(vectors: Array) -> Array:
    """Scale each column to length 1, or to 0 if it is only rounding error."""
    lengths = np.linalg.norm(vectors, axis=0)
    return vectors / np.where(lengths > 1e-6, lengths, np.inf)
