"""What Dask runs on a worker. Models and results travel as bytes, which the scheduler never opens."""

import threading
from typing import Any

from mcdist.executors.dask_internals import has_a_core_per_thread, hidden_from_profiler
from mcdist.executors.worker.child_process import Crashed, call_in_child
from mcdist.executors.worker.model_cache import CACHE, load, run_here
from mcdist.model.fingerprint import library_versions

_IN_PROCESS = threading.Lock()  # held by the one thread that runs a model in the worker's own process


def admit(key: str, versions: dict[str, str], model: bytes, in_child: bool) -> dict[str, Any]:
    """Check that this worker gives the driver's numbers, and keep the model under `key`.

    Only built-in types come and go, since the driver may be of another version.
    """
    here = library_versions()
    differing = [name for name in versions if here.get(name) != versions[name]]
    note = "; ".join(f"it has {name} {here.get(name)}, and the driver has {versions[name]}" for name in differing)
    # Releases that differ in their first two numbers may draw other streams, or read code differently.
    if any(name == "mcdist" or here[name].split(".")[:2] != versions[name].split(".")[:2] for name in differing):
        return {"rejection": note}
    if in_child:
        try:
            call_in_child(key, model, None)
        except Crashed as crash:
            return {"rejection": f"the model crashes there {crash} (in the probe chunk), though not in the driver"}
    rejection, seconds = load(key, model)
    return {"rejection": rejection and rejection + (note and f" ({note})"), "differences": note, "seconds": seconds}


def run_task(key: str, subtasks: bytes, seconds: float, isolated: bool) -> bytes | str | None:
    """Run pickled subtasks on the model cached under `key`, in this process or in a child.

    Returns the pickled outcomes; or, as text, how the model crashed; or None if this worker lacks the model.
    """
    if (cached := CACHE.get(key)) is None:
        return None
    with hidden_from_profiler():
        in_process = not isolated and _IN_PROCESS.acquire(blocking=False)
        try:
            # Threads that have a core each use child processes, so that they share no interpreter lock.
            if not in_process and cached.works_in_child and (isolated or has_a_core_per_thread()):
                if (outcomes := call_in_child(key, cached.model, (subtasks, seconds))) is not None:
                    return outcomes
                cached.works_in_child = False  # it needs something that was set up in the worker, as by a preload
            return run_here(key, subtasks, seconds)
        except Crashed as crash:
            return str(crash)
        finally:
            if in_process:
                _IN_PROCESS.release()
