"""The exact means, standard deviations and 97.5% quantiles of jobs/posteriors.py and of the eight schools."""

import functools

import numpy as np
from scipy import integrate, optimize, stats

from jobs import chains, posteriors

LEVEL = 0.975


def linear(name):
    x, y = posteriors.LINEAR[name]
    fit, (least,), *_ = np.linalg.lstsq(x, y)
    degrees = len(y) - len(fit)
    law = stats.t(degrees, fit, np.sqrt(np.square(np.linalg.pinv(x)).sum(axis=1) * least / degrees))
    return {"beta": (law.mean(), law.std(), law.ppf(LEVEL))}


def on_grid(grid, density, function=lambda x: x):
    """The mean, deviation and quantile of a rising `function` of a variable with this density on an even grid."""
    weights, values = density / density.sum(), function(grid)
    mean, cdf = weights @ values, integrate.cumulative_simpson(density, x=grid, initial=0)
    return mean, np.sqrt(weights @ np.square(values - mean)), function(np.interp(LEVEL, cdf / cdf[-1], grid))


def of_normals(weights, means, variances):
    """The same for a mixture of normals."""
    weights, means, deviations = (weights / weights.sum()).ravel(), means.ravel(), np.sqrt(variances).ravel()
    mean = weights @ means
    sd = np.sqrt(weights @ (deviations**2 + (means - mean) ** 2))
    return (
        mean,
        sd,
        optimize.brentq(lambda q: weights @ stats.norm.cdf(q, means, deviations) - LEVEL, mean, mean + 9 * sd),
    )


def logistic():
    """Quadrature about the mode: a fine grid in one coefficient, and Gauss–Hermite nodes in the other two."""
    x, beta = posteriors.BORROWERS, np.zeros(3)
    for _ in range(20):
        p = 1 / (1 + np.exp(-x @ beta))
        covariance = np.linalg.inv((x.T * p * (1 - p)) @ x + np.eye(3) / 100)
        beta += covariance @ (x.T @ (posteriors.DEFAULTED - p) - beta / 100)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    weights, grid, found = weights * np.exp(nodes**2 / 2), np.linspace(-7, 7, 1001), []
    for order in ([0, 1, 2], [1, 0, 2], [2, 0, 1]):
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
        points = np.stack(np.meshgrid(grid, nodes, nodes, indexing="ij"), axis=-1) @ root.T + beta[order]
        logs = np.array([posteriors.logistic_posterior(plane.reshape(-1, 3)[:, np.argsort(order)]) for plane in points])
        found.append(on_grid(points[:, 0, 0, 0], np.exp(logs - logs.max()) @ np.outer(weights, weights).ravel()))
    return {"beta": tuple(np.transpose(found))}


def hierarchical():
    """The effects and mu are integrated out exactly, which leaves a grid in log tau and log sigma."""
    yields, batch = posteriors.YIELDS, posteriors.BATCH
    counts = np.bincount(batch)
    means = np.bincount(batch, yields) / counts
    log_tau, log_sigma = np.linspace(-2, 7, 1801)[:, None], np.linspace(2.2, 4.4, 881)
    variances = np.exp(2 * log_tau)[..., None] + np.exp(2 * log_sigma)[:, None] / counts
    precision = (1 / variances).sum(axis=-1)
    mu = (means / variances).sum(axis=-1) / precision
    logs = -(np.log(variances) + np.square(means - mu[..., None]) / variances).sum(axis=-1) / 2 - np.log(precision) / 2
    logs -= (len(yields) - 12) * log_sigma + np.square(yields - means[batch]).sum() * np.exp(-2 * log_sigma) / 2
    logs -= (np.square(log_tau - 3) + np.square(log_sigma - 3)) / 8
    density = np.exp(logs - logs.max())
    return {
        "mu": of_normals(density[::8, ::8], mu[::8, ::8], 1 / precision[::8, ::8]),
        "tau": on_grid(log_tau[:, 0], density.sum(axis=1), np.exp),
        "sigma": on_grid(log_sigma, density.sum(axis=0), np.exp),
    }


def eight_schools():
    """The effects and mu are integrated out exactly, which leaves a grid in log tau."""
    log_tau = np.linspace(-18, 7, 20_001)
    tau = np.exp(log_tau)
    variances = chains.ERRORS**2 + tau[:, None] ** 2
    precision = (1 / variances).sum(axis=1) + 1 / 25
    mu = (chains.EFFECTS / variances).sum(axis=1) / precision
    misfit = (chains.EFFECTS**2 / variances).sum(axis=1) - mu**2 * precision
    density = tau * np.exp(-misfit / 2) / np.sqrt(variances.prod(axis=1) * precision) / (1 + tau**2 / 25)
    return {"mu": of_normals(density, mu, 1 / precision), "tau": on_grid(log_tau, density, np.exp)}


MODELS = {name: getattr(posteriors, name) for name in (*posteriors.LINEAR, "logistic", "hierarchical")}
MODELS["eight_schools"] = chains.eight_schools


@functools.cache
def truths(name):
    """For each output of a model, its mean, its standard deviation and its quantile."""
    return linear(name) if name in posteriors.LINEAR else globals()[name]()
