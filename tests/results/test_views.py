"""Tables, exports, plots and the report."""

import html
import re
import shlex
import shutil
import sys

import numpy as np
import pytest

import mcdist as mc
from mcdist.stats.estimate import rounded
from tests.support import HERE, JOBS, bits, cli, run

HOSTILE = '</pre><script>alert("$x^$")</script>'


def model(rng, n, scale=1.0, label="a"):
    z = rng.standard_normal(n)
    return {"value": scale * z, "curve": z[:, None] + np.arange(30), HOSTILE: np.exp(5 * z)}


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((5.623149, 0.004712, 5.61391, 5.63238), ("5.6231", "0.0047", "[5.6139, 5.6324]")),
        ((1e9 + 0.123456, 0.0996, 1e9 - 0.07, 1e9 + 0.32), ("1000000000.12", "0.10", "[999999999.93, 1000000000.32]")),
        ((5.2196e-10, 2.61e-12, 5.168e-10, 5.271e-10), ("5.220e-10", "2.6e-12", "[5.168e-10, 5.271e-10]")),
        ((2183.0, 361.0, 1475.2, 2891.0), ("2180", "360", "[1480, 2890]")),
        ((0.0, 0.0, 0.0, 3.688e-4), ("0", "?", "[0, 3.7e-04]")),
        ((0.1, 0.0, 0.1, 0.1), ("0.1", "0", "[0.1, 0.1]")),
    ],
)
def test_digits_follow_the_error(numbers, text):
    assert rounded(*numbers) == text


@pytest.fixture(scope="module")
def swept():
    return run(model, n=20_000, sweep={"scale": [1, 2, 3], "label": [HOSTILE, "b\x1b[2J"]}, histogram=True)


def test_the_table_fits_80_columns_and_drives_no_terminal(swept):
    text = str(
        run(
            lambda rng, n, scale_of_the_loss=1: rng.pareto(1, n),
            n=1e4,
            sweep={"scale_of_the_loss": [1, 2]},
            quantiles=0.9,
        )
    )
    assert max(map(len, text.splitlines())) <= 80
    assert "\x1b" not in str(swept) and "Warning heavy-tail" in str(swept)


def test_pandas_and_xarray_hold_the_same_numbers(swept):
    estimate = swept.estimate("curve", scale=2, label=HOSTILE)
    frame = swept.to_pandas()
    rows = frame[(frame.name == "curve") & (frame.scale == 2) & (frame.label == HOSTILE)]
    dataset = swept.to_xarray()
    assert dataset["curve"].sizes == {"scale": 3, "label": 2, "curve_axis0": 30}
    np.testing.assert_array_equal(rows.value, estimate.value)
    np.testing.assert_array_equal(dataset["curve_high"].sel(scale=2, label=HOSTILE), estimate.ci[1])
    assert run(model, n=10).to_xarray()["value"].shape == ()
    assert (
        run(model, n=10, sweep=[{"scale": 1, "label": "a"}, {"scale": 2, "label": "b"}]).to_xarray().sizes["point"] == 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "settings", "plot"),
    [
        ("rare_events.py:rp22", {"below": 0, "method": "subset", "n": 2e5}, "Exceedance curve of value"),
        ("chains.py:ar1", {"n": 2e5}, "Chains of value"),
        ("expectations.py:lottery", {"n": 1e4, "quantiles": 0.9}, "Histogram of value"),
        (
            "expectations.py:walk_max",
            {"rtol": 0.05, "sweep": {"steps": [3, 9]}, "exceeds": [1, 2]},
            "Exceedance curve of value",
        ),
        ("expectations.py:buffon", {"n": 1, "params": {"length": 0.5}}, "Estimates"),
        (
            "multilevel.py:power",
            {
                "atol": 0.01,
                "method": "multilevel",
                "options": {"parameter": "degree", "levels": [1, 3, 5], "cost": "degree^4"},
            },
            "Levels of value",
        ),
    ],
)
def test_each_kind_of_run_has_its_plots_and_a_command_that_reproduces_it(job, settings, plot, tmp_path):
    shutil.copy(JOBS / job.partition(":")[0], tmp_path)
    result = mc.run(f"{tmp_path}/{job}", tmp_path / "s", **HERE, **settings)
    figure = result.plot()
    assert plot in [axes.get_title() for axes in figure.axes] and figure._repr_png_().startswith(b"\x89PNG")
    result.report(tmp_path / "r.html")
    line = html.unescape(re.search(r'class="command">(.*?)</pre>', (tmp_path / "r.html").read_text())[1])
    cli(*shlex.split(line)[1:], "--workers", 0, cwd=tmp_path)
    assert bits(mc.load(tmp_path / "again.zarr")) == bits(result)


def test_the_report_command_takes_a_density(tmp_path):
    (tmp_path / "law.py").write_text("def density(x):\n    return 0 * x + 1\n")
    run(lambda rng, n: rng.random(n), tmp_path / "s", n=1e4, histogram=True)
    cli("report", "s", "-o", "r.html", "--density", "law.py:density", cwd=tmp_path)
    assert "Histogram of value" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("module", "verb", "extra"), [("matplotlib", "plot", "plot"), ("pandas", "to_pandas", "tables")]
)
def test_a_missing_extra_names_its_install_command(swept, monkeypatch, module, verb, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mc.InputError, match=re.escape(f'pip install "mcdist[{extra}]"')):
        getattr(swept, verb)()
