"""Outputs that the seed does not fix, and external programs."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest

import mcdist as mc
from tests.support import HERE, assert_near, bits, codes, run


def timed(rng):
    started = time.perf_counter()
    return {"estimate": np.median(rng.normal(size=100)), "seconds": time.perf_counter() - started}


def seeds_itself(rng):
    return int(subprocess.check_output(["od", "-An", "-N4", "-tu4", "/dev/urandom"])) / 2**32


def test_a_timing_is_named_and_then_run_beside_outputs_that_keep_their_bits(client, tmp_path):
    with pytest.raises(mc.InputError, match=r'stream, in "seconds"\..* unrepeatable=\[.seconds.\]'):
        run(timed, n=100, allow_changes=True)
    here = run(timed, n=300, unrepeatable="seconds")
    run(timed, tmp_path / "s", n=100, unrepeatable="seconds", workers=None, client=client)
    there = mc.refine(tmp_path / "s", n=300, **HERE)
    assert bits(there)[0] == bits(here)[0] and bits(there)[1] != bits(here)[1]
    assert [estimate.details.get("repeatable") for estimate in there.estimates] == [None, False]
    assert "not promised" in mc.load(tmp_path / "s").notes[0] and not mc.verify(tmp_path / "s").bit_identical


def test_a_program_that_seeds_itself_is_named_and_then_run():
    with pytest.raises(mc.InputError, match=r'in "value".*a program that seeds itself'):
        run(seeds_itself, n=10)
    found = run(seeds_itself, n=200, unrepeatable="value").estimate()
    assert_near(found, 0.5)
    assert not codes(found)


def test_a_seed_from_the_clock_is_refused_or_warned_of():
    def program():
        return float(subprocess.check_output(["awk", f"BEGIN {{ srand({int(time.time())}); print rand() }}"]))

    with pytest.raises(mc.InputError, match="seeds itself from the clock"):
        run(program, n=100, unrepeatable="value")
    draws = np.repeat(np.random.default_rng(1).random(100), 10).tolist()
    assert "repeated-samples" in codes(run(lambda: draws.pop(), n=400, unrepeatable="value").estimate())


def test_a_running_total_is_not_offered_the_opt_out():
    totals = [0.0]

    def packet():
        totals[0] += np.random.rand()
        return totals[0]

    with pytest.raises(mc.InputError, match="only ever grows"):
        run(packet, n=100)


def test_a_failing_program_is_reported_with_its_code_and_its_errors():
    def broken(rng):
        subprocess.run(
            ["sh", "-c", "echo first >&2; echo singular matrix >&2; exit 3"], check=True, capture_output=True
        )

    with pytest.raises(mc.ModelError, match=r"exit code 3: singular matrix(.|\n)*  first\n"):
        run(broken, n=10)


@pytest.mark.slow
def test_each_replication_has_its_own_folder_and_seed_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(scratch := tmp_path / "scratch"))
    monkeypatch.chdir(tmp_path)
    scratch.mkdir()
    (program := tmp_path / "simulate").write_text('#!/bin/sh\nls | wc -l > count\necho "$1" "$SHIFT" $(cat)\n')
    program.chmod(0o755)

    def model(rng):
        with mc.Scratch(rng) as place:
            seed, shift, given = map(int, place.run("./simulate", place.seed, stdin="5", env={"SHIFT": 7}).split())
            if seed % 20 == 0:
                place.run(sys.executable, "-c", "import time; time.sleep(1000)", os.fspath(tmp_path))
            return {
                "seed": seed / 2**31,
                "rest": shift + given,
                "files": int((place.folder / "count").read_text()) <= 1,
            }

    found = run(model, n=60, timeout=1, skip_failures=True)
    assert_near(found.estimate("seed"), 0.5)
    assert (found.estimate("rest").value, found.estimate("files").value) == (12, 1)
    assert found.estimate("seed").details["failed"] and not os.listdir(scratch)
    assert str(tmp_path) not in subprocess.check_output(["ps", "-eww", "-o", "args"], text=True)
