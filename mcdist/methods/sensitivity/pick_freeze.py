"""Calling the model on a pick-freeze design: the matrices A and B, and A with one input taken from B (Sobol' 2001).

What cannot be steered counts as one more input. Its numbers come from one stream for A and the mixed matrices, and from
another for B. A last evaluation, of A on B's stream, measures its share of the variance.

Stored format: the order of the calls, the lanes of their streams, and the keys `STRAYED` and those of the inputs'
positions in the tally.
"""

import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk
from mcdist.methods.steered import clip_uniforms, parsed_trace
from mcdist.stats.codec import Array
from mcdist.streams.arguments import Shape
from mcdist.streams.seeding import Stage, bit_generator, generator
from mcdist.streams.sobol_nets import Nets
from mcdist.streams.steering import SteeredGenerator

STRAYED = "strayed"  # counts the replications whose draws were not those that the pilot saw
_MAX_SOBOL_ROWS = 1024  # later rows gain nothing from Sobol' points, and get pseudo-random ones


def set_size(plan: Plan) -> int:
    """The evaluations that each point of the design takes: A, B, one for each input, and one for the unsteered."""
    return 2 + len(plan.data["inputs"]) + bool(plan.data["unsteered"])


def design(plan: Plan, chunk: Chunk) -> tuple[Array, Array]:
    """A chunk's uniform inputs A and B, each of shape (rows, nets × points): two halves of one Sobol' point."""
    rows, per_point = len(plan.data["owners"]), set_size(plan) * plan.nets
    steered, points = min(rows, _MAX_SOBOL_ROWS), chunk.n // per_point
    nets = _scrambled_pairs(chunk.seed, steered, plan.nets)
    sides = nets.points(chunk.number * (plan.chunk_size // per_point), points).reshape(2, steered, -1)
    if rows > steered:
        rest = clip_uniforms(chunk.own_rng().random((2, rows - steered, sides.shape[-1])))
        sides = np.concatenate([sides, rest], axis=1)
    return sides[0], sides[1]


@functools.lru_cache(maxsize=2)
def _scrambled_pairs(seed: int, rows: int, count: int) -> Nets:
    return Nets(2 * rows, count, generator(seed, Stage.SCRAMBLE, 0, 0))


def evaluations(
    model: BoundModel, plan: Plan, chunk: Chunk, a: Array, b: Array, counts: Counter[str]
) -> Iterator[Array]:
    """Yield the outputs on A, on B, on A with each input from B and, if some draws are unsteered, on A and B's stream.

    `counts` gains `STRAYED`, and the position of each input that changed how much of the stream the model used.
    """
    outputs, ends = _evaluate(model, plan, chunk, a, 0, counts)
    yield outputs
    yield _evaluate(model, plan, chunk, b, 1, counts)[0]
    mixed = a.copy()
    for position in range(len(plan.data["inputs"])):
        rows = plan.data["owners"] == position
        mixed[rows] = b[rows]
        outputs, own_ends = _evaluate(model, plan, chunk, mixed, 0, counts)
        mixed[rows] = a[rows]
        if own_ends != ends:
            counts[str(position)] += 1
        yield outputs
    if plan.data["unsteered"]:
        yield _evaluate(model, plan, chunk, a, 1, counts)[0]


def _evaluate(
    model: BoundModel, plan: Plan, chunk: Chunk, inputs: Array, side: int, counts: Counter[str]
) -> tuple[Array, list[int]]:
    """The outputs for `inputs` on the streams of one side, and the next word of each stream if the model uses them."""
    trace, step, size = parsed_trace(plan.traces[0]), plan.data["rows_per_call"], inputs.shape[1]
    if plan.profile.dependence:  # rows that share a draw must lie in one net, or the nets would not be independent
        step = min(step, size // plan.nets)
    pieces, ends = [], []
    for call, start in enumerate(range(0, size, step)):
        # Each call has a stream of its own, so that one call's use of it cannot shift the next one's numbers.
        bits, piece = (
            bit_generator(chunk.seed, chunk.stage, 2 * call + side, chunk.number),
            inputs[:, start : start + step],
        )
        rng = _WatchedGenerator(bits, trace, piece, "uniform")
        pieces.append(model.callers[0](rng, piece.shape[1]).copy())
        if plan.data["unsteered"]:
            ends.append(int(bits.random_raw()))
        elif rng.has_strayed:
            counts[STRAYED] += 1
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1), ends


class _WatchedGenerator(SteeredGenerator):
    """A steered generator that knows whether the model drew just its inputs, no more and no fewer."""

    _fell_back = False

    @property
    def has_strayed(self) -> bool:
        dimension = self._trace.dimension
        return self._fell_back or self._row > dimension or (self._row < dimension and not self._trace.variable)

    def _take(self, method: str, shape: Shape) -> np.ndarray | None:
        taken = super()._take(method, shape)
        self._fell_back |= taken is None and 0 not in shape
        return taken

    def _unsteered(self, method: str, *args: Any, **kwargs: Any) -> Any:
        self._fell_back = True
        return super()._unsteered(method, *args, **kwargs)
