"""A small seeded version of the calibration benchmark."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import generated
from benchmarks.calibration import METHODS, ORDINARY, TRAPS, Case, exp_5z, repeat

pytestmark = pytest.mark.timeout(1200)  # each makes hundreds of runs, which a busy machine slows severalfold

RUNS = 800
# What intervals that truly cover 94%, and warnings that truly fire in 2%, would pass on all but one seed in 10^4.
MIN_COVERED = stats.binom.ppf(1e-4, RUNS, 0.94) / RUNS
MAX_WARNED = stats.binom.isf(1e-4, RUNS, 0.02) / RUNS


def assert_covered_quietly(cases, to_tolerance=False):
    """Runs to a tolerance are slow, so those of several cases are counted together."""
    runs = RUNS // len(cases)
    found = [repeat(case, case.tolerance if to_tolerance else {"n": case.n}, runs)[:2] for case in cases]
    covered, warned = np.mean(found, axis=0)
    assert covered >= MIN_COVERED and warned <= MAX_WARNED


@pytest.mark.parametrize("label", ORDINARY)
def test_ordinary_problems_are_covered_quietly(label):
    assert_covered_quietly([ORDINARY[label]])


def test_so_they_are_under_the_stopping_rule():
    cases = [case for label, case in ORDINARY.items() if case.tolerance and label != "probability 1e-4"]
    assert_covered_quietly(cases, to_tolerance=True)


@pytest.mark.parametrize("label", [label for label in METHODS if "normalised" in label or label == "post-stratified"])
def test_methods_are_covered_quietly(label):
    assert_covered_quietly([METHODS[label]])


@pytest.mark.parametrize("label", TRAPS)
def test_traps_cover_or_warn(label):
    assert repeat(TRAPS[label], {"n": TRAPS[label].n}, 20)[2] >= 0.9


def test_generated_models_are_covered_or_warn():
    cells = [
        cell
        for number in range(1000, 1020)
        for cell in generated.cells_of(number)[::5]
        if cell.target != "tight tolerance"
    ]
    runs, warned, missed, far = sum(generated.outcomes(1, 4, cell) for cell in cells)
    assert runs > 100 and warned < runs / 3
    assert missed <= stats.binom.isf(1e-4, runs, 0.05) and far <= stats.binom.isf(1e-4, runs, 0.005)


def test_the_check_fails_if_coverage_falls_to_88_percent():
    assert stats.binom.sf(round(MIN_COVERED * RUNS) - 1, RUNS, 0.88) < 0.02
    case = ORDINARY["normal"]
    assert repeat(case, {"n": case.n, "level": 0.88}, RUNS)[0] < MIN_COVERED


def test_the_check_fails_where_intervals_do():
    assert repeat(Case(exp_5z, TRAPS["exp(5Z)"].truth, 1e4), {"n": 1e4}, 60)[0] < MIN_COVERED
