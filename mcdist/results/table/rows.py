"""The rows of a run's estimates, with the digits that their errors support."""

import decimal
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.config.values import blanks
from mcdist.results.table.selection import Selection
from mcdist.results.text import element_labels, figure, printable, shortened, spaced
from mcdist.stats.estimate import Estimate, percent, rounded

_MAX_ELEMENTS = 16  # an array with more is long
_SHOWN_ELEMENTS, _SHOWN_FAN_ELEMENTS = 6, 11
_MAX_FAN_LEVELS = 9  # that fit side by side
_UPWARDS = decimal.Context(2, decimal.ROUND_CEILING)  # so that a bound still holds


@dataclass(frozen=True)
class Table:
    """Cells of text, to be laid out for a terminal or a page.

    Attributes
    ----------
    header : list of str
        A last column called "warnings" holds each row's codes.
    rows : list of list of str
    labels : int
        How many leading columns say what a row is for. The rest hold numbers.
    caption : str
        A sentence that goes before the table.
    """

    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    labels: int = 1
    caption: str = ""


def estimate_tables(view: Selection, in_full: bool = False, max_rows: float = math.inf) -> list[Table] | None:
    """The tables that list every estimate, or None if they would have more than `max_rows`.

    Unless `in_full`, a long array shows some of its elements, and its quantiles go side by side.
    """
    builder = _TableBuilder(view, in_full)
    for index, found in view.shown():
        builder.add(view.record.points[index], found)
        if sum(len(table.rows) for table in builder.tables) > max_rows:
            return None
    return [table for table in builder.tables if table.rows]


class _TableBuilder:
    """Sorts each point's estimates into the main table, and those of fans, indices and credible intervals."""

    def __init__(self, view: Selection, in_full: bool) -> None:
        self._names, self._in_full, self._confidence = view.names, in_full, view.confidence
        self._swept, self._absent = view.record.swept, blanks(view.record.points)
        definition = view.record.definition
        self._levels = sorted(definition.quantiles)
        pairs = itertools.combinations(self._levels if definition.facts.kind == "chain" else (), 2)
        self._pairs = [(low, high) for low, high in pairs if abs(low + high - 1) < 1e-12]
        interval = interval_name(view.confidence.level, view.confidence.side)
        lead = [*map(printable, self._swept), "output"]
        self._main = Table([*lead, "value", "stderr", interval, "sd", "R-hat", "ESS", "n", "warnings"], [], len(lead))
        self._fans = Table(
            [*lead, *(f"q{p!r}" for p in self._levels), "max stderr", "warnings"], [], len(lead), "Quantiles:"
        )
        self._indices = Table(
            [*lead, "input", "first", interval, "total", interval, "warnings"], [], len(lead) + 1, "Sobol' indices:"
        )
        credible = [f"{percent(high - low)} credible interval" for low, high in self._pairs]
        self._credible = Table([*lead, *credible], [], len(lead))
        self.tables = [self._indices, self._main, self._fans, self._credible]

    def add(self, point: dict[str, Any], estimates: list[Estimate]) -> None:
        where = [parameter_cell(point.get(name, self._absent[name])) for name in self._swept]
        fans: dict[str, dict[float | None, Estimate]] = {}
        indices: dict[str, dict[str, Estimate]] = {}
        for estimate in estimates:
            meaning = self._names[estimate.name]
            if meaning.kind == "quantile":
                fans.setdefault(meaning.source, {})[meaning.level] = estimate
            if meaning.kind in ("first", "total") and "inputs" in estimate.details:
                indices.setdefault(meaning.source, {})[meaning.kind] = estimate
            elif not (meaning.kind == "quantile" and self._is_fan(estimate)):
                self._main.rows.extend([*where, *row] for row in self._estimate_rows(estimate))
        for name, fan in fans.items():
            if self._is_fan(next(iter(fan.values()))):
                self._fans.rows.extend([*where, *row] for row in self._fan_rows(name, fan))
            if self._pairs and all(p in fan for pair in self._pairs for p in pair):
                self._credible.rows.extend([*where, *row] for row in self._credible_rows(name, fan))
        for name, pair in indices.items():
            self._indices.rows.extend([*where, *row] for row in self._index_rows(name, pair))

    def _is_long(self, estimate: Estimate) -> bool:
        return not self._in_full and np.size(estimate.value) > _MAX_ELEMENTS

    def _is_fan(self, quantile: Estimate) -> bool:
        return self._is_long(quantile) and len(self._levels) <= _MAX_FAN_LEVELS

    def _elements(self, estimate: Estimate, limit: int) -> list[int]:
        size = np.size(estimate.value)
        return spaced(size, limit if self._is_long(estimate) else size)

    def _estimate_rows(self, estimate: Estimate) -> Iterator[list[str]]:
        """Yield each element's value, error and interval, and a chain's deviation, R-hat and effective size."""
        size, mixing = np.size(estimate.value), estimate.details.get("elements", estimate.details)
        figures: tuple[tuple[Any, Callable[[float], str]], ...] = (
            (estimate.details.get("sd"), figure),
            (mixing.get("r_hat"), lambda r_hat: f"{r_hat:.3f}" if r_hat < 10 else figure(r_hat)),
            (mixing.get("effective_n") if "r_hat" in mixing else None, figure),
        )
        elements, tail = self._elements(estimate, _SHOWN_ELEMENTS), [f"{estimate.n:,}", _codes([estimate], size > 1)]
        for i in elements:
            shown = ["" if values is None else text(float(np.ravel(values)[i])) for values, text in figures]
            yield [element_name(estimate.name, estimate, i), *element_cells(estimate, i), *shown, *tail]
            tail = ["", ""]
        if size > len(elements):
            yield [f"... {size - len(elements):,} more", *[""] * 8]

    def _fan_rows(self, name: str, fan: dict[float | None, Estimate]) -> Iterator[list[str]]:
        first, codes = next(iter(fan.values())), _codes(list(fan.values()), True)
        elements = self._elements(first, _SHOWN_FAN_ELEMENTS)
        for i in elements:
            values = [element_cells(fan[p], i)[0] if p in fan else "" for p in self._levels]
            widest = max(fan.values(), key=lambda estimate: np.nan_to_num(np.ravel(estimate.stderr)[i]))
            yield [element_name(name, first, i), *values, element_cells(widest, i)[1], codes]
            codes = ""
        yield [f"... {np.size(first.value) - len(elements):,} more", *[""] * (len(self._levels) + 2)]

    def _credible_rows(self, name: str, fan: dict[float | None, Estimate]) -> Iterator[list[str]]:
        first = next(iter(fan.values()))
        elements = self._elements(first, _SHOWN_FAN_ELEMENTS)
        for i in elements:
            ends = [[element_cells(fan[p], i)[0] for p in pair] for pair in self._pairs]
            yield [element_name(name, first, i), *(f"[{low}, {high}]" for low, high in ends)]
        if (more := np.size(first.value) - len(elements)) > 0:
            yield [f"... {more:,} more", *[""] * len(self._pairs)]

    def _index_rows(self, name: str, pair: dict[str, Estimate]) -> Iterator[list[str]]:
        """Yield a row for each input. Of many, those with the largest indices are shown."""
        lead, codes = pair.get("total") or pair["first"], _codes(list(pair.values()), True)
        inputs, shape = lead.details["inputs"], np.shape(lead.value)[:-1]
        values = np.reshape(lead.value, (-1, len(inputs)))
        elements = spaced(len(values), len(values) if self._in_full else _SHOWN_ELEMENTS)
        for element in elements:
            label = name + f"[{','.join(leading_labels(lead, element))}]" * bool(shape)
            order = list(range(len(inputs)))
            if not self._in_full and len(inputs) > _MAX_ELEMENTS:
                order = np.argsort(-values[element], kind="stable")[:_MAX_ELEMENTS].tolist()
            for i in order:
                cells = [self._index_cells(pair.get(kind), element * len(inputs) + i) for kind in ("first", "total")]
                yield [printable(label), printable(inputs[i]), *cells[0], *cells[1], codes]
                codes = ""
            if len(inputs) > len(order):
                yield [printable(label), f"... {len(inputs) - len(order):,} smaller", *[""] * 5]
        if len(values) > len(elements):
            yield [f"... {len(values) - len(elements):,} more", *[""] * 6]

    def _index_cells(self, estimate: Estimate | None, i: int) -> list[str]:
        if estimate is None:
            return ["", ""]
        value, stderr, low, high = element_numbers(estimate, i)
        # Under an upper bound every interval starts at 0, which then says nothing about the index.
        if low == 0 and self._confidence.side != "upper" and not math.isnan(value):
            return ["~0", f"<= {float(_UPWARDS.create_decimal(repr(high))):g}"]
        # Four decimals are plenty for a share, and leave room for both indices.
        text, _, interval = rounded(value, max(stderr, min(1e-3, value / 10)), low, high)
        return [text, interval]


def interval_name(level: float, side: str) -> str:
    """Such as "95% interval" or "99% upper bound"."""
    return f"{percent(level)} {'interval' if side == 'both' else side + ' bound'}"


def parameter_cell(value: Any) -> str:
    """A parameter's value as short, printable text."""
    return f"{value:.12g}" if isinstance(value, float) else shortened(value, 60)


def element_cells(estimate: Estimate, i: int = 0) -> tuple[str, str, str]:
    """The value, the error and the interval of the element with the flat index i."""
    return rounded(*element_numbers(estimate, i))


def element_numbers(estimate: Estimate, i: int) -> list[float]:
    """The value, the error and the interval's two ends, of the element with the flat index i."""
    return [float(np.ravel(part)[i]) for part in (estimate.value, estimate.stderr, *estimate.ci)]


def element_name(name: str, estimate: Estimate, i: int) -> str:
    """`name`, and for an array the place of the element with the flat index i, as in "path[3]"."""
    if not (shape := np.shape(estimate.value)):
        return printable(name)
    index = np.unravel_index(i, shape)
    if estimate.name.endswith((":first", ":total")) and (inputs := estimate.details.get("inputs")):
        labels = [*leading_labels(estimate, i // len(inputs)), inputs[index[-1]]]
    else:
        labels = element_labels(estimate, index)
    return printable(f"{name}[{','.join(labels)}]")


def leading_labels(indices: Estimate, element: int) -> list[str]:
    """The place of an output's element, in an array of Sobol' indices, whose last axis holds the inputs."""
    shape, axes = np.shape(indices.value)[:-1], indices.details.get("labels") or ()
    index = np.unravel_index(element, shape) if shape else ()
    return [axes[axis][i] if len(axes) >= len(shape) else str(i) for axis, i in enumerate(index)]


def _codes(estimates: list[Estimate], is_array: bool) -> str:
    codes = ", ".join(dict.fromkeys(warning.code for estimate in estimates for warning in estimate.warnings))
    return f"in this array: {codes}" if codes and is_array else codes
