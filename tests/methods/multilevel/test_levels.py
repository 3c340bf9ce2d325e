"""Which levels a run uses, what it says of their bias, and that what looks settled by chance does not end it."""

import numpy as np
import pytest
from scipy.special import ndtr

import mcdist as mc
from jobs.multilevel import european_call, power
from tests.jobs.level_answers import CALL, POWERS, STEPS, assert_holds
from tests.support import assert_near, codes, run


def values(estimate):
    return [level["value"] for level in estimate.details["levels"]]


def with_bias(rng, n, steps=1, rate=1.0):
    """Its mean is steps^-rate, and its differences' variance falls fourfold a level."""
    return rng.standard_normal(n) * (1 + 1 / steps) + steps**-rate


@pytest.mark.parametrize("rate", [0.5, 1, 2])
def test_the_bound_is_at_least_the_true_bias_and_widens_the_interval(rate):
    found = run(with_bias, params={"rate": rate}, atol=0.02, **STEPS).estimate()
    bias, true_bias = found.details["bias"], values(found)[-1] ** -rate
    assert codes(found) == [] and found.details["rates"]["mean"] == pytest.approx(rate, rel=0.3)
    assert 0.9 * true_bias < bias < 0.02
    assert 1.95 * found.stderr + bias < found.ci[1] - found.value <= 0.02
    assert sum(level["mean"] for level in found.details["levels"]) == pytest.approx(found.value)
    assert_holds(found, 0)


@pytest.mark.parametrize("rate", [0.2, 0.05, -0.5])
def test_a_slow_rate_warns_and_blocks_even_a_loose_tolerance(rate):
    result = run(with_bias, params={"rate": rate}, atol=50, max_n=1e5, **STEPS)
    assert result.status == "budget-exhausted" and "slow-convergence" in codes(result.estimate())
    assert np.isinf(result.estimate().details["bias"]) == (rate < 0)


def test_the_levels_that_a_warning_suggests_are_those_of_the_run():
    def model(rng, n, dt=2**-10):
        return rng.normal(size=n) + dt**0.05

    found = run(model, method="multilevel", options={"parameter": "dt"}, n=1000).estimate()
    assert f"{values(found)[-3]}, {values(found)[-1]}]" in found.warnings[0].message


def test_a_slow_bias_is_not_forgotten_once_the_finest_means_sink_into_their_noise():
    def call(rng, n, steps=2):
        moves = 1 + 0.05 / steps + 0.2 * rng.standard_normal((n, steps)) / np.sqrt(steps)
        return np.exp(-0.05) * np.maximum(100 * moves.prod(axis=1) - 100, 0) + steps**-0.25

    result = run(call, atol=0.1, max_n=2.5e6, **STEPS)
    assert result.status == "budget-exhausted" and "slow-convergence" in codes(result.estimate())


def test_a_slow_term_of_the_other_sign_is_seen_behind_a_mean_that_passes_through_0():
    def crossing(rng, n, steps=1):  # the differences change sign at about 400 steps, where the bias is largest
        return with_bias(rng, n, steps) + 3 / steps - 0.5 / steps**0.5

    found = run(crossing, atol=0.02, **STEPS).estimate()
    assert found.details["bias"] > 0.9 * abs(4 / values(found)[-1] - 0.5 / values(found)[-1] ** 0.5)
    assert_holds(found, 0)


def test_a_mesh_that_meets_a_thin_layer_only_now_and_then():
    def layered(rng, n, steps=2):
        middles = (np.arange(steps) + 0.5) / steps
        return np.where(np.abs(middles - 0.5) < 0.02, 20, 1).mean() * rng.normal(1, 0.02, n)

    assert codes(run(layered, n=1, **STEPS).estimate()) == ["no-difference"]
    assert_holds(run(layered, atol=0.05, **STEPS).estimate(), 1.76)


def test_a_parameter_that_changes_nothing_is_tried_at_seven_levels_and_reported():
    result = run(lambda rng, n, steps=1: rng.random(n), atol=0.05, **STEPS)
    assert result.status == "complete" and values(result.estimate())[-1] == 64
    assert_holds(result.estimate(), 0.5, ["no-difference"])


def test_levels_that_all_damp_an_oscillation_away_do_not_pass_for_converged():
    def backward_euler(rng, n, steps=1):  # the limit is 1, and every level up to 32 steps gives nearly 0
        x, speed, stiffness = np.ones(n), np.zeros(n), (8 * np.pi) ** 2
        for _ in range(steps):
            speed = (speed - stiffness * x / steps + rng.normal(0, 5 * steps**-0.5, n)) / (1 + stiffness / steps**2)
            x += speed / steps
        return x

    result = run(backward_euler, atol=0.05, max_n=2e5, **STEPS)
    assert result.status == "budget-exhausted" and any("convergence" in code for code in codes(result.estimate()))


def test_a_fine_mesh_is_called_for_few_rows_at_once():
    def mesh(rng, n, steps=4):
        assert n * steps**2 <= 2**24  # as if each row took an array of steps × steps
        return rng.normal(0, 1e-3, n) + steps**-0.5

    found = run(mesh, atol=0.04, **STEPS).estimate()
    assert values(found)[-1] >= 1024
    assert_holds(found, 0)


def test_differences_that_are_all_noise_and_do_not_fall_are_unclear():
    def unrelated(rng, n, steps=1):
        return np.sin(1e4 * steps * rng.random(n))

    result = run(unrelated, atol=1, max_n=1e5, **STEPS)
    assert result.status == "budget-exhausted" and codes(result.estimate()) == ["unclear-convergence", "weak-coupling"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exact_scheme_needs_no_rate(dtype):
    def end(rng, n, steps=1):
        return np.exp(0.2 * rng.standard_normal((n, steps), dtype=dtype).sum(axis=1) / dtype(steps**0.5))

    found = run(end, atol=0.003, **STEPS).estimate()
    assert codes(found) == [] and values(found) == [1, 2, 4, 8] and found.details["bias"] < 1e-5
    assert_near(found, np.exp(0.02))


def test_differences_that_start_out_all_0_do_not_end_the_run():
    def rare_error(rng, n, steps=1):
        u = rng.random(n)
        return u + 20 * (u < 0.002 / steps)

    result = run(rare_error, atol=0.01, **STEPS)
    assert result.status == "complete" and result.estimate().details["levels"][1]["variance"] > 0
    assert_holds(result.estimate(), 0.5)
    early = run(rare_error, n=1, **STEPS).estimate()
    assert not any(level["variance"] for level in early.details["levels"][1:]) and early.details["bias"] > 0.01


def stiff(rng, n, steps=1):
    """Euler's scheme for this Ornstein-Uhlenbeck process explodes below 10 steps. The limit is 1/40."""
    x = np.ones(n)
    for _ in range(steps):
        x += -20 * x / steps + rng.normal(0, steps**-0.5, n)
    return x**2


def refusing(rng, steps=1):
    if steps < 8:
        raise ValueError("the step breaks the CFL condition")
    return rng.normal() + 1 / steps**2


def overflowing(rng, n, steps=1):
    return with_bias(rng, n, steps) * (np.inf if steps < 8 else 1)


@pytest.mark.parametrize(
    ("model", "settings", "truth"),
    [
        (stiff, {"rtol": 0.1}, 1 / 40),
        (stiff, {"atol": 0.05, "exceeds": 1 / 40}, 2 * ndtr(-1)),
        (refusing, {"atol": 0.2}, 0),
        (overflowing, {"atol": 0.05}, 0),
    ],
)
def test_unstable_levels_are_left_out(model, settings, truth):
    result = run(model, **settings, **STEPS)
    found = result.estimate()
    assert (result.status, codes(found), found.details["left_out"][:3]) == ("complete", [], [1, 2, 4])
    assert_holds(found, truth)


@pytest.mark.parametrize(("blown_up", "warnings"), [(1e12, []), (np.inf, ["unstable-level"])])
def test_a_level_that_explodes_too_seldom_for_the_pilot_is_left_out_during_the_run(blown_up, warnings):
    def model(rng, n, steps=1):
        explodes = (rng.random(n) < 3e-5) & (steps == 1)
        return np.where(explodes, blown_up, with_bias(rng, n, steps))

    result = run(model, n=6e5, method="multilevel", options={"parameter": "steps", "cost": "steps^6"})
    found = result.estimate()
    assert (found.details["left_out"], codes(found)) == ([1], warnings)
    assert result.n > 2 * sum(level["n"] for level in found.details["levels"]) - found.details["levels"][0]["n"] + 1e3
    assert_holds(found, 0, warnings)


def test_a_failure_at_every_level_ends_the_run_and_can_be_reproduced(tmp_path):
    def model(rng, n, steps=1):
        return np.where(rng.random(n) < 3e-5, np.nan, with_bias(rng, n, steps))

    with pytest.raises(mc.ModelError, match=r"NaN .* at steps=(\d+) \(chunk (\d+)\).*lane=(\d+)") as error:
        run(model, tmp_path / "s", n=1e7, **STEPS)
    chunk, lane = (int(str(error.value).split(f"{key}=")[-1].split(",")[0].split(")")[0]) for key in ("chunk", "lane"))
    with pytest.raises(mc.ModelError, match="NaN"):
        mc.verify(tmp_path / "s", model=model, chunk=chunk, lane=lane)


@pytest.mark.parametrize("year", [1.0, 24])
def test_a_step_size_is_halved(year):
    def call(rng, n, dt=year):
        return european_call(rng, n, int(year / dt))

    found = run(call, method="multilevel", options={"parameter": "dt"}, atol=0.1).estimate()
    assert values(found)[:4] == [year, year / 2, year / 4, year / 8]
    assert_holds(found, CALL)


def test_listed_levels_estimate_the_last_and_follow_the_declared_costs():
    found = run(power, method="multilevel", options=POWERS, atol=0.002).estimate()
    assert found.params == {"degree": 5} and found.details["bias"] == 0
    assert found.details["gain"] == pytest.approx(21, rel=0.25)
    shares = [level["n"] * np.sqrt(level["cost"] / level["variance"]) for level in found.details["levels"]]
    assert max(shares) < 1.6 * min(shares)


def test_a_stand_in_that_does_not_help_is_dropped():
    def model(rng, n, steps):
        u = rng.random(n)
        return np.sin(40 * u) if steps == 1 else u

    found = run(model, method="multilevel", options={"parameter": "steps", "levels": [1, 2]}, atol=0.005).estimate()
    assert values(found) == [2] and codes(found) == ["weak-coupling"]
    assert_near(found, 0.5)


@pytest.mark.parametrize(("scale", "shift"), [(2.0**-600, 0), (2.0**600, 0), (1, 2.0**30)])
def test_the_scale_of_the_output_changes_nothing(scale, shift):
    usual = run(with_bias, n=5e4, **STEPS).estimate()
    found = run(lambda rng, n, steps=1: scale * with_bias(rng, n, steps) + shift, n=5e4, **STEPS).estimate()
    assert found.n == usual.n and (np.array(found.ci) - shift) / scale == pytest.approx(usual.ci, abs=1e-5)


def test_a_heavy_tail_warns():
    found = run(lambda rng, n, steps=1: rng.pareto(1.3, n) * (1 + 1 / steps), n=1e5, **STEPS).estimate()
    assert "heavy-tail" in codes(found)
