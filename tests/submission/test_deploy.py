"""The files of deploy/, with their commands run outside any container."""

import json
import os
import shutil
import site
import subprocess
import sys

import pytest
import yaml

import mcdist as mc
from tests.submission.containers import environment, free_port, on_loopback, process_of, services, validate
from tests.support import ROOT, assert_near, bits, run

DEPLOY = ROOT / "deploy"


@pytest.mark.parametrize("path", sorted(DEPLOY.glob("kubernetes/*.yaml")), ids=lambda path: path.name)
def test_a_manifest_fits_the_operators_schema(path):
    validate(yaml.safe_load(path.read_text()))


@pytest.mark.slow
def test_the_compose_files_driver_runs_on_its_own_workers_and_on_the_dask_clusters(tmp_path):
    compose, port = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"], free_port()
    assert (DEPLOY / compose["driver"]["build"]["context"] / compose["driver"]["build"]["dockerfile"]).is_file()
    places = {"./job": str(DEPLOY / "job"), "data": str(tmp_path)}
    mounts = {volume.split(":")[1]: places[volume.split(":")[0]] for volume in compose["driver"]["volumes"]}
    words = [
        mounts[os.path.dirname(word)] + "/" + os.path.basename(word) if word[0] == "/" else word
        for word in compose["driver"]["command"]
    ]
    spec = yaml.safe_load((DEPLOY / "kubernetes/daskcluster.yaml").read_text())["spec"]
    provided = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-0"}
    expected = run(DEPLOY / "job/walk.toml")
    assert_near(expected.estimate(), 5.6235059224)
    for name, processes in {
        "compose": [(compose[part]["command"], environment({})) for part in ("scheduler", "worker")],
        "operator": [process_of(spec[part]["spec"]["containers"][0], provided) for part in ("scheduler", "worker")],
    }.items():
        with services(processes, port, tmp_path / name):
            for each in (compose["scheduler"]["healthcheck"]["test"][1:], words):
                subprocess.run(on_loopback(each, port), env=environment({}), check=True, timeout=200)
        assert bits(mc.load(tmp_path / "walk.zarr")) == bits(expected)
        shutil.rmtree(tmp_path / "walk.zarr")


@pytest.mark.slow
def test_the_dockerfile_installs_a_working_command(tmp_path):
    """In a new environment that borrows this one's libraries, so that no registry is needed. No user is added."""
    source, env = tmp_path / "src", tmp_path / "env"
    source.mkdir()
    subprocess.run([sys.executable, "-m", "venv", env], check=True)
    (next(env.glob("lib/*/site-packages")) / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    offline = {
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",
        "PIP_NO_COMPILE": "0",
    }  # pip reads the last two inverted
    variables = os.environ | offline | {"PATH": f"{env}/bin{os.pathsep}{os.environ['PATH']}"}
    lines = [line.partition(" ")[::2] for line in (DEPLOY / "Dockerfile").read_text().splitlines()]
    for instruction, rest in lines:
        if instruction == "COPY":
            *names, target = rest.split()
            for name in names:
                (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
        elif instruction == "RUN" and not rest.startswith("useradd"):
            subprocess.run(rest, shell=True, cwd=source, env=variables, check=True)
    program, *words = json.loads(dict(lines)["CMD"])
    assert "submit" in subprocess.check_output([env / "bin" / program, *words], cwd=tmp_path, text=True)
    assert list(env.glob("lib/*/site-packages/mcdist/submission/detached_driver.py"))
