"""Generators that a model reaches without being handed them: seeding them for each call, and putting them back.

They are those behind `np.random.*` (and so SciPy's `rvs`), `random` and Numba's compiled code, and any that the model
keeps itself, as with `rng = default_rng(42)` at the top of its file.

Results are always as if all of them were seeded for every call. But seeding costs as much as a cheap call, and needs a
lock, so only those that the model has been seen to use are. Work that turns out to use another is done again.
"""

import contextlib
import hashlib
import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mcdist.errors import Error
from mcdist.model.calls import numba_internals
from mcdist.model.code.reachable import own_generators
from mcdist.model.experiment import Experiment
from mcdist.portability import register_at_fork

T = TypeVar("T")
NUMPY, RANDOM, NUMBA = "np.random", "random", "Numba"
_MAX_DRAWS_APART = 624 * 1000


class _Accessors(NamedTuple):
    """How to read, set and seed one generator."""

    get: Callable[[], Any]
    set: Callable[[Any], Any]
    seed: Callable[[bytes], Any]


def _accessors(generator: Any) -> _Accessors:
    """The accessors of one of NumPy's or Python's generators. The modules `np.random` and `random` count as such."""
    if generator is random or isinstance(generator, random.Random):
        return _Accessors(generator.getstate, generator.setstate, lambda key: generator.seed(int.from_bytes(key)))
    if generator is np.random or isinstance(generator, np.random.RandomState):
        return _Accessors(
            lambda: generator.get_state(legacy=False), generator.set_state, lambda key: _seed_legacy(generator, key)
        )
    bits = getattr(generator, "bit_generator", generator)
    return _Accessors(
        lambda: bits.state,
        lambda state: setattr(bits, "state", state),
        lambda key: setattr(bits, "state", type(bits)(int.from_bytes(key)).state),
    )


def _seed_legacy(generator: Any, key: bytes) -> None:
    try:
        generator.seed(np.frombuffer(key, "<u4"))
    except TypeError:  # a RandomState over another bit generator than the Mersenne Twister
        kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
        generator.set_state(kind(int.from_bytes(key)).state)


_OF_THE_PROCESS = {
    NUMPY: _accessors(np.random),
    RANDOM: _accessors(random),
    NUMBA: _Accessors(numba_internals.get_states, numba_internals.set_states, numba_internals.seed_states),
}


class _Unseeded(BaseException):
    """The model has used a generator that was not seeded. No `except Exception` can swallow it."""


class GlobalGenerators:
    """The global generators of one model in this process.

    `seeded` names those that each call is given a seed for. `unwatched` names those that other threads draw from, so
    that a change says nothing about the model.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.seeded = experiment.setup.seeded
        own = own_generators([*experiment.code(), *experiment.setup.objects.values()])
        self._all = _OF_THE_PROCESS | {f"own {name}": _accessors(generator) for name, generator in own.items()}
        self.unwatched: set[str] = set()
        self._before: dict[str, Any] = {}
        self._seen_in_use: set[str] = set()
        self._used_once: set[str] = set()

    def run(self, work: Callable[[], T]) -> T:
        """Do work that calls the model, and leave every generator as it was. `work` may be started several times."""
        saved: dict[str, Any] = {}
        self._used_once = set()
        while True:
            with _LOCK.held(exclusive=bool(self.seeded)):
                self._before = self._states(self._present())
                saved = self._before | saved
                try:
                    with contextlib.suppress(_Unseeded):
                        try:
                            result = work()
                        except Error:
                            self.check()
                            raise
                        self.check()
                        return result
                finally:
                    for name in self.seeded & saved.keys() if _LOCK.is_exclusive else ():
                        self._all[name].set(saved[name])

    def check(self) -> None:
        """Within `run`: if a generator that is not seeded has been used, seed it from now on and start again."""
        now = self._states(self._present() - self.seeded - self.unwatched)
        if used := {name for name, state in now.items() if _bytes(state) != _bytes(self._before.get(name))}:
            # A model may draw from a generator of its own just once, to fill a cache. That is left as it was written.
            lasting = {name for name in used if name in _OF_THE_PROCESS or name in self._used_once}
            self._used_once |= used
            self.seeded |= lasting
            self._seen_in_use |= lasting
            raise _Unseeded

    def watch_imported(self) -> None:
        """Within `run`, before any call: note the generators that an import has brought, as not yet used."""
        self._before |= self._states(self._present() - self._before.keys())

    def expect_use(self, own: bool) -> None:
        """Seed the process's generators, and with `own` the model's too, without waiting to see them used."""
        self.seeded |= {name for name in self._present() if own or name in _OF_THE_PROCESS}

    def assume_use(self, name: str) -> None:
        """Seed a generator for good, whether or not the model is seen to use it."""
        self.seeded.add(name)
        self._seen_in_use.add(name)

    def narrow(self, used: Iterable[str]) -> None:
        """Within `run`: stop seeding those of the process's generators that are not `used`."""
        for name in self.seeded & _OF_THE_PROCESS.keys() - set(used) - self._seen_in_use:
            self._all[name].set(self._before[name])
            self.seeded.discard(name)

    def seed(self, key: bytes) -> None:
        """Seed the generators for one call of the model, from its `call_key`."""
        for name in self.seeded & self._all.keys():
            self._all[name].seed(hashlib.sha256(key + name.encode()).digest())

    def snapshot(self) -> dict[str, bytes]:
        """The states of the seeded generators, in a form that can be compared."""
        return {name: _bytes(state) for name, state in self._states(self.seeded & self._all.keys()).items()}

    def _present(self) -> set[str]:
        return {name for name in self._all if name != NUMBA or "numba" in sys.modules or NUMBA in self.seeded}

    def _states(self, names: set[str]) -> dict[str, Any]:
        return {name: self._all[name].get() for name in names}


def generators_of(experiment: Experiment) -> GlobalGenerators:
    """The model's global generators, which are looked for once in each process."""
    if experiment.setup.generators is None:
        experiment.setup.generators = GlobalGenerators(experiment)
    return experiment.setup.generators


def share_a_seed(first: bytes, second: bytes) -> bool:
    """Whether two states of a `snapshot` lie on one stream: equal; or, for Mersenne Twisters, not far apart on it."""
    ours, theirs = (_twisters(pickle.loads(state)) for state in (first, second))
    pairs = zip(ours, theirs, strict=True)
    return first == second or any(_leads_to(one, other) or _leads_to(other, one) for one, other in pairs)


def _leads_to(words: Any, later: Any) -> bool:
    """Whether a Mersenne Twister with these words comes to the `later` ones within `_MAX_DRAWS_APART` draws."""

    def outputs(key: Any, count: int) -> Any:
        bits = np.random.MT19937(0)
        bits.state = {"bit_generator": "MT19937", "state": {"key": np.array(key, np.uint32), "pos": len(key)}}
        return bits.random_raw(count).reshape(-1, len(key))[:, :4]

    return bool((outputs(words, _MAX_DRAWS_APART) == outputs(later, len(later))).all(axis=1).any())


def _twisters(state: Any) -> list[Any]:
    """The words of each Mersenne Twister in a state, without its position among them."""
    if isinstance(state, dict):
        return [state["state"]["key"]] if state["bit_generator"] == "MT19937" else []
    return [words for _, words in state] if isinstance(state, list) else [state[1][:-1]]


def _bytes(state: Any) -> bytes:
    return pickle.dumps(state)


class _ReadWriteLock:
    """Many threads may run models that leave the global generators alone, or else one thread a model that does not."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._changed = threading.Condition()
        self._holders: dict[int, bool] = {}  # by thread: whether it holds the lock alone
        self._waiting = 0

    @property
    def is_exclusive(self) -> bool:
        """Whether no other thread is running a model."""
        return len(self._holders) <= 1

    @contextlib.contextmanager
    def held(self, exclusive: bool) -> Iterator[None]:
        """Hold the lock. A thread that has it already, as when a model starts a run of its own, just goes on."""
        thread = threading.get_ident()
        if thread in self._holders:
            yield
            return

        def is_free() -> bool:
            return not self._holders if exclusive else not (self._waiting or any(self._holders.values()))

        try:
            with self._changed:
                self._waiting += exclusive
                try:
                    self._changed.wait_for(is_free)
                finally:
                    self._waiting -= exclusive
                self._holders[thread] = exclusive
            yield
        finally:
            with self._changed:
                self._holders.pop(thread, None)
                self._changed.notify_all()


_LOCK = _ReadWriteLock()
register_at_fork(after_in_child=_LOCK.reset)
