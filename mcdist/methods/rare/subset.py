"""Subset simulation (Au and Beck 2001) on levels and steps that a pilot fixed.

P = Π P(Fₗ | Fₗ₋₁) over nested sets that end in the event. A population estimates each factor by the share of its
states in the next set, then restarts its chains from those. With fixed sets and kernels the product is unbiased
at any population size (Dau and Chopin 2022), so the interval comes from the spread of independent populations.

A set is {score > level}, joined if need be with a half-space towards each region that the pilot found. These
guides lead chains to a region that the score hides until its last levels.

Stored format: `plan.data` has "levels", "steps", "guides", "offsets", "chains", "populations" and "check".
"""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.quantities import whole
from mcdist.estimators.plan import Evidence, Plan
from mcdist.methods.base import MIN_UNITS
from mcdist.methods.chunks import Chunk
from mcdist.methods.rare.base import RareEvent, units_of
from mcdist.methods.rare.explanations.exceedance import curve_details
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.rare.moves import CHAIN_LENGTH, default_steps, move_kind, propose
from mcdist.methods.rare.pilot_warnings import SKEWED
from mcdist.methods.rare.score import Score, reliability_index, signed_threshold
from mcdist.methods.steered import dimension
from mcdist.stats import diagnostics
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.summary import floor_power

_MIN_POPULATIONS = 30
# A chunk's populations move in step, so that each call of the model is a large one.
_MAX_POPULATIONS = 16
_MAX_CHUNK_CHAINS = 4096
_MAX_INPUT_VALUES = 2**24
_MAX_GUIDES = 64
_MIN_GUIDED_SHARE = 0.002
_STEEP_DROP = math.log(50)  # in log-probability between levels; only ties in the score can force one
_MIN_CHECK_HITS = 100


class Subset(RareEvent):
    """Subset simulation. A unit is one population of chains, taken through all the levels."""

    name = "subset"
    no_samples = 'each step follows from those before. "cross-entropy" has samples.'
    # About the kurtosis of thousands of populations. A few dozen understate it, most of all when their mean is too low.
    kurtosis = 9.0
    defaults: ClassVar[dict[str, Any]] = {"effort": 1, "chains": None}

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        options = super().options(name, given)
        chains = options["chains"]
        return options | {"chains": None if chains is None else whole('The option "chains"', chains, 2, 2**20)}

    def steered_plan(self, problem: Problem, plan: Plan, pilot: RareEventPilot, options: dict[str, Any]) -> Plan | None:
        """Fix the levels, steps, guides and population size. None if there are neither failure samples nor guides."""
        guides, shares = _guides(pilot)
        if pilot.score_levels.failure_samples is None and not len(guides):
            return None
        levels, log_masses, steps = _levels(pilot, signed_threshold(problem)[1], guided=bool(len(guides)))
        last = pilot.log_probability if len(guides) else pilot.score_levels.log_masses[-1]
        # The relative variance of a population is a few times Σ (1 − p)/p over its number of states.
        odds = float(np.expm1(np.clip(-np.diff([0, *log_masses, last]), 0, 8)).sum())
        max_chains = _MAX_INPUT_VALUES // (dimension(plan) * CHAIN_LENGTH)
        chains = options["chains"] or max(16, min(math.ceil(odds * (2 if problem.facts.vectorized else 1)), max_chains))
        together = min(_MAX_CHUNK_CHAINS, max_chains // 4) // chains if problem.facts.vectorized else 1
        populations = min(_MAX_POPULATIONS, floor_power(together))
        data = {
            "levels": levels,
            "steps": steps,
            "guides": guides,
            "offsets": reliability_index(log_masses[:, None] + np.log(shares / 2)),
            "chains": chains,
            "populations": populations,
            "check": (pilot.log_probability, pilot.relative_error, pilot.effective_hits),
        }
        size = populations * chains * (CHAIN_LENGTH + (CHAIN_LENGTH - 1) * len(levels))
        return replace(plan, chunk_size=size, unit=size, data=data, details=plan.details | {"levels": len(levels) + 1})

    def units(self, score: Score, plan: Plan, chunk: Chunk) -> Array:
        """Take the chunk's populations through the levels, and return a column for each.

        The rows are the event's probability, whether the model's draws changed, and each level's probability.
        """
        data, rng = plan.data, chunk.own_rng()
        populations, chains = data["populations"], data["chains"]
        # Axes: the chain's state, the input, and the chain, population by population.
        inputs = rng.standard_normal((CHAIN_LENGTH, score.dimension, populations * chains))
        scores = np.stack([score(state) for state in inputs])
        mass, curve = np.ones(populations), []

        def by_population(flags: Any) -> Any:
            return flags.reshape(CHAIN_LENGTH, populations, chains).swapaxes(0, 1).reshape(populations, -1)

        for level, steps, offsets in zip(data["levels"], data["steps"], data["offsets"], strict=True):
            curve.append(mass * by_population(scores > level).mean(axis=1))
            inside = by_population(_in_set(inputs, scores, level, data["guides"], offsets))
            mass = mass * inside.mean(axis=1)
            state, chain = np.divmod(_resample(inside, chains, rng), chains)
            chain += np.arange(populations).repeat(chains) * chains
            inputs[0], scores[0] = inputs[state, :, chain].T, scores[state, chain]
            for move in range(1, CHAIN_LENGTH):
                kind = move_kind(move, score.dimension)
                moved = propose(inputs[move - 1], kind, steps[kind], rng)
                found = score(moved)
                accepted = _in_set(moved, found, level, data["guides"], offsets)
                inputs[move] = np.where(accepted, moved, inputs[move - 1])
                scores[move] = np.where(accepted, found, scores[move - 1])
        probability = mass * by_population(scores > score.threshold).mean(axis=1)
        return np.stack([probability, np.full(populations, float(score.left_trace)), *curve])

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        """Estimate the probability, and add the exceedance curve over the levels to its details."""
        (found,) = super().estimate(problem, evidence, confidence)
        sign, threshold = signed_threshold(problem)
        points, details = [(threshold, found.value, found.stderr)], {}
        if steered := [run for run in evidence if not run.plan.data["direct"]]:
            # Each seed has levels of its own, so after a merge the curve below the threshold is the longest run's.
            longest = max(steered, key=lambda run: run.n)
            units = units_of(longest)
            stderrs = units.deviation[2:] / units.count**0.5
            curve = zip(longest.plan.data["levels"], units.mean[2:], stderrs, strict=True)
            points = [*{point[0]: point for point in curve if point[0] < threshold}.values(), *points]
            details["populations"] = int(sum(units_of(run).count for run in steered))
        return [replace(found, details=found.details | details | {"exceedance": curve_details(sign, points)})]

    def diagnose(self, evidence: Evidence, value: float, stderr: float) -> list[EstimateWarning]:
        """Warn of too few populations, skewness, an estimate far below the pilot's, or draws that changed."""
        units, found = units_of(evidence), []
        if units.count < _MIN_POPULATIONS:
            message = f"The interval rests on only {units.count:.0f} of the {_MIN_POPULATIONS} populations it needs."
            return [EstimateWarning("few-units", f"{message} Draw more samples."), *_changed_draws(evidence)]
        if diagnostics.is_skewed(units)[0]:
            found.append(SKEWED)
        log_check, error, hits = evidence.plan.data["check"]
        if hits >= _MIN_CHECK_HITS and log_check - math.log(value) > 6 * math.hypot(error, stderr / value):
            message = (
                f"The pilot's importance sampling gave {math.exp(log_check):.2e}, so the chains seldom find a part of "
                'the event. Use "cross-entropy".'
            )
            found.append(EstimateWarning("missed-region", message))
        return found + _changed_draws(evidence)

    def min_size(self, plan: Plan) -> int:
        return 4096 if plan.data["direct"] else MIN_UNITS // plan.data["populations"] * plan.unit

    def overhead(self, plan: Plan) -> float:
        return 0.0 if plan.data["direct"] else 30 + 8 * dimension(plan)


def _changed_draws(evidence: Evidence) -> list[EstimateWarning]:
    """The warning, if one is due, that the model left its traced sequence of draws."""
    message = (
        "The model's sequence of draws changed with the batch, so one input can give different scores, which biases "
        'the chains. Make the same draws on every call, or use "cross-entropy", which is not affected.'
    )
    return [EstimateWarning("changed-draws", message)] if units_of(evidence).mean[1] > 0 else []


def _in_set(inputs: Array, scores: Array, level: float, guides: Array, offsets: Array) -> Any:
    """Whether each state is in a level's set: above the level, or in the half-space of some guide."""
    inside = scores > level
    return inside | (guides @ inputs > offsets[:, None]).any(axis=-2) if len(guides) else inside


def _resample(inside: Any, count: int, rng: np.random.Generator) -> Any:
    """Pick `count` positions in each row of `inside`, spread evenly over its true ones, and return them flattened.

    A row with none is a population that has died out, so any positions will do.
    """
    inside = inside | ~inside.any(axis=1, keepdims=True)
    alive = inside.sum(axis=1, keepdims=True)
    picks = (np.arange(count) * alive + rng.integers(alive)) // count + alive.cumsum()[:, None] - alive
    return np.flatnonzero(inside)[picks.ravel()] % inside.shape[1]


def _guides(pilot: RareEventPilot) -> tuple[Array, Array]:
    """The unit direction and the share of each region that is far enough from the origin to have a direction.

    A lone region that the score leads to needs no guide.
    """
    means = np.array([region.mean for region in pilot.regions]).reshape(-1, dimension(pilot.plan))
    lengths, shares = np.linalg.norm(means, axis=1), pilot.shares
    distant = (lengths > 0.6 * reliability_index(min(pilot.log_probability, -1.0))) & (shares > _MIN_GUIDED_SHARE)
    order = np.argsort(-shares, kind="stable")
    kept = order[distant[order]][:_MAX_GUIDES]
    guides, samples = means[kept] / lengths[kept, None], pilot.score_levels.failure_samples
    smooth = np.diff([0, *pilot.score_levels.log_masses]).min(initial=0) > -_STEEP_DROP
    if samples is not None and smooth and (np.median(guides @ samples, axis=1) > 0.8 * lengths[kept]).all():
        guides, kept = guides[:0], kept[:0]
    # A small region gets more than its share of the chains, or most populations would lose it.
    evened = shares[kept] + 0.3 / max(len(kept), 1)
    return guides, evened / evened.sum()


def _levels(pilot: RareEventPilot, threshold: float, guided: bool) -> tuple[Array, Array, Array]:
    """The levels below the event, the logarithm of each set's probability, and each one's steps."""
    intermediate = pilot.score_levels
    rows = zip(intermediate.levels, intermediate.log_masses, intermediate.steps, strict=True)
    planned = [row for row in rows if row[0] < threshold]
    if guided:
        # The guides also carry the chains over plateaus of the score, and past the point where it led nowhere.
        drop, floor = math.log(CHAIN_LENGTH), pilot.log_probability + math.log(2)
        passed, planned, reached = [row for row in planned if row[1] > floor], [], 0.0
        for level, log_mass, steps in [*passed, (threshold, floor, np.zeros(2))]:
            while reached - log_mass > 1.5 * drop:
                reached -= drop
                planned.append((level, reached, default_steps(reached)))
            if level < threshold:
                planned.append((level, reached := log_mass, np.maximum(steps, default_steps(log_mass) / 4)))
    levels, log_masses, steps = (np.array([row[i] for row in planned]) for i in range(3))
    return levels, log_masses, steps
