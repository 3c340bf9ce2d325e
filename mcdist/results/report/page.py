"""The report's sections in their order: the answer, the warnings, the numbers, the diagnostics, the provenance."""

from typing import Any

from mcdist.errors import import_extra
from mcdist.results.plots.catalogue import run_plots
from mcdist.results.plots.figure import Plot
from mcdist.results.report.answer import cards, method_choice
from mcdist.results.report.markup import STYLE, definitions, escaped, figures, folded, html_table, paragraphs
from mcdist.results.report.provenance import provenance
from mcdist.results.table.levels import level_tables
from mcdist.results.table.overview import overview_tables
from mcdist.results.table.remarks import detail_lines, note_lines, title, warning_messages
from mcdist.results.table.rows import estimate_tables
from mcdist.results.table.selection import Selection
from mcdist.results.text import counted
from mcdist.results.view import RunView

_MAX_ROWS, _MAX_OPEN_ROWS, _MAX_NOTEBOOK_ROWS = 1000, 60, 200
_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(run: RunView, density: Any = None) -> str:
    """The whole report as one HTML page."""
    import_extra("matplotlib", "plot")
    view = Selection.of(run)
    plots, name = run_plots(view, density), escaped(view.record.definition.name)
    answers = [plot for plot in plots if plot.role == "answer"]
    sections = [
        f"<h1>{name}</h1>{paragraphs([title(view)], 'quiet')}",
        _alert(view) if answers else "",
        cards(view, has_picture=bool(answers)),
        figures(answers, may_enlarge=True),
        _warnings(view),
        f"<h2>Estimates</h2>{_estimates(view, _MAX_ROWS, _MAX_OPEN_ROWS)}",
        _glossary(view),
        method_choice(view),
        _diagnostics(plots),
        provenance(view),
    ]
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{name}</title><style>{STYLE}</style></head><body>\n"
        + "".join(f"{section}\n" for section in sections if section)
        + "</body></html>\n"
    )


def notebook_summary(run: RunView, max_points: int) -> str:
    """An HTML fragment with the estimates at the first points, their warnings, and what their names mean."""
    view = Selection(run, run.indices[:max_points])
    more = len(run.indices) - len(view.indices)
    parts = [
        f"<p>{escaped(title(view))}</p>",
        _estimates(view, _MAX_NOTEBOOK_ROWS, _MAX_NOTEBOOK_ROWS),
        f"<p>{more:,} more points are not shown: print the run, or use <code>to_pandas()</code>.</p>" * (more > 0),
        _warnings(view),
        folded("What the names mean", definitions(pairs)) if (pairs := _meanings(view)) else "",
    ]
    return "\n".join(filter(None, parts))


def _alert(view: Selection) -> str:
    """A line above the pictures, which can fill several screens, so that nobody reads them unwarned."""
    status, codes = view.ledger.status, [code for code, _, _ in warning_messages(view)]
    doubts = [f'the status is "{status}"'] * (status != "complete")
    doubts += [f"there are warnings ({', '.join(codes)})"] * bool(codes)
    return paragraphs([f"Read with care: {', and '.join(doubts)}."] * bool(doubts), "warning")


def _warnings(view: Selection) -> str:
    parts = [
        f'<p class="warning"><b>Warning: {escaped(code)}</b>{escaped(extent and f" ({extent})")}. {escaped(text)}</p>'
        for code, extent, text in warning_messages(view)
    ]
    return "".join(parts) + paragraphs(note_lines(view), "warning")


def _estimates(view: Selection, max_rows: int, max_open_rows: int) -> str:
    """The tables of estimates. Long ones are folded away under a summary, and very long ones left out."""
    tables = estimate_tables(view, max_rows=max_rows)
    rows = sum(len(table.rows) for table in tables or ())
    shown = "".join(map(html_table, tables or ())) or "<p>No samples are pooled yet.</p>"
    if tables is None:
        shown = "".join(map(html_table, overview_tables(view)))
        shown += "<p>For every estimate, use <code>mcdist show STORE --csv</code> or <code>to_pandas()</code>.</p>"
    elif rows > max_open_rows:
        shown = html_table(overview_tables(view)[0]) + folded(f"All {rows:,} rows", shown)
    return shown + "".join(map(html_table, level_tables(view))) + paragraphs(detail_lines(view), "quiet")


def _meanings(view: Selection) -> list[tuple[str, str]]:
    return view.names.glossary(list(view.by_name()))


def _glossary(view: Selection) -> str:
    pairs = _meanings(view)
    if pairs:
        error = "How well the run knows a value. They shrink as it grows, and are not the spread of the outcomes."
        return f"<h2>What the names mean</h2>{definitions([*pairs, ('stderr, interval', error)])}"
    return ""


def _diagnostics(plots: list[Plot]) -> str:
    """The diagnostics of the estimates that warn, and under a fold those of the others."""
    warned, calm = ([plot for plot in plots if plot.role == role] for role in ("warning", "diagnostic"))
    if not (warned or calm):
        return ""
    summary = counted(len(calm), "more plot" if warned else "plot")
    return f"<h2>Diagnostics</h2>{figures(warned)}{folded(summary, figures(calm)) if calm else ''}"
