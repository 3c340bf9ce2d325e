"""How often a chain's interval covers, how often a bad chain warns, and whether memory stays flat.

The posteriors take about 7 s of CPU a seed.
"""

import functools
import tempfile
from pathlib import Path

import numpy as np

import mcdist as mc
from benchmarks.harness import CORES, in_clean_process, parser, peak_megabytes, processes, report, sized
from jobs import chains
from jobs.chains import ar1, stretched_exponential
from mcdist import laws
from tests.jobs.posterior_truths import LEVEL, MODELS, truths

CHAINS = 256
INTEGERS = {"at_zero": 0.2303716, "distance": 5.501753}
POSTERIOR_SIZES = {"logistic": 2**15, "hierarchical": 2**20, "eight_schools": 2**20}
# The target, the means and the 97.5% quantiles: in closed form, by quadrature, or by enumeration.
JOBS = {
    "ar1": ({"n": 2**19}, {"value": 0}, {"value": 1.959964}),
    "lindley": ({"n": 2**21}, {"wait": 4}, {"wait": 5 * np.log(32)}),
    "bivariate_normal": ({"n": 2**18}, {"xy": 0.8}, {"xy": 4.427598}),
    "ising": ({"n": 2**17}, {"energy": -0.8440541, "magnetization": 0.5203580}, {"energy": 0.0}),
}

# The chain of jobs/chains.py:integers, with its transition probabilities looked up, which halves the time.
STATES = np.fft.fftfreq(2**14, 2.0**-14)  # so that a negative state indexes its own entry
UP, DOWN = (
    np.minimum(1, np.exp(stretched_exponential(STATES + move) - stretched_exponential(STATES))) / 2 for move in (1, -1)
)
NOT_DOWN = 1 - DOWN


def metropolis_step(rng, k):
    u = rng.random(len(k))
    return k + (u < UP[k]) - (u >= NOT_DOWN[k])


def two_modes(x):
    return np.logaddexp(-((x - 10) ** 2) / 2, -((x + 10) ** 2) / 2)


def uneven_modes(x, narrow_mass):
    """Modes at −2 and 2 in three dimensions, whose widths are 0.02 and 0.5."""
    narrow, wide = (
        -np.square((x - at) / width).sum(axis=1) / 2 - 3 * np.log(width) for at, width in ((-2, 0.02), (2, 0.5))
    )
    return np.logaddexp(np.log(narrow_mass) + narrow, np.log1p(-narrow_mass) + wide)


def about_both(rng, n):
    return rng.choice([-2.0, 2.0], (n, 1)) + 0.2 * rng.standard_normal((n, 3))


uneven = mc.chain(about_both, laws.RandomWalk(uneven_modes))
integers = mc.chain(0, metropolis_step, lambda k: {"at_zero": k == 0, "distance": np.abs(k)})
constant = mc.chain(1.5, lambda rng, x: x)
frozen = mc.chain(lambda rng, n: rng.standard_normal(n), lambda rng, x: x)
modes = mc.chain(lambda rng, n: rng.choice([-10.0, 10.0], n), laws.RandomWalk(two_modes))

# The experiment, its parameters, its options and the steps of each chain.
TRAPS = {
    "a constant chain": (constant, {}, {}, 1024),
    "chains frozen at random starts": (frozen, {}, {}, 1024),
    "two far modes, starts in both": (modes, {}, {}, 1024),
    "a narrow mode with 0.9 of the mass, and a wide one": (uneven, {"narrow_mass": 0.9}, {}, 1024),
    "a narrow mode with 0.1 of the mass, and a wide one": (uneven, {"narrow_mass": 0.1}, {}, 1024),
    "start at 50 sd, phi 0.99, warm-up 10": (ar1, {"phi": 0.99, "x0": 50.0}, {"warm_up": 10}, 1024),
    "start at 1,000 sd, phi 0.9, warm-up 10": (ar1, {"x0": 1000.0}, {"warm_up": 10}, 1024),
    "8,192 chains of 64 steps, start at 3 sd, warm-up 10": (ar1, {"x0": 3.0}, {"warm_up": 10, "chains": 8192}, 64),
}


def run(model, seed, options=None, **settings):
    return mc.run(model, seed=seed, options=options or {}, workers=0, progress=False, **settings)


def covers(estimate, truth):
    return np.mean((estimate.ci[0] <= truth) & (truth <= estimate.ci[1]))


def judged(done, *groups):
    """Whether a run is quiet and within 5 standard errors of every truth; then each group's coverage."""
    found = [[(done.estimate(name), truth) for name, truth in group.items()] for group in groups]
    is_near = all(np.all(np.abs(each.value - truth) <= 5 * each.stderr) for group in found for each, truth in group)
    is_quiet = not any(each.warnings for each in done.estimates)
    return is_near and is_quiet, *(np.mean([covers(*pair) for pair in group]) for group in found)


def report_judged(name, converged, means, quantiles):
    report(f"{name}: no warning, and within 5 standard errors", converged.mean(), least=0.95)
    report("  coverage of the means", means.mean(), least=0.92)
    report("  coverage of the 97.5% quantiles", quantiles.mean(), least=0.92)


def posterior_once(name, seed):
    done, known = run(MODELS[name], seed, n=POSTERIOR_SIZES.get(name, 2**17), quantiles=[LEVEL]), truths(name)
    means, quantiles = (
        {output + suffix: known[output][i] for output in known} for suffix, i in (("", 0), (f":q{LEVEL}", 2))
    )
    return *judged(done, means, quantiles), done.estimates[0].details["pilot_n"]


def posteriors(repeat, names=MODELS):
    runs = []
    for name in names:
        runs.append(repeat(functools.partial(posterior_once, name)))
        *judgements, pilots = runs[-1].T
        report_judged(name, *judgements)
        report("  evaluations in the warm-up, median", np.median(pilots))
    report_judged(f"all {sum(map(len, runs))} runs", *np.concatenate(runs).T[:3])


def job_once(name, seed):
    target, means, quantiles = JOBS[name]
    return judged(
        run(getattr(chains, name), seed, **target, quantiles=[LEVEL]),
        means,
        {f"{k}:q{LEVEL}": v for k, v in quantiles.items()},
    )


def jobs(repeat):
    for name in JOBS:
        report_judged(name, *repeat(functools.partial(job_once, name)).T)


def ar1_once(phi, steps, seed):
    found = run(ar1, seed, n=CHAINS * steps, params={"phi": phi}).estimate()
    return covers(found, 0), found.details["effective_n"] / (found.n * (1 - phi) / (1 + phi)), bool(found.warnings)


def ar1_series(repeat):
    for phi, steps in ((0.0, 1024), (0.9, 2048), (0.99, 8192)):
        covered, ratios, warned = repeat(functools.partial(ar1_once, phi, steps)).T
        report(f"AR(1) {phi}, {steps:,} steps a chain: coverage", covered.mean(), least=0.92)
        report("  effective sample size over the exact one, median", np.median(ratios), least=0.8, most=1.2)
        report("  share of runs in which that is within 20%", np.mean(np.abs(ratios - 1) <= 0.2))
        report("  share of runs with a warning", warned.mean())


def integers_once(seed):
    # A tolerance this loose stops at the first test without a warning, which is the hardest case. Longer chunks
    # spare only the tests below 8,192 steps, where no run stops.
    done = run(integers, seed, rtol=0.1, chunk_size=CHAINS * 256)
    return done.status == "complete", done.n / CHAINS, *(covers(each, INTEGERS[each.name]) for each in done.estimates)


def slow_integers(repeat):
    complete, steps, *covered = repeat(integers_once).T
    for name, each in zip(INTEGERS, covered, strict=True):
        report(f"Metropolis on the integers, rtol 0.1: coverage of {name}", each.mean(), least=0.92)
    report("  share of runs that met the tolerance", complete.mean())
    report("  steps a chain, median", np.median(steps))


def integer_quantile_once(seed):
    done = run(integers, seed, n=CHAINS * 2**15, quantiles=[LEVEL], chunk_size=CHAINS * 256)
    return covers(done.estimate(f"distance:q{LEVEL}"), 30)  # P(|k| ≤ 29) is 0.9741, and P(|k| ≤ 30) is 0.9760


def integer_quantile(repeat):
    report(
        "Metropolis on the integers: coverage of the 97.5% quantile", repeat(integer_quantile_once).mean(), least=0.92
    )


def trap_once(name, seed):
    model, params, options, steps = TRAPS[name]
    return bool(run(model, seed, options, params=params, n=options.get("chains", CHAINS) * steps).estimate().warnings)


def traps(repeat):
    for name in TRAPS:
        report(f"Warned: {name}", repeat(functools.partial(trap_once, name)).mean(), least=0.95)


def footprint(steps):
    with tempfile.TemporaryDirectory() as folder:
        run(ar1, 1, {"draws": 100}, n=CHAINS * steps, store=Path(folder, "run.zarr"))
        stored = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
    return peak_megabytes(), stored / 1e6


def memory(_):
    peaks = []
    for steps in sized((10**3, 10**5), (10**4, 10**6)):
        peak, stored = in_clean_process(footprint, steps)
        report(f"Peak MB, {steps:,} steps a chain (the store: {stored:.1f} MB)", peak)
        peaks.append(peak)
    report("  growth for 100 times the length", peaks[1] / peaks[0], most=1.2)


PARTS = {
    "posteriors": posteriors,
    "jobs": jobs,
    "ar1": ar1_series,
    "integers": slow_integers,
    "quantile": integer_quantile,
    "warnings": traps,
    "memory": memory,
}

if __name__ == "__main__":
    arguments = parser(__doc__, [*PARTS, *MODELS])
    arguments.add_argument("--seeds", type=int, default=sized(2, 200))
    given = arguments.parse_args()
    with processes(CORES) as pool:
        for part in given.parts or PARTS:
            (PARTS.get(part) or functools.partial(posteriors, names=[part]))(
                lambda once: np.array(list(pool.map(once, range(given.seeds))), dtype=float)
            )
