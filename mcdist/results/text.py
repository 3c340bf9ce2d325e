"""Numbers and tables as plain text for a terminal."""

import math
import textwrap
from typing import Any

from mcdist.stats.estimate import Estimate

WIDTH = 80


def printable(value: Any) -> str:
    """Users' text, without the control characters that would drive a terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(value))


def element_labels(estimate: Estimate, index: tuple[Any, ...]) -> list[str]:
    """An element's place along each axis: its label there if the output has labels, and else its number."""
    axes = estimate.details.get("labels")
    return [axis[at] for axis, at in zip(axes, index, strict=True)] if axes else list(map(str, index))


def columns(rows: list[list[str]]) -> list[str]:
    """Rows as lines, with the columns that no row under the header fills left out."""
    used = [at for at in range(len(rows[0])) if any(row[at] for row in rows[1:])]
    widths = {at: max(len(row[at]) for row in rows) for at in used}
    return ["  ".join(row[at].ljust(width) for at, width in widths.items()).rstrip() for row in rows]


def wrapped(text: str) -> list[str]:
    first, *rest = text.split("\n")
    lines = textwrap.wrap(
        printable(first), WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return lines + [printable(line) for line in rest]


def figure(number: float) -> str:
    """Three significant digits."""
    if math.isnan(number):
        return "?"
    return f"{number:,.0f}" if 100 <= abs(number) < 1e6 else f"{number:.3g}".replace("e+0", "e").replace("e+", "e")


def span(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "?"
    for unit, size in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{figure(float(f'{seconds / size:.2g}'))} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
