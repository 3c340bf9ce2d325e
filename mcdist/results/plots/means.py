"""Means at one point: the curve of an array, the probabilities of a text output's labels, and bare intervals."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.results.plots import marks
from mcdist.results.plots.figure import Plot
from mcdist.results.table.remarks import at_point
from mcdist.results.table.rows import element_cells
from mcdist.results.table.selection import Selection
from mcdist.stats.estimate import Estimate, percent

_MAX_LABELS = 20
_CURVES = ("mean", "event", "ratio", "formula", "difference", "label")


def array_plots(view: Selection, index: int) -> Iterator[tuple[str, Plot]]:
    """Yield each array estimate's name, and its curve; or for a matrix, its heat map."""
    level = percent(view.confidence.level)
    for estimate in view.estimates_at(index):
        if view.names[estimate.name].kind in _CURVES and np.size(estimate.value) > 1:
            title = estimate.name + at_point(view, index)
            if np.ndim(estimate.value) == 2 and min(np.shape(estimate.value)) > 1:
                plot = Plot(title, "The estimate of each element.", functools.partial(_matrix, estimate))
            else:
                plot = Plot(title, f"Each element with its {level} interval.", functools.partial(_curve, estimate))
            yield estimate.name, plot


def label_plots(view: Selection, index: int) -> Iterator[Plot]:
    """Yield the probabilities of each text output's labels, as bars."""
    texts: dict[str, list[Estimate]] = {}
    for estimate in view.estimates_at(index):
        if (meaning := view.names[estimate.name]).kind == "label" and not np.ndim(estimate.value):
            texts.setdefault(meaning.source, []).append(estimate)
    for name, found in texts.items():
        shown = sorted(found, key=lambda estimate: -estimate.value)[:_MAX_LABELS]
        caption = "The probability of each label."
        caption += f" The likeliest {len(shown)} of {len(found):,}." * (len(found) > len(shown))
        draw = functools.partial(_labels, name, shown)
        yield Plot(f"Labels of {name}{at_point(view, index)}", caption, draw, marks.rows_height(len(shown)))


def interval_plot(view: Selection, index: int) -> Plot:
    """The first estimates with their intervals, for a run that has no other picture."""
    found = view.estimates_at(index)[: marks.MAX_ROWS]
    caption = f"Each estimate with its {percent(view.confidence.level)} interval."
    draw = functools.partial(_intervals, found)
    return Plot(f"Estimates{at_point(view, index)}", caption, draw, marks.rows_height(len(found)))


def _curve(estimate: Estimate, axes: Any) -> None:
    size = np.size(estimate.value)
    is_categories = "labels" in estimate.details and size <= marks.MAX_LINES
    marks.band(axes, np.arange(size), marks.parts(estimate), joined=not is_categories)
    marks.element_axis(axes, estimate)
    axes.set_ylabel(marks.label(estimate.name, 28))
    if marks.spans_decades(np.ravel(estimate.ci[0])):
        marks.logarithmic(axes, "y")


def _matrix(estimate: Estimate, axes: Any) -> None:
    image = axes.imshow(estimate.value, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label=marks.label(estimate.name, 28))
    axes.locator_params(integer=True)
    if labels := estimate.details.get("labels"):
        rows = marks.some(range(len(labels[0])), 12)
        axes.set_yticks(rows, [marks.label(labels[0][row], 12) for row in rows])
        marks.name_ticks(axes, labels[1], characters=28)
    axes.set(xlabel="column", ylabel="row")


def _labels(name: str, found: list[Estimate], axes: Any) -> None:
    names = [estimate.name[len(name) + 1 :] for estimate in found]
    marks.bars(axes, names, marks.stacked(found)[0], [element_cells(estimate)[0] for estimate in found])
    axes.set_xlabel("probability")


def _intervals(found: list[Estimate], axes: Any) -> None:
    numbers = np.array([[part[0] for part in marks.parts(estimate)] for estimate in found]).T
    marks.interval_rows(axes, np.arange(len(found)), numbers)
    marks.name_rows(axes, [estimate.name for estimate in found])
