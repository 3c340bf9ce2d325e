"""What the methods that steer a model's draws have in common."""

import functools
import json
import math
from dataclasses import replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError
from mcdist.estimators.plan import Plan
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.stats.summary import floor_power
from mcdist.streams.steering import SteeredGenerator
from mcdist.streams.trace import Trace
from mcdist.streams.tracing import trace

_MAX_INPUT_VALUES = 2**20
_BUDGET_PER_TRACED_ROW = 256
# Nominal nanoseconds to turn one uniform input into a normal draw, less what NumPy's own draw takes.
_INVERSE_COST = 15.0


class Steered(Method):
    """A method that supplies the inputs from which the model's random draws are made."""

    def overhead(self, plan: Plan) -> float:
        return dimension(plan) * (2 + _INVERSE_COST * normal_share(plan))


def traced_plan(name: str, problem: Problem, profile: Profile, **flags: bool) -> Pilot[Plan]:
    """Trace the model's draws, and return a plan that holds the traces. Refuse if steering would bias the answer.

    The `flags` are those of `streams.tracing.trace`.
    """
    size = floor_power(max(problem.budget / _BUDGET_PER_TRACED_ROW, 1)) if problem.budget < math.inf else math.inf
    size, known = int(min(profile.chunk_size, size)), {} if problem.traces is None else problem.traces
    if (key := (size, *flags)) not in known:
        try:
            (known[key],) = yield [functools.partial(_trace_variants, size, flags)]
        except InputError as refusal:
            known[key] = refusal
    if isinstance(traces := known[key], InputError):
        raise traces
    return with_traces(Plan(name, profile, profile.chunk_size), problem, traces)


def with_traces(plan: Plan, problem: Problem, traces: tuple[str, ...]) -> Plan:
    """The plan with these traces, their details, and a chunk size that suits them."""
    first = parsed_trace(traces[0])
    draws = {"steered_draws": first.steered_calls, "unsteered_draws": first.unsteered_calls}
    details = plan.details | {"dimension": first.dimension} | draws
    plan = replace(plan, chunk_size=plan.profile.chunk_size, traces=traces, details=details)
    # The inputs of a whole chunk exist at once, even if the model draws them step by step.
    max_size = max(512, floor_power(_MAX_INPUT_VALUES // dimension(plan)))
    return plan if problem.definition.chunk_size else replace(plan, chunk_size=min(plan.chunk_size, max_size))


def with_unit(plan: Plan, unit: int) -> Plan:
    """The plan with independent units of `unit` samples, and a chunk that holds a whole number of them."""
    return replace(plan, unit=unit, chunk_size=max(1, plan.chunk_size // unit) * unit)


def dimension(plan: Plan) -> int:
    """The number of steered inputs for one sample: the largest over the variants."""
    return max(parsed_trace(text).dimension for text in plan.traces)


def normal_share(plan: Plan) -> float:
    """The share of the steered inputs that the model draws as normals: the smallest over the variants."""
    return min(parsed_trace(text).normal_share for text in plan.traces)


def is_complete(plan: Plan) -> bool:
    """Whether the outputs are a function of the steered inputs alone."""
    return all(parsed_trace(text).complete for text in plan.traces)


def evaluate(model: BoundModel, plan: Plan, chunk: Chunk, inputs: Array, space: str) -> list[Array]:
    """Each variant's outputs for `inputs`, of shape (dimension, samples), in "uniform" or "normal" space."""
    values = []
    for caller, text in zip(model.callers, plan.traces, strict=True):
        traced, bits = parsed_trace(text), chunk.bits()
        used = inputs[: traced.dimension]
        # A caller of a one-replication model takes one sample at a time; a design may exceed a chunk.
        step = plan.profile.chunk_size if model.problem.facts.vectorized else 1
        pieces = [used[:, start : start + step] for start in range(0, used.shape[1], step)]
        if len(pieces) == 1:
            values.append(caller(SteeredGenerator(bits, traced, used, space), used.shape[1]))
        else:
            outputs = [caller(SteeredGenerator(bits, traced, piece, space), piece.shape[1]).copy() for piece in pieces]
            values.append(np.concatenate(outputs, axis=1))
    return values


def clip_uniforms(uniforms: Array) -> Array:
    """Clip uniforms, in place, away from 0 and 1, where inverse distribution functions are infinite."""
    return np.clip(uniforms, 2.0**-53, 1 - 2.0**-53, out=uniforms)


def _trace_variants(chunk_size: int, flags: dict[str, bool], model: BoundModel) -> tuple[str, ...]:
    """A pilot call: trace each variant's draws, and return the traces as JSON."""
    vectorized = model.problem.facts.vectorized
    traces = (trace(caller, vectorized, chunk_size, **flags) for caller in model.callers)
    return tuple(json.dumps(found.to_dict()) for found in traces)


@functools.lru_cache(maxsize=256)
def parsed_trace(text: str) -> Trace:
    """Parse one of `Plan.traces`."""
    return Trace.from_dict(json.loads(text))
