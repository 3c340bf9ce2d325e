"""The multilevel jobs with their settings and their values in the limit, and the formulas behind two of those."""

import numpy as np
from scipy.integrate import quad

from jobs import multilevel

CALL, ASIAN, LOOKBACK, DIGITAL, HESTON, ROD = 10.45058357, 5.54681863, 17.21680224, 0.53232482, 10.39421857, 0.17295628
STEPS = {"method": "multilevel", "options": {"parameter": "steps"}}
POWERS = {"parameter": "degree", "levels": [1, 2, 3, 4, 5], "cost": [1e-4, 1e-3, 1e-2, 0.1, 1]}

# By name: the model, its settings, and its value.
PROBLEMS = {
    "call, Milstein": (multilevel.european_call, STEPS | {"atol": 0.03}, CALL),
    "call, Euler": (multilevel.european_call, STEPS | {"atol": 0.05, "params": {"scheme": "euler"}}, CALL),
    "Asian call": (multilevel.asian_call, STEPS | {"atol": 0.03}, ASIAN),
    "lookback call": (multilevel.lookback_call, STEPS | {"atol": 0.2}, LOOKBACK),
    "digital call": (multilevel.digital_call, STEPS | {"atol": 0.005}, DIGITAL),
    "Heston call": (multilevel.heston_call, STEPS | {"atol": 0.1}, HESTON),
    "powers": (multilevel.power, {"method": "multilevel", "options": POWERS, "atol": 0.003}, 1 / 6),
    "rod": (multilevel.rod, {"method": "multilevel", "options": {"parameter": "cells"}, "rtol": 0.05}, ROD),
}


def assert_holds(estimate, truth, warnings=()):
    assert np.all(np.abs(estimate.value - truth) <= 4.5 * estimate.stderr + estimate.details["bias"]), estimate
    assert [warning.code for warning in estimate.warnings] == list(warnings)


def heston_price(variance=0.04, reversion=2.0, long_run=0.04, vol_of_vol=0.3, correlation=-0.7, rate=0.05):
    """A one-year call with spot and strike 100, by Lewis's integral of the characteristic function."""

    def characteristic(u):
        drift = reversion - correlation * vol_of_vol * 1j * u
        root = np.sqrt(drift**2 + vol_of_vol**2 * (1j * u + u**2))
        ratio, decay = (drift - root) / (drift + root), np.exp(-root)
        level = reversion * long_run * (drift - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        return np.exp((level + variance * (drift - root) * (1 - decay) / (1 - ratio * decay)) / vol_of_vol**2)

    integral = quad(
        lambda u: (np.exp(1j * u * rate) * characteristic(u - 0.5j)).real / (u**2 + 0.25), 0, 400, limit=500
    )
    return 100 - 100 * np.exp(-rate / 2) / np.pi * integral[0]


def rod_temperature():
    """The mean of the exact solution at x = 1/2. The heat has the mean 1, and a enters as the factor exp(-a)."""

    def middle(b):
        def moment(power, end):
            return quad(lambda x: x**power * np.exp(-b * x), 0, end)[0]

        return moment(1, 1) / moment(0, 1) * moment(0, 0.5) - moment(1, 0.5)

    return np.exp(0.3**2 / 2) * quad(middle, -3, 3)[0] / 6
