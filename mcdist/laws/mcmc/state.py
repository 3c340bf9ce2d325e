"""A batch of Markov chains on the move: their state, and what kernels remember between steps."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcdist.errors import InputError, did_you_mean
from mcdist.laws.checks import Array

# An array with one row a chain, or a dict of such arrays.
State = Any
# A piece of a state: one or several keys of a dict, or columns of an array. None is the whole.
Part = str | int | tuple[Any, ...] | None
Function = Callable[..., Any]


class StateError(InputError):
    """A user's function gave something that no chain can continue from."""

    def __init__(self, what: str, advice: str) -> None:
        super().__init__(what, advice)

    def __str__(self) -> str:
        return ". ".join(self.args)


class ChainBatch:
    """`first` is the number of the first chain, for messages. `tunings` are by a kernel's place in the step."""

    def __init__(
        self, state: State, params: Mapping[str, Any], first: int = 0, tunings: Mapping[str, Array] | None = None
    ) -> None:
        self._params, self.first, self.tunings = params, first, tunings or {}
        self._bound: dict[int, Function] = {}
        self.adaptations: dict[str, Any] | None = None  # a dict during the warm-up
        self.restart(state)

    def restart(self, state: State) -> None:
        """Stand at a private copy of `state`, remembering nothing: as after loading it from a store."""
        self.state = copied(state)
        self.n = len(leaves(state)[0])
        self.log_densities: dict[int, Array] = {}
        self.accepted, self.proposals = np.zeros(self.n), 0

    def call(self, function: Function, *leading: Any) -> Any:
        """Call a user's function with those of the parameters that it takes."""
        if (bound := self._bound.get(id(function))) is None:
            bound = self._bound[id(function)] = with_parameters(function, len(leading), self._params)
        return bound(*leading)

    def log_density(self, function: Function, state: State) -> Array:
        # The copy lets the function work in place.
        values = self.numbers(function, self.call(function, copied(state)))
        if not values.max() < np.inf:
            at = int((~(values < np.inf)).argmax())
            raise StateError(
                f"{name_of(function)} is {values[at]} for {self.where(at, state)}",
                "Return a number, or -inf where the density is 0.",
            )
        return values

    def current_log_density(self, function: Function) -> Array:
        if (values := self.log_densities.get(id(function))) is None:
            values = self.log_density(function, self.state)
            if values.min() == -np.inf:
                raise StateError(
                    f"{name_of(function)} is -inf for {self.where(int(values.argmin()), self.state)}",
                    "That is outside the support. Start every chain, and keep it, where the density is positive.",
                )
        return values

    def numbers(self, function: Function, result: Any) -> Array:
        values = np.asarray(result)
        if values.shape != (self.n,) or values.dtype.kind not in "iuf":
            raise StateError(
                f"{name_of(function)} returned {values.dtype} values of shape {values.shape} for {self.n} chains",
                "Return one real number a chain; for a vector state, sum with axis=1.",
            )
        return values.astype(np.float64)

    def where(self, at: int, state: State) -> str:
        return f"chain {self.first + at % self.n} at the state {shown(state, at)}"


def name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return f"the lambda on line {function.__code__.co_firstlineno}" if name == "<lambda>" else str(name)


def named_parameters(function: Function, leading: int) -> tuple[dict[str, Any], bool]:
    """The parameters after the leading arguments, with their defaults, and whether any name goes.

    Raises TypeError if the function cannot take that many leading arguments.
    """
    try:
        signature = inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):
        return {}, False
    if isinstance(function, np.ufunc):
        return {}, False
    taken = signature.bind_partial(*[None] * leading).arguments
    rest = [each for name, each in signature.parameters.items() if name not in taken]
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    named = {each.name: each.default for each in rest if each.kind in by_name}
    return named, any(each.kind is each.VAR_KEYWORD for each in rest)


def with_parameters(function: Function, leading: int, params: Mapping[str, Any]) -> Function:
    named, any_name = named_parameters(function, leading) if params else ({}, False)
    wanted = {name: value for name, value in params.items() if any_name or name in named}
    return functools.partial(function, **wanted) if wanted else function


def require_function(role: str, function: Any, arguments: tuple[str, ...]) -> None:
    form = f"({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{role} is {function!r}. Give a function of {form}.")
    try:
        named_parameters(function, len(arguments))
    except TypeError:
        raise InputError(f"{role}, {name_of(function)}, must take {form} first, and then any parameters.") from None


def leaves(state: State) -> list[Array]:
    return list(state.values()) if isinstance(state, dict) else [state]


def mapped(function: Function, state: State, *others: State) -> State:
    if isinstance(state, dict):
        return {key: function(leaf, *(other[key] for other in others)) for key, leaf in state.items()}
    return function(state, *others)


def copied(state: State) -> State:
    return {key: leaf.copy() for key, leaf in state.items()} if isinstance(state, dict) else state.copy()


def flattened(state: State) -> Array:
    """A matrix with one row a chain."""
    if isinstance(state, dict):
        return np.concatenate([flattened(leaf) for leaf in state.values()], axis=1)
    return state.reshape(len(state), -1)


def unflattened(matrix: Array, like: State) -> State:
    if not isinstance(like, dict):
        return matrix.reshape(like.shape)
    pieces = np.split(matrix, np.cumsum([leaf[0].size for leaf in like.values()])[:-1], axis=1)
    return {key: piece.reshape(leaf.shape) for (key, leaf), piece in zip(like.items(), pieces, strict=True)}


def shown(state: State, at: int) -> str:
    if isinstance(state, dict):
        return "{" + ", ".join(f"{key}: {shown(leaf, at)}" for key, leaf in state.items()) + "}"
    return " ".join(np.array2string(np.asarray(state[at]), precision=6, threshold=24, separator=", ").split())


def as_state(value: Any) -> State:
    if type(value) is np.ndarray:
        return value
    if isinstance(value, tuple) and any(np.ndim(element) for element in value):
        raise StateError("The state is a tuple of arrays", 'Use a dict of arrays, such as {"x": x, "y": y}.')
    try:
        return (
            {key: np.asarray(leaf) for key, leaf in value.items()} if isinstance(value, Mapping) else np.asarray(value)
        )
    except ValueError:
        raise StateError("The state has rows of unequal length", "Pad them, or use a dict of arrays.") from None


def conformed(function: Function, result: Any, like: State) -> State:
    """What `function` returned in place of `like`, which must have the same keys and shapes."""
    state = as_state(result)
    if isinstance(like, dict):
        if isinstance(state, dict) and _shapes(state) == _shapes(like):
            return {key: state[key] for key in like}
    elif not isinstance(state, dict) and state.shape == like.shape:
        return state
    raise StateError(
        f"{name_of(function)} returned {'None' if result is None else f'the shape {_shapes(state)}'} in place of "
        f"the shape {_shapes(like)}",
        "Return the new value for every chain, one a row.",
    )


def _shapes(state: State) -> Any:
    return mapped(np.shape, state)


def part_of(state: State, part: Part) -> State:
    if part is None:
        return state
    keys = part if isinstance(part, tuple) else (part,)
    if isinstance(state, dict):
        for key in set(keys) - state.keys():
            raise StateError(f"The state has no part {key!r}", did_you_mean(key, state))
        return {key: state[key] for key in part} if isinstance(part, tuple) else state[part]
    try:
        return state[:, part]
    except IndexError:
        raise StateError(
            f"The state, of shape {state.shape}, has no column {part!r}",
            "Name the parts of an array by column numbers, or make the state a dict.",
        ) from None


def with_part(state: State, part: Part, value: State) -> State:
    if part is None:
        return value
    if isinstance(state, dict):
        return state | (value if isinstance(part, tuple) else {part: value})
    changed = state.astype(np.result_type(state, value))
    changed[:, part] = value
    return changed
