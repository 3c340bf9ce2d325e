"""The verbs. Each parses its arguments once, hands them to the engine, and wraps the result."""

import functools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from mcdist.engine import launch, scouting, verifying
from mcdist.engine.cluster import Placement
from mcdist.engine.detached.order import Submission
from mcdist.engine.graph import block_graph
from mcdist.engine.identity import find_reference, stored_experiment
from mcdist.engine.merging import merge_stores
from mcdist.engine.verifying import Verification
from mcdist.errors import Error, InputError, did_you_mean
from mcdist.model.jobfile import QUESTION_KEYS, TARGET_KEYS, with_job
from mcdist.model.points import Parameters
from mcdist.model.request import experiment_from, parse_request
from mcdist.model.target import Target
from mcdist.results.display import Display
from mcdist.results.forecasts import Comparison, Projection, Survey, ignored_settings
from mcdist.results.run import Run, mixed_versions
from mcdist.store.backend import name_of, open_backend
from mcdist.store.reader import read_if_present, read_store

Place = str | os.PathLike[str]
Model = Callable[..., Any] | Place
Threshold = float | Sequence[float] | Mapping[str, Any]

_NOT_COMPARED = ("method", "options", "store")


def run(
    model: Model,
    store: Place | None = None,
    *,
    n: float | str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_n: float | str | None = None,
    max_time: float | str | None = None,
    seed: int | str | None = None,
    params: Mapping[str, Any] | None = None,
    sweep: Any = None,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    exceeds: Threshold | None = None,
    below: Threshold | None = None,
    quantiles: float | Sequence[float] | None = None,
    histogram: bool | None = None,
    baseline: Mapping[str, Any] | None = None,
    independent: bool | None = None,
    level: float | None = None,
    interval: str | None = None,
    outputs: str | Sequence[str] | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    cluster: Place | None = None,
    allow_changes: bool | None = None,
    overwrite: bool | None = None,
    progress: bool = True,
) -> Run:
    """Run `model`, a function, "FILE.py:FUNC" or a job file, to `n` samples a point or to a tolerance.

    With a `store`, the run survives a crash, and the same call continues it; `overwrite=True` starts afresh in
    its place instead. docs/reference.md describes every argument.
    """
    settings = with_job(locals())
    with (placement := Placement.of(settings)).warming():
        ready = _started(settings)
        is_new = ready.overwrites or not ready.snapshot
        return drive(ready, placement, progress, announce_seed="seed" not in settings and is_new)


def resume(
    store: Place,
    *,
    max_n: float | str | None = None,
    max_time: float | str | None = None,
    model: Model | None = None,
    workers: int | None = None,
    client: Any = None,
    cluster: Place | None = None,
    allow_changes: bool = False,
    progress: bool = True,
) -> Run:
    """Continue a stored run to the target that it already has, recomputing anything that was damaged."""
    return _extend("resume", with_job(locals()))


def refine(
    store: Place,
    *,
    n: float | str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_n: float | str | None = None,
    max_time: float | str | None = None,
    sweep: Any = None,
    level: float | None = None,
    interval: str | None = None,
    outputs: str | Sequence[str] | None = None,
    model: Model | None = None,
    workers: int | None = None,
    client: Any = None,
    cluster: Place | None = None,
    allow_changes: bool = False,
    progress: bool = True,
) -> Run:
    """Take a stored run to a new target, or add the points of `sweep`. A run never shrinks."""
    settings = with_job(locals())
    if not settings.keys() & {*TARGET_KEYS, "sweep"}:
        raise InputError("Say what to refine to: a larger -n, an --rtol or --atol, or more points with --sweep.")
    return _extend("refine", settings)


def submit(
    model: Model,
    store: Place | None = None,
    *,
    log: Place | None = None,
    manifest: Place | None = None,
    **settings: Any,
) -> Submission:
    """Check a job, and start its driver detached: in the background, or as a batch job if `cluster` is SLURM.

    Takes `run`'s arguments. Given a store in place of the model, it resumes that, or refines it to a new target.
    For a Kubernetes `cluster` it starts nothing, and writes the `manifest` of a DaskJob.
    """
    from mcdist.engine.detached import kubernetes, submitting

    continues = store is None and _names_a_store(model)
    settings = _settings("submit", model, settings | {"store": store}, "allow_changes", "overwrite") | {"log": log}
    if continues:
        if settings.get("overwrite"):
            raise InputError("overwrite starts a new run, so it needs the model: submit FILE.py:FUNC --store STORE.")
        for name in sorted(settings.keys() & set(QUESTION_KEYS) - {"sweep"}):
            raise InputError(f"A stored run keeps its {name}. Leave that out, or submit the model with a new store.")
        settings["store"] = settings.pop("model")
    if "store" not in settings:
        raise InputError("A submitted run is read from its store, so it needs one. Give --store PATH.")
    action = "refine" if settings.keys() & {*TARGET_KEYS, "sweep"} - {"max_n", "max_time"} else "resume"
    if (cluster := kubernetes.read_kubernetes_file(settings.get("cluster"))) is None:
        if manifest is not None:
            raise InputError('A manifest is for Kubernetes. Give a --cluster file with kind = "kubernetes".')
        placement = submitting.placement_of(settings)
        ready = _extended(action, settings) if continues else _started(settings)
        return submitting.submit(_tried(ready), placement, settings)
    if settings.keys() & {"workers", "client"} or log is not None:
        raise InputError(
            "On Kubernetes the cluster file gives the workers, and the pod keeps the log. Leave those out."
        )
    if settings.get("overwrite"):
        raise InputError("A pod may be restarted, and would overwrite its own run each time. Give another store.")
    # The pod makes the store, which this machine may be unable to reach.
    place = kubernetes.checked_store(settings["store"], cluster)
    ready = _extended(action, settings) if continues else _started(settings | {"store": None})
    return kubernetes.write_manifest(_tried(ready), place, cluster, settings, manifest)


def cancel(store: Place) -> Run:
    """Stop the driver of a stored run, wherever it is, and wait until it has saved. The run can be resumed."""
    from mcdist.engine.detached import cancelling

    cancelling.cancel(open_backend(store))
    return load(store)


def load(store: Place) -> Run:
    """Read a stored run, finished or live. Its model is neither needed nor run."""
    backend = open_backend(store)
    return Run(read_store(backend).ledger, backend.name)


def merge(stores: Iterable[Place], out: Place | None = None) -> Run:
    """Pool runs of one experiment into a new one. Samples that two of them share count once."""
    if isinstance(stores, str | os.PathLike):
        raise InputError(f"merge takes a list of stores, not the single path {stores}.")
    backend = None if out is None else open_backend(out)
    return Run(merge_stores([open_backend(store) for store in stores], backend), name_of(backend))


def verify(
    store: Place, *, chunk: int | None = None, point: int = 0, lane: int = 0, model: Model | None = None
) -> Verification:
    """Check a store's checksums, and recompute some blocks, or one `chunk`, in this process."""
    backend = open_backend(store)
    ledger, name = read_store(backend).ledger, backend.name
    blocks = verifying.check_checksums(ledger, name)
    if model is None and chunk is None and find_reference(ledger.record, name) is None:
        return Verification(
            blocks, 0, True, "None was recomputed, since the model was not found. Give it with --model."
        )
    experiment = stored_experiment(ledger.record, name) if model is None else experiment_from(model)
    if chunk is None:
        return verifying.recompute_some(experiment, ledger, name)
    return verifying.recompute_chunk(experiment, ledger, name, (point, lane, chunk))


def compare(model: Model, *rivals: Model, **settings: Any) -> Comparison:
    """Pilot every method that applies to `model`, and to any rival models of the same quantity.

    Takes `run`'s arguments for one point. Times are projected to its target, or else to rtol=0.001.
    `method`, `options` and `store` have no effect here, and a warning says so.
    """
    if unused := [name for name in _NOT_COMPARED if settings.get(name)]:
        warnings.warn(ignored_settings(unused), stacklevel=2)
    settings = _settings("compare", model, settings)
    target = _target(Target(rtol=1e-3), settings)
    surveys, placement = [], Placement.of(settings)
    for each in [settings["model"], *(rivals or settings.get("rivals", ()))]:
        request = parse_request(settings | {"model": each, "method": "auto", "options": {}})
        if len(request.points) > 1:
            raise InputError("compare works at one point. Fix the swept parameters with -p NAME=VALUE.")
        ready = launch.start(request, target)
        settings["seed"] = ready.ledger.record.seeds[0]
        candidates, best, workers = scouting.survey(ready, placement)
        surveys.append(Survey(request.definition.name, candidates, best))
    ignored = [name for name in _NOT_COMPARED if settings.get(name)]  # a job file's too
    return Comparison(surveys, target, settings["seed"], workers, ignored)


def project(model: Model, **settings: Any) -> Projection:
    """What `run` with the same arguments would take, from a pilot. Nothing is stored."""
    settings = _settings("project", model, settings)
    request, target = parse_request(settings), _target(Target(), settings)
    pilots, workers = scouting.project(launch.start(request, target), Placement.of(settings))
    return Projection(pilots, len(request.points), target, workers)


def graph(model: Model, *, n: float | str, **settings: Any) -> Any:
    """`run` to a fixed `n` as a `dask.delayed` whose value is the `Run`. Only the probe and pilots run now."""
    settings = _settings("graph", model, settings | {"n": n})
    if settings.keys() & {"rtol", "atol", "max_n", "max_time", "workers", "client", "cluster", "store"}:
        raise InputError("A graph has a fixed n, and no store or cluster of its own. For those, use mc.run.")
    ready = launch.start(parse_request(settings), _target(Target(), settings))
    return block_graph(ready, functools.partial(Run, store=None))


def _settings(verb: str, model: Model, given: dict[str, Any], *more: str) -> dict[str, Any]:
    known = {*TARGET_KEYS, *QUESTION_KEYS, "store", "workers", "client", "cluster", "progress", *more}
    for name in given.keys() - known:
        raise InputError(f'{verb} has no argument "{name}". {did_you_mean(name, TARGET_KEYS + QUESTION_KEYS)}')
    return with_job(given | {"model": model})


def _target(before: Target, settings: Mapping[str, Any]) -> Target:
    return before.updated(**{key: settings.get(key) for key in TARGET_KEYS})


def _started(settings: dict[str, Any]) -> launch.Launch:
    target, request = _target(Target(), settings), parse_request(settings)
    backend = None if settings.get("store") is None else open_backend(settings["store"])
    snapshot = backend and read_if_present(backend)
    if not isinstance(overwrite := settings.get("overwrite", False), bool):
        raise InputError(f"overwrite is True or False, not {overwrite!r}.")
    if backend and snapshot and overwrite:
        return launch.overwrite(request, target, backend, snapshot)
    if backend and snapshot:
        return launch.repeat(request, target, backend, snapshot, settings.get("allow_changes", False))
    return launch.start(request, target, backend)


def _names_a_store(model: Model) -> bool:
    if not isinstance(model, str | os.PathLike):
        return False
    text = os.path.expanduser(model)
    return "://" in text or os.path.isdir(text) or not (":" in text or text.lower().endswith((".py", ".toml")))


def _tried(ready: launch.Launch) -> launch.Launch:
    if trial := ready.trial():
        drive(trial, Placement.of({"workers": 0}), progress=False)
    return ready


def _extend(action: str, settings: dict[str, Any]) -> Run:
    placement = Placement.of(settings)
    return drive(_extended(action, settings), placement, settings["progress"])


def _extended(action: str, settings: dict[str, Any]) -> launch.Launch:
    if isinstance(settings["store"], Run):
        if settings["store"].store is None:
            raise InputError("This run is in memory only. To refine a run later, start it with store=PATH.")
        settings["store"] = settings["store"].store
    backend = open_backend(settings["store"])
    snapshot = read_store(backend)
    record = snapshot.ledger.record
    target = _target(record.target, settings)
    experiment = experiment_from(settings["model"]) if "model" in settings else stored_experiment(record, backend.name)
    points = (
        Parameters(experiment).added(settings["sweep"], record.params, record.points) if "sweep" in settings else []
    )
    extension = launch.Extension(action, target, points, settings.get("allow_changes", False))
    return launch.extend(experiment, backend, snapshot, extension)


def drive(ready: launch.Launch, placement: Placement, progress: bool, announce_seed: bool = False) -> Run:
    """What every verb that computes ends with, and a submitted driver too."""
    record, store = ready.ledger.record, name_of(ready.backend)
    try:
        with Display(record.definition.name, progress) as display:
            if announce_seed:
                display.notice(f"No seed was given, so this run drew its own: {record.seeds[0]}")
            if ready.ledger.damage:
                display.alert(f"Mending {store}: {'; '.join(ready.ledger.damage)}.")
            if upgrade := record.history and record.history[-1].get("version_changes"):
                display.alert(mixed_versions(upgrade))
            ready.drive(placement, display)
    except Error as error:
        error.run = Run(ready.ledger, store)
        raise
    return Run(ready.ledger, store)
