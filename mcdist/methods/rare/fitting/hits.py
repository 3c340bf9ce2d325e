"""What the pilot has learnt, and the weighted hits of a proposal, from which it learns.

For a mean, a hit is any sample that is not 0, and its weight includes the size of its output.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot, sized
from mcdist.methods.rare.intermediate_levels import MAX_CLIPPED_SHARE, IntermediateLevels
from mcdist.methods.rare.proposals.blend import Blend
from mcdist.methods.rare.proposals.gaussian_mixture import Gaussian, GaussianMixture
from mcdist.methods.rare.proposals.step_tilt import StepTilt
from mcdist.methods.rare.score import MIXTURE_LANE, TILT_LANE, Score, clipped_share, joined
from mcdist.methods.rare.sizes import PilotSizes
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import effective_size
from mcdist.streams.seeding import Stage

Proposal = GaussianMixture | StepTilt | Blend
_PILOT_DEFENSIVE = 0.02  # the share of the pilot's samples that are drawn from the inputs' own law
_EVENNESS = 0.1
HIGH_EFFICIENCY = 0.2
_TILT_SHARE = 0.8  # where there are regions too


class Hits(NamedTuple):
    """A proposal's samples of the event, with their `Score.log_sizes` and their scores.

    `log_weights` includes the sizes. `weights` are the same, but add up to 1.
    """

    points: Array
    log_sizes: Array
    scores: Array
    log_weights: Array
    weights: Array


@dataclass
class RareEventPilot:
    """What the pilot learnt. With neither `regions` nor a `tilt`, the event is common or was not reached."""

    plan: Plan  # with the trace and the score's name
    intermediate: IntermediateLevels
    sizes: PilotSizes
    regions: list[Gaussian] = field(default_factory=list)
    shares: Array = field(default_factory=lambda: np.empty(0))  # each region's share of the probability
    tilt: StepTilt | None = None
    log_probability: float = -math.inf
    relative_error: float = math.inf
    effective_hits: float = 0.0
    efficiency: float = 0.0  # the effective hits over the samples that gave them
    hits: Hits | None = None  # of the last fit
    exhaustive: bool = True  # false if the design-point search was still finding regions when it had to stop
    is_first_order: bool = False  # whether it had no intermediate levels, to save evaluations
    last_sample: tuple[Array, Array] = (np.empty(0), np.empty(0))  # if so, the last fit's inputs and scores
    may_lengthen: bool = False  # whether it may still give the model's loop more inputs
    resolution: float = 0.0  # `Score.resolution`, if enough of the event lies where uniform draws are clipped
    evaluations: int = 0
    chunks_drawn: int = 0
    may_jump: bool = False  # whether the score may have no gradient at the boundary, as when it is flat outside
    stalled: IntermediateLevels | None = None  # the score's own levels, if `intermediate` began with an outward search

    @property
    def score_levels(self) -> IntermediateLevels:
        """The levels that following the score from plain samples gave."""
        return self.stalled or self.intermediate

    @property
    def has_proposal(self) -> bool:
        """Whether it found the event, and that is too rare for plain samples."""
        return bool(self.regions or self.tilt)

    def mixture(self, defensive: float = _PILOT_DEFENSIVE, evenness: float = _EVENNESS) -> GaussianMixture:
        """The mixture over the regions, with `evenness` of their samples spread equally in case one was underrated."""
        shares = (1 - evenness) * self.shares / self.shares.sum() + evenness / len(self.regions)
        return GaussianMixture(tuple(self.regions), shares, defensive)

    def proposal(self, defensive: float = _PILOT_DEFENSIVE) -> Proposal:
        """The `mixture`, the tilt, or a blend of the two."""
        if self.tilt is None:
            return self.mixture(defensive)
        tilt, shares = replace(self.tilt, defensive=defensive), np.array([_TILT_SHARE, 1 - _TILT_SHARE])
        return Blend((tilt, self.mixture(defensive)), shares) if self.regions else tilt

    def adopt_tilt(self, tilted: "RareEventPilot") -> None:
        """Take the tilt of a copy of this pilot, and what its samples showed."""
        for name in ("tilt", "log_probability", "relative_error", "effective_hits", "efficiency", "hits"):
            setattr(self, name, getattr(tilted, name))
        self.resolution = max(self.resolution, tilted.resolution)


def sample_hits(problem: Problem, pilot: RareEventPilot, proposal: Proposal, n: int) -> Pilot[Hits | None]:
    """Draw about n samples of a proposal, note in `pilot` what they show, and return any hits."""
    calls, lane = pilot.sizes.calls, TILT_LANE if isinstance(proposal, StepTilt) else MIXTURE_LANE
    numbers = range(pilot.chunks_drawn, pilot.chunks_drawn + calls)
    chunks = [Chunk(problem.seed, lane, number, max(n // calls, 1), Stage.CROSS_ENTROPY) for number in numbers]
    results = yield [sized(chunk.n, _sample_hits, pilot.plan, proposal, chunk) for chunk in chunks]
    n = chunks[0].n * calls
    pilot.chunks_drawn += calls
    pilot.evaluations += n
    points, log_sizes, scores = (joined(result[i] for result in results) for i in range(3))
    if pilot.is_first_order:
        pilot.last_sample = joined(proposal.draw(chunk.own_rng(), chunk.n) for chunk in chunks), scores
    if not points.size:
        return None
    log_sizes, scores = log_sizes[log_sizes > -np.inf], scores[log_sizes > -np.inf]
    log_weights = proposal.log_weights(points) + log_sizes
    weights = np.exp(log_weights - log_weights.max())
    pilot.log_probability = float(log_weights.max() + math.log(weights.sum() / n))
    weights /= weights.sum()
    pilot.hits, pilot.effective_hits = Hits(points, log_sizes, scores, log_weights, weights), effective_size(weights)
    pilot.relative_error = math.sqrt(max(1 / pilot.effective_hits - 1 / n, 0))
    pilot.efficiency, resolution = pilot.effective_hits / n, max(result[3] for result in results)
    if clipped_share(points, resolution, weights) > MAX_CLIPPED_SHARE:
        pilot.resolution = max(pilot.resolution, resolution)
    return pilot.hits


def tempered_weights(member: Array, log_weights: Array, min_share: float = 0.1) -> tuple[Array, bool]:
    """Normalised weights, raised to a power that leaves enough points to fit, and whether that power is below 1.

    Tempering lets a poor proposal improve in steps.
    """
    min_size, power = min_share * effective_size(member), 1.0
    while effective_size(weights := member * np.exp(power * (log_weights - log_weights.max()))) < min_size:
        power *= 0.8
    return weights / weights.sum(), power < 1


def _sample_hits(plan: Plan, proposal: Proposal, chunk: Chunk, model: BoundModel) -> tuple[Array, Array, Array, float]:
    """A pilot call: sample the proposal. Returns the hits, every log-size and score, and `Score.resolution`."""
    score, inputs = Score(model, plan, chunk), proposal.draw(chunk.own_rng(), chunk.n)
    log_sizes, scores = score.log_sizes(inputs)
    return inputs[:, log_sizes > -np.inf], log_sizes, scores, score.resolution
