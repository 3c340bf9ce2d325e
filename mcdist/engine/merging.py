"""Merging runs of one experiment.

A seed fixes its random streams, so two runs with one seed hold the same samples. At each point, each seed therefore
counts once, with the longest track that any run has for it.
"""

from collections.abc import Callable
from dataclasses import replace

from mcdist.config.target import Target
from mcdist.config.values import identity
from mcdist.engine.checks.model_identity import (
    bound_changes,
    definition_changes,
    find_reference,
    parameter_changes,
    references,
)
from mcdist.engine.keeping import Keeping
from mcdist.errors import Error, InputError
from mcdist.executors.slurm import is_queued
from mcdist.model.calls.rows import Rows
from mcdist.model.fingerprint import stream_changes
from mcdist.portability import shell_word
from mcdist.store.backends.base import Backend, name_of
from mcdist.store.datasets import Dataset
from mcdist.store.lease import Lease
from mcdist.store.ledger import Ledger
from mcdist.store.reader import read_if_present, read_store, reported
from mcdist.store.samples import MAX_WAITING_VALUES, SampleReader
from mcdist.store.track import Track
from mcdist.store.writer import Writer


def merge_stores(backends: list[Backend], out: Backend | None, estimates: Callable[[Ledger], Dataset | None]) -> Ledger:
    """Pool the runs in `backends` into one ledger, and write it and its `estimates` to `out` if that is given.

    It keeps as many samples as the run that keeps fewest.
    """
    if not backends:
        raise InputError("There is nothing to merge. Give a list of stores.")
    if out is not None and read_if_present(out, is_queued) is not None:
        raise InputError(f"{out.name} already holds a run. It is untouched; give a new path for the merged one.")
    ledgers = [read_store(backend, is_queued).ledger for backend in backends]
    for backend, ledger in zip(backends, ledgers, strict=True):
        _check_mergeable(backends[0].name, ledgers[0], backend.name, ledger)
    record = replace(ledgers[0].record, seeds=tuple(sorted({seed for run in ledgers for seed in run.record.seeds})))
    keep = min(ledger.record.definition.keep for ledger in ledgers)
    record = replace(record, definition=replace(record.definition, keep=keep))
    all_points = [point for ledger in ledgers for point in ledger.points]
    limits = {identity(point.params): point.problem.chunk_limit for point in all_points}
    record = record.with_points(
        [point.params for point in all_points], lambda added: [limits.get(identity(params)) for params in added]
    )
    merged = Ledger(record, status="complete")
    points = {identity(point.params): point for point in merged.points}
    origins: dict[Track, tuple[Backend, SampleReader, int, Track]] = {}
    for backend, ledger in zip(backends, ledgers, strict=True):
        reader = SampleReader(ledger, backend)
        for index, point in enumerate(ledger.points):
            for seed, track in zip(ledger.record.seeds, point.tracks, strict=True):
                longest = points[identity(point.params)].tracks[record.seeds.index(seed)]
                if track.n > longest.n:
                    longest.take_over(track)
                    origins[longest] = backend, reader, index, track
    for point in merged.points:
        if len(used := {track.plan.method for track in point.tracks if track.plan}) > 1:
            methods = ", ".join(sorted(used))
            raise InputError(f"The runs chose different methods ({methods}). Run them with one method named.")
        if len({track.plan.profile.outputs for track in point.tracks if track.plan}) > 1:
            raise InputError(
                "The runs found other outputs, or other labels of a text output. Return numbers under fixed names."
            )
        if len({track.plan.profile.centres.tobytes() for track in point.tracks if track.plan}) > 1:
            raise InputError(
                "The runs centred their derived statistics on other values, as an unrepeatable output makes them do, "
                "so those cannot be pooled. Refine one run instead."
            )
    found = (find_reference(run.record, backend.name) for backend, run in zip(backends, ledgers, strict=True))
    places = references(next(filter(None, found), None), name_of(out)) or record.fingerprint.references[-1:]
    sizes = [point.n for point in merged.points]
    target = Target(n=min(filter(None, sizes), default=1), level=record.target.level, interval=record.target.interval)
    history = tuple(entry for ledger in ledgers for entry in ledger.record.history)
    record = replace(record, fingerprint=replace(record.fingerprint, references=places), target=target, history=history)
    duplicates = sum(point.n for ledger in ledgers for point in ledger.points) - sum(sizes)
    merged.record = record.with_history("merge", stores=[backend.name for backend in backends], duplicates=duplicates)
    merged.status = "complete" if all(sizes) else "interrupted"
    if keep and origins:
        Keeping(Ledger(merged.record), out).expect(next(iter(origins)).frozen_plan.profile, min(sizes), is_certain=True)
    writer = None if out is None else Writer(out, merged, None, Lease.new())
    try:
        _copy_samples(merged, origins, writer.write_samples if writer else lambda: None)
    except (Error, KeyboardInterrupt):
        if writer:
            writer.discard()
        raise
    if writer:
        writer.close(estimates=lambda: estimates(merged))
    return merged


def _copy_samples(
    merged: Ledger, origins: dict[Track, tuple[Backend, SampleReader, int, Track]], write: Callable[[], None]
) -> None:
    """Give each track the kept samples of its origin, and call `write` whenever many are waiting."""
    waiting = 0
    for point, track in merged.planned_tracks():
        (backend, reader, index, origin), limit = origins[track], point.keep_limit(track)
        track.drop_unkept(limit)
        with reported(backend, "read"):
            for block, arrays in reader.blocks(index, origin, MAX_WAITING_VALUES // 2, limit):
                track.rows[block] = rows = Rows.of(arrays)
                if (waiting := waiting + rows.size) >= MAX_WAITING_VALUES:
                    write()
                    waiting = 0


def _check_mergeable(first_name: str, first: Ledger, name: str, other: Ledger) -> None:
    """Raise InputError if `other` is damaged, or is not the same experiment as `first`."""
    if other.damage:
        raise InputError(f"{name} is damaged: {other.damage[0]}. Mend it first with: mcdist resume {shell_word(name)}")
    ours, theirs = first.record, other.record
    changes = definition_changes(*(replace(run.definition, chunk_size=None, keep=0) for run in (ours, theirs)))
    changes += parameter_changes(ours, theirs.params, theirs.points)
    if labels := ours.code_changes(theirs.fingerprint.pieces):
        changes.append(f"the code differs in: {', '.join(labels)}")
    else:
        changes += bound_changes(ours.fingerprint, theirs.fingerprint.bound)
    replay, versions = theirs.fingerprint.replay, theirs.fingerprint.versions
    difference = ours.fingerprint.replay.compared_with(replay)
    if difference and not ours.fingerprint.upgrade_explains(replay, versions):
        upgrade = stream_changes([ours.fingerprint.versions, versions])
        changes.append(difference + (upgrade and f" (they ran under {upgrade})"))
    if changes:
        reasons = "; ".join(changes)
        raise InputError(f"{name} is not the same experiment as {first_name}: {reasons}. Nothing was merged.")
