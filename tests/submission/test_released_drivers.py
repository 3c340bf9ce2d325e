"""The commands that version 1.0's `submit` wrote into scripts and manifests still drive their runs.

`tests/fixtures/submitted-1.0` is that version's output, with its paths and its host's name taken out. Never edit it.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mcdist as mc
from tests.fixtures import models
from tests.support import ROOT, bits, run

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(FIXTURES / "submitted-1.0", tmp_path, dirs_exist_ok=True)
    shutil.copy(FIXTURES / "models.py", tmp_path)
    return tmp_path


def assert_drives(words, store, **options):
    done = subprocess.run(words, cwd=store.parent, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    assert mc.load(store).status == "complete"
    assert bits(mc.load(store)) == bits(run(models.path, n=700, chunk_size=512))


@pytest.mark.slow
def test_the_driver_of_a_background_or_slurm_job(folder):
    words = [sys.executable, "-P", "-u", "-m", "mcdist", "drive", "-"]
    assert_drives(words, folder / "run.zarr", input=(folder / "background.json").read_text())


def test_the_driver_of_a_pod(folder):
    spec = folder / "mcdist-order.json"
    spec.write_text(json.dumps(json.loads(spec.read_text()) | {"store": "volume.zarr"}))
    assert_drives([Path(sys.executable).with_name("mcdist"), "drive", spec.name], folder / "volume.zarr")
