"""SFC64 streams that run side by side, and the uniform, exponential and normal numbers that are made of their words.

One step of all the lanes gives a round of words, which becomes a buffer of one law's numbers. Each law takes a new
round when its buffer is used up, so how consecutive draws of it are split changes nothing. A spare lane serves the rare
numbers that need more than one word.

The state is one float64 array, which holds words by their bits. Stored format: every operation here.
"""

import math

import numpy as np

from mcdist.compiled.compiling import inlined, internal, kernel
from mcdist.compiled.elementary import as_float, as_word, log, log1p, open_uniform, reduced_log, sin_cos, twice_atanh
from mcdist.compiled.numba_internals import scratch

Array = np.ndarray

LANES = 128
UNIFORM, EXPONENTIAL, NORMAL, WORDS = range(4)
# The layout of the state. It starts with how many numbers are left in each law's buffer.
_COUNTER, _SPARE_COUNTER = 4, 5
BUFFERS = 8
_ROW = LANES + 8  # one of SFC64's words for each lane and the spare one, padded to whole vectors
_A, _B, _C = (BUFFERS + 4 * LANES + k * _ROW for k in range(3))
STATE_SIZE = _C + _ROW
ALIGNMENT = 8

_PAIRS = LANES // 2
_EDGE = 2.0**-12  # a uniform number this close to 0 or 1 is drawn again, on a finer grid
_MASK = 2**32 - 1
# The constants of NumPy's SeedSequence.
_INIT_A, _MULT_A, _INIT_B, _MULT_B = 0x43B0D7E5, 0x931E8875, 0x8B51F9DD, 0x58F38DED
_MIX_LEFT, _MIX_RIGHT = 0xCA01F9DD, 0x4973F715
_OUTPUT_CONSTANTS = tuple(_INIT_B * _MULT_B**k & _MASK for k in range(7))
_POOL = 4
_DISCARDED_ROUNDS = 12


@inlined
def _hashed(value: int, before: int, after: int) -> int:
    value = (value ^ before) * after & _MASK
    return value ^ value >> 16


@inlined
def _mixed(word: int, value: int, constant: int) -> tuple[int, int]:
    """Mix a value into one word of a pool. Returns that word, and the next constant."""
    following = constant * _MULT_A & _MASK
    word = _MIX_LEFT * word - _MIX_RIGHT * _hashed(value, constant, following) & _MASK
    return word ^ word >> 16, following


@inlined
def _output(low: int, high: int, k: int) -> np.float64:
    """The k-th and the next 32-bit output of a pool, from two of its words, as one word of the state."""
    first, second, third = _OUTPUT_CONSTANTS[k], _OUTPUT_CONSTANTS[k + 1], _OUTPUT_CONSTANTS[k + 2]
    return as_float(np.uint64(_hashed(low, first, second) | _hashed(high, second, third) << 32))


@kernel("i8(f8[::1], u4[::1])")
def seed(room: Array, entropy: Array) -> int:
    """Seed lane j as NumPy seeds an SFC64 from child j of the SeedSequence with these words, of which 4 or more.

    NumPy itself would take 20 µs a lane. The children differ only in their last word, so the rest is mixed once.
    `room` is zeros, `ALIGNMENT` more than the state needs. Returns where the state starts in it: on a cache line.
    """
    start = np.int64(-np.int64(room.ctypes.data) // 8 % ALIGNMENT)
    state = room[start:]
    pool, constant = scratch().view(np.int64), _INIT_A
    for k in range(_POOL):
        pool[k] = _hashed(np.int64(entropy[k]), constant, constant * _MULT_A & _MASK)
        constant = constant * _MULT_A & _MASK
    for source in range(len(entropy)):
        for k in range(_POOL):
            if source != k:
                pool[k], constant = _mixed(pool[k], pool[source] if source < _POOL else entropy[source], constant)
    first, second, third, fourth = pool[0], pool[1], pool[2], pool[3]
    for lane in range(_ROW):
        a, following = _mixed(first, lane, constant)
        b, following = _mixed(second, lane, following)
        c, following = _mixed(third, lane, following)
        d, following = _mixed(fourth, lane, following)
        state[_A + lane], state[_B + lane], state[_C + lane] = _output(a, b, 0), _output(c, d, 2), _output(a, b, 4)
    for counter in range(1, _DISCARDED_ROUNDS + 1):
        for lane in range(_ROW):
            _step(state, lane, np.uint64(counter))
    state[_COUNTER] = state[_SPARE_COUNTER] = as_float(np.uint64(_DISCARDED_ROUNDS))
    return int(start)


@inlined
def _step(state: Array, lane: int, counter: np.uint64) -> np.uint64:
    """The next word of one lane: Doty-Humphrey's SFC64."""
    a, b, c = as_word(state[_A + lane]), as_word(state[_B + lane]), as_word(state[_C + lane])
    word = a + b + counter
    state[_A + lane] = as_float(b ^ b >> np.uint64(11))
    state[_B + lane] = as_float(c + (c << np.uint64(3)))
    state[_C + lane] = as_float((c << np.uint64(24) | c >> np.uint64(40)) + word)
    return word


@inlined
def _counted(state: Array, place: int) -> np.uint64:
    counter = as_word(state[place]) + np.uint64(1)
    state[place] = as_float(counter)
    return counter


@inlined
def spare_word(state: Array) -> np.uint64:
    return _step(state, LANES, _counted(state, _SPARE_COUNTER))


@internal
def _redraw_edges(state: Array, uniforms: Array, out: Array, count: int) -> None:
    for place in range(count):
        if abs(uniforms[place] - 0.5) > 0.5 - _EDGE:
            scale, u = _EDGE, open_uniform(spare_word(state))
            while u < _EDGE:
                scale, u = scale * _EDGE, open_uniform(spare_word(state))
            out[place] = -log(scale * u) if uniforms[place] < 0.5 else -log1p(-scale * u)


@inlined
def _exponentials(state: Array, counter: np.uint64, out: Array, count: int) -> None:
    """Start `out` with −log(U) of the first `count` lanes' words. Neither tail is cut off.

    Given that U is within `_EDGE` of an end, its distance from that is uniform again, and is drawn afresh.
    """
    work, has_edge = scratch(), False
    for lane in range(count):  # in two loops, since the CPU overlaps the turns of a short one better
        work[lane] = u = open_uniform(_step(state, lane, counter))
        out[lane], work[LANES + lane] = reduced_log(u)
        has_edge |= abs(u - 0.5) > 0.5 - _EDGE
    for lane in range(count):
        out[lane] = -(out[lane] + twice_atanh(work[LANES + lane]))
    if has_edge:
        _redraw_edges(state, work, out, count)


@inlined
def _uniform(word: np.uint64) -> np.float64:
    """A word's top 53 bits as a fraction, as in NumPy."""
    return open_uniform(word) - (0.0 if word & np.uint64(2**11) else 2.0**-53)


@internal
def _two_uniform_rounds(state: Array, out: Array) -> None:
    """Uniform numbers are so cheap that storing the lanes after each round would show."""
    first, second = _counted(state, _COUNTER), _counted(state, _COUNTER)
    for lane in range(LANES):
        one, other = _step(state, lane, first), _step(state, lane, second)
        out[lane], out[LANES + lane] = _uniform(one), _uniform(other)


@internal
def _round(state: Array, law: int, out: Array) -> None:
    """Start `out` with the law's numbers from one round of words."""
    counter = _counted(state, _COUNTER)
    if law == UNIFORM:
        for lane in range(LANES):
            out[lane] = _uniform(_step(state, lane, counter))
    elif law == EXPONENTIAL:
        _exponentials(state, counter, out, LANES)
    elif law == NORMAL:
        # Box and Muller. The first half of the lanes give radii. The rest give an angle, and its quadrant in two bits.
        _exponentials(state, counter, out, _PAIRS)
        for pair in range(_PAIRS):
            radius, word = math.sqrt(2 * out[pair]), _step(state, _PAIRS + pair, counter)
            sine, cosine = sin_cos((open_uniform(word) - 0.5) * (math.pi / 2))
            x, y = radius * (-cosine if word & np.uint64(2**11) else cosine), radius * sine
            is_swapped = word & np.uint64(2**10) != 0
            out[pair], out[_PAIRS + pair] = (y, x) if is_swapped else (x, y)
    else:
        for lane in range(LANES):
            out[lane] = as_float(_step(state, lane, counter))


@inlined
def refill(state: Array, law: int) -> None:
    _round(state, law, state[BUFFERS + law * LANES :])
    state[law] = LANES


@inlined
def take(state: Array, law: int, wanted: int) -> tuple[np.uint64, int]:
    """Use up to `wanted` of the law's next numbers. Returns their place in the state, and how many they are."""
    if state[law] == 0:
        refill(state, law)
    left = int(state[law])
    count = min(left, wanted)
    state[law] = left - count
    return np.uint64(BUFFERS + (law + 1) * LANES - left), count


@internal
def fill(state: Array, law: int, out: Array, loc: float, scale: float) -> None:
    """Set `out` to loc + scale × the law's next numbers."""
    done = 0
    while done < len(out):
        rest = out[done:]
        if state[law] or len(rest) < 2 * LANES:
            place, count = take(state, law, len(rest))
            for i in range(count):  # an unsigned index spares the test for a negative one, so the loop vectorises
                rest[i] = state[place + np.uint64(i)]
        elif law == UNIFORM:
            count = 2 * LANES
            _two_uniform_rounds(state, rest)
        else:
            count = LANES
            _round(state, law, rest)
        for i in range(count if loc != 0 or scale != 1 else 0):
            rest[i] = loc + scale * rest[i]
        done += count


@kernel("void(f8[::1], i8)")
def renew(state: Array, law: int) -> None:
    """`refill`, for Python."""
    refill(state, law)


@kernel("void(f8[::1], i8, f8[::1], f8, f8)")
def draw(state: Array, law: int, out: Array, loc: float, scale: float) -> None:
    """`fill`, for Python."""
    fill(state, law, out, loc, scale)


@inlined
def _as_float32(x: float, law: int) -> np.float32:
    """Uniform numbers are cut to 24 bits, since rounding could give 1."""
    return np.float32(np.floor(x * 2.0**24) * 2.0**-24 if law == UNIFORM else x)


@kernel("f4(f8[::1], i8)")
def one_float32(state: Array, law: int) -> np.float32:
    """The law's next number."""
    return _as_float32(state[take(state, law, 1)[0]], law)


@kernel("void(f8[::1], i8, f4[::1])")
def draw_float32(state: Array, law: int, out: Array) -> None:
    """Set `out` to the law's next numbers."""
    done = 0
    while done < len(out):
        place, count = take(state, law, len(out) - done)
        for i in range(count):
            out[np.uint64(done + i)] = _as_float32(state[place + np.uint64(i)], law)
        done += count
