"""A pair's correlation under each measure, as a rising function of the copula's parameter ρ.

Both copulas are those of (R·cos θ, R·cos(θ − φ)), for a uniform angle θ, a radius R and ρ = cos φ. On a polar grid, a
change of ρ only turns the second variable, so a covariance is a circular cross-correlation, and one Fourier transform
gives it at every ρ. That needs no smoothness, and so serves atoms and ties too. The ends are the Fréchet bounds.
"""

import bisect
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import InputError
from mcdist.laws.checks import Array, ArrayFunction
from mcdist.laws.copulas.marginals import Marginal
from mcdist.laws.copulas.student import normal_scores
from mcdist.streams.inversion.spaces import special

MEASURES = ("spearman", "kendall", "pearson", "copula")

_ANGLES = 512  # in half a turn
_LAGS = np.linspace(math.pi, 0, _ANGLES + 1)  # φ, in the order of rising ρ
_RHOS = np.cos(_LAGS)
_RING_STEP = 0.02
# The scores at which the grid may end. The first is just inside the quantile tables.
_REACHES = (7.99, 12.0, 18.0, 26.0, 36.0)
# If two draws are equal less often than this, ties move a rank correlation by about 1e-4 or less.
_FEW_TIES = 0.003
_TIE_SAMPLES = 2**14
_RANK_CELLS = 512
# How far, relatively, a bound from the grid may fall short of the true one.
_SMOOTH_SLACK, _TIED_SLACK = 1e-4, 2.5e-3


class Link(NamedTuple):
    """The map between ρ and a pair's correlation, which lies from `low` to `high`, each known to within `slack`."""

    correlation: ArrayFunction
    parameter: ArrayFunction
    low: float = -1.0
    high: float = 1.0
    slack: float = 0.0


class ScoredVariable:
    """What a measure needs to know of one marginal. None stands for any marginal without ties, under a rank measure."""

    def __init__(self, marginal: Marginal | None, measure: str, df: float | None, tie_chance: float = 0.0) -> None:
        self.marginal, self.measure, self.df, self.tie_chance = marginal, measure, df, tie_chance

    @property
    def is_tied(self) -> bool:
        """Whether ties are common enough to matter."""
        return self.tie_chance >= _FEW_TIES

    def _on_grid(self) -> tuple[Array, Array]:
        """The values, or for a rank measure the mid-ranks, by ring and angle; and the weight of each ring's points."""
        if self.marginal is None:
            scores, weights = _polar_grid(self.df, _REACHES[0])
            return special().ndtr(scores), weights
        is_linear = self.measure == "pearson"
        scores, weights = _polar_grid(self.df, _variance_reach(self.marginal) if is_linear else _REACHES[0])
        values = self.marginal.at_score(scores.ravel()).astype(float)
        if not is_linear:
            ranks = np.unique(values, return_inverse=True)[1]
            masses = np.bincount(ranks, weights.repeat(_ANGLES))
            values = (masses.cumsum() - masses / 2)[ranks]
        if values.min() == values.max():
            raise InputError(
                f"{self.marginal.label} is constant, so it has no correlation. Leave it out of the copula."
            )
        return values.reshape(scores.shape), weights

    @functools.cached_property
    def spectrum(self) -> Array:
        """The cosine coefficients by ring and harmonic, of the centred variable, scaled so that squares add up to 1."""
        values, weights = self._on_grid()
        values = values - values[0, 0]  # near the median, so that a large offset costs no digits
        values = (values - weights @ values.sum(axis=1)) * np.sqrt(weights)[:, None]
        values /= np.abs(values).max()
        turned = np.fft.rfft(np.hstack([values, values[:, ::-1]]))[:, :_ANGLES]
        terms = (turned * np.exp(-0.5j * math.pi / _ANGLES * np.arange(_ANGLES))).real
        terms[:, 0] /= math.sqrt(2)
        terms /= np.linalg.norm(terms)
        remaining = np.square(terms).sum(axis=0)[::-1].cumsum()
        return terms[:, : np.count_nonzero(remaining > 1e-13)].copy()

    @functools.cached_property
    def cells(self) -> tuple[Array, Array, float]:
        """Each point's class of neighbouring ranks, over a whole turn; the weights; and the chance of no tie."""
        ranks, weights = self._on_grid()
        classes = np.unique((ranks * _RANK_CELLS).astype(int), return_inverse=True)[1].reshape(ranks.shape)
        masses = np.bincount(np.unique(ranks.ravel(), return_inverse=True)[1], weights.repeat(_ANGLES))
        untied = float(masses @ (1 - masses)) if self.is_tied else 1 - self.tie_chance
        return np.hstack([classes, classes[:, ::-1]]).astype(np.int32), weights.repeat(_ANGLES), untied


def as_variables(marginals: list[Marginal], measure: str, df: float | None) -> list[ScoredVariable]:
    """A `ScoredVariable` for each marginal. Those that the measure cannot tell apart share one."""
    shared: dict[Any, ScoredVariable] = {}
    by_key: dict[Any, ScoredVariable] = {}
    for marginal in marginals:
        if (key := marginal.key or id(marginal)) not in by_key:
            chance = 0.0 if measure == "copula" else _tie_chance(marginal)
            if measure == "pearson" or chance >= _FEW_TIES:
                by_key[key] = ScoredVariable(marginal, measure, df, chance)
            else:
                chance *= measure == "kendall"
                by_key[key] = shared.setdefault(chance, ScoredVariable(None, measure, df, chance))
    return [by_key[marginal.key or id(marginal)] for marginal in marginals]


def link(first: ScoredVariable, second: ScoredVariable) -> Link:
    """The map between ρ and the correlation of two variables."""
    measure, is_tied = first.measure, first.is_tied or second.is_tied
    if measure == "copula":
        return Link(np.asarray, np.asarray)
    if measure == "kendall":
        if is_tied:
            return _tied_kendall(first, second)
        untied = math.sqrt((1 - first.tie_chance) * (1 - second.tie_chance))
        return Link(
            lambda rho: np.clip(2 / math.pi * np.arcsin(rho) / untied, -1, 1),
            lambda tau: np.where(np.abs(tau) == 1, tau, np.sin(math.pi / 2 * untied * tau)),
        )
    if measure == "spearman" and first.df is None and not is_tied:
        return Link(
            lambda rho: 6 / math.pi * np.arcsin(rho / 2),
            lambda r: np.where(np.abs(r) == 1, r, 2 * np.sin(math.pi / 6 * r)),
        )
    rings, harmonics = np.minimum(first.spectrum.shape, second.spectrum.shape)
    series = np.einsum("ij,ij->j", first.spectrum[:rings, :harmonics], second.spectrum[:rings, :harmonics])
    curve = np.maximum.accumulate(np.fft.rfft(series, 2 * _ANGLES).real[::-1]).clip(-1, 1)
    # Near its ends, a smooth pair's correlation is linear in ρ, and that of a pair with atoms in φ.
    if is_tied:
        return _bounded(
            lambda rho: np.interp(-np.arccos(rho), -_LAGS, curve),
            lambda r: np.cos(np.interp(r, curve, _LAGS)),
            _TIED_SLACK,
        )
    return _bounded(lambda rho: np.interp(rho, _RHOS, curve), lambda r: np.interp(r, curve, _RHOS), _SMOOTH_SLACK)


def _bounded(correlation: ArrayFunction, parameter: ArrayFunction, slack: float) -> Link:
    """A link from the grid, in which a correlation at its bound gives ρ = ±1 exactly."""
    low, high = correlation(np.array([-1.0, 1.0])).tolist()

    def exact_at_ends(r: Array) -> Array:
        return np.where(r >= high * (1 - 1e-12), 1.0, np.where(r <= low * (1 - 1e-12), -1.0, parameter(r)))

    return Link(correlation, exact_at_ends, low, high, slack)


def _tied_kendall(first: ScoredVariable, second: ScoredVariable) -> Link:
    """The link of Kendall's τ-b, from the pair's contingency table at each angle that a search visits."""
    (rows, weights, untied), (columns, _, other_untied) = first.cells, second.cells
    height, width = int(rows.max()) + 1, int(columns.max()) + 1
    offsets, weights = rows * width, weights.repeat(2) / 2

    @functools.cache
    def tau(step: int) -> float:
        cells = offsets + np.roll(columns, _ANGLES - step, axis=1)
        table = np.bincount(cells.ravel(), weights, height * width).reshape(height, width)
        earlier_rows = table.cumsum(axis=0) - table
        to_the_left = earlier_rows.cumsum(axis=1)
        surplus = 2 * to_the_left - earlier_rows - to_the_left[:, -1:]  # concordant less discordant
        return min(max(2 * float(np.vdot(table, surplus)) / math.sqrt(untied * other_untied), -1.0), 1.0)

    def correlation(rho: float) -> float:
        position = _ANGLES * (1 - math.acos(rho) / math.pi)
        step = min(int(position), _ANGLES - 1)
        return tau(step) + (position - step) * (tau(step + 1) - tau(step))

    def parameter(target: float) -> float:
        step = bisect.bisect_left(range(_ANGLES), target, 1, key=tau) - 1
        position = np.interp(target, [tau(step), tau(step + 1)], [step, step + 1])
        return -math.cos(math.pi * position / _ANGLES)

    return _bounded(np.vectorize(correlation, "d"), np.vectorize(parameter, "d"), _TIED_SLACK)


@functools.lru_cache(maxsize=8)
def _polar_grid(df: float | None, reach: float) -> tuple[Array, Array]:
    """The normal score of R·cos θ by ring and angle, over half a turn; and the weight of each ring's points.

    Under either copula, the ring at r has the probability exp(−r²/2) outside it.
    """
    r = np.arange(_RING_STEP / 2, reach + 0.5, _RING_STEP)
    weights, cosines = r * np.exp(-r * r / 2), np.cos(math.pi / _ANGLES * (np.arange(_ANGLES) + 0.5))
    if df is None:
        scores = np.outer(r, cosines)
    else:
        radii = np.exp(r * r / (2 * df)) * np.sqrt(-df * np.expm1(-r * r / df))
        scores = normal_scores(np.outer(radii, cosines), df)
    return scores.clip(-reach, reach), weights / weights.sum() / _ANGLES


def _tie_chance(marginal: Marginal) -> float:
    """The chance that two draws are equal, from evenly spaced quantiles."""
    counts = np.unique(marginal.at_score(_even_scores()), return_counts=True)[1]
    return float(counts @ (counts - 1)) / (_TIE_SAMPLES * (_TIE_SAMPLES - 1))


@functools.cache
def _even_scores() -> Array:
    return special().ndtri((np.arange(_TIE_SAMPLES) + 0.5) / _TIE_SAMPLES)


def _variance_reach(marginal: Marginal) -> float:
    """The score within which nearly all of the variance lies. Refuse a marginal that has none."""
    for reach in _REACHES[: 1 if marginal.is_capped else None]:
        z = np.linspace(-reach, reach, 801)
        x = marginal.at_score(z)
        with np.errstate(all="ignore"):
            terms = np.abs(x - x[400]) * np.exp(-z * z / 4)
            terms = np.square(terms / terms.max())
        # A tail that has stopped rising, where the law has no end, has overflowed or run out of digits.
        stalled = (x[[0, -1]] == x[[50, -51]]) & np.isinf(marginal.law.support or (0, 0))
        if reach > _REACHES[0] and (stalled.any() or not np.abs(x).max() < 1e290):
            break
        is_last = marginal.is_capped or reach == _REACHES[-1]
        if x[0] == x[-1] or terms[np.abs(z) > reach - 1].sum() <= (2e-3 if is_last else 1e-7) * terms.sum():
            return reach
    advice = ", or a law with a survival function" if marginal.is_capped else ""
    raise InputError(
        f"{marginal.label} has an infinite variance, or a tail too heavy to compute it, so it has no Pearson "
        f'correlation. Give a rank correlation, with measure="spearman" or "kendall"{advice}.'
    )
