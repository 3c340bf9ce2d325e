"""Numbers and tables as plain text for a terminal."""

import math
import textwrap
from typing import Any

from mcdist.stats.estimate import Estimate

WIDTH = 80
_WRAPPER = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def printable(value: Any) -> str:
    """A value as text, with the control characters that would drive a terminal escaped."""
    text = str(value)
    return text if text.isprintable() else "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def shortened(value: Any, length: int) -> str:
    """`printable`, cut to at most `length` characters."""
    text = printable(value)
    return text if len(text) <= length else f"{text[: length - 3]}..."


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 point" or "2,000 points"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def spaced(size: int, limit: int) -> list[int]:
    """At most `limit` evenly spaced indices below `size`, with the first and the last among them."""
    return list(range(size)) if size <= limit else [round(i * (size - 1) / (limit - 1)) for i in range(limit)]


def element_labels(estimate: Estimate, index: tuple[Any, ...]) -> list[str]:
    """An element's place along each axis: its label there if the output has labels, and else its number."""
    axes = estimate.details.get("labels")
    return [axis[i] for axis, i in zip(axes, index, strict=True)] if axes else list(map(str, index))


def columns(rows: list[list[str]]) -> list[str]:
    """Lay rows out as aligned lines. A column that is empty below the header is left out."""
    used = [i for i in range(len(rows[0])) if any(row[i] for row in rows[1:])]
    widths = {i: max(len(row[i]) for row in rows) for i in used}
    return ["  ".join(row[i].ljust(width) for i, width in widths.items()).rstrip() for row in rows]


def wrapped(text: str) -> list[str]:
    """Split text into printable lines. Only its first line is wrapped to the terminal's width."""
    first, *rest = text.split("\n")
    return _WRAPPER.wrap(printable(first)) + [printable(line) for line in rest]


def figure(number: float) -> str:
    """Format a number with three significant digits, or as a whole number from 100 to a million."""
    if math.isnan(number):
        return "?"
    return f"{number:,.0f}" if 100 <= abs(number) < 1e6 else f"{number:.3g}".replace("e+0", "e").replace("e+", "e")


def span(seconds: float) -> str:
    """Format a duration in a unit that suits it, from seconds to years."""
    if not math.isfinite(seconds):
        return "?"
    for unit, size in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{figure(float(f'{seconds / size:.2g}'))} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
