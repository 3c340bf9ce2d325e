"""Numbers and parameters as users give them, and as a store keeps them."""

import json
import math
import os
import re
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from mcdist.config.limits import MAX_PARAMETER_VALUES
from mcdist.errors import InputError

_TAG = "$type"
_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?(inf|infinity)", re.ASCII)
_UNIT_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def whole(name: str, value: Any, minimum: int, maximum: int) -> int:
    """A whole number, from 1000000, 1e6, "1e6" or "1_000_000"."""
    try:
        number = Decimal(str(value).strip())
        if not number.is_finite() or number != number.to_integral_value():
            raise InvalidOperation
    except InvalidOperation:
        raise InputError(f"{name} must be a whole number, such as 1000, 1_000 or 1e3, not {value!r}.") from None
    if not minimum <= number <= maximum:
        raise InputError(f"{name} must be from {minimum} to {maximum:.4g}, not {value}.")
    return int(number)


def real(name: str, value: Any, *, finite: bool = True, positive: bool = False) -> float:
    """A float from a number or text. NaN and booleans are refused, and `name` names the value in the error."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number) or (finite and math.isinf(number)) or (positive and number <= 0):
        kind = "a positive number" if positive else "a finite number" if finite else "a number"
        raise InputError(f"{name} must be {kind}, such as 0.01 or 1e-2, not {value!r}.")
    return number


def duration(name: str, value: Any) -> float:
    """Seconds, from 90, "90s", "1.5h" or "01:30:00"."""
    if hasattr(value, "total_seconds"):
        value = value.total_seconds()
    text = str(value).strip()
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        return real(name, int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3]), positive=True)
    if (match := re.fullmatch(r"([\d.eE+-]+)\s*(s|m|min|h|d)?", text)) and _NUMBER.fullmatch(match[1]):
        return real(name, match[1], positive=True) * _UNIT_SECONDS[match[2] or "s"]
    raise InputError(f"{name} must be a time such as 90, 15m, 2h or 01:30:00, not {value!r}.")


class RawText(str):
    """Text from a command line or a table, whose type is settled once the parameter's default is known."""


def interpret(text: str) -> Any:
    """The number, boolean, list or text that `text` spells."""
    word = text.strip().replace("−", "-")
    if _NUMBER.fullmatch(word):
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
    """A parameter's value as the model will get it, checked to be storable."""
    # Text such as "auto" may replace a numeric default, but not if it is unquoted raw text or a malformed number.
    must_match_type = isinstance(value, str) and not re.search(r"[a-df-zA-DF-Z]", value)
    if isinstance(value, RawText):
        must_match_type = not value.startswith('"')
        value = str(value) if isinstance(default, str) else interpret(value)
    if type(default) is int and isinstance(value, float) and value.is_integer():
        value = int(value)  # as in steps=1e3, or a column that a table holds as floats
    if must_match_type and type(default) in (int, float, bool) and isinstance(value, str):
        kind = "true or false" if isinstance(default, bool) else "a number, with a point for decimals and no quotes"
        raise InputError(f'The parameter "{name}" is {kind}, like its default {default!r}, not "{value}".')
    try:
        return from_json(to_json(value))
    except (TypeError, RecursionError) as error:
        raise InputError(
            f'The parameter "{name}" cannot be stored: {error}. Pass numbers, text, lists or small arrays, '
            "and build anything else from them inside the model."
        ) from None


def to_json(value: Any) -> Any:
    """Encode a parameter as strict JSON, tagging tuples, arrays and non-finite floats so that they can be restored."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: "float", "value": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list | tuple | np.ndarray) and _size(value) > MAX_PARAMETER_VALUES:
        raise TypeError(f"it holds more than {MAX_PARAMETER_VALUES:,} values")
    if isinstance(value, list):
        return [to_json(element) for element in value]
    if isinstance(value, tuple):
        return {_TAG: "tuple", "value": to_json(list(value))}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {_TAG: value.dtype.name, "value": to_json(value.tolist())}
    if isinstance(value, dict) and all(isinstance(key, str) and key != _TAG for key in value):
        return {key: to_json(element) for key, element in value.items()}
    raise TypeError(f"it holds a {type(value).__name__}")


def from_json(value: Any) -> Any:
    """Decode what `to_json` encoded."""
    if isinstance(value, list):
        return [from_json(element) for element in value]
    if not isinstance(value, dict):
        return value
    if _TAG not in value:
        return {key: from_json(element) for key, element in value.items()}
    kind, content = value[_TAG], from_json(value["value"])
    return float(content) if kind == "float" else tuple(content) if kind == "tuple" else np.array(content, kind)


def identity(value: Any) -> str:
    """Text that is equal for equal parameters: 1 and 1.0, or a list and a tuple, are the same."""
    return json.dumps(_canonical(value), sort_keys=True)


def describe(params: dict[str, Any]) -> str:
    """Parameters as text, such as "steps=60, drift=0.1"."""
    return ", ".join(f"{name}={value}" for name, value in params.items())


def _size(value: Any) -> int:
    return value.size if isinstance(value, np.ndarray) else len(value)


def _canonical(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_canonical(element) for element in value]
    if isinstance(value, dict):
        return {key: _canonical(element) for key, element in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() else value
