"""What is wrong with a return value, and the edit that mends it."""

from typing import Any

import numpy as np

from mcdist.config.definition import Facts
from mcdist.model.calls.faults import ModelFault
from mcdist.model.calls.labels import Labels
from mcdist.model.calls.records import is_text
from mcdist.portability import shell_word

# Each output's name, and the shape of one sample of it.
Outputs = tuple[tuple[str, tuple[int, ...]], ...]


def shape_fault(model: str, name: str, shape: tuple[int, ...], n: int) -> ModelFault:
    """The fault of an output whose first axis does not have a row for each of n samples."""
    what = f'{model} returned the shape {shape} in output "{name}" for n={n}'
    if n in shape:
        edit = "its transpose, x.T" if len(shape) == 2 else f"np.moveaxis(x, {shape.index(n)}, 0)"
        return ModelFault(what, f"Its samples are not on the first axis. For one sample per row, return {edit}.")
    advice = (
        "Return one sample per row, of shape (n,) or (n, ...), or a dict of such arrays. For a model that makes "
        "one replication a call, use @mc.experiment(vectorized=False)."
    )
    if len(shape) == 1 and shape[0] < n:
        advice += f" If samples were filtered out, keep them as NaN, with np.where, and give {_undefined(name)}."
    return ModelFault(what, advice)


def changed_fault(model: str, facts: Facts, labels: Labels, found: Outputs, known: Outputs) -> ModelFault:
    """The fault of a call whose outputs are not those of earlier calls."""
    now, before = dict(found), dict(known)
    what = f"{model} returned the outputs {_listed(found)} after {_listed(known)}"
    for name in (name for name in before if name not in now and f"{name}.imag" in now):
        return ModelFault(
            f'{model} returned a complex number in output "{name}", which was real before',
            "Look for a root or a logarithm of a negative number. If it is meant, return complex(x) every time.",
        )
    if now.keys() != before.keys():
        changed = ",".join(sorted({name.partition("=")[0] for name in now.keys() ^ before.keys()}))
        return ModelFault(
            what,
            "Return the same names from every call. If a missing one means 0, as in a count, fill it in: "
            f"dict.fromkeys(NAMES, 0) | counts. Only if it has no value there, give {_undefined(changed)}.",
        )
    name = next(name for name in now if now[name] != before[name])
    if facts.may_be_undefined(name) and not before[name]:
        return ModelFault(what, f"Where it is undefined, return NaN in its own shape: np.full({now[name]}, np.nan).")
    if labels.get(name, ()) != ():
        return ModelFault(what, "Give a pandas output every label each time, with .reindex(LABELS).")
    advice = _ragged_advice(name) + " If its length follows n, it has no row for each sample." * facts.vectorized
    return ModelFault(what, advice)


def type_fault(model: str, name: str, value: Any) -> ModelFault:
    """The fault of an output that is no array of numbers."""
    found = f"{value.dtype} values" if isinstance(value, np.ndarray) else repr(value)[:60]
    what = f'{model} returned {found} in output "{name}"'
    items = list(value) if isinstance(value, list) or getattr(value, "ndim", 0) == 1 else [value]
    if len({len(item) for item in items if isinstance(item, list | np.ndarray) and np.shape(item[:0])}) > 1:
        return ModelFault(f'{model} returned rows of different lengths in output "{name}"', _ragged_advice(name))
    if value is None and name == "value":
        return ModelFault(
            f"{model} returned None", f"If it only prints its results, return them. {undefined_advice(name)}"
        )
    if any(item is None for item in items):
        return ModelFault(what, undefined_advice(name))
    if is_text(value):
        return ModelFault(
            what,
            'It held no text before. If it is a label, return one such as "none" in every sample. If it is a '
            f"number, return NaN in place of text, and give {_undefined(name)}.",
        )
    return ModelFault(what, "An output is a number, a boolean or text, or an array or a record of those.")


def undefined_advice(name: str) -> str:
    return f"If it has no value in some samples, average it over the others with {_undefined(name)}."


def _undefined(name: str) -> str:
    return f"--undefined {shell_word(name)}"


def _ragged_advice(name: str) -> str:
    return (
        "An output whose length varies (a ragged one) has no mean. Return summaries of it, such as len(x) and "
        f"np.sum(x); or pad it to a fixed length with NaN, and give {_undefined(name)}. If it is not wanted, "
        "run a wrapper that returns only the rest."
    )


def _listed(outputs: Outputs) -> str:
    return "{" + ", ".join(f'"{name}": {shape}' for name, shape in outputs) + "}"


def empty_fault(model: str, outputs: Outputs) -> ModelFault:
    """The fault of a return value that has no output, or one with no elements."""
    empty = next((name for name, shape in outputs if 0 in shape), None)
    advice = _ragged_advice(empty) if empty else 'Return an array, or a dict of arrays such as {"cost": cost}.'
    return ModelFault(f"{model} returned an empty output: {_listed(outputs)}", advice)
