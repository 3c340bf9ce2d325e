"""Pilots that store nothing: comparing methods and models, and projecting the cost of a target."""

import contextlib
import functools
import math
from dataclasses import dataclass, replace
from typing import Any

from mcdist.engine.cluster import Placement
from mcdist.engine.goal import Goal
from mcdist.engine.launch import Launch
from mcdist.engine.piloting import Costs, Piloting
from mcdist.engine.signals import Signals, Stopped
from mcdist.engine.stopping import judge, least_size, stop_from
from mcdist.engine.tuning import single_threaded
from mcdist.errors import Error
from mcdist.methods import AUTO, METHODS
from mcdist.methods.auto import Candidate
from mcdist.methods.base import ChunkFault
from mcdist.methods.plan import Plan
from mcdist.model.target import Target
from mcdist.stats.estimate import Estimate

_PROJECTED_POINTS = 64
_PILOT_CHUNKS = 8


@dataclass(frozen=True)
class Need:
    """What one point would take to reach a target."""

    n: float  # infinite if the tolerance looks out of reach
    cpu_seconds: float
    obstacle: str | None


def need(estimates: list[Estimate], plan: Plan, target: Target) -> Need:
    """Projected from pilot estimates. Sobol' points are taken to converge as n^-0.75; often they do better."""
    method, pilot = METHODS[plan.method], estimates[0]
    n, obstacle = float(target.n or 0), None
    if target.has_tolerance:
        rate = (method.rate + 0.5) / 2
        verdict = judge(estimates, target, rate)
        obstacle = verdict.obstacle
        n = max(n, least_size(plan, target), math.inf if obstacle else verdict.needed)
    n = method.round_up(plan, math.ceil(n)) if n < math.inf else n
    return Need(n, n * pilot.cpu_seconds / pilot.n, obstacle)


def survey(launch: Launch, placement: Placement) -> tuple[list[Candidate], Candidate, int]:
    """Every method's trial at the first point, the one that `auto` would run, and the workers used."""
    problem = launch.ledger.points[0].tracks[0].problem
    pilot = Piloting(problem, functools.partial(AUTO.survey, problem), {}, {})
    workers = drive_pilots(launch, placement, [pilot])
    return pilot.result, AUTO.best(problem, pilot.result), workers


def project(launch: Launch, placement: Placement) -> tuple[list[tuple[list[Estimate], Need]], int]:
    """Pilot estimates and needs at up to 64 evenly spaced points, and the workers used."""
    target, costs = launch.ledger.record.target, Costs()
    points = launch.ledger.points[:: -(-len(launch.ledger.points) // _PROJECTED_POINTS)]
    workers = drive_pilots(launch, placement, [_Pilot(point, point.tracks[0], target, costs) for point in points])
    found = [point.estimates(target.confidence) for point in points]
    return [
        (each, need(each, point.tracks[0].frozen_plan, target)) for each, point in zip(found, points, strict=True)
    ], workers


class _Pilot(Goal):
    def _piloted(self, result: Plan) -> None:
        self.track.plan = result
        size = stop_from(self.track, max(_PILOT_CHUNKS * self.track.stride, self.track.method.least(result) / 2))
        self._target = Target(n=size)
        super()._piloted(result)


def drive_pilots(launch: Launch, placement: Placement, goals: list[Any]) -> int:
    launch.ledger.record = replace(launch.ledger.record, target=replace(launch.ledger.record.target, max_time=None))
    with Signals() as signals, single_threaded(), launch.driver(placement, signals) as driver:
        with contextlib.suppress(Stopped):
            driver.drive(goals, lambda _: None)
        workers = driver.pool.slots if driver.pool else 1
    signals.pass_on()
    error: Error | None = next((goal.error for goal in goals if goal.error), None)
    if error is not None:
        raise error.at(f"chunk {error.number}") if isinstance(error, ChunkFault) else error
    return max(workers, 1)
