"""A second process that makes a slow model's first call at the same time as the driver does.

A fork packs the model as it was before that call, and a new interpreter runs it as workers will get it: with nothing of
the driver's that is not sent. If it gives the driver's numbers, and the call leaves no trace in the model, then neither
the driver nor the local workers need repeat that call. In any other case the checks are made as usual.
"""

import contextlib
import functools
import os
import pickle
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from mcdist.executors.isolation.fork import Fork, is_safe_to_fork
from mcdist.executors.spawning import die_with_parent, spawn
from mcdist.executors.subtasks import call_here
from mcdist.model.calls.monitor import current_monitor
from mcdist.model.code.sources import Sources
from mcdist.model.experiment import Experiment
from mcdist.model.probe import opening_call
from mcdist.model.shipping.serialization import SerializedModel
from mcdist.stats.codec import Array

_DELAY_SECONDS = 0.1  # by which time the driver is done with a quick model
_START_SECONDS = 1.0
_MAX_MODEL_BYTES = 2**25
# State that a pickle does not show: in a cache, or in a module that is imported, and may seed, during the call.
_CACHE, _LATE_IMPORT = re.compile(r"cache|memoi[sz]e"), re.compile(r"(?m)^\s+(import|from) ")


class Twin:
    """Starts the `opening_call` at these parameters in another process, if that could be of use. Close it after use."""

    def __init__(self, experiment: Experiment, sources: Sources, params: dict[str, Any]) -> None:
        self._experiment, self._sources, self._params = experiment, sources, params
        code = "\n".join(sources.pieces.values()).replace("cache=True", "")
        hides_state = _CACHE.search(code) or (
            _LATE_IMPORT.search(code) and (len(sources.modules) > 1 or experiment.setup.seeded)
        )
        is_parallel = experiment.setup.workers not in (0, 1)  # else two calls at once may clash, as over a file
        is_useful = is_parallel and not (
            experiment.facts.vectorized or hides_state or experiment.setup.target.max_calls
        )
        self._fork = Fork(self._serve) if is_useful and is_safe_to_fork(experiment.setup) else None

    def confirms(self, matrix: Array, seconds: float) -> bool:
        """Whether the twin got `matrix` too. The driver took `seconds`, and waits only a little longer."""
        with contextlib.suppress(EOFError, OSError):
            if self._fork is not None and self._fork.pipe.poll(_START_SECONDS + seconds):
                theirs = self._fork.pipe.recv()
                current_monitor().count(1)
                return np.array_equal(theirs, matrix, equal_nan=True)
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
            inherited = [pipe.fileno(), *filter(None, [serialized.blob.descriptor])]
            message = pickle.dumps((replace(serialized, blob=serialized.blob.for_child()), self._params))
            spawn(__name__, pipe.fileno(), handles=inherited, stdin=subprocess.PIPE).communicate(message)


def main() -> None:
    """The new interpreter: read the model from standard input, call it, and send the driver what it gave."""
    die_with_parent()
    pipe = Connection(int(sys.argv.pop()))
    with contextlib.suppress(Exception):
        serialized, params = pickle.load(sys.stdin.buffer)
        copy, take_process = serialized.unpack()
        call = functools.partial(call_here, copy, functools.partial(opening_call, params))
        if serialized.needs_process:
            take_process()
        before = serialized.state_digest(copy)
        matrix = call() if serialized.needs_process else ThreadPoolExecutor(1).submit(call).result()
        if serialized.state_digest(copy) == before:
            pipe.send(matrix)
    os._exit(0)
