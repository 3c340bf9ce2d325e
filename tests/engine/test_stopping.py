import re
import time

import numpy as np
import pytest

import mcdist as mc
from jobs.expectations import bridge
from tests.support import HERE, bits, codes, run


def normal(rng, n, mean=1.0):
    return mean + rng.standard_normal(n)


def half_width(estimate):
    return np.max(estimate.ci[1] - estimate.value)


@pytest.mark.parametrize("rtol", [4e-3, 3.1e-3, 2e-3, 1.3e-3, 7e-4])
def test_the_overshoot_is_at_most_15_percent(rtol):
    estimate = run(normal, rtol=rtol).estimate()
    assert half_width(estimate) <= rtol * estimate.value
    assert estimate.n <= 1.15 * (1.96 / rtol) ** 2


def test_level_and_the_looser_of_two_tolerances():
    assert run(normal, atol=0.004, level=0.999).n == pytest.approx((3.29 / 0.004) ** 2, rel=0.1)
    assert run(normal, atol=0.004, rtol=1e-9).n == run(normal, atol=0.004).n


def test_a_refined_tolerance_equals_a_direct_one_on_any_workers(tmp_path, client):
    direct = run(normal, rtol=1e-3)
    run(normal, tmp_path / "s", rtol=1e-2, workers=None, client=client)
    assert bits(mc.refine(tmp_path / "s", rtol=1e-3, client=client, progress=False)) == bits(direct)
    assert bits(run(normal, rtol=1e-3, workers=1)) == bits(direct)


def test_mixed_targets_end_at_the_direct_run(tmp_path, client):
    run(normal, tmp_path / "s", n=100_001)
    mc.refine(tmp_path / "s", rtol=3e-3, client=client, progress=False)
    n = mc.load(tmp_path / "s").n + 40_000
    assert bits(mc.refine(tmp_path / "s", n=n, **HERE)) == bits(run(normal, n=n))
    assert bits(mc.refine(tmp_path / "s", rtol=1e-3, **HERE)) == bits(run(normal, rtol=1e-3))


def test_a_target_that_is_met_computes_nothing_and_needs_no_cluster(tmp_path):
    first = run(normal, tmp_path / "s", n=123_457)
    again = mc.refine(tmp_path / "s", rtol=0.1, client="tcp://127.0.0.1:1", progress=False)
    assert again.status == "complete" and bits(again) == bits(first)


def test_a_failure_past_the_stopping_point_does_not_change_the_end(client):
    direct = run(normal, rtol=0.02, chunk_size=100)

    def failing_later(rng, n):
        if rng.bit_generator.seed_seq.spawn_key[-1] >= direct.n // 100:
            raise RuntimeError("past the end")
        return normal(rng, n)

    ahead = run(failing_later, rtol=0.02, chunk_size=100, workers=None, client=client)
    assert ahead.status == "complete" and ahead.estimate().value == direct.estimate().value


def test_budgets(tmp_path):
    capped = run(normal, tmp_path / "s", rtol=1e-3, max_n=200_001)
    assert (capped.status, capped.n) == ("budget-exhausted", 200_001) and "needs about" in capped.notes[0]
    assert mc.resume(tmp_path / "s", **HERE).n == 200_001
    assert bits(mc.resume(tmp_path / "s", max_n=1e9, **HERE)) == bits(run(normal, rtol=1e-3))
    assert run(normal, n=1000, max_n=10).status == "budget-exhausted"
    timed = run(normal, tmp_path / "t", n=1e14, max_time=0.5)
    assert timed.status == mc.load(tmp_path / "t").status == "budget-exhausted"
    assert bits(timed) == bits(run(normal, n=timed.n))


@pytest.mark.parametrize(
    ("model", "target", "reason"),
    [
        (lambda rng, n: np.zeros(n), {"atol": 0.1}, "no-variation"),
        (lambda rng, n: np.full(n, 3.0), {"rtol": 0.1}, "no-variation"),
        (lambda rng, n: rng.random(n) < 1e-6, {"atol": 0.1}, "few-hits"),
        (lambda rng, n: rng.standard_cauchy(n), {"atol": 100}, "heavy-tail"),
        (lambda rng, n: rng.standard_normal(n), {"rtol": 0.01}, "Give an atol"),
    ],
)
def test_success_is_never_declared_on_an_untrustworthy_output(model, target, reason):
    result = run(model, **target, max_n=3e6)
    assert result.status == "budget-exhausted" and reason in result.notes[0]


def test_a_hopeless_target_says_so_early_and_ends_at_the_default_budget(capsys, monkeypatch):
    monkeypatch.setattr("mcdist.engine.session._UPDATE_SECONDS", np.inf)  # as if it all fitted between two refreshes
    result = run(lambda rng, n: np.zeros(n), rtol=0.01, progress=True)
    assert result.status == "budget-exhausted" and 1e8 <= result.n < 1.07e8
    assert "default budget" in result.notes[0] and "out of reach" in capsys.readouterr().err


def test_only_the_named_outputs_must_meet_the_tolerance():
    def model(rng, n):
        return {"good": 1 + rng.random(n), "zero": np.zeros(n)}

    result = run(model, rtol=1e-3, outputs="good")
    assert result.status == "complete" and codes(result.estimate("zero")) == ["no-variation"]


@pytest.mark.parametrize("level", ["1e-5", "1E-05", "0.00001", ".00001", "0.001%"])
def test_a_quantile_is_found_however_its_level_is_spelt(level):
    done = run(normal, quantiles=1e-5, n=100, outputs=f"value:q{level}")
    assert done.to_dict()["target"]["outputs"] == ["value:q1e-05"]
    assert done.estimate(f"value:es{level}").name == "value:es1e-05"


@pytest.mark.parametrize(("name", "meant"), [("valeu:q1e-5", "value:q1e-05"), ("value:q1e-6", "value:q1e-05")])
def test_a_wrong_name_is_refused_before_the_pilot(name, meant, monkeypatch):
    monkeypatch.setattr("mcdist.engine.launch.Launch.drive", lambda *_: pytest.fail("the run began"))
    with pytest.raises(mc.InputError, match=f'Did you mean "{meant}"'):
        run(normal, quantiles=1e-5, rtol=0.01, method="auto", outputs=name)


def test_a_pilot_shows_its_progress_and_says_when_time_ends_in_it(capsys, monkeypatch):
    def slow(rng):
        time.sleep(0.01)
        return rng.normal()

    monkeypatch.setattr("mcdist.results.progress_display._FIRST_LINE_SECONDS", 0)
    done = run(slow, exceeds=5, method="cross-entropy", rtol=0.01, max_time=3, progress=True)
    assert done.status == "budget-exhausted" and "ran out in the pilot" in " ".join(done.notes)
    assert re.search(r"running the pilot, [1-9][\d,]* evaluations so far", capsys.readouterr().err)


def test_progress_and_advice_point_to_the_estimate_that_holds_a_run_up(capsys, monkeypatch):
    def model(rng, n):
        time.sleep(0.02)
        return {"easy": 1 + rng.random(n), "hard": rng.normal(size=n)}

    monkeypatch.setattr("mcdist.results.progress_display._FIRST_LINE_SECONDS", 0)
    done = run(model, rtol=0.01, max_n=3e6, progress=True)
    said = capsys.readouterr().err
    assert "model: hard = " in said and "model: easy = " not in said
    assert "name only the estimates that must meet the tolerance" in " ".join(done.notes)


def test_a_curve_with_a_fixed_start_can_meet_an_absolute_tolerance():
    result = run(lambda rng, n: rng.standard_normal((n, 1)) * np.arange(3), atol=0.01)
    assert result.status == "complete" and half_width(result.estimate()) <= 0.01


def test_a_projection_is_close_and_stores_nothing(tmp_path):
    projection = mc.project(bridge, store=tmp_path / "s", rtol=3e-4, seed=1, workers=0)
    assert projection.n == pytest.approx(run(bridge, rtol=3e-4).n, rel=0.1) and projection.seconds > 0
    assert not (tmp_path / "s").exists()
    hopeless = mc.project(normal, params={"mean": 0}, rtol=0.01, seed=1, workers=0)
    assert hopeless.to_dict()["projected_n"] is None and "atol" in str(hopeless)
