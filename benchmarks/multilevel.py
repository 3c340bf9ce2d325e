"""Multilevel Monte Carlo: how often its intervals hold, the steps that it saves, and its speed beside QMCPy.

Steps are counted in the model, with those of the probes, the pilot and both levels of each pair.
"""

import time
import warnings

import numpy as np

import mcdist as mc
from benchmarks.harness import CORES, in_clean_process, parser, processes, report, sized
from jobs import multilevel
from tests.jobs.level_answers import ASIAN, CALL, PROBLEMS, STEPS

HERE = {"workers": 0, "progress": False}
TOLERANCES = (0.04, 0.02, 0.01, 0.005)
STEP_SEEDS = SPEED_SEEDS = sized(2, 8)


def one_run(name, seed):
    """Whether the interval holds, whether it warns, the error over the half-width, and the bias's share of that."""
    model, settings, truth = PROBLEMS[name]
    found = mc.run(model, seed=seed, **settings, **HERE).estimate()
    half_width = (found.ci[1] - found.ci[0]) / 2
    holds = found.ci[0] <= truth <= found.ci[1]
    return holds, bool(found.warnings), (found.value - truth) / half_width, found.details["bias"] / half_width


def coverage(repetitions):
    print(f"{'':<16} {'holds':>7} {'warns':>7} {'mean error':>11} {'mean bound':>11}  (the last two in half-widths)")
    shares = []
    with processes(CORES) as pool:
        for name in PROBLEMS:
            runs = pool.map(one_run, [name] * repetitions, range(1, repetitions + 1))
            holds, warns, error, bound = np.mean(list(runs), axis=0)
            print(f"{name:<16} {holds:>7.1%} {warns:>7.1%} {error:>11.2f} {bound:>11.2f}", flush=True)
            shares.append(holds)
    report(f"share of all {len(shares) * repetitions} intervals that hold", np.mean(shares))
    report("least share of a job", min(shares), least=0.92)


class CountedCall:
    """The Milstein call, counting its steps."""

    steps = 0

    def __call__(self, rng, n, steps=1):
        CountedCall.steps += n * steps
        return multilevel.european_call(rng, n, steps)


def counted_steps(atol, seed):
    CountedCall.steps = 0
    mc.run(CountedCall(), atol=atol, seed=seed, **STEPS, **HERE)
    return CountedCall.steps


def plain_steps(atol):
    """The fewest steps with which one level gets the bias plus 1.96 standard errors within `atol`.

    This favours plain sampling: it is told its bias, which it cannot see, and may take any number of steps.
    """
    levels = {"parameter": "steps", "levels": [1, 4, 16, 64]}
    coarse = mc.run(multilevel.european_call, method="multilevel", options=levels, atol=0.001, seed=1, **HERE)
    variance = mc.run(multilevel.european_call, params={"steps": 64}, n=1e6, seed=1, **HERE).estimate().variance
    steps = np.arange(1, 10**5)
    room = atol - (CALL - coarse.estimate().value) * 64 / steps  # the bias falls as 1 / steps
    return (steps * variance * (1.96 / room) ** 2)[room > 0].min()


def steps():
    with processes(CORES) as pool:
        plain = pool.submit(plain_steps, 0.01)
        counts = np.array(
            [list(pool.map(counted_steps, [atol] * STEP_SEEDS, range(STEP_SEEDS))) for atol in TOLERANCES]
        )
    for atol, row in zip(TOLERANCES, counts, strict=True):
        print(f"atol={atol:<6} {row.mean():.3g} steps (from {row.min():.3g} to {row.max():.3g})")
    print(f"plain sampling at atol=0.01: {plain.result():.3g} steps")
    report("steps of plain sampling over multilevel's, at atol=0.01", plain.result() / counts[2].mean(), least=30)
    slope = np.polyfit(np.log(TOLERANCES), np.log(counts.mean(axis=1)), 1)[0]
    report("the cost grows as atol to the power of minus", -slope, most=2.2)


def asian_bias(steps):
    """The trapezoidal rule's bias, in closed form: its mean of a Brownian path has the variance 1/3 - 1/(12 steps²)."""
    from scipy.special import ndtr

    centre = (multilevel.RATE - multilevel.VOL**2 / 2) / 2
    spread = multilevel.VOL * np.sqrt(1 / 3 - 1 / (12 * steps**2))
    price = np.exp(centre + spread**2 / 2) * ndtr(centre / spread + spread) - ndtr(centre / spread)
    return 100 * multilevel.DISCOUNT * price - ASIAN


def with_qmcpy(tolerance, seed):
    """The estimate, its variance, and the steps of the finest level. So for mcdist."""
    import qmcpy

    market = {"volatility": multilevel.VOL, "start_price": 100, "strike_price": 100, "interest_rate": multilevel.RATE}
    option = qmcpy.FinancialOption(qmcpy.IIDStdUniform(seed=seed), "ASIAN", asian_mean="GEOMETRIC", **market)
    value, data = qmcpy.CubMLMC(option, abs_tol=tolerance).integrate()
    return value, (data.var_level / data.n_level).sum(), 2 ** len(data.n_level)


def with_mcdist(tolerance, seed):
    found = mc.run(multilevel.asian_call, atol=tolerance, seed=seed, **STEPS, **HERE).estimate()
    return found.value, found.stderr**2, found.details["levels"][-1]["value"]


def timed(tool, tolerance, seed):
    """The seconds, the expected squared error, and the squared error that this run had."""
    began = time.perf_counter()
    value, variance, finest = tool(tolerance, seed)
    return time.perf_counter() - began, variance + asian_bias(finest) ** 2, (value - ASIAN) ** 2


def side_by_side(tolerance):
    """Each tool's mean seconds and its two root mean square errors. Trials set mcdist's tolerance to QMCPy's error."""
    warnings.simplefilter("ignore")
    with_mcdist(0.1, 0)  # for the imports
    wanted = timed(with_qmcpy, tolerance, 0)[1]
    atol = 2.2 * np.sqrt(wanted)
    atol *= np.sqrt(wanted / np.mean([timed(with_mcdist, atol, 100 + seed)[1] for seed in range(3)]))
    runs = [(timed(with_qmcpy, tolerance, seed), timed(with_mcdist, atol, seed)) for seed in range(1, SPEED_SEEDS + 1)]
    return np.mean(runs, axis=0) ** [1, 0.5, 0.5]


def speed():
    print(f"{'':<24} {'seconds':>8} {'true error':>11} {'as seen':>9}")
    for tolerance in sized((0.04, 0.01), TOLERANCES):
        theirs, ours = in_clean_process(side_by_side, tolerance)
        for name, (seconds, error, seen) in ((f"CubMLMC, abs_tol={tolerance}", theirs), ("mcdist", ours)):
            print(f"{name:<24} {seconds:>8.2f} {error:>11.4f} {seen:>9.4f}")
        report(f"speed over QMCPy's at an error of {theirs[1]:.2g}", theirs[0] / ours[0], least=3)


def main():
    parts = {"coverage": lambda: coverage(given.repetitions), "steps": steps, "speed": speed}
    arguments = parser(__doc__, parts)
    arguments.add_argument("--repetitions", type=int, default=sized(6, 200))
    given = arguments.parse_args()
    for name in given.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
