"""The design-point search for a small budget: FORM (Hasofer and Lind 1974), from several starts.

A start costs a few gradients, where intermediate levels cost thousands of evaluations. FORM alone finds one region, so
widely spread inputs outside the known ones are tried too, and each hit among them is a new start. The design points
only place the proposal: the estimate never relies on the tangent planes.
"""

import functools
import math
from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.rare.design_points import beyond
from mcdist.methods.rare.score import FIRST_ORDER_LANE, MAX_INPUT, Score, joined, score_dimension
from mcdist.stats.codec import Array
from mcdist.streams.seeding import Stage, generator

_Search = Generator[Array, Array, Array | None]  # yields inputs, is sent their margins, and returns a design point
_MAX_CALLS = 32  # in a round
_SECANT_STEP = 0.05
_MAX_ITERATIONS, _MAX_RAY_STEPS, _RAY_TOLERANCE = 8, 12, 0.02
_CONVERGED_COSINE = 0.995
_TOGETHER = 4  # starts that run side by side
_FIRST_RADIUS = 4.0
# Inputs of the deviation β over this fall into any half-space at the distance β about once in 12 draws.
_DISTANCE_IN_DEVIATIONS = 1.4
# Half-spaces whose squared distances differ by this much differ in probability by a factor near 1,000.
_MAX_SQUARE_GAP = 13.0
_MIN_WIDE_SAMPLES, _FRUITLESS_STARTS = 60, 3
_INVERSE_ITERATIONS, _INVERSE_SAMPLES = 4, 16


@dataclass
class FirstOrderSearch:
    """The state of the search, which makes about `budget` evaluations at most. `centres` are its design points."""

    plan: Plan
    seed: int
    threshold: float
    budget: float
    centres: Array = field(init=False)
    scores: Array = field(init=False)  # of plain samples
    thorough: bool = False
    evaluations: int = 0
    _chunks_used: int = 0

    def run(self) -> Pilot[None]:
        """Search, unless the plain samples show that the event is common."""
        size, rng = score_dimension(self.plan), generator(self.seed, Stage.CROSS_ENTROPY, FIRST_ORDER_LANE, 0)
        self.centres, plain = np.empty((size, 0)), rng.standard_normal((size, int(min(max(self.budget / 16, 8), 256))))
        self.scores = (yield from self._margins(plain)) + self.threshold
        if self.is_common:
            return
        together = int(min(_TOGETHER, max(self.budget / (30 * (size + 4)), 1)))
        yield from self._search_from(_diverse(plain[:, np.argsort(-self.scores, kind="stable")], together))
        index = min(np.linalg.norm(self.centres, axis=0), default=_FIRST_RADIUS + 1)
        count = int(self.budget / 3)
        axes = (index + 1.5) * np.eye(size, size if size <= count / 4 else 0)
        spread = max(index / _DISTANCE_IN_DEVIATIONS, 1.2) * rng.standard_normal((size, count))
        wide = joined([-1.2 * self.centres, axes, -axes, spread])
        wide = wide[:, ~beyond(self.centres, wide).any(axis=0)]
        hits = wide[:, (yield from self._margins(wide)) > 0]
        hits, fruitless = hits[:, np.argsort(np.square(hits).sum(axis=0), kind="stable")], 0
        while hits.size and self.evaluations < self.budget and fruitless < 2 * _FRUITLESS_STARTS:
            known, starts = self.centres.shape[1], _diverse(hits, together)
            yield from self._search_from(starts)
            fruitless = (fruitless + starts.shape[1]) * (self.centres.shape[1] == known)
            is_tried = (hits[:, :, None] == starts[:, None]).all(axis=0).any(axis=1)
            hits = hits[:, ~(beyond(self.centres, hits).any(axis=0) | is_tried)]
        self.thorough = count >= _MIN_WIDE_SAMPLES and (not hits.size or fruitless >= _FRUITLESS_STARTS)

    def level_at(self, index: float) -> Pilot[float]:
        """The level that the score passes with about the probability Φ(−index): its highest at that distance.

        That is inverse FORM (Der Kiureghian, Zhang and Li 1994). The score is then averaged across the direction
        that was found, which allows for curvature.
        """
        size, rng = score_dimension(self.plan), generator(self.seed, Stage.CROSS_ENTROPY, FIRST_ORDER_LANE, 1 << 32)
        point, steps = 0.3 * rng.standard_normal(size), _SECANT_STEP * np.eye(size, size + 1, 1)
        for turn in range(_INVERSE_ITERATIONS):
            margins = yield from self._margins(point[:, None] + steps)
            if not (np.isfinite(margins).all() and np.ptp(margins)):
                return math.nan
            point = index * _unit(_unit((margins[1:] - margins[0]) / np.ptp(margins)) + bool(turn) * _unit(point))
        across = rng.standard_normal((size, _INVERSE_SAMPLES))
        across -= np.outer(point, point @ across) / index**2
        return float(np.median((yield from self._margins(point[:, None] + across)))) + self.threshold

    @property
    def is_common(self) -> bool:
        """Whether so many plain samples were in the event that no proposal is needed."""
        return bool(np.sum(self.scores > self.threshold) >= max(0.1 * len(self.scores), 3))

    def _search_from(self, starts: Array) -> Pilot[None]:
        """Run a search from each start, with their evaluations in the same rounds, and keep the new design points."""
        searches = {(search := self._design_point(start)): next(search) for start in starts.T}
        while searches:
            margins = yield from self._margins(joined(searches.values()))
            parts = np.split(margins, np.cumsum([points.shape[1] for points in searches.values()])[:-1])
            for search, part in zip(list(searches), parts, strict=True):
                try:
                    searches[search] = search.send(part)
                except StopIteration as end:
                    del searches[search]
                    self._keep(end.value)

    def _keep(self, point: Array | None) -> None:
        """Add a design point, unless its region is known or too unlikely; and drop those that it shows to be so."""
        if point is None or beyond(self.centres, point[:, None]).any():
            return
        centres = joined([self.centres[:, ~beyond(point[:, None], self.centres)[0]], point[:, None]])
        squares = np.square(centres).sum(axis=0)
        self.centres = centres[:, squares < squares.min() + _MAX_SQUARE_GAP]

    def _design_point(self, start: Array) -> _Search:
        """Follow the gradient to a point of the boundary, and turn it until the gradient there points outwards."""
        point, best, turn = start, None, 1.0
        for _ in range(_MAX_ITERATIONS):
            margins = yield point[:, None] + _SECANT_STEP * np.eye(len(point), len(point) + 1, 1)
            with np.errstate(all="ignore"):
                rises = (margins[1:] - margins[0]) / np.abs(margins[1:] - margins[0]).max()
                uphill = rises / np.linalg.norm(rises)
                guess = uphill @ point - _SECANT_STEP * margins[0] / (uphill @ (margins[1:] - margins[0]))
            if not np.isfinite(guess):  # the score is flat here, or the model failed
                is_hit = best is None and margins[0] > 0
                return (yield from _on_ray(_unit(point), float(np.linalg.norm(point)))) if is_hit else best
            if best is not None and uphill @ _unit(best) > _CONVERGED_COSINE:
                break
            while True:
                direction = uphill if best is None else _unit(turn * uphill + (1 - turn) * _unit(best))
                radius = guess if best is None else float(np.linalg.norm(best))
                found = yield from _on_ray(direction, min(max(radius, 0.5), 2 * _FIRST_RADIUS))
                if best is None:
                    found = found if found is not None or margins[0] <= 0 else (yield from _on_ray(_unit(point), 1.0))
                if best is None or (found is not None and found @ found < best @ best):
                    break
                if (turn := turn / 2) < 0.2:  # a whole turn overshoots where the boundary curves away
                    return best
            if found is None or beyond(self.centres, found[:, None]).any() or self.evaluations > 1.3 * self.budget:
                return found
            point = best = found
        return best

    def _margins(self, points: Array) -> Pilot[Array]:
        """How far the score at each point lies above the threshold, in one round of calls."""
        parts = np.array_split(points, max(min(points.shape[1] // self.plan.profile.chunk_size, _MAX_CALLS), 1), axis=1)
        first, self._chunks_used = self._chunks_used + 1, self._chunks_used + len(parts)
        chunks = (Chunk(self.seed, FIRST_ORDER_LANE, first + i, 0, Stage.CROSS_ENTROPY) for i in range(len(parts)))
        results = yield [functools.partial(_scores, self.plan, *call) for call in zip(chunks, parts, strict=True)]
        self.evaluations += sum(evaluations for _, evaluations in results)
        return joined(scores for scores, _ in results) - self.threshold


def _on_ray(direction: Array, radius: float) -> _Search:
    """The point of the boundary along a direction, by the secant method within a bracket. None if it is not found."""
    low, high, nearest, previous = 0.0, math.inf, math.inf, None
    for _ in range(_MAX_RAY_STEPS):
        margin = float((yield radius * direction[:, None])[0])
        is_outside = -math.inf < margin <= 0
        low, high = (radius, high) if is_outside else (low, radius)
        if previous is None or not math.isfinite(margin - previous[1]) or margin == previous[1]:
            guess = radius * (1.05 if is_outside else 0.95) if previous is None else math.nan
        else:
            guess = radius - margin * (radius - previous[0]) / (margin - previous[1])
            # The secant may crawl where the score is far from straight, so it is trusted only close to the boundary.
            is_near = abs(margin) < nearest / 4 or high - low < 0.1 * radius
            if abs(guess - radius) < _RAY_TOLERANCE * radius and is_near:
                return guess * direction
            if abs(guess - radius) < 0.1 * radius and not is_near and abs(radius - previous[0]) > 0.06 * radius:
                guess = math.nan
        if high - low < _RAY_TOLERANCE * high < math.inf:
            return high * direction if margin > -math.inf else None
        if radius >= MAX_INPUT and is_outside:
            return None
        nearest = min(nearest, abs(margin))
        previous, reach = (radius, margin), min(high, 1.6 * radius + 1, MAX_INPUT)
        radius = guess if low < guess < reach else (low + high) / 2 if high < math.inf else reach
    return high * direction if high < math.inf else None


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _diverse(points: Array, count: int) -> Array:
    """The first few columns that point in clearly different directions."""
    chosen, directions = list[int](), points / np.linalg.norm(points, axis=0)
    for i in range(points.shape[1]):
        if len(chosen) < count and (directions[:, i] @ directions[:, chosen] < 0.5).all():
            chosen.append(i)
    return points[:, chosen]


def _scores(plan: Plan, chunk: Chunk, points: Array, model: BoundModel) -> tuple[Array, int]:
    """A pilot call: the score at each point, and the evaluations that it took."""
    score = Score(model, plan, chunk)
    return score.try_scores(points), score.evaluations
