"""The generator of `generator="fast"`: NumPy's methods, on the compiled lanes. Importing this loads Numba.

A method that is not here, or that is given invalid or unusual arguments, is NumPy's own. It then draws from the bit
generator's own stream, as a user's compiled code does. Plain numbers take a short path, since a
small draw must cost no more than NumPy's.
"""

import functools
import struct
from math import inf
from typing import Any

import numpy as np

from mcdist.compiled import continuous, integers, lanes, multivariate
from mcdist.compiled.lanes import BUFFERS, EXPONENTIAL, LANES, NORMAL, UNIFORM
from mcdist.streams.arguments import Shape, as_shape, as_words, draw_shape

_NumPyGenerator: Any = np.random.Generator  # hides NumPy's overloads, which no single signature can match
_NumPyBits: Any = np.random.SFC64
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_INTEGERS = frozenset({int, np.int64, np.int32, np.uint64, np.uint32})
_REALS = frozenset({float, np.float64, np.float32} | _INTEGERS)
_INT64_CODES = "".join(code for code in "?bBhHiIlLq" if np.can_cast(code, np.int64))
_REAL_CODES = "?bBhHiIlLqQefd"
_LANES_KEY = 2**32 - 1  # the lanes descend from the last child, which `spawn` never reaches
_ENDS = [BUFFERS + (law + 1) * LANES for law in (UNIFORM, EXPONENTIAL, NORMAL)]
_SLAB = 2**16
# In the order of the laws of `continuous`: NumPy's method, and its number of parameters.
_METHODS = (
    *(("uniform", 2), ("exponential", 1), ("normal", 2), ("triangular", 3), ("lognormal", 2), ("rayleigh", 1)),
    *(("weibull", 1), ("pareto", 1), ("power", 1), ("gumbel", 2), ("logistic", 2), ("laplace", 2), ("gamma", 2)),
    *(("chisquare", 1), ("standard_t", 1), ("beta", 2), ("f", 2)),
)


class FastSFC64(_NumPyBits):
    """An SFC64 stream, and the lanes that descend from its seed sequence. Its `state` covers both."""

    @functools.cached_property
    def lanes(self) -> np.ndarray:
        entropy, key = self.seed_seq.entropy, (*self.seed_seq.spawn_key, _LANES_KEY)
        if isinstance(entropy, int) and entropy < 2**128 and max(key) == _LANES_KEY:  # as for a chunk, and quicker
            packed = struct.pack(f"{4 + len(key)}I", *struct.unpack("<4I", entropy.to_bytes(16, "little")), *key)
            words = np.frombuffer(packed, np.uint32)
        else:
            words = np.array((first := as_words(entropy)) + [0] * (4 - len(first)) + as_words(key), np.uint32)
        room = np.zeros(lanes.STATE_SIZE + lanes.ALIGNMENT)
        start = lanes.seed.call(room, words)
        return room[start : start + lanes.STATE_SIZE]

    @property
    def state(self) -> dict[str, Any]:
        return _NumPyBits.state.__get__(self) | {"lanes": self.lanes.view(np.uint64).copy()}

    @state.setter
    def state(self, value: dict[str, Any]) -> None:
        _NumPyBits.state.__set__(self, value)
        self.lanes.view(np.uint64)[:] = np.asarray(value["lanes"], np.uint64)


class FastGenerator(_NumPyGenerator):
    """A `numpy.random.Generator` whose common laws are vectorised. Each method is as NumPy documents it."""

    def __init__(self, bit_generator: FastSFC64) -> None:
        super().__init__(bit_generator)
        self._lanes = bit_generator.lanes
        self._view = self._lanes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return FastGenerator, (self.bit_generator,)

    def _next(self, law: int) -> float:
        """One number from the law's buffer."""
        view: Any = self._view
        while not (left := view[law]):
            lanes.renew.call(self._lanes, law)
        view[law] = left - 1.0
        return view[_ENDS[law] - int(left)]

    def _array(self, law: int, size: Any, loc: float, scale: float) -> np.ndarray:
        out = np.empty(size)
        lanes.draw.call(self._lanes, law, out if type(size) is int else out.ravel(), loc, scale)
        return out

    def _typed(self, name: str, law: int, size: Any, dtype: Any, out: Any) -> Any:
        """Draw a law without parameters, in either precision, into `out` if that is given."""
        dtype = _FLOAT32 if dtype is np.float32 else _FLOAT64 if dtype is np.float64 else np.dtype(dtype)
        if not ((dtype is _FLOAT32 or dtype is _FLOAT64) and (out is None or _can_fill(out, size, dtype))):
            return getattr(super(), name)(size, dtype, out=out)
        if out is None and size is None:
            return lanes.one_float32.call(self._lanes, law) if dtype is _FLOAT32 else self._next(law)
        result = np.empty(size, dtype) if out is None else out
        flat = result if result.ndim == 1 else np.asarray(result).ravel("K")  # a matrix would keep two axes
        if dtype is _FLOAT32:
            lanes.draw_float32.call(self._lanes, law, flat)
        else:
            lanes.draw.call(self._lanes, law, flat, 0.0, 1.0)
        return result

    def _draw(self, law: int, size: Any, a: Any, b: Any = 1.0, c: Any = 1.0) -> Any:
        """Draw one of the laws of `continuous`."""
        if type(a) in _REALS and type(b) in _REALS and type(c) in _REALS:
            if size is None:
                if (x := continuous.draw_one.call(self._lanes, law, a, b, c)) == x:
                    return x
            else:
                out = np.empty(size)
                if continuous.draw.call(self._lanes, law, out if type(size) is int else out.ravel(), a, b, c):
                    return out
        elif (out := self._draw_each(law, size, a, b, c)) is not None:
            return out if out.ndim or size is not None else out.item()
        name, count = _METHODS[law]
        return getattr(super(), name)(*(a, b, c)[:count], size)

    def _draw_each(self, law: int, size: Any, *given: Any) -> Any:
        """`_draw` for parameters that may be arrays. None if they are not usual."""
        params = [np.asarray(value) for value in given]
        if (shape := _broadcast_shape(size, *params)) is None:
            return None
        out, lines = np.empty(shape), []
        for param in params:
            if param.dtype.char not in _REAL_CODES:
                return None
            if param.size > 1 and param.shape != shape[-param.ndim :]:
                (whole := np.empty(shape))[...] = param
                param = whole
            lines.append(np.ascontiguousarray(param, float).ravel())
        return out if out.size and continuous.draw_each.call(self._lanes, law, out.ravel(), *lines) else None

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is None and dtype is np.float64:
            return self._next(UNIFORM) if size is None else self._array(UNIFORM, size, 0.0, 1.0)
        return self._typed("random", UNIFORM, size, dtype, out)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is None and dtype is np.float64:
            return self._next(NORMAL) if size is None else self._array(NORMAL, size, 0.0, 1.0)
        return self._typed("standard_normal", NORMAL, size, dtype, out)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: str = "zig", out: Any = None
    ) -> Any:
        if out is None and dtype is np.float64:
            return self._next(EXPONENTIAL) if size is None else self._array(EXPONENTIAL, size, 0.0, 1.0)
        return self._typed("standard_exponential", EXPONENTIAL, size, dtype, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if type(low) in _REALS and type(high) in _REALS and 0 <= (span := float(high) - (start := float(low))) < inf:
            return start + span * self._next(UNIFORM) if size is None else self._array(UNIFORM, size, start, span)
        return self._draw(UNIFORM, size, low, high)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if type(loc) in _REALS and type(scale) in _REALS and scale >= 0:
            if size is None:
                return float(loc) + float(scale) * self._next(NORMAL)
            return self._array(NORMAL, size, loc, scale)
        return self._draw(NORMAL, size, loc, scale)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if type(scale) in _REALS and scale >= 0:
            if size is None:
                return float(scale) * self._next(EXPONENTIAL)
            return self._array(EXPONENTIAL, size, 0.0, scale)
        return self._draw(EXPONENTIAL, size, scale)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        return self._draw(continuous.TRIANGULAR, size, left, mode, right)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return self._draw(continuous.LOGNORMAL, size, mean, sigma)

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._draw(continuous.RAYLEIGH, size, scale)

    def weibull(self, a: Any, size: Any = None) -> Any:
        return self._draw(continuous.WEIBULL, size, a)

    def pareto(self, a: Any, size: Any = None) -> Any:
        return self._draw(continuous.PARETO, size, a)

    def power(self, a: Any, size: Any = None) -> Any:
        return self._draw(continuous.POWER, size, a)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._draw(continuous.GUMBEL, size, loc, scale)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._draw(continuous.LOGISTIC, size, loc, scale)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._draw(continuous.LAPLACE, size, loc, scale)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._draw(continuous.GAMMA, size, shape, scale)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return self._draw(continuous.CHISQUARE, size, df)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self._draw(continuous.STUDENT, size, df)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return self._draw(continuous.BETA, size, a, b)

    def f(self, dfnum: Any, dfden: Any, size: Any = None) -> Any:
        return self._draw(continuous.F, size, dfnum, dfden)

    def standard_gamma(self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is None and dtype is np.float64:
            return self._draw(continuous.GAMMA, size, shape)
        dtype = np.dtype(dtype)
        if not (dtype in (_FLOAT32, _FLOAT64) and (out is None or _can_fill(out, size, dtype))):
            return super().standard_gamma(shape, size, dtype, out)
        x = self._draw(continuous.GAMMA, size if out is None else out.shape, shape)
        if out is None:
            return float(dtype.type(x)) if type(x) is float else x.astype(dtype, copy=False)
        out[...] = x
        return out

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, last = (0, low) if high is None else (low, high)
        scalar, smallest, largest = _integer_type(dtype)
        if type(first) in _INTEGERS and type(last) in _INTEGERS:
            first, last = int(first), int(last) - (not endpoint)
            if smallest <= first <= last <= largest:
                count = (last - first + 1) % 2**64
                if size is None:
                    return scalar(first + integers.draw_one.call(self._lanes, count))
                return self._integers(first % 2**64, count, np.empty(size, dtype))
        elif (out := self._integers_each(first, last, size, not endpoint, smallest, largest)) is not None:
            return out.astype(dtype, copy=False) if out.ndim or size is not None else scalar(out.item())
        return super().integers(low, high, size, dtype, endpoint)

    def _integers(self, low: int, count: int, out: np.ndarray) -> np.ndarray:
        flat = out.ravel()
        if out.itemsize == 8:
            integers.draw.call(self._lanes, flat, low, count)
            return out
        for start in range(0, out.size, _SLAB):  # so that a narrow type needs no more memory than it takes
            integers.draw.call(self._lanes, slab := np.empty(min(out.size - start, _SLAB), np.int64), low, count)
            flat[start : start + _SLAB] = slab
        return out

    def _integers_each(self, low: Any, high: Any, size: Any, is_open: bool, smallest: int, largest: int) -> Any:
        """`integers` for ends that may be arrays, as int64. None if they are not usual."""
        low, high = np.asarray(low), np.asarray(high)
        shape = _broadcast_shape(size, low, high)
        if shape is None or low.dtype.char not in _INT64_CODES or high.dtype.char not in _INT64_CODES:
            return None
        out, ends = np.empty(shape, np.int64), np.empty(shape, np.int64)
        out[...], ends[...] = low, high
        limits = is_open, smallest, min(largest, 2**63 - 1)
        return out if out.size and integers.draw_each.call(self._lanes, out.ravel(), ends.ravel(), *limits) else None

    def multivariate_normal(
        self,
        mean: Any,
        cov: Any,
        size: Any = None,
        check_valid: str = "warn",
        tol: float = 1e-8,
        *,
        method: str = "svd",
    ) -> Any:
        centre, matrix = np.asarray(mean), np.asarray(cov)
        are_real = centre.dtype.kind in "fiu" and matrix.dtype.kind in "fiu"
        are_known = method in ("svd", "eigh", "cholesky") and check_valid in ("warn", "raise", "ignore")
        if are_real and are_known and centre.size and centre.ndim == 1 and matrix.shape == centre.shape * 2:
            out = np.empty((*(() if size is None else as_shape(size)), len(centre)))
            given = centre.astype(float), matrix.astype(float, "C")
            work = np.zeros((2 * len(centre) + 2, len(centre))), np.empty((len(centre), multivariate.TILE))
            if multivariate.draw.call(self._lanes, *given, out.ravel(), *work):
                return out
        return super().multivariate_normal(mean, cov, size, check_valid, tol, method=method)


def _broadcast_shape(size: Any, *params: np.ndarray) -> Shape | None:
    """`arguments.draw_shape`, which is too slow for small draws, with a short path for parameters of one shape."""
    shape: Shape = ()
    for param in params:
        if param.ndim and param.shape != shape:
            if shape:
                return draw_shape(size, params)
            shape = param.shape
    if size is None:
        return shape
    wanted = (size,) if type(size) is int else as_shape(size)
    return wanted if wanted[len(wanted) - len(shape) :] == shape else draw_shape(size, params)


def _can_fill(out: Any, size: Any, dtype: np.dtype) -> bool:
    """Whether NumPy would take `out` for a draw of this size and type."""
    if not isinstance(out, np.ndarray) or out.dtype != dtype:
        return False
    flags = out.flags
    return flags.forc and flags.behaved and (size is None or as_shape(size) == out.shape)


@functools.cache
def _integer_type(given: Any) -> tuple[Any, int, int]:
    """The type of a scalar of `integers`, and its range, which is empty if NumPy does not take it."""
    dtype = np.dtype(given)
    scalar = given if given is int or given is bool else dtype.type
    if dtype.kind in "iu" and dtype.isnative:
        return scalar, np.iinfo(dtype).min, np.iinfo(dtype).max
    return scalar, 0, 1 if dtype.kind == "b" else -1
