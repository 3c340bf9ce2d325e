"""The warm-up's second stage: settling the kernel that will be frozen, with moves that keep the target invariant.

On a nearly normal posterior, an independence proposal mixes about d times as fast as a random walk. But where it is
too thin, as in the tail of a hierarchical scale, a chain sticks for hundreds of steps. Those rare stays then carry the
variance, and the error bar cannot be trusted. So it is kept only if no draw of the warm-up has a large weight.
A target that fails that test is far from normal, so its walk takes some short steps instead.
"""

import math
from dataclasses import replace

import numpy as np

from mcdist.laws.mcmc.adaptation import next_factor
from mcdist.laws.mcmc.batch import KernelSettings
from mcdist.laws.mcmc.fitted_proposal import FittedProposal, fit_proposal
from mcdist.methods.chunks import Pilot
from mcdist.methods.mcmc import agreement
from mcdist.methods.mcmc.inspection import Inspection
from mcdist.methods.mcmc.rounds import MAX_ROUND_STEPS, Round, RoundResult, Rounds
from mcdist.methods.mcmc.search import Search
from mcdist.stats.codec import Array

_SETTLING_TIMES = 6  # the autocorrelation times in which chains forget a change of kernel
_MIN_ROUND_STEPS = 32
_SNAPSHOTS = 8
_MIN_DRAWS, _MAX_FITTED_VALUES = 2048, 2**22
# A fit is refined while its acceptance rate is below a good one, and has grown by this factor.
_MIN_RATE, _GOOD_RATE, _MIN_RATE_GAIN = 1e-3, 0.55, 1.1


class Tuning:
    """The chains and their kernel in the second stage.

    Attributes
    ----------
    state, fit
        The chains, and the independence proposal if there is one.
    time : float
        The longest autocorrelation time that the chains show, once a proposal has been tried. Until then, infinite.
    """

    def __init__(self, rounds: Rounds, step: Inspection, search: Search) -> None:
        self._rounds, self._step, self._search = rounds, step, search
        self.state, self.time = search.state, math.inf
        self.fit: FittedProposal | None = None
        self._factors = {
            place: factor * math.exp(np.median(search.log_scales[place][0])) for place, factor in search.factors.items()
        }
        self._steps, self._takes_short_steps = 0, False

    def settings(self) -> KernelSettings:
        """The present settings of the kernel."""
        return KernelSettings(dict(self._factors), self._step.per_chain, self.fit, self._takes_short_steps)

    def settle(self, max_steps: int) -> Pilot[None]:
        """Fit each walk's scale, for long enough to forget the search, or until the warm-up has `max_steps`."""
        stop = self._steps + max(self._search.steps // 3, 2 * _MIN_ROUND_STEPS)
        while self._steps < stop and self._rounds.steps < max_steps:
            yield from self._advance(max(_MIN_ROUND_STEPS, -(-self._search.steps // 6)), max_steps, snapshots=1)

    def fit_independence_proposal(self, max_steps: int) -> Pilot[None]:
        """Fit a proposal, and keep it if it is safe and faster than the walk alone."""
        window, size = self._search.window(), self._step.state_size
        spacing = (window[-1].step - window[0].step) / (len(window) - 1)
        draws = np.array([snapshot.coordinates[""] for snapshot in window])
        log_densities = np.array([snapshot.log_densities for snapshot in window])
        stay = yield from self._improve(list(draws), list(log_densities), max_steps)
        walk_time = self._step.walk_time
        if self.fit is None or stay > _max_stay(size) or self.time > walk_time / 2 + 2:
            self.fit, self._takes_short_steps = None, True
            self.time = max(agreement.autocorrelation_time(draws, spacing), walk_time)
        elif stay > _max_stay(size) / 2:  # the walk takes every other step, and may have to end a long stay
            self.fit, self.time = replace(self.fit, cycle=2), max(self.time, walk_time / 2)

    def _improve(self, draws: list[Array], log_densities: list[Array], max_steps: int) -> Pilot[float]:
        """Refit the proposal to more and more snapshots, for as long as it improves.

        Returns how many proposals in a row the draw with the largest weight is expected to reject.
        """
        chains, size = draws[0].shape
        snapshots = max(_SNAPSHOTS, size**2 // (2 * chains))
        # The noise of a fit to m draws gives the log-weights a variance of about d² / 2m.
        enough_draws = max(_MIN_DRAWS, 4 * size**2)
        self._refit(draws, log_densities)
        rate, stay = 0.0, math.inf
        while self.fit and self._rounds.steps < max_steps:
            before, cycle = self._steps, self.fit.cycle
            outcome = yield from self._advance(max(_MIN_ROUND_STEPS, self._steps // 2), max_steps, snapshots)
            assert outcome.coordinates is not None and outcome.log_densities is not None
            earlier, rate = rate, max(outcome.fit_rate, _MIN_RATE)
            spacing = (self._steps - before) / len(outcome.coordinates)
            time_of_rejections = 2 / (rate * (1 - 1 / cycle)) - 1
            self.time = max(time_of_rejections, agreement.autocorrelation_time(outcome.coordinates, spacing))
            draws, log_densities = [*draws, *outcome.coordinates], [*log_densities, *outcome.log_densities]
            stay = self._refit(draws, log_densities) / rate
            is_improving = _MIN_RATE_GAIN * earlier < rate < _GOOD_RATE or len(draws) * chains < enough_draws
            is_decided = self._steps >= _SETTLING_TIMES * self.time or stay > 2 * _max_stay(size)
            if (is_decided and not is_improving) or self._steps >= max(self._search.steps, 4 * _MIN_ROUND_STEPS):
                break
        return stay

    def _advance(self, length: int, max_steps: int, snapshots: int) -> Pilot[RoundResult]:
        length = min(length, MAX_ROUND_STEPS, max_steps - self._rounds.steps)
        outcome = yield from self._rounds.run(self.state, Round(length, self.settings(), snapshots=snapshots))
        self.state, self._steps = outcome.state, self._steps + length
        self._factors = {place: next_factor(lanes, reshape=False) for place, lanes in outcome.statistics.items()}
        return outcome

    def _refit(self, draws: list[Array], log_densities: list[Array]) -> float:
        """Fit the proposal to the latest draws, and return their largest weight over their median one."""
        rows = slice(-(_MAX_FITTED_VALUES // self._step.state_size), None)
        found = fit_proposal(np.concatenate(draws)[rows], np.concatenate(log_densities)[rows], self._factors[""])
        self.fit, log_weights = found or (None, np.zeros(1))
        return math.exp(min(log_weights.max() - np.median(log_weights), 700))


def _max_stay(size: int) -> float:
    """The most proposals that any draw of the warm-up may be expected to reject in a row."""
    return 8.0 + 2 * size
