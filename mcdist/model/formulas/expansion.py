"""Rewriting a formula as a smooth function of the means of some terms, each of which one sample determines.

A variance is mean((x - mean(x))**2), and the inner mean is known only at the end. So it is written c + δ, with a
centre c that a pilot fixes and δ = mean(x - c), and the power is multiplied out: mean((x - c)**2) - δ². Nothing cancels
in that, even for values like 1e8 ± 1. Covariances, skewness and any other polynomial in means go the same way.

Stored format: the terms and the centres, in the order in which this module finds them, are columns of a summary.
"""

import functools
from typing import NamedTuple

from mcdist.model.formulas.names import MAX_NODES, Scope
from mcdist.model.formulas.operations import OPERATIONS, STATISTICS
from mcdist.model.formulas.syntax import FormulaError, Node

_MAX_POWER, _MAX_MONOMIALS = 8, 32
_ONE, _NAN = Node("number", value=1.0), Node("undefined")


class _Coefficient(NamedTuple):
    """A number times a product of expressions in one sample's outputs."""

    scale: float
    factors: tuple[Node, ...]

    @property
    def node(self) -> Node:
        return _product(self.factors, self.scale)


# By a product of expressions in means, its coefficient.
_Polynomial = dict[tuple[Node, ...], _Coefficient]


class Expansion:
    """Rewrites the formulas of one point, which share their `terms` and the expressions that are `centred`.

    In the result, a node "mean" holds its term's place in `terms`. Within a term, a node "centre" holds a place in
    `centred`. `is_normalized` says that the samples' weights are known only up to a constant.
    """

    def __init__(self, scope: Scope, is_normalized: bool) -> None:
        self._scope, self._is_normalized = scope, is_normalized
        self.terms: dict[Node, int] = {}
        self.centred: dict[Node, int] = {}

    def rewritten(self, node: Node, defined: Node | None = None) -> Node:
        """Rewrite an expression in statistics. They take only the samples in which `defined` is 1."""
        if node.op in STATISTICS:
            return self._statistic(node, defined or self._scope.defined(node))
        if not node.has(*STATISTICS):
            return node
        if node.op in ("index", "reduce"):
            raise FormulaError("An index, or a sum over elements, belongs inside the statistic, as in var(path[3]).")
        if OPERATIONS[node.op].slopes is None:
            raise FormulaError(
                f'"{node.op}" of a statistic jumps, so it has no standard error. Apply it to the samples instead, as '
                "in mean(x > 0)."
            )
        return Node(node.op, tuple(self.rewritten(arg, defined) for arg in node.args))

    def _statistic(self, node: Node, defined: Node | None) -> Node:
        first, last = node.args[0], node.args[-1]
        if node.op == "mean":
            return self._mean(first, defined)

        def covariance(*pair: Node) -> Node:
            return self._mean(Node("*", tuple(Node("-", (x, Node("mean", (x,)))) for x in pair)), defined)

        moment = covariance(first, last)
        if node.op != "corr":
            return Node("sqrt", (moment,)) if node.op == "std" else moment
        for side in (first, last):  # one at a time, since their product may underflow
            moment = Node("/", (moment, Node("sqrt", (covariance(side, side),))))
        return moment

    def _mean(self, node: Node, defined: Node | None) -> Node:
        """The mean of an expression that may hold statistics of its own."""
        polynomial = self._polynomial(node, defined)
        parts = [
            _product((self._mean_of_term(_product(coefficient.factors), defined), *monomial), coefficient.scale)
            for monomial, coefficient in sorted(polynomial.items(), key=lambda item: len(item[0]))
        ]
        total = functools.reduce(lambda left, right: Node("+", (left, right)), parts)
        if sum(1 for _ in zip(total.walk(), range(MAX_NODES + 1), strict=False)) > MAX_NODES:
            raise _too_long()
        return total

    def _mean_of_term(self, term: Node, defined: Node | None) -> Node:
        if not term.has("output"):
            return term

        def place(node: Node) -> Node:
            return Node("mean", value=self.terms.setdefault(node, len(self.terms)))

        top = place(term if defined is None else Node("where", (defined, term, Node("number", value=0.0))))
        return Node("/", (top, place(defined or _ONE))) if defined or self._is_normalized else top

    def _polynomial(self, node: Node, defined: Node | None) -> _Polynomial:
        """Write an expression in outputs and statistics as a polynomial in the statistics."""
        if not node.has(*STATISTICS):
            return {(): _Coefficient(1.0, (node,))}
        if node.op == "mean" and not node.args[0].has(*STATISTICS) and node.has("output"):
            known = node.args[0] if defined is None else Node("where", (defined, node.args[0], _NAN))
            centre = Node("centre", value=self.centred.setdefault(known, len(self.centred)))
            rest = self._mean_of_term(Node("-", (node.args[0], centre)), defined)
            return {(): _Coefficient(1.0, (centre,)), (rest,): _Coefficient(1.0, ())}
        if not _varies(node):
            return {(self.rewritten(node, defined),): _Coefficient(1.0, ())}
        first, last = node.args[0], node.args[-1]
        if node.op == "/" and not (_varies(last) and last.has(*STATISTICS)):
            return self._polynomial(Node("*", (first, Node("/", (_ONE, last)))), defined)
        if node.op == "**" and last.op == "number" and last.value in range(1, _MAX_POWER + 1):
            return functools.reduce(_times, [self._polynomial(first, defined)] * int(last.value))
        if node.op not in ("+", "-", "*", "negative"):
            raise FormulaError(
                "Within a statistic, another may only be added, multiplied or raised to a whole power, as in "
                "mean((x - mean(x))**3). Estimate the inner one first, and write in its value."
            )
        left = {} if node.op == "negative" else self._polynomial(first, defined)
        right = self._polynomial(last, defined)
        if node.op == "*":
            return _times(left, right)
        for monomial, coefficient in right.items():
            _add(left, monomial, coefficient._replace(scale=coefficient.scale * (1 if node.op == "+" else -1)))
        return left


def _varies(node: Node) -> bool:
    """Whether an expression differs from sample to sample."""
    return node.op == "output" or (node.op not in STATISTICS and any(map(_varies, node.args)))


def _product(factors: tuple[Node, ...], scale: float = 1.0) -> Node:
    nodes = [node for node in (Node("number", value=scale), *factors) if node != _ONE]
    return functools.reduce(lambda left, right: Node("*", (left, right)), nodes or [_ONE])


def _add(polynomial: _Polynomial, monomial: tuple[Node, ...], new: _Coefficient) -> None:
    """Add one monomial, in place. Unlike coefficients are added sample by sample, which is what subtracts a centre."""
    if (old := polynomial.get(monomial)) is None:
        polynomial[monomial] = new
    elif old.factors == new.factors:
        polynomial[monomial] = _Coefficient(old.scale + new.scale, old.factors)
    else:
        op = "+" if new.scale > 0 else "-"
        polynomial[monomial] = _Coefficient(1.0, (Node(op, (old.node, new._replace(scale=abs(new.scale)).node)),))


def _times(left: _Polynomial, right: _Polynomial) -> _Polynomial:
    product: _Polynomial = {}
    for ours, first in left.items():
        for theirs, second in right.items():
            factors = tuple(sorted(first.factors + second.factors, key=repr))
            _add(product, tuple(sorted(ours + theirs, key=repr)), _Coefficient(first.scale * second.scale, factors))
    size = sum(1 for key, value in product.items() for part in (*key, *value.factors) for _ in part.walk())
    if len(product) > _MAX_MONOMIALS or size > MAX_NODES or max(map(len, product)) > 2 * _MAX_POWER:
        raise _too_long()
    return product


def _too_long() -> FormulaError:
    return FormulaError("Multiplied out, it is too long. Use lower powers of the inner statistics.")
