"""Diagnostics: how an estimate and its error settled as samples were added, and whether chains agree."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcdist.results.plots import marks
from mcdist.results.plots.figure import HEIGHT_INCHES, Plot
from mcdist.results.table.grouping import GroupedEstimator
from mcdist.results.table.remarks import at_point
from mcdist.results.table.rows import element_name, element_numbers
from mcdist.results.table.selection import Selection
from mcdist.results.text import figure
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, percent

_MAX_ESTIMATES = 4
_MIN_SIZES, _MAX_SIZES = 4, 32  # fewer show no trend
_CHAIN_FIGURES: tuple[tuple[str, str, Callable[[float], str]], ...] = (
    ("r_hat", "Split R-hat", "{:.3f}".format),
    ("effective_n", "effective sample size", figure),
    ("autocorrelation_time", "autocorrelation time", figure),
    ("acceptance_rate", "acceptance rate", figure),
)


def diagnostic_plots(view: Selection, index: int) -> Iterator[Plot]:
    """Yield the diagnostics of a point's first few estimates, starting with those that warn."""
    point, level = view.ledger.points[index], percent(view.confidence.level)
    sizes = marks.some(point.active_track.prefixes(), _MAX_SIZES)
    candidates = [estimate for estimate in view.estimates_at(index) if estimate._primary or estimate.warnings]
    chosen = {item.name: item for item in sorted(candidates, key=lambda item: not item.warnings)[:_MAX_ESTIMATES]}
    estimator = GroupedEstimator(view.confidence, chosen.__contains__)
    history = [estimator.estimates(point, n) for n in sizes[:-1]]
    for estimate in chosen.values():
        role, i = "warning" if estimate.warnings else "diagnostic", int(np.nan_to_num(estimate.stderr).argmax())
        name = element_name(estimate.name, estimate, i) + at_point(view, index)
        which = " This is the element with the largest error." * bool(np.ndim(estimate.value))
        path = _path([*(item for found in history for item in found if item.name == estimate.name), estimate], i)
        if len(path) >= _MIN_SIZES and np.ptp(path[:, 1]) > 0:
            caption = f"The estimate and its {level} interval as samples were added.{which}"
            yield Plot(f"Convergence of {name}", caption, functools.partial(_convergence, path), role=role)
        if (path[:, 2] > 0).sum() >= _MIN_SIZES:
            caption = "Plain sampling follows the dashed slope. A steeper fall is better; jumps suggest heavy tails."
            draw = functools.partial(_error, path[path[:, 2] > 0])
            yield Plot(f"Error of {name}", caption, draw, HEIGHT_INCHES + 0.2, role)
        if np.ptp((details := estimate.details).get("chain_means", 0)) > 0:
            figures = [f"{label} {text(details[key])}" for key, label, text in _CHAIN_FIGURES if key in details]
            caption = f"Chains that agree scatter evenly about the pooled mean. {', '.join(figures)}."
            yield Plot(f"Chains of {name}", caption, functools.partial(_chains, estimate), HEIGHT_INCHES + 0.2, role)


def _path(estimates: list[Estimate], i: int) -> Array:
    """A row of n, value, error, low and high for each size at which the element i had a value."""
    rows = np.array([[item.n, *element_numbers(item, i)] for item in estimates])
    return rows[np.isfinite(rows[:, 1])]


def _convergence(path: Array, axes: Any) -> None:
    n, value, _, low, high = path.T
    marks.band(axes, n, (value, low, high))
    marks.logarithmic(axes, "x")
    axes.set_xlabel("samples")


def _error(path: Array, axes: Any) -> None:
    n, error = path[:, 0], path[:, 2]
    axes.plot(n, error, marker=".", label="standard error")
    axes.plot(n, error[-1] * np.sqrt(n[-1] / n), "--", color=marks.GREY, label="1/√n")
    marks.logarithmic(axes, "x")
    marks.logarithmic(axes, "y")
    axes.set_xlabel("samples")
    marks.legend(axes)


def _chains(estimate: Estimate, axes: Any) -> None:
    axes.plot(estimate.details["chain_means"], ".", markersize=4, label="a chain's mean")
    axes.axhline(estimate.value, color=marks.GREY, label="pooled")
    axes.set_xlabel("chain")
    marks.legend(axes)
