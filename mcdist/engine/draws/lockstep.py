"""Keeping a sweep's points in step, so that one task computes the same block at many of them, and draws it once.

No choice made here changes a result: `streams/sharing.py` reuses a draw only where it would come out the same.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from mcdist.engine.pilot_runner import PilotRunner
from mcdist.engine.track_runner import TrackRunner
from mcdist.errors import Error
from mcdist.executors.subtasks import Outcome
from mcdist.stats.summary import floor_power
from mcdist.streams.sharing import MAX_BYTES

_MAX_POINTS = 128
_BLOCK_SECONDS = 0.03  # a block has a fixed cost of about a millisecond, which shorter ones would feel
_MIN_TASK_SECONDS = 0.15  # even where others are shorter, since a task with few points shares little
_BLOCK_BYTES = MAX_BYTES // 3  # which leaves room for a map's inputs, and for the points whose calls differ
_MIN_SAVING = 0.05  # of a task's time
_JUDGED_SECONDS = 0.02  # shorter blocks are mostly fixed cost, or on a busy machine waiting, whatever sharing saves


class Step(NamedTuple):
    """Runners whose next blocks start at the same chunk, and the most chunks that those should have."""

    runners: list[TrackRunner]
    chunks: int
    seconds: float  # that the task should last


def next_step(ready: Sequence[PilotRunner], seconds: float) -> Step | None:
    """The task of about `seconds` for those of the first runner's peers that are furthest behind; None without any."""
    if not isinstance(first := ready[0], TrackRunner) or (key := first.peers) is None:
        return None
    front = itertools.islice(ready, _MAX_POINTS)
    peers = [runner for runner in front if isinstance(runner, TrackRunner) and runner.peers == key]
    if len(peers) == 1:
        return None
    seconds = max(seconds, _MIN_TASK_SECONDS)
    start, *ahead = sorted({runner.next_chunk for runner in peers})
    behind = [runner for runner in peers if runner.next_chunk == start]
    cost = max(sum(runner.shared_chunk_seconds for runner in behind) / len(behind), 1e-7)
    if cost > seconds:  # such a model spends its time on other things than draws, and needs every worker
        return None
    plan = first.track.frozen_plan
    fitting = _BLOCK_BYTES / (8 * max(plan.profile.draws, 1) * plan.chunk_size) if len(behind) > 1 else math.inf
    wanted = max(seconds / len(behind), _BLOCK_SECONDS) / cost
    # Those behind stop where the next ones are, and then go on with them.
    chunks = floor_power(min(1.5 * wanted, fitting, ahead[0] - start if ahead else math.inf))
    tasks = math.ceil(len(behind) / max(2, 1.5 * seconds / (chunks * cost)))
    return Step(behind[: math.ceil(len(behind) / tasks)], chunks, seconds)


def regroup(runners: Sequence[PilotRunner], outcomes: Sequence[Outcome]) -> None:
    """After a shared task, set apart the runners that shared no draw. If it saved too little, all stop sharing."""
    draws = [outcome.draws for outcome in outcomes if outcome.draws and not isinstance(outcome.value, Error)]
    if not 1 < len(draws) == len(outcomes):
        return
    # The quickest block is the one that no import, compilation or other process has held up.
    saved, seconds = sum(max(times.saved, 0) for times in draws), min(outcome.seconds for outcome in outcomes)
    is_slight = seconds > _JUDGED_SECONDS and saved < _MIN_SAVING * seconds * len(draws)
    is_futile = is_slight or not any(times.has_shared for times in draws)
    for runner, times in zip(runners, draws, strict=False):
        assert isinstance(runner, TrackRunner)
        if is_futile or not times.has_shared:
            runner.set_apart(for_good=is_futile)
