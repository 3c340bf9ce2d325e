"""Estimates as CSV, a DataFrame or a Dataset."""

import csv
import datetime
import io
import json
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mcdist.config.values import Opaque, PointLabel, as_shown, blanks
from mcdist.errors import InputError, import_extra
from mcdist.results.text import element_labels
from mcdist.stats.estimate import Estimate, jsonable

_NUMBERS = ("value", "stderr", "low", "high", "variance", "efficiency")
_COLUMNS = ("name", "element", *_NUMBERS[:4], "level", "interval", "n", *_NUMBERS[4:], "cpu_seconds", "warnings")
_LABEL = "element_label"  # a last column, where an output has labels


def to_csv(estimates: list[Estimate], path: str | os.PathLike[str] | None) -> str:
    """The estimates as CSV text, which is also written to `path` if one is given."""
    rows = list(_rows(estimates))
    header = _header(rows)
    lines: list[list[Any]] = [header, *([row.get(key) for key in header] for row in rows)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_safe_cell(cell) for cell in row] for row in lines)
    if path is not None:
        write_file(path, text.getvalue())
    return text.getvalue()


def write_file(path: str | os.PathLike[str], text: str) -> None:
    """Write text as UTF-8, and raise a failure as an `InputError`."""
    try:
        Path(os.path.expanduser(path)).write_text(text, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Give another path.") from None


def to_pandas(estimates: list[Estimate]) -> Any:
    """The rows of `to_csv` as a DataFrame."""
    rows = list(_rows(estimates))
    return import_extra("pandas", "tables").DataFrame(rows, columns=_header(rows))


def to_xarray(estimates: list[list[Estimate]], points: Sequence[dict[str, Any]], attributes: dict[str, str]) -> Any:
    """Build a Dataset from each point's estimates.

    It has the variable n, and for each estimate NAME: NAME, NAME_stderr, NAME_low, NAME_high and NAME_warnings.
    """
    xarray = import_extra("xarray", "tables")
    swept = {
        name: [_label(as_shown(point).get(name, blank)) for point in points] for name, blank in blanks(points).items()
    }
    coordinates: dict[str, Any] = {name: ("point", values) for name, values in swept.items()}
    sizes = [found[0].n if found else 0 for found in estimates]
    variables: dict[str, Any] = {"n_samples" if "n" in swept else "n": ("point", sizes)}
    for name in dict.fromkeys(estimate.name for found in estimates for estimate in found):
        own = [next((estimate for estimate in found if estimate.name == name), None) for found in estimates]
        shape = np.max([np.shape(estimate.value) for estimate in own if estimate], axis=0).astype(int)
        table = np.full((4, len(points), *shape), np.nan)
        for index, estimate in enumerate(own):
            if estimate is not None:
                corner: Any = (slice(None), index, *map(slice, np.shape(estimate.value)))
                table[corner] = (estimate.value, estimate.stderr, *estimate.ci)
        label = f"{name}_value" if name in swept or name in ("n", "point") else name
        dimensions = ("point", *(f"{name}_axis{axis}" for axis in range(len(shape))))
        names = (label, f"{name}_stderr", f"{name}_low", f"{name}_high")
        variables |= {key: (dimensions, values) for key, values in zip(names, table, strict=True)}
        labels = [estimate.details.get("labels") for estimate in own if estimate]
        if labels[0] and labels.count(labels[0]) == len(labels):
            coordinates |= dict(zip(dimensions[1:], labels[0], strict=True))
        variables[f"{name}_warnings"] = ("point", [_codes(estimate) if estimate else "" for estimate in own])
    dataset = xarray.Dataset(variables, coordinates, attributes)
    if not swept:
        return dataset.squeeze("point")
    axes = {name: values for name, values in swept.items() if not isinstance(points[0].get(name), PointLabel)}
    if len(swept) == 1 or (len(axes) == 1 and len(set(*axes.values())) == len(points)):
        return dataset.swap_dims(point=next(iter(axes or swept)))
    is_grid = len(axes) > 1 and math.prod(len(set(values)) for values in axes.values()) == len(points)
    return dataset.set_index(point=list(axes)).unstack("point") if is_grid else dataset


def _rows(estimates: list[Estimate]) -> Iterator[dict[str, Any]]:
    """Yield a row for each element of each estimate."""
    for estimate in estimates:
        params = {f"param_{key}" if key in _COLUMNS else key: _label(value) for key, value in estimate.params.items()}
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


def _label(value: Any) -> Any:
    """A parameter's value as a cell or a coordinate: a scalar as it is, and anything else as JSON."""
    if isinstance(value, Opaque | PointLabel | datetime.date):
        return str(value)
    return value if isinstance(value, int | float | str | None) else json.dumps(jsonable(value))


def _safe_cell(cell: Any) -> Any:
    """Blank a NaN, and put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell
