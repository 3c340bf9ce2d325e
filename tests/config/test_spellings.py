"""Sizes, times, ranges, paths and tables of points, as people write them."""

import datetime
import json
from decimal import Decimal

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcdist as mc
from mcdist.config.quantities import duration, expand_range, proportion, sample_count
from tests.support import HERE, bits, cli, cli_json, run

quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)
MODEL = "def call(rng, n, strike=100.0, vol=0.2, kind='call'):\n    return strike * vol * rng.random(n)\n"
POINTS = [{"scenario": "calme", "strike": 90.5, "vol": 0.1}, {"scenario": "agité", "strike": 110.5, "vol": 0.3}]


@pytest.fixture
def call(tmp_path):
    (tmp_path / "option.py").write_text(MODEL)
    return f"{tmp_path}/option.py:call"


@quick
@given(st.integers(0, 30), st.integers(0, 23), st.integers(0, 59), st.integers(1, 59))
def test_every_spelling_of_a_time_agrees(days, hours, minutes, seconds):
    spellings = (
        f"{days}-{hours:02}:{minutes:02}:{seconds:02}",
        f"{24 * days + hours}:{minutes:02}:{seconds:02}",
        f"{days}d{hours}h{minutes}m{seconds}s",
        f"{days} days {hours} H {minutes} min {seconds} sec",
    )
    expected = datetime.timedelta(days, seconds, minutes=minutes, hours=hours).total_seconds()
    assert {duration("t", text) for text in spellings} == {expected}


@quick
@given(st.integers(-500, 500), st.integers(0, 40), st.integers(-30, 30).filter(bool), st.integers(0, 4))
def test_a_range_includes_its_stop_and_has_the_values_that_one_would_write(start, count, step, decimals):
    written = [Decimal(start + i * step).scaleb(-decimals) for i in range(count + 1)]
    values = expand_range("x", f"{written[0]}:{written[-1]}:{Decimal(step).scaleb(-decimals)}")
    assert list(map(float, values)) == list(map(float, written))


@quick
@given(st.text("0123456789.:-%eEkMhms d", max_size=12))
def test_any_other_text_is_read_or_refused_cleanly(text):
    for parse in (duration, proportion, sample_count, expand_range):
        try:
            assert parse("x", text) is None or parse("x", f" {text} ") is not None
        except mc.InputError as error:
            assert "x" in str(error)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_time": "1:30"}, "Write 1h30m or 1m30s"),
        ({"atol": "1%"}, "use rtol="),
        ({"sweep": {"strike": "3:1:1"}}, "never gets from 3 to 1"),
        ({"sweep": {"strike": "0:1:1e-9"}}, "over 100,000 values"),
        ({"generator": "nunpy"}, 'Did you mean "numpy"'),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(call, settings, message):
    with pytest.raises(mc.InputError, match=message):
        run(call, n=10, **settings)


def test_the_command_line_takes_them_all_and_a_tilde_in_every_path(call, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "job.toml").write_text('model = "~/option.py:call"\nmethod = "PLAIN"\nmax_time = "1h30m"\n')
    flags = ("-n", "2k", "--rtol", "5%", "--level", "99.9%", "--sweep", "vol=1.1:1.3:0.1,2", "--workers", 0)
    found = cli_json("run", "~/job.toml", "--store", "~/s", *flags)
    assert [estimate["params"]["vol"] for estimate in found["estimates"]] == [1.1, 1.2, 1.3, 2]
    assert [found["target"][key] for key in ("n", "rtol", "level", "max_time")] == [2000, 0.05, 0.999, 5400]
    (tmp_path / "points.csv").write_text("vol\n0.5\n")
    stored = mc.refine("~/s", sweep="~/points.csv", model="~/option.py:call", **HERE)
    stored.to_csv("~/out.csv")
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 6
    assert "those are TOML" in cli("run", "job.yaml", expect=2).stderr


def workbook(path, rows, **more):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    for name, content in ({"points": rows} | more).items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


def tables(folder):
    frame = pd.DataFrame(POINTS)
    (folder / "fr.csv").write_bytes(
        "scenario;strike;vol\r\ncalme;90,5;0,1\r\nagité;110,5;0,3\r\nTotal;201;\r\n".encode("cp1252")
    )
    rows = [[None, "Scénarios"], [], *([None, *row] for row in [list(frame), *frame.to_numpy().tolist()])]
    yield from (folder / "fr.csv", frame, pd.concat([frame, frame.sum().to_frame("Total").T]))
    yield workbook(folder / "points.xlsx", [*rows, [None, "Grand total", "=SUM(C4:C5)", "=SUM(D4:D5)"]])


def test_every_kind_of_table_gives_the_same_labelled_points_and_no_total(call, tmp_path):
    expected = bits(run(call, n=100, sweep=POINTS))
    assert len(expected) == 2
    for table in tables(tmp_path):
        assert bits(run(call, n=100, sweep=table)) == expected


def test_labels_reach_every_output_and_never_the_model_or_its_streams(call, tmp_path):
    found = run(call, tmp_path / "s", n=100, sweep=POINTS, independent=True)
    bare = run(call, n=100, sweep=[{"strike": 90.5, "vol": 0.1}], independent=True)
    assert found.estimate(scenario="calme").value == bare.estimate().value
    stored = mc.refine(tmp_path / "s", sweep=[{"scenario": "=1+1", "strike": 1, "vol": 1}], **HERE)
    stored.report(tmp_path / "report.html")
    views = (str(stored), stored.to_csv(), json.dumps(stored.to_dict(), ensure_ascii=False), str(stored.to_xarray()))
    assert all("agité" in text for text in (*views, (tmp_path / "report.html").read_text()))
    assert "'=1+1" in stored.to_csv() and len(stored.estimates) == 3


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("strik,vol\n90,0.1\n", 'Did you mean "strike"'),
        ("strike,volatility\n90,0.1\n", 'Did you mean "vol"'),
        ("strike,vol (%)\n90,10\n", 'Did you mean "vol"'),
        ("strike,kinds\n90,put\n", 'Did you mean "kind"'),
        ("strike,sigma\n90,0.1\n100,0.2\n", 'no parameter "sigma"'),
        ("strike,sigma\n90,1\n90,2\n", 'no parameter "sigma"'),
        ("scenario\ncalm\n", 'no parameter "scenario"'),
        ("id,strike\n1,90\n2,90\n", 2),
        ("year,strike\n2025,90\n2026,100\n", 2),
        ("kind,strike\ncall,90\nput,100\ntotal,95\n", 3),
        ("kind,strike\ncall,90\nput,100\ntotal,190\n", 2),
        ("strike,vol\n90,0.1\n100,0.2\nTotal,0.3\n", 2),
        (",strike\na,90\nb,100\nTotal,190\n", 2),
        ("name,strike\na,1\nb,2\nc,4\n,7\n", 3),
        ("name,strike\na,1\nTotal loss,2\n", 2),
        ("name,strike,vol\na,1,0\nb,0,1\nboth,1,1\n", 3),
        ("name,strike,vol\na,100,0.1\nb,90,0.4\nTotal cost,190,0.5\n", 2),
        ("name,strike,vol\na,100,0.1\nb,90,0.4\n,190,0.5\n", 2),
        ("kind,strike,vol\ncall,100,0.1\nput,90,0.4\nTotal,190,0.25\n", 2),
        ("kind,strike,vol\nnet,1,0\ngross,2,0\ntotal,5,0\n", 3),
        ("kind,strike,vol\nmax,1,0.1\nmin,1,0.2\nsum,2,0.7\n", 3),
        ("kind,strike\na,1\nb,2\nc,3\nall,6\n", 4),
        ("kind,vol\nN,1.4\nS,2.4\nE,1.4\nTotal,5.3\n", 3),
        ("vol,strike (base case)\n0.1,120\n0.2,90\n", 'Did you mean "strike"'),
        ("strike,sigma\n90,0.1\n100,n/a\n", 'no parameter "sigma"'),
        ("vol,Exercise price\n0.1,$120.5\n0.2,$90.5\n", 'no parameter "Exercise price"'),
        ("strike,type\n90,put\n100,call\n", 'Did you mean "kind"'),
        ("strike,type\n90,put\n90,digital\n", 'no parameter "type"'),
        ("#,strike,vol\n1,90,0.1\n2,100,0.1\n", 2),
        ("# strike,vol\n90,0.1\n# 95,0.1\n100,0.1\n", 2),
        ("# strike, vol\nstrike\n90\n", 1),
    ],
)
def test_a_column_or_a_row_is_told_for_what_it_is(call, tmp_path, text, outcome):
    (tmp_path / "points.csv").write_text(text)
    if isinstance(outcome, str):
        with pytest.raises(mc.InputError, match=outcome):
            run(call, n=10, sweep=tmp_path / "points.csv")
    else:
        assert len(run(call, n=10, sweep=tmp_path / "points.csv").estimates) == outcome


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("scenario,strike\n#1,90\nbase,100\n", "makes a comment of line 2"),
        ("kind,strike\nTotal,190\ncall,90\nput,100\n", "line 2 is run as a point"),
        ("region,strike\nnorth,90\nsouth,100\n", "only a label. Not swept: vol, kind"),
    ],
)
def test_a_doubtful_row_or_column_gets_a_notice(call, tmp_path, capsys, text, notice):
    (tmp_path / "points.csv").write_text(text)
    run(call, n=10, sweep=tmp_path / "points.csv")
    assert notice in capsys.readouterr().err


@pytest.mark.parametrize("index", ["strike", "scenario", ["scenario", "vol"]])
def test_a_frames_named_index_counts_as_a_column(call, index):
    found, expected = (run(call, n=10, sweep=sweep) for sweep in (pd.DataFrame(POINTS).set_index(index), POINTS))
    assert found.estimate(scenario="agité").value == expected.estimate(strike=110.5).value


def test_a_label_can_pick_the_baseline(call):
    found = run(call, n=100, sweep=POINTS, baseline={"scenario": "calme"})
    assert bits(found) == bits(run(call, n=100, sweep=POINTS, baseline={"strike": 90.5, "vol": 0.1}))
    assert "default" not in str(found.refine(sweep={"strike": [1], "vol": [1]}))
    with pytest.raises(mc.InputError, match="0 points of the sweep have scenario"):
        run(call, n=100, sweep=POINTS, baseline={"scenario": "calm"})


def test_a_workbook_that_cannot_be_read_says_why(call, tmp_path):
    (tmp_path / "broken.xlsx").write_bytes(workbook(tmp_path / "a.xlsx", [["vol"], [1]]).read_bytes()[:900])
    for table, message in (
        (tmp_path / "broken.xlsx", "not a readable .xlsx"),
        (workbook(tmp_path / "b.xlsx", [["vol"], ["=1/4"]]), "line 2: the formula =1/4 has no saved value"),
        (workbook(tmp_path / "c.xlsx", [["vol"], [1]], old=[["vol"], [2]]), 'both "points" and "old"'),
    ):
        with pytest.raises(mc.InputError, match=message):
            run(call, n=10, sweep=table)
