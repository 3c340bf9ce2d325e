"""At a fixed `n`, a seed keeps the samples that it had in the first release: people publish those numbers.

`released_samples.json` holds what version 1.0.0 gave. Never regenerate it.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcdist as mc
from mcdist import laws
from tests.support import run

RARE_IN_THE_MIDDLE = [0.6, 1e-3, 0.399]
MIXTURE = laws.Mixture([lambda rng, n: rng.normal(size=n), 40.0, lambda rng, n: rng.random(n)], RARE_IN_THE_MIDDLE)
CHAIN = laws.FiniteChain([RARE_IN_THE_MIDDLE, [0.5, 0.25, 0.25], [0.2, 1e-3, 0.799]])


def many_laws(rng, n):
    smooth = rng.lognormal(0, 0.5, n) + rng.gamma(2.5, 1, n) * rng.beta(2, 3, n) + rng.exponential(2, n)
    return smooth + rng.poisson(3, n) + rng.integers(6, size=n)


def walk(rng, n):
    return rng.standard_normal((n, 12)).cumsum(axis=1).max(axis=1)


def categories(rng, n):
    picked = rng.choice([1.0, 50.0, 2.0], n, p=RARE_IN_THE_MIDDLE)
    return {"choice": picked, "mixture": MIXTURE.sample(rng, n), "chain": CHAIN.paths(rng, n, 0, 4)[:, -1]}


def large_temporaries(rng, n):
    return np.outer(rng.random(n), np.ones(2000)).mean(axis=1)


@mc.experiment(controls={"u": 0.5}, ratios={"rate": ("value", "time")}, log_weight="lw")
def declared(rng, n):
    u, v = rng.random((2, n))
    return {"value": np.exp(u + v), "time": 1 + v * v, "u": u, "lw": np.log(0.5 + v)}


@mc.experiment(vectorized=False)
def replication(rng):
    return pd.Series({"z": rng.normal() ** 2, "a": rng.choice(3, p=RARE_IN_THE_MIDDLE) + rng.random()})


MODELS = {
    many_laws: 70_001,
    walk: 40_000,
    categories: 40_000,
    large_temporaries: 20_000,
    declared: 40_000,
    replication: 300,
}
METHODS = {
    **{name: {"method": name} for name in ("plain", "antithetic", "lhs", "stratified", "sobol")},
    "neyman": {"method": "stratified", "options": {"allocation": "neyman", "strata": 2}},
}
CASES = {
    f"{model.__name__}, {name}": (model, {"n": n, "seed": 2026} | settings)
    for model, n in MODELS.items()
    for name, settings in METHODS.items()
} | {
    "quantiles": (walk, {"n": 5000, "seed": 2**100, "quantiles": [0.9], "chunk_size": 300}),
    "baseline": (
        lambda rng, n, a=1.0: np.exp(a * rng.random(n)),
        {"n": 5000, "sweep": {"a": [2]}, "baseline": {"a": 1}},
    ),
    "independent": (lambda rng, n, a=1.0: a * rng.random(n), {"n": 5000, "sweep": {"a": [1, 2]}, "independent": True}),
}


def numbers(label):
    model, settings = CASES[label]
    return [[each.n, *np.ravel(each.value), *np.ravel(each.stderr)] for each in run(model, **settings).estimates]


@pytest.mark.parametrize("label", CASES)
def test_a_seed_keeps_its_samples(label):
    pinned = json.loads(Path(__file__).with_name("released_samples.json").read_text())[label]
    for found, expected in zip(numbers(label), pinned, strict=True):
        values = 1 + len(expected) // 2
        # Another type of CPU rounds differently, which shows more in an error bar than in a value.
        np.testing.assert_allclose(found[:values], expected[:values], rtol=1e-10)
        np.testing.assert_allclose(found[values:], expected[values:], rtol=1e-5, atol=1e-14)
