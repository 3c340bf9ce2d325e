"""Runs under a hail of random faults must end with the bits of an undisturbed run.

Each run is a real `mcdist run` against a `dask scheduler`. A fault that may end the run must do so with one message,
and the run is then resumed. The work lost is the share of the model's calls that the result did not need.

The driver, the scheduler with four workers, and two more workers are on hosts of their own, each with a clock
that is wrong by up to a day. Those are network namespaces, so this needs root.
"""

import collections
import contextlib
import ctypes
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
from benchmarks.harness import parser, report, sized
from mcdist.executors.clusters.local import ForkServer
from tests.clusters import started, unused_address, working, write_models
from tests.hosts import Network
from tests.support import command, pretending, set_clock, wait_until

FAULTS_A_RUN = 50
WORKERS, CHUNK, CHUNK_SECONDS = 4, 64, 0.05
TARGETS = ({"n": 3200 * CHUNK}, {"rtol": 0.0026})
SKEWS = (-86400, -3600, -40, 0, 40, 3600, 86400)
STEPS = (-40, -5, 5, 40, 3600, 86400)  # a step back can stall Dask's messages for as long as it is
PASSING = ["killed"] * 4 + ["frozen", "straggler", "retired", "late joiner", "worker's link cut", "clock set"] * 2
PASSING += ["all gone", "preemption storm", "store unavailable", "driver's link cut", "rival with a skewed clock"]
NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Trial(contextlib.ExitStack):
    """One run, with its cluster. This process is on the head node, whose workers are forked, and so soon replaced."""

    def __init__(self, folder, network, target, rng):
        super().__init__()
        self.folder, self.network, self.target, self.rng = folder, network, target, rng
        self.login, *self.nodes = network.nodes
        self.clocks = {
            host.name: set_clock(folder / host.name, rng.choice(SKEWS)) for host in (network.head, *network.nodes)
        }
        self.models, self.marks = write_models(folder)
        # The store is reached through a link, which a fault points at a file for a while.
        (folder / "disk").mkdir()
        (folder / "mount").symlink_to("disk")
        self.store = folder / "mount" / "run.zarr"
        self.fork_servers, self.outage = [], threading.Lock()
        self.cut = {host.name: threading.Lock() for host in network.nodes}
        self.cluster = self.enter_context(contextlib.ExitStack())
        self.callback(self.remove_workers)

    def start_on(self, host, words, stack, env=(), **options):
        env = pretending(self.clocks[host.name]) | dict(env)
        return stack.enter_context(started(host.words(*words, cwd=self.folder), env=env, **options))

    def start_cluster(self):
        head, silent = self.network.head, {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        (file := self.folder / "scheduler.json").unlink(missing_ok=True)
        words = ["scheduler", "--host", head.address, "--port", 0, "--scheduler-file", file, *NO_DASHBOARD]
        self.scheduler = self.start_on(head, [sys.executable, "-m", "dask", *words], self.cluster, **silent)
        self.address = json.loads(wait_until(lambda: file.exists() and file.read_text()))["address"]
        self.add_workers(WORKERS)
        for node in self.nodes:  # a worker that is dropped or retired exits, and the loop stands for a batch system
            words = ["worker", self.address, "--host", node.address, "--nthreads", 1, "--no-nanny", *NO_DASHBOARD]
            again = ["sh", "-c", 'while :; do "$@"; done', "sh", sys.executable, "-m", "dask", *words]
            self.start_on(node, again, self.cluster, **silent)

    def add_workers(self, count):
        self.fork_servers.append(ForkServer())
        self.fork_servers[-1].start_workers(self.address, count)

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
        self.driver = self.start_on(self.login, words, self, env, **pipes)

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
            with Client(self.address, set_as_default=False) as client:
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
        elif fault == "worker's link cut":
            return self.cut_link(self.rng.choice(self.nodes), self.rng.choice([1, 3, 10, 40]))
        elif fault == "driver's link cut":
            return self.cut_link(self.login, self.rng.uniform(0.5, 5))
        elif fault == "clock set":
            clock = self.rng.choice(list(self.clocks.values()))
            set_clock(clock, float(clock.read_text()) + self.rng.choice(STEPS))
        elif fault == "rival with a skewed clock":
            return self.rival()
        elif fault == "scheduler killed":
            with self.outage, self.cut[self.login.name]:
                self.scheduler.send_signal(signal.SIGKILL)
                self.expect_refusal("has gone")
            self.remove_workers()
            self.cluster.close()
            self.start_cluster()
            self.start_driver(self.address)
        else:
            return False
        return True

    def cut_link(self, host, seconds):
        if is_whole := self.cut[host.name].acquire(blocking=False):
            self.network.cut(host)
            mending = later(seconds, lambda: (self.network.mend(host), self.cut[host.name].release()))
            self.callback(lambda: (mending.cancel(), self.network.mend(host)))
        return is_whole

    def rival(self):
        """Try to resume the live run from a host whose clock is wrong. Only a run that has ended may allow that."""
        seconds = float(self.clocks[self.login.name].read_text()) + (self.rng.choice(SKEWS) or 40)
        env = pretending(set_clock(self.folder / "rival", seconds), "rival")
        with self.outage:
            done = subprocess.run(
                command("resume", self.store, "--workers", 0), env=env, capture_output=True, text=True
            )
        is_refused = "held by a live driver" in done.stderr
        assert is_refused or self.driver.wait(10) == 0, done.stderr
        return is_refused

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
        self.start_driver(self.address)
        faults = self.rng.choices(PASSING, k=FAULTS_A_RUN)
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
    return timer


def main():
    """Make the hosts, and run `hail` on the head node."""
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=1, help="it fixes the choice of faults, but not their timing")
    arguments.add_argument("--faults", type=int, default=sized(20, 1000), help="the least number; runs end whole")
    given = arguments.parse_args()
    if os.geteuid():
        return print("Skipped: only root can make the network namespaces.")
    with tempfile.TemporaryDirectory() as folder, Network(folder, "login", "node1", "node2") as network:
        with open(f"/proc/{network.head.pid}/ns/net") as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
        hail(network, given.seed, given.faults)


def hail(network, seed, faults):
    print(f"The faults' seed is {seed}.")
    rng, counts = random.Random(seed), collections.Counter()
    runs = same = calls = needed = 0
    while counts.total() < faults:
        target = TARGETS[runs % len(TARGETS)]
        with tempfile.TemporaryDirectory() as name, Trial(Path(name), network, target, rng) as trial:
            found, made = trial.run(counts)
            settings = {"seed": 1, "chunk_size": CHUNK, "params": {"seconds": 0}, "workers": 0, "progress": False}
            calm = mc.run(f"{trial.models}:nap", **settings, **target).to_dict()["estimates"][0]
        same += all(found[key] == calm[key] for key in ("n", "value", "stderr", "ci"))
        runs, calls, needed = runs + 1, calls + made, needed + calm["n"] / CHUNK
    for fault, count in counts.most_common():
        report(f"  {fault}", count)
    report("faults survived", counts.total(), least=faults)
    report(f"of {runs} runs, those with the bits of an undisturbed one", same, least=runs)
    report("work lost, as a share of all work", 1 - needed / calls)
    report("work lost, worker-seconds a fault", (calls - needed) * CHUNK_SECONDS / counts.total())
    sys.exit(same != runs)


if __name__ == "__main__":
    main()
