"""What tests share: running in this process, running the command, and comparing bits."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import mcdist as mc

ROOT = Path(__file__).parents[1]
JOBS = ROOT / "jobs"
HERE = {"workers": 0, "progress": False}


def run(model, store=None, **settings):
    return mc.run(model, store, **{"seed": 1, **HERE, **settings})


def slow(*values):
    """A case of a test that CI runs, and `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def long(*values):
    """A costly case of a test, which only `make test-long` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def with_long(cases, *costly):
    """The cases of a test, with some marked as `long`."""
    assert set(costly) <= set(cases)
    return [long(case) if case in costly else case for case in cases]


def bits(result):
    """Everything in a run that must not depend on how it was computed."""
    return [
        (each.name, repr(each.params), each.n, np.array([each.value, each.stderr, *each.ci]).tobytes(), codes(each))
        for each in result.estimates
    ]


def codes(estimate):
    return [warning.code for warning in estimate.warnings]


def warning_codes():
    """Every code that the source can give a warning."""
    source = "".join(path.read_text() for path in (ROOT / "mcdist").rglob("*.py"))
    made = r'[wW]arning\(\s*"([a-z-]+)"|\("([a-z]+(?:-[a-z]+)+)", (?:message|f?")|code = \w+, "([a-z-]+)"'
    return {"".join(groups) for groups in re.findall(made, source)}


def assert_near(estimate, truth, errors=4.5):
    assert np.all(np.abs(estimate.value - truth) <= errors * estimate.stderr), (estimate, truth)


def command(*words):
    return [sys.executable, "-m", "mcdist", *map(str, words)]


def cli(*words, expect=0, **options):
    done = subprocess.run(command(*words), capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == expect, done.stderr
    assert "mcdist/" not in done.stderr.partition("Traceback")[2], done.stderr
    return done


def cli_json(*words, **options):
    return json.loads(cli(*words, "--json", **options).stdout)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while True:
        began = time.thread_time()
        if found := condition():
            return found
        assert time.monotonic() < deadline, "the wait timed out"
        time.sleep(min(0.05 + 4 * (time.thread_time() - began), 0.25))  # a costly look must leave the cores to others


def saved_n(store):
    try:
        return mc.load(store).n
    except mc.InputError:
        return 0


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def pretending(clock=None, host=None, posix=True):
    """The variables of a process with another host name, without POSIX's calls, or with a `set_clock` file."""
    variables = {"PYTHONPATH": ROOT / "tests" / "pretend", "PRETEND_CLOCK": clock, "PRETEND_HOST": host}
    variables |= {"PRETEND_NO_POSIX": None if posix else 1}
    return os.environ | {name: str(value) for name, value in variables.items() if value is not None}


def set_clock(path, seconds):
    """Put the clock of the processes that go by this file so many seconds ahead."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT), "w") as file:
        file.write(f"{seconds:<32}")
    return path


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin")


def require_root(purpose, packages):
    """Skip the test, saying why, without root or the programs of these Debian packages. In CI, fail it."""
    if missing := [package for package, names in packages.items() if not all(map(program, names))]:
        reason = f"{purpose}: not installed (apt-get install {' '.join(missing)})"
    elif os.geteuid() != 0:
        reason = f"{purpose}: only root can start that"
    else:
        return
    if os.environ.get("CI"):
        pytest.fail(f"{reason}. In CI these tests may not be skipped.", pytrace=False)
    pytest.skip(reason)
