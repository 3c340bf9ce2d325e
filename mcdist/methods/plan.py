"""The data that passes between a method's steps: its plan, its chunks and their pooled evidence."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mcdist.model.calling import Caller
from mcdist.model.experiment import Experiment
from mcdist.model.problem import Problem
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array, storable
from mcdist.stats.summary import Summary
from mcdist.streams.seeding import Stage, bit_generator

T = TypeVar("T")
_SEEDED_TOGETHER = 64


@storable("plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """What `prepare` settles for one point and seed. It is stored, and never changes afterwards."""

    method: str
    profile: Profile
    chunk_size: int  # model evaluations in one chunk of one lane
    # A chunk of n samples holds n / unit independent units; sample j belongs to unit j mod (n / unit).
    unit: int = 1
    # The weight of each of a unit's samples in its mean, if they differ.
    factors: Array | None = None
    # Or a chunk extends each of `nets` fixed replicates, by an equal run of consecutive samples.
    nets: int = 1
    lanes: int = 1
    # If set, only this output's event is estimated, under log-weights that the method supplies.
    score: str | None = None
    traces: tuple[str, ...] = ()  # for each variant, as JSON
    data: dict[str, Any] = field(default_factory=dict)  # the method's own: anything storable
    details: dict[str, Any] = field(default_factory=dict)  # shown with each estimate
    cautions: tuple[tuple[Any, ...], ...] = ()  # the arguments of each Caution that every estimate carries
    pilot_n: int = 0


class Chunk(NamedTuple):
    seed: int
    lane: int
    number: int
    n: int
    stage: int = Stage.MAIN
    seeded: list[np.random.BitGenerator] | None = None  # unused copies of its stream

    def bits(self) -> np.random.BitGenerator:
        """The model's stream, from its start."""
        return self.seeded.pop() if self.seeded else bit_generator(self.seed, self.stage, self.lane, self.number)

    def own_rng(self) -> np.random.Generator:
        """A second stream, for the method's own draws."""
        return np.random.Generator(bit_generator(self.seed, self.stage, self.lane | 2**31, self.number))


class Block(NamedTuple):
    """`chunks` chunks of a lane, from `start`. If `short` is not 0, one chunk of only that many samples."""

    lane: int
    start: int
    chunks: int
    short: int = 0

    def each(self, seed: int, chunk_size: int) -> Iterator[Chunk]:
        """Streams are seeded in batches: right after the model has emptied the cache, it costs thrice as much."""
        lane, n, stage, stop = self.lane, self.short or chunk_size, Stage.MAIN, self.start + self.chunks
        for first in range(self.start, stop, _SEEDED_TOGETHER):
            numbers = range(first, min(first + _SEEDED_TOGETHER, stop))
            yield from [Chunk(seed, lane, at, n, stage, [bit_generator(seed, stage, lane, at)]) for at in numbers]


class Draw(NamedTuple):
    """One chunk's outputs, a matrix for each variant, and any log-weights that the method itself adds."""

    values: list[Array]
    log_weight: Array | None = None


class Model:
    """An experiment at one point: what a worker hands to a method."""

    def __init__(self, experiment: Experiment, problem: Problem, profile: Profile | None = None) -> None:
        self.experiment, self.problem = experiment, problem
        known = (profile.outputs, profile.labels) if profile else ()
        self.callers = [Caller(experiment, variant.params, *known) for variant in problem.variants]


@dataclass(frozen=True)
class Evidence:
    """What one seed's run holds at one point."""

    plan: Plan
    lanes: list[Summary]
    # A lane's summary over chunks start to stop. Only for sequential methods, and for bounds whose binary
    # form has at most two significant digits (0, 1, 2, 3, 4, 6, 8, 12, ...); stop may also be the last chunk.
    stretch: Callable[[int, int, int], Summary] | None = None

    @property
    def n(self) -> int:
        return sum(summary.n for summary in self.lanes)


# A pilot is a generator. It yields a round of calls, each a functools.partial of a module-level function that
# takes a Model. The driver runs them on workers, stores their results so that a crash loses little, and sends
# the results back in order, or throws the first error. Results must be storable, and sequences come back as
# tuples. All of it must be a pure function of the problem.
Call = Callable[[Model], Any]
Pilot = Generator[list[Call], list[Any], T]
