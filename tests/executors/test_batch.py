"""Cluster files, and worker jobs on a real SLURM."""

import concurrent.futures
import json
import os
import signal
import subprocess
import sys

import pytest

import mcdist as mc
from mcdist.executors.clusters.cluster_file import read_cluster_file
from mcdist.executors.slurm import sbatch_environment, submitted
from tests.clusters import certificates, started, working, write_models
from tests.slurm import slurm, users_variables  # noqa: F401
from tests.support import bits, cli, command, run, wait_until

BASE = {"kind": "slurm", "jobs": 1, "cores": 1, "memory": "1GB"}


def cluster_file(folder, **settings):
    given = {key: value for key, value in (BASE | settings).items() if value is not None}
    lines = [f"{key} = {json.dumps(value)}" for key, value in given.items()]
    (folder / "cluster.toml").write_text("\n".join([*lines, "[scheduler_options]", 'host = "127.0.0.1"', "[driver]"]))
    return folder / "cluster.toml"


def slurm_file(folder, **settings):
    return cluster_file(folder, **{"log_directory": str(folder / "logs"), "job_name": "under-test"} | settings)


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf", "htcondor"])
def test_each_kind_gives_a_script_with_one_process_a_core(kind, tmp_path):
    extra = {"htcondor": {"disk": "1GB"}, "lsf": {"lsf_units": "mb"}}.get(kind, {})
    handler = signal.getsignal(signal.SIGINT)
    found = read_cluster_file(cluster_file(tmp_path, kind=kind, cores=16, log_directory=f"{tmp_path}/logs", **extra))
    assert "--nthreads 1 " in found.job_script() and "--nworkers 16" in found.job_script()
    assert signal.getsignal(signal.SIGINT) is handler and not (tmp_path / "logs").exists()


def test_a_cluster_file_is_read_outside_the_main_thread(tmp_path):
    code = (
        "import concurrent.futures, sys; from mcdist.executors.clusters.cluster_file import read_cluster_file; "
        "concurrent.futures.ThreadPoolExecutor().submit(read_cluster_file, sys.argv[1]).result()"
    )
    subprocess.run([sys.executable, "-c", code, cluster_file(tmp_path)], check=True, timeout=100)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "slrum"}, 'Did you mean "slurm"'),
        ({"kind": None}, "kind is missing"),
        ({"waltime": "1:00:00"}, 'Did you mean "walltime"'),
        ({"partition": "a"}, 'Did you mean "queue"'),
        ({"jobs": None}, "either jobs"),
        ({"adapt": [0, 2]}, "either jobs"),
        ({"jobs": 0}, "jobs must be from 1"),
        ({"jobs": None, "adapt": [3, 2]}, "maximum must be from 3"),
        ({"jobs": None, "adapt": 3}, "the least and the most"),
        ({"cores": None}, "cores is missing"),
        ({"processes": 2}, "more than the 1 cores"),
        ({"memory": 4}, "a size with its unit"),
        ({"memory": "4 gallons"}, "refuses these settings"),
        ({"worker_extra_args": "--lifetime 1h"}, "a list of texts"),
        ({"job_name": "a\ntouch x"}, "line break"),
        ({"job_extra_directives": ["--x\ntouch x"]}, "line break"),
        ({"queue": "a --wrap=b"}, "one word"),
        ({"security": True, "shared_temp_directory": "~/no/such/folder"}, "there is no folder"),
    ],
)
def test_a_bad_cluster_file_is_refused(settings, message, tmp_path):
    with pytest.raises(mc.InputError, match=f"cluster.toml: .*{message}"):
        read_cluster_file(cluster_file(tmp_path, **settings))


def test_text_reaches_the_worker_as_text(tmp_path):
    text = "a b; touch x $(touch y) `touch z` 'q\""
    (echo := tmp_path / "my python").write_text("#!/bin/sh\nprintf '%s\\n' \"$@\"")
    echo.chmod(0o755)
    settings = {"python": str(echo), "local_directory": f"$PLACE/{text}", "worker_extra_args": ["--resources", text]}
    script = read_cluster_file(cluster_file(tmp_path, **settings)).job_script()
    words = subprocess.check_output(["sh", "-c", script], cwd=tmp_path, env={"PLACE": "/s p"}, text=True).splitlines()
    assert words[-3:] == [f"/s p/{text}", "--resources", text]
    assert sorted(os.listdir(tmp_path)) == ["cluster.toml", "my python"]


def test_a_missing_batch_system_is_refused_before_the_store_is_made(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(mc.InputError, match="there is no sbatch here"):
        run(lambda rng, n: rng.random(n), tmp_path / "run.zarr", n=10, workers=None, cluster=cluster_file(tmp_path))
    assert not (tmp_path / "run.zarr").exists()


def ours(slurm):
    return [job for job, state in slurm.jobs("--name=under-test").items() if state != "COMPLETING"]


@pytest.mark.slow
def test_a_cancelled_job_is_replaced_under_tls_and_all_are_released(slurm, tmp_path):
    import dask

    from tests.executors.test_tls import configuration

    models, marks = write_models(tmp_path)
    (keys := tmp_path / "my keys").mkdir()
    size = {"n": 64 * 200, "chunk_size": 64}
    with dask.config.set(configuration(*certificates(keys))), concurrent.futures.ThreadPoolExecutor() as threads:
        settings = {"workers": None, "cluster": slurm_file(tmp_path), "params": {"marks": str(marks)}, "max_time": 200}
        running = threads.submit(run, f"{models}:nap", **settings, **size)
        wait_until(lambda: working(marks) or running.done(), 100)
        slurm.call("scancel", *ours(slurm))
        found = running.result()
    assert len(list((tmp_path / "logs").glob("*.err"))) == 2 and not ours(slurm)
    assert "tls://" in next((tmp_path / "logs").glob("*.err")).read_text()
    assert found.estimate().value == run(f"{models}:nap", params={"seconds": 0}, **size).estimate().value


@pytest.mark.slow
def test_an_adaptive_cluster_grows_and_ctrl_c_releases_it(slurm, tmp_path):
    models, marks = write_models(tmp_path)
    words = command("run", f"{models}:nap", "-n", 1e9, "--chunk-size", 64, "-p", f"marks={marks}", "--cluster")
    with started([*words, slurm_file(tmp_path, jobs=None, adapt=[0, 2])], stderr=subprocess.PIPE) as driver:
        wait_until(lambda: len(working(marks, driver.pid)) == 2, 150)
        assert len(ours(slurm)) == 2
        os.killpg(driver.pid, signal.SIGINT)
        assert "Traceback" not in driver.communicate(timeout=60)[1]
    assert driver.returncode == 130 and not ours(slurm)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"queue": "nowhere"}, "refused a job: .*[Ii]nvalid partition"),
        ({"python": "/bin/false", "jobs": 2}, r"Job \d+ ended before any worker reached the scheduler.*/logs"),
    ],
)
def test_jobs_that_cannot_work_end_the_run(settings, message, slurm, tmp_path):
    with pytest.raises(mc.ClusterError, match=message):
        run(lambda rng, n: rng.random(n), n=10, workers=None, cluster=slurm_file(tmp_path, **settings), max_time=200)
    assert not ours(slurm)


@pytest.mark.slow
def test_the_users_variables_neither_hide_nor_spare_nor_redirect_jobs(slurm, users_variables, tmp_path, monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "nowhere")
    monkeypatch.setenv("SBATCH_TIMELIMIT", "7:00:00")  # which counts, since the file gives no walltime
    models, _ = write_models(tmp_path)
    file = slurm_file(tmp_path, queue="main", job_script_prologue=["sleep 3"])  # so that the queue is read first
    found = run(f"{models}:nap", n=640, chunk_size=64, workers=None, cluster=file, max_time=100)
    assert found.status == "complete" and len(list((tmp_path / "logs").glob("under-test-*.err"))) == 1
    assert "7:00:00" in slurm.call("squeue", "-h", "--states=all", "--name=under-test", "-o", "%l").split()
    assert not ours(slurm)


def test_a_variable_of_sbatch_gives_way_only_to_a_directive_on_the_same_subject(monkeypatch):
    names = ["SBATCH_ACCOUNT", "SBATCH_QOS", "SBATCH_PARTITION", "SBATCH_TIMELIMIT", "SBATCH_GRES", "SBATCH_WAIT"]
    for name in names:
        monkeypatch.setenv(name, "x")
    kept = sbatch_environment("#SBATCH -pmain\n#SBATCH --time=5 --gres=gpu:1\necho -A\n")
    assert [name for name in names if name in kept] == ["SBATCH_ACCOUNT", "SBATCH_QOS"]


def test_a_jobs_id_is_found_among_a_sites_own_messages():
    assert submitted("This job costs 25 units.\nSubmitted batch job 7\n") == ("7", "")
    assert submitted("Submitted batch job 7 on cluster b2") == submitted("7;b2\n") == ("7", "b2")
    assert submitted("no luck") is None


@pytest.mark.parametrize(
    ("kind", "directive", "tasks"),
    [
        ("slurm", "--array=0-3", 4),
        ("slurm", "-a 1,4-12:4%2", 4),
        ("slurm", "--account=a-1", 1),
        ("pbs", "-J 1-5", 5),
        ("sge", "-t 2-10:2", 5),
        ("lsf", '-J "name[1-3]"', 3),
    ],
)
def test_the_size_of_an_array_is_read_from_its_directive(kind, directive, tasks, tmp_path):
    extra = {"lsf_units": "mb"} if kind == "lsf" else {}
    size, number = read_cluster_file(
        cluster_file(tmp_path, kind=kind, job_extra_directives=[directive], **extra)
    ).array()
    assert size == tasks and bool(number) == (tasks > 1)


@pytest.mark.slow
def test_every_task_of_an_array_works_and_all_are_released(slurm, tmp_path):
    models, marks = write_models(tmp_path)
    file = slurm_file(tmp_path, job_extra_directives=["--array=0-1"], job_script_prologue=["sleep 3"])
    words = command("run", f"{models}:nap", "-n", 1e9, "--chunk-size", 64, "-p", f"marks={marks}", "--cluster", file)
    with started(words, stderr=subprocess.PIPE) as driver:
        wait_until(lambda: len(working(marks, driver.pid)) == 2 or driver.poll(), 150)
        assert sorted(job.partition("_")[2] for job in ours(slurm)) == ["0", "1"]
        driver.terminate()
        assert "ended before" not in driver.communicate(timeout=60)[1]
    assert not ours(slurm) and len(list((tmp_path / "logs").glob("*.err"))) == 2


@pytest.mark.slow
def test_temporary_certificates_go_through_the_home_folder_and_are_removed(slurm, tmp_path):
    models, _ = write_models(tmp_path)
    (home := tmp_path / "my home").mkdir()
    file, store = slurm_file(tmp_path, security=True, shared_temp_directory="~"), tmp_path / "run.zarr"
    words = ("run", f"{models}:nap", "-n", 64, "--seed", 1, "--cluster", file, "--store", store, "--max-time", 100)
    cli(*words, env=os.environ | {"HOME": str(home)})
    assert bits(mc.load(store)) == bits(run(f"{models}:nap", n=64))
    assert "tls://" in next((tmp_path / "logs").glob("*.err")).read_text() and not list(home.glob(".dask-jobqueue*"))


def test_temporary_certificates_name_the_extra_that_they_need(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with pytest.raises(mc.InputError, match=r"needs cryptography.*mcdist\[jobqueue\]"):
        read_cluster_file(cluster_file(tmp_path, security=True))
