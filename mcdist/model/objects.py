"""Parameters that JSON cannot hold: the stand-in that a store keeps for each, and finding the value again.

A store never holds a pickle. A value comes back from the user; from a recipe of plain data, for a few known types; or
from the model's own module, if it is a function, a class or a member of an enumeration that is named there.
"""

import collections
import contextlib
import enum
import functools
import inspect
import io
import os
from collections.abc import Iterator, Sized
from pathlib import Path
from typing import Any

import numpy as np

from mcdist.config.limits import MAX_POINTS
from mcdist.config.values import Opaque, PointLabel, from_json, is_storable, nearest_json, to_json
from mcdist.errors import InputError
from mcdist.model.code.digests import digest
from mcdist.model.experiment import Experiment, innermost

_MAX_TEXT = 60


class Unrestorable(InputError):
    """A stored parameter whose value the user must give again."""

    def __init__(self, parameter: str, opaque: Opaque) -> None:
        super().__init__(
            f'The parameter "{parameter}" was {opaque}, of which the run has only a fingerprint. Give the same value '
            f'again, from Python: params={{"{parameter}": ...}}, with a list if it was swept.'
        )
        self.parameter = parameter


class Objects:
    """The values behind a run's `Opaque` parameters, by name and digest; and the code that they hold."""

    def __init__(self) -> None:
        self.values: dict[tuple[str, str], Any] = {}  # two equal objects may be changed apart, so names matter
        self.code: list[Any] = []
        self._described: dict[str, str] = {}  # the digest that each description stands for
        self._made: dict[int, tuple[Any, Opaque]] = {}  # a grid repeats each value many times

    def stand_in(self, name: str, value: Any) -> Any:
        """Keep the value of the parameter `name`, and return what a store holds in its place."""
        if isinstance(value, Opaque | PointLabel) or is_storable(value):
            return value
        if isinstance(value, Iterator | io.IOBase):
            raise InputError(
                f'The parameter "{name}" is a {type(value).__name__}, which the first call would use up. Give a list, '
                "or a file's path."
            )
        if id(value) not in self._made:
            try:
                key = digest(_scipy_law(value) or (value.as_posix() if isinstance(value, Path) else value), self.code)
            except RecursionError:
                raise InputError(f'The parameter "{name}" is nested too deeply. Build it inside the model.') from None
            text = _description(value, key)
            text += f" #{key[:6]}" * (self._described.setdefault(text, key) != key)
            self._made[id(value)] = value, Opaque.of(text, key, _plain(value), _recipe(value))
        opaque = self._made[id(value)][1]
        self.values[name, opaque.digest] = value
        return opaque

    def offer(self, name: str, value: Any) -> None:
        """Keep a value of a swept parameter that the user has given again, or each of a list of them."""
        for item in [value, *(value if type(value) in (list, tuple) and len(value) <= MAX_POINTS else ())]:
            self.stand_in(name, item)

    def restore(self, name: str, opaque: Opaque, experiment: Experiment) -> Any:
        """The value of a stored parameter. Raises InputError if the user must give it again."""
        if (key := (name, opaque.digest)) not in self.values:
            for candidate in _named_values(experiment, opaque):
                self.stand_in(name, candidate)
        if key not in self.values and opaque.recipe is not None:
            self.values[key] = _from_recipe(*opaque.recipe)
        if key not in self.values:
            raise Unrestorable(name, opaque)
        return self.values[key]


def bound_arguments(experiment: Experiment, stored: dict[str, Any] | None = None) -> dict[str, Any]:
    """What `functools.partial` has bound to the model, as a store holds it. Positions are keyed by their number.

    A value that was restored from `stored` keeps its stand-in.
    """
    function = experiment.function
    if not isinstance(function, functools.partial):
        return {}
    bound = {str(place): value for place, value in enumerate(function.args)} | function.keywords
    known = experiment.setup.objects
    restored = {
        name: old for name, old in (stored or {}).items() if isinstance(old, Opaque) and (name, old.digest) in known
    }
    return {
        name: restored[name]
        if name in restored and known[name, restored[name].digest] is value
        else Objects().stand_in(name, value)
        for name, value in bound.items()
        if not isinstance(value, Iterator)
    }


def _named_values(experiment: Experiment, opaque: Opaque) -> Iterator[Any]:
    """Yield what the model's module names, or has a named tuple for, that `opaque` may stand for."""
    namespace = getattr(innermost(experiment), "__globals__", {})
    for value in list(namespace.values()):
        if inspect.ismodule(value):  # as with np.median
            value = vars(value).get(opaque.partition(" ")[0])
        if opaque.recipe and opaque.recipe[0] == "namedtuple" and isinstance(value, type) and issubclass(value, tuple):
            if list(getattr(value, "_fields", ())) == opaque.recipe[2]:
                yield tuple.__new__(value, opaque.recipe[3])
            continue
        members: list[Any] = list(value) if isinstance(value, enum.EnumType) else []
        yield from (item for item in [value, *members] if _name(item) == opaque.partition(" ")[0])


def _name(value: Any) -> str | None:
    """The name of a function, a class or a member of an enumeration."""
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    return getattr(value, "__name__", None) if callable(value) and not inspect.ismethod(value) else None


def _description(value: Any, key: str) -> str:
    """Short text for tables and messages. Where it does not spell the value out, the digest tells it from others."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if name := _name(value):
        is_unique = isinstance(value, enum.Enum) or "<" not in getattr(value, "__qualname__", "")
        return name if is_unique else f"{name} #{key[:6]}"
    if law := _scipy_law(value):
        text = f"{law[0]}({', '.join([*map(repr, law[1]), *(f'{name}={part!r}' for name, part in law[2].items())])})"
    elif isinstance(shape := getattr(value, "shape", None), tuple) and shape:
        return f"{type(value).__name__}({'x'.join(map(str, shape))}) #{key[:6]}"
    else:
        is_short = not isinstance(value, Sized) or len(value) <= _MAX_TEXT
        text = repr(value) if is_short and not isinstance(value, set | frozenset) else ""
    is_readable = text and len(text) <= _MAX_TEXT and " at 0x" not in text and text.isprintable()
    return text if is_readable else f"{type(value).__name__} #{key[:6]}"


def _plain(value: Any) -> Any:
    with contextlib.suppress(TypeError, ValueError, RecursionError):
        return None if isinstance(value, np.ma.MaskedArray | np.generic) else nearest_json(value)
    return None


def _recipe(value: Any) -> list[Any] | None:
    """Plain data from which the value, or one that works as it does, can be made. Stored format: these lists."""
    if law := _scipy_law(value):
        return ["scipy", *law]
    if isinstance(value, Path):
        return ["path", value.as_posix()]
    if isinstance(value, tuple) and hasattr(value, "_fields") and is_storable(tuple(value)):
        return ["namedtuple", type(value).__name__, list(value._fields), list(value)]
    if isinstance(value, np.ndarray) and value.dtype.kind == "U" and is_storable(value.tolist()):
        return ["texts", value.tolist()]
    is_container = isinstance(value, dict | list | tuple | np.ndarray) and not isinstance(value, np.matrix)
    return (
        ["plain", _plain(value)] if is_container and _plain(value) is not None and not _holds_members(value) else None
    )


def _holds_members(value: Any) -> bool:
    """Whether a container holds a member of an enumeration, which its plain value would not be."""
    parts = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return isinstance(value, enum.Enum) or any(map(_holds_members, parts))


def _from_recipe(kind: str, *parts: Any) -> Any:
    if kind == "scipy":
        from scipy import stats

        law = getattr(stats, parts[0], None)
        if not isinstance(law, stats.rv_continuous | stats.rv_discrete):
            raise InputError(f'This SciPy has no law "{parts[0]}". Give the parameter again, from Python.')
        return law(*parts[1], **parts[2])
    if kind == "namedtuple":
        return collections.namedtuple(parts[0], parts[1], rename=True)(*parts[2])
    return Path(parts[0]) if kind == "path" else np.array(parts[0]) if kind == "texts" else parts[0]


def _scipy_law(value: Any) -> list[Any] | None:
    """The name, arguments and keywords of a frozen law of `scipy.stats` itself; or None."""
    if not type(value).__module__.startswith("scipy.stats") or not hasattr(value, "dist"):
        return None
    from scipy import stats

    name = getattr(value.dist, "name", "")
    given = [list(getattr(value, "args", ())), dict(getattr(value, "kwds", {}))]
    is_stock = type(getattr(stats, name, None)) is type(value.dist) and is_storable(given)
    return [name, *from_json(to_json(given))] if is_stock else None
