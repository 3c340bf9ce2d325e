"""Runs under a hail of random faults must end with the bits of an undisturbed run.

Each run is a real `mcdist run` against a `dask scheduler`. A fault that may end the run must do so with one message,
and the run is then resumed. The work lost is the share of the model's calls that the result did not need.
"""

import collections
import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil
from distributed import Client

import mcdist as mc
from benchmarks.harness import report
from mcdist.executors.clusters.local import ForkServer
from tests.clusters import HandCluster, started, unused_address, working, write_models
from tests.support import command, wait_until

FAULTS = 100
WORKERS, CHUNK, CHUNK_SECONDS = 6, 64, 0.05
TARGETS = ({"n": 2400 * CHUNK}, {"rtol": 0.003})
PASSING = ["killed"] * 4 + ["frozen", "straggler", "retired", "late joiner"] * 2
PASSING += ["all gone", "preemption storm", "store unavailable"]


class Trial(contextlib.ExitStack):
    """One run, with its cluster. Workers are forked, so that a dead one is back in a moment."""

    def __init__(self, folder, target, rng):
        super().__init__()
        self.folder, self.target, self.rng = folder, target, rng
        self.models, self.marks = write_models(folder)
        # The store is reached through a link, which a fault points at a file for a while.
        (folder / "disk").mkdir()
        (folder / "mount").symlink_to("disk")
        self.store = folder / "mount" / "run.zarr"
        self.fork_servers, self.outage = [], threading.Lock()
        self.callback(self.remove_workers)

    def start_cluster(self):
        self.cluster = self.enter_context(HandCluster(tempfile.mkdtemp(dir=self.folder)))
        self.add_workers(WORKERS)

    def add_workers(self, count):
        self.fork_servers.append(ForkServer())
        self.fork_servers[-1].start_workers(self.cluster.address, count)

    def remove_workers(self):
        while self.fork_servers:
            self.fork_servers.pop().kill()

    def start_driver(self, address, **env):
        flags = [f"--{key}={value}" for key, value in self.target.items()]
        flags += ["-p", f"marks={self.marks}", "-p", f"seconds={CHUNK_SECONDS}", "--chunk-size", CHUNK, "--seed", 1]
        words = command(
            "run", f"{self.models}:nap", *flags, "--store", self.store, "--scheduler", address, "--json", "-q"
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.driver = self.enter_context(started(words, env=os.environ | env, **pipes))

    def expect_refusal(self, words):
        said = self.driver.communicate(timeout=60)[1]
        assert self.driver.returncode == 1 and words in said.splitlines()[-1] and "Traceback" not in said, said

    def victims(self):
        """The workers that have run the model, and are still there."""
        found = []
        for pid in working(self.marks, self.driver.pid):
            with contextlib.suppress(psutil.Error):
                if "fork_server" in " ".join((process := psutil.Process(pid)).cmdline()):
                    found.append(process)
        return found

    def inject(self, fault, victim):
        if fault == "killed":
            victim.kill()
        elif fault == "frozen":
            victim.suspend()
            later(self.rng.uniform(2, 12), victim.resume)
        elif fault == "straggler":  # it runs for a tenth of the time
            for second in range(8):
                later(second, victim.suspend)
                later(second + 0.9, victim.resume)
        elif fault == "retired":
            with Client(self.cluster.address, set_as_default=False) as client:
                chosen = [self.rng.choice(sorted(client.nthreads()))]
                # A frozen worker may be slow to retire, and nobody waits for that.
                with contextlib.suppress(TimeoutError):
                    client.sync(client.scheduler.retire_workers, workers=chosen, close_workers=True, callback_timeout=1)
        elif fault == "late joiner":
            if len(self.fork_servers) > 1:
                self.fork_servers.pop().kill()
            self.add_workers(1)
        elif fault == "all gone":
            self.remove_workers()
            time.sleep(2)
            self.add_workers(WORKERS)
        elif fault == "preemption storm":  # more rounds than the three deaths that Dask allows a task
            for _ in range(5):
                for each in [
                    child for fork_server in self.fork_servers for child in psutil.Process(fork_server.pid).children()
                ]:
                    with contextlib.suppress(psutil.Error):
                        each.kill()
                time.sleep(0.7)
        elif fault == "store unavailable" and self.outage.acquire(blocking=False):
            self.mount(self.models)
            later(3, lambda: (self.mount("disk"), self.outage.release()))
        elif fault == "scheduler killed":
            with self.outage:
                self.cluster.scheduler.send_signal(signal.SIGKILL)
                self.expect_refusal("has gone")
            self.remove_workers()
            self.start_cluster()
            self.start_driver(self.cluster.address)
        else:
            return False
        return True

    def mount(self, target):
        (self.folder / "next").symlink_to(target)
        os.replace(self.folder / "next", self.folder / "mount")

    def run(self, counts):
        """Gives the result, and the calls of the model that it took."""
        with unused_address() as nowhere:
            self.start_driver(nowhere, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="1s")
            self.start_cluster()
            self.expect_refusal("cannot be reached")
        counts["unreachable address"] += 1
        self.start_driver(self.cluster.address)
        faults = self.rng.choices(PASSING, k=FAULTS // len(TARGETS))
        faults[self.rng.randrange(5, 25)] = "scheduler killed"
        for fault in faults:
            time.sleep(self.rng.uniform(0.1, 0.5))
            wait_until(lambda: self.driver.poll() is not None or self.victims(), 120)
            if self.driver.poll() is not None:
                break
            with contextlib.suppress(psutil.Error, IndexError):  # the victim may have gone already
                counts[fault] += self.inject(fault, self.rng.choice(self.victims()))
        out, said = self.driver.communicate(timeout=600)
        assert self.driver.returncode == 0, said
        with self.outage:
            return json.loads(out)["estimates"][0], sum(path.stat().st_size for path in self.marks.iterdir())


def later(seconds, action):
    def attempt():
        with contextlib.suppress(psutil.Error):
            action()

    timer = threading.Timer(seconds, attempt)
    timer.daemon = True
    timer.start()


def main():
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else random.randrange(10**6)
    print(f"The faults' seed is {seed}.")
    rng, counts = random.Random(seed), collections.Counter()
    runs = same = calls = needed = 0
    while counts.total() < FAULTS:
        target = TARGETS[runs % len(TARGETS)]
        with tempfile.TemporaryDirectory() as name, Trial(Path(name), target, rng) as trial:
            found, made = trial.run(counts)
            settings = {"seed": 1, "chunk_size": CHUNK, "params": {"seconds": 0}, "workers": 0, "progress": False}
            calm = mc.run(f"{trial.models}:nap", **settings, **target).to_dict()["estimates"][0]
        same += all(found[key] == calm[key] for key in ("n", "value", "stderr", "ci"))
        runs, calls, needed = runs + 1, calls + made, needed + calm["n"] / CHUNK
    for fault, count in counts.most_common():
        report(f"  {fault}", count)
    report("faults survived", counts.total(), least=FAULTS)
    report(f"of {runs} runs, those with the bits of an undisturbed one", same, least=runs)
    report("work lost, as a share of all work", 1 - needed / calls)
    report("work lost, worker-seconds a fault", (calls - needed) * CHUNK_SECONDS / counts.total())
    sys.exit(same != runs)


if __name__ == "__main__":
    main()
