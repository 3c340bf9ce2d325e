"""Means that plain samples miss, and far quantiles, each with a known value.

Try: mcdist run rare_means.py:stop_loss --method auto --rtol 0.01
Or:  mcdist run rare_means.py:total_claims --quantiles 0.999999 --method auto --rtol 0.005
"""

import numpy as np
from scipy.special import ndtr, ndtri


def lognormal_mean(rng, n, sigma=5.0):
    """exp(5Z), whose mean lies five standard deviations out.

    With --method auto, the mean is exp(12.5) = 268,337.2865.
    """
    return np.exp(sigma * rng.standard_normal(n))


def peak(rng, n, dimension=8):
    """A narrow Gaussian peak in the middle of the 8-cube.

    With --method auto, the integral is erf(5)^8 = 1.0000000.
    """
    points = rng.random((n, dimension))
    return (100 / np.pi) ** (dimension / 2) * np.exp(-100 * np.square(points - 0.5).sum(axis=1))


def asian_call(rng, n, strike=180.0, dates=16, spot=100.0, rate=0.05, vol=0.2):
    """A call on the geometric mean of 16 dates in a year, far out of the money.

    With --method auto, the price is 4.627075e-6, in closed form.
    """
    moves = (rate - vol**2 / 2) / dates + vol / np.sqrt(dates) * rng.standard_normal((n, dates))
    average = spot * np.exp(moves.cumsum(axis=1).mean(axis=1))
    return np.exp(-rate) * np.maximum(average - strike, 0)


def total_claims(rng, n, claims=10):
    """A sum of 10 exponential claims of mean 1.

    With --quantiles 0.999999, the quantile is 32.710341 and the expected shortfall 34.052888.
    """
    return rng.exponential(size=(n, claims)).sum(axis=1)


def stop_loss(rng, n, retention=40.0, claims=10):
    """What a reinsurer pays of that sum, above a retention of 40.

    With --method auto, the premium is 4.982238e-9.
    """
    return np.maximum(total_claims(rng, n, claims) - retention, 0)


def lognormal_loss(rng, n):
    """exp(Z).

    With --quantiles 0.999999, the quantile is 115.98076 and the expected shortfall 143.79753.
    """
    return np.exp(rng.standard_normal(n))


def project_length(rng, n):
    """The longest of three paths through a network of five exponential activities.

    With --quantiles 0.99, the quantile is 8.718706 and the expected shortfall 9.926663.
    """
    a1, a2, a3, a4, a5 = rng.exponential(size=(5, n))
    return np.maximum.reduce([a1 + a2, a1 + a3 + a5, a4 + a5])


def defaults(rng, n, names=1000, probability=0.01, correlation=0.2):
    """The defaults among 1,000 names that share one Gaussian factor.

    With --quantiles 0.999, the quantile is 147 and the expected shortfall 183.26286.
    """
    factor = rng.standard_normal(n)
    chance = ndtr((ndtri(probability) + np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))
    return rng.binomial(names, chance)
