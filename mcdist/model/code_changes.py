"""Which pieces of a model's code differ in meaning between two of its versions.

Comments, formatting, type hints, the names of locals and code that the model never reaches are no changes. Both
versions are reduced here, by this Python, from the text that a store keeps: so a store of any age compares alike.
"""

import ast
import itertools
from collections.abc import Collection, Iterable

# With one of these, code can reach any name, or read a local by its name.
_REFLECTIVE = frozenset({"getattr", "globals", "locals", "vars", "eval", "exec", "__dict__", "getmembers"})
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# Decorators that do not register a function anywhere, so that only a mention of its name can reach it.
_INERT = frozenset(
    {
        "njit",
        "jit",
        "vectorize",
        "cache",
        "lru_cache",
        "dataclass",
        "experiment",
        "contextmanager",
        "fixture",
        "parametrize",
    }
)
# Decorators that choose an implementation by its type hints.
_DISPATCHING = frozenset({"register", "dispatch", "multimethod"})


def changed_pieces(before: dict[str, str], after: dict[str, str], parameters: Collection[str]) -> list[str]:
    """The labels of the pieces that differ. `parameters` are the names by which the run calls the model."""
    old, new = _meanings(before, parameters), _meanings(after, parameters)
    return [label for label in dict.fromkeys([*old, *new]) if old.get(label) != new.get(label)]


def _meanings(pieces: dict[str, str], parameters: Collection[str]) -> dict[str, list[str]]:
    meanings: dict[str, list[str]] = {}
    imports: dict[str, list[str]] = {}
    statements: list[tuple[str, ast.stmt]] = []
    for label, text in pieces.items():
        try:
            statements += [(label, statement) for statement in ast.parse(text).body]
        except SyntaxError:
            meanings[label] = [text]
    written = [_names(statement) for _, statement in statements]
    nodes = [node for _, statement in statements for node in ast.walk(statement)]
    # An argument that may be passed by name is known by its name.
    spelled = {node.arg for node in nodes if isinstance(node, ast.keyword)} | set(parameters)
    spelled |= {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    statements = [(label, _Unannotated().visit(statement)) for label, statement in statements]
    for _, statement in statements:
        if statement is not None and not _names(statement) & (_REFLECTIVE - {"getattr", "globals"}):
            _rename_locals(statement, {}, spelled, itertools.count())
    for label, statement in _reached(statements, written):
        kind = imports if isinstance(statement, ast.Import | ast.ImportFrom) else meanings
        kind.setdefault(label, []).append(ast.dump(statement))
    return {label: sorted(imports.get(label, ())) + meanings.get(label, []) for label in meanings | imports}


def _reached(statements: list[tuple[str, ast.stmt]], written: list[set[str]]) -> list[tuple[str, ast.stmt]]:
    """The statements that results can depend on. `written` has each one's names before hints and locals went."""
    used = [_names(statement) for _, statement in statements]
    defined = {
        name
        for _, each in statements
        if each and not isinstance(each, ast.Import | ast.ImportFrom)
        for name in _stored(each)
    }
    bound = [_binds(statement, defined) for _, statement in statements]
    # The model's own file gave only what it mentions, but some of that only through a hint or a local's name.
    doubtful = _closure(set().union(*map(set.difference, written, used)), bound, written)
    certain = [
        at == 0 or not names or (not label.endswith(".py") and not names & doubtful)
        for at, ((label, _), names) in enumerate(zip(statements, bound, strict=True))
    ]
    needed = _closure(set().union(*itertools.compress(used, certain)), bound, used)
    return [
        (label, part)
        for (label, statement), names, kept in zip(statements, bound, certain, strict=True)
        if statement is not None and (kept or names & needed or needed & _REFLECTIVE)
        for part in _needed_parts(statement, None if needed & _REFLECTIVE or kept else needed)
    ]


def _closure(names: set[str], bound: list[set[str]], mentioned: list[set[str]]) -> set[str]:
    while True:
        more = names.union(*(own for binds, own in zip(bound, mentioned, strict=True) if binds & names))
        if more == names:
            return names
        names = more


def _needed_parts(statement: ast.stmt, needed: set[str] | None) -> list[ast.stmt]:
    """An import, as one statement for each name of it that is needed."""
    if not isinstance(statement, ast.Import | ast.ImportFrom):
        return [statement]
    aliases = [each for each in statement.names if needed is None or _alias_name(each) in needed]
    if isinstance(statement, ast.Import):
        return [ast.Import([each]) for each in aliases]
    return [ast.ImportFrom(statement.module, [each], statement.level) for each in aliases]


def _alias_name(alias: ast.alias) -> str:
    return (alias.asname or alias.name).partition(".")[0]


def _names(node: ast.AST | None) -> set[str]:
    """Every name by which code could refer to a definition, in its own module or in another."""
    names = set()
    for each in ast.walk(node) if node else ():
        if isinstance(each, ast.Name | ast.Attribute | ast.alias):
            names.add(
                each.id if isinstance(each, ast.Name) else each.attr if isinstance(each, ast.Attribute) else each.name
            )
    # An import mentions only what it renames: else one name of it would make all the others needed.
    if isinstance(node, ast.Import | ast.ImportFrom):
        return {alias.name for alias in node.names if alias.asname}
    return names


def _binds(statement: ast.stmt | None, defined: set[str]) -> set[str]:
    """The names that a top-level statement defines; none if it may do more, by calling what the user has `defined`."""
    if isinstance(statement, _DEFINITIONS):
        inert = _decorators(statement) <= _INERT
        subclass = any(_names(base) & defined for base in getattr(statement, "bases", ()))  # a base may register it
        return {statement.name} if inert and not subclass and not statement.name.startswith("__") else set()
    if isinstance(statement, ast.Import | ast.ImportFrom):
        names = {_alias_name(each) for each in statement.names}
        return set() if "*" in names else names
    if isinstance(statement, ast.Assign) and all(isinstance(each, ast.Name) for each in statement.targets):
        called = (name for each in ast.walk(statement) if isinstance(each, ast.Call) for name in _names(each.func))
        return set(_stored(statement)) if defined.isdisjoint(called) else set()
    return set()


def _decorators(definition: ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef) -> set[str]:
    called = (getattr(each, "func", each) for each in definition.decorator_list)
    return {getattr(each, "attr", getattr(each, "id", "")) for each in called}


class _Unannotated(ast.NodeTransformer):
    def visit_arg(self, node: ast.arg) -> ast.arg:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        if _decorators(node) & _DISPATCHING:
            return node
        node.returns = None
        return self.generic_visit(node)

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        """In a class a hint may declare a field, so only its type goes."""
        for at, each in enumerate(node.body):
            if isinstance(each, ast.AnnAssign) and (node.bases or node.decorator_list):
                node.body[at] = ast.Expr(ast.Tuple([each.target, *filter(None, [each.value])], ast.Load()))
        return self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and ast.Assign([node.target], self.visit(node.value))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """`getattr(a, "b")` reaches b and nothing else."""
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("getattr"), [owner, ast.Constant(str(name)), *default]):
                return ast.Tuple([ast.Attribute(owner, name, ast.Load()), *default], ast.Load())
        return node

    def visit_If(self, node: ast.If) -> ast.AST | None:
        return None if "TYPE_CHECKING" in _names(node.test) and not node.orelse else self.generic_visit(node)


def _rename_locals(node: ast.AST, names: dict[str, str], spelled: Collection[object], numbers: Iterable[int]) -> None:
    """Number each scope's locals in the order in which it binds them."""

    def rename(parts: Iterable[ast.AST], known: dict[str, str]) -> None:
        for part in parts:
            _rename_locals(part, known, spelled, numbers)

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
        own = [each.arg for each in arguments] + [name for each in body for name in _stored(each)]
        declared = [each for part in body for each in ast.walk(part) if isinstance(each, ast.Global | ast.Nonlocal)]
        outer = {name for each in declared for name in each.names}
        kept = {each.arg for each in arguments if each.arg in spelled}
        kept |= {name for each in declared if isinstance(each, ast.Global) for name in each.names}
        rename([*getattr(node, "decorator_list", ()), *given.defaults, *filter(None, given.kw_defaults)], names)
        inner = scope(name for name in own if name not in outer | kept)
        rename([*arguments, *body], {name: number for name, number in inner.items() if name not in kept})
    elif isinstance(node, _COMPREHENSIONS):
        first = node.generators[0]
        rename([first.iter], names)  # which alone is evaluated outside
        parts = [part for part in ast.iter_child_nodes(node) if part is not first] + [first.target, *first.ifs]
        rename(parts, scope(name for each in node.generators for name in _stored(each.target)))
    elif isinstance(node, ast.ClassDef):
        attributes = {name for each in node.body for name in _stored(each)}
        rename(ast.iter_child_nodes(node), {name: number for name, number in names.items() if name not in attributes})
    else:
        rename(ast.iter_child_nodes(node), names)


def _stored(node: ast.AST) -> list[str]:
    """The names that a statement binds in its own scope, in order."""
    if isinstance(node, _DEFINITIONS):
        return [node.name]
    if isinstance(node, (ast.Lambda, *_COMPREHENSIONS)):
        return []
    own = [node.id] if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) else []
    own += [node.name] if isinstance(node, ast.ExceptHandler) and node.name else []
    return own + [name for child in ast.iter_child_nodes(node) for name in _stored(child)]
