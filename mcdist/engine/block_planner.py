"""Block planning: which chunks of a track to compute next, and how many of them in one block."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

from mcdist.engine.stopping_rule import STOP_BITS
from mcdist.methods.chunks import Block
from mcdist.stats.summary import HISTORY_BITS, aligned_runs, cell_size
from mcdist.store.track import Track


class BlockPlanner:
    """Hands out the blocks that a track lacks, lane by lane, and those that must be tried again.

    Up to `floor` samples the run is sure to go, so blocks may be as large as the history allows. From there to `cap` it
    may stop at any stopping test, so no block straddles one. The runner moves `next_test` and `horizon` forward, and no
    work is planned past the horizon. Nothing here reads a clock, and no choice made here changes a result.

    If the method sizes its lanes, the run is sure to go only as far as the next test, which starts at `first_test`.
    """

    def __init__(self, track: Track, floor: int, cap: int, first_test: int | None = None) -> None:
        self._track, self.floor, self.cap = track, floor, cap
        self.next_test = self.horizon = floor if first_test is None else first_test
        self.failed_chunk: float = math.inf  # where the earliest block that failed starts; nothing later is planned
        self._cursors = list(track.lane_chunks(track.n))  # each lane's first unplanned chunk
        self._stored = [block for block in track.blocks if not block.short and block.start >= self._cursors[block.lane]]
        self._running: set[Block] = set()
        self._retries: list[Block] = []

    def next_block(self, max_chunks: int | Callable[[Block], int]) -> Block | None:
        """The earliest block to retry, or else a new one of at most `max_chunks`. None if none can start now.

        `max_chunks` may be a function of the block's first chunk.
        """
        new = self._new_blocks(max_chunks if callable(max_chunks) else lambda _: max_chunks)
        block = next(filter(self._may_start, itertools.chain(self._retries, new)), None)
        if block is None:
            return None
        if block in self._retries:
            self._retries.remove(block)
        elif not block.short:
            self._cursors[block.lane] += block.chunks
        self._running.add(block)
        return block

    def ended(self, block: Block, retries: Iterable[Block] = ()) -> None:
        """Note that a block is no longer running. `retries` are its pieces, if it must be computed again."""
        self._running.discard(block)
        self._retries = sorted([*self._retries, *retries], key=lambda retry: retry.start)

    def has_work_before_failure(self) -> bool:
        """Whether any block that starts before `failed_chunk` is running, or is still to be handed out."""
        unplanned = (Block(lane, cursor, 1) for lane, cursor in enumerate(self._cursors))
        blocks = itertools.chain(self._running, self._retries, unplanned)
        return any(block.start < self.failed_chunk and not self.may_never_be_needed(block) for block in blocks)

    def may_never_be_needed(self, block: Block) -> bool:
        """Whether a block is past the next test in a sized lane, which may stay as it is however far the run goes."""
        return self._track.method.sizes_lanes and block.start >= self._track.lane_chunks(self.next_test)[block.lane]

    @property
    def first_unplanned(self) -> int:
        """The earliest chunk that no block has taken yet."""
        return min(self._cursors)

    @property
    def next_chunk(self) -> int:
        """Where the next block is likely to start: with the earliest retry, if there is one."""
        return self._retries[0].start if self._retries else self.first_unplanned

    def unplanned(self) -> list[Block]:
        """The whole chunks up to the horizon that no block has taken yet, as one block a lane."""
        ends = zip(self._cursors, self._track.lane_chunks(self.horizon), strict=True)
        return [Block(lane, start, stop - start) for lane, (start, stop) in enumerate(ends) if stop > start]

    def _may_start(self, block: Block) -> bool:
        """Whether a block lies before any failure and, for a sequential method, the block before it is finished."""
        if block in self._retries and self.may_never_be_needed(block):
            return False
        waits = self._track.method.sequential and block.start > 0
        return block.start < self.failed_chunk and (not waits or bool(self._track.ending_at(block.lane, block.start)))

    def _new_blocks(self, max_chunks: Callable[[Block], int]) -> Iterator[Block]:
        """The next block of each lane, furthest behind first; then any short last chunks."""
        track = self._track
        for size in (self.next_test, self.horizon) if track.method.sizes_lanes else (self.horizon,):
            ends = track.lane_chunks(size)
            for lane in sorted(range(len(self._cursors)), key=self._cursors.__getitem__):
                while (start := self._cursors[lane]) < ends[lane]:
                    stop = start + self._max_chunks_from(lane, start)
                    if stored := track.largest_at(lane, start, stop):
                        self._cursors[lane] += stored.chunks
                        continue
                    later = (block.start for block in self._stored if block.lane == lane and block.start > start)
                    stop = min(stop, start + max_chunks(Block(lane, start, 1)), *later)
                    yield Block(lane, *next(aligned_runs(start, stop)))
                    break
        for size in {self.next_test, self.horizon}:
            chunks, short = track.split(size)
            for lane in range(len(self._cursors) if short else 0):
                block = Block(lane, chunks, 1, short)
                taken = block in track.blocks or block in self._running or block in self._retries
                if not taken and self._cursors[lane] >= chunks:
                    yield block

    def _max_chunks_from(self, lane: int, start: int) -> int:
        """How many chunks a block from `start` may hold without straddling a size that the run may stop at."""
        sizes = (self.next_test, self.horizon) if self._track.method.sizes_lanes else (self.floor, self.cap)
        floor, cap = (self._track.lane_chunks(size)[lane] for size in sizes)
        if start >= floor:
            size = cell_size(start, STOP_BITS)
            return min(size - start % size, cap - start)
        size = cell_size(start, HISTORY_BITS)
        return min(size - start % size, floor - start) if self._track.keeps_history else floor - start
