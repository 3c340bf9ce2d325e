"""Sending a model to workers that cannot see its files."""

import contextlib
import importlib.abc
import importlib.machinery
import io
import linecache
import marshal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from mcdist.errors import InputError
from mcdist.model.calling import guarded
from mcdist.model.experiment import Experiment
from mcdist.model.sources import Module, Sources

_PACK_LOCK = threading.Lock()


@dataclass(frozen=True)
class SerializedModel:
    """The pickled model, with the data that it read on import, and its modules' text for later imports."""

    pickled: bytes
    modules: tuple[Module, ...]

    @classmethod
    def pack(cls, experiment: Experiment, sources: Sources) -> "SerializedModel":
        """Pickle the model, with the user's modules by value if they allow it, and else by reference."""
        modules = tuple(module for module in sources.modules.values() if module.name != "__main__")
        try:
            with _PACK_LOCK, _by_value(modules):
                return cls(_pickled(experiment), modules)
        except Exception:
            pass  # Something in it resists pickling, such as a lock; the worker can build its own on import.
        try:
            return cls(_pickled(experiment), modules)
        except Exception as error:
            raise InputError(
                f"{experiment.name} cannot be sent to workers ({error}). Create that object inside the model, "
                "or move the model to a module of its own; workers=0 runs it in this process."
            ) from None

    def unpack(self) -> Experiment:
        """Load the model on a worker."""
        self.serve_imports()
        for module in self.modules:  # so that tracebacks show the model's lines
            linecache.cache[module.path] = (len(module.text), None, module.text.splitlines(True), module.path)
        return guarded("Loading the model on a worker", cloudpickle.loads, self.pickled)

    def serve_imports(self) -> None:
        """Make this model's modules the importable ones, in place of an earlier run's on the same worker."""
        _IMPORTER.serve(self.modules)


class _Pickler(cloudpickle.Pickler):
    """A cloudpickle pickler that keeps each function's file name, which cloudpickle drops and tracebacks need."""

    def reducer_override(self, obj: Any) -> Any:
        return (marshal.loads, (marshal.dumps(obj),)) if isinstance(obj, CodeType) else super().reducer_override(obj)


def _pickled(experiment: Experiment) -> bytes:
    _Pickler(file := io.BytesIO()).dump(experiment)
    return file.getvalue()


@contextlib.contextmanager
def _by_value(modules: tuple[Module, ...]) -> Iterator[None]:
    """Within this context, cloudpickle pickles by value those of the modules that are not installed."""
    already = cloudpickle.list_registry_pickle_by_value()
    names = [module.name for module in modules if not module.installed and module.name not in already]
    loaded = [sys.modules[name] for name in names if name in sys.modules]
    for module in loaded:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in loaded:
            cloudpickle.unregister_pickle_by_value(module)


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
        exec(compile(source.text, source.path, "exec", dont_inherit=True), module.__dict__)


_IMPORTER = _Importer()
