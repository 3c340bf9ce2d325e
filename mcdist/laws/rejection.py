"""Sampling by rejection."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array, Function
from mcdist.laws.law import Law, as_law

_MAX_BATCH = 2**16  # keeps the temporaries in cache, however rare acceptance is
_OVERDUE_ACCEPTANCES = 30  # acceptances that must be overdue before giving up, so that bad luck never does it


class Accepted(NamedTuple):
    """Accepted values, and the number of proposals that each took."""

    values: Array
    trials: Array

    @property
    def acceptance_rate(self) -> float:
        return len(self.trials) / int(self.trials.sum())


class Rejection(Law):
    """Draw X from `proposal`, and keep it if U·envelope(X) ≤ density(X) and `where(X)` holds.

    `log_density` is the log of the wanted density, or probability, up to a constant. The envelope is
    exp(`log_bound`) times the proposal's own density, or else exp(`log_envelope(x)`), which must be
    proportional to that density. `where` conditions the law on an event, and may be given alone.

    A density seen above its envelope is an error, as is a rate below `min_acceptance`. Only each sample's
    first proposal can be steered, so prefer Inversion where that matters.

    Von Neumann (1951), "Various techniques used in connection with random digits".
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
        for name, f in {"log_density": log_density, "log_envelope": log_envelope, "where": where}.items():
            if f is not None:
                checks.function(name, f)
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
        """Draw n values, with the number of proposals that each took."""
        n = checks.whole("n", n)
        # The first round stays in its own rows, and later ones only fill the holes. If that round is
        # steered, no row then ends up with a draw that was meant for another.
        first, kept = self._propose(rng, n)
        values, trials = first.copy(), np.ones(n, dtype=np.int64)
        holes = np.flatnonzero(~kept)
        proposed, since_last = n, 0
        while holes.size:
            accepted = n - holes.size
            if proposed * self._min_acceptance > accepted + _OVERDUE_ACCEPTANCES:
                raise InputError(
                    f"Rejection accepted {accepted} of {proposed:,} proposals, a rate below "
                    f"{self._min_acceptance:g}. Use a closer proposal or envelope, or lower min_acceptance."
                )
            size = min(int(1.1 * holes.size * proposed / (accepted + 1)) + 16, _MAX_BATCH)
            size += size == n  # a draw of length n would pass for one with an entry a sample
            x, kept = self._propose(rng, size)
            hits = np.flatnonzero(kept)[: holes.size]
            filled, holes = holes[: hits.size], holes[hits.size :]
            values[filled] = x[hits]
            trials[filled] += np.diff(hits, prepend=-1 - since_last)
            since_last = size - 1 - int(hits[-1]) if hits.size else since_last + size
            proposed += size
        return Accepted(values, trials)

    def _propose(self, rng: Generator, size: int) -> tuple[Array, Array]:
        x = self._proposal.sample(rng, size)
        kept = np.ones(size, dtype=bool)
        if self._where is not None:
            kept &= checks.flags("where", self._where(x), size)
        if self._log_density is not None:
            # Outside the event the density need be neither defined nor bounded.
            at = x if self._where is None else x[kept]
            threshold = -rng.standard_exponential(size)[kept]  # log U
            kept[kept.copy()] = threshold < self._log_ratio(self._log_density, at)
        return x, kept

    def _log_ratio(self, log_density: Function, x: Array) -> Array:
        density = checks.log_densities("log_density", log_density, x)
        envelope = checks.log_densities("The log of the envelope", self._log_envelope, x) + self._log_bound
        with np.errstate(invalid="ignore"):
            ratio = np.where(density == -np.inf, -np.inf, density - envelope)
        # An envelope that touches the density crosses it by rounding.
        if (ratio > 1e-9 + 1e-14 * np.abs(density)).any():
            i = ratio.argmax()
            raise InputError(
                f"The density is above its envelope at x = {x[i]}, so the draws would follow the wrong law. "
                f"Raise log_bound or log_envelope by at least {ratio[i]:.6g}, or widen the proposal."
            )
        return ratio
