"""The retry policy: how a lost task is run again, and how a model that crashes is told from a preempted worker.

1. The executor reports a task that gave no result as a `LostTask` (executors/base.py, executors/dask/dispatcher.py).
   A task that is only overdue never gets here: executors/dask/worker_registry.py repeats it on another worker.
2. `Driver` (driver.py) calls `RetryPolicy.after_loss` for each `Work` in the task. That counts a loss if a process
   died. Unless it returns a fault, the driver gives the work back to its runner, with `requeue`.
3. A pilot call goes back in its queue as it is (pilot_runner.py). A block goes through `pieces_to_retry`
   (track_runner.py) to the planner, which hands out retries before new blocks (block_planner.py). A block of several
   chunks is split after its second loss or its first crash, again and again until one chunk is left.
4. The driver sends work that has a loss as an isolated task of its own, which a worker runs in a child process
   (executors/worker/tasks.py, child_process.py). Preemption kills the worker too, whereas a crash kills only the
   child, and the worker reports it in `LostTask.crash`.

The model is held at fault, with a `ChunkFault` that its runner takes as the work's outcome, when one chunk or one pilot
call reaches either limit:

- `_MAX_CRASHES` crashes, since a child may be killed from outside too. Three are enough if the cause is one of
  `_MODEL_CAUSES`, if they span more than `_CRASH_SPAN_SECONDS`, or if the model was at fault for crashes before.
- `_MAX_LOSSES` losses. Some systems kill a whole batch job for its memory, so that no worker survives to report it.
"""

import time

from mcdist.engine.pilot_runner import Work
from mcdist.executors.base import LostTask
from mcdist.methods.base import ChunkFault
from mcdist.methods.chunks import Block

_MAX_CRASHES = 8
_CRASH_SPAN_SECONDS = 10.0
_MODEL_CAUSES = ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGILL", "memory")  # not caused from outside
_MAX_LOSSES = 20
_PIECES_AFTER_LOSS = 16


class RetryPolicy:
    """Counts the losses and crashes of each piece of work, and decides when to stop retrying it."""

    def __init__(self) -> None:
        self._crashes: dict[object, list[float]] = {}
        self._model_has_crashed = False

    def clear(self, work: Work) -> None:
        """Forget the crashes of work that has an outcome."""
        self._crashes.pop((work.owner, work.place), None)

    def after_loss(self, work: Work, lost: LostTask, alone: bool) -> ChunkFault | None:
        """Count a loss. Returns the model's fault once that is beyond doubt, and None if the work is to be retried.

        `alone` says that the task held no other work, so that a crash can be attributed to this one.
        """
        work.losses += lost.process_died
        if isinstance(work.place, Block) and work.place.chunks > 1:
            work.losses += bool(lost.crash)  # so that it is split at once
            return None
        if lost.crash and alone:
            times = self._crashes.setdefault((work.owner, work.place), [])
            times.append(time.monotonic())
            model_caused = any(cause in lost.crash for cause in _MODEL_CAUSES)
            conclusive = model_caused or self._model_has_crashed or times[-1] - times[0] > _CRASH_SPAN_SECONDS
            if len(times) >= (3 if conclusive else _MAX_CRASHES):
                self._model_has_crashed = True
                what = f"crashed its worker {len(times)} times in a row, {lost.crash}"
                return self._fault(work, what, "Look for a fault in compiled code, an exit, or a lack of memory.")
        if work.losses >= _MAX_LOSSES:
            advice = "It may need more memory than a worker has, or more time than a worker lives."
            return self._fault(work, f"lost its worker {work.losses} times in a row", advice)
        return None

    def _fault(self, work: Work, what: str, advice: str) -> ChunkFault:
        self.clear(work)
        fault = ChunkFault(f"{work.subtask.problem.definition.name} {what}", advice)
        fault.number = work.place.start if isinstance(work.place, Block) else 0
        return fault


def pieces_to_retry(block: Block, losses: int) -> dict[Block, int]:
    """The blocks that take the place of one that gave no result, each with the losses that it starts from.

    After its second loss a block is split. Smaller blocks lose less to the next preemption, and close in on a chunk
    that kills its worker.
    """
    if losses <= 1 or block.chunks == 1:
        return {block: losses}
    step = max(1, block.chunks // _PIECES_AFTER_LOSS)
    return {block._replace(start=block.start + i, chunks=step): 1 for i in range(0, block.chunks, step)}
