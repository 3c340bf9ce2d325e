"""What the tests of detached drivers share: a job that is slow until told otherwise, and awkward text."""

import contextlib
import subprocess
import time
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

import mcdist as mc
from mcdist.store.backends.locations import open_backend
from mcdist.store.run_state import amend
from tests.support import bits, command, run, wait_until

MODEL = """\
import os
import time

from slow_helper import scale


def walk(rng, n, label="plain"):
    flags = os.environ.get("SLOW_JOB_FLAGS")
    if flags and os.path.exists(flags + "/slow"):
        time.sleep(0.04)
    if flags and os.path.exists(flags + "/broken"):
        raise RuntimeError("the model broke")
    return scale(label) * rng.standard_normal(n)
"""
HELPER = "def scale(label):\n    return sum(map(ord, label))\n"
# 3,000 chunks: two minutes while slow, and a moment after that.
SIZE = {"n": 30_000, "chunk_size": 10}
AWKWARD = 'it\'s "$(touch pwned)" `touch pwned` $(HOME) $$ 100%j; #SBATCH: {a: [b]} &x é\nORDER\n---\ntouch pwned'


@dataclass(frozen=True)
class Job:
    folder: Path

    @property
    def model(self):
        return f"{self.folder}/slow_model.py:walk"

    @property
    def words(self):
        return [self.model, "-n", SIZE["n"], "--chunk-size", SIZE["chunk_size"], "--seed", 1]

    def hurry(self):
        (self.folder / "slow").unlink(missing_ok=True)

    def expected(self, **settings):
        """The bits of an undisturbed run in this process."""
        with pytest.MonkeyPatch.context() as patch:
            patch.delenv("SLOW_JOB_FLAGS")
            return bits(run(self.model, **SIZE | settings))


@pytest.fixture
def job(tmp_path, monkeypatch):
    for name, text in {"slow_model.py": MODEL, "slow_helper.py": HELPER, "slow": ""}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setenv("SLOW_JOB_FLAGS", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    yield Job(tmp_path)
    Job(tmp_path).hurry()  # so that a driver that a failed test left behind soon ends


def driver(store):
    return mc.load(store).to_dict()["driver"]


def _awaited(store, condition):
    def look():
        time.sleep(0.15)  # reading without a pause would take a core from the driver
        return condition(found := mc.load(store)) and found

    return wait_until(look, 120)


def advanced(store, beyond=0):
    found = _awaited(store, lambda run: run.n > beyond or run.status != "running")
    assert found.status == "running", Path(driver(store)["log"]).read_text()


def ended(store):
    return _awaited(store, lambda run: run.status != "running")


@contextlib.contextmanager
def started(words, **options):
    """A process that is killed at the end of the block."""
    process = subprocess.Popen([*map(str, words)], text=True, **options)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def started_cli(*words, **options):
    return started(command(*words), stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)


def tamper(store, submission=None, **fields):
    """Change fields of a store's lease, and of the submitted driver in it."""

    def change(state):
        driver = replace(state.lease.submission, **submission) if submission else state.lease.submission
        return replace(state, lease=replace(state.lease, submission=driver, **fields))

    amend(open_backend(store), change)
