"""Importance sampling: draws from one law, weighted to stand for another."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array, Function
from mcdist.laws.law import Law, as_law, is_distribution
from mcdist.laws.mixture import Mixture


class Weighted(NamedTuple):
    """Draws with their importance weights, as a named tuple.

    Attributes
    ----------
    values : ndarray, shape (n, ...)
        The draws, one per row.
    log_weight : ndarray, shape (n,)
        The log of each draw's importance weight.
    """

    values: Array
    log_weight: Array


class _Independent(Law):
    """The law of a vector of `dimension` independent coordinates that all follow `law`."""

    def __init__(self, law: Law, dimension: int) -> None:
        self.law, self.dimension, self.kind = law, dimension, law.kind

    def sample(self, rng: Generator, n: int) -> Array:
        return np.stack([self.law.sample(rng, n) for _ in range(self.dimension)], axis=1)

    def logpdf(self, x: Array) -> Array:
        return self.law.logpdf(x.reshape(-1, *x.shape[2:])).reshape(len(x), self.dimension).sum(axis=1)


class Proposal:
    """Importance sampling: draws from a proposal q, with the log of the weight p/q for a target p.

    Return the log-weight as an output, and name it in `@mc.experiment(log_weight=...)`.

    Parameters
    ----------
    target : law or callable
        The law p, or a function that gives its log-density. If that lacks its normalising constant, declare the
        experiment with `self_normalize=True`.
    proposal : law
        The law q to draw from: a SciPy distribution, or a sampler from `mcdist.laws` that has a density.
    defensive : float, default 0
        A share α, below 1, of the draws to take from `fallback`. All draws are then weighted by
        p / (α·fallback + (1 − α)·q). With the default fallback no weight exceeds 1/α, however poor q is.
    fallback : law, optional
        The law of the defensive share. By default the target, so it is needed if that is only a log-density.
    dimension : int, optional
        Make each draw a vector of this many independent coordinates. If the target is a function, it is given the whole
        vectors.
    partial : bool, default False
        States that the outputs are 0 on any part of the target's range that the proposal misses. Without it such a
        proposal is refused, since it would bias the answer.

    References
    ----------
    Hesterberg (1995), "Weighted average importance sampling and defensive mixture distributions".

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from mcdist import laws
    >>> shifted = laws.Proposal(target=stats.norm(), proposal=stats.norm(6), defensive=0.1)
    >>> x, log_weight = shifted.draw(np.random.default_rng(1), 100_000)
    >>> round(float(np.mean((x > 6) * np.exp(log_weight))), 9)  # P(X > 6)
    1e-09
    """

    def __init__(
        self,
        target: Any,
        proposal: Any,
        *,
        defensive: float = 0.0,
        fallback: Any = None,
        dimension: int | None = None,
        partial: bool = False,
    ) -> None:
        if not 0 <= checks.finite("defensive", defensive) < 1:
            raise InputError(f"defensive is {defensive}. Give a share from 0 up to, but not including, 1.")
        if fallback is not None and defensive == 0:
            raise InputError("fallback is given but defensive is 0. Give it a share, such as defensive=0.1.")
        target_law = as_law("target", target) if is_distribution(target) or not callable(target) else None
        parts = [as_law("proposal", proposal)]
        if defensive > 0:
            fallback_law = target_law if fallback is None else as_law("fallback", fallback)
            if fallback_law is None:
                raise InputError(
                    "The target is only a log-density, so a defensive mixture cannot draw from it. "
                    "Give fallback=, a law with tails at least as heavy."
                )
            parts.append(fallback_law)
        if target_law is not None:
            _check_match(target_law, Mixture(parts), partial)
        if dimension is not None:
            dimension = checks.whole("dimension", dimension, 1)
            parts = [_Independent(part, dimension) for part in parts]
            target_law = None if target_law is None else _Independent(target_law, dimension)
        self._log_target: Function = target if target_law is None else target_law.logpdf
        self._source = Mixture(parts, [1 - defensive, defensive]) if defensive > 0 else parts[0]

    def draw(self, rng: Generator, n: int) -> Weighted:
        """Draw n values with their log-weights.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of values.

        Returns
        -------
        Weighted
            A named tuple of `values`, with one draw per row, and `log_weight`, of shape (n,), which is -inf outside the
            target's support.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy import stats
        >>> from mcdist import laws
        >>> wider = laws.Proposal(stats.norm(), stats.norm(0, 2), dimension=3)
        >>> values, log_weight = wider.draw(np.random.default_rng(1), 5)
        >>> values.shape, log_weight.shape
        ((5, 3), (5,))
        """
        x = self._source.sample(rng, checks.whole("n", n))
        log_target = checks.log_densities("The target's log-density", self._log_target, x)
        log_source = checks.log_densities("The proposal's log-density", self._source.logpdf, x)
        if np.isinf(log_source).any():
            raise InputError(
                f"The proposal drew {x[log_source.argmin()]}, where its own density is 0 or underflows. "
                "Give a proposal with less extreme parameters."
            )
        return Weighted(x, log_target - log_source)


def _check_match(target: Law, source: Law, partial: bool) -> None:
    """Refuse a proposal of another kind than the target or, unless `partial`, one that misses part of its support."""
    if target.kind != source.kind and "unknown" not in (target.kind, source.kind):
        raise InputError(
            f"The target is {target.kind} and the proposal {source.kind}, so their ratio is not a weight. "
            "Give laws of the same kind."
        )
    if partial or target.support is None or source.support is None:
        return
    if source.support[0] > target.support[0] or source.support[1] < target.support[1]:
        raise InputError(
            f"The proposal covers {source.support}, and misses part of the target's {target.support}. "
            "Widen it, add defensive=0.1, or pass partial=True if the outputs are 0 on that part."
        )
