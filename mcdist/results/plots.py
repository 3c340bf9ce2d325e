"""The plots that a run has. The report and `Run.plot` draw the same ones."""

import functools
import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.config.values import describe, identity, without_labels
from mcdist.errors import InputError, import_extra
from mcdist.invocation import worded
from mcdist.methods.estimates import point_estimates
from mcdist.model.calls.faults import guarded
from mcdist.results.text import figure, printable
from mcdist.results.view import RunView
from mcdist.stats.estimate import Estimate, percent

_MAX_OUTPUTS = 4
_MAX_LINES = 8
_BINS = 60
_PLOT_INCHES = (4.8, 3.2)
_STYLE = {
    # Math text is switched off, so that users' names are never parsed as formulas.
    "text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False,
    "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False,
    "font.size": 10, "legend.fontsize": 9, "svg.fonttype": "path",
}  # fmt: skip


@dataclass(frozen=True)
class Plot:
    """One plot, not yet drawn. `draw` takes the matplotlib axes to draw it on."""

    title: str
    caption: str
    draw: Callable[[Any], None]


def plots(view: RunView, density: Any = None) -> list[Plot]:
    """List a run's plots. In a sweep, the plots of a single point show the first one that has samples."""
    index = next((index for index, point in enumerate(view.ledger.points) if point.n), None)
    return [] if index is None else [*_sweep_plots(view), *_point_plots(view, index, density)]


def figure_of(chosen: list[Plot], titled: bool = True) -> Any:
    """Draw the plots in one matplotlib figure, two to a row."""
    matplotlib = import_extra("matplotlib", "plot")
    across = min(len(chosen), 2)
    down = -(-len(chosen) // across)
    with matplotlib.rc_context(_STYLE), np.errstate(all="ignore"):
        drawing = _figure_class()((_PLOT_INCHES[0] * across, _PLOT_INCHES[1] * down), layout="constrained")
        for place, plot in enumerate(chosen, start=1):
            axes = drawing.add_subplot(down, across, place)
            axes.set_title(_label(plot.title) if titled else "", fontsize=10)
            plot.draw(axes)
    return drawing


@functools.cache
def _figure_class() -> Any:
    """Define the figure's class on first use, since matplotlib is optional."""

    class Drawing(import_extra("matplotlib.figure", "plot").Figure):  # type: ignore[misc]
        """A figure that a notebook shows without pyplot having been imported."""

        def _repr_png_(self) -> bytes:
            image = io.BytesIO()
            self.savefig(image, format="png", dpi=110)
            return image.getvalue()

    return Drawing


def _point_plots(view: RunView, index: int, density: Any) -> Iterator[Plot]:
    point, swept = view.ledger.points[index], describe(view.record.points[index])
    where = swept and f" at {swept}"
    level = percent(view.confidence.level)
    history = [
        point_estimates(point.problem, point.evidence(n), view.confidence) for n in point.active_track.prefixes()
    ]
    for estimate in [estimate for estimate in view.estimates_at(index) if estimate._primary][:_MAX_OUTPUTS]:
        name = estimate.name + where
        path = [earlier for found in history for earlier in found if earlier.name == estimate.name]
        if np.ndim(estimate.value):
            yield Plot(name, f"Each element with its {level} interval.", functools.partial(_curve, estimate))
        if path:
            name += " (last element)" * bool(np.ndim(estimate.value))
            caption = f"The estimate and its {level} interval as samples were added."
            yield Plot(f"Convergence of {name}", caption, functools.partial(_convergence, path))
        if sum(_last(earlier.stderr) > 0 for earlier in path) > 1:
            caption = "Plain sampling follows the dashed slope. A steeper fall is better; jumps suggest heavy tails."
            yield Plot(f"Error of {name}", caption, functools.partial(_error, path))
        if "exceedance" in estimate.details:
            caption = "The event's probability at each of subset simulation's levels, with two standard errors."
            yield Plot(f"Exceedance curve of {name}", caption, functools.partial(_exceedance, estimate))
        if "chain_means" in estimate.details:
            details = estimate.details
            figures = [f"{label} {text(details[key])}" for key, label, text in _CHAIN_FIGURES if key in details]
            caption = f"Chains that agree scatter evenly about the pooled mean. {', '.join(figures)}."
            yield Plot(f"Chains of {name}", caption, functools.partial(_chains, estimate))
    sketches = view.sketches(point)
    if density is not None and not sketches:
        raise InputError(worded("A reference density needs a histogram. Start the run with --histogram."))
    for place, (name, sketch) in enumerate(list(sketches.items())[:_MAX_OUTPUTS]):
        caption = "The density of the samples; the outer 0.05% of each tail is left out."
        draw = functools.partial(_histogram, sketch, None if place else density)
        yield Plot(f"Histogram of {name}{where}", caption, draw)


_CHAIN_FIGURES: tuple[tuple[str, str, Callable[[float], str]], ...] = (
    ("r_hat", "Split R-hat", "{:.3f}".format),
    ("effective_n", "effective sample size", figure),
    ("autocorrelation_time", "autocorrelation time", figure),
    ("acceptance_rate", "acceptance rate", figure),
)


def _sweep_plots(view: RunView) -> Iterator[Plot]:
    """Plot each scalar estimate against one swept parameter: by preference numeric, and with the most values."""
    points = view.record.points
    if len(points) < 2:
        return

    def rank(name: str) -> tuple[bool, int]:
        return _is_number(points[0].get(name)), len({identity(point.get(name)) for point in points})

    across = max(view.record.swept, key=rank)
    curves: dict[str, dict[str, list[Estimate]]] = {}
    for index, point in enumerate(points):
        rest = describe({name: value for name, value in without_labels(point).items() if name != across})
        for estimate in view.estimates_at(index):
            if not np.ndim(estimate.value):
                curves.setdefault(estimate.name, {}).setdefault(rest, []).append(estimate)
    for name, lines in list(curves.items())[: 2 * _MAX_OUTPUTS]:
        caption = f"Each point with its {percent(view.confidence.level)} interval; a cross marks one with a warning."
        caption += f" The first {_MAX_LINES} of {len(lines)} curves." * (len(lines) > _MAX_LINES)
        yield Plot(f"{name} against {across}", caption, functools.partial(_sweep, across, lines))


def _convergence(path: list[Estimate], axes: Any) -> None:
    n = [estimate.n for estimate in path]
    value, low, high = np.array([[_last(part) for part in (estimate.value, *estimate.ci)] for estimate in path]).T
    _band(axes, n, value, low, high, joined=len(n) > 1)
    _logarithmic(axes, "x")
    axes.set_xlabel("samples")


def _error(path: list[Estimate], axes: Any) -> None:
    n, error = np.array([(point.n, _last(point.stderr)) for point in path if _last(point.stderr) > 0]).T
    axes.plot(n, error, marker=".", label="standard error")
    axes.plot(n, error[-1] * np.sqrt(n[-1] / n), "--", color="0.4", label="1/√n")
    _logarithmic(axes, "x")
    _logarithmic(axes, "y")
    axes.set_xlabel("samples")
    axes.legend()


def _curve(estimate: Estimate, axes: Any) -> None:
    value, low, high = (np.ravel(part) for part in (estimate.value, *estimate.ci))
    _band(axes, np.arange(len(value)), value, low, high)
    axes.locator_params(axis="x", integer=True)
    if len(labels := estimate.details.get("labels", ())) == 1:
        step = -(-len(value) // _MAX_LINES)
        axes.set_xticks(range(0, len(value), step), [_label(label, 10) for label in labels[0][::step]])
    axes.set_xlabel("element")


def _exceedance(estimate: Estimate, axes: Any) -> None:
    curve = estimate.details["exceedance"]
    probability, error = np.array(curve["probabilities"]), np.array(curve["stderr"])
    seen = probability > 0
    thresholds, probability, error = np.array(curve["thresholds"])[seen], probability[seen], error[seen]
    _band(axes, thresholds, probability, np.maximum(probability - 2 * error, probability / 10), probability + 2 * error)
    if seen.any():
        _logarithmic(axes, "y")
    axes.set(xlabel="threshold", ylabel="probability")


def _chains(estimate: Estimate, axes: Any) -> None:
    axes.plot(estimate.details["chain_means"], ".", markersize=4, label="a chain's mean")
    axes.axhline(estimate.value, color="0.2", label="pooled")
    axes.set_xlabel("chain")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.96), ncols=2, borderaxespad=0)


def _histogram(sketch: Any, density: Any, axes: Any) -> None:
    outer = math.floor(sketch.count * 5e-4)
    low, high = sketch.order_statistic(outer + 1)[0], sketch.order_statistic(sketch.count - outer)[2]
    if (sketch.low == sketch.high).all() and len(sketch.low) <= min(4 * _BINS, sketch.count / 4):
        shown = (sketch.low >= low) & (sketch.low <= high)
        x = sketch.low[shown]
        axes.vlines(x, 0, sketch.counts[shown] / sketch.count, linewidth=3, label="samples")
        axes.set_ylabel("probability")
        style = "o"
    else:
        edges = np.histogram_bin_edges([low, high], _BINS)
        counts = np.diff(sketch.below(np.append(edges[:-1], np.nextafter(edges[-1], np.inf))))
        axes.stairs(counts / (sketch.count * np.diff(edges)), edges, fill=True, alpha=0.6, label="samples")
        axes.set_ylabel("density")
        x, style = np.linspace(low, high, 400), "-"
    if density is not None:
        axes.plot(x, _reference(density, x), style, color="C1", markersize=3, label="reference")
        axes.legend()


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


def _sweep(across: str, lines: dict[str, list[Estimate]], axes: Any) -> None:
    lines = dict(list(lines.items())[:_MAX_LINES])
    estimates = [estimate for line in lines.values() for estimate in line]
    numeric = all(_is_number(estimate.params.get(across)) for estimate in estimates)
    for label, line in lines.items():
        line = sorted(line, key=lambda estimate: estimate.params[across]) if numeric else line
        swept = [estimate.params.get(across, "default") for estimate in line]
        x = np.array(swept if numeric else [_label(value, 14) for value in swept])
        value, low, high = np.array([(estimate.value, *estimate.ci) for estimate in line]).T
        _band(axes, x, value, low, high, _label(label), joined=numeric)
        warned = np.array([bool(estimate.warnings) for estimate in line])
        axes.plot(x[warned], value[warned], "x", color="C3")
    all_x = [estimate.params[across] for estimate in estimates if numeric]
    for axis, values in (("x", all_x), ("y", [estimate.value for estimate in estimates])):
        if values and min(values) > 0 and max(values) > 300 * min(values):
            _logarithmic(axes, axis)
    axes.set_xlabel(_label(across))
    if len(lines) > 1:
        axes.legend()


def _band(axes: Any, x: Any, value: Any, low: Any, high: Any, label: str = "", joined: bool = True) -> None:
    """Draw values with their intervals: as a line in a shaded band if `joined`, and else as points with bars."""
    low, high = (np.where(np.isfinite(end), end, value) for end in (low, high))
    (line,) = axes.plot(x, value, marker="." * (len(value) <= 60), linestyle="-" * joined, label=label.lstrip("_"))
    if joined:
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.22, linewidth=0)
    else:
        axes.vlines(x, low, high, color=line.get_color())


def _logarithmic(axes: Any, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain tick labels, since math text is switched off."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_formatter(lambda value, _: figure(value))
    axis.set_minor_formatter(lambda value, _: figure(value) if high < 30 * low and f"{value:e}"[0] in "25" else "")


def _last(values: Any) -> float:
    return float(np.ravel(values)[-1])


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _label(value: Any, max_length: int = 48) -> str:
    text = printable(value)
    return text if len(text) <= max_length else text[: max_length - 1] + "…"
