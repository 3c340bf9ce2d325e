"""How well independent Markov chains have mixed, from each one's moments over a few stretches of its length.

The means of independent chains are independent whatever the autocorrelation, so their spread gives a standard
error with no window to choose. What it cannot see is a bias that all chains share; the tests here look for that.
"""

from dataclasses import dataclass

import numpy as np

from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import Flags
from mcdist.stats.intervals import student_quantile

# The inputs are on a scale where the largest value is near 1, so a smaller variance than this is rounding error.
ROUNDING = 1e-30
_DRIFT_ALPHA = 1e-4  # the false-alarm rate of each test, over all elements
_DISAGREEMENT_ALPHA = 1e-5
# With 20 autocorrelation times in a chain, its quarters are correlated enough to raise the F ratio by this much.
_F_ALLOWANCE = 1.3


@dataclass(frozen=True)
class Stretches:
    """The moments of consecutive stretches of each chain.

    `means` and `squares`, the centred sums of squares, have the shape (stretches, chains, elements). `lengths` holds
    the number of steps in each stretch.
    """

    means: Array
    squares: Array
    lengths: Array

    def __getitem__(self, which: slice) -> "Stretches":
        return Stretches(self.means[which], self.squares[which], self.lengths[which])

    def joined(self) -> tuple[Array, Array]:
        """Each chain's mean and sum of squares over all stretches. A constant chain gets exactly its value, and 0."""
        weights = self.lengths[:, None, None]
        mean = self.means[0] + (weights * (self.means - self.means[0])).sum(axis=0) / self.lengths.sum()
        return mean, (self.squares + weights * np.square(self.means - mean)).sum(axis=0)


@dataclass(frozen=True)
class Mixing:
    """The mixing diagnostics of each element.

    `time` is the autocorrelation time: the number of steps that are worth one independent sample.
    """

    chain_means: Array  # (chains, elements)
    varying_chains: Array  # how many chains are not constant
    variance: Array
    time: Array
    r_hat: Array
    disagreeing: Flags  # the chains differ by more than each one's own stretches do
    drifting: Flags  # the means differ between the chains' first and second halves


def mixing(stretches: Stretches) -> Mixing:
    """Estimate the autocorrelation time and split R-hat, and test the chains for disagreement and for drift."""
    from scipy.special import fdtri

    count, chains, elements = stretches.means.shape
    steps = float(stretches.lengths.sum())
    means, squares = stretches.joined()
    spread = means.var(axis=0, ddof=1)
    variance = squares.mean(axis=0) / steps + spread
    between = steps * spread  # estimates variance × time, without bias but with few degrees of freedom
    disagreeing = drifting = np.zeros(elements, dtype=bool)
    halves, long_run = [stretches], between
    with np.errstate(all="ignore"):
        if count > 1:
            degrees = chains * (count - 1)
            within = (stretches.lengths[:, None, None] * np.square(stretches.means - means)).sum(axis=(0, 1)) / degrees
            critical = fdtri(chains - 1, degrees, 1 - _DISAGREEMENT_ALPHA / elements)
            disagreeing = between > _F_ALLOWANCE * critical * within
            # Batch means over the stretches are less noisy, and as good as unbiased once they are long.
            batches = (between * (chains - 1) + within * degrees) / (chains - 1 + degrees)
            long_enough = (steps * variance >= 50 * batches) & (between <= critical * within)
            long_run = np.where(long_enough, batches, np.maximum(batches, between))
            middle = 1 + int(np.abs(np.cumsum(stretches.lengths)[:-1] - steps / 2).argmin())
            halves = [stretches[:middle], stretches[middle:]]
            drifting = has_drifted(halves[0], halves[1], _DRIFT_ALPHA)
        varying = (squares > ROUNDING * steps).sum(axis=0)
        return Mixing(means, varying, variance, long_run / variance, _r_hat(halves), disagreeing, drifting)


def _r_hat(halves: list[Stretches]) -> Array:
    """Split R-hat: √(variance of all draws / variance within half chains) (Gelman et al. 2013, section 11.4)."""
    means, squares = map(np.concatenate, zip(*(half.joined() for half in halves), strict=True))
    draws = sum(half.lengths.sum() for half in halves) * halves[0].means.shape[1]
    total = squares.sum(axis=0)
    return np.sqrt((total / draws + means.var(axis=0, ddof=1)) / (total / (draws - len(means))))


def has_drifted(earlier: Stretches, later: Stretches, false_alarms: float) -> Flags:
    """Whether the chains' means moved in one direction between the `earlier` and the `later` stretches.

    It is a paired t test, whose power grows with the number of chains. `false_alarms` is its rate over all elements.
    """
    before, after = earlier.joined()[0], later.joined()[0]
    chains, elements = after.shape
    change = before - after
    # A short stretch may have missed a rare excursion in every chain, so it never counts as steadier than the rest.
    expected = after.var(axis=0, ddof=1) * (1 + later.lengths.sum() / earlier.lengths.sum())
    variance = np.maximum(np.maximum(change.var(axis=0, ddof=1), expected) / chains, ROUNDING)
    critical = student_quantile(chains - 1, false_alarms / (2 * elements))
    return np.abs(change.mean(axis=0)) > critical * np.sqrt(variance)


def mean_skewness(chain_means: Array, weights: Array) -> Array:
    """The skewness of the weighted mean over the chains, less the √6 / chains that chance gives normal ones."""
    terms = weights * (chain_means - (weights * chain_means).sum(axis=0))
    observed = np.nan_to_num((terms**3).sum(axis=0) / np.square(terms).sum(axis=0) ** 1.5)
    return np.sign(observed) * np.maximum(np.abs(observed) - np.sqrt(6) / len(terms), 0)


def skew_allowance(skewness: Array, quantile: float) -> Array:
    """The number of standard errors by which to extend a Student interval on the side of the chain means' skew.

    Johnson's (1978) correction is skewness × (2t² + 1) / 6. A slow chain owes its skewness to excursions that most
    runs never see, so the sample skewness is far too small, most of all when the interval misses. Tripling the
    correction brings the coverage on the target exp(−√|k|) from 89% to 95%, and leaves a symmetric case as it was.
    """
    return skewness * (2 * quantile**2 + 1) / 2


def hill_shape(reaches: Array) -> Array:
    """Hill's (1975) Pareto shape of the top quarter of the chains' furthest distances from the mean."""
    top = np.sort(reaches, axis=0)[-(len(reaches) // 4 + 1) :]
    return np.where(top[0] > 0, np.log(top[1:] / top[0]).mean(axis=0), 0.0)
