"""Each level's inputs are independent standard normals under any coupling; and the pilot finds the one that fits."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtri

from mcdist.methods.multilevel.coupling import LARGEST, SMALLEST, Grouping, Source, parsed_coupling
from mcdist.methods.multilevel.generators import CoarseGenerator, FineGenerator
from tests.support import assert_near, codes, run

N = 40_000
groupings = st.builds(Grouping, st.sampled_from([1, 2, 2.5, 3, 4]), st.integers(0, 2), st.integers(1, 3))


def coupled(fine_model, coarse_model, coupling):
    fine = FineGenerator(np.random.SFC64(1), np.random.default_rng(2), N)
    return fine_model(fine), coarse_model(CoarseGenerator(np.random.SFC64(1), fine, coupling))


def assert_independent_normals(columns):
    products = columns.T @ columns / N - np.eye(columns.shape[1])
    assert np.abs(products).max() < 5 * np.sqrt(2 / N) and np.abs(columns.mean(axis=0)).max() < 5 / np.sqrt(N)
    assert stats.kstest(columns.ravel(), "norm").pvalue > 1e-5


@settings(derandomize=True, deadline=None)
@given(groupings, st.integers(1, 20))
def test_the_groups_are_disjoint_and_an_array_is_grouped_as_a_loop_is(grouping, length):
    weights = grouping.coarsened(np.eye(grouping.fine_length(length)), 0, length)
    assert np.allclose(weights @ weights.T, np.eye(length))
    assert [list(np.flatnonzero(row)) for row in weights] == [list(grouping.members(i)) for i in range(length)]
    if grouping.is_even:
        members = grouping.gathered(np.arange(grouping.fine_length(length))[None], 1, length)
        assert members.T.tolist() == [list(grouping.members(i)) for i in range(length)]


@settings(derandomize=True, deadline=None)
@given(groupings, st.sampled_from(["sum", LARGEST]))
def test_a_coupling_survives_its_json(grouping, rule):
    coupling = {"normal/1/1": Source("normal/1/2", (grouping, Grouping()), rule, "poisson/1/1")}
    assert parsed_coupling(json.dumps(coupling)) == coupling


def test_a_coarse_step_is_the_sum_of_two_fine_ones_over_the_root_of_two():
    coupling = {"normal/2/1": Source("normal/2/1", (Grouping(), Grouping(), Grouping(2)))}
    fine, coarse = coupled(lambda rng: rng.normal(size=(N, 4)), lambda rng: rng.normal(size=(N, 2)), coupling)
    assert np.allclose(coarse, (fine[:, ::2] + fine[:, 1::2]) / np.sqrt(2))


@pytest.mark.parametrize("rule", ["sum", LARGEST, SMALLEST])
def test_the_law_holds_though_what_the_fine_level_draws_depends_on_what_it_drew(rule):
    def fine_model(rng):
        size = N
        for _ in range(3):  # the coarse level asks for four turns, and for more rows
            size = np.count_nonzero(rng.normal(size=size) > -0.5)
            rng.normal(size=size)

    def coarse_model(rng):
        return np.column_stack([part for _ in range(2) for part in (rng.normal(size=N), rng.normal(size=N))])

    pairs = Grouping(2), Grouping()
    leader = "" if rule == "sum" else "normal/1/1"
    coupling = {
        "normal/1/1": Source("normal/1/1", pairs, rule),
        "normal/1/2": Source("normal/1/2", pairs, rule, leader),
    }
    assert_independent_normals(coupled(fine_model, coarse_model, coupling)[1])


def test_a_site_that_the_pilot_never_saw_does_not_read_what_another_does():
    def model(rng):
        first = rng.normal(size=N)
        return np.column_stack([first, rng.normal(size=N)])

    fine, coarse = coupled(model, model, {"normal/1/1": Source("normal/1/2", (Grouping(), Grouping()))})
    assert np.array_equal(coarse[:, 0], fine[:, 1])
    assert_independent_normals(coarse)


def test_the_check_of_the_law_fails_on_inputs_that_are_used_twice():
    with pytest.raises(AssertionError):
        assert_independent_normals(np.random.default_rng(1).normal(size=(N, 1)).repeat(2, axis=1))


LAYOUTS = {
    "array": lambda rng, n, k: rng.standard_normal((n, k)),
    "steps first": lambda rng, n, k: rng.standard_normal((k, n)).T,
    "a spare first row": lambda rng, n, k: rng.standard_normal((k + 1, n))[1:].T,
    "a spare last column": lambda rng, n, k: rng.standard_normal((n, k + 1))[:, :-1],
    "flat": lambda rng, n, k: rng.standard_normal(k * n).reshape(k, n).T,
    "inverted uniforms": lambda rng, n, k: ndtri(rng.random((n, k))),
    "SciPy": lambda rng, n, k: stats.norm.rvs(size=(n, k), random_state=rng),
    "correlated": lambda rng, n, k: rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], (n, k))[..., 1],
    "two on a line": lambda rng, n, k: np.array([(rng.normal(size=n), rng.normal(size=n)) for _ in range(k)])[:, 1].T,
    "a loop over assets": lambda rng, n, k: np.array([[rng.normal(size=n) for _ in "abc"] for _ in range(k)])[:, 1].T,
}


def levels_of(model, n=2000, **options):
    return run(model, method="multilevel", options={"parameter": "steps"} | options, n=n).estimate()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_both_levels_follow_one_brownian_path(layout):
    def halfway(rng, n, steps=2):
        return LAYOUTS[layout](rng, n, steps)[:, : steps // 2].sum(axis=1) / np.sqrt(steps)

    base, *differences = levels_of(halfway).details["levels"]
    assert base["variance"] > 0.3 and max(level["variance"] for level in differences) < 1e-20


def test_a_replication_follows_one_path_past_a_draw_that_it_only_sometimes_makes():
    def end(rng, steps=2):
        shift = rng.exponential() if rng.random() < 0.5 else 0
        return shift + sum(rng.normal(0, steps**-0.5) for _ in range(steps))

    assert max(level["variance"] for level in levels_of(end, n=150).details["levels"][1:]) < 1e-20


def test_listed_levels_need_not_double():
    def end(rng, n, steps):
        return rng.standard_normal((n, steps)).sum(axis=1) / np.sqrt(steps)

    variances = [level["variance"] for level in levels_of(end, levels=[1, 3, 12, 30]).details["levels"]]
    assert max(variances[1:3]) < 1e-20 < variances[3] < 0.05


def test_the_terms_of_a_series_are_shared_and_not_added():
    def squared_norm(rng, n, steps=1):  # of Brownian motion, by its Karhunen-Loève expansion
        return np.square(rng.standard_normal((n, steps)) / (np.pi * (np.arange(steps) + 0.5))).sum(axis=1)

    found = levels_of(squared_norm, n=2e4)
    assert found.details["rates"]["variance"] > 2.5
    assert abs(found.value - 0.5) < 4.5 * found.stderr + found.details["bias"]


def test_white_noise_on_a_grid_is_added_over_both_axes():
    def integral(rng, n, steps=2):
        return rng.standard_normal((n, steps, steps))[:, : steps // 2].sum(axis=(1, 2)) / steps

    assert max(level["variance"] for level in levels_of(integral).details["levels"][1:]) < 1e-20


def poisson_jumps(rng, n, steps=2):
    total = np.zeros(n)
    for _ in range(steps):
        size, count = rng.normal(size=n), rng.poisson(0.5 / steps, n)
        total += np.sqrt(count) * size
    return np.exp(0.3 * total)


def bernoulli_jumps(rng, n, steps=2):
    return np.exp(((rng.random((n, steps)) < 0.5 / steps) * rng.normal(0, 0.3, (n, steps))).sum(axis=1))


@pytest.mark.parametrize("model", [poisson_jumps, bernoulli_jumps])
def test_a_coarse_step_jumps_as_its_fine_steps_do(model):
    found = levels_of(model, n=2e5)
    assert found.details["rates"]["variance"] > 0.7 and codes(found) == []
    assert_near(found, np.exp(0.5 * np.expm1(0.045)))


def on_global_draws(n, steps=2):
    return np.square(np.random.normal(size=(n, steps)).sum(axis=1)) / steps


def rewinding(rng, n, steps=2):
    state, first = rng.bit_generator.state, rng.normal(size=(n, steps)).sum(axis=1)
    rng.bit_generator.state = state
    return first * rng.normal(size=(n, steps)).sum(axis=1) / steps


@pytest.mark.parametrize("model", [on_global_draws, rewinding])
def test_a_model_that_cannot_be_coupled_says_so_and_has_no_bias(model):
    found = levels_of(model, n=5e4)
    assert "draw them from rng" in next(item.message for item in found.warnings if item.code == "weak-coupling")
    assert_near(found, 1)


def test_a_seed_is_shared_which_couples_a_mesh():
    def integral(seed, steps=2):
        return np.exp(np.random.default_rng(seed).random() * (np.arange(steps) + 0.5) / steps).mean()

    found = levels_of(integral, n=300)
    assert found.details["rates"]["variance"] == pytest.approx(4, abs=0.7) and codes(found) == []


def test_a_stand_in_shares_the_draws_that_it_makes_elsewhere_in_the_code():
    def model(rng, n, steps):
        if steps == "cheap":
            return rng.uniform(size=n)
        noise = rng.normal(0, 0.01, n)
        return rng.random(n) + noise

    assert levels_of(model, levels="cheap,full").details["levels"][1]["variance"] < 2e-4
