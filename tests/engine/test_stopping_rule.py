"""The stopping rule on estimates that are made by hand."""

import itertools
import math

import numpy as np
import pytest

import mcdist as mc
from mcdist.config.target import Target
from mcdist.engine.stopping_rule import check_tolerance, min_stopping_size, next_test_size, size_limits
from tests.engine.tracks import CHUNK, planned_track


def estimate(value, half, name="value", **more):
    fields = {"stderr": half / 2, "ci": (value - half, value + half), "level": 0.95, "interval": "student", "n": 1000}
    return mc.Estimate(name, value, **fields | more)


@pytest.mark.parametrize(
    ("target", "met"),
    [
        ({"rtol": 0.125}, True),
        ({"rtol": 0.12}, False),
        ({"atol": 1}, True),
        ({"atol": 0.99}, False),
        ({"rtol": 1e-3, "atol": 1}, True),
        ({"rtol": 0.125, "atol": 1e-3}, True),
    ],
)
def test_the_half_width_is_held_to_the_looser_tolerance(target, met):
    assert check_tolerance([estimate(-8.0, 1.0)], Target(**target), 0.5).met is met


def test_the_longer_side_and_the_worst_element_count():
    assert not check_tolerance([estimate(8.0, 1.0, ci=(7.9, 9.5))], Target(atol=1), 0.5).met
    assert not check_tolerance([estimate(8.0, 1.0, ci=(-math.inf, 8.1))], Target(atol=1), 0.5).met
    assert not check_tolerance([estimate(np.full(2, 8.0), np.array([0.1, 1.1]))], Target(atol=1), 0.5).met


@pytest.mark.parametrize(("rate", "needed"), [(0.5, 100_000), (1.0, 10_000)])
def test_the_size_that_is_needed_follows_the_methods_rate(rate, needed):
    decision = check_tolerance([estimate(8.0, 0.2), estimate(8.0, 1.0, "other")], Target(atol=0.1), rate)
    assert decision.needed == pytest.approx(needed) and decision.obstacle is None


def test_only_the_named_or_else_the_primary_estimates_are_tested():
    estimates = [estimate(8.0, 0.1), estimate(8.0, 5.0, "log_normalizer", _primary=False)]
    assert check_tolerance(estimates, Target(atol=1), 0.5).met
    assert not check_tolerance(estimates, Target(atol=1, outputs=("log_normalizer",)), 0.5).met
    with pytest.raises(mc.InputError, match=r'no estimate "valeu".*Did you mean "value"'):
        check_tolerance(estimates, Target(atol=1, outputs=("valeu",)), 0.5)


@pytest.mark.parametrize("blocks", [True, False])
def test_a_blocking_warning_keeps_a_narrow_interval_from_counting(blocks):
    warned = estimate(8.0, 0.1, warnings=[mc.EstimateWarning("skewed", "Draw more.", blocks)])
    decision = check_tolerance([warned], Target(atol=1), 0.5)
    assert decision.met is not blocks and ("skewed" in (decision.obstacle or "")) is blocks


@pytest.mark.parametrize(
    ("found", "target", "obstacle"),
    [
        (estimate(0.1, 1.0), {"rtol": 0.1}, "cannot be told from 0"),
        (estimate(8.0, 1.0, details={"resolution": 0.5}), {"atol": 0.1}, "finer than its sketch resolves"),
        (estimate(8.0, 1.0), {"atol": 1e-7}, "would need more than 1e+15 samples"),
    ],
)
def test_a_tolerance_out_of_reach_says_why(found, target, obstacle):
    decision = check_tolerance([found], Target(**target), 0.5)
    assert not decision.met and obstacle in decision.obstacle


def test_tests_come_at_fixed_sizes_about_3_to_6_percent_apart():
    track = planned_track()
    sizes = sorted({next_test_size(track, n) for n in range(1, 50_000, 7)})
    assert sizes[:32] == list(range(CHUNK, 33 * CHUNK, CHUNK))
    assert all(1.03 < later / earlier <= 1.0625 for earlier, later in itertools.pairwise(sizes[31:]))
    assert all(next_test_size(track, size) == size for size in sizes)


def test_sobol_is_tested_only_where_its_nets_are_balanced():
    track = planned_track("sobol", chunk_size=64, nets=8)
    assert {next_test_size(track, n) for n in range(1, 1025)} == {64, 128, 256, 512, 1024}


@pytest.mark.parametrize(("target", "size"), [({}, 5000), ({"n": 300}, 300), ({"max_n": 200}, 200), ({"n": 3}, 64)])
def test_only_the_user_lowers_the_least_size_and_never_below_64_units(target, size):
    assert min_stopping_size(planned_track(min_n=5000).plan, Target(rtol=1, **target)) == size


@pytest.mark.parametrize(
    ("target", "others", "limits"),
    [
        ({"n": 101}, 0, (102, 10**15)),
        ({"n": 101, "max_n": 51}, 0, (50, 50)),
        ({"n": 101, "max_n": 1}, 0, (2, 2)),
        ({"n": 101, "max_n": 500}, 60, (42, 440)),
        ({"n": 101, "max_n": 500}, 600, (0, 0)),
        ({"rtol": 0.1}, 0, (130, 10**15)),
    ],
)
def test_sizes_are_whole_units_within_the_budget_less_what_other_seeds_hold(target, others, limits):
    assert size_limits(planned_track("antithetic", unit=2), Target(**target), others) == limits
