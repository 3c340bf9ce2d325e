"""The sketches of a run's outputs: of each scalar one, and of each element of the arrays, for a fan chart.

Stored format: the parts "sketch NAME" and "element sketches".
"""

import math
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Evidence
from mcdist.estimators.pooling import parts_named
from mcdist.estimators.summary_builder import Parts
from mcdist.model.calls.indicators import DEFINED
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.profile import Profile, sketched, sketched_arrays
from mcdist.stats.codec import Array
from mcdist.stats.sketch import MAX_BINS, Sketch, SketchCollector, overlay
from mcdist.stats.summary import floor_power, merge_all

_ELEMENTS = "element sketches"
# The elements share this many bins, of 32 bytes each, but each has at least the minimum.
_TOTAL_BINS, _MIN_BINS = 2**17, 128


class DistributionCollector:
    """Feeds a block's samples to its sketches."""

    def __init__(self, problem: Problem, profile: Profile) -> None:
        self._scalars, places = sketched(problem, profile.outputs), rows_by_name(profile.outputs)
        bins = min(max(floor_power(_TOTAL_BINS / max(len(profile.element_grids), 1)), _MIN_BINS), MAX_BINS)
        self._groups = []
        for names, grids, max_bins in (
            (self._scalars, profile.grids, MAX_BINS),
            (_arrays(problem, profile), profile.element_grids, bins),
        ):
            rows = [row for name in names for row in range(places[name].start, places[name].stop)]
            flags = [places.get(name + DEFINED) for name in names]
            masks = [(places[name], where) for name, where in zip(names, flags, strict=True) if where]
            self._groups.append((rows, masks, SketchCollector(grids, max_bins)))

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


def pooled_sketches(problem: Problem, evidence: list[Evidence]) -> dict[str, Sketch]:
    """Each sketched scalar output's distribution, over all seeds."""
    names = sketched(problem, evidence[0].plan.profile.outputs) if evidence else ()
    return {name: overlay(_merged_by_grid(evidence, f"sketch {name}", "grids")) for name in names}


def pooled_element_sketches(problem: Problem, evidence: list[Evidence]) -> dict[str, list[Sketch]]:
    """The distribution of each element of each sketched array. There are none if any seed's run lacks them."""
    if not parts_named(evidence, _ELEMENTS):
        return {}
    profile, groups = evidence[0].plan.profile, _merged_by_grid(evidence, _ELEMENTS, "element_grids")
    pooled = (overlay(list(column)) for column in zip(*(group.columns for group in groups), strict=True))
    shapes = dict(profile.outputs)
    return {name: [next(pooled) for _ in range(math.prod(shapes[name]))] for name in _arrays(problem, profile)}


def _arrays(problem: Problem, profile: Profile) -> list[str]:
    return sketched_arrays(problem, profile.outputs) if len(profile.element_grids) else []


def _merged_by_grid(evidence: list[Evidence], part: str, grids: str) -> list[Any]:
    """Merge a part over the seeds that have the same `grids` in their profiles: only those add bin by bin."""
    by_grid: dict[bytes, list[Any]] = {}
    for run in evidence:
        by_grid.setdefault(getattr(run.plan.profile, grids).tobytes(), []).extend(parts_named([run], part))
    return [merge_all(group) for group in by_grid.values()]
