"""The space of a steered draw's inputs, and the costly maps out of it."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from mcdist.compiled.loading import compiled
from mcdist.streams.sharing import mapped

_MIN_TRANSPOSED = 2**10


@cache
def special() -> Any:
    """`scipy.special`, imported on first use."""
    import scipy.special

    return scipy.special


class Space(NamedTuple):
    """Whether inputs are standard normal or uniform, and whether compiled code maps them."""

    is_normal: bool
    is_fast: bool = False

    def apply(self, name: str, v: np.ndarray) -> np.ndarray:
        """A new array of "ndtr", "log_ndtr" or "ndtri" of `v`, as SciPy names them, or of "log_complement"."""
        return mapped(_function(name, self.is_fast), v)

    def as_drawn(self, x: np.ndarray, dtype: Any, copy: bool) -> np.ndarray:
        """`x` as a draw is laid out: of this type, and in C order. Inputs have their samples on the last axis."""
        is_transposed = x.ndim == 2 and x.size >= _MIN_TRANSPOSED and x.flags.fnc
        if self.is_fast and is_transposed and dtype is float and x.dtype == np.float64:
            compiled("inputs").transpose.call(x.T, out := np.empty(x.shape))
            return out
        return np.array(x, dtype, order="C", copy=copy or None)


NORMAL = Space(is_normal=True)


@cache
def _function(name: str, is_fast: bool) -> Any:
    if is_fast:
        return partial(_in_compiled_code, getattr(compiled("normal_law"), name))
    return _log_complement if name == "log_complement" else getattr(special(), name)


def _in_compiled_code(kernel: Any, v: np.ndarray) -> np.ndarray:
    v = np.asarray(v, float)
    order: Any = "F" if v.flags.fnc else "C"
    kernel.call(v.ravel(order), (x := np.empty(v.shape, order=order)).ravel(order))
    return x


def _log_complement(v: np.ndarray) -> np.ndarray:
    x = np.negative(v)
    return np.log1p(x, out=x)
