"""The multilevel method with the other settings: what it estimates, refuses and shows, and its budgets."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import mcdist as mc
from jobs.multilevel import asian_call, european_call, rod
from mcdist.methods.multilevel.options import LevelOptions
from tests.jobs.level_answers import ASIAN, STEPS, assert_holds
from tests.support import HERE, JOBS, ROOT, bits, cli, run


def growth(rng, n, steps=2, drift=0.1):
    """In the limit, exp(drift - 0.02 + 0.2 Z)."""
    return (1 + drift / steps + 0.2 * rng.standard_normal((n, steps)) / np.sqrt(steps)).prod(axis=1)


@mc.experiment(ratios={"ratio": ("square", "x")}, controls={"control": 123.0}, undefined=["high"])
def many(rng, n, steps=2):
    x = growth(rng, n, steps)
    powers = x[:, None] ** [1, 2, 3]
    return {"x": x, "square": x**2, "powers": powers, "control": x, "high": np.where(x > np.exp(0.08), 1.0 * x, np.nan)}


def test_arrays_ratios_formulas_and_undefined_outputs_reach_their_limits():
    result = run(many, n=1e5, derived={"sd": "std(x)"}, **STEPS)
    truths = {
        "powers": np.exp(0.08 * np.arange(1, 4) + 0.02 * np.arange(1, 4) ** 2),
        "ratio": np.exp(0.14),
        "sd": np.exp(0.1) * np.sqrt(np.expm1(0.04)),
        "high": 2 * np.exp(0.1) * ndtr(0.2),
    }
    for name, truth in truths.items():
        assert_holds(result.estimate(name), truth)
    assert result.estimate("powers").details["levels"][1]["mean"].shape == (3,)
    assert "The levels of powers[2]" in str(result)
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_formula_with_no_value_warns_and_leaves_the_rest_alone():
    result = run(growth, n=5e4, derived={"pole": "1 / mean(value - value)"}, **STEPS)
    assert "unstable-formula" in [warning.code for warning in result.estimate("pole").warnings]
    assert_holds(result.estimate("value"), np.exp(0.1))


def test_weights_may_be_far_beyond_float64():
    @mc.experiment(log_weight="lw", self_normalize=True)
    def tilted(rng, n, steps=2):
        x = growth(rng, n, steps)
        return {"log": np.log(x), "lw": np.log(x) - 5000}

    assert_holds(run(tilted, n=5e4, **STEPS).estimate("log"), 0.12)


def test_a_sweep_with_a_baseline_and_an_event():
    swept = run(growth, sweep={"drift": [0.1, 0.11]}, baseline={"drift": 0.1}, exceeds=1.2, atol=0.01, **STEPS)
    low, high = ndtr((np.array([0.08, 0.09]) - np.log(1.2)) / 0.2)
    assert_holds(swept.estimate("value", drift=0.1), low)
    difference = swept.estimate("value-baseline", drift=0.11)
    assert abs(difference.value - (high - low)) < 4.5 * difference.stderr + difference.details["bias"]
    assert difference.details["levels"][0]["variance"] < 0.03  # and 0.43 if the two shared no draws


def test_rows_that_come_in_antithetic_pairs_are_not_taken_for_independent():
    def mirrored(rng, n, steps=2):
        half = rng.standard_normal((n // 2, steps))
        return np.square(np.concatenate([half, -half]).sum(axis=1)) / steps

    base = run(mirrored, n=5e5, **STEPS).estimate().details["levels"][0]
    assert base["variance"] == pytest.approx(4, rel=0.45)  # and 2 for independent rows


def test_every_call_is_within_a_budget_and_the_run_can_go_on(tmp_path):
    settings = {"method": "multilevel", "options": {"parameter": "cells"}}
    result = run(rod, tmp_path / "s", rtol=1e-4, max_calls=300, **settings)
    assert result.status == "budget-exhausted" and 150 < result.n < result.calls <= 300
    grown = mc.refine(result, n=500, **HERE)
    assert bits(grown) == bits(run(rod, n=500, **settings))


def test_lost_blocks_are_computed_again(tmp_path):
    whole = run(asian_call, tmp_path / "s", n=2e4, **STEPS)
    for file in (tmp_path / "s" / "blocks").glob("*/c/*"):
        file.unlink()
    assert mc.load(tmp_path / "s").n == 0
    assert bits(mc.resume(tmp_path / "s", model=asian_call, **HERE)) == bits(whole)


def test_runs_that_ended_with_other_bases_and_levels_merge_and_grow(tmp_path):
    runs = [run(asian_call, tmp_path / str(n), n=n, seed=n, **STEPS) for n in (1, 300_000)]
    assert runs[0].estimate().details["left_out"] != runs[1].estimate().details["left_out"]
    mc.merge([each.store for each in runs], tmp_path / "both")
    grown = mc.refine(tmp_path / "both", atol=0.03, model=asian_call, **HERE)
    assert grown.status == "complete"
    assert_holds(grown.estimate(), ASIAN)


def test_a_projection_is_near_the_size_that_the_run_takes():
    projected = mc.project(european_call, atol=0.05, seed=1, **STEPS, **HERE).to_dict()
    assert 0.4 < projected["projected_n"] / run(european_call, atol=0.05, **STEPS).n < 2.5


def test_the_command_shows_the_levels_and_so_does_the_report(tmp_path):
    words = ["--method", "multilevel", "--option", "parameter=steps", "--atol", 0.3, "--workers", 0, "--seed", 1]
    text = cli("run", f"{JOBS}/multilevel.py:european_call", *words, "--store", tmp_path / "s").stdout
    result = mc.load(tmp_path / "s")
    level = result.estimate().details["levels"][2]
    assert next(line for line in text.splitlines() if line.startswith("4 - 2")).split()[-2:] == ["6", f"{level['n']:,}"]
    result.report(tmp_path / "report.html")
    for shown in (" ".join(text.split()), (tmp_path / "report.html").read_text()):
        assert all(words in shown for words in ("4 - 2", "Rates per level", "allows for a bias", "Gain over plain"))
    assert "Levels of value" in (tmp_path / "report.html").read_text()


def test_the_intermediate_levels_of_a_rare_event_get_no_such_table():
    result = run(lambda rng, n: rng.normal(size=n), method="subset", exceeds=3, n=700)
    assert result.estimate().details["levels"] > 1 and "The levels of" not in str(result)


def with_path(rng, n, steps=2):
    return {"path": rng.normal(size=(n, steps))}


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (growth, {"options": {}}, 'options={"parameter": "steps"}'),
        (growth, {"options": {"parameter": "step"}}, 'Did you mean "steps"'),
        (growth, {"options": {"parameter": "steps", "levels": [16, 4]}}, "from the cheapest"),
        (growth, {"options": {"parameter": "steps", "cost": [1, 2]}}, "one number for each level"),
        (growth, {"options": {"parameter": "drift"}, "params": {"drift": 0}}, "cannot be doubled"),
        (lambda rng, n, steps=1: growth(rng, n, 2**steps), {}, '"levels": [0, 1, 2, 3, 4]'),
        (with_path, {}, '"path" of with_path has another shape at steps=4'),
        (growth, {"quantiles": 0.9}, "does not combine with quantiles"),
        (growth, {"baseline": {"steps": 4}}, 'a baseline of "steps"'),
        (growth, {"derived": {"x": "mean(value) * steps"}}, 'a formula in "steps"'),
        (growth, {"keep": True}, "no samples to keep"),
        (growth, {"exceeds": 1, "interval": "bernstein"}, "Bernstein"),
    ],
)
def test_what_cannot_be_valid_is_refused_and_leaves_no_store(model, settings, message, tmp_path):
    with pytest.raises(mc.InputError) as error:
        run(model, tmp_path / "s", n=1000, **STEPS | settings)
    assert message in str(error.value) and not (tmp_path / "s" / "zarr.json").exists()


def test_a_graph_is_refused():
    with pytest.raises(mc.InputError, match="places samples by its results"):
        mc.graph(growth, n=1000, **STEPS)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 10**6), min_size=2, max_size=24, unique=True), st.sampled_from([",", ", ", " ,"]))
def test_levels_and_costs_read_alike_as_lists_and_as_text(levels, comma):
    text = comma.join(map(str, levels))
    found = {
        LevelOptions.of({"parameter": "k", "levels": each, "cost": each}) for each in (levels, text, np.array(levels))
    }
    assert found == {LevelOptions("k", tuple(levels), tuple(map(float, levels)))}


@settings(derandomize=True, deadline=None)
@given(*[st.none() | st.text("k^*,:.0123[] -e") | st.integers() | st.lists(st.floats() | st.lists(st.none()))] * 2)
def test_any_other_option_is_parsed_or_refused(levels, cost):
    try:
        options = LevelOptions.of({"parameter": "k", "levels": levels, "cost": cost})
    except mc.InputError as error:
        assert str(error).endswith(".")
    else:
        assert len(options.levels) != 1 and len(options.costs) in (0, len(options.levels))


def test_the_driver_knows_no_method_by_name():
    files = (file for folder in ("engine", "store", "executors") for file in (ROOT / "mcdist" / folder).rglob("*.py"))
    assert not [file.name for file in files if "multilevel" in file.read_text().lower()]
