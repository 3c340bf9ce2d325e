"""One session of a driver: it takes a run from its present ledger to its target, and saves along the way."""

import math
import time
from collections import deque
from collections.abc import Callable

from mcdist.config.definition import hang_advice
from mcdist.config.target import Target
from mcdist.config.values import describe
from mcdist.engine.budget import share_out
from mcdist.engine.draws.advice import DrawAdvice
from mcdist.engine.driver import Driver
from mcdist.engine.keeping import Keeping
from mcdist.engine.pilot_runner import Costs, PilotRunner
from mcdist.engine.progress import Listener, Progress
from mcdist.engine.stopping_rule import slowest, targeted
from mcdist.engine.track_runner import TrackRunner
from mcdist.errors import Error, InputError, ModelError
from mcdist.executors.overdue import Overdue
from mcdist.methods.base import ChunkFault
from mcdist.methods.estimates import point_estimates
from mcdist.portability import shell_word
from mcdist.stats.estimate import Estimate
from mcdist.store.backends.base import Backend, name_of
from mcdist.store.credentials import scrubbed
from mcdist.store.ledger import Ledger, Point

_COMMIT_SECONDS = 2.0
_MAX_COMMIT_SECONDS = 10.0
_UPDATE_SECONDS = 0.25
_RATE_SAMPLES = 80  # the rate is measured over this many of the latest reports
_MAX_NAMED_FAILURES = 5


class Session:
    """Drives a runner for each point, calls `commit` at intervals, and reports to the listener.

    Between commits, `write_samples` is called whenever many kept samples have come. `target_checked` is true once a
    first result has shown that the target's outputs and interval exist.
    """

    def __init__(
        self,
        ledger: Ledger,
        driver: Driver,
        commit: Callable[[], None],
        write_samples: Callable[[], None],
        listener: Listener,
        backend: Backend | None,
    ) -> None:
        self._ledger, self._driver, self._commit, self._listener = ledger, driver, commit, listener
        self._store, self.keeping = name_of(backend), Keeping(ledger, backend, listener.alert)
        self._write_samples = write_samples
        self._runners: list[TrackRunner] = []
        self._next_commit = time.monotonic() + _COMMIT_SECONDS / 2
        self._commit_seconds = deque([0.0], maxlen=3)
        self._next_update, self._report_seconds = 0.0, deque([0.0], maxlen=3)
        self._counts: deque[tuple[float, int]] = deque(maxlen=_RATE_SAMPLES)
        self._obstacle_reported = False
        if ledger.record.definition.generator == "sfc64":
            driver.advice = DrawAdvice(listener.notice, ledger.record.target.max_time)
        self._initial_n = sum(point.n for point in ledger.points)
        self.target_checked = self._initial_n > 0
        if not ledger.record.target.timeout:  # which deals with a call that hangs
            driver.on_overdue = lambda late: listener.alert(self._describe_overdue(late))

    def run(self) -> None:
        """Recompute any lost blocks, bring each point to the target, and set the status. Raises if a point failed."""
        ledger, target = self._ledger, self._ledger.record.target
        costs: Costs = {}
        for point in ledger.points:
            point.failure = point.shortfall = None
        damaged = [(point, track) for point in ledger.points for track in point.tracks if track.n < track.reached]
        mending = [TrackRunner(point, track, None, costs, self.keeping) for point, track in damaged]
        in_time = self._drive(mending)
        if in_time and not any(runner.error or runner.shortfall for runner in mending):
            if target.max_calls:
                share_out(ledger, self._unfinished(), self._driver.count)
            self._drive(
                [TrackRunner(point, point.active_track, target, costs, self.keeping) for point in ledger.points]
            )
        self._check_target()
        stuck = self._driver.stuck() if not all(runner.done for runner in self._runners) else []
        causes = {late.task.tag[late.subtask].owner: self._describe_overdue(late) for late in reversed(stuck)}
        for runner in self._runners:
            timed_out = None if runner.done else runner.out_of_time(target.max_time)
            runner.point.shortfall = runner.shortfall or (
                timed_out and f"{timed_out} {causes.get(runner, '')}".rstrip()
            )
        errors = self._record_errors()
        short = any(point.shortfall for point in ledger.points)
        ledger.status = "failed" if errors else "budget-exhausted" if short else "complete"
        if errors:
            raise self._combine_errors(errors)

    def has_no_work(self) -> bool:
        """Whether every point has met the target already."""
        is_whole = not any(track.unkept for point in self._ledger.points for track in point.tracks)
        return is_whole and not self._unfinished()

    def _unfinished(self) -> list[Point]:
        """The points that have not met the target."""
        target = self._ledger.record.target
        runners = (TrackRunner(point, point.active_track, target, {}) for point in self._ledger.points)
        return [runner.point for runner in runners if not runner.done or runner.shortfall]

    def _describe_overdue(self, late: Overdue) -> str:
        """Name a chunk that takes far too long, and say how to get past it."""
        work, record = late.task.tag[late.subtask], self._ledger.record
        where = describe({name: work.subtask.problem.point.get(name) for name in record.swept})
        chunk, block = late.chunk, work.place
        if chunk is None and block.chunks == 1 == len(late.task.tag):
            chunk = block.start
        which = f"A chunk from {block.start} on, whose worker does not answer," if chunk is None else f"Chunk {chunk}"
        return (
            f"{which}{where and f' at {where}'} is overdue: it has run for {late.seconds:.0f} s, and no later chunk is "
            f"pooled until it ends. If {record.definition.name} can hang, {hang_advice(record.definition)}"
        )

    def _drive(self, runners: list[TrackRunner]) -> bool:
        self._runners = runners
        try:
            return self._driver.drive(runners, self._tick)
        finally:
            self._ledger.calls = self._driver.count.spent
            self._pass_on_notices()

    def _pass_on_notices(self) -> None:
        for message in self._driver.executor.notices() if self._driver.executor else ():
            self._listener.alert(message)

    def _tick(self, answered: set[PilotRunner]) -> None:
        """Between the driver's waits: check the target, and report progress and commit if those are due."""
        self._ledger.calls = self._driver.count.spent
        self._check_target()
        self._report_obstacle(answered)
        self._watch_rows(answered)
        now = time.monotonic()
        if now >= self._next_update:
            self._report(now)
            self._report_seconds.append(time.monotonic() - now)
            # One slow report, as when it imports SciPy, must not hold up the next.
            self._next_update = now + max(_UPDATE_SECONDS, 50 * min(self._report_seconds))
        if now >= self._next_commit:
            self.keeping.arrived = 0
            self._record_errors()
            began = time.monotonic()
            self._commit()
            self._commit_seconds.append(time.monotonic() - began)
            # No tasks are sent during a commit, so a store that is slow every time gets fewer of them.
            gap = min(max(_COMMIT_SECONDS, 10 * min(self._commit_seconds)), _MAX_COMMIT_SECONDS)
            self._next_commit = time.monotonic() + gap
        elif self.keeping.needs_writing:
            self.keeping.arrived = 0
            self._write_samples()

    def _watch_rows(self, answered: set[PilotRunner]) -> None:
        """Announce the size of the kept samples as a tolerance reveals it. With no store, refuse too many."""
        runner = next((runner for runner in answered if isinstance(runner, TrackRunner) and runner.track.n), None)
        if self._ledger.record.definition.keep and runner and self._driver.executor:
            self.keeping.window, profile = self._driver.executor.window, runner.track.frozen_plan.profile
            if runner.expected < math.inf:
                self.keeping.expect(profile, runner.expected, is_certain=False)
            if self._store is None:
                self.keeping.expect(profile, runner.point.n, is_certain=True)

    def _check_target(self) -> None:
        if not self.target_checked and (point := next((point for point in self._ledger.points if point.n), None)):
            check_target(self._ledger, point)
            self.target_checked = True

    def _report_obstacle(self, answered: set[PilotRunner]) -> None:
        """Tell the user, once, that the tolerance may be out of reach.

        This is checked as results arrive, and not in `_report`, since a fast run can fit between two reports.
        """
        obstacles = (runner.obstacle for runner in answered if isinstance(runner, TrackRunner))
        if not self._obstacle_reported and (obstacle := next(filter(None, obstacles), None)):
            self._obstacle_reported = True
            self._listener.notice(f"The tolerance may be out of reach: {obstacle}")

    def _report(self, now: float) -> None:
        """Send the progress to the listener, and put its figures in the lease."""
        executor, running = self._driver.executor, [runner for runner in self._runners if not runner.done]
        assert executor is not None
        self._pass_on_notices()
        computed = sum(runner.computed for runner in self._runners)
        if not computed:
            self._counts.clear()
        if not self._counts or computed != self._counts[-1][1]:
            self._counts.append((now, computed))
        since, before = self._counts[0]

        def estimate() -> Estimate | None:
            point = next((runner.point for runner in running if runner.point.n), None)
            target = self._ledger.record.target
            return slowest(_estimates(point, target), target) if point else None

        expected = [runner.expected for runner in self._runners]
        known = [n for n in expected if n < math.inf]
        total = sum(known) * len(expected) / len(known) if known else math.inf
        progress = Progress(
            n=int(max(min(self._initial_n + computed, total), sum(runner.point.n for runner in self._runners))),
            pooled=sum(runner.point.n for runner in self._runners),
            expected=total,
            rate=(computed - before) / (now - since) if now > since else 0.0,
            points_done=len(self._runners) - len(running),
            points=len(self._runners),
            workers=executor.slots,
            piloting=any(runner.track.pilot and runner.is_piloting for runner in running),
            calls=self._driver.count.spent,
            estimate=estimate,
        )
        self._listener.update(progress)
        if self._driver.advice:
            self._driver.advice.expect((progress.expected - progress.n) / progress.rate if progress.rate else 0.0)
        self._ledger.update_lease(lambda lease: lease.report(progress.figures()))

    def _record_errors(self) -> list[tuple[int, Error]]:
        """Note each failed point's error in the ledger. Returns those errors, with their points' indices."""
        places = {id(point): index for index, point in enumerate(self._ledger.points)}
        errors = [(places[id(runner.point)], runner) for runner in self._runners if runner.error]
        located = [(index, self._locate_error(runner, index)) for index, runner in errors]
        for index, error in located:
            self._ledger.points[index].failure = scrubbed(str(error))
        return located

    def _locate_error(self, runner: TrackRunner, index: int) -> Error:
        """The runner's error, with its point and, if a chunk failed, the command that reproduces it."""
        error, record = runner.error, self._ledger.record
        assert error is not None
        swept = describe(record.points[index])
        if not isinstance(error, ChunkFault) or runner.failed is None:
            kind = type(error) if isinstance(error, InputError) else ModelError
            return kind(f"At {swept}: {error}") if swept else error
        error.offset = runner.point.offset(runner.track)
        flags = f"--chunk {error.number}" + (f" --point {index}" if len(record.points) > 1 else "")
        flags += f" --lane {runner.failed[0].lane}" if runner.failed[0].lane else ""
        advice = f"To reproduce it: mcdist verify {shell_word(self._store)} {flags}" if self._store else ""
        located = ModelError(str(error.at(f"chunk {error.number}" + (f", at {swept}" if swept else ""), advice)))
        located.__cause__ = error.__cause__
        return located

    def _combine_errors(self, errors: list[tuple[int, Error]]) -> Error:
        """The one error to raise for all the points that failed."""
        first, points = errors[0][1], self._ledger.record.points
        if len(errors) == len(points) and (len(points) == 1 or isinstance(first, InputError)):
            return first
        names = "; ".join(describe(points[index]) for index, _ in errors[:_MAX_NAMED_FAILURES])
        more = "; ..." if len(errors) > _MAX_NAMED_FAILURES else ""
        return ModelError(f"{len(errors)} of {len(points)} points failed ({names}{more}); the rest are kept. {first}")


def check_target(ledger: Ledger, point: Point) -> None:
    """Refuse a target that names an estimate, or an interval, that the run does not have."""
    target = ledger.record.target
    if target.outputs or target.interval != "auto":
        targeted(_estimates(point, target), target)
    if ledger.record.definition.baseline is None and any(name.endswith("-baseline") for name in target.outputs):
        raise InputError("A difference from the baseline needs a baseline. Name one with --baseline NAME=VALUE.")


def _estimates(point: Point, target: Target) -> list[Estimate]:
    return point_estimates(point.problem, point.evidence(), target.confidence)
