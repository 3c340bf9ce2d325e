"""Statistical tests of the fast generator, on consecutive chunks of one seed: 3·10^7 draws each, or 10^9 in full.

With `--dieharder`, it pipes the raw words to that program instead, which takes about an hour.
"""

import contextlib
import itertools
import subprocess

import numpy as np
from scipy import stats

from benchmarks.harness import CORES, parser, processes, report, sized
from mcdist.compiled.lanes import LANES
from mcdist.streams.seeding import FastSeed, Stage, bit_generator, generator_on

DRAWS, CHUNK = sized(3 * 10**7, 10**9), 2**16
HALVINGS = sized(10, 15)  # of the cells in each tail, so that the last one expects about 30 draws
CHUNKS = -(-DRAWS // CHUNK)
LEVEL = 1e-4  # for each of some 60 tests
INTERLEAVED_CHUNKS = 16
COV = np.array([[4.0, 1.9, -0.3], [1.9, 1.0, 0.0], [-0.3, 0.0, 9.0]])
LAWS = {
    "random": (lambda rng, n: rng.random(n), stats.uniform()),
    "standard_normal": (lambda rng, n: rng.standard_normal(n), stats.norm()),
    "standard_normal, float32": (lambda rng, n: rng.standard_normal(n, np.float32), stats.norm()),
    "standard_exponential": (lambda rng, n: rng.standard_exponential(n), stats.expon()),
    "triangular": (lambda rng, n: rng.triangular(0, 1, 4, n), stats.triang(0.25, 0, 4)),
    "lognormal": (lambda rng, n: rng.lognormal(0, 2, n), stats.lognorm(2)),
    "rayleigh": (lambda rng, n: rng.rayleigh(1, n), stats.rayleigh()),
    "weibull": (lambda rng, n: rng.weibull(0.7, n), stats.weibull_min(0.7)),
    "pareto": (lambda rng, n: rng.pareto(1.5, n), stats.lomax(1.5)),
    "power": (lambda rng, n: rng.power(3, n), stats.powerlaw(3)),
    "gumbel": (lambda rng, n: rng.gumbel(size=n), stats.gumbel_r()),
    "logistic": (lambda rng, n: rng.logistic(size=n), stats.logistic()),
    "laplace": (lambda rng, n: rng.laplace(size=n), stats.laplace()),
    "gamma(0.2)": (lambda rng, n: rng.gamma(0.2, size=n), stats.gamma(0.2)),
    "gamma(1)": (lambda rng, n: rng.gamma(1, size=n), stats.gamma(1)),
    "chisquare": (lambda rng, n: rng.chisquare(7, n), stats.chi2(7)),
    "beta": (lambda rng, n: rng.beta(0.5, 3, n), stats.beta(0.5, 3)),
    "f": (lambda rng, n: rng.f(3, 8, n), stats.f(3, 8)),
    "standard_t": (lambda rng, n: rng.standard_t(1.5, n), stats.t(1.5)),
    "integers": (lambda rng, n: rng.integers(3 * 2**61, size=n) / (3 * 2**61), stats.uniform()),
    "multivariate_normal": (
        lambda rng, n: np.square(rng.multivariate_normal([0] * 3, COV, n) @ np.linalg.cholesky(np.linalg.inv(COV))).sum(
            1
        ),
        stats.chi2(3),
    ),
}


def generators(first=0):
    return (generator_on(bit_generator(FastSeed(1), Stage.MAIN, 0, number)) for number in itertools.count(first))


def fit(name):
    """The p-values of χ² on 1000 equally likely cells, and on cells that halve into both tails."""
    draw, law = LAWS[name]
    far = 1e-3 / 2.0 ** np.arange(HALVINGS, 0, -1)
    edges = np.concatenate([law.ppf(far), law.ppf(np.arange(1, 1000) / 1000), law.isf(far[::-1])])
    below = sum(np.searchsorted(np.sort(draw(rng, CHUNK)), edges) for rng in itertools.islice(generators(), CHUNKS))
    n, k = CHUNKS * CHUNK, len(far)
    counts, expected = np.diff(below, prepend=0, append=n), n * np.diff([0, *far, 1e-3])
    tails = np.square(np.array([counts[: k + 1], counts[::-1][: k + 1]]) - expected) / expected
    body = np.diff(below[k:-k], prepend=0, append=n)
    return stats.chisquare(body).pvalue, stats.chi2.sf(tails.sum(), tails.size)


def between_lanes(name):
    """The p-values of the sum of squares, and of the largest, of the correlations between all lanes of two chunks."""
    draw = {
        "uniform numbers": lambda rng: (rng.random(CHUNK) - 0.5) * 12**0.5,
        "exponential numbers": lambda rng: rng.standard_exponential(CHUNK) - 1,
        "normal numbers": lambda rng: rng.standard_normal(CHUNK),
        "squares of normal numbers": lambda rng: (rng.standard_normal(CHUNK) ** 2 - 1) / 2**0.5,
    }[name]
    products, streams = np.zeros((2 * LANES, 2 * LANES)), generators()
    for _ in range(pairs := -(-CHUNKS // 2)):
        rounds = np.hstack([draw(next(streams)).reshape(-1, LANES) for _ in range(2)])
        products += rounds.T @ rounds
    z = products[np.triu_indices(2 * LANES, 1)] / np.sqrt(pairs * CHUNK / LANES)
    return stats.chi2.sf(z @ z, len(z)), -np.expm1(len(z) * np.log1p(-2 * stats.norm.sf(np.abs(z).max())))


def dieharder():
    """Each word comes from another chunk than the last, and each chunk's next word from another lane."""
    # -Y 1 extends a weak result until it passes or fails.
    with subprocess.Popen(["dieharder", "-a", "-g", "200", "-Y", "1", "-k", "2"], stdin=subprocess.PIPE) as program:
        streams = generators()
        with contextlib.suppress(BrokenPipeError):
            while True:
                words = [next(streams).integers(2**64, size=2**13, dtype=np.uint64) for _ in range(INTERLEAVED_CHUNKS)]
                program.stdin.raw.write(np.stack(words, axis=1).data)


def main():
    kinds = ("uniform numbers", "exponential numbers", "normal numbers", "squares of normal numbers")
    with processes(CORES) as pool:
        for name, (body, tails) in zip(LAWS, pool.map(fit, LAWS), strict=True):
            report(f"{name}: p-value of the fit", body, least=LEVEL)
            report("  of the tails", tails, least=LEVEL)
        for name, (total, largest) in zip(kinds, pool.map(between_lanes, kinds), strict=True):
            report(f"{name}, between lanes: p-value of all pairs", total, least=LEVEL)
            report("  of the worst pair", largest, least=LEVEL)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--dieharder", action="store_true")
    dieharder() if arguments.parse_args().dieharder else main()
