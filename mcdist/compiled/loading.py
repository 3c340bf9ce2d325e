"""Finding and loading Numba, which only runs with the fast generator need."""

import functools
import importlib
import importlib.util
from typing import Any

from mcdist.errors import InputError, install_advice

_NEED = 'The generator "fast" needs Numba, from the "fast" extra'


def has_numba() -> bool:
    """Whether Numba is installed. This does not import it, which takes half a second."""
    return importlib.util.find_spec("numba") is not None


def require_numba() -> None:
    """Raise InputError unless Numba is installed."""
    if not has_numba():
        raise InputError(f"{_NEED}. {install_advice('fast')}")


def load_numba() -> None:
    """Import Numba, or raise InputError that says why it cannot compile here."""
    require_numba()
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        cause = str(error).strip().rstrip(".")
        raise InputError(f"{_NEED}, and it fails to load: {cause}. Try: pip install --upgrade numba") from None
    if numba.config.DISABLE_JIT:
        raise InputError('The generator "fast" is compiled code, and NUMBA_DISABLE_JIT is set. Unset it.')


@functools.cache
def compiled(name: str) -> Any:
    """The module of this package with that name."""
    load_numba()
    return importlib.import_module(f"{__package__}.{name}")
