"""The samples that a run keeps: from its tracks to the arrays of the group "samples", and back.

A block's rows wait in its track until they are written to the arrays. Meanwhile they are entries of the ledger like any
other, so a commit loses none. Rows are written before the commit that pools their block, with one exception. A run's
short last chunk has other samples than the chunk that replaces it, so those wait until a commit has replaced it.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from mcdist.config.values import swept_cells
from mcdist.errors import StoreError
from mcdist.invocation import worded
from mcdist.methods.chunks import Block
from mcdist.methods.samples import kept_columns, kept_width
from mcdist.model.calls.indicators import DEFINED
from mcdist.model.calls.labels import shown
from mcdist.model.calls.rows import Column, Rows
from mcdist.portability import shell_word
from mcdist.stats.summary import floor_power
from mcdist.store.backends.base import Backend, in_parallel
from mcdist.store.datasets import Dataset, GroupWriter, Variable
from mcdist.store.ledger import Ledger
from mcdist.store.sample_arrays import POINT, SAMPLES, DamagedTile, Piece, SampleArray
from mcdist.store.track import Track

LOST_SAMPLES = "some kept samples are lost"  # an entry of `Ledger.damage`
MAX_WAITING_VALUES = 2**21  # in the tracks; beyond it, their writing begins at once
_MIN_TILE_VALUES, _USUAL_TILE_VALUES, _MAX_TILE_VALUES, _MAX_TILE_TEXTS = 2**12, 2**16, 2**19, 2**14
_FEW_POINTS, _MAX_TILE_POINTS = 64, 16


class _Arrays:
    """The arrays of a store, if there is one, each looked up once."""

    def __init__(self, backend: Backend | None) -> None:
        self._backend = backend
        self._found: dict[tuple[str, int, bool], SampleArray] = {}

    def get(self, name: str, column: Column) -> SampleArray:
        """An output's array. Raises `DamagedTile` if it has none."""
        if (key := (name, len(column.shape), column.is_text)) not in self._found:
            found = self._backend and SampleArray.find(self._backend, name, column)
            if not isinstance(found, SampleArray):
                raise DamagedTile
            self._found[key] = found
        return self._found[key]

    def prepare(self, name: str, column: Column, tile: tuple[int, int], is_sweep: bool) -> None:
        """See that an output has an array, with an axis for the points of a sweep. A new one gets this `tile`."""
        if (key := (name, len(column.shape), column.is_text)) not in self._found and self._backend:
            found = SampleArray.find(self._backend, name, column)
            if isinstance(found, str):
                found = SampleArray.create(self._backend, found, name, column, tile, is_sweep)
            self._found[key] = found.with_points() if is_sweep and not found.has_points else found


def _keeping_tracks(ledger: Ledger) -> Iterator[tuple[int, Track, int, int]]:
    """Each track that keeps samples, after its point's index; then its first sample's number, and its limit."""
    for index, point in enumerate(ledger.points if ledger.record.definition.keep else ()):
        for track in point.tracks:
            if track.plan and (limit := point.keep_limit(track)):
                yield index, track, point.offset(track), limit


class SampleWriter:
    """Moves a ledger's waiting rows to the arrays. It is used under the lease, from one thread."""

    def __init__(self, backend: Backend, ledger: Ledger) -> None:
        self._backend, self._ledger = backend, ledger
        self._arrays, self._group = _Arrays(backend), GroupWriter(backend, SAMPLES)
        self._columns: dict[Track, dict[str, Column]] = {}
        self._committed: dict[Track, int] = {}
        self._writing: tuple[Future[list[None]], list[tuple[Track, Block]]] | None = None
        self.note_commit()

    @property
    def documents(self) -> dict[str, dict]:
        """The metadata that was last published, by path."""
        return self._group.documents

    def note_commit(self) -> None:
        """Note the sizes that the store now holds."""
        self._committed = {track: track.full_size for _, track, _, _ in _keeping_tracks(self._ledger)}

    def write(self, fence: Callable[[], None]) -> None:
        """Write the rows that are pooled; and, if many are waiting, those that soon will be.

        `fence` is called first, and must raise if the store has become another driver's.
        """
        self.begin(fence)
        self.finish()

    def begin(self, fence: Callable[[], None]) -> None:
        """Do what `write` does, in other threads, after any earlier rows. They stay in their tracks until `finish`."""
        self.finish()
        tracks = [found for found in _keeping_tracks(self._ledger) if found[1].rows]
        is_full = sum(rows.size for _, track, _, _ in tracks for rows in track.rows.values()) >= MAX_WAITING_VALUES
        ready = [
            (found, block) for found in tracks for block in found[1].rows if self._is_ready(found[1], block, is_full)
        ]
        if not ready:
            return
        fence()
        self._open_arrays()
        pieces = defaultdict(list)
        for (index, track, offset, limit), block in ready:
            start = block.start * track.frozen_plan.chunk_size
            for name, column in self._columns[track].items():
                values = track.rows[block].column(name)[: max(limit - start, 0)]
                pieces[self._arrays.get(name, column)].append(Piece(index, offset + start, values))
        tiles = [(array, *tile) for array, found in pieces.items() for tile in array.by_tile(found).items()]
        thread = ThreadPoolExecutor(1, "mcdist-samples")
        written = thread.submit(in_parallel, lambda job: job[0].write(*job[1:]), tiles, self._backend.writers)
        self._writing = written, [(track, block) for (_, track, _, _), block in ready]
        thread.shutdown(wait=False)

    def finish(self) -> None:
        """Wait for the rows that are being written, and drop them from their tracks. If that failed, they stay."""
        if self._writing:
            written, blocks = self._writing
            error = written.exception()
            self._writing = None  # only now, since the wait can be interrupted
            if error:
                raise error
            for track, block in blocks:
                track.rows.pop(block, None)

    def _is_ready(self, track: Track, block: Block, is_full: bool) -> bool:
        """Whether a block's rows are to be written now. They must not cover a short chunk or a plan in use."""
        if track.is_rewritten:
            return False
        for chunks, short in map(track.split, (track.n, self._committed.get(track, 0))):
            if short and block.start <= chunks < block.start + block.chunks and block.short != short:
                return False
        return track.pools(block) or (is_full and not block.short and track.pools(block, track.sure_to_reach))

    def _open_arrays(self) -> None:
        """Find or make the arrays of every track that has a plan."""
        for _, track, _, _ in _keeping_tracks(self._ledger):
            if track not in self._columns or track.is_rewritten:
                for name, column in (columns := kept_columns(track.problem, track.frozen_plan)).items():
                    self._arrays.prepare(name, column, self._tile(track, column), len(self._ledger.points) > 1)
                self._columns[track] = columns

    def _tile(self, track: Track, column: Column) -> tuple[int, int]:
        """Choose the points and the samples in a tile.

        A tile that is written in parts is rewritten each time, so it should be no more than what waits between writes.
        Within that it is large, even for a small run, which may be refined; but a large sweep's points share tiles.
        """
        record, size = self._ledger.record, math.prod(column.shape)
        is_large, width = len(record.points) > _FEW_POINTS, kept_width(track.problem, track.frozen_plan)
        least = (_MIN_TILE_VALUES if is_large else _USUAL_TILE_VALUES) / size
        most = max(MAX_WAITING_VALUES / width, _MIN_TILE_VALUES / size)
        most = min(most, (_MAX_TILE_TEXTS if column.is_text else _MAX_TILE_VALUES) / size)
        expected = min(record.target.n or 2 * least, record.definition.keep)
        samples = floor_power(min(max(2 * expected - 1, least), most))
        return min(floor_power(_USUAL_TILE_VALUES / (samples * size)), _MAX_TILE_POINTS) if is_large else 1, samples

    def publish(self) -> None:
        """Store the shapes and the labels with which other programs see the arrays."""
        self._open_arrays()
        if not self._columns:
            return
        ledger, shapes, labels = self._ledger, dict[SampleArray, tuple[int, ...]](), defaultdict(list)
        for track, columns in self._columns.items():
            for name, column in columns.items():
                array = self._arrays.get(name, column)
                shapes[array] = tuple(map(max, column.shape, shapes.get(array, column.shape)))
                labels[array].append(shown(track.frozen_plan.profile.labels, name, column.shape))
        leading = [len(ledger.points)] * (len(ledger.points) > 1) + [max(point.kept for point in ledger.points)]
        large = {array.node: array.document | {"shape": [*leading, *shape]} for array, shape in shapes.items()}
        coordinates = {
            name: Variable((POINT,), np.array(cells)) for name, cells in swept_cells(ledger.record.points).items()
        }
        coordinates = coordinates if len(ledger.points) > 1 else {}
        for array, (first, *others) in labels.items():
            if first and others.count(first) == len(others):
                axes = array.document["dimension_names"][len(leading) :]
                coordinates |= {
                    axis: Variable((axis,), np.array(texts)) for axis, texts in zip(axes, first, strict=True)
                }
        self._group.write(Dataset({}, coordinates, {"experiment": ledger.record.definition.name}), large)


class SampleReader:
    """Reads the samples that a ledger keeps, from its tracks and from `backend`, if the run has a store."""

    def __init__(self, ledger: Ledger, backend: Backend | None) -> None:
        self._ledger, self._name = ledger, backend.name if backend else ""
        self._arrays = _Arrays(backend)

    def batches(self, index: int, max_values: float = math.inf) -> Iterator[dict[str, np.ndarray]]:
        """A point's kept samples in order, by output, in batches of about `max_values`."""
        for track in (point := self._ledger.points[index]).tracks:
            yield from (arrays for _, arrays in self.blocks(index, track, max_values, point.keep_limit(track)))

    def blocks(
        self, index: int, track: Track, max_values: float, limit: int
    ) -> Iterator[tuple[Block, dict[str, np.ndarray]]]:
        """A track's first `limit` samples, as runs of whole chunks, and then any short one."""
        if not (count := min(track.n, limit)):
            return
        size, (chunks, short) = track.frozen_plan.chunk_size, track.split(track.n)
        step = int(min(max(max_values / (size * kept_width(track.problem, track.frozen_plan)), 1), max(chunks, 1)))
        blocks = [
            Block(0, start, min(step, chunks - start)) for start in range(0, min(chunks, -(-count // size)), step)
        ]
        for block in blocks + [Block(0, chunks, 1, short)] * (count > chunks * size):
            start = block.start * size
            yield block, self._read(index, track, start, min(start + block.chunks * size, count))

    def _read(self, index: int, track: Track, start: int, stop: int) -> dict[str, np.ndarray]:
        """Samples `start` to `stop` of a track. Raises StoreError if any is lost."""
        columns, offset = kept_columns(track.problem, track.frozen_plan), self._ledger.points[index].offset(track)
        parts: dict[str, list[np.ndarray]] = {name: [] for name in columns}
        try:
            for (first, last, rows), name in itertools.product(_sources(track, start, stop), columns):
                numbers = range(offset + first, offset + last)
                parts[name].append(
                    rows.column(name) if rows else self._stored(track, name, columns[name], index, numbers)
                )
        except DamagedTile:
            advice = worded(f"To recompute them: mcdist resume {shell_word(self._name)}")
            raise StoreError(f"{self._name} is damaged: some of its kept samples are lost. {advice}") from None
        return {name: pieces[0] if len(pieces) == 1 else np.concatenate(pieces) for name, pieces in parts.items()}

    def _stored(self, track: Track, name: str, column: Column, index: int, numbers: range) -> np.ndarray:
        values = self._arrays.get(name, column).read(index, numbers.start, numbers.stop, column.shape)
        # A tile that a copy of a live store caught before it was full has its checksum, and ends in NaN.
        may_be_nan = track.problem.facts.skip_failures or name + DEFINED in dict(track.frozen_plan.profile.outputs)
        if not (column.is_text or may_be_nan) and np.isnan(values).any():
            raise DamagedTile
        return values

    def lost(self, reads_all: bool) -> dict[Track, tuple[int, int]]:
        """For each track that has lost samples, the start and the stop of a range that holds them."""
        found: dict[Track, tuple[int, int]] = {}
        for index, track, offset, limit in _keeping_tracks(self._ledger):
            sources = _sources(track, 0, min(track.n, limit))
            stored = [range(offset + first, offset + last) for first, last, rows in sources if rows is None]
            columns = kept_columns(track.problem, track.frozen_plan).items()
            lost = [
                part
                for (name, column), numbers in itertools.product(columns, stored)
                for part in self._lost_in(track, name, column, index, numbers, reads_all)
            ]
            if lost:
                found[track] = min(part.start for part in lost) - offset, max(part.stop for part in lost) - offset
        return found

    def _lost_in(
        self, track: Track, name: str, column: Column, index: int, numbers: range, reads_all: bool
    ) -> Iterator[range]:
        """Those of `numbers` that an output's array has lost.

        Unless `reads_all`, a tile is only looked for; but the last is read, since more will be written into it.
        """
        try:
            array = self._arrays.get(name, column)
        except DamagedTile:
            yield numbers
            return
        for tile, first, last in array.tiles(index, numbers.start, numbers.stop):
            try:
                if reads_all or last == numbers.stop or not array.is_listed(tile, column.shape):
                    self._stored(track, name, column, index, range(first, last))
            except DamagedTile:
                yield range(first, last)


def _sources(track: Track, start: int, stop: int) -> Iterator[tuple[int, int, Rows | None]]:
    """Cover a track's samples `start` to `stop` with its waiting rows, and with None where the arrays hold them."""
    size = track.frozen_plan.chunk_size
    for block in sorted(filter(track.pools, track.rows)):
        rows, begin = track.rows[block], block.start * size
        first, last = max(begin, start), min(begin + len(rows), stop)
        if first < last:
            if start < first:
                yield start, first, None
            values = {name: array[first - begin : last - begin] for name, array in rows.values.items()}
            yield first, (start := last), Rows(values, rows.labels)
    if start < stop:
        yield start, stop, None
