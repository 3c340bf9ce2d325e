"""Gaussian vectors whose covariance may be singular."""

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.laws.law import Kind, Law, name_columns

_CORRELATION_TOLERANCE = 1e-8  # how far a computed correlation matrix may be from symmetric and semi-definite


class GaussianVector(Law):
    """A multivariate normal law, whose covariance may be singular.

    X = mean + A·Z, where A·Aᵀ = covariance is factored once, and Z holds `rank` independent standard normals. A method
    such as `"sobol"` can supply all of those. They are in falling order of the correlation that they explain, since
    Sobol' points are most even in their first coordinates.

    Parameters
    ----------
    mean : array_like, shape (d,)
        The mean vector.
    covariance : array_like, shape (d, d)
        A symmetric, positive semi-definite matrix.

    Attributes
    ----------
    mean : ndarray, shape (d,)
        The mean vector.
    rank : int
        The rank of the covariance, which is the number of normal draws per sample.
    kind : str
        Always "continuous".
    support : None
        Always None, since the values are vectors.

    References
    ----------
    Glasserman (2004), Monte Carlo Methods in Financial Engineering.

    Examples
    --------
    >>> from mcdist import laws
    >>> laws.GaussianVector([0, 1], [[1, 2], [2, 4]]).rank
    1
    """

    kind: Kind = "continuous"

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        self.mean = checks.floats("mean", mean)
        matrix = checks.floats("covariance", covariance)
        d = self.mean.size
        if d == 0 or self.mean.ndim != 1 or matrix.shape != (d, d):
            raise InputError(f"mean has shape {self.mean.shape} and covariance {matrix.shape}. Give (d,) and (d, d).")
        variances = matrix.diagonal()
        if variances.min() < 0:
            i = variances.argmin()
            raise InputError(f"covariance[{i}, {i}] is {variances[i]:g}. Give variances of 0 or more.")
        # Factor the correlations, so that a coordinate in small units is not mistaken for rounding error.
        scale = np.where(variances > 0, np.sqrt(variances), 1.0)
        correlation = matrix / np.outer(scale, scale)
        asymmetry = np.abs(correlation - correlation.T)
        if asymmetry.max() > _CORRELATION_TOLERANCE:
            row, column = divmod(int(asymmetry.argmax()), d)
            raise InputError(
                f"covariance[{row}, {column}] is {matrix[row, column]:g} but covariance[{column}, {row}] is "
                f"{matrix[column, row]:g}. Give a symmetric matrix."
            )
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < -_CORRELATION_TOLERANCE * values[-1]:
            raise InputError(
                f"covariance is not positive semi-definite: as correlations, it has the eigenvalue "
                f"{values[0]:.3g}. Check that its correlations lie in [-1, 1] and agree with each other."
            )
        kept = np.flatnonzero(values > 8 * d * np.finfo(float).eps * values[-1])[::-1]
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        self.rank = len(kept)
        self._factor = (vectors * roots).T * np.sqrt(variances)
        self._whiten = vectors / roots / scale[:, None]
        self._log_volume = np.log(roots).sum() + np.log(scale).sum() + d / 2 * np.log(2 * np.pi)

    def sample(self, rng: Generator, n: int) -> Array:
        """Draw n independent vectors.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of vectors.

        Returns
        -------
        ndarray, shape (n, d)
            One vector per row.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> laws.GaussianVector([0, 1], [[1, 2], [2, 4]]).sample(np.random.default_rng(1), 5).shape
        (5, 2)
        """
        name_columns(rng, ())
        return self.mean + rng.standard_normal((checks.whole("n", n), self.rank)) @ self._factor

    def logpdf(self, x: Array) -> Array:
        """Evaluate the log of the density.

        Parameters
        ----------
        x : ndarray, shape (n, d)
            The points at which to evaluate it, one per row.

        Returns
        -------
        ndarray, shape (n,)
            One value per point.

        Raises
        ------
        InputError
            If the covariance is singular, so that there is no density.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> laws.GaussianVector([0, 0], np.eye(2)).logpdf(np.zeros((1, 2))).round(3).tolist()  # -log(2π)
        [-1.838]
        """
        if self.rank < self.mean.size:
            raise InputError(
                f"This GaussianVector has rank {self.rank} in {self.mean.size} dimensions, so no density. "
                "Weight its independent coordinates instead."
            )
        if np.shape(x)[-1:] != self.mean.shape and self.mean.size > 1:
            raise InputError(f"The points have shape {np.shape(x)}. Give one row of {self.mean.size} numbers for each.")
        return -0.5 * np.square((x - self.mean) @ self._whiten).sum(axis=-1) - self._log_volume
