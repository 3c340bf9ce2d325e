"""Sobol' sampling beside QMCPy's rules on the bridge, and `auto` beside plain sampling on the walk maximum."""

import tempfile
import time
import warnings

import numpy as np

import mcdist as mc
from benchmarks.harness import PeakMemory, in_clean_process, parser, peak_megabytes, report, sized
from jobs.expectations import bridge, walk_max

BRIDGE = 1339 / 1440
ATOL, WALK_ATOL = sized((2e-6, 3e-3), (5e-7, 1e-3))


def with_mcdist(model, method, atol, workers=None):
    with tempfile.TemporaryDirectory() as folder, PeakMemory() as peak:
        started = time.perf_counter()
        result = mc.run(model, f"{folder}/s", atol=atol, method=method, seed=1, workers=workers, progress=False)
        seconds = time.perf_counter() - started
    assert result.status == "complete"
    return seconds, max(peak.own, peak.child), result.estimate().value, result.n


def _bridge_of_points(u):
    x1, x2, x3, x4, x5 = np.moveaxis(u * [1, 2, 3, 1, 2], -1, 0)
    return np.minimum(np.minimum(x1 + x4, x1 + x3 + x5), np.minimum(x2 + x5, x2 + x3 + x4))


def with_qmcpy(rule):
    import qmcpy

    warnings.simplefilter("ignore")
    started = time.perf_counter()
    points = {
        "CubQMCNetG": lambda: qmcpy.DigitalNetB2(5, seed=1),
        "CubQMCLatticeG": lambda: qmcpy.Lattice(5, seed=1),
        "CubQMCRepStudentT": lambda: qmcpy.DigitalNetB2(5, seed=1, replications=16),
    }[rule]()
    integrand = qmcpy.CustomFun(qmcpy.Uniform(points), _bridge_of_points)
    limit = 2**20 if rule == "CubQMCLatticeG" else 2**27  # the default lattice ends at 2^20 points
    value, data = getattr(qmcpy, rule)(integrand, abs_tol=ATOL, n_limit=limit).integrate()
    seconds, memory = time.perf_counter() - started, peak_megabytes()
    return seconds, memory, float(value), int(data.n_total), bool(data.comb_bound_diff <= 2 * ATOL)


def error_slope():
    """Of the root mean square of the true error over several seeds, along refinements of stored runs."""
    sizes, errors = [2**power for power in range(12, sized(21, 25), 2)], []
    for seed in range(sized(4, 16)):
        with tempfile.TemporaryDirectory() as folder:
            runs = [
                mc.run(bridge, f"{folder}/s", n=n, method="sobol", seed=seed, workers=0, progress=False) for n in sizes
            ]
        errors.append([each.estimate().value - BRIDGE for each in runs])
    return np.polyfit(np.log(sizes), np.log(np.square(errors).mean(axis=0)) / 2, 1)[0]


def _line(label, seconds, memory, value, n, truth, note=""):
    print(
        f"{label:<26}{seconds:7.1f} s{memory:8.0f} MB  n = {n:<13,} error {abs(value - truth):.1e} {note}", flush=True
    )


def main():
    parser(__doc__).parse_args()
    ours, alone = (in_clean_process(with_mcdist, bridge, "sobol", ATOL, workers) for workers in (None, 0))
    _line("mcdist sobol, every core", *ours, BRIDGE)
    _line("mcdist sobol, one core", *alone, BRIDGE)
    theirs = []
    for rule in ("CubQMCNetG", "CubQMCLatticeG", "CubQMCRepStudentT"):
        *figures, met = in_clean_process(with_qmcpy, rule)
        _line(f"QMCPy {rule}", *figures, BRIDGE, "" if met else "(tolerance not met)")
        theirs += [figures[0]] * met
    report(f"bridge to atol={ATOL:g}: QMCPy's best time / mcdist's", min(theirs) / ours[0], least=2)
    report("  with mcdist on one core, as QMCPy is", min(theirs) / alone[0])
    report("its largest process, MB", ours[1], most=400)
    report("the power of n at which its error falls", in_clean_process(error_slope), most=-0.75)
    times = {}
    for method in ("plain", "auto"):
        figures = in_clean_process(with_mcdist, walk_max, method, WALK_ATOL)
        _line(f"walk maximum, {method}", *figures, 5.6235059224)
        times[method] = figures[0]
    report(f"walk maximum to atol={WALK_ATOL:g}: plain's time / auto's", times["plain"] / times["auto"], least=5)


if __name__ == "__main__":
    main()
