"""Sobol' indices of Ishigami's function within 20,480 evaluations, beside SALib and SciPy.

Every call of the model is counted, probes and pilot included. Sizes come in powers of two, so the largest run that fits
the budget has n=5,120, or 10,240 without the pilot. The pilot is the same for every seed, so the figures are those of
one surrogate.
"""

import time
import warnings

import numpy as np
from scipy import stats

import mcdist as mc
from benchmarks.calibration import ISHIGAMI
from benchmarks.harness import in_clean_process, parser, report, sized
from jobs.sensitivity import ishigami

BUDGET = 20_480


class Counted:
    """Counts the samples that it is asked for."""

    evaluations = 0

    def __init__(self, model):
        self.model = model

    def __call__(self, rng, n):
        Counted.evaluations += n
        return self.model(rng, n)


def formula(x, y, z):
    Counted.evaluations += len(x)
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


def with_mcdist(seed, n, **options):
    """The first-order and total indices, and the low and the high ends of their intervals. So for the others."""
    run = mc.run(Counted(ishigami), n=n, method="sensitivity", options=options, seed=seed, workers=0, progress=False)
    found = [run.estimate(f"value:{kind}") for kind in ("first", "total")]
    return [each.value for each in found], *zip(*(each.ci for each in found), strict=True)


def with_salib(seed):
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": 3, "names": ["x", "y", "z"], "bounds": [[-np.pi, np.pi]] * 3}
    points = sample(problem, BUDGET // 5, calc_second_order=False, seed=seed)
    found = analyze(problem, formula(*points.T), calc_second_order=False, seed=seed)
    values, half_widths = np.array([found["S1"], found["ST"]]), np.array([found["S1_conf"], found["ST_conf"]])
    return values, values - half_widths, values + half_widths


def with_scipy(seed):
    laws = [stats.uniform(-np.pi, 2 * np.pi)] * 3
    found = stats.sobol_indices(func=lambda points: formula(*points), n=BUDGET // 5, dists=laws, rng=seed)
    bootstrap = found.bootstrap(n_resamples=100)  # as many as SALib takes
    ends = (part.confidence_interval for part in (bootstrap.first_order, bootstrap.total_order))
    return [found.first_order, found.total_order], *zip(*ends, strict=True)


TOOLS = {
    "SALib": with_salib,
    "scipy.stats.sobol_indices": with_scipy,
    "mcdist, n=5120": lambda seed: with_mcdist(seed, BUDGET // 4),
    "mcdist, n=10240, pilot=0": lambda seed: with_mcdist(seed, BUDGET // 2, pilot=0),
}


def measure(tool, repetitions):
    """Evaluations a run, the worst index's RMS error, the widest mean half-width, the worst coverage, CPU seconds."""
    TOOLS[tool](repetitions + 1)  # for its imports
    Counted.evaluations, began = 0, time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values, low, high = np.array([TOOLS[tool](seed) for seed in range(1, repetitions + 1)]).swapaxes(0, 1)
    return (
        Counted.evaluations / repetitions,
        np.sqrt(np.square(values - ISHIGAMI).mean(axis=0)).max(),
        np.maximum(high - values, values - low).mean(axis=0).max(),
        ((low <= ISHIGAMI) & (high >= ISHIGAMI)).mean(axis=0).min(),
        (time.process_time() - began) / repetitions,
    )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repetitions", type=int, default=sized(10, 200))
    repetitions = arguments.parse_args().repetitions
    print(f"{'':<28}{'evaluations':>12}{'RMS error':>12}{'half-width':>12}{'covered':>10}{'CPU s':>8}")
    found = {}
    for tool in TOOLS:
        calls, error, width, covered, seconds = found[tool] = in_clean_process(measure, tool, repetitions)
        print(f"{tool:<28}{calls:>12,.0f}{error:>12.2g}{width:>12.2g}{covered:>10.1%}{seconds:>8.2f}", flush=True)
    calls, error, width, covered, _ = found["mcdist, n=5120"]
    best = min(found["SALib"][1], found["scipy.stats.sobol_indices"][1])
    report("evaluations, probes and pilot included", calls, most=BUDGET)
    report("coverage of the worst index", covered, least=0.93)
    report("widest half-width over SALib's", width / found["SALib"][2], most=0.5)
    report("RMS error of the worst index over the better rival's", error / best, most=2)


if __name__ == "__main__":
    main()
