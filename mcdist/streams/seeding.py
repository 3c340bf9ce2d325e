"""One independent generator for every (seed, stage, lane, index)."""

import hashlib
import secrets
import struct
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

# SFC64 carries a 64-bit counter, so distinct seeds cannot run into each other for 2^64 draws.
BIT_GENERATOR = "SFC64"
SEED_LIMIT = 2**128
# Probes use one fixed seed, so that runs with different seeds agree on what they find, and can merge.
PROBE_SEED = 0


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


class _HashedSeed(ISpawnableSeedSequence):
    """A `SeedSequence` whose state is a hash of its key. NumPy's own mixing would cost 3% of a cheap model's chunk."""

    def __init__(self, entropy: int, spawn_key: tuple[int, int, int, int]) -> None:
        self.entropy, self.spawn_key, self.n_children_spawned = entropy, spawn_key, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        key, word = self.entropy.to_bytes(16, "little") + struct.pack("<4I", *self.spawn_key), np.dtype(dtype)
        return np.frombuffer(hashlib.shake_128(key).digest(n_words * word.itemsize), word).copy()

    def spawn(self, n_children: int) -> list[Any]:
        first, self.n_children_spawned = self.n_children_spawned, self.n_children_spawned + n_children
        parent = np.random.SeedSequence(self.entropy, spawn_key=self.spawn_key, n_children_spawned=first)
        return parent.spawn(n_children)


def bit_generator(seed: int, stage: int, lane: int, index: int) -> np.random.SFC64:
    """The bit generator of the stream (seed, stage, lane, index)."""
    # Spawn keys collide unless they have a fixed length and every element is below 2^32.
    key = (int(stage), lane, index >> 32, index & 0xFFFFFFFF)
    return np.random.SFC64(_HashedSeed(seed, key))  # type: ignore[arg-type]


def generator(seed: int, stage: int, lane: int, index: int) -> np.random.Generator:
    """A NumPy Generator on the stream (seed, stage, lane, index)."""
    return np.random.Generator(bit_generator(seed, stage, lane, index))


def derive_seed(seed: int, label: str) -> int:
    """A seed for an independent family of streams, such as one sweep point's or one pilot's."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{label}".encode()).digest()[:16], "big")


def draw_seed() -> int:
    """A fresh 63-bit seed from the operating system."""
    return secrets.randbits(63)
