"""The pilot: what each level draws and costs, where the levels become stable, and how to couple them.

It draws from the probes' streams, so that every seed gets the same hierarchy and their runs can merge. A *mesh* here is
any model whose draws do not grow with the level, so that they say nothing of its cost.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.values import describe
from mcdist.errors import InputError
from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import Pilot
from mcdist.methods.multilevel.hierarchy import MIN_DIFFERENCES, Hierarchy
from mcdist.methods.multilevel.options import MAX_LEVELS, LevelOptions, is_size
from mcdist.methods.multilevel.trials import couple, survey
from mcdist.model.calls.faults import ModelFault
from mcdist.model.profile import Profile
from mcdist.model.row_dependence import BATCH
from mcdist.stats.summary import floor_power

MAX_SKIPPED = 10  # the levels that may fail before the first that works
_MAX_DRAWS = 2**20  # of one sample at the finest level
_MAX_GROWTH = 12  # of the draws from one level to the next, which is 8 for a mesh in three dimensions
_TRIAL_ROWS, _TRIAL_REPLICATIONS = 1024, 128


def doubled(value: Any, times: int, factor: float | None = None) -> Any:
    """The parameter some levels finer. Unless `factor` says otherwise, a count doubles and a step size halves."""
    is_count = isinstance(value, int) or (value > 1 and value.is_integer())
    return value * (factor or (2 if is_count else 0.5)) ** times if times else value


def plan_levels(problem: Problem, profile: Profile, options: LevelOptions) -> Pilot[Plan]:
    """Settle the hierarchy at one point."""
    pilot = _LevelPilot(problem, profile, options)
    hierarchy = yield from (pilot.of_listed_levels() if options.levels else pilot.of_doubling_levels())
    size = hierarchy.chunks[0][1] if profile.dependence == BATCH else profile.chunk_size
    return Plan("multilevel", profile, size, lanes=2 * len(hierarchy.values), data=vars(hierarchy), pilot_n=pilot.calls)


class _LevelPilot:
    """The rounds of the pilot. `calls` counts its evaluations."""

    def __init__(self, problem: Problem, profile: Profile, options: LevelOptions) -> None:
        self._problem, self._profile, self._options = problem, profile, options
        self._start = problem.point.get(options.parameter)
        usual = _TRIAL_ROWS if problem.facts.vectorized else _TRIAL_REPLICATIONS
        self._rows = max(floor_power(min(usual, problem.budget / 64)), 4)
        self._is_bypassed = False
        self.calls = 0

    def of_listed_levels(self) -> Pilot[Hierarchy]:
        values = self._options.values_like(self._start)
        first, draws = yield from self._first_that_works(values)
        counts, couplings = [draws] * (first + 1), [""] * (first + 1)
        for level in range(first + 1, len(values)):
            # A level that fails here fails in the run too, which then leaves it out.
            is_last = level == len(values) - 1
            found = yield from self._call(survey, values[level], may_fail=not is_last)
            counts.append(found["draws"] if found else counts[-1])
            pair = values[level - 1 : level + 1]
            found = yield from self._call(couple, pair, self._rows, is_open=False, chooses=True, may_fail=True)
            couplings.append(found["coupling"] if found else "")
        last, costs = len(values) - 1, self._options.costs or counts
        if costs[-1] < costs[first] / (1 if self._options.costs else 3):
            raise InputError(
                f"The last of the levels, {describe({self._options.parameter: values[-1]})}, is the one that is "
                "estimated, yet it costs less than the first. List them from the cheapest on, or declare their costs."
            )
        grows = counts[-1] >= 1.5 * counts[first] > 0
        return self._hierarchy(values, counts, grows, couplings, first=first, last_base=last, may_fail_below=last)

    def of_doubling_levels(self) -> Pilot[Hierarchy]:
        name = self._options.parameter
        if not is_size(self._start):
            raise InputError(
                f'"{name}" is {self._start!r}, which cannot be doubled. Give it a positive number, as in -p {name}=2; '
                "or list its levels, as in --option levels=0,1,2."
            )
        values = [doubled(self._start, level) for level in range(MAX_LEVELS)]
        first_working, draws = yield from self._first_that_works(values[: MAX_SKIPPED + 1])
        counts = yield from self._counts(values[first_working:], draws)
        if first_working == 0 and not any(count > 0.8 * draws or not draws for count in counts[1:]):
            # The parameter may be the other way round; unless the model fails there, or it was only noise.
            others = [doubled(self._start, level, 2 if values[1] < values[0] else 0.5) for level in range(MAX_LEVELS)]
            with contextlib.suppress(ModelFault):
                if (more := (yield from self._counts(others, draws)))[-1] > 3 * draws:
                    values, counts = others, more
        grows, counts = _extrapolated(counts, len(values) - first_working)
        counts = [draws] * first_working + counts
        length = max(sum(count <= _MAX_DRAWS for count in counts), first_working + MIN_DIFFERENCES + 1)
        # Each level that a mesh climbs may cost far more than is assumed, so it climbs few.
        last_base = min(first_working + (10 if grows else 5), length - 1 - MIN_DIFFERENCES)
        may_fail_below = min(first_working + (7 if grows else 2), last_base)
        first, coupling = yield from self._first_stable(values, first_working, last_base, may_fail_below, grows)
        return self._hierarchy(
            values[:length], counts[:length], grows, [coupling] * length, first, last_base, may_fail_below
        )

    def _call(
        self, function: Callable[..., Any], *arguments: Any, may_fail: bool = False, **keywords: Any
    ) -> Pilot[dict[str, Any]]:
        """One round of one call. It gives {} if the model's arithmetic fails, and it `may_fail`."""
        try:
            (found,) = yield [functools.partial(function, self._options.parameter, *arguments, **keywords)]
        except ModelFault as fault:
            if may_fail and fault.is_numerical:
                return {}
            raise
        self.calls += found["calls"]
        self._is_bypassed |= found["bypassed"]
        return dict(found)

    def _first_that_works(self, values: list[Any]) -> Pilot[tuple[int, float]]:
        """The first level at which a small call works, and the draws of one of its samples."""
        for level, value in enumerate(values):
            if found := (yield from self._call(survey, value, may_fail=level < len(values) - 1)):
                return level, found["draws"]
        raise AssertionError("the last level raises if it fails")

    def _counts(self, values: list[Any], first: float) -> Pilot[list[float]]:
        """The draws of a sample at the first few levels. NaN where a level fails."""
        counts = [first]
        for value in values[1 : MIN_DIFFERENCES + 1]:
            counts.append((yield from self._call(survey, value, may_fail=True)).get("draws", math.nan))
            # A count that depends on the data may leap by chance, but is then seldom a whole number.
            if counts[-1] > _MAX_GROWTH * max(counts[-2], 1) and all(count.is_integer() for count in counts):
                raise InputError(
                    f"A sample draws {counts[-1]:,.0f} numbers at {describe({self._options.parameter: value})}, and "
                    f"{counts[-2]:,.0f} a level before, so the parameter cannot go on doubling. If it is an exponent, "
                    "list its levels, as in --option levels=0,1,2,3,4."
                )
        return counts

    def _first_stable(
        self, values: list[Any], start: int, last: int, may_fail_below: int, grows: bool
    ) -> Pilot[tuple[int, str]]:
        """The first level with two stable pairs above it, and the coupling that suits the finer pair."""
        # A mesh may be slow, and has no coupling to choose, so its stability is left to the run itself.
        rows = self._rows if grows else 0
        first = level = start
        while True:
            pair, may_fail = values[level : level + 2], level < may_fail_below
            found = yield from self._call(couple, pair, rows, is_open=True, chooses=level > first, may_fail=may_fail)
            if (not found or found["is_unstable"]) and level < last:
                first = level + 1
            elif level > first:
                return first, found["coupling"]
            level += 1

    def _hierarchy(
        self,
        values: list[Any],
        draws: list[float],
        grows: bool,
        couplings: list[str],
        first: int,
        last_base: int,
        may_fail_below: int,
    ) -> Hierarchy:
        """The result, with its costs and chunk sizes. `grows` says whether the `draws` grow with the level."""
        costs, source = _costs(self._options, values, draws if grows else None)
        chunks = [
            self._chunk(max(count, 1), self._largest_chunk(value, max(count, 1), cost / costs[0], grows), grows)
            for value, count, cost in zip(values, draws, costs, strict=True)
        ]
        return Hierarchy(
            parameter=self._options.parameter,
            values=tuple(values),
            costs=tuple(costs),
            cost_source=source,
            is_open=not self._options.levels,
            first=first,
            last_base=last_base,
            may_fail_below=may_fail_below,
            couplings=tuple(couplings),
            chunks=tuple(chunks),
            bypassed=self._is_bypassed,
        )

    def _largest_chunk(self, value: Any, draws: float, growth: float, grows: bool) -> int:
        """The most rows in a call at a level that costs `growth` times as much as the first."""
        rows: float = self._profile.chunk_size  # whose memory was measured at the first level, or at the last listed
        if grows:  # within the cache if that leaves a loop over the steps enough rows, and always within memory
            rows = max(2**18 / draws, min(1024, 2**22 / draws))
        elif not self._options.levels and growth > 1:  # its memory is unknown, and may be that of a 2-D mesh
            rows = min(max(rows / growth, 32), 2**24 / max(value, 1 / value) ** 2)
        return min(self._profile.chunk_size, floor_power(max(rows, 2)))

    def _chunk(self, draws: float, largest: int, grows: bool) -> tuple[int, int]:
        """The first and the largest chunk of a level."""
        profile, first = self._profile, min(largest, 128 if grows else 32)
        if not self._problem.facts.vectorized:
            first = largest = 1
        elif profile.dependence == BATCH:  # its law depends on the size of a call, which must be one for all levels
            first = largest = (
                profile.chunk_size if self._problem.definition.chunk_size else min(profile.chunk_size, 1024)
            )
        elif profile.dependence:  # a call is one independent unit, so many are needed, and they must be alike
            first = largest = min(largest, max(32, floor_power(4096 / draws)) if grows else 256)
        return first, largest


def _extrapolated(counts: list[float], length: int) -> tuple[bool, list[float]]:
    """Whether the draws grow with the level, and their number at `length` levels, from those at the first few."""
    known = [(level, count) for level, count in enumerate(counts) if not math.isnan(count)]
    (low, fewest), (before, fewer), (high, most) = known[0], known[-min(2, len(known))], known[-1]
    steps = np.diff([count for _, count in known])
    # A count that depends on the data is noisy, so a few more draws show growth only if they double exactly.
    is_exact = len(steps) > 1 and steps[0] > 0 and (steps[1:] == 2 * steps[:-1]).all()
    if not (is_exact or most > fewest * 1.3 ** max(high - low, 1)):
        return False, [most] * length
    is_regular = len(known) == len(counts) > 3 and (steps > 0).all()
    is_regular = is_regular and 2 / 3 < steps[-1] * steps[-3] / steps[-2] ** 2 < 3 / 2
    growth = 2 ** max(round(math.log2(steps[-1] / steps[-2])), 1) if is_regular else 2
    varying = (most - fewer) / (1 - growth ** (before - high)) if is_regular else most
    predicted = (max(most + varying * (float(growth) ** (level - high) - 1), 1.0) for level in range(length))
    return True, [dict(known).get(level, count) if is_regular else count for level, count in enumerate(predicted)]


def _costs(options: LevelOptions, values: list[Any], draws: list[float] | None) -> tuple[list[float], str]:
    """The cost of an evaluation at each level, and its source. `draws` is None if they do not grow."""
    if options.costs:
        return list(options.costs), "declared"
    if options.power is None and draws:
        return [max(count, 1.0) for count in draws], "draws"
    if not all(map(is_size, values)):
        return [10.0**level for level in range(len(values))], "assumed"
    # A step size costs more as it shrinks.
    power = abs(options.power or 1) * (1 if values[-1] > values[0] else -1)
    return [float(value) ** power for value in values], "assumed" if options.power is None else "declared"
