"""Latin hypercubes: each input is spread evenly over a design's samples (McKay, Beckman and Conover 1979).

The interval comes from the spread of independent designs.
"""

from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.quantities import whole
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.steered import Steered, clip_uniforms, dimension, evaluate, traced_plan, with_unit
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array


class LatinHypercube(Steered):
    """Latin hypercube sampling. A unit is one design, of as many samples as the option "size" says."""

    defaults: ClassVar[dict[str, Any]] = {"size": None}

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        usual = 256 if problem.facts.vectorized else 16
        size = usual if options["size"] is None else whole('The option "size"', options["size"], 2, 2**16)
        return with_unit((yield from traced_plan("lhs", problem, profile)), size)

    def simulate(self, model: BoundModel, plan: Plan, chunk: Chunk) -> list[Array]:
        rng, shape = chunk.own_rng(), (dimension(plan), chunk.n // plan.unit, plan.unit)
        cells = rng.permuted(np.broadcast_to(np.arange(plan.unit, dtype=np.float64), shape), axis=2)
        inputs = cells.swapaxes(1, 2).reshape(shape[0], chunk.n)
        inputs += rng.random(inputs.shape)
        inputs /= plan.unit
        return evaluate(model, plan, chunk, clip_uniforms(inputs), "uniform")

    def overhead(self, plan: Plan) -> float:
        return super().overhead(plan) + 12 * dimension(plan)
