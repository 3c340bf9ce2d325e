"""Giving a loop of no fixed length enough inputs, and finding the period of a one-replication model's."""

import contextlib
import json
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot, sized
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.rare.fitting.tilt import first_tilt
from mcdist.methods.rare.intermediate_levels import Climb, find_levels
from mcdist.methods.rare.score import ObservedGenerator, score_dimension, with_turns
from mcdist.methods.rare.sizes import PilotSizes
from mcdist.methods.steered import dimension, parsed_trace
from mcdist.model.calls.faults import ModelFault
from mcdist.stats.codec import Array
from mcdist.streams.arguments import Shape
from mcdist.streams.seeding import Stage, generator
from mcdist.streams.steering import call_site
from mcdist.streams.tracing import MAX_LOOP_INPUTS

# Times a loop's usual length in the event. The pilot of a one-replication model has few chains, and may underrate that.
_MARGIN, _REPLICATION_MARGIN = 4, 8
_MAX_PERIOD = 32


def climb_levels(problem: Problem, plan: Plan, effort: int, budget: float, climb: Climb) -> Pilot[RareEventPilot]:
    """Find the intermediate levels. If the model's loop outruns its inputs on the way, give it more and start again."""
    spent = 0
    while True:
        sizes = PilotSizes.of(problem, dimension(plan), effort, budget - spent)
        # Samples to start from have the rows of this plan, and would not fit a longer one.
        may_stop = climb.may_stop_for_inputs and climb.start is None and _spare_turns(plan) > 0
        levels = yield from find_levels(problem, plan, sizes, climb._replace(may_stop_for_inputs=may_stop))
        spent += levels.evaluations
        if not (levels.overrun and (longer := lengthened(problem, plan, levels.overrun))):
            pilot = RareEventPilot(plan, levels, sizes, resolution=levels.resolution, evaluations=spent)
            return replace(pilot, may_lengthen=climb.may_stop_for_inputs)
        plan = longer


def lengthened(problem: Problem, plan: Plan, overrun: int) -> Plan | None:
    """The plan with inputs for twice the turns of a loop that outran its own by `overrun`. None if it has the most."""
    turns, spare = parsed_trace(plan.traces[0]).loop_turns, _spare_turns(plan)
    return with_turns(problem, plan, turns + min(turns + 2 * overrun, spare)) if spare > 0 else None


def _spare_turns(plan: Plan) -> int:
    trace = parsed_trace(plan.traces[0])
    return MAX_LOOP_INPUTS // trace.loop_width - trace.loop_turns if trace.loop_width else 0


def lengthen_loop(problem: Problem, pilot: RareEventPilot) -> None:
    """Give a loop inputs for several times its usual length in the event, as longer paths have larger weights."""
    trace, samples = parsed_trace(pilot.plan.traces[0]), pilot.intermediate.failure_samples
    if samples is None or not (pilot.may_lengthen and trace.variable and trace.loop_width) or pilot.sizes.is_reduced:
        return
    tilt = first_tilt(pilot, samples[: trace.dimension])
    margin = _MARGIN if trace.vectorized else _REPLICATION_MARGIN
    steps = margin * int(tilt.last_steps.cumsum().searchsorted(0.75) + 1)
    turns = min(steps * trace.period, MAX_LOOP_INPUTS // trace.loop_width)
    if turns <= trace.loop_turns:
        return
    pilot.plan = with_turns(problem, pilot.plan, turns)
    longer, rng = parsed_trace(pilot.plan.traces[0]), generator(problem.seed, Stage.SUBSET, 2, 0)
    padded = rng.standard_normal((score_dimension(pilot.plan), samples.shape[1]))
    padded[np.append(longer.rows_of_first(trace.loop_turns), np.arange(longer.dimension, len(padded)))] = samples
    pilot.intermediate.failure_samples = padded


def find_period(problem: Problem, pilot: RareEventPilot) -> Pilot[None]:
    """Note in a one-replication model's trace how many numbers a turn of its loop draws, on its way to the event."""
    trace, samples = parsed_trace(pilot.plan.traces[0]), pilot.intermediate.failure_samples
    if trace.vectorized or samples is None or trace.step_rows() is None:
        return
    chunk = Chunk(problem.seed, 2, 1, 1, Stage.SUBSET)
    (sites,) = yield [sized(1, _sites, pilot.plan, chunk, samples[: trace.dimension, :1].copy())]
    pilot.evaluations += 1
    inner = sites[len(sites) // 8 : len(sites) - len(sites) // 8]
    periods = (lag for lag in range(1, min(_MAX_PERIOD, len(inner) // 2)) if (inner[lag:] == inner[:-lag]).all())
    pilot.plan = replace(pilot.plan, traces=(json.dumps(replace(trace, period=next(periods, 1)).to_dict()),))


class _SiteLogger(ObservedGenerator):
    """A steered generator that notes where each number is drawn."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sites: list[tuple] = []

    def _take(self, method: str, shape: Shape) -> np.ndarray | None:
        if (taken := super()._take(method, shape)) is not None:
            # The columns of a short array are different variables, and those of a long one are steps.
            site, columns = call_site(method, True), taken.size if taken.size <= _MAX_PERIOD // 4 else 1
            self.sites += [(site, index % columns) for index in range(taken.size)]
        return taken


def _sites(plan: Plan, chunk: Chunk, inputs: Array, model: BoundModel) -> np.ndarray:
    """A pilot call: number the place at which each of a replication's numbers is drawn."""
    rng = _SiteLogger(chunk.bits(), parsed_trace(plan.traces[0]), inputs, "normal")
    with contextlib.suppress(ModelFault):  # an unsteered draw may lead it elsewhere this time
        model.callers[0](rng, 1)
    numbers = {site: number for number, site in enumerate(dict.fromkeys(rng.sites))}
    return np.array([numbers[site] for site in rng.sites], dtype=np.int64)
