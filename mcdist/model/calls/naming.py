"""Naming a model's draws after the variables that receive them.

`draw_site` notes where a draw is made, on any worker. The names are read from the source in the driver, which alone is
sure to have it, so they do not depend on the workers.
"""

import ast
import functools
import itertools
import linecache
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from types import CodeType, FrameType

import numpy as np

from mcdist.model.calls.faults import guarded
from mcdist.model.code.installed import in_site_packages, is_mcdist_file
from mcdist.model.code.syntax import parse_python

# A call in the source: its file, first and last line, and first and last column, which are -1 if Python kept none.
Place = tuple[str, int, int, int, int]
# The calls in the user's code that lead to a draw, the innermost first. It holds only plain values, so it is storable.
Site = tuple[Place, ...]

_COLLECTING_METHODS = ("append", "extend", "add", "insert")
_LIBRARIES = ("numpy", "scipy", "pandas")


def draw_site() -> Site:
    """Where in the user's code the present draw is being made. Call it from a generator's method."""
    frame: FrameType | None = sys._getframe(1)
    places = []
    while frame is not None and frame.f_code is not guarded.__code__:
        path, package = frame.f_code.co_filename, frame.f_globals.get("__name__", "").partition(".")[0]
        if not is_mcdist_file(path) and package not in _LIBRARIES:
            places.append(_place(frame.f_code, path, frame.f_lasti))
        frame = frame.f_back
    # A library's own variables mean nothing to its user, unless the whole model is installed.
    return tuple([place for place in places if not in_site_packages(place[0])] or places)


@functools.lru_cache(maxsize=4096)
def _place(code: CodeType, path: str, offset: int) -> Place:
    first, last, start, stop = next(itertools.islice(code.co_positions(), offset // 2, None))
    return (path, first or 0, last or 0, -1 if start is None else start, -1 if stop is None else stop)


def receivers(site: Site) -> tuple[str, ...]:
    """The variable that receives a draw; several if the draw is unpacked, and none if the source shows none.

    A function that returns the draw, or that gives it a name only to return it, passes the question to its caller.
    """
    fallback: tuple[str, ...] = ()
    for place in site:
        names, is_returned = _receivers_at(place)
        if names and not is_returned:
            return names
        fallback = names or fallback
    return fallback


def unpacked_axis(site: Site) -> int | None:
    """The axis of a draw along which it is unpacked into its `receivers`: 0, or -1 after a transposition.

    None if it is not unpacked, or if on the way it passes through anything that may mix its entries, such as a matrix
    product or a sort. Each receiver then depends on more than its own slice.
    """
    is_transposed = False
    for place in site:
        path = _path_to(_tree(place[0]), place)
        for parent, node in reversed(list(itertools.pairwise(path))):
            match parent:
                case ast.Assign(targets=[ast.Tuple(elts=items) | ast.List(elts=items)]):
                    is_flat = all(len(_target_names(item)) == 1 and not isinstance(item, ast.Starred) for item in items)
                    return -is_transposed if is_flat else None
                case ast.Return() | ast.Lambda():
                    break
                case ast.Attribute(attr="T"):
                    is_transposed = not is_transposed
                case _ if not _is_elementwise(parent, node):
                    return None
        else:
            return None
    return None


def _is_elementwise(parent: ast.AST, node: ast.AST) -> bool:
    """Whether `parent` is arithmetic, or a NumPy ufunc, that treats each entry of its child `node` alone."""
    match parent:
        case ast.BinOp(op=operator) | ast.UnaryOp(op=operator):
            return not isinstance(operator, ast.MatMult)
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np" | "numpy"), attr=name)) if node in parent.args:
            function = getattr(np, name, None)
            return isinstance(function, np.ufunc) and function.signature is None
    return isinstance(parent, ast.Compare)


def draw_names(draws: Sequence[tuple[str, Site]]) -> list[str]:
    """A distinct name for each of a model's draws, given as its `Generator` method and its site, in order.

    A draw that no variable receives is named after its method. Draws at different sites with one name are told apart as
    `x.normal` and `x.gamma`, or `x.1` and `x.2`; and the turns of a loop as `x[0]`, `x[1]`.
    """
    stems = {(method, site): ",".join(receivers(site)) or method for method, site in dict.fromkeys(draws)}
    sharing = defaultdict(list)
    for draw, stem in stems.items():
        sharing[stem].append(draw)
    for stem, group in sharing.items():
        by_method = len({method for method, _ in group}) == len(group)
        for number, draw in enumerate(group if len(group) > 1 else [], 1):
            stems[draw] = f"{stem}.{draw[0] if by_method else number}"
    totals, turns = Counter(draws), defaultdict[tuple[str, Site], itertools.count](itertools.count)
    return [stems[draw] + (f"[{next(turns[draw])}]" if totals[draw] > 1 else "") for draw in draws]


def _receivers_at(place: Place) -> tuple[tuple[str, ...], bool]:
    """The names that receive the value of the call at `place`, and whether its function only hands that value on."""
    path = _path_to(_tree(place[0]), place)
    for depth in range(len(path) - 1, 0, -1):
        parent, node = path[depth - 1], path[depth]
        if names := _named_by(parent, path[depth:]):
            function = next((f for f in reversed(path[:depth]) if isinstance(f, ast.FunctionDef)), None)
            return names, isinstance(parent, ast.Assign) and function is not None and _only_returns(function, names)
        if isinstance(node, ast.stmt | ast.Lambda):
            break
    return (), True


def _tree(path: str) -> ast.AST:
    """The syntax tree of a file as it is now. It is empty for code that has no source."""
    linecache.checkcache(path)
    return _parsed("".join(linecache.getlines(path)))


@functools.lru_cache(maxsize=32)
def _parsed(source: str) -> ast.AST:
    try:
        return parse_python(source)
    except (SyntaxError, ValueError):  # a notebook's cell may hold magics
        return ast.Module([], [])


@functools.lru_cache(maxsize=4096)
def _path_to(tree: ast.AST, place: Place) -> list[ast.AST]:
    """The nodes from the root down to the call that ends where `place` does; none if there is no such call."""
    paths = [[tree]]
    while paths:
        path = paths.pop()
        node = path[-1]
        if isinstance(node, ast.Call) and node.end_lineno == place[2] and place[4] in (node.end_col_offset, -1):
            return path
        first, last = getattr(node, "lineno", 0), getattr(node, "end_lineno", None) or place[2]
        if first <= place[2] <= last:
            paths += [[*path, child] for child in ast.iter_child_nodes(node)]
    return []


def _named_by(parent: ast.AST, below: list[ast.AST]) -> tuple[str, ...]:
    """The names that `parent` gives to its child, the first of the nodes `below` it on the way to the call."""
    node = below[0]
    match parent:
        case ast.Assign(targets=[target, *_], value=value) if value is node:
            is_parallel = isinstance(target, ast.Tuple | ast.List) and isinstance(value, ast.Tuple | ast.List)
            if is_parallel and len(targets := target.elts) == len(value.elts):  # type: ignore[attr-defined]
                target = targets[value.elts.index(below[1])]  # type: ignore[attr-defined]
            return _target_names(target)
        case ast.AnnAssign() | ast.AugAssign() | ast.NamedExpr() if parent.value is node:
            return _target_names(parent.target)
        case ast.For() | ast.comprehension() if parent.iter is node and isinstance(parent.target, ast.Name):
            return (parent.target.id,)
        case ast.Dict() if node in parent.values:
            key = parent.keys[parent.values.index(node)]
            return (key.value,) if isinstance(key, ast.Constant) and isinstance(key.value, str) else ()
        case ast.keyword(arg=str(name)):
            return (name,)
        case ast.Call(func=ast.Attribute(attr=method, value=owner)) if node in parent.args:
            is_module = isinstance(owner, ast.Name) and owner.id in ("np", "numpy")
            return _target_names(owner) if method in _COLLECTING_METHODS and not is_module else ()
    return ()


def _target_names(target: ast.AST) -> tuple[str, ...]:
    match target:
        case ast.Name(id=name) | ast.Attribute(attr=name) | ast.Subscript(slice=ast.Constant(value=str(name))):
            return (name,)
        case ast.Subscript(value=value) | ast.Starred(value=value):
            return _target_names(value)
        case ast.Tuple(elts=items) | ast.List(elts=items):
            return tuple(name for item in items for name in _target_names(item))
    return ()


def _only_returns(function: ast.FunctionDef, names: tuple[str, ...]) -> bool:
    """Whether a function is a sampler: it assigns nothing but `names`, and returns something made of them."""
    nodes = [node for statement in function.body for node in ast.walk(statement)]
    assigned = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return len(names) == 1 and assigned == set(names) and isinstance(function.body[-1], ast.Return)
