"""A small seeded version of the calibration benchmark."""

from dataclasses import replace

import pytest
from scipy import stats

from benchmarks import generated
from benchmarks.calibration import DERIVED, METHODS, ORDINARY, TRAPS, case_estimates, covers, repeat
from tests.sequential import Runs, is_rare
from tests.support import with_long

pytestmark = pytest.mark.timeout(1200)  # each makes hundreds of runs, which a busy machine slows severalfold

BATCH = 50


def runs_of(cases, to_tolerance=False, **settings):
    """Whether each run missed the truth, and whether it warned. Several cases take turns.

    The elements of an array miss together, so only its last one counts.
    """

    def outcomes(case, seed):
        target = (case.tolerance if to_tolerance else {"n": case.n}) | settings
        found = case_estimates(case, target, max(BATCH // len(cases), 20), seed)
        return [(not covers(each, case.truth)[-1], bool(each.warnings)) for each in found]

    def batch(seed):
        turns = zip(*(outcomes(case, seed) for case in cases), strict=True)
        return [outcome for turn in turns for outcome in turn]

    return Runs(batch)


def is_covered(runs):
    """True for intervals that cover 94% of the time, and false for those that cover 88.5%."""
    return is_rare((missed for missed, _ in runs), 0.06, 0.115)


def assert_covered_quietly(cases, to_tolerance=False):
    """Runs to a tolerance are slow, so those of several cases are counted together."""
    runs = runs_of(cases, to_tolerance)
    assert is_covered(runs)
    assert is_rare((warned for _, warned in runs), 0.02, 0.055)


@pytest.mark.slow
@pytest.mark.parametrize("label", with_long(ORDINARY, "probability 1e-4"))
def test_ordinary_problems_are_covered_quietly(label):
    assert_covered_quietly([ORDINARY[label]])


@pytest.mark.slow
def test_so_they_are_under_the_stopping_rule():
    cases = [case for label, case in ORDINARY.items() if case.tolerance and label != "probability 1e-4"]
    assert_covered_quietly(cases, to_tolerance=True)


@pytest.mark.slow
@pytest.mark.parametrize("label", [label for label in METHODS if "normalised" in label or label == "post-stratified"])
def test_methods_are_covered_quietly(label):
    assert_covered_quietly([METHODS[label]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "label", with_long(["variance of 1e8 + Z", "correlation of normals", "RMSE", "fan, 5%"], "RMSE")
)
def test_formulas_and_fans_are_covered_quietly(label):
    assert_covered_quietly([DERIVED[label]])


@pytest.mark.parametrize("label", TRAPS)
def test_traps_cover_or_warn(label):
    assert repeat(TRAPS[label], {"n": TRAPS[label].n}, 20)[2] >= 0.9


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_check_fails_if_coverage_falls_to_88_percent():
    assert not is_covered(runs_of([ORDINARY["normal"]], level=0.88))


def test_the_check_fails_where_intervals_do():
    assert not is_covered(runs_of([replace(TRAPS["exp(5Z)"], n=1e4)]))
