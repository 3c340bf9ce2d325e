"""A run as a table, with the digits that its errors support."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mcdist.model.values import describe
from mcdist.results.live import driver_lines
from mcdist.results.text import WIDTH, columns, element_labels, figure, printable, wrapped
from mcdist.stats.estimate import Estimate, percent, rounded

if TYPE_CHECKING:
    from mcdist.results.run import Run

_MOST_ELEMENTS = 16
_MOST_NOTES = 5
# The details worth a line under the table of a single point.
_DETAILS = {
    "gain": "gain over plain sampling",
    "relative_error": "relative error",
    "reliability_index": "reliability index",
    "effective_n": "effective sample size",
    "effective_terms": "effective terms",
    "autocorrelation_time": "autocorrelation time",
    "r_hat": "split R-hat",
    "acceptance_rate": "acceptance rate",
    "design_effect": "variance over that of independent rows",
    "pilot_n": "pilot evaluations",
}


def run_table(run: "Run", most_points: int | None = None, said: str = "") -> str:
    """Notes that are part of `said` are left out."""
    rows = estimate_rows(run, most_points)
    lines = [*wrapped(title(run)), *(_fitted(rows) if len(rows) > 1 else ["No samples are pooled yet."])]
    if most_points and (more := len(run._record.points) - most_points) > 0:
        lines.append(f"... and {more:,} more points: print the run, or use to_pandas().")
    notes = [f"Warning {code}: {message}" for code, message in warning_messages(run, most_points).items()]
    unsaid = [note for note in run.notes if note not in said]
    notes += unsaid[:_MOST_NOTES]
    if len(unsaid) > _MOST_NOTES:
        notes.append(f"... and {len(unsaid) - _MOST_NOTES:,} more notes: see --json.")
    lines += [line for text in detail_lines(run, most_points) + notes for line in wrapped(text)]
    return "\n".join(lines + [printable(line) for line in driver_lines(run._ledger)])


def estimate_rows(run: "Run", most_points: int | None) -> list[list[str]]:
    """A header, then a row for each estimate, or for the first and last elements of an array."""
    confidence, points = run._confidence, run._record.points[:most_points]
    swept = run._record.swept
    heading = f"{percent(confidence.level)} {'interval' if confidence.side == 'both' else confidence.side + ' bound'}"
    rows = [[*map(printable, swept), "output", "value", "stderr", heading, "n", "warnings"]]
    for index, point in enumerate(points):
        values = (point.get(name, "default") for name in swept)
        where = [f"{value:.12g}" if isinstance(value, float) else printable(value) for value in values]
        for estimate in run._at(index):
            codes = ", ".join(warning.code for warning in estimate.warnings)
            first, *rest = _cells(estimate)
            rows.append([*where, *first, f"{estimate.n:,}", f"in this array: {codes}" if codes and rest else codes])
            rows += [[*where, *cells, "", ""] for cells in rest]
    return rows


def detail_lines(run: "Run", most_points: int | None) -> list[str]:
    found = _shown(run, most_points)
    if not found:
        return []
    kinds = ", ".join(dict.fromkeys(kind for point in found for each in point for kind in each.interval.split(", ")))
    lines = [f"Interval: {kinds}. CPU time: {figure(sum(point[0].cpu_seconds for point in found))} s."]
    if unseen := max(each.details.get("unseen_probability", 0) for point in found for each in point):
        lines.append(f"So small a run may not have seen outcomes rarer than about 1 in {figure(1 / unseen)}.")
    if len(run._record.points) == 1:
        lines += [_details(estimate, named=len(found[0]) > 1) for estimate in found[0]]
    return list(filter(None, lines))


def warning_messages(run: "Run", most_points: int | None = None) -> dict[str, str]:
    """The first message of each code."""
    messages: dict[str, str] = {}
    for warning in (warning for point in _shown(run, most_points) for each in point for warning in each.warnings):
        messages.setdefault(warning.code, warning.message)
    return messages


def _shown(run: "Run", most_points: int | None) -> list[list[Estimate]]:
    return list(filter(None, map(run._at, range(len(run._record.points))[:most_points])))


def _fitted(rows: list[list[str]]) -> list[str]:
    """Where the table would be too wide, a row's warnings go on a line of their own."""
    lines = columns(rows)
    if max(map(len, lines)) <= WIDTH:
        return lines
    bare = columns([row[:-1] for row in rows])
    return bare[:1] + [
        line
        for text, row in zip(bare[1:], rows[1:], strict=True)
        for line in (text, row[-1] and f"  ^ {row[-1]}")
        if line
    ]


def title(run: "Run") -> str:
    record = run._record
    fixed = describe(record.fixed)
    parts = [run.method + (" (chosen by auto)" if record.definition.method != run.method else "")]
    if event := record.definition.event:
        threshold = event.side if event.threshold is None else f"{event.threshold:.15g}"
        parts.insert(0, f"P({event.output or 'output'} {'>' if event.side == 'exceeds' else '<'} {threshold})")
    parts.append(f"seed{'s' * (len(record.seeds) > 1)} {' '.join(map(str, record.seeds))}")
    return f"{run.experiment}{fixed and f'({fixed[:200]})'}: {', '.join(parts)}, {run.status}"


def _cells(estimate: Estimate) -> Iterator[list[str]]:
    name, shape = printable(estimate.name), np.shape(estimate.value)
    parts = [np.ravel(part) for part in (estimate.value, estimate.stderr, *estimate.ci)]
    size = len(parts[0])
    for at in range(size) if size <= _MOST_ELEMENTS else (0, 1, 2, None, size - 1):
        if at is None:
            yield [f"... {size - 4:,} more", "", "", ""]
        else:
            index = f"[{printable(','.join(element_labels(estimate, np.unravel_index(at, shape))))}]" if shape else ""
            yield [name + index, *rounded(*(float(part[at]) for part in parts))]


def _details(estimate: Estimate, named: bool) -> str:
    shown = [
        f"{label} {value:.3f}" if key == "r_hat" else f"{label} {figure(value)}"
        for key, label in _DETAILS.items()
        if isinstance(value := estimate.details.get(key), int | float) and np.isfinite(value)
        if not (key == "gain" and estimate.interval == "clopper-pearson")
        if not (key == "effective_n" and "effective_terms" in estimate.details)  # it misleads for a rare event
    ]
    if unsteered := estimate.details.get("unsteered_draws"):
        shown.append(
            f"{estimate.details['steered_draws']} of {estimate.details['steered_draws'] + unsteered} draws steered"
        )
    text = ", ".join(shown)
    return text and (f"{estimate.name}: {text}." if named else f"{text[0].upper()}{text[1:]}.")
