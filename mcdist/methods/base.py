"""`Method`: what a sampling method must provide, and what it may override."""

import contextlib
import time
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar

import numpy as np

from mcdist.config.definition import Definition, Problem
from mcdist.errors import Error, InputError, did_you_mean
from mcdist.estimators.collectors import collect
from mcdist.estimators.distributions import pooled_sketches
from mcdist.estimators.estimation import estimates
from mcdist.estimators.plan import PROVISIONAL, Evidence, Plan
from mcdist.estimators.pooling import pool
from mcdist.estimators.summary_builder import Parts
from mcdist.methods.chunks import Block, BoundModel, Chunk, Pilot
from mcdist.model.calls.caller import MAX_RERUN_SECONDS, SampleReached
from mcdist.model.calls.faults import ModelFault, NotFinite
from mcdist.model.calls.monitor import current_monitor
from mcdist.model.profile import Profile
from mcdist.portability import cpu_timer
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.sketches.sketch import Sketch
from mcdist.stats.summary import Summary

T = TypeVar("T")
# Below this many independent units, a variance is too rough to stop on.
MIN_UNITS = 64
_MAX_FAILING_SECONDS = 3.0


def sizing(problem: Problem) -> str:
    """What a pilot may know of the target and the budget, as text. Only `auto` reads the target."""
    target = problem.target
    wanted = (target.n, target.rtol, target.atol, target.max_n, target.level, target.outputs)
    return f"{target.max_calls} {wanted if problem.definition.method == 'auto' else ''}"


class ChunkFault(ModelFault):
    """A failure of the model in the chunk `number`.

    If it is one sample's, `sample` numbers that within its track, which begins at the run's sample `offset`.
    """

    number = offset = 0
    sample: int | None = None
    draws = ""

    def at(self, where: str, advice: str = "") -> ModelFault:
        if self.sample is None:
            return super().at(where, advice)
        named = f"The first is sample {self.offset + self.sample}{self.draws and f', which drew {self.draws}'}."
        return ModelFault(self.what, f"{named} {self.advice}".rstrip(), self.trace).at(where, advice)


class Method:
    """A way of drawing samples: `prepare` a plan, `simulate` each chunk, and `estimate` from the summaries.

    A method whose chunks hold independent units, each the mean of a few samples, writes `prepare` and `simulate` alone.
    It gets controls, weights, ratios, warnings and the stopping rule from the defaults. Any other overrides `summarize`
    and `estimate`, as the rare-event methods and Markov chains do. Register it in `METHODS`, in this package's
    `__init__.py`.

    One instance serves every run, so it keeps no state. No step may read a clock, or draw from any stream but the
    chunk's or one that `streams.seeding` derives from the seed: that is what makes a result the same on any workers.

    Attributes
    ----------
    defaults : dict
        The options that users may set, with their defaults.
    format_1_defaults : dict
        Those that were different in format 1, and that a run of that format keeps.
    kind : str
        The experiments that it runs: "independent" or "chain".
    rare_events : bool
        Whether it is for what plain samples seldom show. `auto` tries it only then.
    needs_event : bool
        Whether it estimates nothing but an event's probability.
    sequential : bool
        Whether a block continues from the one before it in its lane, so that they cannot run side by side.
    sizes_lanes : bool
        Whether its lanes differ in length. It then writes `lane_sizes`, which sets the sizes that a run can have.
    no_samples : str
        Why its samples cannot be numbered, kept and replayed, and what to use for that; "" if they can.
    rate : float
        The error falls at best as n^-rate. The stopping rule projects sizes with it.
    """

    defaults: ClassVar[dict[str, Any]] = {}
    format_1_defaults: ClassVar[dict[str, Any]] = {}
    kind = "independent"
    rare_events = False
    needs_event = False
    sequential = False
    sizes_lanes = False
    no_samples = ""
    rate = 0.5

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        """The `given` options over the defaults. An unknown one is refused. Override it to check the values too."""
        for key in given.keys() - self.defaults.keys():
            raise InputError(f'The method "{name}" has no option "{key}". {did_you_mean(key, self.defaults)}')
        return self.defaults | given

    def check(self, name: str, definition: Definition) -> None:
        """Refuse, before any work starts, what this method cannot estimate validly. `name` is for the message."""
        facts = definition.facts
        if definition.keep and self.no_samples:
            raise InputError(f'"{name}" has no samples to keep: {self.no_samples}')
        for wanted, what in (
            (facts.label, "Post-stratified estimates"),
            (facts.skip_failures, "Runs with skip_failures"),
        ):
            if wanted:
                raise InputError(f'{what} need independent samples, which "{name}" does not give. Use "plain".')

    def implied_params(self, options: dict[str, Any]) -> dict[str, Any]:
        """The values that the `options` give to parameters of the model."""
        return {}

    def probe_points(self, problem: Problem) -> list[Problem]:
        """Where to probe the model for a point. Any after the first are for a model whose arithmetic fails there."""
        return [problem]

    def probed(self, problem: Problem, probe: Callable[[Problem], T]) -> T:
        """The result of `probe` at the first of the `probe_points` where it works. Not to be overridden."""
        first, *others = self.probe_points(problem)
        try:
            return probe(first)
        except ModelFault as fault:
            for other in others if fault.is_numerical else ():
                began = time.monotonic()
                with contextlib.suppress(ModelFault):
                    return probe(other)
                # The next would take longer still. The clock only decides how soon a broken model is reported.
                if time.monotonic() - began > _MAX_FAILING_SECONDS:
                    break
            raise

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        """Run the method's pilot at one point and seed, and settle its plan. A generator, run in the driver.

        Parameters
        ----------
        problem
            The question, the point and the seed; and the `budget` that the pilot shares with the run.
        profile
            What the probe saw of the model: its outputs, and a chunk size that suits it.
        options
            As `options` returned them.

        Yields
        ------
        list of PilotCall
            A round of calls, each a `functools.partial` of a function that takes a `BoundModel`. They run on the
            workers, and their results are stored and sent back in order; or the first error is thrown in. A resumed
            pilot is replayed from those results. A method that needs no pilot writes `yield from ()`.

        Returns
        -------
        Plan
            The chunk size, the layout of the independent units, and whatever `simulate` needs, in `data`. It is stored,
            so a later release must go on giving the same samples from it.
        """
        raise NotImplementedError

    def without_pilot(self, problem: Problem, profile: Profile) -> Plan | None:
        """The plan for what is left of a budget that ended in the pilot: plain samples. None if those do not serve."""
        message = (
            f'The budget is too small for the pilot of "{problem.definition.method}", so these are plain samples. '
            "Raise --max-calls."
        )
        warnings = (("plain-only", message, False),)
        return Plan("plain", profile, profile.chunk_size, data={PROVISIONAL: sizing(problem)}, warnings=warnings)

    def simulate(self, model: BoundModel, plan: Plan, chunk: Chunk) -> list[Array]:
        """Call the model for one chunk. This runs on a worker, and must be a pure function of its arguments.

        Parameters
        ----------
        model
            Its `callers` call the model at each variant: the point itself, then any baseline.
        plan
            What `prepare` returned.
        chunk
            Its size `n`, a multiple of `plan.unit`; the model's generator, `rng()`; and the method's, `own_rng()`.

        Returns
        -------
        list of ndarray
            For each variant, a matrix with a row for each output value and a column for each sample.
        """
        raise NotImplementedError

    def summarize(self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Summary | None) -> Parts:
        """Reduce a block's chunks to the parts of its summary, on a worker. By default it collects `simulate`.

        Parameters
        ----------
        model, plan
            As for `simulate`.
        chunks
            The block's chunks, in order. Take each only when it is needed, so that a failure names the right one.
        previous
            For a sequential method, the summary of the block before, or None at the start of a lane.

        Returns
        -------
        dict
            Named parts, each storable and with a `merge` method. They must equal, bit for bit, the merged parts of the
            block's two halves; `SummaryBuilder` sees to that.
        """
        return collect(model.problem, plan, (self.simulate(model, plan, chunk) for chunk in chunks))

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        """Make the estimates and their intervals, without the model: at every stopping test, and when a store is read.

        Parameters
        ----------
        problem
            The question and the point.
        evidence
            The plan and the pooled summaries of each seed. There are several only after a merge.
        confidence
            The level, side and kind of interval that is wanted.

        Returns
        -------
        list of Estimate
            With their warnings and details. `point_estimates` fills in the parameters, the size and the cost.
        """
        return estimates(problem, evidence, pool(evidence), confidence)

    def lane_sizes(self, problem: Problem, own: Evidence, others: list[Evidence]) -> list[float]:
        """Under `sizes_lanes`: the evaluations that each lane needs at the next stopping test. Some lane must grow.

        `own` is the run so far, which may be empty, and `others` are any runs that were merged with it. The sizes must
        not depend on the target, so that a refined run passes through those of a direct one.
        """
        raise NotImplementedError

    def evaluations(self, plan: Plan, lane: int, chunks: int) -> int:
        """The evaluations in a lane's first chunks. Only under `sizes_lanes` may its chunks differ in size."""
        return chunks * plan.chunk_size

    def block_size(self, plan: Plan, block: Block) -> int:
        """The evaluations in a block. Not to be overridden."""
        before, after = (self.evaluations(plan, block.lane, block.start + more) for more in (0, block.chunks))
        return block.short or after - before

    def sketches(self, problem: Problem, evidence: list[Evidence]) -> dict[str, Sketch]:
        """The distribution of each output that has a histogram, by name, from the evidence of each seed."""
        return pooled_sketches(problem, evidence)

    def weights(self, plan: Plan, chunk: Chunk) -> Array:
        """The weight of each of a chunk's samples, so that the mean of weight × output is unbiased."""
        return np.ones(chunk.n) if plan.factors is None else np.repeat(plan.factors, chunk.n // plan.unit)

    def round_up(self, plan: Plan, n: int) -> int:
        """The smallest size that a run can have, in model evaluations, that is at least n."""
        return -(-n // plan.unit) * plan.unit

    def round_down(self, plan: Plan, n: int) -> int:
        """The largest size that a run can have that is at most n; 0 if there is none."""
        return n // plan.unit * plan.unit

    def min_size(self, plan: Plan) -> int:
        """The size below which no tolerance is declared met, however small a run the user asks for."""
        return MIN_UNITS * plan.unit

    def default_budget(self, problem: Problem, plan: Plan) -> int:
        """The size at which a run with no budget gives up on a tolerance that looks out of reach."""
        if not problem.facts.vectorized:
            return 10**4
        return int(min(10**8, max(10**4, 2e9 / max(plan.profile.draws, 1))))

    def overhead(self, plan: Plan) -> float:
        """The nominal nanoseconds that the method adds to an evaluation. `auto` uses these in place of a clock."""
        return 0.0

    def run_block(self, model: BoundModel, plan: Plan, seed: int, block: Block, previous: Summary | None) -> Summary:
        """Compute one block's summary, and name the chunk in any failure of the model. Not to be overridden."""
        cpu_seconds, current, monitor = cpu_timer(), block.start, current_monitor()

        def chunks() -> Iterable[Chunk]:
            nonlocal current
            for chunk in block.iter_chunks(seed, plan.chunk_size):
                monitor.enter_chunk(current := chunk.number)
                yield chunk

        try:
            parts = self.summarize(model, plan, chunks(), previous)
        except ModelFault as fault:
            located = ChunkFault(*fault.args)
            located.number = current
            if isinstance(fault, NotFinite) and not self.no_samples:
                self._name_sample(located, model, plan, block._replace(start=current, chunks=1), seed, fault.sample)
            raise located from fault.__cause__
        return Summary(self.block_size(plan, block), cpu_seconds(), parts)

    def inspect(self, model: BoundModel, plan: Plan, chunk: Chunk, row: int, variant: int = 0) -> SampleReached:
        """Compute a chunk as far as its sample `row`, and return that with its draws. Not to be overridden."""
        caller = model.callers[variant]
        caller.stop_at = caller.count + row
        try:
            self.summarize(model, plan, [chunk], None)
        except SampleReached as found:
            return found
        raise AssertionError("a chunk calls the model for each of its samples")

    def _name_sample(self, fault: ChunkFault, model: BoundModel, plan: Plan, block: Block, seed: int, n: int) -> None:
        """Say which sample failed, given that it was its caller's n-th; and, if the chunk is quick, what it drew."""
        row, position = n % plan.chunk_size, current_monitor().position()
        fault.sample = block.start * plan.chunk_size + row
        if position is None or position.seconds < MAX_RERUN_SECONDS:
            # The variants are called in turn, so the one that failed is the last that has got this far.
            variant = sum(caller.count > n for caller in model.callers) - 1
            fresh = BoundModel(model.experiment, model.problem, plan.profile)
            with contextlib.suppress(Error):
                chunk = next(block.iter_chunks(seed, plan.chunk_size))
                fault.draws = self.inspect(fresh, plan, chunk, row, variant).suspects()
