"""A run of fixed size as a lazy Dask graph."""

import functools
from collections.abc import Callable
from typing import Any

from mcdist.engine.block_planner import BlockPlanner
from mcdist.engine.dry_run import drive_pilots
from mcdist.engine.keeping import Keeping
from mcdist.engine.launch import Launch
from mcdist.engine.pilot_runner import PilotRunner, prepare
from mcdist.engine.track_runner import pilot_problem
from mcdist.errors import InputError
from mcdist.executors.dask.delayed import delayed_subtasks
from mcdist.executors.placement import Placement
from mcdist.executors.subtasks import block_subtask
from mcdist.methods import METHODS
from mcdist.methods.chunks import Block
from mcdist.model.shipping.serialization import SerializedModel
from mcdist.store.ledger import Ledger
from mcdist.store.track import Track

_MAX_TASKS = 1024  # for each point
_MIN_TASK_SAMPLES = 2**20


def block_graph(launch: Launch, finish: Callable[[Ledger], Any]) -> Any:
    """A `dask.delayed` that computes every block of the run, and gives `finish(ledger)`."""
    ledger = launch.ledger
    method = METHODS[name := ledger.record.definition.method]
    if method.sequential:
        raise InputError("A graph holds independent chunks only. Run chains with mc.run.")
    if method.sizes_lanes:
        raise InputError(f'A graph is fixed before it runs, and "{name}" places samples by its results. Use mc.run.')
    tracks = [point.tracks[0] for point in ledger.points]
    problems = [pilot_problem(track, ledger.record.target) for track in tracks]
    pilots = [
        PilotRunner(problem, functools.partial(prepare, problem), dict(track.pilot), {})
        for problem, track in zip(problems, tracks, strict=True)
    ]
    drive_pilots(launch, Placement(workers=0), lambda _: pilots)
    planned = []
    for track, pilot in zip(tracks, pilots, strict=True):
        track.plan, track.pilot = pilot.result, {}
        n = track.reached = track.method.round_up(pilot.result, ledger.record.target.n or 0)
        min_chunks = _MIN_TASK_SAMPLES // track.stride if track.problem.facts.vectorized else 1
        max_chunks, planner = max(min_chunks, track.split(n)[0] // _MAX_TASKS, 1), BlockPlanner(track, n, n)
        while block := planner.next_block(max_chunks):
            planned.append((track, block))
    keep = ledger.record.definition.keep
    Keeping(ledger, None).expect(tracks[0].frozen_plan.profile, ledger.record.target.n or 0, is_certain=True)
    subtasks = [
        block_subtask(track.problem, track.frozen_plan, block, kept=track.kept_in(block, keep))
        for track, block in planned
    ]
    model = SerializedModel.pack(launch.experiment, launch.sources)
    return delayed_subtasks(model, subtasks, functools.partial(_assemble, ledger, planned, finish))


def _assemble(ledger: Ledger, planned: list[tuple[Track, Block]], finish: Callable[..., Any], *summaries: Any) -> Any:
    """The graph's last task: put the blocks' summaries into the ledger, pool them, and return `finish(ledger)`."""
    for (track, block), summary in zip(planned, summaries, strict=True):
        track.add(block, summary)
        ledger.calls += summary.n * len(track.problem.variants)
    for point in ledger.points:
        point.tracks[0].advance(point.tracks[0].reached)
    ledger.status = "complete"
    return finish(ledger)
