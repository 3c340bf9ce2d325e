"""Outputs that are pandas objects: their elements are matched by label, never by position.

pandas itself is not imported here. A model that returns its objects has done so.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

# For each output, the labels along each axis of one sample, as text. None if they differ from sample to sample.
Labels = Mapping[str, tuple[tuple[str, ...], ...] | None]

_SURVEY_CALLS, _COUNT_SURVEY_CALLS = 3, 16


class LabelError(Exception):
    """A sample's labels do not match the known ones. The message completes "MODEL returned ..."."""


def as_pandas(value: Any) -> Any:
    """Convert an xarray DataArray of one or two labelled dimensions to pandas. Any other value is left as it is."""
    is_labelled = hasattr(value, "to_pandas") and hasattr(value, "dims") and value.ndim <= 2 and len(value.indexes)
    return value.to_pandas() if is_labelled else value


def labelled_parts(value: Any, leading: int) -> Sequence[Any]:
    """The pandas objects in an output whose first `leading` axes count samples: itself, those in its list, or none."""
    if len(getattr(value, "axes", ())) > leading and hasattr(value, "to_numpy"):
        return [value]
    is_list = isinstance(value, list) and value
    return value if is_list and all(labelled_parts(item, 0) for item in value) else []


def learn(samples: Iterator[Mapping[str, Any]], leading: int) -> Labels:
    """Find each output's labels from a few calls. They keep their order if it never varies, and are else sorted."""
    seen: dict[str, list[list[tuple[Any, ...]]]] = {}
    counts: dict[str, bool] = {}
    anonymous: dict[str, bool] = {}
    for call, outputs in enumerate(samples, start=1):
        for name, value in outputs.items():
            for part in labelled_parts(value, leading):
                seen.setdefault(name, []).append([tuple(axis) for axis in part.axes[leading * (part is value) :]])
                counts[name] = counts.get(name, True) and _is_count(part)
                anonymous[name] = len(part.axes) == 1 and part.name is None and part.axes[0].name is None
        if call >= (_COUNT_SURVEY_CALLS if any(counts.values()) and not leading else _SURVEY_CALLS):
            break
    labels: dict[str, Any] = {}
    for name, found in seen.items():
        orders = [order for order, *_ in found]
        # An unnamed Series indexed 0, 1, ... has no real labels, even if sorting its values has permuted the index.
        if anonymous[name] and all(set(order) == set(range(len(order))) for order in orders):
            labels |= {} if all(order == tuple(range(len(order))) for order in orders) else {name: None}
            continue
        axes = [_axis_labels(orders, counts[name]) for orders in zip(*found, strict=False)]
        labels[name] = None if None in axes else tuple(axes)
    return labels


def _axis_labels(orders: tuple[tuple[Any, ...], ...], may_lack: bool) -> tuple[str, ...] | None:
    """One axis' labels, from its order in each call; None if its elements can be matched only by position.

    `may_lack` is true for counts, which may leave labels out.
    """
    by_text = {_text(label): label for order in set(orders) for label in order}
    if len({tuple(map(_text, order)) for order in set(orders)}) == 1:
        return tuple(map(_text, orders[0]))
    lengths = {len(order) for order in orders}
    # Counts leave out a varying number of labels. The top three, or bins that follow the data, never do.
    if lengths != {len(by_text)} and not (may_lack and (len(lengths) > 1 or lengths == {1})):
        return None
    if any(len(set(order)) < len(order) for order in orders):
        return None
    try:
        return tuple(sorted(by_text, key=by_text.__getitem__))
    except TypeError:
        return tuple(sorted(by_text))


class Aligner:
    """Turns one output's pandas objects into arrays in the order of `labels`."""

    def __init__(self, labels: tuple[tuple[str, ...], ...]) -> None:
        self._labels = labels
        self._positions = [{label: i for i, label in enumerate(axis)} for axis in labels]
        self._last: list[tuple[Any, list[int]] | None] = [None] * len(labels)  # a cache: `_text` is slow

    def __call__(self, value: Any, leading: int, numbers: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Return `value` as an array in the order of the labels. `numbers` checks a value and makes it an array."""
        if not (parts := labelled_parts(value, leading)):
            return numbers(value)
        if parts is value:
            return np.stack([self(part, 0, numbers) for part in parts])
        array, axes = numbers(value), value.axes[leading:]
        if len(axes) != len(self._labels):
            return array  # the caller reports the wrong shape
        positions = [self._positions_of(i, axis, _is_count(value)) for i, axis in enumerate(axes)]
        aligned = np.zeros((*array.shape[:leading], *map(len, self._labels)), array.dtype)
        index: Any = (..., *np.ix_(*positions))
        aligned[index] = array
        return aligned

    def _positions_of(self, dimension: int, axis: Any, may_lack: bool) -> list[int]:
        """The position of each label of `axis` among the known labels of that dimension."""
        if (last := self._last[dimension]) is not None and last[0].equals(axis):
            return last[1]
        known, texts = self._positions[dimension], tuple(map(_text, axis))
        if texts == self._labels[dimension]:
            positions = list(range(len(texts)))
        elif new := [text for text in texts if text not in known]:
            raise LabelError(f'the new label "{new[0]}"')
        elif len(set(texts)) < len(texts) or len(known) < len(self._labels[dimension]):
            raise LabelError("repeated labels in a new order")
        elif len(texts) < len(known) and not may_lack:
            raise LabelError(f'no label "{next(label for label in known if label not in texts)}"')
        else:
            positions = [known[text] for text in texts]
        self._last[dimension] = axis, positions
        return positions


def shown(labels: Labels, name: str, shape: tuple[int, ...]) -> list[list[str]] | None:
    """An output's labels along each axis, for display; None if it has none, or they are just 0, 1, 2, ..."""
    axes = labels.get(name) or ()
    if all(map(_is_range, axes)):
        return None
    return [list(map(str, range(length))) for length in shape[: len(shape) - len(axes)]] + [list(axis) for axis in axes]


def _is_range(labels: Sequence[str]) -> bool:
    return all(label == str(i) for i, label in enumerate(labels))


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
