"""Drawing once for all the points of a sweep that one task computes.

A draw is a function of the generator's state and of the call's arguments. So a call that repeats both gets a copy of
the first one's result, and leaves the state as that did: the same bits, whatever the model does before or afterwards.
"""

import contextlib
import functools
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.streams.arguments import DRAW_METHODS

MAX_BYTES = 2**26
_MIN_VALUES = 2**10  # fewer are drawn faster than they are looked up
_MAX_SMALL_CALLS = 16  # in a row, after which a generator stops looking up
_MAX_ARGUMENT_VALUES = 2**18
_MAX_NESTED_ITEMS = 64
_MAX_VARIANTS = 16  # of the calls that are remembered at one state
# `shuffle` writes to its argument, and `choice` may be given a large one. The draws inside `choice` are shared.
_NOT_SHARED = ("bytes", "shuffle", "choice")
NEVER_COMPILED = (
    *("binomial", "dirichlet", "geometric", "hypergeometric", "logseries", "multinomial", "negative_binomial"),
    *("multivariate_hypergeometric", "noncentral_chisquare", "noncentral_f", "permutation", "permuted", "poisson"),
    *("standard_cauchy", "vonmises", "wald", "zipf"),
)
_PLAIN = (int, float, str, type, np.dtype, np.number, np.bool_, type(None))


@dataclass
class DrawTimes:
    """How a subtask's large draws went, in seconds."""

    drawing: float = 0.0
    compilable: float = 0.0  # the part of that which the fast generator would speed up
    saved: float = 0.0  # by reusing earlier draws
    has_shared: bool = False


@dataclass
class _Entry:
    given: Any  # the pickled arguments, or the inputs of a map
    result: np.ndarray
    state: Any  # of the bit generator afterwards
    seconds: float
    owner: DrawTimes


class DrawCache:
    """The large draws of one task, up to `max_bytes` of them. With no room at all, it only times them."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._room: float = max_bytes
        self._entries: dict[Any, list[_Entry]] = {}
        self._times = DrawTimes()
        self._is_drawing = False

    @contextlib.contextmanager
    def serving(self, times: DrawTimes) -> Iterator[None]:
        """Serve the generators that this thread makes meanwhile, and add to `times`."""
        outer, _current.cache, self._times = _current.cache, self, times
        try:
            yield
        finally:
            _current.cache = outer

    def close(self) -> None:
        """Drop everything for good, since a model may hold on to its generator."""
        self._entries, self._room = {}, 0

    def draw(self, rng: np.random.Generator, method: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Any:
        """`method(rng, *args, **kwargs)`, from an earlier call if there was one just like it."""
        started, bits, out = time.perf_counter(), rng.bit_generator, kwargs.get("out")
        layout = {"out": (out.shape, out.dtype, out.strides, out.flags.num)} if type(out) is np.ndarray else {}
        given = args, tuple((kwargs | layout).items())
        compute = functools.partial(method, rng, *args, **kwargs)
        if not (self._room or self._entries) or not _is_small_data(given):
            return self._computed(compute)
        key, pickled = (method, _frozen(bits.state)), pickle.dumps(given)
        for entry in self._entries.get(key, ()):
            if entry.given == pickled:
                bits.state = entry.state
                return self._reused(entry, started, out)
        return self._computed(compute, None if _may_take_out(method, args) else key, pickled, bits)

    def map(self, function: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
        """`function(v)`, from an earlier call on equal inputs if there was one."""
        started, key = time.perf_counter(), (function, v.shape, v.strides, v.flat[0], v.flat[-1])
        for entry in self._entries.get(key, ()):
            if np.array_equal(entry.given, v.view(np.uint64)):
                return self._reused(entry, started, None)
        if 2 * v.nbytes > self._room:
            return self._computed(functools.partial(function, v))
        return self._computed(functools.partial(function, v), key, v.view(np.uint64).copy("K"))

    def _computed(self, compute: functools.partial, key: Any = None, given: Any = None, bits: Any = None) -> Any:
        """Compute and time a result, and keep it under `key` unless that is None."""
        started, is_inner, self._is_drawing = time.perf_counter(), self._is_drawing, True
        try:
            result = compute()
        finally:
            self._is_drawing = is_inner
        if not _is_large(result):
            return result
        seconds = time.perf_counter() - started
        if not is_inner:  # NumPy's methods call each other
            self._times.drawing += seconds
            self._times.compilable += seconds * (getattr(compute.func, "__name__", "") not in NEVER_COMPILED)
        size = math.inf if key is None else result.nbytes + memoryview(given).nbytes
        if size <= self._room and len(entries := self._entries.setdefault(key, [])) < _MAX_VARIANTS:
            self._room -= size
            entries.append(_Entry(given, result.copy("K"), bits and bits.state, seconds, self._times))
        return result

    def _reused(self, entry: _Entry, started: float, out: Any) -> np.ndarray:
        """A copy of an entry's result, which the model may overwrite."""
        if out is None:
            out = entry.result.copy("K")
        else:
            out[...] = entry.result
        self._times.saved += entry.seconds - (time.perf_counter() - started)
        if entry.owner is not self._times:  # and not the point's own baseline
            self._times.has_shared = entry.owner.has_shared = True
        return out


class _Current(threading.local):
    cache: DrawCache | None = None


_current = _Current()


def generator_type(kind: Any) -> Any:
    """The generator class `kind`; or, while a cache is serving this thread, a subclass that draws through that."""
    return kind if _current.cache is None else _sharing(kind)


def mapped(function: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
    """`function(v)` for a pure function of floats, through this thread's cache if there is one."""
    cache = _current.cache
    return function(v) if cache is None or not _is_large(v) or v.dtype != float else cache.map(function, v)


@functools.cache
def _sharing(kind: Any) -> Any:
    class SharingGenerator(kind):
        """Draws through the cache that was serving when it was made."""

        def __init__(self, bit_generator: np.random.BitGenerator) -> None:
            super().__init__(bit_generator)
            self._cache = _current.cache
            self._small_calls = 0 if self._cache else _MAX_SMALL_CALLS

    for name in DRAW_METHODS:
        if name not in _NOT_SHARED:
            setattr(SharingGenerator, name, _shared(getattr(kind, name)))
    return SharingGenerator


def _shared(draw: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(draw)
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self._small_calls >= _MAX_SMALL_CALLS:
            return draw(self, *args, **kwargs)
        result = self._cache.draw(self, draw, args, kwargs)
        self._small_calls = 0 if _is_large(result) else self._small_calls + 1
        return result

    return method


def _frozen(state: Any) -> Any:
    """A bit generator's state as a key. Pickling its arrays would take several times as long."""
    if type(state) is dict:
        return tuple([_frozen(part) for part in state.values()])
    return state.tobytes() if type(state) is np.ndarray else state


def _is_large(values: Any) -> bool:
    return type(values) is np.ndarray and values.size >= _MIN_VALUES and not values.dtype.hasobject


def _is_small_data(value: Any) -> bool:
    """Whether an argument is a small piece of data that its pickle describes in full."""
    if type(value) is np.ndarray:
        return value.size <= _MAX_ARGUMENT_VALUES and value.dtype.kind in "biuf"
    if type(value) in (tuple, list):
        return len(value) <= _MAX_NESTED_ITEMS and all(map(_is_small_data, value))
    return isinstance(value, _PLAIN) and (not isinstance(value, type) or value.__module__ in ("numpy", "builtins"))


def _may_take_out(method: Callable[..., Any], args: tuple) -> bool:
    """Whether `out` may have been given by position, where it looks like a parameter."""
    has_out = method.__name__ in ("random", "standard_normal", "standard_exponential", "standard_gamma")
    return has_out and len(args) > 2 and type(args[-1]) is np.ndarray
