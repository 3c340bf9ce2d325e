"""What a rare-event run says beside its estimate: importance, the exceedance curve, and `auto`'s reasons."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import mcdist as mc
from jobs.rare_events import decoy
from mcdist import laws
from mcdist.engine.pilot_runner import PilotRunner
from mcdist.methods.auto import method as auto
from mcdist.methods.rare import base
from mcdist.methods.rare.explanations.importance import importance_shares
from tests.support import HERE, bits, run


def plane(rng, n):
    r, s = rng.normal(size=(2, n))
    return 4 * s - 3 * r


def two_sided(rng, n):
    load = rng.normal(0, 1e6, n)
    clutter = rng.normal(size=(n, 100))
    strength = rng.normal(0, 1e-6, n)
    return np.abs(2e-6 * load - 1e6 * strength) + 0 * clutter[:, 0]


def replication(rng):
    x = rng.normal(size=2)
    drift = 0.0
    for _ in range(20):
        drift += rng.normal(0, 0.5)
    return x[0] + 2 * x[1] + drift


def every_kind_of_draw(rng, n):
    a, b = rng.multivariate_normal([0, 0], [[1, 0], [0, 4]], n).T
    pair = laws.GaussianVector([0, 0], np.eye(2)).sample(rng, n)
    c, d = (law.rvs(n, random_state=rng) for law in (stats.norm(), stats.expon()))
    kind = rng.choice(4, n, p=[0.5, 0.001, 0.001, 0.498])
    for _ in range(2):
        step = rng.normal(size=n)
    return a + b + pair[:, 0] + c + 0 * (d + kind) + step


def importance(model, **settings):
    return run(model, **{"method": "cross-entropy", "n": 512, **settings}).estimate().details["importance"]


def stored_plan(result):
    return result._view.ledger.points[0].tracks[0].plan


@pytest.mark.parametrize("method", ["cross-entropy", "subset", "auto"])
def test_a_plane_gives_its_squared_direction_cosines(method, tmp_path):
    found = importance(plane, store=tmp_path / "s", method=method, exceeds=22)
    assert list(found) == ["s", "r"]
    assert found == pytest.approx({"s": 0.64, "r": 0.36}, abs=0.03)
    assert list(mc.load(tmp_path / "s").estimate().details["importance"].items()) == list(found.items())


def test_a_common_event_has_shares_too():
    assert importance(plane, exceeds=5) == pytest.approx({"s": 0.64, "r": 0.36}, abs=0.17)


def test_means_that_cancel_and_idle_inputs_change_nothing():
    assert importance(two_sided, exceeds=10) == pytest.approx({"load": 0.8, "strength": 0.2, "clutter": 0}, abs=0.04)


def test_the_region_that_the_score_hides_gets_its_share():
    assert importance(decoy, exceeds=0)["y"] > 0.97


def test_a_replication_names_its_columns_and_its_loop():
    assert importance(replication, exceeds=13) == pytest.approx({"drift": 0.5, "x[1]": 0.4, "x[0]": 0.1}, abs=0.1)


def test_columns_are_named_only_where_they_are_variables():
    expected = {"a,b": 5 / 8, "pair": 1 / 8, "c": 1 / 8, "step[1]": 1 / 8, "d": 0, "kind": 0, "step[0]": 0}
    assert importance(every_kind_of_draw, exceeds=12) == pytest.approx(expected, abs=0.03)


def test_a_long_list_of_inputs_is_capped():
    points = np.random.default_rng(1).standard_normal((30, 4000)) + 1
    shares = importance_shares(points, np.full(4000, 1 / 4000), 4000, [f"x{i}" for i in range(30)])
    assert len(shares) == 20
    assert next(iter(shares)) == "other inputs"
    assert sum(shares.values()) == pytest.approx(1)
    assert importance_shares(points - 1, np.full(4000, 1 / 4000), 4000, [f"x{i}" for i in range(30)]) == {}


def test_shares_that_noise_could_hide_are_withheld():
    points = np.random.default_rng(1).standard_normal((401, 10))
    points[0] += 3
    assert importance_shares(points, np.full(10, 0.1), 10, ["load"] + ["wide"] * 400) == {}
    assert importance_shares(points[:2], np.full(10, 0.1), 10, ["load", "narrow"])["load"] > 0.9


def test_an_unreached_event_has_no_shares():
    found = run(lambda rng, n: rng.random(n), method="cross-entropy", exceeds=2, n=512).estimate()
    assert not {"importance", "exceedance"} & set(found.details)


def test_a_model_that_fails_while_it_is_named_still_runs():
    def fussy(rng, n):
        if hasattr(rng, "name_columns"):
            raise RuntimeError("not this generator")
        return plane(rng, n)

    found, usual = (run(model, method="cross-entropy", exceeds=22, n=512) for model in (fussy, plane))
    assert "importance" not in found.estimate().details
    assert bits(found) == bits(usual)


@pytest.mark.parametrize("method", ["cross-entropy", "auto"])
def test_a_pilot_that_stopped_before_its_naming_round_resumes(method, tmp_path, monkeypatch):
    def unnamed(problem, plan, pilot):
        raise KeyboardInterrupt  # with every earlier round stored
        yield

    settings, kinds, finish = {"method": method, "exceeds": 22, "n": 512}, [], PilotRunner.finish
    with monkeypatch.context() as patch:
        for module in (base, auto):
            patch.setattr(module, "with_importance", unnamed)
        with pytest.raises(KeyboardInterrupt):
            run(plane, tmp_path / "s", **settings)

    def noting(self, work, outcome):
        kinds.append(work.subtask.call.func.__name__)
        finish(self, work, outcome)

    with monkeypatch.context() as patch:
        patch.setattr(PilotRunner, "finish", noting)
        resumed = mc.resume(tmp_path / "s", model=plane, **HERE)
    direct = run(plane, **settings)
    assert kinds == ["list_draws"]
    assert bits(resumed) == bits(direct)
    assert resumed.estimate().details["importance"] == direct.estimate().details["importance"]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_curve_of_cross_entropy_has_honest_errors(sign):
    event, scores = {"exceeds": 25} if sign > 0 else {"below": -25}, []
    for seed in range(8):
        found = run(plane, method="cross-entropy", n=4096, seed=seed, **event).estimate()
        thresholds, probabilities, errors = map(np.array, found.details["exceedance"].values())
        assert (thresholds[-1], probabilities[-1], errors[-1]) == (25 * sign, found.value, found.stderr)
        assert (np.diff(sign * thresholds) > 0).all()
        assert (np.diff(probabilities) <= 0).all()
        scores += list(np.log(probabilities / ndtr(-sign * thresholds / 5)) * probabilities / errors)
    assert len(scores) > 40
    assert np.abs(scores).max() < 4.5
    assert 0.3 < np.std(scores) < 1.5


def test_levels_that_missed_a_region_are_left_off_the_curve():
    curve = run(decoy, method="cross-entropy", exceeds=0, n=4096).estimate().details["exceedance"]
    thresholds, probabilities, errors = map(np.array, curve.values())
    assert (np.abs(probabilities - ndtr(-6 - thresholds) - ndtr(-5 - thresholds / 100)) < 4.5 * errors).all()


def test_auto_says_why_of_each_candidate(tmp_path):
    result = run(plane, tmp_path / "s", method="auto", exceeds=30, n=512)
    choice = stored_plan(mc.load(tmp_path / "s")).data["choice"]
    assert choice == stored_plan(run(plane, method="auto", exceeds=30, n=512)).data["choice"]
    assert [name for name, _ in choice] == ["plain", "cross-entropy", "subset"]
    assert [name for name, why in choice if why.startswith("Chosen")] == [result.method]
    assert "never reached the event" in dict(choice)["plain"]
    assert "too few independent units" in dict(choice)["subset"]


def test_auto_passes_on_a_refusal():
    choice = dict(stored_plan(run(lambda rng, n: rng.logseries(0.5, n), method="auto", n=8192)).data["choice"])
    assert choice["plain"].startswith("Chosen: no other method applies")
    assert choice["sobol"].startswith("Not tried.")
    assert "rng.logseries" in choice["sobol"]
