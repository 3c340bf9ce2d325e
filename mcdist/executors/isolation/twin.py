"""A fork that makes a slow model's first call at the same time as the driver does.

It runs the model as workers will get it. If it gives the driver's numbers, and the call leaves no trace in the model,
then neither the driver nor the local workers need repeat that call. It can only ever spare checks: in any other case
they are made as usual.
"""

import contextlib
import functools
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from mcdist.executors.isolation.fork import Fork, is_safe_to_fork
from mcdist.executors.isolation.host import call_here
from mcdist.model.code.sources import Sources
from mcdist.model.experiment import Experiment
from mcdist.model.probe import opening_call
from mcdist.model.shipping.serialization import SerializedModel, state_digest
from mcdist.stats.codec import Array

_DELAY_SECONDS = 0.1  # by which time the driver is done with a quick model
_MAX_MODEL_BYTES = 2**25
# State that a pickle does not show: in a cache, or in a module that is imported, and may seed, during the call.
_CACHE, _LATE_IMPORT = re.compile(r"cache|memoi[sz]e"), re.compile(r"(?m)^\s+(import|from) ")


class Twin:
    """Starts the `opening_call` at these parameters in a fork, if that could be of use. Close it after use."""

    def __init__(self, experiment: Experiment, sources: Sources, params: dict[str, Any]) -> None:
        self._experiment, self._sources, self._params = experiment, sources, params
        code = "\n".join(sources.pieces.values()).replace("cache=True", "")
        hides_state = _CACHE.search(code) or (
            _LATE_IMPORT.search(code) and (len(sources.modules) > 1 or experiment.setup.seeded)
        )
        is_parallel = experiment.setup.workers not in (0, 1)  # else two calls at once may clash, as over a file
        is_useful = is_parallel and not (experiment.facts.vectorized or hides_state)
        self._fork = Fork(self._serve) if is_useful and is_safe_to_fork() else None

    def confirms(self, matrix: Array, seconds: float) -> bool:
        """Whether the fork got `matrix` too. The driver took `seconds`, and waits only a little longer."""
        with contextlib.suppress(EOFError, OSError):
            if self._fork is not None and self._fork.pipe.poll(0.5 + seconds / 2):
                return np.array_equal(self._fork.pipe.recv(), matrix, equal_nan=True)
        return False

    def close(self) -> None:
        if self._fork is not None:
            self._fork.kill()

    def _serve(self, pipe: Connection) -> None:
        time.sleep(_DELAY_SECONDS)
        for stream in (1, 2):  # the driver's own call prints the same
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        with contextlib.suppress(Exception):
            serialized = SerializedModel.pack(self._experiment, self._sources)
            if not serialized.is_by_value or serialized.blob.size > _MAX_MODEL_BYTES:
                return
            copy, publish = serialized.unpack()
            call = functools.partial(call_here, copy, functools.partial(opening_call, self._params))
            if serialized.needs_process:
                publish()
            before = state_digest(copy, self._sources)
            matrix = call() if serialized.needs_process else ThreadPoolExecutor(1).submit(call).result()
            if state_digest(copy, self._sources) == before:
                pipe.send(matrix)
