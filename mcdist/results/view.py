"""A read-only view of a ledger at one confidence level: what `Run`, its tables, plots and report are made from."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from mcdist import invocation
from mcdist.config.values import Opaque, PointLabel, RawText, describe, identity, interpret, is_same
from mcdist.engine.stopping_rule import excused_elements, is_constant, targeted
from mcdist.errors import InputError, did_you_mean
from mcdist.invocation import worded
from mcdist.methods import METHODS
from mcdist.methods.estimates import point_estimates
from mcdist.model.objects import Objects
from mcdist.model.profile import quantile_note
from mcdist.results.text import printable
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.store.ledger import Ledger, Point

NO_SAMPLES_YET = "The run has no samples here yet. Resume it first."
_TWO_MODELS = EstimateWarning(
    "model-changed",
    "This run went on, with allow_changes, after its model was seen to give other numbers, so it pools two different "
    "models and may estimate neither. Run it afresh, with --overwrite.",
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
        self.indices: Sequence[int] = range(len(ledger.points))  # of the points that are shown
        self._estimates: dict[int, list[Estimate]] = {}

    @property
    def method(self) -> str:
        """The method that ran: "auto" only before it has chosen, or if it chose differently between points."""
        used = {track.plan.shown_method for point in self.ledger.points for track in point.tracks if track.plan}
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
        notes += dict.fromkeys(quantile_note(t.problem, t.frozen_plan.profile) for _, t in ledger.planned_tracks())
        versions = self.record.stream_changes()
        if names := ", ".join(f'"{name}"' for name in self.record.definition.facts.unrepeatable):
            notes.append(f"The seed does not fix {names}, so those bits are not promised: another run gives others.")
        return list(map(worded, filter(None, [*notes, versions and mixed_versions(versions)])))

    def estimates_at(self, index: int) -> list[Estimate]:
        """One point's estimates, with any warnings about lost blocks or a changed model added."""
        if index not in self._estimates:
            point = self.ledger.points[index]
            found = self._computed(point)
            more = [_LOST_BLOCKS] * any(track.n < track.reached for track in point.tracks)
            more += [_TWO_MODELS] * self.record.pools_two_models
            target, excused = self.record.target, set()
            if target.has_tolerance and not target.outputs and any(map(is_constant, found)):
                excused = {item.name for item in found if item._primary} - {
                    item.name for item in targeted(found, target)
                }
            if target.has_tolerance:
                excused |= {item.name for item in found if item._primary and excused_elements(item, target).any()}
            self._estimates[index] = [_with_warnings(estimate, more, estimate.name in excused) for estimate in found]
        return self._estimates[index]

    def _computed(self, point: Point) -> list[Estimate]:
        return point_estimates(point.problem, point.evidence(), self.confidence)

    def shown(self) -> Iterator[tuple[int, list[Estimate]]]:
        """Yield the index and the estimates of each point that is shown and has any."""
        return ((index, found) for index in self.indices if (found := self.estimates_at(index)))

    @functools.cached_property
    def _by_identity(self) -> dict[str, int]:
        return {identity(point.params): index for index, point in enumerate(self.ledger.points)}

    def point(self, params: dict[str, Any]) -> Point:
        """The one point that `params` picks."""
        return self.ledger.points[self.point_index(params)]

    def point_index(self, params: dict[str, Any]) -> int:
        """The index of the one point that `params` picks. It is an error if none or several match."""
        points, swept, params = self.ledger.points, self.record.points, _as_stored(params)
        if (params.keys() >= swept[0].keys()) and (key := identity(self.record.params | params)) in self._by_identity:
            return self._by_identity[key]
        self.require_parameters(params)
        if len(matches := self.matching(params)) != 1:
            problem = f"{len(matches)} points match" if matches else f"No point has {describe(params)}"
            example = swept[(matches or [0])[0]] or points[0].params
            words = invocation.param_flags(example) if invocation.on_command_line else f" ({describe(example)})"
            raise InputError(f"{problem}. Pick one by its parameters, as in{words}.")
        return matches[0]

    def require_parameters(self, names: Iterable[str]) -> None:
        """Raise unless each name is a parameter of some point."""
        known = {name for point in self.ledger.points for name in point.params}
        for name in names:
            if name not in known:
                raise InputError(printable(f'The run has no parameter "{name}". {did_you_mean(name, known)}'))

    def matching(self, params: dict[str, Any]) -> list[int]:
        """The indices of the points that have these parameter values."""
        params = _as_stored(params)
        return [
            index
            for index, point in enumerate(self.ledger.points)
            if all(_same(point.params.get(name), value) for name, value in params.items())
        ]

    @staticmethod
    def sketches(point: Point) -> dict[str, Any]:
        """A point's pooled sketches by output name, without the empty ones."""
        evidence = point.evidence()
        merged = METHODS[evidence[0].plan.method].sketches(point.problem, evidence) if evidence else {}
        return {name: sketch for name, sketch in merged.items() if sketch.count}


def _as_stored(params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value if isinstance(value, RawText) else Objects().stand_in(name, value) for name, value in params.items()
    }


def _with_warnings(estimate: Estimate, more: list[EstimateWarning], is_excused: bool) -> Estimate:
    """The estimate with `more` warnings, all worded for this caller. `is_excused` says that no tolerance held it."""
    if not (estimate.warnings or more):
        return estimate
    excuse = " The tolerance was not applied to it; naming it in --outputs would." * is_excused
    warnings = (
        replace(warning, message=worded(warning.message + excuse * (warning.code == "no-variation")))
        for warning in estimate.warnings + more
    )
    return replace(estimate, warnings=list(warnings))


def _same(stored: Any, given: Any) -> bool:
    """Whether two parameter values are equal up to rounding, so that 0.3 matches 0.30000000000000004."""
    if isinstance(given, RawText):  # from the command line
        return str(stored) == given or (not isinstance(stored, str) and _same(stored, interpret(given)))
    if isinstance(stored, PointLabel) or (isinstance(stored, Opaque) and type(given) is str):
        return stored == str(given)
    if isinstance(stored, float) and isinstance(given, int | float):
        return stored == given or abs(stored - given) <= 1e-12 * abs(stored)
    return is_same(stored, given)
