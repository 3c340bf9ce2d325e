"""Quantile functions that have no closed form, solved by Newton's method: the Wald and von Mises laws.

They follow the conventions of `inverses`, and use its tables where the parameters are fixed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcdist.streams.inversion.inverses import quantile
from mcdist.streams.inversion.spaces import Space, special

_MAX_ITERATIONS = 80
_TOLERANCE = 1e-13
_REACH = 40.0  # in standard deviations, and in the logarithm of a density: beyond it, nothing counts
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def wald(v: np.ndarray, space: Space, mean: Any, scale: Any, tabulate: bool) -> np.ndarray:
    """Map inputs to the inverse Gaussian law."""
    return mean * np.exp(quantile(_log_wald, v, space, (scale / mean,), tabulate))


def von_mises(v: np.ndarray, space: Space, mu: Any, kappa: Any, tabulate: bool) -> np.ndarray:
    """Map inputs to angles about `mu`, wrapped into [-π, π] as NumPy's are."""
    angle = mu + quantile(_von_mises_offset, v, space, (kappa,), tabulate)
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def _solve(excess: Callable[..., tuple], start: np.ndarray, low: float, high: float, *params: np.ndarray) -> np.ndarray:
    """The root of an increasing function between `low` and `high`. `excess(x, *params)` gives it and its slope."""
    x, lows, highs = start.ravel().copy(), np.full(start.size, low), np.full(start.size, high)
    flat, active = [param.ravel() for param in params], np.arange(start.size)
    for _ in range(_MAX_ITERATIONS):
        at = x[active]
        value, slope = excess(at, *(param[active] for param in flat))
        lows[active], highs[active] = np.where(value < 0, at, lows[active]), np.where(value < 0, highs[active], at)
        step = at - value / slope
        x[active] = np.where((step >= lows[active]) & (step <= highs[active]), step, (lows + highs)[active] / 2)
        if not len(active := active[np.abs(x[active] - at) > _TOLERANCE * np.abs(at) + 1e-300]):
            break
    return x.reshape(start.shape)


def _log_wald(p: np.ndarray, upper: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The logarithm of the Wald quantile for the mean 1. It is solved for a = √shape·(√x − 1/√x), which is near z."""

    def excess(a: np.ndarray, log_p: np.ndarray, sign: np.ndarray, shape: np.ndarray) -> tuple:
        # With Mills' ratio R and b = √(a² + 4·shape), the tails are φ(a)·(R(∓a) ± R(b)).
        b = np.sqrt(a * a + 4 * shape)
        ratio = math.sqrt(math.pi / 2) * (special().erfcx(sign * a / 2**0.5) - sign * special().erfcx(b / 2**0.5))
        log_tail = np.log(np.maximum(ratio, 1e-300)) - a * a / 2 - math.log(2 * math.pi) / 2
        return sign * (log_p - log_tail), (1 - a / b) / ratio

    sign = np.where(upper, 1.0, -1.0)
    a = _solve(excess, -sign * special().ndtri(p), -_REACH, _REACH, np.log(p), sign, shape)
    return 2 * np.arcsinh(a / (2 * np.sqrt(shape)))


def _von_mises_offset(p: np.ndarray, upper: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """The von Mises quantile about 0. Its tail is integrated by Gauss and Legendre's rule, as far as it matters."""

    def excess(angle: np.ndarray, log_p: np.ndarray, kappa: np.ndarray) -> tuple:
        depth = np.sin(angle / 2) ** 2  # 1 − cos = 2·sin², which does not cancel near 0
        half = np.arcsin(np.sqrt(np.minimum(depth + _REACH / (2 * kappa), 1))) - angle / 2
        nodes = angle[:, None] + half[:, None] * (1 + _NODES)
        ratio = half * (np.exp(2 * kappa[:, None] * (depth[:, None] - np.sin(nodes / 2) ** 2)) * _WEIGHTS).sum(axis=1)
        log_tail = np.log(np.maximum(ratio, 1e-300) / (2 * np.pi * special().i0e(kappa))) - 2 * kappa * depth
        return log_p - log_tail, 1 / ratio

    start = np.minimum(-special().ndtri(p) / np.sqrt(kappa + 1e-300), np.pi * (1 - 2 * p))
    return np.copysign(_solve(excess, start, 0.0, np.pi, np.log(p), kappa), upper - 0.5)
