"""Recording which model a run uses, finding it again, and checking that it is still the same."""

import functools
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from mcdist.config.definition import Definition, Event
from mcdist.config.references import is_file_reference, split_reference
from mcdist.config.target import Target
from mcdist.config.values import Opaque, identity, is_same, live_values
from mcdist.engine.checks.probing import call_model, note_needs
from mcdist.errors import InputError
from mcdist.methods import METHODS
from mcdist.model.calls.faults import ModelFault
from mcdist.model.code.installed import in_site_packages
from mcdist.model.code.sources import Sources, find_sources
from mcdist.model.experiment import Experiment, as_experiment, for_run
from mcdist.model.fingerprint import Fingerprint, library_versions
from mcdist.model.loading import imported_experiment, load_experiment, reference_to
from mcdist.model.objects import Objects, bound_arguments
from mcdist.model.replay import SET_ORDER, Replay
from mcdist.store.record import Record


def fingerprint(experiment: Experiment, sources: Sources, replay: Replay, store: str | None) -> Fingerprint:
    """What a store records to recognise the model: its location, its code, its replay and the library versions."""
    text = next((module.text for module in sources.modules.values()), "\n\n".join(sources.pieces.values()))
    found = references(reference_to(experiment), store)
    bound, seeded = bound_arguments(experiment), tuple(sorted(experiment.setup.seeded))
    return Fingerprint(found, text, sources.pieces, replay, library_versions(), bound, seeded)


def references(reference: str | None, store: str | None) -> tuple[str, ...]:
    """The locations to record for a model.

    A file gets a path relative to the store too, so that a folder that holds both model and store can be moved.
    """
    if reference is None:
        return ()
    if store is None or "://" in store or not is_file_reference(reference):
        return (reference,)
    try:
        relative = os.path.relpath(reference, Path(store).expanduser().absolute().parent)
    except ValueError:  # they are on different drives
        return (reference,)
    return f"./{relative.replace(os.sep, '/')}", reference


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


def stored_experiment(
    record: Record, store: str | None, objects: Objects, live: Experiment | None = None, reference: str | None = None
) -> Experiment:
    """Find the model of a stored run: at `reference`, or else at its recorded location.

    One that this process holds already, `live` or in a module of the user's, serves as long as its code is the run's.
    """
    reference = reference or (find_reference(record, store) if store else None)

    def with_bound(experiment: Experiment) -> Experiment:
        bound = record.fingerprint.bound
        if not bound or isinstance(experiment.function, functools.partial):
            return experiment
        for name, value in bound.items():
            if isinstance(value, Opaque):
                objects.restore(name, value, experiment)
        values = live_values(bound, objects.values)
        leading = [values.pop(name) for name in bound if name.isdigit()]
        return as_experiment(functools.partial(experiment, *leading, **values))

    if live is None and reference and (imported := imported_experiment(reference)):
        live = with_bound(imported)
    if live and not (reference and record.code_changes(find_sources(live).pieces)):
        return live
    if reference:
        return with_bound(load_experiment(reference))
    known = record.fingerprint.references
    reason = f"is no longer at {known[-1]}" if known else "was not defined at the top level of a file"
    raise InputError(f"The model {record.definition.name} {reason}. Give it again, with --model FILE.py:FUNC.")


def set_up_again(
    declared: Experiment, record: Record, objects: Objects, target: Target, workers: int | None = None
) -> tuple[Experiment, Sources]:
    """The stored run's own copy of a model, with the values of its parameters; and the model's source.

    How the model is called, and the facts that settings can add, are the run's unless the model declares them.
    """
    facts, stored = declared.facts, record.definition.facts
    facts = replace(
        facts,
        vectorized=facts.vectorized and stored.vectorized,
        arguments=stored.arguments,
        skip_failures=facts.skip_failures or stored.skip_failures,
        undefined=tuple(sorted({*facts.undefined, *stored.undefined})),
        unrepeatable=tuple(sorted({*facts.unrepeatable, *stored.unrepeatable})),
    )
    for name, opaque in record.opaque:
        objects.restore(name, opaque, declared)
    setup = {"objects": objects.values, "parameter_code": objects.code, "target": target, "workers": workers}
    definition = replace(record.definition, facts=facts)
    experiment = for_run(
        declared, definition, seeded=set(record.fingerprint.seeded), **setup, points=len(record.points)
    )
    note_needs(experiment, sources := find_sources(experiment))
    return experiment, sources


def bound_changes(before: Fingerprint, bound: dict[str, Any] | None) -> list[str]:
    """Describe each value that `functools.partial` binds otherwise than it did."""
    if before.bound is None or bound is None:
        return []
    changed = (name for name in before.bound | bound if identity(before.bound.get(name)) != identity(bound.get(name)))
    return [f"the bound {name} is {bound.get(name)}, and was {before.bound.get(name)}" for name in changed]


@dataclass(frozen=True)
class ModelChanges:
    """How a model differs from the one that a run used."""

    descriptions: list[str]  # one for each change; empty if it is the same model
    other_numbers: bool  # whether the replay differs; with no description, only because a library's streams do


def model_changes(record: Record, experiment: Experiment, sources: Sources) -> ModelChanges:
    """Compare a model's code and replay with those that the run recorded."""
    before, found = record.fingerprint, []
    labels = record.code_changes(sources.pieces)
    # Version 1.0 took a package from `pip install --target` for the user's own code.
    if labels and record.code_changes(find_sources(experiment, in_site_packages).pieces):
        found.append(f"the code changed in: {', '.join(labels)}")
    found = found or bound_changes(before, bound_arguments(experiment, before.bound))
    try:
        started = time.perf_counter()
        difference = call_model(experiment, before.replay.difference)
        experiment.setup.call_seconds = time.perf_counter() - started
        unexplained = difference and not found
        if unexplained and before.upgrade_explains(call_model(experiment, before.replay.repeated), library_versions()):
            return ModelChanges([], True)
    except ModelFault as fault:
        if not found:
            raise fault.at("in the probe chunk, before the run") from fault.__cause__
        difference = fault.what
    if difference:
        causes = [*before.version_changes(), "a data file or a setting that it reads may have changed", SET_ORDER]
        found.append(difference if found else f"{difference} ({'; '.join(causes)})")
    return ModelChanges(found, bool(difference))


def definition_changes(before: Definition, after: Definition) -> list[str]:
    """Describe each setting that differs between two definitions, with the methods' defaults filled in."""
    format_1 = 1 in (before.format, after.format)

    def filled(spec: Definition) -> Definition:
        method = METHODS[spec.method]
        defaults = method.defaults | (method.format_1_defaults if format_1 else {})
        return replace(spec, options=defaults | spec.options, format=1, compared_labels=())

    before, after = filled(before), filled(after)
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
    changed = (name for name in names if not is_same(record.params.get(name), params.get(name)))
    return [_change(name, params.get(name), record.params.get(name)) for name in changed]


def _change(name: str, now: Any, was: Any) -> str:
    if isinstance(now, Opaque) and str(now) == str(was):
        return f"{name} is {now}, but with other contents than it had, as after a fit in place"
    return f"{name} is {now}, and was {was}"


def _as_text(value: object) -> str:
    """A setting's value as text for a message. An event is shown by its fields."""
    parts = vars(value).values() if isinstance(value, Event) else [value]
    return " ".join(str(part) for part in parts if part is not None) or "not set"
