"""The means that each Sobol' net had when it was half as long, a quarter as long, and so on."""

from dataclasses import dataclass

import numpy as np

from mcdist.stats.codec import Array, storable
from mcdist.stats.moments import EXPONENT, MEAN, Moments, power_of_two

# Nets of m points do not reveal a jump at probability p if m·p is nearly an integer. It shows at the last length at
# which m·p was not, and for any p of up to four decimals that is at most this many halvings back.
HALVINGS = 7


@storable("prefixes")
@dataclass(frozen=True, eq=False)
class Prefixes:
    """The mean of each net over its first points, at lengths that double: `means` × 2^`exponent`.

    `means` has the shape (lengths, nets, columns). The last length is the whole block, of `length` points. That is a
    power of two, so a block only ever merges with one of the same length.
    """

    means: Array
    exponent: Array
    length: int

    @classmethod
    def of(cls, first: Array, first_exponent: float, chunks: Moments) -> "Prefixes":
        """Compute a block's prefix means from the values of its first chunk and the moments of all its chunks.

        The values are `first` × 2^`first_exponent`, of shape (nets, columns, points).
        """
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
        """Append the mean over both blocks as the new longest prefix."""
        exponent = np.maximum(self.exponent, other.exponent)
        scaled = self.on_scale(exponent)
        whole = (scaled[-1] + other.on_scale(exponent)[-1]) / 2
        return Prefixes(np.concatenate([scaled[-HALVINGS:], whole[None]]), exponent, self.length + other.length)

    def on_scale(self, exponent: Array) -> Array:
        """The means on the scale 2^`exponent`."""
        return self.means * power_of_two(self.exponent - exponent)

    @property
    def lengths(self) -> Array:
        """The number of points in each prefix, shortest first."""
        return self.length / 2.0 ** np.arange(len(self.means))[::-1]
