"""Calling the model on a pick-freeze design: the matrices A and B, and A with one input taken from B (Sobol' 2001).

What cannot be steered counts as one more input. Its numbers come from one stream for A and the mixed matrices, and from
another for B. A last evaluation, of A on B's stream, measures its share of the variance.

Stored format: the order of the calls, and the lanes of their streams.
"""

import functools
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk
from mcdist.methods.steered import clip_uniforms, parsed_trace
from mcdist.model.calls.naming import Site, draw_site
from mcdist.stats.codec import Array
from mcdist.streams.arguments import Shape
from mcdist.streams.inverse_draws import Map
from mcdist.streams.seeding import Stage, bit_generator, generator, progress_of
from mcdist.streams.sobol_nets import Nets
from mcdist.streams.steering import SteeredGenerator, is_empty
from mcdist.streams.trace import Trace

T = TypeVar("T")
_MAX_SOBOL_ROWS = 1024  # later rows gain nothing from Sobol' points, and get pseudo-random ones
_MAX_SITES = 32  # finding a site takes longer than a draw, so a long loop is only counted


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


class Evaluation(NamedTuple):
    """The outputs on one matrix of the design, and the points at which its inputs may have gone to other variables."""

    outputs: Array
    strayed: np.ndarray


class _DrawPattern(NamedTuple):
    """How one call of the model drew.

    Attributes
    ----------
    size : int
        Its number of samples.
    sites : list
        For a replication's first steered draws, the row that each ended at and its place in the source.
    is_miscounted : bool
        Whether it drew more or less than the inputs, where those should be all that it draws.
    unsteered : tuple
        The next number of the unsteered stream, which tells how far that has been used; and a checksum of what its
        samplers gave, since one that rejects can fall out of step and back.
    """

    size: int
    sites: list[tuple[int, Site]]
    is_miscounted: bool
    unsteered: tuple[int, int]

    def strays_from(self, other: "_DrawPattern") -> bool:
        """Whether the two may have given an input to different variables. One that only ends early has not."""
        differs = any(own != theirs for own, theirs in zip(self.sites, other.sites, strict=False))
        return differs or self.is_miscounted or other.is_miscounted


class Evaluator:
    """Calls the model on the matrices of a design.

    `shifting` counts, by each input's position, the chunks in which it changed the unsteered draws.
    """

    def __init__(self, model: BoundModel, plan: Plan) -> None:
        self._caller, self._plan, self._trace = model.callers[0], plan, parsed_trace(plan.traces[0])
        self.shifting: Counter[int] = Counter()

    def evaluations(self, chunk: Chunk, a: Array, b: Array) -> Iterator[Evaluation]:
        """Evaluate A, B, A with each input from B and, if any draw is unsteered, A on B's stream."""
        data = self._plan.data
        on_a, calls_on_a = self._evaluate(chunk, a, 0)

        def compared(outputs: Array, calls: list[_DrawPattern]) -> Evaluation:
            strayed = list(map(_DrawPattern.strays_from, calls, calls_on_a))
            return Evaluation(outputs, np.repeat(strayed, [call.size for call in calls]))

        yield compared(on_a, calls_on_a)
        yield compared(*self._evaluate(chunk, b, 1))
        mixed = a.copy()
        for position in range(len(data["inputs"])):
            rows = data["owners"] == position
            mixed[rows] = b[rows]
            outputs, calls = self._evaluate(chunk, mixed, 0)
            if any(call.unsteered != other.unsteered for call, other in zip(calls, calls_on_a, strict=True)):
                self.shifting[position] += 1
            yield compared(outputs, calls)
            mixed[rows] = a[rows]
        if data["unsteered"]:
            yield compared(*self._evaluate(chunk, a, 1))

    def _evaluate(self, chunk: Chunk, inputs: Array, side: int) -> tuple[Array, list[_DrawPattern]]:
        """The outputs for `inputs`, with the unsteered numbers of A (side 0) or of B (side 1)."""
        plan, size = self._plan, inputs.shape[1]
        step = plan.data["rows_per_call"]
        if plan.profile.dependence:  # rows that share a draw must lie in one net, or the nets would not be independent
            step = min(step, size // plan.nets)
        pieces, calls = [], []
        for call, start in enumerate(range(0, size, step)):
            # Each call has a stream of its own, so that one call's use of it cannot shift the next one's numbers.
            bits = bit_generator(chunk.seed, chunk.stage, 2 * call + side, chunk.number)
            piece = inputs[:, start : start + step]
            rng = _AuditedGenerator(bits, self._trace, piece)
            pieces.append(self._caller(rng, piece.shape[1]).copy())
            is_miscounted = rng.is_miscounted and not plan.data["unsteered"]
            calls.append(_DrawPattern(piece.shape[1], rng.sites, is_miscounted, (progress_of(bits), rng.checksum)))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1), calls


class _AuditedGenerator(SteeredGenerator):
    """A steered generator that notes where a replication draws its first inputs, and whether it drew just those."""

    def __init__(self, bits: np.random.BitGenerator, trace: Trace, inputs: Array) -> None:
        super().__init__(bits, trace, inputs, "uniform")
        self.sites: list[tuple[int, Site]] = []
        self._sites_left = 0 if trace.vectorized else _MAX_SITES  # a vectorised model's calls are held to its trace
        self._fell_back, self.checksum = False, 0

    @property
    def is_miscounted(self) -> bool:
        dimension = self._trace.dimension
        return self._fell_back or self._row > dimension or (self._row < dimension and not self._trace.variable)

    def _noted(self, drawn: T) -> T:
        if self._sites_left and drawn is not None:
            self._sites_left -= 1
            self.sites.append((self._row, draw_site()))
        return drawn

    def _next(self, law: Map) -> float | None:
        return self._noted(super()._next(law))

    def _next_repeated(self, key: tuple, law: Map, dtype: Any) -> Any:
        return self._noted(super()._next_repeated(key, law, dtype))

    def _take(self, method: str, shape: Shape) -> np.ndarray | None:
        taken = super()._take(method, shape)
        if 0 in shape:
            return taken
        self._fell_back |= taken is None
        return self._noted(taken)

    def _unsteered(self, method: str, *args: Any, **kwargs: Any) -> Any:
        result = super()._unsteered(method, *args, **kwargs)
        self._fell_back |= not is_empty(result)
        if isinstance(result, int | float | np.ndarray) and (values := np.asarray(result)).dtype.kind in "iuf":
            self.checksum = zlib.crc32(values.tobytes(), self.checksum)
        return result
