"""The models that this process has loaded and checked, by their run's key: on a worker, or in its child process."""

import contextlib
import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field

from mcdist.errors import Error
from mcdist.executors.subtasks import Outcome, run_subtasks
from mcdist.executors.tuning import single_threaded
from mcdist.model.experiment import Experiment
from mcdist.model.serialization import SerializedModel

_MAX_MODELS = 4
_LOCK = threading.Lock()


@dataclass
class CachedModel:
    """A model that has passed its check in this process.

    `copies` holds the unpacked copies that are not in use. Each thread takes one of its own, so that a model's globals
    are never shared.
    """

    model: bytes  # a pickled (SerializedModel, Replay)
    serialized: SerializedModel
    copies: list[Experiment] = field(default_factory=list)
    works_in_child: bool = True


CACHE: OrderedDict[str, CachedModel] = OrderedDict()


def load(key: str, model: bytes) -> tuple[str | None, float]:
    """Check a model against its replay, and cache it under `key` if it passes.

    Returns the reason to reject this process, or None, and how long the replay took.
    """
    serialized, replay = pickle.loads(model)
    cached, started = CachedModel(model, serialized), time.perf_counter()
    try:
        with _borrow_copy(cached) as experiment, single_threaded():
            difference = replay.difference(experiment)
    except Error as error:
        return f"the model fails there, though not in the driver: {error}", 0.0
    if difference:
        return f"there, {difference}", 0.0
    with _LOCK:
        CACHE[key] = cached
        while len(CACHE) > _MAX_MODELS:
            CACHE.popitem(last=False)
    return None, time.perf_counter() - started


def is_loaded(key: str) -> bool:
    return key in CACHE


def run_here(key: str, subtasks: bytes, seconds: float) -> bytes | None:
    """Run pickled subtasks in this process, and return their pickled outcomes. None if the model is not cached."""
    if (cached := CACHE.get(key)) is None:
        return None
    with _borrow_copy(cached) as experiment:
        outcomes: list[Outcome] = run_subtasks(experiment, pickle.loads(subtasks), seconds)
    return pickle.dumps(outcomes)


@contextlib.contextmanager
def _borrow_copy(cached: CachedModel) -> Iterator[Experiment]:
    """Lend a copy of the model that no other thread is using."""
    with _LOCK:
        cached.serialized.serve_imports()
        experiment = cached.copies.pop() if cached.copies else cached.serialized.unpack()
    try:
        yield experiment
    finally:
        cached.copies.append(experiment)
