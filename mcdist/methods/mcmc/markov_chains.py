"""Long-run averages of Markov chains. A lane is a group of chains, and a chunk takes each a few steps further.

The chains' state is a part of every summary, so it is stored in the same write, and a block continues from the
summary before it. A chunk depends on that state and its own stream alone.

Stored format: the parts "chains", "tails", "moves", "draws", "sketches" and "state".
"""

import itertools
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Definition, Problem
from mcdist.errors import InputError
from mcdist.estimators.columns import Columns
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.summary_builder import Parts, SummaryBuilder
from mcdist.laws.mcmc.batch import KernelSettings
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.mcmc.chain_estimates import chain_estimates
from mcdist.methods.mcmc.chain_plan import FORMAT_1_OPTIONS, MIN_STEPS, chain_plan
from mcdist.methods.mcmc.chain_quantiles import Distributions
from mcdist.methods.mcmc.history import History
from mcdist.methods.mcmc.layout import Options
from mcdist.methods.mcmc.warm_up import USUAL_STEPS
from mcdist.model.chain import call_guarded, dynamics_of
from mcdist.model.profile import Profile
from mcdist.stats.chain_parts import AcceptanceCounts, ChainState, ThinnedDraws
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import Moments
from mcdist.stats.sketches.sketch import Sketch
from mcdist.stats.summary import Summary, batches, floor_power
from mcdist.stats.tails import TailCollector

_MAX_BATCH_VALUES = 2**16
_MAX_BUDGET_STEPS = 2**19  # per chain, for a step that draws few numbers


class MarkovChains(Method):
    """Runs many independent chains, and estimates their long-run averages."""

    defaults: ClassVar[dict[str, Any]] = dict.fromkeys(("chains", "lanes", "warm_up", "draws"))
    format_1_defaults: ClassVar[dict[str, Any]] = FORMAT_1_OPTIONS
    kind = "chain"
    sequential = True
    no_samples = "each step follows from those before."

    def check(self, name: str, definition: Definition) -> None:
        if definition.facts.skip_failures or definition.facts.undefined:
            raise InputError(
                "A chain cannot leave out a step, so it takes neither skip_failures nor undefined. Drop that."
            )
        if definition.keep:
            raise InputError("A chain keeps thinned draws, not samples. Drop keep, and give --option draws=1000.")
        if definition.baseline is not None:
            raise InputError("A chain has no difference from a baseline. Observe the difference in one chain instead.")
        Options.of(self.options(name, definition.options))

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        """Inspect the step, and warm up. The plan holds each lane's start and the frozen kernels."""
        return chain_plan(problem, profile, options)

    def without_pilot(self, problem: Problem, profile: Profile) -> None:
        """A chain cannot do without its warm-up."""

    def summarize(self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Summary | None) -> Parts:
        """Advance a lane's chains through the block, from the state in `previous` or else from the warm-up's."""
        dynamics, fixed = dynamics_of(model.experiment)
        caller, together, remaining = model.callers[0], plan.data["together"], iter(chunks)
        first, steps = next(remaining), plan.chunk_size // together
        position = plan.data["starts"][first.lane] if previous is None else previous.parts["state"]
        params = fixed | caller.params
        batch = dynamics.new_batch(position.state, params, first.lane * together, KernelSettings.of(plan.data))
        columns, max_draws = Columns(model.problem, plan), plan.data["draws"]
        builder = SummaryBuilder({"tails": TailCollector(columns.width)})
        sketched = Distributions(model.problem, plan.profile.outputs)
        sketches = sketched.collector(plan)

        def advance(chunk: Chunk) -> tuple[Chunk, Array]:
            def observe() -> Any:
                batch.restart(batch.state)
                return dynamics.observed(batch, dynamics.advance(rng, batch, steps))

            rng = chunk.rng()
            outputs = caller.check(caller.as_one_call(rng, observe), (chunk.n,))
            counts = AcceptanceCounts(batch.accepted, batch.proposals, batch.fit_accepted, batch.fit_proposals)
            builder.add("moves", 1, counts)
            return chunk, outputs.copy()  # `observe` may return the same buffer every time

        def work() -> None:
            size = floor_power(_MAX_BATCH_VALUES // (plan.chunk_size * (columns.width + sketched.width)))
            for done in batches(map(advance, itertools.chain([first], remaining)), size):
                outputs = np.stack([matrix for _, matrix in done])
                shape = (*outputs.shape[:2], steps, together)
                values, _ = columns.build([outputs])
                builder.add_tails("tails", values)
                if sketched.width:
                    values = np.concatenate([values, sketched.indicators(plan, outputs)], axis=1)
                by_chain = np.ascontiguousarray(values.reshape(len(done), -1, steps, together).transpose(0, 3, 1, 2))
                builder.add_moments("chains", Moments.of(by_chain, columns.pairs))
                if len(sketched.rows):
                    sketches.add(outputs, sketched.rows)
                if max_draws:
                    drawn = outputs.reshape(shape)[..., : plan.data.get("drawn")]
                    by_step = drawn.swapaxes(1, 2).reshape(-1, shape[1], drawn.shape[3])
                    builder.add("draws", len(done), ThinnedDraws.of(by_step, done[0][0].number * steps, max_draws))

        call_guarded(model.experiment.name, work)
        parts = builder.finish() | {"state": ChainState.of(batch.state)}
        return parts | ({"sketches": sketches.finish()} if len(sketched.rows) else {})

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        return chain_estimates(problem, evidence, confidence)

    def sketches(self, problem: Problem, evidence: list[Evidence]) -> dict[str, Sketch]:
        """The distribution of each scalar output, over the steps that are kept."""
        sketched = Distributions(problem, evidence[0].plan.profile.outputs)
        with np.errstate(all="ignore"):
            pooled = sketched.pooled([History(run) for run in evidence]) if len(sketched.rows) else []
        return {name: pooled[place.start] for name, place in sketched.places.items() if not sketched.shapes[name]}

    def round_up(self, plan: Plan, n: int) -> int:
        """Round up so that every chain has the same whole number of chunks."""
        return -self.round_down(plan, -n)

    def round_down(self, plan: Plan, n: int) -> int:
        return n - n % (plan.chunk_size * plan.lanes)

    def min_size(self, plan: Plan) -> int:
        steps = plan.data.get("min_steps", MIN_STEPS)
        return self.round_up(plan, plan.lanes * max(steps * plan.data["together"], 4 * plan.chunk_size))

    def default_budget(self, problem: Problem, plan: Plan) -> int:
        """A budget set in steps per chain, since only longer chains clear a warning.

        It grows with a warm-up that the user has set, since a long one suggests a slow chain.
        """
        steps = min(_MAX_BUDGET_STEPS, max(_MAX_BUDGET_STEPS // 16, int(2**23 / max(plan.profile.draws, 1))))
        warm_steps = USUAL_STEPS if problem.definition.options.get("warm_up") is None else plan.data["warm_up"]
        return int(max(steps, 64 * warm_steps) * plan.lanes * plan.data["together"])
