"""Models whose rows depend on each other, and models that only look as if they did."""

import warnings

import numpy as np
import pytest
from scipy import signal, stats

import mcdist as mc
from benchmarks.calibration import estimates_of
from tests.support import HERE, assert_near, bits, codes, run

STRADDLE = 200 * (2 * stats.norm.cdf(0.1) - 1)


def mirrored(rng, n):
    z = rng.standard_normal(n // 2)
    return np.concatenate([z, -z])


def straddle(rng, n, repetition=0):
    return abs(100 * np.exp(-0.02 + 0.2 * mirrored(rng, n)) - 100)


def american_put(rng, n, steps=50):
    """By regression on the paths of the call itself (Longstaff and Schwartz 2001)."""
    dt = 1 / steps
    paths = 36 * np.exp(np.cumsum(0.04 * dt + 0.2 * dt**0.5 * rng.standard_normal((steps, n)), axis=0))
    cash = np.maximum(40 - paths[-1], 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for spot in paths[-2::-1]:
            cash *= np.exp(-0.06 * dt)
            if (inside := spot < 40).any():
                waiting = np.polyval(np.polyfit(spot[inside] / 40, cash[inside], 2), spot / 40)
                cash = np.where(inside & (40 - spot > waiting), 40 - spot, cash)
    return cash * np.exp(-0.06 * dt)


def overwritten_half(rng, n):
    z = rng.standard_normal(n)
    z[n // 2 :] = -z[: n // 2]
    return z * z


def fitted_with_jumps(rng, n):
    x, jumps = rng.normal(size=n), rng.random(n) < 0.3
    x[jumps] += rng.normal(size=jumps.sum())
    y = x + rng.normal(size=n)
    return np.where(np.polyval(np.polyfit(x, y, 2), x) > 0.3, y, 0.3)


def queue(rng, n):
    waits = [0.0]
    for _ in range(n):
        waits.append(max(0, waits[-1] + rng.exponential() - rng.exponential(1.25)))
    return waits[1:]


SHARED = {
    "halves": straddle,
    "neighbours": lambda rng, n: np.repeat(rng.standard_normal(n // 2), 2) ** 2,
    "overwritten": overwritten_half,
    "indicators": lambda rng, n: abs(sum(mirrored(rng, n) for _ in range(9))) > 3,
    "shuffled": lambda rng, n: rng.permutation(mirrored(rng, n)) ** 2,
    "nested": lambda rng, n: np.repeat(rng.normal(size=n // 4), 4) + rng.normal(size=n),
    "a rare payoff": lambda rng, n: abs(mirrored(rng, n)) > 3,
    "a rare event of scenarios": lambda rng, n: np.repeat(rng.normal(size=n // 4), 4) + rng.normal(0, 0.3, n) > 3,
    "a table drawn once": lambda rng, n: rng.choice(rng.lognormal(size=20_000), n),
    "an uncertain mean": lambda rng, n: rng.normal(rng.normal(0, 0.03), 1, n),
    "an uncertain rate": lambda rng, n: rng.random(n) < rng.normal(0.3, 0.01),
}
BATCH = {
    "moment matching": lambda rng, n: np.exp(stats.zscore(rng.normal(size=n))),
    "a quantile": lambda rng, n: (x := rng.normal(size=n)) * (x > np.quantile(x, 0.95)),
    "a far quantile": lambda rng, n: (x := rng.normal(5, 1, n)) * (x >= np.quantile(x, 0.999)),
    "a mean field": lambda rng, n: rng.poisson(3 * rng.random(n).mean(), n),
    "masked draws": fitted_with_jumps,
    "a bootstrap": lambda rng, n: rng.choice(rng.normal(size=n), n),
    "a queue": queue,
    "a time series": lambda rng, n: signal.lfilter([1], [1, -0.9], rng.normal(size=n)),
}


def masked(rng, n):
    loss, hit = np.zeros(n), rng.random(n) < 0.3
    loss[hit] = rng.exponential(size=hit.sum())
    return loss


def compound(rng, n, dtype=np.float64):
    ends = rng.poisson(3, n).cumsum()
    totals = np.append(0, rng.random(ends[-1], dtype).cumsum())
    return np.diff(totals[ends], prepend=0)


def box_muller(rng, n):
    u, v = rng.random((2, n // 2))
    return np.square(np.sqrt(-2 * np.log(u)) * [np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)]).ravel()


def newton(rng, n):
    a, root = rng.lognormal(size=n), np.ones(n)
    while abs(root * root - a).max() > 1e-3:
        root = (root + a / root) / 2
    return root


def ruin(rng, n):
    money, time = np.full(n, 3.0), np.zeros(n)
    while (alive := money > 0).any():
        money[alive] += rng.normal(-0.5, 1, alive.sum())
        time += alive
    return time


INDEPENDENT = {
    "rejection": lambda rng, n: (x := rng.normal(size=4 * n + 50))[x > 0][:n] * rng.random(n),
    "masked": masked,
    "compound": compound,
    "compound in float32": lambda rng, n: compound(rng, n, np.float32),
    "padded": lambda rng, n: (rng.random((n, (k := rng.poisson(3, n)).max())) * (np.arange(k.max()) < k[:, None])).sum(
        1
    ),
    "Box-Muller": box_muller,
    "seeded from rng": lambda rng, n: np.random.default_rng(int(rng.random() * 1e15)).random(n),
    "shuffled": lambda rng, n: rng.permutation(rng.normal(size=n)),
    "split by a count": lambda rng, n: rng.permutation(np.arange(n) < rng.binomial(n, 0.3)),
    "partly seeded from rng": lambda rng, n: rng.random(n) + np.random.default_rng(rng.integers(2**63)).random(n) / 9,
    "a rare masked loss": lambda rng, n: masked(rng, n) > 3,
    "a Python loop": lambda rng, n: [sum(rng.random() for _ in range(rng.poisson(2))) for _ in range(n)],
    "a shared solver": newton,
    "an open loop": ruin,
}


@pytest.mark.parametrize(
    ("models", "name", "expected"),
    [
        pytest.param(models, name, expected, id=f"{expected}: {name}")
        for models, expected in ((SHARED, ["dependent-rows"]), (BATCH, ["chunk-dependent"]), (INDEPENDENT, []))
        for name in models
    ],
)
def test_dependence_is_told_from_its_look_alikes(models, name, expected):
    result = run(models[name], n=4000)
    assert (
        result.status == "complete" and [code for code in codes(result.estimate()) if "dependent" in code] == expected
    )


def test_enough_chunks_give_a_sound_error_bar_and_no_warning():
    found = estimates_of(straddle, "value", {"n": 4096, "chunk_size": 64}, 300)
    misses = sum(not each.ci[0] <= STRADDLE <= each.ci[1] for each in found)
    assert misses <= stats.binom.isf(1e-4, 300, 0.05) and not any(each.warnings for each in found)
    assert np.mean([each.stderr for each in found]) == pytest.approx(np.std([each.value for each in found]), rel=0.2)


@pytest.mark.parametrize("method", ["plain", "auto"])
def test_a_tolerance_waits_for_enough_chunks(method):
    estimate = run(straddle, rtol=0.01, method=method).estimate()
    assert estimate.n >= 30 * 2**15 and not estimate.warnings and estimate.method == "plain"
    assert_near(estimate, STRADDLE)


def test_the_run_itself_shows_what_the_probe_misses():
    def model(rng, n):
        return abs(rng.permutation(mirrored(rng, n))) > 1

    estimate = run(model, n=2**20, chunk_size=1024).estimate()
    assert estimate.details["design_effect"] == pytest.approx(2, rel=0.2) and estimate.interval == "student"


def test_what_cannot_be_corrected_warns():
    result = run(straddle, n=2**15, chunk_size=64, quantiles=0.9)
    assert (codes(result.estimate()), codes(result.estimate("value:q0.9"))) == ([], ["dependent-rows"])
    steered = run(lambda rng, n: mirrored(rng, n) ** 2 + rng.random(n), n=2**15, method="sobol")
    assert codes(steered.estimate()) == ["dependent-rows"]


@pytest.mark.parametrize("steps", [10, 25, 50, 100, 250])
def test_rows_that_are_fitted_together_run_and_name_the_remedy(steps):
    result = run(american_put, n=2000, rtol=0.1, params={"steps": steps})
    (warning,) = result.estimate().warnings
    assert result.status == "complete" and warning.code == "chunk-dependent"
    assert "depends on the chunk size" in warning.message and "vectorized=False" in warning.message


def test_a_fit_is_seen_beside_a_long_array():
    result = run(lambda rng, n: {"path": rng.random((n, 99)), "price": american_put(rng, n, 10)}, n=2000)
    assert codes(result.estimate("price")) == ["chunk-dependent"]


def test_each_point_of_a_sweep_is_judged_for_itself():
    def model(rng, n, paired=False):
        return (mirrored(rng, n) if paired else rng.standard_normal(n)) ** 2

    assert list(map(codes, run(model, n=4000, sweep={"paired": [False, True]}).estimates)) == [[], ["dependent-rows"]]


def test_dependent_rows_keep_one_answer_and_merge(tmp_path, client):
    direct = run(straddle, n=50_002, chunk_size=256)
    run(straddle, tmp_path / "a", n=7000, chunk_size=256)
    assert bits(mc.refine(tmp_path / "a", n=50_002, model=straddle, client=client, progress=False)) == bits(direct)
    run(straddle, tmp_path / "b", n=50_000, chunk_size=64, seed=2)
    merged = mc.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "c").estimate()
    assert merged.details["design_effect"] == pytest.approx(1.87, rel=0.3) and not merged.warnings
    assert mc.refine(tmp_path / "c", n=2e5, model=straddle, **HERE).status == "complete"
