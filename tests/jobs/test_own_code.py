import numpy as np
import pytest
from scipy import integrate, stats

import mcdist as mc
from jobs.clinic import clinic
from jobs.external import standby
from jobs.study import t_test
from mcdist.cli import examples
from tests.support import JOBS, assert_near, run


def test_the_clinic_follows_erlangs_formula():
    load, doctors = 8 / 6, 2
    queued = load**doctors / 2 / (1 - load / doctors)
    waits = queued / (1 + load + queued)
    found = run(clinic, n=400)
    assert waits == pytest.approx(8 / 15)
    assert_near(found.estimate("hourly.patients"), 10)
    assert_near(found.estimate("hourly.waited"), 10 * waits)
    assert_near(found.estimate("queue"), waits * load / (doctors - load))


def test_the_study_follows_the_noncentral_t_law():
    critical = stats.t.isf(0.025, 15)

    def rejected(mean):
        return stats.norm.pdf(mean, 0.5, 0.25) * stats.chi2.cdf(15 * (4 * mean / critical) ** 2, 15)

    power = stats.nct.sf(critical, 15, 2) + stats.nct.cdf(-critical, 15, 2)
    curse = integrate.quad(lambda mean: mean * rejected(mean), -2, 3)[0] / power
    assert f"{power:.6f}" in t_test.__doc__ and f"{curse:.6f}" in t_test.__doc__
    found = run(t_test, n=2000)
    for name, truth in {"estimate": 0.5, "covered": 0.95, "decision=reject": power}.items():
        assert_near(found.estimate(name), truth)
    assert_near(found.estimate("estimate_if_significant"), curse)


@pytest.mark.slow
def test_the_external_program_gives_its_law_and_reports_its_errors():
    found = run(standby, n=1500, workers=2)
    assert_near(found.estimate("life"), 1.5)
    assert_near(found.estimate("survives"), 2 / np.e - np.e**-2)
    with pytest.raises(mc.ModelError, match="exit code 3: line 2: a failure rate must be positive"):
        run(standby, n=10, params={"rates": [1, 0]})


def test_they_are_listed_with_a_size_that_suits_them():
    assert [examples.find(name).flags for name in ("clinic", "t_test", "standby")] == [
        {"n": size} for size in ("400", "2000", "2000")
    ]


def test_the_simulation_study_gives_its_measures():
    result = run(JOBS / "simulation_study.toml", sweep={"size": [10], "theta": [0.0]})
    for name, truth in {"bias": 0, "empirical_se": 0.1**0.5, "model_se": 0.1**0.5, "rmse": 0.1**0.5}.items():
        assert_near(result.estimate(name), truth)
    coverage = result.estimate("coverage")
    assert coverage.ci[1] < 0.92 and coverage.value + result.estimate("power").value == pytest.approx(1)
    assert coverage.interval == "clopper-pearson"
