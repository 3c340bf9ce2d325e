"""Antithetic pairs: each sample and its mirror image, u and 1 − u (Hammersley and Morton 1956)."""

from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.steered import Steered, clip_uniforms, dimension, evaluate, normal_share, traced_plan, with_unit
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array


class Antithetic(Steered):
    """Antithetic sampling. A unit is one mirrored pair."""

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        return with_unit((yield from traced_plan("antithetic", problem, profile)), 2)

    def simulate(self, model: BoundModel, plan: Plan, chunk: Chunk) -> list[Array]:
        rng, shape = chunk.own_rng(), (dimension(plan), chunk.n // 2)
        if normal_share(plan) > 0.5:  # mirrored normals need no inverse
            half = rng.standard_normal(shape)
            return evaluate(model, plan, chunk, np.concatenate([half, -half], axis=1), "normal")
        half = clip_uniforms(rng.random(shape))
        return evaluate(model, plan, chunk, np.concatenate([half, 1 - half], axis=1), "uniform")

    def overhead(self, plan: Plan) -> float:
        return 0.0
