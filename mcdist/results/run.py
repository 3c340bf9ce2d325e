"""`Run`, the public object that holds a run's results."""

import copy
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from mcdist.config.quantities import proportion, whole
from mcdist.config.settings import keyword
from mcdist.config.target import estimate_name
from mcdist.config.values import as_shown
from mcdist.errors import InputError, did_you_mean
from mcdist.invocation import worded
from mcdist.results import chain_draws, export, extreme_samples, kept_samples
from mcdist.results.driver_state import driver_state
from mcdist.results.plots.catalogue import run_plots
from mcdist.results.plots.figure import figure_of
from mcdist.results.report.page import notebook_summary, page
from mcdist.results.table.terminal import run_table
from mcdist.results.view import NO_SAMPLES_YET, RunView
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate, jsonable
from mcdist.stats.intervals import Confidence
from mcdist.store.ledger import Ledger, Point

_BINS = 50


class Run:
    """The results of a run, as they stood when it ended or was loaded. Print it for a table.

    `run`, `load` and other functions return one; it is not made directly. Of its methods, only `refine` and
    `resume` call the model. A *point* is one set of the model's parameter values: a run has one, unless it is a sweep.

    Parameters
    ----------
    ledger, store, confidence, continuation
        Supplied by mcdist, and not part of its public interface.

    Attributes
    ----------
    store : str or None
        Where the run is kept, or None if it is in memory only.

    Examples
    --------
    >>> import mcdist as mc
    >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
    >>> run.status, run.method, run.n
    ('complete', 'plain', 10000)
    """

    def __init__(
        self, ledger: Ledger, store: str | None, confidence: Confidence | None = None, continuation: Any = None
    ) -> None:
        self._view = RunView(ledger, confidence)
        self._continuation = continuation  # a `driving.Continuation`, which this layer may not import
        self.store = store

    @property
    def experiment(self) -> str:
        """The model's name."""
        return self._view.record.definition.name

    @property
    def status(self) -> str:
        """One of "running", "complete", "interrupted", "failed" and "budget-exhausted"."""
        return self._view.ledger.status

    @property
    def method(self) -> str:
        """The method that ran. It is "auto" only before that has chosen, or if it chose differently between points."""
        return self._view.method

    @property
    def seed(self) -> int:
        """The seed. After a merge, the least of the seeds."""
        return self._view.record.seeds[0]

    @property
    def n(self) -> int:
        """The number of samples behind the estimates, pilots aside. In a sweep, that of the point with most."""
        return max(point.n for point in self._view.ledger.points)

    @property
    def calls(self) -> int:
        """The model's evaluations in the latest `run`, `resume` or `refine`: checks, pilots and samples, at all points.

        A call of the model for n samples counts n times. After a merge it is 0.
        """
        return self._view.ledger.calls

    @property
    def history(self) -> list[dict[str, Any]]:
        """A dict for each start, resumption, refinement or merge, with its time, action, target and versions."""
        return [dict(entry) for entry in self._view.record.history]

    @property
    def notes(self) -> list[str]:
        """What failed, fell short of the target or was found damaged, and any change of NumPy's or SciPy's version."""
        return self._view.notes

    @property
    def estimates(self) -> list[Estimate]:
        """Every `Estimate`, point by point."""
        return [
            estimate for index in range(len(self._view.ledger.points)) for estimate in self._view.estimates_at(index)
        ]

    def estimate(self, name: str | None = None, /, **params: Any) -> Estimate:
        """Pick one estimate.

        Parameters
        ----------
        name : str, optional
            An output or a ratio, or a name such as "loss:q0.99". It may be left out if there is only one to
            choose, or one called "value".
        **params
            The parameter values that pick a point of a sweep. Give as many as it takes to leave one point.

        Returns
        -------
        Estimate
            Its value, error, interval and warnings.

        Examples
        --------
        >>> import mcdist as mc
        >>> def powers(rng, n, power=1):
        ...     return {"x": rng.random(n) ** power, "y": rng.random(n)}
        >>> run = mc.run(powers, n=1e5, sweep={"power": [1, 3]}, seed=1, workers=0)
        >>> round(run.estimate("x", power=3).value, 2)
        0.25
        """
        index = self._view.point_index(params)
        found = {estimate.name: estimate for estimate in self._view.estimates_at(index)}
        if not found:
            point = self._view.ledger.points[index]
            raise InputError(worded(point.failure or NO_SAMPLES_YET))
        if name is None:
            primary = [estimate.name for estimate in found.values() if estimate._primary]
            if len(primary) > 1 and "value" not in primary:
                raise InputError(f'Name an estimate, as in run.estimate("{primary[0]}"). {did_you_mean("", found)}')
            name = "value" if "value" in primary else primary[0]
        if name not in found and (name := estimate_name(str(name))) not in found:
            raise InputError(f'There is no estimate "{name}". {did_you_mean(name, found)}')
        return found[name]

    def refine(self, **settings: Any) -> "Run":
        """Take the run to a new target, or add points, as `mcdist.refine` does. It needs no store and no file.

        Parameters
        ----------
        **settings
            The keywords of `mcdist.refine`. If this process made the run, the model, its parameters, `workers`,
            `client`, `cluster` and `progress` are by default the same as then.

        Returns
        -------
        Run
            A new `Run`. This one stays as it is, though its store is extended.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1000, seed=1, workers=0)
        >>> run.refine(n=5000).n
        5000
        """
        return self._continuation("refine", self, settings)

    def resume(self, **settings: Any) -> "Run":
        """Continue the run to the target that it has, as `mcdist.resume` does. It needs no store and no file.

        Parameters
        ----------
        **settings
            The keywords of `mcdist.resume`, with the same defaults as for `Run.refine`.

        Returns
        -------
        Run
            A new `Run`, with the same numbers as if this one had never stopped.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), rtol=0.005, max_n=1000, seed=1, workers=0)
        >>> run.status, run.resume(max_n=1e6).status
        ('budget-exhausted', 'complete')
        """
        return self._continuation("resume", self, settings)

    def with_interval(
        self, level: float | str | None = None, *, side: str = "both", interval: str | None = None
    ) -> "Run":
        """Give the same samples with another kind of interval. The model is not run, and the store is not changed.

        Parameters
        ----------
        level : float or str, optional
            The confidence level, such as 0.99 or "99%". By default, the present one.
        side : {"both", "upper", "lower"}, default "both"
            "upper" and "lower" give a one-sided bound. The other end is infinite, or the output's declared bound.
        interval : {"auto", "bernstein"}, optional
            As for `run`. By default, the present one.

        Returns
        -------
        Run
            A new `Run`.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
        >>> run.with_interval(0.99, side="upper").estimate().ci[0]
        -inf
        """
        if isinstance(level, str):
            level = proportion("level", level)
        elif level is None:
            level = self._view.confidence.level
        confidence = Confidence(level, side, keyword(interval) or self._view.confidence.interval)
        return Run(self._view.ledger, self.store, confidence, self._continuation)

    def histogram(self, name: str | None = None, /, bins: Any = _BINS, **params: Any) -> tuple[Array, Array]:
        """Give an output's histogram. The run must have been started with `histogram=True`, or with quantiles.

        Parameters
        ----------
        name : str, optional
            The output. By default, "value" or else the first.
        bins : int or sequence of float, default 50
            The number of equal bins, or their edges. In a sweep over a parameter that is itself called `bins`, this
            picks the point, and 50 bins are used.
        **params
            The parameter values that pick a point of a sweep. Give as many as it takes to leave one point.

        Returns
        -------
        counts, edges : ndarray
            As from `numpy.histogram`. The counts come from a sketch of the samples, so they may be off by a few.
            Under weights they are the counts that as many plain samples would be expected to give.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0, histogram=True)
        >>> counts, edges = run.histogram(bins=4)
        >>> int(counts.sum()), len(edges)
        (10000, 5)
        """
        if "bins" in self._view.record.swept and len(self._view.matching(params)) > 1:
            params, bins = params | {"bins": bins}, _BINS
        return self._histogram(self._view.point(params), name, bins)

    def _histogram(self, point: Point, name: str | None, bins: Any) -> tuple[Array, Array]:
        if not (sketches := self._view.sketches(point)):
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
        below = sketch.below(np.append(edges[:-1], np.nextafter(edges[-1], np.inf)))
        return np.diff(below if (sketch.counts % 1).any() else np.round(below)), edges

    def samples(self, /, **params: Any) -> Any:
        """Give the samples of a run that was started with `keep`, in order. It needs the "tables" extra.

        Parameters
        ----------
        **params
            The parameter values that pick points of a sweep. If several match, the table starts with their parameters.

        Returns
        -------
        pandas.DataFrame
            Indexed by the samples' numbers, with a column for each output, or `NAME[I]` for each element of an array.
            What is undefined or failed is NaN. If the samples are weighted, there is a column "weight" too.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random((n, 2)), n=1000, keep=True, seed=1, workers=0)
        >>> run.samples().shape, list(run.samples())
        ((1000, 2), ['value[0]', 'value[1]'])
        """
        return kept_samples.SampleTable(self._view, self.store, params).to_pandas()

    def export_samples(self, path: str | os.PathLike[str], /, **params: Any) -> None:
        """Write the table of `samples` to a file, a piece at a time, so that it need not fit in memory.

        Parameters
        ----------
        path : str or path
            A name that ends in ".csv"; or in ".parquet", which needs the "parquet" extra.
        **params
            The parameter values that pick points of a sweep. By default, all are written.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import mcdist as mc
        >>> path = pathlib.Path(tempfile.mkdtemp(), "samples.csv")
        >>> mc.run(lambda rng, n: rng.random(n), n=1000, keep=True, seed=1, workers=0).export_samples(path)
        >>> path.read_text().splitlines()[0]
        'sample,value'
        """
        kept_samples.SampleTable(self._view, self.store, params).write(path)

    def extremes(self, name: str | None = None, /, **params: Any) -> dict[str, dict[int, float]]:
        """Give the ten highest and the ten lowest samples of an output, kept or not, with their numbers for `replay`.

        Markov chains and the methods "cross-entropy", "subset" and "multilevel" do not record them.

        Parameters
        ----------
        name : str, optional
            A scalar output. By default, "value" or else the first.
        **params
            The parameter values that pick a point of a sweep. Give as many as it takes to leave one point.

        Returns
        -------
        dict
            Under "highest" and "lowest", a dict from each sample's number to its value, the most extreme first.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
        >>> number, value = next(iter(run.extremes()["highest"].items()))
        >>> mc.replay(run, number)["value"] == value
        True
        """
        if not (found := extreme_samples.extremes(self._view.point(params), name)):
            raise InputError("Only scalar outputs are ranked. Have the model return one, such as the array's maximum.")
        return found.get("value") or next(iter(found.values()))

    def failed_samples(self, /, **params: Any) -> list[int]:
        """Give the numbers of the first 1,000 samples that `skip_failures` left out, for `replay`.

        Parameters
        ----------
        **params
            The parameter values that pick a point of a sweep. Give as many as it takes to leave one point.

        Returns
        -------
        list of int
            In order. The estimates' `details["failures"]` counts all of them, by kind.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng: 1 / int(rng.integers(10)), n=100, skip_failures=True, seed=1, workers=0)
        >>> len(run.failed_samples()) == run.estimate().details["failed"]
        True
        """
        return extreme_samples.failed_samples(self._view.point(params))

    def draws(self, **params: Any) -> dict[str, Array]:
        """Give the draws of a Markov chain, thinned to evenly spaced steps.

        By default a run keeps up to 256 draws from each of 16 chains. `options={"draws": K}` keeps K from every chain.

        Parameters
        ----------
        **params
            The parameter values that pick a point of a sweep. Give as many as it takes to leave one point.

        Returns
        -------
        dict of ndarray
            Each output with the axes (chain, draw, ...).

        Examples
        --------
        >>> import mcdist as mc
        >>> normal = mc.chain(0.0, mc.laws.RandomWalk(lambda x: -x * x / 2))
        >>> run = mc.run(normal, n=2e4, options={"chains": 32, "draws": 100}, seed=1, workers=0)
        >>> len(run.draws()["value"])
        32
        """
        return chain_draws.thinned_draws(self._view.point(params))

    def to_arviz(self, **params: Any) -> Any:
        """Give a chain's `draws` to ArviZ, for its plots and summaries. It needs the "arviz" extra.

        Parameters
        ----------
        **params
            The parameter values that pick a point of a sweep. Give as many as it takes to leave one point.

        Returns
        -------
        arviz.InferenceData
            With each output in the group "posterior". From ArviZ 1.0 on, it is an `xarray.DataTree`.

        Examples
        --------
        >>> import mcdist as mc
        >>> normal = mc.chain(0.0, mc.laws.RandomWalk(lambda x: -x * x / 2))
        >>> mc.run(normal, n=1e5, seed=1, workers=0).to_arviz().posterior["value"].dims
        ('chain', 'draw')
        """
        return chain_draws.to_arviz(self._view.point(params))

    def plot(self, density: Any = None) -> Any:
        """Draw the report's plots in one figure. It needs the "plot" extra.

        Parameters
        ----------
        density : callable or SciPy distribution, optional
            A density f(x) to draw over the first histogram.

        Returns
        -------
        matplotlib.figure.Figure
            First the answer, such as a histogram, a fan chart or a sweep's curves; then the diagnostics.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0, histogram=True)
        >>> [axes.get_title() for axes in run.plot().axes]
        ['Histogram of value']
        """
        if not (chosen := run_plots(self._view, density)):
            raise InputError("There is nothing to plot: the run has no samples yet. Resume it first.")
        return figure_of(chosen)

    def report(self, path: str | os.PathLike[str], density: Any = None) -> None:
        """Write the run as one self-contained HTML page: the answer, warnings, diagnostics, and how to reproduce it.

        It needs the "plot" extra.

        Parameters
        ----------
        path : str or path
            The file to write.
        density : callable or SciPy distribution, optional
            A density f(x) to draw over the first histogram.

        Examples
        --------
        >>> import tempfile
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
        >>> run.report(f"{tempfile.mkdtemp()}/report.html")
        """
        export.write_file(path, page(self._view, density))

    def to_dict(self) -> dict[str, Any]:
        """Give the run as strict JSON values, as `--json` prints it.

        Returns
        -------
        dict
            With the keys "experiment", "status", "method", "seed", "n", "target", "estimates", "notes", "history" and
            more. None stands for NaN and for the infinities.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
        >>> run.to_dict()["estimates"][0]["n"]
        10000
        """
        record, points = self._view.record, self._view.ledger.points
        event = record.definition.event
        document = {
            "experiment": self.experiment,
            "status": self.status,
            "method": self.method,
            "requested_method": record.definition.method,
            "seed": str(self.seed),
            "seeds": [str(seed) for seed in record.seeds],
            "n": self.n,
            "total_n": sum(point.n for point in points),
            "calls": self.calls,
            "target": asdict(record.target),
            "event": event and asdict(event),
            "side": self._view.confidence.side,
            "store": self.store,
            "estimates": [estimate.to_dict() for estimate in self.estimates],
            "histograms": [
                {"name": name, "params": as_shown(point.params), "counts": counts, "edges": edges}
                for point in (points if record.definition.histogram else ())
                for name in self._view.sketches(point)
                for counts, edges in [self._histogram(point, name, _BINS)]
            ],
            "failures": [
                {"params": as_shown(point.params), "message": worded(point.failure)}
                for point in points
                if point.failure
            ],
            "notes": self.notes,
            "driver": driver_state(self._view.ledger),
            "history": self.history,
        }
        return dict(jsonable(document))

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Give the estimates as CSV, with a row for each estimate and for each element of an array.

        Parameters
        ----------
        path : str or path, optional
            A file to which the text is also written.

        Returns
        -------
        str
            The text, with its header.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
        >>> run.to_csv().split(",")[:4]
        ['name', 'element', 'value', 'stderr']
        """
        return export.to_csv(self.estimates, path)

    def to_pandas(self) -> Any:
        """Give the rows of `to_csv` as a table. It needs the "tables" extra.

        Returns
        -------
        pandas.DataFrame
            A column for each parameter, then "name", "value", "stderr", "low", "high", "warnings" and more.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
        >>> run.to_pandas()["n"].tolist()
        [10000]
        """
        return export.to_pandas(self.estimates)

    def to_xarray(self) -> Any:
        """Give the estimates as labelled arrays. It needs the "tables" extra.

        Returns
        -------
        xarray.Dataset
            The variable `n`, and for each estimate `NAME`, `NAME_stderr`, `NAME_low`, `NAME_high` and `NAME_warnings`.
            Each swept parameter is a dimension, or there is one called "point" if they form no grid.

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=1e4, seed=1, workers=0)
        >>> list(run.to_xarray())
        ['n', 'value', 'value_stderr', 'value_low', 'value_high', 'value_warnings']
        """
        return export.to_xarray(export.estimates_dataset(self._view))

    def __str__(self) -> str:
        return run_table(self._view, self.store)

    def __repr__(self) -> str:
        return run_table(self._view, self.store, max_points=20)

    def _repr_html_(self) -> str:
        return notebook_summary(self._view, max_points=20)


def view_of(run: Run) -> RunView:
    """The view behind a run, for the command line's own displays."""
    return run._view


def with_view(run: Run, view: RunView) -> Run:
    """The run as another view shows it, such as a selection of its points."""
    shown = copy.copy(run)
    shown._view = view
    return shown


def continuation_of(run: Run) -> Any:
    """What the run remembers of the call that made it."""
    return run._continuation
