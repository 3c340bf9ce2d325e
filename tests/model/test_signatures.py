"""Which arguments mcdist supplies, and which are parameters."""

import functools

import numpy as np
import pytest
from scipy import stats

import mcdist as mc
from tests.support import HERE, assert_near, bits, cli, run


def last(mu, sigma, n_sims=1000, rng=None):
    return rng.normal(mu, sigma, n_sims)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (lambda n, rng: rng.normal(1, 2, n), {}),
        (lambda mu=1.0, *, rng, n: rng.normal(mu, 2, n), {}),
        (lambda rng, mu=1.0, n=10: rng.normal(mu, 2, n), {}),
        (lambda rng, steps=3, n=10: rng.normal(1, 2, n), {}),
        (lambda n, rng, /: rng.normal(1, 2, n), {}),
        (last, {"mu": 1, "sigma": 2}),
        (functools.partial(last, mu=1), {"sigma": 2}),
        (functools.partial(last, 1, 2), {}),
        # Version 1.0 gave these a generator and a size by position.
        (lambda generator, rows: generator.normal(1, 2, rows), {}),
        (lambda rng, reps=100, n=30: rng.normal(1, 2, reps), {}),
        (lambda seed, n: np.random.default_rng(seed).normal(1, 2, n), {}),
    ],
)
def test_a_vectorised_model_gets_the_same_samples_however_it_is_written(model, params):
    found, usual = run(model, n=5000, params=params), run(lambda rng, n: rng.normal(1, 2, n), n=5000)
    assert found.estimate().value == usual.estimate().value


@pytest.mark.parametrize(
    "model",
    [
        lambda rng: rng.normal(1, 2),
        lambda source: source.normal(1, 2),
        lambda mu=1.0, rng=None: rng.normal(mu, 2),
        lambda rng, days=365: rng.normal(1, 2),
        lambda rng, n=1: rng.normal(1, 2, n).mean(),
        mc.experiment(vectorized=False)(lambda seed: np.random.default_rng(seed).normal(1, 2)),  # as in version 1.0
    ],
)
def test_so_does_a_one_replication_model(model):
    usual = mc.experiment(vectorized=False)(lambda rng: rng.normal(1, 2))
    assert run(model, n=200).estimate().value == run(usual, n=200).estimate().value


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: lambda seed: f(seed),
        lambda f: lambda rate=1.0, random_seed=42: f(random_seed),
        lambda f: lambda seed=None, steps=10: f(seed),
        lambda f: lambda run_number: f(run_number),
        lambda f: mc.experiment(vectorized=False)(lambda seed: f(seed)),
    ],
)
def test_a_seed_is_an_integer_below_two_to_the_32(wrap):
    found = run(wrap(lambda seed: {"is_int": type(seed) is int and 0 <= seed < 2**32, "u": seed / 2**32}), n=500)
    assert found.estimate("is_int").value == 1
    assert_near(found.estimate("u"), 0.5)


def study(rng, n=30):
    return rng.normal(size=n).mean() ** 2


def test_n_may_be_a_parameter_in_a_sweep_and_after_a_restart(tmp_path):
    run(study, tmp_path / "s", n=500, sweep={"n": [4]})
    found = mc.refine(tmp_path / "s", n=2000, sweep={"n": [25]}, **HERE)
    assert_near(found.estimate(n=4), 1 / 4)
    assert_near(found.estimate(n=25), 1 / 25)
    assert bits(found) == bits(run(study, n=2000, sweep={"n": [4, 25]}))


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (lambda mu: np.random.normal(mu), {}, r'needs the parameter "mu". Give it with params=\{"mu": VALUE\}'),
        (lambda mu, sigma: np.random.normal(mu, sigma), {}, 'given the generator as "mu"'),
        (lambda rng, n: rng.random(n), {"n": 10}, 'no parameter "n": mcdist supplies it'),
        (lambda seed: seed, {"seed": 10}, 'mcdist supplies "seed" itself'),
        (lambda n_paths=10: np.random.rand(51, n_paths), {}, "return its transpose"),
    ],
)
def test_a_slip_is_named(model, params, message):
    with pytest.raises(mc.Error, match=message):
        run(model, n=10, params=params)


def degrees(N=20):
    edges = np.triu(np.random.rand(N, N) < 0.1, 1)
    return (edges + edges.T).sum(axis=1)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (degrees, np.full(20, 1.9)),
        (lambda rng, days=7: rng.poisson(100 / days, size=days), np.full(7, 100 / 7)),
        (lambda n=10: np.random.permutation(n) == np.arange(n), np.full(10, 0.1)),
        (lambda rng, n=5: rng.dirichlet(np.ones(n)), np.full(5, 0.2)),
        (lambda size=8: np.random.rand(size, size).sum(axis=1), np.full(8, 4.0)),
        (lambda infected_seed=10: np.random.binomial(infected_seed, 0.3), 3),
        (lambda random_state=None: max(stats.expon.rvs(random_state=random_state) for _ in range(2)), 1.5),
    ],
)
def test_an_argument_of_the_models_own_is_not_taken_for_a_count_or_a_seed(model, truth):
    found = run(model, n=1000).estimate()
    assert np.shape(found.value) == np.shape(truth)
    assert_near(found, truth)


def test_a_doubtful_count_is_pointed_out(capsys):
    run(lambda rng, days=7: rng.poisson(3, days), n=10)
    assert '"days" is taken for the number of samples' in capsys.readouterr().err


def test_a_script_does_not_parse_the_commands_arguments_and_its_method_is_found_again(tmp_path):
    (tmp_path / "script.py").write_text(
        "import argparse, random\nparser = argparse.ArgumentParser()\nparser.add_argument('-n', type=int, default=2)\n"
        "SIZE = parser.parse_args().n\nclass Study:\n    def once(self):\n        return SIZE * random.random()\n"
        "study = Study()\n"
    )
    cli("run", "script.py:study.once", "-n", 100, "--store", "s", "--seed", 1, "--workers", 0, cwd=tmp_path)
    cli("refine", "s", "-n", 400, "--workers", 0, cwd=tmp_path)
    assert_near(mc.load(tmp_path / "s").estimate(), 1)
