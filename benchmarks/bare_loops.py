"""Rates in samples a second, each set against a bare loop, and each in a clean process on every core.

A bare loop only calls the model, at its best batch size, on NumPy's SFC64 and with the allocator tuned.
mcdist's time is all of `mc.run` with a store and its default diagnostics, the cluster's start and end included.
A shared machine's speed drifts, so the contestants take turns, each between two bare loops, and each ratio is the
median over the rounds.
"""

import itertools
import os
import statistics
import tempfile
import time

import numpy as np

import mcdist as mc
from benchmarks.harness import CORES, in_clean_process, processes, sized
from mcdist.executors.tuning import tune_allocator

BARE_SECONDS = sized(1, 4)
RUN_SECONDS = sized(10, 30)  # what a contestant's run would take at the bare loop's rate
ROUNDS = sized(1, 3)
ONE_POINT = ({},)


class _AlreadyDrawn:
    """Stands in for a generator, to time a model without its draws."""

    def __init__(self, size):
        self.values = np.random.default_rng(1).standard_normal(size)

    def standard_normal(self, size):
        return self.values


def _loop(model, size, points, seconds, draws):
    tune_allocator()
    rng = np.random.Generator(np.random.SFC64(1)) if draws else _AlreadyDrawn(size)
    arguments = [size] if size else []
    model(rng, *arguments)
    started = time.perf_counter()
    for calls, point in enumerate(itertools.cycle(points)):
        if (elapsed := time.perf_counter() - started) >= seconds:
            return calls * (size or 1) / elapsed
        model(rng, *arguments, **point)


def bare(pool, model, size, points=ONE_POINT, seconds=BARE_SECONDS, draws=True):
    """The rate of a loop on every core. A one-replication model has the size None."""
    return sum(pool.map(_loop, *([each] * CORES for each in (model, size, points, seconds, draws))))


def _run(model, n, environment, settings):
    os.environ.update(environment)
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = mc.run(model, f"{folder}/s", n=n, seed=1, progress=False, **settings)
        return sum(estimate.n for estimate in run.estimates) / (time.perf_counter() - started)


def with_mcdist(model, n, environment=(), **settings):
    return in_clean_process(_run, model, n, dict(environment), settings)


def over_bare(model, sizes, contestants, points=ONE_POINT):
    """Each contestant's rate over the bare loop's, and that loop's batch size.

    A contestant takes the model and a number of samples a point, and returns its rate.
    """
    ratios = {label: [] for label in contestants}
    with processes(CORES) as pool:
        bare(pool, model, sizes[0], points, 0.3)  # until every process has started
        size = max(sizes, key=lambda size: bare(pool, model, size, points, BARE_SECONDS / 4))
        after = bare(pool, model, size, points)
        n = int(after * RUN_SECONDS / len(points))
        for _, (label, rate_of) in itertools.product(range(ROUNDS), contestants.items()):
            before, rate, after = after, rate_of(model, n), bare(pool, model, size, points)
            print(f"  {label}, n = {n:.3g}: {rate:.4g} samples a second; bare {before:.4g} and {after:.4g}", flush=True)
            ratios[label].append(2 * rate / (before + after))
    return {label: statistics.median(found) for label, found in ratios.items()}, size


def powers_of_two(first, last):
    return [2**power for power in range(first, last + 1)]
