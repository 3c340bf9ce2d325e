"""Turns the chunks of one block into the parts of its summary.

This is the hot path. Small chunks are handled many at a time, and the chunks' moments merge a whole level of
the tree at a time. Both give the bits that one chunk at a time would.
"""

from typing import Any

import numpy as np

from mcdist.methods.columns import Columns, columns_of
from mcdist.methods.plan import Draw, Plan
from mcdist.methods.pooling import RESIDUAL
from mcdist.model.problem import Problem
from mcdist.model.profile import sketched
from mcdist.stats.codec import Array
from mcdist.stats.moments import NO_PAIRS, Indices, Moments, line_moments, unscale
from mcdist.stats.prefixes import Prefixes
from mcdist.stats.sketch import SketchCollector
from mcdist.stats.summary import TreeFold
from mcdist.stats.tails import TailCollector

_BATCH_VALUES = 2**13
_LEVEL_VALUES = 2**11
_LINE_VALUES = 2**10
_MOST_LINES = 8


def collector_for(problem: Problem, plan: Plan) -> "Collector | LineCollector":
    columns, facts = columns_of(problem, plan), problem.facts
    grouped = plan.unit > 1 or plan.nets > 1 or facts.label or facts.skip_failures
    more_than_moments = columns.weighted or columns.pairs.size or plan.profile.residuals or len(plan.profile.grids)
    is_long = plan.chunk_size >= _LINE_VALUES * columns.width and columns.width <= _MOST_LINES
    if is_long and not (grouped or more_than_moments):
        return LineCollector(columns, plan, _keeps_chunks(problem, plan))
    return Collector(problem, plan)


def _keeps_chunks(problem: Problem, plan: Plan) -> bool:
    """Whether the chunks' own means are summarised, which shows rows that depend on each other."""
    independent_rows = plan.unit == plan.nets == 1 < plan.chunk_size
    return plan.profile.format > 1 and problem.facts.vectorized and independent_rows


class Collector:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._plan, self._facts = plan, problem.facts
        self._columns = columns = columns_of(problem, plan)
        self._residuals, self._keeps_chunks = plan.profile.residuals, _keeps_chunks(problem, plan)
        self._tails = {"": TailCollector(columns.width)}
        if self._residuals is not None:
            self._tails[RESIDUAL] = TailCollector(len(self._residuals.terms))
        names = sketched(problem, plan.profile.outputs)
        self._sketches = {name: SketchCollector(*grid) for name, grid in zip(names, plan.profile.grids, strict=True)}
        groups = plan.nets * max(1, len(self._facts.shares))
        self._level = _power_below(_LEVEL_VALUES // (groups * columns.width + columns.pairs.shape[1]))
        self._batch = min(self._level, _power_below(_BATCH_VALUES // (plan.chunk_size * columns.width)))
        if self._facts.skip_failures or self._facts.label:
            self._batch = 1  # these give each chunk a count of its own
        self._waiting: list[Draw] = []
        self._leaves: list[dict[str, Moments]] = []
        self._held = 0
        self._folds: dict[str, TreeFold[Any]] = {}
        self._whole = True  # false for a short last chunk, which is a block by itself
        self._first_chunk: tuple[Array, float] | None = None  # of the leaves, by net, with its exponent

    def add(self, draw: Draw) -> None:
        if self._batch > 1:  # a model may return the same buffer every time
            draw = Draw([matrix.copy() for matrix in draw.values], draw.log_weight)
        self._waiting.append(draw)
        if len(self._waiting) == self._batch:
            self._summarize_waiting()
            if self._held == self._level:
                self._fold_leaves()

    def finish(self) -> dict[str, Any]:
        if self._waiting:
            self._summarize_waiting()
        if self._leaves:
            self._fold_leaves()
        parts: dict[str, Any] = {name: fold.result() for name, fold in self._folds.items()}
        parts |= {f"{prefix}tails": tails.finish() for prefix, tails in self._tails.items()}
        return parts | {f"sketch {name}": sketch.finish() for name, sketch in self._sketches.items()}

    def _summarize_waiting(self) -> None:
        draws, self._waiting = self._waiting, []
        if len(draws) == 1:
            values, log_weight = [matrix[None] for matrix in draws[0].values], _stack([draws[0].log_weight])
        else:
            values = [np.stack(matrices) for matrices in zip(*(draw.values for draw in draws), strict=True)]
            log_weight = _stack([draw.log_weight for draw in draws])
        self._whole = values[0].shape[-1] == self._plan.chunk_size
        if self._facts.skip_failures:
            finished = ~np.isnan(sum(matrix[0, 0] for matrix in values))
            values = [matrix[..., finished] for matrix in values]
        columns, exponent = self._columns.build(values, log_weight)
        leaves = self._summarize("", columns, self._columns.pairs, exponent)
        if self._residuals is not None:
            leaves |= self._summarize(RESIDUAL, self._residuals.of(columns), NO_PAIRS, exponent)
        if self._plan.nets > 1 and self._plan.profile.format > 1 and not self._leaves:
            by_net = columns[0].reshape(len(columns[0]), self._plan.nets, -1).swapaxes(0, 1)
            self._first_chunk = by_net.copy(), 0.0 if exponent is None else float(exponent[0, 0])
        if self._facts.label:
            leaves["strata"] = self._by_stratum(columns[0], values[0][0, self._columns.rows[self._facts.label].start])
        for name, sketch in self._sketches.items():
            sketch.add(values[0][:, self._columns.rows[name]])
        self._leaves.append(leaves)
        self._held += len(draws)

    def _summarize(self, prefix: str, columns: Array, pairs: Indices, exponent: Array | None) -> dict[str, Moments]:
        plan = self._plan
        chunks, width, _ = columns.shape
        if plan.nets > 1:
            by_net = columns.reshape(chunks, width, plan.nets, -1).swapaxes(1, 2)
            samples, low, high = Moments.rough(by_net, NO_PAIRS, None if exponent is None else exponent[:, None])
            low, high = low.min(axis=1), high.max(axis=1)
        else:
            samples, low, high = Moments.rough(columns, pairs if plan.unit == 1 else NO_PAIRS, exponent)
        _add_tails(self._tails[prefix], columns, low, high, exponent)
        if plan.unit == 1:
            return {f"{prefix}samples": samples}
        by_unit = columns.reshape(chunks, width, plan.unit, -1)
        means = (by_unit if plan.factors is None else by_unit * plan.factors[:, None]).sum(axis=2) / plan.unit
        return {f"{prefix}samples": samples, f"{prefix}units": Moments.rough(means, pairs, exponent)[0]}

    def _by_stratum(self, columns: Array, labels: Array) -> Moments:
        order: Indices = np.argsort(labels, kind="stable")
        ends = np.searchsorted(labels[order], np.arange(1, len(self._facts.shares)))
        parts = np.split(columns[:, order], ends, axis=1)
        return Moments.join([Moments.rough(part[None], NO_PAIRS, None)[0] for part in parts])[None]

    def _fold_leaves(self) -> None:
        for name in self._leaves[0]:
            level = Moments.join([leaves[name] for leaves in self._leaves]).normalized()
            self._push(name, level.fold())
            if name == "samples" and self._first_chunk is not None:
                self._push("prefixes", Prefixes.of(*self._first_chunk, level))
            if name.endswith("samples") and self._keeps_chunks:
                self._push(name.replace("samples", "chunks"), level.means_as_samples(self._whole).fold())
        self._leaves, self._held = [], 0

    def _push(self, name: str, part: Any) -> None:
        self._folds.setdefault(name, TreeFold()).push(self._held, part)


class LineCollector:
    """For long chunks of a few plain columns. Each call of NumPy meets a cold cache there, so this makes few."""

    def __init__(self, columns: Columns, plan: Plan, keeps_chunks: bool) -> None:
        self._chunk_size = plan.chunk_size
        self._chunks: TreeFold[Moments] | None = TreeFold() if keeps_chunks else None
        self._columns, self._tails = columns, TailCollector(columns.width, exponent=0.0)
        self._leaves: list[tuple[float, ...]] = []
        self._fold: TreeFold[Moments] = TreeFold()

    def add(self, draw: Draw) -> None:
        columns, lines = self._columns, draw.values[0]
        if not columns.are_outputs:
            lines = columns.build([matrix[None] for matrix in draw.values], None)[0][0]
        for row in range(columns.width):
            leaf, least, most = line_moments(line := lines[row])
            self._leaves.append(leaf)
            self._tails.add_line(row, line, least, most)
        if len(self._leaves) == _LEVEL_VALUES * columns.width:
            self._fold_leaves()

    def finish(self) -> dict[str, Any]:
        if self._leaves:
            self._fold_leaves()
        parts = {"samples": self._fold.result(), "tails": self._tails.finish()}
        return parts if self._chunks is None else parts | {"chunks": self._chunks.result()}

    def _fold_leaves(self) -> None:
        table = np.array(self._leaves).T.reshape(7, -1, self._columns.width)
        chunks, self._leaves = table.shape[1], []
        level = Moments(table, np.empty((chunks, 0)), NO_PAIRS).normalized()
        self._fold.push(chunks, level.fold())
        if self._chunks is not None:
            self._chunks.push(chunks, level.means_as_samples(level.count == self._chunk_size).fold())


def _add_tails(tails: TailCollector, columns: Array, low: Array, high: Array, exponent: Array | None) -> None:
    common = 0.0 if exponent is None else float(exponent.max())
    if len(columns) == 1:
        tails.add(columns[0], low[0], high[0], common)
        return
    if exponent is not None:
        columns = unscale(columns, exponent[:, None] - common)
    flat = columns.swapaxes(0, 1).reshape(columns.shape[1], -1)
    tails.add(flat, flat.min(axis=1), flat.max(axis=1), common)


def _stack(log_weights: list[Any]) -> Array | None:
    return None if log_weights[0] is None else np.stack(log_weights)


def _power_below(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)
