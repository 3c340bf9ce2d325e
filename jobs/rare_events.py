"""Rare events given as scores, each with a known probability.

Try: mcdist run rare_events.py:margin --exceeds 0 --method auto --rtol 0.01 --store reactor.zarr
"""

import numpy as np

REACTOR_MEAN = np.array([-3.0, -4.0, -5.0])
REACTOR_FACTOR = np.linalg.cholesky([[1.0, 0.2, 0.3], [0.2, 1.0, 0.4], [0.3, 0.4, 1.0]])


def margin(rng, n):
    """The least of a reactor's three correlated normal readings: it fails if all are positive.

    With --exceeds 0, the probability is 5.219639e-10.
    """
    readings = REACTOR_MEAN[:, None] + REACTOR_FACTOR @ rng.standard_normal((3, n))
    return readings.min(axis=0)


def normal_sum(rng, n, terms=100):
    """A sum of 100 standard normals.

    With --exceeds 100, the probability is Φ(−10) = 7.619853e-24.
    """
    return rng.standard_normal((terms, n)).sum(axis=0)


def exponential_sum(rng, n, terms=50):
    """A sum of 50 exponentials of mean 1.

    With --exceeds 100, the probability is the tail of a gamma law, 1.178450e-8.
    """
    return rng.standard_exponential((terms, n)).sum(axis=0)


def pareto_sum(rng, n, terms=2):
    """A sum of two Pareto terms of index 1.5, from 1: either one alone can carry it.

    With --exceeds 1e6, the probability is 2.000009e-9.
    """
    return (1 + rng.pareto(1.5, (terms, n))).sum(axis=0)


def rp22(rng, n):
    """Problem RP22 of the otbenchmark set: a parabolic boundary.

    With --below 0, the probability is 4.2073055e-3.
    """
    x, y = rng.standard_normal((2, n))
    return 2.5 - (x + y) / np.sqrt(2) + 0.1 * (x - y) ** 2


def rp107(rng, n):
    """Problem RP107 of the otbenchmark set: a plane in ten dimensions.

    With --below 0, the probability is Φ(−5) = 2.866516e-7.
    """
    return 5 * np.sqrt(10) - rng.standard_normal((10, n)).sum(axis=0)


def rp111(rng, n):
    """Problem RP111 of the otbenchmark set: four separate regions.

    With --below 0, the probability is 8.03509e-7.
    """
    x, y = rng.standard_normal((2, n))
    return 12.5 - np.abs(x * y)


def four_branch(rng, n):
    """The four-branch series system of the otbenchmark set: two curved regions and two flat ones.

    With --below 0, the probability is 2.2227951e-3.
    """
    x, y = rng.standard_normal((2, n))
    gap, total = x - y, x + y
    return np.minimum(3 + 0.1 * gap**2 - np.abs(total) / np.sqrt(2), 7 / np.sqrt(2) - np.abs(gap))


def squared_length(rng, n, dimension=100):
    """The squared length of 100 standard normals: the event surrounds the origin, and has no design point.

    With --exceeds 200, the probability is the tail of a chi-squared law, 1.178450e-8.
    """
    return np.square(rng.standard_normal((dimension, n))).sum(axis=0)


def bowl(rng, n, curvature=0.15):
    """A boundary that curves towards the origin, so that failures spread far along it.

    With --exceeds 6, the probability is E Φ(0.15·Y² − 6) = 1.021429e-7, by quadrature.
    """
    x, y = rng.standard_normal((2, n))
    return x + curvature * y**2


def load_over_strength(rng, n):
    """The ratio of a gamma load, of shape 3, to a gamma strength, of shape 20.

    With --exceeds 2, the probability is the tail of Beta(3, 20) beyond 2/3, 3.087850e-8.
    """
    return rng.gamma(3.0, size=n) / rng.gamma(20.0, size=n)


def decoy(rng, n):
    """Two regions: the score leads to X > 6, and shows Y > 5, which is 290 times as likely, only at its edge.

    With --exceeds 0, the probability is 1 − Φ(6)·Φ(5) = 2.876382e-7.
    """
    x, y = rng.standard_normal((2, n))
    return np.maximum(x - 6, 100 * (y - 5))


def oscillator(rng, n):
    """The margin of an undamped oscillator of two springs, under a rectangular pulse.

    With --below 0, the probability is 9.13098e-6.
    """
    mass, first, second = rng.normal(1, 0.05, n), rng.normal(1, 0.1, n), rng.normal(0.1, 0.01, n)
    limit, force, duration = rng.normal(0.5, 0.05, n), rng.normal(0.6, 0.1, n), rng.normal(1, 0.2, n)
    stiffness = first + second
    return 3 * limit - np.abs(2 * force / stiffness * np.sin(duration * np.sqrt(stiffness / mass) / 2))
