"""What an estimator is given: how the samples were drawn (the plan), and their pooled summaries (the evidence)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mcdist.model.profile import Profile
from mcdist.stats.codec import Array, storable
from mcdist.stats.summary import Summary

# The key in `Plan.data` of a plan of plain samples that was made only because the target or the budget was small.
# Its value describes those two. When they change, the pilot runs again, as it would for a new run.
PROVISIONAL = "provisional"


@storable("plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """What `prepare` settles for one point and seed. It is stored, and never changes unless it is `PROVISIONAL`.

    Stored format: the keys of `data` and `details` too, and what the method does with them. Each method lists its own.

    Attributes
    ----------
    chunk_size : int
        The model evaluations in one chunk of one lane.
    unit : int
        A chunk of n samples holds n / unit independent units; sample j belongs to unit j mod (n / unit).
    factors : ndarray or None
        The weight of each of a unit's samples in its mean, if they differ.
    nets : int
        In place of units, a chunk may extend each of this many fixed replicates by an equal run of consecutive samples.
    score : str or None
        If set, only this output's event is estimated, under log-weights that the method supplies.
    traces : tuple of str
        The trace of each variant's draws, as JSON.
    data : dict
        The method's own: anything storable.
    details : dict
        Shown with each estimate.
    warnings : tuple
        The arguments of each `EstimateWarning` that every estimate carries.
    """

    method: str
    profile: Profile
    chunk_size: int
    unit: int = 1
    factors: Array | None = None
    nets: int = 1
    lanes: int = 1
    score: str | None = None
    traces: tuple[str, ...] = ()
    data: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[tuple[Any, ...], ...] = field(default=(), metadata={"stored_as": "cautions"})
    pilot_n: int = 0

    @property
    def shown_method(self) -> str:
        """The method's name; but "plain" if it could not steer the model to the event, and so draws plain samples."""
        is_unreached = self.data.get("direct") and self.score and not (self.data["common"] or self.data["complete"])
        return "plain" if is_unreached else self.method


@dataclass(frozen=True)
class Evidence:
    """The plan of one seed's run at one point, and the merged summary of each of its lanes.

    `stretch(lane, start, stop)` gives a lane's summary over chunks start to stop. It is only for sequential methods,
    and for bounds whose binary form has at most two significant digits (0, 1, 2, 3, 4, 6, 8, 12, ...); stop may also be
    the last chunk.
    """

    plan: Plan
    lanes: list[Summary]
    stretch: Callable[[int, int, int], Summary] | None = None

    @property
    def n(self) -> int:
        """The number of samples in all lanes."""
        return sum(summary.n for summary in self.lanes)
