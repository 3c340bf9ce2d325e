"""Posteriors as people write them: on raw data, with nothing centred or scaled, and starts uniform on [−2, 2].

Try: mcdist run posteriors.py:logistic -n 2e5 --quantiles 0.025,0.975
"""

import numpy as np

import mcdist as mc
from mcdist import laws


def anywhere(size):
    return lambda rng, n: rng.uniform(-2, 2, (n, size))


def linear_data():
    """Four made-up regressions, by name: the columns of predictors, and the response."""
    rng = np.random.default_rng(0)
    wide = rng.normal(0, 200, (120, 5))
    designs = {  # the columns, their true coefficients, and the noise
        "years": (np.column_stack([np.ones(70), 2950.0 + np.arange(70)]), [-40, 0.02], 1.0),
        "scores": (np.column_stack([np.ones(400), rng.normal(100, 15, 400)]), [30, 0.5], 20.0),
        "sharp": (wide + wide[:, :1], np.ones(5), 1.0),
        "collinear": (rng.normal(size=(4000, 1)) + 0.1 * rng.normal(size=(4000, 25)), np.linspace(-3, 3, 25), 0.1),
    }
    return {name: (x, x @ beta + rng.normal(0, noise, len(x))) for name, (x, beta, noise) in designs.items()}


def regression(x, y, doc):
    """Linear regression with flat priors on the coefficients and on the logarithm of the noise, which comes last.

    The coefficients then follow Student's law about the least-squares fit.
    """
    fit, (least,), *_ = np.linalg.lstsq(x, y)
    gram = x.T @ x

    def log_posterior(state):
        gap, log_noise = state[:, :-1] - fit, np.maximum(state[:, -1], -200)
        return -len(y) * log_noise - (least + np.vecdot(gap @ gram, gap)) * np.exp(-2 * log_noise) / 2

    return mc.chain(anywhere(len(fit) + 1), laws.RandomWalk(log_posterior), lambda s: {"beta": s[:, :-1]}, doc=doc)


LINEAR = linear_data()
years = regression(*LINEAR["years"], "A trend in the calendar year: intercept and slope have the correlation −0.99998.")
scores = regression(*LINEAR["scores"], "A line through test scores, whose parameters differ in scale by 100 times.")
sharp = regression(*LINEAR["sharp"], "Five slopes, in a peak that is thousands of its own widths from the starts.")
collinear = regression(*LINEAR["collinear"], "Twenty-five slopes on columns with correlations of 0.99.")


def loans():
    """500 made-up borrowers: a constant, the age in years and the income in dollars; and who defaulted."""
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(500), rng.uniform(20, 70, 500), rng.lognormal(10.8, 0.5, 500)])
    return x, rng.random(500) < 1 / (1 + np.exp(-x @ [1.5, -0.04, -3e-5]))


BORROWERS, DEFAULTED = loans()
SIGNED = BORROWERS * np.where(DEFAULTED, -1, 1)[:, None]


def logistic_posterior(beta):
    """Logistic regression of default on age and income, with N(0, 10²) priors. Its scales differ by 100,000 times.

    Try -n 100000.
    """
    return -np.logaddexp(0, beta @ SIGNED.T).sum(axis=1) - np.vecdot(beta, beta) / 200


logistic = mc.chain(anywhere(3), laws.RandomWalk(logistic_posterior), lambda beta: {"beta": beta})


def batches():
    """The made-up yields, in grams, of 3 to 8 samples from each of 12 batches; and the batch of each."""
    rng = np.random.default_rng(2)
    batch = np.repeat(np.arange(12), rng.integers(3, 9, 12))
    return rng.normal(rng.normal(1500, 60, 12)[batch], 20), batch


YIELDS, BATCH = batches()


def hierarchical_posterior(x):
    """Random effects, centred: yields ~ N(theta[batch], sigma²) and theta ~ N(mu, tau²).

    x holds mu, log tau, log sigma and theta. The prior of mu is flat, and those of log tau and log sigma are N(3, 2²).
    """
    mu, logs, theta = x[:, :1], x[:, 1:3], x[:, 3:]
    squares = np.column_stack([np.square(theta - mu).sum(axis=1), np.square(YIELDS - theta[:, BATCH]).sum(axis=1)])
    return -(logs * [12, len(YIELDS)] + squares * np.exp(-2 * logs) / 2 + np.square(logs - 3) / 8).sum(axis=1)


hierarchical = mc.chain(
    anywhere(15),
    laws.RandomWalk(hierarchical_posterior),
    lambda x: {"mu": x[:, 0], "tau": np.exp(x[:, 1]), "sigma": np.exp(x[:, 2])},
)
