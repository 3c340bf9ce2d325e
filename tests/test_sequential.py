"""The test that judges coverage keeps its own error rates."""

import itertools

import numpy as np
import pytest
from scipy import stats

from tests.sequential import FALSE_ALARM, OVERSIGHT, Runs, is_rare

TRIALS = 1000


@pytest.mark.parametrize(("sound", "faulty"), [(0.06, 0.115), (0.02, 0.055), (0.05, 0.5)])
def test_its_errors_are_as_rare_as_it_says(sound, faulty):
    rng = np.random.default_rng(1)

    def passes(rate):
        return sum(is_rare(Runs(lambda _: (rng.random(256) < rate).tolist()), sound, faulty) for _ in range(TRIALS))

    assert TRIALS - passes(sound) <= stats.binom.isf(1e-5, TRIALS, FALSE_ALARM)
    assert passes(faulty) <= stats.binom.isf(1e-5, TRIALS, OVERSIGHT)


def test_too_few_events_are_no_pass():
    with pytest.raises(ValueError, match="before the test could decide"):
        is_rare(itertools.repeat(False, 10), 0.05, 0.1)


def test_checks_share_their_runs_and_each_batch_has_its_own_seed():
    runs = Runs(lambda seed: [seed, -seed])
    assert list(itertools.islice(runs, 3)) == [1, -1, 2]
    assert list(itertools.islice(runs, 5)) == [1, -1, 2, -2, 3]
