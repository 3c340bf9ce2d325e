"""Recording which model a run uses, finding it again, and checking that it is still the same."""

import contextlib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from mcdist.config.definition import Definition, Problem
from mcdist.config.references import is_file_reference, split_reference
from mcdist.config.values import describe, identity
from mcdist.errors import Error, InputError
from mcdist.executors.tuning import single_threaded
from mcdist.methods import METHODS
from mcdist.model.calling import Caller, ModelFault
from mcdist.model.experiment import Experiment
from mcdist.model.fingerprint import Fingerprint, library_versions
from mcdist.model.loading import load_experiment, reference_to
from mcdist.model.probe import Replay, check_randomness
from mcdist.model.profile import memory_limit, profile
from mcdist.model.sources import Sources
from mcdist.store.record import Record

_MAX_PROBED_POINTS = 20


def probe(experiment: Experiment, sources: Sources, problems: list[Problem]) -> Replay:
    """Check the model's use of randomness at the first point where it works, and return its replay."""
    faults = []
    for problem in problems[:: -(-len(problems) // _MAX_PROBED_POINTS)]:
        params, code = problem.variants[0].params, "\n".join(sources.pieces.values())
        try:
            with single_threaded():
                return check_randomness(experiment, params, profile(experiment, problem), code)
        except ModelFault as fault:
            faults.append(fault)
    where = describe(problems[0].point)
    raise faults[0].at("in the probe chunk, before the run" + (where and f", at {where}")) from faults[0].__cause__


def chunk_limiter(experiment: Experiment, definition: Definition) -> Callable[[dict[str, Any]], int | None]:
    """A function that gives a point's own limit on the chunk size, so that no point depends on its neighbours."""
    known: dict[str, int | None] = {}  # points that differ only in their threshold call the model alike

    def limit(point: dict[str, Any]) -> int | None:
        if definition.chunk_size or not definition.facts.vectorized:
            return None
        params = Problem(definition, point, 0).variants[0].params
        if (key := identity(params)) not in known:
            known[key] = None
            with contextlib.suppress(Error), single_threaded():  # the point's own pilot reports a failure
                known[key] = memory_limit(Caller(experiment, params))
        return known[key]

    return limit


def fingerprint(experiment: Experiment, sources: Sources, replay: Replay, store: str | None) -> Fingerprint:
    """What a store records to recognise the model: its location, its code, its replay and the library versions."""
    text = next((module.text for module in sources.modules.values()), "\n\n".join(sources.pieces.values()))
    found = references(reference_to(experiment), store)
    return Fingerprint(found, text, sources.pieces, replay, library_versions())


def references(reference: str | None, store: str | None) -> tuple[str, ...]:
    """The locations to record for a model.

    A file gets a path relative to the store too, so that a folder that holds both model and store can be moved.
    """
    if reference is None:
        return ()
    if store is None or "://" in store or not is_file_reference(reference):
        return (reference,)
    return f"./{os.path.relpath(reference, Path(store).expanduser().absolute().parent)}", reference


def find_reference(record: Record, store: str) -> str | None:
    """The model's first recorded location that exists. A file inside the store never counts: a store holds no code."""
    folder = Path(store).expanduser().absolute()
    for reference in record.fingerprint.references:
        if not is_file_reference(reference):
            return reference
        where, name = split_reference(reference)
        path = Path(os.path.normpath(folder.parent / where))
        if path.is_file() and not path.resolve().is_relative_to(folder.resolve()):
            return f"{path}:{name}"
    return None


def stored_experiment(record: Record, store: str) -> Experiment:
    """Load the model of a stored run from its recorded location."""
    if reference := find_reference(record, store):
        return load_experiment(reference)
    known = record.fingerprint.references
    reason = f"is no longer at {known[-1]}" if known else "was not defined at the top level of a file"
    raise InputError(
        f"The model {record.definition.name} {reason}. Give it again: model=... in Python, or --model FILE.py:FUNC."
    )


@dataclass(frozen=True)
class ModelChanges:
    """How a model differs from the one that a run used."""

    words: list[str]  # a description of each change; empty if it is the same model
    other_numbers: bool  # whether the replay differs; with no `words`, only because a library's streams do


def model_changes(record: Record, experiment: Experiment, sources: Sources) -> ModelChanges:
    """Compare a model's code and replay with those that the run recorded."""
    before, words = record.fingerprint, []
    if labels := record.code_changes(sources.pieces):
        words.append(f"the code changed in: {', '.join(labels)}")
    try:
        with single_threaded():
            difference = before.replay.difference(experiment)
            unexplained = difference and not words
            if unexplained and before.upgrade_explains(before.replay.repeated(experiment), library_versions()):
                return ModelChanges([], True)
    except ModelFault as fault:
        if not words:
            raise fault.at("in the probe chunk, before the run") from fault.__cause__
        difference = fault.what
    if difference:
        causes = [*before.version_changes(), "a data file or a setting that it reads may have changed"]
        words.append(difference if words else f"{difference} ({'; '.join(causes)})")
    return ModelChanges(words, bool(difference))


def definition_changes(before: Definition, after: Definition) -> list[str]:
    """Describe each setting that differs between two definitions, with the methods' defaults filled in."""
    before, after = (replace(spec, options=METHODS[spec.method].defaults | spec.options) for spec in (before, after))
    changes = []
    for old, new in ((before, after), (before.facts, after.facts)):
        for field in fields(old):
            was, now = getattr(old, field.name), getattr(new, field.name)
            if field.name != "facts" and (was != now if field.name == "event" else identity(was) != identity(now)):
                changes.append(f"{field.name} is {_as_text(now)}, and was {_as_text(was)}")
    return changes


def parameter_changes(record: Record, params: dict[str, Any], points: Iterable[dict[str, Any]]) -> list[str]:
    """Describe each parameter whose value in `params` is not the run's, unless the run or `points` sweeps it."""
    swept = {name for point in (*record.points, *points) for name in point}
    names = sorted((record.params.keys() | params.keys()) - swept)
    changed = (name for name in names if identity(record.params.get(name)) != identity(params.get(name)))
    return [f"{name} is {params.get(name)}, and was {record.params.get(name)}" for name in changed]


def _as_text(value: object) -> str:
    """A setting's value as text for a message. An event is shown by its fields."""
    parts = vars(value).values() if hasattr(value, "side") else [value]
    return " ".join(str(part) for part in parts if part is not None) or "not set"
