"""What a method is given to work on: chunks, blocks, the model at one point, and the types of a pilot.

A `Pilot` is a generator. It yields a round of calls, each a `functools.partial` of a module-level function that takes a
`BoundModel`. The driver runs them on workers, stores their results so that a crash loses little, and sends the results
back in order, or throws the first error. Results must be storable, and sequences come back as tuples. All of it must be
a pure function of the problem. A round that does not fit in the budget ends in `OutOfCalls`.
"""

import functools
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mcdist.config.definition import Problem
from mcdist.model.calls.caller import Caller
from mcdist.model.experiment import Experiment
from mcdist.model.profile import Profile
from mcdist.streams.seeding import Stage, bit_generator, generator_on

T = TypeVar("T")
_SEEDING_BATCH = 64


class Chunk(NamedTuple):
    """`n` samples with a random stream of their own, which the seed, stage, lane and number identify."""

    seed: int
    lane: int
    number: int
    n: int
    stage: int = Stage.MAIN
    seeded: list[np.random.BitGenerator] | None = None  # unused copies of its stream

    def bits(self) -> np.random.BitGenerator:
        """The model's stream, from its start."""
        return self.seeded.pop() if self.seeded else bit_generator(self.seed, self.stage, self.lane, self.number)

    def rng(self) -> np.random.Generator:
        """The model's generator, on `bits()`."""
        return generator_on(self.bits())

    def own_rng(self) -> np.random.Generator:
        """A second stream, for the method's own draws."""
        return generator_on(bit_generator(self.seed, self.stage, self.lane | 2**31, self.number))


class Block(NamedTuple):
    """`chunks` chunks of a lane, from `start`. If `short` is not 0, one chunk of only that many samples."""

    lane: int
    start: int
    chunks: int
    short: int = 0

    def iter_chunks(self, seed: int, chunk_size: int) -> Iterator[Chunk]:
        """Yield the block's chunks in order.

        Their streams are seeded in batches, since seeding costs thrice as much right after the model has emptied the
        CPU cache.
        """
        lane, n, stage, stop = self.lane, self.short or chunk_size, Stage.MAIN, self.start + self.chunks
        for first in range(self.start, stop, _SEEDING_BATCH):
            numbers = range(first, min(first + _SEEDING_BATCH, stop))
            yield from [Chunk(seed, lane, i, n, stage, [bit_generator(seed, stage, lane, i)]) for i in numbers]


class BoundModel:
    """An experiment at one point: what a worker hands to a method."""

    def __init__(self, experiment: Experiment, problem: Problem, profile: Profile | None = None) -> None:
        self.experiment, self.problem, self.profile = experiment, problem, profile
        self._made: list[Caller] = []
        self.callers = self.callers_at({})

    def callers_at(self, params: dict[str, Any]) -> list[Caller]:
        """A new caller of each variant, with these parameters in place of its own."""
        outputs, labels = (self.profile.outputs, self.profile.labels) if self.profile else (None, None)
        callers = [
            Caller(self.experiment, variant.params | params, outputs, labels, is_probing=False)
            for variant in self.problem.variants
        ]
        self._made += callers
        return callers

    def changed_parameters(self) -> bool:
        """Whether any of its callers has just found that the model changes a list, dict or array that it is given."""
        return any(caller.changed_parameters() for caller in self._made)


PilotCall = Callable[[BoundModel], Any]
Pilot = Generator[list[PilotCall], list[Any], T]


def sized(evaluations: int, function: Callable[..., Any], *arguments: Any) -> PilotCall:
    """A pilot call that is known to evaluate each variant at most this often, so that a budget need not guess.

    With `evaluations` of -1, that is not known after all.
    """
    call = functools.partial(function, *arguments)
    vars(call)["evaluations"] = evaluations
    return call
