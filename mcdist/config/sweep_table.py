"""Sweep points from a CSV file or a workbook, as spreadsheets of any locale save them."""

import contextlib
import csv
import io
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from mcdist.config.limits import MAX_POINTS
from mcdist.config.sweep_columns import label_columns, total_rows
from mcdist.config.text_files import read_text, refuse_unreadable
from mcdist.config.values import PointLabel, RawText, interpret, parse_parameter
from mcdist.config.workbook import Row, TypedCell, is_workbook, read_sheets
from mcdist.errors import InputError

_SPACE_GROUPED = re.compile(r"[+-]?\d{1,3}([ \u00a0\u202f'’]\d{3})+([.,]\d+)?")
_NUMERIC = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_MAX_HEADER_ROW = 50  # titles and notes may stand above the header
_BOOLEANS = {"vrai": "true", "faux": "false", "wahr": "true", "falsch": "false"}


def read_points(
    path: Path, known: Mapping[str, Any], any_name: bool, fixed: Collection[str] = ()
) -> tuple[list[dict[str, Any]], list[str]]:
    """Read one point from each row of a CSV file or a workbook. Returns the points, and any notices for the user.

    The header names parameters from `known`, or any if `any_name`; other columns may be labels. A parameter whose
    default is text is read as text. `fixed` names the parameters that were given outside the table.
    """
    rows, delimiter = _sheet(path, known) if is_workbook(path) else _delimited(path, known)
    comments = {line: cells for line, cells in rows[1:] if delimiter and _is_comment(cells)}
    rows = [(line, cells) for line, cells in rows if line not in comments]
    if len(rows) < 2:
        raise InputError(f"{path} holds no points. Give a header of parameter names, then one point a row.")
    if len(rows) > MAX_POINTS + 1:
        raise InputError(f"{path} holds more than {MAX_POINTS:,} points. Split it between runs.")
    names = _column_names(path, rows[0], known)
    known = {name: None for name in names if any_name and name.isidentifier()} | dict(known)
    if len(rows[0][1]) == 1 and delimiter == ",":
        # A French sheet of one column has no separator at all: its commas are decimal.
        rows, delimiter = [(line, [",".join(cells)]) for line, cells in rows], ""
    body = [(line, _named_cells(path, line, cells, names)) for line, cells in rows[1:] if cells != rows[0][1]]
    numeric = {name for name, default in known.items() if not isinstance(default, str)}
    written = [(line, cell) for line, cells in body for name, cell in cells.items() if name in numeric]
    decimal = _decimal_mark(path, [(line, _ungrouped(cell)) for line, cell in written if type(cell) is str], delimiter)

    table = [{name: _guess(cell, decimal) for name, cell in cells.items()} for _, cells in body]
    totals, notices = total_rows(table, known, lambda index: f"{path}, line {body[index][0]}")
    table = [{name: row[name] for name in row if name} for index, row in enumerate(table) if index not in totals]
    try:
        labels, doubts = label_columns(table, known, fixed)
    except InputError as error:
        raise InputError(f"{path}, line {rows[0][0]}: {error}") from None

    def value(name: str, cell: str) -> Any:
        if name in labels:
            return PointLabel(cell)
        if not cell:
            raise InputError(f'"{name}" is empty. Fill it in, or remove the row.')
        if not delimiter and cell.startswith("=") and name in numeric:
            raise InputError(f"the formula {cell} has no saved value. Open the workbook, and save it again.")
        return parse_parameter(name, RawText(_python_literal(cell, decimal) if name in numeric else cell), known[name])

    points = []
    for line, cells in (row for index, row in enumerate(body) if index not in totals):
        try:
            points.append({name: value(name, cell) for name, cell in cells.items() if name})
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    # Where the first column holds labels, "#1" may be one.
    lines = [str(line) for line, cells in comments.items() if names[0] not in known and len(cells) == len(names) > 1]
    if lines:
        notices.append(
            f"{path}: a # at the start makes a comment of line {', '.join(lines[:10])}. Remove it to run that row."
        )
    return points, notices + doubts


def _delimited(path: Path, known: Collection[str]) -> tuple[list[Row], str]:
    """A text file's rows from its header on, and the delimiter that gives the best header."""
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text)
    candidates = [declared[1]] if declared else [",", ";", "\t", "|"]
    text = "\n" + text[declared.end() :] if declared else text
    tables = {delimiter: _rows(path, text, delimiter) for delimiter in candidates}
    tables = {delimiter: _from_header(rows, known) for delimiter, rows in tables.items()}
    delimiter = max(candidates, key=lambda candidate: _find_header(tables[candidate][:1], known)[0])
    return tables[delimiter], delimiter


def _from_header(rows: list[Row], known: Collection[str]) -> list[Row]:
    """A text file's rows from its header on. That starts with # only if no other row names a parameter."""
    plain = [row for row in rows if not _is_comment(row[1])]
    # The column of row numbers is often called #, and numpy.savetxt writes its header as a comment.
    top = rows[:_MAX_HEADER_ROW]
    marked = [(line, [cells[0][1:].strip() or "#", *cells[1:]]) for line, cells in top if _is_comment(cells)]
    (score, index), (marked_score, marked_index) = _find_header(plain, known), _find_header(marked, known)
    header = marked[marked_index : marked_index + 1] if marked_score[0] and not score[0] else plain[index : index + 1]
    return header + [row for row in rows if header and row[0] > header[0][0]]


def _sheet(path: Path, known: Collection[str]) -> tuple[list[Row], str]:
    """The rows, from its header on, of the workbook's sheet that names the most parameters; and no delimiter."""
    sheets = {name: rows for name, rows in read_sheets(path).items() if rows}
    found = {name: _find_header(rows, known) for name, rows in sheets.items()}
    most = max((score[0] for score, _ in found.values()), default=0)
    best = [name for name, (score, _) in found.items() if score[0] == most]
    if len(best) > 1 and most:
        raise InputError(f'In {path}, both "{best[0]}" and "{best[1]}" hold points. Hide the sheet that is not meant.')
    rows = sheets[best[0]][found[best[0]][1] :] if best else []
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    return [(line, cells[margin:]) for line, cells in rows], ""


def _rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """The line number and the cells of each row that is not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip().strip("\u200b\0") for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Save it again as CSV.") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _is_comment(cells: list[str]) -> bool:
    """Whether a row starts with #, unless that is a spreadsheet's error, such as #N/A."""
    return bool(re.match(r"#(?![A-Z/0]+[!?A]$)", cells[0]))


def _find_header(rows: list[Row], known: Collection[str]) -> tuple[tuple[int, int], int]:
    """The score and the index of the header: the row, perhaps below titles, that names the most parameters."""
    folded = {name.casefold() for name in known}
    scores = [
        (sum(cell.casefold() in folded for cell in cells), sum(cell.isidentifier() for cell in cells))
        for _, cells in rows[:_MAX_HEADER_ROW]
    ]
    return (max(scores), scores.index(max(scores))) if scores else ((0, 0), 0)


def _column_names(path: Path, header: Row, known: Collection[str]) -> list[str]:
    """Each column's name, which is a parameter's if it matches one regardless of case; "" for a nameless column."""
    line, cells = header
    refuse_unreadable(path, " ".join(cells))
    names = []
    for cell in map(str, cells):
        alike = [name for name in known if name.casefold() == cell.casefold()]
        name = cell if cell in known or len(alike) != 1 else alike[0]
        if name and name in names:
            raise InputError(f'{path}, line {line}: the column "{name}" appears twice. Remove one.')
        names.append(name)
    return names


def _named_cells(path: Path, line: int, cells: list[str], names: list[str]) -> dict[str, str]:
    """One row's cells by the names of their columns."""
    refuse_unreadable(path, " ".join(cells))
    # A nameless first column is the index that pandas and R write.
    if any(cell for i, cell in enumerate(cells) if i >= len(names) or (i and not names[i])):
        raise InputError(
            f"{path}, line {line}: a cell has no column name. If the commas are decimal ones, save the file with "
            "semicolons between columns."
        )
    return {name: cells[i] if i < len(cells) else "" for i, name in enumerate(names) if name or not i}


def _guess(cell: str, decimal: str) -> Any:
    """The number that a cell holds, or else its text. This serves only to tell labels and totals."""
    with contextlib.suppress(InputError):
        if isinstance(number := interpret(_python_literal(cell, decimal)), int | float):
            return number
    return cell


def _ungrouped(cell: str) -> str:
    """The cell without a percent sign or the spaces and apostrophes that group thousands, and with an ASCII minus."""
    cell = cell.replace("−", "-").removesuffix("%").rstrip()
    return re.sub(r"[ \u00a0\u202f'’]", "", cell) if _SPACE_GROUPED.fullmatch(cell) else cell


def _decimal_mark(path: Path, cells: list[tuple[int, str]], delimiter: str) -> str:
    """The file's decimal mark, from the numbers that can be read in only one way."""
    certain: dict[str, tuple[int, str]] = {}
    ambiguous: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        marks = [character for character in cell if character in ".,"]
        if not marks or not _NUMERIC.fullmatch(cell):
            continue
        if not _GROUPED[marks[-1]].fullmatch(cell):
            certain.setdefault(marks[-1], (line, cell))
        elif len(marks) > 1:
            certain.setdefault(".,".replace(marks[-1], ""), (line, cell))
        else:
            ambiguous.setdefault(marks[-1], (line, cell))
    if len(certain) == 2:
        (line, cell), (other_line, other) = certain.values()
        raise InputError(
            f"{path} mixes decimal marks: {cell} on line {line}, {other} on line {other_line}. Use one throughout."
        )
    if certain:
        return next(iter(certain))
    for mark, (line, cell) in ambiguous.items():
        if mark == "," or delimiter == ";":
            raise InputError(
                f"{path}, line {line}: {cell} is ambiguous, since its mark may be decimal or group thousands. "
                f"Write {cell.replace(mark, '')} or {cell}0."
            )
    return "."


def _python_literal(cell: str, decimal: str) -> str:
    """A number or a boolean as Python spells it; any other text as it is."""
    number = _ungrouped(cell)
    if isinstance(cell, TypedCell) or not _NUMERIC.fullmatch(number):
        return _BOOLEANS.get(cell.casefold(), cell)
    group = ".,".replace(decimal, "")
    whole, _, fraction = number.partition(decimal)
    if (group in whole and not _GROUPED[group].fullmatch(whole)) or set(fraction) & set(".,"):
        raise InputError(f"{cell} is not a number. Write it without thousands separators.")
    number = number.replace(group, "").replace(decimal, ".")
    return f"{float(number) / 100:.15g}" if cell.endswith("%") else number
