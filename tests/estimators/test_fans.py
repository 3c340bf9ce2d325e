"""Quantiles of each element of an array output."""

import numpy as np
import pandas as pd
import pytest

import mcdist as mc
from tests.support import run


def kinds(rng, n):
    z = rng.standard_normal(n)
    columns = {
        "start": 0 * z + 100,
        "far": 1e8 + z,
        "skewed": np.exp(4 * z),
        "count": rng.poisson(3, n),
        "tiny": z * 1e-200,
    }
    return pd.DataFrame(columns).to_numpy()


@pytest.mark.parametrize("p", [0.01, 0.5, 0.9])
def test_each_element_has_the_quantile_of_its_samples(p):
    result = run(kinds, n=50_000, quantiles=p, keep=True)
    fan, exact = result.estimate(f"value:q{p}"), np.quantile(result.samples(), p, axis=0, method="inverted_cdf")
    assert np.all(np.abs(fan.value - exact) <= fan.stderr / 2) and np.all((fan.ci[0] <= exact) & (exact <= fan.ci[1]))
    assert fan.value[0] == 100 and fan.value[3] == exact[3]


def test_a_quantile_on_a_floor_or_a_cap_is_exactly_that():
    def capped(rng, n):
        path = (rng.standard_normal((n, 200)) + np.linspace(-0.1, 0.1, 200)).clip(0, 1)
        return {"path": path, "last": path[:, -1]}

    result = run(capped, n=50_000, quantiles=[0.3, 0.9])
    for name in ("path", "last"):
        assert np.all(result.estimate(f"{name}:q0.3").value == 0) and np.all(result.estimate(f"{name}:q0.9").value == 1)
    assert not np.signbit(result.estimate("last:es0.3").value)


def test_a_long_path_keeps_its_intervals_near_those_of_the_samples():
    result = run(lambda rng, n: rng.standard_normal((n, 1000)).cumsum(axis=1), n=8192, quantiles=0.95)
    fan, scale = result.estimate("value:q0.95"), np.sqrt(np.arange(1, 1001))
    ideal = 2 * 1.96 * np.sqrt(0.95 * 0.05 / 8192) / 0.10314 * scale
    assert np.all(np.abs(fan.value / scale - 1.64485) < 0.11) and np.median((fan.ci[1] - fan.ci[0]) / ideal) < 1.3


def test_axes_labels_and_undefined_elements_carry_over():
    def ruin(rng):
        path = pd.Series(rng.random(3), ["2030", "2040", "2050"])
        return {"path": path.where([True, rng.random() < 0.5, False]), "grid": rng.random((2, 3))}

    result = run(ruin, n=400, quantiles=0.5, undefined="path")
    fan = result.estimate("path:q0.5")
    assert fan.details["labels"] == [["2030", "2040", "2050"]] and result.estimate("grid:q0.5").value.shape == (2, 3)
    assert np.allclose(fan.value[:2], 0.5, atol=0.16) and np.isnan(fan.value[2])


def test_an_array_past_the_limit_is_named_and_never_dropped_in_silence():
    def wide(rng, n):
        return {"image": rng.random((n, 5000)), "line": rng.random((n, 2))}

    result = run(wide, n=16, quantiles=0.5)
    assert result.estimate("line:q0.5").value.shape == (2,) and '"image" has no quantiles' in result.notes[0]
    with pytest.raises(mc.InputError, match="up to 4,096"):
        run(lambda rng, n: wide(rng, n)["image"], n=16, quantiles=0.5)
