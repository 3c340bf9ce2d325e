"""Effective samples a second against emcee, on the same densities from the same starts, with the warm-up included.

Each run has one core. Both sides keep draws of every parameter, from which ArviZ measures the bulk effective sample
size of the worst. mcdist has its default options but for those draws. emcee gets the best of three sets of moves and
three widths, and of three lengths of burn-in, all chosen with hindsight. By default only the posterior on which
it does best is run.
"""

import itertools
import statistics
import time
import warnings

import numpy as np

import mcdist as mc
from benchmarks.harness import CORES, parser, processes, report, sized
from tests.jobs.posterior_truths import MODELS

# The evaluations after mcdist's warm-up. emcee gets half as many again, which is more than any warm-up here takes.
SIZES = dict.fromkeys(MODELS, 2**20) | {"logistic": 2**18}
WALKERS = (64, 256, 1024)
POSTERIORS = sized(("eight_schools",), tuple(MODELS))
MOVES = ("stretch", "differential evolution", "with snooker")
BURN_INS = (1 / 8, 1 / 4, 1 / 2)


def worst_effective_n(draws):
    """The least bulk effective sample size among the parameters of (chain, draw, parameter)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ suspects swapped axes when chains outnumber draws
        import arviz

        return min(float(arviz.ess(draws[..., i])) for i in range(draws.shape[2]))


def emcee_rate(name, walkers, kind):
    import emcee

    moves = {
        "stretch": emcee.moves.StretchMove(),
        "differential evolution": emcee.moves.DEMove(),
        "with snooker": [(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)],
    }
    dynamics = MODELS[name].function
    start = dynamics.start(np.random.default_rng(1), walkers)
    started = time.perf_counter()
    sampler = emcee.EnsembleSampler(*start.shape, dynamics.step.log_density, moves=moves[kind], vectorize=True)
    sampler.random_state = np.random.RandomState(1).get_state()
    with np.errstate(all="ignore"):
        # Its autocorrelation time is above 10 on every problem here, so this thinning loses nothing.
        sampler.run_mcmc(start, 3 * SIZES[name] // (2 * walkers * 4), thin_by=4)
    seconds, draws = time.perf_counter() - started, sampler.get_chain().swapaxes(0, 1)
    return max(worst_effective_n(draws[:, int(share * draws.shape[1]) :]) for share in BURN_INS) / seconds


def mcdist_rate(name):
    dynamics, settings = MODELS[name].function, {"seed": 1, "progress": False, "workers": 0}
    model, size = mc.chain(dynamics.start, dynamics.step), dynamics.start(np.random.default_rng(1), 1).size
    mc.run(model, n=1, options={"warm_up": 0}, **settings)  # imports, as emcee's are
    started = time.perf_counter()
    # As many draws as the widest layout may keep. Where they are thinned, that counts against mcdist.
    done = mc.run(model, n=SIZES[name], options={"draws": 2**13 // size}, **settings)
    draws, seconds = done.draws()["value"], time.perf_counter() - started
    assert not done.estimate().warnings, done
    return worst_effective_n(draws) / seconds


if __name__ == "__main__":
    given, ratios = parser(__doc__, MODELS).parse_args(), []
    with processes(CORES) as pool:
        for name in given.parts or POSTERIORS:
            ours = pool.submit(mcdist_rate, name)
            theirs = {choice: pool.submit(emcee_rate, name, *choice) for choice in itertools.product(WALKERS, MOVES)}
            best = max(theirs, key=lambda choice: theirs[choice].result())
            report(f"{name}: emcee, {best[0]} walkers, {best[1]}", theirs[best].result())
            report("  mcdist", ours.result())
            ratios.append(ours.result() / theirs[best].result())
            report("  over emcee's best", ratios[-1], least=1)
    report("Geometric mean of those ratios", statistics.geometric_mean(ratios), least=4)
