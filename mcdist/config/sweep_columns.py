"""What a table of points holds besides its points: columns that label them, and a row of totals."""

import difflib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from mcdist.errors import InputError, did_you_mean

Table = Sequence[Mapping[str, Any]]

_LABEL_WORDS = re.compile(
    r"(?<![a-z])(id|no|nr|index|label|name|case|scenario|run|row|point|variant|notes?|comments?|description)(?![a-z])|#"
)
_TOTAL = re.compile(
    r"\W*((grand|sub|sous)\W?)?(totals?|totale?s?|totaux|totaal|sum|summe|somme|suma|gesamt\w*)(\W+g[ée]n[ée]rale?)?\W*",
    re.IGNORECASE,
)


def label_columns(table: Table, known: Mapping[str, Any], fixed: Collection[str]) -> tuple[list[str], list[str]]:
    """The columns that name no parameter and are taken for labels, and notices about any doubtful ones.

    `known` holds the parameters' defaults, and `fixed` names those that were given outside the table. A column that may
    be meant as a parameter is refused, since the model would silently run at its default.
    """
    columns = list(dict.fromkeys(name for row in table for name in row))
    labels = [name for name in columns if name not in known]
    unset = [name for name in known if name not in columns and name not in fixed]
    numeric = [name for name in unset if not isinstance(known[name], str) and name not in ("exceeds", "below")]
    settings = {repr([row.get(name) for name in columns if name in known]) for row in table} if labels else ()
    notices = []
    for name in labels:
        values = [row[name] for row in table if str(row.get(name)) not in ("None", "", "nan")]
        is_text = not values or any(isinstance(value, str) for value in values)
        named_as_label = isinstance(name, str) and _LABEL_WORDS.search(name.lower())
        doubtful = numeric and not is_text and not named_as_label
        counts_rows = len(settings) == len(table) and all(_number(value) % 1 == 0 for value in values)
        near = _near_miss(str(name), unset if is_text or named_as_label else known, 0.8 if named_as_label else 0.66)
        if near or labels == columns or not isinstance(name, str) or (doubtful and not counts_rows):
            hint = f'Did you mean "{near}"?' if near else did_you_mean(name, known)
            raise InputError(
                f'the model has no parameter "{name}", so rename or remove that column. {hint} If it only labels the '
                'points, call it "label".'
            )
        if doubtful:
            notices.append(
                f'The column "{name}" is no parameter, so it is only a label. Not swept: {", ".join(numeric)}.'
            )
    return labels, notices


def _near_miss(column: str, parameters: Collection[str], cutoff: float) -> str | None:
    """The parameter whose name a column's resembles: misspelt, cut short, or with a unit after it."""
    given = re.sub(r"[\W_]+", " ", column.casefold()).strip()
    for name in parameters:
        own = re.sub(r"[\W_]+", " ", name.casefold()).strip()
        shorter, longer = sorted((given, own), key=len)
        extends = cutoff < 0.8 and (shorter in longer.split() or (len(shorter) > 2 and longer.startswith(shorter)))
        if extends or difflib.SequenceMatcher(None, given, own).ratio() >= cutoff:
            return name
    return None


def total_rows(table: Table, known: Collection[str]) -> list[int]:
    """The indices of the rows that add up the others. The name "" stands for a nameless first column.

    "Total" marks one, unless it may be a parameter's value: then the row must hold the sums too. So must a last row
    whose label is blank.
    """

    def is_total(index: int, row: Mapping[str, Any]) -> bool:
        marked = [name for name, cell in row.items() if isinstance(cell, str) and _TOTAL.fullmatch(cell)]
        if any(name not in known or _is_numeric(table, name, index) for name in marked):
            return True
        blank = any(name not in known and str(row[name]) == "" != str(table[0].get(name)) for name in row)
        return index == len(table) - 1 and (bool(marked) or (blank and index > 2)) and _ends_with_sums(table, known)

    return [index for index, row in enumerate(table) if len(table) > 1 and is_total(index, row)]


def _is_numeric(table: Table, name: str, but: int) -> bool:
    return not math.isnan(_number(table[1 if but == 0 else 0].get(name)))


def _ends_with_sums(table: Table, known: Collection[str]) -> bool:
    """Whether the last row's numbers are the sums of at least two rows above it, or are all blank."""
    *rows, last = table
    sums = {name: sum(_number(row.get(name)) for row in rows) for name in last if name in known}
    sums = {name: total for name, total in sums.items() if not math.isnan(total)}
    given = {name: _number(last[name]) for name in sums if not math.isnan(_number(last[name]))}
    matching = all(len(rows) > 1 and math.isclose(value, sums[name], rel_tol=1e-3) for name, value in given.items())
    return bool(sums) and matching


def _number(cell: Any) -> float:
    return float(cell) if isinstance(cell, int | float) else math.nan
