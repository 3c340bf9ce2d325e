"""Fitting a tilt of a path's steps: first to the failure samples, and then to its own weighted hits."""

import numpy as np

from mcdist.config.definition import Problem
from mcdist.methods.chunks import Pilot
from mcdist.methods.rare.fitting.hits import HIGH_EFFICIENCY, RareEventPilot, sample_hits, tempered_weights
from mcdist.methods.rare.proposals.step_tilt import StepTilt
from mcdist.methods.rare.score import FIT_LANE
from mcdist.methods.rare.sizes import MAX_INPUT_VALUES
from mcdist.methods.steered import parsed_trace
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import effective_size
from mcdist.streams.seeding import Stage, generator

_MAX_TILT_FITS, _PHASE_STARTS = 8, 2
_WANTED_HITS = 200  # effective ones, in a fit
_POOR_EFFICIENCY = 0.006
_CHAIN_STATES_PER_SAMPLE = 64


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
    tilt, rng = first_tilt(pilot, failure_samples), generator(problem.seed, Stage.CROSS_ENTROPY, FIT_LANE, 0)
    n, best = pilot.sizes.samples * (1 if problem.facts.vectorized else 2), 0.0
    for iteration in range(_MAX_TILT_FITS):
        if not (hits := (yield from sample_hits(problem, pilot, tilt, n))):
            return
        weights, _ = tempered_weights(np.ones(len(hits.weights)), hits.log_weights, min_share=0.03)
        fit, is_phased = (hits.points, weights, effective_size(weights)), len(tilt.starts) > 1
        tilts = [tilt.refitted(*fit)] if is_phased else []
        if not is_phased or pilot.efficiency < _POOR_EFFICIENCY:
            rotations = (False, True)[: 1 + (len(tilt.rows) > 1)]
            single = _likeliest([StepTilt.fitted(tilt.rows, *fit, tilt, rotated) for rotated in rotations], *fit)
            is_split = iteration and pilot.efficiency < HIGH_EFFICIENCY / 4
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
