"""What a table of points holds besides its points: columns that label them, and a row of totals."""

import difflib
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from mcdist.config.values import PointLabel
from mcdist.errors import InputError, did_you_mean

Table = Sequence[Mapping[str, Any]]

_LABEL_WORDS = re.compile(
    r"(?<![a-z])(id|no|nr|index|label|name|case|scenario|run|row|point|variant|notes?|comments?|description)(?![a-z])|#"
)
_AMOUNT = re.compile(r"[-+]?[$€£¥]?\s?\d[\d.,]*\s?[$€£¥%]?")
_TOTAL_WORD = re.compile(r"(?i)(?<![a-z])((sub)?tota|(sum|summe|somme|suma|all|overall)(?![a-z])|gesamt)")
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
    unset = {name: known[name] for name in known if name not in columns and name not in fixed}
    arguments = [name for name in unset if name not in ("exceeds", "below")]
    is_number_unset = any(not isinstance(unset[name], str) for name in arguments)
    settings = {repr([row.get(name) for name in columns if name in known]) for row in table} if labels else ()
    notices = []
    for name in labels:
        values = [row[name] for row in table if not _is_blank(row.get(name))]
        is_text = 2 * sum(not isinstance(v, str) or bool(_AMOUNT.fullmatch(v)) for v in values) < max(len(values), 1)
        is_named_label = bool(_LABEL_WORDS.search(str(name).lower())) or PointLabel in map(type, values)
        near = _near_miss(str(name), unset if is_text or is_named_label else known, is_named_label)
        is_doubtful = bool(arguments and values and not is_named_label)
        if is_doubtful and is_text:  # it may hold the choices of a text parameter
            choices = {str(value).casefold() for value in values}
            near = near or next((k for k, v in unset.items() if isinstance(v, str) and v.casefold() in choices), None)
        has_amounts = is_number_unset and not is_text and any(_number(value) % 1 != 0 for value in values)
        # Rows that differ in nothing else would all give one result.
        seems_swept = is_doubtful and (has_amounts or len(settings) < len(table))
        if near or seems_swept or labels == columns or not isinstance(name, str):
            hint = f'Did you mean "{near}"?' if near else did_you_mean(name, known)
            raise InputError(
                f'the model has no parameter "{name}", so rename or remove that column. {hint} If it only labels the '
                'points, call it "label".'
            )
        if is_doubtful:
            notices.append(
                f'The column "{name}" is no parameter, so it is only a label. Not swept: {", ".join(arguments)}.'
            )
    return labels, notices


def _near_miss(column: str, parameters: Collection[str], is_named_label: bool) -> str | None:
    """The parameter whose name a column's resembles: misspelt, cut short, or with a unit after it."""
    given = re.sub(r"[\W_]+", " ", column.casefold()).strip()
    for name in parameters:
        own = re.sub(r"[\W_]+", " ", name.casefold()).strip()
        shorter, longer = sorted((given, own), key=len)
        extends = shorter in longer.split() or (len(shorter) > 2 and longer.startswith(shorter))
        is_part = f" {own} " in f" {given} " or (extends and not is_named_label)
        if is_part or difflib.SequenceMatcher(None, given, own).ratio() >= (0.8 if is_named_label else 0.66):
            return name
    return None


def total_rows(table: Table, known: Collection[str], place: Callable[[int], str]) -> tuple[set[int], list[str]]:
    """The indices of the rows that add up the others, and notices about those and any that only look so.

    "Total" marks one. Where that may be a parameter's value, or the label is blank or only like "Total cost" or "All",
    it must also be the last row and hold sums. The name "" stands for a nameless first column. `place` names a row.
    """
    totals, notices = set(), []
    for index, row in enumerate(table if len(table) > 1 else ()):
        marked = [name for name, cell in row.items() if isinstance(cell, str) and _TOTAL.fullmatch(cell)]
        is_total = any(name not in known or _is_numeric(table, name, index) for name in marked)
        is_doubtful = any(row[name].istitle() for name in marked)
        if index == len(table) - 1 and not is_total and (marked or _hints_at_totals(table, known)):
            kinds = _last_row_kinds(table, known)
            holds_totals = "other" not in kinds and ("sum" in kinds or set(kinds) == {"blank"})
            # One number may well be the sum of two others by chance.
            is_total = holds_totals and (bool(marked) or index > 2 or kinds.count("sum") != 1)
            is_doubtful |= "sum" in kinds
        if is_total:
            totals.add(index)
            notices.append(f"{place(index)} holds totals, so it is not run. If it is a point, give it another label.")
        elif is_doubtful:
            notices.append(f"{place(index)} is run as a point. If it holds totals, remove it.")
    return totals, notices


def _hints_at_totals(table: Table, known: Collection[str]) -> bool:
    """Whether a label of the last row has a word for totals in it, or is blank though the first row's is not."""
    return any(
        _TOTAL_WORD.search(str(cell)) or (_is_blank(cell) and not _is_blank(table[0].get(name)))
        for name, cell in table[-1].items()
        if name not in known
    )


def _last_row_kinds(table: Table, known: Collection[str]) -> list[str]:
    """What the last row holds for each numeric parameter: "blank", the "mean" or "sum" of those above, or "other"."""
    *rows, last = table
    kinds = []
    for name in (name for name in last if name in known):
        value, total = _number(last[name]), sum(_number(row.get(name)) for row in rows)
        if not math.isnan(total):
            expected = {"mean": total / len(rows), "sum": total}
            # The cells above may have been rounded.
            matching = (kind for kind in expected if math.isclose(value, expected[kind], rel_tol=0.02))
            kinds.append("blank" if math.isnan(value) else next(matching, "other"))
    return kinds


def _is_blank(cell: Any) -> bool:
    return str(cell) in ("None", "", "nan", "<NA>")


def _is_numeric(table: Table, name: str, but: int) -> bool:
    return not math.isnan(_number(table[1 if but == 0 else 0].get(name)))


def _number(cell: Any) -> float:
    return float(cell) if isinstance(cell, int | float) else math.nan
