"""What a run asks of its experiment, and the same question at one point and seed. Data only, no code."""

import functools
import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

from mcdist.config.target import Target
from mcdist.config.values import as_shown, identity, without_labels
from mcdist.streams.seeding import FastSeed, NumpySeed, derive_seed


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
    undefined: tuple[str, ...] = ()
    unrepeatable: tuple[str, ...] = ()
    # The model's name for each of "rng", "seed" and "n" that it takes. None if it takes (rng, n) or (rng) by position.
    arguments: dict[str, str] | None = None

    @property
    def auxiliaries(self) -> list[str]:
        """The names of the controls, the weight and the label, which get no estimate of their own."""
        return [*self.controls, *(name for name in (self.log_weight, self.label) if name)]

    @property
    def takes_rng(self) -> bool:
        """Whether the model is handed a generator, and not only a seed or nothing."""
        return self.arguments is None or "rng" in self.arguments

    def may_be_undefined(self, output: str) -> bool:
        """Whether `undefined` names an output, or the record that holds it."""
        return any(output == name or output.startswith(f"{name}.") for name in self.undefined)

    def is_repeatable(self, output: str) -> bool:
        """False if `unrepeatable` names an output or an estimate, or what it is a part of."""
        return not any(re.fullmatch(rf"{re.escape(name)}([.=:].*|-baseline)?", output) for name in self.unrepeatable)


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

    `format` is the store's format when the run began. It is no setting: a run keeps the defaults that it began with.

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
    generator: str = "sfc64"
    format: int = 1
    derived: dict[str, str] = field(default_factory=dict)
    compared_labels: tuple[str, ...] = ()  # each "NAME=LABEL" that a formula tests for
    keep: int = 0  # how many samples to store, at each point

    @property
    def is_fast(self) -> bool:
        """Whether the run draws, inverts and summarises in compiled code."""
        return self.generator == "fast"

    @property
    def named_outputs(self) -> list[str]:
        """The outputs that the facts and the event name."""
        facts, event = self.facts, self.event
        ratios = [name for pair in facts.ratios.values() for name in pair]
        return [*facts.auxiliaries, *facts.bounds, *ratios, *([event.output] if event and event.output else [])]

    @property
    def counts_labels(self) -> bool:
        """Whether the probability of a text output's label is its share of the samples, so that a count gives it."""
        names_a_label = any("=" in name for name in self.named_outputs)
        return self.method == "plain" and not (self.facts.auxiliaries or self.baseline or names_a_label)


def can_skip_failures(definition: Definition | None) -> bool:
    """Whether a run of this kind may leave out the replications that fail."""
    return definition is None or definition.method == "plain"


def hang_advice(definition: Definition | None) -> str:
    """What to do about a model that hangs at times, as the end of a sentence."""
    if can_skip_failures(definition):
        return "give --timeout SECONDS, and --skip-failures to count such a call and go on."
    return "give --timeout SECONDS to end the run there, or limit its work inside it."


@dataclass(frozen=True)
class Variant:
    """The parameters and the event with which a chunk calls the model: those of the point, or of its baseline."""

    params: dict[str, Any]
    event: Event | None


@dataclass(frozen=True)
class Problem:
    """A definition at one point of the sweep and under one seed.

    `chunk_limit` is the largest chunk whose temporaries fit in memory, if the probe found that the model needs a limit.
    Only a pilot is told the `target`, and in `max_calls` how many evaluations it and the run have between them.
    A pilot that tries several methods keeps in `traces` what their probes of the draws found.
    """

    definition: Definition
    point: dict[str, Any]
    run_seed: int
    chunk_limit: int | None = None
    target: Target = field(default_factory=Target)
    max_calls: float = math.inf
    traces: dict[Any, Any] | None = None

    @property
    def facts(self) -> Facts:
        return self.definition.facts

    @property
    def budget(self) -> float:
        """`max_calls` in samples, each of which calls the model at every variant."""
        return self.max_calls / len(self.variants)

    @functools.cached_property
    def seed(self) -> int:
        """The seed of this point's streams: the run's own, unless the run asks for independent points."""
        seed = {"numpy": NumpySeed, "fast": FastSeed}.get(self.definition.generator, int)(self.run_seed)
        return (
            derive_seed(seed, identity(as_shown(without_labels(self.point)))) if self.definition.independent else seed
        )

    @functools.cached_property
    def variants(self) -> tuple[Variant, ...]:
        """The variant at the point itself, then the one at the baseline if there is one and it differs."""
        points = [self.point]
        if self.definition.baseline is not None:
            baseline = self.point | self.definition.baseline
            points += [baseline] if identity(baseline) != identity(self.point) else []
        return tuple(self._variant(without_labels(point)) for point in points)

    def _variant(self, params: dict[str, Any]) -> Variant:
        """Make a variant, moving a swept threshold out of `params` and into the event."""
        event = self.definition.event
        if event is not None and event.threshold is None:
            event = replace(event, threshold=float(params.pop(event.side)))
        return Variant(params, event)
