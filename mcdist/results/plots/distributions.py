"""Distributions: histograms with their quantiles, fan charts, and a chain's posteriors."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import InputError
from mcdist.model.calls.faults import guarded
from mcdist.results.chain_draws import thinned_draws
from mcdist.results.plots import marks
from mcdist.results.plots.figure import HEIGHT_INCHES, Plot
from mcdist.results.table.remarks import at_point
from mcdist.results.table.rows import element_cells, element_name
from mcdist.results.table.selection import Selection
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, percent
from mcdist.stats.sketches.sketch import Sketch, choose_grid

_BINS, _MIN_BINS = 60, 10
_OUTER_SHARE = 5e-4
_MAX_MARKS = 8
_FEW_ELEMENTS, _MAX_SPREAD_RATIO = 4, 30
_DRAW_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)

Fan = dict[float, Array]  # each level's quantiles, by element


class _Line(NamedTuple):
    """A vertical line across a histogram."""

    text: str
    place: float
    color: str
    dashes: str


def distribution_plots(view: Selection, index: int, density: Any) -> Iterator[tuple[str, Plot]]:
    """Yield the name of each output that has a distribution, and its histogram; or for an array, its fan chart."""
    point, where, found = view.ledger.points[index], at_point(view, index), view.estimates_at(index)
    sketches, draws = view.sketches(point), _draws(view, index)
    is_posterior = any("acceptance_rate" in estimate.details for estimate in found)
    tails: dict[str, list[Estimate]] = {}
    for estimate in found:
        if (meaning := view.names[estimate.name]).kind in ("quantile", "shortfall"):
            tails.setdefault(meaning.source, []).append(estimate)
    for estimate in found:
        name, own, is_array = estimate.name, tails.get(estimate.name, []), bool(np.ndim(estimate.value))
        if is_array and not (is_posterior and name in draws and _need_own_axes(draws[name])):
            if own or name in draws:
                title = f"{'Posterior' if is_posterior else 'Fan chart'} of {name}{where}"
                yield name, _fan_plot(view, title, estimate, own, draws.get(name), as_rows=is_posterior)
            continue
        for i, sketch in enumerate([sketches[name]] if name in sketches else _sketches_of(draws.get(name))):
            if sketch.low[0] == sketch.high[-1] and density is None:
                continue
            element = element_name(name, estimate, i)
            lines = [line for line in _marked_lines(view, index, estimate, own, i) if math.isfinite(line.place)]
            title = f"{'Posterior' if is_posterior else 'Histogram'} of {element}{where}"
            caption = _caption(sketch, "samples" if name in sketches else "thinned draws", lines)
            draw = functools.partial(_histogram, element, sketch, lines, None if is_array else density)
            yield name, Plot(title, caption, draw, HEIGHT_INCHES + marks.legend_height([line.text for line in lines]))
            density = density if is_array else None


def _need_own_axes(draws: Array) -> bool:
    """Whether an array's elements are few, or so unlike in spread that one axis would shrink some to dots."""
    spreads = np.ptp(draws, axis=0)
    is_uneven = spreads.max() > _MAX_SPREAD_RATIO * spreads.min(where=spreads > 0, initial=np.inf)
    return len(spreads) <= _FEW_ELEMENTS or (len(spreads) <= marks.MAX_ROWS and bool(is_uneven))


def _draws(view: Selection, index: int) -> dict[str, Array]:
    """A chain's thinned draws of each numeric output, as (draws, elements); none if it kept none."""
    try:
        draws = thinned_draws(view.ledger.points[index])
    except InputError:
        return {}
    return {
        name: values.reshape(values.shape[0] * values.shape[1], -1)
        for name, values in draws.items()
        if values.size and view.names[name].kind in ("mean", "event")
    }


def _sketches_of(draws: Array | None) -> list[Sketch]:
    return [] if draws is None else [Sketch.of(values, *choose_grid(values)) for values in draws.T]


def _marked_lines(view: Selection, index: int, mean: Estimate, tails: list[Estimate], i: int) -> Iterator[_Line]:
    """Yield lines at element i's mean or the event's threshold, its quantiles, and its shortfalls if there is room."""
    event = view.ledger.points[index].problem.variants[0].event
    if view.names[mean.name].kind == "mean":
        yield _Line(f"mean = {element_cells(mean, i)[0]}", float(np.ravel(mean.value)[i]), marks.GREY, "-")
    elif event and event.threshold is not None:
        yield _Line(f"threshold = {event.threshold:.6g}", event.threshold, marks.GREY, "-")
    levels = marks.some(sorted(view.record.definition.quantiles), _MAX_MARKS)
    for estimate in tails:
        meaning = view.names[estimate.name]
        is_quantile = meaning.kind == "quantile"
        if meaning.level in levels and (is_quantile or (len(levels) <= 3 and meaning.level != 0.5)):
            text = f"{estimate.name.rpartition(':')[2]} = {element_cells(estimate, i)[0]}"
            color = f"C{(1, 2, 4, 5, 6, 8, 9, 3)[levels.index(meaning.level)]}"
            yield _Line(text, float(np.ravel(estimate.value)[i]), color, "--" if is_quantile else ":")


def _caption(sketch: Sketch, counted: str, lines: list[_Line]) -> str:
    caption = f"The distribution of {sketch.count:,.0f} {counted}."
    caption += " Dashed lines mark quantiles." * any(line.dashes == "--" for line in lines)
    caption += " Dotted ones mark the mean of the tail beyond each." * any(line.dashes == ":" for line in lines)
    return caption + " The outer 0.05% of each tail may be left out." * (sketch.count * _OUTER_SHARE >= 1)


def _histogram(name: str, sketch: Sketch, lines: list[_Line], density: Any, axes: Any) -> None:
    low, high = _histogram_range(sketch, [line.place for line in lines])
    if (sketch.low == sketch.high).all() and len(sketch.low) <= min(4 * _BINS, sketch.count / 4):
        shown = (sketch.low >= low) & (sketch.low <= high)
        x, heights, style = sketch.low[shown], sketch.counts[shown] / sketch.count, "o"
        axes.vlines(x, 0, heights, linewidth=min(8, max(1, 150 / len(x))), alpha=0.6)
        axes.set_ylabel("probability")
        axes.locator_params(axis="x", integer=bool((x == x.round()).all()))
    else:
        edges = np.histogram_bin_edges([low, high], int(np.clip(math.sqrt(sketch.count) / 2, _MIN_BINS, _BINS)))
        counts = np.diff(sketch.below(np.append(edges[:-1], np.nextafter(edges[-1], np.inf))))
        x, heights, style = np.linspace(low, high, 400), counts / (sketch.count * np.diff(edges)), "-"
        axes.stairs(heights, edges, fill=True, alpha=0.5)
        axes.set_ylabel("density")
    # A spike, such as that of no loss at all, would flatten everything else.
    if len(heights) > 4 and (heights > heights.max() / 10).sum() <= 2:
        marks.logarithmic(axes, "y")
        axes.set_ylabel(f"{axes.get_ylabel()} (log scale)")
    else:
        axes.set_ylim(bottom=0, auto=None)
    if density is not None:
        axes.plot(x, _reference(density, x), style, color="black", linewidth=1.2, markersize=3, label="reference")
    for text, place, color, dashes in lines:
        axes.axvline(place, color=color, linestyle=dashes, linewidth=1.4, label=text)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(marks.label(name))
    marks.legend(axes)


def _histogram_range(sketch: Sketch, marked: list[float]) -> tuple[float, float]:
    """All but the outermost samples, and whatever is marked."""
    outer = math.floor(sketch.count * _OUTER_SHARE)
    low, high = sketch.order_statistic(outer + 1)[0], sketch.order_statistic(sketch.count - outer)[2]
    if low == high:  # all that varies is in the tails
        low, high = float(sketch.low[0]), float(sketch.high[-1])
    inside = [place for place in marked if sketch.low[0] <= place <= sketch.high[-1]]
    return min([low, *inside]), max([high, *inside])


def _reference(density: Any, x: Any) -> Any:
    """Evaluate the user's reference density at x. It is a function or a SciPy distribution."""
    is_discrete = not hasattr(density, "pdf") or hasattr(getattr(density, "dist", None), "pmf")
    function = getattr(density, "pmf" if is_discrete else "pdf", density)
    if not callable(function):
        raise InputError(f"density must be a function of x or a SciPy distribution, not {density!r}.")
    values = guarded("The reference density", function, x)
    if np.shape(values) != x.shape:
        raise InputError(f"The reference density must return one value for each x, not the shape {np.shape(values)}.")
    return values


def _fan_plot(
    view: Selection, title: str, mean: Estimate, tails: list[Estimate], draws: Array | None, as_rows: bool
) -> Plot:
    """An array's quantiles: those that were asked for, or else those of a chain's thinned draws."""
    fan = {view.names[estimate.name].level or 0.0: np.ravel(estimate.value) for estimate in tails}
    source = ""
    if len(fan) < 2 and draws is not None:
        fan = dict(zip(_DRAW_LEVELS, np.quantile(draws, _DRAW_LEVELS, axis=0), strict=True))
        source = f", from {len(draws):,} thinned draws"
    fan = {p: fan[p] for p in marks.some(sorted(fan), 2 * _MAX_MARKS + 1)}
    centre = np.ravel(mean.value) if view.names[mean.name].kind == "mean" else None
    size, entries = np.size(mean.value), [name for name, _, _ in _layers(fan)] + ["mean"]
    caption = f"Where each element's samples lie, between its quantiles{source}. This is their spread, not an error."
    if as_rows and size <= marks.MAX_ROWS:
        draw, height = functools.partial(_forest, mean, centre, fan), marks.rows_height(size) + 0.2
    else:
        draw, height = functools.partial(_fan, mean, centre, fan), HEIGHT_INCHES
    return Plot(title, caption, draw, height + marks.legend_height(entries))


def _layers(fan: Fan) -> Iterator[tuple[str, Array, Array | None]]:
    """Pair the levels from the outside in, each pair a band. A level that is left over is a line."""
    lower, upper = [p for p in sorted(fan) if p < 0.5], [p for p in sorted(fan, reverse=True) if p > 0.5]
    pairs = list(zip(lower, upper, strict=False))
    for low, high in pairs:
        yield f"{percent(low)} to {percent(high)}", fan[low], fan[high]
    for p in sorted(set(fan).difference(*pairs)):
        yield "median" if p == 0.5 else f"q{p!r}", fan[p], None


def _fan(mean: Estimate, centre: Array | None, fan: Fan, axes: Any) -> None:
    from matplotlib import colormaps

    x, layers = np.arange(np.size(mean.value)), list(_layers(fan))
    bands, dense = sum(high is not None for _, _, high in layers), marks.is_dense(x)
    for depth, (name, low, high) in enumerate(layers):
        if high is None:
            color = "#08306b" if name == "median" else f"C{(2, 4, 5, 6, 7, 8, 9)[(depth - bands) % 7]}"
            axes.plot(x, low, color=color, marker="." * (len(x) == 1), label=name, rasterized=dense)
        else:
            shade = colormaps["Blues"](0.22 + 0.5 * depth / max(bands, 2))
            axes.fill_between(x, low, high, color=shade, linewidth=0, label=name, rasterized=dense)
    if centre is not None:
        axes.plot(x, centre, "--", color="C1", label="mean", rasterized=dense)
    marks.element_axis(axes, mean)
    axes.set_ylabel(marks.label(mean.name, 28))
    marks.legend(axes)


def _forest(mean: Estimate, centre: Array | None, fan: Fan, axes: Any) -> None:
    y = np.arange(np.size(mean.value))
    for depth, (name, low, high) in enumerate(_layers(fan)):
        if high is None:
            axes.plot(low, y, "|", markersize=11, color="#08306b" if name == "median" else None, label=name)
        else:
            axes.hlines(y, low, high, color="C0", linewidth=min(1.5 + 3 * depth, 9), label=name)
    if centre is not None:
        axes.plot(centre, y, "o", color="C1", markersize=3.5, label="mean")
    marks.name_rows(axes, [element_name(mean.name, mean, i) for i in range(len(y))])
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(marks.label(mean.name))
    marks.legend(axes)
