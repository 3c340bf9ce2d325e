"""One point's formulas, ready for use: the terms to compute for each sample, and the functions of their means."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcdist.config.definition import Definition
from mcdist.config.limits import MAX_OUTPUT_VALUES
from mcdist.model.calls.faults import ModelFault
from mcdist.model.calls.labels import Labels
from mcdist.model.calls.output_faults import Outputs
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.formulas.expansion import Expansion
from mcdist.model.formulas.names import Scope
from mcdist.model.formulas.operations import OPERATIONS, REDUCTIONS
from mcdist.model.formulas.syntax import FormulaError, Node, in_formula, parse, same_name
from mcdist.stats.codec import Array
from mcdist.stats.moments import Indices, power_of_two, unscale
from mcdist.stats.smooth_functions import Linearization, Mean, SmoothFunction

_BOUNDS = {"corr": (-1.0, 1.0)} | dict.fromkeys(("var", "std", "sqrt", "abs", "exp"), (0.0, math.inf))
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")


class Derived(NamedTuple):
    """One formula as `function` of the means of `rows` of the terms, which has a row of arguments for each element."""

    shape: tuple[int, ...]
    rows: Indices
    function: SmoothFunction
    bounds: tuple[float, float]
    outputs: tuple[str, ...]  # those that it uses


class Formulas:
    """The formulas of a definition, for a model with these outputs and parameters. A faulty one raises InputError.

    The terms take up `width` rows. Every value here has two last axes, for the chunk and the sample.
    """

    def __init__(self, definition: Definition, outputs: Outputs, labels: Labels, params: Mapping[str, Any]) -> None:
        self._shapes, self._rows = dict(outputs), rows_by_name(outputs)
        self._scope = Scope(self._shapes, labels, params)
        self._expansion = expansion = Expansion(self._scope, definition.facts.self_normalize)
        self._is_normalized, self._texts = definition.facts.self_normalize, definition.derived
        self._trees: dict[str, tuple[Node, Node]] = {}  # as written, and rewritten
        self._owners: list[str] = []  # the first formula that needs each term
        self._term_shapes: list[tuple[int, ...]] = []
        self._centre_shapes: list[tuple[int, ...]] = []
        for name, text in definition.derived.items():
            try:
                if name in definition.facts.ratios:
                    raise FormulaError("It has the name of a ratio. Give it another.")
                written = self._scope.define(name, parse(text))
                self._trees[name] = written, expansion.rewritten(written)
                self._centre_shapes += map(self._shape, list(expansion.centred)[len(self._centre_shapes) :])
                self._term_shapes += map(self._shape, list(expansion.terms)[len(self._term_shapes) :])
                self._owners += [name] * (len(self._term_shapes) - len(self._owners))
                if max(self.width, math.prod(self._shape(self._trees[name][1]))) > MAX_OUTPUT_VALUES:
                    raise FormulaError(f"It needs over {MAX_OUTPUT_VALUES:,} values a sample. Take a slice: x[::10].")
            except FormulaError as error:
                raise in_formula(name, text, error) from None

    @property
    def width(self) -> int:
        return sum(map(math.prod, self._term_shapes))

    @property
    def needs_centres(self) -> bool:
        return bool(self._centre_shapes)

    def choose_centres(self, pilot: Array) -> Array:
        """Choose the centres, as one flat array, from a matrix of pilot samples. Any choice is valid."""
        values = (self._evaluate(node, pilot[None], []) for node in self._expansion.centred)
        return np.array([centre_of(row) for value in values for row in value.reshape(-1, value.shape[-1])])

    def fill(self, outputs: Array, centres: Array, terms: Array) -> None:
        """Compute `terms`, (chunks, `width`, samples), from the model's `outputs`, (chunks, rows, samples)."""
        shaped, start = _split(centres, self._centre_shapes), 0
        for node, shape, owner in zip(self._expansion.terms, self._term_shapes, self._owners, strict=True):
            value, size = self._evaluate(node, outputs, shaped), math.prod(shape)
            if not np.isfinite(value).all():
                raise ModelFault(
                    f'The formula of "{owner}", {self._texts[owner]}, is {value[~np.isfinite(value)][0]} in a sample',
                    "Look for a logarithm, a root or a division that fails there, and guard it with where(TEST, A, B).",
                )
            terms[:, start : (start := start + size)] = value.reshape(size, *value.shape[-2:]).swapaxes(0, 1)

    def derived(self, name: str, centres: Array) -> Derived:
        """The formula of that name."""
        (written, tree), shaped = self._trees[name], _split(centres, self._centre_shapes)
        shape, rows = self._shape(tree), _split(np.arange(self.width), self._term_shapes)
        used = list(dict.fromkeys(node.value for node in tree.walk() if node.op == "mean"))

        def flattened(node: Node) -> Node:
            if node.op == "mean":
                return Node("mean", value=used.index(node.value))
            if node.has("mean"):
                return Node(node.op, tuple(map(flattened, node.args)))
            return Node("number", value=np.broadcast_to(self._evaluate(node, None, shaped)[..., 0, 0], shape).ravel())

        function = Mean() if tree.op == "mean" else Formula(flattened(tree), self._is_normalized)
        arguments = np.column_stack([np.broadcast_to(rows[term], shape).ravel() for term in used])
        is_share = written.op == "mean" and written.args[0].op in _TESTS
        bounds = (0.0, 1.0) if is_share else _BOUNDS.get(written.op, (-math.inf, math.inf))
        outputs = tuple(dict.fromkeys(node.value for node in written.walk() if node.op == "output"))
        return Derived(shape, arguments, function, bounds, outputs)

    def _shape(self, node: Node) -> tuple[int, ...]:
        """The shape of an expression for one sample."""
        shapes = list(map(self._shape, node.args))
        try:
            if node.op == "index":
                if len(node.value) > len(shapes[0]) or 0 in (shape := np.empty(shapes[0], bool)[_key(node)].shape):
                    raise IndexError
                return shape
            if shapes:
                return () if node.op == "reduce" else np.broadcast_shapes(*shapes)
        except (IndexError, TypeError, ValueError, OverflowError):
            if node.op == "index":
                raise FormulaError(f"An index does not fit the shape of one sample, which is {shapes[0]}.") from None
            raise FormulaError(f"The shapes {' and '.join(map(str, shapes))} do not match. Index one.") from None
        by_kind: dict[str, Any] = {"output": self._shapes, "mean": self._term_shapes, "centre": self._centre_shapes}
        if node.op == "parameter":
            return self._scope.numbers[node.value].shape
        return by_kind[node.op][node.value] if node.op in by_kind else ()

    def _evaluate(self, root: Node, outputs: Any, centres: list[Array]) -> Array:
        """The value of an expression that holds no mean."""

        @functools.cache
        def value_of(node: Node) -> Array:
            if node.op == "output":
                return (
                    outputs[:, self._rows[node.value]]
                    .swapaxes(0, 1)
                    .reshape(*self._shapes[node.value], *outputs.shape[::2])
                )
            if not node.args:
                known: dict[str, Any] = {"parameter": self._scope.numbers, "centre": centres}
                number = known[node.op][node.value] if node.op in known else node.value
                return np.asarray(np.nan if node.op == "undefined" else number)[..., None, None]
            args = list(map(value_of, node.args))
            if node.op == "index":
                return args[0][_key(node)]
            if node.op == "reduce":
                # A copy in one layout, so that the order of a sum does not depend on how many chunks are at hand.
                by_sample = np.ascontiguousarray(np.moveaxis(args[0].reshape(-1, *args[0].shape[-2:]), 0, -1))
                return REDUCTIONS[node.value](by_sample, axis=-1)
            return OPERATIONS[node.op].function(args[0], *(_plain(arg) for arg in args[1:]))

        try:
            with np.errstate(all="ignore"):
                return value_of(root)
        finally:
            value_of.cache_clear()  # a recursive function is freed late, and its arrays are large


class Formula(SmoothFunction):
    """A tree of operations on means, differentiated in forward mode.

    If it `is_homogeneous`, a factor that all the means share cancels, and may be beyond the range of float64.
    """

    def __init__(self, tree: Node, is_homogeneous: bool) -> None:
        self._tree, self._is_homogeneous = tree, is_homogeneous

    def linearize(self, means: Array, exponents: Array) -> Linearization:
        if self._is_homogeneous:
            exponents = exponents - exponents.max(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            value, gradient = _differentiated(self._tree, unscale(means, exponents), power_of_two(exponents))
        gradient = np.where(np.isfinite(gradient).all(axis=1, keepdims=True), gradient, 0.0)
        size = np.abs(gradient).max(axis=1)
        exponent = np.frexp(np.where(size > 0, size, np.nan_to_num(value)))[1].astype(np.float64)
        return Linearization(unscale(value, -exponent), unscale(gradient, -exponent[:, None]), exponent)


def _differentiated(node: Node, means: Array, scales: Array) -> tuple[Array, Any]:
    """A node's value and its gradient with respect to `means` / `scales`. A constant's gradient is None."""
    if node.op == "number":
        return node.value, None
    if node.op == "mean":
        return means[:, node.value], scales * (np.arange(means.shape[1]) == node.value)
    args, gradients = zip(*(_differentiated(arg, means, scales) for arg in node.args), strict=True)
    operation = OPERATIONS[node.op]
    assert operation.slopes is not None
    slopes = zip(operation.slopes(value := operation.function(*args), *args), gradients, strict=True)
    return value, sum(np.asarray(slope)[..., None] * inner for slope, inner in slopes if inner is not None)


def centre_of(values: Array) -> float:
    """A number near the median, so round that last-bit differences between CPUs do not move it."""
    known = np.sort(values[np.isfinite(values)])
    if not len(known):
        return 0.0
    middle = float(known[len(known) // 2])
    gaps = np.sort(np.abs(known[known != middle] - middle))
    if not len(gaps):
        return middle
    step = 2.0 ** math.floor(math.log2(gaps[len(gaps) // 2]) - 2)
    return round(middle / step) * step if abs(middle) < 2**60 * step else middle


def parameters_in(texts: Iterable[str], params: Iterable[str]) -> list[str]:
    """Those of the parameters whose names occur in these formulas."""
    names = {node.value for text in texts for node in parse(text).walk() if node.op == "name"}
    return [param for param in params if any(same_name(name, param) for name in names)]


def _split(flat: Any, shapes: list[tuple[int, ...]]) -> list[Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
    return [part.reshape(shape) for part, shape in zip(np.split(flat, ends), shapes, strict=False)]


def _key(node: Node) -> tuple[Any, ...]:
    return tuple(slice(*place) if isinstance(place, tuple) else place for place in node.value)


def _plain(value: Array) -> Any:
    """A single number as a scalar, for which NumPy has fast paths such as that of x**2."""
    return value[0, 0] if value.shape == (1, 1) else value
