"""Where a model may come from, and noticing that it changed."""

import shutil
import subprocess
import sys
import textwrap

import numpy as np
import pytest

import mcdist as mc
from mcdist.model.loading import load_experiment, reference_to
from mcdist.paths import PACKAGE
from tests.support import HERE, assert_near, bits, cli, cli_json, contents, run

MODEL = '''
from pathlib import Path

import numpy as np

from helpers import scaled

SHIFT = float((Path(__file__).parent / "shift.txt").read_text())
LIMIT = 40.0


def model(rng, n):
    """The first wording."""
    import late
    x = scaled(rng.random(n)) + SHIFT + late.NOTHING
    return np.minimum(x, LIMIT)


def unrelated():
    return 1
'''


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "job.py").write_text(MODEL)
    (folder / "helpers.py").write_text("def scaled(x):\n    return 2 * x if x.max() < 9 else x\n")
    (folder / "late.py").write_text("NOTHING = 0\n")
    (folder / "shift.txt").write_text("3")
    return folder


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_file_with_neighbours_reaches_workers_that_cannot_see_it(project, client):
    assert not any(client.run(lambda: str(project) in sys.path).values())
    remote = run(f"{project}/job.py:model", n=1e5, workers=None, client=client)
    assert_near(remote.estimate(), 4)
    assert bits(remote) == bits(run(f"{project}/job.py:model", n=1e5))
    edit(project / "late.py", "0", "10")
    assert_near(run(f"{project}/job.py:model", n=1e5, workers=None, client=client).estimate(), 14)


def test_an_installed_package_reaches_workers_that_lack_it(tmp_path, client, monkeypatch):
    package = tmp_path / "site-packages" / "plant"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text("")
    (package / "parts.py").write_text("RATE = 2\n")
    (package / "models.py").write_text(
        "from .parts import RATE\n\ndef life(rng, n):\n    return RATE * rng.random(n)\n"
    )
    monkeypatch.syspath_prepend(package.parent)
    run("plant.models:life", tmp_path / "s", n=1e4, workers=None, client=client)
    assert_near(mc.refine(tmp_path / "s", n=1e5, client=client, progress=False).estimate(), 1)


def test_a_model_with_something_unpicklable_beside_it(tmp_path, client):
    (tmp_path / "locked.py").write_text(
        "import threading\nLOCK = threading.Lock()\n\n"
        "def model(rng, n):\n    with LOCK:\n        return rng.random(n)\n"
    )
    assert_near(run(f"{tmp_path}/locked.py:model", n=1e4, workers=None, client=client).estimate(), 0.5)


@pytest.mark.slow
def test_a_numba_model(tmp_path, client):
    (tmp_path / "compiled.py").write_text(
        textwrap.dedent("""
            import numba
            import numpy as np

            @numba.njit
            def model(rng, n, power=2):
                out = np.empty(n)
                for i in range(n):
                    out[i] = rng.random() ** power
                return out
        """)
    )
    result = run(f"{tmp_path}/compiled.py:model", tmp_path / "s", n=1e5, workers=None, client=client)
    assert_near(result.estimate(), 1 / 3)
    assert mc.verify(tmp_path / "s").bit_identical
    with pytest.raises(mc.InputError):
        run(f"{tmp_path}/compiled.py:model", n=1e4, method="sobol")


def notebook_cell(text):
    namespace = {"__name__": "__main__"}
    exec(textwrap.dedent(text), namespace)
    return namespace["model"]


def test_a_notebook_cell(tmp_path, client):
    cell = """
        CAP = 9
        def double(x):
            return (2 * x).clip(max=CAP)
        def model(rng, n):
            return double(rng.random(n))
    """
    run(notebook_cell(cell), tmp_path / "s", n=1e4, workers=None, client=client)
    with pytest.raises(mc.InputError, match=r"model=\.\.\."):
        mc.refine(tmp_path / "s", n=1e5, **HERE)
    with pytest.raises(mc.InputError, match="CAP"):
        mc.refine(tmp_path / "s", n=1e5, model=notebook_cell(cell.replace("9", "8")), **HERE)
    assert_near(mc.refine(tmp_path / "s", n=1e5, model=notebook_cell(cell), **HERE).estimate(), 1)


@pytest.mark.slow
def test_a_script_is_refined_from_the_command_line_and_after_its_own_edits(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import mcdist as mc\n\n@mc.experiment(bounds={'value': (0, 1)})\n"
        "def model(rng, n):\n    return rng.random(n)\n\n"
        "if __name__ == '__main__':\n    n = 1e3\n    print(mc.run(model, 's.zarr', n=n, seed=1, workers=0).n)\n"
    )
    for size, printed in (("1e3", "1000"), ("2e3", "2000")):
        edit(script, "1e3", size)
        assert subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True).strip() == printed
    assert cli_json("refine", tmp_path / "s.zarr", "-n", "3e3", "--workers", 0)["n"] == 3000
    edit(script, "if __name__ == '__main__':", "if True:")
    assert cli_json("refine", tmp_path / "s.zarr", "-n", "4e3", "--workers", 0)["n"] == 4000
    edit(script, "import mcdist as mc\n", "import mcdist as mc\nmc.run(lambda rng: rng.random(), n=10)\n")
    assert "__main__" in cli("refine", tmp_path / "s.zarr", "-n", "5e3", "--workers", 0, expect=2).stderr


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("job.py", "first wording", "second wording"),
        ("job.py", "np.minimum(x, LIMIT)", "np.minimum(  # capped\n        x, LIMIT,\n    )"),
        ("job.py", "return 1", "return 2"),
        ("helpers.py", "def scaled", "# a comment\ndef scaled"),
    ],
)
def test_comments_formatting_and_unreached_code_are_no_change(project, file, old, new):
    run(f"{project}/job.py:model", project / "s", n=1000)
    edit(project / file, old, new)
    assert mc.refine(project / "s", n=2000, **HERE).n == 2000


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("job.py", "40.0", "41.0", "LIMIT"),  # which the probe's samples never reach
        ("job.py", "+ SHIFT", "- SHIFT", "model"),
        ("helpers.py", "< 9", "< 8", "scaled in helpers.py"),
        ("late.py", "= 0", "= 0.0", "late.py"),
        ("shift.txt", "3", "3.000001", "data file"),
    ],
)
def test_a_changed_model_is_refused_unless_overridden(project, file, old, new, named):
    run(f"{project}/job.py:model", project / "s", n=1000)
    before = contents(project / "s")
    edit(project / file, old, new)
    with pytest.raises(mc.InputError, match=named):
        mc.refine(project / "s", n=2000, **HERE)
    assert contents(project / "s") == before
    result = mc.refine(project / "s", n=2000, allow_changes=True, **HERE)
    assert named in result.history[-1]["allowed_changes"][0]
    assert "allowed_changes" not in mc.refine(project / "s", n=3000, **HERE).history[-1]


def test_last_bit_differences_do_not_block_a_resume(tmp_path):
    nudge = np.zeros(1)

    def model(rng, n):
        return np.exp(rng.random(n)) * (1 + nudge[0])

    run(model, tmp_path / "s", n=1000)
    nudge[0] = 4e-16
    assert mc.refine(tmp_path / "s", n=2000, model=model, **HERE).n == 2000


def test_a_moved_project_finds_its_model_and_reading_needs_none(project, tmp_path):
    first = run(f"{project}/job.py:model", project / "s", n=1000)
    moved = shutil.move(project, tmp_path / "elsewhere")
    assert mc.refine(moved / "s", n=1000, **HERE).n == 1000
    (moved / "job.py").write_text("raise SystemExit('reading a store ran user code')")
    assert bits(mc.load(moved / "s")) == bits(mc.merge([moved / "s"], tmp_path / "merged")) == bits(first)


@pytest.mark.parametrize(
    ("text", "reference", "message"),
    [
        ("def model(rng, n): ...", "job.py:modle", 'Did you mean "model"'),
        ("def model(rng, n) ...", "job.py:model", "SyntaxError"),
        ("import absent_module", "job.py:model", "absent_module"),
        ("def a(rng, n): ...\ndef b(rng, n): ...", "job.py", "Name the model"),
        ("", "missing.py:model", "cannot be read"),
    ],
)
def test_a_model_that_cannot_be_loaded(tmp_path, text, reference, message):
    (tmp_path / "job.py").write_text(text)
    with pytest.raises(mc.InputError, match=message):
        run(f"{tmp_path}/{reference}", n=10)


def test_a_folder_whose_name_ends_like_the_examples_is_not_taken_for_it(tmp_path, monkeypatch):
    site = tmp_path / "batch_jobs" / "site-packages"
    shutil.copytree(PACKAGE, site / "mcdist", ignore=shutil.ignore_patterns("*.nb?"))
    (site / "pump.py").write_text("def life(rng, n):\n    return 1 / 0\n")
    script = "import pump; from mcdist.model.calls.faults import guarded; guarded('life', pump.life, None, 1)"
    errors = subprocess.run([sys.executable, "-c", script], cwd=site, capture_output=True, text=True).stderr
    shown = errors.partition("The model's traceback")[2]
    assert "pump.py" in shown and "faults.py" not in shown
    shutil.rmtree(site / "mcdist")
    monkeypatch.syspath_prepend(site)
    assert reference_to(load_experiment("pump:life")) == "pump:life"


def test_a_traceback_from_a_worker_shows_the_models_file_and_line(tmp_path, client):
    (tmp_path / "late.py").write_text(
        "def model(rng, n):\n    if (u := rng.random(n)).max() > 1 - 1e-6:\n        raise KeyError('far')\n    return u"
    )
    with pytest.raises(mc.ModelError, match=r"late.py\", line 3, in model\n +raise KeyError\('far'\)"):
        run(f"{tmp_path}/late.py:model", n=1e8, workers=None, client=client)
