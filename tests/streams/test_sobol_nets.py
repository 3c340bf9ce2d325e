import tracemalloc

import numpy as np
import pytest
from scipy.stats import kstest, qmc

from mcdist.streams import sobol_nets as nets
from mcdist.streams.sobol_nets import Nets


def make(dimension, count, seed=0):
    return Nets(dimension, count, np.random.default_rng(seed))


def unscrambled(dimension, monkeypatch):
    monkeypatch.setattr(Nets, "_column", lambda self, digit: np.uint64(1 << (nets.BITS - 1 - digit)))
    net = make(dimension, 1)
    net._corner = (0, np.full((dimension, 1), nets._ONE))
    return net


def test_unscrambled_points_are_scipys(monkeypatch):
    net = unscrambled(300, monkeypatch)
    expected = qmc.Sobol(300, scramble=False).random(1024).T
    for start, size in (0, 1024), (768, 256), (37, 1), (64, 64):
        assert np.array_equal(net.points(start, size) - 2.0**-53, expected[:, start : start + size])
    far = qmc.Sobol(3, scramble=False).fast_forward(2**20 + 2**19).random(8).T
    assert np.array_equal(net.points(2**20 + 2**19, 8)[:3] - 2.0**-53, far)


def test_direction_numbers_are_the_same_without_scipys_data_file(monkeypatch):
    direct = nets.direction_numbers(4000)
    monkeypatch.setattr(nets, "sobol_initial_numbers", lambda: None)
    assert np.array_equal(nets.direction_numbers(4000), direct)


def test_jump_past_32_bits(monkeypatch):
    start = 2**40 + 2**33 + 12
    # The first coordinate is the Gray code of the index, with its digits reversed.
    expected = [int(f"{i ^ (i >> 1):052b}"[::-1], 2) / 2**52 for i in range(start, start + 4)]
    assert (unscrambled(2, monkeypatch).points(start, 4)[0] - 2.0**-53).tolist() == expected


@pytest.mark.parametrize("start", [0, 2**45 + 512])
def test_every_block_of_every_net_is_balanced(start):
    points = make(6, 3).points(start, 256).reshape(6, 3, 256)
    assert (np.sort((points * 256).astype(int)) == np.arange(256)).all()
    boxes = (points[0] * 16).astype(int) * 16 + (points[1] * 16).astype(int)
    assert (np.sort(boxes) == np.arange(256)).all()


def test_points_do_not_depend_on_earlier_calls_or_on_the_cache(monkeypatch):
    start = 2**35 + 2**9
    whole = make(4, 2).points(start, 64).reshape(4, 2, 64)
    monkeypatch.setattr(nets, "_MAX_CACHED_NUMBERS", 0)
    used = make(4, 2)
    used.points(2**20, 256)
    assert np.array_equal(used.points(start + 48, 16).reshape(4, 2, 16), whole[:, :, 48:])


def test_each_point_is_uniform_and_nets_are_independent():
    points = make(2, 4000).points(2**33, 2).reshape(2, 4000, 2)
    assert 0 < points.min() < points.max() < 1
    assert kstest(points[0, :, 1], "uniform").pvalue > 1e-5
    assert abs(np.corrcoef(points[0, :, 0], points[1, :, 0])[0, 1]) < 4.5 / 4000**0.5


def test_the_scramble_beats_a_shift_alone():
    # The variance of the mean is n^-3 / 12 with a scramble, and n^-2 / 12 with only a shift.
    means = make(1, 2000).points(0, 64).reshape(2000, 64).mean(1)
    assert 0 < means.var() < 8 * 64.0**-3 / 12


def test_memory_is_modest_in_many_dimensions():
    tracemalloc.start()
    net = make(10_000, 32)
    for start in 0, 1, 255, 2**34 + 12345:
        assert net.points(start, 1).shape == (10_000, 32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


@pytest.mark.parametrize(("start", "size"), [(0, 3), (2, 4), (0, 0), (-4, 4), (2**52, 1)])
def test_unaligned_blocks_are_rejected(start, size):
    with pytest.raises(ValueError, match="power of two"):
        make(2, 2).points(start, size)
