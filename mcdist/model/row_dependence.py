"""Finding out whether the rows of one call of a vectorised model are independent samples.

Most models draw one entry per row. Replaying those entries in other rows then shows that each row depends on its own
entries alone. If that test fails, the cause may well be harmless: masked draws, rejection and shuffles all move numbers
between rows. So each later test looks for a positive sign of dependence. No clock is involved.
"""

import functools
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import Error
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.outputs import rows_by_name
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import is_sparse, rank_correlations, variance_limit
from mcdist.stats.summary import floor_power
from mcdist.streams.observed import Edit, EditedGenerator, LoggedDraw
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

SHARED = "shared"  # rows share random numbers, so their errors are correlated
BATCH = "batch"  # a row depends on the rest of its chunk, so its law depends on the chunk size

_ROWS, _MANY_ROWS = 64, 512
_NUDGE = 1e-5
_MAX_NUDGES, _REDRAWS = 3, 16
# A change below this share of an output's spread is taken for a solver's tolerance.
_MIN_CHANGE = 0.01
_MAX_OUTPUTS = 32
_MIN_SEED_RANGE = 2**16
_LAG_CALLS, _MAX_LAG_Z = 4, 6.0
_SPREAD_ROWS, _SPREAD_CALLS = 16, 256


def row_dependence(caller: Caller, chunk_size: int) -> str | None:
    """Classify the dependence between the rows of a chunk: SHARED, BATCH, or None if they look independent."""
    if not caller.facts.vectorized or caller.facts.kind != "independent" or chunk_size == 1:
        return None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the probe's odd inputs are not the user's concern
        try:
            size = floor_power(min(chunk_size, caller.experiment.setup.probe_rows))
            return _DependenceProbe(caller, max(size, 4)).dependence()
        except Error:
            return None  # it fails on ordinary draws, which the run will report with their chunk


class _LoggedCall(NamedTuple):
    """The output matrix of one call of the model, and the draws that it made."""

    outputs: Array
    log: list[LoggedDraw]


class _DependenceProbe:
    """Tests for dependence between rows by calling the model with edited draws.

    An `index` is a draw's position in the log of the base call, and a draw's `site` is where in the code it is made.
    `_axes` holds each draw's sample axis, the only one whose length follows n, or None if it has none.
    """

    def __init__(self, caller: Caller, chunk_size: int) -> None:
        self._caller, self._chunk_size = caller, chunk_size
        self._n, self._small_n = min(_ROWS, chunk_size), 4 if chunk_size > 4 else 2
        self._base = self._call(self._n)
        self._log = self._base.log
        shapes = (draw.values.shape for draw in self._log)
        self._axes = [shape.index(self._n) if shape.count(self._n) == 1 else None for shape in shapes]

    def dependence(self) -> str | None:
        """Try the quick test of replaying draws in other rows, and only if that fails the full diagnosis."""
        order = _shuffled(self._n)
        plain = self._log and None not in self._axes and all((draw.pool or 1) % self._n for draw in self._log)
        if plain and self._follows(self._base, self._skewed_rows(order, self._base)):
            return None
        self._compare_with_a_small_call()
        return self._diagnose(order)

    def _compare_with_a_small_call(self) -> None:
        """Pair each draw with its twin, the same draw in a smaller call, which settles its sample axis."""
        log, small = self._log, self._call(self._small_n).log
        self._counts, self._small_counts = (Counter(draw.site for draw in draws) for draws in (log, small))
        first = {draw.site: draw for draw in reversed(small)}
        in_step = [draw.site for draw in log] == [draw.site for draw in small]
        self._twins: list[Any] = small if in_step else [first.get(draw.site) for draw in log]
        self._axes = [twin and self._sample_axis(draw, twin) for draw, twin in zip(log, self._twins, strict=True)]

    @functools.cached_property
    def _tested(self) -> Any:
        """The few elements of each output that the statistical tests read."""
        slices = list(rows_by_name(self._caller.outputs or ()).values())[:_MAX_OUTPUTS]
        return sorted({rows.start + (rows.stop - 1 - rows.start) * i // 3 for rows in slices for i in range(4)})

    def _diagnose(self, order: Any) -> str | None:
        """Look for each positive sign of dependence in turn. `order` is a permutation of the rows."""
        if self._resamples():
            return BATCH
        row_by_row = bool(self._log) and None not in self._axes
        base = self._base if row_by_row else self._try_call(self._n, self._equalised)
        copied = base and self._follows(base, self._skewed_rows(order, base))
        if copied and row_by_row:
            return None
        # Only a statistic of the whole batch changes with the rows that are in it, yet not with their order.
        if base and copied is False and self._follows(base, order):
            return BATCH
        if self._shares_a_draw():
            return SHARED
        nudged = [i for i in self._nudgeable() if not copied or self._axes[i] is None][:_MAX_NUDGES]
        moved = {i: self._rows_moved(i) for i in nudged}
        if wide := [i for i, rows in moved.items() if rows > 2]:
            return BATCH if any(map(self._is_per_row, wide)) else SHARED
        calls = [self._call(min(_MANY_ROWS, self._chunk_size), stream=1 + i) for i in range(_LAG_CALLS)]
        samples = np.stack([call.outputs[self._tested] for call in calls], axis=1)
        errors = np.max([rank_correlations(output) for output in samples], axis=0)
        if errors[:3].min() > _MAX_LAG_Z and all(map(self._is_per_row, nudged)):
            return BATCH  # a time series, which starts afresh in each chunk
        # No test has power on an output that is nearly constant, so in that case judge by the sizes of the draws.
        if errors.max() > _MAX_LAG_Z or (any(map(is_sparse, samples)) and self._has_too_few_numbers(calls)):
            return SHARED
        # Two rows from one number may be independent, as those of the Box-Muller transform are.
        return SHARED if 2 in moved.values() and self._overdispersed() else None

    def _call(self, n: int, edit: Edit | None = None, stream: int = 0) -> _LoggedCall:
        rng = EditedGenerator(edit, stream)
        return _LoggedCall(np.nan_to_num(self._caller.repeatable(self._caller(rng, n)), neginf=0), rng.log)

    def _try_call(self, n: int, edit: Edit) -> _LoggedCall | None:
        try:
            return self._call(n, edit)
        except Error:
            return None  # the model may never meet these edited draws in a run

    def _sample_axis(self, draw: LoggedDraw, twin: LoggedDraw) -> int | None:
        lengths = zip(draw.values.shape, twin.values.shape, strict=False)
        following = [axis for axis, pair in enumerate(lengths) if pair == (self._n, self._small_n)]
        return following[0] if len(following) == 1 else None

    def _is_per_row(self, index: int) -> bool:
        """Whether a draw has an entry for each row, or is repeated for each row by a loop."""
        site = self._log[index].site
        return self._axes[index] is not None or self._counts[site] >= max(self._n, 2 * self._small_counts[site])

    def _resamples(self) -> bool:
        """Whether the rows pick, with repeats, from a pool that grows with n: a bootstrap, or a particle filter."""
        return any(
            axis is not None
            and draw.pool
            and draw.pool * self._small_n == (twin.pool or 0) * self._n
            and len(np.unique(draw.values.astype(str))) < draw.values.size
            for draw, twin, axis in zip(self._log, self._twins, self._axes, strict=True)
        )

    def _equalised(self, index: int, draw: LoggedDraw) -> Any:
        """An edit that sets all the entries of a draw without a sample axis to one value.

        Which entry of a masked draw a row gets depends on the other rows. That is harmless, and equal entries hide it.
        """
        if index >= len(self._log) or self._axes[index] is not None or draw.site != self._log[index].site:
            return None
        values = self._log[index].values
        return values.flat[0] if values.size and values.dtype == draw.values.dtype and draw.is_entrywise else None

    def _skewed_rows(self, order: Any, base: _LoggedCall) -> Any:
        """Row indices for a replay that shifts any statistic of the whole batch.

        They are the lower-scoring half, without each output's extremes, each used twice and shuffled by `order`.
        """
        outputs = base.outputs[self._tested]
        scores = (outputs / _spread(outputs)).sum(axis=0)
        scores[outputs.argmin(axis=1)] = scores[outputs.argmax(axis=1)] = np.inf
        return np.argsort(scores, kind="stable")[order // 2]

    def _follows(self, base: _LoggedCall, rows: Any) -> bool | None:
        """Whether the draws of `rows` give the outputs of `rows`; None if the model then makes other draws."""

        def alike(index: int, draw: LoggedDraw) -> bool:
            if index >= min(len(base.log), len(self._axes)) or draw.site != base.log[index].site:
                return False
            return self._axes[index] is None or draw.values.shape == base.log[index].values.shape

        def replayed(index: int, draw: LoggedDraw) -> Any:
            if not alike(index, draw) or (axis := self._axes[index]) is None:
                return self._equalised(index, draw)
            return base.log[index].values.take(rows, axis) if base.log[index].values.shape[axis] == self._n else None

        call = self._try_call(self._n, replayed)
        if call is None or len(call.log) != len(base.log) or not all(map(alike, range(len(call.log)), call.log)):
            return None
        # A replayed draw no longer shows what its parameters were, so those must follow too.
        return not _differs(call.outputs, base.outputs[:, rows], _MIN_CHANGE).any() and all(
            _parameter_follows(now, before, rows)
            for ours, theirs, axis in zip(call.log, base.log, self._axes, strict=False)
            if axis is not None
            for now, before in zip(ours.parameters, theirs.parameters, strict=False)
        )

    def _shares_a_draw(self) -> bool:
        """Whether the rows depend on a draw that is the same for any n, such as an uncertain parameter."""
        constant = [i for i in range(len(self._log)) if self._is_constant(i)]
        if not constant:
            return False
        shapes = {(self._log[i].site, self._log[i].values.shape) for i in constant}
        lengths = {length for _, shape in shapes for length in shape}
        pickers = (draw for draw, axis in zip(self._log, self._axes, strict=True) if axis is not None)
        if any(draw.pool in lengths and draw.kwargs.get("replace", True) for draw in pickers):
            return True  # the rows pick from a table that each call draws once
        spare = generator(PROBE_SEED, Stage.DEPENDENCE, 1, 1)

        def redrawn(index: int, draw: LoggedDraw) -> Any:
            if (draw.site, draw.values.shape) not in shapes:
                return None
            others = [draw.again(spare) for _ in range(_REDRAWS if draw.values.size < _ROWS else 1)]
            if draw.values.dtype.kind in "iuf":
                return max(others, key=lambda other: np.abs(np.subtract(other, draw.values, dtype=float)).sum())
            return max(others, key=lambda other: np.sum(other != draw.values))

        before, after = self._call(n := min(_MANY_ROWS, self._chunk_size)), self._try_call(n, redrawn)
        if after is None:
            return False
        changed = _differs(after.outputs, before.outputs, 1e-6).sum(axis=1) > 1
        if all(self._log[i].values.size < self._n for i in constant):
            seeds = any(self._nudged(i) is None for i in constant[:_MAX_NUDGES] if self._log[i].values.dtype == float)
            return not seeds and bool(changed.any() or any(map(is_sparse, before.outputs[self._tested])))
        # A long draw may be a stock from which each row takes its own numbers, and then they change altogether.
        related = np.abs(after.outputs - before.outputs).mean(axis=1) < 0.5 * _spread(before.outputs)[:, 0]
        return bool((changed & related).any())

    def _is_constant(self, index: int) -> bool:
        """Whether a draw is made alike whatever n is, and is not plainly a seed."""
        draw, twin = self._log[index], self._twins[index]
        if not (twin and draw.values.size) or self._counts[draw.site] != self._small_counts[draw.site]:
            return False
        if draw.values.shape != twin.values.shape or repr((draw.args, draw.kwargs)) != repr((twin.args, twin.kwargs)):
            return False
        return not (draw.method == "integers" and (draw.pool or 0) >= _MIN_SEED_RANGE)

    def _nudgeable(self) -> list[int]:
        """The index of the first entrywise float64 draw at each site. Those that are not per row come first."""
        first = {(draw.site, self._axes[i] is None): i for i, draw in reversed(list(enumerate(self._log)))}
        floats = [i for i in first.values() if self._log[i].values.dtype == float and self._log[i].values.size]
        return sorted((i for i in floats if self._log[i].is_entrywise), key=lambda i: (self._is_per_row(i), i))

    def _nudged(self, target: int) -> Array | None:
        """The outputs after one number of draw `target` is moved too little to change a mask.

        None if the outputs jump, as they do when that number seeds another generator.
        """

        def nudged(index: int, draw: LoggedDraw) -> Any:
            if index != target or not draw.is_entrywise:
                return None
            values = draw.values.copy()
            values.flat[0] *= 1 - _NUDGE
            return values

        call = self._try_call(self._n, nudged)
        return None if call is None or _differs(call.outputs, self._base.outputs, 0.01).any() else call.outputs

    def _rows_moved(self, target: int) -> int:
        """The number of rows that change smoothly when one number of draw `target` is nudged."""
        if (outputs := self._nudged(target)) is None:
            return 0
        before = self._base.outputs
        change = (np.abs(outputs - before) / _spread(before)).max(axis=0)
        return int((_differs(outputs, before, 1e-10).any(axis=0) & (change > 1e-3 * change.max())).sum())

    def _has_too_few_numbers(self, calls: list[_LoggedCall]) -> bool:
        """Whether a draw grows with n yet always falls short of it, as one of size n // 2 does."""
        n, counts = calls[0].outputs.shape[1], Counter(draw.site for draw in calls[0].log)
        shapes = {(draw.site, draw.values.shape) for draw in self._log}
        return any(
            all((other.site, other.values.shape) == (draw.site, draw.values.shape) for other in others)
            and draw.values.size > 1
            and all(length % n for length in draw.values.shape)
            and len(draw.values) < n
            and counts[draw.site] == self._counts[draw.site]
            and ((draw.site, draw.values.shape) not in shapes or n == self._n)
            for draw, *others in zip(*(call.log for call in calls), strict=False)
        )

    def _overdispersed(self) -> bool:
        """Whether the means of small calls vary more than those of independent rows would."""
        if self._caller.experiment.setup.probe_rows < _SPREAD_CALLS:
            return False  # the test would take much of the budget; the run still compares its chunks' means
        n, streams = min(_SPREAD_ROWS, self._chunk_size), range(1 + _LAG_CALLS, 1 + _LAG_CALLS + _SPREAD_CALLS)
        samples = np.stack([self._call(n, stream=stream).outputs[self._tested] for stream in streams], axis=1)
        samples /= np.maximum(np.abs(samples).max(axis=(1, 2), keepdims=True), 1e-300)
        between, total = n * samples.mean(axis=2).var(axis=1, ddof=1), samples.var(axis=(1, 2))
        return bool((between > variance_limit(_SPREAD_CALLS - 1, 1e-5 / len(samples)) * total).any())


@functools.cache
def _shuffled(n: int) -> Any:
    return generator(PROBE_SEED, Stage.DEPENDENCE, 1, 0).permutation(n)


def _parameter_follows(now: Array, before: Array, rows: Any) -> bool:
    """Whether a draw's parameter is unchanged, or is the earlier one taken at `rows` along some axis."""
    if now.shape != before.shape:
        return False
    moved = [before.take(rows, axis) for axis, length in enumerate(before.shape) if length == len(rows)]
    allowed = _MIN_CHANGE / 10 * np.abs(before).max(initial=0)
    return any(not (np.abs(now - expected) > allowed).any() for expected in (*moved, before))


def _differs(outputs: Array, expected: Array, share: float) -> Any:
    """Where the outputs differ from those expected by more than `share` of their spread, rounding aside."""
    return np.abs(outputs - expected) > share * _spread(expected) + 1e-13 * np.abs(expected)


def _spread(outputs: Array) -> Array:
    """Each output's mean absolute deviation, or its rounding error if that is more."""
    deviation = np.abs(outputs - outputs.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
    return np.maximum(deviation, 1e-10 * np.abs(outputs).max(axis=1, keepdims=True))
