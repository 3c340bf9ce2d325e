"""Sending a model to workers that cannot see its files."""

import contextlib
import hashlib
import linecache
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CodeType, SimpleNamespace
from typing import Any

import cloudpickle

from mcdist.errors import InputError
from mcdist.model.calls.faults import guarded
from mcdist.model.calls.global_generators import RANDOM
from mcdist.model.code.sources import Module, Sources
from mcdist.model.experiment import Experiment, is_supervised
from mcdist.model.shipping.blob import Blob
from mcdist.model.shipping.importer import IMPORTER, publish
from mcdist.model.shipping.pickler import ModelPickler
from mcdist.model.shipping.process_state import ProcessState

_PACK_LOCK = threading.Lock()
_ALIGNMENT = 64


@dataclass(frozen=True)
class SerializedModel:
    """The pickled model, with the data that it read on import, and its modules' text for later imports.

    Attributes
    ----------
    blob, spans
        The pickle, and after it the memory of the large arrays; and where each of those starts and ends.
    is_by_value
        False if a worker must build the model by importing its module.
    needs_process, uses_globals
        Whether the model must have a process to itself; and whether it draws from global generators.
    """

    blob: Blob
    spans: tuple[tuple[int, int], ...]
    modules: tuple[Module, ...]
    is_by_value: bool
    needs_process: bool
    uses_globals: bool

    @classmethod
    def pack(cls, experiment: Experiment, sources: Sources) -> "SerializedModel":
        """Pickle the model, with the user's modules by value if they allow it, and else by reference."""
        modules = tuple(module for module in sources.modules.values() if module.name != "__main__")
        setup = experiment.setup
        # Dask's own threads draw from `random`.
        needs_process = setup.needs_process or is_supervised(experiment) or RANDOM in setup.seeded
        state = ProcessState.of_this_process(sources, with_handlers=setup.needs_process)
        # A model that catches errors returns other values if warnings are raised as errors.
        needs_process |= state.makes_errors and "except" in sources.code

        def packed(is_by_value: bool) -> "SerializedModel":
            # A module that loads a C library may also set it up, which only importing that module repeats.
            pickled = _pickled((experiment, state), with_libraries=not is_by_value)
            return cls(*pickled, modules, is_by_value, needs_process, bool(setup.seeded))

        try:
            with _PACK_LOCK, _by_value(modules):
                return packed(True)
        except OSError as error:
            raise InputError(
                f"{experiment.name} and its data cannot be written to {tempfile.gettempdir()} for the workers: "
                f"{error.strerror}. Set TMPDIR to a folder that has room."
            ) from None
        except Exception:
            pass  # Something in it resists pickling, such as a lock; the worker can build its own on import.
        try:
            return packed(False)
        except Exception as error:
            raise InputError(
                f"{experiment.name} cannot be sent to workers ({error}). Create that object inside the model; or, if "
                "it is no parameter, at the top of a module that holds the model and that you import. With "
                "--workers 0 the model runs in this process."
            ) from None

    def unpack(self) -> tuple[Experiment, Callable[[], None]]:
        """Load a copy of the model on a worker.

        Also returns a function for a process that the model has to itself: it lets `multiprocessing` pickle the
        model's functions, and gives it the driver's `ProcessState`.
        """
        self.serve_imports()
        for module in self.modules:  # so that tracebacks show the model's lines
            linecache.cache[module.path] = (len(module.text), None, module.text.splitlines(True), module.path)
        memory = self.blob.private_copy() if self.spans else memoryview(b"")
        unpickler = pickle.Unpickler(self.blob.stream(), buffers=[memory[start:stop] for start, stop in self.spans])
        (experiment, state), by_value = guarded(
            "Loading the model on a worker", lambda: (unpickler.load(), unpickler.load())
        )

        def take_process() -> None:
            publish(by_value, state.script)
            state.apply()

        return experiment, take_process

    def serve_imports(self) -> None:
        """Make this model's modules the importable ones, in place of an earlier run's on the same worker."""
        IMPORTER.serve(self.modules)

    def state_digest(self, copy: Experiment) -> bytes:
        """A hash of all that would be sent of an unpacked copy. It changes if a call leaves anything behind there."""
        hashed = hashlib.sha256()
        with _PACK_LOCK, _by_value(self.modules):
            pickler = _StatePickler(SimpleNamespace(write=hashed.update))
            pickler.dump([copy.code(), copy.setup.objects])
        for buffer in pickler.buffers:
            hashed.update(buffer.raw())
        return hashed.digest()


class _StatePickler(ModelPickler):
    def reducer_override(self, obj: Any) -> Any:
        # The marshalled form of code depends on reference counts.
        return (str, (obj.co_name,)) if isinstance(obj, CodeType) else super().reducer_override(obj)


def _pickled(parts: tuple[Experiment, ProcessState], with_libraries: bool) -> tuple[Blob, tuple[tuple[int, int], ...]]:
    pickler = ModelPickler(blob := Blob(), with_libraries)
    pickler.dump(parts)
    pickler.dump(list(pickler.by_value))
    spans = []
    for buffer in pickler.buffers:
        blob.write(bytes(-blob.size % _ALIGNMENT))
        spans.append((blob.size, blob.size + blob.write(buffer)))
    return blob, tuple(spans)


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
