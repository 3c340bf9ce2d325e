"""Shaping each region's Gaussian on a quadratic surrogate of the score, where evaluations are too costly for that."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.methods.rare.fitting.hits import RareEventPilot, tempered_weights
from mcdist.methods.rare.proposals.gaussian_mixture import Gaussian, GaussianMixture
from mcdist.methods.rare.score import FIT_LANE, aim_of
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import effective_size
from mcdist.streams.seeding import Stage, generator

_SURROGATE_SAMPLES, _SURROGATE_FITS = 8192, 4
_POINTS_PER_TERM = 3
_MAX_SURROGATE_ERROR = 0.35  # in the boundary's position, in standard deviations


def fit_to_surrogate(problem: Problem, pilot: RareEventPilot, points: Array, scores: Array) -> bool:
    """Refit each region to a quadratic fit of the score, whose samples are free. Returns whether all could be.

    The fit is to the points near that region; or, if those are too few, to those near any.
    """
    rng = generator(problem.seed, Stage.CROSS_ENTROPY, FIT_LANE, 0)
    margins, regions = scores - aim_of(problem, pilot.plan).threshold, []
    nearest = np.argmax(pilot.mixture(evenness=1.0).memberships(points), axis=0)
    is_near = np.any([_is_towards(region, points) for region in pilot.regions], axis=0)
    for number, region in enumerate(pilot.regions):
        choices = (is_near & (nearest == number), is_near)
        fits = (_quadratic_fit(points[:, chosen], margins[chosen], region.mean) for chosen in choices)
        if (surrogate := next(filter(None, fits), None)) is None:
            return False
        for _ in range(_SURROGATE_FITS):
            proposal = GaussianMixture((region,), np.ones(1), 1e-9)
            inputs = proposal.draw(rng, _SURROGATE_SAMPLES)
            inputs = inputs[:, (surrogate(inputs, rng) > 0) & _is_towards(pilot.regions[number], inputs)]
            if inputs.shape[1] < _SURROGATE_SAMPLES / 50:
                return False
            weights, _ = tempered_weights(np.ones(inputs.shape[1]), proposal.log_weights(inputs))
            region = region.refitted(inputs, weights, effective_size(weights), rough=False)
        regions.append(region)
    hits = pilot.hits
    assert hits is not None
    mixtures = (replace(pilot, regions=own).mixture() for own in (pilot.regions, regions))
    before, after = (np.logaddexp.reduce(hits.log_weights + one.log_weights(hits.points)) for one in mixtures)
    if after > before + math.log(2):  # the model's own hits show that the variance would grow
        return False
    pilot.regions = regions
    return True


def _is_towards(region: Gaussian, points: Array) -> Any:
    """Whether each point lies at least half-way out in the region's direction."""
    return region.mean @ points > 0.5 * region.mean @ region.mean


def _quadratic_fit(
    points: Array, margins: Array, centre: Array
) -> Callable[[Array, np.random.Generator], Array] | None:
    """A quadratic fit to the margins about `centre`. None if there are too few points, or it misplaces the boundary.

    It adds noise as large as its own error, leaning towards the event, since a proposal had better be too wide.
    """
    first, second = np.triu_indices(len(points))

    def terms(inputs: Array) -> Array:
        offsets = inputs - centre[:, None]
        return np.vstack([np.ones(inputs.shape[1]), offsets, offsets[first] * offsets[second]])

    if len(margins) < _POINTS_PER_TERM * (1 + len(points) + len(first)) or not np.isfinite(margins).all():
        return None
    scaled = margins / (float(np.median(np.abs(margins))) or 1.0)
    closeness = 1 / np.hypot(1, scaled)  # what matters is where the sign changes
    slopes = np.linalg.lstsq((terms(points) * closeness).T, scaled * closeness, rcond=None)[0]
    error = math.sqrt(np.average(np.square(slopes @ terms(points) - scaled), weights=closeness**4))
    if not error < _MAX_SURROGATE_ERROR * np.linalg.norm(slopes[1 : 1 + len(points)]):
        return None
    return lambda inputs, rng: slopes @ terms(inputs) + error * rng.normal(0.5, 1, inputs.shape[1])
