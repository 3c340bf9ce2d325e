"""Stratified sampling over a grid of equally likely cells in chosen inputs.

A unit holds a fixed number of samples from every stratum: one each (proportional), or in proportion to p·σ
(Neyman 1934). The interval comes from the spread of independent units.

Stored format: `plan.data` has "dimensions", "splits" and "counts".
"""

import functools
import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.limits import MAX_STRATA
from mcdist.config.quantities import whole
from mcdist.errors import InputError, did_you_mean
from mcdist.estimators.columns import columns_of
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.steered import Steered, clip_uniforms, dimension, evaluate, traced_plan, with_unit
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.stats.moments import EXPONENT, M2, Indices, Moments
from mcdist.stats.summary import merge_all
from mcdist.streams.seeding import Stage

_ALLOCATIONS = ("proportional", "neyman")
# No stratum gets less than this share of its proportional number, however little it varied in the pilot.
_MIN_SHARE = 0.125


class Stratified(Steered):
    """Stratified sampling. Neyman allocation first runs a pilot, to measure each stratum's deviation."""

    defaults: ClassVar[dict[str, Any]] = {"dimensions": None, "strata": None, "allocation": "proportional"}

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        allocation = options["allocation"]
        if allocation not in _ALLOCATIONS:
            raise InputError(f'There is no allocation "{allocation}". {did_you_mean(allocation, _ALLOCATIONS)}')
        traced = yield from traced_plan("stratified", problem, profile)
        chosen, splits = _grid(options, dimension(traced), 256 if problem.facts.vectorized else 16)
        traced = replace(traced, data={"dimensions": chosen, "splits": splits})
        strata = int(splits.prod())
        plan = _allocated(traced, np.ones(strata, dtype=np.int64))
        if allocation == "proportional":
            return plan
        wanted = max(32 * strata, 2**14) if problem.facts.vectorized else 16 * strata
        size = plan.chunk_size
        if max(wanted, size) > problem.budget / 4:
            size, wanted = plan.unit, int(problem.budget / 4)
            if wanted < 4 * strata:  # too few to measure the strata's deviations
                return plan
        chunks = [Chunk(problem.seed, 0, number, size, Stage.STRATA) for number in range(-(-wanted // size))]
        pilot = merge_all((yield [functools.partial(self._moments_by_stratum, plan, chunk) for chunk in chunks]))
        counts = _neyman(pilot, max(8 * strata, 128 if problem.facts.vectorized else 32))
        plan = _allocated(traced, counts)
        details = plan.details | {"allocation": counts / counts.sum()}
        factors = np.repeat(plan.unit / (strata * counts), counts)
        return replace(plan, factors=factors, details=details, pilot_n=len(chunks) * chunks[0].n)

    def simulate(self, model: BoundModel, plan: Plan, chunk: Chunk) -> list[Array]:
        inputs = chunk.own_rng().random((dimension(plan), plan.unit, chunk.n // plan.unit))
        splits, counts = plan.data["splits"], plan.data["counts"]
        cells = np.unravel_index(np.repeat(np.arange(len(counts)), counts), splits)
        for row, cell, split in zip(plan.data["dimensions"], cells, splits, strict=True):
            inputs[row] += cell[:, None]
            inputs[row] /= split
        return evaluate(model, plan, chunk, clip_uniforms(inputs.reshape(-1, chunk.n)), "uniform")

    def _moments_by_stratum(self, plan: Plan, chunk: Chunk, model: BoundModel) -> Moments:
        """A pilot call: the moments of the estimated columns in each stratum, over one chunk."""
        columns = columns_of(model.problem, plan)
        values, exponent = columns.build([matrix[None] for matrix in self.simulate(model, plan, chunk)])
        targets = values[0, np.concatenate([estimand.columns[:, 0] for estimand in columns.estimands])]
        return Moments.of(targets.reshape(len(targets), plan.unit, -1).swapaxes(0, 1), exponent=exponent)


def _grid(options: dict[str, Any], available: int, usual_strata: int) -> tuple[Indices, Indices]:
    """The stratified inputs, and the number of slices along each."""
    given = range(min(available, 4)) if options["dimensions"] is None else np.ravel(options["dimensions"])
    chosen = [whole(f"A dimension (the model draws {available} a sample)", row, 0, available - 1) for row in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f'The option "dimensions" must list distinct inputs, such as [0, 1], not {chosen}.')
    usual = max(2, math.floor(usual_strata ** (1 / len(chosen)) + 1e-9))
    slices = np.ravel(usual if options["strata"] is None else options["strata"])
    if len(slices) not in (1, len(chosen)):
        raise InputError(
            f'The option "strata" takes one number, or one for each of the {len(chosen)} dimensions, '
            f"not {slices.tolist()}."
        )
    splits = [whole('The option "strata"', count, 1, MAX_STRATA) for count in np.broadcast_to(slices, len(chosen))]
    if math.prod(splits) > MAX_STRATA:
        raise InputError(
            f'{math.prod(splits):,} strata are over the limit of {MAX_STRATA:,}. Use fewer, or the method "sobol".'
        )
    return np.array(chosen), np.array(splits)


def _allocated(plan: Plan, counts: Indices) -> Plan:
    """The plan whose unit holds `counts[i]` samples of stratum i."""
    plan = replace(plan, data=plan.data | {"counts": counts}, details=plan.details | {"strata": len(counts)})
    return with_unit(plan, int(counts.sum()))


def _neyman(pilot: Moments, size: int) -> Indices:
    """Divide a unit of `size` samples among the strata by their deviations, with every output counting equally."""
    squares: Array = pilot.rescaled(pilot.table[EXPONENT].max(axis=0)).table[M2]
    totals = squares.sum(axis=0)
    deviation = np.sqrt((squares / np.where(totals > 0, totals, 1)).sum(axis=1)) + 1e-300
    floor = max(1, round(_MIN_SHARE * size / len(deviation)))
    spare = np.maximum(size * deviation / deviation.sum() - floor, 0)
    edges = np.round(np.cumsum(spare) / spare.sum() * (size - floor * len(spare))).astype(np.int64)
    return floor + np.diff(edges, prepend=0)
