"""Declaring a chain experiment: a start, a step and what to observe, each over a batch of chains."""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from mcdist.config.definition import Facts
from mcdist.errors import InputError
from mcdist.laws.mcmc.batch import ChainBatch, KernelSettings
from mcdist.laws.mcmc.kernels import as_kernel
from mcdist.laws.mcmc.metropolis import AcceptRejectKernel
from mcdist.laws.mcmc.state import (
    Function,
    State,
    StateError,
    as_state,
    copy_state,
    joined,
    leaves,
    map_state,
    name_of,
    named_parameters,
    require_function,
    rows_of,
    shown,
    with_parameters,
    with_rows,
)
from mcdist.model.calls.faults import ModelFault, guarded
from mcdist.model.calls.monitor import current_monitor
from mcdist.model.experiment import Experiment, experiment
from mcdist.model.run_setup import RunSetup

T = TypeVar("T")

_PROBE_STEPS = 4
_START_ATTEMPTS, _MAX_START_DRAWS = 100, 2**15
_MAX_EXACT_INT = 2**53  # a store keeps states as float64


def chain(
    start: Any,
    step: Any,
    observe: Function | None = None,
    *,
    ratios: Mapping[str, tuple[str, str]] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    doc: str | None = None,
) -> Experiment:
    """Declare a Markov chain, whose long-run averages `run` estimates from many independent copies.

    A state is an array with one row a chain, or a dict of such arrays. Only a kernel's log-density may instead take
    one chain's state, as emcee's does. Each function may name parameters after its leading arguments. `n` then counts
    the steps of all chains together, after the warm-up.

    Parameters
    ----------
    start : callable, number, array or dict
        `start(rng, n)`, which gives the states of n chains; or the one state from which all of them start.
        If the step is a Metropolis kernel, a start that is drawn outside the support is drawn again.
    step : callable or kernel
        `step(rng, state)`, which gives every chain's next state; or a kernel, such as `laws.RandomWalk(log_density)`.
    observe : callable, optional
        `observe(state)`, which gives an array or a dict of arrays to average. By default, the state itself.
    ratios : dict, optional
        `{"rate": ("cost", "time")}` also estimates E[cost] / E[time], under the name "rate".
    bounds : dict, optional
        `{"value": (0, 1)}` gives an output's known range. Intervals keep within it, and a value outside it is an error.
    doc : str, optional
        The experiment's docstring. By default, that of the step or of its log-density.

    Returns
    -------
    Experiment
        To give to `run`. Its `options` are "chains", "lanes", "warm_up" and "draws".

    Examples
    --------
    >>> import mcdist as mc
    >>> def step(rng, x, phi=0.5):
    ...     return phi * x + rng.standard_normal(len(x))
    >>> autoregression = mc.chain(start=0.0, step=step, observe=lambda x: x * x)
    >>> round(mc.run(autoregression, n=1e6, seed=1, workers=0).estimate().value, 1)
    1.3
    """
    dynamics = Dynamics(start, step, observe)
    facts = replace(experiment(dynamics, ratios=ratios, bounds=bounds).facts, kind="chain")
    return ChainExperiment(dynamics, facts, doc, sys._getframe(1).f_globals)


class Dynamics:
    """How the chains start, move and are observed, with every result of the user's functions checked.

    Stored format: the attributes `start`, `step` and `observe`, which fingerprints name.
    """

    def __init__(self, start: Any, step: Any, observe: Function | None) -> None:
        if callable(start):
            require_function("The start", start, ("rng", "n"))
        elif not _is_numeric(start := as_state(start)):
            raise InputError("The start must be a function of (rng, n), a number, an array or a dict of them.")
        if observe is not None:
            require_function("What to observe", observe, ("state",))
        self.start, self.step, self.observe = start, as_kernel("The step", step), observe
        self.__name__ = next((name for name in map(name_of, self.code()) if name.isidentifier()), "chain")
        self._defaults, self._any_name = self._parameters()

    def __call__(self, rng: np.random.Generator, n: int, /, **params: Any) -> Any:
        """The outputs of n chains after a few steps, so that probes and fingerprints can treat this as a model."""

        def observe_start() -> Any:
            batch = self.new_batch(self.begin(rng, n, params), params)
            batch.is_probe = True
            return self.observed(batch, self.advance(rng, batch, _PROBE_STEPS)[-1:])

        return call_guarded(None, observe_start)

    def _functions(self) -> Iterator[tuple[Function, int]]:
        """Yield each of the user's functions, with the number of arguments that come before its parameters."""
        yield from self.step._functions()
        yield from (pair for pair in ((self.observe, 1), (self.start, 2)) if callable(pair[0]))  # type: ignore[misc]

    def code(self) -> list[Function]:
        """The user's functions: those of the step, then `observe` and `start`."""
        return [function for function, _ in self._functions()]

    def parameters(self) -> tuple[dict[str, Any], bool]:
        """The parameters' defaults, and whether any other keyword is taken too."""
        return dict(self._defaults), self._any_name

    def _parameters(self) -> tuple[dict[str, Any], bool]:
        """Collect the parameters of all the functions.

        A name whose defaults differ, as with `i=i` in a loop of conditionals, is left out: each function keeps its own.
        """
        signatures = [named_parameters(*pair) for pair in self._functions()]
        shared = {}
        for name in dict.fromkeys(name for named, _ in signatures for name in named):
            given = [named[name] for named, _ in signatures if name in named]
            defaults = [value for value in given if value is not inspect.Parameter.empty]
            if all(value is defaults[0] or np.array_equal(value, defaults[0]) for value in defaults):
                shared[name] = (defaults or given)[0]
            elif len(defaults) < len(given):
                raise InputError(f'The parameter "{name}" has several defaults, {defaults!r}. Give it one.')
        return shared, any(any_name for _, any_name in signatures)

    def _with_defaults(self, params: Mapping[str, Any]) -> dict[str, Any]:
        defaults = {name: value for name, value in self._defaults.items() if value is not inspect.Parameter.empty}
        return {**defaults, **params}

    def begin(self, rng: np.random.Generator, n: int, params: Mapping[str, Any]) -> State:
        """The starting states of n chains. One that is drawn outside the target's support is drawn again."""
        if not callable(self.start):
            return map_state(lambda leaf: np.repeat(leaf[None], n, axis=0), self.start)
        state = self._draw_starts(rng, n, params)
        if not isinstance(self.step, AcceptRejectKernel):
            return state
        batch, pending, density = self.new_batch(state, params), np.arange(n), self.step.log_density
        for attempt in range(1, max(_START_ATTEMPTS, _MAX_START_DRAWS // n) + 1):
            batch.restart(rows_of(state, pending))
            pending = pending[batch.log_density(density, batch.state, allows_fp_errors=True) == -np.inf]
            if not len(pending):
                return state
            if len(pending) < n and attempt >= _START_ATTEMPTS:  # the support is small, so share what has been found
                found = np.resize(np.setdiff1d(np.arange(n), pending), len(pending))
                return with_rows(state, pending, rows_of(state, found))
            state = with_rows(state, pending, rows_of(self._draw_starts(rng, n, params), pending))
        batch.log_density(density, batch.state)  # which reports a NaN or an overflow
        raise StateError(
            f"{name_of(density)} is -inf at all {attempt * n:,} starts that were drawn, such as {shown(state, 0)}",
            "They are outside the support. Draw the starts where the density is positive.",
        )

    def _draw_starts(self, rng: np.random.Generator, n: int, params: Mapping[str, Any]) -> State:
        state = as_state(with_parameters(self.start, 2, self._with_defaults(params))(rng, n))
        if not _is_numeric(state) or any(leaf.shape[:1] != (n,) for leaf in leaves(state)):
            found = map_state(lambda leaf: f"{leaf.dtype} {leaf.shape}", state)
            raise StateError(
                f"{name_of(self.start)} returned {found} as the start of {n} chains",
                "Return real numbers with one row a chain, of shape (n,) or (n, ...), or a dict of such arrays.",
            )
        return state

    def new_batch(
        self, state: State, params: Mapping[str, Any], first: int = 0, settings: KernelSettings | None = None
    ) -> ChainBatch:
        """A batch of chains at `state`, which is checked, with the parameters' defaults filled in."""
        batch = ChainBatch(state, self._with_defaults(params), first)
        if settings is not None:
            batch.settings = settings
            for index, function in enumerate(self.step._densities()):
                batch.per_chain[id(function)] = index in settings.per_chain
        _check_states(batch, batch.state)
        return batch

    def advance(self, rng: np.random.Generator, batch: ChainBatch, steps: int) -> list[State]:
        """Move the batch by `steps` steps, and return a copy of its state after each."""
        current_monitor().count(steps * batch.n)
        path = []
        for _ in range(steps):
            self.step._move(rng, batch, None, "")
            batch.steps += 1
            path.append(copy_state(batch.state))  # the next step may work in place
        return path

    def observed(self, batch: ChainBatch, path: list[State]) -> Any:
        """The outputs along a path, from one call of `observe`. The rows are ordered by step, then by chain."""
        states = checked(batch, path)
        if self.observe is None:
            return states
        result = batch.call(self.observe, copy_state(states))
        count = batch.n * len(path)
        named = result._asdict() if hasattr(result, "_asdict") else result
        for name, value in named.items() if isinstance(named, Mapping) else [("value", named)]:
            if isinstance(value, tuple) or np.shape(value)[:1] != (count,):
                found = "a tuple" if isinstance(value, tuple) else f"the shape {np.shape(value)}"
                raise StateError(
                    f'{name_of(self.observe)} returned {found} in output "{name}" for {count} states',
                    "Return one row a state, of shape (n,) or (n, ...), or a dict of such arrays.",
                )
            array = np.asarray(value)
            if array.dtype.kind == "f" and (row := _first_row(~np.isfinite(array))) is not None:
                raise StateError(
                    f'{name_of(self.observe)} returned NaN or infinity in output "{name}" for '
                    + batch.where(row, states),
                    "Return finite numbers.",
                )
        return result


def checked(batch: ChainBatch, path: list[State]) -> State:
    """Concatenate the states of a path along their rows, and check them."""
    states = joined(path)
    _check_states(batch, states)
    return states


def _check_states(batch: ChainBatch, states: State) -> None:
    """Raise unless the states are finite numbers that float64 holds exactly."""
    for leaf in leaves(states):
        kind, size = leaf.dtype.kind, leaf.dtype.itemsize
        if kind not in "biuf" or size > 8:
            raise StateError(f"The state holds {leaf.dtype} values", "Use booleans, integers or floats up to float64.")
        if kind == "f" and (row := _first_row(~np.isfinite(leaf))) is not None:
            raise StateError(f"A step or the start put {batch.where(row, states)}", "States must stay finite.")
        if kind in "iu" and size == 8 and max(int(leaf.max()), -int(leaf.min())) > _MAX_EXACT_INT:
            row = _first_row((leaf > _MAX_EXACT_INT) | (leaf < -_MAX_EXACT_INT)) or 0
            raise StateError(
                f"A step or the start put {batch.where(row, states)}",
                "A store keeps integers up to 2^53 exactly. Split larger ones into several.",
            )


def _first_row(flags: np.ndarray) -> int | None:
    """The first row in which a flag is set, or None."""
    return int(flags.argmax()) // flags[0].size if flags.any() else None


def _is_numeric(state: State) -> bool:
    named = not isinstance(state, dict) or (bool(state) and all(isinstance(key, str) for key in state))
    return named and all(leaf.dtype.kind in "biuf" and leaf.size for leaf in leaves(state))


def call_guarded(name: str | None, work: Callable[[], T]) -> T:
    """Call `work`, which calls the user's functions, and raise a `StateError` as a `ModelFault`.

    If `name` is given, any other exception of theirs becomes a `ModelFault` too.
    """

    def attempt() -> T:
        try:
            # Proposals outside the support are routine, and a NaN that matters is reported with its state.
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                return work()
        except StateError as error:
            raise ModelFault(*error.args) from None

    return attempt() if name is None else guarded(name, attempt)


def dynamics_of(model: Experiment) -> tuple[Dynamics, dict[str, Any]]:
    """A chain experiment's dynamics, and the parameters that `functools.partial` has fixed."""
    function = model.function
    inner, fixed = (function.func, function.keywords) if isinstance(function, functools.partial) else (function, {})
    assert isinstance(inner, Dynamics)
    return inner, fixed


class ChainExperiment(Experiment):
    """The experiment that `chain` returns.

    It is named after the variable that holds it in the module that declared it, or else after its step.
    """

    function: Dynamics

    def __init__(self, dynamics: Dynamics, facts: Facts, doc: str | None, home: dict[str, Any]) -> None:
        self.function, self.facts, self.control_means, self.setup = dynamics, facts, {}, RunSetup()
        self.__module__ = home.get("__name__", "")
        first = dynamics.code()[0]
        self.__doc__ = doc or (first.__doc__ if inspect.isfunction(first) else None)
        self._home, self._name = home, ""

    def __call__(self, *args: Any, **params: Any) -> NoReturn:
        # Wrapped as an ordinary model, it would give a confident mean of the first few steps.
        raise InputError(f"{self.name} is a chain, which cannot be called or wrapped. Give it to mc.run as it is.")

    @property
    def name(self) -> str:
        if not self._name:
            held = (
                key
                for key, value in list(self._home.items())
                if value is (self.setup.declared or self) and not key.startswith("_")
            )
            self._name = next(held, self.function.__name__)
        return self._name

    def code(self) -> list[Any]:
        # The experiment comes first, since its module is where `resume` finds it.
        return [self, *self.function.code(), self.function]

    def parameters(self) -> tuple[dict[str, Any], bool]:
        return self.function.parameters()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_name": self.name, "_home": {}}
