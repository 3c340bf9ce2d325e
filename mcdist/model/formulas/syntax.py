"""From a formula's text to a tree. Python's parser reads the text, and nothing is compiled or evaluated.

Stored format: a store holds the text, so what a formula means must not change.
"""

import ast
import functools
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from mcdist.config.limits import MAX_FORMULA_LENGTH, MAX_FORMULAS
from mcdist.errors import InputError, did_you_mean
from mcdist.model.code.syntax import parse_python
from mcdist.model.formulas.operations import FUNCTIONS, REDUCTIONS, STATISTICS

MAX_DEPTH = 100
_EXAMPLE = '{"rho": "corr(a, b)"}'
_SYNONYMS = {"minimum": "min", "maximum": "max", "sd": "std", "cor": "corr", "ln": "log", "variance": "var"}
_SYMBOLS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.USub: "negative",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or", ast.Not: "not", ast.Invert: "not",
}  # fmt: skip
# Symbols that are spelt otherwise in Python, such as those of a formula pasted from a paper.
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
_SPELLINGS |= dict.fromkeys("\u00a0\u2009\u202f", " ")
# Quoted text, a name in backquotes, a word, or one of those symbols.
_TOKEN = re.compile(rf"""("[^"]*"|'[^']*')|`([^`]*)`|(?<![\w.])(lambda)\b|([{re.escape("".join(_SPELLINGS))}])""")
_QUOTED = "_backquoted_"


class Node(NamedTuple):
    """An operation on `args`; or a leaf, such as a "number" or a "name", that holds a `value`."""

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all those under it."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    def has(self, *ops: str) -> bool:
        """Whether it holds a node of any of these kinds."""
        return any(node.op in ops for node in self.walk())


class FormulaError(Exception):
    """What is wrong with a formula, as sentences. `in_formula` says which formula."""


def in_formula(name: str, text: str, error: FormulaError) -> InputError:
    """The error for the user."""
    shown = text if len(text) <= 80 else f"{text[:77]}..."
    return InputError(f'In derived "{name}", {shown!r}: {error}')


def checked_formulas(given: Any) -> dict[str, str]:
    """The setting `derived` as a dict of plain text, once each formula has been parsed."""
    if not isinstance(given, Mapping):
        raise InputError(f"derived must be a dict from names to formulas, such as {_EXAMPLE}, not {given!r}.")
    if len(given) > MAX_FORMULAS:
        raise InputError(f"derived has {len(given):,} formulas, over the limit of {MAX_FORMULAS:,}. Give fewer.")
    for name, text in given.items():
        if not (isinstance(name, str) and name.strip() and isinstance(text, str)):
            raise InputError(f"derived takes names and formulas as text, such as {_EXAMPLE}, not {name!r}: {text!r}.")
        try:
            parse(text)
        except FormulaError as error:
            raise in_formula(name, text, error) from None
    return {str(name): " ".join(text.strip().splitlines()) for name, text in given.items()}


def compared_labels(texts: Iterable[str]) -> tuple[str, ...]:
    """Each "NAME=LABEL" for which these formulas test. It gets an indicator, however rare it is."""
    tests = (node for text in texts for node in parse(text).walk() if node.op in ("==", "!="))
    pairs = (sorted(node.args) for node in tests if {arg.op for arg in node.args} == {"name", "text"})
    return tuple(sorted({f"{name.value}={label.value}" for name, label in pairs}))


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    """The tree of a formula. Raises `FormulaError` for anything that is not part of the language."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(f"It is over the limit of {MAX_FORMULA_LENGTH:,} characters. Compute a part in the model.")
    quoted: list[str] = []

    def respelt(token: re.Match[str]) -> str:
        if token[1] or token[4]:
            return token[1] or _SPELLINGS[token[4]]
        quoted.append(token[3] or token[2])
        return f" {_QUOTED}{len(quoted) - 1} "

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = parse_python(_TOKEN.sub(respelt, " ".join(text.splitlines())).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = str(getattr(error, "msg", "") or "it is nested too deeply").partition(". ")[0]
        raise FormulaError(
            f"It cannot be read ({reason}). Write it as in Python, and put a name that has spaces or symbols in "
            "backquotes: mean(`net loss`)."
        ) from None
    return _Reader(quoted).read(tree.body, 0)


def same_name(first: str, second: str) -> bool:
    """Whether two names are one to Python's parser, which takes the micro sign for a mu, for one."""
    return unicodedata.normalize("NFKC", first) == unicodedata.normalize("NFKC", second)


class _Reader:
    """Turns Python's syntax tree into ours. `quoted` holds the names that were in backquotes."""

    def __init__(self, quoted: list[str]) -> None:
        self._quoted = {f"{_QUOTED}{index}": name for index, name in enumerate(quoted)}

    def read(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise FormulaError("It is nested too deeply. Compute a part in the model.")
        read = functools.partial(self.read, depth=depth + 1)
        if (name := self._name(node)) is not None:
            return Node("name", value=name)
        match node:
            case ast.Constant(value=str(text)):
                return Node("text", value=text)
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
                return Node("number", value=float(number))
            case ast.UnaryOp(op=ast.UAdd()):
                return read(node.operand)
            case ast.UnaryOp():
                return Node(_SYMBOLS[type(node.op)], (read(node.operand),))
            case ast.BinOp() if type(node.op) in _SYMBOLS:
                return Node(_SYMBOLS[type(node.op)], (read(node.left), read(node.right)))
            case ast.BoolOp() if len(node.values) <= MAX_DEPTH - depth:
                return _joined(_SYMBOLS[type(node.op)], list(map(read, node.values)))
            case ast.Compare() if len(node.ops) <= 4 and all(type(op) in _SYMBOLS for op in node.ops):
                sides = [node.left, *node.comparators]
                if any(isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr) for side in sides):
                    raise FormulaError('"&" and "|" bind more tightly than a comparison. Write "and" and "or".')
                pairs = itertools.pairwise(map(read, sides))
                return _joined(
                    "and", [Node(_SYMBOLS[type(op)], pair) for op, pair in zip(node.ops, pairs, strict=True)]
                )
            case ast.IfExp():
                return Node("where", (read(node.test), read(node.body), read(node.orelse)))
            case ast.Subscript():
                places = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
                return Node("index", (read(node.value),), tuple(map(_place, places)))
            case ast.Call() if not node.keywords and (function := self._name(node.func)):
                return _call(re.sub(r"^(np|numpy|math)\.", "", function), list(map(read, node.args)))
        raise FormulaError(
            f"{ast.unparse(node)[:60]} is not part of a formula. Use numbers, outputs, parameters, + - * / **, "
            "comparisons, and functions without keywords, such as mean, var, std, cov, corr and sqrt."
        )

    def _name(self, node: ast.expr) -> str | None:
        """The name that a node spells, with any dots; None if it is something else."""
        parts: list[str] = []
        while isinstance(node, ast.Attribute):
            parts, node = [node.attr, *parts], node.value
        return ".".join([self._quoted.get(node.id, node.id), *parts]) if isinstance(node, ast.Name) else None


def _joined(op: str, nodes: list[Node]) -> Node:
    return functools.reduce(lambda left, right: Node(op, (left, right)), nodes)


def _call(name: str, args: list[Node]) -> Node:
    """The node of a call, once its function and its number of arguments are checked."""
    name = _SYNONYMS.get(name, name)
    if name in REDUCTIONS and len(args) == 1:
        return Node("reduce", (args[0],), name)
    arities = dict.fromkeys(REDUCTIONS, 1) | {key: op.arity for key, op in FUNCTIONS.items()} | STATISTICS
    if name in ("median", "quantile", "percentile"):
        raise FormulaError(f"A {name} is not a function of means. Ask for it with the setting quantiles.")
    if name not in arities:
        hint = did_you_mean(name, arities)
        owner, _, method = name.rpartition(".")
        raise FormulaError(
            f'There is no function "{name}". {f"Write {method}({owner})." if owner and method in arities else hint}'
        )
    if len(args) != arities[name]:
        raise FormulaError(f"{name} takes {arities[name]} argument{'s' * (arities[name] > 1)}, not {len(args)}.")
    return Node(name, tuple(args))


def _place(node: ast.expr | None) -> Any:
    """An index along one axis: a whole number, a label, or the three parts of a slice."""
    match node:
        case None:
            return None
        case ast.Constant(value=int(place) | str(place)) if not isinstance(place, bool):
            return place
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(place))):
            return -place
        case ast.Slice():
            return tuple(map(_place, (node.lower, node.upper, node.step)))
    raise FormulaError("An index is a whole number, a slice or a label, as in path[-1] or path[:10].")
