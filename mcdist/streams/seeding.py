"""One independent generator for every (seed, stage, lane, index)."""

import functools
import hashlib
import secrets
import struct
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from mcdist.compiled.loading import load_numba
from mcdist.streams.arguments import as_words
from mcdist.streams.sharing import generator_type

# The bit generator behind each value of the setting `generator`. SFC64 carries a 64-bit counter, so distinct seeds
# cannot run into each other for 2^64 draws. PCG64 is what `default_rng` gives. FastSFC64 is in `fast.py`.
BIT_GENERATORS = {"sfc64": "SFC64", "numpy": "PCG64", "fast": "FastSFC64"}
SEED_LIMIT = 2**128
# Probes use one fixed seed, so that runs with different seeds agree on what they find, and can merge.
PROBE_SEED = 0
_POOL_WORDS, _LAST_WORD = 4, 2**32 - 1


class Stage(IntEnum):
    """What a stream is for. Stored format: these numbers. Add to them, and never renumber."""

    MAIN = 0
    PROBE = 1
    TRACE = 2
    GRID = 3
    SCRAMBLE = 4
    STRATA = 5
    ROTATION = 6
    CROSS_ENTROPY = 7
    SUBSET = 8
    WARM_UP = 9
    RESIDUALS = 10
    LABELS = 11
    DEPENDENCE = 12
    SENSITIVITY = 13
    LEVELS = 14


class NumpySeed(int):
    """A seed whose streams are the children of a NumPy `SeedSequence`, as a hand-written `spawn` loop has them.

    Below 2^128 it is the entropy. Any other sequence is written as the 32-bit words that NumPy mixes, from the lowest
    up, and then a word of 1 that marks the end. Stored format: that encoding.
    """

    @classmethod
    def of(cls, sequence: np.random.SeedSequence) -> "NumpySeed":
        """The seed whose children are those of `sequence`, which must have NumPy's usual pool size."""
        entropy, key = as_words(sequence.entropy), as_words(sequence.spawn_key)
        words = entropy + [0] * (_POOL_WORDS - len(entropy)) + key
        return cls(sum(word << 32 * i for i, word in enumerate(words + [1] * (len(words) > _POOL_WORDS))))

    def child(self, key: tuple[int, ...]) -> np.random.SeedSequence:
        return _CountedSequence(int(self) if self < SEED_LIMIT else as_words(self)[:-1], spawn_key=key)


class _CountedSequence(np.random.SeedSequence):
    calls = 0  # see `call_key`


class FastSeed(int):
    """A seed whose streams give a model the compiled generator of `fast.py`."""


class _HashedSeed(ISpawnableSeedSequence):
    """A `SeedSequence` whose state is a hash of its key. NumPy's own mixing would cost 3% of a cheap model's chunk."""

    calls = 0  # see `call_key`

    def __init__(self, entropy: int, spawn_key: tuple[int, int, int, int]) -> None:
        self.entropy, self.spawn_key, self.n_children_spawned = entropy, spawn_key, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        key, word = self.entropy.to_bytes(16, "little") + struct.pack("<4I", *self.spawn_key), np.dtype(dtype)
        return np.frombuffer(hashlib.shake_128(key).digest(n_words * word.itemsize), word).copy()

    def spawn(self, n_children: int) -> list[Any]:
        first, self.n_children_spawned = self.n_children_spawned, self.n_children_spawned + n_children
        parent = np.random.SeedSequence(self.entropy, spawn_key=self.spawn_key, n_children_spawned=first)
        return parent.spawn(n_children)


def bit_generator(seed: int, stage: int, lane: int, index: int) -> np.random.BitGenerator:
    """The bit generator of the stream (seed, stage, lane, index)."""
    # Spawn keys collide unless they have a fixed length and every element is below 2^32.
    key = (int(stage), lane, index >> 32, index & _LAST_WORD)
    if isinstance(seed, NumpySeed):
        # The other streams descend from the last child, which is no chunk's, so `rng.spawn` never reaches them.
        is_chunk = stage == Stage.MAIN and lane == 0 and index < _LAST_WORD
        return np.random.PCG64(seed.child((index,) if is_chunk else (_LAST_WORD, *key)))
    kind: Any = _fast().FastSFC64 if isinstance(seed, FastSeed) else np.random.SFC64
    return kind(_HashedSeed(seed, key))


def is_fast(bits: np.random.BitGenerator) -> bool:
    """Whether a stream is one of a `FastSeed`. Its class is known by name, since importing it loads Numba."""
    return type(bits).__name__ == BIT_GENERATORS["fast"]


def generator_on(bits: np.random.BitGenerator) -> np.random.Generator:
    """The Generator that a model is given on a stream."""
    return generator_type(_fast().FastGenerator if is_fast(bits) else np.random.Generator)(bits)


def is_plain(rng: np.random.Generator) -> bool:
    """Whether a generator is one that `generator_on` makes, and so neither steers nor watches its draws.

    Classes are known by name: importing the fast one loads Numba, and the sharing ones are made on demand.
    """
    return type(rng).__name__ in ("Generator", "FastGenerator", "SharingGenerator")


def progress_of(bits: np.random.BitGenerator) -> Any:
    """A value that two copies of a stream share only if they have been drawn from equally far. It uses one word."""
    return (bits.random_raw(), bits.state["lanes"].tobytes()) if is_fast(bits) else bits.random_raw()


@functools.cache
def _fast() -> Any:
    load_numba()
    from mcdist.streams import fast

    return fast


def generator(seed: int, stage: int, lane: int, index: int) -> np.random.Generator:
    """NumPy's own Generator on the stream (seed, stage, lane, index). It needs no Numba, whatever the seed."""
    return np.random.Generator(bit_generator(int(seed) if isinstance(seed, FastSeed) else seed, stage, lane, index))


def call_key(rng: np.random.Generator) -> bytes:
    """Bytes that identify the next call of a model on one of these streams, without drawing from the stream.

    Global generators are seeded from them, so this text is part of what a seed means.
    """
    sequence: Any = rng.bit_generator.seed_seq
    sequence.calls += 1
    return f"{type(rng.bit_generator).__name__}/{sequence.entropy}/{sequence.spawn_key}/{sequence.calls}".encode()


def derive_seed(seed: int, label: str) -> int:
    """A seed for an independent family of streams, such as one sweep point's or one pilot's."""
    return type(seed).from_bytes(hashlib.sha256(f"{seed}/{label}".encode()).digest()[:16], "big")


def draw_seed() -> int:
    """A fresh 63-bit seed from the operating system."""
    return secrets.randbits(63)
