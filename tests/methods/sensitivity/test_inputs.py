"""How draws become named inputs, and the options that rename, split and group them."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcdist as mc
from jobs.sensitivity import g_function, ishigami
from mcdist.methods.sensitivity.options import parse_inputs, parse_split
from mcdist.model.calls.naming import draw_site, receivers, unpacked_axis
from tests.support import assert_near, run


def first_indices(model, n=1, **options):
    return run(model, method="sensitivity", n=n, options={"pilot": 0} | options).estimate("value:first")


@pytest.mark.parametrize(
    ("source", "names", "axis"),
    [
        ("x = draw()", ("x",), None),
        ("x = 1 + np.exp(draw())", ("x",), None),
        ("x: float = draw()", ("x",), None),
        ("x, y = 0, draw()", ("y",), None),
        ("x, y = draw()", ("x", "y"), 0),
        ("x, y = 2 * np.exp(draw()) - 1", ("x", "y"), 0),
        ("x, y = draw().T", ("x", "y"), -1),
        ("x, y = np.eye(2) @ draw()", ("x", "y"), None),
        ("x, y = np.sort(draw(), axis=0)", ("x", "y"), None),
        ("x, *rest = draw()", ("x", "rest"), None),
        ("def sampler():\n    return draw()\nx, y = sampler()", ("x", "y"), 0),
        ("def sampler():\n    z = draw()\n    return z\nload = sampler()", ("load",), None),
        ("table = {'load': draw()}", ("load",), None),
        ("dict(load=draw())", ("load",), None),
        ("loads = []\nloads.append(draw())", ("loads",), None),
        ("draw()", (), None),
    ],
)
def test_receivers_and_their_axis(source, names, axis, tmp_path):
    sites = []

    def draw():
        sites.append(tuple(place for place in draw_site() if place[0] == str(path)))
        return np.ones((2, 2))

    (path := tmp_path / "model.py").write_text(source)
    exec(compile(source, str(path), "exec"), {"draw": draw, "np": np})
    assert (receivers(sites[0]), unpacked_axis(sites[0])) == (names, axis)


def test_code_with_no_source_has_no_receivers():
    site = (("<no such file>", 1, 1, 4, 10),)
    assert (receivers(site), unpacked_axis(site)) == ((), None)


def assorted(rng, n):
    load = rng.normal(size=n) * rng.gamma(2, size=n)
    left, right = rng.random((n, 2)).T
    shocks = rng.normal(size=(n, 2))
    return load + left + right + shocks.sum(axis=1) + rng.exponential(size=n)


def long_loop(rng, n):
    level = rng.normal(size=n)
    for _ in range(120):
        step = rng.normal(size=n)
        level = level + step
    return level


@pytest.mark.parametrize(
    ("model", "options", "names"),
    [
        (assorted, {}, "load.normal load.gamma left right shocks exponential"),
        (assorted, {"split": "shocks"}, "load.normal load.gamma left right shocks[0] shocks[1] exponential"),
        (assorted, {"inputs": "a,a,b,b,c,d"}, "a b c d"),
        (ishigami, {"inputs": {"y": "phase"}}, "x phase z"),
        (g_function, {"inputs": {"rest": [f"u[{i}]" for i in range(2, 8)]}}, "u[0] u[1] rest"),
        (g_function, {"inputs": "u=all"}, "all"),
        (long_loop, {}, "level step"),
    ],
)
def test_names(model, options, names):
    assert first_indices(model, **options).details["inputs"] == names.split()


def test_a_group_has_its_members_interactions():
    first = first_indices(ishigami, n=8192, inputs={"pair": ["x", "z"]})
    assert first.details["inputs"] == ["pair", "y"]
    assert_near(first, np.array([0.557589, 0.442411]))


@pytest.mark.parametrize("transposed", [False, True])
def test_columns_keep_their_places(transposed):
    def model(rng, n):
        z = rng.normal(size=(3, n)).T if transposed else rng.normal(size=(n, 3))
        return z @ [1, 2, 3]

    first = first_indices(model, n=10240, inputs=["a", "b", "c"])  # a name for each column asks for the split
    assert_near(first, np.array([1, 4, 9]) / 14)


NAMES = st.sampled_from([stem + index for stem in ("x", "load", "x.normal") for index in ("", "[3]", "[0,1]", "[:4]")])
TEXT = st.text("ab=,[]{ ", max_size=8)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT | st.integers(), inner, max_size=3),
    max_leaves=5,
)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)


@SEEDED
@given(st.dictionaries(NAMES, NAMES, min_size=1, max_size=4))
def test_every_spelling_of_an_option_means_the_same(renaming):
    groups = {new: [old for old in renaming if renaming[old] == new] for new in renaming.values()}
    text = ", ".join(f"{old}={new}" for old, new in renaming.items())
    assert parse_inputs(renaming) == parse_inputs(groups) == parse_inputs(text) == renaming
    assert parse_inputs(",".join(renaming)) == parse_split(",".join(renaming)) == list(renaming)


@pytest.mark.parametrize("parse", [parse_inputs, parse_split])
@SEEDED
@given(value=VALUES)
def test_any_value_is_parsed_or_refused(parse, value):
    try:
        parsed = parse(value)
    except mc.InputError:
        return
    assert parse(json.loads(json.dumps(parsed))) == parsed
