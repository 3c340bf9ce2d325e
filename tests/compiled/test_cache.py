"""The cache of machine code, in real processes."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

DRAW = """
import numpy as np
from mcdist.compiled import compiling, inputs
inputs.transpose.call(np.arange(6.0).reshape(2, 3), out := np.empty((3, 2)))
assert out.tolist() == [[0, 3], [1, 4], [2, 5]]
print(compiling.cache_folder(), "loaded" if inputs.transpose._loaded else "compiled")
"""


@pytest.fixture
def start(tmp_path):
    """Starts a process on a copy of the package in whose folder no cache can be made, not even by root."""
    shutil.copytree(ROOT / "mcdist", tmp_path / "mcdist", ignore=shutil.ignore_patterns("__pycache__"))
    (blocked := tmp_path / "mcdist" / "compiled" / "__pycache__").touch()
    (tmp_path / "tmp").mkdir()
    usual = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def start(has_home=True, has_temporary=True):
        places = {"XDG_CACHE_HOME": str(tmp_path / "home" if has_home else blocked), "TMPDIR": str(tmp_path / "tmp")}
        if not has_temporary:
            (tmp_path / "tmp" / f"mcdist-cache-{os.getuid()}").chmod(0o777)
        return subprocess.Popen([sys.executable, "-c", DRAW], cwd=tmp_path, env=usual | places, stdout=-1, text=True)

    return start


def said(process):
    words = process.communicate(timeout=200)[0].split()
    assert process.returncode == 0
    return words


@pytest.mark.slow
def test_processes_that_start_together_leave_a_sound_cache_which_mends_itself(start, tmp_path):
    (folder,) = {said(process)[0] for process in [start() for _ in range(4)]}
    assert folder.startswith(str(tmp_path / "home"))
    assert said(start()) == [folder, "loaded"]
    for path in (tmp_path / "home").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert [said(start())[1] for _ in range(2)] == ["compiled", "loaded"]


def test_with_no_home_it_caches_only_where_others_cannot_write(start, tmp_path):
    assert said(start(has_home=False))[0].startswith(str(tmp_path / "tmp"))
    assert said(start(has_home=False))[1] == "loaded"
    assert said(start(has_home=False, has_temporary=False)) == ["None", "compiled"]
