"""The fast generator and shared draws, beside bare loops on NumPy's SFC64. bare_loops.py gives the method.

The machine code is cached beforehand.
"""

import functools
import statistics
import timeit

import numpy as np

from benchmarks.bare_loops import ROUNDS, bare, over_bare, powers_of_two, with_mcdist
from benchmarks.harness import CORES, parser, processes, report, sized
from jobs.expectations import asian_option, bridge, european_call, walk_max
from mcdist.streams.seeding import FastSeed, bit_generator, generator_on

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2"}
STRIKES = [{"strike": float(strike)} for strike in range(70, 134)]
SMALL_DRAWS = (
    *("random({})", "standard_normal({})", "uniform(1, 2, {})", "normal(1, 2, {})", "exponential(2.0, {})"),
    *("lognormal(0, 1, {})", "gamma(2.0, 1, {})", "beta(2, 3, {})", "integers(0, 6, {})"),
)


def lognormal_call(rng, n, strike=100.0):
    """`european_call` with the exponential inside the draw, where it can be shared."""
    return np.exp(-0.05) * np.maximum(rng.lognormal(np.log(100) + 0.03, 0.2, n) - strike, 0)


def fast(model, n, environment=()):
    with_mcdist(model, 2**16, environment, generator="fast", workers=0)  # which compiles
    return with_mcdist(model, n, environment, generator="fast")


def models():
    contestants = {"fast": fast} | sized({}, {"fast, held to AVX2": functools.partial(fast, environment=AVX2)})
    for model, powers, least in (bridge, (12, 17), 1.4), (walk_max, (8, 12), 1.3), (asian_option, (7, 12), 1.3):
        ratios, _ = over_bare(model, powers_of_two(*powers), contestants)
        for label, ratio in ratios.items():
            report(f"{model.__name__}: {label} / bare loop", ratio, least=least)


def sweeps():
    sweep = functools.partial(with_mcdist, sweep={"strike": [point["strike"] for point in STRIKES]})
    for model in european_call, lognormal_call:
        ratios, size = over_bare(model, powers_of_two(12, 16), {"sweep": sweep}, STRIKES)
        report(f"{model.__name__}, 64 strikes: mcdist / bare loops", ratios["sweep"], least=2.5)
        if model is european_call:
            with processes(CORES) as pool:
                rate = functools.partial(bare, pool, model, size, STRIKES)
                rate(seconds=0.3)  # until every process has started
                limit = statistics.median(rate(draws=False) / rate() for _ in range(ROUNDS))
            report("  the most that sharing could give: no draws, and no runner", limit)


def sobol():
    with_mcdist(walk_max, 2**16, method="sobol", generator="fast", workers=0)  # which compiles

    def ratio():
        rates = [
            with_mcdist(walk_max, sized(2**23, 2**25), method="sobol", generator=name) for name in ("fast", "sfc64")
        ]
        print("  samples a second: fast {:.4g}, default {:.4g}".format(*rates), flush=True)
        return rates[0] / rates[1]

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
    parts = {part.__name__: part for part in (models, sweeps, sobol, small_draws)}
    for name in parser(__doc__, parts).parse_args().parts or parts:
        parts[name]()
