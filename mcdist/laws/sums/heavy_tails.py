"""Rare values of a sum of heavy-tailed terms, by conditioning."""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.law import as_law, just_below


def asmussen_kroese(rng: Generator, n: int, law: Any, terms: ArrayLike, *, exceeds: float) -> Array:
    """Estimate P(X1 + … + Xm > exceeds) for independent heavy-tailed terms, by conditional Monte Carlo.

    Each sample is m·F̄(max(M, exceeds − S)), where S and M are the sum and the maximum of m − 1 terms and F̄ is the
    survival function: m times the chance that the last term is the largest and carries the sum over. For regularly
    varying tails, such as Pareto's, the relative error stays bounded as the threshold grows. The samples are almost
    constant, with rare large ones, so a short run understates their spread.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness. Inside a model, pass the model's own.
    n : int
        The number of samples.
    law : law
        The law of one term, with a survival function: a SciPy distribution, for example. If it is discrete, ties for
        the largest term are shared out equally.
    terms : int or array_like of shape (n,)
        The number of terms m, or one count per sample for a compound sum.
    exceeds : float
        The threshold.

    Returns
    -------
    ndarray, shape (n,)
        Unbiased estimates of the probability, to be averaged.

    References
    ----------
    Asmussen and Kroese (2006), "Improved algorithms for rare event simulation with heavy tails".

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from mcdist import laws
    >>> p = laws.asmussen_kroese(np.random.default_rng(1), 10_000, stats.pareto(1.5), terms=2, exceeds=1e6)
    >>> round(float(p.mean()), 9)
    2e-09
    """
    n, exceeds, term = checks.whole("n", n), checks.finite("exceeds", exceeds), as_law("law", law)
    counts = checks.floats("terms", terms)
    if counts.shape not in ((), (n,)):
        raise InputError(f"terms has shape {counts.shape}. Give one count, or one for each of {n} samples.")
    bad = (counts < 0) | (counts % 1 != 0)
    if bad.any():
        raise InputError(f"terms holds {counts[bad][0]:g}. Give whole numbers of 0 or more.")
    has_atoms = term.kind != "continuous"
    total, largest, ties = np.zeros(n), np.full(n, -np.inf), np.zeros(n)
    for k in range(1, int(counts.max(initial=0))):
        x = checks.scalars("law", term.sample(rng, n), n)
        used = k < counts
        total += np.where(used, x, 0)
        x = np.where(used, x, -np.inf)
        if has_atoms:
            ties = np.where(x > largest, 1, ties + (x == largest))
        largest = np.maximum(largest, x)
    chance = term.sf(np.maximum(largest, exceeds - total))
    if has_atoms:
        at_largest = term.sf(just_below(largest)) - term.sf(largest)
        chance = chance + np.where(total + largest > exceeds, at_largest / (ties + 1), 0)
    return np.where(counts > 0, counts * chance, float(exceeds < 0))
