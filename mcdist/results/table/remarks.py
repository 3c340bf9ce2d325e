"""The sentences around a run's tables: its title, diagnostics, warnings and notes.

However large the run, they stay few: what is alike is shown once, and counted.
"""

import re
from collections import Counter

import numpy as np

from mcdist.config.values import describe
from mcdist.errors import listed
from mcdist.invocation import worded
from mcdist.results.table.selection import Selection
from mcdist.results.text import counted, figure, shortened
from mcdist.results.view import RunView
from mcdist.stats.estimate import Estimate

_MAX_NOTES, _MAX_NOTE_KINDS = 5, 12
_MAX_DETAIL_LINES = 12
_MAX_DRIVERS = 5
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
# What differs between two notes of one kind: parameters and numbers.
_PARTICULARS = re.compile(r"[^\s=(]+=[^,:)]*,? ?|[-+]?\d[\d,.]*(e[-+]?\d+)?")
_RAISED = re.compile(r" raised (\w+)")


def title(view: RunView) -> str:
    """One line with the model, its fixed parameters, the event, the method, the seeds and the status."""
    record = view.record
    fixed = describe(record.fixed)
    parts = [view.method + (" (chosen by auto)" if record.definition.method != view.method else "")]
    if event := record.definition.event:
        threshold = event.side if event.threshold is None else f"{event.threshold:.15g}"
        parts.insert(0, f"P({event.output or 'output'} {'>' if event.side == 'exceeds' else '<'} {threshold})")
    parts += ["NumPy's streams"] * (record.definition.generator == "numpy")
    parts += ["fast generator"] * record.definition.is_fast
    parts.append(f"seed{'s' * (len(record.seeds) > 1)} {' '.join(map(str, record.seeds))}")
    call = record.definition.name + (fixed and f"({shortened(fixed, 200)})")
    return f"{call}: {', '.join(parts)}, {view.ledger.status}"


def at_point(view: RunView, index: int) -> str:
    """Where a point is, as in " at steps=60"; or "" if there is no sweep."""
    swept = describe(view.record.points[index])
    return swept and f" at {shortened(swept, 120)}"


def detail_lines(view: Selection) -> list[str]:
    """The lines under the table: the kinds of interval, the CPU time and, for a single point, its diagnostics."""
    if not (found := [estimates for _, estimates in view.shown()]):
        return []
    estimates = [estimate for point in found for estimate in point]
    intervals = dict.fromkeys(estimate.interval for estimate in estimates)
    kinds = ", ".join(dict.fromkeys(kind for interval in intervals for kind in interval.split(", ")))
    lines = [f"Interval: {kinds}. CPU time: {figure(sum(point[0].cpu_seconds for point in found))} s."]
    if unseen := max(estimate.details.get("unseen_probability", 0) for estimate in estimates):
        lines.append(f"So small a run may not have seen outcomes rarer than about 1 in {figure(1 / unseen)}.")
    if len(view.indices) == 1:
        is_chain = view.record.definition.facts.kind == "chain"
        lines += [_chain_details(estimates)] if is_chain else _estimate_details(estimates)
    return lines


def warning_messages(view: Selection) -> list[tuple[str, str, str]]:
    """Each warning's code, which estimates have it, and its first message. A lone estimate is not named."""
    groups: dict[str, list[tuple[int, str, str]]] = {}
    total = 0
    for index, found in view.shown():
        total += len(found)
        for estimate in (estimate for estimate in found if estimate.warnings):
            for warning in estimate.warnings:
                groups.setdefault(warning.code, []).append((index, estimate.name, warning.message))
    messages = []
    for code, cases in groups.items():
        names = listed(list(dict.fromkeys(shortened(name, 40) for _, name, _ in cases)))
        index, first, message = cases[0]
        if any(name != first and other != message for _, name, other in cases):
            message = f"For {shortened(first, 40)}: {message}"
        extent = names * (total > 1)
        if len(view.indices) > 1:
            points = len({index for index, _, _ in cases})
            extent = f"{names}, at {points:,} of {len(view.indices):,} points, first{at_point(view, index)}"
        messages.append((code, extent, message))
    return messages


def note_lines(view: Selection, reported: str = "", in_full: bool = False) -> list[str]:
    """The skipped failures, the points that did not finish, and the run's notes but for those within `reported`."""
    notes = [note for note in view.notes if note not in reported]
    if len(notes) > _MAX_NOTES and not in_full:
        notes = _by_kind(view, notes)
    return [*_skipped_failures(view, in_full), *_unfinished_points(view), *notes]


def _skipped_failures(view: Selection, in_full: bool) -> list[str]:
    """The first failure of each kind that was skipped, with its traceback; and in a sweep, the count of each."""
    firsts: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for _, (estimate, *_) in view.shown():
        for kind, failure in estimate.details.get("failures", {}).items():
            firsts.setdefault(kind, worded(f"The first {kind}: {failure['first']}"))
            counts[kind] += failure["count"]
    totals = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())
    is_needed = counts and (len(view.indices) > 1 or len(counts) > _MAX_NOTES)
    examples = list(firsts.values())[: None if in_full else _MAX_NOTES]
    return [f"Replications skipped in all: {totals}."] * bool(is_needed) + examples


def _unfinished_points(view: Selection) -> list[str]:
    points = view.ledger.points
    counts = {
        "failed": sum(bool(point.failure) for point in points),
        "fell short of the target": sum(bool(point.shortfall) for point in points),
        "had no samples yet": sum(not (point.n or point.failure or point.shortfall) for point in points),
    }
    text = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
    return [f"Of {len(points):,} points, {text}."] if text and len(points) > _MAX_NOTES else []


def _by_kind(view: RunView, notes: list[str]) -> list[str]:
    """The first note of each kind, with how many are like it. Notes on the whole run come before those on points."""
    points = view.ledger.points
    failures = {worded(point.failure) for point in points if point.failure}
    shortfalls = {
        worded(f"At {describe(swept)}: {point.shortfall}"): point.shortfall
        for swept, point in zip(view.record.points, points, strict=True)
        if point.shortfall
    }
    kinds: dict[tuple[int, str], list[str]] = {}
    for note in notes:
        rank = 1 if note in failures else 2 if note in shortfalls else 0
        line = shortfalls.get(note, note).partition("\n")[0]
        raised = _RAISED.search(line)
        kinds.setdefault((rank, raised[1] if raised else _PARTICULARS.sub("", line)), []).append(note)
    shown, seen, hidden = [], Counter[int](), 0
    for (rank, _), alike in sorted(kinds.items(), key=lambda item: item[0][0]):
        seen[rank] += 1
        if seen[rank] > _MAX_NOTE_KINDS:
            hidden += len(alike)
        else:
            shown += [alike[0], *[f"... and {len(alike) - 1:,} more of that kind."] * (len(alike) > 1)]
    shown += [f"... and {counted(hidden, 'more note')} of other kinds."] * bool(hidden)
    return shown + [worded(f"For all {len(notes):,} notes, see --json.")] * (shown != notes)


def _estimate_details(estimates: list[Estimate]) -> list[str]:
    """Each estimate's diagnostics as a sentence. Estimates that have the same share one."""
    groups: dict[str, list[str]] = {}
    for estimate in estimates:
        for text in filter(None, (_details(estimate), _drivers(estimate))):
            groups.setdefault(text, []).append(estimate.name)
    lines = [
        f"{text[0].upper()}{text[1:]}." if len(names) == len(estimates) else f"{listed(names)}: {text}."
        for text, names in groups.items()
    ]
    more = len(lines) - _MAX_DETAIL_LINES
    return lines[:_MAX_DETAIL_LINES] + [f"... and the diagnostics of {more:,} more."] * (more > 0)


def _details(estimate: Estimate) -> str:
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
    return ", ".join(shown)


def _drivers(estimate: Estimate) -> str:
    shares = sorted(estimate.details.get("importance", {}).items(), key=lambda item: -item[1])
    text = listed([f"{name} {share:.0%}" for name, share in shares], _MAX_DRIVERS)
    return f"the inputs' shares in driving the event: {text}" * (len(shares) > 1)


def _chain_details(estimates: list[Estimate]) -> str:
    """What a chain's estimates share, as a sentence. Each one's own diagnostics are in its row."""
    details, time = estimates[0].details, np.fmax.reduce([item.details["autocorrelation_time"] for item in estimates])
    shown = [f"{details['chains']:,} chains"]
    shown += [f"{count:,} restarted"] if (count := details.get("restarted_chains")) else []
    shown += [f"{details['warm_up']:,} steps of warm-up"]
    shown += [f"acceptance rate {figure(details['acceptance_rate'])}"] if "acceptance_rate" in details else []
    shown += [f"autocorrelation time up to {figure(time)}"] if np.isfinite(time) else []
    return f"{', '.join(shown)}."
