"""Reading a correlation matrix, converting it to the copula's parameter, and finding the nearest valid one."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.laws.checks import Array
from mcdist.laws.copulas.marginals import Marginal
from mcdist.laws.copulas.measures import Link, ScoredVariable, as_variables, link

_ROUNDING = 1e-6  # passes a matrix that was computed in single precision
_PEARSON_ERROR = 5e-5  # of the quadrature, which must not rule out a singular matrix
_MAX_PRINTED = 10
_MAX_PROJECTIONS = 500
_SHRINKAGES = (0.0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)


def read_correlation(given: Any, size: int, names: tuple[str, ...] | None) -> Array:
    """A number, an array or a DataFrame as a symmetric matrix with a unit diagonal, in the order of the marginals."""
    try:
        matrix = np.array(_aligned(given, names) if hasattr(given, "columns") else given, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or given is None:
        raise InputError(f"correlation is {given!r}. Give one number, or a square matrix of numbers.")
    if matrix.ndim == 0:
        if not abs(matrix) <= 1:
            raise InputError(f"correlation is {matrix:g}. Give a number from -1 to 1.")
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape != (size, size):
        raise InputError(
            f"correlation has shape {matrix.shape}, and there are {size} marginals. Give a {size} by {size} matrix, "
            "or one number for every pair."
        )

    def entry(i: int, j: int) -> str:
        return f"correlation[{f'{names[i]!r}, {names[j]!r}' if names else f'{i}, {j}'}] is {matrix[i, j]:.8g}"

    for i, j in np.argwhere(~np.isfinite(matrix))[:1]:
        raise InputError(f"{entry(i, j)}. Give a number for every pair, such as 0 for one that is unrelated.")
    for i in np.flatnonzero(np.abs(matrix.diagonal() - 1) > _ROUNDING)[:1]:
        if (matrix.diagonal() <= 0).any():
            raise InputError(f"{entry(*[int(matrix.diagonal().argmin())] * 2)}. Put 1 all along the diagonal.")
        raise InputError(
            f"{entry(i, i)}, not 1, so this looks like a covariance matrix. The marginals set the variances: give "
            'c / np.sqrt(np.outer(np.diag(c), np.diag(c))), with measure="pearson".'
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)[:1]:
        raise InputError(f"{entry(i, j)} but {entry(j, i)}. Give a symmetric matrix.")
    for i, j in np.argwhere(np.abs(matrix) > 1 + _ROUNDING)[:1]:
        raise InputError(f"{entry(i, j)}. Give correlations from -1 to 1.")
    return _tidied(matrix)


def _aligned(table: Any, names: tuple[str, ...] | None) -> Any:
    """A DataFrame's values, with its rows and columns in the order of `names`, or else of its columns."""
    rows, columns = list(table.index), list(table.columns)
    numbered = list(range(len(columns)))
    rows, columns = (columns if rows == numbered else rows), (rows if columns == numbered else columns)
    if len(table.index) != len(table.columns) or (columns == numbered and rows == numbered):
        return table.to_numpy()
    wanted = list(names or columns)
    for name in wanted:
        if rows.count(name) != 1 or columns.count(name) != 1:
            raise InputError(
                f"correlation needs one row and one column called {name!r}, and has the rows {rows} and the columns "
                f"{columns}. Rename them, or give correlation.to_numpy() to go by position."
            )
    return table.to_numpy()[np.ix_([rows.index(name) for name in wanted], [columns.index(name) for name in wanted])]


class Conversion:
    """Converts between correlation matrices under one measure and the copula's parameter, for given marginals."""

    def __init__(self, marginals: list[Marginal], measure: str, df: float | None) -> None:
        self._labels, self._measure, self._df = [marginal.label for marginal in marginals], measure, df
        self._members: dict[ScoredVariable, list[int]] = {}
        for index, variable in enumerate(as_variables(marginals, measure, df)):
            self._members.setdefault(variable, []).append(index)
        self._links: dict[tuple[ScoredVariable, ScoredVariable], Link] = {}

    def solve(self, matrix: Array, nearest: bool) -> tuple[Array, Array]:
        """The correlations and the copula's parameter. An invalid matrix is refused, or replaced if `nearest`."""
        parameter, unattainable = self._parameter(matrix)
        if not unattainable and (valid := self._if_valid(parameter)) is not None:
            return matrix, valid
        if nearest:
            return self._nearest(parameter)
        raise InputError(unattainable or self._refusal(matrix, parameter))

    def _pairs(self, matrix: Array) -> Iterator[tuple[Link, Any, Any]]:
        """Each link, with the rows and the columns of the entries that it serves.

        Under a Gaussian copula, 0 is independence whatever the marginals are, so those entries are left out.
        """
        needed = ~np.eye(len(matrix), dtype=bool) & ((matrix != 0) | (self._df is not None))
        for pair in itertools.combinations_with_replacement(self._members, 2):
            rows, columns = (np.array(self._members[variable]) for variable in pair)
            i, j = np.nonzero(needed[rows[:, None], columns])
            if i.size:
                if pair not in self._links:
                    self._links[pair] = link(*pair)
                yield self._links[pair], rows[i], columns[j]

    def _parameter(self, matrix: Array) -> tuple[Array, str]:
        """The ρ that comes nearest to each correlation, and the refusal of the first that none attains, if any."""
        parameter, refusal = np.eye(len(matrix)), ""
        for found, i, j in self._pairs(matrix):
            wanted = matrix[i, j]
            parameter[i, j] = parameter[j, i] = found.parameter(wanted)
            outside = (wanted < found.low * (1 + found.slack)) | (wanted > found.high * (1 + found.slack))
            if outside.any() and not refusal:
                first, second = sorted((i[outside][0], j[outside][0]))
                refusal = (
                    f"{self._labels[first]} and {self._labels[second].replace('M', 'm', 1)} cannot have a "
                    f"{self._measure.title()} correlation of {wanted[outside][0]:g}: whatever joins them, these "
                    f"laws allow only {_inwards(found.low):g} to {_inwards(found.high):g}. Give a value in that range."
                )
        return parameter, refusal

    def _if_valid(self, parameter: Array) -> Array | None:
        """The parameter, made positive semi-definite if only rounding keeps it from that; else None."""
        if np.linalg.eigvalsh(parameter)[0] >= 0:
            return parameter
        valid = _unit_diagonal(_without_negative_part(parameter))
        allowed = _PEARSON_ERROR if self._measure == "pearson" else _ROUNDING
        return valid if np.abs(valid - parameter).max() <= allowed else None

    def _nearest(self, parameter: Array) -> tuple[Array, Array]:
        """The correlations of the nearest valid parameter, rounded to a matrix that is accepted; and its parameter.

        The nearest one is singular, so rounding may spoil it. It is then moved a little towards independence.
        """
        best, identity = nearest_correlation(parameter), np.eye(len(parameter))
        for shrinkage in _SHRINKAGES:
            shrunk, matrix = _tidied(best + shrinkage * (identity - best)), identity.copy()
            for found, i, j in self._pairs(shrunk):
                matrix[i, j] = matrix[j, i] = found.correlation(shrunk[i, j])
            for decimals in (4, 8)[: 1 + (shrinkage > 1e-3)]:  # a tiny range of correlations needs more digits
                rounded = matrix.round(decimals) + 0.0
                again, unattainable = self._parameter(rounded)
                if not unattainable and (valid := self._if_valid(again)) is not None:
                    return rounded, valid
        return matrix, identity

    def _refusal(self, matrix: Array, parameter: Array) -> str:
        """The message that says why a matrix is not valid, and names the nearest one that is."""
        if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING or self._measure == "copula":
            cause = f"correlation is not positive semi-definite (it has the eigenvalue {least:.3g}), so its entries "
            cause += "contradict each other."
        else:
            cause = (
                f"correlation is positive semi-definite, but no {'t' if self._df else 'Gaussian'} copula gives these "
                f"marginals those {self._measure.title()} correlations: its own matrix would have the eigenvalue "
                f"{np.linalg.eigvalsh(parameter)[0]:.3g}."
            )
        pairs = np.triu_indices(len(matrix), 1)
        if len(matrix) <= _MAX_PRINTED or np.ptp(parameter[pairs]) == 0:
            best = self._nearest(parameter)[0]
            if len(matrix) <= _MAX_PRINTED or np.ptp(best[pairs]) == 0:
                shown = best.tolist() if len(matrix) <= _MAX_PRINTED else best[0, 1]
                sense = "" if self._measure == "copula" else ", by distance in the copula's own matrix,"
                return (
                    f"{cause} The nearest valid one{sense} is {shown}, which moves no entry by more than "
                    f"{np.abs(best - matrix).max():.2g}. Give that, or nearest=True."
                )
        return f"{cause} Give nearest=True to use the nearest valid one, which the attribute `correlation` then holds."


def nearest_correlation(matrix: Array) -> Array:
    """The correlation matrix that is nearest to a symmetric one in the Frobenius norm.

    By Higham's (2002) alternating projections, with Dykstra's correction.
    """
    current, correction = matrix, np.zeros_like(matrix)
    for _ in range(_MAX_PROJECTIONS):
        definite = _without_negative_part(current - correction)
        correction += definite - current
        previous, current = current, definite.copy()
        np.fill_diagonal(current, 1.0)
        if max(np.abs(current - previous).max(), np.abs(current - definite).max()) < 1e-7:
            break
    return _unit_diagonal(definite)


def _without_negative_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0)) @ vectors.T


def _unit_diagonal(matrix: Array) -> Array:
    """Scale a covariance matrix to a correlation matrix."""
    scales = np.sqrt(matrix.diagonal())
    return _tidied(matrix / np.outer(scales, scales))


def _tidied(matrix: Array) -> Array:
    """The matrix without the rounding errors in its symmetry, its range and its diagonal."""
    matrix = ((matrix + matrix.T) / 2).clip(-1, 1)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _inwards(bound: float) -> float:
    """A bound to four significant digits, rounded towards 0 so that it is attainable."""
    scale = 10.0 ** (3 - math.floor(math.log10(max(abs(bound), 1e-300))))
    return math.trunc(bound * scale * (1 + 1e-9)) / scale
