"""The pilot of both methods: climb to the event, scout for other regions, and weigh them all.

The weighing is the cross-entropy method (Rubinstein 1997) for a mixture (Kurtz and Song 2013): draw from the
proposal, and refit it to the weighted hits.
"""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcdist.methods.plan import Chunk, Model, Pilot, Plan
from mcdist.methods.rare.kernel import FEW_INPUTS
from mcdist.methods.rare.ladder import CLIPPED_SHARE, Ladder, climb
from mcdist.methods.rare.mixture import Gaussian, Mixture, effective_count
from mcdist.methods.rare.score import (
    LOG_SMALLEST,
    Score,
    clipped_share,
    joined,
    reliability_index,
    score_name,
    with_spare_inputs,
)
from mcdist.methods.rare.scouts import Scouts
from mcdist.methods.steered import dimension, traced_plan
from mcdist.model.problem import Problem
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.streams.seeding import Stage

_MOST_REGIONS = 256
_MOST_SEARCHES = 4
_MOST_FITS = 10
_MOST_GROWTH = 8  # of the sample, while the weights are too uneven to fit to
_MOST_VALUES = 2**23
_NEGLIGIBLE_SHARE = 1e-5
_NOTICEABLE_SHARE = 0.003
# A point whose weight is this many times the probability is one that the proposal all but never draws.
_LOG_UNCOVERED = math.log(3000)
_PILOT_DEFENSIVE = 0.02


@dataclass
class Terrain:
    """What the pilot learnt. With no `regions`, the event is common or was not reached."""

    plan: Plan  # traced, and naming the score
    ladder: Ladder
    regions: list[Gaussian] = field(default_factory=list)
    shares: Array = field(default_factory=lambda: np.empty(0))  # of the probability
    log_probability: float = -math.inf
    relative_error: float = math.inf
    effective_hits: float = 0.0
    exhaustive: bool = True  # false if the scouts were still finding regions when they had to stop
    resolution: float = 0.0  # of uniform draws, if the event lies against their limit
    evaluations: int = 0
    draws: int = 0

    def proposal(self, evenness: float, defensive: float) -> Mixture:
        """`evenness` of the samples is spread equally, in case a region's share was underrated."""
        shares = (1 - evenness) * self.shares / self.shares.sum() + evenness / len(self.regions)
        return Mixture(tuple(self.regions), shares, defensive)


def explore(name: str, problem: Problem, profile: Profile, effort: int) -> Pilot[Terrain]:
    score = score_name(name, problem, profile)
    traced = yield from traced_plan(name, problem, profile, separates_categories=True)
    plan = with_spare_inputs(replace(traced, score=score))
    size, quick = dimension(plan), problem.facts.vectorized
    # A call should be worth a task: many samples of a vectorised model, or a few of a slow simulator.
    calls = effort * (16 if not quick else 1 if size <= 16 else 2)
    chains = effort * (max(64, min(256, 2**17 // size)) if quick else 64)
    ladder = yield from climb(problem, plan, chains, calls)
    terrain = Terrain(plan, ladder, resolution=ladder.resolution, evaluations=ladder.evaluations)
    if ladder.common:
        return terrain
    samples = effort * (min(4096, _MOST_VALUES // size) if quick else 512)
    walkers = effort * (max(8, min(128, 2**22 // size**2)) if quick else 16)
    turns = size <= (2048 if quick else 128)
    scouts = Scouts(plan, problem.seed, samples, walkers, calls, turns, np.empty((size, 0)))
    yield from _map_regions(terrain, scouts)
    terrain.evaluations += scouts.evaluations
    if terrain.log_probability < LOG_SMALLEST:
        terrain.regions = []
    return terrain


def _map_regions(terrain: Terrain, scouts: Scouts) -> Pilot[None]:
    witnesses, index = terrain.ladder.witnesses, None
    if witnesses is not None:
        index, count = _index(terrain.ladder.log_masses[-1]), witnesses.shape[1]
        yield from scouts.follow(witnesses[:, :: max(1, 4 * count // scouts.most_walkers)], index)
        terrain.regions, terrain.shares = [_overall(witnesses, index)], np.ones(1)
        terrain.log_probability = terrain.ladder.log_masses[-1]
    yield from scouts.search(index)
    _add(terrain, scouts.centres)
    if not terrain.regions:
        return
    yield from _fit(terrain, scouts)
    settled = scouts.thorough and index is not None and scouts.centres.shape[1] < _MOST_REGIONS
    for _ in range(1, _MOST_SEARCHES):
        if settled or terrain.log_probability < LOG_SMALLEST:
            return
        new = yield from scouts.search(_index(terrain.log_probability))
        before, known = terrain.proposal(0.1, _PILOT_DEFENSIVE), terrain.log_probability
        new = new[:, before.log_weights(new) > min(known + _LOG_UNCOVERED, 0)]
        if not new.size:
            return
        if len(terrain.regions) >= _MOST_REGIONS:
            break
        _add(terrain, new)
        hits, weights = yield from _fit(terrain, scouts)
        gained = weights[before.log_weights(hits) > min(known + _LOG_UNCOVERED, 0)].sum()
        settled = scouts.thorough or gained < _NOTICEABLE_SHARE
    terrain.exhaustive = bool(settled) and len(terrain.regions) < _MOST_REGIONS


def _overall(witnesses: Array, index: float) -> Gaussian:
    """One Gaussian over all of the event, which suits those with no design point to speak of, such as a shell."""
    size, count = witnesses.shape
    # The witnesses have few ancestors. Their true mean is hardly further out than β, so any excess is noise.
    excess = float(np.square(witnesses.mean(axis=1)).sum()) - (index + 1 / index) ** 2
    worth = min(count / 16, size / excess) if excess > 0 and size > FEW_INPUTS else count / 16
    return Gaussian.at(np.zeros(size)).refitted(witnesses, np.full(count, 1 / count), worth, rough=True)


def _index(log_probability: float) -> float:
    return max(float(reliability_index(min(log_probability, -1.0))), 1.0)


def _add(terrain: Terrain, centres: Array) -> None:
    new = [Gaussian.at(centre) for centre in centres.T[: _MOST_REGIONS - len(terrain.regions)]]
    if new:
        terrain.regions = [*terrain.regions, *new]
        shares = np.append(terrain.shares, np.full(len(new), 2 / len(new)))
        terrain.shares = shares / shares.sum()


def _fit(terrain: Terrain, scouts: Scouts) -> Pilot[tuple[Array, Array]]:
    """Refit until the weights stop improving. Gives the last hits, and their weights, which add up to 1."""
    size, quality, growth = dimension(terrain.plan), 0.0, 1
    hits, weights = np.empty((size, 0)), np.empty(0)
    for turn in range(_MOST_FITS):
        proposal = terrain.proposal(0.3, _PILOT_DEFENSIVE)
        wanted = growth * scouts.samples * max(1, size / 64, len(terrain.regions) / 32)
        each = int(max(scouts.samples, min(wanted, _MOST_VALUES / size))) // scouts.calls
        chunks = [Chunk(scouts.seed, 0, terrain.draws + at, each, Stage.CROSS_ENTROPY) for at in range(scouts.calls)]
        results = yield [functools.partial(_hits, terrain.plan, proposal, chunk) for chunk in chunks]
        n = each * len(chunks)
        terrain.draws += len(chunks)
        terrain.evaluations += n
        if not (found := joined(points for points, _ in results)).size:
            if turn >= 2:
                break
            continue
        hits, (log_weights, members) = found, proposal.memberships(found)
        weights = np.exp(log_weights - log_weights.max())
        terrain.log_probability = float(log_weights.max() + math.log(weights.sum() / n))
        weights /= weights.sum()
        terrain.effective_hits = effective_count(weights)
        terrain.relative_error = math.sqrt(max(1 / terrain.effective_hits - 1 / n, 0))
        resolution = max(resolution for _, resolution in results)
        if clipped_share(hits, resolution, weights) > CLIPPED_SHARE:
            terrain.resolution = max(terrain.resolution, resolution)
        terrain.shares = members @ weights
        # A region with no hit yet is not known to be needless.
        needed = np.flatnonzero(_needed(terrain, hits, log_weights) | (members.sum(axis=1) < 0.5))
        if len(needed) < len(members):
            terrain.regions = [terrain.regions[at] for at in needed]
            terrain.shares = terrain.shares[needed]
            members = terrain.proposal(0.3, _PILOT_DEFENSIVE).memberships(hits)[1]
        moving = _refit(terrain, hits, log_weights, members, members @ weights)
        previous, quality = quality, terrain.effective_hits / n
        if turn and not moving and (quality > 0.2 or quality < 1.2 * previous):
            break
        if turn and moving:
            growth = min(2 * growth, _MOST_GROWTH)
    return hits, weights


def _needed(terrain: Terrain, hits: Array, log_weights: Array) -> Any:
    """The largest regions, as few as leave the variance nearly as it is. Each one costs time in every sample."""

    def log_second_moment(count: int) -> float:
        part = replace(terrain, regions=[terrain.regions[at] for at in order[:count]], shares=shares[:count])
        return float(np.logaddexp.reduce(log_weights + part.proposal(0.1, _PILOT_DEFENSIVE).log_weights(hits)))

    order = np.argsort(-terrain.shares, kind="stable")
    shares, allowed = terrain.shares[order], np.logaddexp.reduce(2 * log_weights) + math.log(1.1)
    counts = (count for count in (1, 2, 4, 8, 16, 32) if count < len(order))
    enough = next((count for count in counts if log_second_moment(count) < allowed), len(order))
    return np.isin(np.arange(len(order)), order[:enough])


def _refit(terrain: Terrain, hits: Array, log_weights: Array, members: Array, shares: Array) -> bool:
    """Refit each region, and drop those that do not matter. Says whether much of the event is still being found."""
    regions, kept, unsettled = [], [], 0.0
    for at, (region, member) in enumerate(zip(terrain.regions, members, strict=True)):
        own = np.flatnonzero(member > 1e-3)
        if member.sum() >= 5:
            weights, tempered = _tempered(member[own], log_weights[own])
            region = region.refitted(hits[:, own], weights, effective_count(weights), tempered)
            unsettled += shares[at] * tempered
            if shares[at] < _NEGLIGIBLE_SHARE and not tempered:
                continue
        regions.append(region)
        kept.append(at)
    terrain.regions, terrain.shares = regions, shares[kept]
    return unsettled > 0.1


def _tempered(member: Array, log_weights: Array) -> tuple[Array, bool]:
    """Weights raised to a power that leaves enough points to fit, so that a poor proposal improves in steps."""
    least, power = effective_count(member) / 10, 1.0
    while effective_count(weights := member * np.exp(power * (log_weights - log_weights.max()))) < least:
        power *= 0.8
    return weights / weights.sum(), power < 1


def _hits(plan: Plan, proposal: Mixture, chunk: Chunk, model: Model) -> tuple[Array, Any]:
    score, inputs = Score(model, plan, chunk), proposal.draw(chunk.own_rng(), chunk.n)
    return inputs[:, score(inputs) > score.threshold], score.resolution
