"""A simulation study: how well does the usual analysis of a mean do on skewed data? See simulation_study.toml."""

import numpy as np
from scipy.special import stdtrit


def mean_of_skewed_data(rng, n, size=10, theta=0.0):
    """Student's interval for the mean of exponential data that are shifted to have the mean theta.

    Each sample is one data set, and its analysis. The estimate is unbiased, with the standard error 1/sqrt(size).
    """
    data = theta - 1 + rng.standard_exponential((n, size))
    estimate, se = data.mean(axis=1), data.std(axis=1, ddof=1) / np.sqrt(size)
    margin = stdtrit(size - 1, 0.975) * se
    return {"estimate": estimate, "se": se, "low": estimate - margin, "high": estimate + margin}
