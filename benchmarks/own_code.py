"""Models as people bring them: one that takes 2 s a call, and one that loads 200 MB when it is imported."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import PeakMemory, parser, report, sized

CALLS, WORKERS, DATA_MB = 20, 2, 200
# It keeps a core busy for 2 s of its own CPU time, so whatever else runs beside it delays it.
SLOW = """
import random, time
import numpy as np

def burn():
    end = time.thread_time() + 2
    while time.thread_time() < end:
        pass

def with_rng(rng):
    burn()
    return rng.random()

def with_globals(seed):
    np.random.seed(seed)
    burn()
    return np.random.rand() + random.random()
"""
BARE = f"""
import multiprocessing, numpy, slow

if __name__ == "__main__":
    with multiprocessing.Pool({WORKERS}) as pool:
        pool.map(slow.with_globals, range({CALLS}), chunksize=1)
"""
LARGE = """
import numpy as np

DATA = np.load(__file__.replace("large.py", "data.npy"))

def resample(rng, n):
    return DATA[rng.integers(len(DATA), size=n)]
"""


def mcdist(*words):
    return [Path(sys.executable).with_name("mcdist"), "run", *map(str, words), "--seed=1", f"--workers={WORKERS}"]


def timed(command, folder):
    """The seconds until a command ends, and until it first writes anything."""
    started = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.read(1)
        first = time.perf_counter() - started
        process.stdout.read()
    assert process.returncode == 0
    return time.perf_counter() - started, first


def slow_model(folder):
    (folder / "slow.py").write_text(SLOW)
    (folder / "bare.py").write_text(BARE)
    ratios = {name: [] for name in sized(["with_rng"], ["with_rng", "with_globals"])}
    firsts = []
    for turn in range(sized(1, 3)):
        bare = timed([sys.executable, "bare.py"], folder)[0]
        for name, found in ratios.items():
            seconds, first = timed(mcdist(f"slow.py:{name}", "-n", CALLS, "--store", f"{name}{turn}.zarr"), folder)
            found.append(seconds / bare)
            firsts.append(first)
    for name, found in ratios.items():
        report(f"2 s model {name}, over a bare loop on {WORKERS} processes", statistics.median(found), most=1.25)
    report("seconds until its first line, at worst", max(firsts), most=1)


def large_model(folder):
    (folder / "large.py").write_text(LARGE)
    np.save(folder / "data.npy", np.random.default_rng(1).random(DATA_MB * 10**6 // 8))
    for label, flags in (("", []), (", with a timeout", ["--timeout=60"])):
        with PeakMemory() as peak:
            timed(mcdist("large.py:resample", "-n", "1e8", *flags), folder)
        report(
            f"largest process ({peak.child:.0f} MB) over {DATA_MB} MB of data{label}", peak.child / DATA_MB, most=2.5
        )


def main():
    parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        large_model(Path(folder))
        slow_model(Path(folder))


if __name__ == "__main__":
    main()
