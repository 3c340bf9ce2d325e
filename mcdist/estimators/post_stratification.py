"""The estimate of a mean from samples that were sorted into strata of known probability after they were drawn."""

import math

import numpy as np

from mcdist.estimators.estimand import Estimand
from mcdist.stats import diagnostics
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import Fit
from mcdist.stats.estimate import EstimateWarning
from mcdist.stats.moments import COUNT, EXPONENT, HIGH, LOW, M2, M3, MEAN, NO_PAIRS, Moments


def post_stratified(strata: Moments, shares: Array, estimand: Estimand) -> tuple[Fit, Array, list[EstimateWarning]]:
    """Estimate Σ p·mean over the strata, with the variance Σ p²·s²/count. Return the fit, allowance and warnings."""
    exponent = strata.table[EXPONENT].max(axis=0)
    table = strata.rescaled(exponent).table[..., estimand.columns[:, 0]]
    counts, shares = table[COUNT], shares[:, None]
    with np.errstate(all="ignore"):
        terms = np.where(counts > 1, shares**2 * table[M2] / (counts * (counts - 1)), np.nan)
        value = np.where(counts > 0, shares * table[MEAN], np.nan).sum(axis=0)
        variance = terms.sum(axis=0)
        # Welch and Satterthwaite's degrees of freedom.
        degrees = np.fmin.reduce(1 / (np.square(terms / variance) / (counts - 1)).sum(axis=0), initial=counts.sum())
        # The residual is a sample's distance from its own stratum's mean, weighted as the estimate weights it.
        weights, residual = shares / counts, np.zeros((len(table), len(value)))
        residual[COUNT] = counts.sum(axis=0)
        residual[LOW] = (weights * (table[LOW] - table[MEAN])).min(axis=0)
        residual[HIGH] = (weights * (table[HIGH] - table[MEAN])).max(axis=0)
        residual[M2], residual[M3] = (weights**2 * table[M2]).sum(axis=0), (weights**3 * table[M3]).sum(axis=0)
        moments = Moments(residual, np.empty(0), NO_PAIRS)
        missed = np.nan_to_num(diagnostics.extreme_excess(moments) * np.sqrt(variance))
    flat = (table[LOW] >= table[HIGH]).all(axis=0)
    columns, slopes, ones = estimand.columns, np.empty(0), np.ones(estimand.columns.shape)
    fit = Fit(value, np.sqrt(variance), exponent[columns[:, 0]], math.floor(degrees), flat, slopes, columns, ones)
    smallest = int(counts[:, 0].argmin())
    if counts[smallest, 0] < 10:
        message = f"Stratum {smallest} holds only {counts[smallest, 0]:.0f} samples. Draw more, or join it to another."
        return fit, missed, [EstimateWarning("few-hits", message)]
    message = "The residuals left by the strata are too skewed for the normal limit at this n. Draw more samples."
    return fit, missed, [EstimateWarning("skewed", message)] if diagnostics.is_skewed(moments)[~flat].any() else []
