"""The manual's table of which features work under which methods. Every cell is run."""

import re

import numpy as np
import pytest

import mcdist as mc
from tests.support import HERE, ROOT

METHODS = {
    "plain": [{}],
    "variance reduction": [{"method": name} for name in ("antithetic", "lhs", "stratified", "sobol")],
    "cross-entropy, for a mean": [{"method": "cross-entropy"}],
    "cross-entropy or subset, for an event": [
        {"method": name, "exceeds": {"y": 3}} for name in ("cross-entropy", "subset")
    ],
    "sensitivity": [{"method": "sensitivity", "options": {"pilot": 0}}],
    "multilevel": [{"method": "multilevel", "options": {"parameter": "steps", "levels": [1, 2]}}],
    "chains": [{"method": "chain", "options": {"chains": 16, "warm_up": 16}}],
}


def outputs(y, extra):
    more = {
        "log_weight": {"lw": y - 0.5},  # which makes the mean 1
        "ratios": {"size": abs(y)},
        "strata": {"sign": y > 0},  # whose declared shares make it 0.78
        "undefined": {"late": np.where(y > 0, y, np.nan)},
        "bounds": {"y": np.tanh(y) * 4},
    }
    return {"y": y, "square": y**2} | more.get(extra, {})


def walk(rng, n, steps=1, shift=0.0, extra=""):
    return outputs(rng.standard_normal((n, steps)).sum(axis=1) / steps**0.5 + shift, extra)


def global_walk(n, steps=1, shift=0.0):
    return outputs(np.random.standard_normal((n, steps)).sum(axis=1) / steps**0.5 + shift, "")


def step(rng, state, shift=0.0):
    return rng.standard_normal(len(state)) + shift


def global_step(rng, state):
    return np.random.standard_normal(len(state))


def has(name):
    return lambda run: any(each.name == name for each in run.estimates)


def has_detail(key):
    return lambda run: any(key in each.details for each in run.estimates)


def mean_is_moved(run):
    return run.estimate("y").value > 0.4


# A feature's facts, its settings, and how a run shows that it took effect.
FEATURES = {
    "exceeds, below": ({}, {"exceeds": {"y": 3}}, lambda run: run.to_dict()["event"]),
    "quantiles, histogram": ({}, {"quantiles": 0.9, "histogram": True}, has("y:q0.9")),
    "derived": ({}, {"derived": {"spread": "std(y)"}}, has("spread")),
    "ratios": ({"ratios": {"rate": ("square", "size")}}, {}, has("rate")),
    "sweep": ({}, {"sweep": {"shift": [0.0, 0.1]}}, lambda run: run.estimate("y", shift=0.1)),
    "baseline": ({}, {"params": {"shift": 0.1}, "baseline": {"shift": 0.0}}, has("y-baseline")),
    "controls": ({"controls": {"square": 1.0}}, {}, has_detail("coefficients")),
    "log_weight": ({"log_weight": "lw"}, {}, mean_is_moved),
    "strata": ({"strata": {"sign": [0.01, 0.99]}}, {}, mean_is_moved),
    "undefined": ({}, {"undefined": "late"}, has("late:defined")),
    "skip_failures": ({}, {"skip_failures": True}, has_detail("failed")),
    "keep": ({}, {"keep": 10}, lambda run: len(run.samples()) == 10),
    "replay": ({}, {}, lambda run: "y" in mc.replay(run, 0)),
    'interval="bernstein"': (
        {"bounds": {"y": (-4, 4), "square": (0, 100)}},
        {"interval": "bernstein"},
        lambda run: run.estimate("y").interval == "bernstein",
    ),
    "max_calls": ({}, {"max_calls": 10**5}, lambda run: 0 < run.calls <= 10**5),
    "mc.graph": ({}, {}, has("y")),
    "draws from np.random only": ({}, {}, has("y")),
}


def outcome(feature, method):
    facts, settings, took_effect = FEATURES[feature]
    extra = "bounds" if "bounds" in facts else feature
    is_global = "np.random" in feature
    settings = {"n": 2048, "seed": 1} | method | settings
    try:
        if method.get("method") == "chain":
            if facts.keys() - {"ratios", "bounds"}:
                return "no"  # mc.chain has no such argument
            model = mc.chain(0.0, global_step if is_global else step, lambda y: outputs(y, extra), **facts)
        elif is_global:
            model = global_walk
        else:
            model, settings["params"] = mc.experiment(**facts)(walk), settings.get("params", {}) | {"extra": extra}
        if feature == "mc.graph":
            run = mc.graph(model, **settings).compute(scheduler="synchronous")
        else:
            run = mc.run(model, **settings, **HERE)
        return "yes" if took_effect(run) else "ignored"
    except mc.InputError:
        return "no"


def documented():
    text = (ROOT / "docs" / "choosing-settings.md").read_text().partition("## What combines")[2]
    rows = [[cell.strip() for cell in row.split("|")[1:-1]] for row in re.findall(r"^\| .*", text, flags=re.MULTILINE)]
    plain = [[re.sub(r"\[(.*?)\]\(.*?\)", r"\1", cell).replace("`", "") for cell in row] for row in rows]
    return {row[0]: dict(zip(plain[0][1:], row[1:], strict=True)) for row in plain[1:]}


def test_the_table_has_every_feature_and_method():
    table = documented()
    assert table.keys() == FEATURES.keys() and all(row.keys() == METHODS.keys() for row in table.values())


@pytest.mark.parametrize("feature", FEATURES)
def test_each_cell_of_the_table_is_true(feature):
    for column, cell in documented()[feature].items():
        for method in METHODS[column]:
            is_excepted = cell == f"not {method.get('method')}"
            expected = "no" if is_excepted else "yes" if cell.startswith("not ") else cell
            assert outcome(feature, method) == expected, method
