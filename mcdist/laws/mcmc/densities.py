"""Log-densities that are written for one chain, as emcee's are: telling them from those of a batch, and calling them.

No signature shows the difference, so the function is tried both ways.
"""

import itertools
from typing import Any

import numpy as np

from mcdist.laws.checks import Array
from mcdist.laws.mcmc.state import Function, State, StateError, copy_state, leaves, name_of, rows_of, shown

# From the module `math`, before Python 3.14 and since; and from SciPy's check of a matrix.
_DOMAIN_ERRORS = ("math domain error", "expected a positive input", "expected a nonnegative input", "infs or NaNs")


def takes_one_chain(log_density: Function, state: State) -> bool:
    """Whether `log_density` is written for one chain's state. If it fits neither form, the likelier fault is raised.

    A function of a batch gives a number for each row, whatever the other rows are. It is tried on two batches whose
    lengths match no axis of the state, since `a, b, c = x` would also take a batch of three.
    """
    axes = {length for leaf in leaves(state) for length in leaf.shape[1:]}
    lengths = itertools.islice((length for length in itertools.count(2) if length not in axes), 2)
    fewer, more = (_on_batch(log_density, state, length) for length in lengths)
    if isinstance(fewer, np.ndarray) and isinstance(more, np.ndarray):
        if np.allclose(fewer, more[: len(fewer)], rtol=1e-4, atol=1e-2, equal_nan=True):
            return False
        return _works_alone(log_density, state)  # it sums some term over the whole batch
    try:
        chain_by_chain(log_density, rows_of(state, [0]), allows_fp_errors=True)
    except Exception as error:
        if not _misreads_a_batch(fewer) or _misses_an_axis(error):
            return False  # the call on the batch reports it
        first = leaves(state)[0]
        if first.ndim == 3 and not isinstance(state, dict) and _works_alone(log_density, first[0]):
            raise StateError(
                f"{name_of(log_density)} takes {first.shape[2]} parameters, but each chain starts from a matrix of "
                f"shape {first.shape[1:]}",
                "If its rows are walkers, give start=lambda rng, n: walkers[rng.integers(len(walkers), size=n)].",
            ) from None
        raise
    return True


def chain_by_chain(
    log_density: Function, state: State, as_batches: bool = False, allows_fp_errors: bool = False
) -> Array:
    """Call `log_density` on a copy of each chain's state in turn; with `as_batches`, on batches of one chain.

    With `allows_fp_errors`, a numerical failure gives NaN.
    """

    def value_at(row: State) -> Any:
        try:
            return log_density(row)
        except Exception as error:
            if allows_fp_errors and is_numerical(error):
                return np.nan
            raise

    rows = rows_of(copy_state(state), np.s_[:, None] if as_batches else np.s_[:])
    if isinstance(rows, dict):
        rows = [dict(zip(rows, values, strict=True)) for values in zip(*rows.values(), strict=True)]
    results = [value_at(row) for row in rows]
    for row, result in enumerate(results):
        if not isinstance(result, float):
            # emcee takes whatever follows the log-density for "blobs".
            value = np.asarray(result[0] if isinstance(result, tuple) and result else result)
            if value.size != 1 or value.dtype.kind not in "iuf":
                found = "None" if result is None else f"{value.dtype} values of shape {value.shape}"
                raise StateError(
                    f"{name_of(log_density)} returned {found} for the state {shown(state, row)}",
                    "Return one real number, or -inf where the density is 0.",
                )
            results[row] = value.item()
    return np.array(results, dtype=np.float64)


def is_numerical(error: Exception) -> bool:
    """Whether an error is one that a sound density may raise far from its mass, where NumPy would give NaN."""
    is_domain = isinstance(error, ValueError) and any(words in str(error) for words in _DOMAIN_ERRORS)
    return is_domain or isinstance(error, ArithmeticError | np.linalg.LinAlgError)


def _on_batch(log_density: Function, state: State, length: int) -> Any:
    """The values for a batch of this length; else the exception, or the shape of what came back."""
    try:
        values = np.asarray(log_density(rows_of(state, np.arange(length) % len(leaves(state)[0]))))
    except Exception as error:
        return error
    return values.copy() if values.shape == (length,) and values.dtype.kind in "iuf" else values.shape


def _works_alone(log_density: Function, state: State) -> bool:
    try:
        chain_by_chain(log_density, rows_of(state, [0]), allows_fp_errors=True)
    except Exception:
        return False
    return True


def _misreads_a_batch(outcome: Any) -> bool:
    """Whether what `_on_batch` gave is what a function of one chain would make of a batch."""
    return isinstance(outcome, Exception) or (isinstance(outcome, tuple) and not outcome)


def _misses_an_axis(error: Exception) -> bool:
    """Whether an error is what a function of a batch would make of one chain."""
    return isinstance(error, np.exceptions.AxisError) or any(
        words in str(error) for words in ("too many indices", "invalid index to scalar", "has no len()")
    )
