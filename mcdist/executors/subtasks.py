"""What runs where the model is: the subtasks of a task, each a pilot call or a block at one point."""

import functools
import time
from typing import Any, NamedTuple

from mcdist.config.definition import Problem
from mcdist.errors import Error
from mcdist.estimators.plan import Plan
from mcdist.estimators.residuals import with_residuals
from mcdist.executors.tuning import single_threaded, tune_allocator
from mcdist.methods import METHODS
from mcdist.methods.base import ChunkFault
from mcdist.methods.chunks import Block, BoundModel, PilotCall
from mcdist.model.experiment import Experiment
from mcdist.model.profile import Profile, profile
from mcdist.stats.summary import Summary


class Subtask(NamedTuple):
    """One call on the model at one point. `profile` is None for the call that makes the profile."""

    problem: Problem
    profile: Profile | None
    call: PilotCall


class Outcome(NamedTuple):
    """A subtask's result, or the `Error` that it raised, and how long it took."""

    value: Any
    seconds: float


def profile_call() -> PilotCall:
    """The call that profiles the model, with which every pilot starts."""
    return functools.partial(_profile)


def block_subtask(problem: Problem, plan: Plan, block: Block, previous: Summary | None = None) -> Subtask:
    """The subtask that computes a block. A sequential method continues from `previous`, the block before it."""
    return Subtask(problem, plan.profile, functools.partial(_run_block, plan, block, previous))


def run_subtasks(experiment: Experiment, subtasks: list[Subtask], seconds: float) -> list[Outcome]:
    """Run subtasks in order. Once they have taken twice the `seconds` expected, the rest are left undone."""
    tune_allocator()
    outcomes: list[Outcome] = []
    with single_threaded():
        deadline = time.perf_counter() + 2 * seconds
        for subtask in subtasks:
            started = time.perf_counter()
            if outcomes and started > deadline:
                break
            try:
                value = subtask.call(BoundModel(experiment, subtask.problem, subtask.profile))
            except Error as error:
                value = error
            outcomes.append(Outcome(value, time.perf_counter() - started))
    return outcomes


def run_subtask(experiment: Experiment, subtask: Subtask) -> Any:
    """Run one subtask in this process, and return its result or raise its error."""
    value = run_subtasks(experiment, [subtask], 0)[0].value
    if isinstance(value, ChunkFault):
        raise value.at(f"chunk {value.number}") from value.__cause__
    if isinstance(value, Error):
        raise value
    return value


def _profile(model: BoundModel) -> Profile:
    return with_residuals(model.experiment, model.problem, profile(model.experiment, model.problem))


def _run_block(plan: Plan, block: Block, previous: Summary | None, model: BoundModel) -> Summary:
    return METHODS[plan.method].run_block(model, plan, model.problem.seed, block, previous)
