"""A goodness-of-fit check for a sampler of one variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.law import as_law, is_distribution, just_below

_MIN_DRAWS = 1000  # below this the chi-square approximations are poor at small p-values
_LAGS = 10


@dataclass(frozen=True)
class GoodnessOfFit:
    """The result of `check_sampler`. It is true if every test passed, and prints as a one-line verdict.

    Attributes
    ----------
    n : int
        The number of draws that were tested.
    p_values : dict of str to float
        The p-values of the tests "kolmogorov-smirnov", "chi-square", "serial" and "pairs".
    impossible : int
        The number of draws that the law cannot produce.
    alpha : float
        The significance level, which the tests share equally.
    """

    n: int
    p_values: dict[str, float]
    impossible: int
    alpha: float

    @property
    def failed(self) -> tuple[str, ...]:
        """The tests whose p-value is below their share of alpha, after "support" if any draw was impossible."""
        low = tuple(name for name, p in self.p_values.items() if not p >= self.alpha / len(self.p_values))
        return ("support", *low) if self.impossible else low

    @property
    def passed(self) -> bool:
        """Whether no test failed and no draw was impossible."""
        return not self.failed

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        verdict = "passed" if self.passed else f"failed {', '.join(self.failed)}"
        tests = ", ".join(f"{name} p = {p:.3g}" for name, p in self.p_values.items())
        return f"{verdict} on {self.n:,} draws ({tests}; {self.impossible} impossible)"


def check_sampler(sampler: Any, law: Any, *, n: int = 100_000, seed: int = 0, alpha: float = 1e-4) -> GoodnessOfFit:
    """Test that a sampler of one variable gives independent draws from a law.

    Each draw x is mapped through the law's distribution function F, to U = F(x−) + V·(F(x) − F(x−)), where F(x−) is
    P(X < x) and V is uniform. For a correct sampler U is exactly uniform, even if the law is discrete.
    Kolmogorov–Smirnov and chi-square tests then check the law. A Ljung–Box test on ten lags, and a chi-square test on
    disjoint pairs, check independence.

    Parameters
    ----------
    sampler : law, callable or array_like
        A law or a function `f(rng, n)` to draw from, or at least 1000 draws.
    law : law or callable
        The law that the draws should follow, or just its distribution function `F(x)`.
    n : int, default 100_000
        The number of draws to make, at least 1000. It is ignored if the draws are given.
    seed : int, default 0
        The seed of the draws and of V.
    alpha : float, default 1e-4
        A correct sampler fails with probability at most about this.

    Returns
    -------
    GoodnessOfFit
        True if every test passed. It has `passed`, the names of the tests that `failed`, their `p_values` by name, the
        number of `impossible` draws, `n` and `alpha`.

    References
    ----------
    Rüschendorf (2009), "On the distributional transform".

    Ljung and Box (1978), "On a measure of lack of fit in time series models".

    Examples
    --------
    >>> from scipy import stats
    >>> from mcdist import laws
    >>> result = laws.check_sampler(lambda rng, n: rng.random(n), stats.uniform(), n=10_000)
    >>> result.passed, result.failed
    (True, ())
    >>> bool(laws.check_sampler(lambda rng, n: rng.random(n) ** 2, stats.uniform(), n=10_000))
    False
    """
    from scipy import stats

    if not 0 < checks.finite("alpha", alpha) < 1:
        raise InputError(f"alpha is {alpha}. Give a probability between 0 and 1, such as 1e-4.")
    # Child streams, so that V is independent of draws that the caller made from this same seed.
    rng, jitter = np.random.default_rng(checks.whole("seed", seed)).spawn(2)
    if not (isinstance(sampler, list | tuple) or hasattr(sampler, "__array__")):
        sampler = as_law("sampler", sampler).sample(rng, checks.whole("n", n, _MIN_DRAWS))
    x = np.asarray(sampler, dtype=float)
    if x.ndim != 1 or len(x) < _MIN_DRAWS:
        raise InputError(
            f"The draws have shape {x.shape}. Give at least {_MIN_DRAWS} single numbers; "
            "test a vector by its coordinates or projections."
        )
    u, impossible = _to_uniform(x, law, jitter.random(len(x)))
    bins = int(2 * len(u) ** 0.4)
    side = int(len(u) ** 0.25)
    cells = _bin(u[: len(u) // 2 * 2], side).reshape(-1, 2) @ np.array([side, 1])
    p_values = {
        "kolmogorov-smirnov": stats.ks_1samp(u, stats.uniform.cdf, method="asymp").pvalue,
        "chi-square": stats.chisquare(np.bincount(_bin(u, bins), minlength=bins)).pvalue,
        "serial": stats.chi2.sf(_ljung_box(u), _LAGS),
        "pairs": stats.chisquare(np.bincount(cells, minlength=side**2)).pvalue,
    }
    return GoodnessOfFit(len(x), {name: float(p) for name, p in p_values.items()}, impossible, alpha)


def _to_uniform(x: Array, reference: Any, v: Array) -> tuple[Array, int]:
    """Map draws to F(x−) + v·(F(x) − F(x−)), and count those that the law cannot produce, which map to v."""
    impossible = ~np.isfinite(x)
    x = np.where(impossible, 0.0, x)
    cdf, atoms = reference, True
    if is_distribution(reference) or not callable(reference):
        law = as_law("law", reference)
        cdf, atoms = law.cdf, law.kind != "continuous"
        if law.support is not None:
            impossible |= (x < law.support[0]) | (x > law.support[1])
        if law.kind == "discrete":
            impossible |= law.logpdf(x) == -np.inf
    f = checks.scalars("cdf", cdf(x), len(x))
    below = cdf(just_below(x)) if atoms else f
    bad = ~((f >= -1e-9) & (f <= 1 + 1e-9)) & ~impossible
    if bad.any():
        i = bad.argmax()
        raise InputError(f"cdf is {f[i]} at the draw {x[i]}. Give a function with values in [0, 1] everywhere.")
    u = below + v * (f - below)
    return np.where(impossible | np.isnan(u), v, u).clip(0, 1), int(impossible.sum())


def _bin(u: Array, bins: int) -> Array:
    """The index of each u among `bins` equal bins of [0, 1]."""
    return np.minimum((u * bins).astype(np.intp), bins - 1)


def _ljung_box(u: Array) -> float:
    """n(n + 2)·Σ rₖ² / (n − k): Ljung and Box (1978), "On a measure of lack of fit in time series models"."""
    n, centred = len(u), u - u.mean()
    total = centred @ centred
    if total == 0:
        return np.inf
    return n * (n + 2) * sum((centred[k:] @ centred[:-k] / total) ** 2 / (n - k) for k in range(1, _LAGS + 1))
