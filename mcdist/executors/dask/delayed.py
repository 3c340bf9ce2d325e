"""Subtasks as a lazy `dask.delayed` graph. Everything travels as bytes, so the scheduler needs no mcdist."""

import functools
import pickle
import uuid
from collections.abc import Callable
from typing import Any

from mcdist.executors.subtasks import Subtask, run_subtask
from mcdist.model.experiment import Experiment
from mcdist.model.serialization import SerializedModel


def delayed_subtasks(model: SerializedModel, subtasks: list[Subtask], finish: Callable[..., Any]) -> Any:
    """A `dask.delayed` that runs each subtask as a task of its own, and whose value is `finish(*their results)`."""
    import dask

    name = f"mcdist-{uuid.uuid4().hex}"
    pickled = dask.delayed(pickle.dumps(model), name=f"{name}-model", traverse=False)
    compute = dask.delayed(_compute)
    tasks = [compute(pickled, pickle.dumps(subtask), dask_key_name=(name, i)) for i, subtask in enumerate(subtasks)]
    return dask.delayed(_finish)(pickle.dumps(finish), *tasks, dask_key_name=f"{name}-run")


def _compute(model: bytes, subtask: bytes) -> Any:
    return run_subtask(_unpacked(model), pickle.loads(subtask))


@functools.lru_cache(maxsize=1)
def _unpacked(model: bytes) -> Experiment:
    """The model, unpacked once for all the tasks that a process runs."""
    return pickle.loads(model).unpack()


def _finish(finish: bytes, *results: Any) -> Any:
    return pickle.loads(finish)(*results)
