"""The numbers of the samples worth replaying: the lowest and the highest of each scalar output, and those that failed.

Stored format: the part "extremes", which the blocks of version 1.0 lack.
"""

from dataclasses import dataclass, replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.model.calls.indicators import DEFINED, indicator_names
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array, storable

EXTREMES = "extremes"
COUNT = 10  # at each end
MAX_FAILED = 1000
_MAX_OUTPUTS = 64
_MAX_CANDIDATES = 128  # ranking these narrows the next scans
_MAX_KNOWN_CANDIDATES = 2**14


def ranked_outputs(problem: Problem, profile: Profile) -> list[str]:
    """The outputs whose extremes are noted: the first few of one number a sample, but for indicators."""
    indicators = indicator_names(profile.outputs, problem.facts)
    return [name for name, shape in profile.outputs if not shape and name not in indicators][:_MAX_OUTPUTS]


@storable("extremes")
@dataclass(frozen=True, eq=False)
class Extremes:
    """The extremes among `n` samples, and their `numbers` from 0. Both arrays have the shape (2, outputs, `COUNT`).

    Side 0 holds the largest values, and side 1 the largest of their negatives. Each row descends, with the earlier of
    two equal samples first, and ends in -inf while there are fewer samples than places. `failed` numbers the
    first `MAX_FAILED` samples that were skipped.
    """

    values: Array
    numbers: Array
    n: int
    failed: Array

    def merge(self, other: "Extremes") -> "Extremes":
        """Combine with the extremes of the samples that come next."""
        values = np.concatenate([self.values, other.values], axis=-1)
        numbers = np.concatenate([self.numbers, other.numbers + self.n], axis=-1)
        order = np.argsort(-values, axis=-1, kind="stable")[..., :COUNT]
        failed = np.concatenate([self.failed, other.failed + self.n])[:MAX_FAILED]
        values, numbers = np.take_along_axis(values, order, -1), np.take_along_axis(numbers, order, -1)
        return Extremes(values, numbers, self.n + other.n, failed)


class ExtremeCollector:
    """Gathers the extremes of a block.

    Samples outside the range of the extremes so far are set aside, and ranked when there are enough to be worth it.
    """

    def __init__(self, problem: Problem, profile: Profile) -> None:
        names, places = ranked_outputs(problem, profile), rows_by_name(profile.outputs)
        self.rows = [places[name].start for name in names]
        self._defined = [(i, places[name + DEFINED].start) for i, name in enumerate(names) if name + DEFINED in places]
        self._has_gaps = bool(self._defined) or problem.facts.skip_failures
        shape = (2, len(names), COUNT)
        self._failed: list[int] = []
        self._candidates: list[tuple[Array, np.ndarray]] = []  # values, (outputs, samples), and the samples' numbers
        self._n = self._waiting = 0
        self._set_found(Extremes(np.full(shape, -np.inf), np.zeros(shape), 0, np.empty(0)))

    def add(self, outputs: Array, candidates: list[np.ndarray] | None = None) -> None:
        """Take in the next samples, (output values, samples).

        `candidates`, if known, are arrays of places that include those of all the new extremes. They spare a scan.
        """
        first, self._n = self._n, self._n + outputs.shape[1]
        is_known = candidates is not None and not self._has_gaps
        if not self.rows or (is_known and not candidates):
            return
        values = outputs if len(self.rows) == len(outputs) else outputs[self.rows]
        if not is_known:
            for place, row in self._defined:
                values[place, outputs[row] == 0] = np.nan
            outside = (values < self._bottoms) | (values > self._tops)
            candidates = [np.flatnonzero(outside if len(outside) == 1 else outside.any(axis=0))]
        for places in filter(len, candidates or ()):
            self._candidates.append((values.take(places, axis=1), places + first))
            self._waiting += len(places)
        if self._waiting >= (_MAX_KNOWN_CANDIDATES if is_known else _MAX_CANDIDATES):
            self._rank()

    def add_failures(self, finished: np.ndarray) -> None:
        """Note which of the samples last added are not `finished`."""
        self._failed += (self._n - len(finished) + np.flatnonzero(~finished))[: MAX_FAILED - len(self._failed)].tolist()

    def _rank(self) -> None:
        """Find the new extremes by taking maxima in turn, which unlike a partition is quick and stable on ties."""
        found, candidates = self._found, np.hstack([values for values, _ in self._candidates])
        their_numbers = np.concatenate([numbers for _, numbers in self._candidates])
        if (their_numbers[1:] <= their_numbers[:-1]).any():
            their_numbers, order = np.unique(their_numbers, return_index=True)
            candidates = candidates[:, order]
        signed = np.stack([candidates, -candidates])
        if self._has_gaps:
            signed[np.isnan(signed)] = -np.inf
        values, numbers = np.full(found.values.shape, -np.inf), np.zeros(found.values.shape)
        sides, places = np.arange(2)[:, None], np.arange(len(candidates))
        for rank in range(COUNT):
            best = signed.argmax(axis=-1)
            values[..., rank], numbers[..., rank] = signed[sides, places, best], their_numbers[best]
            signed[sides, places, best] = -np.inf
        self._set_found(found.merge(Extremes(values + 0.0, numbers, 0, np.empty(0))))
        self._candidates, self._waiting = [], 0

    def _set_found(self, found: Extremes) -> None:
        self._found, self._tops, self._bottoms = found, found.values[0, :, -1:], -found.values[1, :, -1:]

    def finish(self) -> Extremes:
        """Return the extremes of all the samples added so far."""
        if self._candidates:
            self._rank()
        return replace(self._found, n=self._n, failed=np.array(self._failed, dtype=float))
