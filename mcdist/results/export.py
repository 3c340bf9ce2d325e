"""Estimates as CSV, a DataFrame or a Dataset."""

import csv
import io
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mcdist.config.values import PointLabel, as_cell, swept_cells
from mcdist.errors import InputError, import_extra
from mcdist.results.text import element_labels
from mcdist.results.view import RunView
from mcdist.stats.estimate import Estimate
from mcdist.store.datasets import Dataset, Variable

_NUMBERS = ("value", "stderr", "low", "high", "variance", "efficiency")
_COLUMNS = ("name", "element", *_NUMBERS[:4], "level", "interval", "n", *_NUMBERS[4:], "cpu_seconds", "warnings")
_LABEL = "element_label"  # a last column, where an output has labels


def to_csv(estimates: list[Estimate], path: str | os.PathLike[str] | None) -> str:
    """The estimates as CSV text, which is also written to `path` if one is given."""
    rows = list(_rows(estimates))
    header = _header(rows)
    lines: list[list[Any]] = [header, *([row.get(key) for key in header] for row in rows)]
    text = csv_text(map(safe_cell, row) for row in lines)
    if path is not None:
        write_file(path, text)
    return text


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows of cells as CSV."""
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_file(path: str | os.PathLike[str], text: str) -> None:
    """Write text as UTF-8, and raise a failure as an `InputError`."""
    try:
        Path(os.path.expanduser(path)).write_text(text, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: str | os.PathLike[str], error: OSError) -> InputError:
    """The error for a file that could not be written."""
    return InputError(f"{path} cannot be written: {error.strerror or error}. Give another path.")


def to_pandas(estimates: list[Estimate]) -> Any:
    """The rows of `to_csv` as a DataFrame."""
    rows = list(_rows(estimates))
    return import_extra("pandas", "tables").DataFrame(rows, columns=_header(rows))


def to_xarray(dataset: Dataset) -> Any:
    """The same arrays as an `xarray.Dataset`."""
    parts = ({name: tuple(item) for name, item in part.items()} for part in (dataset.variables, dataset.coordinates))
    return import_extra("xarray", "tables").Dataset(*parts, dataset.attributes)


def estimates_dataset(view: RunView, max_estimates: int | None = None) -> Dataset:
    """A run's estimates as labelled arrays.

    It has the variable n, and for each estimate NAME: NAME, NAME_stderr, NAME_low, NAME_high and NAME_warnings.
    """
    record, swept = view.record, swept_cells(view.record.points)
    estimates = [{estimate.name: estimate for estimate in view.estimates_at(i)} for i in range(len(record.points))]
    coordinates = {name: Variable(("point",), np.array(cells)) for name, cells in swept.items()}
    sizes = [next(iter(found.values())).n if found else 0 for found in estimates]
    variables = {"n_samples" if "n" in swept else "n": Variable(("point",), np.array(sizes))}
    every_name = list(dict.fromkeys(name for found in estimates for name in found))
    for name in every_name[:max_estimates]:
        own = [found.get(name) for found in estimates]
        shape = np.max([np.shape(estimate.value) for estimate in own if estimate], axis=0).astype(int)
        table = np.full((4, len(own), *shape), np.nan)
        for index, estimate in enumerate(own):
            if estimate is not None:
                corner: Any = (slice(None), index, *map(slice, np.shape(estimate.value)))
                table[corner] = (estimate.value, estimate.stderr, *estimate.ci)
        label = f"{name}_value" if name in swept or name in ("n", "point") else name
        dimensions = ("point", *(f"{name}_axis{axis}" for axis in range(len(shape))))
        names = (label, f"{name}_stderr", f"{name}_low", f"{name}_high")
        variables |= {key: Variable(dimensions, values) for key, values in zip(names, table, strict=True)}
        labels = [estimate.details.get("labels") for estimate in own if estimate]
        if labels[0] and labels.count(labels[0]) == len(labels):
            axes = zip(dimensions[1:], labels[0], strict=True)
            coordinates |= {axis: Variable((axis,), np.array(texts)) for axis, texts in axes}
        variables[f"{name}_warnings"] = Variable(("point",), np.array([_codes(item) if item else "" for item in own]))
    attributes: dict[str, Any] = {"experiment": record.definition.name, "status": view.ledger.status}
    attributes |= {"method": view.method, "seed": str(record.seeds[0])}
    attributes |= {"left_out": left_out} if (left_out := len(every_name) - len(every_name[:max_estimates])) else {}
    return _on_swept_axes(Dataset(variables, coordinates, attributes), swept, record.points[0])


def _on_swept_axes(dataset: Dataset, swept: dict[str, list[Any]], first: dict[str, Any]) -> Dataset:
    """Replace the axis "point" by one for each swept parameter, if they form a grid. A point's label is no axis."""
    axes = {name: cells for name, cells in swept.items() if not isinstance(first.get(name), PointLabel)}
    count, coordinates = len(next(iter(swept.values()), [None])), dataset.coordinates
    is_line = len(swept) == 1 or (len(axes) == 1 and len(set(*axes.values())) == count)
    levels = {name: _ordered(cells) for name, cells in axes.items()}
    if swept and not is_line and (len(axes) < 2 or math.prod(map(len, levels.values())) != count):
        return dataset
    places = np.zeros([len(cells) for cells in levels.values()], int)
    if not is_line:
        positions = ([level.index(cell) for cell in axes[name]] for name, level in levels.items())
        places[tuple(positions) or ...] = np.arange(count) if swept else 0
        coordinates = coordinates | {name: Variable((name,), np.array(level)) for name, level in levels.items()}

    def moved(variable: Variable) -> Variable:
        (leading, *others), values = variable
        if leading != "point":
            return variable
        if is_line:
            return Variable((next(iter(axes or swept)), *others), values)
        return Variable((*others, *levels), np.moveaxis(values, 0, -1)[..., places])

    parts = ({name: moved(variable) for name, variable in part.items()} for part in (dataset.variables, coordinates))
    return Dataset(next(parts), next(parts), dataset.attributes)


def _ordered(cells: list[Any]) -> list[Any]:
    """The distinct values along one axis of a grid: sorted, with any text after the numbers."""
    return sorted(set(cells), key=lambda cell: (cell is None, isinstance(cell, str), 0 if cell is None else cell))


def _rows(estimates: list[Estimate]) -> Iterator[dict[str, Any]]:
    """Yield a row for each element of each estimate."""
    for estimate in estimates:
        params = {f"param_{key}" if key in _COLUMNS else key: as_cell(value) for key, value in estimate.params.items()}
        shared = {key: getattr(estimate, key) for key in ("name", "level", "interval", "n", "cpu_seconds")}
        parts = (estimate.value, estimate.stderr, *estimate.ci, estimate.variance, estimate.efficiency)
        numbers = zip(*(np.ravel(part).tolist() for part in parts), strict=True)
        for index, values in zip(np.ndindex(np.shape(estimate.value)), numbers, strict=True):
            place = {"element": " ".join(map(str, index)), "warnings": _codes(estimate)}
            place |= {_LABEL: " ".join(element_labels(estimate, index))} if "labels" in estimate.details else {}
            yield params | shared | place | dict(zip(_NUMBERS, values, strict=True))


def _header(rows: list[dict[str, Any]]) -> list[str]:
    more = dict.fromkeys(key for row in rows for key in row if key not in _COLUMNS)
    return [*(key for key in more if key != _LABEL), *_COLUMNS, *([_LABEL] if _LABEL in more else [])]


def _codes(estimate: Estimate) -> str:
    return " ".join(warning.code for warning in estimate.warnings)


def safe_cell(cell: Any) -> Any:
    """Blank a NaN, and put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell
