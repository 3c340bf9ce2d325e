"""Correlated normal vectors without LAPACK or BLAS, whose bits depend on the CPU.

Stored format: every operation here.
"""

import math

import numpy as np

from mcdist.compiled.compiling import internal, kernel
from mcdist.compiled.lanes import NORMAL, fill
from mcdist.compiled.numba_internals import scratch

Array = np.ndarray
TILE = 128
_PIVOT_SHARE = 0.01
_NEGLIGIBLE, _TOLERANCE = 2.0**-50, 1e-9  # both of a correlation; the first is for each dimension


@internal
def _factorize(cov: Array, factor: Array, rest: Array, deviations: Array, row: Array) -> bool:
    """Find a Cholesky factor, with cov = factor.T @ factor. False unless `cov` is symmetric and semidefinite.

    It works on correlations, so units do not matter. Variables are taken in order, so that close matrices give close
    draws; but one that is nearly fixed by those before it waits, which keeps a singular matrix stable.
    """
    size = len(cov)
    for i in range(size):
        deviations[i] = math.sqrt(cov[i, i])
    for i in range(size):
        for j in range(size):
            rest[i, j] = cov[i, j] / deviations[i] / deviations[j] if cov[i, j] != 0 else 0.0
    for step in range(size):
        largest, pivot = 0.0, 0
        for i in range(size):
            largest = max(largest, rest[i, i])
        if not largest > size * _NEGLIGIBLE:
            break
        while pivot < size - 1 and not rest[pivot, pivot] >= _PIVOT_SHARE * largest:
            pivot += 1
        root = math.sqrt(rest[pivot, pivot])
        for i in range(size):
            row[i] = rest[pivot, i] / root
            factor[step, i] = row[i] * deviations[i]
        for i in range(size):
            weight, line = row[i], rest[i]
            for j in range(size if weight != 0 else 0):
                line[j] -= weight * row[j]
        for i in range(size):
            if not abs(rest[i, pivot]) <= _TOLERANCE:
                return False
            rest[i, pivot] = rest[pivot, i] = 0.0
    for i in range(size):
        for j in range(size):
            if not abs(rest[i, j]) <= _TOLERANCE:
                return False
    return True


@kernel("b1(f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1])")
def draw(state: Array, mean: Array, cov: Array, out: Array, work: Array, normals: Array) -> bool:
    """Fill `out` with vectors, one after another. If `cov` is no covariance, draw nothing and return False.

    For d variables, `work` is (2d + 2, d) zeros, and `normals` has the shape (d, TILE).
    """
    size = len(mean)
    factor, total = work[:size], scratch()
    if not _factorize(cov, factor, work[size : 2 * size], work[2 * size], work[2 * size + 1]):
        return False
    for start in range(0, len(out), TILE * size):
        tile = out[start : start + TILE * size]
        count = len(tile) // size
        fill(state, NORMAL, tile, 0.0, 1.0)
        for k in range(size):
            for i in range(count):
                normals[k, i] = tile[np.uint64(i * size + k)]
        for j in range(size):
            for i in range(count):
                total[i] = 0.0
            for k in range(size):
                weight = factor[k, j]
                for i in range(count if weight != 0 else 0):
                    total[i] += weight * normals[k, i]
            for i in range(count):
                tile[np.uint64(i * size + j)] = mean[j] + total[i]
    return True
