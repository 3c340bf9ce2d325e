"""Counts, numbers, shares, durations and ranges, as people write them."""

import math
import re
from decimal import Decimal, InvalidOperation
from typing import Any

from mcdist.config.limits import MAX_N, MAX_POINTS
from mcdist.errors import InputError

NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?(inf|infinity)", re.ASCII)
_POWERS = {"k": 3, "m": 6, "g": 9, "b": 9, "t": 12}
_UNIT_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ms", 1e-3),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    )
    for name in names.split()
}
_TERM = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]+)\s*")


def whole(name: str, value: Any, minimum: int, maximum: int) -> int:
    """A whole number, from 1000000, 1e6, "1e6" or "1_000_000"."""
    try:
        number = Decimal(str(value).strip())
        if not number.is_finite() or number != number.to_integral_value():
            raise InvalidOperation
    except InvalidOperation:
        raise InputError(f"{name} must be a whole number, such as 1000, 1_000 or 1e3, not {value!r}.") from None
    if not minimum <= number <= maximum:
        raise InputError(f"{name} must be from {minimum} to {maximum:.4g}, not {value}.")
    return int(number)


def sample_count(name: str, value: Any, maximum: int = MAX_N) -> int:
    """A number of samples: what `whole` takes, or text such as "50k", "10M" or "2.5G"."""
    if isinstance(value, str) and (match := re.fullmatch(r"(\d+\.?\d*)\s*([kmgbt])", value.strip().lower())):
        value = f"{match[1]}e{_POWERS[match[2]]}"
    return whole(name, value, 1, maximum)


def real(name: str, value: Any, *, finite: bool = True, positive: bool = False) -> float:
    """A float from a number or text. NaN and booleans are refused, and `name` names the value in the error."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number) or (finite and math.isinf(number)) or (positive and number <= 0):
        kind = "a positive number" if positive else "a finite number" if finite else "a number"
        raise InputError(f"{name} must be {kind}, such as 0.01 or 1e-2, not {value!r}.")
    return number


def proportion(name: str, value: Any, *, positive: bool = False) -> float:
    """What `real` takes, or a percentage. "99.9%" gives the very float that 0.999 is."""
    if isinstance(value, str) and (text := value.strip()).endswith("%") and NUMBER.fullmatch(text[:-1].strip()):
        return real(name, f"{real(name, text[:-1], positive=positive) / 100:.15g}")
    return real(name, value, positive=positive)


def duration(name: str, value: Any) -> float:
    """Seconds, from 90, "90s", "1.5h", "1h30m", "01:30:00", or SLURM's "1-12" and "1-00:00:00"."""
    if hasattr(value, "total_seconds"):
        value = value.total_seconds()
    text = str(value).strip().lower()
    if NUMBER.fullmatch(text):
        return real(name, text, positive=True)
    clock = re.fullmatch(r"(\d+)-(\d\d?)(?::(\d\d))?(?::(\d\d))?", text) or re.fullmatch(r"()(\d+):(\d\d):(\d\d)", text)
    if clock:
        parts = zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        return real(name, sum(int(part or 0) * unit for part, unit in parts), positive=True)
    if short := re.fullmatch(r"(\d+):(\d\d)", text):
        first, second = map(int, short.groups())
        raise InputError(f"{name} is ambiguous as {text}. Write {first}h{second}m or {first}m{second}s.")
    terms = _TERM.findall(text) if len(text) < 100 else []
    if terms and not _TERM.sub("", text) and all(unit in _UNIT_SECONDS for _, unit in terms):
        return real(name, sum(float(number) * _UNIT_SECONDS[unit] for number, unit in terms), positive=True)
    raise InputError(f"{name} must be a time such as 90, 15m, 1h30m, 01:30:00 or 1-00:00:00, not {value!r}.")


def expand_range(name: str, text: str) -> list[str] | None:
    """The values of "START:STOP:STEP" as text, with STOP included; None if `text` is not a range.

    The arithmetic is decimal, so 1.3 never comes out as 1.3000000000000003.
    """
    parts = [part.strip().replace("−", "-") for part in text.split(":")]
    is_time_of_day = re.fullmatch(r"\d\d:\d\d:0\d|0\d:\d\d:\d\d", text)
    if len(parts) != 3 or is_time_of_day or not all(map(NUMBER.fullmatch, parts)):
        return None
    for part in parts:
        real(f'The range of "{name}"', part)
    start, stop, step = map(Decimal, parts)
    if float(step) == 0 or (stop - start) * step < 0:
        raise InputError(f'The range of "{name}" never gets from {start} to {stop} by {step}. Write START:STOP:STEP.')
    if (stop - start) / step >= MAX_POINTS:
        raise InputError(
            f'The range of "{name}" has over {MAX_POINTS:,} values, which is the limit. Take longer steps.'
        )
    is_whole = all(re.fullmatch(r"[+-]?[\d_]+", part) for part in parts[::2])
    values = (start + index * step for index in range(int((stop - start) / step) + 1))
    return [str(int(value)) if is_whole else repr(float(value)) for value in values]
