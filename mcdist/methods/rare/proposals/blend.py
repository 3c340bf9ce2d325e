"""A mixture of proposals of any kind."""

import math
from dataclasses import dataclass

import numpy as np

from mcdist.stats.codec import Array, storable


@storable("blend")
@dataclass(frozen=True, eq=False)
class Blend:
    """A mixture of proposals, each with its own defensive share."""

    parts: tuple
    shares: Array

    @property
    def defensive(self) -> float:
        """The share of samples drawn from the inputs' own law."""
        return float(self.shares @ [part.defensive for part in self.parts])

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """n independent samples, as columns, grouped by the part that drew them."""
        counts = zip(self.parts, rng.multinomial(n, self.shares), strict=True)
        return np.concatenate([part.draw(rng, count) for part, count in counts if count], axis=1)

    def log_weights(self, points: Array) -> Array:
        """The logarithm of the inputs' own density over the mixture's."""
        logs = [math.log(share) - part.log_weights(points) for part, share in zip(self.parts, self.shares, strict=True)]
        return -np.logaddexp.reduce(logs, axis=0)
