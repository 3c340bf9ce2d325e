"""Memory, store size, start-up time and the cost of a sweep."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mcdist as mc
from benchmarks.harness import FULL, PeakMemory, in_clean_process, parser, report, sized

JOB = f"{Path(__file__).parents[1]}/jobs/expectations.py:bridge"


def cheap(rng, n, shift=0):
    return rng.random(n) + shift


def wide(rng, n):
    return rng.standard_normal((n, 10_000)).cumsum(axis=1).max(axis=1)


def many_outputs(rng, n, shift=0):
    return {f"y{i}": row + shift for i, row in enumerate(rng.standard_normal((50, n)))}


def measured(model, n, points=None):
    """Seconds until the results are in hand, the driver's and the largest worker's MB, and the store's MB."""
    sweep = points and {"shift": range(points)}
    with tempfile.TemporaryDirectory() as folder, PeakMemory() as peak:
        started = time.perf_counter()
        mc.run(model, f"{folder}/s", n=n, sweep=sweep, seed=1, progress=False).to_dict()
        seconds = time.perf_counter() - started
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()) / 1e6
    return {"seconds": seconds, "driver": peak.own, "worker": peak.child, "store": size}


def median_seconds(*arguments):
    return statistics.median(in_clean_process(measured, *arguments)["seconds"] for _ in range(sized(1, 3)))


def command_seconds(*words):
    times = []
    for turn in range(sized(3, 5)):
        started = time.perf_counter()
        line = [Path(sys.executable).with_name("mcdist"), *(word.format(turn) for word in words)]
        subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def main():
    parser(__doc__).parse_args()
    most = sized(1e9, 1e10)
    small, large = (in_clean_process(measured, cheap, n) for n in (1e8, most))
    for part in ("driver", "worker"):
        label = f"peak memory of the {part} ({small[part]:.0f} MB), {most:.0e} / 1e+08"
        report(label, large[part] / small[part], most=1.1)
    report(f"store after {most:.0e} samples, MB", large["store"], most=5)
    report(
        "worker with 10,000 draws a sample, MB", in_clean_process(measured, wide, sized(1e4, 5e4))["worker"], most=400
    )
    with tempfile.TemporaryDirectory() as folder:
        report("mcdist --help, s", command_seconds("--help"), most=0.3)
        report(
            "a tiny run, s", command_seconds("run", JOB, "-n", "1000", "--seed=1", "--store", folder + "/{}"), most=3
        )
        report("mcdist show, s", command_seconds("show", folder + "/{}"), most=1)
        points = sized(200, 2000)
        mc.run(many_outputs, folder + "/wide", n=1000, sweep={"shift": range(points)}, seed=1, progress=False)
        report(f"mcdist show of {points:,} points of 50 outputs, s", command_seconds("show", folder + "/wide"), most=8)
    one, thousand = median_seconds(cheap, 1e8), median_seconds(cheap, 1e5, 1000)
    report(f"1,000 points of 1e5 ({thousand:.1f} s) / one run of 1e8", thousand / one, most=3)
    if FULL:
        report("10,000 points / 1,000 points", median_seconds(cheap, 1e5, 10_000) / thousand, most=12)


if __name__ == "__main__":
    main()
