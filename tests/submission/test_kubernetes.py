"""The manifest that submit writes, checked against the operator's schemas and run without a cluster."""

import copy
import json
import subprocess

import jsonschema
import pytest
import yaml

import mcdist as mc
from mcdist.submission import kubernetes
from tests.submission.containers import free_port, mount, process_of, services, validate
from tests.support import ROOT, bits, cli, run, saved_n, wait_until
from tests.unattended import AWKWARD, SIZE, job, started  # noqa: F401

CLUSTER = 'kind = "kubernetes"\nimage = "mcdist:1"\n'
DATA_MODEL = """\
from pathlib import Path
from pack.inner import SHIFT

SCALE = sum(Path(__file__).with_name("weights.bin").read_bytes())  # $(HOME) é

def model(rng, n, a=1.0):
\treturn SHIFT + a * SCALE * rng.random(n)
"""


def cluster(folder, *lines):
    (folder / "k8s.toml").write_text(CLUSTER + "\n".join(lines))
    return folder / "k8s.toml"


def pod(manifest, folder, **provided):
    """The driver's command and variables, with its files laid out in `folder`."""
    config_map, dask_job = yaml.safe_load_all(manifest.read_text())
    validate(dask_job)
    spec = dask_job["spec"]["job"]["spec"]
    (container,) = spec["containers"]
    assert container["workingDir"] == container["volumeMounts"][0]["mountPath"]
    assert spec["volumes"][0]["configMap"]["name"] == config_map["metadata"]["name"]
    mount(config_map, spec["volumes"][0], folder)
    return process_of(container, {"pod uid": "first"} | provided)


@pytest.fixture
def volume(tmp_path, monkeypatch):
    """Stands for the claim that a pod has at /data."""
    monkeypatch.setattr(kubernetes, "VOLUME_PATH", str(tmp_path / "data"))
    return tmp_path / "data"


@pytest.mark.slow
def test_the_commands_of_a_manifest_run_its_job_without_the_original_files(job, volume):
    job.hurry()
    (job.folder / "points.csv").write_text('label\n"' + AWKWARD.replace('"', '""') + '"\nno\n1e3\n')
    (job.folder / "job.toml").write_text('model = "slow_model.py:walk"\nsweep = "points.csv"\nn = 1000\n')
    file = cluster(job.folder, 'volume_claim = "runs"', "[env]", f"NOTE = {json.dumps(AWKWARD)}", 'Y = "y"')
    store = volume / f"{AWKWARD}.zarr"
    submission = mc.submit("job.toml", store, cluster=file)
    assert not volume.exists()
    expected = bits(run("job.toml", seed=submission.seed))
    for name in ("slow_model.py", "slow_helper.py", "points.csv", "job.toml"):
        (job.folder / name).unlink()

    port, manifest = free_port(), job.folder / submission.manifest
    provided = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-0"}
    spec = list(yaml.safe_load_all(manifest.read_text()))[1]["spec"]["cluster"]["spec"]
    others = [process_of(spec[part]["spec"]["containers"][0], provided) for part in ("scheduler", "worker")]
    words, variables = pod(manifest, job.folder / "pod", **provided)
    assert variables["NOTE"] == AWKWARD and 'value: "y"' in manifest.read_text()
    with services(others, port, job.folder / "empty"):
        subprocess.run(words, env=variables, cwd=job.folder / "pod", check=True, timeout=200)
    assert bits(mc.load(store)) == expected and len(expected) == 3
    assert not list(job.folder.rglob("pwned"))


@pytest.mark.slow
def test_a_pod_stays_cancelled_and_a_new_one_goes_on_until_a_failure_ends_it(job, volume):
    store, folder = volume / "run.zarr", job.folder / "pod"
    file, manifest = cluster(job.folder, 'volume_claim = "runs"'), job.folder / "job.yaml"
    mc.submit(job.model, store, **SIZE, cluster=file, manifest=manifest)
    words, variables = pod(manifest, folder)  # with no scheduler in its variables, the driver starts local workers
    with started(words, env=variables, cwd=folder) as process:
        wait_until(lambda: saved_n(store), 120)
        cancelled = mc.cancel(store)
        assert process.wait(60) == 0  # anything else would be restarted
    subprocess.run(words, env=variables, cwd=folder, check=True, timeout=100)
    assert (mc.load(store).status, mc.load(store).n) == ("interrupted", cancelled.n)

    mc.submit(job.model, store, **SIZE, cluster=file, manifest=manifest)  # draws another seed, which must not count
    words, variables = pod(manifest, folder, **{"pod uid": "second"})
    with started(words, env=variables, cwd=folder) as process:
        wait_until(lambda: saved_n(store) > cancelled.n, 120)
        (job.folder / "broken").touch()
        assert process.wait(60) == 0
    assert (mc.load(store).status, mc.load(store).seed) == ("failed", cancelled.seed)


@pytest.mark.slow
def test_the_driver_waits_for_a_scheduler_that_starts_late_or_again(job, volume):
    store, folder, manifest = volume / "run.zarr", job.folder / "pod", job.folder / "job.yaml"
    mc.submit(job.model, store, **SIZE, seed=1, cluster=cluster(job.folder, 'volume_claim = "runs"'), manifest=manifest)
    port = free_port()
    provided = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-0"}
    spec = list(yaml.safe_load_all(manifest.read_text()))[1]["spec"]["cluster"]["spec"]
    others = [process_of(spec[part]["spec"]["containers"][0], provided) for part in ("scheduler", "worker")]
    words, variables = pod(manifest, folder, **provided, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="2s")

    def waits(driver):
        return any("Waiting for the scheduler" in line for line in driver.stderr) and mc.load(store).status == "running"

    with started(words, env=variables, cwd=folder, stderr=subprocess.PIPE) as driver:
        assert waits(driver)
        with services(others, port, job.folder / "first"):
            wait_until(lambda: saved_n(store), 120)
        assert waits(driver)
        job.hurry()
        with services(others, port, job.folder / "second"):
            assert driver.wait(120) == 0
    assert bits(mc.load(store)) == job.expected()


def test_data_files_are_asked_for_and_then_carried(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pack").mkdir()
    files = {"data_model.py": DATA_MODEL.encode(), "weights.bin": bytes([255, 0, 128]), "pack/inner.py": b"SHIFT = 2\n"}
    for name, data in (files | {"pack/__init__.py": b""}).items():
        (tmp_path / name).write_bytes(data)
    with pytest.raises(mc.InputError, match=r"(?s)include = .*weights\.bin"):
        mc.submit("data_model.py:model", "s3://runs/a", n=100, cluster=cluster(tmp_path))
    mc.submit("data_model.py:model", "s3://runs/a", n=100, cluster=cluster(tmp_path, 'include = ["weights.bin"]'))
    pod(tmp_path / "mcdist-a.yaml", tmp_path / "pod")
    assert {name: (tmp_path / "pod" / name).read_bytes() for name in files} == files


def test_the_example_gives_a_valid_manifest_with_credentials_for_the_driver_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
    file, walk = ROOT / "deploy/kubernetes/cluster.toml", ROOT / "deploy/job/walk.toml"
    done = cli("submit", walk, "--store", "s3://runs/Walk_1.zarr", "--cluster", file, cwd=tmp_path)
    assert done.stdout == "mcdist-walk-1.yaml\n"
    text = (tmp_path / done.stdout.strip()).read_text()
    dask_job = list(yaml.safe_load_all(text))[1]
    validate(dask_job)
    assert "dummy-secret" not in text and str(ROOT) not in text
    assert "mcdist-s3" in str(dask_job["spec"]["job"]) and "mcdist-s3" not in str(dask_job["spec"]["cluster"])
    misspelt = copy.deepcopy(dask_job)
    misspelt["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"][0]["comand"] = []
    with pytest.raises(jsonschema.ValidationError, match="comand"):
        validate(misspelt)


@pytest.mark.parametrize(
    ("line", "store", "message"),
    [
        ("", "run.zarr", "would be lost"),
        ('volume_claim = "runs"', "/data/../run.zarr", "would be lost"),
        ("", "s3://key:secret@runs/a", "no credentials"),
        ("wrokers = 2", "s3://runs/a", 'Did you mean "workers"'),
        ('name = "My Run"', "s3://runs/a", "does not accept"),
        ('memory = "4GB"', "s3://runs/a", "4Gi"),
        ('include = ["none.csv"]', "s3://runs/a", "cannot be included"),
        ('env = {AWS_SECRET_ACCESS_KEY = "x"}', "s3://runs/a", "looks like a credential"),
        ('env = {PROXY = "http://me:pw@host"}', "s3://runs/a", "looks like a credential"),
    ],
)
def test_a_bad_cluster_file_or_store_is_refused(job, line, store, message):
    job.hurry()
    with pytest.raises(mc.InputError, match=message):
        mc.submit(job.model, store, n=100, cluster=cluster(job.folder, line))
    assert not list(job.folder.glob("*.yaml"))
