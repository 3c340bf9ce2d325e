"""Reducing the chunks of a method with independent units to the parts of a block's summary.

This is the hot path. Small chunks are handled many at a time, and the chunks' moments merge a whole level of the tree
at a time. Both give the bits that one chunk at a time would.

Stored format: the parts "samples", "units", "chunks" and "tails", the same four after "residual ", "strata" and
"prefixes".
"""

from collections.abc import Iterable

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.columns import Columns, columns_of
from mcdist.estimators.distributions import DistributionCollector
from mcdist.estimators.extremes import EXTREMES, ExtremeCollector
from mcdist.estimators.plan import Plan
from mcdist.estimators.pooling import RESIDUAL
from mcdist.estimators.summary_builder import COMPILED, IN_NUMPY, Parts, Summarizer, SummaryBuilder
from mcdist.stats.codec import Array
from mcdist.stats.moments import NO_PAIRS, Indices, Moments
from mcdist.stats.prefixes import Prefixes
from mcdist.stats.summary import batches, floor_power
from mcdist.stats.tails import TailCollector

_MAX_BATCH_VALUES = 2**13
_MAX_LEVEL_VALUES = 2**11
_MIN_LINE_VALUES = 2**10
_MAX_LINES = 8


def collect(problem: Problem, plan: Plan, chunks: Iterable[list[Array]]) -> Parts:
    """Reduce a block to the parts of its summary. Each chunk is a list of output matrices, one for each variant."""
    columns, facts = columns_of(problem, plan), problem.facts
    # The means of whole chunks show whether their rows depend on each other.
    chunk_means = plan.profile.format > 1 and facts.vectorized and plan.unit == plan.nets == 1 < plan.chunk_size
    grouped = plan.unit > 1 or plan.nets > 1 or facts.label or facts.skip_failures
    sketched = len(plan.profile.grids) or len(plan.profile.element_grids)
    more_than_moments = columns.weighted or columns.pairs.size or plan.profile.residuals or sketched
    summarizer = COMPILED if problem.definition.is_fast else IN_NUMPY
    is_long = plan.chunk_size >= _MIN_LINE_VALUES * columns.width and columns.width <= _MAX_LINES
    extremes = ExtremeCollector(problem, plan.profile)
    if is_long and not (grouped or more_than_moments):
        parts = _collect_lines(columns, plan, chunks, chunk_means, extremes, summarizer)
    else:
        parts = _Collector(problem, plan, chunk_means, extremes, summarizer).collect(chunks)
    return parts | {EXTREMES: extremes.finish()}


def _collect_lines(
    columns: Columns,
    plan: Plan,
    chunks: Iterable[list[Array]],
    chunk_means: bool,
    extremes: ExtremeCollector,
    summarizer: Summarizer,
) -> Parts:
    """The fast path for long chunks of a few plain columns: the same bits as `_Collector` in far fewer NumPy calls.

    A line is one column's samples in one chunk. The model has just emptied the CPU cache, so on a cheap model each
    call costs a measurable share of the run.
    """
    tails = TailCollector(columns.width, exponent=0.0)
    builder = SummaryBuilder({"tails": tails})

    def moments_of(values: list[Array]) -> list[tuple[float, ...]]:
        lines = values[0] if columns.are_outputs else columns.build([matrix[None] for matrix in values])[0][0]
        rows, candidates = [], []
        for row in range(columns.width):
            moments, low, high = summarizer.line(line := lines[row])
            candidates += tails.add_column(row, line, low, high)
            rows.append(moments)
        extremes.add(values[0], candidates if columns.are_outputs else None)
        return rows

    for leaves in batches(map(moments_of, chunks), _MAX_LEVEL_VALUES):
        level = Moments(np.array(leaves).transpose(2, 0, 1), np.empty((len(leaves), 0)), NO_PAIRS).normalized()
        builder.add_moments("samples", level)
        if chunk_means:
            builder.add_moments("chunks", level.means_as_samples(level.count == plan.chunk_size))
    return builder.finish()


class _Collector:
    """The general case: units, nets, weights, co-moments, residuals, strata and sketches."""

    def __init__(
        self, problem: Problem, plan: Plan, chunk_means: bool, extremes: ExtremeCollector, summarizer: Summarizer
    ) -> None:
        self._moments = summarizer.lines
        self._plan, self._facts, self._chunk_means, self._extremes = plan, problem.facts, chunk_means, extremes
        self._columns, self._residuals = columns_of(problem, plan), plan.profile.residuals
        tails = {"tails": TailCollector(self._columns.width)}
        if self._residuals is not None:
            tails[f"{RESIDUAL}tails"] = TailCollector(len(self._residuals.terms))
        self._builder = SummaryBuilder(tails)
        self._distributions = DistributionCollector(problem, plan)
        self._is_whole = True  # false for a short last chunk, which is a block by itself
        self._first_chunk: tuple[Array, float] | None = None  # of the present level, by net, with its exponent

    def collect(self, chunks: Iterable[list[Array]]) -> Parts:
        """Summarise the chunks in batches, and merge the batches' moments a level of the tree at a time."""
        plan, columns, facts = self._plan, self._columns, self._facts
        groups = plan.nets * max(1, len(facts.shares))
        level = floor_power(_MAX_LEVEL_VALUES // (groups * columns.width + columns.pairs.shape[1]))
        batch = min(level, floor_power(_MAX_BATCH_VALUES // (plan.chunk_size * columns.width)))
        if facts.skip_failures or facts.label:
            batch = 1  # these give each chunk a count of its own
        if batch > 1:  # a model may return the same buffer every time
            chunks = ([matrix.copy() for matrix in values] for values in chunks)
        for leaves in batches(map(self._summarize_batch, batches(chunks, batch)), level // batch):
            self._add_level(leaves)
        return self._builder.finish() | self._distributions.finish()

    def _summarize_batch(self, batch: list[list[Array]]) -> dict[str, Moments]:
        """Compute each part's moments for every chunk of a batch, and feed the tails and the sketches."""
        values = [np.stack(parts) if len(batch) > 1 else parts[0][None] for parts in zip(*batch, strict=True)]
        self._is_whole = values[0].shape[-1] == self._plan.chunk_size
        self._extremes.add(values[0].swapaxes(0, 1).reshape(values[0].shape[1], -1))
        if self._facts.skip_failures:
            finished = ~np.isnan(sum(matrix[0, 0] for matrix in values))
            self._extremes.add_failures(finished)
            values = [matrix[..., finished] for matrix in values]
        columns, exponent = self._columns.build(values)
        leaves = self._summarize("", columns, self._columns.pairs, exponent)
        if self._residuals is not None:
            leaves |= self._summarize(RESIDUAL, self._residuals.of(columns), NO_PAIRS, exponent)
        if self._plan.nets > 1 and self._plan.profile.format > 1 and self._first_chunk is None:
            by_net = columns[0].reshape(len(columns[0]), self._plan.nets, -1).swapaxes(0, 1)
            self._first_chunk = by_net.copy(), 0.0 if exponent is None else float(exponent[0, 0])
        if self._facts.label:
            leaves["strata"] = self._by_stratum(columns[0], values[0][0, self._columns.rows[self._facts.label].start])
        self._distributions.add(values[0])
        return leaves

    def _summarize(self, prefix: str, columns: Array, pairs: Indices, exponent: Array | None) -> dict[str, Moments]:
        """Compute the moments of `columns` over samples and over units, as parts whose names start with `prefix`."""
        plan = self._plan
        chunks, width, _ = columns.shape
        if plan.nets > 1:
            by_net = columns.reshape(chunks, width, plan.nets, -1).swapaxes(1, 2)
            samples, low, high = self._moments(by_net, NO_PAIRS, None if exponent is None else exponent[:, None])
            low, high = low.min(axis=1), high.max(axis=1)
        else:
            samples, low, high = self._moments(columns, pairs if plan.unit == 1 else NO_PAIRS, exponent)
        self._builder.add_tails(f"{prefix}tails", columns, exponent, (low, high))
        if plan.unit == 1:
            return {f"{prefix}samples": samples}
        by_unit = columns.reshape(chunks, width, plan.unit, -1)
        means = (by_unit if plan.factors is None else by_unit * plan.factors[:, None]).sum(axis=2) / plan.unit
        return {f"{prefix}samples": samples, f"{prefix}units": self._moments(means, pairs, exponent)[0]}

    def _by_stratum(self, columns: Array, labels: Array) -> Moments:
        """Compute one chunk's moments within each stratum."""
        order: Indices = np.argsort(labels, kind="stable")
        ends = np.searchsorted(labels[order], np.arange(1, len(self._facts.shares)))
        parts = np.split(columns[:, order], ends, axis=1)
        return Moments.join([self._moments(part[None], NO_PAIRS, None)[0] for part in parts])[None]

    def _add_level(self, leaves: list[dict[str, Moments]]) -> None:
        """Hand the moments of consecutive batches to the builder, with the prefixes and chunk means that follow."""
        for name in leaves[0]:
            level = Moments.join([batch[name] for batch in leaves]).normalized()
            self._builder.add_moments(name, level)
            if name == "samples" and self._first_chunk is not None:
                self._builder.add("prefixes", level.table.shape[1], Prefixes.of(*self._first_chunk, level))
            if name.endswith("samples") and self._chunk_means:
                self._builder.add_moments(name.replace("samples", "chunks"), level.means_as_samples(self._is_whole))
        self._first_chunk = None
