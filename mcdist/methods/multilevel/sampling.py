"""Calling the model at one level, or at two on the same inputs, and reducing that to a block's summary.

Stored format: the part "levels", with one group of moments for a base, and three for a difference: `TERM`, `FINE` and
`COARSE`; "tails", of the columns of all but the last of those; and "unstable", which counts failed chunks by level.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.columns import Columns, columns_of
from mcdist.estimators.plan import Plan
from mcdist.estimators.summary_builder import COMPILED, IN_NUMPY, Parts, SummaryBuilder
from mcdist.methods.chunks import BoundModel, Chunk
from mcdist.methods.multilevel.coupling import Coupling, parsed_coupling
from mcdist.methods.multilevel.generators import CoarseGenerator, FineGenerator
from mcdist.methods.multilevel.hierarchy import Hierarchy, evaluations_per_sample, samples_in
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.faults import ModelFault
from mcdist.stats.codec import Array
from mcdist.stats.moments import unscale
from mcdist.stats.summary import batches, floor_power
from mcdist.stats.tails import TailCollector
from mcdist.stats.tally import Tally

TERM, FINE, COARSE = range(3)
UNSTABLE = "unstable"
_MAX_BATCH_VALUES = 2**11


def level_columns(problem: Problem, plan: Plan) -> Columns:
    """The columns of one level. Controls adjust nothing, since their declared means hold at one level at most."""
    facts = replace(problem.facts, coefficients={})
    return columns_of(replace(problem, definition=replace(problem.definition, facts=facts)), plan)


class CoupledCall:
    """A call of the fine level, whose inputs the coarse level can then be called on."""

    def __init__(self, caller: Caller, chunk: Chunk, is_steered: bool) -> None:
        self._chunk = chunk
        self._rng = FineGenerator(chunk.bits(), chunk.own_rng(), chunk.n) if is_steered else chunk.rng()
        self.fine = caller(self._rng, chunk.n).copy()  # a model may return the same buffer every time

    def coarse(self, caller: Caller, coupling: Coupling) -> Array:
        """The coarse level's outputs."""
        chunk, fine = self._chunk, self._rng
        rng = CoarseGenerator(chunk.bits(), fine, coupling) if isinstance(fine, FineGenerator) else chunk.rng()
        return caller(rng, chunk.n)


def summarize_lane(model: BoundModel, plan: Plan, chunks: Iterable[Chunk]) -> Parts:
    """Summarise some chunks of one lane."""
    sampler, builder = _LaneSampler(model, plan), None
    columns = sampler.columns
    summarize = (COMPILED if model.problem.definition.is_fast else IN_NUMPY).lines
    is_single = max(largest for _, largest in sampler.hierarchy.chunks) == 1
    for batch in batches(map(sampler.outputs, chunks), floor_power(_MAX_BATCH_VALUES * is_single / columns.width)):
        sides, exponent = _on_one_scale([_built(columns, list(side)) for side in zip(*batch, strict=True)])
        if plan.profile.dependence:  # only whole calls are independent
            sides = [side.mean(axis=-1, keepdims=True) for side in sides]
        # By chunk, group, column and sample.
        values = np.stack([sides[0] - sides[1], *sides], axis=1) if len(sides) == 2 else sides[0][:, None]
        moments, low, high = summarize(values, columns.pairs, None if exponent is None else exponent[:, None])
        lines = values[:, :COARSE].reshape(len(values), -1, values.shape[-1])
        builder = builder or SummaryBuilder({"tails": TailCollector(lines.shape[1])})
        builder.add_moments("levels", moments.normalized())
        ranges = low[:, :COARSE].reshape(len(values), -1), high[:, :COARSE].reshape(len(values), -1)
        builder.add_tails("tails", lines, exponent, ranges)
    assert builder is not None
    return builder.finish() | ({UNSTABLE: Tally(dict(sorted(sampler.failures.items())))} if sampler.failures else {})


def _built(columns: Columns, chunks: list[list[Array]]) -> tuple[Array, Array | None]:
    """The columns of one side of a batch, from each chunk's outputs at each variant."""
    return columns.build([np.stack(parts) if len(parts) > 1 else parts[0][None] for parts in zip(*chunks, strict=True)])


def _on_one_scale(sides: list[tuple[Array, Array | None]]) -> tuple[list[Array], Array | None]:
    """Under weights, each side has a power of two of its own. Bring them to the larger."""
    exponents = [exponent for _, exponent in sides if exponent is not None]
    if not exponents:
        return [values for values, _ in sides], None
    common = np.maximum.reduce(exponents)
    return [unscale(side[0], (own - common)[:, None]) for side, own in zip(sides, exponents, strict=True)], common


class _LaneSampler:
    """Calls the model for the chunks of a lane. `failures` counts, by level, those in which an unstable one failed."""

    def __init__(self, model: BoundModel, plan: Plan) -> None:
        self._model, self.hierarchy = model, Hierarchy.of(plan)
        self.columns = level_columns(model.problem, plan)
        self._callers: dict[int, list[Caller]] = {}
        self._level = 0  # which is being called
        self.failures: Counter[str] = Counter()

    def outputs(self, chunk: Chunk) -> list[list[Array]]:
        """Each variant's outputs at the lane's level, and then at the one before if the lane is a difference."""
        hierarchy = self.hierarchy
        before, after = (samples_in(hierarchy.chunks, chunk.lane, chunk.number + more) for more in (0, 1))
        n = after - before
        try:
            return self._outputs(chunk._replace(n=n))
        except ModelFault as fault:
            if not (fault.is_numerical and self._level < hierarchy.may_fail_below):
                raise self._located(fault) from fault.__cause__
            self.failures[str(self._level)] += 1
        # The lane is left out from now on, so these stand for nothing.
        zeros = np.zeros((max(rows.stop for rows in self.columns.rows.values()), n))
        return [[zeros] * len(self._model.problem.variants)] * evaluations_per_sample(chunk.lane)

    def _outputs(self, chunk: Chunk) -> list[list[Array]]:
        level, is_difference = divmod(chunk.lane, 2)
        if not is_difference:
            outputs = (caller(chunk.rng(), chunk.n) for caller in self._at(level))
            return [[matrix.copy() if chunk.n == 1 or len(self._at(level)) > 1 else matrix for matrix in outputs]]
        text = self.hierarchy.couplings[level]
        calls = [CoupledCall(caller, chunk, bool(text)) for caller in self._at(level)]
        pairs = zip(calls, self._at(level - 1), strict=True)
        coarse = [call.coarse(caller, parsed_coupling(text or "{}")).copy() for call, caller in pairs]
        return [[call.fine for call in calls], coarse]

    def _located(self, fault: ModelFault) -> ModelFault:
        """The fault, with its level."""
        hierarchy, advice = self.hierarchy, fault.advice
        if fault.is_numerical and hierarchy.is_open and self._level + 1 < len(hierarchy.values):
            advice += f" If the scheme is unstable there, start finer: -p {hierarchy.name(self._level + 1)}."
        return ModelFault(f"{fault.what} at {hierarchy.name(self._level)}", advice.strip(), fault.trace)

    def _at(self, level: int) -> list[Caller]:
        self._level = level
        if level not in self._callers:
            self._callers[level] = self._model.callers_at({self.hierarchy.parameter: self.hierarchy.values[level]})
        return self._callers[level]
