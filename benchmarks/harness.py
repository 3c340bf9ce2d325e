"""What benchmarks share: their two sizes, clean processes, and one way to print a figure."""

import argparse
import concurrent.futures
import multiprocessing
import os
import resource
import sys
import threading

import psutil

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
FULL = "--full" in sys.argv  # which spawned processes inherit


def sized(default, full):
    return full if FULL else default


def parser(description, parts=()):
    """A parser with `--full`. Given `parts`, it takes the names of those to run."""
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    made.add_argument("--full", action="store_true", help="use the full sizes, and judge each figure by its target")
    if parts:
        made.add_argument("parts", nargs="*", type=_one_of(parts), metavar="PART", help=f"any of {', '.join(parts)}")
    return made


def _one_of(names):
    """Before Python 3.12, `choices` refuses an empty list of arguments."""

    def checked(name):
        if name not in names:
            raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(names)}")
        return name

    return checked


def processes(count):
    """Fresh interpreters with single-threaded BLAS, which inherit no tuning from this one."""
    os.environ.update(_ONE_THREAD)
    return concurrent.futures.ProcessPoolExecutor(count, mp_context=multiprocessing.get_context("spawn"))


def in_clean_process(function, *args):
    with processes(1) as pool:
        return pool.submit(function, *args).result()


def report(label, measured, *, least=None, most=None):
    """Print a figure. Its target holds for the full sizes, so it is shown only with those."""
    met = (least is None or measured >= least) and (most is None or measured <= most)
    targets = [f"{words} {bound:g}" for words, bound in (("at least", least), ("at most", most)) if bound is not None]
    verdict = f"  ({', '.join(targets)}: {'met' if met else 'MISSED'})" if targets and FULL else ""
    print(f"{label:<62} {measured:>10.4g}{verdict}", flush=True)


def peak_megabytes():
    """The peak resident memory of this process. Unlike polling, it misses no spike."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


class PeakMemory:
    """The peak resident megabytes of this process, and of its largest descendant."""

    def __enter__(self):
        self.own = self.child = 0.0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()

    def _watch(self):
        me = psutil.Process()
        while not self._done.wait(0.05):
            self.own = max(self.own, me.memory_info().rss / 1e6)
            for child in me.children(recursive=True):
                try:
                    self.child = max(self.child, child.memory_info().rss / 1e6)
                except psutil.Error:
                    continue
