"""The report's section on where a run came from."""

from html import escape

from mcdist.config.values import describe
from mcdist.results.report.markup import definitions, html_table
from mcdist.results.reproduction import reproduction
from mcdist.results.table.rows import Table
from mcdist.results.view import RunView


def provenance(view: RunView) -> str:
    """The section on reproducing the run: its commands, seeds, software, history and source."""
    record = view.record
    facts = {
        "Seed": ", ".join(map(str, record.seeds)),
        "Parameters": describe(record.fixed),
        "Software": ", ".join(f"{name} {version}" for name, version in record.fingerprint.versions.items()),
    }
    listed = definitions((name, text) for name, text in facts.items() if text)
    history = [
        [entry["time"], entry["action"], entry["target"], "; ".join(entry.get("allowed_changes", ()))]
        for entry in record.history
    ]
    table = html_table(Table(["time", "action", "target", "allowed changes"], history, labels=4))
    pieces = record.fingerprint.pieces
    neighbours = "\n\n".join(f"# {label}\n{text}" for label, text in pieces.items() if ".py" in label)
    commands = escape(reproduction(view.ledger))
    return (
        f'<h2>To reproduce it</h2><pre class="command">{commands}</pre>{listed}{table}'
        f"<details><summary>The model's source</summary><pre>{escape(record.fingerprint.source)}</pre>"
        + (f"<pre>{escape(neighbours)}</pre>" if neighbours else "")
        + "</details>"
    )
