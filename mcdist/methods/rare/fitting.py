"""Fitting a proposal by the cross-entropy method (Rubinstein 1997): draw from it, and refit it to the weighted hits.

For a mixture that is the scheme of Kurtz and Song (2013). For a mean, a hit is any sample that is not 0, and its weight
includes the size of its output.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot, sized
from mcdist.methods.rare.first_order import quadratic_fit
from mcdist.methods.rare.intermediate_levels import MAX_CLIPPED_SHARE, IntermediateLevels
from mcdist.methods.rare.proposals.blend import Blend
from mcdist.methods.rare.proposals.gaussian_mixture import Gaussian, GaussianMixture
from mcdist.methods.rare.proposals.step_tilt import StepTilt
from mcdist.methods.rare.score import Score, aim_of, clipped_share, joined
from mcdist.methods.rare.sizes import MAX_INPUT_VALUES, PilotSizes
from mcdist.methods.steered import dimension, parsed_trace
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import effective_size
from mcdist.streams.seeding import Stage, generator

Proposal = GaussianMixture | StepTilt | Blend
PILOT_DEFENSIVE = 0.02
_MAX_FITS, _MAX_TILT_FITS, _PHASE_STARTS = 10, 8, 2
_BRIEF_FITS = 3
_WANTED_HITS = 200  # effective ones, in a fit of a tilt
_SURROGATE_SAMPLES, _SURROGATE_FITS = 8192, 4
_MAX_GROWTH = 8  # of the sample, while the weights are too uneven to fit to
_NEGLIGIBLE_SHARE = 1e-5
_TILT_SHARE = 0.8  # where there are regions too
_HIGH_EFFICIENCY, _POOR_EFFICIENCY = 0.2, 0.006
_CHAIN_STATES_PER_SAMPLE = 64
_TILT_LANE = 4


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

    @property
    def has_proposal(self) -> bool:
        """Whether it found the event, and that is too rare for plain samples."""
        return bool(self.regions or self.tilt)

    def mixture(self, evenness: float, defensive: float) -> GaussianMixture:
        """The mixture over the regions, with `evenness` of their samples spread equally in case one was underrated."""
        shares = (1 - evenness) * self.shares / self.shares.sum() + evenness / len(self.regions)
        return GaussianMixture(tuple(self.regions), shares, defensive)

    def proposal(self, evenness: float, defensive: float) -> Proposal:
        """The `mixture`, the tilt, or a blend of the two."""
        if self.tilt is None:
            return self.mixture(evenness, defensive)
        tilt, shares = replace(self.tilt, defensive=defensive), np.array([_TILT_SHARE, 1 - _TILT_SHARE])
        return Blend((tilt, self.mixture(evenness, defensive)), shares) if self.regions else tilt

    def adopt_tilt(self, tilted: "RareEventPilot") -> None:
        """Take the tilt of a copy of this pilot, and what its samples showed."""
        for name in ("tilt", "log_probability", "relative_error", "effective_hits", "efficiency", "hits"):
            setattr(self, name, getattr(tilted, name))
        self.resolution = max(self.resolution, tilted.resolution)


def sample_hits(problem: Problem, pilot: RareEventPilot, proposal: Proposal, n: int) -> Pilot[Hits | None]:
    """Draw about n samples of a proposal, note in `pilot` what they show, and return any hits."""
    calls, lane = pilot.sizes.calls, _TILT_LANE * isinstance(proposal, StepTilt)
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


def first_tilt(pilot: RareEventPilot, failure_samples: Array) -> StepTilt:
    """Fit a tilt of the steps to the failure samples."""
    count = failure_samples.shape[1]
    even, worth = np.full(count, 1 / count), count / _CHAIN_STATES_PER_SAMPLE
    rows = parsed_trace(pilot.plan.traces[0]).step_rows()
    assert rows is not None
    # The chains share their first steps, so a short guess of the paths' length may lead the fit astray.
    guesses = [max(rows.shape[1] // part, 4) for part in (4, 12, 48)]
    tilts = [StepTilt.fitted(rows, failure_samples, even, worth, steps) for steps in guesses]
    return _likeliest(tilts, failure_samples, even, 1.0)  # as they may all descend from one path


def _likeliest(tilts: list[StepTilt], points: Array, weights: Array, count: float) -> StepTilt:
    """The tilt that best explains weighted points that are worth `count` independent ones, by Akaike's criterion."""
    if len(tilts) == 1:
        return tilts[0]
    return min(tilts, key=lambda tilt: count * weights @ tilt.log_weights(points) + tilt.parameter_count)


def fit_tilt(problem: Problem, pilot: RareEventPilot, failure_samples: Array) -> Pilot[None]:
    """Fit a tilt of the steps to the failure samples, and then to its own hits until the weights stop improving.

    Unless one phase is efficient, it is split into several.
    """
    tilt, rng = first_tilt(pilot, failure_samples), generator(problem.seed, Stage.CROSS_ENTROPY, _TILT_LANE, 2**32)
    n, best = pilot.sizes.samples * (1 if problem.facts.vectorized else 2), 0.0
    for iteration in range(_MAX_TILT_FITS):
        if not (hits := (yield from sample_hits(problem, pilot, tilt, n))):
            return
        weights, _ = _tempered(np.ones(len(hits.weights)), hits.log_weights, min_share=0.03)
        fit, is_phased = (hits.points, weights, effective_size(weights)), len(tilt.starts) > 1
        tilts = [tilt.refitted(*fit)] if is_phased else []
        if not is_phased or pilot.efficiency < _POOR_EFFICIENCY:
            rotations = (False, True)[: 1 + (len(tilt.rows) > 1)]
            single = _likeliest([StepTilt.fitted(tilt.rows, *fit, tilt, rotated) for rotated in rotations], *fit)
            is_split = iteration and pilot.efficiency < _HIGH_EFFICIENCY / 4
            tilts += [single.with_phases(*fit, rng) for _ in range(_PHASE_STARTS)] if is_split else [single]
        pilot.tilt = tilt = _likeliest(tilts, *fit)
        is_settled = iteration > 1 + 2 * is_phased and _POOR_EFFICIENCY < pilot.efficiency < 1.2 * best
        is_hopeless = iteration > 3 and max(best, pilot.efficiency) < _POOR_EFFICIENCY / 4
        if (is_settled and is_phased == (len(tilt.starts) > 1)) or is_hopeless:
            return
        if pilot.evaluations > pilot.sizes.budget / 2:
            return
        if pilot.effective_hits < _WANTED_HITS and iteration:
            n = max(min(2 * n, 4 * pilot.sizes.samples, MAX_INPUT_VALUES // len(hits.points)), n)
        best = max(best, pilot.efficiency)


def _fit_to_surrogate(problem: Problem, pilot: RareEventPilot, points: Array, scores: Array) -> bool:
    """Refit each region to a quadratic fit of the score, whose samples are free. Returns whether all could be.

    The fit is to the points near that region; or, if those are too few, to those near any.
    """
    rng = generator(problem.seed, Stage.CROSS_ENTROPY, _TILT_LANE, 2**32)
    margins, regions = scores - aim_of(problem, pilot.plan).threshold, []
    nearest = np.argmax(pilot.mixture(1.0, PILOT_DEFENSIVE).memberships(points)[1], axis=0)
    is_near = np.any([_is_towards(region, points) for region in pilot.regions], axis=0)
    for number, region in enumerate(pilot.regions):
        choices = (is_near & (nearest == number), is_near)
        fits = (quadratic_fit(points[:, chosen], margins[chosen], region.mean) for chosen in choices)
        if (surrogate := next(filter(None, fits), None)) is None:
            return False
        for _ in range(_SURROGATE_FITS):
            proposal = GaussianMixture((region,), np.ones(1), 1e-9)
            inputs = proposal.draw(rng, _SURROGATE_SAMPLES)
            inputs = inputs[:, (surrogate(inputs, rng) > 0) & _is_towards(pilot.regions[number], inputs)]
            if inputs.shape[1] < _SURROGATE_SAMPLES / 50:
                return False
            weights, _ = _tempered(np.ones(inputs.shape[1]), proposal.log_weights(inputs))
            region = region.refitted(inputs, weights, effective_size(weights), rough=False)
        regions.append(region)
    hits = pilot.hits
    assert hits is not None
    mixtures = (replace(pilot, regions=own).mixture(0.1, PILOT_DEFENSIVE) for own in (pilot.regions, regions))
    before, after = (np.logaddexp.reduce(hits.log_weights + one.log_weights(hits.points)) for one in mixtures)
    if after > before + math.log(2):  # the model's own hits show that the variance would grow
        return False
    pilot.regions = regions
    return True


def _is_towards(region: Gaussian, points: Array) -> Any:
    """Whether each point lies at least half-way out in the region's direction."""
    return region.mean @ points > 0.5 * region.mean @ region.mean


def fit_mixture(problem: Problem, pilot: RareEventPilot, min_efficiency: float = 0.0) -> Pilot[Hits | None]:
    """Sample and refit the mixture until the weights stop improving. Returns the last hits.

    It gives up if a few rounds do not reach `min_efficiency`.
    """
    size, efficiency, growth, last = dimension(pilot.plan), 0.0, 1, None
    for iteration in range(_MAX_FITS):
        proposal, samples = pilot.mixture(0.3, PILOT_DEFENSIVE), pilot.sizes.samples
        wanted = min(growth * samples * max(1, size / 64, len(pilot.regions) / 32), MAX_INPUT_VALUES / size)
        left = pilot.sizes.budget - pilot.evaluations
        if (iteration and left < samples) or (iteration >= _BRIEF_FITS and pilot.efficiency < min_efficiency):
            break
        if not (found := (yield from sample_hits(problem, pilot, proposal, int(max(samples, min(wanted, left / 2)))))):
            if iteration >= 2:
                break
            continue
        last, (hits, log_sizes, _, log_weights, weights) = found, found
        members = proposal.memberships(hits)[1]
        pilot.shares = members @ weights
        if pilot.is_first_order and not iteration and _fit_to_surrogate(problem, pilot, *pilot.last_sample):
            break
        if pilot.is_first_order and pilot.efficiency > _HIGH_EFFICIENCY:
            break  # so few samples would only add noise
        # Keep any region that has no hit yet, since it may still matter.
        needed = np.flatnonzero(_needed_regions(pilot, hits, log_weights, log_sizes) | (members.sum(axis=1) < 0.5))
        if len(needed) < len(members):
            pilot.regions = [pilot.regions[i] for i in needed]
            pilot.shares = pilot.shares[needed]
            members = pilot.mixture(0.3, PILOT_DEFENSIVE).memberships(hits)[1]
        moving = _refit_regions(pilot, hits, log_weights, members, members @ weights)
        previous, efficiency = efficiency, pilot.efficiency
        if pilot.is_first_order and not moving and efficiency > _HIGH_EFFICIENCY / 2:
            break
        if iteration and not moving and (efficiency > _HIGH_EFFICIENCY or efficiency < 1.2 * previous):
            break
        if iteration and moving:
            growth = min(2 * growth, _MAX_GROWTH)
    return last


def _needed_regions(pilot: RareEventPilot, hits: Array, log_weights: Array, log_sizes: Array) -> Any:
    """Mark the largest regions, as few as leave the variance nearly as it is. Each one costs time in every sample."""

    def log_second_moment(count: int) -> float:
        part = replace(pilot, regions=[pilot.regions[i] for i in order[:count]], shares=shares[:count])
        return float(
            np.logaddexp.reduce(log_weights + log_sizes + part.mixture(0.1, PILOT_DEFENSIVE).log_weights(hits))
        )

    order = np.argsort(-pilot.shares, kind="stable")
    shares, allowed = pilot.shares[order], np.logaddexp.reduce(2 * log_weights) + math.log(1.1)
    counts = (count for count in (1, 2, 4, 8, 16, 32) if count < len(order))
    enough = next((count for count in counts if log_second_moment(count) < allowed), len(order))
    return np.isin(np.arange(len(order)), order[:enough])


def _refit_regions(pilot: RareEventPilot, hits: Array, log_weights: Array, members: Array, shares: Array) -> bool:
    """Refit each region, and drop the negligible ones. Return whether over a tenth of the event needed tempering."""
    regions, kept, unsettled = [], [], 0.0
    for i, (region, member) in enumerate(zip(pilot.regions, members, strict=True)):
        held = np.flatnonzero(member > 1e-3)
        if member.sum() >= 5:
            weights, tempered = _tempered(member[held], log_weights[held])
            region = region.refitted(hits[:, held], weights, effective_size(weights), tempered)
            unsettled += shares[i] * tempered
            if shares[i] < _NEGLIGIBLE_SHARE and not tempered:
                continue
        regions.append(region)
        kept.append(i)
    pilot.regions, pilot.shares = regions, shares[kept]
    return unsettled > 0.1


def _tempered(member: Array, log_weights: Array, min_share: float = 0.1) -> tuple[Array, bool]:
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
