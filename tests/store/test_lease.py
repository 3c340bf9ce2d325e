"""The lease's transitions, and its form in a store."""

import json
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from mcdist.store import lease
from mcdist.store.lease import Lease, SubmittedDriver

JOB = SubmittedDriver("ticket", "run.log", "42", "cluster")


def elsewhere(submission=None, age=0.0):
    return replace(Lease.new(submission), machine="elsewhere", heartbeat=time.time() - age)


def test_no_clock_ends_a_lease_on_another_host():
    old = elsewhere(age=86400)
    assert not (old.has_ended() or old.cancel().has_ended()) and old.release().has_ended()
    assert old.renew().looks_recent() and not (old.looks_recent() or elsewhere(age=-86400).looks_recent())


def test_a_local_lease_ends_with_its_process_and_not_when_the_clock_is_set():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        held = Lease.new(pid=process.pid)
        assert not replace(held, started=held.started - 40, heartbeat=0.0).has_ended()
        process.communicate(b"\n")
    assert held.has_ended()


def test_a_lease_of_this_process_lives_only_while_a_writer_holds_it(monkeypatch):
    own = Lease.new()
    assert own.has_ended()
    monkeypatch.setattr(lease, "HELD", {own.id})
    assert not own.has_ended()


@pytest.mark.parametrize(
    ("queued", "reserved", "claimed"), [(True, True, True), (False, False, False), (None, True, False)]
)
def test_slurm_says_whether_a_job_is_expected_and_failing_that_the_reservation_does(queued, reserved, claimed):
    waiting = elsewhere(JOB, age=86400).reserve()
    expected = [state.is_expected(lambda _: queued) for state in (waiting, waiting.claim(), waiting.cancel())]
    assert expected == [reserved, claimed, False]


def test_requeueing_reserves_the_store_and_counts_the_idle_start():
    requeued = elsewhere(replace(JOB, since=5.0)).requeue(replace(JOB, mark=7, idle=3, since=9.0))
    assert requeued.waiting and requeued.released and requeued.submission == replace(JOB, since=5.0, mark=7, idle=3)


@pytest.mark.parametrize("submission", [None, JOB, replace(JOB, since=5.0, mark=7)])
def test_a_lease_survives_json(submission):
    held = Lease.new(submission).report({"n": 3}).cancel()
    document = json.loads(json.dumps(held.to_json()))
    assert Lease.from_json(document) == held
    assert (document["submission"] or {}).get("since", 0) is not None  # version 1.0 subtracts it
