"""The commands that reproduce a run, bit for bit."""

import datetime
import json
import math
import re
import shlex
from dataclasses import replace
from typing import Any

from mcdist.config.limits import MAX_N
from mcdist.config.sweep import EVENT_SIDES, Points
from mcdist.config.values import without_labels
from mcdist.estimators.plan import PROVISIONAL
from mcdist.results.text import printable
from mcdist.stats.estimate import jsonable
from mcdist.store.ledger import Ledger
from mcdist.store.record import Record
from mcdist.store.track import Track

_MAX_LISTED = 200  # bounds both the points in one command and the number of commands


def reproduction(ledger: Ledger) -> str:
    """The shell commands that reproduce a run.

    There is one run for each seed, size and chunk size that the points have, and a merge if that makes several.
    """
    record = ledger.record
    merged = any(entry["action"] == "merge" for entry in record.history)
    groups: dict[tuple[int, int, int | None], Points] = {}
    for swept, point in zip(record.points, ledger.points, strict=True):
        for seed, track in zip(record.seeds, point.tracks, strict=True):
            if track.n:
                groups.setdefault((seed, track.n, _chunk_size(track, merged)), []).append(swept)
    runs = [(seed, {"n": n}, size, points) for (seed, n, size), points in groups.items()]
    targets = {entry["target"] for entry in record.history}
    # These pilots depend on the target or the budget, so the same n alone would give other samples.
    is_sized = record.target.max_calls or any(PROVISIONAL in t.frozen_plan.data for _, t in ledger.planned_tracks())
    is_direct = not merged and len(targets) == 1 and not record.target.max_time
    if not runs or (is_direct and (len(runs) > 1 or is_sized)):
        # Each point stopped by itself at the one target, as it will again.
        stop = {key: getattr(record.target, key) for key in ("n", "rtol", "atol", "max_n", "max_calls")}
        stop["outputs"] = ",".join(record.target.outputs)
        runs = [(record.seeds[0], stop, record.definition.chunk_size, list(record.points))]
    if len(runs) > 1:
        runs = [
            (seed, stop, size, part)
            for seed, stop, size, points in runs
            for part in _grids(list(map(without_labels, points)))
        ]
    stores = [f"part-{i}.zarr" for i in range(1, len(runs) + 1)] if len(runs) > 1 else ["again.zarr"]
    lines = [_run_command(record, store, *run) for store, run in zip(stores[:_MAX_LISTED], runs, strict=False)]
    if len(runs) > _MAX_LISTED:
        lines.append(f"# ... and so on, for the {len(runs) - _MAX_LISTED:,} others in: mcdist show STORE --csv")
    elif len(runs) > 1:
        lines.append(shlex.join(["mcdist", "merge", *stores, "-o", "again.zarr"]))
    elif not _is_grid(runs[0][-1]):
        lines.append("# points.csv holds the parameter columns of: mcdist show STORE --csv")
    if record.definition.facts.kind == "chain" and record.definition.format == 1:
        lines.append("# These chains had the warm-up of mcdist 1.0. A later version gives other draws of the same law.")
    if objects := dict.fromkeys([*(name for name, _ in record.opaque), *(record.fingerprint.bound or ())]):
        lines.append(f"# The command line cannot give {printable(', '.join(objects))}: make the same call from Python.")
    return "\n".join(lines)


def _grids(points: Points) -> list[Points]:
    """Split points into groups that `--sweep` flags can express: all together if they form a grid, and else singly."""
    return [points] if _is_grid(points) else [[point] for point in points]


def _chunk_size(track: Track, merged: bool) -> int | None:
    """The `chunk_size` that reproduces a track, which may differ from the run's own setting."""
    plan, given = track.frozen_plan, track.problem.definition.chunk_size
    # In format 1, the first point's limit on memory served every point.
    inherited = plan.profile.format == 1 and plan.profile.chunk_size == track.problem.chunk_limit
    if not (merged or inherited):
        return given
    if track.method.sequential:
        return plan.chunk_size
    if track.method.rare_events and not track.problem.facts.vectorized:
        return given  # the method has a chunk of its own for replications
    return min(plan.chunk_size, plan.profile.chunk_size)


def _run_command(record: Record, store: str, seed: int, stop: dict[str, Any], size: int | None, points: Points) -> str:
    """One `mcdist run` command. `stop` holds its target, and `size` is its chunk size."""
    model = (record.fingerprint.references or [f"FILE.py:{record.definition.name}"])[0]
    model = re.split(r"[/\\]", model)[-1]
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in stop.items() if value]
    own = replace(record, definition=replace(record.definition, chunk_size=size))
    flags += _question_flags(own, points)
    return shlex.join(["mcdist", "run", model, "--store", store, f"--seed={seed}", *flags])


def _question_flags(record: Record, points: Points) -> list[str]:
    """The flags that say what to estimate, and how, at these points."""
    definition, event = record.definition, record.definition.event
    words = []
    for flag, values in (("param", record.fixed), ("option", definition.options), ("baseline", definition.baseline)):
        words += [f"--{flag}={name}={_as_text(value)}" for name, value in (values or {}).items()]
    words += [f"--derived={name}={formula}" for name, formula in definition.derived.items()]
    axes = {name: ",".join(values) for name, values in _axes(points).items()}
    named_event = event is not None and event.output is not None
    if not _is_grid(points):
        words.append("--sweep=points.csv")
    else:
        swept = [name for name in axes if not (named_event and name in EVENT_SIDES)]
        words += [f"--sweep={name}={axes[name]}" for name in swept]
    if event is not None and (event.threshold is not None or named_event):
        threshold = axes[event.side] + "," if event.threshold is None else repr(event.threshold)
        words.append(f"--{event.side}={event.output + '=' if event.output else ''}{threshold}")
    settings = {
        "method": definition.method,
        "quantiles": ",".join(map(repr, definition.quantiles)),
        "chunk-size": definition.chunk_size,
        "level": record.target.level != 0.95 and record.target.level,
        "interval": record.target.interval != "auto" and record.target.interval,
        "generator": definition.generator != "sfc64" and definition.generator,
        "keep": "all" if definition.keep == MAX_N else definition.keep,
        "timeout": record.target.timeout,
        "undefined": ",".join(definition.facts.undefined),
        "unrepeatable": ",".join(definition.facts.unrepeatable),
    }
    words += ["--skip-failures"] * definition.facts.skip_failures
    words += [f"--{name}={value}" for name, value in settings.items() if value]
    return words + [f"--{name}" for name in ("histogram", "independent") if getattr(definition, name)]


def _axes(points: Points) -> dict[str, list[str]]:
    names = dict.fromkeys(name for point in points for name in point)
    return {name: list(dict.fromkeys(_as_text(point[name]) for point in points if name in point)) for name in names}


def _is_grid(points: Points) -> bool:
    """Whether the points form a full grid that is small enough to list in a command."""
    axes = _axes(points)
    complete = all(len(without_labels(point)) == len(axes) for point in points)
    return complete and math.prod(map(len, axes.values())) == len(points) <= _MAX_LISTED


def _as_text(value: Any) -> str:
    if isinstance(value, str | datetime.date):
        return str(value)
    return repr(value) if isinstance(value, float) else json.dumps(jsonable(value))
