"""Parameters and sweeps: from what the user gave to a checked list of points."""

import inspect
import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mcdist.config.limits import MAX_POINTS
from mcdist.config.sweep_table import read_points
from mcdist.config.values import identity, parse_parameter, real
from mcdist.errors import InputError, did_you_mean

Points = list[dict[str, Any]]
EVENT_SIDES = ("exceeds", "below")


class Parameters:
    """The parameters that an experiment takes. A sweep may also vary the threshold of an event."""

    def __init__(self, model: str, defaults: dict[str, Any], any_name: bool) -> None:
        self._model, self._defaults, self._any_name = model, defaults, any_name
        self.thresholds = [side for side in EVENT_SIDES if side not in self._defaults]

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
        if thresholds and name in self.thresholds:
            return real(name, value)
        if name not in self._defaults and not (self._any_name and isinstance(name, str)):
            raise InputError(f'{self._model} has no parameter "{name}". {did_you_mean(name, self._defaults)}')
        return parse_parameter(name, value, self._defaults.get(name))

    def sweep(self, sweep: Any) -> Points:
        """The distinct points of a grid {name: values}, a list of dicts, a DataFrame or a CSV file."""
        if isinstance(sweep, str | os.PathLike):
            sweep = read_points(Path(sweep), self._defaults | dict.fromkeys(self.thresholds, 0.0), self._any_name)
        elif hasattr(sweep, "columns"):
            sweep = sweep.to_dict("records")
        elif isinstance(sweep, Mapping):
            sweep = grid(sweep)
        return distinct(self.parse(point, "Each point of a sweep", True) for point in _listed("sweep", sweep))

    def added(self, sweep: Any, params: dict[str, Any], stored: Sequence[dict[str, Any]]) -> Points:
        """The points, with all their parameters, that `sweep` adds to a stored sweep.

        Each new point is crossed with the stored values of the swept parameters that it leaves out.
        """
        given = self.sweep(sweep)
        rests = {}
        for keys in dict.fromkeys(map(frozenset, given)):
            rests[keys] = distinct({name: value for name, value in old.items() if name not in keys} for old in stored)
        check_point_count(sum(len(rests[frozenset(new)]) for new in given))
        for side in (given[0].keys() - stored[0].keys()) & set(self.thresholds):
            raise InputError(
                f'The stored run does not sweep "{side}", so it cannot take more thresholds. Use a new store.'
            )
        return [params | old | new for keys, rest in rests.items() for old in rest for new in given if set(new) == keys]

    def require_all(self, point: Mapping[str, Any]) -> None:
        """Raise if `point` lacks a parameter that has no default."""
        for name, default in self._defaults.items():
            if default is inspect.Parameter.empty and name not in point:
                raise InputError(f'{self._model} needs the parameter "{name}". Give it with -p {name}=VALUE.')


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
