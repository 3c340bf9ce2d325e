"""Finding out whether the rows of one call of a vectorised model are independent samples.

Most models draw one entry a row, and one replay of those entries in other rows shows each row to be a function of
its own. Where it does not, the cause may well be harmless: masked draws, rejection and shuffles all move numbers
between rows. So each later test looks for a positive sign of dependence. No clock is involved.
"""

import functools
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import Error
from mcdist.model.calling import Caller, rows_by_name
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import is_sparse, rank_correlations, variance_limit
from mcdist.stats.summary import floor_power
from mcdist.streams.observed import Edit, EditedGenerator, LoggedDraw
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

SHARED = "shared"  # rows share random numbers, so their errors are correlated
BATCH = "batch"  # a row depends on the rest of its chunk, so its law depends on the chunk size

_ROWS, _MANY_ROWS = 64, 512
_NUDGE = 1e-5
_MAX_NUDGED, _REDRAWS = 3, 16
# A change below this share of an output's spread is taken for a solver's tolerance.
_MATERIAL = 0.01
_MAX_OUTPUTS = 32
_MIN_SEED_RANGE = 2**16
_LAG_CALLS, _LAG_ERRORS = 4, 6.0
_SPREAD_ROWS, _SPREAD_CALLS = 16, 256


def row_dependence(caller: Caller, chunk_size: int) -> str | None:
    """SHARED, BATCH, or None if the rows look independent."""
    if not caller.facts.vectorized or caller.facts.kind != "independent" or chunk_size == 1:
        return None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the probe's odd inputs are not the user's concern
        try:
            return _DependenceProbe(caller, max(floor_power(chunk_size), 4)).dependence()
        except Error:
            return None  # it fails on ordinary draws, which the run will report with their chunk


class _LoggedCall(NamedTuple):
    outputs: Array
    log: list[LoggedDraw]


class _DependenceProbe:
    def __init__(self, caller: Caller, chunk_size: int) -> None:
        self._caller, self._chunk_size = caller, chunk_size
        self._n, self._few = min(_ROWS, chunk_size), 4 if chunk_size > 4 else 2
        self._base = self._call(self._n)
        self._log = self._base.log
        # Each draw's one axis that follows n, if it has one. A call of another size settles what is in doubt.
        shapes = (draw.values.shape for draw in self._log)
        self._axes = [shape.index(self._n) if shape.count(self._n) == 1 else None for shape in shapes]

    def dependence(self) -> str | None:
        order = _shuffled(self._n)
        plain = self._log and None not in self._axes and all((draw.pool or 1) % self._n for draw in self._log)
        if plain and self._follows(self._base, self._lopsided(order, self._base)):
            return None
        self._compare_with_a_small_call()
        return self._diagnosis(order)

    def _compare_with_a_small_call(self) -> None:
        log, small = self._log, self._call(self._few).log
        self._counts, self._small_counts = (Counter(draw.site for draw in each) for each in (log, small))
        first = {draw.site: draw for draw in reversed(small)}
        in_step = [draw.site for draw in log] == [draw.site for draw in small]
        self._twins: list[Any] = small if in_step else [first.get(draw.site) for draw in log]
        self._axes = [twin and self._sample_axis(draw, twin) for draw, twin in zip(log, self._twins, strict=True)]

    @functools.cached_property
    def _tested(self) -> Any:
        """The few elements of each output that the statistical tests read."""
        places = list(rows_by_name(self._caller.outputs or ()).values())[:_MAX_OUTPUTS]
        return sorted({place.start + (place.stop - 1 - place.start) * at // 3 for place in places for at in range(4)})

    def _diagnosis(self, order: Any) -> str | None:
        if self._resamples():
            return BATCH
        row_by_row = bool(self._log) and None not in self._axes
        base = self._base if row_by_row else self._tried(self._n, self._levelled)
        copied = base and self._follows(base, self._lopsided(order, base))
        if copied and row_by_row:
            return None
        # Only a statistic of the whole batch changes with the rows that are in it, yet not with their order.
        if base and copied is False and self._follows(base, order):
            return BATCH
        if self._shares_a_draw():
            return SHARED
        places = [at for at in self._nudgeable() if not copied or self._axes[at] is None][:_MAX_NUDGED]
        moved = {at: self._rows_moved(at) for at in places}
        if wide := [at for at, rows in moved.items() if rows > 2]:
            return BATCH if any(map(self._has_one_a_row, wide)) else SHARED
        calls = [self._call(min(_MANY_ROWS, self._chunk_size), stream=1 + at) for at in range(_LAG_CALLS)]
        samples = np.stack([call.outputs[self._tested] for call in calls], axis=1)
        errors = np.max([rank_correlations(output) for output in samples], axis=0)
        if errors[:3].min() > _LAG_ERRORS and all(map(self._has_one_a_row, places)):
            return BATCH  # a time series, which starts afresh in each chunk
        # An output that is nearly always the same gives no test any power, so there the draws must speak.
        if errors.max() > _LAG_ERRORS or (any(map(is_sparse, samples)) and self._has_too_few_numbers(calls)):
            return SHARED
        # Two rows from one number may be independent, as those of the Box-Muller transform are.
        return SHARED if 2 in moved.values() and self._overdispersed() else None

    def _call(self, n: int, edit: Edit | None = None, stream: int = 0) -> _LoggedCall:
        rng = EditedGenerator(edit, stream)
        return _LoggedCall(np.nan_to_num(self._caller(rng, n), neginf=0), rng.log)

    def _tried(self, n: int, edit: Edit) -> _LoggedCall | None:
        try:
            return self._call(n, edit)
        except Error:
            return None  # it may never meet these draws in a run

    def _sample_axis(self, draw: LoggedDraw, twin: LoggedDraw) -> int | None:
        lengths = zip(draw.values.shape, twin.values.shape, strict=False)
        following = [at for at, pair in enumerate(lengths) if pair == (self._n, self._few)]
        return following[0] if len(following) == 1 else None

    def _has_one_a_row(self, at: int) -> bool:
        draw = self._log[at]
        return self._axes[at] is not None or self._counts[draw.site] >= max(self._n, 2 * self._small_counts[draw.site])

    def _resamples(self) -> bool:
        """Whether the rows pick, with repeats, from a pool that grows with n: a bootstrap, or a particle filter."""
        return any(
            axis is not None
            and draw.pool
            and draw.pool * self._few == (twin.pool or 0) * self._n
            and len(np.unique(draw.values.astype(str))) < draw.values.size
            for draw, twin, axis in zip(self._log, self._twins, self._axes, strict=True)
        )

    def _levelled(self, at: int, draw: LoggedDraw) -> Any:
        """Which entry of a masked draw a row gets depends on the other rows, harmlessly. So all are made equal."""
        if at >= len(self._log) or self._axes[at] is not None or draw.site != self._log[at].site:
            return None
        values = self._log[at].values
        return values.flat[0] if values.size and values.dtype == draw.values.dtype and draw.is_entrywise else None

    def _lopsided(self, order: Any, base: _LoggedCall) -> Any:
        """The lower half of the rows, less the extremes, each twice and in `order`. That moves any batch statistic."""
        outputs = base.outputs[self._tested]
        scores = (outputs / _spread(outputs)).sum(axis=0)
        scores[outputs.argmin(axis=1)] = scores[outputs.argmax(axis=1)] = np.inf
        return np.argsort(scores, kind="stable")[order // 2]

    def _follows(self, base: _LoggedCall, rows: Any) -> bool | None:
        """Whether the draws of `rows` give the outputs of `rows`; None if the model then makes other draws."""

        def alike(at: int, draw: LoggedDraw) -> bool:
            if at >= min(len(base.log), len(self._axes)) or draw.site != base.log[at].site:
                return False
            return self._axes[at] is None or draw.values.shape == base.log[at].values.shape

        def replayed(at: int, draw: LoggedDraw) -> Any:
            if not alike(at, draw) or (axis := self._axes[at]) is None:
                return self._levelled(at, draw)
            return base.log[at].values.take(rows, axis) if base.log[at].values.shape[axis] == self._n else None

        call = self._tried(self._n, replayed)
        if call is None or len(call.log) != len(base.log) or not all(map(alike, range(len(call.log)), call.log)):
            return None
        # A replayed draw no longer shows what its parameters were, so those must follow too.
        pairs = [
            (ours, theirs)
            for ours, theirs, axis in zip(call.log, base.log, self._axes, strict=False)
            if axis is not None
        ]
        return not _differs(call.outputs, base.outputs[:, rows], _MATERIAL).any() and all(
            _parameter_follows(now, before, rows)
            for ours, theirs in pairs
            for now, before in zip(ours.parameters, theirs.parameters, strict=False)
        )

    def _shares_a_draw(self) -> bool:
        """Whether the rows depend on a draw that is the same for any n, such as an uncertain parameter."""
        constant = [at for at in range(len(self._log)) if self._is_constant(at)]
        if not constant:
            return False
        shapes = {(self._log[at].site, self._log[at].values.shape) for at in constant}
        lengths = {length for _, shape in shapes for length in shape}
        pickers = (draw for draw, axis in zip(self._log, self._axes, strict=True) if axis is not None)
        if any(draw.pool in lengths and draw.kwargs.get("replace", True) for draw in pickers):
            return True  # the rows pick from a table that each call draws once
        spare = generator(PROBE_SEED, Stage.DEPENDENCE, 1, 1)

        def redrawn(at: int, draw: LoggedDraw) -> Any:
            if (draw.site, draw.values.shape) not in shapes:
                return None
            others = [draw.again(spare) for _ in range(_REDRAWS if draw.values.size < _ROWS else 1)]
            if draw.values.dtype.kind in "iuf":
                return max(others, key=lambda each: np.abs(np.subtract(each, draw.values, dtype=float)).sum())
            return max(others, key=lambda each: np.sum(each != draw.values))

        before, after = self._call(n := min(_MANY_ROWS, self._chunk_size)), self._tried(n, redrawn)
        if after is None:
            return False
        changed = _differs(after.outputs, before.outputs, 1e-6).sum(axis=1) > 1
        if all(self._log[at].values.size < self._n for at in constant):
            seeds = any(
                self._nudged(at) is None for at in constant[:_MAX_NUDGED] if self._log[at].values.dtype == float
            )
            return not seeds and bool(changed.any() or any(map(is_sparse, before.outputs[self._tested])))
        # A long draw may be a stock from which each row takes its own numbers, and then they change altogether.
        related = np.abs(after.outputs - before.outputs).mean(axis=1) < 0.5 * _spread(before.outputs)[:, 0]
        return bool((changed & related).any())

    def _is_constant(self, at: int) -> bool:
        """Whether a draw is made alike whatever n is, and is not plainly a seed."""
        draw, twin = self._log[at], self._twins[at]
        if not (twin and draw.values.size) or self._counts[draw.site] != self._small_counts[draw.site]:
            return False
        alike = draw.values.shape == twin.values.shape and repr((draw.args, draw.kwargs)) == repr(
            (twin.args, twin.kwargs)
        )
        return alike and not (draw.method == "integers" and (draw.pool or 0) >= _MIN_SEED_RANGE)

    def _nudgeable(self) -> list[int]:
        """The first draw of float64 at each site, those that are not one a row first."""
        first = {(draw.site, self._axes[at] is None): at for at, draw in reversed(list(enumerate(self._log)))}
        floats = [at for at in first.values() if self._log[at].values.dtype == float and self._log[at].values.size]
        return sorted((at for at in floats if self._log[at].is_entrywise), key=lambda at: (self._has_one_a_row(at), at))

    def _nudged(self, place: int) -> Array | None:
        """The outputs once one number has moved too little to change a mask; None if it seeds another generator."""

        def nudged(at: int, draw: LoggedDraw) -> Any:
            if at != place or not draw.is_entrywise:
                return None
            values = draw.values.copy()
            values.flat[0] *= 1 - _NUDGE
            return values

        call = self._tried(self._n, nudged)
        return None if call is None or _differs(call.outputs, self._base.outputs, 0.01).any() else call.outputs

    def _rows_moved(self, place: int) -> int:
        """How many rows follow one number smoothly."""
        if (outputs := self._nudged(place)) is None:
            return 0
        before = self._base.outputs
        change = (np.abs(outputs - before) / _spread(before)).max(axis=0)
        return int((_differs(outputs, before, 1e-10).any(axis=0) & (change > 1e-3 * change.max())).sum())

    def _has_too_few_numbers(self, calls: list[_LoggedCall]) -> bool:
        """Whether a draw grows with n yet always falls short of it, as one of size n // 2 does."""
        n, counts = calls[0].outputs.shape[1], Counter(draw.site for draw in calls[0].log)
        shapes = {(draw.site, draw.values.shape) for draw in self._log}
        return any(
            all((each.site, each.values.shape) == (draw.site, draw.values.shape) for each in others)
            and draw.values.size > 1
            and all(length % n for length in draw.values.shape)
            and len(draw.values) < n
            and counts[draw.site] == self._counts[draw.site]
            and ((draw.site, draw.values.shape) not in shapes or n == self._n)
            for draw, *others in zip(*(call.log for call in calls), strict=False)
        )

    def _overdispersed(self) -> bool:
        """Whether the means of small calls vary more than those of independent rows would."""
        n, streams = min(_SPREAD_ROWS, self._chunk_size), range(1 + _LAG_CALLS, 1 + _LAG_CALLS + _SPREAD_CALLS)
        samples = np.stack([self._call(n, stream=stream).outputs[self._tested] for stream in streams], axis=1)
        samples /= np.maximum(np.abs(samples).max(axis=(1, 2), keepdims=True), 1e-300)
        between, total = n * samples.mean(axis=2).var(axis=1, ddof=1), samples.var(axis=(1, 2))
        return bool((between > variance_limit(_SPREAD_CALLS - 1, 1e-5 / len(samples)) * total).any())


@functools.cache
def _shuffled(n: int) -> Any:
    return generator(PROBE_SEED, Stage.DEPENDENCE, 1, 0).permutation(n)


def _parameter_follows(now: Array, before: Array, rows: Any) -> bool:
    if now.shape != before.shape:
        return False
    moved = [before.take(rows, axis) for axis, length in enumerate(before.shape) if length == len(rows)]
    allowed = _MATERIAL / 10 * np.abs(before).max(initial=0)
    return any(not (np.abs(now - each) > allowed).any() for each in (*moved, before))


def _differs(outputs: Array, expected: Array, share: float) -> Any:
    return np.abs(outputs - expected) > share * _spread(expected) + 1e-13 * np.abs(expected)


def _spread(outputs: Array) -> Array:
    """Each output's mean absolute deviation, or its rounding error if that is more."""
    deviation = np.abs(outputs - outputs.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
    return np.maximum(deviation, 1e-10 * np.abs(outputs).max(axis=1, keepdims=True))
