"""Single samples, under any method: keeping a block's, and computing one again with its draws.

The samples of a track are numbered from 0 in the order of the model's calls, so chunk k begins at k × the chunk size.
"""

import math
from dataclasses import replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.base import Method
from mcdist.methods.chunks import Block, BoundModel
from mcdist.model.calls.caller import SampleReached
from mcdist.model.calls.rows import ROWS, Column, RowCollector, Rows, output_columns
from mcdist.stats.summary import Summary


def kept_columns(problem: Problem, plan: Plan) -> dict[str, Column]:
    """What is kept of each sample: its outputs, and its weight if it may have one."""
    columns = output_columns(plan.profile.outputs, problem.facts)
    return columns | {name: Column(()) for name in [weight_name(problem, plan)] if name}


def kept_width(problem: Problem, plan: Plan) -> int:
    """The number of values that are kept of each sample."""
    return sum(math.prod(column.shape) for column in kept_columns(problem, plan).values())


def weight_name(problem: Problem, plan: Plan) -> str | None:
    """The name of the column of weights, or None if the samples have none."""
    definition = problem.definition
    may_be_rare = definition.method == "auto" and definition.event is not None  # so that all points have the column
    if not (problem.facts.log_weight or plan.factors is not None or "direct" in plan.data or may_be_rare):
        return None
    name, taken = "weight", output_columns(plan.profile.outputs, problem.facts)
    while name in taken:
        name = f"sample_{name}"
    return name


def run_keeping(method: Method, model: BoundModel, plan: Plan, block: Block, count: int) -> Summary:
    """Compute a block's summary, with the rows of its first `count` samples as one more part."""
    model.callers[0].rows = collector = RowCollector(plan.profile.outputs, model.problem.facts, count)
    summary = method.run_block(model, plan, model.problem.seed, block, None)
    rows = _with_weights(collector.finish(), method, model.problem, plan, block, slice(count))
    return replace(summary, parts=summary.parts | {ROWS: rows})


def replayed(method: Method, model: BoundModel, plan: Plan, block: Block, row: int) -> SampleReached:
    """Compute a block of one chunk as far as its sample `row`, and return that sample."""
    found = method.inspect(model, plan, next(block.iter_chunks(model.problem.seed, plan.chunk_size)), row)
    if found.rows is not None:
        found.rows = _with_weights(found.rows, method, model.problem, plan, block, slice(row, row + 1))
    return found


def _with_weights(rows: Rows, method: Method, problem: Problem, plan: Plan, block: Block, taken: slice) -> Rows:
    """Add the weights to rows that were `taken` from a block: the method's, times the model's own."""
    if (name := weight_name(problem, plan)) is None:
        return rows
    chunks = block._replace(chunks=-(-taken.stop // plan.chunk_size)).iter_chunks(problem.seed, plan.chunk_size)
    weights = np.concatenate([method.weights(plan, chunk) for chunk in chunks])[taken]
    if problem.facts.log_weight:
        with np.errstate(over="ignore"):
            weights = weights * np.exp(rows.values[problem.facts.log_weight])
    return replace(rows, values=rows.values | {name: weights})
