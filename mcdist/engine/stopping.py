"""The stopping rule. It is tested only at fixed sizes, so neither timing nor workers move where it stops."""

import math
from dataclasses import dataclass

import numpy as np

from mcdist.errors import InputError, did_you_mean
from mcdist.methods import METHODS
from mcdist.methods.plan import Plan
from mcdist.model.limits import MAX_N
from mcdist.model.target import Target
from mcdist.stats.estimate import Estimate
from mcdist.store.track import Track, cell_size

# Chunk counts with this many significant binary digits are looked at: steps of 3% to 6%.
STOP_BITS = 5


@dataclass(frozen=True)
class Verdict:
    met: bool
    needed: float  # the projected size at which every interval is narrow enough
    obstacle: str | None  # why the tolerance looks out of reach


def least_size(plan: Plan, target: Target) -> int:
    """The size below which the tolerance is not declared met. A smaller `n` or `max_n` lowers it."""
    method = METHODS[plan.method]
    budget = method.round_down(plan, target.max_n or MAX_N)
    return max(method.least(plan), min(plan.profile.least_n, target.n or MAX_N, budget))


def stop_from(track: Track, n: float) -> int:
    """The first size, from n on, at which the rule is tested."""
    chunks = max(1, -(-math.ceil(n) // track.stride))
    size = cell_size(chunks, STOP_BITS)
    return track.method.round_up(track.frozen_plan, -(-chunks // size) * size * track.stride)


def targeted(estimates: list[Estimate], target: Target) -> list[Estimate]:
    names = [each.name for each in estimates]
    for name in target.outputs:
        # The baseline point has no difference from itself.
        if name not in names and name.removesuffix("-baseline") not in names:
            raise InputError(f'There is no estimate "{name}" to hold to the tolerance. {did_you_mean(name, names)}')
    return [each for each in estimates if (each.name in target.outputs if target.outputs else each._primary)]


def judge(estimates: list[Estimate], target: Target, rate: float) -> Verdict:
    """Whether the tolerance is met, for a method whose error falls as n^-rate."""
    verdicts = [_judge_one(each, target, rate) for each in targeted(estimates, target)]
    obstacle = next((each.obstacle for each in verdicts if each.obstacle), None)
    return Verdict(all(each.met for each in verdicts), max((each.needed for each in verdicts), default=0), obstacle)


def _judge_one(estimate: Estimate, target: Target, rate: float) -> Verdict:
    name, size = f'"{estimate.name}"', np.abs(estimate.value)
    with np.errstate(all="ignore"):
        half = np.maximum(estimate.ci[1] - estimate.value, estimate.value - estimate.ci[0])
        allowed = np.fmax(target.atol or 0.0, (target.rtol or 0.0) * size)
        wide = ~((half <= allowed) & np.isfinite(half))
        growth = float(np.max(np.where(half == 0, 0.0, np.fmin(half / allowed, np.inf))))
    needed = estimate.n * min(growth, 1e100) ** (1 / rate)
    blocking = next((warning for warning in estimate.warnings if warning._blocks), None)
    obstacle = None
    if blocking:
        obstacle = f"{name} carries the warning {blocking.code}. {blocking.message}"
    elif target.atol is None and np.any(wide & (size <= 4 * estimate.stderr)):
        obstacle = f"{name} cannot be told from 0, and rtol cannot be met for a mean of 0. Give an atol."
    elif np.any(wide & (estimate.details.get("resolution", 0.0) > allowed)):
        obstacle = f"The tolerance on {name} is finer than its sketch resolves. Loosen it."
    elif needed > MAX_N:
        obstacle = f"{name} would need more than {MAX_N:.0e} samples. Loosen the tolerance, or try --method auto."
    return Verdict(not wide.any() and not blocking, needed, obstacle)
