"""Many scalar outputs estimated as one array.

An estimate costs about the same whatever its size, and nearly all the time of showing a wide sweep goes to making
them. The elements of an array get the same numbers and pass the same checks as single outputs do, but a warning does
not say which of them it is for. So an output that has warned is estimated alone from then on.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mcdist.estimators.design_effect import chunk_spread
from mcdist.estimators.plan import Evidence
from mcdist.estimators.pooling import parts_named, pool
from mcdist.methods.estimates import point_estimates
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.store.ledger import Point

_METHODS = ("plain", "antithetic", "lhs", "stratified", "sobol")
_MIN_OUTPUTS = 3


class GroupedEstimator:
    """Gives each point's estimates, as `point_estimates` does. Those that `is_wanted` refuses may be left out."""

    def __init__(self, confidence: Confidence, is_wanted: Callable[[str], bool]) -> None:
        self._confidence, self._is_wanted = confidence, is_wanted
        self._alone: set[str] = set()

    def estimates(self, point: Point, size: int | None = None) -> list[Estimate]:
        """The estimates at one point, or those that it had at an earlier `size`."""
        evidence = point.evidence(size)
        if _can_group(point, evidence) and (found := self._grouped(point, evidence)) is not None:
            return found
        found = point_estimates(point.problem, evidence, self._confidence)
        usual = [kind for kind, _ in Counter(estimate.interval for estimate in found).most_common(1)]
        self._alone |= {estimate.name for estimate in found if estimate.warnings or estimate.interval not in usual}
        return found

    def _grouped(self, point: Point, evidence: list[Evidence]) -> list[Estimate] | None:
        """Estimate each run of neighbouring scalars as an array. None if one warns, or mixes kinds of interval."""
        outputs, groups = [], {}
        for (is_plain, _), items in itertools.groupby(
            evidence[0].plan.profile.outputs,
            lambda output: (not output[1] and output[0] not in self._alone, self._is_wanted(output[0])),
        ):
            members = list(items)
            if is_plain and len(members) > 1:
                groups[members[0][0]] = [name for name, _ in members]
                members = [(members[0][0], (len(members),))]
            outputs += members
        regrouped = [
            replace(run, plan=replace(run.plan, profile=replace(run.plan.profile, outputs=tuple(outputs))))
            for run in evidence
        ]
        found: list[Estimate] = []
        for estimate in point_estimates(point.problem, regrouped, self._confidence):
            if estimate.name not in groups:
                found.append(estimate)
            elif self._is_wanted(estimate.name):
                if estimate.warnings or "," in estimate.interval:
                    return None
                found += _split(estimate, groups[estimate.name])
        return found


def _can_group(point: Point, evidence: list[Evidence]) -> bool:
    """Whether every estimate is the mean of one output, and nothing in the run picks an output by its name."""
    definition, facts = point.problem.definition, point.problem.facts
    if not evidence or any(run.plan.method not in _METHODS or run.plan.profile.labels for run in evidence):
        return False
    by_name = definition.named_outputs or facts.undefined or facts.unrepeatable or facts.skip_failures
    if by_name or definition.derived or definition.quantiles or definition.baseline:
        return False
    return len(evidence[0].plan.profile.outputs) >= _MIN_OUTPUTS and not _may_be_dependent(evidence)


def _may_be_dependent(evidence: list[Evidence]) -> bool:
    """Whether any output, tested alone, shows dependent rows. That test is more lenient with an array."""
    if not any(parts_named([run], "chunks") for run in evidence):
        return False
    if evidence[0].plan.nets > 1:
        return True
    samples = pool(evidence).columns.samples
    rows = np.arange(samples.table.shape[-1])[None]  # as one row, they get the limit of a single output
    return chunk_spread(evidence, "chunks", samples, rows) is not None


def _split(group: Estimate, names: list[str]) -> Iterator[Estimate]:
    """Yield the estimate of each of a group's outputs."""
    arrays = {key: item.tolist() for key, item in group.details.items() if isinstance(item, np.ndarray)}
    arrays.pop("allocation", None)  # which is by stratum
    numbers = zip(*(np.ravel(part).tolist() for part in (group.value, group.stderr, *group.ci)), strict=True)
    shared = (group.params, group.n, group.method, group.cpu_seconds)
    for i, (name, (value, stderr, low, high)) in enumerate(zip(names, numbers, strict=True)):
        details = group.details | {key: items[i] for key, items in arrays.items()}
        yield Estimate(name, value, stderr, (low, high), group.level, group.interval, [], details, *shared)
