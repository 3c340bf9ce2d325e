"""Outputs that are records, text or complex numbers, or that are sometimes undefined."""

import collections
import dataclasses
import enum
import itertools
import types

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mcdist as mc
from tests.methods.life import check_life
from tests.sequential import is_rare
from tests.support import assert_near, bits, codes, run

Result = dataclasses.make_dataclass("Result", ["a"])
Pair = collections.namedtuple("Pair", "a b")
Side = enum.Enum("Side", "HEADS TAILS")


@pytest.mark.parametrize(
    ("model", "truths"),
    [
        (lambda rng: Result(rng.random()), {"a": 0.5}),
        (lambda rng, n: Result(Result(rng.random(n))), {"a.a": 0.5}),
        (lambda rng: {"ols": {"b": rng.random()}, 2025: rng.random()}, {"ols.b": 0.5, "2025": 0.5}),
        (lambda rng: types.SimpleNamespace(a=rng.random(), _own=1, log=print), {"a": 0.5}),
        (lambda rng: stats.ttest_1samp(rng.normal(size=9), 0), {"statistic": 0, "pvalue": 0.5, "df": 8}),
        (lambda rng: {"pair": Pair(rng.random(), 1)}, {"pair": [0.5, 1], "pair.a": 0.5, "pair.b": 1}),
        (lambda rng, n: [{"a": u} for u in rng.random(n)], {"a": 0.5}),
        (lambda rng, n: np.rec.fromarrays(rng.random((2, n)), names="a,b"), {"a": 0.5, "b": 0.5}),
        (lambda rng, n: (rng.random(n), rng.normal(size=n)), {"value.0": 0.5, "value.1": 0}),
        (lambda rng: "win" if rng.random() < 0.3 else "lose", {"value=lose": 0.7, "value=win": 0.3}),
        (lambda rng: {"s": Side(rng.integers(1, 3))}, {"s=HEADS": 0.5, "s=TAILS": 0.5}),
        (lambda rng: {"c": "x" if rng.random() < 0.1 else None}, {"c=None": 0.9, "c=x": 0.1}),
        (
            lambda rng, n: pd.DataFrame({"u": rng.random(n), "c": rng.choice(["a", "b"], n)}),
            {"u": 0.5, "c=a": 0.5, "c=b": 0.5},
        ),
        (lambda rng: pd.Series({"u": rng.random(), "who": "x"}), {"u": 0.5, "who=x": 1}),
        (lambda rng: rng.choice(["H", "T"], 2), {"value=H": [0.5, 0.5], "value=T": [0.5, 0.5]}),
        (lambda rng, n: np.exp(1j * rng.random(n)), {"value.real": np.sin(1), "value.imag": 1 - np.cos(1)}),
    ],
)
def test_each_field_or_label_is_an_output(model, truths):
    found = run(model, n=600)
    assert [estimate.name for estimate in found.estimates] == list(truths)
    for name, truth in truths.items():
        assert_near(found.estimate(name), np.array(truth))


def test_an_optimisers_result_is_taken_without_its_machinery():
    def fit(rng):
        target = rng.random()
        return optimize.minimize(lambda x: (x[0] - target) ** 2, [0.0], method="L-BFGS-B")

    assert_near(run(fit, n=100).estimate("x"), 0.5)


def grade(rng, n, top=1e-4):
    u = rng.random(n)
    return {"grade": np.where(u < top, "rare", np.where(u < 0.3, "low", "high"))}


def test_a_label_that_the_probe_never_saw_gets_the_estimate_of_its_own_indicator(client, tmp_path, monkeypatch):
    found = run(grade, n=300_000).estimate("grade=rare")
    by_hand = run(lambda rng, n: rng.random(n) < 1e-4, n=300_000).estimate()
    assert (found.value, found.stderr, *found.ci) == pytest.approx((by_hand.value, by_hand.stderr, *by_hand.ci))
    assert run(grade, rtol=0.3, outputs="grade=rare").estimate("grade=rare").value > 0
    check_life(grade, {"chunk_size": 512}, 0.7, 100_001, client, tmp_path, monkeypatch)


def test_under_another_method_unseen_labels_are_pooled_and_never_lost():
    found = run(grade, n=2**21, method="antithetic", params={"top": 5e-6})
    assert [estimate.name for estimate in found.estimates] == ["grade=high", "grade=low", "grade=(other)"]
    assert sum(estimate.value for estimate in found.estimates) == pytest.approx(1)


def test_free_text_does_not_flood_the_table():
    assert len(run(lambda rng: f"run {rng.integers(10**9)}", n=1500).estimates) == 2


def retire(rng, n, p=0.64):
    ok = rng.random(n) < p
    return {"ok": ok, "year": np.where(ok, np.nan, rng.normal(20, 5, n))}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", "sobol"])
def test_an_undefined_output_is_averaged_where_it_is_defined(method, client, tmp_path, monkeypatch):
    settings = {"undefined": "year", "method": method, "chunk_size": 512}
    found = run(retire, n=2**16, **settings)
    for name, truth in {"year": 20, "year:defined": 0.36}.items():
        assert_near(found.estimate(name), truth)
    check_life(retire, settings, 0.64, 70_001, client, tmp_path, monkeypatch)


def test_its_interval_covers():
    intervals = (run(retire, n=300, undefined="year", seed=seed).estimate("year").ci for seed in itertools.count())
    assert is_rare((not low < 20 < high for low, high in intervals), 0.05, 0.14)


def test_its_quantiles_events_and_differences_are_conditional_too():
    found = run(retire, n=1e5, undefined="year", quantiles=0.1)
    assert_near(found.estimate("year:q0.1"), stats.norm.ppf(0.1, 20, 5))
    assert_near(run(retire, n=1e5, undefined="year", below={"year": 15}).estimate("year"), stats.norm.cdf(-1))
    assert_near(run(retire, n=1e5, undefined="year", baseline={"p": 0.5}).estimate("year-baseline"), 0)


@pytest.mark.parametrize("missing", [{"path": None}, {"path": [np.nan] * 2}, {}])
def test_none_and_a_missing_key_are_undefined_too(missing, client):
    def model(rng):
        return {"u": (u := rng.random())} | ({"path": [u, 2 * u]} if u < 0.05 else missing)

    found = run(model, n=2000, undefined="path")
    assert_near(found.estimate("path"), np.array([0.025, 0.05]))
    assert bits(run(model, n=2000, undefined="path", workers=None, client=client)) == bits(found)


def test_an_undefined_record_may_hold_text():
    def model(rng):
        return {"fit": None if rng.random() < 0.8 else {"status": "ok", "slope": rng.random()}}

    found = run(model, n=1000, undefined="fit")
    for name, truth in {"fit.status=ok": 0.2, "fit.status=None": 0.8, "fit.slope": 0.5}.items():
        assert_near(found.estimate(name), truth)


def test_one_that_is_never_defined_says_so_and_holds_nothing_up():
    found = run(lambda rng: {"u": rng.random(), "year": None}, rtol=0.1, undefined="year", quantiles=0.5)
    assert found.status == "complete" and np.isnan(found.estimate("year").value) and codes(found.estimate("year"))


@pytest.mark.parametrize(
    ("model", "settings", "hint"),
    [
        (retire, {}, r"undefined=\['year'\]"),
        (retire, {"undefined": "yaer"}, 'Did you mean "year"'),
        (retire, {"undefined": "year", "exceeds": {"year": 40}, "method": "subset"}, "undefined outputs"),
        (lambda rng: rng.random(1 + rng.poisson(5)), {}, "length varies"),
        (lambda rng, n: [rng.random(1 + rng.poisson(5)) for _ in range(n)], {}, "length varies"),
        (lambda rng, n: rng.normal(size=(51, n)).cumsum(axis=0), {}, r"transpose, x\.T"),
        (lambda rng, n: rng.normal(size=(3, 2, n)), {}, r"np.moveaxis\(x, 2, 0\)"),
        (lambda rng: f"{rng.random()}\n", {}, r"with float\(\)"),
        (lambda rng: collections.Counter(rng.choice(list("abc"), 2)), {}, "If a missing one means 0"),
        (lambda rng: print, {}, "An output is a number"),
        (lambda rng: None, {}, "only prints its results"),
    ],
)
def test_what_cannot_be_averaged_gets_its_own_hint(model, settings, hint):
    with pytest.raises(mc.Error, match=hint):
        run(model, n=100, **settings)
