"""Telling a model that crashes from a worker that was preempted.

Work that was lost with a worker runs again in a child process of another. Preemption takes the worker too, whereas
a crash leaves it alive to tell. A block that crashes is split until one chunk is left.
"""

import time

from mcdist.engine.pilot_runner import Work
from mcdist.executors.base import LostTask
from mcdist.methods.base import ChunkFault
from mcdist.methods.chunks import Block

# A child may be killed from outside too, so one chunk must crash this often, or thrice over this long.
_MAX_CRASHES = 8
_MAX_SECONDS = 10.0
_FAULTS = ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGILL", "memory")  # nobody else's doing
# Some systems kill a whole job for its memory, so that no worker ever lives to tell.
_MAX_LOSSES = 20
_PIECES_AFTER_LOSS = 16


class RetryPolicy:
    def __init__(self) -> None:
        self._crashes: dict[object, list[float]] = {}
        self._model_has_crashed = False

    def clear(self, work: Work) -> None:
        self._crashes.pop((work.owner, work.place), None)

    def after_loss(self, work: Work, lost: LostTask, alone: bool) -> ChunkFault | None:
        """Count the loss. Gives the model's fault once that is beyond doubt; until then, the work is to be retried."""
        work.losses += lost.process_died
        if isinstance(work.place, Block) and work.place.chunks > 1:
            work.losses += bool(lost.crash)  # so that it is split at once
            return None
        if lost.crash and alone:
            times = self._crashes.setdefault((work.owner, work.place), [])
            times.append(time.monotonic())
            plain = (
                self._model_has_crashed or times[-1] - times[0] > _MAX_SECONDS or any(x in lost.crash for x in _FAULTS)
            )
            if len(times) >= (3 if plain else _MAX_CRASHES):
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
