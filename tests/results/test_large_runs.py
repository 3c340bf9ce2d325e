"""Runs with too many estimates to list: their summary, the ways to select among them, and their report."""

import csv
import io
import json
import re
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

import mcdist as mc
from mcdist import invocation
from mcdist.cli.commands import app
from mcdist.results.run import view_of
from mcdist.results.table import grouping
from mcdist.results.table.selection import Selection
from tests.results.pages import Page, flowing
from tests.support import cli, run


def wide(rng, n, a=1, tag="p"):
    z = rng.standard_normal((30, n))
    outputs = {f"y{i}": a * i + z[i] for i in range(30)}
    return outputs | {"y28": outputs["y28"] * (a != 17), "y29": np.maximum(z[29] - 2.7, 0) if a == 20 else z[29]}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "my run.zarr"
    run(wide, path, n=2000, sweep={"a": range(1, 21), "tag": ["p", "q r"]})
    return path


@pytest.fixture
def show(monkeypatch):
    monkeypatch.setattr(invocation, "on_command_line", True)
    monkeypatch.setattr("gc.disable", lambda: None)
    return lambda *words: CliRunner().invoke(app, ["show", *map(str, words)], catch_exceptions=False).stdout


def test_the_summary_gives_each_range_and_counts_every_warning(store, show):
    text, result = show(store), mc.load(store)
    assert len(text.splitlines()) < 60 and "a: 20 values from 1 to 20; tag: p, q r." in flowing(text)
    least, greatest = re.search(r"(?m)^y7 +(\S+) +a=1 tag=p +(\S+) +a=20 tag=p", text).groups()
    assert [float(least), float(greatest)] == pytest.approx(
        [result.estimate("y7", a=a, tag="p").value for a in (1, 20)], abs=1e-3
    )
    assert "Warning no-variation (y28, at 2 of 40 points, first at a=17, tag=p)" in flowing(text)
    assert "Warning few-hits (y29, at 2 of 40 points, first at a=20, tag=p)" in flowing(text)
    assert "to_pandas()" not in text


def test_the_commands_that_the_summary_offers_work(store, show):
    offered = [shlex.split(line)[2:] for line in show(store).splitlines() if line.startswith("  mcdist show")]
    assert [len(re.findall(r" y\d+  ", show(*words))) for words in offered] == [1200, 40, 30]


def test_programs_get_everything_unless_they_select(store, show):
    everything = json.loads(show(store, "--json"))["estimates"]
    assert len(everything) == len(show(store, "--csv").splitlines()) - 1 == 1200
    chosen = json.loads(show(store, "--json", "--outputs", "y3,y4,y28", "-p", "tag=q r"))["estimates"]
    names = ("y3", "y4", "y28")
    assert chosen == [item for item in everything if item["name"] in names and item["params"]["tag"] == "q r"]
    (row,) = csv.DictReader(io.StringIO(show(store, "--csv", "--outputs", "y1", "-p", "a=2.0", "-p", "tag=p")))
    assert (row["name"], row["a"]) == ("y1", "2")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--outputs", "y1,y129"], 'There is no estimate "y129". Did you mean "y29"'),
        (["--outputs", "loss"], "The choices are: y0, y1, .* and 18 more"),
        (["-p", "tga=p"], 'no parameter "tga". Did you mean "tag"'),
        (["-p", "a=99"], "No point has a=99. Its values are: 1, 2, .* and 8 more"),
        (["-p", "a"], "not of the form NAME=VALUE"),
    ],
)
def test_a_bad_selection_says_what_there_is(store, show, words, message):
    with pytest.raises(mc.InputError, match=message):
        show(store, *words)


def test_run_prints_the_summary_too(tmp_path):
    (tmp_path / "m.py").write_text("def model(rng, n, a=1):\n    return a * rng.random(n)\n")
    words = ("m.py", "--sweep", "a=1:250:1", "-n", 50, "--workers", 0, "--store", "s")
    text = cli("run", *words, cwd=tmp_path).stdout
    assert len(text.splitlines()) < 25 and "mcdist show s --all" in text and re.search(r"(?m)^250 +value ", text)


def test_no_kind_of_failure_is_hidden_behind_many_of_another():
    def model(rng, n, a=1):
        if a > 12:
            raise (ZeroDivisionError if a == 30 else KeyError)(chr(ord("a") + a))
        return rng.random(n)

    with pytest.raises(mc.ModelError) as caught:
        run(model, rtol=1e-9, max_n=100, sweep={"a": range(1, 31)}, chunk_size=64)
    text = flowing(caught.value.run)
    assert "Of 30 points, 18 failed, 12 fell short of the target." in text and "raised ZeroDivisionError" in text
    assert re.findall(r"and (\d+) more of that kind", text) == ["16", "11"]


def test_a_long_fan_is_a_short_table_and_all_lists_it(tmp_path, show):
    def model(rng, n):
        return {"path": rng.random((n, 252)) + np.arange(252), "other": rng.random(n)}

    run(model, tmp_path / "s", n=1000, quantiles=[0.05, 0.25, 0.5, 0.75, 0.95])
    text = show(tmp_path / "s", "--outputs", "path")
    assert len(text.splitlines()) < 30 and "other" not in text and text.endswith("--outputs path --all\n")
    cells = re.findall(r"(?m)^path\[126\] .*", text)[-1].split()[1:6]
    assert list(map(float, cells)) == pytest.approx([126.05, 126.25, 126.5, 126.75, 126.95], abs=0.08)
    assert len(re.findall(r"(?m)^path\S*\[\d+\]", show(tmp_path / "s", "--all"))) == 6 * 252


def test_the_report_of_a_large_run_stays_small(store, tmp_path):
    page = Page.of(mc.load(store), tmp_path)
    assert len(page.source) < 1e6 and page.source.count("<tr>") < 50 and len(page.links) <= 24
    assert "left out: 18" in page.text and "few-hits (y29, at 2 of 40 points" in page.text


def mixed(rng, n, a=0):
    x = rng.random((n, 9))
    outputs = {f"y{i}": x[:, i] ** (i + 1) for i in range(4)} | {"pair": x[:, :2], "u": x[:, 4], "v": x[:, 5] + a}
    return outputs | {"flag": x[:, 6] < 0.5, "late": x[:, 7] * (a != 3), "w": x[:, 8], "z": x[:, 0] + x[:, 1]}


def fields(view):
    return [estimate.to_dict() for _, found in view.shown() for estimate in found]


@pytest.mark.parametrize(
    "settings",
    [{"method": name} for name in ("plain", "antithetic", "lhs", "stratified", "sobol")]
    + [{"exceeds": 0.4}, {"chunk_size": 256}],
    ids=str,
)
def test_estimating_outputs_in_groups_changes_nothing(settings, monkeypatch):
    view, groups, split = view_of(run(mixed, n=2048, sweep={"a": range(5)}, **settings)), [], grouping._split
    monkeypatch.setattr(grouping, "_split", lambda *arguments: groups.append(arguments) or split(*arguments))
    assert fields(Selection(view)) == fields(view) and groups


def test_a_group_does_not_hide_dependent_rows_that_one_output_alone_shows(monkeypatch):
    view = view_of(run(lambda rng, n: {f"y{i}": rng.random(n) for i in range(40)}, n=1024, chunk_size=64))
    # Here several outputs fail alone, and none in an array, whose elements share the rate of false alarms.
    monkeypatch.setattr("mcdist.stats.diagnostics.variance_limit", lambda _, rate: 1.2 if rate > 5e-7 else 1e9)
    assert any(estimate.warnings for estimate in view.estimates_at(0)) and fields(Selection(view)) == fields(view)
