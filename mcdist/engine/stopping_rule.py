"""The stopping rule: whether a tolerance is met, and at which sizes that is tested.

The rule is tested only at fixed sizes, so neither timing nor the number of workers changes where a run stops. The
functions here keep no state; `TrackRunner` (track_runner.py) applies them to one track as follows.

1. Once the pilot has given a plan, `size_limits` gives a floor, which the track must reach in any case, and a cap, set
   by the budget. The first test is at the floor. Each later one is at `next_test_size`, the next chunk count with at
   most `STOP_BITS` significant binary digits, or at the cap.
2. `BlockPlanner` (block_planner.py) hands out blocks that straddle no test size. When all those below the next one are
   in, the track pools exactly that many samples (store/track.py), and methods/estimates.py makes the point's estimates.
3. `check_tolerance` passes if, for every `targeted` estimate, the interval's half-width is at most
   max(atol, rtol · |value|) and no warning blocks the tolerance. The track is then done.
4. Otherwise it projects the size needed, n · (half-width / allowed)^(1 / rate), and the runner lets workers compute
   ahead towards it. Blocks past the size at which the track stops are not pooled.
5. The runner gives up at the cap. If the user set no budget and the decision names an obstacle, such as an rtol on a
   mean of 0, it gives up at the method's default budget. session.py records the reason as the point's shortfall.

A method that sizes its lanes chooses the sizes of the tests itself, from what has been pooled (`next_sized_test`). The
floor is then only the size below which no test passes, and the track gives up at the last test within the cap.

The one exception to fixed sizes is a time budget: when it runs out, the rule is tested on what has been pooled.
"""

import bisect
import functools
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.config.definition import Definition
from mcdist.config.limits import MAX_N
from mcdist.config.target import Target
from mcdist.errors import InputError, did_you_mean
from mcdist.estimators.plan import Plan
from mcdist.methods import METHODS
from mcdist.model.calls.output_faults import Outputs
from mcdist.stats.estimate import Estimate, half_width
from mcdist.stats.summary import cell_size
from mcdist.store.ledger import Point
from mcdist.store.track import Track

STOP_BITS = 5  # significant binary digits of the chunk counts that are tested: steps of 3% to 6%


@dataclass(frozen=True)
class StoppingDecision:
    """The result of one stopping test."""

    met: bool
    needed: float  # the projected size at which every interval is narrow enough
    obstacle: str | None  # why the tolerance looks out of reach


def min_stopping_size(plan: Plan, target: Target) -> int:
    """The size below which the tolerance is not declared met. A smaller `n` or `max_n` lowers it."""
    method = METHODS[plan.method]
    budget = method.round_down(plan, target.max_n or MAX_N)
    return max(method.min_size(plan), min(plan.profile.min_n, target.n or MAX_N, budget))


def next_test_size(track: Track, n: float) -> int:
    """The first size, from n on, at which the rule is tested."""
    chunks = max(1, -(-math.ceil(n) // track.stride))
    return track.method.round_up(track.frozen_plan, _tested_count(chunks) * track.stride)


def _tested_count(chunks: int) -> int:
    """The first count, from this one on, with at most `STOP_BITS` significant binary digits."""
    size = cell_size(chunks, STOP_BITS)
    return -(-chunks // size) * size


def next_sized_test(point: Point, track: Track) -> int:
    """The size of the next test of a track whose method sizes its lanes."""
    others = [other.evidence(other.n) for other in point.tracks if other.n and other is not track]
    needed = track.method.lane_sizes(track.problem, track.evidence(track.n), others)
    size = track.size_with(_chunks_for(track, needed, track.lane_chunks(track.n)))
    assert size > track.n, "a method that sizes its lanes makes one grow"
    return size


def sized_horizon(track: Track, next_test: int, wanted: float, cap: int) -> int:
    """A size of about `wanted` to compute ahead to, in the lanes that grow towards the next test; or that test's."""
    if wanted <= next_test:
        return next_test
    now, planned = track.lane_chunks(track.n), track.lane_chunks(next_test)
    sizes = [track.method.evaluations(track.frozen_plan, *pair) for pair in enumerate(planned)]
    needed = [
        size * wanted / next_test * (after > before) for size, before, after in zip(sizes, now, planned, strict=True)
    ]
    return size if (size := track.size_with(_chunks_for(track, needed, planned))) <= cap else next_test


def _chunks_for(track: Track, needed: list[float], at_least: tuple[int, ...]) -> list[int]:
    """For each lane, the first count of chunks at which a test may fall, and that holds the evaluations it needs."""
    found = []
    for lane, (size, chunks) in enumerate(zip(needed, at_least, strict=True)):
        evaluations = functools.partial(track.method.evaluations, track.frozen_plan, lane)
        if size > evaluations(chunks):
            chunks = _tested_count(bisect.bisect_left(range(math.ceil(size)), size, key=evaluations))
        found.append(chunks)
    return found


def size_limits(track: Track, target: Target, others: int) -> tuple[int, int]:
    """The size that a track must reach whatever the tolerance says, and the largest that the budget allows.

    `others` is the number of samples that the point's other tracks hold, which count towards the target.
    """
    method, plan = track.method, track.frozen_plan
    minimum = min_stopping_size(plan, target) - others
    cap = method.round_down(plan, max((target.max_n or MAX_N) - others, 0))
    cap = max(cap, track.n, 0 if others else method.round_up(plan, 1))
    floor = method.round_up(plan, max((target.n or 0) - others, 0))
    if track.allowance:
        start, share = track.allowance
        # A short chunk at the first test is computed again for the next. Up to that test, nothing is wasted.
        wasted = track.split(floor)[1] * plan.lanes if target.has_tolerance and floor >= minimum > track.n else 0
        affordable = start + share // len(track.problem.variants)
        affordable = max(affordable - wasted, min(affordable, floor))
        cap = min(cap, max(method.round_down(plan, affordable), track.n))
    if target.has_tolerance and max(floor, track.n) < minimum:
        floor = next_test_size(track, minimum)
    return min(max(floor, track.n), cap), cap


def is_constant(estimate: Estimate) -> bool:
    """Whether no element of an estimate has shown any variation."""
    return any(warning.code == "no-variation" and warning._blocks_tolerance for warning in estimate.warnings)


def excused_elements(estimate: Estimate, target: Target) -> Any:
    """Which elements of an array have always been 0 beside others that vary, so that no rtol alone could hold them."""
    is_flat = np.equal(estimate.stderr, 0)
    return is_flat & np.equal(estimate.value, 0) & (not (is_flat.all() or target.outputs or target.atol))


def check_names(target: Target, definition: Definition, outputs: Outputs) -> None:
    """Refuse, before any pilot is paid for, a name in `target.outputs` that these outputs cannot lead to."""

    def stem(name: str) -> str:
        return re.split("[:=]", name.removesuffix("-baseline"))[0]

    own, facts = [name for name, _ in outputs], definition.facts
    quantiles = [f"{name}:{kind}{p!r}" for name in own for p in definition.quantiles for kind in ("q", "es")]
    known = [*own, *facts.ratios, *definition.derived, *["log_normalizer"] * facts.self_normalize, *quantiles]
    stems = set(map(stem, known))
    for name in target.outputs:
        if name not in known and (stem(name) not in stems or re.search(r":(q|es)\d[\d.e-]*$", name)):
            raise _no_such_estimate(name, known)


def _no_such_estimate(name: str, known: list[str]) -> InputError:
    return InputError(f'There is no estimate "{name}" to hold to the tolerance. {did_you_mean(name, known)}')


def targeted(estimates: list[Estimate], target: Target) -> list[Estimate]:
    """The estimates that the tolerance applies to: those that the target names, or else the primary ones.

    An output that has never varied is left out of those unless all are such, since it could only prolong the run.
    """
    names = [estimate.name for estimate in estimates]
    for name in target.outputs:
        # A label may not have been seen yet, and the baseline point has no difference from itself.
        is_label = "=" in name and any(known.startswith(name.partition("=")[0] + "=") for known in names)
        if name not in names and name.removesuffix("-baseline") not in names and not is_label:
            raise _no_such_estimate(name, names)
    if target.outputs:
        return [estimate for estimate in estimates if estimate.name in target.outputs]
    primary = [estimate for estimate in estimates if estimate._primary]
    return [estimate for estimate in primary if not is_constant(estimate)] or primary


def check_tolerance(estimates: list[Estimate], target: Target, rate: float) -> StoppingDecision:
    """Test the targeted estimates against the tolerance, for a method whose error falls as n^-rate."""
    decisions = [_check_estimate(estimate, target, rate) for estimate in targeted(estimates, target)]
    known = {estimate.name for estimate in estimates}
    unseen = (name for name in target.outputs if name.removesuffix("-baseline") not in known)
    decisions += [StoppingDecision(False, math.inf, f'No sample has had the label "{name}".') for name in unseen]
    obstacle = next((decision.obstacle for decision in decisions if decision.obstacle), None)
    if obstacle and not target.outputs and any(decision.met for decision in decisions):
        obstacle += " Or name only the estimates that must meet the tolerance, in --outputs."
    needed = max((decision.needed for decision in decisions), default=0)
    return StoppingDecision(all(decision.met for decision in decisions), needed, obstacle)


def slowest(estimates: list[Estimate], target: Target) -> Estimate | None:
    """The targeted estimate that is furthest from the tolerance; or the first, if there is no tolerance."""

    def distance(estimate: Estimate) -> tuple[bool, float]:
        decision = _check_estimate(estimate, target, 1.0)
        return not decision.met, decision.needed

    found = targeted(estimates, target)
    return max(found if target.has_tolerance else found[:1], key=distance, default=None)


def _check_estimate(estimate: Estimate, target: Target, rate: float) -> StoppingDecision:
    name, size = f'"{estimate.name}"', np.abs(estimate.value)
    with np.errstate(all="ignore"):
        half = half_width(estimate)
        allowed = np.fmax(target.atol or 0.0, (target.rtol or 0.0) * size)
        half = np.where(excused_elements(estimate, target), 0.0, half)
        wide = ~((half <= allowed) & np.isfinite(half))
        growth = float(np.max(np.where(half == 0, 0.0, np.fmin(half / allowed, np.inf))))
    needed = estimate.n * min(growth, 1e100) ** (1 / rate)
    blocking = next((warning for warning in estimate.warnings if warning._blocks_tolerance), None)
    if any(warning._will_clear for warning in estimate.warnings):
        return StoppingDecision(False, min(max(needed, 2 * estimate.n), MAX_N), None)
    obstacle = None
    if blocking:
        obstacle = f"{name} carries the warning {blocking.code}. {blocking.message}"
    elif target.atol is None and np.any(wide & (size <= 4 * estimate.stderr)):
        obstacle = f"{name} cannot be told from 0, and rtol cannot be met for a mean of 0. Give an atol."
    elif np.any(wide & (estimate.details.get("resolution", 0.0) > allowed)):
        obstacle = f"The tolerance on {name} is finer than its sketch resolves. Loosen it."
    elif needed > MAX_N:
        obstacle = f"{name} would need more than {MAX_N:.0e} samples. Loosen the tolerance, or try --method auto."
    return StoppingDecision(not wide.any() and not blocking, needed, obstacle)
