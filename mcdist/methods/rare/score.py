"""The model as a function of standard normal inputs, signed so that the event is `score > threshold`."""

import json
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import Error, InputError
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.steered import parsed_trace, traced_plan
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.streams.steering import SteeredGenerator
from mcdist.streams.trace import MAX_DIMENSION

# Steering is accurate to 37 standard deviations, and weights must stay normal floats, which limits the probability.
MAX_INPUT = 37.0
MIN_LOG_MASS = math.log(1e-290)
_MAX_HALVINGS = 5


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
    from scipy.special import ndtri_exp

    return -ndtri_exp(log_probability)


def score_plan(method: str, problem: Problem, profile: Profile) -> Pilot[Plan]:
    """Trace the model's draws, and return a plan that names the score.

    A one-replication model whose number of draws varies gets twice the steered inputs: such a simulator tends to run
    longer on its way to a rare event than it did in the probe.
    """
    score = _score_name(method, problem, profile)
    plan = replace((yield from traced_plan(method, problem, profile, separates_categories=True)), score=score)
    trace = parsed_trace(plan.traces[0])
    if trace.vectorized or not trace.variable:
        return plan
    trace = replace(trace, dimension=min(2 * trace.dimension, MAX_DIMENSION))
    return replace(plan, traces=(json.dumps(trace.to_dict()),), details=plan.details | {"dimension": trace.dimension})


def joined(arrays: Any) -> Array:
    """Concatenate samples along the last axis, with one memory layout whether they came from a worker or the store."""
    return np.ascontiguousarray(np.concatenate(list(arrays), axis=-1))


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

    The attributes `evaluations`, `left_trace` and `resolution` accumulate over the calls.
    """

    def __init__(self, model: BoundModel, plan: Plan, chunk: Chunk) -> None:
        assert plan.score is not None
        self._caller, self._trace, self._bits = model.callers[0], parsed_trace(plan.traces[0]), chunk.bits()
        self._row = rows_by_name(plan.profile.outputs)[plan.score].start
        self._step = plan.profile.chunk_size if self._trace.vectorized else 1
        self._sign, self.threshold = signed_threshold(model.problem)
        self.dimension = self._trace.dimension
        self.evaluations = 0
        self.left_trace = False
        self.resolution = 0.0  # the gap below 1 at which a uniform draw was clipped, if any was

    def __call__(self, inputs: Array) -> Array:
        """The score of each column of `inputs`, (dimension, samples)."""
        scores = np.empty(inputs.shape[1])
        for start in range(0, len(scores), self._step):
            piece = inputs[:, start : start + self._step]
            rng = _ScoreGenerator(self._bits, self._trace, piece, "normal")
            self.evaluations += piece.shape[1]
            scores[start : start + self._step] = self._sign * self._caller(rng, piece.shape[1])[self._row]
            self.left_trace |= rng.left_trace
            if rng.saturated:
                self.resolution = max(self.resolution, 2.0**-24 if rng.single_precision else 2.0**-53)
        return scores

    def unsteered(self, n: int) -> Array:
        """The scores of plain samples."""
        return self._sign * self._caller(np.random.Generator(self._bits), n)[self._row]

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
            return self(inputs)
        except Error:
            if halvings == _MAX_HALVINGS or inputs.shape[1] == 1:
                return np.full(inputs.shape[1], -np.inf)
            return joined(self._try_halves(half, halvings + 1) for half in np.array_split(inputs, 2, axis=1))


def clipped_share(inputs: Array, resolution: float, weights: Array | None = None) -> float:
    """The share of samples that lie where uniform draws are clipped."""
    if not resolution or not inputs.size:
        return 0.0
    return float(np.average(inputs.max(axis=0) > reliability_index(math.log(resolution)), weights=weights))
