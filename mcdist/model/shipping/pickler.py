"""Pickling a model: cloudpickle, corrected where it would lose something, copy too much, or fail."""

import ctypes
import functools
import io
import marshal
import operator
import pickle
import pkgutil
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
import numpy as np

from mcdist.model.code.reachable import PROCESS_GENERATORS

_LARGE_BYTES = 2**16
_CACHED: Any = type(functools.cache(len))


class ModelPickler(cloudpickle.Pickler):
    """Writes a pickle to `file`, less the memory of large arrays, which it lists in `buffers` without copying it.

    `by_value` lists the top-level functions and classes that it has written out in full. A ctypes library is an error,
    unless `with_libraries`.
    """

    def __init__(self, file: Any, with_libraries: bool = False) -> None:
        buffers: list[pickle.PickleBuffer] = []

        def stays_in_band(buffer: pickle.PickleBuffer) -> bool:
            if is_large := buffer.raw().nbytes >= _LARGE_BYTES:
                buffers.append(buffer)
            return not is_large

        super().__init__(file, protocol=5, buffer_callback=stays_in_band)
        self.buffers, self._with_libraries = buffers, with_libraries
        self.by_value: list[Any] = []

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CodeType):  # cloudpickle drops the file's name, which tracebacks need
            return marshal.loads, (marshal.dumps(obj),)
        for name, generator in PROCESS_GENERATORS.items():
            if obj is generator:  # or a frozen SciPy law would take a copy along, which nothing seeds
                return pkgutil.resolve_name, (name,)
        if isinstance(obj, _CACHED) and obj.__module__ == "__main__":  # pickle would look for it by name
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        if isinstance(obj, ctypes.CDLL | ctypes._CFuncPtr) and not self._with_libraries:  # type: ignore[attr-defined]
            raise pickle.PicklingError("it holds a ctypes library")
        if reduced := _reduce_view(obj) or _reduce_ctypes(obj):
            return reduced
        reduced = super().reducer_override(obj)
        if isinstance(obj, FunctionType | type) and reduced is not NotImplemented and obj.__qualname__.isidentifier():
            self.by_value += [obj] if isinstance(obj.__module__, str) and obj.__module__ != "builtins" else []
        return reduced


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _reduce_view(array: Any) -> Any:
    """Send a large slice, such as `data[:, :-1]`, as a view of its base. NumPy would first copy it."""
    if type(array) is not np.ndarray or array.flags.forc or array.nbytes < 2**24 or array.dtype.hasobject:
        return None
    base = array.base
    if type(base) is not np.ndarray or not base.flags.forc or base.nbytes > 4 * array.nbytes:
        return None
    offset = array.__array_interface__["data"][0] - base.__array_interface__["data"][0]
    return _view, (base, array.shape, array.dtype, offset, array.strides)


def _view(
    base: np.ndarray, shape: tuple[int, ...], dtype: np.dtype, offset: int, strides: tuple[int, ...]
) -> np.ndarray:
    return np.ndarray(shape, dtype, base.ravel(order="K"), offset, strides)


def _reduce_ctypes(obj: Any) -> Any:
    """Send a shared library by its name, with the types that were declared for its functions."""
    if isinstance(obj, ctypes.CDLL):
        functions = {name: _types_of(value) for name, value in vars(obj).items() if isinstance(value, obj._FuncPtr)}
        return _open_library, (type(obj), obj._name, functions)
    if isinstance(obj, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        if not isinstance(library := (obj._objects or {}).get("0"), ctypes.CDLL) or not hasattr(obj, "__name__"):
            raise pickle.PicklingError("it holds a ctypes callback")
        return _library_function, (type(library), library._name, obj.__name__, _types_of(obj))
    if not isinstance(obj, type):
        return None
    if hasattr(obj, "_dtype_") and issubclass(obj, ctypes.c_void_p):
        return np.ctypeslib.ndpointer, tuple(getattr(obj, name) for name in ("_dtype_", "_ndim_", "_shape_", "_flags_"))
    if issubclass(obj, ctypes._Pointer) and obj is not ctypes._Pointer:
        return ctypes.POINTER, (obj._type_,)
    if issubclass(obj, ctypes.Array) and obj is not ctypes.Array:
        return operator.mul, (obj._type_, obj._length_)
    is_structure = issubclass(obj, ctypes.Structure | ctypes.Union) and "_fields_" in vars(obj)
    if is_structure and cloudpickle.Pickler(io.BytesIO()).reducer_override(obj) is not NotImplemented:
        raise pickle.PicklingError(f"it holds the ctypes structure {obj.__name__}")
    return None


def _types_of(function: Any) -> dict[str, Any]:
    return {
        name: getattr(function, name)
        for name in ("argtypes", "restype", "errcheck")
        if getattr(function, name) or name == "restype"
    }


def _open_library(kind: type[ctypes.CDLL], name: str | None, functions: dict[str, dict[str, Any]]) -> ctypes.CDLL:
    library = kind(name)
    for function, types in functions.items():
        for attribute, value in types.items():
            setattr(getattr(library, function), attribute, value)
    return library


def _library_function(kind: type[ctypes.CDLL], library: str | None, name: str, types: dict[str, Any]) -> Any:
    return getattr(_open_library(kind, library, {name: types}), name)
