"""The driver as a job of a real SLURM."""

import os
import re
import sys
import time
import zlib

import pytest

import mcdist as mc
from mcdist.executors.clusters.cluster_file import read_cluster_file
from mcdist.results.run import view_of
from mcdist.store import lease
from mcdist.submission import slurm_job as batch
from mcdist.submission.detached_driver import MAX_IDLE_JOBS
from tests.slurm import slurm, users_variables  # noqa: F401
from tests.support import HERE, ROOT, assert_near, bits, cli, cli_json, wait_until
from tests.unattended import AWKWARD, SIZE, advanced, driver, ended, job, tamper  # noqa: F401

pytestmark = pytest.mark.slow

WORKERS = """\
kind = "slurm"
jobs = 1
cores = 1
memory = "1GB"
walltime = "00:10:00"
job_name = "worker"
worker_extra_args = ["--host 127.0.0.1", "--dashboard-address 127.0.0.1:0"]
scheduler_options = {host = "127.0.0.1", dashboard_address = "127.0.0.1:0"}
[driver]
"""
LATER = 'options = ["--begin=now+1hour"]'


@pytest.fixture
def queue(slurm):
    yield slurm
    slurm.clear()


def cluster(job, *driver_lines):
    (job.folder / "cluster.toml").write_text(WORKERS + "\n".join(driver_lines))
    return "cluster.toml"


def queued(job, store="run.zarr", **settings):
    return mc.submit(job.model, store, **SIZE | {"seed": 1} | settings, cluster=cluster(job, LATER))


def start(queue, submission):
    queue.call("scontrol", "update", f"JobId={submission.job}", "StartTime=now")


def restarts(queue, number):
    return int(re.search(r"Restarts=(\d+)", queue.call("scontrol", "show", "job", number))[1])


def test_a_run_survives_a_cancelled_worker_job_and_a_requeued_driver(job, queue):
    store = f"{AWKWARD}.zarr"
    words = [*job.words, "-p", f"label={AWKWARD}", "--store", store, "--cluster", cluster(job)]
    number = cli_json("submit", *words)["job"]
    assert mc.load(store).status == "running"
    advanced(store)
    assert driver(store)["job"] == number

    (worker,) = queue.jobs("--name=worker")
    queue.call("scancel", worker)
    wait_until(lambda: worker not in queue.jobs())
    wait_until(lambda: "RUNNING" in queue.jobs("--name=worker").values(), 120)
    advanced(store, mc.load(store).n)

    queue.call("scontrol", "requeue", number)
    wait_until(lambda: driver(store)["state"] == "queued")
    assert mc.load(store).n < SIZE["n"]
    job.hurry()
    assert bits(ended(store)) == job.expected(params={"label": AWKWARD})
    assert restarts(queue, number) == 1
    wait_until(lambda: not queue.jobs())
    assert "REQUEUE" in (job.folder / f"{store}.log").read_text()  # SLURM's own line
    assert not list(job.folder.rglob("pwned"))


def test_the_driver_requeues_itself_before_its_walltime_until_it_is_cancelled(job, queue, users_variables):
    file, log = cluster(job, 'walltime = "00:02:00"', 'save_before = "114s"'), job.folder / "run.zarr.log"
    submission = mc.submit(job.model, "run.zarr", **SIZE, seed=1, cluster=file)
    while restarts(queue, submission.job) == 0:
        assert mc.load(submission).status == "running"
        time.sleep(0.3)
    assert "walltime is nearly over" in log.read_text()
    wait_until(lambda: queue.jobs().get(submission.job) == "PENDING")
    queue.call("scontrol", "update", f"JobId={submission.job}", "TimeLimit=30")  # time enough on a loaded machine
    advanced(submission, mc.load(submission).n)
    cancelled, count = mc.cancel(submission), restarts(queue, submission.job)
    assert cancelled.status == "interrupted" and submission.job not in queue.jobs()
    wait_until(lambda: not queue.jobs())
    assert restarts(queue, submission.job) == count and "Cancelled. Saved" in log.read_text()
    job.hurry()
    assert bits(mc.resume(submission, **HERE)) == job.expected()


def test_a_queued_job_is_alive_for_as_long_as_slurm_has_it(job, queue, users_variables):
    submission = queued(job)
    tamper(submission, heartbeat=time.time() - 86400)
    assert f"queued as SLURM job {submission.job}" in cli("show", submission.store).stdout
    with pytest.raises(mc.InputError, match=f"SLURM job {submission.job}"):
        mc.resume(submission, **HERE)
    queue.call("scancel", submission.job)
    assert ended(submission).status == "interrupted"
    again = mc.submit(submission, cluster="cluster.toml")
    assert again.job in queue.jobs()
    assert mc.cancel(again).status == "interrupted" and not queue.jobs()


def test_a_job_that_was_cancelled_from_a_host_without_slurm_does_nothing(job, queue):
    submission = queued(job, "back\\slash.zarr")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(job.folder))
        assert driver(submission)["state"] == "queued"
        assert mc.cancel(submission).status == "interrupted"
    start(queue, submission)
    wait_until(lambda: not queue.jobs())
    assert driver(submission)["state"] == "cancelled"
    assert "was cancelled" in (job.folder / "back\\slash.zarr.log").read_text()


def test_a_requeued_driver_takes_over_from_a_dead_node_and_keeps_to_its_budget(job, queue):
    submission = queued(job, max_time="1h")

    beat = time.time() - lease.LEASE_SECONDS + 4
    tamper(submission, {"since": beat - 3600}, machine="elsewhere", waiting=False, released=False, heartbeat=beat)
    start(queue, submission)
    assert ended(submission).status == "budget-exhausted"
    wait_until(lambda: not queue.jobs())
    assert restarts(queue, submission.job) == 0


@pytest.mark.parametrize("message", ["the model broke", "saved nothing"])
def test_a_failure_ends_the_job(job, queue, message):
    submission = queued(job)
    if message == "the model broke":
        (job.folder / "broken").touch()
    else:
        keys = sorted(key for key, _ in view_of(mc.load(submission)).ledger.entries())
        tamper(submission, {"idle": MAX_IDLE_JOBS - 1, "mark": zlib.crc32(repr(keys).encode())})
    start(queue, submission)
    failed = ended(submission)
    assert failed.status == "failed" and message in failed.notes[0]
    wait_until(lambda: not queue.jobs())
    assert restarts(queue, submission.job) == 0


def test_what_sbatch_refuses_leaves_nothing_behind(job, queue):
    with pytest.raises(mc.InputError, match=r"(?i)invalid partition"):
        mc.submit(job.model, "run.zarr", n=100, cluster=cluster(job, 'partition = "no $(touch pwned)"'))
    assert not [*job.folder.glob("run.zarr*"), *job.folder.glob("pwned"), *queue.jobs()]


def test_the_one_node_script_runs(job, queue, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    script, walk = ROOT / "deploy/slurm/one-node.sbatch", ROOT / "deploy/job/walk.toml"
    queue.call("sbatch", "--cpus-per-task=1", script, walk, "--store", "a walk.zarr")
    wait_until(lambda: not queue.jobs(), 120)
    assert_near(mc.load("a walk.zarr").estimate(), 5.6235059224)


@pytest.mark.parametrize("name", ["cluster", "preemptible"])
def test_slurm_accepts_the_drivers_of_the_example_files(queue, name):
    found = batch.driver_job(read_cluster_file(ROOT / f"deploy/slurm/{name}.toml"))
    queue.call("sbatch", "--test-only", *found.options, "--partition=main", "--wrap=true")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('queue = "x"', 'Did you mean "partition"'),
        ('walltime = "soon"', "walltime must be"),
        ('save_before = "1h"', "leaves none"),
        ("memory = 4", "with its unit"),
        ('account = "a\\nb"', "one line"),
        ('options = ["script.sh"]', "long option"),
        ('options = ["--array=0-3"]', "one job"),
        ('prologue = "module load x"', "list of texts"),
    ],
)
def test_a_bad_driver_table_is_refused(job, line, message):
    with pytest.raises(mc.InputError, match=message):
        batch.driver_job(read_cluster_file(cluster(job, line)))


def test_slurms_times_are_read_as_slurm_reads_them():
    times = {"5": 300, "5:06": 306, "1:02:03": 3723, "2-3": 183600, "2-3:04": 183840, "0-0:0:9": 9, "UNLIMITED": None}
    assert {text: batch.seconds(text) for text in times} == times
