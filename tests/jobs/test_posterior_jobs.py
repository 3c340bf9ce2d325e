"""Badly scaled posteriors converge with the default options. benchmarks/chain_calibration.py repeats this by seed."""

import numpy as np
import pytest

from tests.jobs.posterior_truths import LEVEL, MODELS, truths
from tests.support import assert_near, run

SIZES = {"logistic": 4e4, "hierarchical": 1e6, "eight_schools": 1e6}


@pytest.mark.parametrize("name", MODELS)
def test_the_mean_the_deviation_and_a_quantile(name):
    done = run(MODELS[name], n=SIZES.get(name, 2e5), quantiles=[LEVEL])
    for output, (mean, sd, quantile) in truths(name).items():
        found, far = done.estimate(output), done.estimate(f"{output}:q{LEVEL}")
        assert not found.warnings and not far.warnings
        assert_near(found, mean)
        assert_near(far, quantile)
        assert np.all(np.abs(found.details["sd"] - sd) < 4.5 * found.details["sd_stderr"])
        assert np.all(far.stderr < sd / 10) and np.all(found.details["sd_stderr"] < sd / 20)
