"""A sweep's estimates against its parameters: curves, heat maps, or a row for each scenario."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.values import identity
from mcdist.results.plots import marks
from mcdist.results.plots.events import probability_label
from mcdist.results.plots.figure import HEIGHT_INCHES, Plot
from mcdist.results.plots.indices import leading_inputs
from mcdist.results.plots.sweep_layout import SweepLayout
from mcdist.results.table.rows import parameter_cell
from mcdist.results.table.selection import Selection, Series
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, percent

_MAX_SIDE_BY_SIDE = 4
_ASKED_BY_NAME = ("total", "formula", "ratio")  # these kinds come before the means, which every run has


def sweep_plots(view: Selection) -> Iterator[Plot]:
    """Yield a plot of each estimate over the sweep. Where each is one line, an output's quantiles share its plot."""
    if len(view.record.points) < 2:
        return
    layout, families = SweepLayout(view), dict[str, dict[str, Series]]()
    for name, series in view.by_name().items():
        meaning, first = view.names[name], next(iter(series.values()))
        joins = meaning.kind in ("quantile", "shortfall", "label") and not (any(layout.lines) or np.ndim(first.value))
        is_known = any(np.isfinite(estimate.value).any() for estimate in series.values())
        if len(series) > 1 and is_known and meaning.kind != "first":
            families.setdefault(meaning.source if joins else name, {})[name] = series
    for name, members in sorted(families.items(), key=lambda item: view.names[item[0]].kind not in _ASKED_BY_NAME):
        series = next(iter(members.values()))
        first = next(iter(series.values()))
        if view.names[name].kind == "total":
            yield from _index_plots(view, layout, name, series)
        elif np.ndim(first.value):
            yield from _array_plots(view, layout, name, series)
        elif layout.is_map:
            caption = f"The estimate at each point{_cross_caption([series])}"
            draw = functools.partial(_heat_map, layout, name, series)
            yield Plot(f"{name} against {layout.across} and {layout.others[0]}", caption, draw, HEIGHT_INCHES + 0.3)
        else:
            yield _lines_plot(view, layout, name, members if list(members) != [name] else _split(layout, series))


def _split(layout: SweepLayout, series: Series) -> dict[str, Series]:
    """One estimate's points as lines, in the order of the other parameter if it has one."""
    lines: dict[str, Series] = {name: {} for name in layout.line_names}
    for index, estimate in series.items():
        lines[layout.lines[index]][index] = estimate
    return {name: line for name, line in lines.items() if line}


def _lines_plot(view: Selection, layout: SweepLayout, name: str, lines: dict[str, Series]) -> Plot:
    places = len({identity(layout.x[index]) for line in lines.values() for index in line})
    as_rows = not layout.is_numeric and places <= marks.MAX_ROWS
    shown = dict(marks.some(list(lines.items()), _MAX_SIDE_BY_SIDE if as_rows and places > 8 else marks.MAX_LINES))
    caption = f"Each point with its {percent(view.confidence.level)} interval{_cross_caption(shown.values())}"
    is_log = view.names[name].kind != "total" and _is_logarithmic(layout, shown)
    if is_log and not as_rows and (_values(shown) == 0).any():
        caption += " A triangle is the upper bound of an estimate of 0."
    caption += f" {len(shown)} of {len(lines):,} series are drawn." * (len(lines) > len(shown))
    caption += " The other parameters vary too." * (layout.is_scattered and layout.is_numeric)
    title, ylabel = f"{name} against {layout.across}", marks.label(name, 28)
    if layout.is_threshold and view.names[name].kind == "event":
        title, ylabel = f"Exceedance curve of {name}", probability_label(view, name)
    height = marks.rows_height(places, 0.16 + 0.1 * len(shown)) if as_rows else HEIGHT_INCHES
    draw = functools.partial(_rows if as_rows else _curves, layout, ylabel, shown, is_log)
    return Plot(title, caption, draw, height + marks.legend_height(list(shown)))


def _cross_caption(lines: Iterable[Series]) -> str:
    warns = any(estimate.warnings for line in lines for estimate in line.values())
    return "; a cross marks one with a warning." if warns else "."


def _index_plots(view: Selection, layout: SweepLayout, name: str, series: Series) -> Iterator[Plot]:
    """Yield each input's total index over the sweep, if that makes one line an input."""
    inputs = next(iter(series.values())).details["inputs"]
    is_alike = all(np.ndim(item.value) == 1 and item.details["inputs"] == inputs for item in series.values())
    if is_alike and not any(layout.lines):
        order = leading_inputs(list(series.values()), _MAX_SIDE_BY_SIDE if not layout.is_numeric else marks.MAX_LINES)
        lines = {inputs[i]: {index: _element(item, i) for index, item in series.items()} for i in order}
        plot = _lines_plot(view, layout, name, lines)
        cut = f" The largest {len(order)} of {len(inputs):,} inputs." * (len(inputs) > len(order))
        yield replace(plot, caption=plot.caption + cut)


def _element(estimate: Estimate, i: int) -> Estimate:
    value, low, high = (float(part[i]) for part in marks.parts(estimate))
    return replace(estimate, value=value, ci=(low, high))


def _array_plots(view: Selection, layout: SweepLayout, name: str, series: Series) -> Iterator[Plot]:
    """Yield an array's curve at several points. Its quantiles are left to the fan chart."""
    if view.names[name].kind != "quantile":
        order = sorted(series, key=layout.x.__getitem__ if layout.is_numeric else None)
        shown = {layout.point_name(index): series[index] for index in marks.some(order, marks.MAX_LINES)}
        caption = f"Each element with its {percent(view.confidence.level)} interval."
        caption += f" {len(shown)} of {len(series):,} points are drawn." * (len(series) > len(shown))
        draw = functools.partial(_arrays, name, shown, layout.is_numeric and not layout.others)
        yield Plot(f"{name} at each point", caption, draw, HEIGHT_INCHES + marks.legend_height(list(shown)))


def _curves(layout: SweepLayout, ylabel: str, lines: dict[str, Series], is_log: bool, axes: Any) -> None:
    places = layout.x if layout.is_numeric else _category_places(layout, lines)[0]
    reaching_zero: list[float] = []
    for (name, line), color in zip(lines.items(), _colors(layout, lines), strict=True):
        indices = sorted(line, key=places.__getitem__)
        x, numbers = np.array([places[i] for i in indices], float), marks.stacked([line[i] for i in indices])
        if is_log:  # which has no place for 0
            unseen = numbers[0] == 0
            axes.plot(x[unseen], numbers[2, unseen], "v", color=color, fillstyle="none", rasterized=marks.is_dense(x))
            numbers[:, unseen] = np.nan
            reaching_zero += list(numbers[0, numbers[1] <= 0])
        marks.band(axes, x, numbers, name, layout.is_numeric and not layout.is_scattered, color)
        _crosses(axes, x, numbers[0], [line[i] for i in indices])
    if is_log:
        marks.logarithmic(axes, "y")
        if reaching_zero:  # such a band runs off the bottom
            axes.set_ylim(bottom=min(axes.get_ylim()[0], min(reaching_zero) / 3))
    if not layout.is_numeric:
        marks.name_ticks(axes, _category_places(layout, lines)[1])
    elif _is_geometric(np.unique(np.array(layout.x, float))):
        marks.logarithmic(axes, "x")
    else:
        axes.locator_params(axis="x", nbins=6, integer=all(type(value) is int for value in layout.x))
    axes.set(xlabel="threshold" if layout.is_threshold else marks.label(layout.across), ylabel=ylabel)
    marks.legend(axes)


def _values(lines: dict[str, Series]) -> Array:
    return np.array([estimate.value for line in lines.values() for estimate in line.values()])


def _is_logarithmic(layout: SweepLayout, lines: dict[str, Series]) -> bool:
    """Whether curves need a logarithmic axis. An exceedance curve gets one sooner, and even if it reaches 0."""
    values = _values(lines)
    seen = values[values > 0]
    is_steep = layout.is_threshold and len(seen) > 1 and seen.max() > 30 * seen.min() and not (values < 0).any()
    may_be_negative = any(-np.inf < estimate.ci[0] < 0 for line in lines.values() for estimate in line.values())
    return bool(is_steep or (marks.spans_decades(values) and not may_be_negative))


def _colors(layout: SweepLayout, lines: dict[str, Series]) -> list[Any]:
    """The lines' colours. One keeps its own in a plot that lacks another, as that of differences lacks the baseline."""
    if len(layout.line_names) <= marks.MAX_LINES and lines.keys() <= set(layout.line_names):
        colors = marks.colors(len(layout.line_names), layout.is_ordered)
        return [colors[layout.line_names.index(name)] for name in lines]
    return marks.colors(len(lines), layout.is_ordered)


def _rows(layout: SweepLayout, xlabel: str, lines: dict[str, Series], is_log: bool, axes: Any) -> None:
    places, names = _category_places(layout, lines)
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * 0.6 / len(lines)
    for (name, line), shift, color in zip(lines.items(), shifts, _colors(layout, lines), strict=True):
        y, numbers = np.array([places[index] for index in line]) + shift, marks.stacked(list(line.values()))
        marks.interval_rows(axes, y, numbers, name, color)
        _crosses(axes, numbers[0], y, list(line.values()))
    if is_log:
        marks.logarithmic(axes, "x")
    marks.name_rows(axes, names)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    axes.set_xlabel(xlabel)
    marks.legend(axes)


def _category_places(layout: SweepLayout, lines: dict[str, Series]) -> tuple[Any, list[str]]:
    """Each drawn point's place among the values that are not numbers, and the names of those."""
    keys = {index: identity(layout.x[index]) for index in sorted(set().union(*lines.values()))}
    names = {key: parameter_cell(layout.x[index]) for index, key in keys.items()}
    order = {key: place for place, key in enumerate(names)}
    return {index: order[key] for index, key in keys.items()}, list(names.values())


def _arrays(name: str, curves: dict[str, Estimate], is_ordered: bool, axes: Any) -> None:
    for (point, estimate), color in zip(curves.items(), marks.colors(len(curves), is_ordered), strict=True):
        marks.band(axes, np.arange(np.size(estimate.value)), marks.parts(estimate), point, color=color)
    marks.element_axis(axes, max(curves.values(), key=lambda estimate: np.size(estimate.value)))
    axes.set_ylabel(marks.label(name, 28))
    marks.legend(axes)


def _heat_map(layout: SweepLayout, name: str, series: Series, axes: Any) -> None:
    x, y = (np.array(layout.values(key), float) for key in (layout.across, layout.others[0]))
    (columns, column), (rows, row) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
    grid, indices = np.full((len(rows), len(columns)), np.nan), list(series)
    grid[row[indices], column[indices]] = [estimate.value for estimate in series.values()]
    is_log = marks.spans_decades(grid)
    # Cells have one size, so that a geometric sweep is as readable as an even one.
    image = axes.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", norm="log" if is_log else None)
    scale = axes.figure.colorbar(image, ax=axes, label=marks.label(name, 28))
    if is_log:
        marks.plain_log_labels(scale.ax.yaxis)
    _crosses(axes, column[indices], row[indices], list(series.values()))
    marks.name_ticks(axes, [f"{value:.4g}" for value in columns], characters=30)
    ticks = range(0, len(rows), -(-len(rows) // 8))
    axes.set_yticks(ticks, [f"{rows[i]:.4g}" for i in ticks])
    axes.set(xlabel=marks.label(layout.across), ylabel=marks.label(layout.others[0], 28))


def _crosses(axes: Any, x: Any, y: Any, estimates: list[Estimate]) -> None:
    warned = np.array([bool(estimate.warnings) for estimate in estimates])
    dense = marks.is_dense(x)
    axes.plot(x[warned], y[warned], "x", color="C3", markersize=3 if dense else 7, rasterized=dense)


def _is_geometric(values: Array) -> bool:
    """Whether sorted values are spread more evenly on a logarithmic axis than on a linear one."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return False
    linear, logarithmic = np.diff(values), np.diff(np.log(values))
    return bool(logarithmic.max() / logarithmic.sum() < linear.max() / linear.sum())
