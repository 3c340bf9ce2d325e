"""A draw that is reused has the bits that it would have had."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcdist.streams.fast import FastGenerator
from mcdist.streams.inversion.spaces import Space
from mcdist.streams.seeding import FastSeed, NumpySeed, bit_generator, generator_on, is_fast, is_plain
from mcdist.streams.sharing import NEVER_COMPILED, DrawCache, DrawTimes

N = 1500


def into(rng, order):
    rng.standard_normal(out=(out := np.zeros((N, 2), order=order)))
    return out


def into_by_position(rng):
    rng.random(None, float, out := np.zeros(N))
    return out


def shuffled(rng):
    rng.shuffle(items := np.arange(N))
    return items


class Scale:
    """Its pickle never changes, though its value does."""

    value = 1.0

    def __float__(self):
        return Scale.value

    def __array__(self, dtype=None, copy=None):
        return np.array(Scale.value)


def by_class(rng, value):
    Scale.value = value
    return rng.exponential(Scale(), N)


STEPS = [
    lambda rng: rng.standard_normal(N),
    lambda rng: rng.standard_normal((N, 1)),
    lambda rng: rng.standard_normal(N, dtype=np.float32),
    lambda rng: rng.normal(0, 2, N),
    lambda rng: rng.normal(0, 3, N),
    lambda rng: rng.normal(np.arange(N)),
    lambda rng: rng.normal(np.arange(N)[::-1]),
    lambda rng: rng.integers(7, size=N + 1, dtype=np.int32),  # which leaves half a word in the state
    lambda rng: rng.poisson(4.0, N),
    lambda rng: rng.multivariate_normal([0, 1], np.eye(2), N),
    lambda rng: rng.choice(5, N),
    lambda rng: rng.permutation(N),
    lambda rng: rng.spawn(2)[1].random(N),
    lambda rng: np.array(rng.random()),
    lambda rng: rng.bit_generator.random_raw(2),
    lambda rng: into(rng, "C"),
    lambda rng: into(rng, "F"),
    into_by_position,
    shuffled,
    lambda rng: by_class(rng, 1.0),
    lambda rng: by_class(rng, 2.0),
    lambda rng: Space(False).apply("ndtri", rng.random(N)),
    lambda rng: Space(False).apply("ndtri", np.concatenate([[0.5], rng.random(N), [0.5]])),
]


def play(seed, steps):
    rng, seen = generator_on(bit_generator(seed, 0, 0, 0)), []
    for step in steps:
        drawn = step(rng)
        seen.append((drawn.tobytes(), drawn.dtype, drawn.shape, drawn.strides))
        drawn[...] = 0
    return seen


@pytest.mark.parametrize("seed", [1, NumpySeed(1), FastSeed(1)], ids=["sfc64", "numpy", "fast"])
@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(STEPS), max_size=4),
    st.lists(st.lists(st.sampled_from(STEPS), max_size=3), min_size=2, max_size=5),
    st.sampled_from([0, 30_000, 2**26]),
)
def test_models_that_agree_in_part_and_overwrite_their_draws(seed, common, endings, room):
    cache = DrawCache(room)
    for ending in endings:
        with cache.serving(DrawTimes()):
            shared = play(seed, common + ending + common)
        assert shared == play(seed, common + ending + common)


@pytest.mark.parametrize("seed", [1, NumpySeed(1), FastSeed(1)], ids=["sfc64", "numpy", "fast"])
def test_the_classes_that_are_known_by_name_keep_their_names(seed):
    bits = bit_generator(seed, 0, 0, 0)
    assert is_fast(bits) == isinstance(seed, FastSeed) and is_plain(generator_on(bits))
    with DrawCache().serving(DrawTimes()):
        assert is_plain(generator_on(bits))


def test_only_calls_that_agree_are_shared_and_only_while_there_is_room():
    def has_shared(cache, step):
        with cache.serving(times := DrawTimes()):
            play(1, [step])
        return times.has_shared

    cache, order = DrawCache(25 * N), [3, 4, 3, 0, 1, 1, 4]
    assert [has_shared(cache, STEPS[index]) for index in order] == [False, False, True, False, False, False, True]


def test_the_list_of_laws_that_are_never_compiled_is_right():
    inherited = {name for name in dir(np.random.Generator) if name[0] != "_"} - vars(FastGenerator).keys()
    assert inherited - {"bit_generator", "spawn", "bytes", "shuffle", "choice"} == set(NEVER_COMPILED)
