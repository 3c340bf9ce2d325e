"""The report: it opens with the answer, explains its names, and folds away the diagnostics that do not warn."""

import re

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from mcdist import laws
from mcdist.results.run import view_of
from mcdist.results.table.names import Names
from tests.results.pages import HOSTILE, Page, flowing, legend, row_names, titles, with_plan
from tests.support import run


def normal(rng, n, a=1.0, b=0.0, tag="x"):
    return a * rng.standard_normal(n) + b


def walk(rng, n):
    return {"path": rng.standard_normal((n, 40)).cumsum(axis=1)}


def test_a_distribution_opens_with_its_quantiles_marked(tmp_path):
    result = run(normal, n=4e4, quantiles=[0.995], chunk_size=2048)
    figure, page = result.plot(), Page.of(result, tmp_path)
    marked = [line.get_xdata()[0] for line in figure.axes[0].lines]
    assert marked == [result.estimate(name).value for name in ("value", "value:q0.995", "value:es0.995")]
    assert [axes.get_title() for axes in figure.axes] == list(page.folded)
    assert [title for title, is_folded in page.folded.items() if not is_folded] == ["Histogram of value"]
    assert "Convergence of value" in page.folded and page.source.index("<img") < page.source.index("<table")
    assert "the mean of value over its highest 0.5% of outcomes" in page.text
    assert (page.aligned["value:q0.995"], page.aligned["40,000"]) == ("left", "right")


def test_means_open_with_their_figures_and_only_what_warns_is_unfolded(tmp_path):
    result = run(lambda rng, n: {"calm": rng.random(n), "wild": rng.pareto(0.8, n)}, n=4e4, chunk_size=2048)
    page = Page.of(result, tmp_path)
    assert re.search(r"The mean of calm0\.\d+95% interval \[", page.text.partition("Estimates")[0])
    assert {title: is_folded for title, is_folded in page.folded.items() if "Conv" in title} == {
        "Convergence of wild": False,
        "Convergence of calm": True,
    }


def test_plots_with_nothing_to_show_are_dropped():
    assert titles(run(normal, n=2000, chunk_size=1000, histogram=True)) == ["Histogram of value"]
    assert titles(run(lambda rng, n: np.ones(n), n=2e4, chunk_size=1000, histogram=True)) == ["Estimates"]


def test_a_fan_chart_has_a_band_for_each_pair_of_quantiles():
    result = run(walk, n=2000, quantiles=[0.05, 0.25, 0.5, 0.75, 0.95])
    axes = result.plot().axes[0]
    assert (axes.get_title(), legend(axes)) == ("Fan chart of path", ["5% to 95%", "25% to 75%", "median", "mean"])
    assert axes.collections[1].get_paths()[0].vertices[:, 1].max() == result.estimate("path:q0.75").value.max()


def test_a_sweep_opens_with_its_curves_and_each_keeps_its_colour(tmp_path):
    result = run(normal, n=500, sweep={"a": [4, 1, 2, 3], "b": [0, 1, 2]}, baseline={"b": 0, "a": 1})
    page = Page.of(result, tmp_path)
    assert page.source.index("<img") < page.source.index("<table") and "less that at b=0, a=1" in page.text
    own = {line.get_label(): line for line in result.plot().axes[0].lines}["b=2"]
    assert own.get_xydata().tolist() == [[a, result.estimate("value", a=a, b=2).value] for a in (1, 2, 3, 4)]
    values, differences = run(normal, n=500, sweep={"a": [1, 2, 3, 4], "b": [0, 1]}, baseline={"b": 0}).plot().axes
    assert legend(differences) == ["b=1"] and differences.lines[0].get_color() == values.lines[2].get_color()


def test_formulas_lead_a_sweep_and_no_logarithmic_axis_hides_that_an_interval_holds_zero():
    result = run(normal, n=1000, sweep={"b": [0.0, 1e3, 2e3]}, derived={"size": "abs(mean(value))"})
    assert titles(result)[:2] == ["size against b", "value against b"]
    centred = -run(normal, n=1000).estimate().value + 1e-6
    near_zero, far = (run(normal, n=1000, sweep={"b": [least, 1e3, 2e3]}).plot() for least in (centred, 1.0))
    assert (near_zero.axes[0].get_yscale(), far.axes[0].get_yscale()) == ("linear", "log")


def test_a_grid_is_a_heat_map_and_scenarios_are_rows():
    grid = run(normal, n=100, sweep={"a": range(1, 8), "b": range(6)})
    axes = grid.plot().axes[0]
    assert axes.get_title() == "value against a and b"
    assert axes.images[0].get_array()[4, 1] == grid.estimate(a=2, b=4).value
    table = run(normal, n=100, sweep=[{"scenario": "calm", "a": 1, "b": 0}, {"scenario": "wild", "a": 3, "b": 1}])
    assert row_names(table.plot().axes[0]) == ["calm", "wild"]


def test_thresholds_make_an_exceedance_curve_with_a_bound_where_nothing_was_seen():
    result = run(normal, n=2e4, exceeds=[0, 3, 9], sweep={"a": [1, 1.1, 1.2, 1.3]})
    axes = result.plot().axes[0]
    assert (axes.get_title(), axes.get_yscale(), axes.get_xlabel()) == ("Exceedance curve of value", "log", "threshold")
    bound = next(line for line in axes.lines if line.get_marker() == "v")
    assert bound.get_xydata().tolist() == [[9, result.estimate(a=1, exceeds=9).ci[1]]]


def test_a_rare_event_shows_what_drives_it_and_why_auto_chose(tmp_path):
    curve = {"thresholds": [0, 1, 2], "probabilities": [0.5, 0.16, 0.023], "stderr": [0.01, 0.01, 0.001]}
    details = {"importance": {"wind": 0.1, HOSTILE: 0.2, "load": 0.7}, "exceedance": curve}
    choice = (("subset", f"It lost to {HOSTILE}."), ("plain", "It saw the event often."))
    result = with_plan(run(normal, n=2e4, exceeds=2), details, {"choice": choice})
    page = Page.of(result, tmp_path)
    assert list(page.folded) == ["Exceedance curve of value", "Inputs that drive failure"]
    axes = result.plot().axes[1]
    assert [bar.get_width() for bar in axes.patches] == [0.7, 0.2, 0.1] and row_names(axes)[::2] == ["load", "wind"]
    assert f"Why auto chose plainplainIt saw the event often.subsetIt lost to {HOSTILE}." in page.text
    assert re.search(r"value exceeds 20\.02\d+95%.*about 1 in 4\d,", page.text) and "script" not in page.tags
    assert "load 70%" in flowing(result) and "<h2>Why" not in Page.of(run(normal, n=100), tmp_path).source


def three_inputs(rng, n, b=1.0):
    x = rng.standard_normal(n)
    idle = rng.standard_normal(n)
    z = rng.standard_normal(n)
    return x + 0 * idle + 2 * b * z + 0.1 * np.random.standard_normal(n)


def test_indices_are_bars_and_stand_side_by_side(tmp_path):
    result = run(three_inputs, n=8192, method="sensitivity")
    first, total = (result.estimate(f"value:{kind}") for kind in ("first", "total"))
    row = re.search(r"(?m)^value +z +(\S+) +\[.*\] +(\S+) +\[.*\]", str(result))
    assert list(map(float, row.groups())) == pytest.approx([first.value[2], total.value[2]], abs=1e-3)
    bound = float(re.search(r"(?m)^value +idle +~0 +<= (\S+) +~0 ", str(result))[1])
    assert first.ci[1][1] <= bound < 1.1 * first.ci[1][1] and "~0" not in str(result.with_interval(side="upper"))
    axes = result.plot().axes[0]
    assert row_names(axes) == ["z", "x", "idle"]
    assert [bar.get_width() for bar in axes.patches] == [*first.value[[2, 0, 1]], *total.value[[2, 0, 1]]]
    text = Page.of(result, tmp_path).text
    assert all(f"value:{kind}The " in text for kind in ("first", "total", "unsteered"))


def test_indices_over_a_sweep_are_a_curve_an_input():
    result = run(three_inputs, n=2048, method="sensitivity", sweep={"b": [1, 2]})
    axes = result.plot().axes[0]
    assert (axes.get_title(), legend(axes)) == ("value:total against b", ["z", "x", "idle"])
    assert list(axes.lines[0].get_ydata()) == [result.estimate("value:total", b=b).value[2] for b in (1, 2)]


def test_the_indices_of_an_array_and_of_a_label():
    def growth(rng, n):
        start = rng.normal(10, 1, n)
        rate = rng.normal(0.5, 0.1, n)
        return {"size": start[:, None] + rate[:, None] * np.arange(30), "kind": np.where(rate > 0.5, "fast", "slow")}

    result = run(growth, n=4096, method="sensitivity")
    axes, text = result.plot().axes[0], str(result)
    assert (axes.get_title(), legend(axes)) == ("Sobol' indices of size", ["start", "rate"])
    assert re.search(r"(?m)^size\[0\] +rate +~0 ", text) and re.search(r"(?m)^kind=fast +start +~0 ", text)
    assert re.search(r"(?m)^size\[29\] +24\.[45]", text)  # the mean, which has no axis of inputs


def test_a_chain_opens_with_its_posteriors_though_no_histogram_was_asked_for():
    def observe(x):
        return {"mu": x, "pair": np.column_stack([x, 1e-6 * x]), "many": x[:, None] + np.arange(6)}

    result = run(mc.chain(0.0, laws.RandomWalk(lambda x: -x * x / 2), observe), n=2e4, options={"chains": 32})
    assert titles(result)[:4] == [f"Posterior of {name}" for name in ("mu", "pair[0]", "pair[1]", "many")]
    assert "Chains of mu" in titles(result)


def test_every_kind_of_name_is_explained_and_an_output_that_only_looks_like_one_is_not():
    @mc.experiment(ratios={"rate": ("x", "y:q0.1")}, undefined=["gap"])
    def model(rng, n, a=1.0):
        x = rng.random(n)
        kind, gap = np.where(x > 0.5, "a:q0.1", "b"), np.where(x > 0.5, x, np.nan)
        return {"x": a * x, "y:q0.1": x + 1, "z-baseline": x, "w:total": x, "kind": kind, "gap": gap}

    result = run(model, n=500, quantiles=[0.1], derived={"spread": "std(x)"}, baseline={"a": 2})
    names = Names(view_of(result))
    assert {name: names[name].sentence for name in ("x:q0.1", "x:es0.1", "kind=a:q0.1", "spread", "rate")} == {
        "x:q0.1": "The 0.1 quantile: x is at or below it with probability 10%.",
        "x:es0.1": "The expected shortfall: the mean of x over its lowest 10% of outcomes.",
        "kind=a:q0.1": 'The probability that kind is "a:q0.1".',
        "spread": "The derived statistic std(x).",
        "rate": "The mean of x over the mean of y:q0.1.",
    }
    unexplained = {estimate.name for estimate in result.estimates if not names[estimate.name].sentence}
    assert unexplained == {"x", "y:q0.1", "z-baseline", "w:total", "gap"}
    assert "The derived statistic std(x)." in result._repr_html_()


def test_the_page_is_self_contained_and_text_stays_text(tmp_path):
    def model(rng, n, tag="x"):
        z = rng.standard_normal(n)
        return {HOSTILE: z, "kind": np.where(z > 0, "$\\b{$", "_under\x1b[2J")}

    model.__name__ = HOSTILE
    result = run(model, n=500, sweep={"tag": [HOSTILE, "$\\c{$"]}, quantiles=[0.9])
    page = Page.of(result, tmp_path, density=stats.norm())
    assert "script" not in page.tags | Page(result._repr_html_()).tags and f"{HOSTILE} against tag" in page.text
    assert len(page.links) == 3 and all(link.startswith("data:") for link in page.links)
    assert {HOSTILE, "$\\c{$", "kind=$\\b{$", "kind=_under\\x1b[2J", "reference"} <= set(page.drawn_texts())
    assert "\x1b" not in page.source + str(result) and result.plot()._repr_png_().startswith(b"\x89PNG")


def test_an_unfinished_run_says_so_above_its_pictures(tmp_path):
    page = Page.of(run(normal, rtol=1e-9, max_n=500, params={"b": 5}, histogram=True), tmp_path)
    assert "Read with care: the status is &quot;budget-exhausted" in page.source.partition("<img")[0]


def test_a_density_without_a_histogram_is_refused():
    with pytest.raises(mc.InputError, match="needs a histogram"):
        run(walk, n=100, quantiles=[0.5]).plot(stats.norm())
