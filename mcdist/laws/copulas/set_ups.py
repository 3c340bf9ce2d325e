"""A cache by value, for a model that builds its copula, and the laws in it, at every call.

A hit gives what a miss would compute, so the cache changes no result.
"""

import hashlib
import io
import pickle
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_LIBRARIES = frozenset({"numpy", "scipy", "pandas", "mcdist", *sys.stdlib_module_names}) - {"__main__"}


class SetUpCache:
    """Keeps the `size` most recently used results."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._results: OrderedDict[bytes, Any] = OrderedDict()

    def get(self, key: bytes | None, compute: Callable[[], T]) -> T:
        """The result under `key`, computed if it is not there. With no key, nothing is kept."""
        if key is None:
            return compute()
        with self._lock:
            if key in self._results:
                self._results.move_to_end(key)
                return self._results[key]
        result = compute()
        with self._lock:
            self._results[key] = result
            if len(self._results) > self._size:
                self._results.popitem(last=False)
        return result


def value_key(value: Any) -> bytes | None:
    """A key that two values share only if they behave alike, or None if that cannot be told."""
    stream = io.BytesIO()
    try:
        _KeyPickler(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    except Exception:  # a user's object may fail to pickle in any way
        return None
    return hashlib.sha256(stream.getbuffer()).digest()


class _KeyPickler(pickle.Pickler):
    """Writes the user's functions and classes with all that they refer to. What it writes is never loaded."""

    def reducer_override(self, value: Any) -> Any:
        parts: Any
        if isinstance(value, np.random.RandomState | np.random.Generator):
            parts = "generator"  # every frozen law holds one, which its quantiles do not use
        elif isinstance(value, ModuleType) and _is_library(value.__name__):
            parts = value.__name__  # any other module may hold settings, and so fails to pickle
        elif isinstance(value, CodeType):
            parts = (value.co_code, value.co_consts, value.co_names)
        elif isinstance(value, staticmethod | classmethod):
            parts = (type(value).__name__, value.__func__)
        elif not isinstance(value, FunctionType | type) or (
            _is_library(value.__module__) and "<" not in value.__qualname__
        ):
            return NotImplemented
        elif isinstance(value, type):
            parts = (value.__bases__, {k: v for k, v in vars(value).items() if k not in _CLASS_MACHINERY})
        else:
            used = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = (value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), cells, used)
        # As the state, the parts may refer back to the value.
        return list, (), (parts,)


_CLASS_MACHINERY = ("__dict__", "__weakref__", "__slotnames__", "_abc_impl")


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> list[str]:
    """The global and attribute names in a code object and in those nested in it."""
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]
