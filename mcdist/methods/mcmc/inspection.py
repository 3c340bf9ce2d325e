"""What a few trial steps show of a chain before its warm-up: its size, its cost, and whether it is valid.

Stored format: what `inspect_step` returns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcdist.errors import InputError
from mcdist.laws.mcmc.random_walk import RandomWalk
from mcdist.laws.mcmc.state import Part, State, flattened, rows_of
from mcdist.methods.chunks import BoundModel
from mcdist.model.chain import call_guarded, dynamics_of
from mcdist.model.chunk_size import loops_over_samples
from mcdist.stats.codec import Array, storable
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

_TEST_CHAINS, _TEST_STEPS, _TEST_COLUMNS = 64, 16, 64


@storable("chain_inspection")
@dataclass(frozen=True, eq=False)
class Inspection:
    """The facts about a chain from which its layout and its warm-up follow.

    Attributes
    ----------
    state_size : int
        The values in one chain's state.
    walks : dict
        The part that each tuned random walk moves, and its first factor, by its place in the step.
    per_chain : tuple of int
        The positions, among the step's log-densities, of those that take one chain at a time.
    loops : bool
        Whether a step runs Python code for each chain, so that a wider call gains nothing.
    is_compiled : bool
        Whether the model calls compiled code of its own, or another program, whose cost nothing but a clock shows.
    """

    state_size: int
    walks: dict[str, tuple[Part, Array]]
    per_chain: tuple[int, ...]
    loops: bool
    is_compiled: bool

    @property
    def is_one_walk(self) -> bool:
        """Whether the step is one tuned random walk, so that its log-density is that of the whole target."""
        return "" in self.walks

    @property
    def walk_time(self) -> float:
        """The autocorrelation time, in steps, of a tuned random walk on a normal target of this size."""
        return 4.0 * self.state_size


def inspect_step(model: BoundModel) -> Inspection:
    """A pilot call: inspect the step, and refuse one whose chains share a draw."""
    dynamics, fixed = dynamics_of(model.experiment)
    caller, rng = model.callers[0], generator(PROBE_SEED, Stage.WARM_UP, 2**31, 0)
    params = fixed | caller.params

    def inspect() -> Inspection | None:
        start = dynamics.begin(rng, _TEST_CHAINS, params)
        batch = dynamics.new_batch(start, params)
        batch.is_probe = True
        per_chain = tuple(i for i, density in enumerate(dynamics.step._densities()) if batch.is_per_chain(density))

        def step(state: State) -> State:
            batch.restart(state)
            return dynamics.advance(rng, batch, 1)[0]

        # A random walk makes every draw itself, and its density may be costly.
        if not isinstance(dynamics.step, RandomWalk) and _shares_a_draw(start, step):
            return None
        walks = {place: (part, factor) for place, part, factor in dynamics.step._tuned(None, "")}
        loops = bool(per_chain) or loops_over_samples(lambda n: step(rows_of(start, slice(n))))
        return Inspection(flattened(start).shape[1], walks, per_chain, loops, model.experiment.setup.is_compiled)

    if (found := caller.as_one_call(rng, lambda: call_guarded(model.experiment.name, inspect))) is None:
        raise InputError(
            f"The chains of {model.experiment.name} are not independent: its step shares a random draw between them, "
            "so any interval would be too narrow. Draw everything with one entry per chain, as in size=len(x)."
        )
    return found


def _shares_a_draw(state: State, step: Callable[[State], State]) -> bool:
    """Whether `step` moves the chains together. The error bar comes from their spread, so they must be independent.

    Two steps from the same states differ by signs that are fair and, between chains, independent. The squared
    sum of those signs over their number, added over 16 tries, is then about chi-square: above 120 once in 10^17.
    """
    columns, found = np.unique(np.linspace(0, flattened(state).shape[1] - 1, _TEST_COLUMNS).astype(int)), []
    for _ in range(_TEST_STEPS):
        twin, state = step(state), step(state)
        ours, theirs = flattened(state)[:, columns], flattened(twin)[:, columns]
        found.append((ours > theirs) * 1.0 - (ours < theirs))
    tries = np.array(found)
    return bool((np.square(tries.sum(axis=1)) / np.maximum(np.abs(tries).sum(axis=1), 1)).sum(axis=0).max() > 120)
