"""The sketches of a run's outputs, and their quantiles: of each scalar output, and of each element of the arrays.

Independent samples of equal weight get a `Sketch`, and all others a `WeightedSketch`.

Stored format: the parts "sketch NAME" and "element sketches".
"""

import math
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.pooling import parts_named
from mcdist.estimators.summary_builder import Parts
from mcdist.model.calls.indicators import DEFINED
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.profile import Profile, sketched, sketched_arrays
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import Indices
from mcdist.stats.sketches import quantiles
from mcdist.stats.sketches.sketch import MAX_BINS, Sketch, SketchCollector, overlay
from mcdist.stats.sketches.weighted import GROUPS, WeightedSketch, WeightedSketches
from mcdist.stats.sketches.weighted_quantiles import Tail, pooled_weights
from mcdist.stats.summary import TreeFold, floor_power, merge_all

_ELEMENTS = "element sketches"
# The elements share this many bins, of 32 bytes each, but each has at least the minimum.
_TOTAL_BINS, _MIN_BINS = 2**17, 128
_MAX_BUFFERED_SAMPLES, _MAX_BUFFERED_VALUES = 2**16, 2**22


class _WeightedCollector:
    """Sketches several columns of samples that have weights, or come from a design.

    Sums of weights depend on their order, so they are merged chunk by chunk along the tree. Plain counts do not, so
    many chunks are sketched at once, which is much quicker.
    """

    def __init__(self, plan: Plan, weight_row: int | None, grids: Array, max_bins: int, by_group: bool) -> None:
        self._plan, self._weight_row, self._grids, self._max_bins = plan, weight_row, grids, max_bins
        self._by_group = by_group and (plan.unit > 1 or plan.nets > 1)
        self._is_counted = weight_row is None and plan.factors is None
        self._fold: TreeFold[WeightedSketches] = TreeFold()
        self._pending: list[Array] = []

    def add(self, values: Array, rows: list[int]) -> None:
        """Take in these `rows` of `values`, (chunks, rows, samples)."""
        if self._is_counted:
            self._pending += list(values[:, rows])
            if len(self._pending) * values.shape[2] >= min(_MAX_BUFFERED_SAMPLES, _MAX_BUFFERED_VALUES / len(rows)):
                self._flush()
            return
        for chunk in values:
            logs = np.zeros(chunk.shape[1]) if self._weight_row is None else chunk[self._weight_row]
            largest = logs.max(initial=-np.inf)
            exponent = float(math.ceil(largest / math.log(2))) if np.isfinite(largest) else -(2.0**50)
            weights = np.exp(logs - exponent * math.log(2))
            if self._plan.factors is not None:
                weights *= np.repeat(self._plan.factors, len(weights) // self._plan.unit)
            self._fold.push(1, self._sketched(chunk[rows], weights, exponent, chunks=1))

    def _flush(self) -> None:
        if self._pending:
            lines = np.concatenate(self._pending, axis=1)
            self._fold.push(1, self._sketched(lines, np.ones(lines.shape[1]), 0.0, len(self._pending)))
            self._pending = []

    def _sketched(self, lines: Array, weights: Array, exponent: float, chunks: int) -> WeightedSketches:
        groups, units = self._groups(chunks, len(weights) // chunks)
        columns = zip(lines, self._grids, strict=True)
        return WeightedSketches(
            tuple(WeightedSketch.of(x, weights, exponent, grid, self._max_bins, groups, units) for x, grid in columns)
        )

    def _groups(self, chunks: int, size: int) -> tuple[Indices | None, int]:
        """The group of each sample in some chunks of this size, and the number of units that they hold."""
        plan = self._plan
        if not self._by_group:
            return None, 0
        if plan.nets > 1:
            return np.tile(np.arange(size) // (size // plan.nets), chunks) % GROUPS, 0
        units = size // plan.unit
        return (np.arange(chunks)[:, None] * units + np.arange(size) % units).ravel() % GROUPS, chunks * units

    def finish(self) -> WeightedSketches:
        """Return the sketches of all values added."""
        self._flush()
        return self._fold.result() if len(self._grids) else WeightedSketches(())


class DistributionCollector:
    """Feeds a block's samples to its sketches."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        profile, facts = plan.profile, problem.facts
        self._scalars, places = sketched(problem, profile.outputs), rows_by_name(profile.outputs)
        bins = min(max(floor_power(_TOTAL_BINS / max(len(profile.element_grids), 1)), _MIN_BINS), MAX_BINS)
        weight_row = places[facts.log_weight].start if facts.log_weight else None
        self._groups: list[tuple[list[int], list[Any], SketchCollector | _WeightedCollector]] = []
        for names, grids, max_bins, by_group in (
            (self._scalars, profile.grids, MAX_BINS, True),
            (_arrays(problem, profile), profile.element_grids, bins, False),  # groups would take too much memory
        ):
            rows = [row for name in names for row in range(places[name].start, places[name].stop)]
            flags = [places.get(name + DEFINED) for name in names]
            masks = [(places[name], where) for name, where in zip(names, flags, strict=True) if where]
            if weight_row is None and plan.unit == plan.nets == 1:
                self._groups.append((rows, masks, SketchCollector(grids, max_bins)))
            else:
                self._groups.append((rows, masks, _WeightedCollector(plan, weight_row, grids, max_bins, by_group)))

    def add(self, outputs: Array) -> None:
        """Take in some chunks' outputs, (chunks, output values, samples)."""
        for rows, masks, collector in self._groups:
            values = outputs.copy() if masks else outputs
            for place, flags in masks:
                values[:, place][outputs[:, flags] == 0] = np.nan
            if rows:
                collector.add(values, rows)

    def finish(self) -> Parts:
        """Return the sketches, as parts of a summary."""
        scalars, elements = (collector.finish() for _, _, collector in self._groups)
        parts: Parts = {f"sketch {name}": sketch for name, sketch in zip(self._scalars, scalars.columns, strict=True)}
        return parts | ({_ELEMENTS: elements} if elements.columns else {})


class Distribution:
    """The distribution of one output or element over all seeds, from a sketch for each of their grids."""

    def __init__(self, sketches: list[Any], problem: Problem, plan: Plan, output: str) -> None:
        self._weighted = sketches if isinstance(sketches[0], WeightedSketch) else None
        self._normalized = problem.facts.self_normalize or problem.facts.may_be_undefined(output)
        self._inflation = 2.0 if plan.unit == 2 else 1.0  # at worst, the two samples of a pair are equal
        self.sketch: Sketch = pooled_weights(sketches, self._normalized) if self._weighted else overlay(sketches)

    def quantile(self, name: str, p: float, confidence: Confidence) -> Estimate:
        """Estimate the p-quantile."""
        if self._weighted:
            return Tail(self._weighted, p, self._normalized, self._inflation).quantile(name, confidence)
        return quantiles.quantile(name, self.sketch, p, confidence)

    def shortfall(self, name: str, p: float, confidence: Confidence) -> Estimate:
        """Estimate the mean of the tail beyond the p-quantile."""
        if self._weighted:
            return Tail(self._weighted, p, self._normalized).shortfall(name, confidence)
        return quantiles.shortfall(name, self.sketch, p, confidence)

    @property
    def is_weighted(self) -> bool:
        """Whether its samples have weights, or come from a design."""
        return self._weighted is not None


def fan(name: str, elements: list[Distribution], shape: tuple[int, ...], p: float, confidence: Confidence) -> Estimate:
    """The p-quantile of each element of an array."""
    if not elements[0].is_weighted:
        return quantiles.element_quantiles(name, [element.sketch for element in elements], shape, p, confidence)
    found = [element.quantile(name, p, confidence) if element.sketch.count else None for element in elements]
    unknown = quantiles.UNKNOWN_QUANTILE
    rows = [(one.value, one.stderr, *one.ci, one.details["resolution"]) if one else unknown for one in found]
    value, stderr, low, high, resolution = np.array(rows).T.reshape(5, *shape)
    warnings = list({warning.code: warning for one in found if one for warning in one.warnings}.values())
    return Estimate(
        name, value, stderr, (low, high), confidence.level, "woodruff", warnings, {"resolution": resolution}
    )


def pooled_distributions(problem: Problem, evidence: list[Evidence]) -> dict[str, Distribution]:
    """Each sketched scalar output's distribution, over all seeds."""
    names = sketched(problem, evidence[0].plan.profile.outputs) if evidence else ()
    by_grid = {name: _merged_by_grid(evidence, f"sketch {name}", "grids") for name in names}
    return {name: Distribution(sketches, problem, evidence[0].plan, name) for name, sketches in by_grid.items()}


def pooled_sketches(problem: Problem, evidence: list[Evidence]) -> dict[str, Sketch]:
    """The same as histograms, whose counts are those that plain samples would be expected to give."""
    return {name: found.sketch for name, found in pooled_distributions(problem, evidence).items()}


def pooled_elements(problem: Problem, evidence: list[Evidence]) -> dict[str, list[Distribution]]:
    """The distribution of each element of each sketched array. There are none if any seed's run lacks them."""
    if not parts_named(evidence, _ELEMENTS):
        return {}
    plan, groups = evidence[0].plan, _merged_by_grid(evidence, _ELEMENTS, "element_grids")
    columns, shapes = zip(*(group.columns for group in groups), strict=True), dict(plan.profile.outputs)
    return {
        name: [Distribution(list(next(columns)), problem, plan, name) for _ in range(math.prod(shapes[name]))]
        for name in _arrays(problem, plan.profile)
    }


def _arrays(problem: Problem, profile: Profile) -> list[str]:
    return sketched_arrays(problem, profile.outputs) if len(profile.element_grids) else []


def _merged_by_grid(evidence: list[Evidence], part: str, grids: str) -> list[Any]:
    """Merge a part over the seeds that have the same `grids` in their profiles: only those add bin by bin."""
    by_grid: dict[bytes, list[Any]] = {}
    for run in evidence:
        by_grid.setdefault(getattr(run.plan.profile, grids).tobytes(), []).extend(parts_named([run], part))
    return [merge_all(group) for group in by_grid.values()]
