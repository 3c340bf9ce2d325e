"""What runs where the model is: the subtasks of a task, each a pilot call or a block at one point."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeVar

from mcdist.compiled.loading import load_numba, require_numba
from mcdist.config.definition import Problem
from mcdist.errors import Error
from mcdist.estimators.plan import Plan
from mcdist.estimators.residuals import with_residuals
from mcdist.estimators.tallies import FAILURES, LATE_LABELS
from mcdist.executors.tuning import single_threaded, tune_allocator
from mcdist.methods import METHODS
from mcdist.methods.base import ChunkFault
from mcdist.methods.chunks import Block, BoundModel, PilotCall
from mcdist.methods.samples import run_keeping
from mcdist.model.calls.faults import OutOfCalls
from mcdist.model.calls.global_generators import generators_of
from mcdist.model.calls.monitor import LimitReached, current_monitor
from mcdist.model.calls.underflow import underflow_ignored
from mcdist.model.experiment import Experiment
from mcdist.model.profile import Profile, profile
from mcdist.stats.summary import Summary, merge_all
from mcdist.store.credentials import scrubbed
from mcdist.streams.sharing import MAX_BYTES, DrawCache, DrawTimes

T = TypeVar("T")


class Subtask(NamedTuple):
    """One call on the model at one point. `profile` is None for the call that makes the profile."""

    problem: Problem
    profile: Profile | None
    call: PilotCall
    max_calls: float = math.inf  # the evaluations after which it ends in `OutOfCalls`
    draws: Literal["own", "timed", "shared"] = "own"  # large ones may be timed, or also shared within the task


class Outcome(NamedTuple):
    """A subtask's result, or the `Error` that it raised, how long it took, and its number of evaluations.

    It has `draws` if those were timed or shared.
    """

    value: Any
    seconds: float
    calls: int = 0
    draws: DrawTimes | None = None

    def result(self) -> Any:
        """Return the result, or raise the error."""
        if isinstance(self.value, ChunkFault):
            raise self.value.at(f"chunk {self.value.number}") from self.value.__cause__
        if isinstance(self.value, Error):
            raise self.value
        return self.value


def profile_call() -> PilotCall:
    """The call that profiles the model, with which every pilot starts."""
    return functools.partial(_profile)


def block_subtask(
    problem: Problem, plan: Plan, block: Block, previous: Summary | None = None, kept: int = 0
) -> Subtask:
    """The subtask that computes a block, and the rows of its first `kept` samples.

    A sequential method continues from `previous`, the block before it.
    """
    return Subtask(problem, plan.profile, functools.partial(_run_block, plan, block, previous, kept))


def call_here(experiment: Experiment, work: Callable[[Experiment], T]) -> T:
    """Do the work in this thread, with BLAS held to one thread, and with the global generators put back afterwards."""
    if experiment.setup.is_fast:
        require_numba()  # for the probe and the replay too, which do not go through `run_subtasks`
    with single_threaded(), underflow_ignored():
        try:
            return generators_of(experiment).run(functools.partial(work, experiment))
        except LimitReached:
            raise OutOfCalls from None


def run_subtasks(subtasks: list[Subtask], seconds: float, experiment: Experiment) -> list[Outcome]:
    """Run subtasks in order, as work for a `Host`. After twice the `seconds` expected, the rest are left undone."""
    tune_allocator()
    if experiment.setup.is_fast:
        load_numba()
        generators_of(experiment).watch_imported()
    outcomes: list[Outcome] = []
    deadline, monitor = time.perf_counter() + 2 * seconds, current_monitor()
    cache = DrawCache(MAX_BYTES if subtasks and subtasks[0].draws == "shared" else 0)
    with contextlib.closing(cache):
        for index, subtask in enumerate(subtasks):
            started, counted = time.perf_counter(), monitor.evaluations
            if outcomes and started > deadline:
                break
            monitor.enter_subtask(index)
            draws = None if subtask.draws == "own" else DrawTimes()
            with contextlib.nullcontext() if draws is None else cache.serving(draws):
                value = _result(subtask, experiment)
            outcomes.append(Outcome(value, time.perf_counter() - started, monitor.evaluations - counted, draws))
    monitor.enter_subtask(0)
    return outcomes


def _result(subtask: Subtask, experiment: Experiment) -> Any:
    """A subtask's result, or its error."""
    monitor = current_monitor()
    counted = monitor.evaluations
    for _ in range(2):  # again, on fresh copies, if the model turns out to change its parameters
        model = BoundModel(experiment, subtask.problem, subtask.profile)
        try:
            with monitor.allowing(subtask.max_calls - (monitor.evaluations - counted)):
                value = subtask.call(model)
        except Error as error:
            value = error
        except LimitReached:
            value = OutOfCalls()
        if not model.changed_parameters():
            break
    return value


def _profile(model: BoundModel) -> Profile:
    def at(problem: Problem) -> Profile:
        return with_residuals(model.experiment, problem, profile(model.experiment, problem))

    return METHODS[model.problem.definition.method].probed(model.problem, at)


def _run_block(plan: Plan, block: Block, previous: Summary | None, kept: int, model: BoundModel) -> Summary:
    if kept:
        summary = run_keeping(METHODS[plan.method], model, plan, block, kept)
    else:
        summary = METHODS[plan.method].run_block(model, plan, model.problem.seed, block, previous)
    failed = merge_all([caller.failed for caller in model.callers])
    failed = replace(failed, examples={kind: scrubbed(text) for kind, text in failed.examples.items()})
    tallies = {FAILURES: failed, LATE_LABELS: model.callers[0].counted_labels}
    return replace(summary, parts=summary.parts | {name: tally for name, tally in tallies.items() if tally})
