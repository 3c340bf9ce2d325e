"""What a run has counted rather than averaged: the failures that it skipped, and a text output's rarer labels.

Stored format: the parts "failures" and "late labels", which a block has only if it met any.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Evidence
from mcdist.model.calls.indicators import OTHER
from mcdist.stats import intervals
from mcdist.stats.diagnostics import FEW_HITS_EXACT
from mcdist.stats.estimate import Estimate, EstimateWarning
from mcdist.stats.intervals import Confidence
from mcdist.stats.summary import merge_all
from mcdist.stats.tally import Tally

FAILURES, LATE_LABELS = "failures", "late labels"
_MAX_KINDS_NAMED = 5


def _total(evidence: list[Evidence], part: str) -> Tally:
    return merge_all([Tally(), *(lane.parts[part] for run in evidence for lane in run.lanes if part in lane.parts)])


def with_failures(found: list[Estimate], evidence: list[Evidence], finished: int) -> list[Estimate]:
    """Add to each estimate the count of the replications that failed, by kind, and the warning that goes with it."""
    n, tally = sum(run.n for run in evidence), _total(evidence, FAILURES)
    failed, kinds = n - finished, sorted(tally.counts, key=lambda kind: -tally.counts[kind])
    details: dict[str, Any] = {"failed": failed}
    if kinds:
        details["failures"] = {kind: {"count": tally.counts[kind], "first": tally.examples[kind]} for kind in kinds}
    listed = ", ".join(f"{tally.counts[kind]:,} {kind}" for kind in kinds[:_MAX_KINDS_NAMED])
    message = (
        f"{failed:,} of {n:,} replications ({failed / n:.2%}) failed and were left out{listed and f': {listed}'}. This "
        "estimates the mean given success, which is biased if failure depends on the outcome."
    )
    warnings = [EstimateWarning("failed-replications", message, False)] if failed else []
    return [replace(item, warnings=item.warnings + warnings, details=item.details | details) for item in found]


def with_late_labels(
    found: list[Estimate], problem: Problem, evidence: list[Evidence], finished: int, confidence: Confidence
) -> list[Estimate]:
    """Replace each estimate `NAME=(other)` by one for each label that it covers, where their counts allow that."""
    tally = _total(evidence, LATE_LABELS)
    for other in [estimate for estimate in found if estimate.name.endswith(OTHER)]:
        prefix = other.name.removesuffix(OTHER) + "="
        counts = {name: count for name, count in tally.counts.items() if name.startswith(prefix)}
        is_plain_count = problem.definition.counts_labels and other.interval != "student" and not np.ndim(other.value)
        if np.any(other.value) and not (counts and is_plain_count):
            continue
        shared = [warning for warning in other.warnings if warning.code in ("dependent-rows", "chunk-dependent")]
        late = [
            _from_count(replace(other, name=name, warnings=shared), count, finished, confidence)
            for name, count in counts.items()
        ]
        rest = [item for item in found if item.name not in (other.name, f"{other.name}-baseline")]
        places = [i for i, item in enumerate(rest) if item.name.startswith(prefix) and item._primary] or [len(rest)]
        labels = sorted([*rest[places[0] : places[-1] + 1], *late], key=lambda item: item.name)
        found = [*rest[: places[0]], *labels, *rest[places[-1] + 1 :]]
    return found


def _from_count(like: Estimate, hits: int, n: int, confidence: Confidence) -> Estimate:
    """The estimate of a probability from `hits` of n independent samples, with the exact binomial interval."""
    value = hits / n
    low, high = confidence.restrict(*intervals.clopper_pearson(np.array([hits]), n, confidence.tail), 0.0, 1.0)
    warnings, rarer = list(like.warnings), min(hits, n - hits)
    if rarer < FEW_HITS_EXACT:
        warnings.append(EstimateWarning("few-hits", f"Only {rarer} of {n:,} samples differ from the rest. Draw more."))
    stderr, ci = math.sqrt(value * (1 - value) / max(n - 1, 1)), (float(low[0]), float(high[0]))
    return replace(
        like, value=value, stderr=stderr, ci=ci, interval="clopper-pearson", warnings=warnings, _primary=True
    )
