"""The pilot of both methods: climb to the event, scout for other regions, and weigh them all.

The weighing is the cross-entropy method (Rubinstein 1997) for a mixture (Kurtz and Song 2013): draw from the
proposal, and refit it to the weighted hits.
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
from mcdist.methods.rare.intermediate_levels import CLIPPED_SHARE, IntermediateLevels, find_levels
from mcdist.methods.rare.moves import FEW_INPUTS
from mcdist.methods.rare.score import (
    LOG_SMALLEST,
    Score,
    clipped_share,
    joined,
    reliability_index,
    score_name,
    with_spare_inputs,
)
from mcdist.methods.steered import dimension, traced_plan
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import effective_size
from mcdist.streams.seeding import Stage

_MAX_REGIONS = 256
_MAX_SEARCHES = 4
_MAX_FITS = 10
_MAX_GROWTH = 8  # of the sample, while the weights are too uneven to fit to
_MAX_VALUES = 2**23
_NEGLIGIBLE_SHARE = 1e-5
_NOTICEABLE_SHARE = 0.003
# A point whose weight is this many times the probability is one that the proposal all but never draws.
_LOG_UNCOVERED = math.log(3000)
_PILOT_DEFENSIVE = 0.02


@dataclass
class RareEventPilot:
    """What the pilot learnt. With no `regions`, the event is common or was not reached."""

    plan: Plan  # traced, and naming the score
    intermediate: IntermediateLevels
    regions: list[Gaussian] = field(default_factory=list)
    shares: Array = field(default_factory=lambda: np.empty(0))  # of the probability
    log_probability: float = -math.inf
    relative_error: float = math.inf
    effective_hits: float = 0.0
    exhaustive: bool = True  # false if the scouts were still finding regions when they had to stop
    resolution: float = 0.0  # of uniform draws, if the event lies against their limit
    evaluations: int = 0
    draws: int = 0

    def proposal(self, evenness: float, defensive: float) -> GaussianMixture:
        """`evenness` of the samples is spread equally, in case a region's share was underrated."""
        shares = (1 - evenness) * self.shares / self.shares.sum() + evenness / len(self.regions)
        return GaussianMixture(tuple(self.regions), shares, defensive)


def run_pilot(name: str, problem: Problem, profile: Profile, effort: int) -> Pilot[RareEventPilot]:
    score = score_name(name, problem, profile)
    traced = yield from traced_plan(name, problem, profile, separates_categories=True)
    plan = with_spare_inputs(replace(traced, score=score))
    size, quick = dimension(plan), problem.facts.vectorized
    # A call should be worth a task: many samples of a vectorised model, or a few of a slow simulator.
    calls = effort * (16 if not quick else 1 if size <= 16 else 2)
    chains = effort * (max(64, min(256, 2**17 // size)) if quick else 64)
    intermediate = yield from find_levels(problem, plan, chains, calls)
    pilot = RareEventPilot(plan, intermediate, resolution=intermediate.resolution, evaluations=intermediate.evaluations)
    if intermediate.common:
        return pilot
    samples = effort * (min(4096, _MAX_VALUES // size) if quick else 512)
    max_starts = effort * (max(8, min(128, 2**22 // size**2)) if quick else 16)
    turns = size <= (2048 if quick else 128)
    search = DesignPointSearch(plan, problem.seed, samples, max_starts, calls, turns, np.empty((size, 0)))
    yield from _map_regions(pilot, search)
    pilot.evaluations += search.evaluations
    if pilot.log_probability < LOG_SMALLEST:
        pilot.regions = []
    return pilot


def _map_regions(pilot: RareEventPilot, search: DesignPointSearch) -> Pilot[None]:
    failure_samples, index = pilot.intermediate.failure_samples, None
    if failure_samples is not None:
        index, count = _index(pilot.intermediate.log_masses[-1]), failure_samples.shape[1]
        yield from search.follow(failure_samples[:, :: max(1, 4 * count // search.max_starts)], index)
        pilot.regions, pilot.shares = [_overall(failure_samples, index)], np.ones(1)
        pilot.log_probability = pilot.intermediate.log_masses[-1]
    yield from search.find_new(index)
    _add(pilot, search.centres)
    if not pilot.regions:
        return
    yield from _fit(pilot, search)
    settled = search.thorough and index is not None and search.centres.shape[1] < _MAX_REGIONS
    for _ in range(1, _MAX_SEARCHES):
        if settled or pilot.log_probability < LOG_SMALLEST:
            return
        new = yield from search.find_new(_index(pilot.log_probability))
        before, known = pilot.proposal(0.1, _PILOT_DEFENSIVE), pilot.log_probability
        new = new[:, before.log_weights(new) > min(known + _LOG_UNCOVERED, 0)]
        if not new.size:
            return
        if len(pilot.regions) >= _MAX_REGIONS:
            break
        _add(pilot, new)
        hits, weights = yield from _fit(pilot, search)
        gained = weights[before.log_weights(hits) > min(known + _LOG_UNCOVERED, 0)].sum()
        settled = search.thorough or gained < _NOTICEABLE_SHARE
    pilot.exhaustive = bool(settled) and len(pilot.regions) < _MAX_REGIONS


def _overall(failure_samples: Array, index: float) -> Gaussian:
    """One Gaussian over all of the event, which suits those with no design point to speak of, such as a shell."""
    size, count = failure_samples.shape
    # The witnesses have few ancestors. Their true mean is hardly further out than β, so any excess is noise.
    excess = float(np.square(failure_samples.mean(axis=1)).sum()) - (index + 1 / index) ** 2
    worth = min(count / 16, size / excess) if excess > 0 and size > FEW_INPUTS else count / 16
    return Gaussian.at(np.zeros(size)).refitted(failure_samples, np.full(count, 1 / count), worth, rough=True)


def _index(log_probability: float) -> float:
    return max(float(reliability_index(min(log_probability, -1.0))), 1.0)


def _add(pilot: RareEventPilot, centres: Array) -> None:
    new = [Gaussian.at(centre) for centre in centres.T[: _MAX_REGIONS - len(pilot.regions)]]
    if new:
        pilot.regions = [*pilot.regions, *new]
        shares = np.append(pilot.shares, np.full(len(new), 2 / len(new)))
        pilot.shares = shares / shares.sum()


def _fit(pilot: RareEventPilot, search: DesignPointSearch) -> Pilot[tuple[Array, Array]]:
    """Refit until the weights stop improving. Gives the last hits, and their weights, which add up to 1."""
    size, quality, growth = dimension(pilot.plan), 0.0, 1
    hits, weights = np.empty((size, 0)), np.empty(0)
    for turn in range(_MAX_FITS):
        proposal = pilot.proposal(0.3, _PILOT_DEFENSIVE)
        wanted = growth * search.samples * max(1, size / 64, len(pilot.regions) / 32)
        each = int(max(search.samples, min(wanted, _MAX_VALUES / size))) // search.calls
        chunks = [Chunk(search.seed, 0, pilot.draws + at, each, Stage.CROSS_ENTROPY) for at in range(search.calls)]
        results = yield [functools.partial(_hits, pilot.plan, proposal, chunk) for chunk in chunks]
        n = each * len(chunks)
        pilot.draws += len(chunks)
        pilot.evaluations += n
        if not (found := joined(points for points, _ in results)).size:
            if turn >= 2:
                break
            continue
        hits, (log_weights, members) = found, proposal.memberships(found)
        weights = np.exp(log_weights - log_weights.max())
        pilot.log_probability = float(log_weights.max() + math.log(weights.sum() / n))
        weights /= weights.sum()
        pilot.effective_hits = effective_size(weights)
        pilot.relative_error = math.sqrt(max(1 / pilot.effective_hits - 1 / n, 0))
        resolution = max(resolution for _, resolution in results)
        if clipped_share(hits, resolution, weights) > CLIPPED_SHARE:
            pilot.resolution = max(pilot.resolution, resolution)
        pilot.shares = members @ weights
        # A region with no hit yet is not known to be needless.
        needed = np.flatnonzero(_needed(pilot, hits, log_weights) | (members.sum(axis=1) < 0.5))
        if len(needed) < len(members):
            pilot.regions = [pilot.regions[at] for at in needed]
            pilot.shares = pilot.shares[needed]
            members = pilot.proposal(0.3, _PILOT_DEFENSIVE).memberships(hits)[1]
        moving = _refit(pilot, hits, log_weights, members, members @ weights)
        previous, quality = quality, pilot.effective_hits / n
        if turn and not moving and (quality > 0.2 or quality < 1.2 * previous):
            break
        if turn and moving:
            growth = min(2 * growth, _MAX_GROWTH)
    return hits, weights


def _needed(pilot: RareEventPilot, hits: Array, log_weights: Array) -> Any:
    """The largest regions, as few as leave the variance nearly as it is. Each one costs time in every sample."""

    def log_second_moment(count: int) -> float:
        part = replace(pilot, regions=[pilot.regions[at] for at in order[:count]], shares=shares[:count])
        return float(np.logaddexp.reduce(log_weights + part.proposal(0.1, _PILOT_DEFENSIVE).log_weights(hits)))

    order = np.argsort(-pilot.shares, kind="stable")
    shares, allowed = pilot.shares[order], np.logaddexp.reduce(2 * log_weights) + math.log(1.1)
    counts = (count for count in (1, 2, 4, 8, 16, 32) if count < len(order))
    enough = next((count for count in counts if log_second_moment(count) < allowed), len(order))
    return np.isin(np.arange(len(order)), order[:enough])


def _refit(pilot: RareEventPilot, hits: Array, log_weights: Array, members: Array, shares: Array) -> bool:
    """Refit each region, and drop those that do not matter. Says whether much of the event is still being found."""
    regions, kept, unsettled = [], [], 0.0
    for at, (region, member) in enumerate(zip(pilot.regions, members, strict=True)):
        own = np.flatnonzero(member > 1e-3)
        if member.sum() >= 5:
            weights, tempered = _tempered(member[own], log_weights[own])
            region = region.refitted(hits[:, own], weights, effective_size(weights), tempered)
            unsettled += shares[at] * tempered
            if shares[at] < _NEGLIGIBLE_SHARE and not tempered:
                continue
        regions.append(region)
        kept.append(at)
    pilot.regions, pilot.shares = regions, shares[kept]
    return unsettled > 0.1


def _tempered(member: Array, log_weights: Array) -> tuple[Array, bool]:
    """Weights raised to a power that leaves enough points to fit, so that a poor proposal improves in steps."""
    least, power = effective_size(member) / 10, 1.0
    while effective_size(weights := member * np.exp(power * (log_weights - log_weights.max()))) < least:
        power *= 0.8
    return weights / weights.sum(), power < 1


def _hits(plan: Plan, proposal: GaussianMixture, chunk: Chunk, model: BoundModel) -> tuple[Array, Any]:
    score, inputs = Score(model, plan, chunk), proposal.draw(chunk.own_rng(), chunk.n)
    return inputs[:, score(inputs) > score.threshold], score.resolution
