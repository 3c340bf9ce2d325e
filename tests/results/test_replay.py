"""Replaying a sample, and finding the samples that are worth it."""

import re
import sys

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from jobs.multilevel import european_call
from jobs.rare_events import normal_sum
from mcdist.cli.samples import list_samples
from tests.support import bits, cli, cli_json, run


def beam(rng, n, span=2.0):
    load, width = rng.lognormal(0, 0.5, (2, n))
    noise = rng.normal(size=(n, 3))
    return {"stress": span * load / width + noise.sum(axis=1), "noise": noise}


def queue(rng):
    clock, waits = 0.0, []
    while clock < 3:
        clock += rng.exponential()
        waits.append(rng.random())
    return sum(waits)


@pytest.mark.parametrize("method", ["plain", "antithetic", "lhs", "stratified", "sobol", "cross-entropy"])
@pytest.mark.parametrize("model", [beam, queue])
def test_a_replay_is_the_kept_sample_and_its_draws_give_its_outputs(model, method):
    event = {"exceeds": {"stress": 20} if model is beam else 6} if method == "cross-entropy" else {}
    result = run(model, n=40_001 if model is beam else 301, method=method, keep=True, **event)
    table = result.samples()
    for number in (0, 17, len(table) // 2, len(table) - 1):
        sample = mc.replay(result, number)
        if model is beam:
            load, width, noise = (sample.draws[name] for name in ("load", "width", "noise"))
            assert sample["stress"] == table["stress"][number] == 2 * load / width + noise.sum()
            assert np.array_equal(sample["noise"], noise)
        else:
            assert dict(sample) == {"value": table["value"][number]}
            assert np.sum(sample.draws["waits"]) == pytest.approx(sample["value"]) and np.sum(sample.draws["clock"]) > 3


def test_a_rare_category_of_a_scipy_table_is_replayed():
    table = stats.rv_discrete(values=([0, 1, 50], [0.6, 0.4 - 1e-7, 1e-7]))

    def loss(rng, n):
        return table.rvs(size=n, random_state=rng) + rng.normal(size=n)

    result = run(loss, n=4096, exceeds=45, method="cross-entropy", keep=8)
    assert [mc.replay(result, number)["value"] for number in range(8)] == list(result.samples()["value"])


JOINT = mc.laws.Copula({"load": stats.gumbel_r(100, 15), "flaws": stats.poisson(3)}, 0.4, df=4)


@pytest.mark.parametrize("method", ["plain", "sobol"])
def test_a_sampler_shows_its_own_values_and_not_the_uniforms_behind_them(method):
    def model(rng, n):
        volume = stats.truncnorm(-2, 2, 1e5, 2e4).rvs(n, random_state=rng)
        a, b = stats.multivariate_normal([5, 50], [[1, 0.5], [0.5, 1]]).rvs(n, random_state=rng).reshape(n, 2).T
        part = JOINT.sample(rng, n)
        noise = rng.normal(size=n)
        return {"volume": volume, "a": a, "b": b, "noise": noise} | {f"part.{k}": part[k] for k in JOINT.names}

    def one(rng):
        lives = [stats.weibull_min.rvs(2, scale=1000, random_state=rng) for _ in range(3)]
        return {"lives": np.array(lives)}

    sample = mc.replay(run(model, n=256, method=method), 41)
    assert sample.draws == dict(sample) and not sample.notes
    sample = mc.replay(run(one, n=32, method=method), 7)
    assert np.array_equal(sample.draws["lives"], sample["lives"]) and sys.getprofile() is None


def test_under_a_profiler_a_samplers_uniforms_are_not_named_after_its_variable():
    def model(rng, n):
        volume = stats.uniform(1e5, 2e4).rvs(n, random_state=rng)
        return 2 * volume

    result = run(model, n=64)
    sys.setprofile(profiler := lambda *event: None)
    try:
        assert list(mc.replay(result, 3).draws) == ["uniform"] and sys.getprofile() is profiler
    finally:
        sys.setprofile(None)


def test_models_with_no_rng_replay_too():
    def seeded(seed):
        return np.random.default_rng(seed).random()

    def legacy():
        return np.random.rand()

    sample = mc.replay(result := run(seeded, n=20, keep=True), 7)
    assert seeded(sample.draws["seed"]) == sample["value"] == result.samples()["value"][7]
    sample = mc.replay(result := run(legacy, n=20, keep=True, chunk_size=5), 7)
    assert sample["value"] == result.samples()["value"][7] and "np.random" in sample.notes[0]


def test_a_loop_over_the_samples_shows_its_own_turn_and_a_flat_draw_is_not_guessed_at():
    def looped(rng, n):
        flat = rng.random(2 * n).reshape(n, 2)
        return np.array([rng.normal() for _ in range(n)]) + 0 * flat[:, 0]

    sample = mc.replay(run(looped, n=50), 31)
    assert sample.draws == {"normal": sample["value"]} and "flat" in sample.notes[0]


def test_the_extremes_are_those_of_the_samples_on_any_workers_and_after_a_merge(tmp_path, client):
    first = run(beam, tmp_path / "a", n=30_001, chunk_size=1000, keep=True)
    second = run(beam, tmp_path / "b", n=9000, chunk_size=1000, keep=True, seed=2, workers=None, client=client)
    for result in (first, second, mc.merge([second.store, first.store])):
        stress = result.samples()["stress"]
        assert list(result.extremes()["highest"].items()) == list(stress.nlargest(10).items())
        assert list(result.extremes("stress")["lowest"].items()) == list(stress.nsmallest(10).items())
    with pytest.raises(mc.InputError, match="not ranked"):
        first.extremes("noise")


@pytest.mark.parametrize("workers", [0, 1])
def test_a_nan_names_its_sample_and_its_draws(tmp_path, workers):
    def rooted(rng, n):
        z = rng.standard_normal(n)
        return np.where(z > 4.5, np.nan, z)

    with pytest.raises(mc.ModelError, match=r"The first is sample \d+, which drew z = [45]\.\d+\.") as failure:
        run(rooted, tmp_path, n=1e7, workers=workers)
    sample = mc.replay(tmp_path, int(re.search(r"sample (\d+)", str(failure.value))[1]), model=rooted)
    assert np.isnan(sample["value"]) and sample.draws["z"] > 4.5


def test_a_nan_in_the_probe_names_its_draws():
    def rooted(rng, n):
        variance = rng.uniform(-1, 1, n)
        return np.where(variance < 0, np.nan, variance)

    with pytest.raises(mc.ModelError, match=r"One such sample drew variance = -0\.\d+\."):
        run(rooted, n=100)


def test_a_failed_sample_raises_the_models_own_error_with_its_draws():
    def divided(rng):
        count = int(rng.integers(10))
        return 1 / count

    result = run(divided, n=100, skip_failures=True)
    with pytest.raises(mc.ModelError, match="had drawn count = 0") as failure:
        mc.replay(result, result.failed_samples()[0])
    assert isinstance(failure.value.__cause__, ZeroDivisionError)


def test_what_cannot_be_replayed_is_refused():
    result = run(beam, n=100, sweep={"span": [1, 2]})
    for number, point, message in (
        (100, {"span": 1}, "numbered from 0 to 99"),
        (-1, {"span": 1}, "must be from 0"),
        (0.5, {"span": 1}, "whole number"),
        (0, {}, "2 points match"),
        (0, {"spam": 1}, 'no parameter "spam"'),
    ):
        with pytest.raises(mc.InputError, match=message):
            mc.replay(result, number, **point)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (mc.chain(0.0, mc.laws.RandomWalk(lambda x: -x * x / 2)), {}),
        (normal_sum, {"method": "subset", "exceeds": 3, "params": {"terms": 1}}),
        (european_call, {"method": "multilevel", "options": {"parameter": "steps"}}),
    ],
    ids=["chain", "subset", "multilevel"],
)
def test_a_method_without_single_samples_advises_nothing_that_it_would_refuse(model, settings):
    result = run(model, n=1e4, **settings)
    for ask in (lambda: mc.replay(result, 0), lambda: list_samples(result, {}), result.extremes):
        with pytest.raises(mc.InputError, match=r"^Under .* no one sample to replay.*mc\.verify"):
            ask()
    with pytest.raises(mc.InputError, match=r"no samples to keep|thinned draws"):
        result.samples()


def test_a_method_without_extremes_points_to_a_replay_by_number():
    result = run(normal_sum, n=1000, method="cross-entropy", exceeds=3, params={"terms": 1})
    with pytest.raises(mc.InputError, match=r"does not record .* give its number"):
        list_samples(result, {})
    assert mc.replay(result, 0).weight > 0


def test_a_swept_parameter_may_be_called_model():
    result = run(lambda rng, n, model: rng.random(n) + (model == "b"), n=10, sweep={"model": ["a", "b"]})
    assert mc.replay(result, 3, model="b")["value"] == mc.replay(result, 3, model="a")["value"] + 1


@pytest.mark.slow
def test_the_command_lists_and_replays_and_an_edited_model_is_said_to_be(tmp_path):
    file, store = tmp_path / "walk.py", tmp_path / "walk.zarr"
    file.write_text(
        "def walk(rng, n, steps=2):\n    moves = rng.normal(size=(n, steps))\n    return moves.sum(axis=1)\n"
    )
    cli(
        "run",
        f"{file}:walk",
        "--store",
        store,
        "-n",
        500,
        "--sweep",
        "steps=2,3",
        "--seed",
        1,
        "--workers",
        0,
        "--keep",
    )
    before = bits(mc.load(store))
    assert "as in -p steps=2." in cli("replay", store, expect=2).stderr
    number, value = next(iter(cli_json("replay", store, "-p", "steps=3")["extremes"]["value"]["highest"].items()))
    assert value == mc.load(store).samples(steps=3)["value"].max()
    found = cli_json("replay", store, number, "-p", "steps=3")
    assert found["outputs"] == {"value": value} and sum(found["draws"]["moves"]) == pytest.approx(value)
    file.write_text(file.read_text().replace("    return", "    breakpoint()\n    return"))
    debugged = cli("replay", store, number, "-p", "steps=3", input="p moves.shape\nc\n")
    assert "(500, 3)" in debugged.stderr and repr(value) in debugged.stdout and "code has changed" in debugged.stdout
    assert bits(mc.load(store)) == before
