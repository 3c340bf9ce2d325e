import numpy as np
import pytest

import mcdist as mc
from tests.support import HERE, assert_near, bits, run


def call(rng, n, strike=1.0, scale=1.0):
    return (scale * rng.exponential(size=n) - strike).clip(min=0)


def test_a_grid_shares_its_random_numbers_unless_asked():
    grid = {"strike": [0.0, 0.5], "scale": [1, 2]}
    shared = run(call, n=50_000, sweep=grid)
    assert len(shared.estimates) == 4
    assert shared.estimate(strike=0, scale=2).value == 2 * shared.estimate(strike=0, scale=1).value
    assert (
        shared.estimate(strike=0.5, scale=2).value
        == run(call, n=50_000, params={"strike": 0.5, "scale": 2}).estimate().value
    )
    apart = run(call, n=50_000, sweep=grid, independent=True)
    assert apart.estimate(strike=0, scale=2).value != 2 * apart.estimate(strike=0, scale=1).value
    assert_near(apart.estimate(strike=0.5, scale=1), np.exp(-0.5))
    with pytest.raises(mc.InputError, match="2 points match"):
        shared.estimate(scale=2)


@pytest.mark.parametrize("method", ["plain", "antithetic", "sobol"])
def test_paired_differences_are_far_tighter_than_their_parts(method):
    result = run(call, n=50_000, sweep={"strike": [1.0, 1.01]}, baseline={"strike": 1.0}, method=method)
    difference = result.estimate("value-baseline", strike=1.01)
    assert_near(difference, np.exp(-1.01) - np.exp(-1))
    assert difference.value == pytest.approx(result.estimate(strike=1.01).value - result.estimate(strike=1).value)
    assert difference.stderr < result.estimate(strike=1).stderr / 30


def test_a_difference_can_be_the_target():
    result = run(call, rtol=0.002, sweep={"strike": [1, 2]}, baseline={"strike": 1}, outputs=["value-baseline"])
    difference = result.estimate("value-baseline", strike=2)
    assert result.status == "complete" and difference.ci[1] - difference.value <= 0.002 * abs(difference.value)


def test_each_point_stops_on_its_own(client):
    settings = {"rtol": 0.01, "sweep": {"strike": [0, 4]}}
    result = run(call, **settings)
    assert result.estimate(strike=4).n > 30 * result.estimate(strike=0).n
    assert bits(run(call, **settings, workers=None, client=client)) == bits(result)


@pytest.mark.parametrize("independent", [False, True])
def test_points_are_added_without_recomputing_the_others(tmp_path, independent):
    settings = {"n": 40_000, "independent": independent}
    first = run(call, tmp_path / "s", sweep={"strike": [0, 1]}, **settings)
    mc.refine(tmp_path / "s", sweep={"strike": [1.0, 2]}, **HERE)
    grown = run(call, tmp_path / "s", sweep={"strike": [3]}, **settings)
    assert bits(grown) == bits(run(call, sweep={"strike": [0, 1, 2, 3]}, **settings))
    assert grown.estimate(strike=1).cpu_seconds == first.estimate(strike=1).cpu_seconds
    assert len(mc.refine(tmp_path / "s", sweep={"scale": [2]}, **HERE).estimates) == 8


@pytest.mark.parametrize("bad", [0, 2])
def test_one_failing_point_loses_none_of_the_rest(tmp_path, bad):
    def fragile(rng, n, k=0):
        return rng.random(n) * (np.nan if k == bad else 1)

    with pytest.raises(mc.ModelError, match=f"1 of 4 points failed .k={bad}") as caught:
        run(fragile, tmp_path / "s", n=50_000, sweep={"k": range(4)})
    for result in (caught.value.run, mc.load(tmp_path / "s")):
        assert result.status == "failed" and [each.n for each in result.estimates] == [50_000] * 3
        assert result.to_dict()["failures"][0]["params"] == {"k": bad}


def test_thresholds_sweep_like_parameters():
    result = run(call, n=100_000, params={"strike": 0}, exceeds=[1, 2])
    assert_near(result.estimate(exceeds=2), np.exp(-2))
    assert bits(result) == bits(run(call, n=100_000, params={"strike": 0}, sweep={"exceeds": [1, 2]}))
    assert_near(run(call, n=100_000, params={"strike": 0}, below=1).estimate(), 1 - np.exp(-1))


@pytest.mark.slow
def test_a_large_sweep_on_workers_and_through_a_store(tmp_path, client):
    settings = {"n": 40_001, "sweep": {"strike": np.linspace(0, 1, 150)}}
    remote = run(call, tmp_path / "s", **settings, workers=None, client=client)
    assert bits(remote) == bits(run(call, **settings)) == bits(mc.load(tmp_path / "s"))
    assert mc.refine(tmp_path / "s", n=70_000, **HERE).estimate(strike=1).value == run(call, n=70_000).estimate().value


def test_parameters_keep_their_types_through_a_store(tmp_path):
    def model(rng, n, weights=None, shape=(), cap=0.0, label=""):
        assert isinstance(weights, np.ndarray) and shape == (1, 2) and cap == np.inf and label == "1"
        return rng.random((n, 2)) @ weights

    run(model, tmp_path / "s", n=10, params={"weights": np.ones(2), "shape": (1, 2), "cap": np.inf, "label": "1"})
    assert mc.refine(tmp_path / "s", n=20, model=model, **HERE).to_dict()["estimates"][0]["params"]["weights"] == [1, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"params": {"strik": 1}}, 'Did you mean "strike"'),
        ({"params": {"strike": iter([1])}}, "would use up"),
        ({"sweep": {"strike": []}}, "is empty"),
        ({"sweep": {"strike": 1}}, "must be a list"),
        ({"sweep": {"strike": range(1000), "scale": range(1000)}}, "the limit"),
        ({"sweep": {"strike": [1]}, "params": {"strike": 1}}, "both fixed and swept"),
        ({"sweep": {"strike": [1]}, "baseline": {"strike": 1}, "independent": True}, "shared random numbers"),
        ({"exceeds": 1, "below": 2}, "one event"),
        ({"n": 1.5}, "whole number"),
        ({"n": 1e16}, "must be from"),
        ({"n": None}, "Say when to stop"),
        ({"rtol": -1}, "positive"),
        ({"level": 95}, "use 0.95"),
        ({"seed": -1}, "seed"),
        ({"quantiles": [99]}, "use 0.99"),
        ({"method": "sobel"}, 'Did you mean "sobol"'),
        ({"method": "sobol", "options": {"net": 8}}, 'Did you mean "nets"'),
        ({"max_time": "soon"}, "a time such as"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(mc.InputError, match=message):
        run(call, **{"n": 10} | settings)
