"""A real SLURM on several hosts, whose names resolve to loopback: its network, and its two clusters."""

import json
import re
import subprocess
import sys

import pytest

import mcdist as mc
from tests.clusters import started, working, write_models
from tests.hosts import Network
from tests.slurm import site  # noqa: F401
from tests.support import bits, command, run, saved_n, wait_until
from tests.unattended import ended, job  # noqa: F401

pytestmark = pytest.mark.slow

WORKERS = 'kind = "slurm"\ncores = 1\nmemory = "1GB"\nlog_directory = "logs"\n'


def on_head(site, *words):
    return started(
        site.network.head.words(*command(*words)),
        env=site.home.environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def answer(site, *words):
    with on_head(site, *words, "--json") as process:
        printed, said = process.communicate(timeout=200)
    assert process.returncode == 0, said
    return json.loads(printed)


def test_workers_on_other_hosts_reach_the_scheduler_and_a_cut_link_changes_no_bit(site, job):
    (job.folder / "cluster.toml").write_text(WORKERS + 'jobs = 2\njob_extra_directives = ["--exclusive"]')
    models, marks = write_models(job.folder)
    size, node = {"n": 64 * 600, "chunk_size": 64}, site.network.nodes[0]
    flags = ["-n", size["n"], "--chunk-size", 64, "--seed", 1, "-p", f"marks={marks}", "-p", "seconds=0.03"]
    with on_head(site, "run", f"{models}:nap", *flags, "--store", "run.zarr", "--cluster", "cluster.toml") as driver:
        wait_until(lambda: len(working(marks, driver.pid)) == 2 or driver.poll() is not None, 120)
        assert sorted(site.home.call("squeue", "-h", "-o", "%N").split()) == ["node1", "node2"]
        site.network.cut(node)
        try:
            assert saved_n("run.zarr") < size["n"]
            said = driver.communicate(timeout=200)[1]
        finally:
            site.network.mend(node)
    assert driver.returncode == 0 and f"listens on {site.network.head.address} (hub)" in said, said
    (found,), (local,) = bits(mc.load("run.zarr")), bits(run(f"{models}:nap", params={"seconds": 0}, **size))
    assert found[2:] == local[2:]  # all but the parameters, which only set the pace


def test_worker_jobs_on_another_cluster_are_followed_and_released_there(site, job):
    job.hurry()
    lines = 'jobs = 2\njob_extra_directives = ["--clusters=away", "--exclusive"]\njob_script_prologue = ["sleep 3"]'
    (job.folder / "cluster.toml").write_text(WORKERS + lines)
    assert answer(site, "run", *job.words, "--cluster", "cluster.toml")["status"] == "complete"
    # One job ran, and was not taken for dead. The other never left the queue, so only scancel can have ended it.
    assert "PENDING" not in site.away.jobs().values()
    assert len(re.findall("JobId=", site.away.call("scontrol", "show", "job"))) == 2


def test_a_driver_on_another_cluster_is_released_shown_and_cancelled(site, job):
    lines = 'jobs = 1\nqueue = "main"\njob_extra_directives = ["-M away"]\n[driver]\nwalltime = "00:10:00"\n'
    (job.folder / "cluster.toml").write_text(WORKERS + lines + 'options = ["--begin=now+1hour"]')
    number = answer(site, "submit", *job.words, "--store", "run.zarr", "--cluster", "cluster.toml")["job"]
    assert site.away.call("squeue", "-h", "-j", number, "-o", "%r") != "JobHeldAdmin"
    assert answer(site, "show", "run.zarr")["driver"]["state"] == "queued"
    answer(site, "cancel", "run.zarr")
    assert number not in site.away.jobs()

    (job.folder / "cluster.toml").write_text(WORKERS + lines)
    answer(site, "submit", "run.zarr", "--cluster", "cluster.toml")
    job.hurry()
    assert bits(ended("run.zarr")) == job.expected()


@pytest.mark.parametrize(
    ("place", "change", "address"),
    [
        (0, "true", "10.78.0.1"),  # the default route's
        (0, "echo 10.77.0.1 head > /etc/hosts", "10.77.0.1"),
        (0, "echo 10.99.0.1 head > /etc/hosts", "10.78.0.1"),  # not one of its own, as behind a NAT
        (1, "hostname unknown", "10.77.0.2"),
        (1, "ip link set eth0 down", "127.0.0.1"),
    ],
)
def test_without_slurm_the_name_or_else_the_default_route_gives_the_address(tmp_path, place, change, address):
    code = "from mcdist.executors.clusters.network import scheduler_host; print(scheduler_host('pbs')[0])"
    with Network(tmp_path, "node") as network:
        (host := [network.head, *network.nodes][place]).shell(change)
        assert subprocess.check_output(host.words(sys.executable, "-c", code), text=True).strip() == address
