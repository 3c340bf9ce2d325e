"""When a run is done: its size, its tolerance and its budgets."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from mcdist.config.quantities import duration, proportion, real, sample_count
from mcdist.errors import InputError
from mcdist.stats.intervals import Confidence


@dataclass(frozen=True)
class Target:
    """When to stop: after at least `n` evaluations a point, with a half-width within the looser of `atol` and `rtol`.

    `outputs` names the estimates that must meet the tolerance. If it is empty, all of them must.

    Stored format: the names of these fields. A new one needs a default.
    """

    n: int | None = None
    rtol: float | None = None
    atol: float | None = None
    max_n: int | None = None
    max_time: float | None = None
    level: float = 0.95
    interval: str = "auto"
    outputs: tuple[str, ...] = ()
    timeout: float | None = None  # on one call of the model
    max_calls: int | None = None  # on all the evaluations of one command

    @property
    def has_tolerance(self) -> bool:
        """Whether `rtol` or `atol` is set."""
        return self.rtol is not None or self.atol is not None

    @property
    def confidence(self) -> Confidence:
        """The two-sided interval that the target asks for."""
        return Confidence(self.level, "both", self.interval)

    def updated(self, **given: Any) -> "Target":
        """This target with what the user gave, checked. A new size or tolerance drops the old one's budgets."""
        parsed = {name: _PARSERS[name](name, value) for name, value in given.items() if value is not None}
        kept = vars(self)
        if parsed.keys() & {"n", "rtol", "atol"}:
            kept = {name: kept[name] for name in ("level", "interval", "outputs", "timeout")}
        target = Target(**(kept | parsed))
        if target.n is None and not target.has_tolerance:
            raise InputError("Say when to stop: give a number of samples (-n 1e6) or a tolerance (--rtol 0.01).")
        Confidence(target.level, "both", target.interval)  # raises if either is invalid
        return target

    def unbudgeted(self) -> "Target":
        """This target without the budgets that belong to one command."""
        return replace(self, max_time=None, max_calls=None)

    def describe(self) -> str:
        """The size and the tolerances as text, such as "n=1,000, rtol=0.01"."""
        sizes = [f"n={self.n:,}"] if self.n else []
        tolerances = [f"{name}={getattr(self, name):g}" for name in ("rtol", "atol") if getattr(self, name)]
        return ", ".join(sizes + tolerances)


def _absolute_tolerance(name: str, value: Any) -> float:
    if isinstance(value, str) and value.strip().endswith("%"):
        raise InputError(
            f"{name} is in the output's own units, so {value} is ambiguous. Give a plain number; or, for a share of "
            "the estimate, use --rtol."
        )
    return real(name, value, positive=True)


def output_names(name: str, value: Any) -> tuple[str, ...]:
    """One name or several, as a tuple. `name` names the setting in the error."""
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) for item in names):
        raise InputError(f'{name} must list names, such as ["value"], not {value!r}.')
    return names


def estimate_name(name: str) -> str:
    """The name as results spell it: "loss:q1e-5" and "loss:q0.001%" are both "loss:q1e-05"."""
    if match := _QUANTILE_NAME.fullmatch(name):
        with contextlib.suppress(InputError):
            if 0 < (level := proportion("quantiles", match[2])) < 1:
                return f"{match[1]}{level!r}"
    return name


_QUANTILE_NAME = re.compile(r"(.*:(?:q|es))([\d.][\d.eE+-]*%?)")
_PARSERS: dict[str, Any] = {
    "n": sample_count,
    "max_n": sample_count,
    "max_calls": sample_count,
    "rtol": lambda name, value: proportion(name, value, positive=True),
    "atol": _absolute_tolerance,
    "max_time": duration,
    "timeout": duration,
    "level": proportion,
    "interval": lambda name, value: value.lower() if isinstance(value, str) else value,
    "outputs": lambda name, value: tuple(map(estimate_name, output_names(name, value))),
}
