"""Metropolis–Hastings kernels, which propose a move for every chain and then accept or reject it.

Stored format: the kernels' attributes, which fingerprints name (see `laws/__init__.py`).
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError, did_you_mean
from mcdist.laws.checks import Array
from mcdist.laws.law import as_law, is_distribution
from mcdist.laws.mcmc import state as states
from mcdist.laws.mcmc.batch import ChainBatch
from mcdist.laws.mcmc.kernels import Kernel
from mcdist.laws.mcmc.state import Function, Part, State, StateError

_ACCEPTANCES = ("metropolis", "barker")


class AcceptRejectKernel(Kernel):
    """A kernel that accepts or rejects a proposal by the ratio r = π(new)·q(old | new) / (π(old)·q(new | old)).

    Metropolis' rule accepts with probability min(1, r) (Hastings 1970), and Barker's (1965) with r / (1 + r).
    A subclass's `_move` draws the proposal and passes it to `_decide`.
    """

    def __init__(self, log_density: Function, acceptance: str) -> None:
        states.require_function("The log-density", log_density, ("state",))
        if acceptance not in _ACCEPTANCES:
            raise InputError(f'There is no acceptance "{acceptance}". {did_you_mean(acceptance, _ACCEPTANCES)}')
        self.log_density, self.acceptance = log_density, acceptance

    def _functions(self) -> Iterator[tuple[Function, int]]:
        yield self.log_density, 1

    def _densities(self) -> Iterator[Function]:
        yield self.log_density

    def _decide(
        self,
        rng: Generator,
        batch: ChainBatch,
        part: Part,
        new: State,
        log_q: Sequence[Array] = (),
        allows_fp_errors: bool = False,
    ) -> Array:
        """Accept or reject each chain's `new` value of `part`, update `batch`, and return which chains accepted.

        `log_q` holds log q(new | old) and log q(old | new). Leave it out if they are equal. With `allows_fp_errors`, a
        proposal at which the log-density fails numerically is rejected, and no error.
        """
        before = batch.current_log_density(self.log_density)
        proposal = states.with_part(batch.state, part, new)
        after = batch.log_density(self.log_density, proposal, allows_fp_errors)
        log_ratio = after - before
        if log_q:
            log_ratio += _hastings_correction(batch, proposal, after > -np.inf, *log_q)
        # −log U is exponential, and −logit U is logistic.
        slack = rng.logistic(size=batch.n) if self.acceptance == "barker" else rng.standard_exponential(batch.n)
        accepted: Array = log_ratio + slack > 0

        def chosen(moved: Array, old: Array) -> Array:
            return moved if moved is old else np.where(accepted.reshape((-1,) + (1,) * (moved.ndim - 1)), moved, old)

        batch.state = states.map_state(chosen, proposal, batch.state)
        batch.log_densities = {id(self.log_density): np.where(accepted, after, before)}
        batch.accepted += accepted
        batch.proposals += 1
        return accepted


def _hastings_correction(batch: ChainBatch, proposal: State, possible: Array, there: Array, back: Array) -> Array:
    """log q(old | new) − log q(new | old) where the proposal is `possible` under the target, and 0 elsewhere."""
    wrong = possible & ~(np.isfinite(there) & (back < np.inf))
    if wrong.any():
        row = int(wrong.argmax())
        raise StateError(
            f"The proposal's log-density is {there[row]} there and {back[row]} back, for {batch.where(row, proposal)}",
            "It must be finite for a move that was proposed, and a number or -inf for the way back.",
        )
    return np.subtract(back, there, out=np.zeros(batch.n), where=possible)


class Metropolis(AcceptRejectKernel):
    """A Metropolis–Hastings kernel with any proposal, on continuous or discrete states.

    Give it to `mc.chain` as the step, or call `kernel(rng, state, **params)` to take one step by hand.

    Parameters
    ----------
    log_density : callable
        `log_density(state)` gives the log of the target for each chain, up to a constant, and -inf outside its support.
        It may instead take one chain's state and return a number. Inside a `Gibbs` sweep it still sees the whole state.
    propose : callable
        `propose(rng, x)` gives a candidate for each chain. Inside a `Gibbs` sweep, `x` is only the part to move.
    log_proposal : callable, optional
        `log_proposal(new, old)` is the log-density of proposing `new` from `old`, up to a constant. Leave it out only
        if the proposal is symmetric.
    acceptance : {"metropolis", "barker"}, default "metropolis"
        Accept with probability min(1, r), or with r / (1 + r), where r is the Metropolis–Hastings ratio.

    Attributes
    ----------
    log_density, propose, log_proposal, acceptance
        The arguments, as given.

    References
    ----------
    Hastings (1970); Barker (1965).

    Examples
    --------
    >>> import numpy as np
    >>> from mcdist import laws
    >>> flip = laws.Metropolis(lambda x: x * np.log(4), lambda rng, x: 1 - x)  # 1 is four times as likely as 0
    >>> rng, x = np.random.default_rng(1), np.zeros(10_000, dtype=int)
    >>> for _ in range(20):
    ...     x = flip(rng, x)
    >>> round(float(x.mean()), 1)
    0.8
    """

    def __init__(
        self,
        log_density: Function,
        propose: Function,
        log_proposal: Function | None = None,
        *,
        acceptance: str = "metropolis",
    ) -> None:
        super().__init__(log_density, acceptance)
        states.require_function("The proposal", propose, ("rng", "x"))
        if log_proposal is not None:
            states.require_function("The proposal's log-density", log_proposal, ("new", "old"))
        self.propose, self.log_proposal = propose, log_proposal

    def _functions(self) -> Iterator[tuple[Function, int]]:
        yield from super()._functions()
        yield from ((function, 2) for function in (self.propose, self.log_proposal) if function is not None)

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        old = states.part_of(batch.state, part)
        # The copy lets the proposal work in place.
        new = states.conformed(self.propose, batch.call(self.propose, rng, states.copy_state(old)), old)
        log_q = []
        if (function := self.log_proposal) is not None:
            for a, b in ((new, old), (old, new)):
                log_q.append(batch.numbers(function, batch.call(function, states.copy_state(a), states.copy_state(b))))
        self._decide(rng, batch, part, new, log_q)


class Independence(AcceptRejectKernel):
    """The independence sampler: a kernel whose candidates all come from one law, wherever the chain is.

    Give it to `mc.chain` as the step, or call `kernel(rng, state, **params)` to take one step by hand.
    It moves an array, so for a dict state give it one part inside `Gibbs`.

    Parameters
    ----------
    log_density : callable
        `log_density(state)` gives the log of the target for each chain, up to a constant, and -inf outside its support.
        It may instead take one chain's state and return a number. Inside a `Gibbs` sweep it still sees the whole state.
    proposal : law
        A SciPy distribution, or a law from `mcdist.laws` with a density. A law of one variable is used for each
        coordinate. Its tails should be no lighter than the target's.
    acceptance : {"metropolis", "barker"}, default "metropolis"
        Accept with probability min(1, r), or with r / (1 + r), where r is the Metropolis–Hastings ratio.

    Attributes
    ----------
    log_density, acceptance
        The arguments, as given.
    proposal : Law
        The proposal, with the methods `sample` and `logpdf`.

    References
    ----------
    Tierney (1994).

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from mcdist import laws
    >>> kernel = laws.Independence(lambda x: -(x**2) / 2, stats.laplace())
    >>> rng, x = np.random.default_rng(1), np.zeros(10_000)
    >>> for _ in range(10):
    ...     x = kernel(rng, x)
    >>> round(float(x.std()), 1)
    1.0
    """

    def __init__(self, log_density: Function, proposal: Any, *, acceptance: str = "metropolis") -> None:
        super().__init__(log_density, acceptance)
        if not is_distribution(proposal):
            raise InputError(
                f"The proposal is {states.name_of(proposal)}, which has no density. Give a SciPy distribution, or use "
                "Metropolis(log_density, propose, log_proposal)."
            )
        self.proposal = as_law("The proposal", proposal)

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        old, law = states.part_of(batch.state, part), self.proposal
        if isinstance(old, dict):
            raise StateError("Independence needs an array to move, not a dict", "Give it one part, inside Gibbs.")
        new = law.sample(rng, batch.n)
        if new.dtype.names:
            raise StateError(
                f"The proposal draws the named fields {list(new.dtype.names)}, and the state is a plain array",
                "Give Copula its marginals as a list.",
            )
        if new.ndim == 1 and old.ndim > 1:
            new = np.concatenate([new, law.sample(rng, old.size - batch.n)])
        elif new.shape != old.shape:
            raise StateError(
                f"The proposal draws the shape {new.shape[1:]} for a state of shape {old.shape[1:]}",
                "Give a law of that shape, or of one variable.",
            )
        there, back = (np.reshape(law.logpdf(x), (batch.n, -1)).sum(axis=1) for x in (new, old.reshape(new.shape)))
        self._decide(rng, batch, part, new.reshape(old.shape), (there, back))
