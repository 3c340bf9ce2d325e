"""The two ways to take the moments of a chunk: in NumPy, or in one compiled pass. Their last bits differ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcdist.compiled.loading import compiled
from mcdist.stats.codec import Array
from mcdist.stats.moments import EXPONENT, M3, Indices, Moments, column_moments


class Summarizer(NamedTuple):
    """Functions like `column_moments` and `Moments.unnormalized`, which give a line the same bits."""

    line: Callable[[Array], tuple[tuple[float, ...], float, float]]
    lines: Callable[[Array, Indices, Array | None], tuple[Moments, Array, Array]]


def _line(line: Array) -> tuple[tuple[float, ...], float, float]:
    found = compiled("summary").of_line.call(np.ascontiguousarray(line, float))
    return found[: M3 + 1], found[-2], found[-1]


def _lines(values: Array, pairs: Indices, exponent: Array | None) -> tuple[Moments, Array, Array]:
    if pairs.size or not values.size:  # co-moments are products of matrices, which BLAS is quicker at
        return Moments.unnormalized(values, pairs, exponent)
    table, lines = np.empty((M3 + 3, *values.shape[:-1])), np.ascontiguousarray(values, float)
    compiled("summary").of_lines.call(lines.reshape(-1, values.shape[-1]), table.reshape(len(table), -1))
    if exponent is not None:
        table[EXPONENT] += exponent
    return Moments(table[: M3 + 1], np.empty((*values.shape[:-2], 0)), pairs), table[-2], table[-1]


IN_NUMPY, COMPILED = Summarizer(column_moments, Moments.unnormalized), Summarizer(_line, _lines)
