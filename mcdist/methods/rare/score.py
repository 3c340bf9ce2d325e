"""The model as a function of standard normal inputs, signed so that the event is `score > threshold`.

A pilot for a mean or a quantile states its question as such an event too, in an `Aim`.
"""

import json
import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import Error, InputError
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.steered import parsed_trace, traced_plan, with_traces
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.streams.inversion.spaces import special
from mcdist.streams.seeding import generator_on
from mcdist.streams.steering import SteeredGenerator
from mcdist.streams.trace import MAX_DIMENSION

# Steering is accurate to 37 standard deviations, and weights must stay normal floats, which limits the probability.
MAX_INPUT = 37.0
MIN_LOG_MASS = math.log(1e-290)
_MAX_HALVINGS = 5
_MAX_ROWS = 8192  # in one call of the model, since the trace pays for two calls of that size
_MIN_SPREAD = 0.9
LEVEL, MASS, SPREAD = "level", "mass", "spread"
# The lanes of `Stage.CROSS_ENTROPY`, so that no two parts of a pilot share a stream.
MIXTURE_LANE, DESIGN_POINT_LANE, NAMING_LANE, FIRST_ORDER_LANE, TILT_LANE, SURVEY_LANE = range(6)
FIRST_OUTWARD_LANE = 6  # and one more for each further deviation
FIT_LANE = 16  # for a fit's own draws, which call no model


class Aim(NamedTuple):
    """What a pilot looks for, in the `row` of the outputs. Its plans carry it as `data["aim"]`, and are never stored.

    LEVEL: the score is `sign` times the output.
    MASS: the score is log |f| − log V, for one more input that makes V uniform. It passes log M with the probability
    E min(|f| / M, 1), so as M grows, the inputs in that event come to have the density that is ∝ |f| times their own.
    SPREAD: the inputs are multiplied by σ, which one more input sets, up to `spread`. The score is −σ where f is not 0
    or, given an `event`, where `sign` times f is above that. Raising it to −1 leads there, though f shows no way.
    """

    row: int
    sign: float = 1.0
    threshold: float = math.inf
    kind: str = LEVEL
    spread: float = 1.0
    event: float | None = None

    def deviations(self, last: Array) -> Array:
        """SPREAD's σ, from the last input."""
        return _MIN_SPREAD * (self.spread / _MIN_SPREAD) ** special().ndtr(-last)

    def model_inputs(self, points: Array) -> Array:
        """The inputs that the model gets at some points of the score's space."""
        if self.kind == SPREAD:
            return (points[:-1] * self.deviations(points[-1])).clip(-MAX_INPUT, MAX_INPUT)
        return points if self.kind == LEVEL else points[:-1]

    def log_sizes(self, points: Array) -> Array:
        """The logarithm of the least weight that these points of the event can have: |f| / M under MASS, and else 1."""
        return special().log_ndtr(-points[-1]) if self.kind == MASS else np.zeros(points.shape[1])


def aim_of(problem: Problem, plan: Plan) -> Aim:
    """The aim of a pilot's plan: by default, the problem's event."""
    if "aim" in plan.data:
        return Aim(*plan.data["aim"])
    assert plan.score is not None
    return Aim(rows_by_name(plan.profile.outputs)[plan.score].start, *signed_threshold(problem))


def aimed(plan: Plan, aim: Aim) -> Plan:
    """The plan with this aim."""
    return replace(plan, data=plan.data | {"aim": aim})


def score_dimension(plan: Plan) -> int:
    """The number of inputs of the score: the model's, and any that its aim adds."""
    return parsed_trace(plan.traces[0]).dimension + ("aim" in plan.data and plan.data["aim"].kind != LEVEL)


def _score_name(method: str, problem: Problem, profile: Profile) -> str:
    """The name of the output that the event is on. Refuse unless there is exactly one, and it is a scalar."""
    event, shapes = problem.variants[0].event, dict(profile.outputs)
    assert event is not None
    names = [event.output] if event.output else [name for name in shapes if name not in problem.facts.auxiliaries]
    if len(names) > 1:
        raise InputError(
            f'"{method}" follows one score, and {problem.definition.name} returns {", ".join(names)}. '
            f"Name one, as in --{event.side} {names[0]}={event.threshold:g}."
        )
    if shapes[names[0]] != ():
        raise InputError(
            f'"{method}" needs one score a sample, and "{names[0]}" has the shape {shapes[names[0]]}. '
            'Return its maximum, its minimum or one element, or use "plain".'
        )
    return names[0]


def signed_threshold(problem: Problem) -> tuple[float, float]:
    """The sign that turns the output into the score, and the score's threshold."""
    event = problem.variants[0].event
    assert event is not None and event.threshold is not None
    sign = 1.0 if event.side == "exceeds" else -1.0
    return sign, sign * event.threshold


def reliability_index(log_probability: Any) -> Any:
    """β, for which Φ(−β) is the probability."""
    return -special().ndtri_exp(log_probability)


def score_plan(method: str, problem: Problem, profile: Profile) -> Pilot[Plan]:
    """Trace the model's draws, and return a plan that names the score, if there is an event.

    A one-replication model whose number of draws varies gets twice the steered inputs: such a simulator tends to run
    longer on its way to a rare event than it did in the probe.
    """
    score = _score_name(method, problem, profile) if problem.definition.event else None
    profile = replace(profile, chunk_size=problem.definition.chunk_size or min(profile.chunk_size, _MAX_ROWS))
    plan = replace((yield from traced_plan(method, problem, profile, for_tails=True)), score=score)
    trace = parsed_trace(plan.traces[0])
    if trace.vectorized or not trace.variable:
        return plan
    return with_turns(problem, plan, min(2 * trace.dimension, MAX_DIMENSION))


def with_turns(problem: Problem, plan: Plan, turns: int) -> Plan:
    """The plan with inputs for this many turns of the model's loop, as `Trace.with_turns` counts them."""
    return with_traces(plan, problem, (json.dumps(parsed_trace(plan.traces[0]).with_turns(turns).to_dict()),))


def joined(arrays: Any) -> Array:
    """Concatenate samples along the last axis, with one memory layout whether they came from a worker or the store."""
    return np.ascontiguousarray(np.concatenate(list(arrays), axis=-1))


class ObservedGenerator(SteeredGenerator):
    """A steered generator without the fast paths for scalars, so that a subclass sees every draw in `_take`."""

    def _next(self, law: Any) -> None:
        return None

    def _next_repeated(self, key: tuple, law: Any, dtype: Any) -> None:
        return None


class _ScoreGenerator(SteeredGenerator):
    """A steered generator that also records whether the model drew float32 uniforms."""

    single_precision = False

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        self.single_precision |= dtype is not np.float64 and np.dtype(dtype) == np.float32
        return super().random(size, dtype, out)

    @property
    def left_trace(self) -> bool:
        """Whether the batch left the trace while some inputs were still unused."""
        return self.departed and self._row < self._trace.dimension


class Score:
    """The signed score of given inputs, on one chunk's stream. Draws that cannot be steered are fresh at every call.

    The attributes `evaluations`, `left_trace`, `resolution`, `overrun` and `overrun_count` accumulate over the calls.
    """

    def __init__(self, model: BoundModel, plan: Plan, chunk: Chunk) -> None:
        self._caller, self._trace, self._bits = model.callers[0], parsed_trace(plan.traces[0]), chunk.bits()
        self._step = plan.profile.chunk_size if self._trace.vectorized else 1
        self._aim = aim_of(model.problem, plan)
        self.threshold, self.dimension = self._aim.threshold, score_dimension(plan)
        self.evaluations = 0
        self.overrun = 0  # the most turns by which a call outran its inputs
        self.overrun_count = 0  # the samples in such calls
        self.left_trace = False
        self.resolution = 0.0  # the gap below 1 at which a uniform draw was clipped, if any was

    def __call__(self, inputs: Array) -> Array:
        """The score of each column of `inputs`, (dimension, samples)."""
        return self.try_scores(inputs) if self._aim.kind == SPREAD else self._scores(inputs)

    def log_sizes(self, inputs: Array) -> tuple[Array, Array]:
        """At the model's own inputs: the logarithm of what is averaged, which is 0 or 1 for an event; and the score."""
        outputs = self._outputs(inputs)
        with np.errstate(divide="ignore"):
            if self._aim.kind == MASS:
                return (logs := np.log(np.abs(outputs))) - self.threshold, logs
            return np.log(outputs > self.threshold, dtype=float), outputs

    def _scores(self, inputs: Array) -> Array:
        outputs = self._outputs(self._aim.model_inputs(inputs))
        if self._aim.kind == SPREAD:
            is_inside = outputs != 0 if self._aim.event is None else outputs > self._aim.event
            return np.where(is_inside, -self._aim.deviations(inputs[-1]), -np.inf)
        if self._aim.kind == MASS:
            with np.errstate(divide="ignore"):
                return np.log(np.abs(outputs)) - self._aim.log_sizes(inputs)
        return outputs

    def _outputs(self, inputs: Array) -> Array:
        scores = np.empty(inputs.shape[1])
        for start in range(0, len(scores), self._step):
            piece = inputs[:, start : start + self._step]
            rng = _ScoreGenerator(self._bits, self._trace, piece, "normal")
            self.evaluations += piece.shape[1]
            scores[start : start + self._step] = self._aim.sign * self._caller(rng, piece.shape[1])[self._aim.row]
            self.overrun = max(self.overrun, rng.overrun)
            self.overrun_count += piece.shape[1] * bool(rng.overrun)
            self.left_trace |= rng.left_trace
            if rng.saturated:
                self.resolution = max(self.resolution, 2.0**-24 if rng.single_precision else 2.0**-53)
        return scores

    def unsteered(self, n: int) -> Array:
        """The scores of plain samples."""
        return self._aim.sign * self._caller(generator_on(self._bits), n)[self._aim.row]

    def try_scores(self, inputs: Array) -> Array:
        """Score inputs so extreme that no run may ever meet them. Where the model fails, the score is −∞."""
        inputs = inputs.clip(-MAX_INPUT, MAX_INPUT)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            starts = range(0, inputs.shape[1], self._step)
            return joined([np.empty(0), *(self._try_halves(inputs[:, i : i + self._step], 0) for i in starts)])

    def _try_halves(self, inputs: Array, halvings: int) -> Array:
        """Score a batch. If the model fails, retry each half, to save the scores of the inputs that do not fail."""
        try:
            return self._scores(inputs)
        except Error:
            if halvings == _MAX_HALVINGS or inputs.shape[1] == 1:
                return np.full(inputs.shape[1], -np.inf)
            return joined(self._try_halves(half, halvings + 1) for half in np.array_split(inputs, 2, axis=1))


def clipped_share(inputs: Array, resolution: float, weights: Array | None = None) -> float:
    """The share of samples that lie where uniform draws are clipped."""
    if not resolution or not inputs.size:
        return 0.0
    return float(np.average(inputs.max(axis=0) > reliability_index(math.log(resolution)), weights=weights))
