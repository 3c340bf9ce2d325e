"""A run as a table, with the digits that its errors support."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.config.values import blanks, describe
from mcdist.invocation import worded
from mcdist.results.driver_state import driver_lines
from mcdist.results.text import WIDTH, columns, element_labels, figure, printable, wrapped
from mcdist.results.view import RunView
from mcdist.stats.estimate import Estimate, percent, rounded

_MAX_ELEMENTS = 16
_MAX_NOTES = 5
# The details worth a line under the table of a single point.
_DETAILS = {
    "gain": "gain over plain sampling",
    "relative_error": "relative error",
    "reliability_index": "reliability index",
    "effective_n": "effective sample size",
    "effective_terms": "effective terms",
    "design_effect": "variance over that of independent rows",
    "pilot_n": "pilot evaluations",
}


def run_table(view: RunView, max_points: int | None = None, reported: str = "") -> str:
    """The run as text: its title, estimates, details, warnings and notes. Notes within `reported` are left out."""
    rows = estimate_rows(view, max_points)
    lines = [*wrapped(title(view)), *(_fit_width(rows) if len(rows) > 1 else ["No samples are pooled yet."])]
    if max_points and (more := len(view.record.points) - max_points) > 0:
        lines.append(f"... and {more:,} more points: print the run, or use to_pandas().")
    lines += columns(credible) if len(credible := credible_rows(view, max_points)) > 1 else []
    notes = [f"Warning {code}: {message}" for code, message in warning_messages(view, max_points).items()]
    notes += first_failures(view, max_points)
    unreported = [note for note in view.notes if note not in reported]
    notes += unreported[:_MAX_NOTES]
    if len(unreported) > _MAX_NOTES:
        notes.append(f"... and {len(unreported) - _MAX_NOTES:,} more notes: see --json.")
        notes[-1] = worded(notes[-1])
    lines += [line for text in detail_lines(view, max_points) + notes for line in wrapped(text)]
    return "\n".join(lines + [printable(line) for line in driver_lines(view.ledger)])


def estimate_rows(view: RunView, max_points: int | None) -> list[list[str]]:
    """A header, then a row for each estimate, or for the first and last elements of an array."""
    confidence, points = view.confidence, view.record.points[:max_points]
    swept, absent = view.record.swept, blanks(view.record.points)
    heading = f"{percent(confidence.level)} {'interval' if confidence.side == 'both' else confidence.side + ' bound'}"
    rows = [[*map(printable, swept), "output", "value", "stderr", heading, "sd", "R-hat", "ESS", "n", "warnings"]]
    for index, point in enumerate(points):
        where = _where(point, swept, absent)
        for estimate in view.estimates_at(index):
            codes = ", ".join(warning.code for warning in estimate.warnings)
            first, *rest = _cells(estimate)
            rows.append([*where, *first, f"{estimate.n:,}", f"in this array: {codes}" if codes and rest else codes])
            rows += [[*where, *cells, "", ""] for cells in rest]
    return rows


def credible_rows(view: RunView, max_points: int | None) -> list[list[str]]:
    """For a chain, a header and then each element's central credible intervals: the pairs among its quantiles."""
    definition, swept, absent = view.record.definition, view.record.swept, blanks(view.record.points)
    levels = definition.quantiles if definition.facts.kind == "chain" else ()
    pairs = [(low, high) for low, high in itertools.combinations(sorted(levels), 2) if abs(low + high - 1) < 1e-12]
    rows = [[*map(printable, swept), "output", *(f"{percent(high - low)} credible interval" for low, high in pairs)]]
    for index, point in enumerate(view.record.points[:max_points] if pairs else ()):
        found = {estimate.name: estimate for estimate in view.estimates_at(index)}
        for name in (name for name in found if f"{name}:q{levels[0]!r}" in found):
            ends = [_cells(found[f"{name}:q{p!r}"]) for pair in pairs for p in pair]
            for (label, *_), *cells in zip(_cells(found[name]), *ends, strict=True):
                values = [cell[1] for cell in cells]
                intervals = [low and f"[{low}, {high}]" for low, high in zip(values[::2], values[1::2], strict=True)]
                rows.append([*_where(point, swept, absent), label, *intervals])
    return rows


def _where(point: dict[str, Any], swept: list[str], absent: dict[str, Any]) -> list[str]:
    values = (point.get(name, absent[name]) for name in swept)
    return [f"{value:.12g}" if isinstance(value, float) else _shortened(printable(value), 60) for value in values]


def detail_lines(view: RunView, max_points: int | None) -> list[str]:
    """The lines under the table: the kinds of interval, the CPU time and, for a single point, its diagnostics."""
    found = _shown_estimates(view, max_points)
    if not found:
        return []
    estimates = [estimate for point in found for estimate in point]
    kinds = ", ".join(dict.fromkeys(kind for estimate in estimates for kind in estimate.interval.split(", ")))
    lines = [f"Interval: {kinds}. CPU time: {figure(sum(point[0].cpu_seconds for point in found))} s."]
    if unseen := max(estimate.details.get("unseen_probability", 0) for estimate in estimates):
        lines.append(f"So small a run may not have seen outcomes rarer than about 1 in {figure(1 / unseen)}.")
    if len(view.record.points) == 1:
        is_chain = view.record.definition.facts.kind == "chain"
        lines += [_chain_details(found[0])] if is_chain else [_details(item, len(found[0]) > 1) for item in found[0]]
    return list(filter(None, lines))


def warning_messages(view: RunView, max_points: int | None = None) -> dict[str, str]:
    """The first message of each warning code among the points shown."""
    messages: dict[str, str] = {}
    for estimate in itertools.chain.from_iterable(_shown_estimates(view, max_points)):
        for warning in estimate.warnings:
            messages.setdefault(warning.code, warning.message)
    return messages


def first_failures(view: RunView, max_points: int | None = None) -> list[str]:
    """The first failure of each kind that was skipped among the points shown, with its traceback."""
    firsts: dict[str, str] = {}
    for estimate, *_ in _shown_estimates(view, max_points):
        for kind, failure in estimate.details.get("failures", {}).items():
            firsts.setdefault(kind, worded(f"The first {kind}: {failure['first']}"))
    return list(firsts.values())[:_MAX_NOTES]


def _shown_estimates(view: RunView, max_points: int | None) -> list[list[Estimate]]:
    return list(filter(None, map(view.estimates_at, range(len(view.record.points))[:max_points])))


def _fit_width(rows: list[list[str]]) -> list[str]:
    """Lay the rows out as lines. If the table would be too wide, a row's warnings go on a line of their own."""
    lines = columns(rows)
    if max(map(len, lines)) <= WIDTH:
        return lines
    header, *bare = columns([row[:-1] for row in rows])
    notes = [row[-1] and f"  ^ {row[-1]}" for row in rows[1:]]
    return [header, *(line for pair in zip(bare, notes, strict=True) for line in pair if line)]


def title(view: RunView) -> str:
    """One line with the model, its fixed parameters, the event, the method, the seeds and the status."""
    record = view.record
    fixed = describe(record.fixed)
    parts = [view.method + (" (chosen by auto)" if record.definition.method != view.method else "")]
    if event := record.definition.event:
        threshold = event.side if event.threshold is None else f"{event.threshold:.15g}"
        parts.insert(0, f"P({event.output or 'output'} {'>' if event.side == 'exceeds' else '<'} {threshold})")
    parts += ["NumPy's streams"] * (record.definition.generator == "numpy")
    parts.append(f"seed{'s' * (len(record.seeds) > 1)} {' '.join(map(str, record.seeds))}")
    call = record.definition.name + (fixed and f"({_shortened(fixed, 200)})")
    return f"{call}: {', '.join(parts)}, {view.ledger.status}"


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 3]}..."


def _cells(estimate: Estimate) -> Iterator[list[str]]:
    """Yield each element's name, value, error and interval, and a chain's deviation, R-hat and effective size.

    A long array shows its first three elements and its last.
    """
    name, shape = printable(estimate.name), np.shape(estimate.value)
    parts = [np.ravel(part) for part in (estimate.value, estimate.stderr, *estimate.ci)]
    size, mixing = len(parts[0]), estimate.details.get("elements", estimate.details)
    figures = (
        (estimate.details.get("sd"), figure),
        (mixing.get("r_hat"), lambda r_hat: f"{r_hat:.3f}" if r_hat < 10 else figure(r_hat)),
        (mixing.get("effective_n") if "r_hat" in mixing else None, figure),
    )
    for i in range(size) if size <= _MAX_ELEMENTS else (0, 1, 2, None, size - 1):
        if i is None:
            yield [f"... {size - 4:,} more", *[""] * 6]
        else:
            index = f"[{printable(','.join(element_labels(estimate, np.unravel_index(i, shape))))}]" if shape else ""
            shown = ["" if values is None else text(float(np.ravel(values)[i])) for values, text in figures]
            yield [name + index, *rounded(*(float(part[i]) for part in parts)), *shown]


def _details(estimate: Estimate, named: bool) -> str:
    """One estimate's diagnostics as a sentence, or "" if it has none."""
    shown = [
        f"{label} {figure(value)}"
        for key, label in _DETAILS.items()
        if isinstance(value := estimate.details.get(key), int | float) and np.isfinite(value)
        if not (key == "gain" and estimate.interval == "clopper-pearson")
        if not (key == "effective_n" and "effective_terms" in estimate.details)  # it misleads for a rare event
    ]
    if unsteered := estimate.details.get("unsteered_draws"):
        steered = estimate.details["steered_draws"]
        shown.append(f"{steered} of {steered + unsteered} draws steered")
    text = ", ".join(shown)
    return text and (f"{estimate.name}: {text}." if named else f"{text[0].upper()}{text[1:]}.")


def _chain_details(estimates: list[Estimate]) -> str:
    """What a chain's estimates share, as a sentence. Each one's own diagnostics are in its row."""
    details, time = estimates[0].details, np.fmax.reduce([item.details["autocorrelation_time"] for item in estimates])
    shown = [f"{details['chains']:,} chains"]
    shown += [f"{count:,} restarted"] if (count := details.get("restarted_chains")) else []
    shown += [f"{details['warm_up']:,} steps of warm-up"]
    shown += [f"acceptance rate {figure(details['acceptance_rate'])}"] if "acceptance_rate" in details else []
    shown += [f"autocorrelation time up to {figure(time)}"] if np.isfinite(time) else []
    return f"{', '.join(shown)}."
