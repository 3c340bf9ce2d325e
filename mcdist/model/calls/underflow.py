"""Keeping a user's `np.seterr(under=...)` for the user's code alone. Summaries let small terms underflow by design."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import numpy as np

# What the user has asked for, while `underflow_ignored` has set that aside.
USERS_ACTION: contextvars.ContextVar[Any] = contextvars.ContextVar("underflow", default=None)


@contextlib.contextmanager
def underflow_ignored() -> Iterator[None]:
    """Ignore underflow, as NumPy does by default, except in calls of the user's code.

    NumPy's setting is per thread, and results are also estimated after a run has returned. So the driver, each task and
    each later reading of a result enter this for themselves. It may be nested.
    """
    if (action := np.geterr()["under"]) == "ignore":
        yield
        return
    token = USERS_ACTION.set(action)
    try:
        with np.errstate(under="ignore"):
            yield
    finally:
        USERS_ACTION.reset(token)


def users_settings() -> dict[str, Any]:
    """`np.geterr()`, as the user's code sees it."""
    return {**np.geterr(), "under": USERS_ACTION.get() or np.geterr()["under"]}
