"""NumPy's drawing methods, and reading the arguments of a draw or of a seed as NumPy does."""

from operator import index
from typing import Any

import numpy as np

Shape = tuple[int, ...]

# The name of every method of NumPy's Generator that draws.
DRAW_METHODS = tuple(
    name for name in dir(np.random.Generator) if not name.startswith("_") and name not in ("spawn", "bit_generator")
)

# Beyond this, the 52 bits of an input would favour some integers measurably.
_MAX_INTEGER_COUNT = 2**32


def as_shape(size: Any) -> Shape:
    """Convert a `size` argument, an integer or a sequence of them, to a shape."""
    return tuple(map(index, size)) if np.iterable(size) else (index(size),)


def as_real(value: Any) -> Any:
    """Convert a parameter to a Python float if it is a scalar, and to a float array otherwise."""
    if isinstance(value, (float, int)):
        return float(value)
    array = np.asarray(value)
    array = array.astype(float, casting="same_kind" if array.dtype.kind != "O" else "unsafe", copy=False)
    return array if array.ndim else float(array)


def as_words(value: Any) -> list[int]:
    """An integer, or a sequence of them, as the 32-bit words that `SeedSequence` makes of it."""
    if not isinstance(value, int | np.integer):
        return [word for part in value for word in as_words(part)]
    return [int(value) >> shift & 2**32 - 1 for shift in range(0, int(value).bit_length() or 1, 32)]


def holds(condition: Any) -> bool:
    """Whether a condition, a bool or an array of them, is true everywhere."""
    return condition if type(condition) is bool else bool(condition.all())


def draw_shape(size: Any, params: tuple) -> Shape | None:
    """The shape of a draw, or None if the size and the parameters disagree."""
    arrays = [p.shape for p in params if isinstance(p, np.ndarray)]
    try:
        if size is None:
            return np.broadcast_shapes(*arrays) if arrays else ()
        shape = as_shape(size)
        if arrays and np.broadcast_shapes(shape, *arrays) != shape:
            return None
    except (TypeError, ValueError):
        return None
    return shape if not shape or min(shape) >= 0 else None


def integer_count(first: np.ndarray, last: np.ndarray, dtype: np.dtype, endpoint: bool) -> np.ndarray | None:
    """The number of integers in the range of a call of `integers`.

    It is None if the range is too wide to steer, or if the arguments are unusual or invalid and so are left to NumPy.
    """
    if not (first.size and last.size and dtype.kind in "iub" and dtype.isnative):
        return None
    if first.dtype.kind not in "iub" or last.dtype.kind not in "iub":
        return None
    dtype_min, dtype_max = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    bottom, top = int(first.min()), int(last.max())
    extreme = max(-bottom, int(first.max()), top, -int(last.min()))
    if bottom < dtype_min or top - (not endpoint) > dtype_max or extreme >= 2**62:
        return None
    count = last.astype(np.int64) - first.astype(np.int64) + bool(endpoint)
    return count if count.min() >= 1 and count.max() <= _MAX_INTEGER_COUNT else None
