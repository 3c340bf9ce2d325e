"""Chain runs have the life of any other, and say what is wrong with a bad one."""

import functools
import signal
import subprocess
import textwrap

import numpy as np
import pytest

import mcdist as mc
from jobs.chains import ar1, autoregress, bivariate_normal, eight_schools
from mcdist import laws
from mcdist.results.run import view_of
from mcdist.stats.codec import encode
from tests.methods.life import check_life
from tests.support import HERE, assert_near, bits, cli, cli_json, codes, command, long, run, saved_n, wait_until

SMALL = {"chains": 32, "lanes": 2, "warm_up": 200}

JOB = """
    import numpy as np
    import mcdist as mc
    from mcdist import laws

    def log_density(x, centre=2.0):
        return -np.square(x - centre).sum(axis=1) / 2 - 1e9 * (x[:, 0] > 77)

    bell = mc.chain(np.zeros(2), laws.Gibbs({(0, 1): laws.RandomWalk(log_density, tune=True)}), lambda x: x[:, 0])
"""


def write_job(folder, old="", new=""):
    (folder / "job.py").write_text(textwrap.dedent(JOB).replace(old, new))
    return f"{folder / 'job.py'}:bell"


def normal(x):
    return -(x**2) / 2


def mixed_density(state):
    return normal(state["x"] - state["up"][:, None]).sum(axis=1)


def flip(rng, up):
    return up ^ (rng.random(len(up)) < 0.7)


# A dict state of two types, a tuned part, and arrays in Fortran order, which a store does not keep.
mixed = mc.chain(
    lambda rng, n: {"x": rng.standard_normal((9, n)).T / 9, "up": np.zeros(n, dtype=bool)},
    laws.Gibbs(
        {
            "x": lambda rng, state: (state["up"] + rng.standard_normal(state["x"].shape[::-1])).T,
            "up": laws.Metropolis(mixed_density, flip),
            ("x",): laws.RandomWalk(mixed_density),
        }
    ),
    lambda state: state["x"].sum(axis=1),
)
# Its warm-up restarts the chains that start in a mode with no mass, fits a proposal, and widens.
trapped = mc.chain(
    lambda rng, n: rng.choice([0.0, 30.0], n), laws.RandomWalk(lambda x: np.logaddexp(normal(x), normal(x - 30) - 40))
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings", "truth", "n"),
    [
        (ar1, {"options": SMALL | {"draws": 10}}, 0, 100_001),
        (mixed, {"options": SMALL | {"warm_up": 100}}, 4.5, 20_000),
        long(trapped, {"quantiles": [0.5]}, 0, 300_000),
        (mixed, {"options": SMALL | {"warm_up": 100}, "generator": "fast"}, 4.5, 20_000),
    ],
    ids=["ar1", "kernels", "the default warm-up", "the fast generator"],
)
def test_life(model, settings, truth, n, client, tmp_path, monkeypatch):
    check_life(model, settings, truth, n, client, tmp_path, monkeypatch)


def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    job, store = write_job(tmp_path), tmp_path / "run.zarr"
    flags = ["--seed", 1, "--workers", 0, "--option", "chains=32", "--option", "lanes=2"]
    with subprocess.Popen(command("run", job, "--store", store, "-n", 1e10, *flags), stderr=subprocess.DEVNULL) as live:
        try:
            wait_until(lambda: saved_n(store))
        finally:
            live.send_signal(signal.SIGKILL)
    n = 3 * saved_n(store) // 2
    (resumed,) = cli_json("refine", store, "-n", n, "--workers", 0)["estimates"]
    direct = run(job, n=n, options={"chains": 32, "lanes": 2}).estimate()
    assert [resumed[key] for key in ("n", "value", "stderr")] == [direct.n, direct.value, direct.stderr]
    assert_near(direct, 2)


def test_refining_continues_the_chains(tmp_path):
    """A counter shows each step that was ever taken."""
    counter = mc.chain(0, lambda rng, k: k + 1)
    run(counter, tmp_path / "run.zarr", n=32 * 64, options=SMALL | {"draws": 1000})
    draws = mc.refine(tmp_path / "run.zarr", n=32 * 320, model=counter, **HERE).draws()["value"]
    assert np.array_equal(draws, np.tile(np.arange(521 - draws.shape[1], 521), (32, 1)))


def test_a_step_may_reuse_one_buffer():
    buffers = {}

    def in_place(rng, x):
        return np.add(0.5 * x, rng.standard_normal(len(x)), out=buffers.setdefault(len(x), np.empty(len(x))))

    fresh = mc.chain(0.0, lambda rng, x: 0.5 * x + rng.standard_normal(len(x)))
    assert bits(run(mc.chain(0.0, in_place), n=1e4, options=SMALL)) == bits(run(fresh, n=1e4, options=SMALL))


def test_draws_are_thinned_evenly_and_a_store_stays_flat():
    counter = mc.chain(0, lambda rng, k: k + 1, lambda k: {"k": k, "grid": k[:, None, None] + np.eye(2, 3)})
    sizes = []
    for steps in (2**10, 2**14):
        done = run(counter, n=16 * steps, options={"chains": 16, "warm_up": 0, "draws": 100})
        draws = done.draws()
        assert draws["grid"].shape == (*draws["k"].shape, 2, 3)
        assert np.array_equal(draws["grid"][..., 1, 1], draws["k"] + 1)
        assert np.array_equal(draws["k"][3], np.arange(steps // 2 + steps // 64, steps + 1, steps // 64))
        sizes.append(sum(len(encode(entry)[1]) for _, entry in view_of(done).ledger.entries()))
    assert sizes[1] < 2 * sizes[0]


def test_draws_agree_with_the_estimates_and_with_arviz():
    arviz = pytest.importorskip("arviz")
    done = run(ar1, n=32 * 2048, options=SMALL | {"draws": 2048})
    draws, found = done.draws(), done.estimate()
    assert draws["value"].mean() == pytest.approx(found.value)
    posterior = done.to_arviz()
    assert float(arviz.ess(posterior, method="mean")["value"]) == pytest.approx(found.details["effective_n"], rel=0.4)
    assert float(arviz.rhat(posterior, method="split")["value"]) == pytest.approx(found.details["r_hat"], abs=0.004)


def test_merging_weighs_chains_by_their_length(tmp_path):
    stores, options = [tmp_path / "a.zarr", tmp_path / "b.zarr"], {"lanes": 1, "draws": 50}
    short, long = (
        run(ar1, store, n=n, seed=n, options=options) for store, n in zip(stores, (2**18, 2**20), strict=True)
    )
    merged = mc.merge(stores)
    assert merged.estimate().value == pytest.approx(0.2 * short.estimate().value + 0.8 * long.estimate().value)
    expected = np.hypot(0.2 * short.estimate().stderr, 0.8 * long.estimate().stderr)
    assert merged.estimate().stderr == pytest.approx(expected, rel=0.03)
    assert merged.draws()["value"].shape == (512, 30)


def test_sweeps_partials_and_projections():
    swept = run(bivariate_normal, n=3e4, sweep={"rho": [-0.5, 0.3]}, options=SMALL)
    for rho in (-0.5, 0.3):
        assert_near(swept.estimate(rho=rho), rho)
    fixed = run(functools.partial(bivariate_normal, rho=0.3), n=3e4, options=SMALL).estimate()
    assert fixed.value == swept.estimate(rho=0.3).value
    projected = mc.project(bivariate_normal, atol=0.002, seed=1, options={"lanes": 1}, **HERE)
    assert projected.to_dict()["projected_n"] == pytest.approx(1.64 * 2.7 * (1.96 / 0.002) ** 2, rel=0.5)


def test_conditionals_made_in_a_loop_keep_their_own_defaults():
    sweep = laws.Gibbs({i: lambda rng, x, i=i: i + rng.standard_normal(len(x)) for i in range(3)})
    assert_near(run(mc.chain(np.zeros(3), sweep), n=1e4, options=SMALL).estimate(), np.arange(3))


@pytest.mark.parametrize(
    ("old", "new", "named"), [("> 77", "> 78", "log_density"), ("tune=True", "tune=False", "tune")]
)
def test_the_job_is_found_again_and_an_edit_is_noticed(old, new, named, tmp_path):
    store = tmp_path / "run.zarr"
    assert run(write_job(tmp_path), store, n=2000, options=SMALL).experiment == "bell"
    assert mc.refine(store, n=9000, **HERE).n >= 9000
    assert "ran without error" in str(mc.verify(store, chunk=7, lane=1))
    write_job(tmp_path, old, new)
    with pytest.raises(mc.InputError, match=f"the code changed in: .*{named}"):
        mc.resume(store, **HERE)


def test_a_chain_without_a_variable_takes_the_name_of_its_step():
    assert mc.chain(0.0, laws.RandomWalk(normal)).name == "normal"
    assert eight_schools.name == "eight_schools"


def late(rng, x):
    return np.where((x == 300) & (np.arange(len(x)) == 5), np.inf, x + 1.0)


def failing(rng, x):
    return x + 1 / (100 - int(x[0])) * 0 + 1


def positive(x):
    return np.where(x > 0, -x, -np.inf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-4.0, laws.RandomWalk(positive)), r"positive is -inf for chain 0 at the state -4\."),
        ((lambda rng, n: -rng.random(n), laws.RandomWalk(positive)), r"-inf at all 32,768 starts that were drawn"),
        ((1.0, laws.RandomWalk(lambda x: np.log(x) - x)), r"line \d+ is nan for chain \d+ at the state -\d"),
        ((0.0, late), r"put chain 5 at the state inf \(chunk 3\)"),
        ((0, failing), r"(?s)ZeroDivisionError.*during the warm-up.*in failing"),
        ((0.0, late, lambda x: 1 / (x - 250)), r'infinity in output "value" for chain 0 at the state 250\.'),
        ((0.0, lambda rng, x: None), "returned None in place of"),
        (({"a": 0}, lambda rng, s: {"b": s["a"]}), r"\{'b': \(4,\)\} in place of"),
        ((lambda rng, n: np.zeros(3), autoregress), "as the start of 4 chains"),
        ((0.0, autoregress, lambda x: x.mean()), "one row a state"),
        ((1, lambda rng, k: 2 * k), r"2\^53"),
        ((0.0, lambda rng, x: x + 1j), "complex128"),
    ],
)
def test_a_fault_names_the_chain_and_the_state(arguments, message):
    with pytest.raises(mc.ModelError, match=message) as caught:
        run(mc.chain(*arguments), n=1e4, options=SMALL)
    assert "mcdist/" not in str(caught.value)


def test_the_command_reports_a_fault_without_a_traceback(tmp_path):
    job = write_job(tmp_path, "- 1e9 * (x[:, 0] > 77)", "+ np.sqrt(x[:, 0]) * 0")
    assert "is nan for chain" in cli("run", job, "-n", 1e4, "--workers", 0, "--seed", 1, expect=1).stderr


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"options": {"chains": 4}}, "at least 16"),
        ({"options": {"chains": 100, "lanes": 3}}, "multiple"),
        ({"options": {"warmup": 5}}, 'Did you mean "warm_up"'),
        ({"options": {"warm_up": -1}}, "warm_up"),
        ({"options": {"draws": 10**6}}, "Keep fewer draws"),
        ({"quantiles": np.arange(1, 9) / 9, "options": {"chains": 2**15}}, "9 observed values and quantiles"),
        ({"baseline": {"phi": 0.5}}, "baseline"),
        ({"method": "sobol"}, "does not run chain"),
        ({"interval": "bernstein"}, "Bernstein"),
        ({"params": {"phy": 0.5}}, 'Did you mean "phi"'),
        ({"model": mc.chain(0.0, lambda rng, x: 0.5 * x + rng.standard_normal())}, "shares a random draw"),
        ({"model": mc.chain(0.0, lambda rng, x: np.random.default_rng().random(len(x)))}, "unseeded"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(mc.InputError, match=message):
        run(**{"model": ar1, "n": 1e4, "options": SMALL} | settings)


def test_bad_declarations():
    for arguments, message in (
        (("here", autoregress), "The start must be"),
        (([[1, 2], [3]], autoregress), "unequal length"),
        ((0.0, normal), r"must take \(rng, state\)"),
        ((0.0, laws.RandomWalk), "Call it first"),
        ((0.0, autoregress, 3), "What to observe"),
    ):
        with pytest.raises(mc.InputError, match=message):
            mc.chain(*arguments)
    with pytest.raises(mc.Error, match="cannot be called or wrapped"):
        run(lambda rng, n: ar1(rng, n), n=100)
    with pytest.raises(mc.InputError, match="kept no draws"):
        run(ar1, n=1, options=SMALL | {"draws": 0}).draws()


def test_one_chunk_is_too_short_to_judge_and_the_layout_follows_the_chains():
    done = run(ar1, n=1, params={"phi": 0.0}, options={"chains": 17})
    assert (done.n, codes(done.estimate())) == (17 * 32, ["short-chains"])
    assert bits(done) == bits(run(ar1, n=1, params={"phi": 0.0}, options={"chains": 17, "lanes": 1}))
