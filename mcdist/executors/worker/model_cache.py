"""The models that this process has been sent, by their run's key: on a worker, or in its child process."""

import contextlib
import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field

from mcdist.compiled.loading import load_numba
from mcdist.errors import Error
from mcdist.executors.isolation.host import Host
from mcdist.executors.subtasks import Outcome
from mcdist.model.calls.global_generators import RANDOM, generators_of
from mcdist.model.replay import Replay
from mcdist.model.shipping.serialization import SerializedModel

_MAX_MODELS = 4
_LOCK = threading.Lock()


@dataclass
class CachedModel:
    """A model, and the copies of it that this process has unpacked.

    Each thread takes a copy of its own, so that a model's globals are never shared.

    Attributes
    ----------
    replay
        What the model must give here; None if that needs no check.
    is_in_child
        Whether this process is a worker's child, which runs nothing else.
    works_in_child, only_in_child
        On a worker: whether its tasks may run in a child process, and whether they must.
    """

    key: str
    serialized: SerializedModel
    replay: Replay | None
    is_in_child: bool = False
    works_in_child: bool = True
    only_in_child: bool = False
    _idle: list[Host] = field(default_factory=list)

    def check(self) -> tuple[str | None, float]:
        """Replay the model in this process. Returns the reason to reject the process, or None, and the time taken."""
        started = time.perf_counter()
        try:
            with self._borrow() as host:
                if host.experiment.setup.is_fast:
                    load_numba()
                difference = host.call(self.replay.difference) if self.replay else None
        except Error as error:
            self.close()
            return f"the model fails there, though not in the driver: {error}", 0.0
        if difference:
            self.close()
        return difference and f"there, {difference}", time.perf_counter() - started

    def run(self, subtasks: bytes, seconds: float) -> bytes:
        """Run pickled subtasks in this process, and return their pickled outcomes."""
        with self._borrow() as host:
            try:
                # Earlier protocols make an extra copy of each array.
                return pickle.dumps(host.run(pickle.loads(subtasks), seconds), protocol=5)
            except Error as error:
                return pickle.dumps([Outcome(error, 0.0)])

    def close(self) -> None:
        """Drop the copies that are not in use."""
        while self._idle:
            self._idle.pop().close()

    @contextlib.contextmanager
    def _borrow(self) -> Iterator[Host]:
        """Lend a copy of the model that no other thread is using."""
        with _LOCK:
            self.serialized.serve_imports()
            if self._idle:
                host = self._idle.pop()
            else:
                experiment, take_process = self.serialized.unpack()
                if self.is_in_child and self.only_in_child:
                    take_process()
                if not self.is_in_child:
                    generators_of(experiment).unwatched.add(RANDOM)  # Dask's own threads draw from it
                host = Host(experiment, self.serialized)
        try:
            yield host
        finally:
            self._idle.append(host)


CACHE: OrderedDict[str, CachedModel] = OrderedDict()


def keep(model: CachedModel) -> None:
    """Cache a model, and drop the oldest if there are too many."""
    with _LOCK:
        CACHE[model.key] = model
        while len(CACHE) > _MAX_MODELS:
            CACHE.popitem(last=False)[1].close()
