"""The cells of an Excel workbook."""

import datetime
import io
import itertools
import warnings
import zipfile
from pathlib import Path
from typing import Any

from mcdist.config.limits import MAX_FILE_BYTES, MAX_POINTS
from mcdist.config.text_files import read_bytes
from mcdist.errors import InputError

Row = tuple[int, list[str]]  # a line's number, and its cells

_MAX_UNPACKED_BYTES = 16 * MAX_FILE_BYTES
_MAX_ROWS, _MAX_COLUMNS = 2**20, 1024


class TypedCell(str):
    """A number, a boolean or a date of a workbook, as Python spells it. No locale applies to it."""


def is_workbook(path: Path) -> bool:
    """Whether the file is a zip archive, as .xlsx files are, whatever its name."""
    return read_bytes(path).startswith(b"PK\x03\x04")


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """The rows that are not blank, of each visible sheet by its name. Formulas give their saved values."""
    import openpyxl

    data = io.BytesIO(read_bytes(path))
    try:
        if sum(member.file_size for member in zipfile.ZipFile(data).infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to over {_MAX_UNPACKED_BYTES >> 20} MiB. Save the points by themselves.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which play no part here
            values, formulas = (openpyxl.load_workbook(data, read_only=True, data_only=only) for only in (True, False))
            shown = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
            return {name: _rows(values[name], formulas[name]) for name in shown}
    except InputError:
        raise
    except Exception:
        raise InputError(f"{path} is not a readable .xlsx workbook. Save it again as .xlsx, or as CSV.") from None


def _rows(values: Any, formulas: Any) -> list[Row]:
    def cells(sheet: Any) -> Any:
        sheet.reset_dimensions()  # some programs save a wrong size
        return (row[:_MAX_COLUMNS] for row in itertools.islice(sheet.iter_rows(values_only=True), _MAX_ROWS))

    pairs = enumerate(zip(cells(values), cells(formulas), strict=True), start=1)
    rows = ((line, list(map(_cell, saved, written))) for line, (saved, written) in pairs)
    return list(itertools.islice((row for row in rows if any(row[1])), 2 * MAX_POINTS))


def _cell(value: Any, written: Any) -> str:
    """A cell as text. A formula that was never calculated is given as it is written."""
    if value is None:
        return written if isinstance(written, str) else ""
    if isinstance(value, datetime.datetime):
        return TypedCell(value.isoformat().removesuffix("T00:00:00"))
    if isinstance(value, float):
        return TypedCell(f"{value:.15g}")  # as the sheet shows it: 0.1 + 0.2 is 0.3 there
    return value.strip() if isinstance(value, str) else TypedCell(value)
