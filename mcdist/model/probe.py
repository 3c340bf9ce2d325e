"""Checks on a model before it runs: that the seed fixes its samples, and that they are independent.

A slow model is called as few times as will do. The clock decides only how much is checked, never a result.
"""

import contextlib
import dis
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.faults import ModelFault
from mcdist.model.calls.global_generators import NUMBA, NUMPY, RANDOM, generators_of, share_a_seed
from mcdist.model.calls.indicators import DEFINED, indicator_names
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.experiment import Experiment, innermost
from mcdist.model.profile import Profile, profile
from mcdist.model.replay import Replay, replayed_sample
from mcdist.model.row_dependence import BATCH
from mcdist.portability import shell_word
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import mid_ranks
from mcdist.streams.observed import CountingGenerator, counting
from mcdist.streams.seeding import PROBE_SEED, Stage, bit_generator

_SEED_ADVICE = "Draw from an argument called rng, or take one called seed and seed it from that."
_SEEDING = r"\b(default_rng|RandomState|Generator|Random|SystemRandom|seed|urandom)\("
# Within a function, a generator that is seeded from anything but the model's own `seed` or `rng`.
_DOUBTFUL_SEEDING = re.compile(rf"(?m)^(\s|.*\blambda\b).*({_SEEDING}(?!\s*(int\()?(\w*seed|rng)\b)|random_state=\d)")
_OTHER_PROGRAMS = re.compile(r"\b(subprocess|os\.system|popen|Scratch|srand)\b")
_MAX_SAMPLES, _MAX_REPLICATIONS = 1024, 64
_ACCUMULATION_CALLS = 10
_RECOVERY_CALLS, _RECOVERY_SECONDS = 16, 0.02
_REPLAY_SECONDS, _SLOW_SECONDS = 0.1, 0.4
_CLOCK_CALLS, _CLOCK_ROUNDS, _CLOCK_TICK_SECONDS = 6, 3, 1.01


class Probed(NamedTuple):
    """What the probe found at one point. `is_confirmed` says that another process gave the same numbers."""

    profile: Profile
    replay: Replay
    call_seconds: float
    is_confirmed: bool = False


class _Call(NamedTuple):
    """One call of the model: its generator, its repeatable outputs and its duration."""

    rng: CountingGenerator
    matrix: Array
    seconds: float


def _timed_call(caller: Caller, n: int, lane: int, index: int = 0) -> _Call:
    rng, started = CountingGenerator(bit_generator(PROBE_SEED, Stage.PROBE, lane, index)), time.perf_counter()
    return _Call(rng, caller.repeatable(caller(rng, n)), time.perf_counter() - started)


def _small_call(caller: Caller, index: int = 0) -> Array:
    """A few samples, or one replication, on the probes' stream `index`."""
    return caller(counting(index), 4 if caller.facts.vectorized else 1)


def opening_call(params: dict[str, Any], experiment: Experiment) -> Array:
    """The replication with which the probe of a one-replication model begins."""
    return _timed_call(Caller(experiment, params), 1, lane=0).matrix


def probe(experiment: Experiment, problem: Problem, code: str, confirms: Callable[[Array, float], bool]) -> Probed:
    """Profile the model at one point, and refuse it unless its samples are independent functions of their stream.

    `confirms` takes a slow model's `opening_call` and its duration, and says whether another process gave the same.
    """
    params, generators = problem.variants[0].params, generators_of(experiment)
    caller, opening = Caller(experiment, params), None
    if not caller.facts.vectorized:
        opening = _timed_call(caller, 1, lane=0)
        generators.check()
        opening = opening if caller.outputs is not None else None
    found = profile(experiment, problem, opening and (caller, opening.rng))
    if opening is None or found.labels != caller.labels:
        caller, opening = Caller(experiment, params, found.outputs, found.labels), None

    is_slow, rows = opening is not None and opening.seconds > _SLOW_SECONDS, experiment.setup.probe_rows
    if opening and is_slow:
        call, lane = opening, 0
    elif caller.facts.vectorized:
        call, lane = _timed_call(caller, int(min(found.chunk_size, _MAX_SAMPLES, rows)), lane=1), 1
    else:
        affordable = int(_REPLAY_SECONDS / (opening or _timed_call(caller, 1, lane=0)).seconds)
        call, lane = _timed_call(caller, int(max(min(affordable, _MAX_REPLICATIONS, rows / 8), 1)), lane=1), 1
    generators.check()
    generators.narrow(call.rng.global_states)
    n, draws = call.matrix.shape[1], _draws_from_stream(experiment, call.rng)
    call_seconds = call.seconds / (1 if caller.facts.vectorized else n)

    is_confirmed = is_slow and draws and confirms(call.matrix, call.seconds)
    if not (draws and re.search(r"seed|rng\.integers", code, re.IGNORECASE)) and _OTHER_PROGRAMS.search(code):
        _check_clock_seeding(caller, call_seconds)
    if not is_confirmed:
        _check_repeat(caller, call, replayed_sample(caller, n, lane), draws)
    if not draws and re.search(_SEEDING, code) and not caller.facts.unrepeatable:
        raise _self_seeding_error(caller.name)
    if call.rng.global_states and (not is_slow or _DOUBTFUL_SEEDING.search(code)):
        _check_reseeding(caller, call, _timed_call(caller, n, lane=0, index=1))
    if experiment.facts.kind == "independent" and caller.facts.vectorized and n > 1:
        _compare_streams(caller, call.matrix, found.dependence)
    replay = Replay.of(caller, params, call.matrix, opening and opening.matrix, lane)
    return Probed(found, replay, call_seconds, is_confirmed)


def check_recovery(problem: Problem, experiment: Experiment) -> None:
    """Raise if a call that was cut short has left the model out of step, as with an unread answer from a server.

    Each result would then belong to an earlier call, so the same streams in another order give other numbers.
    """
    caller = Caller(experiment, problem.variants[0].params)

    def sample(index: int) -> Array | None:
        with contextlib.suppress(ModelFault):
            matrix = _small_call(caller, index)
            return None if np.isnan(matrix).all() else caller.repeatable(matrix)
        return None

    started, firsts = time.perf_counter(), [sample(0)]
    while len(firsts) < _RECOVERY_CALLS and time.perf_counter() - started < _RECOVERY_SECONDS:
        firsts.append(sample(len(firsts)))
    for index, first in reversed(list(enumerate(firsts))):
        second = sample(index)
        if first is None or second is None or first.shape != second.shape:
            continue
        if not np.array_equal(first, second, equal_nan=True):
            raise ModelFault(
                f"After a call that timed out or crashed, {caller.name} gives different results from one random stream",
                "If it talks to a program that outlives its calls, that program's answers are now out of step. Start "
                "the program inside the model, so that it is ended with the call.",
            )


def _draws_from_stream(experiment: Experiment, rng: CountingGenerator) -> bool:
    """Whether the model used any randomness that mcdist seeds: its generator, a global one, or its seed."""
    if (name := (experiment.facts.arguments or {}).get("seed")) is None or rng.global_states:
        return bool(rng.was_used or rng.global_states)
    code = getattr(innermost(experiment), "__code__", None)
    if code is None or name not in code.co_varnames or name in code.co_cellvars:
        return True
    loads = (step.argval for step in dis.get_instructions(code) if "LOAD_FAST" in step.opname)
    return any(name in (loaded if isinstance(loaded, tuple) else [loaded]) for loaded in loads)


def _check_repeat(caller: Caller, call: _Call, second: Array, draws: bool) -> None:
    """Raise, naming the outputs, unless two calls on one stream gave the same."""
    outputs, first = caller.outputs or (), call.matrix
    differing = {
        name.partition("=")[0] if name in indicator_names(outputs, caller.facts) else name: None
        for name, rows in rows_by_name(outputs).items()
        if not np.array_equal(first[rows], second[rows], equal_nan=True)
    }
    if not (names := [name for name in differing if name.removesuffix(DEFINED) == name]):
        return
    if len(differing) < len({name.partition("=")[0] for name, _ in outputs}) and draws:
        cause = "That may be a timing, or come from an unseeded generator or from state kept between calls."
    else:
        cause = (
            "It uses an unseeded generator, as default_rng() is; a program that seeds itself; a clock; or state kept "
            f"between calls. {_SEED_ADVICE}"
        )
    listed = ", ".join(f'"{name}"' for name in names)
    if draws and call.seconds < _SLOW_SECONDS and _accumulates(caller, first, second):
        raise InputError(
            f"{caller.name} keeps state between calls: {listed} only ever grows, so its samples are not independent. "
            "Reset any global total or list at the start of each call."
        )
    raise InputError(
        f"{caller.name} gave different results twice from the same random stream, in {listed}. {cause} If each sample "
        f"is independent all the same, run it as it is with --unrepeatable {shell_word(','.join(names))}; those "
        "bits are then not promised."
    )


def _accumulates(caller: Caller, first: Array, second: Array) -> bool:
    """Whether every value that differs between calls on one stream goes on growing from call to call."""
    moved = (first != second).any(axis=1)
    calls = [_small_call(caller)[moved, 0] for _ in range(_ACCUMULATION_CALLS)]
    return bool((np.diff(calls, axis=0) > 0).all())


def _check_reseeding(caller: Caller, first: _Call, second: _Call) -> None:
    """Raise if calls on two streams leave a global generator in one state: the model seeds it with a constant."""
    for name, state in first.rng.global_states.items():
        is_fixed_design = name not in (NUMPY, RANDOM, NUMBA) and first.rng.was_used  # it resets a generator of its own
        other = second.rng.global_states.get(name)
        if other and not is_fixed_design and share_a_seed(state, other):
            raise InputError(
                f"{caller.name} repeats its numbers whatever the seed: it seeds a generator ({name}) with a constant "
                "or the time, so every chunk would be alike. Remove that call, since mcdist seeds that generator for "
                "each chunk; or seed it from rng, or from an argument called seed."
            )


def _check_clock_seeding(caller: Caller, seconds: float) -> None:
    """Raise if the samples are alike within a second and differ between seconds, as after srand(time(NULL))."""
    if seconds * _CLOCK_CALLS > _CLOCK_TICK_SECONDS:
        return
    seen = set()
    for index in range(_CLOCK_ROUNDS):
        time.sleep(_CLOCK_TICK_SECONDS * bool(index))
        values = [_small_call(caller).tobytes() for _ in range(_CLOCK_CALLS)]
        if sum(map(bytes.__ne__, values, values[1:])) > 1 or values[-1] in seen:
            return
        seen.add(values[-1])
    raise InputError(
        f"{caller.name} seeds itself from the clock, so the samples that start within one second are copies of each "
        f"other, and any interval would be too narrow. {_SEED_ADVICE}"
    )


def _compare_streams(caller: Caller, sample: Array, dependence: str | None) -> None:
    """Raise unless independent streams give samples that are uncorrelated row by row, and that follow one law."""
    if dependence == BATCH:
        return  # this may fail both tests, and the run goes on with a warning about it
    n = sample.shape[1]
    samples = np.stack([sample, *(caller.repeatable(caller(counting(index), n)) for index in (1, 2, 3))])
    rows = np.unique(np.linspace(0, len(sample) - 1, 64).astype(int))
    for row in np.nan_to_num(samples[:, rows]).swapaxes(0, 1):
        if row.min() == row.max():
            continue
        ranks = mid_ranks(row)
        within = ranks - ranks.mean(axis=1, keepdims=True)
        norms = np.sqrt(np.square(within).sum(axis=1))
        if n >= 64 and norms.all():
            correlations = (within @ within.T / np.outer(norms, norms))[np.triu_indices(4, 1)]
            if correlations.min() > 3.5 / np.sqrt(n):
                raise _self_seeding_error(caller.name)
        # The Kruskal-Wallis statistic is chi-square with 3 degrees of freedom: above 60 once in 10^12.
        if n * np.square(ranks.mean(axis=1) - ranks.mean()).sum() > 60 * ranks.var():
            raise InputError(
                f"The samples of one call of {caller.name} are not independent: they share a random draw, so "
                "any interval would be too narrow. Draw everything with one entry per sample (size=n), or make "
                "each call one replication with @mc.experiment(vectorized=False)."
            )


def _self_seeding_error(name: str) -> InputError:
    return InputError(
        f"{name} repeats its numbers whatever the seed: it seeds a generator of its own with a constant, or depends on "
        f"a sample's position, so every chunk would be alike. {_SEED_ADVICE}"
    )
