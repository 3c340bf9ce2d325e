"""A run as HTML: one self-contained page, or a table for a notebook. Everything of the user's is escaped."""

import base64
import io
import warnings
from html import escape
from typing import Any

from mcdist.config.values import describe
from mcdist.errors import import_extra
from mcdist.results.plots import Plot, figure_of, plots
from mcdist.results.reproduction import reproduction
from mcdist.results.table import credible_rows, detail_lines, estimate_rows, first_failures, title, warning_messages
from mcdist.results.view import RunView

_MAX_POINTS = 200
_MAX_NOTES = 20
_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1f23; background: #fff; margin: 0 auto; max-width: 62rem;
       padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin-bottom: 0; } h2 { font-size: 1.2rem; margin-top: 2rem; }
.scroll { overflow-x: auto; margin-bottom: .5rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .3rem .9rem .3rem 0; border-bottom: 1px solid #d9dde2; white-space: nowrap; }
.warning { background: #fff4dc; border-left: 4px solid #c77700; padding: .5rem .8rem; white-space: pre-wrap; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 24rem), 1fr)); gap: 1.5rem; }
figure { margin: 0; } img { width: 100%; } figure p, .quiet { color: #555c64; font-size: .9rem; margin: 0; }
pre { background: #f4f5f7; padding: .8rem; overflow: auto; font-size: .85rem; }
pre.command { white-space: pre-wrap; }
@media (max-width: 40rem) {
  th, td { font-size: .75rem; padding-right: .45rem; white-space: normal; overflow-wrap: normal; vertical-align: top; }
}
dt { font-weight: 600; } dd { margin: 0 0 .5rem; }
"""


def page(view: RunView, density: Any = None) -> str:
    """The whole report as one HTML page."""
    import_extra("matplotlib", "plot")
    figures = "".join(_figure(plot) for plot in plots(view, density))
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(view.record.definition.name)}</title><style>{_STYLE}</style></head><body>\n"
        f"<h1>{escape(view.record.definition.name)}</h1>\n{summary(view, _MAX_POINTS)}\n"
        + (f'<h2>Plots</h2><div class="plots">{figures}</div>\n' if figures else "")
        + f"{_reproduction(view)}</body></html>\n"
    )


def summary(view: RunView, max_points: int) -> str:
    """An HTML fragment with the table of estimates, then their warnings in words."""
    parts = [f"<p>{escape(title(view))}</p>"]
    rows = estimate_rows(view, max_points)
    parts.append(_table(rows) if len(rows) > 1 else "<p>No samples are pooled yet.</p>")
    if len(credible := credible_rows(view, max_points)) > 1:
        parts.append(_table(credible))
    if (more := len(view.record.points) - max_points) > 0:
        parts.append(f"<p>{more:,} more points are not shown: see <code>mcdist show --csv</code>.</p>")
    parts += [f'<p class="quiet">{escape(line)}</p>' for line in detail_lines(view, max_points)]
    for code, message in warning_messages(view).items():
        parts.append(f'<p class="warning"><b>Warning: {escape(code)}.</b> {escape(message)}</p>')
    parts += [f'<p class="warning">{escape(note)}</p>' for note in (first_failures(view) + view.notes)[:_MAX_NOTES]]
    return "\n".join(parts)


def _table(rows: list[list[str]]) -> str:
    used = [i for i in range(len(rows[0])) if any(row[i] for row in rows[1:])]
    tagged = [("th", rows[0]), *(("td", row) for row in rows[1:])]
    lines = ("".join(f"<{tag}>{escape(row[i])}</{tag}>" for i in used) for tag, row in tagged)
    return '<div class="scroll"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def _figure(plot: Plot) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks is still in the caption
        figure_of([plot], titled=False).savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    heading = escape(plot.title)
    return (
        f'<figure><figcaption><b>{heading}</b></figcaption><img alt="{heading}" src="{source}">'
        f"<p>{escape(plot.caption)}</p></figure>"
    )


def _reproduction(view: RunView) -> str:
    """The section on reproducing the run: its commands, seeds, software, history and source."""
    record = view.record
    facts = {
        "Seed": ", ".join(map(str, record.seeds)),
        "Parameters": describe(record.fixed),
        "Software": ", ".join(f"{name} {version}" for name, version in record.fingerprint.versions.items()),
    }
    listed = "".join(f"<dt>{name}</dt><dd>{escape(text)}</dd>" for name, text in facts.items() if text)
    history = [["time", "action", "target", "allowed changes"]] + [
        [entry["time"], entry["action"], entry["target"], "; ".join(entry.get("allowed_changes", ()))]
        for entry in record.history
    ]
    pieces = record.fingerprint.pieces
    neighbours = "\n\n".join(f"# {label}\n{text}" for label, text in pieces.items() if ".py" in label)
    commands = escape(reproduction(view.ledger))
    return (
        f'<h2>To reproduce it</h2><pre class="command">{commands}</pre><dl>{listed}</dl>{_table(history)}'
        f"<details><summary>The model's source</summary><pre>{escape(record.fingerprint.source)}</pre>"
        + (f"<pre>{escape(neighbours)}</pre>" if neighbours else "")
        + "</details>"
    )
