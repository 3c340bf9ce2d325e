"""The warm-up of Markov chains: a pilot that brings them to the target, tunes the kernels, and freezes them.

1. The chains search as a population, until they agree (search.py).
2. Each random walk gets one scale for all chains and, where that is safe and faster, an independence proposal
   (tuning.py). Every move now leaves the target invariant.
3. If the kernel mixes fast, the chains are copied (layout.py), and the frozen kernel decorrelates the copies.

Each decision is made from the chains' states, and none from a clock.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.laws.mcmc.adaptation import MAX_CORRELATED_SIZE, next_factor
from mcdist.laws.mcmc.batch import KernelSettings
from mcdist.laws.mcmc.state import State, rows_of
from mcdist.methods.chunks import Pilot
from mcdist.methods.mcmc.diagnosis import diagnosis, warm_up_warnings
from mcdist.methods.mcmc.inspection import Inspection
from mcdist.methods.mcmc.layout import Layouts
from mcdist.methods.mcmc.rounds import MAX_ROUND_STEPS, Round, Rounds
from mcdist.methods.mcmc.search import Search
from mcdist.methods.mcmc.tuning import Tuning

MAX_DEFAULT_STEPS = 20_000
# A step that tunes nothing may hide a slow part of its state, which the outputs do not show at once.
USUAL_STEPS = 1000

_SEARCH_SHARE = 0.8
# After this many autocorrelation times, two copies of a chain have a correlation of e^-12 or so.
_DECORRELATION_TIMES, _MIN_DECORRELATION_STEPS = 3, 16


@dataclass(frozen=True)
class WarmUp:
    """What a warm-up leaves: the chains, the kernels' frozen settings, and what it has to report."""

    state: State
    settings: KernelSettings
    details: dict[str, Any] = field(default_factory=dict)
    diagnosis: str = ""
    warnings: tuple[tuple[Any, ...], ...] = ()


def warm_up(rounds: Rounds, step: Inspection, layouts: Layouts, steps: int | None) -> Pilot[WarmUp]:
    """Warm up for `steps` steps, or if that is None for as long as the chains need. It may widen `rounds.layout`."""
    settings = KernelSettings(per_chain=step.per_chain)
    start = yield from rounds.run(None, Round(0, settings))
    if steps is not None and (steps == 0 or not step.walks):
        return WarmUp((yield from _frozen(rounds, start.state, settings, steps)), settings)
    log_densities = None if start.log_densities is None else start.log_densities[-1]
    search, max_steps = Search(rounds, step, start.state, log_densities), steps or MAX_DEFAULT_STEPS
    min_steps = 0 if step.is_one_walk or steps else USUAL_STEPS
    search_steps = int(_SEARCH_SHARE * max_steps) if step.walks else max_steps
    agreed = yield from search.until_agreed(min_steps, search_steps, may_give_up=steps is None)
    if not step.walks:
        return WarmUp(search.state, settings)
    cause = "" if agreed else diagnosis(search, step)
    # A warm-up that the user has cut short is no fault in itself. Its findings only add to the run's own warnings.
    warnings, cause = warm_up_warnings(search, "" if steps else cause, rounds.steps), cause if steps else ""
    tuning = Tuning(rounds, step, search)
    if agreed and step.is_one_walk and step.state_size <= MAX_CORRELATED_SIZE:
        yield from tuning.fit_independence_proposal(max_steps)
    if tuning.fit is None and not search.runaway:
        yield from tuning.settle(max_steps)
    state, settings, left = tuning.state, tuning.settings(), max_steps - rounds.steps if steps else 0
    if tuning.time < math.inf:
        first, wider = rounds.layout, layouts.widened(rounds.layout, tuning.time)
        decorrelation = max(_MIN_DECORRELATION_STEPS, math.ceil(_DECORRELATION_TIMES * tuning.time))
        if wider.chains == first.chains:
            rounds.layout = wider
        elif rounds.steps + decorrelation <= max_steps:
            rounds.layout, state, left = wider, rows_of(state, np.arange(wider.chains) % first.chains), decorrelation
    state = yield from _frozen(rounds, state, settings, left)
    return WarmUp(state, settings, {"restarted_chains": search.restarts}, cause, warnings)


def _frozen(rounds: Rounds, state: State, settings: KernelSettings, steps: int) -> Pilot[State]:
    """Advance the chains with nothing adapting."""
    for done in range(0, steps, MAX_ROUND_STEPS):
        task = Round(min(MAX_ROUND_STEPS, steps - done), settings, adapts=False)
        state = (yield from rounds.run(state, task)).state
    return state


def format_1_warm_up(rounds: Rounds, steps: int) -> Pilot[WarmUp]:
    """The warm-up with which a run of format 1 goes on, so that it gives the bits that it would have."""
    state, settings = None, KernelSettings()
    lengths = list(_growing_lengths(steps))
    for number, length in enumerate(lengths):
        outcome = yield from rounds.run(state, Round(length, settings))
        # The last round only fits the scale to the final shape.
        tunings = {place: next_factor(lanes, number < len(lengths) - 1) for place, lanes in outcome.statistics.items()}
        state, settings = outcome.state, KernelSettings(tunings)
    return WarmUp(state, settings)


def _growing_lengths(steps: int) -> Iterator[int]:
    done = 0
    while steps - done >= 2 * (length := min(max(32, done // 4), 8192)):
        yield length
        done += length
    yield steps - done
