"""The numbers of the samples that are worth replaying: the highest, the lowest, and those that failed."""

import math
from typing import Any

from mcdist.errors import InputError, did_you_mean
from mcdist.estimators.extremes import EXTREMES, MAX_FAILED, Extremes, ranked_outputs
from mcdist.results.sample import require_replayable
from mcdist.results.view import NO_SAMPLES_YET
from mcdist.stats.summary import merge_all
from mcdist.store.ledger import Point


def _pooled_extremes(point: Point) -> tuple[list[str], Extremes]:
    """The outputs that are ranked at a point, and their extremes over all seeds."""
    require_replayable(point)
    if not (evidence := point.evidence()):
        raise InputError(NO_SAMPLES_YET)
    parts: list[Any] = [run.lanes[0].parts.get(EXTREMES) for run in evidence]
    if None in parts:
        plan = evidence[0].plan
        who = f'The method "{plan.method}"' if plan.profile.format > 1 else "A run begun by version 1.0"
        raise InputError(f'{who} does not record which samples were extreme or failed. A new "plain" run does.')
    return ranked_outputs(point.problem, evidence[0].plan.profile), merge_all(parts)


def extremes(point: Point, name: str | None = None) -> dict[str, dict[str, dict[int, float]]]:
    """For the output `name`, or for each that is ranked: its "highest" and its "lowest" samples, by number."""
    names, found = _pooled_extremes(point)
    if name is not None and name not in names:
        raise InputError(f'"{name}" is not ranked: only scalar outputs are. {did_you_mean(name, names)}')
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
