"""Checking a rate, such as an interval's misses, with no more runs than it takes to decide.

This is Wald's sequential probability ratio test (1945). It has the error rates of a binomial test of fixed size, and
on sound code needs about a fifth of the runs.
"""

import itertools
import math

FALSE_ALARM, OVERSIGHT = 1e-4, 0.02


def is_rare(events, sound, faulty):
    """Whether an endless stream of independent flags is true at the rate `sound`, and not at the higher rate `faulty`.

    At `sound` or below, this is false on under one seed in 10^4. At `faulty` or above, it is true on under 2%.
    """
    log_ratio = 0.0
    for happened in events:
        log_ratio += math.log(faulty / sound if happened else (1 - faulty) / (1 - sound))
        if not math.log(OVERSIGHT) < log_ratio < -math.log(FALSE_ALARM):
            return log_ratio < 0
    raise ValueError("the events ended before the test could decide")


class Runs:
    """An endless series of estimates, which several checks can share. `batch(seed)` makes more when they are needed."""

    def __init__(self, batch):
        self._batch, self._made, self._seeds = batch, [], itertools.count(1)

    def __iter__(self):
        for index in itertools.count():
            if index == len(self._made):
                self._made += self._batch(next(self._seeds))
            yield self._made[index]
