"""What the method refuses, and how it combines with the rest of a run."""

import numpy as np
import pytest

import mcdist as mc
from jobs.sensitivity import ishigami
from tests.support import HERE, JOBS, bits, cli_json, run

METHOD = {"method": "sensitivity"}


@mc.experiment(log_weight="lw")
def weighted(rng, n):
    return {"value": rng.random(n), "lw": np.zeros(n)}


def joint(rng, n):
    pair = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n)
    return pair.sum(axis=1)


def seeded(seed):
    return np.random.default_rng(seed).random()


def shuffled(rng, n):
    return rng.permutation(rng.random(n))


def wide(rng, n):
    return rng.random((n, 80))


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (weighted, {}, "does not combine with importance weights"),
        (ishigami, {"quantiles": [0.9]}, "does not combine with quantiles"),
        (ishigami, {"histogram": True}, "does not combine with a histogram"),
        (ishigami, {"skip_failures": True}, "does not combine with skip_failures"),
        (ishigami, {"derived": {"v": "var(value)"}}, "does not combine with derived"),
        (ishigami, {"options": {"nets": 2}}, '"nets"'),
        (ishigami, {"options": {"pilot": 5}}, "at least 32"),
        (ishigami, {"options": {"inputs": ["a", "b"]}}, "has 3 inputs: x, y, z"),
        (ishigami, {"options": {"inputs": {"w": "a"}}}, '"w", which is no input'),
        (ishigami, {"options": {"inputs": {"a": ["x"], "b": ["x"]}}}, "in both"),
        (ishigami, {"options": {"split": "x"}}, "has no columns"),
        (joint, {"options": {"split": "pair"}}, "need independent inputs"),
        (seeded, {}, "Take rng as an argument"),
        (shuffled, {}, "Keep each sample in its own row"),
        (wide, {"options": {"split": True}}, "more than 4,096 indices"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(mc.InputError, match=message) as refusal:
        run(model, n=100, **METHOD, **settings)
    assert 'or use the method "plain"' not in str(refusal.value)


def vectorised(rng, n):
    x = rng.normal(size=n)
    wait = rng.f(5, 20, n)
    return x + wait


def replication(rng):
    x = rng.normal()
    wait = rng.f(5, 20)
    return x + wait


@pytest.mark.parametrize(("model", "n"), [(vectorised, 1024), (vectorised, 2**16), (replication, 512)])
def test_every_evaluation_is_a_sample_to_keep_and_replay(model, n, tmp_path):
    settings = METHOD | {"options": {"pilot": 0}}
    run(model, store := tmp_path / "kept.zarr", n=n // 4, keep=True, **settings)
    result = mc.refine(store, n=n, model=model, **HERE)
    assert bits(result) == bits(run(model, n=n, **settings))
    values, highest = result.samples()["value"].to_numpy(), result.extremes("value")["highest"]
    assert len(values) == result.n == n
    assert list(highest.values()) == sorted(values, reverse=True)[:10] == list(values[list(highest)])
    for number in (0, n // 2 + 3, n - 1, next(iter(highest))):
        sample = mc.replay(store, number, model=model)
        assert sample["value"] == values[number] == sample.draws["x"] + sample.draws["wait"]


def test_a_job_file_and_a_flag_give_options(tmp_path):
    model = (JOBS / "sensitivity.py").as_posix()
    (job := tmp_path / "job.toml").write_text(
        f'model = "{model}:ishigami"\nmethod = "sensitivity"\natol = 0.01\noptions.inputs.pair = ["x", "z"]\n'
    )
    first = cli_json("run", job, "--option", "nets=8", "--seed", 1, "--workers", 0)["estimates"][0]
    assert (first["name"], first["details"]["inputs"]) == ("value:first", ["pair", "y"])
    assert first["value"] == pytest.approx([0.557589, 0.442411], abs=0.02)
