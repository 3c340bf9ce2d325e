"""Subtasks as a lazy `dask.delayed` graph. Everything travels as bytes, so the scheduler needs no mcdist."""

import functools
import pickle
import threading
import uuid
from collections.abc import Callable
from typing import Any

from mcdist.errors import ModelError
from mcdist.executors.subtasks import Subtask
from mcdist.executors.worker.child_process import Crashed, child_for
from mcdist.executors.worker.model_cache import CachedModel
from mcdist.model.shipping.serialization import SerializedModel

_LOADING = threading.Lock()


def delayed_subtasks(model: SerializedModel, subtasks: list[Subtask], finish: Callable[..., Any]) -> Any:
    """A `dask.delayed` that runs each subtask as a task of its own, and whose value is `finish(*their results)`."""
    import dask

    name = f"mcdist-{uuid.uuid4().hex}"
    pickled = dask.delayed(pickle.dumps(model), name=f"{name}-model", traverse=False)
    compute = dask.delayed(_compute)
    tasks = [compute(pickled, pickle.dumps([subtask]), dask_key_name=(name, i)) for i, subtask in enumerate(subtasks)]
    return dask.delayed(_finish)(pickle.dumps(finish), *tasks, dask_key_name=f"{name}-run")


def _compute(pickled: bytes, subtask: bytes) -> Any:
    """Run a subtask. A model that cannot share its process gets a child, unless it has the main thread here."""
    with _LOADING:
        model = _cached(pickled)
    outcomes = None
    if model.only_in_child and threading.current_thread() is not threading.main_thread():
        try:
            outcomes = child_for(model).run(subtask, 0)
        except Crashed as crash:
            raise ModelError(
                f"The model crashed its process {crash}. Run it with mc.run, which names the chunk."
            ) from None
    return pickle.loads(outcomes or model.run(subtask, 0))[0].result()


@functools.lru_cache(maxsize=1)
def _cached(pickled: bytes) -> CachedModel:
    """The model, loaded once for all the tasks that a process runs."""
    serialized = pickle.loads(pickled)
    return CachedModel(
        uuid.uuid4().hex, serialized, None, only_in_child=serialized.needs_process or serialized.uses_globals
    )


def _finish(finish: bytes, *results: Any) -> Any:
    return pickle.loads(finish)(*results)
