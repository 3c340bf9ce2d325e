"""`max_calls` bounds every evaluation of a command, and `calls` counts them. The models here count for themselves."""

import os

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import mcdist as mc
from mcdist.engine.session import Session
from tests.support import HERE, assert_near, bits, codes, run


@pytest.fixture
def counted(tmp_path):
    """Wraps a vectorised model so that any process notes its evaluations in a file."""
    path = str(tmp_path / "calls")

    def note(n):
        with open(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), "w") as file:
            file.write(f"{n}\n")

    class Counted:
        @staticmethod
        def vectorised(rng, n, shift=0.0):
            note(n)
            return rng.normal(shift, 1, (n, 3)).sum(axis=1) + 2

        @staticmethod
        def replication(rng, shift=0.0):
            note(1)
            return rng.normal(shift, 1, 3).sum() + 2

        @staticmethod
        def step(rng, state):
            note(len(state))
            return 0.5 * state + rng.normal(size=len(state))

        @staticmethod
        def take():
            with open(path) as file:
                total = sum(map(int, file))
            os.remove(path)
            return total

    return Counted


QUESTIONS = [
    *({"method": name} for name in ("plain", "antithetic", "lhs", "stratified", "sobol", "auto", "sensitivity")),
    {"method": "stratified", "options": {"allocation": "neyman"}},
    *({"method": name, "exceeds": 10} for name in ("cross-entropy", "subset", "auto")),
    {"method": "auto", "quantiles": 0.9999},
    {"derived": {"v": "var(value)"}, "quantiles": 0.5},
    {"sweep": {"shift": [0.0, 1.0, 2.0]}, "baseline": {"shift": 0.0}},
]


@pytest.mark.slow
@pytest.mark.parametrize("budget", [700, 3000])
@pytest.mark.parametrize("kind", ["vectorised", "replication"])
@pytest.mark.parametrize("settings", QUESTIONS, ids=str)
def test_no_command_passes_its_budget(counted, kind, settings, budget):
    result = run(getattr(counted, kind), rtol=1e-9, max_calls=budget, **settings)
    assert result.calls == counted.take() <= budget
    assert result.status == "budget-exhausted"
    assert f"The budget of {budget:,} calls ran out" in " ".join(result.notes)
    if settings.get("method") not in ("sensitivity", "subset") and budget == 3000:
        assert result.n >= 256


@pytest.mark.parametrize("kind", ["vectorised", "replication"])
@pytest.mark.parametrize("settings", [{}, {"method": "auto"}, {"method": "cross-entropy", "exceeds": 9}], ids=str)
def test_calls_are_counted_without_a_budget(counted, kind, settings):
    result = run(getattr(counted, kind), n=1500, **settings)
    assert result.to_dict()["calls"] == result.calls == counted.take() > result.n


def test_a_chain_counts_its_steps(counted, tmp_path):
    chain, options = mc.chain(0.0, counted.step), {"chains": 32, "lanes": 1, "warm_up": 100}
    short = run(chain, tmp_path / "run.zarr", n=20_000, options=options, max_calls=2500)
    assert (short.status, short.n, short.calls) == ("budget-exhausted", 0, counted.take())
    assert short.calls <= 2500
    assert "ran out in the pilot" in short.notes[0]
    resumed = short.resume(max_calls=1e6)
    assert resumed.calls == counted.take()
    assert bits(resumed) == bits(run(chain, n=20_000, options=options))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vectorised", "replication"])
def test_workers_stay_within_the_budget_and_change_no_bit(counted, kind, client):
    settings = {"method": "auto", "exceeds": 10, "rtol": 1e-3, "max_calls": 3000}
    here = run(getattr(counted, kind), **settings)
    counted.take()
    there = run(getattr(counted, kind), **settings, workers=None, client=client)
    assert counted.take() <= there.calls <= 3000
    assert bits(there) == bits(here)
    assert_near(here.estimate(), ndtr(-8 / 3**0.5))


def test_a_model_in_a_child_process_is_counted(counted):
    result = run(counted.replication, rtol=1e-6, max_calls=400, timeout=30)
    assert 300 < result.calls == counted.take() <= 400


def test_a_budget_that_does_not_bind_changes_nothing(counted):
    assert bits(run(counted.vectorised, n=20_000, max_calls=30_000)) == bits(run(counted.vectorised, n=20_000))


def test_each_command_has_its_own_budget(counted, tmp_path):
    first = run(counted.replication, tmp_path / "run.zarr", n=2500, max_calls=1000)
    counted.take()
    assert mc.load(tmp_path / "run.zarr").calls == first.calls
    second = first.resume()
    assert second.calls == counted.take() <= 1000
    assert second.n == 2 * first.n
    assert bits(second.resume()) == bits(run(counted.replication, n=2500))


def test_a_crash_does_not_renew_the_budget(counted, tmp_path, monkeypatch):
    settings, store, tick = (
        {"method": "cross-entropy", "exceeds": 10, "rtol": 1e-3},
        tmp_path / "run.zarr",
        Session._tick,
    )
    for ticks in (3, 20, 40):

        def crash(self, answered, left=iter(range(ticks))):  # noqa: B008
            tick(self, answered)
            if next(left, None) is None or self._runners[0].computed:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Session, "_tick", crash)
            run(counted.replication, store, max_calls=3000, **settings)
    resumed = mc.resume(store, model=counted.replication, **HERE)
    assert bits(resumed) == bits(run(counted.replication, max_calls=3000, **settings))


def test_a_sweep_gives_a_later_budget_to_the_points_that_need_it(counted):
    first = run(counted.replication, sweep={"shift": [0.0, 100.0]}, rtol=0.02, max_calls=1500)
    sizes = [found.n for found in first.estimates]
    assert sizes[1] < sizes[0]
    assert [found.n for found in first.resume().estimates] == [sizes[0] + 1425, sizes[1]]


def test_a_budget_that_ends_in_the_pilot_gives_a_bound_and_can_be_raised(tmp_path):
    def wide(rng):
        return rng.normal(size=60).sum()

    settings = {"method": "cross-entropy", "exceeds": 35, "rtol": 0.2}
    short = run(wide, tmp_path / "run.zarr", max_calls=200, **settings)
    found = short.estimate()
    assert (short.method, found.value, found.ci[0]) == ("plain", 0, 0)
    assert found.ci[1] > 3 / short.n
    assert "plain-only" in codes(found)
    raised = short.resume(max_calls=20_000)
    assert (raised.method, raised.status) == ("cross-entropy", "complete")
    assert bits(mc.load(tmp_path / "run.zarr")) == bits(raised) == bits(run(wide, max_calls=20_000, **settings))


def test_a_budget_too_small_for_the_checks_is_refused_with_one_that_works(counted):
    with pytest.raises(mc.InputError, match="Give at least 200"):
        run(counted.vectorised, n=10, max_calls=20)
    assert counted.take() <= 20
    assert run(counted.vectorised, n=10, max_calls=200).status == "complete"


@pytest.mark.slow
def test_a_dry_run_projects_a_rare_event_within_the_budget(counted):
    settings = {"method": "auto", "exceeds": 10, "rtol": 0.1, "seed": 1, **HERE}
    projection = mc.project(counted.replication, max_calls=3000, **settings)
    assert projection.calls == counted.take() < 1500
    assert 0.5 < projection.n / mc.run(counted.replication, max_calls=3000, **settings).n < 2
    assert np.isfinite(mc.project(counted.replication, **settings).n)


def test_compare_stays_within_the_budget(counted):
    mc.compare(counted.replication, counted.vectorised, exceeds=10, max_calls=6000, seed=1, **HERE)
    assert counted.take() <= 6000


def test_a_run_inside_a_model_is_counted_apart():
    def outer(seed):
        return run(lambda rng, n: rng.random(n), n=100, seed=seed).estimate().value

    assert run(outer, n=5, max_calls=30).status == "complete"


def test_a_provisional_plan_is_not_made_again_after_a_crash(counted, tmp_path, monkeypatch):
    settings, tick = {"method": "auto", "rtol": 1e-3, "max_calls": 1500}, Session._tick

    def crash(self, answered):
        tick(self, answered)
        if self._runners[0].computed:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Session, "_tick", crash)
        run(counted.replication, tmp_path / "run.zarr", **settings)
    resumed = mc.resume(tmp_path / "run.zarr", model=counted.replication, **HERE)
    assert (resumed.method, bits(resumed)) == ("plain", bits(run(counted.replication, **settings)))


@pytest.mark.parametrize("budget", [6000, 8500, 10_000])
def test_a_proposal_is_kept_when_its_trial_does_not_fit(budget):
    def defaults(z):
        return ndtr((ndtri(0.01) - 0.4 * z) / 0.84**0.5)

    def tranche(rng):
        return max(rng.binomial(125, defaults(rng.standard_normal())) - 40, 0)

    factor, counts = np.linspace(-10, 0, 2001), np.arange(41, 126)[:, None]
    losses = ((counts - 40) * stats.binom.pmf(counts, 125, defaults(factor))).sum(axis=0)
    result = run(tranche, method="auto", rtol=0.1, max_calls=budget)
    assert (result.status, result.method) == ("complete", "cross-entropy")
    assert_near(result.estimate(), 0.005 * losses @ stats.norm.pdf(factor))
