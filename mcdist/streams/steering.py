"""A Generator whose draws come from a matrix of inputs, in the order that a trace recorded."""

import functools
import itertools
import sys
from collections.abc import Callable
from math import prod
from types import CodeType, FrameType
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.streams.arguments import Shape
from mcdist.streams.composite_draws import CompositeDraws
from mcdist.streams.inverse_draws import Map
from mcdist.streams.inversion.spaces import Space
from mcdist.streams.seeding import generator_on, is_fast
from mcdist.streams.trace import SAMPLE_AXIS, Trace

_LOOK_AHEAD = 64
# The functions that call a model. The stack above them differs from call to call.
_MODEL_CALLERS = {("mcdist.model.calls.faults", "guarded"), ("mcdist.streams.recording", "run")}
UNSTEERED_METHODS = (
    *("bytes", "f", "hypergeometric", "logseries", "multivariate_hypergeometric", "noncentral_f", "permutation"),
    *("permuted", "shuffle", "zipf"),
)


class SteeredGenerator(CompositeDraws):
    """A generator on which row j of `inputs` becomes the j-th number that each sample draws.

    Make one for each model call. `saturated` is set when a uniform draw in normal space was clipped just below 1.
    `departed` is set when a call did not match the trace, so that it and all later ones were left pseudo-random.
    `overrun` counts the turns of a loop, or a replication's numbers, that came after the inputs ran out.
    """

    departed = False
    overrun = 0

    def __init__(self, bit_generator: np.random.BitGenerator, trace: Trace, inputs: np.ndarray, space: str) -> None:
        if space not in ("uniform", "normal"):
            raise ValueError(f'space must be "uniform" or "normal", not {space!r}')
        if inputs.ndim != 2 or len(inputs) != trace.dimension or not (trace.vectorized or inputs.shape[1] == 1):
            columns = "n" if trace.vectorized else 1
            raise ValueError(f"inputs must have the shape ({trace.dimension}, {columns}), not {inputs.shape}")
        super().__init__(bit_generator)
        # NumPy's methods call each other through `self`; on `_plain`, those inner calls cannot use up inputs.
        self._plain = generator_on(bit_generator)
        self._trace = trace
        self.separates_categories = trace.separates_categories
        self.steers_later_laws = trace.steers_later_laws
        self._site_calls: dict[tuple, list[int]] = {}  # by site: its place in the trace, and its calls so far
        self._inputs = inputs
        self._space = Space(space == "normal", is_fast(bit_generator))
        self._n = inputs.shape[1]
        self._position = 0
        self._row = 0
        self._scalars: dict[Map, list[float]] = {}
        self._mapped_ahead: dict[tuple, tuple[int, list]] = {}

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """Return independent pseudo-random generators, which are not steered."""
        return self._plain.spawn(n_children)

    def _tabulates(self, v: np.ndarray) -> bool:
        return self._trace.vectorized or v.size >= 256

    def _next(self, law: Map) -> float | None:
        """Draw the next scalar. A simulator makes thousands of these, so the whole column is mapped at once."""
        row = self._row
        if self._trace.vectorized or row >= self._trace.dimension:
            return None
        values = self._scalars.get(law)
        if values is None:
            values = self._scalars[law] = law(self._inputs[:, 0], self._space).tolist()
        self._row = row + 1
        return values[row]

    def _next_repeated(self, key: tuple, law: Map, dtype: Any) -> Any:
        """Draw the next scalar of a law that has been drawn from before.

        An inverse costs little more for a few dozen inputs than for one, so inputs are mapped ahead once a law recurs.
        """
        row = self._row
        if self._trace.vectorized or row >= self._trace.dimension:
            return None
        if key not in self._mapped_ahead:
            self._mapped_ahead[key] = (row, [])
            return None
        start, values = self._mapped_ahead[key]
        if row - start >= len(values):
            start, values = row, law(self._inputs[row : row + _LOOK_AHEAD, 0]).astype(dtype).tolist()
            self._mapped_ahead[key] = (start, values)
        self._row = row + 1
        return values[row - start]

    def _take(self, method: str, shape: Shape) -> np.ndarray | None:
        if not self._trace.vectorized:
            # With no other rows to be confused with, any order of use is unbiased.
            self.overrun += min(prod(shape), max(self._row + prod(shape) - self._trace.dimension, 0))
            if self._row >= self._trace.dimension:
                return None
            return self._next_rows(prod(shape)).reshape(shape or 1)
        axis = self._match(method, shape)
        return None if axis is None else self._arrange(shape, axis)

    def _unsteered(self, method: str, *args: Any, **kwargs: Any) -> Any:
        result = getattr(self._plain, method)(*args, **kwargs)
        if self._trace.vectorized:
            self._match(method, None, empty=is_empty(result))
        return result

    def _match(self, method: str, shape: Shape | None, empty: bool = False) -> int | None:
        """Step along the trace, and return the call's sample axis if it is to be steered."""
        if self._trace.turns:
            return self._match_site(method, shape)
        calls, position = self._trace.calls, self._position
        self._position += 1
        if self.departed:
            return None
        if position < len(calls) and calls[position].method == method:
            expected = calls[position].shape
            if expected is None:
                return None
            if SAMPLE_AXIS not in expected:
                if empty or (shape is not None and 0 in shape):
                    return None
            elif shape is not None:
                axis = expected.index(SAMPLE_AXIS)
                if shape == calls[position].shape_for(self._n):
                    return axis
        # The call is not in the trace. Fresh numbers have the right law, but code that was never probed may mix rows.
        if not self._trace.variable and self._n > 1:
            size = "" if shape is None else f" of shape {shape}"
            raise InputError(
                f"The model's draws changed between calls: with n={self._n}, draw {position + 1} was "
                f"rng.{method}{size}, which the trace never saw there. Steering it could bias the answer. "
                "Make the same draws on every call (draw for all n samples, and select with np.where), "
                'or use the method "plain".'
            )
        self.departed = True
        return None

    def _match_site(self, method: str, shape: Shape | None) -> int | None:
        """`_match` for a loop of no fixed length: a call's inputs follow from its site and its turn.

        They must not follow from its position, since the slowest row of a batch sets that of all draws after the loop.
        """
        calls, turns = self._trace.calls, self._trace.turns
        if (known := self._site_calls.get(site := call_site(method, True))) is None:
            bound = {place for place, _ in self._site_calls.values()}
            free = (i for i, call in enumerate(calls) if i not in bound and call.method == method)
            fits = (i for i in free if not calls[i].width or calls[i].shape_for(self._n) == shape)
            known = self._site_calls[site] = [next(fits, -1), 0]
        place, turn = known
        known[1] += 1
        if place < 0 or not calls[place].width or calls[place].shape_for(self._n) != shape:
            return None
        if turn >= turns[place]:
            self.overrun = max(self.overrun, turn + 1 - turns[place]) if turns[place] > 1 else self.overrun
            return None
        self._position = place + 1
        self._row = sum(call.width * count for call, count in zip(calls[:place], turns, strict=False))
        self._row += turn * calls[place].width
        return (calls[place].shape or ()).index(SAMPLE_AXIS)

    def _next_rows(self, count: int) -> np.ndarray:
        """The next rows of the inputs, with pseudo-random ones where they run out."""
        rows = self._inputs[self._row : self._row + count]
        self._row += count
        if len(rows) == count:
            return rows
        missing = (count - len(rows), self._n)
        if self._space.is_normal:
            return np.concatenate([rows, self._plain.standard_normal(missing)])
        return np.concatenate([rows, np.maximum(self._plain.random(missing), 2.0**-54)])

    def _arrange(self, shape: Shape, axis: int) -> np.ndarray:
        """Take the next rows of the inputs as an array of this shape, with the samples along `axis`."""
        others = shape[:axis] + shape[axis + 1 :]
        last = len(others)
        block = self._next_rows(prod(others)).reshape(*others, self._n)
        return block if axis == last else block.transpose(*range(axis), last, *range(axis, last))


def call_site(method: str, by_column: bool) -> tuple:
    """What identifies a draw within one call of the model: its method, and the model's stack of lines.

    `by_column` tells apart two draws on one line.
    """
    frame: FrameType | None = sys._getframe(1)
    stack: list[Any] = [method]
    while frame is not None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) in _MODEL_CALLERS:
            break
        if frame.f_globals.get("__package__") != __package__:
            code = frame.f_code
            stack += (code.co_filename, _position(code, frame.f_lasti) if by_column else frame.f_lineno)
        frame = frame.f_back
    return tuple(stack)


@functools.lru_cache(maxsize=1024)
def _position(code: CodeType, offset: int) -> tuple:
    """The lines and columns of an instruction. Its offset will not do, since Python may move a call as it warms up."""
    return next(itertools.islice(code.co_positions(), offset // 2, None))


def is_empty(result: Any) -> bool:
    """Whether a draw returned an array with no entries."""
    return isinstance(result, np.ndarray) and result.size == 0


def _pass_through(name: str) -> Callable[..., Any]:
    """Make the method of `SteeredGenerator` that leaves NumPy's method `name` pseudo-random."""

    def method(self: SteeredGenerator, *args: Any, **kwargs: Any) -> Any:
        return self._unsteered(name, *args, **kwargs)

    method.__name__ = name
    method.__doc__ = getattr(np.random.Generator, name).__doc__
    return method


for _name in UNSTEERED_METHODS:
    setattr(SteeredGenerator, _name, _pass_through(_name))
