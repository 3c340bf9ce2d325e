"""However the samples are split, the merged summary is the summary of them all."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcdist.stats.codec import decode, encode
from mcdist.stats.moments import COUNT, EXPONENT, M2, M3, NO_PAIRS, Moments, column_moments, unscale
from mcdist.stats.prefixes import Prefixes
from mcdist.stats.sketches.sketch import MAX_BINS, Sketch, choose_grid, overlay
from mcdist.stats.summary import TreeFold, aligned_runs, merge_all
from mcdist.stats.tails import TailCollector
from mcdist.stats.tally import Tally

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
PAIRS = np.array([[0], [1]])


def pieces(seed, cuts, size=500):
    values = np.random.default_rng(seed).standard_exponential((2, size))
    values[1] += values[0]
    return values, np.split(values, sorted(cut * size // 500 for cut in cuts), axis=1)


splits = given(st.integers(0, 99), st.lists(st.integers(0, 500), max_size=6))


@quick
@given(st.integers(0, 99), st.lists(st.integers(0, 500), max_size=6), st.integers(-250, 250))
def test_moments_match_numpy_at_any_scale(seed, cuts, decade):
    values, parts = pieces(seed, cuts)
    scale = 10.0**decade
    merged = merge_all([Moments.of(part * scale, PAIRS) for part in parts])
    np.testing.assert_allclose(merged.mean / scale, values.mean(axis=1), rtol=1e-12)
    np.testing.assert_allclose(merged.deviation / scale, values.std(axis=1, ddof=1), rtol=1e-12)
    centred = values - values.mean(axis=1, keepdims=True)
    unit = unscale(1 / scale, merged.table[EXPONENT])
    for row, power in ((M2, 2), (M3, 3)):
        np.testing.assert_allclose(merged.table[row] * unit**power, (centred**power).sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(merged.cross * unit.prod(), centred[0] @ centred[1], rtol=1e-11)


@quick
@given(st.integers(0, 99), st.integers(0, 5), st.integers(1, 40))
def test_a_level_at_a_time_gives_the_bits_of_a_chunk_at_a_time(seed, levels, samples):
    chunks = np.random.default_rng(seed).standard_cauchy((2**levels, 2, samples))
    fold = TreeFold()
    for chunk in chunks:
        fold.push(1, Moments.of(chunk, PAIRS))
    assert encode(fold.result())[1].tobytes() == encode(Moments.of(chunks, PAIRS).fold())[1].tobytes()


def test_counts_whose_products_pass_64_bits():
    moments = Moments.of(np.array([[0.0, 2.0]]))
    for _ in range(48):
        moments = moments.merge(moments)
    assert moments.table[COUNT, 0] == 2**49
    assert moments.deviation[0] == pytest.approx(1)
    assert moments.merge(Moments.of(np.array([[1.0]]))).table[M2, 0] == moments.table[M2, 0]


@quick
@splits
def test_tails_are_the_exact_extremes(seed, cuts):
    values, parts = pieces(seed, cuts)
    collected = []
    for part in filter(np.size, parts):
        collector = TailCollector(2)
        for half in filter(np.size, np.array_split(part, 2, axis=1)):
            collector.add(half, half.min(axis=1), half.max(axis=1))
        collected.append(collector.finish())
    extremes = merge_all(collected).extremes
    np.testing.assert_array_equal(extremes, np.sort([values, -values])[..., -extremes.shape[-1] :])


@settings(quick, max_examples=10)
@splits
def test_sketches_merge_exactly_and_stay_bounded(seed, cuts):
    values, parts = pieces(seed, cuts, size=30_000)
    grid = choose_grid(values[1, :50] - 2)
    whole = Sketch.of(values[1] - 2, *grid)
    merged = merge_all([Sketch.of(part[1] - 2, *grid) for part in reversed(parts)])
    assert encode(merged)[1].tobytes() == encode(whole)[1].tobytes()
    assert MAX_BINS / 2 <= len(whole.keys) <= MAX_BINS
    for rank in (1, 300, 15_000, 30_000):
        low, _, high = whole.order_statistic(rank)
        assert low <= np.sort(values[1] - 2)[rank - 1] <= high


@quick
@given(st.integers(0, 10**15), st.integers(0, 10**15))
def test_aligned_runs_are_tree_nodes_that_tile(start, length):
    position = start
    for first, count in aligned_runs(start, start + length):
        assert first == position and first % count == 0 and count & (count - 1) == 0
        position += count
    assert position == start + length


def test_the_codec_keeps_types_and_special_values():
    value = {"a": np.array([[np.inf, -0.0]]), "b": (1, 2.5, "text", None, True), "c": np.array([True, False])}
    again = decode(*encode(value))
    assert again["a"].tobytes() == value["a"].tobytes() and again["c"].dtype == bool
    assert again["b"] == value["b"] and [type(each) for each in again["b"]] == [type(each) for each in value["b"]]


@quick
@given(st.integers(0, 99), st.integers(-250, 250), st.sampled_from([0, 1e9]))
def test_a_line_has_the_moments_of_a_column(seed, decade, shift):
    line = (np.random.default_rng(seed).standard_exponential(2000) + shift) * 10.0**decade
    table, least, most = column_moments(line)
    np.testing.assert_array_equal(table, Moments.unnormalized(line[None], NO_PAIRS, None)[0].table[:, 0])
    assert (least, most) == (line.min(), line.max())


@quick
@given(st.integers(0, 2**32), st.integers(0, 9), st.integers(0, 9), st.integers(0, 9))
def test_prefixes_are_the_same_however_the_nets_are_split(seed, point_bits, chunk_bits, block_bits):
    points, chunks = 2**point_bits, 2 ** min(chunk_bits, 11 - point_bits)
    values = np.random.default_rng(seed).lognormal(0, 3, (chunks, 4, 2, points))
    moments, size = Moments.of(values), min(2**block_bits, chunks)
    whole, fold = Prefixes.of(values[0], 0.0, moments), TreeFold()
    for start in range(0, chunks, size):
        fold.push(size, Prefixes.of(values[start], 0.0, moments[start : start + size]))
    assert encode(fold.result())[1].tobytes() == encode(whole)[1].tobytes()
    nets = np.concatenate(values, axis=-1)
    expected = [nets[..., : int(length)].mean(axis=-1) for length in whole.lengths]
    np.testing.assert_allclose(whole.on_scale(np.zeros(2)), expected, rtol=1e-12)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(st.integers(0, 1500), max_size=3), min_size=3, max_size=3), st.integers(0, 1000))
def test_tallies_merge_alike_in_any_grouping(names, shared):
    a, b, c = (
        Tally(dict.fromkeys(map(str, [*range(shared), *own]), 1), dict.fromkeys(map(str, own), str(place)))
        for place, own in enumerate(names)
    )
    assert a.merge(b).merge(c) == a.merge(b.merge(c))
    assert a.merge(b).overflowed or sum(a.merge(b).counts.values()) == len(a.counts) + len(b.counts)


@pytest.mark.parametrize("seed", range(8))
def test_weighted_sketches_on_different_grids_overlay_whatever_their_rounding(seed):
    rng = np.random.default_rng(seed)
    sketches = [Sketch.of(rng.normal(size=2000), centre, 1.0, 128) for centre in (0.0, 0.7)]
    sketches = [replace(sketch, counts=rng.lognormal(0, 3, len(sketch.counts))) for sketch in sketches]
    both = overlay(sketches)
    assert both.count == pytest.approx(sum(sketch.count for sketch in sketches), rel=1e-12)
    assert np.all(both.low <= both.high) and np.all(both.counts > 0)
