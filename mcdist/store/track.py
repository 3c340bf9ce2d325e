"""What one seed has computed at one point: its plan and its blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Evidence, Plan
from mcdist.methods import METHODS
from mcdist.methods.base import Method
from mcdist.methods.chunks import Block
from mcdist.model.calls.rows import ROWS, Rows
from mcdist.model.calls.underflow import underflow_ignored
from mcdist.stats.summary import HISTORY_BITS, Summary, aligned_runs, cell_size, merge_all

_EMPTY = Summary(0, 0.0, {})


class Track:
    """The plan and the block summaries of one seed at one point.

    The first `n` evaluations are pooled. Blocks past them wait for a later refinement. The blocks of a lane are nodes
    of a binary tree over its chunks, and are always merged along that tree, whatever sizes they were computed in.
    Lanes are equally long unless the method sizes them. The only sizes are then those that `size_with` has returned.

    Attributes
    ----------
    rows : dict
        The kept samples of those blocks whose rows are not in the store's arrays yet (samples.py).
    unkept : tuple or None
        The start and the stop of the samples whose blocks are computed again, because their rows are missing.
    sure_to_reach : int
        The size at which the run may next stop, unless it is interrupted.
    allowance : tuple or None
        Under `max_calls`: the samples that it had when it was given its share, and the evaluations in that share that
        no finished pilot has used.
    lane_chunks_by_size : dict
        If the method sizes its lanes: the chunks of each, in a run of the present size and of any that are planned.
    is_rewritten : bool
        Whether its plan or its pilot has been replaced since the last commit, so that the stored entries are stale.
    """

    def __init__(self, problem: Problem, keeps_history: bool) -> None:
        self.problem = problem
        self.plan: Plan | None = None
        self.pilot: dict[tuple[int, int], Any] = {}  # results by round and call, until the plan is frozen
        self.blocks: dict[Block, Summary] = {}
        self.rows: dict[Block, Rows] = {}
        self.unkept: tuple[int, int] | None = None
        self.n = self.sure_to_reach = 0
        self.reached = 0  # the size that the run had reached, which exceeds n after damage to the store
        self.allowance: tuple[int, int] | None = None
        self.is_rewritten = False
        self.lane_chunks_by_size: dict[int, tuple[int, ...]] = {}
        self._keeps_history = keeps_history
        self._nodes: dict[Block, Summary] = {}  # the largest nodes last merged, for the next stopping test to reuse
        self._lanes: dict[tuple[int, int], Summary] = {}  # likewise whole sized lanes, by lane and chunks

    @property
    def frozen_plan(self) -> Plan:
        """The plan, for use once the pilot has ended."""
        assert self.plan is not None
        return self.plan

    @property
    def method(self) -> Method:
        return METHODS[self.frozen_plan.method]

    @property
    def keeps_history(self) -> bool:
        """Whether pooled blocks are kept fine enough to give estimates at earlier sizes."""
        return (self._keeps_history and not self.method.sizes_lanes) or self.method.sequential

    @property
    def stride(self) -> int:
        """The evaluations in one chunk of every lane; 1 if the method sizes its lanes."""
        return 1 if self.method.sizes_lanes else self.frozen_plan.chunk_size * self.frozen_plan.lanes

    @property
    def full_size(self) -> int:
        """The size once any lost blocks have been computed again."""
        return max(self.n, self.reached)

    def adopt(self, plan: Plan) -> None:
        """Freeze a plan. If it replaces a provisional one of another method, the blocks go with that."""
        if self.plan is not None and self.plan is not plan:
            self.is_rewritten = True
            if self.plan.method != plan.method:
                self.blocks, self.rows, self._nodes, self.unkept = {}, {}, {}, None
                self.n = self.reached = self.sure_to_reach = 0
                self.allowance = self.allowance and (0, self.allowance[1])
        self.plan = plan
        self.pilot.clear()

    def split(self, n: int) -> tuple[int, int]:
        """The whole strides in a run of size n, and the samples of each lane's short last chunk."""
        strides, rest = divmod(n, self.stride)
        return strides, rest // self.frozen_plan.lanes

    def lane_chunks(self, n: int) -> tuple[int, ...]:
        """The whole chunks that each lane has in a run of size n."""
        if n and self.method.sizes_lanes:
            return self.lane_chunks_by_size[n]
        return (self.split(n)[0],) * self.frozen_plan.lanes

    def size_with(self, lane_chunks: Sequence[int]) -> int:
        """The size of a run whose lanes have these chunks, which the track can pool from now on."""
        n = sum(self.method.evaluations(self.frozen_plan, *pair) for pair in enumerate(lane_chunks))
        later = {size: chunks for size, chunks in self.lane_chunks_by_size.items() if size >= self.n}
        self.lane_chunks_by_size = later | {n: tuple(lane_chunks)}
        return n

    def take_over(self, other: "Track") -> None:
        """Take the plan and the blocks of another track of the same seed and point."""
        self.plan, self.blocks, self.n = other.plan, dict(other.blocks), other.n
        self.lane_chunks_by_size = dict(other.lane_chunks_by_size)

    def add(self, block: Block, summary: Summary) -> None:
        """Take in a block's summary, and any rows that came with it."""
        if ROWS in summary.parts:
            self.rows[block] = summary.parts[ROWS]
            summary = replace(summary, parts={name: part for name, part in summary.parts.items() if name != ROWS})
        self.blocks[block] = summary

    def pools(self, block: Block, n: int | None = None) -> bool:
        """Whether a run of size n, or else of the present size, holds all of a block."""
        n = self.n if n is None else n
        chunks, short = self.lane_chunks(n)[block.lane], self.split(n)[1]
        return (block.start, block.short) == (chunks, short) if block.short else block.start + block.chunks <= chunks

    def kept_in(self, block: Block, limit: int) -> int:
        """How many of a block's samples are among the track's first `limit`."""
        size = self.frozen_plan.chunk_size
        return max(min(block.short or block.chunks * size, limit - block.start * size), 0)

    def forget(self, start: int, stop: int) -> None:
        """Drop the blocks that hold samples `start` to `stop`, so that they are computed again with their rows."""
        size, self.reached = self.frozen_plan.chunk_size, self.full_size
        start, stop = self.unkept = min(start, *self.unkept or [start]), max(stop, *self.unkept or [stop])
        apart = (block for block in self.blocks if not start // size - block.chunks < block.start < -(-stop // size))
        self.blocks, self._nodes, self.n = {block: self.blocks[block] for block in apart}, {}, 0
        self.n = self.complete(self.reached)

    def drop_unkept(self, limit: int) -> None:
        """Drop the blocks past the size reached whose rows are not at hand: the arrays may hold others by now."""
        for block in [block for block in self.blocks if not self.pools(block, self.full_size)]:
            if len(self.rows.get(block) or ()) < self.kept_in(block, limit):
                del self.blocks[block]
        self._drop_replaced_rows()

    def _drop_replaced_rows(self) -> None:
        reached = self.split(self.full_size)
        self.rows = {key: rows for key, rows in self.rows.items() if not key.short or (key.start, key.short) >= reached}

    def largest_at(self, lane: int, start: int, stop: int) -> Block | None:
        """The largest stored block that begins at `start` and does not pass `stop`."""
        chunks = next(aligned_runs(start, stop), (0, 0))[1]
        while chunks and (lane, start, chunks, 0) not in self.blocks:
            chunks >>= 1
        return Block(lane, start, chunks) if chunks else None

    def complete(self, n: int) -> int:
        """Return n if every block of a run of that size is present, and else the largest complete size below it."""
        chunks, short = self.split(n)
        lanes, bounds, stops = range(self.frozen_plan.lanes), [], self.lane_chunks(n)
        for lane, start in enumerate(self.lane_chunks(self.n)):
            fronts = [start]
            while block := self.largest_at(lane, fronts[-1], stops[lane]):
                fronts.append(fronts[-1] + block.chunks)
            bounds.append(set(fronts))
        if self.method.sizes_lanes:
            return n if all(stop in fronts for stop, fronts in zip(stops, bounds, strict=True)) else self.n
        front = max(set.intersection(*bounds))  # a size inside one lane's block cannot be pooled
        if front == chunks and (not short or all(Block(lane, chunks, 1, short) in self.blocks for lane in lanes)):
            return n
        return max(self.n, self.method.round_down(self.frozen_plan, front * self.stride))

    def advance(self, n: int) -> None:
        """Pool the first n evaluations, and merge the blocks that no later size can fall inside."""
        if n <= self.n:
            return
        self.n = n
        (chunks, short), stops = self.split(n), self.lane_chunks(n)
        nodes = [Block(lane, *run) for lane, stop in enumerate(stops) for run in aligned_runs(0, stop)]
        kept = {block: self._node(block) for node in nodes for block in self._blocks_to_keep(node)}
        later = {
            block: summary
            for block, summary in self.blocks.items()
            if (block.start, block.short) >= (stops[block.lane], short)
            or (not block.short and block.start + block.chunks > stops[block.lane])
        }
        self.blocks = kept | later
        if self.rows:
            self._drop_replaced_rows()
        if self.unkept:
            self.unkept = (max(self.unkept[0], chunks * self.stride), self.unkept[1]) if n < self.unkept[1] else None

    def _blocks_to_keep(self, node: Block) -> Iterator[Block]:
        """The blocks in which a pooled node is stored: itself, or the finer ones that the history needs."""
        if node in self.blocks or not self.keeps_history or node.chunks <= cell_size(node.start, HISTORY_BITS):
            yield node
        else:
            for half in _halves(node):
                yield from self._blocks_to_keep(half)

    def _node(self, node: Block) -> Summary:
        """The summary of a node of the tree, merged from its halves if it is not at hand."""
        found = self.blocks.get(node) or self._nodes.get(node)
        if found is None:
            if node.chunks == 1:
                raise LookupError(node)
            left, right = _halves(node)
            found = self._node(left).merge(self._node(right))
        return found

    def stretch(self, lane: int, start: int, stop: int) -> Summary:
        """The merged summary of a lane's chunks from `start` up to `stop`."""
        return merge_all([self._node(Block(lane, *run)) for run in aligned_runs(start, stop)] or [_EMPTY])

    @underflow_ignored()
    def evidence(self, n: int) -> Evidence:
        """The summaries of a run of size n, merged in the one order that the tree fixes."""
        lanes = self._merge_sized_lanes(n) if self.method.sizes_lanes else self._merge_equal_lanes(n)
        return Evidence(self.frozen_plan, lanes, self.stretch)

    def _merge_equal_lanes(self, n: int) -> list[Summary]:
        short, lanes = self.split(n)[1], []
        nodes: dict[Block, Summary] = {}
        for lane, chunks in enumerate(self.lane_chunks(n)):
            blocks = [Block(lane, *run) for run in aligned_runs(0, chunks)]
            own = {block: self._node(block) for block in blocks}
            lanes.append(merge_all([*own.values(), *([self.blocks[Block(lane, chunks, 1, short)]] if short else [])]))
            nodes |= own
        self._nodes = nodes
        return lanes

    def _merge_sized_lanes(self, n: int) -> list[Summary]:
        self._lanes = {
            (lane, chunks): self._lanes.get((lane, chunks)) or self.stretch(lane, 0, chunks)
            for lane, chunks in enumerate(self.lane_chunks(n))
        }
        return list(self._lanes.values())

    def prefixes(self) -> list[int]:
        """The sizes up to n that the stored blocks can still pool, for drawing convergence."""
        chunks = self.split(self.n)[0] if self.n and not self.method.sizes_lanes else 0
        ends = {block.start + block.chunks for block in self.blocks if not block.short}
        sizes = [end * self.stride for end in sorted(ends) if end <= chunks and end % cell_size(end, HISTORY_BITS) == 0]
        valid = [size for size in sizes if size < self.n and self.method.round_down(self.frozen_plan, size) == size]
        return [*valid, self.n] if self.n else []

    def ending_at(self, lane: int, stop: int) -> Summary | None:
        """The summary of a block whose last chunk is `stop` − 1, from which a sequential method continues."""
        chunks = stop & -stop
        while chunks and (lane, stop - chunks, chunks, 0) not in self.blocks:
            chunks >>= 1
        return self.blocks[Block(lane, stop - chunks, chunks)] if chunks else None


def _halves(node: Block) -> tuple[Block, Block]:
    half = node.chunks // 2
    return Block(node.lane, node.start, half), Block(node.lane, node.start + half, half)
