"""The run of `cross-entropy` with no event: every estimate, under the weights of one frozen proposal.

To the estimators it looks like a model that returns importance weights of its own. If some estimate has no part of
the proposal aimed at it, the weight is a control variate too, since its mean is 1 (Owen and Zhou 2000). That estimate
is then no worse than from the defensive samples alone.

Stored format: the parts of `estimators/collectors.py`, with the two outputs below after the model's own. `plan.data`
has "direct", "checks", "unreached", "unbounded", "blur" and "has_control"; and "proposal" unless it is
direct.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.collectors import collect
from mcdist.estimators.distributions import pooled_sketches
from mcdist.estimators.estimation import estimates
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.pooling import pool
from mcdist.estimators.summary_builder import Parts
from mcdist.methods.chunks import BoundModel, Chunk
from mcdist.methods.rare import pilot_warnings
from mcdist.methods.rare.aims import Aims
from mcdist.methods.rare.fitting.hits import Proposal, RareEventPilot
from mcdist.methods.rare.proposals.blend import Blend
from mcdist.methods.rare.score import MASS
from mcdist.methods.steered import dimension, evaluate
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.profile import sketched
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.sketches.sketch import Sketch

_LOG_WEIGHT, _ONE = "the proposal's log-weight", "the proposal's weight"
_SHARED_DEFENSIVE = 0.6  # the defensive share where some estimate relies on those samples alone
_DEEPER_SHARE = 0.25  # of a pilot beyond a quantile, over that of any other
_MAX_COARSENESS = 32.0  # a tail's distance from a grid's centre over its width, beyond which the grid is moved


def weighted_plan(problem: Problem, aims: Aims, defensive: float) -> Plan:
    """Blend the pilots' proposals, and keep what is needed to check the run against them."""
    plan, outputs = aims.plan, rows_by_name(aims.plan.profile.outputs)
    width = sum(at.stop - at.start for name, at in outputs.items() if name not in problem.facts.auxiliaries)
    definition, blur = problem.definition, dimension(plan) * max((one.resolution for one in aims.pilots), default=0.0)
    data = {
        "direct": not aims.pilots,
        "unreached": tuple(aims.unreached),
        "blur": blur,
        "unbounded": tuple(aims.unbounded),
        "has_control": bool(width > 1 or definition.quantiles or definition.histogram),
        "checks": (),
    }
    plan = replace(plan, data=data, pilot_n=aims.evaluations)
    if not aims.pilots:
        return replace(plan, chunk_size=plan.profile.chunk_size, details={})
    if aims.serves_others and "defensive" not in definition.options:
        defensive = _SHARED_DEFENSIVE
    parts = tuple(pilot.proposal(defensive) for pilot in aims.pilots + aims.deeper)
    shares = np.array([1.0] * len(aims.pilots) + [_DEEPER_SHARE] * len(aims.deeper))
    proposal = Blend(parts, shares / shares.sum()) if len(parts) > 1 else parts[0]
    data |= {"proposal": proposal, "checks": tuple(_check(pilot, proposal) for pilot in aims.pilots)}
    components = sum(len(pilot.regions) + bool(pilot.tilt) for pilot in aims.pilots + aims.deeper)
    profile = replace(plan.profile, grids=_grids(problem, aims))
    return replace(plan, profile=profile, data=data, details=plan.details | {"components": components})


def _grids(problem: Problem, aims: Aims) -> Array:
    """The sketches' grids, each centred anew on a tail that it would not resolve, such as one that ends at 0."""
    profile = aims.plan.profile
    rows = [rows_by_name(profile.outputs)[name].start for name in sketched(problem, profile.outputs)]
    grids, coarseness = profile.grids.copy(), np.full(len(rows), _MAX_COARSENESS)
    for pilot in aims.pilots:
        if (aim := pilot.plan.data["aim"]).kind == MASS or pilot.hits is None:
            continue
        place, width = rows.index(aim.row), float(np.median(pilot.hits.scores) - aim.threshold)
        centre, spread = profile.grids[place]
        # A bin's width is in proportion to its distance from the centre, plus the spread.
        if (own := (abs(aim.sign * aim.threshold - centre) + spread) / width) > coarseness[place]:
            grids[place], coarseness[place] = (aim.sign * aim.threshold, width), own
    return grids


def _check(pilot: RareEventPilot, proposal: Proposal) -> tuple[int, bool, bool, Array, float, float]:
    """One entry of `plan.data["checks"]`, by which `_pilot_warnings` tests the run against a pilot.

    Stored format: the output's row; whether the pilot was for a mean; whether it was exhaustive; the `logs` and the
    `log_mass` that `unvisited_share` takes; and the share of the event that the failure samples stand for.
    """
    aim, samples, logs = pilot.plan.data["aim"], pilot.intermediate.failure_samples, np.empty(0)
    if samples is not None:
        logs = np.sort(proposal.log_weights(aim.model_inputs(samples)) + aim.log_sizes(samples))[::-1].copy()
    log_mass = min(pilot.intermediate.log_masses[-1], pilot.log_probability) if len(logs) else 0.0
    share = math.exp(min(log_mass - pilot.log_probability, 0))
    return aim.row, aim.kind == MASS, pilot.exhaustive, logs, log_mass, share


def _as_weighted(problem: Problem, plan: Plan) -> tuple[Problem, Plan]:
    """The problem and the plan of a model that returns the proposal's log-weight, and any control, as outputs."""
    facts, profile, control = problem.facts, plan.profile, (_ONE,) * plan.data["has_control"]
    facts = replace(facts, log_weight=_LOG_WEIGHT, controls=facts.controls + control)
    outputs = (*profile.outputs, *((name, ()) for name in (*control, _LOG_WEIGHT)))
    means = np.hstack([profile.control_means, np.ones((1, len(control)))])
    # The residuals' coefficients were fitted to plain samples, and to other columns.
    profile = replace(profile, outputs=outputs, control_means=means, residuals=None)
    return replace(problem, definition=replace(problem.definition, facts=facts)), replace(plan, profile=profile)


def summarize(model: BoundModel, plan: Plan, chunks: Iterable[Chunk]) -> Parts:
    """Reduce a block's weighted samples to the parts of its summary."""

    def outputs(chunk: Chunk) -> list[Array]:
        if plan.data["direct"]:
            values, logs = model.callers[0](chunk.rng(), chunk.n), np.zeros(chunk.n)
        else:
            inputs = plan.data["proposal"].draw(chunk.own_rng(), chunk.n)
            logs = plan.data["proposal"].log_weights(inputs)
            (values,) = evaluate(model, plan, chunk, inputs, "normal")
        return [np.vstack([values, *[np.ones(chunk.n)] * plan.data["has_control"], logs])]

    return collect(*_as_weighted(model.problem, plan), map(outputs, chunks))


def _weighted_evidence(problem: Problem, evidence: list[Evidence]) -> tuple[Problem, list[Evidence]]:
    views = [_as_weighted(problem, run.plan) for run in evidence]
    return views[0][0], [replace(run, plan=plan) for run, (_, plan) in zip(evidence, views, strict=True)]


def sketches(problem: Problem, evidence: list[Evidence]) -> dict[str, Sketch]:
    """The distribution of each scalar output."""
    return pooled_sketches(*_weighted_evidence(problem, evidence))


def estimate(problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
    """Make every estimate, with the warnings that follow from the pilots."""
    weighted, viewed = _weighted_evidence(problem, evidence)
    places, found = rows_by_name(evidence[0].plan.profile.outputs), []
    # These details refer to the weighted samples, and would mislead about the model's own.
    hidden = ("gain", "coefficients") if evidence[0].plan.data["has_control"] else ("gain",)
    for item in estimates(weighted, viewed, pool(viewed), confidence):
        output = item.name if item.name in places else item.name.rpartition(":")[0]
        rows = range(places[output].start, places[output].stop) if output in places else None
        notes = [note for run in evidence for note in _pilot_warnings(run, item, rows, item.name in places)]
        own = [note for note in item.warnings if _ONE not in note.message]
        warnings = list({note.code: note for note in own + notes}.values())
        details = {key: value for key, value in item.details.items() if key not in hidden}
        found.append(replace(item, warnings=warnings, details=details))
    return found


def _pilot_warnings(run: Evidence, item: Estimate, rows: range | None, is_mean: bool) -> list[EstimateWarning]:
    """The warnings on one estimate, of the outputs in `rows`; or, if that is None, of any."""
    data, found = run.plan.data, list[EstimateWarning]()
    with np.errstate(all="ignore"):
        relative = float(np.nan_to_num(np.min(np.abs(np.divide(item.stderr, item.value))))) if is_mean else 0.0
    for row, was_for_mean, exhaustive, logs, log_mass, part in data["checks"]:
        if rows is not None and (row not in rows or was_for_mean != is_mean):
            continue
        if not exhaustive:
            found.append(pilot_warnings.STILL_FINDING)
        elif (share := part * pilot_warnings.unvisited_share(run.n, logs, log_mass)) > min(relative / 2, 0.1):
            found.append(pilot_warnings.unvisited(share))
        # Uniform draws are clipped with the probability `blur`, and a pilot saw that they matter.
        found += [pilot_warnings.clipped(data["blur"])] * (data["blur"] > 0)
        found += pilot_warnings.partly_steered(run.plan)
    if ":q" not in item.name and set(data["unbounded"]) & set(rows or data["unbounded"]):
        message = (
            "The further into the tails the pilot looked, the more of the mean it found, so the mean may not exist. "
            "Estimate a quantile, or cap the output."
        )
        found.append(EstimateWarning("heavy-tail", message))
    if is_mean and rows is not None and set(rows) & set(data["unreached"]) and not np.any(item.value):
        message = (
            "Every sample is 0, and so was the output wherever the pilot looked, far into the tails. Check the model's "
            f"parameters. {pilot_warnings.steering_advice(run.plan)}"
        )
        found.append(EstimateWarning("no-variation", message.rstrip()))
    return found
