"""Long-run averages of Markov chains. A lane is a group of chains, and a chunk takes each a few steps further.

The chains' state is a part of every summary, so it is stored in the same write, and a block continues from the
summary before it. A chunk depends on that state and its own stream alone.

Stored format: the parts "chains", "tails", "moves", "draws", "sketches" and "state". `plan.data` has "starts",
"tunings", "together" (the chains in a lane), "warm_up" and "draws". Format 1 lacks the rest: "fit", "per_chain",
"drawn" (the chains of a lane whose draws are kept), "min_steps" and "diagnosis", and those of chain_quantiles.py.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Definition, Problem
from mcdist.errors import InputError
from mcdist.estimators.columns import Columns
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.summary_builder import Parts, SummaryBuilder
from mcdist.laws.mcmc.state import rows_of
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.mcmc.chain_estimates import chain_estimates
from mcdist.methods.mcmc.chain_quantiles import Distributions
from mcdist.methods.mcmc.history import History
from mcdist.methods.mcmc.inspection import Inspection, inspect_step
from mcdist.methods.mcmc.layout import MIN_CHAINS, USUAL_CHAINS, Layouts, Options
from mcdist.methods.mcmc.rounds import Round, Rounds
from mcdist.methods.mcmc.warm_up import USUAL_STEPS, format_1_warm_up, warm_up
from mcdist.model.chain import call_guarded, dynamics_of
from mcdist.model.profile import Profile
from mcdist.stats.chain_parts import AcceptanceCounts, ChainState, ThinnedDraws
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import Moments
from mcdist.stats.sketch import Sketch, Sketches
from mcdist.stats.summary import Summary, batches, floor_power
from mcdist.stats.tails import TailCollector

_MAX_CHUNK_STEPS = 32
_MAX_CHUNK_VALUES = 2**21
_MAX_BATCH_VALUES = 2**16
_MIN_STEPS = 256
_MAX_BUDGET_STEPS = 2**19  # per chain, for a step that draws few numbers
# Unless more are asked for, a run keeps enough draws for ArviZ's plots, from a few of its chains.
_USUAL_DRAWS, _USUAL_DRAWN_CHAINS, _USUAL_DRAW_VALUES = 256, 16, 2**17


class MarkovChains(Method):
    """Runs many independent chains, and estimates their long-run averages."""

    defaults: ClassVar[dict[str, Any]] = dict.fromkeys(("chains", "lanes", "warm_up", "draws"))
    format_1_defaults: ClassVar[dict[str, Any]] = {"chains": USUAL_CHAINS, "warm_up": USUAL_STEPS, "draws": 0}
    kind = "chain"
    sequential = True

    def check(self, name: str, definition: Definition) -> None:
        if definition.facts.skip_failures or definition.facts.undefined:
            raise InputError(
                "A chain cannot leave out a step, so it takes neither skip_failures nor undefined. Drop that."
            )
        if definition.baseline is not None:
            raise InputError("A chain has no difference from a baseline. Observe the difference in one chain instead.")
        Options.of(self.options(name, definition.options))

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        """Inspect the step, and warm up. The plan holds each lane's start and the frozen kernels."""
        is_format_1 = problem.definition.format == 1
        chosen = self._format_1_options(problem.definition) if is_format_1 else Options.of(options)
        (step,) = yield [functools.partial(inspect_step)]
        if isinstance(step, int):  # all that format 1 kept
            step = Inspection(step, {}, (), loops=False, is_compiled=False)
        width, kept = sum(math.prod(shape) for _, shape in profile.outputs), Distributions(problem, profile.outputs)
        layouts = Layouts(chosen, step, width, kept.width, problem.chunk_limit)
        rounds = Rounds(first := layouts.first())
        if is_format_1:
            warm = yield from format_1_warm_up(rounds, chosen.warm_up or 0)
        else:
            warm = yield from warm_up(rounds, step, layouts, chosen.warm_up)
        (chains, lanes), together = rounds.layout, rounds.layout.together
        data = warm.settled | {
            "starts": tuple(
                ChainState.of(rows_of(warm.state, slice(i, i + together))) for i in range(0, chains, together)
            ),
            "together": together,
            "warm_up": rounds.steps,
            "draws": chosen.draws,
            "min_steps": _MIN_STEPS * first.chains // chains,
            "diagnosis": "" if warm.warnings else warm.diagnosis,
        }
        if chosen.draws is None:
            data["drawn"] = drawn = min(together, -(-_USUAL_DRAWN_CHAINS // lanes))
            data["draws"] = min(_USUAL_DRAWS, _USUAL_DRAW_VALUES // (drawn * lanes * width))
        steps = min(_MAX_CHUNK_STEPS, _MAX_CHUNK_VALUES // (together * max(width + kept.width, step.state_size)))
        if len(kept.rows):
            # These steps are thrown away, so asking for quantiles changes no other number.
            task = Round(_MAX_CHUNK_STEPS, warm.settled, False, snapshots=max(steps // lanes, 1), outputs="required")
            pilot = (yield from rounds.run(warm.state, task)).outputs
            assert pilot is not None
            data |= kept.plan_data(pilot.reshape(-1, width))
        if problem.definition.chunk_size:
            steps = -(-problem.definition.chunk_size // together)
        elif chains > first.chains:
            steps = min(steps, _MAX_CHUNK_STEPS // 2)  # so that a small run still has several chunks to compare
        details = {"warm_up": data["warm_up"]} | warm.details
        size = together * max(steps, 2)
        return Plan(
            "chain",
            profile,
            size,
            lanes=lanes,
            data=data,
            details=details,
            warnings=warm.warnings,
            pilot_n=rounds.evaluations,
        )

    def _format_1_options(self, definition: Definition) -> Options:
        options = self.defaults | self.format_1_defaults | definition.options
        chains = Options.of(options).chains or USUAL_CHAINS
        lanes = next(count for count in (4, 2, 1) if chains % count == 0 and chains // count >= MIN_CHAINS)
        return Options.of(options | {"lanes": options["lanes"] or lanes})

    def summarize(self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Summary | None) -> Parts:
        """Advance a lane's chains through the block, from the state in `previous` or else from the warm-up's."""
        dynamics, fixed = dynamics_of(model.experiment)
        caller, together, remaining = model.callers[0], plan.data["together"], iter(chunks)
        first, steps = next(remaining), plan.chunk_size // together
        position = plan.data["starts"][first.lane] if previous is None else previous.parts["state"]
        params = fixed | caller.params
        batch = dynamics.new_batch(position.state, params, first.lane * together, plan.data)
        columns, max_draws = Columns(model.problem, plan), plan.data["draws"]
        builder = SummaryBuilder({"tails": TailCollector(columns.width)})
        kept = Distributions(model.problem, plan.profile.outputs)
        sketches = kept.collectors(plan)

        def advance(chunk: Chunk) -> tuple[Chunk, Array]:
            def observe() -> Any:
                batch.restart(batch.state)
                return dynamics.observed(batch, dynamics.advance(rng, batch, steps))

            rng = np.random.Generator(chunk.bits())
            outputs = caller.check(caller.as_one_call(rng, observe), (chunk.n,))
            builder.add("moves", 1, AcceptanceCounts(batch.accepted, batch.proposals))
            return chunk, outputs.copy()  # `observe` may return the same buffer every time

        def work() -> None:
            size = floor_power(_MAX_BATCH_VALUES // (plan.chunk_size * (columns.width + kept.width)))
            for done in batches(map(advance, itertools.chain([first], remaining)), size):
                outputs = np.stack([matrix for _, matrix in done])
                shape = (*outputs.shape[:2], steps, together)
                values, _ = columns.build([outputs])
                builder.add_tails("tails", values)
                if kept.width:
                    values = np.concatenate([values, kept.indicators(plan, outputs)], axis=1)
                by_chain = np.ascontiguousarray(values.reshape(len(done), -1, steps, together).transpose(0, 3, 1, 2))
                builder.add_moments("chains", Moments.of(by_chain, columns.pairs))
                for row, sketch in zip(kept.rows, sketches, strict=True):
                    sketch.add(outputs[:, row])
                if max_draws:
                    drawn = outputs.reshape(shape)[..., : plan.data.get("drawn")]
                    by_step = drawn.swapaxes(1, 2).reshape(-1, shape[1], drawn.shape[3])
                    builder.add("draws", len(done), ThinnedDraws.of(by_step, done[0][0].number * steps, max_draws))

        call_guarded(model.experiment.name, work)
        parts = builder.finish() | {"state": ChainState.of(batch.state)}
        return parts | ({"sketches": Sketches(tuple(sketch.finish() for sketch in sketches))} if sketches else {})

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        return chain_estimates(problem, evidence, confidence)

    def sketches(self, problem: Problem, evidence: list[Evidence]) -> dict[str, Sketch]:
        """The distribution of each scalar output, over the steps that are kept."""
        kept = Distributions(problem, evidence[0].plan.profile.outputs)
        with np.errstate(all="ignore"):
            pooled = kept.pooled([History(run) for run in evidence]) if len(kept.rows) else []
        return {name: pooled[place.start] for name, place in kept.places.items() if not kept.shapes[name]}

    def round_up(self, plan: Plan, n: int) -> int:
        """Round up so that every chain has the same whole number of chunks."""
        return -self.round_down(plan, -n)

    def round_down(self, plan: Plan, n: int) -> int:
        return n - n % (plan.chunk_size * plan.lanes)

    def min_size(self, plan: Plan) -> int:
        steps = plan.data.get("min_steps", _MIN_STEPS)
        return self.round_up(plan, plan.lanes * max(steps * plan.data["together"], 4 * plan.chunk_size))

    def default_budget(self, problem: Problem, plan: Plan) -> int:
        """A budget set in steps per chain, since only longer chains clear a warning.

        It grows with a warm-up that the user has set, since a long one suggests a slow chain.
        """
        steps = min(_MAX_BUDGET_STEPS, max(_MAX_BUDGET_STEPS // 16, int(2**23 / max(plan.profile.draws, 1))))
        warm_steps = USUAL_STEPS if problem.definition.options.get("warm_up") is None else plan.data["warm_up"]
        return int(max(steps, 64 * warm_steps) * plan.lanes * plan.data["together"])
