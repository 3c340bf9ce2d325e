"""What Dask runs on a worker. Models and results travel as bytes, which the scheduler never opens."""

import pickle
import threading
from dataclasses import replace
from typing import Any

from mcdist.executors.dask_internals import has_a_core_per_thread, hidden_from_profiler, worker_threads
from mcdist.executors.worker.child_process import Crashed, child_for
from mcdist.executors.worker.model_cache import CACHE, CachedModel, keep
from mcdist.model.calls.monitor import Monitor, Position, current_monitor
from mcdist.model.fingerprint import library_versions
from mcdist.model.shipping.blob import Blob

_ARRIVING: dict[str, Blob] = {}
_RUNNING: dict[tuple[str, int], Monitor] = {}
_IN_PROCESS = threading.Lock()  # held by the one thread that runs a model in the worker's own process


def receive(key: str, start: int, piece: bytes) -> None:
    """Take the piece of a large model's bytes that begins at `start`. `admit` brings the last."""
    if start == 0:
        _ARRIVING[key] = Blob()
    if (blob := _ARRIVING.get(key)) is not None and blob.size == start:  # Dask may run a task twice
        blob.write(piece)


def admit(key: str, versions: dict[str, str], header: bytes, last: tuple[int, bytes], in_child: bool) -> dict[str, Any]:
    """Check that this worker gives the driver's numbers, and keep the model under `key`.

    `header` is the pickled (SerializedModel, Replay) less its blob, and `last` is the last piece of that. Only built-in
    types come and go, since the driver may be of another version.
    """
    receive(key, *last)
    blob, here = _ARRIVING.pop(key, Blob()), library_versions()
    differing = [name for name in versions if here.get(name) != versions[name]]
    note = "; ".join(f"it has {name} {here.get(name)}, and the driver has {versions[name]}" for name in differing)
    # Releases that differ in their first two numbers may draw other streams, or read code differently.
    if any(name == "mcdist" or here[name].split(".")[:2] != versions[name].split(".")[:2] for name in differing):
        return {"rejection": note}
    serialized, replay = pickle.loads(header)
    model = CachedModel(key, replace(serialized, blob=blob), replay)
    try:
        rejection, seconds = _check(model, in_child)
    except Crashed as crash:
        return {"rejection": f"the model crashes there {crash} (in the probe chunk), though not in the driver"}
    if not rejection:
        keep(model)
    return {"rejection": rejection and rejection + (note and f" ({note})"), "differences": note, "seconds": seconds}


def _check(model: CachedModel, may_crash: bool) -> tuple[str | None, float]:
    """Find where the model gives the driver's numbers, in this process or in a child, and note that in `model`."""
    serialized = model.serialized
    model.only_in_child = serialized.needs_process or (serialized.uses_globals and worker_threads() > 1)
    if model.only_in_child or may_crash:
        found = child_for(model).check()
        if model.only_in_child and not found[0]:
            return found
        # It may need something that was set up in the worker, as by a preload.
        model.only_in_child, model.works_in_child = False, not found[0]
        return model.check()
    if not (found := model.check())[0]:
        return found
    model.only_in_child = True  # it may need the main thread, for a reason that its own code does not show
    in_child = child_for(model).check()
    return found if in_child[0] else in_child


def run_task(key: str, number: int, subtasks: bytes, seconds: float, isolated: bool) -> bytes | str | None:
    """Run pickled subtasks on the model cached under `key`, in this process or in a child. `number` is the task's.

    Returns the pickled outcomes; or, as text, how the model crashed; or None if this worker lacks the model.
    """
    if (model := CACHE.get(key)) is None:
        return None
    with hidden_from_profiler():
        in_process = not (isolated or model.only_in_child) and _IN_PROCESS.acquire(blocking=False)
        try:
            # Threads that have a core each use child processes, so that they share no interpreter lock.
            if not in_process and model.works_in_child and (isolated or model.only_in_child or has_a_core_per_thread()):
                child = child_for(model)
                _RUNNING[key, number] = child.monitor
                if (outcomes := child.run(subtasks, seconds)) is not None:
                    return outcomes
                model.works_in_child = False  # it needs something that was set up in the worker, as by a preload
            _RUNNING[key, number] = current_monitor()
            return model.run(subtasks, seconds)
        except Crashed as crash:
            return str(crash)
        finally:
            _RUNNING.pop((key, number), None)
            if in_process:
                _IN_PROCESS.release()


def position(key: str, number: int) -> Position | None:
    """Where a running task has got to. This runs in the worker's event loop, beside the task."""
    monitor = _RUNNING.get((key, number))
    return monitor.position() if monitor else None
