"""What the plots share: bands, rows of intervals, axes, legends and labels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdist.results.text import figure, printable, spaced
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate

MAX_LINES, MAX_ROWS = 8, 30
GREY = "0.3"
_MAX_MARKERS = 40
_MAX_VECTOR_POINTS = 400  # more are drawn as pixels, which bounds the size of a page
_AXIS_CHARACTERS, _LEGEND_CHARACTERS = 44, 54  # that fit along the x axis, and across a plot


def parts(estimate: Estimate) -> tuple[Array, Array, Array]:
    """An estimate's values and the ends of their intervals, each as a flat array."""
    return np.ravel(estimate.value), np.ravel(estimate.ci[0]), np.ravel(estimate.ci[1])


def stacked(estimates: Sequence[Estimate]) -> Array:
    """The values of scalar estimates and the ends of their intervals, as three rows."""
    return np.array([(estimate.value, *estimate.ci) for estimate in estimates], dtype=float).T


def is_dense(x: Any) -> bool:
    """Whether so many points are better drawn as pixels."""
    return len(x) > _MAX_VECTOR_POINTS


def band(axes: Any, x: Any, numbers: Any, name: str = "", joined: bool = True, color: Any = None) -> None:
    """Draw (values, lows, highs): as a line in a shaded band if `joined`, and else as points with bars."""
    value, low, high = _finite(numbers)
    joined = joined and len(value) > 1
    style = {"marker": "." * (len(value) <= _MAX_MARKERS or not joined), "linestyle": "-" * joined}
    (line,) = axes.plot(x, value, label=legend_label(name), color=color, rasterized=is_dense(x), **style)
    if joined:
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.22, linewidth=0, rasterized=is_dense(x))
    else:
        axes.vlines(x, low, high, color=line.get_color(), rasterized=is_dense(x))


def interval_rows(axes: Any, y: Any, numbers: Any, name: str = "", color: Any = None) -> None:
    """Draw (values, lows, highs) as points with horizontal bars, at the heights y."""
    value, low, high = _finite(numbers)
    (line,) = axes.plot(value, y, "o", markersize=4.5, label=legend_label(name), color=color)
    axes.hlines(y, low, high, color=line.get_color())
    axes.locator_params(axis="x", nbins=4)


def bars(axes: Any, names: Sequence[str], shares: Array, texts: Sequence[str]) -> None:
    """Draw a horizontal bar for each name, with a text at its end."""
    drawn = axes.barh(range(len(names)), np.nan_to_num(shares), height=0.65)
    axes.bar_label(drawn, texts, padding=3)
    axes.set_xlim(0, 1.25 * (np.nan_to_num(shares).max() or 1))
    axes.locator_params(axis="x", nbins=5)
    name_rows(axes, names)


def name_rows(axes: Any, names: Sequence[str]) -> None:
    """Label the rows 0, 1, 2, ... from the top down."""
    axes.set_yticks(range(len(names)), [label(name, 22) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


def rows_height(count: int, inches: float = 0.26) -> float:
    """The height of a plot of so many rows, in inches."""
    return 0.8 + inches * max(count, 2)


def name_ticks(axes: Any, names: Sequence[str], characters: int = _AXIS_CHARACTERS) -> None:
    """Label as many of the places 0, 1, 2, ... on the x axis as have room in so many characters."""
    texts = [label(name, 12) for name in names]
    room = max(characters // (max(map(len, texts)) + 2), 2)
    places = range(0, len(texts), -(-len(texts) // room))
    axes.set_xticks(places, [texts[place] for place in places])


def element_axis(axes: Any, estimate: Estimate) -> None:
    """Label the x axis with an array's elements."""
    axes.locator_params(axis="x", integer=True, nbins=6)
    if len(labels := estimate.details.get("labels", ())) == 1:
        name_ticks(axes, labels[0])
    axes.set_xlabel("element" if np.ndim(estimate.value) == 1 else "element, with the last axis fastest")


def legend(axes: Any) -> None:
    """Put the legend under the axes, where it hides nothing, in as many columns as fit.

    It hangs from the right, so that a wide one spreads under the labels of the y axis.
    """
    from matplotlib.transforms import offset_copy

    if names := axes.get_legend_handles_labels()[1]:
        below = offset_copy(axes.transAxes, axes.figure, y=-38, units="points")
        place = {"loc": "upper right", "bbox_to_anchor": (1, 0), "bbox_transform": below, "borderaxespad": 0}
        spacing = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 1.0, "labelspacing": 0.3}
        axes.legend(ncols=_legend_columns(names), borderpad=0, **place, **spacing)


def _legend_columns(names: Sequence[str]) -> int:
    return max(_LEGEND_CHARACTERS // (max(len(legend_label(name)) for name in names) + 5), 1)


def legend_height(names: Sequence[str]) -> float:
    """The inches that a legend of these entries adds to a plot."""
    return 0.2 * math.ceil(len(names) / _legend_columns(names)) if len(names) > 1 else 0.0


def colors(count: int, is_ordered: bool) -> list[Any]:
    """A colour for each line: along a scale if the lines have an order, and else distinct ones."""
    from matplotlib import colormaps

    if is_ordered and count > 3:
        return list(colormaps["viridis"](np.linspace(0, 0.9, count)))
    return [f"C{i}" for i in (0, 1, 2, 4, 5, 6, 7, 9)][:count]  # red is for warnings


def logarithmic(axes: Any, which: str) -> None:
    """Make the "x" or "y" axis logarithmic."""
    axes.set(**{f"{which}scale": "log"})
    plain_log_labels(axis := getattr(axes, f"{which}axis"))
    if which == "x":
        axis.get_major_locator().set_params(numticks=6)


def plain_log_labels(axis: Any) -> None:
    """Label a logarithmic axis without math text, and between its decades too if it has few."""
    low, high = axis.get_view_interval()
    axis.set_major_formatter(lambda value, _: figure(value))
    digits = "2345678" if high < 2.5 * low else "25" if high < 30 * low else ""
    axis.set_minor_formatter(lambda value, _: figure(value) if f"{value:e}"[0] in digits else "")


def spans_decades(values: Any) -> bool:
    """Whether values are positive and far apart, and a linear axis would press a quarter of them against 0."""
    finite = np.asarray(values)[np.isfinite(values)]
    if not len(finite) or finite.min() <= 0:
        return False
    return bool(finite.max() > max(300 * finite.min(), 30 * np.quantile(finite, 0.25, method="lower")))


def some(items: Sequence[Any], limit: int) -> list[Any]:
    """At most `limit` items, evenly spaced."""
    return [items[i] for i in spaced(len(items), limit)]


def label(value: Any, max_length: int = 44) -> str:
    """A value as printable text. A long one loses its middle, since names often differ only at the end."""
    text, half = printable(value), (max_length - 1) // 2
    return text if len(text) <= max_length else f"{text[: max_length - 1 - half]}…{text[-half:]}"


def legend_label(name: str) -> str:
    """`label` for a legend, which would leave out an entry that starts with an underscore."""
    return " " * name.startswith("_") + label(name, 36)


def _finite(numbers: Any) -> tuple[Array, Array, Array]:
    value, low, high = (np.asarray(part, dtype=float) for part in numbers)
    return value, np.where(np.isfinite(low), low, value), np.where(np.isfinite(high), high, value)
