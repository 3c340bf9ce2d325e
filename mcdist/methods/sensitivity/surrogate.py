"""A sparse polynomial chaos expansion, whose variance splits exactly among its terms (Sudret 2008).

It serves only as a control variate, so a poor fit costs precision and adds no bias.
"""

from dataclasses import dataclass

import numpy as np

from mcdist.stats.codec import Array, storable
from mcdist.stats.moments import Indices


@storable("surrogate")
@dataclass(frozen=True, eq=False)
class Surrogate:
    """Σ coefficients[e, t] × term t, for each output element e. Each term is a product of orthonormal polynomials.

    `rows`, `degrees` and `is_hermite` have the shape (terms, factors). A factor is Legendre's polynomial of a row of
    the uniform inputs, or Hermite's of that row's normal score. Unused factors have the degree 0. No element uses both
    families for one row, so its terms are orthonormal, with mean 0.
    """

    rows: Indices
    degrees: Indices
    is_hermite: np.ndarray
    coefficients: Array


def polynomials(uniforms: Array, is_hermite: np.ndarray, degree: int) -> Array:
    """The orthonormal polynomials up to `degree` of each row of `uniforms`: shape (degree + 1, rows, samples)."""
    x = 2 * uniforms - 1
    if is_hermite.any():
        from scipy.special import ndtri

        x[is_hermite] = ndtri(uniforms[is_hermite])
    # Both families obey b[k + 1] p[k + 1] = x p[k] − b[k] p[k − 1].
    k = np.arange(degree + 1.0)[:, None, None]
    b = np.where(is_hermite[:, None], np.sqrt(k), k / np.sqrt(np.abs(4 * k * k - 1)))
    table = np.empty((degree + 1, *x.shape))
    table[0] = 1.0
    for j in range(degree):
        np.multiply(x, table[j], out=table[j + 1])
        if j:
            table[j + 1] -= b[j] * table[j - 1]
        table[j + 1] /= b[j + 1]
    return table


class Decomposition:
    """A surrogate's terms, sorted by the inputs that they involve. `owners` gives the input of each row.

    Attributes
    ----------
    variance : ndarray
        The surrogate's variance, (elements, 1).
    first, total : list of ndarray
        For each input, the variance of the terms that involve it alone, and of all that involve it.
    """

    def __init__(self, surrogate: Surrogate, owners: Indices, inputs: int) -> None:
        self._coefficients, is_used = surrogate.coefficients, surrogate.degrees > 0
        variables, places = np.unique(2 * surrogate.rows + surrogate.is_hermite, return_inverse=True)
        self._rows, self._is_hermite = variables // 2, variables % 2 == 1
        self._degree = int(surrogate.degrees.max(initial=0))
        # Each factor's row in the tables of A and then B, stacked.
        self._factors = surrogate.degrees * len(variables) + places.reshape(is_used.shape)
        self._table_size = (self._degree + 1) * len(variables)
        self._terms, self._mixed_factors, self._alone = [], [], []
        for position in range(inputs):
            is_own = is_used & (owners[surrogate.rows] == position)
            self._terms.append(terms := np.flatnonzero(is_own.any(axis=1)))
            self._mixed_factors.append((self._factors + self._table_size * is_own)[terms])
            self._alone.append(self._coefficients[:, terms] * (is_own == is_used).all(axis=1)[terms])
        self.variance = _sum_of_squares(self._coefficients)
        self.first = [_sum_of_squares(alone) for alone in self._alone]
        self.total = [_sum_of_squares(self._coefficients[:, terms]) for terms in self._terms]

    def load(self, a: Array, b: Array) -> Array:
        """Evaluate the terms on the uniform inputs A and B, for `effects`. Returns the surrogate: (2, elements, n)."""
        tables = [polynomials(side[self._rows], self._is_hermite, self._degree) for side in (a, b)]
        self._table = np.concatenate(tables).reshape(-1, a.shape[1])
        self._values = np.stack([self._products(self._factors + self._table_size * side) for side in (0, 1)])
        return self._coefficients @ self._values

    def effects(self, position: int) -> tuple[Array, Array, Array]:
        """One input's main effect and total effect on the loaded A and B, and the surrogate's change from A to A_B."""
        terms = self._terms[position]
        values, coefficients = self._values[:, terms], self._coefficients[:, terms]
        total = coefficients @ values
        return (
            self._alone[position] @ values,
            total,
            coefficients @ self._products(self._mixed_factors[position]) - total[0],
        )

    def _products(self, factors: Indices) -> Array:
        products = self._table[factors[:, 0]]
        for column in factors.T[1:]:
            products *= self._table[column]
        return products


def _sum_of_squares(coefficients: Array) -> Array:
    return np.square(coefficients).sum(axis=1, keepdims=True)
