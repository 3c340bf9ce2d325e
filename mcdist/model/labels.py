"""Outputs that are pandas objects: their elements are matched by label, never by position.

pandas itself is not imported here. A model that returns its objects has done so.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

# For each output, the labels along each axis of one sample, as text. None if they differ from sample to sample.
Labels = Mapping[str, tuple[tuple[str, ...], ...] | None]

_SURVEYED, _SURVEYED_COUNTS = 3, 16


class LabelError(Exception):
    """What a sample's labels are, in words that follow "returned"."""


def as_pandas(value: Any) -> Any:
    """An xarray DataArray of one or two labelled dimensions as the pandas object that it stands for."""
    is_labelled = hasattr(value, "to_pandas") and hasattr(value, "dims") and value.ndim <= 2 and len(value.indexes)
    return value.to_pandas() if is_labelled else value


def labelled_parts(value: Any, leading: int) -> Sequence[Any]:
    """The pandas objects in an output whose first `leading` axes count samples: itself, those in its list, or none."""
    if len(getattr(value, "axes", ())) > leading and hasattr(value, "to_numpy"):
        return [value]
    is_list = isinstance(value, list) and value
    return value if is_list and all(labelled_parts(each, 0) for each in value) else []


def learn(samples: Iterator[Mapping[str, Any]], leading: int) -> Labels:
    """The labels in a few calls' outputs: in their own order if they keep one, and else sorted."""
    seen: dict[str, list[list[tuple[Any, ...]]]] = {}
    counts: dict[str, bool] = {}
    anonymous: dict[str, bool] = {}
    for call, outputs in enumerate(samples, start=1):
        for name, value in outputs.items():
            for part in labelled_parts(value, leading):
                seen.setdefault(name, []).append([tuple(axis) for axis in _axes(part, leading * (part is value))])
                counts[name] = counts.get(name, True) and _is_count(part)
                anonymous[name] = len(part.axes) == 1 and part.name is None and part.axes[0].name is None
        if call >= (_SURVEYED_COUNTS if any(counts.values()) and not leading else _SURVEYED):
            break
    labels: dict[str, Any] = {}
    for name, found in seen.items():
        orders = [order for order, *_ in found]
        # A bare Series numbers its values, and sorting them moves the numbers along. Those label nothing.
        if anonymous[name] and all(set(order) == set(range(len(order))) for order in orders):
            labels |= {} if all(order == tuple(range(len(order))) for order in orders) else {name: None}
            continue
        axes = [_common(orders, counts[name]) for orders in zip(*found, strict=False)]
        labels[name] = None if None in axes else tuple(axes)
    return labels


def _common(orders: tuple[tuple[Any, ...], ...], may_lack: bool) -> tuple[str, ...] | None:
    """One axis' labels, or None where only positions can be meant."""
    spelled = {_text(label): label for order in set(orders) for label in order}
    if len({tuple(map(_text, order)) for order in set(orders)}) == 1:
        return tuple(map(_text, orders[0]))
    lengths = {len(order) for order in orders}
    # Counts leave out a varying number of labels. The top three, or bins that follow the data, never do.
    if lengths != {len(spelled)} and not (may_lack and (len(lengths) > 1 or lengths == {1})):
        return None
    if any(len(set(order)) < len(order) for order in orders):
        return None
    try:
        return tuple(sorted(spelled, key=spelled.__getitem__))
    except TypeError:
        return tuple(sorted(spelled))


class Aligner:
    """Turns one output's pandas objects into arrays in the order of `labels`."""

    def __init__(self, labels: tuple[tuple[str, ...], ...]) -> None:
        self._labels = labels
        self._places = [{label: at for at, label in enumerate(axis)} for axis in labels]
        self._last: list[tuple[Any, list[int]] | None] = [None] * len(labels)  # spelling labels out is slow

    def __call__(self, value: Any, leading: int, numbers: Callable[[Any], np.ndarray]) -> np.ndarray:
        """`numbers` checks a value's type, and gives it as an array."""
        if not (parts := labelled_parts(value, leading)):
            return numbers(value)
        if parts is value:
            return np.stack([self(part, 0, numbers) for part in parts])
        array, axes = numbers(value), _axes(value, leading)
        if len(axes) != len(self._labels):
            return array  # whose shape the caller objects to
        places = [self._place(at, axis, _is_count(value)) for at, axis in enumerate(axes)]
        aligned = np.zeros((*array.shape[:leading], *map(len, self._labels)), array.dtype)
        index: Any = (..., *np.ix_(*places))
        aligned[index] = array
        return aligned

    def _place(self, at: int, axis: Any, may_lack: bool) -> list[int]:
        if (last := self._last[at]) is not None and last[0].equals(axis):
            return last[1]
        known, texts = self._places[at], tuple(map(_text, axis))
        if texts == self._labels[at]:
            places = list(range(len(texts)))
        elif new := [text for text in texts if text not in known]:
            raise LabelError(f'the new label "{new[0]}"')
        elif len(set(texts)) < len(texts) or len(known) < len(self._labels[at]):
            raise LabelError("repeated labels in a new order")
        elif len(texts) < len(known) and not may_lack:
            raise LabelError(f'no label "{next(label for label in known if label not in texts)}"')
        else:
            places = [known[text] for text in texts]
        self._last[at] = axis, places
        return places


def shown(labels: Labels, name: str, shape: tuple[int, ...]) -> list[list[str]] | None:
    """An output's labels, unless it has none, or they only count from 0."""
    axes = labels.get(name) or ()
    if all(map(_only_counts, axes)):
        return None
    return [list(map(str, range(length))) for length in shape[: len(shape) - len(axes)]] + [list(axis) for axis in axes]


def _only_counts(labels: Sequence[str]) -> bool:
    return all(label == str(at) for at, label in enumerate(labels))


def _axes(value: Any, leading: int) -> list[Any]:
    return list(value.axes[leading:])


def _is_count(value: Any) -> bool:
    """Whether this is what `value_counts` gives, which leaves out the labels whose count is 0."""
    if len(value.axes) != 1 or not isinstance(value.name, str) or value.dtype.kind not in "iuf":
        return False
    if value.name == "count":
        return bool(value.dtype.kind != "f")
    return bool(value.name == "proportion" and abs(value.sum() - 1) < 1e-9)


def _text(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_text, label))
    # One missing value turns an index of integers into floats.
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
