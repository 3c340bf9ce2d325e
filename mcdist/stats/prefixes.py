"""The means that each Sobol' net had when it was half as long, a quarter as long, and so on."""

from dataclasses import dataclass

import numpy as np

from mcdist.stats.codec import Array, storable
from mcdist.stats.moments import EXPONENT, MEAN, Moments, power_of_two

# A step of probability p hides from nets of m points if m·p is nearly whole. It shows again at the last length at
# which it was not, and for any p of up to four decimals that is at most this many halvings back.
HALVINGS = 7


@storable("prefixes")
@dataclass(frozen=True, eq=False)
class Prefixes:
    """`means` × 2^`exponent`, of shape (lengths, nets, columns). Each length is twice the one before.

    The last is the whole, of `length` points. It is a power of two, so blocks only ever merge with their equals.
    """

    means: Array
    exponent: Array
    length: int

    @classmethod
    def of(cls, first: Array, first_exponent: float, chunks: Moments) -> "Prefixes":
        """From the first chunk's values, (nets, columns, points) × 2^`first_exponent`, and each chunk's moments."""
        points, exponent = first.shape[-1], chunks.table[EXPONENT].max(axis=(0, 1))
        level = chunks.table[MEAN] * power_of_two(chunks.table[EXPONENT] - exponent)
        length, means = points * len(level), [level[0]]
        while len(level) > 1:
            level = (level[0::2] + level[1::2]) / 2
            means.append(level[0])
        factor = power_of_two(first_exponent - exponent)[:, None]
        while len(means) <= HALVINGS and (points := points // 2):
            means.insert(0, (first[..., :points] * factor).mean(axis=-1))
        return cls(np.stack(means[-HALVINGS - 1 :]), exponent, length)

    def merge(self, other: "Prefixes") -> "Prefixes":
        exponent = np.maximum(self.exponent, other.exponent)
        ours = self.on_scale(exponent)
        whole = (ours[-1] + other.on_scale(exponent)[-1]) / 2
        return Prefixes(np.concatenate([ours[-HALVINGS:], whole[None]]), exponent, self.length + other.length)

    def on_scale(self, exponent: Array) -> Array:
        return self.means * power_of_two(self.exponent - exponent)

    @property
    def lengths(self) -> Array:
        return self.length / 2.0 ** np.arange(len(self.means))[::-1]
