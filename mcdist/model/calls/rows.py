"""The samples' own outputs, as a block carries them to the store. Stored format: the names of the columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcdist.config.definition import Facts
from mcdist.model.calls.indicators import DEFINED, OTHER, indicator_names
from mcdist.model.calls.output_faults import Outputs
from mcdist.model.calls.outputs import LateTexts, output_width, rows_by_name
from mcdist.stats.codec import Array, storable

ROWS = "rows"  # the part of a summary in which they travel; the track takes it out


class Column(NamedTuple):
    """The shape of one sample of an output, and whether it is text."""

    shape: tuple[int, ...]
    is_text: bool = False


@storable("rows")
@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive samples: for each output, an array with the samples on its first axis.

    A text output is held as places in its list of `labels`. What is undefined or failed is NaN, or the empty text.
    """

    values: dict[str, Array]
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> "Rows":
        """The rows of these arrays of numbers or of text."""
        values, labels = dict(arrays), {}
        for name in (name for name, array in arrays.items() if array.dtype.kind != "f"):
            distinct, places = np.unique(arrays[name].astype(str), return_inverse=True)
            values[name], labels[name] = places.reshape(arrays[name].shape).astype(float), tuple(distinct.tolist())
        return cls(values, labels)

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def size(self) -> int:
        """The number of values held."""
        return sum(array.size for array in self.values.values())

    def column(self, name: str) -> np.ndarray:
        """One output's samples, with text as text."""
        values = self.values[name]
        return np.array(self.labels[name], dtype=object)[values.astype(int)] if name in self.labels else values


def output_columns(outputs: Outputs, facts: Facts) -> dict[str, Column]:
    """The outputs as the model returned them: without the indicators that mcdist adds, and with text as text."""
    indicators = indicator_names(outputs, facts)
    return {
        name.removesuffix(OTHER): Column(shape, name in indicators)
        for name, shape in outputs
        if name not in indicators or name.endswith(OTHER)
    }


def rows_of(matrix: Array, outputs: Outputs, facts: Facts, late: LateTexts) -> Rows:
    """Turn a checked matrix, (output values, samples), back into outputs. The matrix is used up."""
    places, values, labels = rows_by_name(outputs), {}, {}
    for name, (shape, is_text) in output_columns(outputs, facts).items():
        if is_text:
            lines, labels[name] = _text_codes(matrix, places, name, [text for key, text in late if key == name])
        else:
            lines = matrix[places[name]]
            if name + DEFINED in places:
                lines[matrix[places[name + DEFINED]] == 0] = np.nan
        values[name] = lines.T.reshape(-1, *shape)
    return Rows(values, labels)


def _text_codes(matrix: Array, places: dict[str, slice], name: str, late: list[str]) -> tuple[Array, tuple[str, ...]]:
    """A text output's labels, and the place among them of each of its values. `late` are those with no indicator."""
    known = [key for key in places if key.startswith(f"{name}=") and key != name + OTHER]
    distinct, late_codes = np.unique(np.array(late, dtype=str), return_inverse=True)
    is_late = matrix[places[name + OTHER]] == 1
    codes = np.zeros(is_late.shape)
    for code, key in enumerate(known, 1):
        codes[matrix[places[key]] == 1] = code
    codes.T[is_late.T] = 1 + len(known) + late_codes[: is_late.sum()]
    return codes, ("", *(key[len(name) + 1 :] for key in known), *distinct.tolist())


class RowCollector:
    """Copies the first `count` samples that a `Caller` gives."""

    def __init__(self, outputs: Outputs, facts: Facts, count: int) -> None:
        self._outputs, self._facts = outputs, facts
        self._matrix = np.empty((output_width(outputs), count))
        self._late: LateTexts = []
        self._filled = 0

    def add(self, matrix: Array, late: LateTexts) -> None:
        """Take in one call's samples, and their labels that have no indicator."""
        if (room := self._matrix.shape[1] - self._filled) > 0:
            self._matrix[:, self._filled : self._filled + matrix.shape[1]] = matrix[:, :room]
            self._filled += matrix.shape[1]
            self._late += late

    def finish(self) -> Rows:
        """Return the rows."""
        return rows_of(self._matrix[:, : self._filled], self._outputs, self._facts, self._late)
