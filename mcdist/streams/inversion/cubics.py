"""Evaluating a table of cubics over equal cells of the normal score z, which stands in for a slow quantile function.

`inverses.py` and `laws/quantile_functions.py` both use it. Each fits its table in a way of its own, and must
go on doing so, since a seed keeps its samples to the last bit.
"""

import numpy as np


def locate(z: np.ndarray, reach: float, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Each score's cell in a table from −reach to reach, and its place in that cell, from 0 to 1."""
    t = z.clip(-reach, reach)
    t += reach
    t *= cells / (2 * reach)
    cell = t.astype(np.intp)
    t -= cell
    return cell, t


def evaluate(coefficients: np.ndarray, cell: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Evaluate each cell's cubic at `t` by Horner's rule. `coefficients` is (4, cells), highest power first."""
    y = coefficients[0].take(cell, mode="clip")
    for row in coefficients[1:]:
        y *= t
        y += row.take(cell, mode="clip")
    return y
