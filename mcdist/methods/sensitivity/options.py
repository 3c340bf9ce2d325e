"""The options of the sensitivity method, parsed."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mcdist.config.quantities import whole
from mcdist.errors import InputError

_MIN_PILOT, _MAX_PILOT = 32, 2**14

Renaming = list[str] | dict[str, str]  # a new name for each input in order, or for some by their present names


@dataclass(frozen=True)
class SensitivityOptions:
    """The method's options. `renaming` is the option "inputs", and `pilot` is None for the default size."""

    renaming: Renaming
    split: bool | list[str]
    nets: int
    pilot: int | None

    @classmethod
    def of(cls, options: dict[str, Any]) -> "SensitivityOptions":
        """Parse the options, and refuse any that is malformed."""
        pilot = None if options["pilot"] is None else whole('The option "pilot"', options["pilot"] or 0, 0, _MAX_PILOT)
        if pilot and pilot < _MIN_PILOT:
            raise InputError(f'The option "pilot" is 0, for no surrogate, or at least {_MIN_PILOT}, not {pilot}.')
        nets = whole('The option "nets"', options["nets"], 8, 1024)
        return cls(parse_inputs(options["inputs"]), parse_split(options["split"]), nets, pilot)


def parse_split(given: Any) -> bool | list[str]:
    """The option `split`: whether to split every array draw, or the names of those to split."""
    if isinstance(given, bool):
        return given
    names = _items(given) if isinstance(given, str) else given
    if not _are_names(names):
        raise InputError(f'The option "split" is true, or names such as "z" or ["u", "z"], not {given!r}.')
    return list(names)


def parse_inputs(given: Any) -> Renaming:
    """The option `inputs`, from a list, a dict of OLD: NEW and GROUP: [OLD, ...], or text such as "a,b" or "x=a"."""
    parsed = {} if given is None else given
    if isinstance(given, str):
        pairs = [[side.strip() for side in item.split("=")] for item in _items(given)]
        is_mapping = all(len(pair) == 2 for pair in pairs)
        parsed = _mapping(pairs) if is_mapping else None if "=" in given else _items(given)
    if isinstance(parsed, Mapping):
        entries = [
            ([key], value) if isinstance(value, str) else (value, key)  # as (old names, new name)
            for key, value in parsed.items()
        ]
        if all(_are_names(olds) and _are_names([new]) for olds, new in entries):
            return _mapping([old, new] for olds, new in entries for old in olds)
    elif _are_names(parsed):
        return list(parsed)
    raise InputError(
        'The option "inputs" is a list with a name for each input, such as ["load", "strength"], or a dict that '
        f'renames or groups some, such as {{"x": "load", "noise": ["e1", "e2"]}}; not {given!r}.'
    )


def _items(text: str) -> list[str]:
    """Split text at the commas that are outside brackets."""
    return [item.strip() for item in re.split(r",(?![^\[]*\])", text)]


def _are_names(names: Any) -> bool:
    is_list = isinstance(names, list | tuple) and len(names) > 0
    return is_list and all(isinstance(name, str) and name.strip() and name[0] not in "[{" for name in names)


def _mapping(pairs: Iterable[list[str]]) -> dict[str, str]:
    found: dict[str, str] = {}
    for old, new in pairs:
        if found.setdefault(old, new) != new:
            raise InputError(f'The option "inputs" puts "{old}" in both "{found[old]}" and "{new}". Choose one.')
    return found
