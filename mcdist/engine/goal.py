"""Bringing one track to its size or its tolerance: which blocks to compute next, and when to stop."""

import functools
import math
from collections.abc import Iterator

from mcdist.engine.kernel import Outcome, block_job
from mcdist.engine.piloting import Costs, Piloting, Work, prepare
from mcdist.engine.stopping import STOP_BITS, Verdict, judge, least_size, stop_from
from mcdist.errors import Error
from mcdist.methods.plan import Block, Plan
from mcdist.model.limits import MAX_N
from mcdist.model.target import Target
from mcdist.stats.summary import aligned_runs
from mcdist.store.ledger import Point
from mcdist.store.track import HISTORY_BITS, Track, cell_size

# How far past the next look work may run, on the word of a projection.
_MOST_SPECULATION = 8
_PIECES_AFTER_LOSS = 16


class Goal(Piloting):
    """`target` counts the point's other tracks too. With None, the track is only mended back to its old size."""

    def __init__(self, point: Point, track: Track, target: Target | None, costs: Costs) -> None:
        super().__init__(track.problem, functools.partial(prepare, track.problem), track.pilot, costs)
        self.point, self.track, self._target = point, track, target
        self._others = point.n - track.n
        self.verdict: Verdict | None = None
        self.shortfall: str | None = None
        self.computed = 0
        self.failed: tuple[Block, Error] | None = None  # the earliest block that failed
        self._chunk_seconds: float | None = None
        self._running: set[Block] = set()
        self._again: list[Work] = []
        if track.plan is not None:
            self._piloted(track.plan)

    def _piloted(self, result: Plan) -> None:
        track, target = self.track, self._target
        track.plan = result
        track.pilot.clear()
        self._floor, self._cap = self._sizes(target) if target else (track.owed, track.owed)
        self._look = self._horizon = self._floor
        self._cursors = [track.split(track.n)[0]] * result.lanes
        self._held = [block for block in track.blocks if not block.short and block.start >= self._cursors[0]]
        self._advance()

    def _sizes(self, target: Target) -> tuple[int, int]:
        """The size that is wanted whatever the tolerance says, and the size that the budget allows."""
        track, method, plan = self.track, self.track.method, self.track.frozen_plan
        cap = method.round_down(plan, max((target.max_n or MAX_N) - self._others, 0))
        cap = max(cap, track.n, 0 if self._others else method.round_up(plan, 1))
        floor = method.round_up(plan, max((target.n or 0) - self._others, 0))
        least = least_size(plan, target) - self._others
        if target.has_tolerance and max(floor, track.n) < least:
            floor = stop_from(track, least)
        return min(max(floor, track.n), cap), cap

    @property
    def expected(self) -> float:
        """The point's size at the end, as far as is known."""
        target = self._target
        if self.done:
            return self.point.n
        if self.track.plan is None:
            return (target and target.n) or math.inf
        if target is None or not target.has_tolerance:
            return self._others + self._floor
        if self.verdict is None or self.verdict.obstacle:
            return math.inf
        return min(max(self.verdict.needed, self._others + self._look), self._others + self._cap)

    @property
    def obstacle(self) -> str | None:
        """What stands in the target's way, once it has stood for long enough to be worth saying."""
        lasting = self.verdict and 128 * self.point.n >= self._patience and not self.done
        return self.verdict.obstacle if self.verdict and lasting else None

    @property
    def _patience(self) -> int:
        return self.track.method.patience(self.problem, self.track.frozen_plan)

    def _advance(self) -> None:
        """Pool what is complete, and test the rule at each look that has been reached."""
        track = self.track
        while not self.done:
            complete = track.complete(self._look)
            if complete < self._look:
                if self._look == self._floor:  # past the floor, only looks are pooled
                    track.advance(complete)
                break
            track.advance(complete)
            self._decide()
        if not self.done and self.failed and not self._can_progress():
            self._fail(self.failed[1])

    def _decide(self) -> None:
        target, track = self._target, self.track
        if target is None:
            self.done = True
            return
        met = self._is_met(target)
        obstacle = self.verdict and self.verdict.obstacle
        unbudgeted = target.max_n is None and target.max_time is None
        if met:
            self.done = True
        elif track.n >= self._cap:
            self._give_up(f"The budget of {target.max_n or MAX_N:,} samples ran out.")
        elif obstacle and unbudgeted and self.point.n >= self._patience:
            self._give_up(f"The default budget of {self._patience:,} samples ran out; --max-n sets another.")
        else:
            assert self.verdict is not None
            self._look = min(stop_from(track, track.n + 1), self._cap)
            wanted = self.verdict.needed if not obstacle else self._patience if unbudgeted else math.inf
            wanted = min(wanted - self._others, _MOST_SPECULATION * self._look)
            self._horizon = min(stop_from(track, max(wanted, self._look)), self._cap)

    def _is_met(self, target: Target) -> bool:
        """Test the rule on what is pooled. The floor, not this test, holds a run to its full least size."""
        track, met = self.track, self.point.n >= (target.n or 0)
        if target.has_tolerance:
            self.verdict = judge(self.point.estimates(target.confidence), target, track.method.rate)
            met = met and self.verdict.met and self.point.n >= track.method.least(track.frozen_plan)
        return met

    def _give_up(self, reason: str) -> None:
        self.done, self.shortfall = True, self.explain(reason)

    def out_of_time(self, seconds: float | None) -> str | None:
        """Why the target is unmet at the deadline. None if it is met, and only the least size was still to come."""
        if self._target and self._target.has_tolerance and self.track.n and self._is_met(self._target):
            return None
        return self.explain(f"The time budget of {seconds:g} s ran out.")

    def explain(self, reason: str) -> str:
        if self.verdict and self.verdict.obstacle:
            return f"{reason} {self.verdict.obstacle}"
        if self.verdict and not self.verdict.met:
            return f"{reason} The tolerance needs about {self.verdict.needed:.2g} samples."
        return reason

    def next_work(self, seconds: float) -> Work | None:
        if self.track.plan is None:
            work = super().next_work(seconds)
            if work or self.track.plan is None:
                return work
        if self.done:
            return None
        for work in self._again:
            if self._may_start(work.place):  # type: ignore[arg-type]
                self._again.remove(work)
                return self._issue(work.place, work.losses)  # type: ignore[arg-type]
        cost = self._cost()
        for block in self._candidates(1 if cost == math.inf else max(1, int(1.5 * seconds / max(cost, 1e-7)))):
            if self._may_start(block):
                self._cursors[block.lane] += 0 if block.short else block.chunks
                return self._issue(block)
        return None

    def _cost(self) -> float:
        return self._chunk_seconds or self._costs.get("sample", math.inf) * self.track.frozen_plan.chunk_size

    def _issue(self, block: Block, losses: int = 0) -> Work:
        track = self.track
        previous = track.ending_at(block.lane, block.start) if track.method.sequential else None
        self._running.add(block)
        job = block_job(self.problem, track.frozen_plan, block, previous)
        return Work(self, block, job, self._cost() * block.chunks, losses)

    def _may_start(self, block: Block) -> bool:
        if self.failed and block.start >= self.failed[0].start:
            return False
        waits = self.track.method.sequential and block.start > 0
        return not waits or self.track.ending_at(block.lane, block.start) is not None

    def _candidates(self, most_chunks: int) -> Iterator[Block]:
        """The next block of each lane, furthest behind first; then any short last chunks."""
        track = self.track
        for lane in sorted(range(len(self._cursors)), key=self._cursors.__getitem__):
            while self._cursors[lane] < track.split(self._horizon)[0]:
                start = self._cursors[lane]
                stop = start + self._room(start)
                if held := track.largest_at(lane, start, stop):
                    self._cursors[lane] += held.chunks
                    continue
                later = (block.start for block in self._held if block.lane == lane and block.start > start)
                yield Block(lane, *next(aligned_runs(start, min(stop, start + most_chunks, *later))))
                break
        for size in {self._look, self._horizon}:
            chunks, short = track.split(size)
            for lane in range(len(self._cursors) if short else 0):
                block = Block(lane, chunks, 1, short)
                taken = block in track.blocks or block in self._running or any(w.place == block for w in self._again)
                if not taken and self._cursors[lane] >= chunks:
                    yield block

    def _room(self, start: int) -> int:
        """How many chunks a block from `start` may hold without hiding a size that the run may stop at."""
        floor, cap = self.track.split(self._floor)[0], self.track.split(self._cap)[0]
        if start >= floor:
            size = cell_size(start, STOP_BITS)
            return min(size - start % size, cap - start)
        size = cell_size(start, HISTORY_BITS)
        return min(size - start % size, floor - start) if self.track.keeps_history else floor - start

    def finish(self, work: Work, outcome: Outcome) -> None:
        if not isinstance(block := work.place, Block):
            return super().finish(work, outcome)
        self._running.discard(block)
        if not isinstance(outcome.value, Error):
            self.track.blocks[block] = outcome.value
            self.computed += outcome.value.n
            if not block.short:
                self._chunk_seconds = outcome.seconds / block.chunks
                self._costs["sample"] = outcome.seconds / outcome.value.n
        elif self.failed is None or (block.start, block.lane) < (self.failed[0].start, self.failed[0].lane):
            # This counts only if the run needs the block: one past the stopping point must not change the end.
            self.failed = block, outcome.value
        if block.start <= self.track.split(self._look)[0]:
            self._advance()
        return None

    def give_back(self, work: Work) -> None:
        if not isinstance(block := work.place, Block):
            return super().give_back(work)
        self._running.discard(block)
        # Smaller blocks lose less to the next preemption, and close in on a chunk that kills its worker.
        step = max(1, block.chunks // _PIECES_AFTER_LOSS) if work.losses > 1 else block.chunks
        for start in range(block.start, block.start + block.chunks, step):
            losses = work.losses if step == block.chunks else 1
            self._again.append(Work(self, block._replace(start=start, chunks=step), work.job, 0, losses))
        self._again.sort(key=lambda each: each.place.start)  # type: ignore[union-attr]
        return None

    def _can_progress(self) -> bool:
        """Whether any block before the failed one is still to come."""
        assert self.failed is not None
        limit = self.failed[0].start
        pending = [*self._running, *(work.place for work in self._again)]
        return any(block.start < limit for block in pending) or min(self._cursors) < limit  # type: ignore[union-attr]

    def remaining_seconds(self) -> float:
        if self.track.plan is None:
            return super().remaining_seconds()
        left = sum(max(self.track.split(self._horizon)[0] - cursor, 0) for cursor in self._cursors)
        return left and left * self._cost()
