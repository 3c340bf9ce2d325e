"""`Run`: a run's results, as they stood when it was made or loaded."""

import functools
import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mcdist.errors import InputError, did_you_mean
from mcdist.methods.pooling import pooled_sketches
from mcdist.model.values import describe, identity, whole
from mcdist.results import export, plots, report
from mcdist.results.draws import thinned_draws
from mcdist.results.live import driver_state
from mcdist.results.table import run_table
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Caution, Estimate, jsonable
from mcdist.stats.intervals import Confidence
from mcdist.store.ledger import Ledger, Point

_BINS = 50
_TWO_MODELS = Caution(
    "model-changed",
    "This run went on, with allow_changes, after its model was seen to give other numbers, so it pools two different "
    "models and may estimate neither. Run it afresh, with overwrite=True (--overwrite).",
    False,
)
_LOST_BLOCKS = Caution("damaged-store", "Some blocks were lost and are left out. Resume the run to recompute them.")


def mixed_versions(versions: str) -> str:
    return (
        f"This run has used {versions}, whose random streams may differ. Its estimates are valid, but their bits may "
        "differ from those of a run under one version."
    )


class Run:
    """The results of a run. Nothing here calls the model."""

    def __init__(self, ledger: Ledger, store: str | None, confidence: Confidence | None = None) -> None:
        self._ledger, self._record = ledger, ledger.record
        self._confidence = confidence or ledger.record.target.confidence
        self._found: dict[int, list[Estimate]] = {}
        self.store = store

    @property
    def experiment(self) -> str:
        return self._record.definition.name

    @property
    def status(self) -> str:
        """ "running", "complete", "interrupted", "failed" or "budget-exhausted"."""
        return self._ledger.status

    @property
    def method(self) -> str:
        """The method that ran: "auto" only before it has chosen, or if it chose differently between points."""
        used = {track.plan.method for point in self._ledger.points for track in point.tracks if track.plan}
        return used.pop() if len(used) == 1 else self._record.definition.method

    @property
    def seed(self) -> int:
        """After a merge, the least of the seeds."""
        return self._record.seeds[0]

    @property
    def n(self) -> int:
        """The model evaluations pooled, at the point that has most."""
        return max(point.n for point in self._ledger.points)

    @property
    def history(self) -> list[dict[str, Any]]:
        return [dict(entry) for entry in self._record.history]

    @property
    def notes(self) -> list[str]:
        """What failed, fell short of the target, or was found damaged; and any change of NumPy's or SciPy's version."""
        ledger = self._ledger
        notes = [f"The store is damaged: {damage}." for damage in ledger.damage] + [ledger.failure or ""]
        for swept, point in zip(self._record.points, ledger.points, strict=True):
            notes += [
                point.failure or "",
                (point.shortfall and ((swept and f"At {describe(swept)}: ") or "") + point.shortfall) or "",
            ]
        versions = self._record.stream_changes()
        return list(filter(None, [*notes, versions and mixed_versions(versions)]))

    @property
    def estimates(self) -> list[Estimate]:
        """Every estimate, point by point."""
        return [each for index in range(len(self._ledger.points)) for each in self._at(index)]

    def estimate(self, name: str | None = None, /, **params: Any) -> Estimate:
        """One estimate. `name` picks an output, and `params` a point; each may be left out if it is clear."""
        index = self._point_index(params)
        found = {each.name: each for each in self._at(index)}
        if not found:
            raise InputError(self._ledger.points[index].failure or "The run has no samples here yet. Resume it first.")
        if name is None:
            primary = [each.name for each in found.values() if each._primary]
            if len(primary) > 1 and "value" not in primary:
                raise InputError(f'Name an estimate, as in run.estimate("{primary[0]}"). {did_you_mean("", found)}')
            name = "value" if "value" in primary else primary[0]
        if name not in found:
            raise InputError(f'There is no estimate "{name}". {did_you_mean(name, found)}')
        return found[name]

    def with_interval(self, level: float | None = None, *, side: str = "both", interval: str | None = None) -> "Run":
        """The same run at another level, as a one-sided bound ("upper" or "lower"), or with "bernstein"."""
        level = self._confidence.level if level is None else level
        return Run(self._ledger, self.store, Confidence(level, side, interval or self._confidence.interval))

    def histogram(self, name: str | None = None, /, bins: Any = _BINS, **params: Any) -> tuple[Array, Array]:
        """Counts and bin edges, as from `numpy.histogram`. `bins` is a number of bins, or their edges.

        In a sweep over a parameter that is itself called `bins`, that argument picks the point, and 50 are used.
        """
        if "bins" in self._record.swept and len(self._matching(params)) > 1:
            params, bins = params | {"bins": bins}, _BINS
        return self._histogram(self._ledger.points[self._point_index(params)], name, bins)

    def _histogram(self, point: Point, name: str | None, bins: Any) -> tuple[Array, Array]:
        if not (sketches := self._sketches(point)):
            raise InputError("This run kept no distribution. Run it with histogram=True, or with quantiles.")
        name = name or ("value" if "value" in sketches else next(iter(sketches)))
        if name not in sketches:
            raise InputError(f'There is no histogram of "{name}". {did_you_mean(name, sketches)}')
        sketch = sketches[name]
        if np.ndim(bins):
            edges = np.array(bins, dtype=np.float64)
            if edges.ndim > 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
                raise InputError("The edges of the bins must be at least two numbers, in increasing order.")
        else:
            edges = np.histogram_bin_edges([sketch.low[0], sketch.high[-1]], whole("bins", bins, 1, 10**6))
        below = np.round(sketch.below(np.append(edges[:-1], np.nextafter(edges[-1], np.inf))))
        return np.diff(below), edges

    def draws(self, **params: Any) -> dict[str, Array]:
        """A chain run's thinned draws, each output as (chain, draw, ...), which ArviZ reads."""
        return thinned_draws(self._ledger.points[self._point_index(params)])

    def plot(self, density: Any = None) -> Any:
        """The report's plots as one matplotlib figure. `density` is a function or a SciPy law, for the histogram."""
        if not (chosen := plots.plots(self, density)):
            raise InputError("There is nothing to plot: the run has no samples yet. Resume it first.")
        return plots.figure_of(chosen)

    def report(self, path: str | os.PathLike[str], density: Any = None) -> None:
        """Write the run as one self-contained HTML page."""
        export.write_file(path, report.page(self, density))

    def to_dict(self) -> dict[str, Any]:
        """The run as strict JSON values."""
        record, ledger = self._record, self._ledger
        event = record.definition.event
        document = {
            "experiment": self.experiment,
            "status": self.status,
            "method": self.method,
            "requested_method": record.definition.method,
            "seed": str(self.seed),
            "seeds": [str(seed) for seed in record.seeds],
            "n": self.n,
            "total_n": sum(point.n for point in ledger.points),
            "target": asdict(record.target),
            "event": event and asdict(event),
            "side": self._confidence.side,
            "store": self.store,
            "estimates": [each.to_dict() for each in self.estimates],
            "histograms": [
                dict(
                    zip(
                        ("name", "params", "counts", "edges"),
                        (name, point.params, *self._histogram(point, name, _BINS)),
                        strict=True,
                    )
                )
                for point in (ledger.points if record.definition.histogram else ())
                for name in self._sketches(point)
            ],
            "failures": [
                {"params": point.params, "message": point.failure} for point in ledger.points if point.failure
            ],
            "notes": self.notes,
            "driver": driver_state(ledger),
            "history": self.history,
        }
        return dict(jsonable(document))

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """A row for each estimate, and for each element of an array. Also written to `path`, if given."""
        return export.to_csv(self.estimates, path)

    def to_pandas(self) -> Any:
        """The rows of `to_csv` as a DataFrame."""
        return export.to_pandas(self.estimates)

    def to_xarray(self) -> Any:
        """A Dataset with a dimension for each swept parameter, or one called "point" if they form no grid."""
        attributes = {
            "experiment": self.experiment,
            "status": self.status,
            "method": self.method,
            "seed": str(self.seed),
        }
        return export.to_xarray(
            [self._at(index) for index in range(len(self._record.points))], self._record.points, attributes
        )

    def __str__(self) -> str:
        return run_table(self)

    def __repr__(self) -> str:
        return run_table(self, most_points=20)

    def _repr_html_(self) -> str:
        return report.summary(self, most_points=20)

    def _at(self, index: int) -> list[Estimate]:
        if index not in self._found:
            point = self._ledger.points[index]
            found = point.estimates(self._confidence)
            more = [_LOST_BLOCKS] * any(track.n < track.owed for track in point.tracks)
            more += [_TWO_MODELS] * self._record.pools_two_models
            self._found[index] = [replace(each, warnings=each.warnings + more) for each in found] if more else found
        return self._found[index]

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {identity(point.params): index for index, point in enumerate(self._ledger.points)}

    def _point_index(self, params: dict[str, Any]) -> int:
        points, swept = self._ledger.points, self._record.points
        if (params.keys() >= swept[0].keys()) and (key := identity(self._record.params | params)) in self._places:
            return self._places[key]
        known = {name for point in points for name in point.params}
        for name in params.keys() - known:
            raise InputError(f'The run has no parameter "{name}". {did_you_mean(name, known)}')
        if len(matches := self._matching(params)) != 1:
            problem = f"{len(matches)} points match" if matches else f"No point has {describe(params)}"
            raise InputError(f"{problem}. Pick one by its parameters, as in ({describe(swept[(matches or [0])[0]])}).")
        return matches[0]

    def _matching(self, params: dict[str, Any]) -> list[int]:
        return [
            index
            for index, point in enumerate(self._ledger.points)
            if all(_same(point.params.get(name), value) for name, value in params.items())
        ]

    @staticmethod
    def _sketches(point: Point) -> dict[str, Any]:
        merged = pooled_sketches(point.tracks[0].problem, point.evidence())
        return {name: sketch for name, sketch in merged.items() if sketch.count}


def _same(stored: Any, given: Any) -> bool:
    """0.3 picks the point that `linspace` made 0.30000000000000004."""
    if isinstance(stored, float) and isinstance(given, int | float):
        return stored == given or abs(stored - given) <= 1e-12 * abs(stored)
    return identity(stored) == identity(given)
