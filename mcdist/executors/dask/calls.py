"""Calling a function on one chosen worker, as a Dask task that the scheduler never opens."""

import asyncio
import contextlib
import itertools
import pickle
import uuid
from collections.abc import Callable
from typing import Any

from mcdist.executors.dask_internals import fetch


class Unfetched(Exception):
    """The task was cancelled, or its result went with its worker."""


class _CallOnUnpickle:
    """Calls a function when unpickled. So the task is `pickle.loads(bytes)`, and the scheduler needs no mcdist."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._reduced = function, arguments

    def __reduce__(self) -> Any:
        return self._reduced


class WorkerCalls:
    """One run's calls. `key` names the run, and `client` is set while there is a scheduler.

    `is_direct` says that this process can reach the workers, which spares the scheduler a copy of each result.
    """

    def __init__(self) -> None:
        self.client: Any = None
        self.is_direct = False
        self.key = f"mcdist-{uuid.uuid4().hex}"  # an existing key wins silently, even one from another client
        self.numbers = itertools.count()

    async def run(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function on the worker at `address`, without Dask's retries, and return its result."""
        number = next(self.numbers)
        if self.client.status != "running":
            await asyncio.sleep(0.1)
            raise Unfetched
        options = {"key": (self.key, number), "workers": [address], "priority": -number, "retries": 0}
        future = self.client.submit(pickle.loads, pickle.dumps(_CallOnUnpickle(function, *arguments), 5), **options)
        try:
            if (error := await future.exception()) is not None:
                raise error
            with contextlib.suppress(KeyError, OSError):
                if future.status == "finished":
                    return await fetch(self.client, future.key, address if self.is_direct else None)
            raise Unfetched
        finally:
            future.release()
