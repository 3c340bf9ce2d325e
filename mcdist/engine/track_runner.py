"""Bringing one track to its size or its tolerance: which blocks to compute next, and when to stop."""

import functools
import math
from dataclasses import replace

from mcdist.config.definition import Problem
from mcdist.config.limits import MAX_N
from mcdist.config.target import Target
from mcdist.engine.block_planner import BlockPlanner
from mcdist.engine.keeping import Keeping
from mcdist.engine.pilot_runner import PROFILE_CALL, SIZING, Costs, PilotRunner, Work, prepare, saved_calls
from mcdist.engine.retry_policy import pieces_to_retry
from mcdist.engine.stopping_rule import (
    StoppingDecision,
    check_tolerance,
    next_sized_test,
    next_test_size,
    size_limits,
    sized_horizon,
)
from mcdist.errors import Error
from mcdist.estimators.plan import PROVISIONAL, Plan
from mcdist.executors.subtasks import Outcome, block_subtask
from mcdist.methods.base import sizing
from mcdist.methods.chunks import Block
from mcdist.methods.estimates import point_estimates
from mcdist.methods.samples import kept_width
from mcdist.model.calls.faults import OutOfCalls
from mcdist.store.ledger import Point
from mcdist.store.track import Track

_MAX_SPECULATION = 8  # work may run ahead to this multiple of the next test's size, if the projection calls for it
_NEW_LANE_FACTOR = 8  # a sized lane that has not been timed is taken to be this much slower than the slowest that has
# A block lasts at least this long for each array element with a quantile sketch, which costs it a tenth of that.
_SECONDS_PER_SKETCH = 1e-3


def pilot_problem(track: Track, target: Target | None) -> Problem:
    """A track's problem as its pilot is given it: with the target, and the track's share of any budget."""
    max_calls = track.allowance[1] if track.allowance else math.inf
    return replace(track.problem, target=target or Target(), max_calls=max_calls)


class TrackRunner(PilotRunner):
    """Runs a track's pilot if it has no plan, then its blocks, and applies the stopping rule (stopping_rule.py).

    The samples of the point's other tracks count towards `target`. With no target, a damaged track is only brought
    back to its old size. If the runner gives up before the target is met, `shortfall` says why. Without `keeping`, no
    samples are kept.
    """

    def __init__(
        self, point: Point, track: Track, target: Target | None, costs: Costs, keeping: Keeping | None = None
    ) -> None:
        problem = pilot_problem(track, target)
        super().__init__(problem, functools.partial(prepare, problem), track.pilot, costs)
        self.point, self.track, self._target = point, track, target
        self._others = point.n - track.n  # the samples of the point's other tracks
        self._keeping, self._keep_limit = keeping, point.keep_limit(track) if keeping else 0
        self.decision: StoppingDecision | None = None
        self.shortfall: str | None = None
        self.computed = 0
        self.failed: tuple[Block, Error] | None = None  # the earliest block that failed
        self._sample_seconds: dict[int, float] = {}  # by `_timed_lane`
        self._shared_chunk_seconds: float | None = None  # a chunk's time without its large draws
        # Only runners of one group share draws. None means that this one never does.
        self._group: int | None = None if problem.definition.independent else 0
        self._works_ahead = True
        self._losses: dict[Block, int] = {}  # of the blocks that wait to be retried
        self.is_piloting = True
        if track.plan is not None and not self._outgrows(track.plan):
            self._pilot_finished(track.plan)

    def _outgrows(self, plan: Plan) -> bool:
        """Whether the plan is provisional, and was made for another target or budget, and this one is not yet met."""
        target, sized_for = self._target, plan.data.get(PROVISIONAL)
        if target is None or self._others or sized_for in (None, sizing(self.problem)):
            return False
        return not (self.track.n and self._is_met(target))

    def _begin_pilot(self) -> None:
        """Drop any saved results of a pilot that was sized otherwise, as is that of an earlier release."""
        saved, wanted = self.track.pilot, f"{sizing(self.problem)} {self.problem.max_calls}"
        if self.track.plan is not None:
            saved.setdefault(PROFILE_CALL, self.track.plan.profile)  # which its blocks were made with
        if self.problem.facts.kind == "independent" and saved.get(SIZING) != wanted:
            for key in saved.keys() - {PROFILE_CALL}:
                del saved[key]
                self.track.is_rewritten = True
            saved[SIZING] = wanted

    def _pilot_finished(self, result: Plan) -> None:
        """Freeze the track's plan, and start planning its blocks."""
        track, target, self.is_piloting = self.track, self._target, False
        if track.allowance and result is not track.plan:
            track.allowance = track.allowance[0], track.allowance[1] - saved_calls(track.pilot)
        track.adopt(result)
        self.problem = track.problem
        floor, cap = size_limits(track, target, self._others) if target else (track.reached, track.reached)
        first_test = track.n if target and track.method.sizes_lanes else None
        self._planner = BlockPlanner(track, floor, cap, first_test)
        self._width = kept_width(self.problem, result) if self._keep_limit else 0
        self._advance()

    @property
    def expected(self) -> float:
        """The point's expected final size. Infinite while that is unknown."""
        target = self._target
        if self.done:
            return self.point.n
        if self.is_piloting:
            return (target and target.n) or math.inf
        if target is None or not target.has_tolerance:
            return self._others + self._planner.floor
        if self.decision is None or self.decision.obstacle or self.decision.needed >= MAX_N:
            return math.inf
        return min(max(self.decision.needed, self._others + self._planner.next_test), self._others + self._planner.cap)

    @property
    def obstacle(self) -> str | None:
        """Why the tolerance looks out of reach. None until the point has used 1/128 of the default budget."""
        lasting = self.decision and 128 * self.point.n >= self._default_budget and not (self.done or self.is_piloting)
        return self.decision.obstacle if self.decision and lasting else None

    @property
    def _default_budget(self) -> int:
        return self.track.method.default_budget(self.problem, self.track.frozen_plan)

    def _advance(self) -> None:
        """Pool the blocks that are complete, and run each stopping test whose size has been reached."""
        track = self.track
        while not self.done:
            track.sure_to_reach = self._planner.next_test
            complete = track.complete(self._planner.next_test)
            if complete < self._planner.next_test:
                if self._planner.next_test == self._planner.floor:  # past the floor, pool only at test sizes
                    track.advance(complete)
                break
            track.advance(complete)
            self._decide()
        if not self.done and self.failed and not self._planner.has_work_before_failure():
            self._fail(self.failed[1])

    def _decide(self) -> None:
        """Run a stopping test, and then finish, give up, or move the next test and the horizon forward."""
        target, track = self._target, self.track
        if target is None:
            self.done = True
            return
        is_tested = track.n >= self._planner.floor and bool(track.n or self._others)
        if is_tested and self._is_met(target):
            self.done = True
            return
        if track.method.sizes_lanes:
            following = next_sized_test(self.point, track)
            is_last = following > self._planner.cap
        else:
            following, is_last = track.method.round_up(track.frozen_plan, track.n + 1), track.n >= self._planner.cap
        obstacle = self.decision and self.decision.obstacle
        unbudgeted = not (target.max_n or target.max_time or target.max_calls)
        if is_last and track.n and not is_tested and self._is_met(target):  # the budget has lowered the floor
            self.done = True
        elif is_last:
            reached_max_n = following + self._others > (target.max_n or MAX_N)
            budget = f"The budget of {target.max_n or MAX_N:,} samples ran out."
            self._give_up(budget if reached_max_n or not track.allowance else self._out_of_calls())
        elif obstacle and unbudgeted and self.point.n >= self._default_budget:
            self._give_up(f"The default budget of {self._default_budget:,} samples ran out; --max-n sets another.")
        elif track.method.sizes_lanes:
            self._plan_sized_lanes(following)
        else:
            self._plan_equal_lanes(unbudgeted)

    def _plan_equal_lanes(self, unbudgeted: bool) -> None:
        """Set the next test, and a horizon at the size that the last one projects."""
        track, planner, decision = self.track, self._planner, self.decision
        assert decision is not None
        planner.next_test = min(next_test_size(track, track.n + 1), planner.cap)
        wanted = decision.needed if not decision.obstacle else self._default_budget if unbudgeted else math.inf
        wanted = min(wanted - self._others, _MAX_SPECULATION * planner.next_test)
        if self._keeping and self._keep_limit > planner.next_test:
            wanted = min(wanted, planner.next_test + self._keeping.values_ahead // self._width - track.stride)
        planner.horizon = min(next_test_size(track, max(wanted, planner.next_test)), planner.cap)

    def _plan_sized_lanes(self, next_test: int) -> None:
        """Set the next test, and a horizon that goes only halfway, since the lanes' shares shift as the run goes."""
        track, planner, decision = self.track, self._planner, self.decision
        wanted = max(planner.floor, decision.needed if decision and not decision.obstacle else 0) / 2
        # Blocks that go unused would eat into a budget of calls.
        wanted = min(wanted, _MAX_SPECULATION * next_test) if self._works_ahead and not track.allowance else 0
        planner.next_test, planner.horizon = next_test, sized_horizon(track, next_test, wanted, planner.cap)

    def _is_met(self, target: Target) -> bool:
        """Whether the pooled samples meet the target.

        This checks only the method's own minimum size. The planner's floor enforces the larger `min_stopping_size`.
        """
        track, met = self.track, self.point.n >= (target.n or 0)
        if target.has_tolerance:
            estimates = point_estimates(self.point.problem, self.point.evidence(), target.confidence)
            self.decision = check_tolerance(estimates, target, track.method.rate)
            met = met and self.decision.met and self.point.n >= track.method.min_size(track.frozen_plan)
        return met

    def _out_of_calls(self) -> str:
        """The reason to give up when `max_calls` is spent."""
        max_calls = self._target and self._target.max_calls
        where = " in the pilot" if self.is_piloting else "" if self.point.n else " before the first sample"
        return f"The budget of {f'{max_calls:,} ' if max_calls else ''}calls ran out{where}; --max-calls sets another."

    def _fail(self, error: Error) -> None:
        if not isinstance(error, OutOfCalls):
            return super()._fail(error)
        if not self.is_piloting:
            self.track.advance(self.track.complete(self._planner.next_test))
        self._give_up(self._out_of_calls())

    def _give_up(self, reason: str) -> None:
        self.done, self.shortfall = True, self._explain(reason)

    def out_of_time(self, seconds: float | None) -> str | None:
        """Why the target is unmet at the deadline. None if it is met, and only the minimum size was not reached."""
        if self._target and self._target.has_tolerance and self.track.n and self._is_met(self._target):
            return None
        if self.is_piloting and self.track.pilot:
            return f"The time budget of {seconds:g} s ran out in the pilot. Resuming the run goes on from there."
        return self._explain(f"The time budget of {seconds:g} s ran out.")

    def _explain(self, reason: str) -> str:
        """Add to `reason` what the last stopping test found: its obstacle, or the size needed."""
        if self.decision and self.decision.obstacle:
            return f"{reason} {self.decision.obstacle}"
        if self.decision and not self.decision.met and self.decision.needed < MAX_N:
            return f"{reason} The tolerance needs about {self.decision.needed:.2g} samples."
        return reason

    def next_work(self, seconds: float) -> Work | None:
        """The next pilot call or, once there is a plan, a block of about `seconds`. None if none can start now."""
        if self.is_piloting:
            if self._round < 0:
                self._begin_pilot()
            work = super().next_work(seconds)
            if work or self.is_piloting:  # a pilot with no calls left ends here, and blocks can start at once
                return work
        return None if self.done else self.next_block(0, seconds)

    def next_block(self, chunks: int, seconds: float = 0.0) -> Work | None:
        """The next block, of at most about `chunks` or `seconds`, whichever is more. None if none can start now."""
        track, plan = self.track, self.track.frozen_plan
        seconds = max(seconds, _SECONDS_PER_SKETCH * len(plan.profile.element_grids))
        task_values, limit = self._keeping.task_values if self._keeping else 1, MAX_N
        if self._width * (self._keep_limit - self._planner.first_unplanned * track.stride) > task_values:
            limit = task_values // (self._width * track.stride)

        def max_chunks(first: Block) -> int:
            return max(1, min(max(chunks, int(1.5 * seconds / max(self._seconds_for(first), 1e-7))), limit))

        if (block := self._planner.next_block(max_chunks)) is None:
            return None
        kept = track.kept_in(block, self._keep_limit)
        previous = track.ending_at(block.lane, block.start) if track.method.sequential else None
        subtask = block_subtask(self.problem, track.frozen_plan, block, previous, kept)
        # A block that may go unused ends its task, so that little of such work is done while workers are few.
        load = 1.0 if self._planner.may_never_be_needed(block) else kept * self._width / task_values
        calls = track.method.block_size(plan, block) * len(self.problem.variants)
        expected = self._seconds_for(block._replace(short=0))
        return Work(self, block, subtask, expected, self._losses.pop(block, 0), load, calls)

    def requeue(self, work: Work) -> None:
        """Take back work that gave no result. A block that was lost repeatedly is split (retry_policy.py)."""
        if not isinstance(work.place, Block):
            return super().requeue(work)
        pieces = pieces_to_retry(work.place, work.losses)
        self._losses |= pieces
        self._planner.ended(work.place, pieces)

    def _timed_lane(self, block: Block) -> int:
        """The lane under which a block's speed is kept. Equal lanes cost the same, so they share lane 0."""
        return block.lane if self.track.method.sizes_lanes else 0

    def _seconds_for(self, block: Block) -> float:
        """A block's duration at the speed last measured here, or else at another point. Infinite if unknown."""
        lane = self._timed_lane(block)
        per_sample = self._sample_seconds.get(lane) or self._costs.get(f"lane {lane}", math.inf)
        if per_sample == math.inf and self._sample_seconds:
            per_sample = _NEW_LANE_FACTOR * max(self._sample_seconds.values())
        return per_sample * self.track.method.block_size(self.track.frozen_plan, block)

    def _chunk_cost(self) -> float:
        """The expected seconds for one chunk, where all are alike."""
        return self._seconds_for(Block(0, 0, 1))

    @property
    def peers(self) -> tuple | None:
        """What runners have in common if their blocks may share draws. None if this one's next block cannot."""
        if self._group is None or self.is_piloting or self.done or self._chunk_cost() == math.inf:
            return None
        plan = self.track.frozen_plan
        if self.track.method.sequential or plan.lanes > 1:
            return None
        return self._group, self.problem.seed, plan.method, plan.chunk_size

    def set_apart(self, for_good: bool) -> None:
        """Move to the next group, with the other runners that shared no draw; or, `for_good`, stop sharing."""
        self._group = None if for_good or self._group is None else self._group + 1
        self._shared_chunk_seconds = None

    @property
    def next_chunk(self) -> int:
        """Where the next block is likely to start."""
        return self._planner.next_chunk

    @property
    def shared_chunk_seconds(self) -> float:
        """The expected seconds for one chunk whose draws another point has made."""
        return self._shared_chunk_seconds or self._chunk_cost()

    def finish(self, work: Work, outcome: Outcome) -> None:
        """Take a block's summary or its error, and run any stopping test that it completes."""
        if not isinstance(block := work.place, Block):
            return super().finish(work, outcome)
        self._planner.ended(block)
        if not isinstance(outcome.value, Error):
            self.track.add(block, outcome.value)
            if self._keeping and block in self.track.rows:
                self._keeping.arrived += self.track.rows[block].size
            self.computed += outcome.value.n
            if not block.short:
                self._note_costs(work, outcome, block)
        elif self._planner.may_never_be_needed(block):
            self._planner.ended(block, [block])  # to fail again if its turn comes
            self._works_ahead, self._planner.horizon = False, self._planner.next_test
        elif self.failed is None or (block.start, block.lane) < (self.failed[0].start, self.failed[0].lane):
            # This counts only if the run needs the block: one past the stopping point must not change the end.
            self.failed, self._planner.failed_chunk = (block, outcome.value), block.start
        if block.start <= self.track.lane_chunks(self._planner.next_test)[block.lane]:
            self._advance()

    def _note_costs(self, work: Work, outcome: Outcome, block: Block) -> None:
        alone = outcome.seconds + (max(outcome.draws.saved, 0.0) if outcome.draws else 0.0)
        lane = self._timed_lane(block)
        self._sample_seconds[lane] = self._costs[f"lane {lane}"] = alone / outcome.value.n
        if outcome.draws and work.subtask.draws == "shared" and self._group is not None:
            self._shared_chunk_seconds = max(outcome.seconds - outcome.draws.drawing, alone / 100) / block.chunks

    def remaining_seconds(self) -> float:
        """The expected duration of the work up to the horizon that is not yet handed out."""
        if self.is_piloting:
            return super().remaining_seconds()
        shared = self._shared_chunk_seconds
        return sum(shared * block.chunks if shared else self._seconds_for(block) for block in self._planner.unplanned())
