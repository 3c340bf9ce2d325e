"""Models with a time step or a mesh, each with its value in the limit.

Try: mcdist run multilevel.py:heston_call --method multilevel --option parameter=steps --atol 0.02
Or:  mcdist run multilevel.py:rod --method multilevel --option parameter=cells --rtol 0.01
"""

import numpy as np

SPOT = STRIKE = 100.0
RATE, VOL = 0.05, 0.2  # over one year
DISCOUNT = np.exp(-RATE)


def final_price(rng, n, steps, scheme):
    # Geometric Brownian motion after a year, by Euler's scheme or Milstein's.
    dt, price = 1 / steps, np.full(n, SPOT)
    for _ in range(steps):
        move = VOL * np.sqrt(dt) * rng.standard_normal(n)
        correction = (move**2 - VOL**2 * dt) / 2 if scheme == "milstein" else 0
        price *= 1 + RATE * dt + move + correction
    return price


def european_call(rng, n, steps=1, scheme="milstein"):
    """A European call at the money. Black and Scholes' price is 10.45058357.

    Try --method multilevel --option parameter=steps --atol 0.03.
    """
    return DISCOUNT * np.maximum(final_price(rng, n, steps, scheme) - STRIKE, 0)


def digital_call(rng, n, steps=1, scheme="euler"):
    """Pays 1 if the price ends above the strike, so two levels nearly always agree. The price is 0.53232482.

    Try --method multilevel --option parameter=steps --atol 0.005.
    """
    return DISCOUNT * (final_price(rng, n, steps, scheme) > STRIKE)


def asian_call(rng, n, steps=1):
    """A call on the geometric mean of the price, by the trapezoidal rule. In continuous time it is worth 5.54681863.

    Try --method multilevel --option parameter=steps --atol 0.03.
    """
    log_price, total = np.zeros(n), np.zeros(n)
    for _ in range(steps):
        log_price += rng.normal((RATE - VOL**2 / 2) / steps, VOL / np.sqrt(steps), n)
        total += log_price
    average = SPOT * np.exp((total - log_price / 2) / steps)
    return DISCOUNT * np.maximum(average - STRIKE, 0)


def lookback_call(rng, n, steps=1):
    """Buys at the year's lowest price. The bias falls only as the root of the step, towards 17.21680224.

    Try --method multilevel --option parameter=steps --atol 0.2.
    """
    path = rng.normal((RATE - VOL**2 / 2) / steps, VOL / np.sqrt(steps), (n, steps)).cumsum(axis=1)
    return DISCOUNT * SPOT * (np.exp(path[:, -1]) - np.exp(np.minimum(path.min(axis=1), 0)))


def heston_call(rng, n, steps=2, variance=0.04, reversion=2.0, long_run=0.04, vol_of_vol=0.3, correlation=-0.7):
    """A European call under Heston's model, by Euler's scheme with full truncation.

    Its characteristic function gives the price 10.39421857.
    Try --method multilevel --option parameter=steps --atol 0.1.
    """
    dt, log_price, variance = 1 / steps, np.zeros(n), np.full(n, variance)
    for _ in range(steps):
        first, second = rng.standard_normal(n), rng.standard_normal(n)
        positive = np.maximum(variance, 0)
        spread = np.sqrt(positive * dt)
        log_price += (RATE - positive / 2) * dt + spread * first
        shock = correlation * first + np.sqrt(1 - correlation**2) * second
        variance += reversion * (long_run - positive) * dt + vol_of_vol * spread * shock
    return DISCOUNT * np.maximum(SPOT * np.exp(log_price) - STRIKE, 0)


def power(rng, n, degree=5):
    """U^5, whose mean is 1/6. The lower powers stand in for cheaper models.

    The gain is 21 with --method multilevel --option parameter=degree --option levels=1,2,3,4,5
    --option cost=0.0001,0.001,0.01,0.1,1.
    """
    return rng.random(n) ** degree


def rod(rng, cells=2):
    """The temperature in the middle of a heated rod whose ends are held at 0, by finite volumes. One replication.

    The conductivity is exp(a + b·x), with a normal and b uniform on (-3, 3). Quadrature gives the mean 0.17295628.
    """
    a, b, heat = rng.normal(0, 0.3), rng.uniform(-3, 3), rng.gamma(4, 0.25)
    conductance = np.exp(a + b * (np.arange(cells) + 0.5) / cells) * cells**2
    stiffness = np.diag(conductance[:-1] + conductance[1:])
    stiffness -= np.diag(conductance[1:-1], 1) + np.diag(conductance[1:-1], -1)
    return np.linalg.solve(stiffness, np.full(cells - 1, heat))[cells // 2 - 1]
