"""What runs where the model is: a task of a few jobs, each a call on the model at one point."""

import functools
import time
from typing import Any, NamedTuple

from mcdist.engine.tuning import single_threaded, tune_allocator
from mcdist.errors import Error
from mcdist.methods import METHODS
from mcdist.methods.plan import Block, Call, Model, Plan
from mcdist.methods.residuals import with_residuals
from mcdist.model.experiment import Experiment
from mcdist.model.problem import Problem
from mcdist.model.profile import Profile, profile
from mcdist.stats.summary import Summary


class Job(NamedTuple):
    problem: Problem
    profile: Profile | None
    call: Call


class Outcome(NamedTuple):
    """A job's result, or the `Error` that it raised."""

    value: Any
    seconds: float


def profile_call() -> Call:
    return functools.partial(_profile)


def block_job(problem: Problem, plan: Plan, block: Block, previous: Summary | None = None) -> Job:
    return Job(problem, plan.profile, functools.partial(_run_block, plan, block, previous))


def run_jobs(experiment: Experiment, jobs: list[Job], seconds: float) -> list[Outcome]:
    """Run jobs in order. If they take far longer than the `seconds` expected, the rest are left undone."""
    tune_allocator()
    outcomes: list[Outcome] = []
    with single_threaded():
        deadline = time.perf_counter() + 2 * seconds
        for job in jobs:
            started = time.perf_counter()
            if outcomes and started > deadline:
                break
            try:
                value = job.call(Model(experiment, job.problem, job.profile))
            except Error as error:
                value = error
            outcomes.append(Outcome(value, time.perf_counter() - started))
    return outcomes


def run_job(experiment: Experiment, job: Job) -> Any:
    """Run one job here and now, and raise its error."""
    value = run_jobs(experiment, [job], 0)[0].value
    if isinstance(value, Error):
        raise value
    return value


def _profile(model: Model) -> Profile:
    return with_residuals(model, profile(model.experiment, model.problem))


def _run_block(plan: Plan, block: Block, previous: Summary | None, model: Model) -> Summary:
    return METHODS[plan.method].run_block(model, plan, model.problem.seed, block, previous)
