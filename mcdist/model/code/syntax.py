"""Questions about a module's syntax tree: what a statement binds, mentions and imports."""

import ast
import functools
import threading
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import Any

from mcdist.model.code.garbage import collection_paused

DEFINITION_NODES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_PARSING = threading.RLock()  # or one thread would end another's pause


def parse_python(text: str, mode: str = "exec") -> Any:
    """`ast.parse`, safe beside other threads.

    Early releases of Python 3.11 share one depth counter between all parses, and raise SystemError if a
    collection lets another parse begin during this one.
    """
    with _PARSING, collection_paused():
        return ast.parse(text, mode=mode)


@functools.lru_cache(maxsize=64)
def syntax_tree(text: str) -> ast.Module:
    """The syntax tree, without docstrings."""
    tree: ast.Module = parse_python(text)
    for node in ast.walk(tree):
        if isinstance(node, (ast.Module, *DEFINITION_NODES)) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or ([] if isinstance(node, ast.Module) else [ast.Pass()])
    return tree


@functools.lru_cache(maxsize=64)
def function_nodes(tree: ast.Module) -> list[ast.AST]:
    """Every `def` and lambda in a module, at any depth."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]


def defines(node: ast.AST, code: CodeType) -> bool:
    """Whether `node` is the `def` or the lambda from which `code` was compiled."""
    if isinstance(node, ast.FunctionDef):
        lines = [node.lineno, *(decorator.lineno for decorator in node.decorator_list)]
        return node.name == code.co_name and (code.co_qualname == node.name or code.co_firstlineno in lines)
    return isinstance(node, ast.Lambda) and code.co_name == "<lambda>" and node.lineno == code.co_firstlineno


def top_level(body: list[ast.stmt], with_main: bool) -> Iterator[ast.stmt]:
    """Yield a module's statements, with the body of `if __name__ == ...` inlined if `with_main`, and else left out."""
    for statement in body:
        if isinstance(statement, ast.If) and "__name__" in mentioned_names(statement.test):
            yield from top_level(statement.body if with_main else [], with_main)
        else:
            yield statement


def mentioned_names(node: ast.AST) -> set[str]:
    """The module-level names that a piece of code may read."""
    if isinstance(node, ast.Name):
        return {node.id}
    names = {name for child in ast.iter_child_nodes(node) for name in mentioned_names(child)}
    if isinstance(node, ast.FunctionDef):
        inner = [child for statement in node.body for child in ast.walk(statement)]
        if not any(isinstance(child, ast.Global | ast.comprehension | ast.FunctionDef) for child in inner):
            names -= {child.id for child in inner if isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store)}
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        names -= {child.arg for child in ast.walk(node.args) if isinstance(child, ast.arg)} - mentioned_names(node.args)
        names |= {name for decorator in getattr(node, "decorator_list", ()) for name in mentioned_names(decorator)}
    return names


def bound_names(node: ast.AST, model: str) -> set[str]:
    """The names that a top-level statement binds or changes."""
    if isinstance(node, DEFINITION_NODES):
        return {node.name}
    if isinstance(node, ast.Import | ast.ImportFrom):
        return set(map(alias_name, node.names))
    stored = isinstance(getattr(node, "ctx", None), ast.Store)
    # TABLE.append(x) changes TABLE; mc.run(model) and mc.refine(...) change nothing that the model reads.
    called = isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) and model not in mentioned_names(node)
    if (stored and isinstance(node, ast.Name | ast.Attribute | ast.Subscript)) or called:
        root: Any = node
        while isinstance(root, ast.Expr | ast.Call | ast.Attribute | ast.Subscript):
            root = root.func if isinstance(root, ast.Call) else root.value
        return {root.id} - {"mc", "mcdist"} if isinstance(root, ast.Name) else set()
    return {name for child in ast.iter_child_nodes(node) for name in bound_names(child, model)}


def binding_text(statement: ast.AST, name: str) -> str:
    """The statement as text; of an import, only the part that binds `name`."""
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return ast.unparse(import_of(statement, [alias for alias in statement.names if alias_name(alias) == name]))
    return ast.unparse(statement)


def alias_name(alias: ast.alias) -> str:
    """The name that one part of an import binds: "a" for `import a.b`."""
    return (alias.asname or alias.name).partition(".")[0]


def import_of(statement: ast.Import | ast.ImportFrom, aliases: list[ast.alias]) -> ast.stmt:
    """The import with only these of its parts."""
    if isinstance(statement, ast.Import):
        return ast.Import(aliases)
    return ast.ImportFrom(statement.module, aliases, statement.level)


def imported_names(nodes: Iterable[ast.AST], package: str) -> Iterator[str]:
    """Yield the absolute name of everything that these nodes import and that may be a module."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.split(".")[: len(package.split(".")) + 1 - node.level] if node.level else []
            if base := ".".join(filter(None, [*above, node.module])):
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
