"""Operations on array and dict states, and on the signatures of users' functions."""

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
    """A user's function gave something that no chain can continue from. Its arguments are the fault and the advice."""

    def __str__(self) -> str:
        return ". ".join(self.args)


def name_of(function: Any) -> str:
    """A function's name, for messages."""
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return f"the lambda on line {function.__code__.co_firstlineno}" if name == "<lambda>" else str(name)


def named_parameters(function: Function, leading: int) -> tuple[dict[str, Any], bool]:
    """Return the parameters after the leading arguments, with their defaults, and whether there is a `**kwargs`.

    Raises TypeError if the function cannot take that many leading arguments.
    """
    try:
        signature = inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):
        return {}, False
    if isinstance(function, np.ufunc):
        return {}, False
    taken = signature.bind_partial(*[None] * leading).arguments
    rest = [parameter for name, parameter in signature.parameters.items() if name not in taken]
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    named = {parameter.name: parameter.default for parameter in rest if parameter.kind in by_name}
    return named, any(parameter.kind is parameter.VAR_KEYWORD for parameter in rest)


def with_parameters(function: Function, leading: int, params: Mapping[str, Any]) -> Function:
    """Bind those of `params` that `function` takes after its leading arguments."""
    named, any_name = named_parameters(function, leading) if params else ({}, False)
    wanted = {name: value for name, value in params.items() if any_name or name in named}
    return functools.partial(function, **wanted) if wanted else function


def require_function(role: str, function: Any, arguments: tuple[str, ...]) -> None:
    """Check that `function` is callable with these leading arguments. Errors call it `role`."""
    form = f"({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{role} is {function!r}. Give a function of {form}.")
    try:
        named_parameters(function, len(arguments))
    except TypeError:
        raise InputError(f"{role}, {name_of(function)}, must take {form} first, and then any parameters.") from None


def leaves(state: State) -> list[Array]:
    """The arrays that make up a state."""
    return list(state.values()) if isinstance(state, dict) else [state]


def map_state(function: Function, state: State, *others: State) -> State:
    """Apply `function` to each array of a state, together with the matching arrays of `others`."""
    if isinstance(state, dict):
        return {key: function(leaf, *(other[key] for other in others)) for key, leaf in state.items()}
    return function(state, *others)


def copy_state(state: State) -> State:
    """Copy a state and its arrays."""
    return {key: leaf.copy() for key, leaf in state.items()} if isinstance(state, dict) else state.copy()


def rows_of(state: State, rows: Any) -> State:
    """Select chains from a state."""
    return map_state(lambda leaf: leaf[rows], state)


def with_rows(state: State, rows: Any, values: State) -> State:
    """Return the state with the chains `rows` replaced by `values`. The original is not changed."""

    def replaced(leaf: Array, new: Array) -> Array:
        changed = leaf.astype(np.result_type(leaf, new))
        changed[rows] = new
        return changed

    return map_state(replaced, state, values)


def joined(states: list[State]) -> State:
    """Concatenate the chains of several states."""
    return map_state(lambda *parts: np.concatenate(parts), *states)


def flattened(state: State) -> Array:
    """Lay a state out as a matrix with one row per chain."""
    if isinstance(state, dict):
        return np.concatenate([flattened(leaf) for leaf in state.values()], axis=1)
    return state.reshape(len(state), -1)


def unflattened(matrix: Array, like: State) -> State:
    """Undo `flattened`: give a matrix the keys and shapes of `like`."""
    if not isinstance(like, dict):
        return matrix.reshape(like.shape)
    pieces = np.split(matrix, np.cumsum([leaf[0].size for leaf in like.values()])[:-1], axis=1)
    return {key: piece.reshape(leaf.shape) for (key, leaf), piece in zip(like.items(), pieces, strict=True)}


def coordinate_names(state: State, part: Part) -> list[str]:
    """Name each column of `flattened(part_of(state, part))` as one chain's state would be indexed, for messages."""

    def names(stem: str, leaf: Array) -> Array:
        places = (f"{stem}[{', '.join(map(str, index))}]" if index else stem for index in np.ndindex(leaf.shape[1:]))
        return np.array(list(places), dtype=object).reshape(1, *leaf.shape[1:])

    named = {key: names(key, leaf) for key, leaf in state.items()} if isinstance(state, dict) else names("x", state)
    return list(flattened(part_of(named, part))[0])


def shown(state: State, row: int) -> str:
    """Format one row of a state on one line, for a message."""
    if isinstance(state, dict):
        return "{" + ", ".join(f"{key}: {shown(leaf, row)}" for key, leaf in state.items()) + "}"
    return " ".join(np.array2string(np.asarray(state[row]), precision=6, threshold=24, separator=", ").split())


def as_state(value: Any) -> State:
    """Convert a user's value to an array or a dict of arrays."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, tuple) and any(np.ndim(element) for element in value):
        raise StateError("The state is a tuple of arrays", 'Use a dict of arrays, such as {"x": x, "y": y}.')
    try:
        if isinstance(value, Mapping):
            return {key: np.asarray(leaf) for key, leaf in value.items()}
        return np.asarray(value)
    except ValueError:
        raise StateError("The state has rows of unequal length", "Pad them, or use a dict of arrays.") from None


def conformed(function: Function, result: Any, like: State) -> State:
    """Convert what `function` returned to a state, and check that it has the keys and shapes of `like`."""
    state = as_state(result)
    if isinstance(like, dict):
        if isinstance(state, dict) and map_state(np.shape, state) == map_state(np.shape, like):
            return {key: state[key] for key in like}
    elif not isinstance(state, dict) and state.shape == like.shape:
        return state
    found = "None" if result is None else f"the shape {map_state(np.shape, state)}"
    raise StateError(
        f"{name_of(function)} returned {found} in place of the shape {map_state(np.shape, like)}",
        "Return the new value for every chain, one a row.",
    )


def part_of(state: State, part: Part) -> State:
    """Select a part of a state: keys of a dict, columns of an array, or the whole for None."""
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
    """Return the state with `part` replaced by `value`. The original is not changed."""
    if part is None:
        return value
    if isinstance(state, dict):
        return state | (value if isinstance(part, tuple) else {part: value})
    changed = state.astype(np.result_type(state, value))
    changed[:, part] = value
    return changed
