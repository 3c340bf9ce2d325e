"""What one point's model returns and draws, and the chunk size that follows. No clock is involved."""

import gc
import itertools
import math
import sys
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.limits import MAX_SKETCHED_ELEMENTS, MAX_SKETCHES
from mcdist.errors import InputError
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.indicators import indicator_names
from mcdist.model.calls.labels import Labels
from mcdist.model.calls.monitor import TIME_OUT
from mcdist.model.calls.output_faults import Outputs
from mcdist.model.calls.outputs import defined_values, output_width, rows_by_name
from mcdist.model.declared_outputs import check_named_outputs, control_means, match_ratio_labels
from mcdist.model.experiment import Experiment
from mcdist.model.formulas.compiled import Formulas
from mcdist.model.row_dependence import row_dependence
from mcdist.stats.codec import Array, storable
from mcdist.stats.delta_method import Residuals
from mcdist.stats.sketches.sketch import choose_grid
from mcdist.stats.summary import floor_power
from mcdist.streams.observed import CountingGenerator, counting
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

# The minimum size for meeting a tolerance, unless the user asks for a smaller run: early samples may miss the tails.
MIN_SAMPLES, MIN_REPLICATIONS = 2**15, 384

_MAX_CHUNK = 2**15
_SMALL_CHUNK, _UNSEEN_CHUNK = 256, 8192
_CACHE_VALUES = 200_000  # the widest array of a chunk should stay in cache
_MEMORY_VALUES = 2**23
_MEMORY_BYTES = 2**27
_TINY_CHUNK = 16  # a chunk this small is not measured for its memory
_MAX_ATTEMPTS, _MAX_TIME_OUTS = 200, 12
_CENTRING_SAMPLES, _CENTRING_REPLICATIONS = 64, 4


@storable("profile")
@dataclass(frozen=True, eq=False)
class Profile:
    """What a point's model returns and draws, and its chunk size.

    `format` is the store's format when the point began, which settles what its summaries hold. Format 1 had none of the
    fields from there on. `min_n` is the minimum sample size at which a tolerance may be met.
    """

    outputs: Outputs
    chunk_size: int
    draws: float  # 64-bit random words a sample
    control_means: Array  # (variants, control values)
    grids: Array  # (sketched outputs, 2): the centre and the spread of each one's bins
    format: int = 1
    min_n: int = field(default=0, metadata={"stored_as": "least_n"})
    labels: Labels = field(default_factory=dict)
    dependence: str | None = None  # between the rows of a chunk
    residuals: Residuals | None = None
    centres: Array = field(default_factory=lambda: np.empty((0, 0)))  # (variants, values), which formulas subtract
    element_grids: Array = field(default_factory=lambda: np.empty((0, 2)))  # like `grids`, for the arrays' elements


def first_success(caller: Caller, n: int) -> CountingGenerator:
    """Call the model until its outputs are known, and return the generator of the last call.

    That takes one call, unless failures are skipped.
    """
    for index in range(_MAX_ATTEMPTS):
        caller(rng := counting(index), n)
        if caller.outputs is not None:
            return rng
        if caller.failed.counts.get(TIME_OUT, 0) >= _MAX_TIME_OUTS * n:
            break
    assert caller.last_failure is not None
    raise caller.last_failure.at(f"each of the first {index + 1} {'calls' if n > 1 else 'replications'} failed")


def profile(
    experiment: Experiment, problem: Problem, called: tuple[Caller, CountingGenerator] | None = None
) -> Profile:
    """Probe the model at one point, check its outputs against its facts, and choose its chunk size.

    `called` spares a one-replication model its first call: it is a caller that has made it, and the generator used.
    """
    facts, definition = problem.facts, problem.definition
    callers = [Caller(experiment, variant.params) for variant in problem.variants]
    callers[0] = called[0] if called else callers[0]
    measured = [(float(called[1].words), 1) if called else _measure(callers[0])]
    if len(callers) > 1:
        callers[1].labels = {
            name: known for name, known in (callers[0].labels or {}).items() if name[-1:] == "="
        } or None
        measured.append(_measure(callers[1]))
    draws, chunk_size = zip(*measured, strict=True)
    outputs = callers[0].outputs
    assert outputs is not None
    shapes = dict(outputs)
    if dict(callers[-1].outputs or ()) != shapes:
        raise InputError(
            f"{experiment.name} returns other shapes at the baseline, so the two cannot be subtracted: {shapes} at the "
            f"point, and {dict(callers[-1].outputs or ())} at the baseline. Return the same names and shapes at both."
        )
    check_named_outputs(experiment.name, problem, shapes)
    _check_sketches(experiment.name, problem, outputs)
    labels, size = match_ratio_labels(facts, callers[0].labels or {}), min(chunk_size)
    size = definition.chunk_size or (size if size <= _TINY_CHUNK else min(size, problem.chunk_limit or size))
    means = np.array([control_means(experiment, variant.params, shapes, labels) for variant in problem.variants])
    grids, element_grids = _grids(problem, callers[0], size)
    centres = _centres(problem, callers, labels, min(chunk_size)) if definition.derived else np.empty((0, 0))
    min_n = 0 if facts.kind != "independent" else MIN_SAMPLES if facts.vectorized else MIN_REPLICATIONS
    dependence = min(filter(None, (row_dependence(caller, size) for caller in callers)), default=None)
    found = Profile(outputs, size, draws[0], means, grids, format=2, min_n=min_n, labels=labels, dependence=dependence)
    return replace(found, centres=centres, element_grids=element_grids)


def sketched(problem: Problem, outputs: Outputs) -> list[str]:
    """The outputs whose distribution is kept: every scalar one, if quantiles or a histogram are wanted."""
    if not (problem.definition.quantiles or problem.definition.histogram) or problem.facts.kind == "chain":
        return []  # a chain chooses its grids after its warm-up
    others = {*problem.facts.auxiliaries, *indicator_names(outputs, problem.facts)}
    return [name for name, shape in outputs if shape == () and name not in others]


def sketched_arrays(problem: Problem, outputs: Outputs) -> list[str]:
    """The array outputs that get a quantile of each element: as many as fit within `MAX_SKETCHED_ELEMENTS`."""
    if not problem.definition.quantiles or problem.facts.kind == "chain":
        return []
    names, room = [], MAX_SKETCHED_ELEMENTS
    for name, size in _array_sizes(problem, outputs).items():
        if size <= room:
            names.append(name)
            room -= size
    return names


def quantile_note(problem: Problem, found: Profile) -> str:
    """Say which array outputs lack the quantiles that were asked for, and why; "" if none does."""
    if not problem.definition.quantiles or problem.facts.kind == "chain":
        return ""
    served = sketched_arrays(problem, found.outputs) if len(found.element_grids) else []
    if not (names := ", ".join(f'"{name}"' for name in _array_sizes(problem, found.outputs) if name not in served)):
        return ""
    if found.format == 1:
        return f"{names} has no quantiles, since version 1.0 began this run. Run it afresh for them."
    return (
        f"{names} has no quantiles, since a run takes those of at most {MAX_SKETCHED_ELEMENTS:,} elements. "
        "Return a slice, such as x[:, ::10]."
    )


def _array_sizes(problem: Problem, outputs: Outputs) -> dict[str, int]:
    others = {*problem.facts.auxiliaries, *indicator_names(outputs, problem.facts)}
    return {name: math.prod(shape) for name, shape in outputs if shape and name not in others}


def _grids(problem: Problem, caller: Caller, chunk_size: int) -> tuple[Array, Array]:
    """Choose the bins of each sketched scalar output, and of each element of the sketched arrays."""
    outputs = caller.outputs or ()
    scalars, arrays = sketched(problem, outputs), sketched_arrays(problem, outputs)
    if not (scalars or arrays):
        return np.empty((0, 2)), np.empty((0, 2))
    rng = generator(PROBE_SEED, Stage.GRID, 0, 0)
    n = int(min(max(chunk_size, 8), 1024, caller.experiment.setup.probe_rows)) if problem.facts.vectorized else 8
    pilot, places = caller(rng, n), rows_by_name(outputs)
    rows = (row for name in scalars + arrays for row in defined_values(pilot, places, name))
    grids = np.array([choose_grid(row[np.isfinite(row)]) for row in rows])
    return grids[: len(scalars)], grids[len(scalars) :]


def _centres(problem: Problem, callers: list[Caller], labels: Labels, max_size: int) -> Array:
    """Check the formulas, and choose their centres. Runs with other seeds or chunk sizes get the same ones."""
    found = []
    for caller, variant in zip(callers, problem.variants, strict=True):
        formulas = Formulas(problem.definition, callers[0].outputs or (), labels, variant.params)
        n = min(_CENTRING_SAMPLES, max_size) if problem.facts.vectorized else _CENTRING_REPLICATIONS
        if formulas.needs_centres:
            reader = Caller(caller.experiment, variant.params, callers[0].outputs, labels)
            found.append(formulas.choose_centres(reader(generator(PROBE_SEED, Stage.GRID, 1, 0), n)))
    return np.array(found) if found else np.empty((0, 0))


def _measure(caller: Caller) -> tuple[float, int]:
    """Measure the random words that a sample draws, and choose the chunk size."""
    if not caller.facts.vectorized:
        return float(first_success(caller, 1).words), 1
    few = first_success(caller, 4)
    if (n := min(_SMALL_CHUNK, _max_chunk(caller, few, 4))) <= 4:
        return few.words / 4, n
    if caller.facts.kind == "chain" and _loops(caller):
        return few.words / 4, _TINY_CHUNK  # which sizes only its replay, where each chain costs several calls
    if not caller.facts.takes_rng or (few.global_states and not few.was_used):
        # Its draws cannot be seen, so its width is unknown.
        size = _SMALL_CHUNK if _loops(caller) else _UNSEEN_CHUNK
        return 1.0, min(size, _max_chunk(caller, few, 4))
    small_chunk, n = n, int(min(n, caller.experiment.setup.probe_rows))
    caller(many := counting(0), n)
    if many.calls >= n and many.calls > (16 if n == small_chunk else n / 6) * few.calls:
        return many.words / n, small_chunk  # a Python loop over the samples gains nothing from a larger chunk
    cached = max(_SMALL_CHUNK, floor_power(_CACHE_VALUES / max(many.largest / n, _width(caller))))
    return many.words / n, min(_MAX_CHUNK, cached, _max_chunk(caller, many, n))


def _loops(caller: Caller) -> bool:
    return loops_over_samples(lambda n: caller.unchecked(generator(PROBE_SEED, Stage.PROBE, 0, 0), n))


def loops_over_samples(call: Callable[[int], Any]) -> bool:
    """Whether `call(n)` runs at least one more line of Python for each further sample."""

    def lines(n: int) -> int:
        counter = itertools.count()

        def trace(*_: Any) -> Any:
            next(counter)
            return trace

        before, collects = sys.gettrace(), gc.isenabled()
        gc.disable()  # a finaliser's lines would count
        sys.settrace(trace)
        try:
            call(n)
        finally:
            sys.settrace(before)
            if collects:
                gc.enable()
        return next(counter)

    few, many = lines(4), lines(16)
    return many - few >= 12


def _width(caller: Caller) -> int:
    return output_width(caller.outputs or ())


def _max_chunk(caller: Caller, rng: CountingGenerator, n: int) -> int:
    """The largest chunk whose draws and outputs fit in memory, from a call of n samples."""
    return floor_power(_MEMORY_VALUES / max(rng.words / n, _width(caller)))


def memory_limit(caller: Caller) -> int | None:
    """The largest chunk whose temporaries fit in memory, or None if any chunk's do.

    Other threads' allocations would disturb the measurement, so it runs in the driver, before any worker is reached,
    and is stored. Every point of a sweep waits for it, so a model that needs little memory gets only one small call.
    """
    if tracemalloc.is_tracing() or not caller.facts.vectorized:
        return None

    def peak(rng: np.random.Generator, n: int) -> int:
        tracemalloc.start()
        try:
            caller(rng, n)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    def bytes_per_sample() -> tuple[float, float]:
        """The growth of the peak from 8 samples to 16, and from 4 to 16."""
        fewer, more = (peak(generator(PROBE_SEED, Stage.PROBE, 0, 0), n) for n in (8, 16))
        return (more - fewer) / 8, (more - fewest) / 12

    fewest = peak(few := counting(0), 4)
    if fewest / 4 * _MAX_CHUNK < _MEMORY_BYTES or _max_chunk(caller, few, 4) <= _TINY_CHUNK:
        return None
    needed, from_fewest = bytes_per_sample()
    # A stray allocation in one smaller call hides the growth from it, so measure again if either says the limit binds.
    if max(needed, from_fewest) * max(_SMALL_CHUNK, _CACHE_VALUES / max(few.largest / 4, 1)) >= _MEMORY_BYTES:
        needed = sorted(bytes_per_sample()[0] for _ in range(3))[1]
    needed *= 0.87  # keeps round array sizes away from the boundary, where a few stray bytes would matter
    return floor_power(_MEMORY_BYTES / needed) if needed * _MAX_CHUNK > _MEMORY_BYTES else None


def _check_sketches(model: str, problem: Problem, outputs: Outputs) -> None:
    """Raise if quantiles or histograms are wanted of too many outputs, or of none that can have them."""
    if not (problem.definition.quantiles or problem.definition.histogram) or problem.facts.kind == "chain":
        return
    if (count := len(sketched(problem, outputs))) > MAX_SKETCHES:
        raise InputError(
            f"Quantiles and histograms take up to {MAX_SKETCHES} outputs of one number a sample, and {model} has "
            f"{count}. Return fewer; or, for quantiles, return them as one array."
        )
    if not count and not sketched_arrays(problem, outputs):
        raise InputError(
            f"Histograms need an output of one number a sample, and quantiles one of up to {MAX_SKETCHED_ELEMENTS:,}. "
            f"{model} has none. Return the wanted values under names of their own, or a slice such as x[:, ::10]."
        )
