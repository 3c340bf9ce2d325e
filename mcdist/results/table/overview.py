"""The summary of a run that has too many estimates to list: what was swept, and the range of each output."""

from collections import Counter

import numpy as np

from mcdist.config.values import identity
from mcdist.errors import listed
from mcdist.results.table.rows import Table, element_cells, element_name, estimate_tables, parameter_cell
from mcdist.results.table.selection import Selection, Series
from mcdist.results.text import counted, printable, shortened, spaced
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, Value

_MAX_NAMES = 60
_MAX_SWEPT = 12
_SAMPLE_POINTS, _SAMPLE_ROWS = 9, 45


def overview_tables(view: Selection) -> list[Table]:
    """A row for each name with its least and greatest value; and, if they are few rows, some points in full."""
    by_name = view.by_name()
    # Names that warn are the last to be left out.
    ranked = sorted(by_name, key=lambda name: not any(estimate.warnings for estimate in by_name[name].values()))
    kept = set(ranked[:_MAX_NAMES])
    rows = [_range_row(view, name, series) for name, series in by_name.items() if name in kept]
    if len(by_name) > len(kept):
        rows.append([f"... {len(by_name) - len(kept):,} more", *[""] * 6])
    sizes = sorted({found[0].n for _, found in view.shown()})
    size = f"{sizes[0]:,}" + f" to {sizes[-1]:,}" * (len(sizes) > 1)
    caption = f"A summary of {counted(len(by_name), 'estimate')}"
    caption += f" at each of {len(view.indices):,} points" * (len(view.indices) > 1) + f", with n = {size}."
    header = ["output", "least", "at", "greatest", "at", "max stderr", "warnings"]
    if all(row[1] == row[3] for row in rows):
        header[1], rows = "value", [[*row[:2], "", "", "", *row[5:]] for row in rows]
    return [Table(header, rows, 1, " ".join([caption, *_swept(view)])), *_sample_tables(view)]


def _range_row(view: Selection, name: str, series: Series) -> list[str]:
    """One name's extremes over all points and elements, where they are, its largest error and its warnings."""
    located = list(series.items())
    sizes = [1 if isinstance(estimate.value, float) else np.size(estimate.value) for _, estimate in located]
    values, errors = (_joined([getattr(estimate, key) for _, estimate in located]) for key in ("value", "stderr"))
    ends = np.cumsum(sizes)

    def element(place: np.intp) -> tuple[int, Estimate, int]:
        owner = int(ends.searchsorted(place, side="right"))
        return *located[owner], int(place - ends[owner] + sizes[owner])

    cells = []
    for signed in (-values, values):
        index, estimate, i = element(np.where(np.isnan(signed), -np.inf, signed).argmax())
        at = [f"{key}={parameter_cell(value)}" for key, value in view.record.points[index].items()]
        at = at * (len(view.indices) > 1) + [element_name("", estimate, i)]
        cells += [element_cells(estimate, i)[0], shortened(" ".join(filter(None, at)), 40)]
    _, estimate, i = element(np.nan_to_num(errors).argmax())
    codes = Counter(code for _, item in located for code in dict.fromkeys(warning.code for warning in item.warnings))
    warnings = ", ".join(code + f" ({count:,})" * (len(view.indices) > 1) for code, count in codes.items())
    return [printable(name), *cells, element_cells(estimate, i)[1], warnings]


def _joined(parts: list[Value]) -> Array:
    if all(isinstance(part, float) for part in parts):  # which is far quicker
        return np.array(parts)
    return np.concatenate([np.ravel(part) for part in parts])


def _swept(view: Selection) -> list[str]:
    """A sentence on the values of each swept parameter, if there is a sweep."""
    parts, points = [], [view.record.points[index] for index in view.indices]
    for name in (swept := view.record.swept)[:_MAX_SWEPT]:
        values = list({identity(point[name]): point[name] for point in points if name in point}.values())
        if len(values) > 4 and all(type(value) in (int, float) for value in values):
            text = f"{len(values):,} values from {parameter_cell(min(values))} to {parameter_cell(max(values))}"
        else:
            text = listed([shortened(parameter_cell(value), 20) for value in values], 4)
        parts += [f"{printable(name)}: {text}"] * bool(values)
    parts += [f"and {len(swept) - _MAX_SWEPT:,} more"] * (len(swept) > _MAX_SWEPT)
    return [f"Swept: {'; '.join(parts)}."] * bool(parts)


def _sample_tables(view: Selection) -> list[Table]:
    """The tables of a few points from all over the sweep, unless even those are many rows."""
    sample = Selection(view, [view.indices[i] for i in spaced(len(view.indices), _SAMPLE_POINTS)])
    if not (tables := estimate_tables(sample, max_rows=_SAMPLE_ROWS)):
        return []
    caption = f"{len(sample.indices)} of the points, evenly spaced. {tables[0].caption}".strip()
    return [Table(tables[0].header, tables[0].rows, tables[0].labels, caption), *tables[1:]]
