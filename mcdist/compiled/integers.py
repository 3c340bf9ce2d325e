"""Integers in a range, each exactly as likely as the next, by Lemire's method. Stored format: every operation here.

Each is the upper half of a word times the number of integers, which is taken modulo 2^64. The rare word whose lower
half falls short of a threshold is replaced from the spare lane.
"""

import numpy as np

from mcdist.compiled.compiling import inlined, internal, kernel
from mcdist.compiled.elementary import as_word
from mcdist.compiled.lanes import WORDS, spare_word, take

Array = np.ndarray
_ZERO, _HALF, _LOW_HALF = np.uint64(0), np.uint64(32), np.uint64(2**32 - 1)


@inlined
def _scaled(word: np.uint64, count: np.uint64) -> np.uint64:
    """The upper half of word × count, from products of 32 bits, which vectorise."""
    a, b, c, d = word >> _HALF, word & _LOW_HALF, count >> _HALF, count & _LOW_HALF
    middle = a * d + (b * d >> _HALF)
    return a * c + (middle >> _HALF) + (b * c + (middle & _LOW_HALF) >> _HALF) if count else word


@internal
def _bounded(state: Array, word: np.uint64, count: np.uint64) -> np.uint64:
    while word * count < count and word * count < (_ZERO - count) % count:
        word = spare_word(state)
    return _scaled(word, count)


@kernel("u8(f8[::1], u8)")
def draw_one(state: Array, count: np.uint64) -> np.uint64:
    """One of the first `count` integers from 0."""
    return _bounded(state, as_word(state[take(state, WORDS, 1)[0]]), count)


@kernel("void(f8[::1], i8[::1], u8, u8)")
def draw(state: Array, out: Array, low: np.uint64, count: np.uint64) -> None:
    """Fill `out` from the `count` integers that start at `low`."""
    done, threshold = 0, (_ZERO - count) % count if count else _ZERO
    while done < len(out):
        place, taken = take(state, WORDS, len(out) - done)
        has_rejection = False
        for i in range(taken):
            word = as_word(state[place + np.uint64(i)])
            out[np.uint64(done + i)] = low + _scaled(word, count)
            has_rejection |= word * count < threshold
        for i in range(taken if has_rejection else 0):
            if as_word(state[place + np.uint64(i)]) * count < threshold:
                out[done + i] = low + _bounded(state, spare_word(state), count)
        done += taken


@kernel("b1(f8[::1], i8[::1], i8[::1], i8, i8, i8)")
def draw_each(state: Array, lows: Array, highs: Array, is_open: int, smallest: int, largest: int) -> bool:
    """Replace each low by an integer up to its high. If a range is empty, or past these limits, return False."""
    for i in range(len(lows)):
        is_empty = highs[i] <= lows[i] if is_open else highs[i] < lows[i]
        if is_empty or lows[i] < smallest or highs[i] - is_open > largest:
            return False
    for i in range(len(lows)):
        count = np.uint64(highs[i] - lows[i] + 1 - is_open)
        lows[i] += np.int64(_bounded(state, as_word(state[take(state, WORDS, 1)[0]]), count))
    return True
