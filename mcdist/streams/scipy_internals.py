"""Every use of SciPy's private parts. If a release drops one, `tests/streams/test_scipy_internals.py` says which."""

import functools
import importlib.util
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np


@functools.cache
def sobol_initial_numbers() -> tuple[np.ndarray, np.ndarray] | None:
    """Joe and Kuo's polynomials and first direction numbers, or None if SciPy's data file has moved.

    Reading the file spares the import of `scipy.stats`, which takes a second.
    """
    spec = importlib.util.find_spec("scipy")
    try:
        with np.load(Path(str(spec and spec.origin)).parent / "stats" / "_sobol_direction_numbers.npz") as data:
            return data["poly"].astype(np.uint64), data["vinit"].astype(np.uint32)
    except (OSError, KeyError):
        return None


def sobol_direction_numbers(dimension: int, bits: int) -> np.ndarray:
    """The (bits, dimension) direction numbers. The public methods reach number k only after 2^k steps."""
    from scipy.stats import qmc

    return np.array(qmc.Sobol(dimension, scramble=False, bits=bits)._sv.T, np.uint64)


def calling_table(frame: FrameType) -> np.ndarray | None:
    """The probabilities of an `rv_discrete(values=...)`, if `frame` is its sampler asking for uniform numbers."""
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mcdist."):  # a wrapper that logs the draw
        frame = frame.f_back
    is_scipy = frame.f_globals.get("__name__", "").startswith("scipy.stats")
    table = getattr(frame.f_locals.get("self"), "pk", None) if is_scipy else None
    return None if table is None else np.asarray(table, float)


def searches_for_quantiles(dist: Any) -> bool:
    """Whether `ppf` is left to SciPy's generic search, which is slow, and in a far tail may fail or never end."""
    from scipy.stats import rv_continuous, rv_discrete

    family = type(getattr(dist, "dist", dist))
    return getattr(family, "_ppf", None) in (rv_continuous._ppf, rv_discrete._ppf)


def is_new_style_discrete(dist: Any) -> bool:
    """Whether this is a discrete law of SciPy's newer classes.

    Those all have both `pmf` and `pdf`, and only a private base class tells the discrete ones apart.
    """
    return any(cls.__name__ == "DiscreteDistribution" for cls in type(dist).__mro__)


def wants_samples_in_columns(dist: Any) -> bool:
    """Whether this is a frozen Dirichlet law, the only one whose `logpdf` takes one sample per column."""
    return type(dist).__name__ == "dirichlet_frozen"
