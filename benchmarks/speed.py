"""The runner's speed beside a bare loop, joblib and dask.array, each in a clean process on every core.

A bare loop only calls the model, at its best batch size, with the allocator tuned and the same bit generator.
mcdist's time is all of `mc.run` with a store and its default diagnostics, the cluster's start and end included.
Its ratio to the bare loop is also given without that fixed cost, which is the time of a run of one sample.
A shared machine's speed drifts, so the contestants take turns, the bare loop runs both before and after mcdist, and
each ratio is the median over three such rounds.
"""

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mcdist as mc
from benchmarks.harness import CORES, in_clean_process, processes, report
from jobs.expectations import asian_option, bridge, european_call, walk_max
from mcdist.executors.tuning import tune_allocator

SECONDS = 10
RUN_SECONDS = 30  # what a run of mcdist would take at the bare loop's rate
ROUNDS = 3


@mc.experiment(vectorized=False)
def slow(rng):
    """Fifty milliseconds of CPU time a replication."""
    until = time.thread_time() + 0.05
    while time.thread_time() < until:
        pass
    return rng.random()


MODELS = {model.__name__: model for model in (bridge, walk_max, asian_option, european_call)} | {"slow": slow}


def _bare_loop(name, size, seconds):
    model = MODELS[name]
    tune_allocator()
    rng, arguments = np.random.Generator(np.random.SFC64(1)), [size] if size else []
    model(rng, *arguments)
    calls, started = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - started) < seconds:
        model(rng, *arguments)
        calls += 1
    return calls * (size or 1) / elapsed


def bare(name, size, seconds=SECONDS):
    with processes(CORES) as pool:
        return sum(pool.map(_bare_loop, *([each] * CORES for each in (name, size, seconds))))


def best_size(name, sizes):
    return max(sizes, key=lambda size: bare(name, size, 1))


def _timed(n, work):
    started = time.perf_counter()
    work()
    return n / (time.perf_counter() - started)


def with_mcdist(name, n, scheduler=None):
    with tempfile.TemporaryDirectory() as folder:
        return _timed(n, lambda: mc.run(MODELS[name], f"{folder}/s", n=n, seed=1, client=scheduler, progress=False))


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


def by_hand(n):
    with cluster_by_hand() as scheduler:
        return in_clean_process(with_mcdist, "bridge", n, scheduler)


def against_bare(name, size, **others):
    """mcdist's rate over each rival's."""
    n, ratios = int(bare(name, size, 2) * RUN_SECONDS), []
    for _ in range(ROUNDS):
        before, ours, after = bare(name, size), in_clean_process(with_mcdist, name, n), bare(name, size)
        rates, fixed = {"bare": (before + after) / 2}, 1 / in_clean_process(with_mcdist, name, 1)
        for label, measure in others.items():
            rates[label] = measure(n)
            if label == "hand":  # a difference of 10% is within the drift, so this too is set against its neighbours
                rates[label] *= (before + after) / (after + bare(name, size))
        listed = ", ".join(f"{label} {rate:.4g}" for label, rate in rates.items())
        print(f"{name}, n = {n:.3g}, samples a second: mcdist {ours:.4g}, {listed}; fixed {fixed:.2f} s", flush=True)
        steady = n / (n / ours - fixed) / rates["bare"]
        ratios.append({"steady": steady} | {label: ours / rate for label, rate in rates.items()})
    return {label: statistics.median(each[label] for each in ratios) for label in ratios[0]}


def report_bare(label, ratios, least):
    report(f"{label}: mcdist / bare loop", ratios["bare"], least=least)
    report("  without the fixed cost", ratios["steady"])


def main():
    ratios = against_bare(
        "bridge",
        best_size("bridge", [2**power for power in range(12, 18)]),
        hand=by_hand,
        joblib=lambda n: in_clean_process(with_joblib, n // 7),
        array=lambda n: in_clean_process(with_dask_array, n // 24),
    )
    report_bare("bridge", ratios, 0.8)
    report("bridge: mcdist / joblib", ratios["joblib"], least=1.8)
    report("bridge: mcdist / dask.array", ratios["array"], least=5)
    report("bridge: a cluster started by hand / the default", 1 / ratios["hand"], least=0.9, most=1.1)
    ratios = against_bare("walk_max", best_size("walk_max", [2**power for power in range(8, 13)]))
    report_bare("walk maximum", ratios, 0.93)
    report_bare("50 ms replications", against_bare("slow", None), 0.95)


if __name__ == "__main__":
    main()
