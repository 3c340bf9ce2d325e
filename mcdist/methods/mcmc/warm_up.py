"""The warm-up of Markov chains: a pilot in rounds. After each, the statistics of all lanes retune the kernels."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.laws.mcmc.random_walk import next_factor
from mcdist.laws.mcmc.state import flattened
from mcdist.methods.chunks import BoundModel, Pilot
from mcdist.model.calls.faults import ModelFault
from mcdist.model.chain import call_guarded, checked, dynamics_of
from mcdist.stats.chain_parts import ChainState
from mcdist.stats.codec import Array
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

_Tunings = dict[str, Array]
_MIN_ROUND_STEPS = 32
_MAX_ROUND_STEPS = 2**13  # so that a kill loses little
_VALUES_PER_CHECK = 2**16
_TEST_CHAINS, _TEST_STEPS, _TEST_COLUMNS = 64, 16, 64


def inspect_step(model: BoundModel) -> int:
    """A pilot call: count the values in one chain's state, and refuse a step whose chains share a draw.

    The error bar comes from the spread between chains, so they must be independent.

    Two steps from the same states differ by signs that are fair and, between chains, independent. The squared
    sum of those signs over their number, added over 16 tries, is then about chi-square: above 120 once in 10^17.
    """
    dynamics, fixed = dynamics_of(model.experiment)
    params, rng = fixed | model.callers[0].params, generator(PROBE_SEED, Stage.WARM_UP, 2**31, 0)

    def signs() -> tuple[int, Array]:
        state, found = dynamics.begin(rng, _TEST_CHAINS, params), []
        size = flattened(state).shape[1]
        columns = np.unique(np.linspace(0, size - 1, _TEST_COLUMNS).astype(int))
        for _ in range(_TEST_STEPS):
            twin, state = (dynamics.advance(rng, dynamics.new_batch(state, params), 1)[0] for _ in range(2))
            ours, theirs = flattened(state)[:, columns], flattened(twin)[:, columns]
            found.append((ours > theirs) * 1.0 - (ours < theirs))
        return size, np.array(found)

    size, tries = model.callers[0].as_one_call(rng, lambda: call_guarded(model.experiment.name, signs))
    if (np.square(tries.sum(axis=1)) / np.maximum(np.abs(tries).sum(axis=1), 1)).sum(axis=0).max() > 120:
        raise InputError(
            f"The chains of {model.experiment.name} are not independent: its step shares a random draw between them, "
            "so any interval would be too narrow. Draw everything with one entry per chain, as in size=len(x)."
        )
    return size


def warm_up(lanes: int, chains: int, steps: int) -> Pilot[tuple[tuple[ChainState, ...], _Tunings]]:
    """Advance each lane's `chains` by `steps` steps, and return their states and the kernels' tunings."""
    positions: list[ChainState | None] = [None] * lanes
    tunings: _Tunings = {}
    lengths = list(_round_lengths(steps))
    for number, length in enumerate(lengths):
        results = yield [
            functools.partial(_run_round, lane, number, chains, length, position, tunings)
            for lane, position in enumerate(positions)
        ]
        positions = [position for position, _ in results]
        # The last round only fits the scale to the final shape.
        reshape = number < len(lengths) - 1
        tunings = {place: next_factor([found[place] for _, found in results], reshape) for place in results[0][1]}
    return tuple(position for position, _ in results), tunings


def _round_lengths(steps: int) -> Iterator[int]:
    """Divide `steps` into rounds that grow, since a better-tuned proposal shape lets a longer round explore more."""
    done = 0
    while steps - done >= 2 * (length := min(max(_MIN_ROUND_STEPS, done // 4), _MAX_ROUND_STEPS)):
        yield length
        done += length
    yield steps - done


def _run_round(
    lane: int, number: int, chains: int, steps: int, position: ChainState | None, tunings: _Tunings, model: BoundModel
) -> tuple[ChainState, dict[str, Any]]:
    """A pilot call: advance one lane for one round, and return its state and each kernel's tuning statistics."""
    dynamics, fixed = dynamics_of(model.experiment)
    params, rng = fixed | model.callers[0].params, generator(model.problem.seed, Stage.WARM_UP, lane, number)

    def work() -> tuple[ChainState, dict[str, Any]]:
        state = dynamics.begin(rng, chains, params) if position is None else position.state
        batch = dynamics.new_batch(state, params, lane * chains, tunings)
        batch.adaptations = {}
        per_check = max(1, _VALUES_PER_CHECK // flattened(state).size)
        for done in range(0, steps, per_check):
            checked(batch, dynamics.advance(rng, batch, min(per_check, steps - done)))
        statistics = {place: adaptation.statistics() for place, adaptation in batch.adaptations.items()}
        return ChainState.of(batch.state), statistics

    try:
        return model.callers[0].as_one_call(rng, lambda: call_guarded(model.experiment.name, work))
    except ModelFault as fault:
        raise fault.at("during the warm-up") from fault.__cause__
