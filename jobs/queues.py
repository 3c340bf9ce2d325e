"""Overflow and first passage, written as people write them: a loop that runs while any path is alive.

Try: mcdist run queues.py:busy_cycle --exceeds 19.5 --method auto --rtol 0.05
"""

import numpy as np


def busy_cycle(rng, n, size=20, load=0.5):
    """The longest that an M/M/1 queue gets in one busy period, up to a buffer of 20.

    With --exceeds 19.5, the probability is 1 / (2^20 − 1) = 9.536752e-7.
    """
    queue, longest, alive = np.ones(n), np.ones(n), np.ones(n, bool)
    while alive.any():
        queue += np.where(rng.random(n) < load / (1 + load), 1, -1) * alive
        longest = np.maximum(longest, queue)
        alive &= (queue > 0) & (queue < size)
    return longest


def tandem(rng, n, size=25, arrival=1.0, first_service=4.5, second_service=2.5):
    """The most customers in two M/M/1 queues in series during one busy period, up to a shared buffer of 25.

    With --exceeds 24.5, the probability is 3.799910e-10, from the chain's linear equations.
    """
    first, second, most, alive = np.ones(n), np.zeros(n), np.ones(n), np.ones(n, bool)
    while alive.any():
        event = rng.random(n) * (arrival + first_service + second_service)
        arrives = alive & (event < arrival)
        moves = alive & (event >= arrival) & (event < arrival + first_service) & (first > 0)
        leaves = alive & (event >= arrival + first_service) & (second > 0)
        first += arrives * 1.0 - moves
        second += moves * 1.0 - leaves
        most = np.maximum(most, first + second)
        alive &= (first + second > 0) & (first + second < size)
    return most


def ornstein_uhlenbeck(rng, n, steps=200, persistence=0.9):
    """The maximum over 200 steps of an Ornstein–Uhlenbeck process of stationary variance 1, from 0.

    With --exceeds 5, the probability is 3.890998e-5, by quadrature of the transition density.
    """
    level, highest = np.zeros(n), np.zeros(n)
    for _ in range(steps):
        level = persistence * level + np.sqrt(1 - persistence**2) * rng.standard_normal(n)
        highest = np.maximum(highest, level)
    return highest
