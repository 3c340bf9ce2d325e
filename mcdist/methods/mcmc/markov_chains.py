"""Long-run averages of Markov chains. A lane is a group of chains, and a chunk takes each a few steps further.

The chains' state is a part of every summary, so it is stored in the same write, and a block continues from the
summary before it. A chunk depends on that state and its own stream alone.

Stored format: the parts "chains", "tails", "moves", "draws" and "state". `plan.data` has "starts", "tunings",
"together" (the chains in a lane), "warm_up" and "draws".
"""

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mcdist.config.definition import Definition, Problem
from mcdist.config.quantities import whole
from mcdist.errors import InputError
from mcdist.estimators.columns import Columns
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.summary_builder import Parts, SummaryBuilder
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.mcmc.chain_estimates import chain_estimates
from mcdist.model.profile import Profile
from mcdist.stats.chain_parts import AcceptanceCounts, ChainState, ThinnedDraws
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import Moments
from mcdist.stats.summary import Summary, batches, floor_power
from mcdist.stats.tails import TailCollector

# The error bar comes from the chains' spread. With fewer chains it is too rough to stop on.
MIN_CHAINS = 16
MAX_CHAINS = 2**16
MAX_WARM_UP = 10**8
# Each is a count of values over all chains. A run holds a few dozen blocks, each with a copy.
MAX_OBSERVED_VALUES = 2**18
MAX_STATE_VALUES = 2**22
MAX_DRAW_VALUES = 2**23

_MAX_CHUNK_STEPS = 32
_MAX_CHUNK_VALUES = 2**21
_MAX_BATCH_VALUES = 2**16
_MIN_STEPS = 256
_MAX_BUDGET_STEPS = 2**19  # per chain, for a step that draws few numbers


class MarkovChains(Method):
    """Runs many independent chains, and estimates their long-run averages."""

    defaults: ClassVar[dict[str, Any]] = {"chains": 256, "lanes": None, "warm_up": 1000, "draws": 0}
    kind = "chain"
    sequential = True

    def check(self, name: str, definition: Definition) -> None:
        if definition.quantiles or definition.histogram:
            raise InputError(
                "Quantiles and histograms need independent samples, which a chain does not give. Sweep a threshold "
                "with --exceeds for a distribution function with error bars, or keep draws with --option draws=1000."
            )
        if definition.facts.skip_failures or definition.facts.undefined:
            raise InputError(
                "A chain cannot leave out a step, so it takes neither skip_failures nor undefined. Drop that."
            )
        if definition.baseline is not None:
            raise InputError("A chain has no difference from a baseline. Observe the difference in one chain instead.")
        _layout(self.options(name, definition.options))

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        """Check the step and the sizes, then warm up. The plan holds each lane's start and the kernels' tunings."""
        from mcdist.methods.mcmc.warm_up import inspect_step, warm_up

        chains, lanes, warm_steps, draws = _layout(options)
        (state_size,) = yield [functools.partial(inspect_step)]
        width, together = sum(math.prod(shape) for _, shape in profile.outputs), chains // lanes
        for count, limit, what, advice in (
            (width, MAX_OBSERVED_VALUES, "observed values", "Observe fewer"),
            (state_size, MAX_STATE_VALUES, "values of state", "Make the state smaller"),
            (width * draws, MAX_DRAW_VALUES, "values in draws", "Keep fewer draws"),
        ):
            if count * chains > limit:
                raise InputError(
                    f"{chains:,} chains with {count:,} {what} each are over the limit of {limit:,} in all. "
                    f"{advice}, or use fewer chains with --option chains=K."
                )
        steps = min(_MAX_CHUNK_STEPS, _MAX_CHUNK_VALUES // (together * max(width, state_size)))
        if problem.definition.chunk_size:
            steps = -(-problem.definition.chunk_size // together)
        starts, tunings = yield from warm_up(lanes, together, warm_steps)
        data = {"starts": starts, "tunings": tunings, "together": together, "warm_up": warm_steps, "draws": draws}
        plan = Plan("chain", profile, together * max(steps, 2), lanes=lanes, data=data)
        return replace(plan, details={"warm_up": warm_steps}, pilot_n=chains * warm_steps)

    def summarize(self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Summary | None) -> Parts:
        """Advance a lane's chains through the block, from the state in `previous` or else from the warm-up's."""
        from mcdist.model.chain import call_guarded, dynamics_of

        dynamics, fixed = dynamics_of(model.experiment)
        caller, together, remaining = model.callers[0], plan.data["together"], iter(chunks)
        first, steps = next(remaining), plan.chunk_size // together
        position = plan.data["starts"][first.lane] if previous is None else previous.parts["state"]
        params = fixed | caller.params
        batch = dynamics.new_batch(position.state, params, first.lane * together, plan.data["tunings"])
        columns, max_draws = Columns(model.problem, plan), plan.data["draws"]
        builder = SummaryBuilder({"tails": TailCollector(columns.width)})

        def advance(chunk: Chunk) -> tuple[Chunk, Array]:
            def observe() -> Any:
                batch.restart(batch.state)
                return dynamics.observed(batch, dynamics.advance(rng, batch, steps))

            rng = np.random.Generator(chunk.bits())
            outputs = caller.check(caller.as_one_call(rng, observe), (chunk.n,))
            builder.add("moves", 1, AcceptanceCounts(batch.accepted, batch.proposals))
            return chunk, outputs.copy()  # `observe` may return the same buffer every time

        def work() -> None:
            size = floor_power(_MAX_BATCH_VALUES // (plan.chunk_size * columns.width))
            for done in batches(map(advance, itertools.chain([first], remaining)), size):
                outputs = np.stack([matrix for _, matrix in done])
                shape = (*outputs.shape[:2], steps, together)
                values, _ = columns.build([outputs])
                by_chain = np.ascontiguousarray(values.reshape(shape).transpose(0, 3, 1, 2))
                builder.add_moments("chains", Moments.of(by_chain, columns.pairs))
                builder.add_tails("tails", values)
                if max_draws:
                    by_step = outputs.reshape(shape).swapaxes(1, 2).reshape(-1, shape[1], together)
                    builder.add("draws", len(done), ThinnedDraws.of(by_step, done[0][0].number * steps, max_draws))

        call_guarded(model.experiment.name, work)
        return builder.finish() | {"state": ChainState.of(batch.state)}

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        return chain_estimates(problem, evidence, confidence)

    def round_up(self, plan: Plan, n: int) -> int:
        """Round up so that every chain has the same whole number of chunks."""
        return -self.round_down(plan, -n)

    def round_down(self, plan: Plan, n: int) -> int:
        return n - n % (plan.chunk_size * plan.lanes)

    def min_size(self, plan: Plan) -> int:
        return self.round_up(plan, plan.lanes * max(_MIN_STEPS * plan.data["together"], 4 * plan.chunk_size))

    def default_budget(self, problem: Problem, plan: Plan) -> int:
        """A budget set in steps per chain, since only longer chains clear a warning.

        It grows with the warm-up, since a long one suggests a slow chain.
        """
        steps = min(_MAX_BUDGET_STEPS, max(_MAX_BUDGET_STEPS // 16, int(2**23 / max(plan.profile.draws, 1))))
        return int(max(steps, 64 * plan.data["warm_up"]) * plan.lanes * plan.data["together"])


def _layout(options: dict[str, Any]) -> tuple[int, int, int, int]:
    """Validate the options, and return the numbers of chains, lanes, warm-up steps and draws kept per chain."""
    chains = whole('The option "chains"', options["chains"], 1, MAX_CHAINS)
    if chains < MIN_CHAINS:
        raise InputError(
            f'The option "chains" is {chains}. The error bar comes from the spread between chains, which share each '
            f"call of the step, so use at least {MIN_CHAINS}."
        )
    if options["lanes"] is None:
        lanes = next(count for count in (4, 2, 1) if chains % count == 0 and chains // count >= MIN_CHAINS)
    elif chains % (lanes := whole('The option "lanes"', options["lanes"], 1, MAX_CHAINS)):
        raise InputError(f'{chains} chains do not divide into {lanes} lanes. Make "chains" a multiple of "lanes".')
    warm_steps = whole('The option "warm_up"', options["warm_up"], 0, MAX_WARM_UP)
    return chains, lanes, warm_steps, whole('The option "draws"', options["draws"], 0, MAX_DRAW_VALUES)
