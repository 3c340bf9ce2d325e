"""The pilot: it finds the model's inputs, centres its outputs, fits the surrogate and sets the chunk size.

All of it runs on the probe's seed, so runs with different seeds get one plan, and can be merged.

Stored format: the keys of `plan.data`, which are "inputs", "owners", "unsteered", "centres", "exponents", "surrogate"
and "rows_per_call".
"""

import functools
import json
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Pilot
from mcdist.methods.sensitivity.draws import DrawLogger, PlacedDraw, common_draws
from mcdist.methods.sensitivity.fitting import fit_surrogate
from mcdist.methods.sensitivity.inputs import named_inputs
from mcdist.methods.sensitivity.options import SensitivityOptions
from mcdist.methods.sensitivity.pick_freeze import set_size
from mcdist.methods.sensitivity.surrogate import Surrogate
from mcdist.methods.sensitivity.terms import AnalysedOutputs, centred
from mcdist.methods.steered import clip_uniforms, parsed_trace, traced_plan
from mcdist.model.calls.global_generators import generators_of
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.stats.summary import floor_power
from mcdist.streams.seeding import PROBE_SEED, Stage, bit_generator, call_key, generator
from mcdist.streams.sobol_nets import Nets
from mcdist.streams.trace import MAX_DIMENSION, Trace
from mcdist.streams.tracing import NORMAL_METHODS, USE_PLAIN

MAX_INDICES = 4096  # inputs × output elements
_MAX_FITTED_ROWS, _MAX_FITTED_ELEMENTS = 64, 16
_PILOT_SAMPLES, _PILOT_REPLICATIONS = 1024, 128
_SURVEY_ROWS, _SURVEY_REPLICATIONS, _REPLICATIONS_PER_CALL = 32, 16, 4
# The trace makes two calls of this size, and a run to a tolerance cannot stop within its first chunk.
_MAX_ROWS_PER_CALL = 2048
_MAX_COLUMN_VALUES = 2**22
_EXPONENT_STEP = 128  # so coarse that only outputs beyond 2^±64 are scaled at all
_OTHER_SOURCE = "rng.bit_generator"


class _Logged(NamedTuple):
    """What some calls of the model showed: their outputs, each one's draws, and their other sources of randomness."""

    outputs: Array
    logs: list[list[PlacedDraw]]
    sources: list[str]


def plan_indices(problem: Problem, profile: Profile, options: SensitivityOptions) -> Pilot[Plan]:
    """Run the pilot at one point, and return the plan. It refuses a model that has no input to steer."""
    analysed, vectorized = AnalysedOutputs(problem, profile), problem.facts.vectorized
    if not analysed.shapes:
        raise InputError(
            "Sensitivity indices compare calls on the same random numbers, and every output of "
            f"{problem.definition.name} is unrepeatable. Take its random numbers from rng."
        )
    plan = yield from _traced(problem, profile)
    trace, rows_per_call = parsed_trace(plan.traces[0]), floor_power(plan.chunk_size) if vectorized else 1
    size = min(_SURVEY_ROWS, rows_per_call) if vectorized else _SURVEY_REPLICATIONS
    uniforms = clip_uniforms(generator(PROBE_SEED, Stage.SENSITIVITY, 0, 0).random((trace.dimension, size)))
    seen = yield from _logged(trace, uniforms, rows_per_call, 1, inf)
    draws, trace = _steerable(trace, seen.logs)
    pilot_n, logs, sources = size, seen.logs, seen.sources
    _inputs(draws, trace, options, analysed)  # a slip in the options should not wait for the rest

    size = _default_size(problem, rows_per_call) if options.pilot is None else options.pilot
    if is_fitted := size > 0 and trace.dimension <= _MAX_FITTED_ROWS and len(analysed.rows) <= _MAX_FITTED_ELEMENTS:
        size = floor_power(size)
        uniforms = Nets(trace.dimension, 1, generator(PROBE_SEED, Stage.SENSITIVITY, 0, 1)).points(0, size)
        # One draw past the steered ones is enough to see a replication take a rarer branch.
        limit = 0 if vectorized else sum(draw.width > 0 for draw in draws) + 1
        seen = yield from _logged(trace, uniforms, rows_per_call, 2, limit)
        draws, trace = (draws, trace) if vectorized else _steerable(trace, logs + seen.logs)
        pilot_n += size
    values = analysed.with_event(seen.outputs)[analysed.rows]
    centres, exponents = _centres_and_exponents(values)
    surrogate = None
    if is_fitted:
        methods = [draw.method in (*NORMAL_METHODS, "multivariate_normal") for draw in draws]
        is_normal = np.repeat(methods, [draw.width for draw in draws])
        fit = functools.partial(_fit, uniforms[: trace.dimension], centred(values, centres, exponents), is_normal)
        ((surrogate, constants),) = yield [fit]
        centres = centres + np.ldexp(constants, exponents.astype(int))

    names, owners, unsteered = _inputs(draws, trace, options, analysed)
    unsteered += [source for source in sources if source != _OTHER_SOURCE]
    if not unsteered and (_OTHER_SOURCE in sources or (vectorized and not trace.complete)):
        unsteered = [_OTHER_SOURCE if _OTHER_SOURCE in sources else "draws in a rare branch"]
    data: dict[str, Any] = {"inputs": tuple(names), "owners": owners, "unsteered": tuple(unsteered)}
    data |= {"centres": centres, "exponents": exponents, "surrogate": surrogate, "rows_per_call": rows_per_call}
    details = {"dimension": trace.dimension, "nets": options.nets}
    traces = (json.dumps(trace.to_dict()),)
    plan = replace(plan, profile=profile, nets=options.nets, traces=traces, data=data, details=details, pilot_n=pilot_n)
    points = min(plan.chunk_size, _MAX_COLUMN_VALUES // (3 * set_size(plan) * len(seen.outputs)))
    return replace(plan, chunk_size=set_size(plan) * plan.nets * floor_power(points // plan.nets))


def _default_size(problem: Problem, rows_per_call: int) -> int:
    """The samples to fit the surrogate to; none if they would take over a quarter of the budget."""
    size = _PILOT_SAMPLES if rows_per_call > 16 else _PILOT_REPLICATIONS
    return 0 if size > problem.budget / 4 else size


def _traced(problem: Problem, profile: Profile) -> Pilot[Plan]:
    """Trace the model for calls of a moderate size. A refusal must not advise "plain", which gives no indices."""
    size = problem.definition.chunk_size or min(profile.chunk_size, _MAX_ROWS_PER_CALL)
    try:
        return (
            yield from traced_plan("sensitivity", problem, replace(profile, chunk_size=size), steers_later_laws=True)
        )
    except InputError as error:
        if USE_PLAIN not in str(error):
            raise
        cause = str(error).replace(f", {USE_PLAIN}", ".")
        raise InputError(f"Sensitivity indices are found by steering the model's inputs. {cause}") from None


def _steerable(trace: Trace, logs: list[list[PlacedDraw]]) -> tuple[list[PlacedDraw], Trace]:
    """The model's draws, and the trace to steer them by: for a one-replication model, only their common prefix."""
    if trace.vectorized:
        return logs[0], trace
    draws = common_draws(logs)
    if not (dimension := min(sum(draw.width for draw in draws), MAX_DIMENSION)):
        raise InputError(
            "The model has no input to find indices for: its first steerable draw differs in place or size from one "
            "replication to the next. Draw the uncertain quantities from rng at its start, before any branch."
        )
    return draws, replace(trace, dimension=dimension, variable=any(log != logs[0] for log in logs))


def _inputs(
    draws: list[PlacedDraw], trace: Trace, options: SensitivityOptions, analysed: AnalysedOutputs
) -> tuple[list[str], Any, list[str]]:
    """What `named_inputs` returns, unless that makes too many indices."""
    names, owners, unsteered = named_inputs(draws, trace.dimension, options.split, options.renaming)
    if len(names) * len(analysed.rows) > MAX_INDICES:
        raise InputError(
            f"{len(names):,} inputs and {len(analysed.rows):,} output values make more than {MAX_INDICES:,} indices. "
            'Return fewer values, as in x[:, ::10]; or split fewer draws, or group some with the option "inputs".'
        )
    return names, owners, unsteered


def _logged(trace: Trace, uniforms: Array, rows_per_call: int, lane: int, limit: float) -> Pilot[_Logged]:
    """Evaluate the model on `uniforms` in one round of pilot calls, and log each call's first `limit` draws."""
    step = rows_per_call if trace.vectorized else _REPLICATIONS_PER_CALL
    starts = range(0, uniforms.shape[1], step)
    results = yield [
        functools.partial(_call_and_log, trace, uniforms[:, start : start + step], lane, start, limit)
        for start in starts
    ]
    outputs, logs, sources = [], [], set()
    for own_outputs, table, own_logs, own_sources in results:
        draws = [PlacedDraw(*fields) for fields in table]
        outputs.append(own_outputs)
        logs += [[draws[number] for number in log] for log in own_logs]
        sources |= set(own_sources)
    return _Logged(np.concatenate(outputs, axis=1), logs, sorted(sources))


def _call_and_log(trace: Trace, uniforms: Array, lane: int, start: int, limit: float, model: BoundModel) -> tuple:
    """A pilot call: the outputs, the distinct draws, each call's draws by number, and other sources of randomness."""
    pieces = [uniforms] if trace.vectorized else np.split(uniforms, uniforms.shape[1], axis=1)
    table: dict[PlacedDraw, int] = {}
    outputs, logs, sources = [], [], set()
    for index, piece in enumerate(pieces, start):
        bits, untouched = (bit_generator(PROBE_SEED, Stage.SENSITIVITY, lane, index) for _ in range(2))
        rng = DrawLogger(bits, trace, piece, limit)
        outputs.append(model.callers[0](rng, piece.shape[1]).copy())
        logs.append(np.array([table.setdefault(draw, len(table)) for draw in rng.draws], np.int64))
        sources |= _global_generators_used(model, np.random.Generator(untouched))
        sources |= {_OTHER_SOURCE} if bits.random_raw() != untouched.random_raw() else set()
    sources |= {name for role, name in (model.problem.facts.arguments or {}).items() if role == "seed"}
    return np.concatenate(outputs, axis=1), tuple(map(tuple, table)), tuple(logs), tuple(sorted(sources))


def _global_generators_used(model: BoundModel, rng: np.random.Generator) -> set[str]:
    """The global generators that the last call drew from, given an unused copy of its `rng` to seed them by."""
    if not model.callers[0].seeds_globals:
        return set()
    generators = generators_of(model.experiment)
    after = generators.snapshot()
    generators.seed(call_key(rng))
    return {name.removeprefix("own ") for name, state in generators.snapshot().items() if state != after[name]}


def _centres_and_exponents(values: Array) -> tuple[Array, Array]:
    """Each row's mean, and a power of two that brings its deviations from that well within the range of float64."""
    centres = np.clip((values / values.shape[1]).sum(axis=1), values.min(axis=1), values.max(axis=1))
    spreads = np.abs(values / 2 - centres[:, None] / 2).max(axis=1)
    magnitudes = np.frexp(np.where(spreads > 0, spreads, centres))[1]
    return centres, np.round(magnitudes / _EXPONENT_STEP) * _EXPONENT_STEP + 0.0


def _fit(uniforms: Array, values: Array, is_normal: np.ndarray, model: BoundModel) -> tuple[Surrogate | None, Array]:
    """A pilot call that needs no model. It runs on a worker so that the fits of a sweep do not queue in the driver."""
    return fit_surrogate(uniforms, values, is_normal)
