"""Scrambled Sobol' points in one pass, with the bits that `streams/sobol_nets.py` gives in NumPy."""

import numpy as np

from mcdist.compiled.compiling import kernel
from mcdist.compiled.elementary import as_float


@kernel("void(u8[:, ::1], u8[::1], f8[:, ::1])")
def shifted(base: np.ndarray, corners: np.ndarray, out: np.ndarray) -> None:
    """Set each row of `out` from the start of that of `base`, XOR its corner, which holds a float's exponent."""
    for row in range(len(out)):
        corner, words, line = corners[row], base[row], out[row]
        for i in range(len(line)):
            line[i] = as_float(words[i] ^ corner) - (1 - 2.0**-53)
