"""The flags that commands share, and their translation into the verbs' arguments."""

import re
from collections.abc import Callable
from typing import Any

import click

from mcdist.config.settings import SETTINGS, Setting, setting_names
from mcdist.errors import InputError

_FORMATS = {
    "json": Setting("", None, "Print one JSON document."),
    "csv": Setting("", None, "Print the estimates as CSV."),
}


def taking(*wanted: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of these settings, groups of settings or formats. Values stay text for the verbs."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for name in reversed([name for word in wanted for name in setting_names(word) or [word]]):
            setting = (SETTINGS | _FORMATS)[name]
            flags, metavar = (setting.flags or f"--{name.replace('_', '-')}").split(), setting.metavar
            kind: Any = {"metavar": metavar, "multiple": metavar.endswith("...")} if metavar else {"is_flag": True}
            if metavar and metavar.startswith("["):
                kind |= {"is_flag": False, "flag_value": "true"}
            command = click.option("quiet" if name == "progress" else name, *flags, help=setting.help, **kind)(command)
        return command

    return decorate


def given_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """The verbs' arguments for the flags that were given."""
    from mcdist.config.quantities import expand_range
    from mcdist.config.values import RawText

    given = {key: value for key, value in flags.items() if value not in (None, False, ()) and key not in _FORMATS}
    for key in [key for key in given if key in SETTINGS and SETTINGS[key].toml is dict]:
        given[key] = {name: RawText(value) for name, value in _assignments(given[key])}
    for key in given.keys() & {"outputs", "quantiles", "undefined", "unrepeatable"}:
        given[key] = [item for text in given[key] for item in _split(text)]
    for key in given.keys() & {"exceeds", "below"}:
        name, _, text = given[key].rpartition("=")
        thresholds: Any = [value for item in _split(text) for value in expand_range(key, item) or [item]]
        thresholds = thresholds if "," in text or ":" in text else text
        given[key] = {name: thresholds} if name else thresholds
    if "sweep" in given and (len(given["sweep"]) > 1 or "=" in given["sweep"][0]):
        given["sweep"] = {name: list(map(RawText, _split(text))) for name, text in _assignments(given["sweep"])}
    elif "sweep" in given:
        given["sweep"] = given["sweep"][0]
    if "quiet" in flags:
        given["progress"] = not given.pop("quiet", False)
    return given


def _assignments(texts: tuple[str, ...]) -> list[tuple[str, str]]:
    """Split each NAME=VALUE text into a pair. No name may be repeated."""
    pairs = [(name.strip(), value) for name, _, value in (text.partition("=") for text in texts)]
    for text, (name, _) in zip(texts, pairs, strict=True):
        if "=" not in text or not name:
            raise InputError(f'"{text}" is not of the form NAME=VALUE, as in steps=60.')
        if sum(name == other for other, _ in pairs) > 1:
            raise InputError(f'"{name}" is given twice. Give it once.')
    return pairs


def _split(text: str) -> list[str]:
    """Split text at the commas that are outside brackets."""
    return [item.strip() for item in re.split(r",(?![^\[]*\])", text) if item.strip()]
