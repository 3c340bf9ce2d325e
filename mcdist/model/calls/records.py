"""Taking a return value apart: each field of a dict, a dataclass or a result object is an output, as `outer.inner`."""

import dataclasses
import enum
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

_MAX_DEPTH = 8
_SIMPLE = (float, int, bool, str, np.float64, np.int64, np.bool_)


def flatten(result: Any, leading: int, named: Collection[str] = ()) -> Iterator[tuple[str, Any]]:
    """Yield each output's name and value. `leading` is 1 if the values have a row for each sample, and else 0.

    A named tuple of numbers inside a record stays one array output, unless one of its fields is `named`.
    """
    fields = _tuple_fields(result) if hasattr(result, "_asdict") else result if hasattr(result, "columns") else None
    if fields is None and (isinstance(result, tuple) or (fields := _fields(result, leading)) is None):
        fields = {"value": result}
    for name, value in fields.items():
        yield from _leaves(_name(name), value, leading, named, 1)


def field_names(value: Any) -> tuple[str, ...]:
    """The fields of a named tuple that `flatten` has left whole; none for any other value."""
    return tuple(getattr(value, "_fields", ())) if isinstance(value, tuple) else ()


def label_of(value: Any) -> str:
    """A text output's value as the label that results show."""
    if isinstance(value, enum.Enum):
        return str(value.value if isinstance(value.value, str) else value.name)
    if isinstance(value, float) and value != value:
        return "None"  # how pandas marks missing text
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def is_text(value: Any) -> bool:
    """Whether an output holds labels: text, or members of an enumeration that are not numbers."""
    if isinstance(value, str | bytes | enum.Enum):
        return not isinstance(value, numbers.Number)
    if isinstance(value, list | tuple):
        return any(map(is_text, value))
    if (kind := getattr(getattr(value, "dtype", None), "kind", "")) == "O":
        return any(isinstance(item, str | bytes | enum.Enum) and is_text(item) for item in np.asarray(value).flat)
    return kind in ("U", "S", "T")


def _name(key: Any) -> str:
    return ",".join(map(_name, key)) if isinstance(key, tuple) else label_of(key)


def _leaves(name: str, value: Any, leading: int, named: Collection[str], depth: int) -> Iterator[tuple[str, Any]]:
    fields = None if type(value) in _SIMPLE or depth >= _MAX_DEPTH else _fields(value, leading)
    if fields is None and field_names(value) and any(output.startswith(f"{name}.") for output in named):
        fields = _tuple_fields(value)
    if fields is None:
        yield name, value
    for key, inner in (fields or {}).items():
        yield from _leaves(f"{name}.{_name(key)}", inner, leading, named, depth + 1)


def _fields(value: Any, leading: int) -> Mapping[Any, Any] | None:
    """A record's fields, or None if the value is one output."""
    if isinstance(value, np.ndarray | np.void):
        return {name: value[name] for name in value.dtype.names} if value.dtype.names else None
    is_scipy_result = type(value).__module__.partition(".")[0] == "scipy"
    if isinstance(value, Mapping):
        return _usable(value) if is_scipy_result else value
    if dataclasses.is_dataclass(value) and not isinstance(value, type) and not hasattr(value, "__float__"):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return _usable(fields) if is_scipy_result else fields
    if isinstance(value, tuple):
        is_array = not any(np.ndim(item) if isinstance(item, np.ndarray) else _is_compound(item) for item in value)
        if not is_array and (hasattr(value, "_asdict") or not _is_label_column(value, leading)):
            return _tuple_fields(value) if hasattr(value, "_asdict") else dict(enumerate(value))
        return None
    if isinstance(value, list):
        return dict(enumerate(value)) if not leading and _is_mixed(value) else _columns(value)
    if not leading and getattr(value, "ndim", 0) == 1 and hasattr(value, "items") and value.dtype == object:
        return dict(value.items()) if _is_mixed(list(value)) else None  # a row of a table
    if hasattr(value, "columns"):
        return dict(value.items()) if any(is_text(column) for _, column in value.items()) else None
    if isinstance(value, enum.Enum) or any(hasattr(value, name) for name in ("__float__", "__array__", "__len__")):
        return None
    return None if callable(value) else _usable(getattr(value, "__dict__", {})) or None


def _tuple_fields(value: Any) -> Mapping[Any, Any]:
    """A named tuple's fields. SciPy's also list private attributes, which are left out unless all are numbers."""
    fields = value._asdict()
    private = (item for name, item in fields.items() if name.startswith("_"))
    return _usable(fields) if any(not isinstance(item, numbers.Number | np.ndarray) for item in private) else fields


def _is_mixed(items: list[Any]) -> bool:
    return any(isinstance(item, str) for item in items) and any(
        isinstance(item, numbers.Real) and item == item for item in items
    )


def _is_compound(item: Any) -> bool:
    """Whether an element of a tuple is more than a number, so that the tuple is no array."""
    return not isinstance(item, numbers.Number | np.generic) and not (hasattr(item, "__float__") and not np.ndim(item))


def _is_label_column(value: tuple[Any, ...], leading: int) -> bool:
    """Whether a tuple holds one label for each sample."""
    return bool(leading) and all(isinstance(item, str) for item in value)


def _columns(rows: list[Any]) -> Mapping[Any, Any] | None:
    """A list of records as a record of lists. A field that a record lacks is None there."""
    if not rows or isinstance(rows[0], list | np.ndarray | numbers.Number) or _fields(rows[0], 0) is None:
        return None
    if isinstance(rows[0], tuple) and not is_text(rows[0]) and len({np.shape(item) for item in rows[0]}) == 1:
        return None  # an array, of shape (n, fields, ...)
    records = [_fields(row, 0) or {} for row in rows]
    return {
        name: [record.get(name) for record in records]
        for name in dict.fromkeys(key for record in records for key in record)
    }


def _usable(fields: Mapping[Any, Any]) -> dict[Any, Any]:
    """The public fields of a result object that hold numbers, text or records, and not its solver's machinery."""

    def is_data(value: Any) -> bool:
        known = numbers.Number | np.generic | np.ndarray | str | enum.Enum | tuple | list | Mapping
        return isinstance(value, known) or dataclasses.is_dataclass(value) or hasattr(value, "to_numpy")

    return {name: value for name, value in fields.items() if not str(name).startswith("_") and is_data(value)}
