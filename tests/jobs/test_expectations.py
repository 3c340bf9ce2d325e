import math

import numpy as np
import pytest

import mcdist as mc
from jobs import expectations


def estimate(model, n, **params):
    return mc.run(model, n=n, params=params, seed=1, workers=0, progress=False).estimate()


@pytest.mark.parametrize(
    ("name", "params", "n", "truth", "uncertainty"),
    [
        ("bridge", {}, 1e6, 1339 / 1440, 0),
        ("walk_max", {}, 1e5, 5.6235059224, 0),
        ("walk_max", {"steps": 1}, 1e5, (2 * math.pi) ** -0.5, 0),
        ("european_call", {}, 1e6, 10.45058357, 0),
        ("asian_option", {"strike": 0.0}, 1e5, 97.5793, 0),
        ("buffon", {"length": 1.5, "spacing": 2.0}, 1e6, 1.5 / math.pi, 0),
        ("league", {"team": 3}, 1e5, 0.10915, 0.00007),
        ("league", {"team": 16}, 2e5, 0.003508, 0.000013),
        ("lottery", {}, 3e5, 2.7416154374, 0),
        ("rabbit", {}, 1e6, 1.3069, 0.0007),
        ("half_line", {}, 1e6, math.pi * (1 - 1 / math.e) / 2, 0),
        ("four_dimensions", {}, 1e6, 1.0693976089, 0),
        ("poisson_product", {}, 5e5, 0.6234562516, 0),
    ],
)
def test_each_job_gives_its_known_value(name, params, n, truth, uncertainty):
    e = estimate(getattr(expectations, name), n, **params)
    assert abs(e.value - truth) < 4.5 * math.hypot(e.stderr, uncertainty) < 0.2 * truth


def test_the_tolerance_tells_a_walk_that_forgets_its_start():
    def without_start(rng, n):
        return np.max(rng.standard_normal((n, 10)).cumsum(axis=1), axis=1)

    e = estimate(without_start, 1e5)
    assert abs(e.value - sum((2 * math.pi * k) ** -0.5 for k in range(1, 11))) > 4.5 * e.stderr
