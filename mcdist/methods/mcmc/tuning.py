"""The warm-up's second stage: settling the kernel that will be frozen, with moves that keep the target invariant.

On a nearly normal posterior, an independence proposal mixes about d times as fast as a random walk. But where it is
too thin, as in the tail of a hierarchical scale, a chain sticks for hundreds of steps. Those rare stays then carry the
variance, and the error bar cannot be trusted. So it is kept only if no draw of the warm-up has a large weight.
A target that fails that test is far from normal, so its walk takes some short steps instead.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.laws.mcmc.adaptation import next_factor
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
        self._steps, self._is_uneven = 0, False

    def settled(self) -> dict[str, Any]:
        """The present kernel, as `Dynamics.new_batch` takes it."""
        kernel = {"tunings": dict(self._factors), "fit": self.fit, "short_steps": self._is_uneven}
        return kernel | {"per_chain": self._step.per_chain}

    def settle(self, most: int) -> Pilot[None]:
        """Fit each walk's scale, for long enough to forget the search, or until the warm-up has `most` steps."""
        stop = self._steps + max(self._search.steps // 3, 2 * _MIN_ROUND_STEPS)
        while self._steps < stop and self._rounds.steps < most:
            yield from self._advance(max(_MIN_ROUND_STEPS, -(-self._search.steps // 6)), most, snapshots=1)

    def fit_independence_proposal(self, most: int) -> Pilot[None]:
        """Refit a proposal for as long as it improves, and keep it if it is safe and faster than the walk alone."""
        window, size = self._search.window(), self._step.state_size
        draws: list[Any] = [snapshot.coordinates[""] for snapshot in window]
        heights: list[Any] = [snapshot.log_densities for snapshot in window]
        snapshots = max(_SNAPSHOTS, size**2 // (2 * len(draws[0])))
        walk_time = agreement.autocorrelation_time(
            np.array(draws), (window[-1].step - window[0].step) / (len(window) - 1)
        )
        rate, excess = 0.0, self._refit(draws, heights)
        while self.fit and self._rounds.steps < most:
            before, cycle = self._steps, self.fit.cycle
            outcome = yield from self._advance(max(_MIN_ROUND_STEPS, self._steps // 2), most, snapshots)
            assert outcome.coordinates is not None and outcome.log_densities is not None
            earlier, rate = rate, max(outcome.fit_rate, 1e-3)
            spacing = (self._steps - before) / len(outcome.coordinates)
            least = 2 / (rate * (1 - 1 / cycle)) - 1
            self.time = max(least, agreement.autocorrelation_time(outcome.coordinates, spacing))
            draws, heights = [*draws, *outcome.coordinates], [*heights, *outcome.log_densities]
            excess = self._refit(draws, heights)
            # The noise of a fit to m draws gives the log-weights a variance of about d² / 2m.
            is_improving = 1.1 * earlier < rate < 0.55 or len(draws) * len(draws[0]) < max(_MIN_DRAWS, 4 * size**2)
            is_settled = not is_improving and self._steps >= _SETTLING_TIMES * self.time
            if is_settled or self._steps >= max(self._search.steps, 4 * _MIN_ROUND_STEPS):
                break
            if not is_improving and excess / rate > 2 * _max_stay(size):
                break
        if self.fit is None or not rate or excess / rate > _max_stay(size) or self.time > 2 * size + 2:
            self.fit, self.time, self._is_uneven = None, max(walk_time, 4.0 * size), True
        elif excess / rate > _max_stay(size) / 2:  # the walk takes every other step, and may have to end a long stay
            self.fit, self.time = replace(self.fit, cycle=2), max(self.time, 2.0 * size)

    def _advance(self, length: int, most: int, snapshots: int) -> Pilot[RoundResult]:
        length = min(length, MAX_ROUND_STEPS, most - self._rounds.steps)
        outcome = yield from self._rounds.run(self.state, Round(length, self.settled(), snapshots=snapshots))
        self.state, self._steps = outcome.state, self._steps + length
        self._factors = {place: next_factor(lanes, reshape=False) for place, lanes in outcome.statistics.items()}
        return outcome

    def _refit(self, draws: list[Array], heights: list[Array]) -> float:
        """Fit the proposal to the latest draws, and return their largest weight over their median one."""
        rows = slice(-(_MAX_FITTED_VALUES // self._step.state_size), None)
        found = fit_proposal(np.concatenate(draws)[rows], np.concatenate(heights)[rows], self._factors[""])
        self.fit, log_weights = found or (None, np.zeros(1))
        return math.exp(min(log_weights.max() - np.median(log_weights), 700))


def _max_stay(size: int) -> float:
    """The most proposals that any draw of the warm-up may be expected to reject in a row."""
    return 8.0 + 2 * size
