"""The fast generator's bits: those of the reference, on any CPU, and for good."""

import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from mcdist.compiled import lanes, normal_law, summary
from mcdist.streams.fast import FastGenerator, FastSFC64
from mcdist.streams.seeding import FastSeed, bit_generator, generator_on
from tests.compiled import reference
from tests.compiled.reference import Reference, tour
from tests.support import ROOT


def chunk_rng(seed=7):
    return generator_on(bit_generator(FastSeed(seed), 0, 1, 2**32 + 5))


def digest(arrays):
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()[:16]


def other_kernels():
    u = chunk_rng().random(5001) ** 3
    found = [summary.of_line.call(u), summary.of_line.call(1e200 * u)]
    for kernel in normal_law.ndtri, normal_law.log_complement, normal_law.ndtr, normal_law.log_ndtr:
        kernel.call(
            u if kernel in (normal_law.ndtri, normal_law.log_complement) else 30 * u - 9, out := np.empty(len(u))
        )
        found.append(out)
    return found


def test_every_law_has_the_bits_of_the_reference():
    pairs = zip(tour(chunk_rng()), tour(Reference(7, (0, 1, 1, 5))), strict=True)
    for index, (ours, expected) in enumerate(pairs):
        assert (ours.dtype, ours.tobytes()) == (expected.dtype, expected.tobytes()), index


def test_a_seed_keeps_its_numbers():
    assert digest(tour(chunk_rng())) == "3e67d2c89069cc33"


@pytest.mark.slow
def test_the_bits_are_the_same_without_vectorisation():
    code = "from tests.compiled.test_bits import *; print(digest(tour(chunk_rng())), digest(other_kernels()))"
    scalar = {"NUMBA_LOOP_VECTORIZE": "0", "NUMBA_SLP_VECTORIZE": "0", "NUMBA_CPU_NAME": "generic"}
    said = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=os.environ | scalar, text=True)
    assert said.split() == [digest(tour(Reference(7, (0, 1, 1, 5)))), digest(other_kernels())]


@pytest.mark.parametrize(("entropy", "key"), [(2**128 - 1, (3,)), (0, ()), (2**200, (2**40,)), ([1, 2], (0, 0))])
def test_lanes_are_children_of_any_seed_sequence(entropy, key):
    rng = FastGenerator(FastSFC64(np.random.SeedSequence(entropy, spawn_key=key)))
    assert np.array_equal(rng.random(300), Reference(entropy, key).random(300))


def test_a_spawned_generator_has_lanes_of_its_own():
    assert np.array_equal(chunk_rng().spawn(3)[2].random(300), Reference(7, (0, 1, 1, 5, 2)).random(300))


def test_how_basic_draws_are_split_changes_nothing():
    for name in "random", "standard_normal", "standard_exponential":
        draw = getattr(chunk_rng(), name)
        pieces = [[draw() for _ in range(130)], draw(3), draw((20, 30)).ravel(), draw(out=np.empty(267))]
        assert np.array_equal(np.concatenate(pieces), getattr(chunk_rng(), name)(1000))


@pytest.mark.parametrize("is_upper", [True, False])
def test_no_tail_is_cut_off(is_upper):
    """A state of zeros gives a run of tiny words, as a stream does once in far more than 10^30 draws."""
    rng, twin = chunk_rng(), Reference(7, (0, 1, 1, 5))
    state = rng.bit_generator.state
    for lane, bits in (0, twin.lanes[0]), (lanes.LANES, twin.spare):
        words = np.array([2**64 - 99 if lane == 0 and not is_upper else 0, 0, 0, 13], np.uint64)
        state["lanes"][[lanes._A + lane, lanes._B + lane, lanes._C + lane]] = words[:3]
        bits.state = bits.state | {"state": {"state": words}}
    rng.bit_generator.state = state
    first = rng.standard_exponential()
    assert first == twin.standard_exponential(1)[0]
    assert first > -np.log(1e-18) if is_upper else 0 < first < 1e-18


def test_the_elementary_functions_are_within_four_units_in_the_last_place():
    rng = np.random.default_rng(1)
    wide, narrow = (
        10.0 ** rng.uniform(-300, 300, 10**5),
        rng.uniform(-1, 1, 10**5) * 10.0 ** rng.integers(-20, 1, 10**5),
    )
    for ours, exact, x in (
        (reference.log, np.log, np.concatenate([wide, 1 + narrow / 2])),
        (reference.log1p, np.log1p, narrow),
        (reference.exp, np.exp, 700 * narrow),
        (reference.expm1, np.expm1, 2 * narrow),
    ):
        assert (np.abs(ours(x) - exact(x)) <= 4 * np.spacing(np.abs(exact(x)))).all(), exact
    normals = Reference(1, ())._normals(words := rng.integers(2**63, size=128, dtype=np.uint64) & ~np.uint64(2**12 - 1))
    angles = (reference.open_uniform(words[64:]) - 0.5) * np.pi / 2
    assert normals[64:] / normals[:64] == pytest.approx(np.tan(angles), rel=1e-15)


def test_the_normal_law_is_right_in_both_tails():
    def applied(kernel, values):
        kernel.call(values, out := np.empty(len(values)))
        return out

    small = 10.0 ** np.linspace(-320, -0.3, 4001)
    u, z = np.concatenate([small, 1 - small, np.linspace(0, 1, 1001)]), np.linspace(-37, 37, 9001)
    np.testing.assert_allclose(applied(normal_law.ndtri, u), special.ndtri(u), rtol=5e-15)
    np.testing.assert_allclose(applied(normal_law.ndtr, z), special.ndtr(z), rtol=5e-13)
    z = np.concatenate([z, [-1e3, -1e100, 1e3, np.inf, -np.inf]])
    np.testing.assert_allclose(applied(normal_law.log_ndtr, z), special.log_ndtr(z), rtol=5e-13)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(applied(normal_law.log_complement, u), np.log1p(-u), rtol=1e-15)
