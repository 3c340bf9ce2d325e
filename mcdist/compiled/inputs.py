"""Making and arranging steered inputs, with the bits that NumPy gives."""

import numpy as np

from mcdist.compiled.compiling import kernel
from mcdist.compiled.elementary import as_float

_ROWS, _COLUMNS = 4, 64


@kernel("void(u8[:, ::1], u8[::1], f8[:, ::1])")
def sobol_points(base: np.ndarray, corners: np.ndarray, out: np.ndarray) -> None:
    """Sobol' points: each row of `out` is the start of that of `base`, XOR its corner, which holds an exponent."""
    for row in range(len(out)):
        corner, words, line = corners[row], base[row], out[row]
        for i in range(len(line)):
            line[i] = as_float(words[i] ^ corner) - (1 - 2.0**-53)


@kernel("void(f8[:, ::1], f8[:, ::1])")
def transpose(rows: np.ndarray, out: np.ndarray) -> None:
    """Copy `rows` into the columns of `out`, a few at a time: many long rows would evict each other from the cache."""
    whole = len(rows) - len(rows) % _ROWS
    for start in range(0, len(out), _COLUMNS):
        stop = min(start + _COLUMNS, len(out))
        for first in range(0, whole, _ROWS):
            for column in range(start, stop):
                for row in range(_ROWS):
                    out[np.uint64(column), np.uint64(first + row)] = rows[np.uint64(first + row), np.uint64(column)]
        for row in range(whole, len(rows)):
            for column in range(start, stop):
                out[np.uint64(column), np.uint64(row)] = rows[np.uint64(row), np.uint64(column)]
