"""A rare event: its probability against the threshold, and the inputs that drive it."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.results.plots import marks
from mcdist.results.plots.figure import Plot
from mcdist.results.table.remarks import at_point
from mcdist.results.table.selection import Selection
from mcdist.stats.estimate import Estimate

_MIN_THRESHOLDS = 3
_MAX_INPUTS = 12


def event_plots(view: Selection, index: int) -> Iterator[Plot]:
    """Yield the exceedance curve and the inputs' importance, where the method has given them."""
    event = view.record.definition.event
    for estimate in view.estimates_at(index) if event else ():
        name, curve = estimate.name + at_point(view, index), estimate.details.get("exceedance")
        if curve and sum(probability > 0 for probability in curve["probabilities"]) >= _MIN_THRESHOLDS:
            caption = "The probability at milder thresholds too, with two standard errors. The ring marks the event."
            ylabel = probability_label(view, estimate.name)
            yield Plot(f"Exceedance curve of {name}", caption, functools.partial(_exceedance, estimate, ylabel))
        if len(importance := estimate.details.get("importance", {})) > 1:
            shares = sorted(importance.items(), key=lambda item: -item[1])
            caption = "Each input's share in bringing the event about."
            if len(rest := shares[_MAX_INPUTS:]) > 1:
                shares = shares[:_MAX_INPUTS]
                caption += f" The other {len(rest):,} inputs have {sum(share for _, share in rest):.0%} between them."
            draw = functools.partial(_importance, dict(shares))
            yield Plot(
                f"Inputs that drive failure{at_point(view, index)}", caption, draw, marks.rows_height(len(shares), 0.3)
            )


def probability_label(view: Selection, name: str) -> str:
    """The label of an axis that holds an event's probability."""
    event = view.record.definition.event
    return f"P({marks.label(name, 14)} {'<' if event and event.side == 'below' else '>'} threshold)"


def _exceedance(estimate: Estimate, ylabel: str, axes: Any) -> None:
    curve = estimate.details["exceedance"]
    thresholds, probability, error = (np.array(curve[key], float) for key in ("thresholds", "probabilities", "stderr"))
    numbers = np.stack([probability, np.maximum(probability - 2 * error, probability / 10), probability + 2 * error])
    marks.band(axes, thresholds[probability > 0], numbers[:, probability > 0])
    if estimate.value > 0:
        own = np.abs(probability - estimate.value).argmin()
        axes.plot(thresholds[own], probability[own], "o", markersize=10, fillstyle="none", color="C1")
    marks.logarithmic(axes, "y")
    axes.locator_params(axis="x", nbins=6)
    axes.set(xlabel="threshold", ylabel=ylabel)


def _importance(shares: dict[str, float], axes: Any) -> None:
    texts = [f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" for share in shares.values()]
    marks.bars(axes, list(shares), np.array(list(shares.values())), texts)
    axes.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%" * bool(value <= 1))
    axes.set_xlabel("share")
