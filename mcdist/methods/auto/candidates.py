"""A method's trial under `auto`, and whether two trials disagree."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.estimators.plan import Plan
from mcdist.methods.rare.fitting.hits import RareEventPilot
from mcdist.methods.trial import Trial
from mcdist.stats.estimate import Estimate, half_width

_MAX_Z_SCORE = 4.5
# Warnings that say only that a trial was short.
SHORT_TRIAL = frozenset({"few-units", "skewed"})


@dataclass(frozen=True)
class Candidate:
    """A method's trial, or the reason that it does not apply."""

    name: str
    trial: Trial | None
    refusal: str = ""
    pilot: RareEventPilot | None = None  # that of a rare-event method
    untried: Plan | None = None  # a proposal's plan, if the budget is better spent on its run than on a trial
    is_unaffordable: bool = False

    @property
    def obstacles(self) -> set[str]:
        """The codes of the warnings that would block a tolerance; "refused" if there was no trial."""
        if self.trial is None:
            return {"refused"}
        warnings = [warning for estimate in self.trial.estimates for warning in estimate.warnings]
        blocking = {warning.code for warning in warnings if warning._blocks_tolerance}
        return blocking | {warning[0] for warning in self.trial.plan.warnings}

    @property
    def trusted(self) -> bool:
        """Whether the trial ran and has no such warning."""
        return not self.obstacles


def disputes(rival: Candidate, winner: Candidate) -> bool:
    """Whether the rival's trial casts doubt on the winner's."""
    if winner.trial is None or not winner.trial.ranges:
        return rival.trusted and disagree(rival, winner)
    # A rival that finds a higher probability than the winner counts, whatever its own warnings are.
    return is_below(winner, rival) or (rival.obstacles <= {"few-units"} and is_below(rival, winner))


def is_below(first: Candidate, second: Candidate) -> bool:
    """Whether one of the first's wide intervals (`Trial.ranges`) lies wholly below the second's."""
    if first.trial is None or second.trial is None:
        return False
    ours, theirs = first.trial.ranges, second.trial.ranges
    shared = [name for name in ours if name in theirs and np.shape(ours[name]) == np.shape(theirs[name])]
    return any(np.any(ours[name][1] < theirs[name][0]) for name in shared)


def disagree(first: Candidate, second: Candidate) -> bool:
    """Whether two candidates' trials differ by more than their errors explain."""
    if first.trial is None or second.trial is None:
        return False
    if first.trial.plan.score or second.trial.plan.score:
        return is_below(first, second) or is_below(second, first)
    others = {estimate.name: estimate for estimate in second.trial.estimates}
    return any(_apart(ours, others[ours.name]) for ours in first.trial.estimates if ours.name in others)


def _apart(first: Estimate, second: Estimate) -> bool:
    """Whether any element of two estimates differs by more than their errors explain."""
    if np.shape(first.value) != np.shape(second.value):
        return False
    # The limit grows with the size of an array, since any of its elements may differ by chance.
    limit = math.sqrt(_MAX_Z_SCORE**2 + 4 * math.log(np.size(first.value)))
    allowed = limit * np.hypot(_error(first), _error(second)) + 1e-12 * np.abs(first.value)
    return bool(np.any(np.abs(first.value - second.value) > allowed))


def _error(estimate: Estimate) -> Any:
    """The larger of the standard error and half the longer side of the 95% interval.

    The standard error alone may be too small, since a design's spread can hide a step.
    """
    return np.fmax(estimate.stderr, half_width(estimate) / 2)
