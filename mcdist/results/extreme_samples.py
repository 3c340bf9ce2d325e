"""The numbers of the samples that are worth replaying: the highest, the lowest, and those that failed."""

import math
from typing import Any

from mcdist.errors import InputError, did_you_mean
from mcdist.estimators.extremes import EXTREMES, MAX_FAILED, Extremes, ranked_outputs
from mcdist.stats.summary import merge_all
from mcdist.store.ledger import Point


def _pooled_extremes(point: Point) -> tuple[list[str], Extremes]:
    """The outputs that are ranked at a point, and their extremes over all seeds."""
    if not (evidence := point.evidence()):
        raise InputError("The run has no samples here yet. Resume it first.")
    parts: list[Any] = [run.lanes[0].parts.get(EXTREMES) for run in evidence]
    if None in parts:
        method = evidence[0].plan.method
        why = f'"{method}" does not' if evidence[0].plan.profile.format > 1 else "A run begun by version 1.0 does not"
        raise InputError(f"{why} note which samples were extreme or failed. Run the model afresh, by plain sampling.")
    return ranked_outputs(point.problem, evidence[0].plan.profile), merge_all(parts)


def extremes(point: Point, name: str | None = None) -> dict[str, dict[str, dict[int, float]]]:
    """For the output `name`, or for each that is ranked: its "highest" and its "lowest" samples, by number."""
    names, found = _pooled_extremes(point)
    if name is not None and name not in names:
        raise InputError(f'"{name}" is not ranked, as outputs of one number a sample are. {did_you_mean(name, names)}')
    return {
        output: {
            side: {
                int(number): sign * value + 0.0
                for number, value in zip(found.numbers[place, row], found.values[place, row].tolist(), strict=True)
                if value > -math.inf
            }
            for place, (side, sign) in enumerate((("highest", 1), ("lowest", -1)))
        }
        for row, output in enumerate(names)
        if name in (None, output)
    }


def failed_samples(point: Point) -> list[int]:
    """The numbers of the first `MAX_FAILED` samples that were skipped."""
    if not point.problem.facts.skip_failures:
        return []
    return [int(number) for number in _pooled_extremes(point)[1].failed[:MAX_FAILED]]
