"""Saying once, in a long run that goes mostly on draws, that the fast generator exists."""

import math
import time
from collections.abc import Callable, Sequence

from mcdist.compiled.loading import has_numba
from mcdist.engine.pilot_runner import Work
from mcdist.errors import install_advice
from mcdist.executors.subtasks import Outcome
from mcdist.methods.chunks import Block

_LONG_SECONDS = 30.0
_SETTLING_SECONDS = 3.0  # by then the rate is known
_MIN_SHARE = 0.5


class DrawAdvice:
    """Times the draws of one task once a run turns out to be long, and calls `notice` if they take most of it."""

    def __init__(self, notice: Callable[[str], None], max_time: float | None) -> None:
        self._notice, self._max_time, self._started = notice, max_time or math.inf, time.monotonic()
        self._is_long = self._is_settled = False

    def expect(self, seconds_left: float) -> None:
        """Take the latest forecast. Where the end is unknown, only the time so far counts."""
        elapsed = time.monotonic() - self._started
        total = min(elapsed + (seconds_left if seconds_left < math.inf else 0), self._max_time)
        self._is_long = elapsed >= _SETTLING_SECONDS and total > _LONG_SECONDS

    def before(self, works: Sequence[Work]) -> None:
        """Have a task's draws timed, if the run is long and none has been judged. Shared ones are always timed."""
        for work in works if self._is_long and not self._is_settled else ():
            if isinstance(work.place, Block) and work.subtask.draws == "own":
                work.subtask = work.subtask._replace(draws="timed")

    def after(self, outcomes: Sequence[Outcome]) -> None:
        """Judge the first timed task of a long run, by its large draws of the laws that the fast generator compiles."""
        timed = [(outcome.draws.compilable, outcome.seconds) for outcome in outcomes if outcome.draws]
        if self._is_settled or not (self._is_long and timed):
            return
        self._is_settled = True
        share = sum(drawing for drawing, _ in timed) / max(sum(seconds for _, seconds in timed), 1e-9)
        if share > _MIN_SHARE:
            self._notice(
                f"Drawing random numbers takes {share:.0%} of this run's time. A new run with --generator fast may "
                f"be quicker, and would draw other numbers.{'' if has_numba() else ' ' + install_advice('fast')}"
            )
