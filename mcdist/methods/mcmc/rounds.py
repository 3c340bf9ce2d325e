"""The rounds of a warm-up. In each, the workers advance every lane by a few steps, and the driver retunes.

Stored format: what `_run_lane` returns. Format 1 held only its first two items.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.laws.mcmc.adaptation import Adaptation
from mcdist.laws.mcmc.batch import ChainBatch, KernelSettings
from mcdist.laws.mcmc.population import Population, PopulationMoves
from mcdist.laws.mcmc.state import State, copy_state, flattened, joined, leaves, rows_of
from mcdist.methods.chunks import BoundModel, Pilot
from mcdist.methods.mcmc.layout import Layout
from mcdist.model.calls.faults import ModelFault
from mcdist.model.chain import call_guarded, checked, dynamics_of
from mcdist.stats.chain_parts import ChainState
from mcdist.stats.codec import Array
from mcdist.streams.seeding import Stage, generator

MAX_ROUND_STEPS = 2**13  # so that a kill loses little
_VALUES_PER_CHECK = 2**16


@dataclass(frozen=True)
class Round:
    """What every lane does in one round.

    Attributes
    ----------
    steps : int
        The steps that each chain takes.
    settings : KernelSettings
        Those with which the kernels begin it.
    adapts : bool
        Whether the random walks adapt within the round.
    populations : dict
        If given, each walk makes `PopulationMoves` with its own. Otherwise it keeps its target invariant.
    snapshots : int
        How many evenly spaced states to report on, the last of them the final one.
    outputs : {None, "tried", "required"}
        Whether to observe those states, and whether a failure to is an error.
    """

    steps: int
    settings: KernelSettings
    adapts: bool = True
    populations: dict[str, Population] = field(default_factory=dict)
    snapshots: int = 1
    outputs: str | None = None


@dataclass(frozen=True)
class RoundResult:
    """The results of a round, with all lanes joined.

    Attributes
    ----------
    state : array or dict of arrays
        The chains at its end.
    statistics : dict
        By place, each lane's `Adaptation.statistics`.
    fit_rate : float
        The share of independence proposals that was accepted.
    log_densities, coordinates : ndarray or None
        If the step is one random walk, those of the snapshots: (snapshots, chains), and (snapshots, chains,
        coordinates).
    outputs : ndarray or None
        The outputs in the snapshots: (snapshots, chains, output values). None unless every lane has them.
    """

    state: State
    statistics: dict[str, list[dict[str, Any]]]
    fit_rate: float
    log_densities: Array | None
    coordinates: Array | None
    outputs: Array | None


class Rounds:
    """Runs the rounds of one warm-up, each on a stream of its own.

    `steps` counts the steps of a chain so far, and `evaluations` those of all chains.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.steps, self.evaluations = layout, 0, 0
        self._number = 0

    def run(self, state: State | None, task: Round) -> Pilot[RoundResult]:
        """Advance `state`, or else chains from their start, through one round."""
        chains = self.layout.chains if state is None else len(leaves(state)[0])
        width = min(self.layout.together, chains)
        positions = [
            width if state is None else ChainState.of(rows_of(state, slice(first, first + width)))
            for first in range(0, chains, width)
        ]
        results = yield [
            functools.partial(_run_lane, task, self._number, lane, lane * width, position)
            for lane, position in enumerate(positions)
        ]
        self._number += 1
        self.steps, self.evaluations = self.steps + task.steps, self.evaluations + task.steps * chains
        seen: list[dict[str, Any]] = [result[2] if len(result) > 2 else {} for result in results]

        def gathered(key: str) -> Array | None:
            return np.concatenate([lane[key] for lane in seen], 1) if all(key in lane for lane in seen) else None

        return RoundResult(
            joined([result[0].state for result in results]),
            {place: [result[1][place] for result in results] for place in results[0][1]},
            float(np.mean([lane.get("fit_rate", 0.0) for lane in seen])),
            *map(gathered, ("log_densities", "coordinates", "outputs")),
        )


def _run_lane(
    task: Round, number: int, lane: int, first: int, position: ChainState | int, model: BoundModel
) -> tuple[ChainState, dict[str, Any], dict[str, Any]]:
    """A pilot call: advance one lane through a round, from `position` or from the start of that many chains."""
    dynamics, fixed = dynamics_of(model.experiment)
    caller, rng = model.callers[0], generator(model.problem.seed, Stage.WARM_UP, lane, number)
    params, is_one_walk = fixed | caller.params, any(place == "" for place, *_ in dynamics.step._tuned(None, ""))

    def adapt(place: str, factor: Array, flat: Array, rate: float) -> Adaptation:
        if place in task.populations:
            return PopulationMoves(factor, flat, rate, task.populations[place], first)
        return Adaptation(factor, flat.shape, rate)

    def snapshots(batch: ChainBatch) -> Iterator[State]:
        count = max(min(task.snapshots, task.steps), 1)
        per_check = max(1, _VALUES_PER_CHECK // flattened(batch.state).size)
        for stop in (task.steps * (k + 1) // count for k in range(count)):
            while batch.steps < stop:
                checked(batch, dynamics.advance(rng, batch, min(per_check, stop - batch.steps)))
            yield copy_state(batch.state)

    def work() -> tuple[ChainState, dict[str, Any], dict[str, Any]]:
        state = dynamics.begin(rng, position, params) if isinstance(position, int) else position.state
        batch, seen = dynamics.new_batch(state, params, first, task.settings), dict[str, Any]()
        batch.adapt = adapt if task.adapts else None
        if is_one_walk:
            (density,) = dynamics.step._densities()
            if "" in task.populations and (known := task.populations[""].log_densities) is not None:
                batch.log_densities[id(density)] = known[first : first + batch.n]
            pairs = [(state, batch.current_log_density(density)) for state in snapshots(batch)]
            path, log_densities = zip(*pairs, strict=True)
            seen["log_densities"] = np.array(log_densities)
            if task.snapshots > 1 and not task.outputs:
                seen["coordinates"] = np.array([flattened(state) for state in path], dtype=np.float64)
        else:
            path = tuple(snapshots(batch))
        # On their way in, chains may pass where nothing can be observed.
        with contextlib.suppress(Exception) if task.outputs == "tried" else contextlib.nullcontext():
            if task.outputs:
                matrix = caller.check(dynamics.observed(batch, list(path)), (batch.n * len(path),))
                seen["outputs"] = matrix.T.reshape(len(path), batch.n, -1).copy()
        seen["fit_rate"] = batch.fit_accepted / max(batch.fit_proposals * batch.n, 1)
        statistics = {place: adaptation.statistics() for place, adaptation in batch.adaptations.items()}
        return ChainState.of(batch.state), statistics, seen

    try:
        return caller.as_one_call(rng, lambda: call_guarded(model.experiment.name, work))
    except ModelFault as fault:
        raise fault.at("during the warm-up") from fault.__cause__
