"""Finding what each name in a formula stands for: an output, a parameter, an earlier formula or a constant."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mcdist.errors import did_you_mean
from mcdist.model.calls.indicators import DEFINED, OTHER
from mcdist.model.calls.labels import Labels
from mcdist.model.formulas.operations import STATISTICS
from mcdist.model.formulas.syntax import MAX_DEPTH, FormulaError, Node, same_name

MAX_NODES = 2000
_CONSTANTS = {"pi": math.pi, "e": math.e}


class Scope:
    """The names that one point's formulas may use. Within a statistic, an output hides a parameter of its name.

    `numbers` collects the values of the parameters that were used.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], labels: Labels, params: Mapping[str, Any]) -> None:
        self._shapes, self._labels, self._params = shapes, labels, params
        self._earlier: dict[str, Node] = {}
        self.numbers: dict[str, Any] = {}
        self._outputs = {name: Node("output", value=name) for name in shapes}
        for name in shapes:
            for place, field in enumerate((labels.get(f"{name}.") or [()])[0]):  # of a named tuple
                node = Node("index", (self._outputs[name],), (place,))
                self._outputs |= {f"{name}.{field}": node} | ({field: node} if name == "value" else {})

    def define(self, name: str, tree: Node) -> Node:
        """Return the formula with its names resolved. Later formulas may use it by `name`."""
        if name in self._shapes:
            raise FormulaError("It has the name of an output. Give it another.")
        resolved = self._resolved(tree, is_sampled=False)
        if next(itertools.islice(resolved.walk(), MAX_NODES, None), None) or _depth(resolved) > MAX_DEPTH:
            raise FormulaError("With the formulas that it names, it is too long. Compute a part in the model.")
        if not resolved.has("output"):
            raise FormulaError("It names no output, so there is nothing to estimate. Use one, as in var(NAME).")
        self._earlier[name] = resolved
        return resolved

    def defined(self, node: Node) -> Node | None:
        """The indicator that every output in `node` is defined; None if they always are."""
        if node.op == "output":
            return self._outputs.get(node.value + DEFINED)
        parts = list(dict.fromkeys(filter(None, map(self.defined, node.args))))
        if parts and node.op in ("index", "reduce"):
            return Node(node.op, (parts[0],), "min" if node.op == "reduce" else node.value)
        while len(parts) > 1:
            parts[:2] = [Node("*", (parts[0], parts[1]))]
        return parts[0] if parts else None

    def _resolved(self, node: Node, is_sampled: bool) -> Node:
        """`is_sampled` says that the node lies within a statistic, where outputs have values."""
        if node.op == "name":
            return self._named(node.value, is_sampled)
        if node.op == "text":
            raise FormulaError(f'Text is only for comparing with a text output, as in mean(NAME == "{node.value}").')
        if is_sampled and node.op in ("==", "!=") and {arg.op for arg in node.args} == {"name", "text"}:
            indicator = self._label(*(arg.value for arg in sorted(node.args)))
            return indicator if node.op == "==" else Node("not", (indicator,))
        args = tuple(self._resolved(arg, is_sampled or node.op in STATISTICS) for arg in node.args)
        return Node(node.op, args, self._places(args[0], node.value) if node.op == "index" else node.value)

    def _named(self, name: str, is_sampled: bool) -> Node:
        output, parameter, earlier = (_find(name, known) for known in (self._outputs, self._params, self._earlier))
        if output is not None and is_sampled:
            return self._outputs[output]
        if parameter is not None:
            return self._parameter(parameter)
        if earlier is not None:
            return self._earlier[earlier]
        if output is not None:
            raise FormulaError(f'The output "{name}" has a value in each sample. Use a statistic of it: mean({name}).')
        if name + OTHER in self._shapes:
            raise FormulaError(f'The output "{name}" is text. Compare it with a label: mean({name} == "LABEL").')
        if name in _CONSTANTS:
            return Node("number", value=_CONSTANTS[name])
        known = [*self._outputs, *self._params, *self._earlier]
        raise FormulaError(f'There is no output, parameter or earlier formula "{name}". {did_you_mean(name, known)}')

    def _parameter(self, name: str) -> Node:
        try:
            number = np.asarray(self._params[name])
        except ValueError:
            number = np.empty(0, dtype=object)
        if number.dtype.kind not in "biuf" or not number.size:
            raise FormulaError(
                f'The parameter "{name}" is {self._params[name]}, which is not a number or an array of numbers. Return '
                "what the formula needs of it as an output."
            )
        self.numbers[name] = number.astype(np.float64)
        return Node("parameter", value=name)

    def _label(self, name: str, label: str) -> Node:
        if name + OTHER not in self._shapes:
            raise FormulaError(
                f'"{name}" is not a text output, so it cannot equal "{label}". Compare it with a number.'
            )
        return self._outputs[f"{name}={label}"]

    def _places(self, indexed: Node, places: tuple[Any, ...]) -> tuple[Any, ...]:
        """The index, with a number in the place of each label."""
        axes = (self._labels.get(indexed.value) or ()) if indexed.op == "output" else ()
        found = list(places)
        for axis, label in enumerate(places):
            if isinstance(label, str):
                known = list(axes[axis]) if axis < len(axes) else []
                if label not in known:
                    raise FormulaError(f'There is no label "{label}" to index by. {did_you_mean(label, known)}')
                found[axis] = known.index(label)
        return tuple(found)


def _find(name: str, known: Iterable[str]) -> str | None:
    return name if name in known else next((other for other in known if same_name(name, other)), None)


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.args), default=0)
