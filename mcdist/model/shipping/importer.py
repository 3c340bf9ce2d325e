"""Making the user's modules importable on a worker that cannot see their files."""

import importlib.abc
import importlib.machinery
import os
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

from mcdist.model.code.sources import Module
from mcdist.model.loading import execute


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """An import hook that loads the user's modules on a worker from the text that a `SerializedModel` carries."""

    def __init__(self) -> None:
        self._served: tuple[Module, ...] = ()
        self._by_name: dict[str, Module] = {}
        self._loaded: dict[str, Module] = {}

    def serve(self, modules: tuple[Module, ...]) -> None:
        """Import from these modules from here on, and unload any that were loaded from another version."""
        if modules is self._served:
            return
        self._served, self._by_name = modules, {module.name: module for module in modules}
        for name, module in list(self._loaded.items()):
            if self._by_name.get(name, module) != module:
                sys.modules.pop(name, None)
                del self._loaded[name]
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    def module(self, name: str) -> Module | None:
        """The served module of that name."""
        return self._by_name.get(name)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        module = self._by_name.get(name)
        if module is None and not any(served.startswith(f"{name}.") for served in self._by_name):
            return None
        found = importlib.machinery.PathFinder.find_spec(name, path)
        if module is None:  # a namespace package
            return None if found else importlib.machinery.ModuleSpec(name, None, is_package=True)
        if module.installed and found:
            return None
        spec = importlib.machinery.ModuleSpec(name, self, origin=module.path, is_package=module.is_package)
        spec.has_location = True
        if module.is_package and found:
            spec.submodule_search_locations = found.submodule_search_locations
        return spec

    def exec_module(self, module: ModuleType) -> None:
        source = self._loaded[module.__name__] = self._by_name[module.__name__]
        execute(source.text, source.path, module)


IMPORTER = _Importer()


class _StandInModule(ModuleType):
    """A module that holds only what was sent by value. Anything else makes it run its source, apart."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or IMPORTER.module(self.__name__) is None:
            raise AttributeError(name)
        if "__whole__" not in vars(self):
            whole = vars(self)["__whole__"] = ModuleType(self.__name__)
            whole.__file__, whole.__package__ = self.__file__, self.__package__
            IMPORTER.exec_module(whole)
        return getattr(vars(self)["__whole__"], name)


def publish(items: Iterable[Any], script: str | None) -> None:
    """Put functions and classes that came by value where pickle looks for them, as `multiprocessing` needs.

    This changes the process's modules, so it is for a child process alone. `script` is the driver's main file.
    """
    if script and os.path.isfile(script):
        sys.modules["__main__"].__file__ = script  # which a process that is spawned, not forked, imports
    for item in items:
        if item.__module__ not in sys.modules:
            module = sys.modules[item.__module__] = _StandInModule(item.__module__)
            if source := IMPORTER.module(item.__module__):
                module.__file__, module.__package__ = source.path, source.package
                vars(module).update({"__path__": [os.path.dirname(source.path)]} if source.is_package else {})
        setattr(sys.modules[item.__module__], item.__qualname__, item)
