"""Markov kernels that leave an unnormalised density invariant, each moving a whole batch of chains.

Stored format: the kernels' attributes, which fingerprints name (see `laws/__init__.py`), and each kernel's `place`,
which is the key of its tuning in a stored plan.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.errors import InputError, did_you_mean
from mcdist.laws.checks import Array
from mcdist.laws.law import as_law, is_distribution
from mcdist.laws.mcmc.state import (
    ChainBatch,
    Function,
    Part,
    State,
    StateError,
    as_state,
    conformed,
    copied,
    mapped,
    name_of,
    part_of,
    require_function,
    with_part,
)

_ACCEPTANCES = ("metropolis", "barker")


class Kernel:
    """A step for `mc.chain`, or a part of a `Gibbs` sweep."""

    def __call__(self, rng: Generator, state: Any, **params: Any) -> State:
        """One step from `state`, which has one row a chain. Nothing is tuned or counted."""
        batch = ChainBatch(as_state(state), params)
        self._move(rng, batch, None, "")
        return batch.state

    def _functions(self) -> Iterator[tuple[Function, int]]:
        """The user's functions, each with the number of arguments that come before its parameters."""
        raise NotImplementedError

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        """Update `part` of the walk's state. `place` tells this use of a kernel from the others in a step."""
        raise NotImplementedError


class Update(Kernel):
    """A plain function `f(rng, state)` that returns the new state, or the new value of a part."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def _functions(self) -> Iterator[tuple[Function, int]]:
        yield self.function, 2

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        before = part_of(batch.state, part)
        state = dict(batch.state) if isinstance(batch.state, dict) else batch.state
        value = conformed(self.function, batch.call(self.function, rng, state), before)
        batch.state, batch.log_densities = with_part(batch.state, part, value), {}


def as_kernel(role: str, step: Any) -> Kernel:
    if isinstance(step, Kernel):
        return step
    if isinstance(step, type) and issubclass(step, Kernel):
        raise InputError(f"{role} is the class {step.__name__}. Call it first, as in RandomWalk(log_density).")
    require_function(role, step, ("rng", "state"))
    return Update(step)


class AcceptRejectKernel(Kernel):
    """Moves to a proposal, or stays, by the ratio r = π(new)·q(old | new) / (π(old)·q(new | old)).

    Metropolis' rule accepts with probability min(1, r) (Hastings 1970), and Barker's (1965) with r / (1 + r).
    """

    def __init__(self, log_density: Function, acceptance: str) -> None:
        require_function("The log-density", log_density, ("state",))
        if acceptance not in _ACCEPTANCES:
            raise InputError(f'There is no acceptance "{acceptance}". {did_you_mean(acceptance, _ACCEPTANCES)}')
        self.log_density, self.acceptance = log_density, acceptance

    def _functions(self) -> Iterator[tuple[Function, int]]:
        yield self.log_density, 1

    def _decide(
        self, rng: Generator, batch: ChainBatch, part: Part, value: State, both_ways: tuple[Array, Array] | None = None
    ) -> Array:
        """`both_ways` holds log q(new | old) and log q(old | new), unless they are equal."""
        before = batch.current_log_density(self.log_density)
        proposal = with_part(batch.state, part, value)
        after = batch.log_density(self.log_density, proposal)
        log_ratio = after - before
        if both_ways is not None:
            log_ratio += _correction(batch, proposal, after > -np.inf, *both_ways)
        # −log U is exponential, and −logit U is logistic.
        slack = rng.logistic(size=batch.n) if self.acceptance == "barker" else rng.standard_exponential(batch.n)
        accepted: Array = log_ratio + slack > 0

        def chosen(new: Array, old: Array) -> Array:
            return new if new is old else np.where(accepted.reshape((-1,) + (1,) * (new.ndim - 1)), new, old)

        batch.state = mapped(chosen, proposal, batch.state)
        batch.log_densities = {id(self.log_density): np.where(accepted, after, before)}
        batch.accepted += accepted
        batch.proposals += 1
        return accepted


def _correction(batch: ChainBatch, proposal: State, possible: Array, there: Array, back: Array) -> Array:
    wrong = possible & ~(np.isfinite(there) & (back < np.inf))
    if wrong.any():
        at = int(wrong.argmax())
        raise StateError(
            f"The proposal's log-density is {there[at]} there and {back[at]} back, for {batch.where(at, proposal)}",
            "It must be finite for a move that was proposed, and a number or -inf for the way back.",
        )
    return np.subtract(back, there, out=np.zeros(batch.n), where=possible)


class Metropolis(AcceptRejectKernel):
    """Metropolis–Hastings with any proposal, on continuous or discrete states.

    log_density(state): the target, up to a constant; -inf outside its support.
    propose(rng, x): a candidate for each chain. Inside a `Gibbs` part, x is that part alone.
    log_proposal(new, old): log q(new | old), up to a constant. Leave it out only if the proposal is symmetric.
    acceptance: "metropolis" or "barker".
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
        require_function("The proposal", propose, ("rng", "x"))
        if log_proposal is not None:
            require_function("The proposal's log-density", log_proposal, ("new", "old"))
        self.propose, self.log_proposal = propose, log_proposal

    def _functions(self) -> Iterator[tuple[Function, int]]:
        yield from super()._functions()
        yield from ((function, 2) for function in (self.propose, self.log_proposal) if function is not None)

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        old = part_of(batch.state, part)
        # The copy lets the proposal work in place.
        new = conformed(self.propose, batch.call(self.propose, rng, copied(old)), old)
        both_ways = None
        if (function := self.log_proposal) is not None:
            there, back = (
                batch.numbers(function, batch.call(function, copied(a), copied(b))) for a, b in ((new, old), (old, new))
            )
            both_ways = there, back
        self._decide(rng, batch, part, new, both_ways)


class Independence(AcceptRejectKernel):
    """The independence sampler: every candidate comes from `proposal`, wherever the chain is (Tierney 1994).

    proposal: a SciPy distribution, or a law from `mcdist.laws` with a density. One of a single variable is used
    for each coordinate. Its tails should be no lighter than the target's.
    """

    def __init__(self, log_density: Function, proposal: Any, *, acceptance: str = "metropolis") -> None:
        super().__init__(log_density, acceptance)
        if not is_distribution(proposal):
            raise InputError(
                f"The proposal is {name_of(proposal)}, which has no density. Give a SciPy distribution, or use "
                "Metropolis(log_density, propose, log_proposal)."
            )
        self.proposal = as_law("The proposal", proposal)

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        old, law = part_of(batch.state, part), self.proposal
        if isinstance(old, dict):
            raise StateError("Independence needs an array to move, not a dict", "Give it one part, inside Gibbs.")
        new = law.sample(rng, batch.n)
        if new.ndim == 1 and old.ndim > 1:
            new = np.concatenate([new, law.sample(rng, old.size - batch.n)])
        elif new.shape != old.shape:
            raise StateError(
                f"The proposal draws the shape {new.shape[1:]} for a state of shape {old.shape[1:]}",
                "Give a law of that shape, or of one variable.",
            )
        there, back = (np.reshape(law.logpdf(x), (batch.n, -1)).sum(axis=1) for x in (new, old.reshape(new.shape)))
        self._decide(rng, batch, part, new.reshape(old.shape), (there, back))


class Gibbs(Kernel):
    """A sweep: several updates in turn, each of which leaves the target invariant (Geman and Geman 1984).

    updates: a dict from a part of the state to its update. A part is a key of a dict state, a column of an array
    state, or a tuple of them. An update is a conditional `f(rng, state)` that draws the part's new value given
    the rest, or a kernel, which then moves only that part. Or a list of updates of the whole state.
    """

    def __init__(self, updates: Mapping[Any, Any] | Sequence[Any]) -> None:
        if not isinstance(updates, Mapping | list | tuple) or not updates:
            raise InputError(
                f'Gibbs takes a dict such as {{"x": draw_x, "y": RandomWalk(log_density)}}, or a list, not {updates!r}.'
            )
        pairs = list(updates.items()) if isinstance(updates, Mapping) else [(None, each) for each in updates]
        self.parts = tuple(part if part is None else _checked_part(part) for part, _ in pairs)
        self.updates = tuple(as_kernel("An update of Gibbs", update) for _, update in pairs)
        if isinstance(updates, Mapping) and any(isinstance(update, Gibbs) for update in self.updates):
            raise InputError("A sweep cannot be the update of a part. Put sweeps in a list: Gibbs([first, second]).")

    def _functions(self) -> Iterator[tuple[Function, int]]:
        for update in self.updates:
            yield from update._functions()

    def _move(self, rng: Generator, batch: ChainBatch, part: Part, place: str) -> None:
        for at, update in enumerate(self.updates):
            update._move(rng, batch, self.parts[at], f"{place}/{at}")


def _checked_part(part: Any) -> Part:
    keys = tuple(part) if isinstance(part, tuple | range) else (part,)
    keys = tuple(int(key) if isinstance(key, np.integer) else key for key in keys)
    if {type(key) for key in keys} not in ({str}, {int}):
        raise InputError(f"{part!r} is no part of a state. Give a key, a column number, or a tuple of either.")
    return keys if isinstance(part, tuple | range) else keys[0]
