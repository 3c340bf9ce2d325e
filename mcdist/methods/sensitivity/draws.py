"""Logging a model's draws with their places in its source, and finding those that every sample makes."""

import sys
from collections import Counter
from collections.abc import Sequence
from math import inf, prod
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from mcdist.model.calls.faults import guarded
from mcdist.model.calls.naming import Site, draw_site
from mcdist.streams.arguments import Shape
from mcdist.streams.inverse_draws import Map
from mcdist.streams.steering import SteeredGenerator, is_empty
from mcdist.streams.trace import SAMPLE_AXIS, Trace

# Modules whose samplers may make one variable from several calls of the generator.
_SAMPLER_MODULES = ("scipy.stats.", "mcdist.laws.")
# Modules whose samplers mix the columns of a draw into a correlated vector.
_JOINT_MODULES = ("scipy.stats._multivariate", "mcdist.laws.")


class PlacedDraw(NamedTuple):
    """One call of the generator. It holds only plain values, so that a pilot call can return it.

    Attributes
    ----------
    method, site
        The `Generator` method, and where the user's code calls it.
    shape : tuple or None
        The shape of what one sample gets; None if the draw is not steered.
    is_joint : bool
        Whether its columns are mixed into a correlated vector before the user's code sees them.
    continues : bool
        Whether it comes from the same call of a library's sampler as the draw before it.
    """

    method: str
    site: Site
    shape: Shape | None
    is_joint: bool = False
    continues: bool = False

    @property
    def width(self) -> int:
        """How many steered numbers a sample gets from it."""
        return 0 if self.shape is None else prod(self.shape)


class DrawLogger(SteeredGenerator):
    """A steered generator that lists its calls in `draws`, up to the steerable call number `limit`."""

    def __init__(self, bits: np.random.BitGenerator, trace: Trace, inputs: np.ndarray, limit: float = inf) -> None:
        super().__init__(bits, trace, inputs, "uniform")
        self.draws: list[PlacedDraw] = []
        self._left = limit
        self._sampler: FrameType | None = None
        self._in_multivariate_normal = False

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        self._log("spawn", None)
        return super().spawn(n_children)

    def multivariate_normal(self, *args: Any, **kwargs: Any) -> Any:
        """NumPy's method, whose inner call of `standard_normal` is logged under this name."""
        self._in_multivariate_normal = True
        try:
            return super().multivariate_normal(*args, **kwargs)
        finally:
            self._in_multivariate_normal = False

    def _next(self, law: Map) -> float | None:
        """The scalar fast paths would bypass the log, so they wait until it is full."""
        return None if self._left > 0 else super()._next(law)

    def _next_repeated(self, key: tuple, law: Map, dtype: Any) -> Any:
        return None if self._left > 0 else super()._next_repeated(key, law, dtype)

    def _take(self, method: str, shape: Shape) -> np.ndarray | None:
        taken = super()._take(method, shape)
        if 0 in shape:
            return taken
        if not self._trace.vectorized:
            self._log(method, shape)
        elif taken is None:
            self._log(method, None)
        else:
            traced = self._trace.calls[self._position - 1].shape or ()
            self._log(method, tuple(length for length in traced if length != SAMPLE_AXIS))
        return taken

    def _unsteered(self, method: str, *args: Any, **kwargs: Any) -> Any:
        result = super()._unsteered(method, *args, **kwargs)
        if not is_empty(result):
            self._log(method, None)
        return result

    def _log(self, method: str, shape: Shape | None) -> None:
        if self._left <= 0:
            return
        self._left -= shape is not None
        frames = _sampler_frames()
        is_joint = self._in_multivariate_normal or any(_module(frame).startswith(_JOINT_MODULES) for frame in frames)
        last, self._sampler = self._sampler, frames[-1] if frames else None
        method = "multivariate_normal" if self._in_multivariate_normal else method
        shape = shape and tuple(map(int, shape))
        self.draws.append(PlacedDraw(method, draw_site(), shape, is_joint, last is not None and last is self._sampler))


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def _sampler_frames() -> list[FrameType]:
    """The frames of SciPy's and our own samplers that lead to the present draw, the innermost first."""
    frame: FrameType | None = sys._getframe(1)
    frames = []
    while frame is not None and frame.f_code is not guarded.__code__:
        frames += [frame] * _module(frame).startswith(_SAMPLER_MODULES)
        frame = frame.f_back
    return frames


def common_draws(logs: Sequence[Sequence[PlacedDraw]]) -> list[PlacedDraw]:
    """Merge the logs of several replications: the steered draws that all begin with, then the others, as unsteered.

    A replication that merely ends before a draw which is in no loop, as after an early `return`, contradicts nothing.
    """
    steerable = [[draw for draw in log if draw.width] for log in logs]
    looped = {draw.site for log in steerable for draw, turns in Counter(log).items() if turns > 1}
    longest, prefix = max(steerable, key=len), []
    for position, draw in enumerate(longest):
        others = [log[position] for log in steerable if position < len(log)]
        if any(other != draw for other in others) or (len(others) < len(logs) and draw.site in looped):
            break
        prefix.append(draw)
    rest = [draw for log in logs for draw in log if not draw.width]
    rest += [draw for log in steerable for draw in log[len(prefix) :]]
    return prefix + list(dict.fromkeys(draw._replace(shape=None, continues=False) for draw in rest))
