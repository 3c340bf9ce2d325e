"""An estimate, with everything that a reader needs to judge it."""

import datetime
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.stats.codec import Array

Value = float | Array


@dataclass(frozen=True)
class EstimateWarning:
    """A reason to doubt an estimate or its interval. It is a record in `Estimate.warnings`, and is never raised.

    Attributes
    ----------
    code : str
        A short name that stays the same between releases, such as "few-hits" or "heavy-tail".
    message : str
        What was seen, and what to do next.

    Examples
    --------
    >>> import mcdist as mc
    >>> run = mc.run(lambda rng, n: rng.random(n), n=1000, exceeds=2, seed=1, workers=0)
    >>> [warning.code for warning in run.estimate().warnings]
    ['no-variation']
    """

    code: str
    message: str
    _blocks_tolerance: bool = field(default=True, repr=False, compare=False)  # if true, no tolerance counts as met
    _will_clear: bool = field(default=False, repr=False, compare=False)  # if true, it is no reason to give up


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimate of one output at one point, with what it takes to judge it. `Run.estimate` returns one.

    Attributes
    ----------
    name : str
        The output's name: "value" for a model that returns one array.
    value : float or ndarray
        The estimate. For an output with several values a sample, this, `stderr` and each end of `ci` are arrays.
    stderr : float or ndarray
        Its standard error.
    ci : tuple
        The low and the high end of its confidence interval, which need not be symmetric about `value`.
    level : float
        The interval's confidence level.
    interval : str
        How the interval was made, such as "student", "clopper-pearson" or "order-statistics".
    warnings : list of EstimateWarning
        The reasons why the interval may not hold.
    details : dict
        What the method adds, such as "gain" over plain sampling, "effective_n" or "r_hat".
    params : dict
        The model's parameters at this point.
    n : int
        The number of samples, pilots aside.
    method : str
        The method that drew them.
    cpu_seconds : float
        The CPU time that they took.

    Examples
    --------
    >>> import mcdist as mc
    >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
    >>> low, high = run.estimate().ci
    >>> round(high - low, 3)
    0.011
    """

    name: str
    value: Value
    stderr: Value
    ci: tuple[Value, Value]
    level: float
    interval: str
    warnings: list[EstimateWarning] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)
    n: int = 0
    method: str = ""
    cpu_seconds: float = 0.0
    # A by-product, such as a normalising constant, is neither the default estimate nor a default target.
    _primary: bool = True

    @property
    def variance(self) -> Value:
        """The variance per model evaluation: n × stderr²."""
        with np.errstate(over="ignore", under="ignore"):
            return unwrap(np.square(self.stderr) * float(self.n))

    @property
    def efficiency(self) -> Value:
        """1 / (stderr² × CPU seconds), by which methods and models can be ranked."""
        with np.errstate(all="ignore"):
            return unwrap(1 / (np.square(self.stderr) * self.cpu_seconds))

    def to_dict(self) -> dict[str, Any]:
        """Give it as strict JSON values, with None for NaN and the infinities.

        Returns
        -------
        dict
            The attributes, with `variance` and `efficiency`. Each warning is a dict of its code and its message.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
        >>> run.estimate().to_dict()["interval"]
        'student'
        """
        keys = "name params n value stderr ci level interval method variance cpu_seconds efficiency details"
        return {key: jsonable(getattr(self, key)) for key in keys.split()} | {
            "warnings": [{"code": warning.code, "message": warning.message} for warning in self.warnings]
        }

    def __repr__(self) -> str:
        codes = "".join(f", {warning.code}" for warning in self.warnings)
        if np.ndim(self.value):
            return f"Estimate({self.name}: array of shape {np.shape(self.value)}, n={self.n:,}{codes})"
        value, stderr, ci = rounded_last(self)
        return f"Estimate({self.name} = {value} ± {stderr}, {percent(self.level)} {ci}, n={self.n:,}{codes})"


def unwrap(array: Any) -> Any:
    """A Python float for a single number, else the array."""
    return float(array) if np.ndim(array) == 0 else array


def jsonable(value: Any) -> Any:
    """Convert a value to strict JSON types, with None for NaN and the infinities."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [jsonable(element) for element in value]
    if isinstance(value, dict):
        return {str(key): jsonable(element) for key, element in value.items()}
    return str(value) if isinstance(value, range | datetime.date | datetime.timedelta) else value


def percent(level: float) -> str:
    """Format a confidence level as a percentage."""
    return f"{100 * level:.10g}%"


def rounded(value: float, stderr: float, low: float, high: float) -> tuple[str, str, str]:
    """The value, its error and its interval as text, down to the second digit of the error."""
    error = stderr if stderr > 0 else (high - low) / 2
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.15g}", "0" if low == high else "?", f"[{low:.6g}, {high:.6g}]"
    last_digit = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    largest = max(abs(value), error)

    def text(number: float) -> str:
        if number == 0 or not math.isfinite(number):
            return f"{number:g}"
        if 1e-3 <= largest < 1e15 and last_digit < 3:
            return f"{round(number, -last_digit):.{max(0, -last_digit)}f}"
        digits = math.floor(math.log10(abs(number))) - last_digit
        return f"{number:.{min(max(digits, 0), 16)}e}"

    # Beside an interval of some width, an error of 0 only means that no variation has been seen.
    shown = "?" if not 0 < stderr < math.inf else f"{stderr:.1e}" if stderr < 1e-5 else text(stderr)
    return text(value), shown, f"[{text(low)}, {text(high)}]"


def rounded_last(estimate: Estimate) -> tuple[str, str, str]:
    """`rounded` for an estimate; for an array, that of its last element."""
    return rounded(*(float(np.ravel(part)[-1]) for part in (estimate.value, estimate.stderr, *estimate.ci)))


def half_width(estimate: Estimate) -> Array:
    """The longer side of the interval."""
    return np.maximum(estimate.ci[1] - estimate.value, estimate.value - estimate.ci[0])
