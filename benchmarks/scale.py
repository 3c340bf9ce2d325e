"""How busy one driver keeps a large cluster, what a task costs, and how fast a huge store opens.

The scheduler and the workers are started as a user starts them. The model sleeps, so that two cores can stand for
hundreds.
"""

import tempfile
import time
from pathlib import Path

import psutil
from distributed import Client

import mcdist as mc
from benchmarks.harness import in_clean_process, parser, report, sized
from mcdist.executors.dask.executor import TASKS_PER_SECOND
from mcdist.executors.slurm import is_queued
from mcdist.methods.chunks import Block
from mcdist.stats.summary import HISTORY_BITS, aligned_runs, cell_size
from mcdist.store.backends.locations import open_backend
from mcdist.store.lease import Lease
from mcdist.store.reader import read_store
from mcdist.store.writer import Writer
from tests.clusters import HandCluster

CHUNK, CHUNK_SECONDS = 1024, 0.25
THREADS = 64
HUGE = 10**13


def sleeper(rng, n):
    time.sleep(CHUNK_SECONDS * n / CHUNK)
    return rng.random(n)


def uniform(rng, n):
    return rng.random(n)


def drive(cluster, client, slots, seconds, store):
    """One run, from the call to its return. Gives the CPU seconds that a task costs the driver and the scheduler."""
    scheduler = psutil.Process(cluster.scheduler.pid)

    def counters():
        tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return time.perf_counter(), time.process_time(), sum(scheduler.cpu_times()[:2]), tasks

    before = counters()
    n = round(slots * seconds / CHUNK_SECONDS) * CHUNK
    mc.run(sleeper, store, n=n, seed=1, chunk_size=CHUNK, client=cluster.address, progress=False)
    wall, driver, scheduling, tasks = (after - start for after, start in zip(counters(), before, strict=True))
    report(f"{slots} slots: share of the run that they are busy", seconds / wall, least=0.9 if slots >= 256 else None)
    report(f"{slots} slots: mean task, seconds", slots * seconds / tasks)
    report(f"{slots} slots: tasks a second", tasks / wall)
    report(f"{slots} slots: driver CPU a task, ms", 1e3 * driver / tasks)
    report(f"{slots} slots: scheduler CPU a task, heartbeats included, ms", 1e3 * scheduling / tasks)
    return max(driver, scheduling) / tasks


def write_huge_store(store):
    """The blocks that a run of 10^13 samples keeps. Each is a real summary, doubled by merging it with itself."""
    mc.run(uniform, store, n=2**16, seed=1, chunk_size=2**15, workers=0, progress=False)
    backend = open_backend(store)
    snapshot = read_store(backend, is_queued)
    track = snapshot.ledger.points[0].tracks[0]
    summaries = {1: track.blocks[Block(0, 0, 1)]}
    for power in range(40):
        summaries[2 << power] = summaries[1 << power].merge(summaries[1 << power])
    writer, start, chunks = Writer(backend, snapshot.ledger, snapshot, Lease.new()), 2, -(-HUGE // track.stride)
    while start < chunks:
        _, count = next(aligned_runs(start, min(chunks, start + cell_size(start, HISTORY_BITS + 2))))
        track.blocks[Block(0, start, count)] = summaries[count]
        start += count
        track.advance(start * track.stride)
        writer.commit()
    writer.close()


def open_store(store):
    started = time.perf_counter()
    estimate = mc.load(store).estimate()
    assert estimate.n >= HUGE
    return time.perf_counter() - started


def main():
    parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_huge_store(folder / "huge.zarr")
        seconds = in_clean_process(open_store, folder / "huge.zarr")
        report("10^13 samples: seconds to open the store and estimate", seconds, most=2)
        size = sum(path.stat().st_size for path in (folder / "huge.zarr").rglob("*") if path.is_file())
        report("10^13 samples: size of the store, kB", size / 1e3)

        with HandCluster(folder) as cluster, Client(cluster.address, set_as_default=False) as client:
            workers = 0
            for slots, seconds in sized([(256, 20)], [(64, 20), (256, 120)]):
                while workers * THREADS < slots:
                    cluster.worker(threads=THREADS)
                    workers += 1
                client.wait_for_workers(workers, timeout=120)
                cost = drive(cluster, client, slots, seconds, folder / f"{slots}.zarr")
        report(f"share of a core that the busier needs at {TASKS_PER_SECOND} tasks a second", cost * TASKS_PER_SECOND)


if __name__ == "__main__":
    main()
