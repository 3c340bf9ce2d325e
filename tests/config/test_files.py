"""Job files and tables of points, as people really save them."""

import pytest

import mcdist as mc
from tests.support import HERE, bits, run

MODEL = (
    "def model(rng, n, rate=1.0, count=1, site='x', hedged=False):\n    return rate * count * rng.random(n) + hedged\n"
)
JOB = '# A déjà-vu job\nmodel = "code/m.py:model"\nn = 1e3\nseed = 7\nsweep = "points.csv"\n\n[params]\nhedged = true\n'
POINTS = [{"rate": 0.5, "count": 1200, "site": "Orléans"}, {"rate": -1.25, "count": 3, "site": "007"}]
CLEAN = "rate,count,site\n0.5,1200,Orléans\n-1.25,3,007\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "m.py").write_text(MODEL)
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "points.csv").write_text(CLEAN)
    return tmp_path


def expected(folder):
    return bits(run(f"{folder}/code/m.py:model", n=1000, seed=7, sweep=POINTS, params={"hedged": True}))


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("cp1252"),
        "rate;count;site\r\n0,5;1\u202f200;Orléans\r\n-1,25;3;007\r\n".encode("utf-8-sig"),
        "sep=;\nRate;Count;Site\n50 %;1.200;Orléans\n−1,25;3;007\n".encode(),
        'Scénarios 2026,,\n,,\nrate, count, site\n"0,5",1200,Orléans\n\n"-1,25",3,007\n,,\n'.encode(),
        ',rate,count,site\n0,5E-01,"1,200",Orléans\n1,-1.25,3.0,007\n'.encode(),
    ],
)
def test_a_table_reads_like_a_clean_one(folder, saved):
    (folder / "points.csv").write_bytes(saved)
    assert bits(mc.run(folder / "job.toml", **HERE)) == expected(folder)


def test_a_single_column_of_decimal_commas(folder):
    (folder / "points.csv").write_text("rate\n0,5\n2\n")
    assert [each.params["rate"] for each in mc.run(folder / "job.toml", **HERE).estimates] == [0.5, 2]


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (b"rate;count\n1,200;3\n", r"line 2: 1,200 is ambiguous"),
        (b"rate;count\n1.200;3\n", r"line 2: 1.200 is ambiguous"),
        (b"rate;count\n0,5;3\n0.25;4\n", "mixes decimal marks"),
        (b"rate,count\n0,5,3\n", "line 2: a cell has no column name"),
        (b"rate,count\n0.5,\n", 'line 2: "count" is empty'),
        (b"rate,cuont\n0.5,1\n", 'Did you mean "count"'),
        (b"rate,rate\n1,2\n", "appears twice"),
        (b"rate\n#N/A\n2\n", "is a number"),
        (b"rate\nfast\n", "line 2: .* is a number"),
        (b"rate\n", "holds no points"),
        (CLEAN.replace("Orléans", "Москва").encode("cp1251"), "Save it as UTF-8"),
        (CLEAN.replace("Orléans", "뚱뷕뻠").encode("cp949"), "Save it as UTF-8"),
        (CLEAN.encode("cp850"), "Save it as UTF-8"),
        (CLEAN.encode("mac-roman"), "Save it as UTF-8"),
        (b"PK\x03\x04rest", "workbook"),
        pytest.param(b"rate\n" + b"1\n" * 9_000_000, "over the limit", id="too large"),
    ],
)
def test_an_ambiguous_table_is_refused_by_line_and_value(folder, saved, message):
    (folder / "points.csv").write_bytes(saved)
    with pytest.raises(mc.InputError, match=message):
        mc.run(folder / "job.toml", **HERE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_job_and_model_files_saved_on_windows(folder, encoding):
    clean = expected(folder)
    (folder / "job.toml").write_bytes(
        JOB.replace('"code/m.py:model"', r"'code\m.py:model'").replace("\n", "\r\n").encode(encoding)
    )
    (folder / "code" / "m.py").write_bytes(MODEL.replace("\n", "\r\n").encode(encoding))
    assert bits(mc.run(folder / "job.toml", **HERE)) == clean


def test_arguments_override_the_file(folder):
    (folder / "job.toml").write_text(
        'model = "code/m.py:model"\nstore = "out.zarr"\nrtol = 1e-9\nmax-n = 1e6\nworkers = 0\n'
        "[params]\ncount = 2\nsite = 'a'\n[sweep]\nrate = [1, 2]\nhedged = [true, false]\n"
    )
    result = mc.run(folder / "job.toml", n=10, params={"site": "b", "rate": 3}, progress=False)
    assert result.status == "complete" and (folder / "out.zarr").is_dir()
    assert [each.params for each in result.estimates] == [
        {"rate": 3, "count": 2, "site": "b", "hedged": hedged} for hedged in (True, False)
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rtoll = 0.1", 'Did you mean "rtol"'),
        ("rtol = 0,1", r"line 2.*rtol = 0,1.*decimal point"),
        ('rtol = "0,1"', "rtol must be a positive number"),
        ("method = “sobol”", "straight quotes"),
        ('store = "C:\\Users\\me"', "single quotes"),
        ("params = 3", "must be a table"),
        ("n = 10\n[params]\nrat = 1", 'Did you mean "rate"'),
        ('n = 10\n[params]\nrate = "0,5"', "is a number"),
    ],
)
def test_a_wrong_job_file_names_its_fault(folder, line, message):
    (folder / "job.toml").write_text(f'model = "code/m.py:model"\n{line}\n')
    with pytest.raises(mc.InputError, match=message):
        mc.run(folder / "job.toml", **HERE)
