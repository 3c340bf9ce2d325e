"""A whole run in memory: what a store holds, what the driver extends, and what results are read from."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from mcdist.config.definition import Problem
from mcdist.estimators.plan import Evidence
from mcdist.methods.chunks import Block
from mcdist.store.lease import Lease
from mcdist.store.record import Record
from mcdist.store.track import Track

Key = tuple[Any, ...]  # of an entry: see `Ledger.entries`

# A large sweep keeps no convergence history, which would multiply its blocks.
_MAX_POINTS_WITH_HISTORY = 64
UNFINISHED = ("running", "interrupted")  # the statuses of a run that a driver may still be working on
_LEASE_LOCK = threading.Lock()


@dataclass
class Point:
    """One point of a sweep, with one track for each of the record's seeds."""

    tracks: list[Track]
    failure: str | None = None
    shortfall: str | None = None  # why its target was not met

    @property
    def problem(self) -> Problem:
        """The problem at this point, under the first seed."""
        return self.tracks[0].problem

    @property
    def params(self) -> dict[str, Any]:
        return self.problem.point

    @property
    def n(self) -> int:
        """The number of samples pooled, over all tracks."""
        return sum(track.n for track in self.tracks)

    @property
    def active_track(self) -> Track:
        """The one track that refining extends. If samples are kept it is the last, so that none changes its number."""
        order = reversed(self.tracks) if self.problem.definition.keep else self.tracks
        return next((track for track in order if track.plan or track.reached), self.tracks[0])

    @property
    def kept(self) -> int:
        """The number of samples that are kept."""
        return min(sum(track.full_size for track in self.tracks), self.problem.definition.keep)

    def offset(self, track: Track) -> int:
        """The number of a track's first sample. A point's samples are numbered seed by seed."""
        return sum(earlier.full_size for earlier in self.tracks[: self.tracks.index(track)])

    def keep_limit(self, track: Track) -> int:
        """How many of a track's samples are kept, if it has that many."""
        return self.problem.definition.keep and max(self.problem.definition.keep - self.offset(track), 0)

    def evidence(self, size: int | None = None) -> list[Evidence]:
        """The pooled summaries of each track that has samples. With `size`, the active track gives only that many."""
        sizes = [size if size is not None and track is self.active_track else track.n for track in self.tracks]
        return [track.evidence(n) for track, n in zip(self.tracks, sizes, strict=True) if n]


@dataclass
class Ledger:
    """A run's record, the tracks of each of its points, its status and its lease."""

    record: Record
    status: str = "running"
    points: list[Point] = field(default_factory=list)
    failure: str | None = None  # of the cluster or the store; a model's failure belongs to its point
    damage: list[str] = field(default_factory=list)  # what reading the store found wrong
    lease: Lease | None = None  # the last driver's
    calls: int = 0  # the evaluations of the model that the last driver made
    clock_skew: float = 0.0  # how far its clock was ahead when the store was read, if that was more than a lease lasts

    def __post_init__(self) -> None:
        self.adopt(self.record)

    def update_lease(self, transition: Callable[[Lease], Lease]) -> None:
        """Apply one of the lease's transitions, from any thread. The writer stores the result at its next write."""
        with _LEASE_LOCK:
            self.lease = self.lease and transition(self.lease)

    def copy(self) -> "Ledger":
        """A ledger to extend while this one stays as it is. The summaries, which never change, are shared."""
        copied = Ledger(self.record)
        copied.restore(self.progress(), dict(self.entries()))
        return copied

    def adopt(self, record: Record) -> None:
        """Take a new record, which may add points, turn `skip_failures` on, or change `keep`."""
        if record.definition is not self.record.definition:
            for point in self.points:
                for track in point.tracks:
                    track.problem = replace(track.problem, definition=record.definition)
        self.record = record
        history = len(record.points) <= _MAX_POINTS_WITH_HISTORY
        for swept, limit in list(zip(record.points, record.chunk_limits, strict=True))[len(self.points) :]:
            problems = (Problem(record.definition, record.params | swept, seed, limit) for seed in record.seeds)
            self.points.append(Point([Track(problem, history) for problem in problems]))

    def planned_tracks(self) -> Iterator[tuple[Point, Track]]:
        """Every track that has a plan, with its point."""
        return ((point, track) for point in self.points for track in point.tracks if track.plan)

    def keep(self, count: int) -> None:
        """Keep the first `count` samples of each point from here on, or those that it has if they are more."""
        before = {track: point.keep_limit(track) for point, track in self.planned_tracks()}
        count = max(count, *(point.kept for point in self.points))
        self.adopt(replace(self.record, definition=replace(self.record.definition, keep=count)))
        for point, track in self.planned_tracks():
            if before[track] < (stop := min(point.keep_limit(track), track.full_size)):
                track.forget(before[track], stop)
        self._drop_unkept()

    def _drop_unkept(self) -> None:
        for point, track in self.planned_tracks() if self.record.definition.keep else ():
            track.drop_unkept(point.keep_limit(track))

    def entries(self) -> Iterator[tuple[Key, Any]]:
        """Every plan, pilot result, block and waiting rows, with its key. Stored format: the form of the keys.

        A key is ("block" or "rows", seed, point, lane, start, chunks, short), ("plan", seed, point) or
        ("pilot", seed, point, round, call), where the seed and the point are indices into the record's lists.
        """
        for index, point in enumerate(self.points):
            for seed, track in enumerate(point.tracks):
                if track.plan is not None:
                    yield ("plan", seed, index), track.plan
                yield from ((("pilot", seed, index, *call), result) for call, result in track.pilot.items())
                yield from ((("block", seed, index, *block), summary) for block, summary in track.blocks.items())
                yield from ((("rows", seed, index, *block), rows) for block, rows in track.rows.items())

    def progress(self) -> dict[str, Any]:
        """The state that is not in the entries, as JSON. Stored format: these keys."""

        def listed(values: Callable[[Track], Any]) -> list[list[int]]:
            return [
                [index, seed, *found]
                for index, point in enumerate(self.points)
                for seed, track in enumerate(point.tracks)
                if (found := values(track))
            ]

        optional = {
            "unkept": listed(lambda track: track.unkept),
            "allowances": listed(lambda track: track.allowance),
            "lane_chunks": listed(lambda track: track.lane_chunks_by_size.get(track.full_size)),
            "calls": self.calls,
        }
        return {key: value for key, value in optional.items() if value} | {
            "status": self.status,
            "failure": self.failure,
            "reached": [[track.full_size for track in point.tracks] for point in self.points],
            "failures": {str(index): point.failure for index, point in enumerate(self.points) if point.failure},
            "shortfalls": {str(index): point.shortfall for index, point in enumerate(self.points) if point.shortfall},
        }

    def restore(self, progress: dict[str, Any], entries: dict[Key, Any]) -> None:
        """Fill the ledger from a stored `progress` and `entries`. Samples that cannot be pooled count as damage."""
        for (kind, seed, index, *place), value in entries.items():
            if index >= len(self.points):
                continue
            track = self.points[index].tracks[seed]
            if kind == "plan":
                track.plan = value
            elif kind == "pilot":
                track.pilot[place[0], place[1]] = value
            elif kind == "rows":
                track.rows[Block(*place)] = value
            else:
                track.blocks[Block(*place)] = value
        self.status, self.failure = progress["status"], progress["failure"]
        for index, seed, *chunks in progress.get("lane_chunks", ()):
            self.points[index].tracks[seed].lane_chunks_by_size[progress["reached"][index][seed]] = tuple(chunks)
        for index, (point, reached) in enumerate(zip(self.points, progress["reached"], strict=True)):
            point.failure = progress["failures"].get(str(index))
            point.shortfall = progress["shortfalls"].get(str(index))
            for track, n in zip(point.tracks, reached, strict=True):
                track.reached = n
                track.n = track.complete(n) if track.plan else 0
        self.calls = progress.get("calls", 0)
        for index, seed, start, share in progress.get("allowances", ()):
            self.points[index].tracks[seed].allowance = start, share
        for index, seed, start, stop in progress.get("unkept", ()):
            if (track := self.points[index].tracks[seed]).plan:
                track.forget(start, stop)
        self._drop_unkept()
        if lost := sum(track.reached - track.n for point in self.points for track in point.tracks):
            self.damage.append(f"{lost:,} samples cannot be pooled until their lost blocks are recomputed")
            self.status = "running" if self.status == "running" else "interrupted"
