"""The command as a shell sees it: output, exit codes and messages."""

import csv
import io
import json
import os
import pty
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

import mcdist as mc
from mcdist.cli import examples
from mcdist.cli.commands import app
from mcdist.invocation import worded
from tests.support import JOBS, cli, cli_json, command, run

WALK = f"{JOBS}/expectations.py:walk_max"


def test_a_runs_life_from_the_shell(tmp_path):
    store = tmp_path / "walk.zarr"
    done = cli("run", WALK, "--store", store, "-n", "10_000", "-p", "steps=1e1", "--workers", 0, "--json")
    document = json.loads(done.stdout)
    assert document["seed"] in done.stderr
    assert {key: document[key] for key in ("experiment", "status", "method", "n")} == {
        "experiment": "walk_max",
        "status": "complete",
        "method": "plain",
        "n": 10_000,
    }
    (estimate,) = document["estimates"]
    assert (estimate["name"], estimate["params"], estimate["interval"]) == ("value", {"steps": 10}, "student")
    assert cli_json("show", store)["estimates"] == document["estimates"]
    assert cli_json("refine", store, "--rtol", "0.005", "--workers", 0)["n"] > 10_000
    assert "bit for bit" in cli("verify", store).stdout
    assert "count once" in cli("merge", store, store, "-o", tmp_path / "both").stderr
    bound = cli_json("show", store, "--level", "0.99", "--side", "upper")["estimates"][0]
    assert bound["ci"][0] is None and bound["level"] == 0.99


def test_exit_codes_and_clean_standard_output(tmp_path):
    (tmp_path / "m.py").write_text(
        "def noisy(rng, n):\n    print('chatter')\n    return rng.random(n)\n\n"
        "def broken(rng, n):\n    x = rng.random(n)\n"
        "    if x.min() < 1e-6:\n        raise KeyError('pump')\n    return x\n"
    )
    common = ("--seed", 1, "--workers", 0)
    short = cli_json("run", "m.py:noisy", "--rtol", "1e-9", "--max-n", 100, *common, expect=3, cwd=tmp_path)
    assert short["status"] == "budget-exhausted"
    failed = cli("run", "m.py:broken", "-n", "1e8", "--store", "s", *common, expect=1, cwd=tmp_path)
    assert "raise KeyError('pump')" in failed.stderr and failed.stderr.count("mcdist: ") == 1
    again = re.search(r"mcdist (verify s --chunk \d+)", failed.stderr)[1]
    assert "KeyError" in cli(*again.split(), expect=1, cwd=tmp_path).stderr
    assert "whole number" in cli("run", "m.py:noisy", "-n", "lots", expect=2, cwd=tmp_path).stderr


def test_sweeps_events_and_csv_that_stays_text(tmp_path):
    (tmp_path / "m.py").write_text("def model(rng, n, k=1, tag='a'):\n    return k * rng.random(n)\n")
    words = ("--sweep", "k=1,2", "--exceeds", "0.5,0.9", "-p", "tag==SUM(A1)", "-n", 1000, "--workers", 0, "--csv")
    rows = list(csv.DictReader(io.StringIO(cli("run", tmp_path / "m.py", *words).stdout)))
    assert [(row["k"], row["exceeds"]) for row in rows] == [("1", "0.5"), ("1", "0.9"), ("2", "0.5"), ("2", "0.9")]
    assert rows[0]["tag"] == "'=SUM(A1)" and 0.68 < float(rows[2]["value"]) < 0.82


def test_dry_run_and_compare_store_nothing(tmp_path):
    words = ("--rtol", "1e-3", "--seed", 1, "--workers", 0, "-p", "steps=5")
    assert cli_json("run", WALK, "--store", tmp_path / "s", "--dry-run", *words)["projected_n"] > 1e6
    assert "sobol *" in cli("compare", WALK, *words).stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_terminal_gets_a_live_display_and_a_log_gets_plain_lines():
    words = command("run", WALK, "-n", "1e12", "--seed", 1, "--workers", 0, "--max-time")
    reader, writer = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    with (
        subprocess.Popen([*words, "2"], stdout=subprocess.DEVNULL, stderr=writer, env=environment) as live,
        subprocess.Popen([*words, "6"], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as logged,
    ):
        os.close(writer)
        screen = b""
        with pytest.raises(OSError):  # which is how a closed terminal ends
            while chunk := os.read(reader, 4096):
                screen += chunk
            raise OSError
        log = logged.stderr.read()
    os.close(reader)
    assert live.returncode == logged.returncode == 3
    for text in (screen.decode(), log):
        assert re.search(r"value = 5\.\d+ ± 0\.\d+, 95% \[", text) and re.search(r"/s on 1 worker, .* left", text)
    assert "\x1b" in screen.decode() and "\x1b" not in log and log.count("\n") <= 2


@pytest.mark.parametrize("name", app.commands)
def test_every_help_has_an_example(name):
    assert f"mcdist {name}" in CliRunner().invoke(app, [name, "--help"]).output.partition("Example:")[2]


def test_help_and_show_import_nothing_heavy(tmp_path):
    run(WALK, tmp_path / "s", n=100)
    for words, unwanted in ((["--help"], "numpy"), (["show", tmp_path / "s"], "distributed dask scipy.stats rich")):
        log = subprocess.run([sys.executable, "-X", "importtime", *command(*words)[1:]], capture_output=True, text=True)
        assert not {line.rpartition("|")[2].strip() for line in log.stderr.splitlines()} & set(unwanted.split())


@pytest.mark.slow
def test_examples_are_listed_copied_and_run(tmp_path):
    assert "bridge" in cli("examples").stdout
    ran = cli_json("examples", "bridge", "--run", "--copy", "mine", "-n", 1000, "--workers", 0, cwd=tmp_path)
    assert ran["n"] == 1000 and (tmp_path / "mine" / "expectations.py").exists()
    (tmp_path / "mine" / "expectations.py").write_text("my own work")
    assert "nothing was copied" in cli("examples", "--copy", "mine", expect=2, cwd=tmp_path).stderr
    assert 'Did you mean "bridge"' in cli("examples", "brigde", expect=2).stderr


def test_every_rare_example_knows_its_event():
    rare = [each for each in examples.catalogue() if each.file.stem == "rare_events"]
    assert len(rare) > 8 and all(each.flags.keys() & {"exceeds", "below"} for each in rare)


def test_an_example_runs_by_the_method_that_gives_the_answer_it_quotes():
    found = {example.name: example for example in examples.catalogue()}
    assert "multilevel:final_price" not in found  # a helper, whose parameters have no defaults
    assert found["clinic:clinic"].flags == {"n": "400"}
    assert found["sensitivity:ishigami"].flags == {"method": "sensitivity", "atol": "0.005"}
    result = examples.run(found["multilevel:asian_call"], JOBS, {"rtol": 0.02, "seed": 1, "workers": 0})
    assert result.method == "multilevel" and result.to_dict()["target"]["atol"] is None
    estimate = result.estimate()
    assert abs(estimate.value - 5.54681863) < 4.5 * estimate.stderr + estimate.details["bias"]


def test_python_is_offered_its_own_keywords():
    with pytest.raises(mc.InputError, match='Did you mean "workers"'):
        mc.project(WALK, n=10, worker=0)
    assert worded("Give --scheduler, or --scheduler-file F.") == "Give client=, or --scheduler-file F."
