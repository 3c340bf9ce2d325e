"""Finding and loading Numba, which only runs with the fast generator need."""

import functools
import importlib
import importlib.util
from typing import Any

from mcdist.errors import InputError, install_advice


def has_numba() -> bool:
    """Whether Numba is installed. This does not import it, which takes half a second."""
    return importlib.util.find_spec("numba") is not None


def load_numba() -> None:
    """Import Numba, or raise InputError that says why it cannot compile here."""
    needs = 'The generator "fast" needs Numba, from the "fast" extra'
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        if error.name == "numba":
            raise InputError(f"{needs}. {install_advice('fast')}") from None
        cause = str(error).strip().rstrip(".")
        raise InputError(f"{needs}, and it fails to load: {cause}. Try: pip install --upgrade numba") from None
    if numba.config.DISABLE_JIT:
        raise InputError('The generator "fast" is compiled code, and NUMBA_DISABLE_JIT is set. Unset it.')


@functools.cache
def compiled(name: str) -> Any:
    """The module of this package with that name."""
    load_numba()
    return importlib.import_module(f"{__package__}.{name}")
