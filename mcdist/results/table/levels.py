"""The levels of a multilevel run: each one's mean, variance, cost and size, with the bias and the fitted rates."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.results.table.remarks import at_point
from mcdist.results.table.rows import Table, element_name, parameter_cell
from mcdist.results.table.selection import Selection
from mcdist.results.text import figure, printable
from mcdist.stats.estimate import Estimate, half_width, rounded

_MAX_TABLES = 4
_COSTS = {"draws": "in draws", "declared": "as declared", "assumed": 'as assumed; the option "cost" declares it'}


def with_levels(view: Selection) -> Iterator[tuple[str, Estimate, int]]:
    """The first few estimates that have levels, those that warn first: each one's name, and its widest element."""
    found = [(index, item) for index, items in view.shown() for item in items if _has_levels(item)]
    found = [(index, item) for index, item in found if item._primary] or found
    for index, estimate in sorted(found, key=lambda pair: not pair[1].warnings)[:_MAX_TABLES]:
        with np.errstate(invalid="ignore"):
            i = int(np.nan_to_num(half_width(estimate)).argmax())
        yield element_name(estimate.name, estimate, i) + at_point(view, index), estimate, i


def _has_levels(estimate: Estimate) -> bool:
    return isinstance(estimate.details.get("levels"), list)  # for a rare event it is a count of intermediate levels


def level_tables(view: Selection) -> list[Table]:
    """A table for each of `with_levels`."""
    tables = []
    for name, estimate, i in with_levels(view):
        details, rows = estimate.details, []
        for place, level in enumerate(details["levels"]):
            mean, variance = element(level["mean"], i), element(level["variance"], i)
            shown = rounded(mean, (variance / level["n"]) ** 0.5, mean, mean)[:2]
            value = parameter_cell(level["value"])
            value += f" - {parameter_cell(details['levels'][place - 1]['value'])}" if place else ""
            rows.append([value, *shown, figure(variance), figure(level["cost"]), f"{level['n']:,}"])
        header = [printable(details["parameter"]), "mean", "stderr", "variance", "cost", "samples"]
        tables.append(Table(header, rows, 1, _caption(name, estimate, i)))
    return tables


def element(value: Any, i: int) -> float:
    """The element of a detail that has the flat index i, or the detail itself if it is one number."""
    return float(np.ravel(value)[i if np.ndim(value) else 0])


def _caption(name: str, estimate: Estimate, i: int) -> str:
    details = estimate.details
    rates = ", ".join(f"{key} {figure(round(element(rate, i), 2))}" for key, rate in details["rates"].items())
    sentences = [f"The levels of {name}, with the cost of a sample {_COSTS[details['cost_source']]}."]
    if details["left_out"]:
        last = f"{details['parameter']}={parameter_cell(details['left_out'][-1])}"
        sentences.append(f"Those up to {last} are left out, as unstable or not worth their cost.")
    sentences.append(f"Rates per level, as powers of 2: {rates}.")
    if "bias" in estimate.interval:
        sentences.append(f"The interval allows for a bias of {figure(element(details['bias'], i))}.")
    return " ".join(sentences)
