"""A view of some of a run's points and outputs."""

from collections.abc import Sequence
from typing import Any

from mcdist.config.target import estimate_name
from mcdist.config.values import describe
from mcdist.errors import InputError, did_you_mean, listed
from mcdist.results.table.grouping import GroupedEstimator
from mcdist.results.table.names import Names
from mcdist.results.text import printable, shortened
from mcdist.results.view import RunView
from mcdist.stats.estimate import Estimate
from mcdist.store.ledger import Point

_MAX_CHOICES = 12

Series = dict[int, Estimate]  # the estimates of one name, by the index of their point


class Selection(RunView):
    """A run with only the points `indices`, and only the `outputs` with what is estimated from them.

    Without either it has the whole run, and is quicker than a `RunView` if there are many outputs.
    """

    def __init__(self, view: RunView, indices: Sequence[int] | None = None, outputs: Sequence[str] = ()) -> None:
        super().__init__(view.ledger, view.confidence)
        self.indices = view.indices if indices is None else indices
        self.outputs: Sequence[str] = outputs or (view.outputs if isinstance(view, Selection) else ())
        self.names: Names = view.names if isinstance(view, Selection) else Names(view)
        self.params: dict[str, Any] = {}  # the values that picked the points, if any did
        self._members = set(self.indices)
        self._estimator = GroupedEstimator(self.confidence, self.shows)
        self._is_shown: dict[str, bool] = {}

    @classmethod
    def of(cls, view: RunView) -> "Selection":
        """The view itself if it is a selection, and else one of all that it has."""
        return view if isinstance(view, cls) else cls(view)

    def shows(self, name: str) -> bool:
        """Whether the estimate of this name, or one that it comes from, was asked for."""
        if name not in self._is_shown:
            self._is_shown[name] = not self.outputs or any(item in self.outputs for item in self.names.lineage(name))
        return self._is_shown[name]

    def estimates_at(self, index: int) -> list[Estimate]:
        """The selected estimates at a point. One that is not selected has none."""
        found = super().estimates_at(index) if index in self._members else []
        return [estimate for estimate in found if self.shows(estimate.name)] if self.outputs else found

    def _computed(self, point: Point) -> list[Estimate]:
        return self._estimator.estimates(point)

    def by_name(self) -> dict[str, Series]:
        """The selected estimates by their name, and then by their point."""
        series: dict[str, Series] = {}
        for index, found in self.shown():
            for estimate in found:
                series.setdefault(estimate.name, {})[index] = estimate
        return series


def select(view: RunView, outputs: Sequence[str], params: dict[str, Any]) -> Selection:
    """Select by `mcdist show`'s flags, and refuse a parameter, a value or a name that the run does not have."""
    _check_params(view, params)
    outputs = list(map(estimate_name, outputs))
    selection = Selection(view, view.matching(params) if params else None, outputs)
    selection.params, missing = params, set(outputs)
    for _, found in selection.shown() if missing else ():
        if not (missing := missing.difference(*(selection.names.lineage(estimate.name) for estimate in found))):
            break
    known = list(Selection(view, selection.indices).by_name()) if missing else []
    if known:  # a run that has no samples yet has no names to check against
        name = next(name for name in outputs if name in missing)
        hint = did_you_mean(name, known)
        hint = hint if hint.endswith("?") else f"The choices are: {listed(known, _MAX_CHOICES)}."
        raise InputError(printable(f'There is no estimate "{name}"{" at these points" * bool(params)}. {hint}'))
    return selection


def _check_params(view: RunView, params: dict[str, Any]) -> None:
    if not params:
        return
    points = [point.params for point in view.ledger.points]
    for name, value in params.items():
        view.require_parameters([name])
        if not view.matching({name: value}):
            values = list(dict.fromkeys(shortened(point[name], 40) for point in points if name in point))
            raise InputError(printable(f"No point has {name}={value}. Its values are: {listed(values, _MAX_CHOICES)}."))
    if not view.matching(params):
        raise InputError(printable(f"No point has {describe(params)} together. Leave one of them out."))
