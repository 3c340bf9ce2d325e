"""The runner's speed beside a bare loop, joblib and dask.array. bare_loops.py gives the method."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.bare_loops import over_bare, powers_of_two, with_mcdist
from benchmarks.harness import CORES, FULL, in_clean_process, parser, report
from jobs.expectations import bridge, walk_max


def slow(rng):
    """Fifty milliseconds of CPU time a replication."""
    until = time.thread_time() + 0.05
    while time.thread_time() < until:
        pass
    return rng.random()


def _timed(n, work):
    started = time.perf_counter()
    work()
    return n / (time.perf_counter() - started)


def with_joblib(n):
    import joblib

    def moments(index):
        values = bridge(np.random.default_rng(index), 2**20)
        return values.mean(), values.var()

    calls = n // 2**20
    with joblib.Parallel(CORES) as parallel:
        rate = _timed(calls * 2**20, lambda: parallel(joblib.delayed(moments)(index) for index in range(calls)))
    joblib.externals.loky.get_reusable_executor().shutdown()
    return rate


def with_dask_array(n):
    import dask.array as da
    from distributed import Client

    def work():
        with Client(n_workers=CORES, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
            rng = da.random.default_rng(1)
            x1, x2, x3, x4, x5 = (a * rng.random(n, chunks=2**20) for a in (1, 2, 3, 1, 2))
            paths = da.minimum(da.minimum(x1 + x4, x1 + x3 + x5), da.minimum(x2 + x5, x2 + x3 + x4))
            da.compute(paths.mean(), paths.var())

    return _timed(n, work)


@contextlib.contextmanager
def cluster_by_hand():
    dask = [sys.executable, "-m", "dask"]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "scheduler.json")
        local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
        commands = [
            [*dask, "scheduler", "--port", "0", *local],
            [*dask, "worker", "--nworkers", str(CORES), "--nthreads", "1", *local],
        ]
        started = [subprocess.Popen(each, cwd=folder, stderr=subprocess.DEVNULL) for each in commands]
        try:
            time.sleep(6)
            yield str(file)
        finally:
            for process in reversed(started):
                process.terminate()
                process.wait()


def by_hand(model, n):
    with cluster_by_hand() as scheduler:
        return with_mcdist(model, n, client=scheduler)


def main():
    parser(__doc__).parse_args()
    contestants = {
        "mcdist": with_mcdist,
        "joblib": lambda _, n: in_clean_process(with_joblib, n // 7),
        "dask.array": lambda _, n: in_clean_process(with_dask_array, n // 24),
    }
    ratios, _ = over_bare(bridge, powers_of_two(12, 17), contestants | ({"by hand": by_hand} if FULL else {}))
    report("bridge: mcdist / bare loop", ratios["mcdist"], least=0.8)
    report("bridge: mcdist / joblib", ratios["mcdist"] / ratios["joblib"], least=1.8)
    report("bridge: mcdist / dask.array", ratios["mcdist"] / ratios["dask.array"], least=5)
    if FULL:
        report("bridge: a cluster started by hand / the default", ratios["by hand"] / ratios["mcdist"], least=0.9)
    for label, model, sizes, least in (
        ("walk maximum", walk_max, powers_of_two(8, 12), 0.93),
        ("50 ms replications", slow, [None], 0.95),
    ):
        ratios, _ = over_bare(model, sizes, {"mcdist": with_mcdist})
        report(f"{label}: mcdist / bare loop", ratios["mcdist"], least=least)
    report("the fixed cost: seconds for a run of one sample", 1 / with_mcdist(bridge, 1))


if __name__ == "__main__":
    main()
