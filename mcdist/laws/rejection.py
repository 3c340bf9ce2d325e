"""Sampling by rejection."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array, Function
from mcdist.laws.law import Law, as_law

_MAX_BATCH_SIZE = 2**16  # keeps the temporaries in cache, however rare acceptance is
_OVERDUE_ACCEPTANCES = 30  # give up only this many acceptances short of the minimum rate, so never by bad luck


class Accepted(NamedTuple):
    """The result of `Rejection.draw`, as a named tuple.

    Attributes
    ----------
    values : ndarray, shape (n, ...)
        The accepted values, one per row.
    trials : ndarray of int, shape (n,)
        The number of proposals that each value took, the accepted one included.
    """

    values: Array
    trials: Array

    @property
    def acceptance_rate(self) -> float:
        """The number of values divided by the number of proposals that they took."""
        return len(self.trials) / int(self.trials.sum())


class Rejection(Law):
    """Sampling by rejection, from an unnormalised density or conditioned on an event.

    It draws X from `proposal` and a uniform U, and keeps X if U·envelope(X) ≤ density(X) and `where(X)` holds. The
    *envelope* is a multiple of the proposal's density that is nowhere below the wanted one. A method such as `"sobol"`
    can supply the random numbers of each sample's first proposal only, so prefer `Inversion` under such a method.

    Parameters
    ----------
    proposal : law
        A SciPy distribution, a sampler from `mcdist.laws` or a function `f(rng, n)`.
    log_density : callable, optional
        The log of the wanted density, or probability, up to a constant. It needs exactly one of `log_bound` and
        `log_envelope`. A density seen above its envelope is an error.
    log_bound : float, optional
        The envelope is exp(`log_bound`) times the proposal's own density.
    log_envelope : callable, optional
        The envelope is exp(`log_envelope(x)`), which must be proportional to the proposal's density. Use it for a
        proposal that is only a function.
    where : callable, optional
        `where(x)` gives True or False for each row, and conditions the law on that event. It may be given alone.
    min_acceptance : float, default 1e-5
        An acceptance rate below this is an error.

    Attributes
    ----------
    kind : {"continuous", "discrete", "mixed", "unknown"}
        The proposal's kind.
    support : None
        Always None, since the range is not known.

    References
    ----------
    Von Neumann (1951), "Various techniques used in connection with random digits".

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from mcdist import laws
    >>> normal = laws.Rejection(stats.laplace(), log_density=lambda x: -(x**2) / 2, log_bound=0.5 + np.log(2))
    >>> round(float(normal.sample(np.random.default_rng(1), 100_000).std()), 1)
    1.0
    """

    def __init__(
        self,
        proposal: Any,
        *,
        log_density: Function | None = None,
        log_bound: float | None = None,
        log_envelope: Function | None = None,
        where: Function | None = None,
        min_acceptance: float = 1e-5,
    ) -> None:
        self._proposal = as_law("proposal", proposal)
        self.kind = self._proposal.kind
        checks.optional_functions(log_density=log_density, log_envelope=log_envelope, where=where)
        if log_density is None and where is None:
            raise InputError("Rejection has nothing to reject by. Give log_density=, where= or both.")
        if (log_bound is not None) + (log_envelope is not None) != (log_density is not None):
            raise InputError(
                "log_density and its envelope go together. Give log_density= with exactly one of log_bound= "
                "(the log of the greatest ratio of the density to the proposal's) and log_envelope=."
            )
        if not 0 < checks.finite("min_acceptance", min_acceptance) <= 1:
            raise InputError(f"min_acceptance is {min_acceptance}. Give a rate above 0, and at most 1.")
        self._log_density = log_density
        self._log_envelope = self._proposal.logpdf if log_envelope is None else log_envelope
        self._log_bound = 0.0 if log_bound is None else checks.finite("log_bound", log_bound)
        self._where = where
        self._min_acceptance = min_acceptance

    def sample(self, rng: Generator, n: int) -> Array:
        return self.draw(rng, n).values

    def draw(self, rng: Generator, n: int) -> Accepted:
        """Draw n values, and count the proposals that each took.

        The first round of n proposals stays in its own rows, and later rounds only fill the rows that were rejected. So
        if a method supplies the first round's random numbers, no row gets a draw that was meant for another.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness. Inside a model, pass the model's own.
        n : int
            The number of values.

        Returns
        -------
        Accepted
            A named tuple of `values`, with one per row, and `trials`, the number of proposals that each took. It also
            has the property `acceptance_rate`.

        Examples
        --------
        >>> import numpy as np
        >>> from mcdist import laws
        >>> low = laws.Rejection(lambda rng, n: rng.random(n), where=lambda x: x < 0.3)
        >>> round(low.draw(np.random.default_rng(1), 10_000).acceptance_rate, 1)
        0.3
        """
        n = checks.whole("n", n)
        first, kept = self._propose(rng, n)
        values, trials = first.copy(), np.ones(n, dtype=np.int64)
        unfilled = np.flatnonzero(~kept)
        proposed, since_last = n, 0
        while unfilled.size:
            accepted = n - unfilled.size
            if proposed * self._min_acceptance > accepted + _OVERDUE_ACCEPTANCES:
                raise InputError(
                    f"Rejection accepted {accepted} of {proposed:,} proposals, a rate below "
                    f"{self._min_acceptance:g}. Use a closer proposal or envelope, or lower min_acceptance."
                )
            size = min(int(1.1 * unfilled.size * proposed / (accepted + 1)) + 16, _MAX_BATCH_SIZE)
            size += size == n  # a steered generator takes a draw of length n to have one entry per sample
            x, kept = self._propose(rng, size)
            hits = np.flatnonzero(kept)[: unfilled.size]
            filled, unfilled = unfilled[: hits.size], unfilled[hits.size :]
            values[filled] = x[hits]
            trials[filled] += np.diff(hits, prepend=-1 - since_last)
            since_last = size - 1 - int(hits[-1]) if hits.size else since_last + size
            proposed += size
        return Accepted(values, trials)

    def _propose(self, rng: Generator, size: int) -> tuple[Array, Array]:
        """Draw `size` proposals, and return them with a mask of those that are accepted."""
        x = self._proposal.sample(rng, size)
        kept = np.ones(size, dtype=bool)
        if self._where is not None:
            kept &= checks.flags("where", self._where(x), size)
        if self._log_density is not None:
            # Outside the event the density need be neither defined nor bounded.
            in_event = x if self._where is None else x[kept]
            threshold = -rng.standard_exponential(size)[kept]  # log U
            kept[kept.copy()] = threshold < self._log_ratio(self._log_density, in_event)
        return x, kept

    def _log_ratio(self, log_density: Function, x: Array) -> Array:
        """log(density / envelope) at x. Raises if the density is above the envelope."""
        density = checks.log_densities("log_density", log_density, x)
        envelope = checks.log_densities("The log of the envelope", self._log_envelope, x) + self._log_bound
        with np.errstate(invalid="ignore"):
            ratio = np.where(density == -np.inf, -np.inf, density - envelope)
        # Allow for rounding where the envelope touches the density.
        if (ratio > 1e-9 + 1e-14 * np.abs(density)).any():
            i = ratio.argmax()
            raise InputError(
                f"The density is above its envelope at x = {x[i]}, so the draws would follow the wrong law. "
                f"Raise log_bound or log_envelope by at least {ratio[i]:.6g}, or widen the proposal."
            )
        return ratio
