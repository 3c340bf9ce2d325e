"""Parameters that JSON cannot hold."""

import collections
import dataclasses
import datetime
import enum
import functools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcdist as mc
from mcdist.config.values import from_json, identity, is_storable, to_json
from mcdist.model.code.digests import digest
from tests.support import HERE, ROOT, assert_near, bits, contents, run

Pair = collections.namedtuple("Pair", "a b")
Config = dataclasses.make_dataclass("Config", ["a"])


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


def double(x):
    return 2 * x


# For each kind: a maker of a value from 1 or 2, how the model reads that number back, and whether a store restores it.
KINDS = {
    "integer keys": (lambda k: {2025: k}, lambda p: p[2025], True),
    "date": (lambda k: datetime.date(2025, 1, k), lambda p: p.day, True),
    "range": (range, len, True),
    "named tuple": (lambda k: Pair(k, 0), lambda p: p.a, True),
    "frozen law": (lambda k: stats.norm(k), lambda p: p.mean(), True),
    "enum": (Colour, lambda p: p.value, True),
    "function": ([None, np.median, double].__getitem__, lambda p: p(1), True),
    "path": (lambda k: Path(f"data/{k}"), lambda p: int(p.name), True),
    "texts": (lambda k: np.array(["a"] * k), lambda p: p.size, True),
    "DataFrame": (lambda k: pd.DataFrame({"a": [k], "b": ["x"]}), lambda p: p["a"].iloc[0], False),
    "dataclass": (Config, lambda p: p.a, False),
    "large array": (lambda k: np.r_[np.zeros(200_000), k], lambda p: p[-1], False),
    "lambda": (lambda k: [lambda: 1, lambda: 2][k - 1], lambda p: p(), False),
    "closure": (lambda k: lambda: k, lambda p: p(), False),
    "list of laws": (lambda k: [stats.expon(scale=k)], lambda p: p[0].mean(), False),
}


def model(rng, n, p=None, kind=""):
    return KINDS[kind][1](p) + rng.normal(size=n)


@pytest.mark.parametrize("kind", KINDS)
def test_a_value_reaches_workers_and_is_restored_or_asked_for(kind, client, tmp_path):
    make, _, is_restored = KINDS[kind]
    store, given = tmp_path / "s", {"params": {"kind": kind}, "sweep": {"p": [make(1), make(2)]}}
    first = run(model, store, n=1000, **given, workers=None, client=client)
    for k in (1, 2):
        assert_near(first.estimate(p=make(k)), k)
    assert len(set(first.to_pandas()["p"])) == 2 and json.dumps(first.to_dict(), allow_nan=False)
    assert not any(data.startswith(pickle.PROTO) for data in contents(store).values())
    again = {}
    if not is_restored:
        with pytest.raises(mc.InputError, match=r'"p" was .* params=\{"p": ...\}'):
            mc.refine(store, n=2000, **HERE)
        again = {"params": {"p": [make(2), make(1)]}}
    assert bits(mc.refine(store, n=2000, **again, **HERE)) == bits(run(model, n=2000, **given))
    assert mc.verify(store, **again).bit_identical


@pytest.mark.parametrize("kind", KINDS)
def test_another_value_is_another_experiment(kind, tmp_path):
    make = KINDS[kind][0]
    for size in (10, 20):
        run(model, tmp_path / "s", n=size, params={"kind": kind, "p": make(1)})
    with pytest.raises(mc.InputError, match="different experiment: p is"):
        run(model, tmp_path / "s", n=30, params={"kind": kind, "p": make(2)})
    with pytest.raises(mc.InputError, match="A run keeps its parameters"):
        mc.refine(tmp_path / "s", n=30, params={"p": make(2)}, **HERE)


def test_a_value_that_was_changed_in_place_is_not_used_to_refine():
    table = pd.DataFrame({"a": [1.0], "rarely read": [0.0]})
    first = run(model, n=10, params={"kind": "DataFrame", "p": table})
    table["rarely read"] = 5.0
    with pytest.raises(mc.InputError, match="only a fingerprint"):
        first.refine(n=20)


def test_equal_objects_stay_apart_and_so_do_equal_numbers_in_other_types():
    def match(rng, home, away):
        home.a, away.a = rng.random(2)
        return max(home.a, away.a)

    assert_near(run(match, n=500, params={"home": Config(0), "away": Config(0)}).estimate(), 2 / 3)
    other, classes = collections.namedtuple("Other", "a b"), [type("Policy", (), {"rate": rate}) for rate in (1, 2)]
    values = [
        Pair(2, 3),
        other(2, 3),
        *classes,
        *(pd.Series(pd.Categorical(["a"], order)) for order in (["a", "b"], ["b", "a"])),
    ]
    assert len(run(lambda rng, n, p: rng.random(n), n=10, sweep={"p": values}).estimates) == 6


@pytest.mark.parametrize("chance", [1, 0.002])
def test_a_list_that_a_call_changes_is_fresh_for_the_next(chance, client, tmp_path):
    def injury(rng, sides):
        sides[0]["elo"] -= rng.random() < chance
        return sides[0]["elo"] + rng.random()

    settings = {"n": 4000, "params": {"sides": [{"elo": 5}]}}
    found = run(injury, tmp_path / "s", **settings)
    assert_near(found.estimate(), 5.5 - chance)
    assert bits(run(injury, **settings, workers=None, client=client)) == bits(found) == bits(mc.load(tmp_path / "s"))
    assert found.estimate().params == settings["params"]


def test_a_run_that_holds_a_named_tuple_as_a_tuple_goes_on(tmp_path):
    def first(rng, n, p, q):
        return p[0] + q[0] + rng.random(n)

    settings = {"independent": True, "n": 20}
    run(first, tmp_path / "s", params={"p": (1, 2)}, sweep={"q": [(3, 4)]}, independent=True, n=10)
    given = {"params": {"p": Pair(1, 2)}, "sweep": {"q": [Pair(3, 4)]}}
    assert bits(run(first, tmp_path / "s", **given, **settings)) == bits(run(first, **given, **settings))


def test_what_partial_binds_is_restored_asked_for_and_compared(tmp_path):
    law, table = (functools.partial(model, kind=kind, p=KINDS[kind][0](1)) for kind in ("frozen law", "DataFrame"))
    run(law, tmp_path / "law", n=10)
    assert bits(mc.refine(tmp_path / "law", n=20, **HERE)) == bits(run(law, n=20))
    run(table, tmp_path / "table", n=10)
    with pytest.raises(mc.InputError, match='"p" was DataFrame'):
        mc.refine(tmp_path / "table", n=20, **HERE)
    assert mc.refine(tmp_path / "table", n=20, params={"p": table.keywords["p"]}, **HERE).n == 20
    with pytest.raises(mc.InputError, match="the bound p is DataFrame"):
        run(functools.partial(table, p=table.keywords["p"].assign(b="y")), tmp_path / "table", n=30)


def test_submit_says_how_to_pass_a_value_that_it_cannot(tmp_path):
    with pytest.raises(mc.InputError, match=r"functools.partial\(MODEL, p=...\)"):
        mc.submit(model, tmp_path / "s", n=10, params={"kind": "dataclass", "p": Config(1)})
    assert not (tmp_path / "s").exists()


def test_digests_are_the_same_in_another_process():
    code = (
        "from tests.model.test_objects import *; print(*(digest([make(1), {'a', 'b'}]) for make, *_ in KINDS.values()))"
    )
    theirs = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert theirs == [digest([make(1), {"a", "b"}]) for make, *_ in KINDS.values()]


def test_a_digest_ignores_layout_and_sees_one_cell():
    table = pd.DataFrame(np.arange(12.0).reshape(4, 3))
    assert digest(table) == digest(
        pd.concat([table[column] for column in table], axis=1).set_axis(table.columns, axis=1)
    )
    assert digest(table.to_numpy()) == digest(np.asfortranarray(table))
    assert len({digest(each) for each in (table, table.replace(7, 8), table.T, table.rename(index={0: 9}))}) == 4


SCALARS = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text() | st.dates() | st.timedeltas()
)
VALUES = st.recursive(
    SCALARS | st.datetimes().map(lambda moment: moment.replace(fold=0)) | st.builds(range, st.integers(-9, 9)),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(SCALARS | st.just("$type"), inner),
    max_leaves=10,
)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(VALUES)
def test_a_storable_value_comes_back_from_json(value):
    restored = from_json(json.loads(json.dumps(to_json(value), allow_nan=False)))
    assert is_storable(value) and repr(restored) == repr(value) and identity(restored) == identity(value)
