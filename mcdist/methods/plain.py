"""Independent samples from an ordinary generator."""

from typing import Any

from mcdist.config.definition import Definition, Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array


class Plain(Method):
    """Plain Monte Carlo: the model draws from the chunk's stream, and each sample is a unit."""

    def check(self, name: str, definition: Definition) -> None:
        """Every statistic is valid on independent samples."""

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        yield from ()
        return Plan("plain", profile, profile.chunk_size)

    def simulate(self, model: BoundModel, plan: Plan, chunk: Chunk) -> list[Array]:
        return [caller(chunk.rng(), chunk.n) for caller in model.callers]
