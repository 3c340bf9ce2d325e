"""How large each stage of the rare-event pilot is, for a model, an effort and a budget."""

import math
from dataclasses import dataclass

from mcdist.config.definition import Problem
from mcdist.methods.rare.moves import CHAIN_LENGTH

MAX_INPUT_VALUES = 2**23  # in one round
_PILOT_SHARE = 0.5  # of a budget
_USUAL_LEVELS = 8
_DESCENT_ITERATIONS, _DESCENT_BISECTIONS = 4, 40  # what one start of the design-point search usually takes


@dataclass(frozen=True)
class PilotSizes:
    """The sizes of one pilot.

    Attributes
    ----------
    calls
        The pilot calls in a round. Each should be worth a task: many samples of a vectorised model, or a few of a slow
        simulator.
    chains
        In each intermediate level.
    samples
        In each fit, and at each deviation of the design-point search.
    max_starts, use_gradients
        How many points that search moves towards the origin, and whether it can afford gradients.
    budget
        The evaluations after which the pilot starts nothing that it can do without.
    is_reduced
        Whether the budget has made it smaller than usual.
    """

    calls: int
    chains: int
    samples: int
    max_starts: int
    use_gradients: bool
    budget: float
    is_reduced: bool

    @classmethod
    def of(cls, problem: Problem, size: int, effort: int, budget: float) -> "PilotSizes":
        """The sizes for `size` inputs. `effort` multiplies them, and the pilot shares `budget` with its run."""
        vectorized, budget = problem.facts.vectorized, _PILOT_SHARE * budget
        calls = effort * (16 if not vectorized else 1 if size <= 16 else 2)
        usual = (
            effort * (max(64, min(256, 2**17 // size)) if vectorized else 64),
            effort * (min(4096, MAX_INPUT_VALUES // size) if vectorized else 512),
            effort * (max(8, min(128, 2**22 // size**2)) if vectorized else 16),
        )
        use_gradients = size <= (2048 if vectorized else 128)
        if budget == math.inf:
            return cls(calls, *usual, use_gradients, budget, False)
        descent = _DESCENT_ITERATIONS * (size + _DESCENT_BISECTIONS)
        affordable = (
            budget / (2 * CHAIN_LENGTH * _USUAL_LEVELS),
            max(budget / 16, min(budget / 8, 128)),
            budget / (6 * descent),
        )
        chains, samples, starts = (int(min(*pair)) for pair in zip(usual, affordable, strict=True))
        calls, is_reduced = max(min(calls, chains // 4), 1), (chains, samples, starts) != usual
        return cls(
            calls, max(chains, 8), max(samples, 32), max(starts, 1), use_gradients and starts > 0, budget, is_reduced
        )
