"""A batch of Markov chains, and the calls of users' functions on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from mcdist.laws.checks import Array
from mcdist.laws.mcmc.adaptation import Adaptation
from mcdist.laws.mcmc.densities import chain_by_chain, is_numerical, takes_one_chain
from mcdist.laws.mcmc.fitted_proposal import FittedProposal
from mcdist.laws.mcmc.state import (
    Function,
    State,
    StateError,
    copy_state,
    leaves,
    name_of,
    shown,
    with_parameters,
)


@dataclass(frozen=True)
class KernelSettings:
    """What a pilot chooses for the kernels of a step. Stored format: the fields' names are keys of a plan's data.

    Attributes
    ----------
    tunings : mapping
        Each tuned kernel's factor, by the kernel's `place` in the step.
    per_chain : tuple of int
        The positions, among the step's log-densities, of those that take one chain at a time.
    fit : FittedProposal or None
        The independence proposal of a step that is one random walk, if the warm-up has given it one.
    short_steps : bool
        Whether that walk shortens one step in four, so that no chain sticks where the target is narrower than usual.
    """

    tunings: Mapping[str, Array] = field(default_factory=dict)
    per_chain: tuple[int, ...] = ()
    fit: FittedProposal | None = None
    short_steps: bool = False

    @classmethod
    def of(cls, data: Mapping[str, Any]) -> "KernelSettings":
        """Read the settings from a plan's data. One of format 1 has only the tunings."""
        return cls(**{setting.name: data[setting.name] for setting in fields(cls) if setting.name in data})


class ChainBatch:
    """The state of a batch of chains, and what kernels keep between steps.

    Attributes
    ----------
    state : array or dict of arrays
        The present state, with one row per chain.
    n, first : int
        The number of chains, and the index of the first one in the run, for messages.
    settings : KernelSettings
        What a pilot has chosen for the kernels.
    adapt : callable or None
        During the warm-up, it makes a tuned kernel's `Adaptation` from its place, its factor, the coordinates that it
        moves and its target acceptance rate.
    adaptations : dict
        What `adapt` has made, by place.
    is_probe : bool
        Whether these are a probe's steps. Those are not tuned, and may land where a sound density overflows.
    per_chain : dict
        Whether each log-density takes one chain at a time, by its `id`. One that is missing is tried on first use.
    log_densities : dict
        Cached log-densities of the present state, by the `id` of the function.
    steps, accepted, proposals : int, ndarray, int
        Since `restart`: the steps taken, the proposals that each chain has accepted, and the number made to each.
    fit_accepted, fit_proposals : int
        Of those, the ones from the fitted proposal: how many all the chains have accepted, and the number made to each.
    """

    def __init__(self, state: State, params: Mapping[str, Any], first: int = 0) -> None:
        self._params, self.first = params, first
        self._bound: dict[int, Function] = {}
        self.settings = KernelSettings()
        self.adapt: Callable[[str, Array, Array, float], Adaptation] | None = None
        self.adaptations: dict[str, Adaptation] = {}
        self.is_probe = False
        self.per_chain: dict[int, bool] = {}
        self.restart(state)

    def restart(self, state: State) -> None:
        """Set the state to a copy of `state`, and clear the cache and the counts, as after loading from a store."""
        self.state = copy_state(state)
        self.n = len(leaves(state)[0])
        self.log_densities: dict[int, Array] = {}
        self.steps, self.accepted, self.proposals = 0, np.zeros(self.n), 0
        self.fit_accepted = self.fit_proposals = 0

    def call(self, function: Function, *leading: Any) -> Any:
        """Call a user's function with those of the parameters that it takes."""
        return self._bind(function, len(leading))(*leading)

    def _bind(self, function: Function, leading: int) -> Function:
        if (bound := self._bound.get(id(function))) is None:
            bound = self._bound[id(function)] = with_parameters(function, leading, self._params)
        return bound

    def is_per_chain(self, function: Function) -> bool:
        """Whether a log-density takes one chain's state, and not a batch."""
        if (known := self.per_chain.get(id(function))) is None:
            known = self.per_chain[id(function)] = takes_one_chain(self._bind(function, 1), self.state)
        return known

    def log_density(self, function: Function, state: State, allows_fp_errors: bool = False) -> Array:
        """Evaluate a log-density on a copy of `state`, so that it may work in place.

        NaN and +inf are refused. With `allows_fp_errors` they count as -inf, as does a raised floating-point error.
        """
        bound = self._bind(function, 1)
        if self.is_per_chain(function):
            values = chain_by_chain(bound, state, allows_fp_errors=allows_fp_errors)
        else:
            try:
                result = bound(copy_state(state))
            except Exception as error:
                if not (allows_fp_errors and is_numerical(error)):
                    raise
                result = -np.inf
            if isinstance(result, float) and result == -np.inf:  # one chain has failed the whole batch
                result = chain_by_chain(bound, state, as_batches=True, allows_fp_errors=allows_fp_errors)
            values = self.numbers(function, result)
        if not values.max() < np.inf:
            wrong = ~(values < np.inf)
            if not allows_fp_errors:
                raise StateError(
                    f"{name_of(function)} is {values[wrong][0]} for {self.where(int(wrong.argmax()), state)}",
                    "Return a number, or -inf where the density is 0.",
                )
            values[wrong] = -np.inf
        return values

    def current_log_density(self, function: Function) -> Array:
        """The log-density of the present state, from the cache if it is there. Refuses −inf too."""
        if (values := self.log_densities.get(id(function))) is None:
            values = self.log_density(function, self.state)
            if values.min() == -np.inf:
                raise StateError(
                    f"{name_of(function)} is -inf for {self.where(int(values.argmin()), self.state)}",
                    "That is outside the support. Start every chain, and keep it, where the density is positive.",
                )
            self.log_densities[id(function)] = values
        return values

    def numbers(self, function: Function, result: Any) -> Array:
        """Check that `function` returned one real number per chain, and convert them to float64."""
        values = np.asarray(result)
        if values.shape != (self.n,) or values.dtype.kind not in "iuf":
            raise StateError(
                f"{name_of(function)} returned {values.dtype} values of shape {values.shape} for {self.n} chains",
                "Return one real number a chain; for a vector state, sum with axis=1.",
            )
        return values.astype(np.float64)

    def where(self, row: int, state: State) -> str:
        """Name the chain and the state at `row`, for a message. `state` may stack the rows of several steps."""
        return f"chain {self.first + row % self.n} at the state {shown(state, row)}"
