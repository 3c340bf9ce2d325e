"""Which blocks are handed out: each chunk once, as nodes of the tree, and never across a stopping test."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcdist.engine.block_planner import BlockPlanner
from mcdist.engine.stopping_rule import next_test_size
from mcdist.methods.chunks import Block
from tests.engine.tracks import CHUNK, planned_track, store


def handed_out(planner, max_chunks=10**9):
    return list(iter(lambda: planner.next_block(max_chunks), None))


def chunks_of(blocks):
    return [chunk for block in blocks for chunk in range(block.start, block.start + block.chunks)]


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 5000), st.integers(1, 100), st.booleans())
def test_blocks_cover_a_fixed_size_once_with_aligned_powers_of_two(n, max_chunks, history):
    track = planned_track(history=history)
    planner = BlockPlanner(track, n, n)
    assert chunks_of(planner.unplanned()) == list(range(n // CHUNK))
    blocks = handed_out(planner, max_chunks)
    assert chunks_of(blocks) == list(range(-(-n // CHUNK))) and not planner.unplanned()
    for block in blocks:
        assert block.chunks.bit_count() == 1 and block.start % block.chunks == 0 and block.chunks <= max_chunks
        store(track, block)
    assert [block.short for block in blocks if block.short] == [n % CHUNK] * bool(n % CHUNK)
    assert track.complete(n) == n


@pytest.mark.parametrize(("history", "sizes"), [(False, [16]), (True, [1, 1, 1, 1, 2, 2, 4, 4])])
def test_blocks_are_as_large_as_the_convergence_history_allows(history, sizes):
    blocks = handed_out(BlockPlanner(planned_track(history=history), 16 * CHUNK, 16 * CHUNK))
    assert [block.chunks for block in blocks] == sizes


def test_past_the_floor_every_stopping_test_falls_between_blocks_and_work_ends_at_the_horizon():
    track = planned_track()
    planner = BlockPlanner(track, 64 * CHUNK, 10**9)
    planner.horizon = 1024 * CHUNK
    ends = {(block.start + block.chunks) * CHUNK for block in handed_out(planner)}
    tests = {next_test_size(track, n) for n in range(64 * CHUNK, 1024 * CHUNK)}
    assert len(tests) > 50 and tests <= ends and max(ends) == planner.horizon


def test_stored_blocks_are_not_computed_again():
    track = planned_track(history=False)
    for block in (Block(0, 4, 4), Block(0, 11, 1), Block(0, 16, 1, 3)):
        store(track, block)
    assert chunks_of(handed_out(BlockPlanner(track, 163, 163))) == [0, 1, 2, 3, 8, 9, 10, 12, 13, 14, 15]


def test_retries_go_before_new_work_and_the_earliest_first():
    planner = BlockPlanner(planned_track(history=False), 160, 160)
    first, second = planner.next_block(4), planner.next_block(4)
    planner.ended(second, [second])
    planner.ended(first, [Block(0, 0, 2), Block(0, 2, 2)])
    assert handed_out(planner, 8) == [Block(0, 0, 2), Block(0, 2, 2), second, Block(0, 8, 8)]


def test_a_lost_short_chunk_is_handed_out_once_more():
    planner = BlockPlanner(planned_track(), 3, 3)
    (short,) = handed_out(planner)
    planner.ended(short, [short])
    assert handed_out(planner) == [Block(0, 0, 1, 3)]


def test_after_a_failure_only_earlier_work_goes_on():
    planner = BlockPlanner(planned_track(history=False), 160, 160)
    first, failed, later = (planner.next_block(4) for _ in range(3))
    planner.ended(failed)
    planner.failed_chunk = failed.start
    planner.ended(later, [later])
    planner.ended(first, [first])
    assert planner.has_work_before_failure() and handed_out(planner) == [first]
    planner.ended(first)
    assert not planner.has_work_before_failure()


def test_a_chains_block_waits_for_the_one_before_it_in_its_own_lane():
    track = planned_track("chain", lanes=2)
    planner = BlockPlanner(track, 8 * CHUNK, 8 * CHUNK)
    assert handed_out(planner) == [Block(0, 0, 1), Block(1, 0, 1)]
    store(track, Block(1, 0, 1))
    assert handed_out(planner) == [Block(1, 1, 1)]
