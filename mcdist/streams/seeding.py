"""One independent generator for every (seed, stage, lane, index)."""

import hashlib
import secrets
import struct
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

# The bit generator behind each value of the setting `generator`. SFC64 carries a 64-bit counter, so distinct seeds
# cannot run into each other for 2^64 draws. PCG64 is what `default_rng` gives.
BIT_GENERATORS = {"sfc64": "SFC64", "numpy": "PCG64"}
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


class NumpySeed(int):
    """A seed whose streams are the children of a NumPy `SeedSequence`, as a hand-written `spawn` loop has them.

    Below 2^128 it is the entropy. Any other sequence is written as the 32-bit words that NumPy mixes, from the lowest
    up, and then a word of 1 that marks the end. Stored format: that encoding.
    """

    @classmethod
    def of(cls, sequence: np.random.SeedSequence) -> "NumpySeed":
        """The seed whose children are those of `sequence`, which must have NumPy's usual pool size."""
        entropy, key = _words(sequence.entropy), _words(sequence.spawn_key)
        words = entropy + [0] * (_POOL_WORDS - len(entropy)) + key
        return cls(sum(word << 32 * i for i, word in enumerate(words + [1] * (len(words) > _POOL_WORDS))))

    def child(self, key: tuple[int, ...]) -> np.random.SeedSequence:
        return _CountedSequence(int(self) if self < SEED_LIMIT else _words(self)[:-1], spawn_key=key)


class _CountedSequence(np.random.SeedSequence):
    calls = 0  # see `call_key`


def _words(value: Any) -> list[int]:
    """An integer, or a sequence of them, as the 32-bit words that `SeedSequence` makes of it."""
    if not isinstance(value, int | np.integer):
        return [word for part in value for word in _words(part)]
    return [int(value) >> shift & _LAST_WORD for shift in range(0, int(value).bit_length() or 1, 32)]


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
    return np.random.SFC64(_HashedSeed(seed, key))  # type: ignore[arg-type]


def generator(seed: int, stage: int, lane: int, index: int) -> np.random.Generator:
    """A NumPy Generator on the stream (seed, stage, lane, index)."""
    return np.random.Generator(bit_generator(seed, stage, lane, index))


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
