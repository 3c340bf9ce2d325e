"""A statistical simulation study: SciPy's global generator, a law as a parameter, and records and text as results.

Try: mcdist run study.py:t_test -n 2000 --sweep effect=0:0.8:0.2
"""

from dataclasses import dataclass

from scipy import stats

import mcdist as mc

NORMAL = stats.norm()


@dataclass
class Trial:
    estimate: float
    covered: bool
    decision: str
    estimate_if_significant: float | None


@mc.experiment(undefined="estimate_if_significant")
def t_test(n=16, effect=0.5, errors=NORMAL, alpha=0.05):
    """A one-sample t test on n observations: its power, its coverage, and the winner's curse.

    Here n is a parameter, since each call makes one replication. With normal errors the interval covers 0.95, and the
    noncentral t law gives the power: 0.464870 by default. The estimate has the mean 0.5, but 0.699312 among the
    significant ones. Try -n 2000.
    """
    sample = effect + errors.rvs(size=n)
    test = stats.ttest_1samp(sample, 0)
    low, high = test.confidence_interval(1 - alpha)
    significant = test.pvalue < alpha
    return Trial(
        estimate=sample.mean(),
        covered=low <= effect <= high,
        decision="reject" if significant else "retain",
        estimate_if_significant=sample.mean() if significant else None,
    )
