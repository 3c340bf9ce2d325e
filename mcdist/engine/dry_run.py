"""Pilots that store nothing: comparing methods and models, and projecting the cost of a target."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcdist.config.target import Target
from mcdist.engine.budget import share_out
from mcdist.engine.launch import Launch
from mcdist.engine.pilot_runner import Costs, PilotRunner
from mcdist.engine.stopping_rule import check_tolerance, min_stopping_size
from mcdist.engine.track_runner import TrackRunner, pilot_problem
from mcdist.errors import InputError
from mcdist.estimators.plan import Plan
from mcdist.executors.call_count import CallCount
from mcdist.executors.placement import Placement
from mcdist.executors.signals import Interrupted, Signals
from mcdist.executors.tuning import single_threaded
from mcdist.invocation import worded
from mcdist.methods import AUTO, METHODS
from mcdist.methods.auto.candidates import Candidate
from mcdist.methods.base import ChunkFault
from mcdist.methods.estimates import point_estimates
from mcdist.methods.rare.base import is_pilot_limited
from mcdist.stats.estimate import Estimate, Value

_MAX_POINTS = 64
_MIN_CHUNKS = 8


@dataclass(frozen=True)
class Requirement:
    """The samples and the CPU time that one point would take to reach a target."""

    n: float  # infinite if the tolerance looks out of reach
    cpu_seconds: float
    obstacle: str | None


def requirement(estimates: list[Estimate], plan: Plan, target: Target) -> Requirement:
    """Project from pilot estimates what the target would take.

    Sobol' points are taken to converge as n^-0.75; often they do better.
    """
    method, pilot = METHODS[plan.method], estimates[0]
    n, obstacle = float(target.n or 0), None
    if target.has_tolerance:
        rate = (method.rate + 0.5) / 2
        if method.rare_events and not (plan.data["direct"] or is_pilot_limited(plan)):
            # So few weighted samples often warn, yet their error shows roughly what is needed.
            estimates = [replace(item, warnings=[]) if np.any(item.stderr) else item for item in estimates]
        if method.sizes_lanes:  # a longer run narrows the rest of the interval to about the sampling error's part
            estimates = [replace(item, ci=_within(item, 4 * item.stderr)) for item in estimates]
        decision = check_tolerance(estimates, target, rate)
        obstacle = decision.obstacle and worded(decision.obstacle)
        n = max(n, min_stopping_size(plan, target), math.inf if obstacle else decision.needed)
    n = method.round_up(plan, math.ceil(n)) if n < math.inf else n
    return Requirement(n, n * pilot.cpu_seconds / pilot.n, obstacle)


def _within(estimate: Estimate, reach: Value) -> tuple[Value, Value]:
    return np.maximum(estimate.ci[0], estimate.value - reach), np.minimum(estimate.ci[1], estimate.value + reach)


def run_trials(launch: Launch, placement: Placement) -> tuple[list[Candidate], Candidate, int]:
    """Try every method at the first point. Returns the candidates, `auto`'s choice and the number of workers."""
    ledger, pilots = launch.ledger, list[PilotRunner]()

    def runners(count: CallCount) -> list[PilotRunner]:
        share_out(ledger, ledger.points, count)
        problem = pilot_problem(track := ledger.points[0].tracks[0], ledger.record.target)
        pilots.append(PilotRunner(problem, functools.partial(AUTO.compare, problem), track.pilot, {}))
        return pilots

    workers = drive_pilots(launch, placement, runners)
    candidates, best = pilots[0].result
    return candidates, best, workers


def project(launch: Launch, placement: Placement) -> tuple[list[tuple[list[Estimate], Requirement]], int]:
    """Run pilots at up to 64 evenly spaced points.

    Returns the estimates and the requirement of each of those points, and the number of workers used.
    """
    target, costs = launch.ledger.record.target, Costs()
    points = launch.ledger.points[:: -(-len(launch.ledger.points) // _MAX_POINTS)]

    def runners(count: CallCount) -> list[PilotRunner]:
        share_out(launch.ledger, launch.ledger.points, count)  # the shares that the run would have
        return [_ProjectionRunner(point, point.tracks[0], target, costs) for point in points]

    workers = drive_pilots(launch, placement, runners)
    if not all(point.n for point in points):
        raise InputError(f"The budget of {target.max_calls or 0:,} calls ran out in the pilot. Raise --max-calls.")
    found = [point_estimates(point.problem, point.evidence(), target.confidence) for point in points]
    plans = [point.tracks[0].frozen_plan for point in points]
    return [(row, requirement(row, plan, target)) for row, plan in zip(found, plans, strict=True)], workers


class _ProjectionRunner(TrackRunner):
    """Runs a track's pilot and then, in place of its target, just enough chunks for a first estimate."""

    def _pilot_finished(self, result: Plan) -> None:
        method, stride = METHODS[result.method], result.chunk_size * result.lanes
        min_size = max(_MIN_CHUNKS * stride, method.min_size(result) / 2)
        min_size = result.profile.min_n if method.sizes_lanes else min_size  # by when their shares have settled
        # Under a budget, the point of a dry run is to spend little of it.
        self._target = Target(n=math.ceil(min(min_size, max(self.problem.budget / 8, 1))))
        super()._pilot_finished(result)

    def _is_met(self, target: Target) -> bool:
        """Whether the run is large enough, and has no warning that a little more work would clear."""
        if not ((is_met := super()._is_met(target)) and self.track.method.sizes_lanes):
            return is_met
        estimates = point_estimates(self.problem, self.point.evidence(), target.confidence)
        return not any(warning._will_clear for estimate in estimates for warning in estimate.warnings)


def drive_pilots(launch: Launch, placement: Placement, make_runners: Callable[[CallCount], list[PilotRunner]]) -> int:
    """Drive some runners to their end, with no time limit, and raise the first error. Returns the number of workers."""
    launch.ledger.record = replace(launch.ledger.record, target=replace(launch.ledger.record.target, max_time=None))
    with Signals() as signals, single_threaded(), launch.driver(placement, signals) as driver:
        runners = make_runners(driver.count)
        with contextlib.suppress(Interrupted):
            driver.drive(runners, lambda _: None)
        workers, launch.ledger.calls = driver.executor.slots if driver.executor else 1, driver.count.spent
    signals.pass_on()
    if error := next((runner.error for runner in runners if runner.error), None):
        raise error.at(f"chunk {error.number}") if isinstance(error, ChunkFault) else error
    return max(workers, 1)
