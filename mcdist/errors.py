"""The errors that users see. Each message names the cause and the next step."""

import difflib
import importlib
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any


class Error(Exception):
    """The base of every error that mcdist raises. Its message names the cause and the next step.

    Attributes
    ----------
    run : Run or None
        If a run was under way, everything that it had finished, such as a sweep's other points.
    exit_code : int
        The code with which the `mcdist` command exits.

    Examples
    --------
    >>> import mcdist as mc
    >>> try:
    ...     mc.load("nowhere.zarr")
    ... except mc.Error as error:
    ...     print(error.run, error.exit_code)
    None 2
    """

    exit_code = 1
    run: Any = None


class InputError(Error, ValueError):
    """Bad input, or a request that mcdist refuses. Nothing was changed. It is a `ValueError` too.

    Examples
    --------
    >>> import mcdist as mc
    >>> try:
    ...     mc.run(lambda rng, n: rng.random(n), n=0)
    ... except mc.InputError as error:
    ...     print(error)
    n must be from 1 to 1e+15, not 0.
    """

    exit_code = 2


class ModelError(Error):
    """The model raised an error, crashed, or returned something that cannot be pooled, such as NaN.

    Examples
    --------
    >>> import mcdist as mc
    >>> try:
    ...     mc.run(lambda rng, n: 1 / 0, n=10, workers=0)
    ... except mc.ModelError as error:
    ...     print(str(error).partition(':')[0])
    <lambda> raised ZeroDivisionError
    """


class ClusterError(Error):
    """The scheduler or its workers failed. A run with a store has kept what was finished, and can be resumed.

    Examples
    --------
    >>> import os
    >>> import mcdist as mc
    >>> def crashes_on_workers(rng, n, driver=os.getpid()):
    ...     return rng.random(n) if os.getpid() == driver else 1 / 0
    >>> try:
    ...     mc.run(crashes_on_workers, n=10, seed=1, workers=1)
    ... except mc.ClusterError as error:
    ...     print(str(error).partition('.')[0])
    No worker can take part
    """


class StoreError(Error):
    """The store is damaged, or could not be read or written. `resume` recomputes what was damaged.

    Examples
    --------
    >>> import shutil, tempfile
    >>> import mcdist as mc
    >>> run = mc.run(lambda rng, n: rng.random(n), tempfile.mkdtemp(), n=10, seed=1, workers=0)
    >>> shutil.rmtree(f"{run.store}/blocks")
    >>> try:
    ...     mc.verify(run.store)
    ... except mc.StoreError as error:
    ...     print("is damaged" in str(error))
    True
    """


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known word, or lists them all."""
    choices = sorted(known)
    close = difflib.get_close_matches(str(word), choices, n=1)
    if close:
        return f'Did you mean "{close[0]}"?'
    return f"The choices are: {', '.join(choices)}." if choices else "There are none to choose from."


def listed(items: Sequence[str], limit: int = 3) -> str:
    """The first few items, and how many more there are."""
    return ", ".join(items[:limit]) + f" and {len(items) - limit:,} more" * (len(items) > limit)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        needed = module.partition(".")[0]
        raise InputError(f'This needs {needed}, from the "{extra}" extra. {install_advice(extra)}') from None


def install_advice(extra: str) -> str:
    """The sentence that says how to install an extra."""
    return f'Install it with: pip install "mcdist[{extra}]" (in a clone: pip install ".[{extra}]")'
