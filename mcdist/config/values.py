"""Parameters as users give them, and as a store keeps them."""

import contextlib
import datetime
import enum
import itertools
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcdist.config.limits import MAX_PARAMETER_VALUES
from mcdist.config.quantities import NUMBER
from mcdist.errors import InputError
from mcdist.stats.estimate import jsonable

_TAG = "$type"
_MAX_DEPTH = 32


class RawText(str):
    """Text from a command line or a table, whose type is settled once the parameter's default is known."""


class PointLabel(str):
    """A cell of a sweep's label column, such as a scenario's name. Results show it, and the model never sees it."""


class Opaque(str):
    """Stands for a parameter that JSON cannot hold, such as a DataFrame. Its text describes the value.

    The value itself travels with the model (`RunSetup.objects`), and is never stored.

    Attributes
    ----------
    digest
        The fingerprint by which the value is known again.
    plain
        The nearest JSON value, such as a named tuple's tuple, or None. Results show it, and format 1 stored it alone.
    recipe
        JSON from which model/objects.py can make the value again, or None.
    """

    digest: str
    plain: Any
    recipe: Any

    @classmethod
    def of(cls, text: str, digest: str, plain: Any = None, recipe: Any = None) -> "Opaque":
        opaque = cls(text)
        opaque.digest, opaque.plain, opaque.recipe = digest, plain, recipe
        return opaque


def interpret(text: str) -> Any:
    """The number, boolean, list or text that `text` spells."""
    word = text.strip().replace("−", "-")
    if NUMBER.fullmatch(word):
        return int(word) if re.fullmatch(r"[+-]?[\d_]+", word) else float(word)
    if word.lower() in ("true", "false", "none", "null"):
        return {"true": True, "false": False}.get(word.lower())
    if word[:1] in ("[", "{", '"'):
        try:
            return json.loads(word)
        except (ValueError, RecursionError):
            pass
    return str(text)


def parse_parameter(name: str, value: Any, default: Any) -> Any:
    """A parameter's value as the model will get it: a copy if JSON holds it exactly, and else the object itself."""
    # Text such as "auto" may replace a numeric default, but not if it is unquoted raw text or a malformed number.
    must_match_type = isinstance(value, str) and not re.search(r"[a-df-zA-DF-Z]", value)
    if isinstance(value, RawText):
        must_match_type = not value.startswith('"')
        value = _like(default, str(value))
    if type(default) is int and isinstance(value, float) and value.is_integer():
        value = int(value)  # as in steps=1e3, or a column that a table holds as floats
    if must_match_type and type(default) in (int, float, bool) and isinstance(value, str):
        kind = "true or false" if isinstance(default, bool) else "a number, with a point for decimals and no quotes"
        raise InputError(f'The parameter "{name}" is {kind}, like its default {default!r}, not "{value}".')
    return from_json(to_json(value)) if is_storable(value) else value


def _like(default: Any, text: str) -> Any:
    """The value that `text` spells, as a member, a date or text if the default is one."""
    if isinstance(default, enum.Enum):
        members = type(default).__members__.items()
        named = [member for key, member in members if text.casefold() in (key.casefold(), str(member.value).casefold())]
        if len(set(named)) == 1:
            return named[0]
    if type(default) in (datetime.date, datetime.datetime):
        with contextlib.suppress(ValueError):
            return type(default).fromisoformat(text)
    return text if isinstance(default, str) else interpret(text)


def is_storable(value: Any, depth: int = 0) -> bool:
    """Whether `from_json(to_json(value))` can take the place of `value`: it is small, and loses no type."""
    kind = type(value)
    if kind in (list, tuple, dict):
        parts = itertools.chain(value, value.values()) if kind is dict else value
        is_small = len(value) <= MAX_PARAMETER_VALUES and depth < _MAX_DEPTH
        return is_small and all(is_storable(part, depth + 1) for part in parts)
    if isinstance(value, np.generic):
        return value.dtype.kind in "biuU" or kind in (np.float16, np.float32, np.float64)
    if kind is np.ndarray:
        return value.dtype.kind in "biuf" and value.itemsize <= 8 and value.size <= MAX_PARAMETER_VALUES
    if kind is datetime.datetime:
        return value.tzinfo is None and not value.fold
    return value is None or kind in (bool, int, float, str, RawText, range, datetime.date, datetime.timedelta)


def to_json(value: Any) -> Any:
    """Encode a parameter as strict JSON, with a tag on whatever JSON lacks. Raises TypeError for any other object.

    Stored format: the tags, and what stands under each.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Opaque):
        return _tagged("object", [str(value), value.digest, value.plain, value.recipe])
    if isinstance(value, PointLabel):
        return _tagged("label", str(value))
    if isinstance(value, float) and not math.isfinite(value):
        return _tagged("float", str(value))
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list | tuple | np.ndarray) and _size(value) > MAX_PARAMETER_VALUES:
        raise TypeError(f"it holds more than {MAX_PARAMETER_VALUES:,} values")
    if isinstance(value, list):
        return [to_json(element) for element in value]
    if isinstance(value, tuple):
        return _tagged("tuple", list(value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return _tagged(value.dtype.name, value.tolist())
    if isinstance(value, dict):
        if _has_text_keys(value):
            return {key: to_json(element) for key, element in value.items()}
        return _tagged("items", list(map(list, value.items())))
    if type(value) is range:
        return _tagged("range", [value.start, value.stop, value.step])
    if type(value) is datetime.timedelta:
        return _tagged("timedelta", [value.days, value.seconds, value.microseconds])
    if type(value) in (datetime.date, datetime.datetime):
        return _tagged(type(value).__name__, value.isoformat())
    raise TypeError(f"it holds a {type(value).__name__}")


def nearest_json(value: Any) -> Any:
    """The value as format 1 kept it: a named tuple as a tuple, a path as text. Raises TypeError if it could not."""
    text = json.dumps(to_json(value))
    if re.search(rf'"\{_TAG}": "(items|range|timedelta|date|datetime)"', text):
        raise TypeError("it holds a type that format 1 lacked")
    return from_json(json.loads(text))


def _tagged(kind: str, content: Any) -> dict[str, Any]:
    return {_TAG: kind, "value": to_json(content)}


def _has_text_keys(value: dict[Any, Any]) -> bool:
    return all(isinstance(key, str) and key != _TAG for key in value)


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "items": dict,
    "label": PointLabel,
    "object": lambda content: Opaque.of(*content),
    "range": lambda content: range(*content),
    "timedelta": lambda content: datetime.timedelta(*content),
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
}


def from_json(value: Any) -> Any:
    """Decode what `to_json` encoded."""
    if isinstance(value, list):
        return [from_json(element) for element in value]
    if not isinstance(value, dict):
        return value
    if _TAG not in value:
        return {key: from_json(element) for key, element in value.items()}
    kind, content = value[_TAG], from_json(value["value"])
    return _DECODERS[kind](content) if kind in _DECODERS else np.array(content, kind)


def identity(value: Any) -> str:
    """Text that is equal for equal parameters: 1 and 1.0, or a list and a tuple, are the same."""
    return json.dumps(_canonical(value), sort_keys=True)


def is_same(first: Any, second: Any) -> bool:
    """Whether two values of a parameter are equal. An object equals its plain value, as which format 1 stored it."""
    if isinstance(first, Opaque) != isinstance(second, Opaque):
        first, second = as_shown({"first": first, "second": second}).values()
    return identity(first) == identity(second)


def describe(params: dict[str, Any]) -> str:
    """Parameters as text, such as "steps=60, drift=0.1"."""
    return ", ".join(f"{name}={value}" for name, value in params.items())


def as_shown(params: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters as results give them: an object as its nearest JSON value, or else as the text that describes it."""
    return {
        name: value.plain if isinstance(value, Opaque) and value.plain is not None else value
        for name, value in params.items()
    }


def live_values(params: Mapping[str, Any], objects: Mapping[tuple[str, str], Any]) -> dict[str, Any]:
    """Parameters as the model gets them, with each `Opaque` replaced by its value in `objects`."""
    return {name: objects[name, value.digest] if isinstance(value, Opaque) else value for name, value in params.items()}


def without_labels(point: Mapping[str, Any]) -> dict[str, Any]:
    """A point's parameters, less the cells of any label columns."""
    return {name: value for name, value in point.items() if not isinstance(value, PointLabel)}


def blanks(points: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    """For each swept name, what results show where a point lacks it: no label, or the parameter's default."""
    return {
        name: "" if isinstance(value, PointLabel) else "default" for point in points for name, value in point.items()
    }


def swept_cells(points: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Each swept parameter's value at every point, as a cell or a coordinate."""
    return {
        name: [as_cell(as_shown(point).get(name, blank)) for point in points] for name, blank in blanks(points).items()
    }


def as_cell(value: Any) -> Any:
    """A parameter's value as a cell or a coordinate: a scalar as it is, and anything else as JSON."""
    if isinstance(value, Opaque | PointLabel | datetime.date):
        return str(value)
    return value if isinstance(value, int | float | str | None) else json.dumps(jsonable(value))


def _size(value: Any) -> int:
    return value.size if isinstance(value, np.ndarray) else len(value)


def _canonical(value: Any) -> Any:
    if isinstance(value, Opaque):
        return {_TAG: value.digest}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_canonical(element) for element in value]
    if isinstance(value, dict):
        if _has_text_keys(value):
            return {key: _canonical(element) for key, element in value.items()}
        return {_TAG: sorted(map(identity, value.items()))}
    if isinstance(value, range | datetime.date | datetime.timedelta):
        return {_TAG: repr(value)}
    return int(value) if isinstance(value, float) and value.is_integer() else value
