"""A run as text for a terminal: every estimate if they are few, and else a summary."""

import math

from mcdist import invocation
from mcdist.portability import shell_word
from mcdist.results.driver_state import driver_lines
from mcdist.results.table.levels import level_tables
from mcdist.results.table.overview import overview_tables
from mcdist.results.table.remarks import detail_lines, note_lines, title, warning_messages
from mcdist.results.table.rows import Table, estimate_tables
from mcdist.results.table.selection import Selection
from mcdist.results.text import WIDTH, columns, printable, wrapped
from mcdist.results.view import RunView

_MAX_ROWS = 200


def run_table(
    run: RunView, store: str | None = None, max_points: int | None = None, reported: str = "", in_full: bool = False
) -> str:
    """The run as text: its title, estimates, details, warnings and notes.

    Parameters
    ----------
    store
        Where the run is kept, for the commands that show more of it.
    max_points
        Only so many points are estimated, which keeps a display that is redrawn quick.
    reported
        Notes within this text are left out.
    in_full
        List every estimate, element and note.
    """
    view = Selection.of(run) if max_points is None else Selection(run, run.indices[:max_points])
    tables = estimate_tables(view, in_full, math.inf if in_full else _MAX_ROWS)
    lines = wrapped(title(view)) + ["No samples are pooled yet."] * (tables == [])
    for table in [*(overview_tables(view) if tables is None else tables), *level_tables(view)]:
        lines += [*(wrapped(table.caption) if table.caption else []), *_fit_width(table)]
    if (more := len(run.indices) - len(view.indices)) > 0:
        lines.append(f"... and {more:,} more points: print the run, or use to_pandas().")
    remarks = detail_lines(view)
    for code, extent, message in warning_messages(view):
        remarks.append(f"Warning {code}{extent and f' ({extent})'}: {message}")
    lines += [line for text in remarks + note_lines(view, reported, in_full) for line in wrapped(text)]
    if tables is None and not more:
        lines += _ways_to_see_more(view, store)
    elif invocation.on_command_line and store and any(map(_omits_elements, tables or ())):
        lines.append(f"For every element: {_show_command(view, store)} --all")
    return "\n".join(printable(line) for line in lines + driver_lines(view.ledger))


def _fit_width(table: Table) -> list[str]:
    """Lay a table out as lines. If it would be too wide, a row's warnings go on a line of their own."""
    rows = [table.header, *table.rows]
    if table.header[-1] != "warnings" or _width(rows) <= WIDTH:
        return columns(rows)
    bare = [row[:-1] for row in rows]
    if _width(bare) > WIDTH:  # where a summary's extremes lie is what a reader can best do without
        kept = [i for i, heading in enumerate(bare[0]) if i < table.labels or heading != "at"]
        bare = [[row[i] for i in kept] for row in bare]
    header, *lines = columns(bare)
    notes = [row[-1] and f"  ^ {row[-1]}" for row in table.rows]
    return [header, *(line for pair in zip(lines, notes, strict=True) for line in pair if line)]


def _width(rows: list[list[str]]) -> int:
    return max(map(len, columns(rows)))


def _ways_to_see_more(view: Selection, store: str | None) -> list[str]:
    """Commands, or calls, that give what a summary leaves out."""
    if not invocation.on_command_line:
        return wrapped("For every estimate, use to_pandas() or to_csv(); for one, estimate(name, **point).")
    if store is None:
        return wrapped("For every estimate, add --csv or --json. With a --store, mcdist show can select among them.")
    index, found = next(view.shown())
    show, name = f"  {_show_command(view, store)}", found[0].name
    lines = ["To see more (--csv and --json give every estimate too):", f"{show} --all"]
    if not view.outputs and len(found) > 1 and name.isprintable() and "," not in name:
        lines.append(f"{show} --outputs {shell_word(name)}{' --all' * (len(view.indices) > _MAX_ROWS)}")
    point = {key: value for key, value in view.record.points[index].items() if type(value) in (int, float, str)}
    flags = invocation.param_flags({key: value for key, value in point.items() if key not in view.params})
    return lines + [show + flags] * (len(view.indices) > 1 and bool(flags) and flags.isprintable())


def _omits_elements(table: Table) -> bool:
    return any(cell.startswith("... ") for row in table.rows for cell in row[: table.labels])


def _show_command(view: Selection, store: str) -> str:
    """The command that shows this selection."""
    outputs = f" --outputs {shell_word(','.join(view.outputs))}" * bool(view.outputs)
    return f"mcdist show {shell_word(store)}{outputs}{invocation.param_flags(view.params)}"
