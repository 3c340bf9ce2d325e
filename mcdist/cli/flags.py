"""The flags that commands share, and their translation into the verbs' arguments."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import click

from mcdist.errors import InputError


class Flag(NamedTuple):
    names: str
    metavar: str | None  # None for a switch; ending in "..." if it may be repeated
    help: str


TARGET = {
    "n": Flag("-n --n", "N", "Samples a point in total, such as 1e9 or 1_000_000."),
    "rtol": Flag("--rtol", "R", "Stop when the half-width is within R times the value."),
    "atol": Flag("--atol", "A", "Stop when the half-width is within A."),
    "outputs": Flag("--outputs", "NAME,...", "The estimates that must meet the tolerance."),
}
BUDGET = {
    "max_n": Flag("--max-n", "N", "Give up at this many samples a point."),
    "max_time": Flag("--max-time", "TIME", "Give up after this long, such as 90, 15m or 2h."),
}
CONFIDENCE = {
    "level": Flag("--level", "P", "The confidence level (0.95 unless stored)."),
    "interval": Flag("--interval", "KIND", "auto, or bernstein for bounded outputs."),
}
POINT = {
    "seed": Flag("--seed", "S", "The seed; drawn and shown if left out."),
    "params": Flag("-p --param", "NAME=VALUE...", "A parameter of the model."),
    "exceeds": Flag("--exceeds", "[NAME=]X", "Estimate P(output > X); X,Y,Z sweeps it."),
    "below": Flag("--below", "[NAME=]X", "Estimate P(output < X)."),
}
SWEEP = {"sweep": Flag("--sweep", "NAME=V1,V2|FILE.csv...", "A grid axis, or a table of points.")}
QUESTION = {
    "baseline": Flag("--baseline", "NAME=VALUE...", "Also estimate paired differences from this point."),
    "independent": Flag("--independent", None, "Give each point random numbers of its own."),
    "method": Flag("--method", "M", "plain, antithetic, lhs, stratified, sobol, cross-entropy, subset or auto."),
    "options": Flag("--option", "NAME=VALUE...", "An option of the method."),
    "quantiles": Flag("--quantiles", "P,...", "Also estimate quantiles and expected shortfalls."),
    "histogram": Flag("--histogram", None, "Also keep each output's histogram."),
    "chunk_size": Flag("--chunk-size", "N", "Samples in one call of the model."),
}
STORE = {"store": Flag("--store", "PATH|URL", "Where to keep the run; without it, nothing is kept.")}
OVERWRITE = {"overwrite": Flag("--overwrite", None, "Start afresh, in place of the run that the store holds.")}
MODEL = {"model": Flag("--model", "FILE.py:FUNC", "The model, if it is no longer where it was.")}
CHANGES = {"allow_changes": Flag("--allow-changes", None, "Go on after an edit that cannot affect any sample.")}
PLACE = {
    "workers": Flag("--workers", "K", "Local workers; 0 runs in this process."),
    "client": Flag("--scheduler", "ADDR|FILE", "Use a running Dask scheduler."),
    "cluster": Flag("--cluster", "FILE.toml", "Start workers through a batch system."),
}
DETACH = {
    "log": Flag("--log", "FILE", "The driver's log; STORE.log if left out."),
    "manifest": Flag("--manifest", "FILE.yaml", "Where to write a Kubernetes job's manifest."),
}
JSON = {"json": Flag("--json", None, "Print one JSON document.")}
OUTPUT = JSON | {"csv": Flag("--csv", None, "Print the estimates as CSV.")}
QUIET = {"quiet": Flag("-q --quiet", None, "Show no progress.")}


def taking(*groups: dict[str, Flag]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of these groups. Values stay text, which the verbs parse."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for key, (names, metavar, text) in reversed([each for group in groups for each in group.items()]):
            kind: Any = {"metavar": metavar, "multiple": metavar.endswith("...")} if metavar else {"is_flag": True}
            command = click.option(key, *names.split(), help=text, **kind)(command)
        return command

    return decorate


def settings(flags: dict[str, Any]) -> dict[str, Any]:
    """The verbs' arguments for the flags that were given."""
    from mcdist.model.values import Typed

    given = {key: value for key, value in flags.items() if value not in (None, False, ()) and key not in OUTPUT}
    for key in given.keys() & {"params", "baseline", "options"}:
        given[key] = {name: Typed(value) for name, value in _assignments(given[key])}
    for key in given.keys() & {"outputs", "quantiles"}:
        given[key] = [each for text in given[key] for each in _split(text)]
    for key in given.keys() & {"exceeds", "below"}:
        name, _, text = given[key].rpartition("=")
        thresholds = _split(text) if "," in text else text
        given[key] = {name: thresholds} if name else thresholds
    if "sweep" in given and (len(given["sweep"]) > 1 or "=" in given["sweep"][0]):
        given["sweep"] = {name: list(map(Typed, _split(text))) for name, text in _assignments(given["sweep"])}
    elif "sweep" in given:
        given["sweep"] = given["sweep"][0]
    if "quiet" in flags:
        given["progress"] = not given.pop("quiet", False)
    return given


def _assignments(texts: tuple[str, ...]) -> list[tuple[str, str]]:
    pairs = [(name.strip(), value) for name, _, value in (text.partition("=") for text in texts)]
    for text, (name, _) in zip(texts, pairs, strict=True):
        if "=" not in text or not name:
            raise InputError(f'"{text}" is not of the form NAME=VALUE, as in steps=60.')
        if sum(name == other for other, _ in pairs) > 1:
            raise InputError(f'"{name}" is given twice. Give it once.')
    return pairs


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets."""
    return [each.strip() for each in re.split(r",(?![^\[]*\])", text) if each.strip()]
