"""Randomised quasi-Monte Carlo: a fixed number of independently scrambled Sobol' nets (Matoušek 1998).

Each chunk extends every net, so refining lengthens the same nets, and the interval comes from their spread.
A model of normal draws may also be rotated, so that the directions that matter most get the best coordinates
(its active subspace: Liu and Owen 2023). A rotation leaves the standard normal law unchanged.

Stored format: `plan.data` may have "rotation".
"""

import functools
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.quantities import whole
from mcdist.errors import InputError
from mcdist.estimators.columns import columns_of
from mcdist.estimators.estimation import estimates
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.pooling import RESIDUAL, Pooled, Sampled, parts_named
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.steered import Steered, dimension, evaluate, is_complete, normal_share, parsed_trace, traced_plan
from mcdist.methods.trial import trial, variance_ratio
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import effective_size
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import COUNT, EXPONENT, MEAN, Indices, Moments
from mcdist.stats.summary import floor_power, merge_all
from mcdist.streams.inversion.inverses import gaussian
from mcdist.streams.inversion.spaces import Space
from mcdist.streams.seeding import Stage, generator
from mcdist.streams.sobol_nets import Nets
from mcdist.streams.trace import SAMPLE_AXIS

_ROTATED_DIMENSIONS = range(3, 401)
_SECANT_STEP = 0.5  # wide enough to see across a kink or a jump


class Sobol(Steered):
    """Scrambled Sobol' sampling. The independent replicates are the nets."""

    defaults: ClassVar[dict[str, Any]] = {"nets": 32, "rotate": True}
    rate = 1.0

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        nets = whole('The option "nets"', options["nets"], 8, 1024)
        if not isinstance(options["rotate"], bool):
            raise InputError(f'The option "rotate" is true or false, not {options["rotate"]!r}.')
        plan = yield from traced_plan("sobol", problem, profile)
        chunk_size = nets * floor_power(plan.chunk_size // nets)
        plan = replace(plan, nets=nets, chunk_size=chunk_size, details=plan.details | {"nets": nets, "rotated": False})
        rotatable = problem.facts.vectorized and normal_share(plan) == 1 and is_complete(plan)
        if options["rotate"] and rotatable and dimension(plan) in _ROTATED_DIMENSIONS:
            return (yield from self._rotated_if_better(problem, plan))
        return plan

    def _rotated_if_better(self, problem: Problem, plan: Plan) -> Pilot[Plan]:
        """Fit a rotation to the model's finite differences, and keep it if trials show a clearly lower variance."""
        size = dimension(plan)
        points = max(1, plan.chunk_size // (size + 1))
        rounds = -(-min(512, max(32, 2**22 // size**2)) // points)
        if rounds * points * (size + 1) + 2 * 256 * plan.nets > problem.budget / 4:
            return plan
        chunks = [Chunk(problem.seed, 0, number, points, Stage.ROTATION) for number in range(rounds)]
        slopes = np.concatenate((yield [functools.partial(_secants, plan, chunk) for chunk in chunks]), axis=2)
        largest = np.abs(slopes).max(axis=(1, 2), keepdims=True)
        slopes = np.concatenate(slopes / np.where(largest > 0, largest, 1), axis=1)
        rotation = np.linalg.eigh(slopes @ slopes.T)[1][:, ::-1].copy()
        rotated = replace(plan, data={"rotation": rotation}, details=plan.details | {"rotated": True})
        before = yield from trial(self, problem, plan, 256 * plan.nets, "rotation")
        after = yield from trial(self, problem, rotated, 256 * plan.nets, "rotation")
        better = variance_ratio(before.estimates, after.estimates) > 1.5
        return replace(rotated if better else plan, pilot_n=rounds * points * (size + 1) + before.n + after.n)

    def simulate(self, model: BoundModel, plan: Plan, chunk: Chunk) -> list[Array]:
        nets, is_fast = _scrambled(chunk.seed, dimension(plan), plan.nets), model.problem.definition.is_fast
        inputs = nets.points(chunk.number * (plan.chunk_size // plan.nets), chunk.n // plan.nets, is_fast)
        if "rotation" not in plan.data:
            return evaluate(model, plan, chunk, inputs, "uniform")
        normals = gaussian(inputs, Space(is_normal=False, is_fast=is_fast))
        rotation = plan.data["rotation"]
        # The transposed product has the memory layout of the model's draw. Its last bits may differ, so a seed of any
        # other generator keeps the plain product, and with it its samples.
        rotated = (normals.T @ rotation.T).T if is_fast and _draws_samples_as_rows(plan) else rotation @ normals
        return evaluate(model, plan, chunk, rotated, "normal")

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        """Make the Sobol' interval: Student's, on the means of the independent nets, each of which is one unit.

        After a merge, a net is weighted by the square of its length. `estimators/estimation.py` does the rest as for
        any units, and `estimators/allowance.py` widens the interval for a step or a tail that all the nets may have
        missed alike.
        """
        pooled = pooled_nets(evidence, columns_of(problem, evidence[0].plan).pairs)
        return estimates(problem, evidence, pooled, confidence)

    def round_up(self, plan: Plan, n: int) -> int:
        """Round each net's length up to a power of two, the only lengths at which it is balanced."""
        return plan.nets << (-(-n // plan.nets) - 1).bit_length() if n > 0 else 0

    def round_down(self, plan: Plan, n: int) -> int:
        return plan.nets * (1 << (n // plan.nets).bit_length() >> 1)

    def min_size(self, plan: Plan) -> int:
        return 16 * plan.nets

    def overhead(self, plan: Plan) -> float:
        return super().overhead(plan) + (dimension(plan) ** 2 / 15 if "rotation" in plan.data else 0)


def pooled_nets(evidence: list[Evidence], pairs: Indices) -> Pooled:
    """Pool the nets of all seeds, each as one unit, with the co-moments of these `pairs` of columns."""
    by_net = Moments.join(parts_named(evidence, "samples"))
    exponent = by_net.table[EXPONENT].max(axis=0)
    means = by_net.rescaled(exponent).table[MEAN].T
    lengths = by_net.table[COUNT, :, 0]
    weights = np.square(lengths / lengths.max())
    if weights.min() < 1:
        # Merged runs have nets of several lengths. These values have the weighted mean and its variance.
        centre = (means * weights).sum(axis=1, keepdims=True) / weights.sum()
        means = centre + (means - centre) * (weights / weights.mean())
    units = Moments.of(means, pairs, exponent)
    columns, residuals = Sampled(by_net.fold(), units, merge_all(parts_named(evidence, "tails"))), None
    if parts := parts_named(evidence, RESIDUAL + "samples"):
        samples = Moments.join(parts).fold()
        residuals = Sampled(samples, samples, merge_all(parts_named(evidence, RESIDUAL + "tails")))
    prefixes = max(evidence, key=lambda run: run.n).lanes[0].parts.get("prefixes")
    degrees = int(effective_size(weights)) - 1
    return Pooled(columns, residuals, 1 / (lengths.max() * weights.sum()), prefixes, degrees)


def _draws_samples_as_rows(plan: Plan) -> bool:
    """Whether the model makes one draw, of the shape (n, ...)."""
    calls = parsed_trace(plan.traces[0]).calls
    return len(calls) == 1 and (calls[0].shape or ())[:1] == (SAMPLE_AXIS,)


@functools.lru_cache(maxsize=2)
def _scrambled(seed: int, size: int, count: int) -> Nets:
    """The seed's `count` scrambled nets in `size` dimensions."""
    return Nets(size, count, generator(seed, Stage.SCRAMBLE, 0, 0))


def _secants(plan: Plan, chunk: Chunk, model: BoundModel) -> Array:
    """A pilot call: finite differences of up to 8 estimated columns along each input, (columns, inputs, points)."""
    size = dimension(plan)
    steps = _SECANT_STEP * np.eye(size, size + 1, 1)
    inputs = (chunk.own_rng().standard_normal((size, 1, chunk.n)) + steps[:, :, None]).reshape(size, -1)
    columns = columns_of(model.problem, plan)
    values, _ = columns.build([matrix[None] for matrix in evaluate(model, plan, chunk, inputs, "normal")])
    targets = np.concatenate([estimand.columns[:, 0] for estimand in columns.estimands])
    chosen = values[0, targets[:: -(-len(targets) // 8)]].reshape(-1, size + 1, chunk.n)
    return chosen[:, 1:] - chosen[:, :1]
