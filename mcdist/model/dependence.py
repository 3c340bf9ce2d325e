"""Finding out whether the rows of one call of a vectorised model are independent samples.

Most models draw one entry a row, and one replay of those entries in other rows shows each row to be a function of
its own. Where it does not, the cause may well be harmless: masked draws, rejection and shuffles all move numbers
between rows. So each later test looks for positive signs of dependence. No clock is involved.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import Error
from mcdist.model.calling import Caller
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import variance_limit
from mcdist.streams.seeding import PROBE_SEED, Stage, bit_generator, generator

SHARED = "shared"  # rows share random numbers, so their errors are correlated
BATCH = "batch"  # a row depends on the rest of its chunk, so its law depends on the chunk size

_ROWS = 64
_NUDGE = 1e-5
_MOST_SITES = 3
# A change below this share of an output's spread is taken for a solver's tolerance.
_MATERIAL = 0.01
_MOST_OUTPUTS = 16
_LAG_ROWS, _LAG_CALLS, _LAG_ERRORS = 512, 4, 6.0
_SPREAD_ROWS, _SPREAD_CALLS = 16, 256


class _Draw(NamedTuple):
    site: tuple[str, int]  # the method, and the line that called it
    values: Array


class _Logged(np.random.Generator):
    """Logs every draw. `edit(position, draw)` may first give other values for it."""

    def __init__(self, edit: Callable[[int, _Draw], Any] | None) -> None:
        super().__init__(bit_generator(PROBE_SEED, Stage.DEPENDENCE, 0, 0))
        self.plain, self.edit = np.random.Generator(self.bit_generator), edit
        self.log: list[_Draw] = []

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        self.log.append(_Draw(("spawn", 0), np.array(0)))
        return self.plain.spawn(n_children)


def _logging(name: str) -> Callable[..., Any]:
    def method(self: _Logged, *args: Any, **kwargs: Any) -> Any:
        result = getattr(self.plain, name)(*args, **kwargs)
        draw = _Draw((name, sys._getframe(1).f_lineno), np.array(result))
        if self.edit and (values := self.edit(len(self.log), draw)) is not None:
            if isinstance(result, np.ndarray):
                result[...] = values
            else:
                result = type(result)(values)
        self.log.append(draw)
        return result

    return method


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in ("spawn", "bit_generator"):
        setattr(_Logged, _name, _logging(_name))


def row_dependence(caller: Caller, chunk_size: int) -> str | None:
    """SHARED, BATCH, or None if the rows look independent."""
    if not caller.facts.vectorized or caller.facts.kind != "independent" or chunk_size == 1:
        return None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the probe's odd inputs are not the user's concern
        return _Probe(caller, 1 << chunk_size.bit_length() >> 1).dependence()


class _Probe:
    def __init__(self, caller: Caller, chunk_size: int) -> None:
        self._caller, self._chunk_size = caller, max(chunk_size, 4)
        self._n = min(_ROWS, self._chunk_size)
        self._few = 4 if self._n > 4 else 2
        self._outputs, self._log = self._call(self._n)
        self._small_log = self._call(self._few)[1]

    def dependence(self) -> str | None:
        if self._outputs is None:
            return None
        axes = self._sample_axes()
        copied = self._follows(axes, self._with_copies())
        if copied and None not in axes:
            return None
        # Only a statistic of the whole batch changes with the rows that are in it, yet not with their order.
        if copied is False and self._follows(axes, np.arange(self._n)[::-1]):
            return BATCH
        sites = [at for at in self._first_at_each_site() if not copied or axes[at] is None]
        reaches = {at: self._rows_moved(at) for at in sites[:_MOST_SITES]}
        if wide := [at for at, rows in reaches.items() if rows > 2]:
            return BATCH if any(self._numbers_at(at) >= self._n for at in wide) else SHARED
        # Two rows from one number may be independent, as those of the Box-Muller transform are.
        return SHARED if self._correlated() or (2 in reaches.values() and self._overdispersed()) else None

    def _call(self, n: int, edit: Callable[[int, _Draw], Any] | None = None) -> tuple[Array | None, list[_Draw]]:
        rng = _Logged(edit)
        return self._sample(rng, n), rng.log

    def _sample(self, rng: np.random.Generator, n: int) -> Array | None:
        try:
            outputs = self._caller(rng, n)
        except Error:
            return None  # it may never meet these inputs in a run
        return np.nan_to_num(outputs[np.unique(np.linspace(0, len(outputs) - 1, _MOST_OUTPUTS).astype(int))], neginf=0)

    def _sample_axes(self) -> list[int | None]:
        """For each draw, the one axis that follows n, if there is one."""
        small = {draw.site: draw.values.shape for draw in reversed(self._small_log)}
        axes = []
        for draw in self._log:
            pairs = list(zip(draw.values.shape, small.get(draw.site, ()), strict=False))
            following = [at for at, pair in enumerate(pairs) if pair == (self._n, self._few)]
            axes.append(following[0] if len(following) == 1 else None)
        return axes or [None]

    def _with_copies(self) -> Any:
        """Rows of which a quarter are copies of the most extreme one, which moves most statistics of a batch."""
        assert self._outputs is not None
        rows = np.arange(self._n)
        rows[1::4] = np.abs(self._outputs[0] - np.median(self._outputs[0])).argmax()
        return rows

    def _follows(self, axes: list[int | None], rows: Any) -> bool | None:
        """Whether the draws of `rows` give the outputs of `rows`; None if the model then makes other draws."""

        def replayed(position: int, draw: _Draw) -> Any:
            if position >= len(self._log) or not _alike(draw, self._log[position]):
                return None
            axis, values = axes[position], self._log[position].values
            return values.take(rows, axis) if axis is not None else values if values.ndim else None

        outputs, log = self._call(self._n, replayed)
        if outputs is None or len(log) != len(self._log) or not all(map(_alike, log, self._log)):
            return None
        assert self._outputs is not None
        return not (np.abs(outputs - self._outputs[:, rows]) > _MATERIAL * _spread(self._outputs)).any()

    def _first_at_each_site(self) -> list[int]:
        """Draws of floats, those with the fewest numbers first."""
        first = {draw.site: at for at, draw in reversed(list(enumerate(self._log)))}
        floats = [at for at in first.values() if self._log[at].values.dtype.kind == "f" and self._log[at].values.size]
        return sorted(floats, key=lambda at: (self._numbers_at(at), at))

    def _numbers_at(self, position: int) -> int:
        """How many numbers the line of this draw has for the rows: its draws' sizes, or its calls if they follow n."""
        site = self._log[position].site
        calls, fewer = (sum(draw.site == site for draw in log) for log in (self._log, self._small_log))
        shape = self._log[position].values.shape
        return calls if not shape and calls > fewer else self._n if self._n in shape else min(sum(shape), self._n - 1)

    def _rows_moved(self, position: int) -> int:
        """How many rows follow one number smoothly. The nudge is too small to change a mask or a rejection."""

        def nudged(at: int, draw: _Draw) -> Any:
            if at != position or draw.site[0] in ("choice", "permutation", "permuted", "dirichlet"):
                return None
            values = draw.values.copy()
            values.flat[0] *= 1 - _NUDGE
            return values

        outputs = self._call(self._n, nudged)[0]
        if outputs is None or self._outputs is None:
            return 0
        change, spread = np.abs(outputs - self._outputs), _spread(self._outputs)
        if (change > 0.3 * spread).any():
            return 0  # the number seeds another generator
        return int((change > 1e-10 * spread + 1e-13 * np.abs(outputs)).any(axis=0).sum())

    def _correlated(self) -> bool:
        """Whether ranks are correlated at any lag, or between rows that mirror each other."""
        n = min(_LAG_ROWS, self._chunk_size)
        if (samples := self._samples(1, _LAG_CALLS, n)) is None:
            return False
        lags = np.arange(1, n // 2 + 1)
        for output in samples:
            _, inverse, counts = np.unique(output, return_inverse=True, return_counts=True)
            if output.size - counts.max() < 0.1 * output.size:
                continue  # a few coincidences of rare values would look like a correlation
            ranks = (np.cumsum(counts) - counts / 2)[inverse].reshape(output.shape)
            ranks = (ranks - ranks.mean()) / ranks.std()
            sums = np.fft.irfft(np.square(np.abs(np.fft.rfft(ranks, 2 * n))).sum(axis=0))[lags]
            mirrored = (ranks * ranks[:, ::-1]).sum() / np.sqrt(2 * ranks.size)
            if max((sums / np.sqrt(len(ranks) * (n - lags))).max(), mirrored) > _LAG_ERRORS:
                return True
        return False

    def _overdispersed(self) -> bool:
        """Whether the means of small calls vary more than those of independent rows would."""
        n = min(_SPREAD_ROWS, self._chunk_size)
        if (samples := self._samples(2, _SPREAD_CALLS, n)) is None:
            return False
        between, total = n * samples.mean(axis=2).var(axis=1, ddof=1), samples.var(axis=(1, 2))
        return bool((between > variance_limit(_SPREAD_CALLS - 1, 1e-5 / len(samples)) * total).any())

    def _samples(self, lane: int, calls: int, n: int) -> Array | None:
        """(outputs, calls, n), each output on the scale of its largest value."""
        found = [self._sample(generator(PROBE_SEED, Stage.DEPENDENCE, lane, at), n) for at in range(calls)]
        if not (finished := [each for each in found if each is not None]) or len(finished) < calls:
            return None
        samples = np.stack(finished, axis=1)
        return samples / np.maximum(np.abs(samples).max(axis=(1, 2), keepdims=True), 1e-300)


def _alike(first: _Draw, second: _Draw) -> bool:
    return first.site == second.site and first.values.shape == second.values.shape


def _spread(outputs: Array) -> Array:
    """Each output's mean absolute deviation, or its rounding error if that is more."""
    deviation = np.abs(outputs - outputs.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
    return np.maximum(deviation, 1e-10 * np.abs(outputs).max(axis=1, keepdims=True))
