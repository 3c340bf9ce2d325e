"""How often nominal 95% intervals hold the truth, and how often warnings fire, on chosen cases.

An array's coverage is that of its worst element. More repetitions extend the same sequence of runs.
"""

import functools
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from scipy import stats

import mcdist as mc
from benchmarks.harness import CORES, FULL, parser, processes, sized
from jobs import sensitivity, simulation_study, variance
from jobs.expectations import bridge, lottery, walk_max
from mcdist.methods.sensitivity.fitting import fit_surrogate
from mcdist.streams.tracing import trace


@dataclass(frozen=True)
class Case:
    model: object
    truth: float | np.ndarray
    n: float
    tolerance: dict | None = None  # for a second run, under the stopping rule
    settings: dict = field(default_factory=dict)
    name: str | None = None  # of the estimate


def normal(rng, n):
    return 1 + rng.standard_normal(n)


def exponential(rng, n, strike=0.0):
    return (rng.standard_exponential(n) - strike).clip(min=0)


def uniform(rng, n):
    return rng.random(n)


@mc.experiment(ratios={"rate": ("cost", "time")})
def replacement(rng, n):
    life = rng.random(n)
    return {"cost": np.where(life < 0.5, 5.0, 1.0), "time": np.minimum(life, 0.5)}


def reactor(rng, n):
    correlation = [[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]]
    return rng.multivariate_normal([-3, -4, -5], correlation, n, method="cholesky").min(axis=1)


def exp_5z(rng, n):
    return np.exp(5 * rng.standard_normal(n))


def cauchy(rng, n):
    return np.tan(np.pi * (rng.random(n) - 0.5))


def burr(rng, n):
    u = rng.random(n)
    return (2 * u / (1 - u)) ** (1 / 1.5)


@mc.experiment(log_weight="lw")
def narrow_proposal(rng, n):
    x = rng.normal(0, 0.4, n)
    return {"value": x * x, "lw": np.log(0.4) + (x / 0.4) ** 2 / 2 - x * x / 2}


def _tilted_bridge(rng, n):
    """The first link is drawn from the density 3/2 − x."""
    u = rng.random((5, n))
    x1 = 1.5 - np.sqrt(2.25 - 2 * u[0])
    x2, x3, x4, x5 = u[1:] * np.array([[2.0], [3.0], [1.0], [2.0]])
    path = np.minimum(np.minimum(x1 + x4, x1 + x3 + x5), np.minimum(x2 + x5, x2 + x3 + x4))
    return {"value": path, "lw": -np.log(1.5 - x1), "upper": x1 + x4}


def _bridge_and_control(rng, n):
    x1, x2, x3, x4, x5 = rng.random((5, n)) * np.array([[1.0], [2.0], [3.0], [1.0], [2.0]])
    outer = np.minimum(x1 + x4, x2 + x5)
    return {"value": np.minimum(outer, x3 + np.minimum(x1 + x5, x2 + x4)), "outer": outer}


@mc.experiment(strata={"short": [0.75, 0.25]})
def labelled(rng, n):
    u = rng.random(n)
    return {"value": np.exp(u), "short": u < 0.25}


BRIDGE = 1339 / 1440
SMALL = {"chunk_size": 64}  # so that the rule is tested early and often, where it is most at risk

ORDINARY = {
    "normal": Case(normal, 1, 1000, {"rtol": 0.08}, SMALL),
    "exponential": Case(exponential, 1, 2000, {"rtol": 0.05}, SMALL),
    "lottery": Case(lottery, 2.7416154374, 2e4, {"rtol": 0.06}),
    "bridge": Case(bridge, BRIDGE, 1000, {"rtol": 0.03}, SMALL),
    "probability 0.3": Case(uniform, 0.3, 1000, {"rtol": 0.1}, SMALL | {"below": 0.3}),
    "probability 1e-4": Case(uniform, 1e-4, 5e5, {"rtol": 0.35}, {"below": 1e-4}),
    "ratio": Case(replacement, 8, 1000, {"rtol": 0.06, "outputs": "rate"}, SMALL, "rate"),
    "99% quantile": Case(
        exponential, np.log(100), 1e4, {"rtol": 0.04}, {"quantiles": 0.99, "chunk_size": 2048}, "value:q0.99"
    ),
    "99% shortfall": Case(exponential, 1 + np.log(100), 5e4, None, {"quantiles": 0.99}, "value:es0.99"),
    "paired difference": Case(
        exponential,
        np.exp(-1.1) - np.exp(-1),
        2000,
        {"rtol": 0.06, "outputs": "value-baseline"},
        {"chunk_size": 128, "params": {"strike": 1.1}, "baseline": {"strike": 1.0}},
        "value-baseline",
    ),
}

TRAPS = {
    "exp(5Z)": Case(exp_5z, np.exp(12.5), 1e5),
    "probability 2e-5": Case(uniform, 2e-5, 1e5, None, {"below": 2e-5}),
    "reactor, plain": Case(reactor, 5.219639e-10, 1e6, None, {"exceeds": 0}),
    "Cauchy": Case(cauchy, np.nan, 1e5),
    "Burr, a = 1.5": Case(burr, 2 ** (1 / 1.5) * (np.pi / 1.5) / np.sin(np.pi / 1.5), 1e5),
    "narrow proposal": Case(narrow_proposal, 1, 1e5),
}

_VARIANTS = {
    "": bridge,
    " + controls": mc.experiment(controls={"outer": 15 / 16})(_bridge_and_control),
    " + weights": mc.experiment(log_weight="lw")(_tilted_bridge),
    " + normalised weights + controls": mc.experiment(log_weight="lw", self_normalize=True, controls={"upper": 1})(
        _tilted_bridge
    ),
}
_SAMPLING = {
    "plain": ({}, 7e-3),
    "antithetic": ({"method": "antithetic"}, 3e-3),
    "lhs": ({"method": "lhs", "options": {"size": 64}}, 2.2e-3),
    "stratified": ({"method": "stratified", "options": {"dimensions": [0, 3], "strata": 4}}, 3.5e-3),
    "neyman": ({"method": "stratified", "options": {"dimensions": [0, 3], "strata": 2, "allocation": "neyman"}}, 4e-3),
    "sobol": ({"method": "sobol"}, 6e-4),
}
METHODS = {
    f"{method}{variant}": Case(
        model,
        BRIDGE,
        2**13,
        {"atol": atol / (3 if variant == " + controls" else 1)},
        settings | {"chunk_size": 2048 if method in ("plain", "sobol") else 4096},
        "value",
    )
    for method, (settings, atol) in _SAMPLING.items()
    for variant, model in _VARIANTS.items()
    if method != "plain" or variant
} | {
    "rotated sobol": Case(
        walk_max,
        sum((2 * np.pi * np.arange(1, 7)) ** -0.5),
        2**13,
        {"atol": 2e-3},
        {"method": "sobol", "params": {"steps": 6}},
    ),
    "fixed coefficient": Case(variance.exp_square_controlled, 1.4626517459, 2000, {"atol": 0.01}, {"chunk_size": 256}),
    "post-stratified": Case(labelled, np.e - 1, 2000, {"atol": 0.02}, {"chunk_size": 256}),
    "auto": Case(bridge, BRIDGE, 2**13, None, {"method": "auto"}),
}


def far_from_zero(rng, n):
    return 1e8 + rng.standard_normal(n)


def normal_pair(rng, n):
    a, noise = rng.standard_normal((2, n))
    return {"a": a, "b": 0.6 * a + 0.8 * noise}


def shared_shock(rng, n, shock=1.0):
    common = shock * rng.standard_exponential(n)
    return {"a": common + rng.standard_exponential(n), "b": common + rng.standard_exponential(n)}


def growth(rng, n):
    return np.exp(rng.normal(0.05, 0.3, (n, 8)).cumsum(axis=1))


def _formula(model, formula, truth, n, rtol, **settings):
    settings = {"derived": {"f": formula}, "chunk_size": 1024} | settings
    return Case(model, truth, n, {"rtol": rtol, "outputs": "f"}, settings, "f")


def _fan(level, n, rtol, **settings):
    years, name = np.arange(1, 9), f"value:q{level}"
    truth = np.exp(stats.norm.ppf(level, 0.05 * years, 0.3 * np.sqrt(years)))
    return Case(
        growth, truth, n, {"rtol": rtol, "outputs": name}, {"quantiles": level, "chunk_size": 1024} | settings, name
    )


_STUDY, _RMSE = simulation_study.mean_of_skewed_data, "sqrt(mean((estimate - theta)**2))"
DERIVED = {
    "variance of 1e8 + Z": _formula(far_from_zero, "var(value)", 1, 1000, 0.08),
    "variance of an exponential": _formula(exponential, "var(value)", 1, 2e4, 0.05),
    "variance, sobol": _formula(uniform, "var(value)", 1 / 12, 2048, 3e-3, method="sobol"),
    "correlation of normals": _formula(normal_pair, "corr(a, b)", 0.6, 2000, 0.05),
    "correlation 0.5, skewed": _formula(shared_shock, "corr(a, b)", 0.5, 5000, 0.04),
    "correlation 0.99, skewed": _formula(shared_shock, "corr(a, b)", 100 / 101, 5000, 6e-4, params={"shock": 10.0}),
    "correlation 0.5, skewed, antithetic": _formula(shared_shock, "corr(a, b)", 0.5, 1e4, 0.04, method="antithetic"),
    "RMSE": _formula(_STUDY, _RMSE, 0.1**0.5, 2000, 0.03, params={"theta": 0.3}),
    "RMSE, lhs": _formula(
        _STUDY, _RMSE, 0.1**0.5, 4096, 0.03, params={"theta": 0.3}, method="lhs", options={"size": 64}
    ),
    "fan, 5%": _fan(0.05, 4000, 0.05),
    "fan, median": _fan(0.5, 1000, 0.04),
    "fan, 99%": _fan(0.99, 1e4, 0.06),
}


def product_indices(means, variances):
    """The first-order and the total indices of a product of independent factors."""
    ratios = np.divide(variances, np.square(means))
    first = ratios / (np.prod(1 + ratios) - 1)
    return first, first * np.prod(1 + ratios) / (1 + ratios)


def ishigami_indices(a=7.0, b=0.1):
    of_x, of_y, of_xz = (1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 8 * b**2 * np.pi**8 / 225
    return np.array([[of_x, of_y, 0], [of_x + of_xz, of_y, of_xz]]) / (of_x + of_y + of_xz)


def g_function_indices(a=(0, 1, 4.5, 9, 99, 99, 99, 99)):
    return product_indices(1.0, 1 / 3 / (1 + np.array(a)) ** 2)


def skewed_sum(rng, n):
    return 1e8 + rng.exponential(1, n) + rng.gamma(2, size=n) + rng.exponential(0.5, n)


def discrete_product(rng, n):
    return rng.poisson(3, n) * (rng.random(n) < 0.3) * rng.integers(1, 7, n)


def corner(rng, n):
    a, b, c = rng.random((3, n))
    return (a < 0.3) & (b < 0.6) & (c < 0.9)


ISHIGAMI, G_FUNCTION = ishigami_indices(), g_function_indices()
SENSITIVITY = {
    f"{label}, {kind}": Case(
        model,
        truth,
        n,
        {"atol": atol},
        {"method": "sensitivity", "options": options, "chunk_size": 256},
        f"value:{kind}",
    )
    for label, model, truths, n, atol, options in (
        ("Ishigami", sensitivity.ishigami, ISHIGAMI, 5120, 0.01, {}),
        ("Ishigami without a surrogate", sensitivity.ishigami, ISHIGAMI, 5120, 0.08, {"pilot": 0}),
        ("g-function", sensitivity.g_function, G_FUNCTION, 10240, 0.008, {}),
        ("skewed sum", skewed_sum, np.array([[4, 8, 1]] * 2) / 13, 10240, 0.03, {}),
        ("discrete product", discrete_product, product_indices([3, 0.3, 3.5], [3, 0.21, 35 / 12]), 10240, 0.08, {}),
        ("corner", corner, product_indices([0.3, 0.6, 0.9], [0.21, 0.24, 0.09]), 5120, 0.04, {}),
    )
    for kind, truth in zip(("first", "total"), truths, strict=True)
}
GROUPS = {"ordinary": ORDINARY, "traps": TRAPS, "methods": METHODS, "derived": DERIVED, "sensitivity": SENSITIVITY}


def estimates_of(experiment, name, settings, repetitions, seed=1):
    """Independent runs of a model that takes the parameter `repetition`, made as one sweep, which probes it once."""
    sweep = {"sweep": {"repetition": range(repetitions)}, "independent": True}
    result = mc.run(experiment, seed=seed, workers=0, progress=False, **sweep, **settings)
    return [result.estimate(name, repetition=each) for each in range(repetitions)]


def case_estimates(case, target, repetitions, seed=1):
    """The estimates of independent runs of a case. Each `seed` gives others."""
    experiment = case.model if hasattr(case.model, "facts") else mc.experiment(case.model)
    # With so small an `n`, the tolerance may be met at once: the rule is most at risk where it stops early.
    settings = {"n": 1} | target | case.settings

    def numbered(rng, n, repetition=0, **params):
        return experiment(rng, n, **params)

    if "baseline" in settings:  # whose points must share their random numbers, so each needs its own seed
        seeds = range((seed - 1) * repetitions, seed * repetitions)
        runs = (mc.run(experiment, seed=own, workers=0, progress=False, **settings) for own in seeds)
        return [each.estimate(case.name) for each in runs]
    model = type(experiment)(numbered, experiment.facts, experiment.control_means)
    with tracing_once(), fitting_once():
        return estimates_of(model, case.name, settings, repetitions, seed)


def repeat(case, target, repetitions):
    """The shares of independent runs that cover the truth, that warn, and that do either."""
    estimates = case_estimates(case, target, repetitions)
    covered = np.array([covers(each, case.truth) for each in estimates])
    warned = np.array([[bool(each.warnings)] for each in estimates])
    return covered.mean(axis=0).min(), warned.mean(), (covered | warned).mean(axis=0).min()


def covers(estimate, truth):
    """Whether each element's interval holds its truth, as a flat array."""
    return np.ravel((estimate.ci[0] <= truth) & (truth <= estimate.ci[1]))


def tracing_once():
    """A trace has a seed of its own, so every repetition would find the same one, at more cost than its run."""
    return _computed_once("mcdist.methods.steered.trace", trace)


def fitting_once():
    """So has the surrogate of a sensitivity run."""
    return _computed_once("mcdist.methods.sensitivity.pilot.fit_surrogate", fit_surrogate)


def _computed_once(name, function):
    results = {}

    def first_result(*arguments, **flags):
        if (key := tuple(flags)) not in results:
            results[key] = function(*arguments, **flags)
        return results[key]

    return mock.patch(name, first_result)


def _shares(group, repetitions, generator, label):
    case = GROUPS[group][label]
    targets = filter(None, ({"n": case.n}, case.tolerance))
    return [repeat(case, target | {"generator": generator}, repetitions) for target in targets]


def _cell(group, covered, warned, either):
    is_quiet = warned < 0.02 or group == "derived"  # squares of skewed outputs do have heavy tails
    met = either >= 0.95 if group == "traps" else covered >= (0.935 if group == "ordinary" else 0.93) and is_quiet
    shown = (covered, warned, either) if group == "traps" else (covered, warned)
    return "".join(f"{share:8.1%}" for share in shown) + (" MISSED" if FULL and not met else "       ")


def main():
    arguments = parser(__doc__, GROUPS)
    arguments.add_argument("--repetitions", type=int, default=sized(20, 2000))
    arguments.add_argument("--case")
    arguments.add_argument("--generator", default="sfc64")
    given = arguments.parse_args()
    with processes(CORES) as pool:
        for group in given.parts or GROUPS:
            if not (labels := [label for label in GROUPS[group] if given.case in (None, label)]):
                continue
            second = "  either" if group == "traps" else "        to a tolerance: the same"
            print(f"\n{group:<32}at fixed n:  covered  warned{second}", flush=True)
            rows, found = pool.map(functools.partial(_shares, group, given.repetitions, given.generator), labels), []
            for label, row in zip(labels, rows, strict=True):
                print(f"{label:<44}{''.join(_cell(group, *cell) for cell in row)}".rstrip(), flush=True)
                found += row
            print(
                f"{f'all {len(found) * given.repetitions:,} runs':<44}{_cell(group, *np.mean(found, axis=0))}".rstrip()
            )


if __name__ == "__main__":
    main()
