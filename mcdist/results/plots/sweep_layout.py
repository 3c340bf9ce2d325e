"""Which of a sweep's parameters goes along a plot's axis, and which tell its lines apart."""

import math
from typing import Any

from mcdist.config.values import PointLabel, blanks, identity
from mcdist.results.plots import marks
from mcdist.results.table.rows import parameter_cell
from mcdist.results.table.selection import Selection

_MIN_HEAT_MAP_SIDE = 6  # fewer values read better as curves
_WHOLE_POINTS = "the points"


class SweepLayout:
    """How a sweep's points spread over a plot.

    Attributes
    ----------
    across : str
        What goes along the axis: a threshold, or else by preference a number, with the most values.
    others : list of str
        The other parameters that vary.
    x, lines : list
        Each point's value along the axis, and the name of the line that it is on.
    line_names : list of str
        Those names, each once. `is_ordered` says that they follow one numeric parameter.
    is_threshold, is_numeric : bool
        What `across` is.
    is_map : bool
        Whether the points fill enough of a grid over two numbers for a heat map.
    is_scattered : bool
        Whether they form no lines, as in a table of scenarios or a random design.
    """

    def __init__(self, view: Selection) -> None:
        absent, event = blanks(view.record.points), view.record.definition.event
        self._points = points = [absent | point for point in view.record.points]
        counts = {name: len({identity(point[name]) for point in points}) for name in absent}
        labels = [name for name in absent if any(isinstance(point[name], PointLabel) for point in points)]
        varying = [name for name in absent if counts[name] > 1 and name not in labels] or labels or list(absent)
        numeric = {name for name in varying if all(_is_number(point[name]) for point in points)}
        threshold = event.side if event and event.threshold is None else None
        self.across = max(varying, key=lambda name: (name == threshold, name in numeric, counts[name]))
        self.others = [name for name in varying if name != self.across]
        self.is_threshold, self.is_numeric = self.across == threshold, self.across in numeric
        self.is_ordered = len(self.others) == 1 and self.others[0] in numeric
        is_dense = len(points) >= math.prod(counts[name] for name in varying) / 2
        self.is_map = self.is_ordered and self.is_numeric and is_dense and not self.is_threshold
        self.is_map = self.is_map and min(counts[name] for name in varying) >= _MIN_HEAT_MAP_SIDE
        self.x = [point[self.across] for point in points]
        self.lines = [self._described(point, self.others) for point in points]
        self.is_scattered = len(set(self.lines)) > len(points) / 2 and bool(self.others)
        if labels and counts[labels[0]] == len(points) <= marks.MAX_ROWS:
            self.across, self.x, self.is_numeric = labels[0], self.values(labels[0]), False
        elif self.is_scattered and len(points) <= marks.MAX_ROWS:
            self.across, self.x, self.is_numeric = _WHOLE_POINTS, [self._described(p, varying) for p in points], False
        if self.across not in varying or self.is_scattered:
            self.lines, self.is_map, self.is_threshold = [""] * len(points), False, False
        order = self.values(self.others[0]).__getitem__ if self.is_ordered else None
        self.line_names = list(dict.fromkeys(self.lines[index] for index in sorted(range(len(points)), key=order)))

    def values(self, name: str) -> list[Any]:
        """Each point's value of a parameter."""
        return [point[name] for point in self._points]

    def point_name(self, index: int) -> str:
        """A point in a few words."""
        own = self.x[index] if self.across == _WHOLE_POINTS else f"{self.across}={parameter_cell(self.x[index])}"
        return ", ".join(filter(None, [own, self.lines[index]]))

    @staticmethod
    def _described(point: dict[str, Any], names: list[str]) -> str:
        return ", ".join(f"{name}={parameter_cell(point[name])}" for name in names)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
