"""Loading a model by name, and naming a loaded one."""

import contextvars
import importlib
import importlib.util
import os
import sys
import time
from pathlib import Path
from types import ModuleType
from typing import Any

from mcdist.config.references import is_file_reference, split_reference
from mcdist.config.text_files import read_text
from mcdist.errors import InputError, did_you_mean
from mcdist.model.calling import users_traceback
from mcdist.model.experiment import Experiment, as_experiment

_IMPORTING: contextvars.ContextVar[str | None] = contextvars.ContextVar("importing", default=None)


def refuse_while_importing() -> None:
    """Raise if a model's module is being imported, so that its top-level code cannot start a run."""
    if path := _IMPORTING.get():
        raise InputError(f'{path} starts a run when it is imported. Put that under if __name__ == "__main__":')


def load_experiment(reference: str) -> Experiment:
    """Load "FILE.py:NAME" or "package.module:NAME"."""
    where, name = split_reference(reference)
    token = _IMPORTING.set(where)
    try:
        module = import_file(Path(where)) if is_file_reference(reference) else _import_module(where)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        detail = users_traceback(error) or f"{type(error).__name__}: {error}"
        raise InputError(f"{where} could not be imported. Correct it and try again.\n{detail}") from None
    finally:
        _IMPORTING.reset(token)
    own = [
        key
        for key, value in vars(module).items()
        if isinstance(value, Experiment) or getattr(value, "__module__", None) == module.__name__
        if callable(value) and not key.startswith("_")
    ]
    if not name and len(own) != 1:
        raise InputError(f"Name the model, as in {where}:{own[0] if own else 'NAME'}. {did_you_mean('', own)}")
    model: Any = module
    for part in (name or own[0]).split("."):
        if not hasattr(model, part):
            raise InputError(f'{where} has no function "{name}". {did_you_mean(name, own)}')
        model = getattr(model, part)
    return as_experiment(model)


def reference_to(experiment: Experiment) -> str | None:
    """The reference, "FILE.py:NAME" or "module:NAME", by which another process can load this model; or None."""
    for item in experiment.code():
        module = sys.modules.get(getattr(item, "__module__", None) or "")
        if module is None or not (file := getattr(module, "__file__", None)) or not file.endswith(".py"):
            continue
        bare = experiment.facts == as_experiment(experiment.function).facts
        for name, value in vars(module).items():
            if value is experiment or (bare and value is experiment.function):
                installed = {"site-packages", "dist-packages"} & set(Path(file).parts) and "_jobs" not in file
                return f"{module.__name__ if installed else Path(file).absolute()}:{name}"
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
    if name in sys.stdlib_module_names or (taken and getattr(taken, "__file__", None) != str(path)):
        name += "_model"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None:
        raise InputError(f"{path} is not a Python file. Give FILE.py:FUNC, module:FUNC or JOB.toml.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Compiled from the text itself: cached bytecode misses an edit made within the same second.
    exec(compile(text, str(path), "exec", dont_inherit=True), module.__dict__)
    return module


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
