"""One seed's chains, cut into stretches: the first ones to leave out, and the rest to estimate from.

A bias from the start falls as 1 / length, and the error only as 1 / √(length × chains), so many chains make any
fixed warm-up too short. Hence a share of the run is left out as well: about a sixteenth, or an eighth, a quarter
or a half, until the last stretch that is left out agrees with what is kept. A trace of the start that is too
faint to show in that stretch has then had the whole of it to fade further.
"""

import functools
import itertools

import numpy as np

from mcdist.estimators.plan import Evidence
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import Flags
from mcdist.stats.mixing import Stretches, has_drifted
from mcdist.stats.moments import COUNT, EXPONENT, M2, MEAN, Moments
from mcdist.stats.summary import HISTORY_BITS, Summary, cell_size, merge_all

# A false alarm here costs only a few more steps left out.
_FALSE_ALARM_RATE = 2e-3


class History:
    """One seed's chains, with the burn-in chosen and the moments of the steps after it.

    Attributes
    ----------
    chains : int
        The number of chains in all lanes.
    left_out, steps : int
        The steps of each chain that are left out after the warm-up, and those that are kept.
    cut_further : bool
        Whether more than the smallest share had to be left out.
    kept : Moments
        The moments of the steps that are kept: (stretches, chains, columns).
    diagnosis : str
        What the warm-up found at fault, unless a warning of the plan already says it.
    unsettled : ndarray of bool
        The columns in which the start still shows.
    """

    def __init__(self, evidence: Evidence) -> None:
        plan = evidence.plan
        self._evidence = evidence
        assert evidence.stretch is not None
        self._stretch = functools.cache(evidence.stretch)
        self.chains: int = plan.lanes * plan.data["together"]
        self.diagnosis: str = plan.data.get("diagnosis", "")
        self._chunk_steps: int = plan.chunk_size // plan.data["together"]
        self._chunks = chunks = evidence.lanes[0].n // plan.chunk_size
        self._quarters = sorted({_nearest_bound(chunks * quarter / 4) for quarter in (1, 2, 3)} - {0, chunks})
        first = _bound_below(chunks // 16)
        if first == 0 and 4 * plan.data["warm_up"] < chunks * self._chunk_steps:
            first = 1
        cuts = sorted({first, *(_nearest_bound(chunks / share) for share in (8, 4, 2))})
        self._cuts = [cut for cut in cuts if first <= cut < max(self._quarters, default=0)] or [0]
        self._edges = sorted({0, *self._cuts, *self._quarters, chunks})
        self._cut, self.unsettled = self._choose_cut()
        self.cut_further = self._cut > self._cuts[0]
        self.left_out, self.steps = self._cut * self._chunk_steps, (chunks - self._cut) * self._chunk_steps
        bounds = [self._cut, *(edge for edge in self._quarters if edge > self._cut), chunks]
        self.kept = Moments.join([self._moments(*pair).fold()[None] for pair in itertools.pairwise(bounds)])

    def parts(self, name: str) -> list:
        """The part `name` of each lane's summary, over the steps that are kept."""
        return [merge_all([summary.parts[name] for summary in lane]) for lane in self._lanes(self._cut, self._chunks)]

    def whole_mean(self) -> Array:
        """Each column's mean with nothing left out."""
        return Moments.join([lane.parts["chains"] for lane in self._evidence.lanes]).fold().mean

    def _choose_cut(self) -> tuple[int, Flags]:
        """Return the number of chunks to leave out, and the columns in which even then the start still shows."""
        whole = self._moments(0, self._chunks)
        flags = np.zeros(whole.table.shape[-1], dtype=bool)
        for cut in self._cuts if self._chunks > 1 else ():
            # With nothing left out, the first stretch that is kept takes the test.
            edge = max(self._edges.index(cut), 1)
            tested = whole[edge - 1 :]
            table = tested.rescaled(tested.table[EXPONENT].max(axis=(0, 1))).table
            stretches = Stretches(table[MEAN], table[M2], table[COUNT, :, 0, 0])
            if not (flags := has_drifted(stretches[:1], stretches[1:], _FALSE_ALARM_RATE)).any():
                return cut, flags
        return self._cuts[-1], flags

    def _lanes(self, start: int, stop: int) -> list[list[Summary]]:
        """For each lane, its summaries between the edges from `start` to `stop`."""
        pairs = list(itertools.pairwise(edge for edge in self._edges if start <= edge <= stop))
        return [[self._stretch(lane, *pair) for pair in pairs] for lane in range(self._evidence.plan.lanes)]

    def _moments(self, start: int, stop: int) -> Moments:
        """The moments of each stretch between the edges from `start` to `stop`: (stretches, chains, columns)."""
        stretches = zip(*self._lanes(start, stop), strict=True)
        return Moments.join([Moments.join([lane.parts["chains"] for lane in lanes])[None] for lanes in stretches])


def _bound_below(chunks: int) -> int:
    """Round down to a bound that a store keeps for ever: one with at most two significant binary digits."""
    return chunks - chunks % cell_size(chunks, HISTORY_BITS)


def _nearest_bound(chunks: float) -> int:
    """Round to the nearest bound that a store keeps for ever."""
    below = _bound_below(int(chunks))
    above = below + cell_size(below, HISTORY_BITS)
    return below if chunks - below <= above - chunks else above
