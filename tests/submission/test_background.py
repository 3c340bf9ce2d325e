"""submit, show and cancel with a driver on this machine."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading

import psutil
import pytest

import mcdist as mc
from mcdist.results.run import view_of
from mcdist.store import lease
from tests.support import HERE, bits, cli, cli_json, run, saved_n, wait_until
from tests.unattended import AWKWARD, SIZE, advanced, driver, ended, job, started_cli, tamper  # noqa: F401


@pytest.mark.slow
def test_a_submitted_run_is_shown_cancelled_resubmitted_and_watched(job):
    store = f"out/{AWKWARD}.zarr"
    assert cli("submit", *job.words, "-p", f"label={AWKWARD}", "--store", store, "--workers", 1).stdout == store + "\n"
    assert mc.load(store).status == "running"
    advanced(store)
    live = driver(store)
    assert (live["state"], live["log"]) == ("running", f"{job.folder}/{store}.log")
    assert live["progress"]["expected"] == SIZE["n"] and live["progress"]["workers"] == 1
    assert os.getsid(live["pid"]) == live["pid"]
    shown = cli("show", store).stdout
    assert all(word in shown for word in ("running", "last heartbeat", "of 30,000 samples", "Log: ", "95% interval"))
    with pytest.raises(mc.InputError, match="held by a live driver"):
        mc.submit(store, workers=0)

    before = mc.load(store).n
    cancelled = cli_json("cancel", store)
    assert cancelled["status"] == "interrupted" and before <= cancelled["n"] < SIZE["n"]
    assert driver(store)["state"] == "cancelled"
    assert not psutil.pid_exists(live["pid"]) or psutil.Process(live["pid"]).status() == psutil.STATUS_ZOMBIE

    mc.submit(store, workers=0)
    with started_cli("show", "--watch", "--json", store) as watcher:
        assert any(line.startswith("Driver: ") for line in watcher.stderr)
        job.hurry()
        assert json.loads(watcher.communicate(timeout=120)[0])["status"] == "complete"
    assert bits(mc.load(store)) == job.expected(params={"label": AWKWARD})
    assert not list(job.folder.rglob("pwned"))


def test_a_drawn_seed_is_fixed_at_once_and_a_store_can_be_refined(job):
    job.hurry()
    submission = mc.submit(job.model, "run.zarr", n=1000, chunk_size=10, workers=0, log="logs/mine.txt")
    assert mc.load(submission).seed == submission.seed
    assert ended(submission).status == "complete"
    mc.submit("run.zarr", n=3000, workers=0)
    assert bits(ended("run.zarr")) == job.expected(n=3000, seed=submission.seed)
    assert "complete" in (job.folder / "logs/mine.txt").read_text()


def test_a_driver_that_died_shows_as_interrupted(job):
    submission = mc.submit(job.model, "run.zarr", **SIZE, seed=1, workers=0)
    advanced(submission)
    os.kill(submission.pid, signal.SIGKILL)
    assert ended(submission).status == "interrupted"
    assert driver(submission)["state"] == "lost" and "Driver: lost" in str(mc.load(submission))
    job.hurry()
    assert bits(mc.resume(submission, **HERE)) == job.expected()


def test_a_driver_that_has_not_started_holds_the_store_and_can_be_cancelled(job):
    submission = mc.submit(job.model, "run.zarr", **SIZE, workers=0)
    os.kill(submission.pid, signal.SIGSTOP)
    try:
        assert driver(submission)["state"] == "starting"
        with pytest.raises(mc.InputError, match="held for a submitted driver"):
            mc.resume(submission, **HERE)
        canceller = threading.Thread(target=mc.cancel, args=[submission])
        canceller.start()
        wait_until(lambda: driver(submission)["state"] == "cancelled")
    finally:
        os.kill(submission.pid, signal.SIGCONT)
    canceller.join()
    assert (mc.load(submission).status, mc.load(submission).n) == ("interrupted", 0)
    assert "was cancelled" in (job.folder / "run.zarr.log").read_text()


def test_a_failure_before_the_first_sample_reaches_the_store(job):
    submission = mc.submit(job.model, "run.zarr", **SIZE, workers=0)
    (job.folder / "slow_helper.py").write_text("def scale(label):\n    return 2\n")
    failed = ended(submission)
    assert failed.status == "failed" and "the code changed" in failed.notes[0]
    assert cli("show", "run.zarr").stdout and "failed" in cli("show", "--watch", "run.zarr", expect=1).stdout


@pytest.mark.slow
def test_cancel_stops_a_foreground_run_from_another_host(job, monkeypatch):
    with started_cli("run", *job.words, "--store", "run.zarr", "--workers", 0) as process:
        wait_until(lambda: saved_n("run.zarr"))
        monkeypatch.setattr(lease, "_machine", lambda: "elsewhere")
        cancelled = mc.cancel("run.zarr")
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 143 and f"Cancelled. Saved {cancelled.n:,} samples" in errors


@pytest.mark.slow
def test_cancel_stops_a_run_in_a_thread_and_leaves_a_finished_one_alone(job):
    def work():
        with pytest.raises(SystemExit):
            run(job.model, "run.zarr", **SIZE)

    thread = threading.Thread(target=work)
    thread.start()
    wait_until(lambda: saved_n("run.zarr"))
    assert mc.cancel("run.zarr").status == "interrupted"
    thread.join()
    job.hurry()
    run(job.model, "done.zarr", n=100)
    before = (job.folder / "done.zarr/zarr.json").read_bytes()
    assert "nothing to stop" in cli("cancel", "done.zarr").stderr
    assert (job.folder / "done.zarr/zarr.json").read_bytes() == before


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"store": None}, "needs one"),
        ({"params": {"lable": "x"}}, 'Did you mean "label"'),
        ({"n": None}, "Say when to stop"),
        ({"outputs": "valeu", "rtol": 0.1}, "valeu"),
        ({"client": object()}, "address"),
        ({"client": "tcp://me:hunter2@127.0.0.1:1"}, "holds a password"),
        ({"log": "run.zarr/log"}, "inside the store"),
        ({"log": "slow_model.py/log"}, "cannot be written"),
        ({"manifest": "job.yaml"}, "for Kubernetes"),
        ({"model": lambda rng, n: rng.random(n)}, "top level of a file"),
        ({"model": "none.zarr", "store": None}, "There is no run at"),
        ({"model": ".", "store": None, "seed": 1}, "keeps its seed"),
    ],
)
def test_a_bad_job_is_refused_before_anything_is_written(job, settings, message):
    job.hurry()
    with pytest.raises(mc.InputError, match=message):
        mc.submit(**{"model": job.model, "store": "run.zarr", "n": 100} | settings)
    assert not list(job.folder.glob("run.zarr*"))


def test_a_script_without_a_guard_submits_once(job):
    (job.folder / "script.py").write_text(
        "import mcdist as mc\ndef model(rng, n):\n    return rng.random(n)\nmc.submit(model, 'run.zarr', n=100)\n"
    )
    subprocess.run([sys.executable, "script.py"], check=True)
    found = ended("run.zarr")
    assert (found.status, found.n) == ("complete", 100)
    assert [entry["action"] for entry in view_of(found).record.history].count("run") == 1


def test_a_scheduler_that_cannot_be_reached_is_reported_at_once(job, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "1s")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        errors = cli("submit", *job.words, "--store", "run.zarr", "--scheduler", address, expect=1).stderr
    assert "cannot be reached" in errors and errors.count("\n") == 1 and not list(job.folder.glob("run.zarr*"))


def test_submit_reaches_a_running_scheduler(job, client):
    job.hurry()
    submission = mc.submit(job.model, "run.zarr", n=1000, chunk_size=10, seed=1, client=client.scheduler.address)
    assert bits(ended(submission)) == job.expected(n=1000)
