"""What a run asks of its experiment, and the same question at one point and seed. Data only, no code."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

from mcdist.config.values import identity
from mcdist.streams.seeding import derive_seed


@dataclass(frozen=True)
class Facts:
    """What `experiment` declares, as plain data, so that a stored run is read without its model.

    Stored format: the names of these fields. A new one needs a default.
    """

    kind: str = "independent"
    vectorized: bool = True
    controls: tuple[str, ...] = ()
    coefficients: dict[str, float] = field(default_factory=dict)
    log_weight: str | None = None
    self_normalize: bool = False
    ratios: dict[str, tuple[str, str]] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    label: str | None = None
    shares: tuple[float, ...] = ()
    skip_failures: bool = False

    @property
    def helpers(self) -> list[str]:
        """The outputs that serve the others, and get no estimate of their own."""
        return [*self.controls, *(name for name in (self.log_weight, self.label) if name)]


@dataclass(frozen=True)
class Event:
    """`output` (every output, if None) "exceeds" or is "below" a threshold (the point's own, if None).

    Stored format: the names of these fields. A new one needs a default.
    """

    side: str
    threshold: float | None
    output: str | None = None


@dataclass(frozen=True)
class Definition:
    """Everything, besides the code, the parameters, the seed and the target, that shapes a result.

    Stored format: the names of these fields. A new one needs a default.
    """

    name: str
    facts: Facts
    method: str = "plain"
    options: dict[str, Any] = field(default_factory=dict)
    event: Event | None = None
    quantiles: tuple[float, ...] = ()
    histogram: bool = False
    baseline: dict[str, Any] | None = None
    independent: bool = False
    chunk_size: int | None = None


@dataclass(frozen=True)
class Variant:
    """One way in which a chunk calls the model: at the point itself, or at its baseline."""

    params: dict[str, Any]
    event: Event | None


@dataclass(frozen=True)
class Problem:
    definition: Definition
    point: dict[str, Any]
    run_seed: int
    # The largest chunk whose temporaries fit in memory, if the probe found the model to need one.
    chunk_limit: int | None = None

    @property
    def facts(self) -> Facts:
        return self.definition.facts

    @functools.cached_property
    def seed(self) -> int:
        """Points share their random numbers, unless the run asks for independent ones."""
        return derive_seed(self.run_seed, identity(self.point)) if self.definition.independent else self.run_seed

    @functools.cached_property
    def variants(self) -> tuple[Variant, ...]:
        points = [self.point]
        if self.definition.baseline is not None:
            baseline = self.point | self.definition.baseline
            points += [baseline] if identity(baseline) != identity(self.point) else []
        return tuple(self._variant(dict(point)) for point in points)

    def _variant(self, params: dict[str, Any]) -> Variant:
        event = self.definition.event
        if event is not None and event.threshold is None:
            event = replace(event, threshold=float(params.pop(event.side)))
        return Variant(params, event)
