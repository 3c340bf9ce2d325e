"""What keeping 10^8 samples costs: the driver's memory, and the time beside that of Zarr alone."""

import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr

import mcdist as mc
from benchmarks.harness import CORES, in_clean_process, parser, peak_megabytes, report, sized

N, ROUNDS = 10**8, sized(1, 3)


def normal(rng, n):
    return rng.standard_normal(n)


def timed_run(store, keep, workers):
    """The seconds of a whole call, and the driver's peak megabytes."""
    mc.run(normal, f"{store}-first", n=1, keep=keep, seed=1, workers=0, progress=False)  # for the imports
    started = time.perf_counter()
    mc.run(normal, store, n=N, keep=keep, seed=1, workers=workers, progress=False)
    return time.perf_counter() - started, peak_megabytes()


def zarr_alone(store):
    """The seconds to write an array that is already in memory, with Zarr's defaults, which sync nothing."""
    values = normal(np.random.default_rng(1), N)
    zarr.create_array(f"{store}-first", data=values[:1])
    started = time.perf_counter()
    zarr.create_array(store, data=values)
    return time.perf_counter() - started, 0.0


def measured(function, *arguments):
    folder = Path(tempfile.mkdtemp())
    try:
        os.sync()  # or this would pay for what the one before left unwritten
        return in_clean_process(function, str(folder / "store"), *arguments)
    finally:
        shutil.rmtree(folder)


def main():
    parser(__doc__).parse_args()
    for workers in (0, CORES):
        rounds = [
            [measured(zarr_alone), measured(timed_run, True, workers), measured(timed_run, False, workers)]
            for _ in range(ROUNDS)
        ]
        (alone, _), (keeping, peak), (plain, base) = np.median(rounds, axis=0)
        report(f"{workers} workers: seconds for Zarr alone", alone)
        report(f"{workers} workers: seconds to run, without keep", plain)
        report(f"{workers} workers: seconds to run and keep", keeping)
        report(f"{workers} workers: speed over that of Zarr alone", alone / keeping, least=0.5)
        report(f"{workers} workers: MB that keep adds to the driver's peak", peak - base, most=200)


if __name__ == "__main__":
    main()
