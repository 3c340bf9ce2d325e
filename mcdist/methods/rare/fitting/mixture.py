"""Fitting a Gaussian mixture to its weighted hits (Kurtz and Song 2013)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.methods.chunks import Pilot
from mcdist.methods.rare.fitting.hits import HIGH_EFFICIENCY, Hits, RareEventPilot, sample_hits, tempered_weights
from mcdist.methods.rare.fitting.surrogate import fit_to_surrogate
from mcdist.methods.rare.sizes import MAX_INPUT_VALUES
from mcdist.methods.steered import dimension
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import effective_size

_MAX_FITS, _BRIEF_FITS = 10, 3
_MAX_GROWTH = 8  # of the sample, while the weights are too uneven to fit to
_NEGLIGIBLE_SHARE = 1e-5
_FIT_EVENNESS = 0.3  # more than in the run, since a small region needs hits to be fitted to


def fit_mixture(problem: Problem, pilot: RareEventPilot, min_efficiency: float = 0.0) -> Pilot[Hits | None]:
    """Sample and refit the mixture until the weights stop improving. Returns the last hits.

    It gives up if a few rounds do not reach `min_efficiency`.
    """
    size, efficiency, growth, last = dimension(pilot.plan), 0.0, 1, None
    for iteration in range(_MAX_FITS):
        proposal, samples = pilot.mixture(evenness=_FIT_EVENNESS), pilot.sizes.samples
        wanted = min(growth * samples * max(1, size / 64, len(pilot.regions) / 32), MAX_INPUT_VALUES / size)
        left = pilot.sizes.budget - pilot.evaluations
        if (iteration and left < samples) or (iteration >= _BRIEF_FITS and pilot.efficiency < min_efficiency):
            break
        if not (found := (yield from sample_hits(problem, pilot, proposal, int(max(samples, min(wanted, left / 2)))))):
            if iteration >= 2:
                break
            continue
        last, (hits, log_sizes, _, log_weights, weights) = found, found
        members = proposal.memberships(hits)
        pilot.shares = members @ weights
        if pilot.is_first_order and not iteration and fit_to_surrogate(problem, pilot, *pilot.last_sample):
            break
        if pilot.is_first_order and pilot.efficiency > HIGH_EFFICIENCY:
            break  # so few samples would only add noise
        # Keep any region that has no hit yet, since it may still matter.
        needed = np.flatnonzero(_needed_regions(pilot, hits, log_weights, log_sizes) | (members.sum(axis=1) < 0.5))
        if len(needed) < len(members):
            pilot.regions = [pilot.regions[i] for i in needed]
            pilot.shares = pilot.shares[needed]
            members = pilot.mixture(evenness=_FIT_EVENNESS).memberships(hits)
        moving = _refit_regions(pilot, hits, log_weights, members, members @ weights)
        previous, efficiency = efficiency, pilot.efficiency
        if pilot.is_first_order and not moving and efficiency > HIGH_EFFICIENCY / 2:
            break
        if iteration and not moving and (efficiency > HIGH_EFFICIENCY or efficiency < 1.2 * previous):
            break
        if iteration and moving:
            growth = min(2 * growth, _MAX_GROWTH)
    return last


def _needed_regions(pilot: RareEventPilot, hits: Array, log_weights: Array, log_sizes: Array) -> Any:
    """Mark the largest regions, as few as leave the variance nearly as it is. Each one costs time in every sample."""

    def log_second_moment(count: int) -> float:
        part = replace(pilot, regions=[pilot.regions[i] for i in order[:count]], shares=shares[:count])
        return float(np.logaddexp.reduce(log_weights + log_sizes + part.mixture().log_weights(hits)))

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
            weights, tempered = tempered_weights(member[held], log_weights[held])
            region = region.refitted(hits[:, held], weights, effective_size(weights), tempered)
            unsettled += shares[i] * tempered
            if shares[i] < _NEGLIGIBLE_SHARE and not tempered:
                continue
        regions.append(region)
        kept.append(i)
    pilot.regions, pilot.shares = regions, shares[kept]
    return unsettled > 0.1
