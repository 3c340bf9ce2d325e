"""Sobol' indices: as bars for a scalar output, and as curves along an array."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.results.plots import marks
from mcdist.results.plots.figure import HEIGHT_INCHES, Plot
from mcdist.results.table.remarks import at_point
from mcdist.results.table.selection import Selection
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, percent

_MAX_INPUTS = 15


def index_plots(view: Selection, index: int) -> Iterator[Plot]:
    """Yield a plot of each output's indices, with the inputs that matter most first."""
    found = {estimate.name: estimate for estimate in view.estimates_at(index)}
    level = percent(view.confidence.level)
    for total in found.values():
        meaning = view.names[total.name]
        if meaning.kind != "total" or not np.isfinite(total.value).any():
            continue
        title, count = f"Sobol' indices of {meaning.source}{at_point(view, index)}", len(total.details["inputs"])
        is_array = np.size(total.value) > count
        order = leading_inputs([total], marks.MAX_LINES if is_array else _MAX_INPUTS)
        cut = f" The largest {len(order)} of {count:,} inputs." * (count > len(order))
        if is_array:
            caption = f"Each input's total index along the output's elements, with its {level} interval.{cut}"
            height = HEIGHT_INCHES + marks.legend_height([total.details["inputs"][i] for i in order])
            yield Plot(title, caption, functools.partial(_curves, total, order), height)
        else:
            caption = (
                "The share of the variance that each input causes alone (first), and with its interactions (total), "
                f"with {level} intervals.{cut}"
            )
            draw = functools.partial(_bars, found[f"{meaning.source}:first"], total, order)
            yield Plot(title, caption, draw, marks.rows_height(len(order), 0.34) + 0.3)


def leading_inputs(totals: list[Estimate], limit: int) -> list[int]:
    """The places of the inputs whose total index gets largest, in that order."""
    values = np.concatenate([_by_input(total)[0] for total in totals])
    return list(np.argsort(-np.nan_to_num(values).max(axis=0), kind="stable")[:limit].tolist())


def _by_input(estimate: Estimate) -> Array:
    """The values and the ends of their intervals: (3, elements, inputs)."""
    return np.reshape(marks.parts(estimate), (3, -1, len(estimate.details["inputs"])))


def _bars(first: Estimate, total: Estimate, order: list[int], axes: Any) -> None:
    for name, estimate, shift, color in (("first", first, -0.19, "C0"), ("total", total, 0.19, "C1")):
        value, low, high = _by_input(estimate)[:, 0, order]
        y = np.arange(len(order)) + shift
        axes.barh(y, np.nan_to_num(value), height=0.36, color=color, label=name)
        axes.hlines(y, low, high, color="black", linewidth=1.1)
    marks.name_rows(axes, [total.details["inputs"][i] for i in order])
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("share of the variance")
    marks.legend(axes)


def _curves(total: Estimate, order: list[int], axes: Any) -> None:
    numbers = _by_input(total)
    for i, color in zip(order, marks.colors(len(order), False), strict=True):
        marks.band(axes, np.arange(numbers.shape[1]), numbers[..., i], total.details["inputs"][i], color=color)
    axes.locator_params(axis="x", integer=True, nbins=6)
    if np.ndim(total.value) == 2 and len(labels := total.details.get("labels", ())) >= 1:
        marks.name_ticks(axes, labels[0])
    axes.set(xlabel="element", ylabel="total index")
    marks.legend(axes)
