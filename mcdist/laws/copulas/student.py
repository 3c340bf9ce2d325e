"""The normal score of a Student variable: the z with Φ(z) = T(y), accurate in both tails."""

import functools

import numpy as np

from mcdist.laws.checks import Array
from mcdist.streams.inversion import cubics, inverses
from mcdist.streams.inversion.spaces import NORMAL, special

_TABLE_SCORE = 8.0
_CELLS = 4096


def normal_scores(y: Array, df: float) -> Array:
    """The scores of the values y of Student's law, from a table out to 8 standard deviations and exactly beyond."""
    reach, table = _table(df)
    position = np.arcsinh(y)
    z = cubics.evaluate(table, *cubics.locate(position, reach, _CELLS))
    if (far := np.abs(position) >= reach).any():
        z[far] = _exact(y[far], df)
    return z


def _exact(y: Array, df: float) -> Array:
    return np.copysign(special().ndtri(np.maximum(special().stdtr(df, -np.abs(y)), inverses.TINY)), y)


@functools.lru_cache(maxsize=32)
def _table(df: float) -> tuple[float, Array]:
    """The reach in asinh(y), in which the score is smooth, and each cell's cubic through its four nearest nodes."""
    reach = float(np.arcsinh(inverses.student(np.array([_TABLE_SCORE]), NORMAL, df, False)[0]))
    z = _exact(np.sinh(2 * reach / _CELLS * np.arange(-1, _CELLS + 2) - reach), df)
    a, b, c, d = z[:-3], z[1:-2], z[2:-1], z[3:]
    cubic, square = (d - a) / 6 + (b - c) / 2, (a + c) / 2 - b
    return reach, np.array([cubic, square, c - b - square - cubic, b])
