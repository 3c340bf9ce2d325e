"""The one use of Numba's private parts. `tests/model/test_global_generators.py` fails if a release drops it.

Compiled code has two Mersenne Twisters for each thread, one behind `np.random` and one behind `random`. Numba's public
way to seed them takes a compilation, holds only 32 bits, and cannot put a state back.
"""

from typing import Any


def _library() -> tuple[Any, tuple[int, int]]:
    from numba import _helperlib

    library: Any = _helperlib
    return library, (library.rnd_get_np_state_ptr(), library.rnd_get_py_state_ptr())


def get_states() -> list[Any]:
    library, pointers = _library()
    return [library.rnd_get_state(pointer) for pointer in pointers]


def set_states(states: list[Any]) -> None:
    library, pointers = _library()
    for pointer, state in zip(pointers, states, strict=True):
        library.rnd_set_state(pointer, state)


def seed_states(entropy: bytes) -> None:
    """Seed each generator from a half of `entropy`."""
    library, pointers = _library()
    half = len(entropy) // 2
    for pointer, part in zip(pointers, (entropy[:half], entropy[half:]), strict=True):
        library.rnd_seed(pointer, part)
