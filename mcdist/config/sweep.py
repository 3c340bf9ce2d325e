"""Parameters and sweeps: from what the user gave to a checked list of points."""

import inspect
import itertools
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mcdist.config.limits import MAX_POINTS
from mcdist.config.quantities import expand_range, real
from mcdist.config.sweep_columns import Table, label_columns, total_rows
from mcdist.config.sweep_table import read_points
from mcdist.config.values import PointLabel, RawText, describe, identity, parse_parameter, without_labels
from mcdist.errors import InputError, did_you_mean

Points = list[dict[str, Any]]
EVENT_SIDES = ("exceeds", "below")


class Parameters:
    """The parameters that an experiment takes. A sweep may also vary the threshold of an event.

    `stand_in` gives the `Opaque` for a value that cannot be stored. `supplied` names the arguments that mcdist gives
    the model, unless they are among `defaults` and the user gives them. `notices` gathers what the user should be told.
    """

    def __init__(
        self,
        model: str,
        defaults: dict[str, Any],
        any_name: bool,
        stand_in: Callable[[str, Any], Any],
        supplied: Collection[str] = (),
    ) -> None:
        self._model, self._defaults, self._any_name, self._stand_in = model, defaults, any_name, stand_in
        self.thresholds = [side for side in EVENT_SIDES if side not in self._defaults]
        self.notices: list[str] = []
        self._supplied = supplied

    def defaults(self) -> dict[str, Any]:
        """The simple defaults, which results show beside the parameters that were given."""
        simple = (bool, int, float, str, type(None))
        return {name: value for name, value in self._defaults.items() if type(value) in simple}

    def parse(self, given: Any, argument: str, thresholds: bool = False) -> dict[str, Any]:
        """Check and convert a dict of parameters. `argument` names it in errors; `thresholds` admits an event's."""
        if not isinstance(given, Mapping):
            raise InputError(f'{argument} must be a dict such as {{"steps": 60}}, not {given!r}.')
        return {name: self._value(name, value, thresholds) for name, value in given.items()}

    def _value(self, name: Any, value: Any, thresholds: bool) -> Any:
        if isinstance(value, PointLabel):
            return value
        if thresholds and name in self.thresholds:
            return real(name, value)
        if name not in self._defaults and not (self._any_name and isinstance(name, str)):
            hint = did_you_mean(name, self._defaults.keys() - set(self._supplied))
            if self._defaults.keys() <= set(self._supplied):
                hint = "It takes none: make that an argument of the function."
            if name in self._supplied:
                hint = f'mcdist supplies "{name}" itself, from the run\'s seed and size. Leave it out.'
            raise InputError(f'{self._model} has no parameter "{name}". {hint}')
        return self._stand_in(name, parse_parameter(name, value, self._defaults.get(name)))

    def sweep(self, sweep: Any, fixed: Collection[str] = ()) -> Points:
        """The distinct points of a grid {name: values}, a list of dicts, a DataFrame, a CSV file or a workbook.

        `fixed` names the parameters that were given outside the sweep.
        """
        known, fixed = self._defaults | dict.fromkeys(self.thresholds, 0.0), {*fixed, *self._supplied}
        if isinstance(sweep, str | os.PathLike):
            sweep, notices = read_points(Path(sweep), known, self._any_name, fixed)
            self.notices += notices
        elif hasattr(sweep, "columns"):
            sweep = self._table(_frame_rows(sweep, known), known, fixed)
        elif isinstance(sweep, Mapping):
            sweep = grid({name: self._with_ranges(name, axis) for name, axis in sweep.items()})
        else:
            sweep = _listed("sweep", sweep)
            sweep = self._table(sweep, known, fixed) if all(isinstance(row, Mapping) for row in sweep) else sweep
        return distinct(self.parse(point, "Each point of a sweep", True) for point in _listed("sweep", sweep))

    def _with_ranges(self, name: Any, axis: Any) -> Any:
        """An axis' values, with each "START:STOP:STEP" spelt out, unless the parameter is text."""
        if isinstance(self._defaults.get(name), str):
            return axis
        if isinstance(axis, str) and (values := expand_range(name, axis)):
            return list(map(RawText, values))
        if isinstance(axis, str) and ":" in axis:
            raise InputError(f'The range of "{name}" is "START:STOP:STEP", in plain numbers, not {axis!r}.')
        if not isinstance(axis, list) or not all(isinstance(item, RawText) for item in axis):
            return axis
        return (RawText(value) for item in axis for value in expand_range(name, item) or [item])

    def _table(self, rows: Table, known: dict[str, Any], fixed: Collection[str]) -> Points:
        """The rows of a table in memory, without any totals, and with the cells of its label columns marked."""
        known = {name: None for row in rows for name in row if self._any_name and name} | known
        totals, notices = total_rows(rows, known, lambda index: f"Row {index + 1} of the sweep")
        self.notices += notices
        rows = [{name: row[name] for name in row if name != ""} for i, row in enumerate(rows) if i not in totals]
        try:
            labels, doubts = label_columns(rows, known, fixed)
        except InputError as error:
            raise InputError(f"In the sweep of {self._model}, {error}") from None
        self.notices += doubts
        return [row | {name: PointLabel(row[name]) for name in labels if name in row} for row in map(dict, rows)]

    def added(self, sweep: Any, params: dict[str, Any], stored: Sequence[dict[str, Any]]) -> Points:
        """The points, with all their parameters, that `sweep` adds to a stored sweep.

        Each new point is crossed with the stored values of the swept parameters that it leaves out.
        """
        given, stored = self.sweep(sweep, stored[0]), list(map(without_labels, stored))
        rests = {}
        for keys in dict.fromkeys(map(frozenset, given)):
            rests[keys] = distinct({name: value for name, value in old.items() if name not in keys} for old in stored)
        check_point_count(sum(len(rests[frozenset(new)]) for new in given))
        for side in (given[0].keys() - stored[0].keys()) & set(self.thresholds):
            raise InputError(
                f'The stored run does not sweep "{side}", so it cannot take more thresholds. Use a new store.'
            )
        return [params | old | new for keys, rest in rests.items() for old in rest for new in given if set(new) == keys]

    def missing(self, point: Mapping[str, Any]) -> str:
        """The refusal of a point that lacks a parameter that has no default; "" if it lacks none."""
        for name, default in self._defaults.items():
            if default is inspect.Parameter.empty and name not in point:
                return f'{self._model} needs the parameter "{name}". Give it with -p {name}=VALUE.'
        return ""


def _frame_rows(frame: Any, known: Collection[str]) -> Points:
    """A DataFrame's rows, with each named level of its index as a column. A nameless one serves only to mark totals."""
    names = list(getattr(getattr(frame, "index", None), "names", ()))
    rows = []
    for key, row in itertools.zip_longest(frame.index if names else (), frame.to_dict("records")):
        for name, cell in zip(names, key if len(names) > 1 else [key], strict=False):
            if isinstance(name, str) and name not in row:
                row = {name: cell if name in known else PointLabel(cell)} | row
            elif isinstance(cell, str):
                row = {"": cell} | row
        rows.append(row)
    return rows


def labelled_point(points: Points, given: Any) -> Any:
    """`given`, with any labels in it replaced by the parameters of the point that has them."""
    names = {name for point in points for name, value in point.items() if isinstance(value, PointLabel)}
    if not isinstance(given, Mapping) or not (labels := {name: str(given[name]) for name in given if name in names}):
        return given
    matches = distinct(
        without_labels(point) for point in points if labels.items() <= {(k, point.get(k)) for k in labels}
    )
    if len(matches) != 1:
        raise InputError(f"{len(matches)} points of the sweep have {describe(labels)}. The baseline must pick one.")
    return matches[0] | {name: value for name, value in given.items() if name not in names}


def distinct(points: Iterable[dict[str, Any]]) -> Points:
    """The points without repeats, in the order in which they first appear."""
    return list({identity(point): point for point in points}.values())


def filled(points: Points, params: Mapping[str, Any]) -> Points:
    """The points, each with the value in `params` of any swept parameter that it leaves out."""
    swept = dict.fromkeys(name for point in points for name in point)
    if all(len(point) == len(swept) for point in points):
        return points
    return [{name: full[name] for name in swept if name in full} for full in ({**params, **point} for point in points)]


def grid(axes: Mapping[str, Any]) -> Points:
    """Every combination of the axes' values, as points."""
    values = [_listed(f'The sweep of "{name}"', axis) for name, axis in axes.items()]
    check_point_count(math.prod(map(len, values)))
    return [dict(zip(axes, combination, strict=True)) for combination in itertools.product(*values)]


def check_point_count(count: int) -> None:
    """Raise if a sweep has more points than the limit."""
    if count > MAX_POINTS:
        raise InputError(f"The sweep has over {MAX_POINTS:,} points, which is the limit. Split it between runs.")


def _listed(what: str, values: Any) -> list[Any]:
    """The values as a list, which must be neither empty nor over the limit. `what` names them in errors."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list of values, not {values!r}. Fix a single value with params.")
    listed = list(itertools.islice(values, MAX_POINTS + 1))
    check_point_count(len(listed))
    if not listed:
        raise InputError(f"{what} is empty. Give it at least one value.")
    return listed
