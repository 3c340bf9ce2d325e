"""Models that draw from generators which they are not handed."""

import concurrent.futures
import functools
import random
import time

import numba
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.random import standard_normal
from scipy import stats
from sklearn.linear_model import Lasso
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

import mcdist as mc
from mcdist.model.calls import numba_internals
from tests.methods.life import check_life
from tests.support import assert_near, bits, run

OWN, FROZEN = np.random.default_rng(42), stats.norm()
compiled = numba.njit(lambda n: np.random.randn(n) + random.gauss(0, 1e-9))


class Simulator:
    stream = random.Random(7)

    def draw(self):
        return self.stream.gauss(0, 1)


def reseeded(rng, n):
    np.random.seed(rng.integers(2**32))
    return np.random.randn(n)


def from_seed(seed):
    random.seed(seed)
    return random.gauss(0, 1)


def every_kind(n):
    steps = np.random.randn(n) + FROZEN.rvs(size=n) + OWN.normal(size=n)
    time.sleep(1e-4)  # so that threads which shared a generator would interleave
    return steps + standard_normal(n) + [random.gauss(0, 1) for _ in range(n)]


NORMALS = {
    "np.random": lambda n: np.random.randn(n),
    "beside rng": lambda rng, n: (np.random.randn(n) + rng.normal(size=n)) / 2**0.5,
    "imported by name": lambda: standard_normal(),
    "random": lambda: random.gauss(0, 1),
    "rvs": lambda n: stats.norm.rvs(size=n),
    "frozen": lambda n: FROZEN.rvs(size=n),
    "numba": lambda rng, n: compiled(n),
    "reseeded": reseeded,
    "seed": from_seed,
    "own": lambda rng, n: OWN.normal(size=n),
    "own, in a class": lambda: Simulator().draw(),
}


def states():
    return repr(
        (np.random.get_state(), random.getstate(), OWN.bit_generator.state, Simulator.stream.getstate()),
    ), numba_internals.get_states()


@pytest.mark.slow
@pytest.mark.parametrize("kind", NORMALS)
def test_each_is_seeded_from_the_chunk_and_put_back(kind, client):
    def squares(**settings):
        return run(NORMALS[kind], n=3000, chunk_size=50, exceeds=1, **settings)

    with np.printoptions(threshold=10**4):
        before, found = states(), squares()
        assert states() == before
    assert_near(found.estimate(), stats.norm.sf(1))
    np.random.random(), random.random(), OWN.random(), compiled(1)
    assert bits(squares(workers=None, client=client)) == bits(found) != bits(squares(seed=2))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", "lhs"])
def test_life(method, client, tmp_path, monkeypatch):
    def model(rng, n):
        return rng.random(n) + np.random.rand(n) + FROZEN.rvs(size=n)

    check_life(model, {"method": method, "chunk_size": 512}, 1.0, 60_001, client, tmp_path, monkeypatch)


@pytest.mark.slow
def test_life_on_threaded_workers_and_in_a_graph(tmp_path, monkeypatch):
    settings = {"chunk_size": 16}
    direct = bits(run(every_kind, n=1201, **settings))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=3, **loopback) as cluster,
        Client(cluster, set_as_default=False) as threaded,
    ):
        check_life(every_kind, settings, 0.0, 1201, threaded, tmp_path, monkeypatch)
        monkeypatch.setattr("mcdist.engine.graph._MIN_TASK_SAMPLES", 64)
        graph = mc.graph(every_kind, n=1201, seed=1, **settings)
        assert bits(threaded.compute(graph).result()) == direct
    for scheduler in ("threads", "sync"):
        assert bits(graph.compute(scheduler=scheduler)) == direct


def test_runs_in_two_threads_of_one_program_do_not_mix():
    with concurrent.futures.ThreadPoolExecutor() as threads:
        found = list(threads.map(lambda seed: run(every_kind, n=2000, chunk_size=8, seed=seed), [1, 2, 1]))
    assert bits(found[0]) == bits(found[2]) == bits(run(every_kind, n=2000, chunk_size=8)) != bits(found[1])


def test_a_use_that_the_probe_misses_is_seeded_all_the_same(client):
    def model(rng):
        return np.random.rand() if rng.random() < 1e-3 else 0.5

    before, found = np.random.get_state()[1:3], run(model, n=8000)
    assert found.estimate().stderr > 0 and np.random.get_state()[2] == before[1]
    assert bits(run(model, n=8000, workers=None, client=client)) == bits(found)


def test_steered_replications_of_one_chunk_get_global_draws_of_their_own():
    found = run(lambda rng: 1e-9 * rng.random() + np.random.randn(), n=4096, method="lhs").estimate()
    assert found.stderr == pytest.approx(1 / 64, rel=0.2)


def test_a_chain_may_use_them(client):
    model = mc.chain(0.0, lambda rng, x: 0.5 * x + np.random.randn(len(x)), lambda x: x * x)
    found = run(model, n=2e5)
    assert_near(found.estimate(), 4 / 3)
    assert bits(run(model, n=2e5, workers=None, client=client)) == bits(found)


def test_a_loop_over_the_samples_gets_small_chunks():
    sizes = []
    run(lambda n: sizes.append(n) or [random.random() for _ in range(n)], n=2000)
    assert max(sizes) == 256


@pytest.mark.parametrize(
    "fit", [lambda x: Lasso(0.1).fit(x, x[:, 0]).coef_[0], lambda x: SVC().fit(x, x[:, 0] > 0).n_iter_[0]]
)
def test_scikit_learn_keeps_the_samples_of_a_bare_loop(fit):
    children = np.random.SeedSequence(1).spawn(20)
    by_hand = np.mean([fit(np.random.default_rng(child).normal(size=(30, 2))) for child in children])
    found = run(lambda rng: fit(rng.normal(size=(30, 2))), n=20, generator="numpy")
    assert found.estimate().value == pytest.approx(by_hand, rel=1e-13)


def test_data_that_is_drawn_once_from_the_models_own_generator_stays_as_it_was_written():
    source = np.random.default_rng(5)
    book = functools.cache(lambda k: source.normal())
    found = run(lambda rng, n, k=1: 1e-9 * rng.random(n) + book(k), n=10, sweep={"k": [1, 2]})
    assert [estimate.value for estimate in found.estimates] == pytest.approx(np.random.default_rng(5).normal(size=2))


def test_a_module_that_seeds_when_a_call_first_imports_it_changes_no_sample(client, tmp_path):
    (tmp_path / "seeded_library.py").write_text("import numpy as np\nnp.random.seed(42)\ndraw = np.random.rand\n")
    (tmp_path / "late.py").write_text("def model():\n    import seeded_library\n    return seeded_library.draw()\n")
    model = f"{tmp_path}/late.py:model"
    assert bits(run(model, n=50, workers=None, client=client)) == bits(run(model, n=50))


def test_a_constant_seed_beside_real_draws_is_pointed_out(capsys):
    def model():
        return np.random.normal() + stats.norm.rvs(random_state=42)

    run(model, n=10)
    assert "constant seed in rvs(random_state=42)" in capsys.readouterr().err


def _after(seeding, draw):
    return lambda: seeding() or draw()


def ignores_its_seed(seed):
    return np.random.default_rng(7).random() < 1e-9


@pytest.mark.parametrize(
    "model",
    [
        _after(lambda: np.random.seed(0), lambda: np.random.rand() < 1e-9),
        _after(lambda: random.seed(0), random.random),
        _after(numba.njit(lambda: np.random.seed(3)), lambda: compiled(1)[0]),
        _after(lambda: Simulator.stream.seed(1), lambda: Simulator().draw()),
        lambda rng: np.random.seed(0) or np.random.rand(rng.integers(1, 50_000)).sum(),
        lambda: np.random.default_rng(7).random(),
        ignores_its_seed,
    ],
)
def test_a_constant_seed_stays_refused(model):
    with pytest.raises(mc.InputError, match="repeats its numbers whatever the seed"):
        run(model, n=100)


@pytest.mark.parametrize(
    ("model", "edit", "edited"),
    [
        (lambda rng, n: rng.randn(n), r"rng.standard_normal\(size\)", lambda rng, n: rng.standard_normal(n)),
        (lambda rng: rng.expovariate(2), r"rng.exponential\(1 / rate\)", lambda rng: rng.exponential(1 / 2)),
        (
            lambda rng: train_test_split(np.arange(9), random_state=rng)[0].mean(),
            r"random_state=int\(rng.integers\(2\*\*32\)\)",
            lambda rng: train_test_split(np.arange(9), random_state=int(rng.integers(2**32)))[0].mean(),
        ),
        (
            lambda rng: random.Random(rng).random(),
            r"give it int\(rng.integers\(2\*\*32\)\)",
            lambda rng: random.Random(int(rng.integers(2**32))).random(),
        ),
    ],
)
def test_rng_used_as_another_kind_gets_the_edit_that_works(model, edit, edited):
    with pytest.raises(mc.ModelError, match=edit):
        run(model, n=20)
    assert run(edited, n=20).estimate().stderr > 0


def test_numba_still_lets_its_generators_be_seeded_and_restored():
    saved = numba_internals.get_states()
    numba_internals.seed_states(bytes(range(32)))
    first, seeded = compiled(3), numba_internals.get_states()
    following = compiled(4)
    numba_internals.seed_states(bytes(range(32)))
    assert np.array_equal(compiled(3), first)
    numba_internals.set_states(saved)
    assert numba_internals.get_states() == saved != seeded and not np.isin(following, first).any()
