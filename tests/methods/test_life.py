import numpy as np
import pytest

import mcdist as mc
from jobs.expectations import bridge, walk_max
from jobs.multilevel import asian_call, rod
from jobs.sensitivity import ishigami
from tests.jobs.level_answers import ASIAN, ROD, STEPS
from tests.methods.life import check_life
from tests.support import long, slow

BRIDGE, WALK = 1339 / 1440, 5.6235059224
ISHIGAMI = np.array([0.313905, 0.442411, 0])


@mc.experiment(controls={"u": 0.5}, ratios={"rate": ("value", "u")}, log_weight="lw")
def with_residuals(rng, n):
    u, v = rng.random((2, n))
    return {"value": np.exp(u) + (v < 0.1), "u": u, "lw": np.log(0.5 + rng.random(n))}


def failing(rng):
    u = rng.random()
    return u if u > 0.1 else 1 / 0


def partly_steered(rng, n):
    u = rng.random(n)
    noise = np.zeros(n)
    noise[u > 0.5] = rng.normal(size=np.count_nonzero(u > 0.5))
    return u + noise


CASES = {
    "plain": (bridge, {}, BRIDGE, 700_001),
    "antithetic": (bridge, {"method": "antithetic"}, BRIDGE, 300_001),
    "lhs": (bridge, {"method": "lhs"}, BRIDGE, 300_001),
    "stratified": (bridge, {"method": "stratified"}, BRIDGE, 300_001),
    "neyman": (bridge, {"method": "stratified", "options": {"allocation": "neyman", "strata": 2}}, BRIDGE, 300_001),
    "sobol": (bridge, {"method": "sobol"}, BRIDGE, 300_001),
    "rotated sobol": (walk_max, {"method": "sobol"}, WALK, 60_000),
    "auto": (bridge, {"method": "auto"}, BRIDGE, 200_000),
    "residuals": (with_residuals, {"chunk_size": 128}, np.e - 0.9, 70_001),
    "residuals of designs": (with_residuals, {"method": "lhs", "chunk_size": 512}, np.e - 0.9, 70_001),
    "residuals of nets": (with_residuals, {"method": "sobol", "chunk_size": 128}, np.e - 0.9, 70_001),
    "numpy's streams": (bridge, {"generator": "numpy"}, BRIDGE, 300_001),
    "numpy's streams, steered": (bridge, {"generator": "numpy", "method": "lhs"}, BRIDGE, 300_001),
    "supervised": (failing, {"skip_failures": True, "timeout": 60, "chunk_size": 8}, 0.55, 701),
    "quantiles": (bridge, {"quantiles": [0.9]}, BRIDGE, 300_001),
    "sensitivity": (ishigami, {"method": "sensitivity", "options": {"pilot": 64}}, ISHIGAMI, 160_000),
    "sensitivity, partly steered": (partly_steered, {"method": "sensitivity"}, 1 / 7, 130_000),
    "multilevel": (asian_call, STEPS, ASIAN, 100_000),
    "multilevel, a mesh": (rod, STEPS | {"options": {"parameter": "cells"}}, ROD, 600),
}


QUICK = ("plain", "antithetic", "lhs", "stratified", "sobol", "quantiles", "multilevel")
LONG = ("residuals of nets", "multilevel, a mesh")


@pytest.mark.parametrize("case", [case if case in QUICK else (long if case in LONG else slow)(case) for case in CASES])
def test_life(case, client, tmp_path, monkeypatch):
    check_life(*CASES[case], client, tmp_path, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "plain",
        "lhs",
        "rotated sobol",
        "sensitivity",
        "multilevel",
        *map(long, ["antithetic", "stratified", "supervised"]),
    ],
)
def test_life_with_the_fast_generator(case, client, tmp_path, monkeypatch):
    model, settings, truth, n = CASES[case]
    check_life(model, settings | {"generator": "fast"}, truth, n, client, tmp_path, monkeypatch)
