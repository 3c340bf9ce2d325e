"""Which plots a run gets: first the pictures that its question calls for, then the diagnostics."""

from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.invocation import worded
from mcdist.results.plots.diagnostics import diagnostic_plots
from mcdist.results.plots.distributions import distribution_plots
from mcdist.results.plots.events import event_plots
from mcdist.results.plots.figure import Plot
from mcdist.results.plots.indices import index_plots
from mcdist.results.plots.levels import level_plots
from mcdist.results.plots.means import array_plots, interval_plot, label_plots
from mcdist.results.plots.sweeps import sweep_plots
from mcdist.results.table.selection import Selection
from mcdist.results.view import RunView

_MAX_PLOTS = 12  # of a sweep, and of one point
_MAX_PLOTS_OF_A_SWEPT_POINT = 4


def run_plots(run: RunView, density: Any = None) -> list[Plot]:
    """List a run's plots. In a sweep, those of a single point show the first, or the first that warns."""
    view = Selection.of(run)
    if (first := next((index for index, _ in view.shown()), None)) is None:
        return []
    swept = _first_few(list(sweep_plots(view)), _MAX_PLOTS)
    own = _point_plots(view, first, density, with_means=not swept)
    answers = swept + _first_few(own, _MAX_PLOTS_OF_A_SWEPT_POINT if swept else _MAX_PLOTS)
    warned = next((index for index, found in view.shown() if any(item.warnings for item in found)), first)
    plots = [*answers, *level_plots(view), *diagnostic_plots(view, warned)]
    return plots or [replace(interval_plot(view, first), role="diagnostic")]


def _point_plots(view: Selection, index: int, density: Any, with_means: bool) -> list[Plot]:
    """The answer at one point. A sweep's own plots already show the means."""
    distributions = list(distribution_plots(view, index, density))
    names = {name for name, _ in distributions}
    scalars = {estimate.name for estimate in view.estimates_at(index) if not np.ndim(estimate.value)}
    if density is not None and not scalars & names:
        raise InputError(worded("A reference density needs a histogram. Start the run with --histogram."))
    plots = [*index_plots(view, index), *event_plots(view, index), *(plot for _, plot in distributions)]
    if with_means:
        # A fan chart has the mean in it, but not the probability of an event.
        drawn = {name for name in names if view.names[name].kind == "mean"}
        plots += [*label_plots(view, index), *(plot for name, plot in array_plots(view, index) if name not in drawn)]
    return plots


def _first_few(plots: list[Plot], limit: int) -> list[Plot]:
    """At most `limit` plots. The last says how many are left out."""
    if len(plots) <= limit:
        return plots
    last = plots[limit - 1]
    caption = f"{last.caption} Plots like this one that are left out: {len(plots) - limit:,}."
    return [*plots[: limit - 1], replace(last, caption=caption)]
