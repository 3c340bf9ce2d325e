"""Pooling the summaries of one or several seeds. Merged runs may differ in chunk size and in format."""

import math
from dataclasses import dataclass
from typing import Any

from mcdist.estimators.columns import Columns
from mcdist.estimators.estimand import Estimand
from mcdist.estimators.plan import Evidence
from mcdist.stats.moments import Indices, Moments
from mcdist.stats.prefixes import Prefixes
from mcdist.stats.summary import merge_all
from mcdist.stats.tails import Tails

RESIDUAL = "residual "  # begins the names of the parts that summarise residuals, not columns


@dataclass(frozen=True)
class Sampled:
    """Columns, or residuals: their moments over single samples and over the independent units, and their tails."""

    samples: Moments
    units: Moments
    tails: Tails


@dataclass(frozen=True)
class Pooled:
    """The totals over all seeds and lanes from which estimates are made.

    `design_weight` is the weight of one sample in the estimate, where a design fixes how many samples fall in each
    region, and else 0.
    """

    columns: Sampled
    residuals: Sampled | None
    design_weight: float = 0.0
    prefixes: Prefixes | None = None
    max_degrees: float = math.inf

    def averaged(self, columns: Columns, estimand: Estimand) -> tuple[Sampled, Indices]:
        """The samples that the estimator averages, and each element's row in them: its residual, or else its column."""
        rows = columns.residual_rows.get(estimand.name)
        if rows is None or self.residuals is None:
            return self.columns, estimand.columns[:, 0]
        return self.residuals, rows


def parts_named(evidence: list[Evidence], name: str) -> list[Any]:
    """Every lane's part of that name; none at all if a run of an earlier format lacks it."""
    lanes = [lane for run in evidence for lane in run.lanes]
    return [lane.parts[name] for lane in lanes] if all(name in lane.parts for lane in lanes) else []


def pool(evidence: list[Evidence]) -> Pooled:
    """Merge the summaries of all seeds and lanes, for a method whose chunks hold independent units."""

    def sampled(prefix: str) -> Sampled | None:
        samples, units, tails = (parts_named(evidence, prefix + name) for name in ("samples", "units", "tails"))
        if not samples:
            return None
        total = merge_all(samples)
        return Sampled(total, merge_all(units) if units else total, merge_all(tails))

    columns = sampled("")
    assert columns is not None
    plans = [run.plan for run in evidence if run.plan.unit > 2]
    heaviest = max((1.0 if plan.factors is None else float(plan.factors.max()) for plan in plans), default=0.0)
    return Pooled(columns, sampled(RESIDUAL), heaviest / max(columns.samples.count, 1))
