"""Finding the random generators that a model keeps: in its modules, closures, defaults and objects."""

import functools
import inspect
import random
import sys
from collections import deque
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numpy as np

from mcdist.model.code.installed import is_installed
from mcdist.model.code.sources import closure_values, global_values
from mcdist.model.signature import without_partial

# What `np.random.*` and `random.*` are methods of.
PROCESS_GENERATORS = {
    "numpy.random:random.__self__": np.random.random.__self__,  # type: ignore[attr-defined]
    "random:random.__self__": random.random.__self__,  # type: ignore[attr-defined]
}
GENERATOR_TYPES = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
_MAX_OBJECTS, _MAX_CONTAINER, _MAX_DEPTH = 20_000, 1000, 12


def own_generators(roots: list[Any]) -> dict[str, Any]:
    """Each generator that `roots` reach, by a path that is the same in every process. The first root is the model.

    The search is bounded. A generator that it misses makes the model's results differ, which the probe then reports.
    """
    home = str(getattr(without_partial(roots[0]), "__module__", "")).partition(".")[0]
    seen = {id(item): item for item in PROCESS_GENERATORS.values()}
    queue, found = deque(("model", root, 0) for root in roots), dict[str, Any]()
    while queue and len(seen) < _MAX_OBJECTS:
        path, item, depth = queue.popleft()
        if id(item) in seen or isinstance(item, int | float | str | bytes | np.ndarray | random.SystemRandom | None):
            continue
        seen[id(item)] = item
        if isinstance(item, GENERATOR_TYPES):
            while path in found:
                path += "'"
            found[path] = item
        elif depth < _MAX_DEPTH:
            queue.extend((f"{path}.{name}", part, depth + 1) for name, part in _parts(item, home))
    return found


def _parts(item: Any, home: str) -> Iterator[tuple[Any, Any]]:
    """Yield what an object holds, by name. A library's own functions, classes and modules are not looked into."""

    def is_users(module: Any, file: Any) -> bool:
        top = str(module).partition(".")[0]
        return top != "mcdist" and (top in (home, "__main__") or not (file and is_installed(file)))

    if isinstance(item, FunctionType):
        yield from closure_values(item).items()
        if is_users(item.__module__, item.__code__.co_filename):
            yield from global_values(item).items()
            yield from (("defaults", item.__defaults__), ("defaults", item.__kwdefaults__), *sorted(vars(item).items()))
    elif isinstance(item, functools.partial):
        yield from (("function", item.func), *enumerate(item.args), *sorted(item.keywords.items()))
    elif inspect.ismodule(item):
        if is_users(item.__name__, file := vars(item).get("__file__")) and file:
            yield from _attributes(item)
    elif inspect.isclass(item):
        for base in item.__mro__[:-1]:
            file = getattr(sys.modules.get(base.__module__), "__file__", None)
            if base.__module__ != "builtins" and is_users(base.__module__, file):
                yield from _attributes(base)
    elif inspect.isroutine(item) or isinstance(item, staticmethod | classmethod):
        yield from ((name, getattr(item, name, None)) for name in ("__self__", "__func__", "__wrapped__"))
    elif isinstance(item, list | tuple | dict):
        if len(item) <= _MAX_CONTAINER:
            yield from enumerate(item.values() if isinstance(item, dict) else item)
    elif hasattr(type(item), "py_func") or "py_func" in getattr(item, "__dict__", ()):
        return  # compiled code can hold no generator, and its dispatcher holds much else
    else:
        yield from (("class", type(item)), *_attributes(item))


def _attributes(item: Any) -> list[tuple[str, Any]]:
    members = getattr(item, "__dict__", {})
    kept = (
        name for name in members if isinstance(name, str) and (not name.startswith("__") or callable(members[name]))
    )
    return [(name, members[name]) for name in sorted(kept)]
