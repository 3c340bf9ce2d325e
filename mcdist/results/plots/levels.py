"""How the differences between the levels of a multilevel run fall."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.results.plots import marks
from mcdist.results.plots.figure import HEIGHT_INCHES, Plot
from mcdist.results.table.levels import element, with_levels
from mcdist.results.table.rows import parameter_cell
from mcdist.results.table.selection import Selection
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate

_CAPTION = (
    "Each level's difference from the one before. Its mean should fall steadily until it is lost in its standard "
    "error, and its standard deviation should fall too."
)


def level_plots(view: Selection) -> Iterator[Plot]:
    """Yield a plot for each estimate whose levels the table shows, if at least two of its differences vary."""
    for name, estimate, i in with_levels(view):
        rows = [
            [element(level[key], i) for key in ("mean", "variance", "n")] for level in estimate.details["levels"][1:]
        ]
        if sum(0 < variance < np.inf for _, variance, _ in rows) > 1:
            draw = functools.partial(_differences, estimate, np.array(rows))
            role = "warning" if estimate.warnings else "diagnostic"
            yield Plot(f"Levels of {name}", _CAPTION, draw, HEIGHT_INCHES + 0.4, role)


def _differences(estimate: Estimate, rows: Array, axes: Any) -> None:
    mean, variance, n = rows.T
    for label, values, style in (
        ("standard deviation", np.sqrt(variance), {"marker": "."}),
        ("size of the mean", np.abs(mean), {"marker": "."}),
        ("standard error", np.sqrt(variance / n), {"linestyle": "--", "color": marks.GREY}),
    ):
        axes.plot(np.where(values > 0, values, np.nan), label=label, **style)
    marks.logarithmic(axes, "y")
    marks.name_ticks(axes, [parameter_cell(level["value"]) for level in estimate.details["levels"][1:]])
    axes.set_xlabel(marks.label(estimate.details["parameter"]))
    marks.legend(axes)
