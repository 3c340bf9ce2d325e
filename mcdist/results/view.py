"""A read-only view of a ledger at one confidence level: what `Run`, its tables, plots and report are made from."""

import functools
from dataclasses import replace
from typing import Any

from mcdist.config.values import describe, identity
from mcdist.errors import InputError, did_you_mean
from mcdist.estimators.pooling import pooled_sketches
from mcdist.methods.estimates import point_estimates
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.store.ledger import Ledger, Point

_TWO_MODELS = EstimateWarning(
    "model-changed",
    "This run went on, with allow_changes, after its model was seen to give other numbers, so it pools two different "
    "models and may estimate neither. Run it afresh, with overwrite=True (--overwrite).",
    False,
)
_LOST_BLOCKS = EstimateWarning(
    "damaged-store", "Some blocks were lost and are left out. Resume the run to recompute them."
)


def mixed_versions(versions: str) -> str:
    """The note for a run that has used several versions of NumPy or SciPy."""
    return (
        f"This run has used {versions}, whose random streams may differ. Its estimates are valid, but their bits may "
        "differ from those of a run under one version."
    )


class RunView:
    """A run's estimates, computed point by point when first asked for, and the look-up of points by parameter."""

    def __init__(self, ledger: Ledger, confidence: Confidence | None = None) -> None:
        self.ledger, self.record = ledger, ledger.record
        self.confidence = confidence or ledger.record.target.confidence
        self._estimates: dict[int, list[Estimate]] = {}

    @property
    def method(self) -> str:
        """The method that ran: "auto" only before it has chosen, or if it chose differently between points."""
        used = {track.plan.method for point in self.ledger.points for track in point.tracks if track.plan}
        return used.pop() if len(used) == 1 else self.record.definition.method

    @property
    def notes(self) -> list[str]:
        """What failed, fell short of the target, or was found damaged; and any change of NumPy's or SciPy's version."""
        ledger = self.ledger
        notes = [f"The store is damaged: {damage}." for damage in ledger.damage] + [ledger.failure or ""]
        for swept, point in zip(self.record.points, ledger.points, strict=True):
            notes.append(point.failure or "")
            if point.shortfall:
                notes.append(f"At {describe(swept)}: {point.shortfall}" if swept else point.shortfall)
        versions = self.record.stream_changes()
        return list(filter(None, [*notes, versions and mixed_versions(versions)]))

    def estimates_at(self, index: int) -> list[Estimate]:
        """One point's estimates, with any warnings about lost blocks or a changed model added."""
        if index not in self._estimates:
            point = self.ledger.points[index]
            found = point_estimates(point.problem, point.evidence(), self.confidence)
            more = [_LOST_BLOCKS] * any(track.n < track.reached for track in point.tracks)
            more += [_TWO_MODELS] * self.record.pools_two_models
            if more:
                found = [replace(estimate, warnings=estimate.warnings + more) for estimate in found]
            self._estimates[index] = found
        return self._estimates[index]

    @functools.cached_property
    def _indices(self) -> dict[str, int]:
        return {identity(point.params): index for index, point in enumerate(self.ledger.points)}

    def point_index(self, params: dict[str, Any]) -> int:
        """The index of the one point that `params` picks. It is an error if none or several match."""
        points, swept = self.ledger.points, self.record.points
        if (params.keys() >= swept[0].keys()) and (key := identity(self.record.params | params)) in self._indices:
            return self._indices[key]
        known = {name for point in points for name in point.params}
        for name in params.keys() - known:
            raise InputError(f'The run has no parameter "{name}". {did_you_mean(name, known)}')
        if len(matches := self.matching(params)) != 1:
            problem = f"{len(matches)} points match" if matches else f"No point has {describe(params)}"
            raise InputError(f"{problem}. Pick one by its parameters, as in ({describe(swept[(matches or [0])[0]])}).")
        return matches[0]

    def matching(self, params: dict[str, Any]) -> list[int]:
        """The indices of the points that have these parameter values."""
        return [
            index
            for index, point in enumerate(self.ledger.points)
            if all(_same(point.params.get(name), value) for name, value in params.items())
        ]

    @staticmethod
    def sketches(point: Point) -> dict[str, Any]:
        """A point's pooled sketches by output name, without the empty ones."""
        merged = pooled_sketches(point.problem, point.evidence())
        return {name: sketch for name, sketch in merged.items() if sketch.count}


def _same(stored: Any, given: Any) -> bool:
    """Whether two parameter values are equal up to rounding, so that 0.3 matches 0.30000000000000004."""
    if isinstance(stored, float) and isinstance(given, int | float):
        return stored == given or abs(stored - given) <= 1e-12 * abs(stored)
    return identity(stored) == identity(given)
