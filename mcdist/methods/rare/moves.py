"""The Markov moves of subset simulation.

Each leaves the standard normal law unchanged, in any dimension, so a chain need only reject those that leave its set.

Most are u' = √(1 − s²)·u + s·ξ (Papaioannou, Betz, Zwirglmaier and Straub 2015). With many inputs, every other
move redraws a share of them instead, which mixes far faster if the score jumps, as a count of failures does.
"""

import math

import numpy as np

from mcdist.methods.rare.score import reliability_index
from mcdist.stats.codec import Array

# A chain has this many states, and about one state in this many passes the next level.
CHAIN_LENGTH = 8
# Up to this many inputs, plain moves and plain moments are good enough.
FEW_INPUTS = 8


def move_kind(move: int, dimension: int) -> int:
    """Which of a level's two step sizes the move to state `move` uses: 0 for s, and 1 for the redrawn share."""
    return int(dimension > FEW_INPUTS and move % 2 == 0)


def propose(inputs: Array, kind: int, step: float, rng: np.random.Generator) -> Array:
    """Propose one move for each column of `inputs`, (dimension, chains)."""
    size, chains = inputs.shape
    if kind:
        moved, shape = inputs.copy(), (math.ceil(step * size), chains)
        moved[rng.integers(size, size=shape), np.arange(chains)] = rng.standard_normal(shape)
        return moved
    moved = rng.standard_normal(inputs.shape)
    moved *= step
    moved += math.sqrt(1 - step * step) * inputs
    return moved


def default_steps(log_mass: float) -> Array:
    """The two step sizes that suit a half-space of probability exp(`log_mass`)."""
    step = 1 / max(float(reliability_index(log_mass)), 1.25)
    return np.array([step, step * step / 2])
