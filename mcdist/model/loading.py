"""Loading a model by name, and naming a loaded one."""

import contextvars
import functools
import importlib
import importlib.util
import inspect
import itertools
import os
import sys
import time
import weakref
from pathlib import Path
from types import ModuleType
from typing import Any

from mcdist.config.definition import Facts
from mcdist.config.references import is_file_reference, split_reference
from mcdist.config.text_files import read_text
from mcdist.errors import InputError, did_you_mean
from mcdist.model.calls.faults import users_traceback
from mcdist.model.code.installed import is_bundled_example
from mcdist.model.experiment import Experiment, as_experiment, innermost

_LOADED_HERE: weakref.WeakSet[ModuleType] = weakref.WeakSet()
_UNFINISHED: weakref.WeakSet[ModuleType] = weakref.WeakSet()  # whose import stopped at a call of mcdist
_IMPORTING: contextvars.ContextVar[str | None] = contextvars.ContextVar("importing", default=None)


class _RunStarted(BaseException):
    """A model's file has reached its own call of mcdist while it was being imported."""


def stop_while_importing() -> None:
    """End the import of a model's file here, if one is under way, so that its top-level code starts no run."""
    if _IMPORTING.get():
        raise _RunStarted


def load_experiment(reference: str) -> Experiment:
    """Load "FILE.py:NAME" or "package.module:NAME". A script runs only as far as its own first run."""
    stop_while_importing()
    where, name = split_reference(reference)
    token = _IMPORTING.set(where)
    try:
        module = import_file(Path(os.path.expanduser(where))) if is_file_reference(reference) else _import_module(where)
    except InputError:
        raise
    except _RunStarted:
        raise _unguarded_error(where) from None
    except (Exception, SystemExit) as error:
        detail = users_traceback(error) or f"{type(error).__name__}: {error}"
        raise InputError(f"{where} could not be imported. Correct it and try again.\n{detail}") from None
    finally:
        _IMPORTING.reset(token)
    if module in _UNFINISHED and name and not hasattr(module, name.partition(".")[0]):
        raise _unguarded_error(where)
    return _member(module, where, name)


def imported_experiment(reference: str) -> Experiment | None:
    """The model of a file reference, if the user's own program has imported that file or is that file."""
    where, name = split_reference(reference)
    for module in list(sys.modules.values()):
        file = getattr(module, "__dict__", {}).get("__file__")
        is_users = isinstance(file, str) and os.path.abspath(file) == where and module not in _LOADED_HERE
        if is_users and callable(model := vars(module).get(name)):
            return as_experiment(model)
    return None


def _unguarded_error(where: str) -> InputError:
    return InputError(f'{where} starts a run when it is imported. Put that under if __name__ == "__main__":')


def _member(module: ModuleType, where: str, name: str) -> Experiment:
    """The model of that name in a module; with no name, its only function."""
    own = [
        key
        for key, value in vars(module).items()
        if isinstance(value, Experiment) or getattr(value, "__module__", None) == module.__name__
        if callable(value) and not key.startswith("_")
    ]
    if not name and len(own) != 1:
        if not own:
            raise InputError(
                f"{where} defines no function. Put one replication in a function that returns its results."
            )
        raise InputError(f"Name the model, as in {where}:{own[0]}. {did_you_mean('', own)}")
    model: Any = module
    for part in (name or own[0]).split("."):
        if not hasattr(model, part):
            raise InputError(f'{where} has no function "{name}". {did_you_mean(name, own)}')
        model = getattr(model, part)
    return as_experiment(model)


def reference_to(experiment: Experiment) -> str | None:
    """The reference, "FILE.py:NAME" or "module:NAME", by which another process can load this model; or None.

    A `functools.partial` that has no name of its own gets that of its function. The store keeps what it binds.
    """
    declared = experiment.setup.declared or experiment
    function = declared.function
    functions = [function, *([function.func] if isinstance(function, functools.partial) else [])]

    def stands_for(value: Any, function: Any) -> bool:
        if isinstance(value, functools.partial) and isinstance(value.func, Experiment):
            given = [value.func.function, *value.args, *value.keywords.values()]
            own = [function.func, *function.args, *function.keywords.values()] if function is not functions[-1] else []
            return list(map(id, given)) == list(map(id, own)) and value.func.facts == declared.facts
        if isinstance(value, Experiment):
            same_means = list(map(id, value.control_means.values())) == list(map(id, declared.control_means.values()))
            return value.function is function and value.facts == declared.facts and same_means
        is_owner = (
            inspect.ismethod(function)
            and value is function.__self__
            and getattr(value, function.__name__, None) == function
        )
        return (value is function or is_owner) and declared.facts == Facts()

    # A function's own globals come too, since its module may have been loaded again since.
    items = [*declared.code(), *functions]
    namespaces = [
        vars(module) for item in items if (module := sys.modules.get(getattr(item, "__module__", None) or ""))
    ]
    for function, namespace in itertools.product(
        functions, [*namespaces, getattr(innermost(declared), "__globals__", {})]
    ):
        if not (file := namespace.get("__file__") or "").endswith(".py"):
            continue
        for name, value in list(namespace.items()):
            if stands_for(value, function):
                installed = {"site-packages", "dist-packages"} & set(Path(file).parts) and not is_bundled_example(file)
                method = "" if getattr(function, "__self__", None) is not value else f".{function.__name__}"
                return f"{namespace['__name__'] if installed else Path(file).absolute()}:{name}{method}"
    return None


def _import_module(name: str) -> ModuleType:
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        if not all(part.isidentifier() for part in name.split(".")):
            raise ModuleNotFoundError(name=name)
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise InputError(f'There is no module "{name}". Give FILE.py:FUNC, module:FUNC or JOB.toml.') from None


def import_file(path: Path) -> ModuleType:
    """Execute a Python file afresh as a module, with its folder and its package's root put first on `sys.path`."""
    text = read_text(path, python=True)
    path = path.absolute()
    root, parts = path.parent, [path.stem]
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root, parts = root.parent, [root.name, *parts]
    for folder in map(str, (root, path.parent)):
        if folder in sys.path:
            sys.path.remove(folder)
        sys.path.insert(0, folder)
    _forget_stale_neighbours(root)
    if len(parts) > 1:
        importlib.import_module(".".join(parts[:-1]))
    name = ".".join(part.replace(".", "_") for part in parts)
    taken = sys.modules.get(name)
    # A module that the user's program has imported is theirs, and stays in place.
    if name in sys.stdlib_module_names or (taken and (taken not in _LOADED_HERE or taken.__file__ != str(path))):
        name += "_model"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None:
        raise InputError(f"{path} is not a Python file. Give FILE.py:FUNC, module:FUNC or JOB.toml.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    _LOADED_HERE.add(module)
    execute(text, str(path), module)  # and not its cached bytecode, which misses an edit made within the same second
    return module


def execute(text: str, path: str, module: ModuleType) -> None:
    """Run a module's source, as far as any run that it starts itself."""
    token = _IMPORTING.set(path)
    try:
        exec(compile(text, path, "exec", dont_inherit=True), module.__dict__)
    except _RunStarted:
        _UNFINISHED.add(module)
    finally:
        _IMPORTING.reset(token)


# When a model was last loaded from each folder.
_LOAD_TIMES: dict[Path, float] = {}
_CLOCK_SLACK_SECONDS = 0.05


def _forget_stale_neighbours(root: Path) -> None:
    """Remove from `sys.modules` the modules beside earlier models that were edited, or that `root` shadows.

    Otherwise a second load in one process would run an edited module's old code, or another folder's.
    """
    folders = tuple(map(str, _LOAD_TIMES))
    nearby = {
        name: file
        for name, module in list(sys.modules.items())
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str) and file.startswith(folders)
        if name.partition(".")[0] not in ("mcdist", "__main__")
    }
    for folder, since in _LOAD_TIMES.items():
        files = {
            name: Path(file)
            for name, file in nearby.items()
            if name in sys.modules and file.startswith(os.path.join(folder, name.partition(".")[0]))
        }
        if folder == root:
            stale = any(not file.exists() or file.stat().st_mtime > since for file in files.values())
        else:
            stale = any((root / file.relative_to(folder)).exists() for file in files.values())
        for name in files if stale else ():
            del sys.modules[name]
    _LOAD_TIMES[root] = time.time() - _CLOCK_SLACK_SECONDS
    importlib.invalidate_caches()
