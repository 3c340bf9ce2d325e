"""The pilot of both rare-event methods: find levels up to the event, search for other regions, and fit a mixture.

The fit is the cross-entropy method (Rubinstein 1997) for a mixture (Kurtz and Song 2013): draw from the proposal, and
refit it to the weighted hits. A region is a part of the event, which one Gaussian of the mixture covers.
"""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.rare.design_points import DesignPointSearch
from mcdist.methods.rare.gaussian_mixture import Gaussian, GaussianMixture
from mcdist.methods.rare.intermediate_levels import MAX_CLIPPED_SHARE, IntermediateLevels, find_levels
from mcdist.methods.rare.moves import FEW_INPUTS
from mcdist.methods.rare.score import MIN_LOG_MASS, Score, clipped_share, joined, reliability_index, score_plan
from mcdist.methods.steered import dimension
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import effective_size
from mcdist.streams.seeding import Stage

_MAX_REGIONS = 256
_MAX_SEARCHES = 4
_MAX_FITS = 10
_MAX_GROWTH = 8  # of the sample, while the weights are too uneven to fit to
_MAX_INPUT_VALUES = 2**23
_NEGLIGIBLE_SHARE = 1e-5
_NOTICEABLE_SHARE = 0.003
# A point whose weight is this many times the probability is one that the proposal almost never draws.
_LOG_UNCOVERED = math.log(3000)
_PILOT_DEFENSIVE = 0.02


@dataclass
class RareEventPilot:
    """What the pilot learnt. With no `regions`, the event is common or was not reached."""

    plan: Plan  # with the trace and the score's name
    intermediate: IntermediateLevels
    regions: list[Gaussian] = field(default_factory=list)
    shares: Array = field(default_factory=lambda: np.empty(0))  # each region's share of the probability
    log_probability: float = -math.inf
    relative_error: float = math.inf
    effective_hits: float = 0.0
    hits: tuple[Array, Array] | None = None  # the last fit's samples of the event, and their normalised weights
    exhaustive: bool = True  # false if the design-point search was still finding regions when it had to stop
    resolution: float = 0.0  # `Score.resolution`, if enough of the event lies where uniform draws are clipped
    evaluations: int = 0
    chunks_drawn: int = 0

    def proposal(self, evenness: float, defensive: float) -> GaussianMixture:
        """The mixture over the regions, with `evenness` of their samples spread equally in case one was underrated."""
        shares = (1 - evenness) * self.shares / self.shares.sum() + evenness / len(self.regions)
        return GaussianMixture(tuple(self.regions), shares, defensive)


def run_pilot(name: str, problem: Problem, profile: Profile, effort: int) -> Pilot[RareEventPilot]:
    """Run the pilot for the method `name`. `effort` multiplies the numbers of chains, samples, starts and calls."""
    plan = yield from score_plan(name, problem, profile)
    size, vectorized = dimension(plan), problem.facts.vectorized
    # A call should be worth a task: many samples of a vectorised model, or a few of a slow simulator.
    calls = effort * (16 if not vectorized else 1 if size <= 16 else 2)
    chains = effort * (max(64, min(256, 2**17 // size)) if vectorized else 64)
    intermediate = yield from find_levels(problem, plan, chains, calls)
    pilot = RareEventPilot(plan, intermediate, resolution=intermediate.resolution, evaluations=intermediate.evaluations)
    if intermediate.common:
        return pilot
    samples = effort * (min(4096, _MAX_INPUT_VALUES // size) if vectorized else 512)
    max_starts = effort * (max(8, min(128, 2**22 // size**2)) if vectorized else 16)
    use_gradients = size <= (2048 if vectorized else 128)
    search = DesignPointSearch(plan, problem.seed, samples, max_starts, calls, use_gradients, np.empty((size, 0)))
    yield from _find_regions(pilot, search)
    pilot.evaluations += search.evaluations
    if pilot.log_probability < MIN_LOG_MASS:
        pilot.regions = []
    return pilot


def _find_regions(pilot: RareEventPilot, search: DesignPointSearch) -> Pilot[None]:
    """Find the failure regions and fit their mixture, updating `pilot` in place.

    The failure samples, if any, give the first regions. The design-point search is repeated until it seems complete,
    or finds nothing of note that the proposal does not cover.
    """
    failure_samples, index = pilot.intermediate.failure_samples, None
    if failure_samples is not None:
        index, count = floored_index(pilot.intermediate.log_masses[-1]), failure_samples.shape[1]
        yield from search.search_from(failure_samples[:, :: max(1, 4 * count // search.max_starts)], index)
        pilot.regions, pilot.shares = [_overall_gaussian(failure_samples, index)], np.ones(1)
        pilot.log_probability = pilot.intermediate.log_masses[-1]
    yield from search.find_new(index)
    _add_regions(pilot, search.centres)
    if not pilot.regions:
        return
    yield from _fit_mixture(pilot, search)
    settled = search.thorough and index is not None and search.centres.shape[1] < _MAX_REGIONS
    for _ in range(1, _MAX_SEARCHES):
        if settled or pilot.log_probability < MIN_LOG_MASS:
            return
        new = yield from search.find_new(floored_index(pilot.log_probability))
        before, known = pilot.proposal(0.1, _PILOT_DEFENSIVE), pilot.log_probability
        new = new[:, before.log_weights(new) > min(known + _LOG_UNCOVERED, 0)]
        if not new.size:
            return
        if len(pilot.regions) >= _MAX_REGIONS:
            break
        _add_regions(pilot, new)
        hits, weights = yield from _fit_mixture(pilot, search)
        gained = weights[before.log_weights(hits) > min(known + _LOG_UNCOVERED, 0)].sum()
        settled = search.thorough or gained < _NOTICEABLE_SHARE
    pilot.exhaustive = bool(settled) and len(pilot.regions) < _MAX_REGIONS


def _overall_gaussian(failure_samples: Array, index: float) -> Gaussian:
    """Fit one Gaussian to all of the event, which suits an event with no distinct design point, such as a shell."""
    size, count = failure_samples.shape
    weights, effective_n = np.full(count, 1 / count), chain_sample_size(failure_samples, index)
    return Gaussian.standard_at(np.zeros(size)).refitted(failure_samples, weights, effective_n, rough=True)


def chain_sample_size(failure_samples: Array, index: float) -> float:
    """The number of independent samples that the failure samples are worth.

    The samples descend from few chains, so their mean is noisy. Its true length is about β + 1/β, where β is `index`,
    the reliability index, so any excess over that measures the noise.
    """
    size, count = failure_samples.shape
    excess = float(np.square(failure_samples.mean(axis=1)).sum()) - (index + 1 / index) ** 2
    return min(count / 16, size / excess) if excess > 0 and size > FEW_INPUTS else count / 16


def floored_index(log_probability: float) -> float:
    """The reliability index of a probability, but at least 1."""
    return max(float(reliability_index(min(log_probability, -1.0))), 1.0)


def _add_regions(pilot: RareEventPilot, centres: Array) -> None:
    """Add a region of unit variance at each column of `centres`, up to `_MAX_REGIONS` in all."""
    new = [Gaussian.standard_at(centre) for centre in centres.T[: _MAX_REGIONS - len(pilot.regions)]]
    if new:
        pilot.regions = [*pilot.regions, *new]
        shares = np.append(pilot.shares, np.full(len(new), 2 / len(new)))
        pilot.shares = shares / shares.sum()


def _fit_mixture(pilot: RareEventPilot, search: DesignPointSearch) -> Pilot[tuple[Array, Array]]:
    """Sample and refit the mixture until the weights stop improving. Return the last hits and normalised weights."""
    size, efficiency, growth = dimension(pilot.plan), 0.0, 1
    hits, weights = np.empty((size, 0)), np.empty(0)
    for iteration in range(_MAX_FITS):
        proposal = pilot.proposal(0.3, _PILOT_DEFENSIVE)
        wanted = growth * search.samples * max(1, size / 64, len(pilot.regions) / 32)
        per_call = int(max(search.samples, min(wanted, _MAX_INPUT_VALUES / size))) // search.calls
        numbers = range(pilot.chunks_drawn, pilot.chunks_drawn + search.calls)
        chunks = [Chunk(search.seed, 0, number, per_call, Stage.CROSS_ENTROPY) for number in numbers]
        results = yield [functools.partial(_sample_hits, pilot.plan, proposal, chunk) for chunk in chunks]
        n = per_call * len(chunks)
        pilot.chunks_drawn += len(chunks)
        pilot.evaluations += n
        if not (found := joined(points for points, _ in results)).size:
            if iteration >= 2:
                break
            continue
        hits, (log_weights, members) = found, proposal.memberships(found)
        weights = np.exp(log_weights - log_weights.max())
        pilot.log_probability = float(log_weights.max() + math.log(weights.sum() / n))
        weights /= weights.sum()
        pilot.hits, pilot.effective_hits = (hits, weights), effective_size(weights)
        pilot.relative_error = math.sqrt(max(1 / pilot.effective_hits - 1 / n, 0))
        resolution = max(resolution for _, resolution in results)
        if clipped_share(hits, resolution, weights) > MAX_CLIPPED_SHARE:
            pilot.resolution = max(pilot.resolution, resolution)
        pilot.shares = members @ weights
        # Keep any region that has no hit yet, since it may still matter.
        needed = np.flatnonzero(_needed_regions(pilot, hits, log_weights) | (members.sum(axis=1) < 0.5))
        if len(needed) < len(members):
            pilot.regions = [pilot.regions[i] for i in needed]
            pilot.shares = pilot.shares[needed]
            members = pilot.proposal(0.3, _PILOT_DEFENSIVE).memberships(hits)[1]
        moving = _refit_regions(pilot, hits, log_weights, members, members @ weights)
        previous, efficiency = efficiency, pilot.effective_hits / n
        if iteration and not moving and (efficiency > 0.2 or efficiency < 1.2 * previous):
            break
        if iteration and moving:
            growth = min(2 * growth, _MAX_GROWTH)
    return hits, weights


def _needed_regions(pilot: RareEventPilot, hits: Array, log_weights: Array) -> Any:
    """Mark the largest regions, as few as leave the variance nearly as it is. Each one costs time in every sample."""

    def log_second_moment(count: int) -> float:
        part = replace(pilot, regions=[pilot.regions[i] for i in order[:count]], shares=shares[:count])
        return float(np.logaddexp.reduce(log_weights + part.proposal(0.1, _PILOT_DEFENSIVE).log_weights(hits)))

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


def _tempered(member: Array, log_weights: Array) -> tuple[Array, bool]:
    """Normalised weights, raised to a power that leaves enough points to fit, and whether that power is below 1.

    Tempering lets a poor proposal improve in steps.
    """
    min_size, power = effective_size(member) / 10, 1.0
    while effective_size(weights := member * np.exp(power * (log_weights - log_weights.max()))) < min_size:
        power *= 0.8
    return weights / weights.sum(), power < 1


def _sample_hits(plan: Plan, proposal: GaussianMixture, chunk: Chunk, model: BoundModel) -> tuple[Array, Any]:
    """A pilot call: sample the proposal, and return the inputs that are in the event, and `Score.resolution`."""
    score, inputs = Score(model, plan, chunk), proposal.draw(chunk.own_rng(), chunk.n)
    return inputs[:, score(inputs) > score.threshold], score.resolution
