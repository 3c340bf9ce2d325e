"""Which pieces of a model's code differ in meaning between two of its versions.

Comments, formatting, type hints, the names of locals and code that the model never reaches do not count as changes.
Both versions are normalised here, by the running Python, from the text that a store keeps, so the comparison does not
depend on the store's age.
"""

import ast
import itertools
from collections.abc import Collection, Iterable

from mcdist.model.code.syntax import DEFINITION_NODES, alias_name, import_of, parse_python

# With one of these, code can reach any name, or read a local by its name.
_REFLECTIVE = frozenset({"getattr", "globals", "locals", "vars", "eval", "exec", "__dict__", "getmembers"})
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_NAME_FIELDS: dict[type, str] = {ast.Name: "id", ast.Attribute: "attr", ast.alias: "name"}
# Decorators that do not register a function anywhere, so that only a mention of its name can reach it.
_INERT_DECORATORS = frozenset({
    "njit", "jit", "vectorize", "cache", "lru_cache",
    "dataclass", "experiment", "contextmanager", "fixture", "parametrize",
})  # fmt: skip
# Decorators that choose an implementation by its type hints.
_DISPATCH_DECORATORS = frozenset({"register", "dispatch", "multimethod"})


def changed_pieces(before: dict[str, str], after: dict[str, str], parameters: Collection[str]) -> list[str]:
    """The labels of the pieces that differ. `parameters` are the names by which the run calls the model."""
    old, new = _normal_forms(before, parameters), _normal_forms(after, parameters)
    return [label for label in dict.fromkeys([*old, *new]) if old.get(label) != new.get(label)]


def _normal_forms(pieces: dict[str, str], parameters: Collection[str]) -> dict[str, list[str]]:
    """For each label, dumps of the statements that the model reaches, with hints removed and locals numbered."""
    forms: dict[str, list[str]] = {}
    imports: dict[str, list[str]] = {}
    statements: list[tuple[str, ast.stmt]] = []
    for label, text in pieces.items():
        try:
            statements += [(label, statement) for statement in parse_python(text).body]
        except SyntaxError:
            forms[label] = [text]
    written = [_names(statement) for _, statement in statements]
    nodes = [node for _, statement in statements for node in ast.walk(statement)]
    # An argument that may be passed by keyword keeps its name.
    keywords = {node.arg for node in nodes if isinstance(node, ast.keyword)} | set(parameters)
    keywords |= {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    statements = [(label, _HintRemover().visit(statement)) for label, statement in statements]
    for _, statement in statements:
        if statement is not None and not _names(statement) & (_REFLECTIVE - {"getattr", "globals"}):
            _rename_locals(statement, {}, keywords, itertools.count())
    for label, statement in _reached(statements, written):
        kind = imports if isinstance(statement, ast.Import | ast.ImportFrom) else forms
        kind.setdefault(label, []).append(ast.dump(statement))
    return {label: sorted(imports.get(label, ())) + forms.get(label, []) for label in forms | imports}


def _reached(statements: list[tuple[str, ast.stmt]], written: list[set[str]]) -> list[tuple[str, ast.stmt]]:
    """The statements that results can depend on.

    `written` holds the names that each statement mentioned before its hints were removed and its locals numbered.
    """
    used = [_names(statement) for _, statement in statements]
    own = [node for _, node in statements if node and not isinstance(node, ast.Import | ast.ImportFrom)]
    defined = {name for node in own for name in _stored(node)}
    bound = [_binds(statement, defined) for _, statement in statements]
    # Pieces of the model's own file were stored because it mentions them, but perhaps only in a hint or as a local.
    doubtful = _closure(set().union(*map(set.difference, written, used)), bound, written)
    certain = [
        i == 0 or not names or (not label.endswith(".py") and not names & doubtful)
        for i, ((label, _), names) in enumerate(zip(statements, bound, strict=True))
    ]
    needed = _closure(set().union(*itertools.compress(used, certain)), bound, used)
    return [
        (label, part)
        for (label, statement), names, kept in zip(statements, bound, certain, strict=True)
        if statement is not None and (kept or names & needed or needed & _REFLECTIVE)
        for part in _needed_parts(statement, None if needed & _REFLECTIVE or kept else needed)
    ]


def _closure(names: set[str], bound: list[set[str]], mentioned: list[set[str]]) -> set[str]:
    """Extend `names` with those that their defining statements mention, until nothing is added."""
    while True:
        more = names.union(*(own for binds, own in zip(bound, mentioned, strict=True) if binds & names))
        if more == names:
            return names
        names = more


def _needed_parts(statement: ast.stmt, needed: set[str] | None) -> list[ast.stmt]:
    """Split an import into one statement for each needed name (all, if None). Other statements stay whole."""
    if not isinstance(statement, ast.Import | ast.ImportFrom):
        return [statement]
    return [import_of(statement, [alias]) for alias in statement.names if needed is None or alias_name(alias) in needed]


def _names(node: ast.AST | None) -> set[str]:
    """Every name by which code could refer to a definition, in its own module or in another."""
    # An import mentions only what it renames: else one name of it would make all the others needed.
    if isinstance(node, ast.Import | ast.ImportFrom):
        return {alias.name for alias in node.names if alias.asname}
    parts = ast.walk(node) if node else ()
    return {getattr(part, _NAME_FIELDS[type(part)]) for part in parts if type(part) in _NAME_FIELDS}


def _binds(statement: ast.stmt | None, defined: set[str]) -> set[str]:
    """The names that a top-level statement defines.

    The set is empty if the statement may have other effects, as by calling something that the user has `defined`.
    """
    if isinstance(statement, DEFINITION_NODES):
        inert = _decorators(statement) <= _INERT_DECORATORS
        subclass = any(_names(base) & defined for base in getattr(statement, "bases", ()))  # a base may register it
        return {statement.name} if inert and not subclass and not statement.name.startswith("__") else set()
    if isinstance(statement, ast.Import | ast.ImportFrom):
        names = set(map(alias_name, statement.names))
        return set() if "*" in names else names
    if isinstance(statement, ast.Assign) and all(isinstance(target, ast.Name) for target in statement.targets):
        called = (name for node in ast.walk(statement) if isinstance(node, ast.Call) for name in _names(node.func))
        return set(_stored(statement)) if defined.isdisjoint(called) else set()
    return set()


def _decorators(definition: ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef) -> set[str]:
    called = (getattr(decorator, "func", decorator) for decorator in definition.decorator_list)
    return {getattr(node, "attr", getattr(node, "id", "")) for node in called}


class _HintRemover(ast.NodeTransformer):
    """Removes type hints and `if TYPE_CHECKING` blocks from a syntax tree."""

    def visit_arg(self, node: ast.arg) -> ast.arg:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        if _decorators(node) & _DISPATCH_DECORATORS:
            return node
        node.returns = None
        return self.generic_visit(node)

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        """Drop only the type of a hint that may declare a field, and keep its name and value."""
        for i, member in enumerate(node.body):
            if isinstance(member, ast.AnnAssign) and (node.bases or node.decorator_list):
                node.body[i] = ast.Expr(ast.Tuple([member.target, *filter(None, [member.value])], ast.Load()))
        return self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and ast.Assign([node.target], self.visit(node.value))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite `getattr(a, "b")` as an attribute access, since it reaches b and nothing else."""
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("getattr"), [owner, ast.Constant(str(name)), *default]):
                return ast.Tuple([ast.Attribute(owner, name, ast.Load()), *default], ast.Load())
        return node

    def visit_If(self, node: ast.If) -> ast.AST | None:
        return None if "TYPE_CHECKING" in _names(node.test) and not node.orelse else self.generic_visit(node)


def _rename_locals(node: ast.AST, names: dict[str, str], keywords: Collection[object], numbers: Iterable[int]) -> None:
    """Number each scope's locals in the order in which it binds them."""

    def rename(parts: Iterable[ast.AST], known: dict[str, str]) -> None:
        for part in parts:
            _rename_locals(part, known, keywords, numbers)

    def scope(own: Iterable[str]) -> dict[str, str]:
        return names | {name: f"<{number}>" for name, number in zip(dict.fromkeys(own), numbers, strict=False)}

    for field in ("id", "name", "arg"):
        if not isinstance(node, ast.keyword | ast.alias) and getattr(node, field, None) in names:
            setattr(node, field, names[getattr(node, field)])
    if isinstance(node, ast.Nonlocal):
        node.names = [names.get(name, name) for name in node.names]
    elif isinstance(node, _FUNCTIONS):
        body = node.body if isinstance(node.body, list) else [node.body]
        given = node.args
        arguments = [*given.posonlyargs, *given.args, *given.kwonlyargs, *filter(None, [given.vararg, given.kwarg])]
        own = [argument.arg for argument in arguments] + [name for part in body for name in _stored(part)]
        declared = [child for part in body for child in ast.walk(part) if isinstance(child, ast.Global | ast.Nonlocal)]
        outer = {name for statement in declared for name in statement.names}
        kept = {argument.arg for argument in arguments if argument.arg in keywords}
        kept |= {name for statement in declared if isinstance(statement, ast.Global) for name in statement.names}
        rename([*getattr(node, "decorator_list", ()), *given.defaults, *filter(None, given.kw_defaults)], names)
        inner = scope(name for name in own if name not in outer | kept)
        rename([*arguments, *body], {name: number for name, number in inner.items() if name not in kept})
    elif isinstance(node, _COMPREHENSIONS):
        first = node.generators[0]
        rename([first.iter], names)  # the only part that is evaluated in the enclosing scope
        parts = [part for part in ast.iter_child_nodes(node) if part is not first] + [first.target, *first.ifs]
        rename(parts, scope(name for clause in node.generators for name in _stored(clause.target)))
    elif isinstance(node, ast.ClassDef):
        attributes = {name for member in node.body for name in _stored(member)}
        rename(ast.iter_child_nodes(node), {name: number for name, number in names.items() if name not in attributes})
    else:
        rename(ast.iter_child_nodes(node), names)


def _stored(node: ast.AST) -> list[str]:
    """The names that a statement binds in its own scope, in order."""
    if isinstance(node, DEFINITION_NODES):
        return [node.name]
    if isinstance(node, (ast.Lambda, *_COMPREHENSIONS)):
        return []
    own = [node.id] if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) else []
    own += [node.name] if isinstance(node, ast.ExceptHandler) and node.name else []
    return own + [name for child in ast.iter_child_nodes(node) for name in _stored(child)]
