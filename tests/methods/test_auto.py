"""`auto` spends in proportion to the run, and a refined run still equals a direct one."""

import numpy as np
import pytest

import mcdist as mc
from jobs import rare_events, rare_means
from tests.jobs.rare_answers import counted_replications
from tests.support import HERE, bits, long, run


def square(rng, n):
    return rng.random(n) ** 2


def test_an_easy_mean_pays_for_one_short_trial():
    result = run(square, method="auto", rtol=0.02)
    assert (result.method, result.n) == ("plain", 32_768)
    assert result.estimate().details["pilot_n"] <= result.n / 4


def test_a_tiny_run_pays_for_no_trial():
    result = run(lambda rng: rng.random(), method="auto", n=10)
    assert (result.n, result.estimate().details.get("pilot_n", 0)) == (10, 0)


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize(("model", "method"), [(square, "sobol"), (rare_means.lognormal_mean, "cross-entropy")])
def test_a_small_run_that_is_refined_chooses_again(model, method, keep, tmp_path):
    store = tmp_path / "run.zarr"
    assert run(model, store, method="auto", n=1000, keep=keep).method == "plain"
    refined, direct = mc.refine(store, n=16_384, model=model, **HERE), run(model, method="auto", n=16_384, keep=keep)
    assert refined.method == method
    assert bits(refined) == bits(direct) == bits(mc.load(store))
    assert mc.verify(store, model=model).bit_identical
    if keep:
        assert mc.load(store).samples().equals(direct.samples())


def test_samples_stay_while_plain_sampling_is_still_the_choice():
    model, count = counted_replications(square)
    first = run(model, method="auto", n=500)
    assert first.refine(n=600).calls < 300 < count()


def test_a_sweep_may_weight_only_some_points():
    samples = run(rare_means.lognormal_mean, method="auto", n=8192, keep=100, sweep={"sigma": [0.1, 5.0]}).samples()
    assert (samples[samples.sigma == 0.1].weight == 1).all()
    assert samples[samples.sigma == 5.0].weight.nunique() > 50


@pytest.mark.slow
@pytest.mark.parametrize("model", [long(rare_events.oscillator), rare_events.rp111])
def test_one_replication_runs_never_fall_to_subset_simulation(model):
    for seed in range(6):
        result = run(counted_replications(model)[0], method="auto", below=0, rtol=0.1, seed=seed)
        assert (result.method, result.status) == ("cross-entropy", "complete")
        assert result.calls < 45_000


def test_a_proposal_is_not_tried_on_an_ordinary_mean_of_zero():
    result = run(lambda rng, n: np.sin(rng.normal(size=n)), method="auto", n=1e4)
    assert result.method != "cross-entropy"
    assert result.estimate().details["pilot_n"] < 1e5
