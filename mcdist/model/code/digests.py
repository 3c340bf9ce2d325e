"""A fingerprint of any Python value, which is the same in every process that holds an equal one."""

import copyreg
import dataclasses
import enum
import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any

import numpy as np

from mcdist.config.values import is_storable
from mcdist.model.code.installed import is_installed
from mcdist.model.code.reachable import GENERATOR_TYPES
from mcdist.model.code.sources import bytecode_text, closure_values, sources_of

_PIECE_BYTES = 2**22


def digest(value: Any, code: list[Any] | None = None) -> str:
    """The value's fingerprint. The functions and classes that it holds are added to `code`.

    Stored format: the bytes that are hashed. A stored run knows its parameters again by this alone.
    """
    hasher = _Hasher([] if code is None else code, [])
    hasher.add(value)
    return hasher.hash.hexdigest()[:32]


class _Hasher:
    """Hashes what a value holds, and not how it lies in memory, as a pickle would."""

    def __init__(self, code: list[Any], parents: list[int]) -> None:
        self.hash, self._code, self._parents = hashlib.sha256(), code, parents

    def add(self, value: Any) -> None:
        if isinstance(value, np.generic) and value.dtype.kind in "biufc" and value.itemsize <= 8:
            value = value.item()
        if type(value) in (bool, int, float, complex, str, type(None)):
            self._text(repr(value))
        elif isinstance(value, bytes | bytearray | memoryview):
            self._text(f"bytes {len(value)}")
            self.hash.update(value)
        elif id(value) in self._parents:
            self._text(f"cycle {self._parents.index(id(value))}")
        else:
            self._parents.append(id(value))
            self._text("(")
            for part in self._parts(value):
                self.add(part)
            self._text(")")
            self._parents.pop()

    def _text(self, text: str) -> None:
        self.hash.update(f"{len(text)}:{text}".encode(errors="surrogatepass"))

    def _separate_digest(self, value: Any) -> str:
        hasher = _Hasher(self._code, self._parents)
        hasher.add(value)
        return hasher.hash.hexdigest()

    def _parts(self, value: Any) -> Iterator[Any]:
        """Yield the values that make this one what it is."""
        kind = type(value)
        if inspect.ismodule(value):
            yield value.__name__
        elif isinstance(value, FunctionType | type):
            yield from self._code_parts(value)
        elif inspect.ismethod(value):
            yield from (value.__self__, value.__func__)
        elif isinstance(value, GENERATOR_TYPES):
            yield "generator"  # it is seeded afresh for each call, so its state does not matter
        elif inner := inspect.getattr_static(value, "py_func", None):
            yield inner
        elif kind in (list, tuple):
            yield from (kind.__name__, *value)
        elif kind is dict:
            yield from ("dict", *value.items())
        elif kind in (set, frozenset):
            yield from ("set", *sorted(map(self._separate_digest, value)))
        elif isinstance(value, np.ndarray):
            yield from _array_parts(value)
        elif kind.__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy") and hasattr(value, "ndim"):
            yield from _pandas_parts(value)
        elif isinstance(value, enum.Enum):
            yield from (kind, value.name, value.value)
        elif dataclasses.is_dataclass(value) and not isinstance(value, Mapping):
            yield from (kind, {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)})
            yield {name: part for name, part in _state(value).items() if name not in value.__dataclass_fields__}
        else:
            yield from _reduced_parts(value)

    def _code_parts(self, value: Any) -> Iterator[Any]:
        """A function's or a class's name; and, for the user's own, the code that it reaches and what it has bound."""
        self._code.append(value)
        pieces = sources_of(value).pieces
        # The methods that `dataclass` writes have no source, and their bytecode differs between versions of Python.
        yield from (
            value.__qualname__,
            {label: text for label, text in pieces.items() if not text.startswith(("'[(", '"[('))},
        )
        if isinstance(value, type):
            yield getattr(value, "_fields", None)
            if not isinstance(value, enum.EnumType) and _is_users(value):
                yield {
                    name: part for name, part in sorted(vars(value).items()) if name[:1] != "_" and is_storable(part)
                }
            return
        if not pieces:
            yield value.__module__
        elif value.__name__ == "<lambda>" or not os.path.isfile(value.__code__.co_filename):
            yield bytecode_text(value.__code__)  # two lambdas on one line have the same source
        yield from closure_values(value).values()
        yield from (value.__defaults__, value.__kwdefaults__, _state(value)) if pieces else ()


def _is_users(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return kind.__module__ != "builtins" and not (file and is_installed(file))


def _array_parts(array: np.ndarray) -> Iterator[Any]:
    """An array's type, shape and values. A large one is hashed in pieces, so that it is never copied whole."""
    yield from (str(array.dtype), array.shape)
    if isinstance(array, np.ma.MaskedArray):
        yield from (np.ma.getmaskarray(array), array.filled())
    elif array.dtype.hasobject:
        yield array.tolist()
    else:
        yield {} if isinstance(array, np.memmap) else _state(array)  # such as its units
        rows = np.atleast_1d(np.asarray(array))
        step = max(1, _PIECE_BYTES * len(rows) // max(rows.nbytes, 1))
        yield from (rows[start : start + step].tobytes() for start in range(0, len(rows), step))


def _pandas_parts(value: Any) -> Iterator[Any]:
    """A table's, a series' or an index's labels and values, whatever blocks pandas keeps them in."""
    if value.ndim == 2:
        yield from (value.columns, value.index, value.attrs)
        yield from (_column(value.iloc[:, place]) for place in range(value.shape[1]))
    else:
        yield from (getattr(value, "name", None), list(getattr(value, "names", ())), getattr(value, "index", None))
        yield _column(value)


def _column(values: Any) -> Any:
    categories = getattr(values.dtype, "categories", None)
    return values.to_numpy() if categories is None else (values.to_numpy(), categories, values.dtype.ordered)


def _reduced_parts(value: Any) -> Iterator[Any]:
    """What pickle would make the value from. One that it cannot take, such as a lock, is known by its type alone."""
    yield type(value)
    try:
        reduced = (
            copyreg.dispatch_table[type(value)](value)
            if type(value) in copyreg.dispatch_table
            else value.__reduce_ex__(2)
        )
    except Exception:
        yield _state(value)
        return
    if isinstance(reduced, str):
        yield from (reduced, getattr(value, "__wrapped__", None))
        return
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    yield from (
        arguments,
        _without_caches(value, state) if type(state) is dict else state,
        list(items or ()),
        list(pairs or ()),
    )


def _state(value: Any) -> dict[Any, Any]:
    return _without_caches(value, getattr(value, "__dict__", {}))


def _without_caches(value: Any, state: dict[Any, Any]) -> dict[Any, Any]:
    """An object's attributes, less its docstring and what it caches as it is used."""

    def is_cache(name: Any) -> bool:
        cached = isinstance(getattr(type(value), str(name), None), functools.cached_property)
        is_store = isinstance(state[name], dict | None) and str(name).startswith("_") and "cache" in str(name)
        return cached or is_store or name == "__doc__"

    return {name: state[name] for name in sorted(state, key=str) if not is_cache(name)}
