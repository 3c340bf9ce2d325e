"""What an estimator is given: how the samples were drawn (the plan), and their pooled summaries (the evidence)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mcdist.model.profile import Profile
from mcdist.stats.codec import Array, storable
from mcdist.stats.summary import Summary


@storable("plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """What `prepare` settles for one point and seed. It is stored, and never changes afterwards.

    `warnings` holds the arguments of each `EstimateWarning` that every estimate carries.

    Stored format: the keys of `data` and `details` too, and what the method does with them. Each method lists its own.
    """

    method: str
    profile: Profile
    chunk_size: int  # model evaluations in one chunk of one lane
    # A chunk of n samples holds n / unit independent units; sample j belongs to unit j mod (n / unit).
    unit: int = 1
    # The weight of each of a unit's samples in its mean, if they differ.
    factors: Array | None = None
    # In place of units, a chunk may extend each of `nets` fixed replicates by an equal run of consecutive samples.
    nets: int = 1
    lanes: int = 1
    # If set, only this output's event is estimated, under log-weights that the method supplies.
    score: str | None = None
    traces: tuple[str, ...] = ()  # the trace of each variant's draws, as JSON
    data: dict[str, Any] = field(default_factory=dict)  # the method's own: anything storable
    details: dict[str, Any] = field(default_factory=dict)  # shown with each estimate
    warnings: tuple[tuple[Any, ...], ...] = field(default=(), metadata={"stored_as": "cautions"})
    pilot_n: int = 0


@dataclass(frozen=True)
class Evidence:
    """The plan of one seed's run at one point, and the merged summary of each of its lanes."""

    plan: Plan
    lanes: list[Summary]
    # A lane's summary over chunks start to stop. Only for sequential methods, and for bounds whose binary
    # form has at most two significant digits (0, 1, 2, 3, 4, 6, 8, 12, ...); stop may also be the last chunk.
    stretch: Callable[[int, int, int], Summary] | None = None

    @property
    def n(self) -> int:
        """The number of samples in all lanes."""
        return sum(summary.n for summary in self.lanes)
