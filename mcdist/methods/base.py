"""The skeleton of a method: prepare a plan, simulate a chunk, estimate from summaries."""

import time
from collections.abc import Iterable
from typing import Any, ClassVar

from mcdist.errors import InputError, did_you_mean
from mcdist.methods.collector import collector_for
from mcdist.methods.estimation import estimates
from mcdist.methods.plan import Block, Chunk, Draw, Evidence, Model, Pilot, Plan
from mcdist.methods.pooling import pool
from mcdist.model.calling import ModelFault
from mcdist.model.problem import Definition, Problem
from mcdist.model.profile import Profile
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.summary import Summary

# Below this many independent units, a variance is too rough to stop on.
LEAST_UNITS = 64


class ChunkFault(ModelFault):
    """The model failed in a known chunk."""

    number = 0


class Method:
    """Subclasses write `prepare` and `simulate`. The rest suits any method that gives independent units."""

    defaults: ClassVar[dict[str, Any]] = {}  # the options that users may set
    kind = "independent"  # of the experiments that it runs
    rare_events = False  # whether it estimates nothing but an event
    sequential = False  # whether a block continues from the one before it
    rate = 0.5  # the error falls at best as n^-rate

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        for key in given.keys() - self.defaults.keys():
            raise InputError(f'The method "{name}" has no option "{key}". {did_you_mean(key, self.defaults)}')
        return self.defaults | given

    def check(self, name: str, definition: Definition) -> None:
        """Refuse, by name, what this method cannot estimate validly."""
        facts = definition.facts
        for wanted, what in (
            (definition.quantiles, "Quantiles"),
            (definition.histogram, "Histograms"),
            (facts.label, "Post-stratified estimates"),
            (facts.skip_failures, "Runs with skip_failures"),
        ):
            if wanted:
                raise InputError(f'{what} need independent samples, which "{name}" does not give. Use "plain".')

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        raise NotImplementedError

    def simulate(self, model: Model, plan: Plan, chunk: Chunk) -> Draw:
        raise NotImplementedError

    def summarize(self, model: Model, plan: Plan, chunks: Iterable[Chunk], previous: Summary | None) -> dict[str, Any]:
        """The mergeable parts of a block's summary. They must equal its halves' parts, merged."""
        collector = collector_for(model.problem, plan)
        for chunk in chunks:
            collector.add(self.simulate(model, plan, chunk))
        return collector.finish()

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        """Estimates from the evidence of one seed, or of several after a merge. No user code runs here."""
        return estimates(problem, evidence, pool(evidence), confidence)

    def round_up(self, plan: Plan, n: int) -> int:
        """The least size of a run, in model evaluations, that is at least n."""
        return -(-n // plan.unit) * plan.unit

    def round_down(self, plan: Plan, n: int) -> int:
        return n // plan.unit * plan.unit

    def least(self, plan: Plan) -> int:
        """The size below which no tolerance is declared met, however small a run the user asks for."""
        return LEAST_UNITS * plan.unit

    def patience(self, problem: Problem, plan: Plan) -> int:
        """The size at which a run with no budget gives up on a tolerance that looks out of reach."""
        if not problem.facts.vectorized:
            return 10**4
        return int(min(10**8, max(10**4, 2e9 / max(plan.profile.draws, 1))))

    def overhead(self, plan: Plan) -> float:
        """Nominal nanoseconds that the method adds to an evaluation: `auto` must not look at a clock."""
        return 0.0

    def run_block(self, model: Model, plan: Plan, seed: int, block: Block, previous: Summary | None = None) -> Summary:
        started, current = time.thread_time(), block.start

        def chunks() -> Iterable[Chunk]:
            nonlocal current
            for chunk in block.each(seed, plan.chunk_size):
                current = chunk.number
                yield chunk

        try:
            parts = self.summarize(model, plan, chunks(), previous)
        except ModelFault as fault:
            located = ChunkFault(*fault.args)
            located.number = current
            raise located from fault.__cause__
        return Summary(block.short or block.chunks * plan.chunk_size, time.thread_time() - started, parts)
