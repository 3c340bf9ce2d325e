"""A lease is judged by watching it, whatever the hosts' clocks say."""

import signal
import subprocess
import threading
import time
from dataclasses import replace

import pytest

import mcdist as mc
from mcdist.cli.detached import watch
from mcdist.store import lease, liveness
from mcdist.store.backends.locations import open_backend
from mcdist.store.run_state import amend
from tests.support import HERE, bits, cli, cli_json, command, long, pretending, run, saved_n, set_clock, wait_until
from tests.unattended import SIZE, job, started, tamper  # noqa: F401


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "host"), [(40, "ahead"), long(-86400, "behind"), (86400, None)])
def test_a_live_run_is_shown_kept_and_cancelled_under_another_clock(job, seconds, host):
    skewed = pretending(set_clock(job.folder / "clock", seconds), host)
    with started(command("run", *job.words, "--store", "run.zarr", "--workers", 0, "-q")) as driver:
        wait_until(lambda: saved_n("run.zarr"))
        shown = cli("show", "run.zarr", env=skewed).stdout
        assert "seed 1, running" in shown and f"{'behind' if seconds > 0 else 'ahead'}." in shown
        assert "held by a live driver" in cli("resume", "run.zarr", "--workers", 0, env=skewed, expect=2).stderr
        cancelled = cli_json("cancel", "run.zarr", env=skewed)
        assert driver.wait(60) == 143
    assert (cancelled["driver"]["state"], cancelled["n"]) == ("cancelled", saved_n("run.zarr"))


@pytest.mark.slow
def test_a_driver_whose_clock_is_set_back_goes_on_beating(job):
    (job.folder / "stuck.py").write_text(
        "import time\ndef model(rng):\n"
        "    time.sleep(1000 * (rng.bit_generator.seed_seq.spawn_key == (0, 0, 0, 0)))\n    return rng.random()"
    )
    clock = set_clock(job.folder / "clock", 0)
    words = command("run", "stuck.py:model", "-n", 10, "--store", "run.zarr", "--workers", 0)
    with started(words, env=pretending(clock, "elsewhere"), stderr=subprocess.PIPE) as driver:
        assert any("overdue" in line for line in driver.stderr)  # so only the heartbeat writes
        set_clock(clock, -3600)
        wait_until(lambda: "behind" in str(mc.load("run.zarr")), 30)
        with pytest.raises(mc.InputError, match="held by a live driver"):
            mc.resume("run.zarr", **HERE)


@pytest.mark.parametrize("age", [-1e6, 0, 1e6])
def test_a_dead_drivers_lease_runs_out_once_it_has_been_watched(job, monkeypatch, capsys, age):
    job.hurry()
    run(job.model, "run.zarr", n=100)
    tamper("run.zarr", machine="elsewhere", released=False, heartbeat=time.time() - age)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 1.0)
    looks, present_lease = [], liveness.present_lease
    monkeypatch.setattr(liveness, "present_lease", lambda backend: looks.append(1) or present_lease(backend))
    assert bits(mc.refine("run.zarr", n=200, workers=0)) == bits(run(job.model, n=200))
    assert len(looks) > 1 and "watched for a heartbeat" in capsys.readouterr().err


def test_a_killed_driver_on_another_host_shows_as_lost_whatever_its_clock_said(job, monkeypatch):
    skewed = pretending(set_clock(job.folder / "clock", 86400), "elsewhere")
    with started(command("run", *job.words, "--store", "run.zarr", "--workers", 0, "-q"), env=skewed):
        wait_until(lambda: saved_n("run.zarr"))
    monkeypatch.setattr(lease, "LEASE_SECONDS", 1.0)
    wait_until(lambda: mc.load("run.zarr").to_dict()["driver"]["state"] == "lost")
    job.hurry()
    assert bits(mc.resume("run.zarr", **HERE)) == job.expected() and saved_n("run.zarr") == SIZE["n"]


def test_cancel_releases_a_dead_lease_so_that_nobody_watches_it_again(job, monkeypatch):
    run(job.model, "run.zarr", **SIZE, max_time=0.1)
    amend(open_backend("run.zarr"), lambda state: replace(state, status="running"))
    tamper("run.zarr", machine="elsewhere", released=False, heartbeat=0.0)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.5)
    assert mc.cancel("run.zarr").status == "interrupted"
    assert liveness.present_lease(open_backend("run.zarr")).has_ended()


def test_watching_outlasts_a_pause_that_a_single_read_takes_for_death(job, monkeypatch):
    monkeypatch.setattr(liveness, "_READER_WAIT_SECONDS", 0.1)
    skewed = pretending(set_clock(job.folder / "clock", -40), "elsewhere")
    with started(command("run", *job.words, "--store", "run.zarr", "--workers", 0, "-q"), env=skewed) as driver:
        wait_until((job.folder / "run.zarr" / "blocks" / "zarr.json").exists)
        driver.send_signal(signal.SIGSTOP)
        assert mc.load("run.zarr").status == "interrupted"
        job.hurry()
        threading.Timer(1, driver.send_signal, [signal.SIGCONT]).start()
        assert watch(lambda: [mc.load("run.zarr")])[0].status == "complete"
