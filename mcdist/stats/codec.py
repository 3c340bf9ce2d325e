"""Plain data to and from a JSON layout plus one float64 vector, so that a store needs no pickle."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
T = TypeVar("T", bound=type)

_CLASSES: dict[str, tuple[type, dict[str, str]]] = {}
_NAMES: dict[type, tuple[str, dict[str, str]]] = {}


def storable(name: str) -> Callable[[T], T]:
    """Register a dataclass so that `encode` and `decode` handle it.

    Stored format: `name` and the names of the fields. To rename a field in the code alone, give it
    `field(metadata={"stored_as": "its old name"})`. A new field needs a default, for the stores that lack it.
    """

    def register(cls: T) -> T:
        attributes = {field.metadata.get("stored_as", field.name): field.name for field in dataclasses.fields(cls)}
        _CLASSES[name], _NAMES[cls] = (cls, attributes), (name, attributes)
        return cls

    return register


def encode(value: Any) -> tuple[Any, Array]:
    """Split numbers, arrays, text, lists, dicts and storable dataclasses into a layout and its numbers."""
    pieces: list[Any] = []
    length = 0

    def layout_of(item: Any) -> Any:
        nonlocal length
        if item is None or isinstance(item, str | bool):
            return item
        if isinstance(item, np.ndarray):
            pieces.append(item.ravel())
            length += item.size
            return {"type": item.dtype.name, "at": length - item.size, "shape": item.shape}
        if isinstance(item, int | float | np.integer | np.floating):
            pieces.append((item,))
            length += 1
            return {"type": "int" if isinstance(item, int | np.integer) else "float", "at": length - 1}
        if isinstance(item, list | tuple):
            return [layout_of(element) for element in item]
        if isinstance(item, dict):
            return {"type": "dict", "fields": {key: layout_of(element) for key, element in item.items()}}
        name, fields = _NAMES[type(item)]
        return {"type": name, "fields": {key: layout_of(getattr(item, field)) for key, field in fields.items()}}

    layout = layout_of(value)
    return layout, np.concatenate([np.empty(0), *pieces], dtype=np.float64)


def decode(layout: Any, numbers: Array) -> Any:
    """Rebuild the value that `encode` split. Lists come back as tuples."""
    if isinstance(layout, list):
        return tuple(decode(element, numbers) for element in layout)
    if not isinstance(layout, dict):
        return layout
    kind = layout["type"]
    if "fields" in layout:
        fields = {key: decode(element, numbers) for key, element in layout["fields"].items()}
        if kind == "dict":
            return fields
        cls, attributes = _CLASSES[kind]
        return cls(**{attributes[key]: value for key, value in fields.items()})
    offset = layout["at"]
    if "shape" in layout:
        return numbers[offset : offset + math.prod(layout["shape"])].astype(kind).reshape(layout["shape"])
    return int(numbers[offset]) if kind == "int" else float(numbers[offset])
