"""Expectations and integrals, each with a known answer.

Try: mcdist run expectations.py:bridge --store bridge.zarr --rtol 1e-4
"""

import numpy as np


def bridge(rng, n):
    """Shortest path through a bridge network of five random links.

    The lengths are uniform on [0, a], with a = (1, 2, 3, 1, 2). The mean is 1339/1440 = 0.9298611.
    """
    x1, x2, x3, x4, x5 = rng.random((5, n)) * np.array([[1.0], [2.0], [3.0], [1.0], [2.0]])
    return np.minimum(np.minimum(x1 + x4, x1 + x3 + x5), np.minimum(x2 + x5, x2 + x3 + x4))


def walk_max(rng, n, steps=60):
    """Highest point of a Gaussian random walk, its start at 0 included.

    The mean is the sum of 1/√(2πk) for k = 1..steps: 5.6235059224 for 60 steps.
    """
    return rng.standard_normal((n, steps)).cumsum(axis=1).max(axis=1).clip(min=0)


def european_call(rng, n, strike=100.0, spot=100.0, rate=0.05, vol=0.2):
    """A call that expires in a year. The price is Black and Scholes's: 10.45058357 by default."""
    final = spot * np.exp(rate - vol**2 / 2 + vol * rng.standard_normal(n))
    return np.exp(-rate) * np.maximum(final - strike, 0)


def asian_option(rng, n, strike=100.0, steps=64, spot=100.0, rate=0.05, vol=0.2):
    """A call on the arithmetic mean of a share's price at 64 dates in a year.

    The price has no closed form. With a strike of 0 it is the discounted mean price: 97.5793 by default.
    """
    moves = (rate - vol**2 / 2) / steps + vol / np.sqrt(steps) * rng.standard_normal((n, steps))
    average = spot * np.exp(moves.cumsum(axis=1)).mean(axis=1)
    return np.exp(-rate) * np.maximum(average - strike, 0)


def buffon(rng, n, length=1.0, spacing=1.0):
    """Chance that Buffon's needle crosses a line.

    For length ≤ spacing it is 2·length / (π·spacing): 0.6366198 by default.
    """
    distance = rng.uniform(0, spacing / 2, n)  # from the needle's centre to the nearest line
    angle = rng.uniform(0, np.pi / 2, n)
    return distance <= length / 2 * np.sin(angle)


def league(rng, n, team=3):
    """Chance that a team wins a league of 16 in which all play once.

    Team i beats team j with probability √j / (√i + √j). Most wins takes the title, and ties go by lot.
    Team 3 wins with probability 0.10915 ± 0.00007, and team 16 with 0.003508 ± 0.000013.
    """
    home, away = np.triu_indices(16, k=1)
    root = np.sqrt(np.arange(1, 17))
    home_won = rng.random((n, home.size)) < root[away] / (root[home] + root[away])
    credit = np.eye(16)  # row i gives one win to team i
    wins = home_won @ credit[home] + ~home_won @ credit[away]
    lot = rng.random((n, 16))  # less than one win, so it only breaks ties
    return (wins + lot).argmax(axis=1) + 1 == team


def lottery(rng, n):
    """Mean payout of a lottery that draws 12 balls of 36.

    With s the sum of the drawn numbers up to 12, it pays ⌊10·exp((s − 39)/8)⌋ if s ≥ 39.
    The mean is 2.7416154374.
    """
    balls = rng.random((n, 36)).argsort(axis=1)[:, :12] + 1
    s = (balls * (balls <= 12)).sum(axis=1)
    return np.where(s >= 39, np.floor(10 * np.exp((s - 39) / 8)), 0.0)


def rabbit(rng, n, iterations=1000):
    """Area of Douady's rabbit, a filled Julia set.

    A point of [−2, 2]² counts if z ← z² + c falls below modulus ¼ before it passes 2, where c is the root
    of c³ + 2c² + c + 1 above the real axis. The area is 1.3069 ± 0.0007.
    """
    c = -0.12256116687665362 + 0.7448617666197442j
    z = rng.uniform(-2, 2, n) + 1j * rng.uniform(-2, 2, n)
    inside = np.zeros(n, dtype=bool)
    undecided = np.arange(n)
    for _ in range(iterations):
        modulus = np.abs(z)
        inside[undecided[modulus < 0.25]] = True
        going = (modulus >= 0.25) & (modulus <= 2)
        undecided, z = undecided[going], z[going] ** 2 + c
        if undecided.size == 0:
            break
    return 16.0 * inside


def half_line(rng, n):
    """Integral of sin x / (x(1 + x²)) over the half-line, by the change of variable x = 1/u − 1.

    It is π(1 − 1/e)/2 = 0.9929327.
    """
    u = 1 - rng.random(n)  # never 0
    x = 1 / u - 1
    return np.sinc(x / np.pi) / (1 + x**2) / u**2


def four_dimensions(rng, n):
    """Integral of exp(x1·x2·x3·x4) over the unit cube.

    It is 1.0693976089.
    """
    return np.exp(rng.random((4, n)).prod(axis=0))


def poisson_product(rng, n):
    """Chance that the product of three Poisson counts, of means 2, 3 and 4, is at least 10.

    It is 0.6234562516.
    """
    return rng.poisson(2, n) * rng.poisson(3, n) * rng.poisson(4, n) >= 10
