"""Checking a store: its checksums, and that the model still gives the blocks that it holds."""

import contextlib
import random
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mcdist.config.quantities import whole
from mcdist.config.values import describe
from mcdist.engine.checks.model_identity import model_changes
from mcdist.errors import Error, InputError, StoreError
from mcdist.estimators.extremes import EXTREMES
from mcdist.estimators.tallies import FAILURES
from mcdist.executors.isolation.host import run_subtask
from mcdist.executors.subtasks import block_subtask
from mcdist.methods.chunks import Block
from mcdist.model.code.sources import Sources
from mcdist.model.experiment import Experiment
from mcdist.model.fingerprint import library_versions
from mcdist.portability import shell_word
from mcdist.stats.codec import encode
from mcdist.stats.summary import Summary
from mcdist.store.backends.base import Backend
from mcdist.store.datasets import ESTIMATES, stored_checksum
from mcdist.store.ledger import Ledger, Point
from mcdist.store.reader import Snapshot, reported
from mcdist.store.samples import LOST_SAMPLES, SampleReader
from mcdist.store.track import Track

_MAX_SECONDS = 2.0
_MAX_BLOCKS = 16


@dataclass(frozen=True)
class Verification:
    """What `verify` checked. It raises an error, rather than return this, if anything is wrong.

    Attributes
    ----------
    blocks : int
        The number of stored blocks, whose checksums all hold.
    recomputed : int
        How many of them were computed again, and agree.
    bit_identical : bool
        False if some agree only to rounding, as on another type of CPU, or could not be compared.
    note : str
        Anything more, such as why nothing was recomputed.

    Examples
    --------
    >>> import tempfile
    >>> import mcdist as mc
    >>> def uniform(rng, n):
    ...     return rng.random(n)
    >>> run = mc.run(uniform, tempfile.mkdtemp(), n=1000, seed=1, workers=0)
    >>> print(mc.verify(run.store, model=uniform))
    The checksums of the one block hold. Recomputed 1: they agree bit for bit.
    """

    blocks: int
    recomputed: int
    bit_identical: bool
    note: str = ""
    _all_compared: bool = field(default=True, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Give it as strict JSON values, with None for NaN and the infinities.

        Returns
        -------
        dict
            The attributes.

        Examples
        --------
        >>> import tempfile
        >>> import mcdist as mc
        >>> def uniform(rng, n):
        ...     return rng.random(n)
        >>> run = mc.run(uniform, tempfile.mkdtemp(), n=1000, seed=1, workers=0)
        >>> mc.verify(run.store, model=uniform).to_dict()["recomputed"]
        1
        """
        return {key: value for key, value in asdict(self).items() if key != "_all_compared"}

    def __str__(self) -> str:
        agreement = "bit for bit" if self.bit_identical else "to rounding (another CPU or library build)"
        compared = self.recomputed and self._all_compared
        which = "the one block" if self.blocks == 1 else f"all {self.blocks} blocks"
        again = f" Recomputed {self.recomputed}: they agree {agreement}." if compared else ""
        return f"The checksums of {which} hold.{again} {self.note}".rstrip()


def check_groups(snapshot: Snapshot, backend: Backend) -> None:
    """Read every kept sample and the stored estimates, which loading leaves unread, and note any damage."""
    ledger = snapshot.ledger
    with reported(backend, "read"):
        if snapshot.estimates_checksum not in (None, stored_checksum(backend, ESTIMATES)):
            ledger.damage.append(f'its group "{ESTIMATES}" has changed')
        if SampleReader(ledger, backend).lost(reads_all=True):
            ledger.damage.append(LOST_SAMPLES)


def check_checksums(ledger: Ledger, store: str) -> int:
    """Raise StoreError if reading the store found damage. Returns the number of blocks."""
    if ledger.damage:
        advice = f"To recompute what is lost: mcdist resume {shell_word(store)}"
        raise StoreError(f"{store} is damaged: {'; '.join(ledger.damage)}. {advice}")
    return sum(len(track.blocks) for point in ledger.points for track in point.tracks)


def recompute_some(experiment: Experiment, sources: Sources, ledger: Ledger, store: str) -> Verification:
    """Recompute a random choice of stored blocks, about two seconds' worth, and compare them with the store's."""
    count = check_checksums(ledger, store)
    record = ledger.record
    if changes := model_changes(record, experiment, sources).descriptions:
        if record.stream_changes(library_versions()) and not record.code_changes(sources.pieces):
            return Verification(count, 0, False, f"{_version_note(ledger)} A data file may also have changed.")
        raise InputError(
            f"The checksums of {store} hold, but the model has changed since: {'; '.join(changes)}. "
            "To compare samples, restore it, or give the original with --model FILE.py:FUNC."
        )
    if names := ", ".join(f'"{name}"' for name in record.definition.facts.unrepeatable):
        return Verification(count, 0, False, f"None was recomputed, since the seed does not fix {names}.")
    tracks = [track for point in ledger.points for track in point.tracks]
    stored = [(track, block) for track in tracks for block in track.blocks]
    random.Random().shuffle(stored)
    chosen: list[tuple[Track, Block]] = []
    seconds = 0.0
    for track, block in stored:
        if seconds + track.blocks[block].seconds <= _MAX_SECONDS and len(chosen) < _MAX_BLOCKS:
            chosen.append((track, block))
            seconds += track.blocks[block].seconds
    chosen = chosen or sorted(stored, key=lambda pair: pair[0].blocks[pair[1]].seconds)[:1]
    found = [_compare(track, block, _compute(experiment, track, block), ledger, store) for track, block in chosen]
    note = _version_note(ledger) if None in found else ""
    return Verification(count, len(found) - found.count(None), all(found), note, None not in found)


def gives_other_blocks(experiment: Experiment, ledger: Ledger) -> bool:
    """Whether a changed model gives other values for the run's first blocks.

    The replay alone is a weak test of that, since it covers few samples, of one point.
    """
    if ledger.record.stream_changes(library_versions()) or experiment.facts.unrepeatable:
        return False  # either could explain any difference
    seconds = 0.0
    for point in ledger.points[:: -(-len(ledger.points) // _MAX_BLOCKS)]:
        track = point.active_track
        for block in sorted(track.blocks, key=lambda block: block.start)[: max(1, _MAX_BLOCKS // len(ledger.points))]:
            if seconds + track.blocks[block].seconds <= _MAX_SECONDS:
                seconds += track.blocks[block].seconds
                with contextlib.suppress(Error):  # the run itself reports a model that fails
                    if _agreement(track.blocks[block], _compute(experiment, track, block)) is None:
                        return True
    return False


def recompute_chunk(experiment: Experiment, ledger: Ledger, store: str, place: tuple[int, int, int]) -> Verification:
    """Run the chunk at (point, lane, chunk) in this process, where a debugger can reach it."""
    count = check_checksums(ledger, store)
    point = ledger.points[whole("point", place[0], 0, len(ledger.points) - 1)]
    track = point.active_track
    if track.plan is None:
        raise InputError(f"The run has no plan for this point yet. Continue it with: mcdist resume {shell_word(store)}")
    lane, chunk = whole("lane", place[1], 0, track.plan.lanes - 1), whole("chunk", place[2], 0, 2**63)
    block, start = block_of_chunk(ledger, point, track, lane, chunk), chunk
    while track.method.sequential and start and track.ending_at(lane, start) is None:
        start -= 1
    for earlier in range(start, chunk):  # a chain reaches the chunk from its last stored state
        track.blocks[Block(lane, earlier, 1)] = _compute(experiment, track, Block(lane, earlier, 1))
    summary = _compute(experiment, track, block)
    if experiment.facts.unrepeatable:
        track.blocks.pop(block, None)
    exact = block not in track.blocks or _compare(track, block, summary, ledger, store)
    where = describe(point.params)
    note = f"Chunk {chunk}{where and f' at {where}'} ran without error, with {summary.n:,} samples."
    if exact is None:
        return Verification(count, 0, False, f"{note} {_version_note(ledger)}")
    return Verification(count, int(block in track.blocks), exact, note)


def block_of_chunk(ledger: Ledger, point: Point, track: Track, lane: int, chunk: int, is_pooled: bool = False) -> Block:
    """One chunk as a block. It is short where the run ends in it: at its size if `is_pooled`, or else at its target."""
    target, reached = ledger.record.target, track.full_size
    limits = [n - point.n + track.n for n in (target.n, target.max_n) if n and not is_pooled]
    sizes = [reached, *(track.method.round_up(track.frozen_plan, n) for n in limits)]
    short = next((short for chunks, short in map(track.split, reversed(sizes)) if chunks == chunk), 0)
    return Block(lane, chunk, 1, short if track.split(reached)[0] <= chunk else 0)


def _compute(experiment: Experiment, track: Track, block: Block) -> Summary:
    previous = track.ending_at(block.lane, block.start) if track.method.sequential else None
    return run_subtask(experiment, block_subtask(track.problem, track.frozen_plan, block, previous))


def _agreement(stored: Summary, fresh: Summary) -> bool | None:
    """Compare two summaries: True if they agree bit for bit, False if only to rounding, and None if they differ."""
    # Version 1.0 kept no failures or extremes. On another CPU, a last bit could change a sample's rank.
    parts = (
        {name: block.parts[name] for name in sorted(block.parts.keys() - {FAILURES, EXTREMES})}
        for block in (stored, fresh)
    )
    ours, theirs = (encode(kept)[1] for kept in parts)
    if np.array_equal(ours, theirs, equal_nan=True):
        return True
    close = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-6, atol=1e-9, equal_nan=True)
    return False if close else None


def _compare(track: Track, block: Block, fresh: Summary, ledger: Ledger, store: str) -> bool | None:
    """The `_agreement` of a stored block with `fresh`. A difference raises, unless library versions can explain it."""
    exact = _agreement(track.blocks[block], fresh)
    if exact is not None or ledger.record.stream_changes(library_versions()):
        return exact
    cause = (
        "The model was changed during the run, with --allow-changes."
        if any("allowed_changes" in entry for entry in ledger.record.history)
        else "It may depend on something besides rng and its parameters, or a worker had other data."
    )
    which = f"chunks {block.start} to {block.start + block.chunks - 1}" if block.chunks > 1 else f"chunk {block.start}"
    raise StoreError(
        f"The samples of {which} of {store} are not what the model gives now. "
        f"{cause} Run it afresh, with --overwrite or in a new store."
    )


def _version_note(ledger: Ledger) -> str:
    """The note for samples that differ because the library versions do."""
    return (
        "Some samples come out differently here, as is to be expected between "
        f"{ledger.record.stream_changes(library_versions())}, whose random streams may differ. That leaves the "
        "estimates valid. To compare bits, verify under the versions in the run's history."
    )
