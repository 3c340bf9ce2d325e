"""A run's kept samples as a DataFrame, CSV or Parquet."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mcdist.config.values import swept_cells
from mcdist.errors import InputError, import_extra
from mcdist.invocation import worded
from mcdist.methods.samples import kept_columns, weight_name
from mcdist.model.calls.labels import shown
from mcdist.results.export import csv_text, safe_cell, unwritable
from mcdist.results.view import RunView
from mcdist.store.backends.base import Backend
from mcdist.store.backends.locations import open_backend
from mcdist.store.ledger import Point
from mcdist.store.reader import reported
from mcdist.store.root_document import ROOT, unpack
from mcdist.store.samples import SampleReader

_BATCH_VALUES = 2**20
Batch = dict[str, np.ndarray]


class SampleTable:
    """The kept samples of the points that `params` picks, as a table with a column for each element of each output.

    `header` has its columns' names: any swept parameters if there are several points, `number`, and then the outputs.
    """

    def __init__(self, view: RunView, store: str | None, params: dict[str, Any]) -> None:
        if not view.record.definition.keep:
            raise InputError(worded(_why_none_were_kept(view)))
        self._ledger, self._backend = view.ledger, None if store is None else open_backend(store)
        self._indices = view.matching(params) or [view.point_index(params)]
        self._names = {index: _element_names(view.ledger.points[index]) for index in self._indices}
        self._is_text = {
            flat: is_text for names in self._names.values() for flats, is_text in names.values() for flat in flats
        }
        self._weights = {weight_name(t.problem, t.frozen_plan) for _, t in view.ledger.planned_tracks()}
        swept = swept_cells(view.record.points) if len(self._indices) > 1 else {}
        self._swept = {self._unused_name(name, "param_"): _as_column(cells) for name, cells in swept.items()}
        self.number = self._unused_name("sample", "_") if "sample" not in self._swept else "_sample"
        self.header = [*self._swept, self.number, *self._is_text]

    def _unused_name(self, name: str, prefix: str) -> str:
        """`name`, with `prefix` added until no output's column has it."""
        return self._unused_name(prefix + name, prefix) if name in self._is_text else name

    def batches(self, max_values: float = _BATCH_VALUES) -> Iterator[Batch]:
        """The table, a stretch of rows at a time. There is at least one batch, even if it has no rows."""
        reader = SampleReader(self._ledger, self._backend)
        yield self._batch(self._indices[0], 0, {})
        for index in self._indices:
            start, stored = 0, reader.batches(index, max_values)
            while arrays := self._next(stored, index):
                yield (batch := self._batch(index, start, arrays))
                start += len(batch[self.number])

    def _next(self, stored: Iterator[Batch], index: int) -> Batch | None:
        if self._backend is None:
            return next(stored, None)
        with reported(self._backend, "read"):
            try:
                return next(stored, None)
            finally:  # checked after reading, since a driver may be at work
                self._require_current(self._backend, index)

    def _require_current(self, backend: Backend, index: int) -> None:
        """Raise if the store no longer holds this point's samples: refining replaces a short last chunk."""
        if (run := unpack((backend.get(ROOT) or (None,))[0], backend.name)) is None:
            return
        record, point = self._ledger.record, self._ledger.points[index]
        seeds, history = list(map(str, record.seeds)), list(record.history)
        is_same = run["seeds"] == seeds and run["history"][: len(history)] == history
        for track, reached in zip(point.tracks, run["progress"]["reached"][index] if is_same else (), strict=False):
            if track.plan and reached != track.full_size:
                chunks, short = track.split(track.n)
                is_same &= not short or point.keep_limit(track) <= chunks * track.stride
        if not is_same:
            raise InputError(
                f"{backend.name} has been refined or overwritten since this Run was made. Read it again with mc.load."
            )

    def _batch(self, index: int, start: int, arrays: Batch) -> Batch:
        count = len(next(iter(arrays.values()), ()))
        columns = {name: np.repeat(values[index : index + 1], count) for name, values in self._swept.items()}
        columns[self.number] = np.arange(start, start + count)
        for name, array in arrays.items():
            columns |= dict(zip(self._names[index][name][0], array.reshape(count, -1).T, strict=True))
        for name in self._is_text.keys() - columns.keys():
            missing = 1.0 if name in self._weights else np.nan
            columns[name] = np.full(count, "", object) if self._is_text[name] else np.full(count, missing)
        return {name: columns[name] for name in self.header}

    def to_pandas(self) -> Any:
        """The whole table, indexed by the samples' numbers."""
        pandas, batches = import_extra("pandas", "tables"), list(self.batches(math.inf))
        columns = {name: np.concatenate([batch[name] for batch in batches]) for name in self.header}
        numbers = columns.pop(self.number)
        index = (
            pandas.Index(numbers, name=self.number)
            if self._swept
            else pandas.RangeIndex(len(numbers), name=self.number)
        )
        return pandas.DataFrame(columns, index, copy=False)

    def csv_pieces(self) -> Iterator[str]:
        """The table as CSV text, a piece at a time."""
        yield csv_text([list(map(safe_cell, self.header))])
        for batch in self.batches(_BATCH_VALUES / 8):
            is_plain = {name: array.dtype.kind in "if" and not np.isnan(array).any() for name, array in batch.items()}
            cells = (
                array.tolist() if is_plain[name] else map(safe_cell, array.tolist()) for name, array in batch.items()
            )
            yield csv_text(zip(*cells, strict=True))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV or Parquet, by the file's ending. A failure leaves any earlier file as it was."""
        target = Path(os.path.expanduser(path))
        if (kind := target.suffix.lower()) not in (".csv", ".parquet", ".pq"):
            raise InputError(f"Samples are exported as CSV or Parquet, so {path} must end in .csv or .parquet.")
        partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
        try:
            with open(partial, "wb") as file:
                if kind == ".csv":
                    file.writelines(piece.encode(errors="backslashreplace") for piece in self.csv_pieces())
                else:
                    self._write_parquet(file)
            os.replace(partial, target)
        except OSError as error:
            raise unwritable(path, error) from None
        finally:
            if partial.parent.is_dir():
                partial.unlink(missing_ok=True)

    def _write_parquet(self, file: Any) -> None:
        arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
        empty = next(batches := self.batches())
        types = (arrow.string() if a.dtype.kind in "OU" else arrow.from_numpy_dtype(a.dtype) for a in empty.values())
        with parquet.ParquetWriter(file, schema := arrow.schema(list(zip(empty, types, strict=True)))) as writer:
            for batch in batches:
                writer.write_table(arrow.table(batch, schema))


def _why_none_were_kept(view: RunView) -> str:
    if view.record.definition.facts.kind == "chain":
        return "A chain keeps thinned draws, not samples. Read them in Python, with run.draws()."
    for _, track in view.ledger.planned_tracks():
        if reason := track.method.no_samples:
            return f'"{track.frozen_plan.method}" has no samples to keep: {reason}'
    advice = "Run it again, in the same store, with --keep or --keep N; or recompute one with mcdist replay."
    return f"This run kept no samples. {advice}"


def _element_names(point: Point) -> dict[str, tuple[list[str], bool]]:
    """For each kept output, the names of its columns, such as "path[3]" or "share[north]", and whether it is text."""
    plan = next((track.plan for track in point.tracks if track.plan), None)
    names = {}
    for name, (shape, is_text) in kept_columns(point.problem, plan).items() if plan else ():
        assert plan is not None
        axes = shown(plan.profile.labels, name, shape)
        if not axes or any(len(set(axis)) < len(axis) for axis in axes):  # repeated labels cannot name columns
            axes = [list(map(str, range(n))) for n in shape]
        elements = (",".join(axis[i] for axis, i in zip(axes, place, strict=True)) for place in np.ndindex(shape))
        names[name] = [f"{name}[{element}]" for element in elements] if shape else [name], is_text
    return names


def _as_column(cells: list[Any]) -> np.ndarray:
    """A swept parameter's values, as numbers if they all are, and else as text."""
    return array if (array := np.array(cells)).dtype.kind in "bif" else np.array(list(map(str, cells)), dtype=object)
