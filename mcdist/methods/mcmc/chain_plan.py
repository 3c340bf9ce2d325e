"""The pilot of Markov chains, from the inspection of the step to the plan.

Stored format: `plan.data` has "starts", "tunings", "together" (the chains in a lane), "warm_up" and "draws". Format 1
lacks the rest: "fit", "short_steps", "per_chain", "drawn" (the chains of a lane whose draws are kept), "min_steps",
"diagnosis", and those of chain_quantiles.py.
"""

import functools
from dataclasses import replace
from typing import Any

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Plan
from mcdist.laws.mcmc.state import rows_of
from mcdist.methods.chunks import Pilot
from mcdist.methods.mcmc.chain_quantiles import Distributions
from mcdist.methods.mcmc.inspection import Inspection, inspect_step
from mcdist.methods.mcmc.layout import MIN_CHAINS, USUAL_CHAINS, Layout, Layouts, Options, lanes_of
from mcdist.methods.mcmc.rounds import Round, Rounds
from mcdist.methods.mcmc.warm_up import USUAL_STEPS, format_1_warm_up, warm_up
from mcdist.model.calls.outputs import output_width
from mcdist.model.profile import Profile
from mcdist.stats.chain_parts import ChainState

FORMAT_1_OPTIONS = {"chains": USUAL_CHAINS, "warm_up": USUAL_STEPS, "draws": 0}
MIN_STEPS = 256  # of each of the warm-up's chains, before a tolerance can be met
_MAX_CHUNK_STEPS = 32
_MAX_CHUNK_VALUES = 2**21
# Unless more are asked for, a run keeps enough draws for ArviZ's plots, from a few of its chains.
_USUAL_DRAWS, _USUAL_DRAWN_CHAINS, _USUAL_DRAW_VALUES = 256, 16, 2**17


def chain_plan(problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
    """Inspect the step, choose the layout, warm up, and guess any quantiles."""
    is_format_1 = problem.definition.format == 1
    chosen = _format_1_options(options) if is_format_1 else Options.of(options)
    (step,) = yield [functools.partial(inspect_step)]
    if isinstance(step, int):  # all that format 1 kept
        step = Inspection(step, {}, (), loops=False, is_compiled=False)
    width, sketched = output_width(profile.outputs), Distributions(problem, profile.outputs)
    layouts = Layouts(chosen, step, width, sketched.width, problem.chunk_limit)
    rounds = Rounds(first := layouts.first())
    if is_format_1:
        warm = yield from format_1_warm_up(rounds, chosen.warm_up or 0)
    else:
        warm = yield from warm_up(rounds, step, layouts, chosen.warm_up)
    (chains, lanes), together = rounds.layout, rounds.layout.together
    starts = (rows_of(warm.state, slice(row, row + together)) for row in range(0, chains, together))
    data = vars(warm.settings) | _draws(chosen.draws, rounds.layout, width)
    data |= {"starts": tuple(map(ChainState.of, starts)), "together": together, "warm_up": rounds.steps}
    data |= {"min_steps": MIN_STEPS * first.chains // chains, "diagnosis": warm.diagnosis}

    steps = min(_MAX_CHUNK_STEPS, _MAX_CHUNK_VALUES // (together * max(width + sketched.width, step.state_size)))
    if len(sketched.rows):
        # The run does not go on from these steps, so asking for quantiles changes none of its samples.
        task = Round(_MAX_CHUNK_STEPS, warm.settings, False, snapshots=max(steps // lanes, 1), outputs="required")
        pilot = (yield from rounds.run(warm.state, task)).outputs
        assert pilot is not None
        data |= sketched.plan_data(pilot.reshape(-1, width))
    if problem.definition.chunk_size:
        steps = -(-problem.definition.chunk_size // together)
    elif chains > first.chains:
        steps = min(steps, _MAX_CHUNK_STEPS // 2)  # so that a small run still has several chunks to compare
    plan = Plan("chain", profile, together * max(steps, 2), lanes=lanes, data=data, warnings=warm.warnings)
    return replace(plan, details={"warm_up": data["warm_up"]} | warm.details, pilot_n=rounds.evaluations)


def _format_1_options(options: dict[str, Any]) -> Options:
    """The options with the defaults of format 1, which did not depend on the step."""
    chosen = Options.of(options | {name: value for name, value in FORMAT_1_OPTIONS.items() if options[name] is None})
    return replace(chosen, lanes=chosen.lanes or lanes_of(chosen.chains or USUAL_CHAINS, MIN_CHAINS))


def _draws(asked: int | None, layout: Layout, width: int) -> dict[str, int]:
    """How many draws to keep of a chain, and unless that was `asked`, of how many chains in each lane."""
    if asked is not None:
        return {"draws": asked}
    drawn = min(layout.together, -(-_USUAL_DRAWN_CHAINS // layout.lanes))
    return {"draws": min(_USUAL_DRAWS, _USUAL_DRAW_VALUES // (drawn * layout.lanes * width)), "drawn": drawn}
