"""The fast generator and shared draws, beside bare loops on NumPy's SFC64, each in a clean process on every core.

mcdist's time is all of `mc.run` with a store and its default diagnostics, the cluster's start and end included. The
machine code is cached beforehand. A bare loop only calls the model, at its best batch size. The contestants take turns,
each between two bare loops, and each ratio is the median over the rounds. Name parts to run only those.
"""

import itertools
import os
import statistics
import sys
import tempfile
import time
import timeit

import numpy as np

import mcdist as mc
from benchmarks.harness import CORES, in_clean_process, processes, report
from benchmarks.speed import ROUNDS, RUN_SECONDS
from jobs.expectations import asian_option, bridge, european_call, walk_max
from mcdist.executors.tuning import tune_allocator
from mcdist.streams.seeding import FastSeed, bit_generator, generator_on

BARE_SECONDS = 4
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2"}
STRIKES = [{"strike": float(strike)} for strike in range(70, 134)]
SMALL_DRAWS = (
    *("random({})", "standard_normal({})", "uniform(1, 2, {})", "normal(1, 2, {})", "exponential(2.0, {})"),
    *("lognormal(0, 1, {})", "gamma(2.0, 1, {})", "beta(2, 3, {})", "integers(0, 6, {})"),
)


def lognormal_call(rng, n, strike=100.0):
    """`european_call` with the exponential inside the draw, where it can be shared."""
    return np.exp(-0.05) * np.maximum(rng.lognormal(np.log(100) + 0.03, 0.2, n) - strike, 0)


class _AlreadyDrawn:
    """Stands in for a generator, to time a model without its draws."""

    def __init__(self, size):
        self.values = np.random.default_rng(1).standard_normal(size)

    def standard_normal(self, size):
        return self.values


def _loop(model, size, points, seconds, draws):
    tune_allocator()
    rng = np.random.Generator(np.random.SFC64(1)) if draws else _AlreadyDrawn(size)
    model(rng, size)
    started = time.perf_counter()
    for calls, point in enumerate(itertools.cycle(points)):
        if (elapsed := time.perf_counter() - started) >= seconds:
            return calls * size / elapsed
        model(rng, size, **point)


def bare(model, size, points=({},), seconds=BARE_SECONDS, draws=True):
    with processes(CORES) as pool:
        return sum(pool.map(_loop, *([each] * CORES for each in (model, size, points, seconds, draws))))


def _run(model, n, environment, settings):
    os.environ.update(environment)
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = mc.run(model, f"{folder}/s", n=n, seed=1, progress=False, **settings)
        return sum(estimate.n for estimate in run.estimates) / (time.perf_counter() - started)


def with_mcdist(model, n, environment=(), **settings):
    return in_clean_process(_run, model, n, dict(environment), settings)


def over_bare(model, sizes, contestants, points=({},)):
    """Each contestant's rate over the bare loop's, and the best batch size. A contestant is a dict of settings."""
    size = max(sizes, key=lambda size: bare(model, size, points, 1))
    for settings in contestants.values():
        with_mcdist(model, 2**16, **settings)
    after, ratios = bare(model, size, points), {label: [] for label in contestants}
    n = int(after * RUN_SECONDS / len(points))
    for _, (label, settings) in itertools.product(range(ROUNDS), contestants.items()):
        before, ours, after = after, with_mcdist(model, n, **settings), bare(model, size, points)
        print(f"  {label}, n = {n:.3g}: {ours:.4g} samples a second; bare {before:.4g} and {after:.4g}", flush=True)
        ratios[label].append(2 * ours / (before + after))
    return {label: statistics.median(found) for label, found in ratios.items()}, size


def models():
    contestants = {"fast": {"generator": "fast"}, "fast, held to AVX2": {"generator": "fast", "environment": AVX2}}
    for model, powers, least in (bridge, (12, 18), 1.4), (walk_max, (8, 13), 1.3), (asian_option, (7, 13), 1.3):
        ratios, _ = over_bare(model, [2**power for power in range(*powers)], contestants)
        for label, ratio in ratios.items():
            report(f"{model.__name__}: {label} / bare loop", ratio, least=least)


def sweeps():
    sweep = {"strike": [point["strike"] for point in STRIKES]}
    for model in european_call, lognormal_call:
        ratios, size = over_bare(model, [2**power for power in range(12, 17)], {"sweep": {"sweep": sweep}}, STRIKES)
        report(f"{model.__name__}, 64 strikes: mcdist / bare loops", ratios["sweep"], least=2.5)
        if model is european_call:
            limits = (bare(model, size, STRIKES, draws=False) / bare(model, size, STRIKES) for _ in range(ROUNDS))
            report("  the most that sharing could give: no draws, and no runner", statistics.median(limits))


def sobol():
    with_mcdist(walk_max, 2**16, method="sobol", generator="fast")

    def ratio():
        fast, usual = (with_mcdist(walk_max, 2**25, method="sobol", generator=name) for name in ("fast", "sfc64"))
        print(f"  samples a second: fast {fast:.4g}, default {usual:.4g}", flush=True)
        return fast / usual

    report("sobol on walk_max: fast / default", statistics.median(ratio() for _ in range(ROUNDS)), least=2)


def _small_draw_ratio(call):
    generators = [generator_on(bit_generator(seed, 0, 0, 0)) for seed in (FastSeed(1), 1)]
    timers = [timeit.Timer(f"rng.{call}", globals={"rng": rng}) for rng in generators]
    fast, usual = np.min([[timer.timeit(1000) for timer in timers] for _ in range(50)], axis=0)
    return fast / usual


def small_draws():
    for label, size in ("one number", ""), ("4 numbers", "4"):
        ratios = {call.format(size): _small_draw_ratio(call.format(size)) for call in SMALL_DRAWS}
        worst = max(ratios, key=ratios.get)
        report(f"{label}, time of fast / default: worst, {worst}", ratios[worst], most=1)
        report("  median", statistics.median(ratios.values()))


if __name__ == "__main__":
    for part in models, sweeps, sobol, small_draws:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
