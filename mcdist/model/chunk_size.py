"""A point's chunk size, from what its model draws and allocates. No clock is involved."""

import itertools
import sys
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

from mcdist.model.calls.caller import Caller
from mcdist.model.calls.monitor import TIME_OUT
from mcdist.model.calls.outputs import output_width
from mcdist.model.code.garbage import collection_paused
from mcdist.stats.summary import floor_power
from mcdist.streams.observed import CountingGenerator, counting
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

_MAX_CHUNK = 2**15
_SMALL_CHUNK, _UNSEEN_CHUNK = 256, 8192
_CACHE_VALUES = 200_000  # the widest array of a chunk should stay in cache
_MEMORY_VALUES = 2**23
_MEMORY_BYTES = 2**27
TINY_CHUNK = 16  # a chunk this small is not measured for its memory
_MAX_ATTEMPTS, _MAX_TIME_OUTS = 200, 12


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


def draws_and_chunk_size(caller: Caller) -> tuple[float, int]:
    """Measure the random words that a sample draws, and choose the chunk size."""
    if not caller.facts.vectorized:
        return float(first_success(caller, 1).words), 1
    few = first_success(caller, 4)
    if (n := min(_SMALL_CHUNK, _max_chunk(caller, few, 4))) <= 4:
        return few.words / 4, n
    if caller.facts.kind == "chain" and _loops(caller):
        return few.words / 4, TINY_CHUNK  # which sizes only its replay, where each chain costs several calls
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

        before = sys.gettrace()
        with collection_paused():  # a finaliser's lines would count
            sys.settrace(trace)
            try:
                call(n)
            finally:
                sys.settrace(before)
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
    if fewest / 4 * _MAX_CHUNK < _MEMORY_BYTES or _max_chunk(caller, few, 4) <= TINY_CHUNK:
        return None
    needed, from_fewest = bytes_per_sample()
    # A stray allocation in one smaller call hides the growth from it, so measure again if either says the limit binds.
    if max(needed, from_fewest) * max(_SMALL_CHUNK, _CACHE_VALUES / max(few.largest / 4, 1)) >= _MEMORY_BYTES:
        needed = sorted(bytes_per_sample()[0] for _ in range(3))[1]
    needed *= 0.87  # keeps round array sizes away from the boundary, where a few stray bytes would matter
    return floor_power(_MEMORY_BYTES / needed) if needed * _MAX_CHUNK > _MEMORY_BYTES else None
