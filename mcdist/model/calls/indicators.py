"""The outputs of 0 and 1 that mcdist adds: one for each label of a text output, and one for "is defined".

A text output NAME has an indicator `NAME=LABEL` for each label that the probe saw, and `NAME=(other)` for the rest.
An output that may be undefined is 0 there, and has the indicator `NAME:defined`. Stored format: these names.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mcdist.config.definition import Facts
from mcdist.model.calls.records import label_of

OTHER, DEFINED = "=(other)", ":defined"
MAX_KNOWN_LABELS = 64


def as_labels(value: Any) -> np.ndarray:
    """A text output as an array of labels."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value
    items = np.asarray(value, dtype=object)
    return np.array([label_of(item) for item in items.flat], dtype=str).reshape(items.shape)


def label_indicators(name: str, labels: np.ndarray, known: Iterable[str]) -> dict[str, np.ndarray]:
    """The indicators of a text output."""
    found = {f"{name}={label}": np.asarray(labels == label) for label in known if f"={label}" != OTHER}
    return found | {name + OTHER: np.asarray(sum(found.values(), np.zeros(labels.shape, int)) == 0)}


def indicator_names(outputs: Iterable[tuple[str, Any]], facts: Facts) -> set[str]:
    """The names of the indicators among a model's outputs. Events and quantiles leave them alone."""
    names = [name for name, _ in outputs]
    texts = tuple(name.removesuffix(OTHER) + "=" for name in names if name.endswith(OTHER))
    defined = {name + DEFINED for name in names if facts.may_be_undefined(name)}
    return {name for name in names if name in defined or name.startswith(texts)}
