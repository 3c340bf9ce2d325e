"""Finding the source that a model depends on: the statements that it reaches, and its neighbour modules."""

import ast
import contextlib
import functools
import importlib.util
import inspect
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from mcdist.config.text_files import read_text
from mcdist.config.values import identity, nearest_json
from mcdist.errors import InputError
from mcdist.model.code.installed import in_site_packages, is_installed, target_record
from mcdist.model.code.syntax import (
    DEFINITION_NODES,
    binding_text,
    bound_names,
    defines,
    function_nodes,
    imported_names,
    mentioned_names,
    syntax_tree,
    top_level,
)
from mcdist.model.experiment import Experiment


@dataclass(frozen=True)
class Module:
    """The source of one of the user's modules. `installed` is true if it lies among the installed packages."""

    name: str
    path: str
    text: str
    installed: bool

    @property
    def is_package(self) -> bool:
        return Path(self.path).name == "__init__.py"

    @property
    def package(self) -> str:
        """Its `__package__`, from which its relative imports start."""
        return self.name if self.is_package else self.name.rpartition(".")[0]


@dataclass
class Sources:
    """The user's modules that a model needs, and the pieces of code that its results depend on.

    `pieces` is keyed by a label that says where each piece is.

    Stored format: those labels, and the text of a value's piece. Stored pieces are compared with fresh ones.
    """

    modules: dict[str, Module] = field(default_factory=dict)
    pieces: dict[str, str] = field(default_factory=dict)

    @property
    def code(self) -> str:
        """All the pieces, as one text."""
        return "\n".join(self.pieces.values())

    def add(self, label: str, text: str) -> None:
        """Append `text` to the piece under `label`, unless it is there already."""
        if text not in self.pieces.setdefault(label, text):
            self.pieces[label] += "\n" + text


def find_sources(experiment: Experiment, is_library: Callable[[str], bool] = is_installed) -> Sources:
    """Collect the modules and the pieces of code that an experiment reaches. `is_library` tells files to leave out.

    The code behind its parameters adds modules, and no pieces: those parameters have fingerprints of their own.
    """
    finder = _Finder(is_library)
    for item in experiment.code():
        finder.visit(item, experiment.name)
    for item in experiment.setup.parameter_code:
        finder.sources.modules |= sources_of(item).modules
    return finder.sources


def sources_of(item: Any) -> Sources:
    """The modules and the pieces of code behind a function or a class; none if it is a library's."""
    finder = _Finder(is_installed, home={""})
    finder.visit(item, "")
    if inspect.isclass(item) and (module := finder.module(item.__module__)):
        finder.sources.modules[module.name] = module
    return finder.sources


class _Finder:
    """Follows live objects and their source code from a model, and collects what it reaches in `sources`."""

    def __init__(self, is_library: Callable[[str], bool], home: Iterable[str] = ()) -> None:
        self.sources, self._is_library = Sources(), is_library
        self._seen: dict[int, Any] = {}
        self._added_modules: set[str] = set()
        self._carried: set[str] = set()
        self._home = set(home)  # the top-level packages of the model itself

    def visit(self, item: Any, label: str) -> None:
        """Add what a live object depends on: a function with its closure, a callable instance, or plain data."""
        if isinstance(item, int | float | str | tuple | None) or hasattr(item, "dtype"):
            return self._add_value(item, label)
        if id(item) in self._seen:
            return None
        self._seen[id(item)] = item
        if isinstance(item, functools.partial):
            for name, part in [("function", item.func), *enumerate(item.args), *item.keywords.items()]:
                self.visit(part, f"{label}.{name}")
        elif isinstance(item, Experiment):
            for part in item.code():
                self.visit(part, label)
        elif inspect.ismethod(item):
            self.visit(item.__self__, label)
        elif isinstance(item, FunctionType):
            self._add_function(item)
        elif inspect.ismodule(item):
            self._add_module(item.__name__)
        elif inspect.isclass(item):
            for part in (member for base in item.__mro__ for member in vars(base).values()):
                if isinstance(part, FunctionType) and self._is_users(part.__module__):
                    self.visit(part, label)
        elif inner := getattr(item, "py_func", None) or getattr(item, "__wrapped__", None):
            self.visit(inner, label)
        elif callable(item) or self._is_users(type(item).__module__) or _is_mcdist(type(item).__module__):
            self.visit(type(item), label)
            for name, part in getattr(item, "__dict__", {}).items():
                if not name.startswith("_") or callable(part):
                    self.visit(part, f"{label}.{name}")
        return None

    def _add_value(self, value: Any, label: str) -> None:
        try:
            nearest_json(value)
        except TypeError:
            for index, element in enumerate(value if isinstance(value, tuple) else ()):
                self.visit(element, f"{label}[{index}]")
            return
        # Arrays are left to the replay, which allows for last-bit differences between machines.
        if getattr(value, "ndim", 0) == 0:
            text = f"{value:.12g}" if isinstance(value, float) else identity(value)
            self.sources.add(f"the value of {label}", repr(text))

    def _is_users(self, module_name: str) -> bool:
        return module_name == "__main__" or self.module(module_name) is not None

    def _add_function(self, function: FunctionType) -> None:
        module_name = function.__globals__.get("__name__", "")
        if not self._home and not _is_mcdist(module_name):
            self._home.add(module_name.partition(".")[0])
        code = function.__code__
        module = self.module(module_name)
        if module is not None and Path(module.path) == Path(code.co_filename).absolute():
            self._add_reachable(module, code)
        elif not self._is_library(code.co_filename) and not _is_mcdist(module_name):
            self._add_fileless(function)
        for name, value in closure_values(function).items():
            self.visit(value, name)

    def _add_fileless(self, function: FunctionType) -> None:
        """Add a function that has no file, as in a notebook, and follow its live globals."""
        code = function.__code__
        try:
            tree = syntax_tree(textwrap.dedent(inspect.getsource(code)))
            self.sources.add(function.__name__, ast.unparse(tree))
            for name in imported_names(ast.walk(tree), ""):
                self._add_module(name)
        except (OSError, SyntaxError):
            self.sources.add(function.__name__, repr(bytecode_text(code)))
        for name, value in global_values(function).items():
            self.visit(value, name)

    def _add_reachable(self, module: Module, code: CodeType) -> None:
        """Add a function and only the top-level statements that it reaches, so a script's other lines may change."""
        self.sources.modules[module.name] = module
        self._add_parents(module.name)
        tree = syntax_tree(module.text)
        own = [node for node in function_nodes(tree) if defines(node, code)]
        statements = list(top_level(tree.body, with_main=True))
        for node in own:
            self.sources.add(code.co_name, ast.unparse(node))
        needed = {name for node in own for name in mentioned_names(node)} | {"*"}
        reached = list(own)
        while found := [node for node in statements if bound_names(node, code.co_name) & needed]:
            statements = [node for node in statements if node not in found]
            needed |= {name for node in found for name in mentioned_names(node)}
            reached += found
        for statement in sorted(reached[len(own) :], key=lambda node: getattr(node, "lineno", 0)):
            for name in sorted(bound_names(statement, code.co_name) & needed):
                self.sources.add(name, binding_text(statement, name))
        for name in imported_names((node for root in reached for node in ast.walk(root)), module.package):
            self._add_module(name)

    def _add_module(self, name: str) -> None:
        """Add the whole of one of the user's modules, and those that it imports."""
        if name in self._added_modules or (module := self.module(name)) is None:
            return
        self._added_modules.add(name)
        self.sources.modules[name] = module
        self._add_parents(name)
        statements = list(top_level(syntax_tree(module.text).body, with_main=False))
        file = "/".join(Path(module.path).parts[-2 if module.is_package else -1 :])
        for statement in statements:
            label = f"{statement.name} in {file}" if isinstance(statement, DEFINITION_NODES) else file
            self.sources.add(label, ast.unparse(statement))
        for imported in imported_names((node for root in statements for node in ast.walk(root)), module.package):
            self._add_module(imported)

    def _add_parents(self, name: str) -> None:
        while name := name.rpartition(".")[0]:
            if (parent := self.module(name)) is not None:
                self.sources.modules[name] = parent

    def module(self, name: str) -> Module | None:
        """The module, if it is Python source of the user's own and not a library's."""
        top = name.partition(".")[0]
        if _is_mcdist(name) or (top in sys.stdlib_module_names and top not in self._home):
            return None
        path = _locate(name)
        if path is None or not path.endswith(".py"):
            return None
        if self._is_library(path) and top not in self._home:
            self._carry_library(top, path)
            return None
        try:
            syntax_tree(text := read_text(Path(path), python=True))
        except (InputError, SyntaxError):
            return None
        return Module(name, str(Path(path).absolute()), text, self._is_library(path))

    def _carry_library(self, top: str, path: str) -> None:
        """Keep the text of a pure-Python package from `pip install --target`, for workers that lack that folder."""
        if top in self._carried or in_site_packages(path):
            return
        self._carried.add(top)
        if not any(file.endswith((".so", ".pyd")) for file in target_record(path) or ()):
            for name, module in list(sys.modules.items()):
                if name.partition(".")[0] == top and (file := vars(module).get("__file__") or "").endswith(".py"):
                    with contextlib.suppress(InputError):
                        self.sources.modules[name] = Module(name, file, read_text(Path(file), python=True), True)


def _is_mcdist(module_name: str) -> bool:
    return module_name.partition(".")[0] == "mcdist"


def _locate(name: str) -> str | None:
    """A module's file, without importing it or its package."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None)
    parent, _, last = name.rpartition(".")
    if not parent:
        spec = importlib.util.find_spec(name) if name else None
        return spec.origin if spec else None
    above = _locate(parent)
    folders = [Path(above).parent] if above and above.endswith("__init__.py") else []
    if above is None:
        folders = [Path(entry or ".", *parent.split(".")) for entry in sys.path]
    files = (file for folder in folders for file in (folder / f"{last}.py", folder / last / "__init__.py"))
    return next((str(file) for file in files if file.is_file()), None)


def closure_values(function: FunctionType) -> dict[str, Any]:
    """The variables that a function takes from enclosing functions, in the order of its closure."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a cell that is not bound yet
            values[name] = cell.cell_contents
    return values


def global_values(function: FunctionType) -> dict[str, Any]:
    """The globals whose names a function's code mentions, sorted by name."""
    names = {name for code in nested_code(function.__code__) for name in code.co_names}
    return {name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())}


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object and all those nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def bytecode_text(code: CodeType) -> str:
    """Text that stands for a function's code where its source cannot."""
    return repr([(inner.co_code, inner.co_names, _constants(inner)) for inner in nested_code(code)])


def _constants(code: CodeType) -> list[Any]:
    """A code object's constants other than code, with sets sorted so that their text is stable."""
    kept = (value for value in code.co_consts if not isinstance(value, CodeType))
    return [sorted(map(repr, value)) if isinstance(value, frozenset) else value for value in kept]
