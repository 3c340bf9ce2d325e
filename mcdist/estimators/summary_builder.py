"""Building the parts of a block's summary from its chunks. Every method uses this."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcdist.compiled.loading import compiled
from mcdist.stats.codec import Array
from mcdist.stats.moments import EXPONENT, M3, Indices, Moments, column_moments, unscale
from mcdist.stats.summary import Mergeable, TreeFold
from mcdist.stats.tails import TailCollector

Parts = dict[str, Any]  # of a summary, by name


class Summarizer(NamedTuple):
    """Functions like `column_moments` and `Moments.unnormalized`, which give a line the same bits.

    There is one pair in NumPy, and one that makes a single compiled pass. Their last bits differ.
    """

    line: Callable[[Array], tuple[tuple[float, ...], float, float]]
    lines: Callable[[Array, Indices, Array | None], tuple[Moments, Array, Array]]


def _compiled_line(line: Array) -> tuple[tuple[float, ...], float, float]:
    found = compiled("summary").of_line.call(np.ascontiguousarray(line, float))
    return found[: M3 + 1], found[-2], found[-1]


def _compiled_lines(values: Array, pairs: Indices, exponent: Array | None) -> tuple[Moments, Array, Array]:
    if pairs.size or not values.size:  # co-moments are products of matrices, which BLAS is quicker at
        return Moments.unnormalized(values, pairs, exponent)
    table, lines = np.empty((M3 + 3, *values.shape[:-1])), np.ascontiguousarray(values, float)
    compiled("summary").of_lines.call(lines.reshape(-1, values.shape[-1]), table.reshape(len(table), -1))
    if exponent is not None:
        table[EXPONENT] += exponent
    return Moments(table[: M3 + 1], np.empty((*values.shape[:-2], 0)), pairs), table[-2], table[-1]


IN_NUMPY = Summarizer(column_moments, Moments.unnormalized)
COMPILED = Summarizer(_compiled_line, _compiled_lines)


class SummaryBuilder:
    """Merges named parts along the binary tree of chunks, and keeps the extremes of named sets of columns.

    Chunks are added in order, a power of two of them at a time, so the bits are those that adding them one at a time
    would give. Stored format: the names of the parts.
    """

    def __init__(self, tails: dict[str, TailCollector]) -> None:
        self._tails = tails
        self._folds: defaultdict[str, TreeFold[Any]] = defaultdict(TreeFold)

    def add(self, name: str, chunks: int, part: Mergeable) -> None:
        """Add a part that stands for the next `chunks` chunks."""
        self._folds[name].push(chunks, part)

    def add_moments(self, name: str, by_chunk: Moments) -> None:
        """Add normalised moments whose first group axis runs over the next chunks."""
        self.add(name, by_chunk.table.shape[1], by_chunk.fold())

    def add_tails(
        self, name: str, columns: Array, exponent: Array | None = None, ranges: tuple[Array, Array] | None = None
    ) -> None:
        """Add the values `columns` × 2^`exponent`, of shape (chunks, columns, samples).

        `ranges` holds each chunk's minima and maxima, if they are known. For a single chunk that spares two passes.
        """
        common = 0.0 if exponent is None else float(exponent.max())
        if ranges and len(columns) == 1:
            return self._tails[name].add(columns[0], ranges[0][0], ranges[1][0], common)
        if len(columns) > 1 and exponent is not None:
            columns = unscale(columns, exponent[:, None] - common)
        flat = columns.swapaxes(0, 1).reshape(columns.shape[1], -1)
        self._tails[name].add(flat, flat.min(axis=1), flat.max(axis=1), common)

    def finish(self) -> Parts:
        """Return the merged parts and the tails, by name."""
        parts = {name: fold.result() for name, fold in self._folds.items()}
        return parts | {name: tails.finish() for name, tails in self._tails.items()}
