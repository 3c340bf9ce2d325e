"""A run's definition, target and history, and their form as JSON."""

import datetime
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from mcdist.config.definition import Definition, Event, Facts
from mcdist.config.sweep import filled
from mcdist.config.target import Target
from mcdist.config.values import Opaque, as_shown, from_json, identity, to_json
from mcdist.model.code.code_changes import changed_pieces
from mcdist.model.fingerprint import Fingerprint, library_versions, stream_changes
from mcdist.model.replay import Replay
from mcdist.streams.seeding import BIT_GENERATORS


@dataclass(frozen=True)
class Record:
    """Everything about a run but its results: the model, the points, the seeds, the target and the history."""

    definition: Definition
    fingerprint: Fingerprint
    params: dict[str, Any]  # what every point has, unless it says otherwise
    points: tuple[dict[str, Any], ...]
    seeds: tuple[int, ...]  # more than one after a merge
    target: Target
    chunk_limits: tuple[int | None, ...]  # for each point, the largest chunk that fits in memory, if it needs one
    history: tuple[dict[str, Any], ...] = ()

    @property
    def swept(self) -> list[str]:
        """The names of the parameters that the points set."""
        return list(dict.fromkeys(name for point in self.points for name in point))

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters that no point sets, with their values."""
        swept = self.swept
        return {name: value for name, value in self.params.items() if name not in swept}

    @property
    def pools_two_models(self) -> bool:
        """Whether the run went on with a model that was seen to give other numbers."""
        return any(entry.get("other_numbers") for entry in self.history)

    @property
    def opaque(self) -> list[tuple[str, Opaque]]:
        """The name and the stand-in of each parameter value that the store does not hold."""
        groups = (self.params, *self.points, self.definition.baseline or {})
        return [(name, value) for group in groups for name, value in group.items() if isinstance(value, Opaque)]

    def as_stored(self, params: dict[str, Any]) -> dict[str, Any]:
        """Parameters with an object's plain value where the run holds that, as format 1 did for a named tuple."""
        if not any(isinstance(value, Opaque) for value in params.values()):
            return params
        groups = (self.params, *self.points, self.definition.baseline or {})
        held = {(name, identity(group[name])) for group in groups for name in group.keys() & params.keys()}
        return params | {name: value for name, value in as_shown(params).items() if (name, identity(value)) in held}

    def code_changes(self, pieces: dict[str, str]) -> list[str]:
        """The labels of the pieces of code that differ in meaning from the run's."""
        parameters = {*self.params, *self.swept, *(self.definition.baseline or ())}
        return changed_pieces(self.fingerprint.pieces, pieces, parameters)

    def stream_changes(self, *more: dict[str, str]) -> str:
        """Describe the library versions of the run's history, and any `more`, if their random streams may differ."""
        return stream_changes([*(entry["versions"] for entry in self.history if entry["action"] != "merge"), *more])

    def with_history(self, action: str, **facts: Any) -> "Record":
        """A copy of the record with one more entry in its history."""
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        entry = {"time": now, "action": action, "target": self.target.describe(), "versions": library_versions()}
        return replace(self, history=(*self.history, entry | facts))

    def with_points(
        self, points: list[dict[str, Any]], chunk_limits: Callable[[list[dict[str, Any]]], list[int | None]]
    ) -> "Record":
        """A copy of the record with those of `points` that it lacks. Each is given with all its parameters."""
        known = {identity(self.params | point) for point in self.points}
        swept = set(self.swept)
        added = {key: point for point in points if (key := identity(self.params | point)) not in known}
        shared = {name: identity(value) for name, value in self.params.items()}
        swept |= {name for point in added.values() for name in point if identity(point[name]) != shared.get(name)}
        in_full = [self.params | point for point in (*self.points, *added.values())]
        limits = (*self.chunk_limits, *chunk_limits(in_full[len(self.points) :]))
        kept = tuple({name: point[name] for name in point if name in swept} for point in in_full)
        return replace(self, points=kept, chunk_limits=limits)

    def to_json(self) -> dict[str, Any]:
        """The record as strict JSON. Stored format: these keys, and those of each entry of the history."""
        return {
            "definition": to_json(asdict(self.definition)),
            "fingerprint": to_json(asdict(self.fingerprint)),
            "params": to_json(self.params),
            "points": [to_json(point) for point in self.points],
            "seeds": [str(seed) for seed in self.seeds],  # other readers cannot hold 128-bit integers
            "bit_generator": BIT_GENERATORS[self.definition.generator],
            "target": asdict(self.target),
            "chunk_limits": list(self.chunk_limits),
            "history": list(self.history),
        }

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Record":
        """Read a record of any format."""
        document = document if "chunk_limits" in document else _from_format_1(document)
        definition, fingerprint = from_json(document["definition"]), from_json(document["fingerprint"])
        definition["facts"] = Facts(**definition["facts"])
        definition["event"] = definition["event"] and Event(**definition["event"])
        return cls(
            Definition(**definition),
            Fingerprint(**fingerprint | {"replay": Replay(**fingerprint["replay"])}),
            from_json(document["params"]),
            tuple(from_json(document["points"])),
            tuple(int(seed) for seed in document["seeds"]),
            Target(**document["target"] | {"outputs": tuple(document["target"]["outputs"])}),
            tuple(document["chunk_limits"]),
            tuple(document["history"]),
        )


def _from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    """Convert a record of format 1 to the present format.

    Format 1 had one chunk limit for all points, let points leave swept names out, and kept changes as text.
    """
    history = [
        entry | {"other_numbers": True} if "other numbers" in str(entry.get("allowed_changes")) else entry
        for entry in document["history"]
    ]
    points = filled(document["points"], document["params"])
    return document | {"chunk_limits": [document["chunk_limit"]] * len(points), "points": points, "history": history}
