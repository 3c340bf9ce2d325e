"""A short run of a plan on streams of its own, as part of a pilot."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Evidence, Plan
from mcdist.methods.base import Method
from mcdist.methods.chunks import Block, BoundModel, Pilot, sized
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.summary import Summary, TreeFold, aligned_runs
from mcdist.streams.seeding import derive_seed

_MAX_BLOCKS = 8
_WIDE = Confidence(1 - 1e-5)
# Subset simulation's few populations give so few degrees of freedom that this level is at least as wide.
_WIDE_FOR_POPULATIONS = Confidence(1 - 1e-3)


@dataclass(frozen=True)
class Trial:
    """The result of a trial: its estimates, size and CPU time.

    For an event, `ranges` holds each estimate's interval at a level so high that valid intervals almost always overlap.
    """

    plan: Plan
    estimates: list[Estimate]  # the primary ones
    n: int
    seconds: float
    ranges: dict[str, tuple[Any, Any]]


def trial(method: Method, problem: Problem, plan: Plan, n: int, purpose: str) -> Pilot[Trial]:
    """Run `plan` for at least n evaluations, in one round of pilot calls. Its streams depend on `purpose`."""
    full, rest = divmod(method.round_up(plan, n), plan.chunk_size)
    step = 1 << (full // _MAX_BLOCKS).bit_length()
    runs = [run for start in range(0, full, step) for run in aligned_runs(start, min(start + step, full))]
    blocks = [Block(0, *run) for run in runs] + ([Block(0, full, 1, rest)] if rest else [])
    seed = derive_seed(problem.seed, f"{purpose}/{plan.method}")
    summaries = yield [
        sized(block.short or block.chunks * plan.chunk_size, _trial_block, method, plan, seed, block)
        for block in blocks
    ]
    fold: TreeFold[Summary] = TreeFold()
    for block, summary in zip(blocks, summaries, strict=True):
        fold.push(block.chunks, summary)
    total = fold.result()
    evidence = [Evidence(plan, [total])]
    found = method.estimate(problem, evidence, Confidence())
    found = [replace(estimate, n=total.n, cpu_seconds=total.seconds) for estimate in found if estimate._primary]
    confidence = _WIDE_FOR_POPULATIONS if "populations" in plan.data else _WIDE
    wide = method.estimate(problem, evidence, confidence) if problem.definition.event else []
    return Trial(plan, found, total.n, total.seconds, {estimate.name: estimate.ci for estimate in wide})


def variance_ratio(first: list[Estimate], second: list[Estimate]) -> float:
    """The first's variance per evaluation over the second's: a geometric mean over the values that they share."""
    others = {estimate.name: estimate for estimate in second}
    logs = [np.empty(0)]
    with np.errstate(all="ignore"):
        for ours in first:
            if (other := others.get(ours.name)) and np.shape(ours.stderr) == np.shape(other.stderr):
                logs.append(np.ravel(2 * np.log(np.divide(ours.stderr, other.stderr)) + np.log(ours.n / other.n)))
    known = np.concatenate(logs)
    known = np.clip(known[~np.isnan(known)], -700, 700)
    return float(np.exp(known.mean())) if len(known) else 1.0


def _trial_block(method: Method, plan: Plan, seed: int, block: Block, model: BoundModel) -> Summary:
    """A pilot call: summarise one block of a trial."""
    return method.run_block(model, plan, seed, block, None)
