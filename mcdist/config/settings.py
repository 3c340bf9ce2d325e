"""Every setting, declared once: its name, its type, its flag and its help.

The flags (`cli/flags.py`), the keys of job files (`job_file.py`) and the keywords of `submit`, `compare`, `project` and
`graph` follow from these tables. To add a setting:

1. declare it here, in the class of the verbs that take it;
2. give it to `run` in `api.py`, as an argument and in the docstring, which the other verbs copy;
3. add its names to `tests/surface.txt`, and the question that it answers to `docs/choosing-settings.md`.

`tests/config/test_settings.py` checks that these agree. This module imports nothing slow, since `--help` loads it.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Protocol, TypedDict, get_type_hints


class SeedSequenceLike(Protocol):
    """A `numpy.random.SeedSequence`, whose import would slow `--help` down."""

    def spawn(self, n_children: int) -> Any: ...


PathLike = str | os.PathLike[str]
Model = Callable[..., Any] | PathLike
Threshold = float | Sequence[float] | Mapping[str, Any]
Seed = int | str | SeedSequenceLike


class Setting(NamedTuple):
    """How a setting is given on the command line and in a job file.

    Attributes
    ----------
    group
        A name by which a command takes several settings at once; empty if it has none.
    metavar
        What the flag takes: None for a switch, "[N]" if that may be left out, and ending in "..." if the flag may be
        repeated.
    help
        One line for `--help`.
    toml
        The type that a job file must give, `object` if the verbs check it, or None if job files lack the setting.
    flags
        Its flags, separated by spaces. By default, its name with dashes.
    key
        Its key in a job file, if that is not its name.
    """

    group: str
    metavar: str | None
    help: str
    toml: type | None = object
    flags: str = ""
    key: str = ""


_PAIR = "NAME=VALUE..."
_METHODS = "plain, antithetic, lhs, stratified, sobol, cross-entropy, subset, auto, sensitivity or multilevel."


# fmt: off
class GraphSettings(TypedDict, total=False):
    """What to estimate, and how: the keywords of `graph`."""

    level: Annotated[float | str | None, Setting("confidence", "P", "The confidence level (95% unless stored).")]
    interval: Annotated[str | None, Setting("confidence", "KIND", "auto, or bernstein for bounded outputs.", str)]
    seed: Annotated[Seed | None, Setting("point", "S", "The seed; drawn and shown if left out.")]
    params: Annotated[Mapping[str, Any] | None,
        Setting("point", _PAIR, "A parameter of the model.", dict, "-p --param")]
    exceeds: Annotated[Threshold | None, Setting("point", "[NAME=]X", "Estimate P(output > X); X,Y,Z sweeps it.")]
    below: Annotated[Threshold | None, Setting("point", "[NAME=]X", "Estimate P(output < X).")]
    sweep: Annotated[Any, Setting("", "NAME=V1,V2|FILE.csv...", "A grid axis, START:STOP:STEP, or a table.")]
    baseline: Annotated[Mapping[str, Any] | None,
        Setting("question", _PAIR, "Also estimate paired differences from this point.", dict)]
    independent: Annotated[bool | None, Setting("question", None, "Give each point random numbers of its own.", bool)]
    method: Annotated[str | None, Setting("question", "M", _METHODS, str)]
    options: Annotated[Mapping[str, Any] | None,
        Setting("question", _PAIR, "An option of the method.", dict, "--option")]
    quantiles: Annotated[float | Sequence[float] | None,
        Setting("question", "P,...", "Also estimate quantiles and expected shortfalls.")]
    histogram: Annotated[bool | None, Setting("question", None, "Also keep each output's histogram.", bool)]
    derived: Annotated[Mapping[str, str] | None,
        Setting("question", "NAME=FORMULA...", "Also estimate a formula, such as rho='corr(a, b)'.", dict)]
    keep: Annotated[bool | float | str | None,
        Setting("question", "[N]", "Store the samples' outputs: all, or the first N a point.")]
    chunk_size: Annotated[int | None, Setting("question", "N", "Samples in one call of the model.")]
    generator: Annotated[str | None,
        Setting("question", "NAME", "sfc64; fast, on Numba; or numpy, for SeedSequence.spawn's streams.", str)]
    skip_failures: Annotated[bool | None,
        Setting("question", None, "Count replications that fail, and go on.", bool)]
    undefined: Annotated[str | Sequence[str] | None,
        Setting("question", "NAME,...", "Average these outputs only where they are not NaN.")]
    unrepeatable: Annotated[str | Sequence[str] | None,
        Setting("question", "NAME,...", "Outputs that the seed does not fix, such as a timing.")]
    timeout: Annotated[float | str | None, Setting("budget", "TIME", "A limit on one call of the model.")]


class PilotSettings(GraphSettings, total=False):
    """Also when to stop, and where to compute: the keywords of `compare` and `project`."""

    n: Annotated[float | str | None,
        Setting("target", "N", "Total samples at each point, such as 1e9 or 10M.", flags="-n --n")]
    rtol: Annotated[float | str | None,
        Setting("target", "R", "Stop when the half-width is within R times the value.")]
    atol: Annotated[float | None, Setting("target", "A", "Stop when the half-width is within A.")]
    outputs: Annotated[str | Sequence[str] | None,
        Setting("target", "NAME,...", "The estimates that must meet the tolerance.")]
    max_n: Annotated[float | str | None, Setting("budget", "N", "Give up at this many samples a point.")]
    max_calls: Annotated[float | str | None,
        Setting("budget", "N", "Evaluate the model at most this often in all, with checks and pilots.")]
    max_time: Annotated[float | str | None,
        Setting("budget", "TIME", "Give up after this long, such as 90, 15m or 1h30m.")]
    workers: Annotated[int | None, Setting("place", "K", "Local workers; 0 runs in this process.")]
    client: Annotated[Any,
        Setting("place", "ADDR|FILE", "Use a running Dask scheduler.", str, "--scheduler", "scheduler")]
    cluster: Annotated[PathLike | None, Setting("place", "FILE.toml", "Start workers through a batch system.", str)]
    progress: Annotated[bool, Setting("", None, "Show no progress.", None, "-q --quiet")]


class SubmitSettings(PilotSettings, total=False):
    """Also what to do with a store that holds a run: the keywords of `submit`."""

    overwrite: Annotated[bool | None,
        Setting("", None, "Start afresh, in place of the run that the store holds.", bool)]
    allow_changes: Annotated[bool | None, Setting("", None, "Go on after an edit that cannot affect any sample.", bool)]
# fmt: on


SETTINGS: dict[str, Setting] = {
    "model": Setting("", "FILE.py:FUNC", "The model, if it is no longer where it was.", str),
    "store": Setting("", "PATH|URL", "Where to keep the run; without it, nothing is kept.", str),
    "log": Setting("detach", "FILE", "The driver's log; STORE.log if left out.", None),
    "manifest": Setting("detach", "FILE.yaml", "Where to write a Kubernetes job's manifest.", None),
} | {name: hint.__metadata__[0] for name, hint in get_type_hints(SubmitSettings, include_extras=True).items()}


def setting_names(*wanted: str) -> tuple[str, ...]:
    """The names of the settings that are wanted, each by its own name or by its group."""
    return tuple(name for word in wanted for name, setting in SETTINGS.items() if word in (name, setting.group))


TARGET_KEYS = setting_names("target", "budget", "confidence")  # which refining may change
QUESTION_KEYS = setting_names("point", "sweep", "question")  # which a stored run keeps


def keyword(value: Any) -> Any:
    """A setting's word as we spell it: "Cross_Entropy" is "cross-entropy". Anything but text is left as it is."""
    return value.strip().lower().replace("_", "-").replace(" ", "-") if isinstance(value, str) else value
