"""What the verbs share: from their settings to a launch, and from a launch to a `Run` or an error fit to show."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from mcdist import invocation
from mcdist.config.definition import Definition
from mcdist.config.job_file import with_job
from mcdist.config.settings import TARGET_KEYS, setting_names
from mcdist.config.sweep import Parameters
from mcdist.config.target import Target
from mcdist.config.values import is_same
from mcdist.engine import launch
from mcdist.engine.checks import model_identity, probing
from mcdist.errors import Error, InputError, ModelError, did_you_mean
from mcdist.executors.placement import Placement
from mcdist.executors.slurm import is_queued
from mcdist.invocation import worded
from mcdist.methods import method_named
from mcdist.model.calls.monitor import current_monitor
from mcdist.model.code.digests import digest
from mcdist.model.experiment import Experiment, for_run
from mcdist.model.loading import stop_while_importing
from mcdist.model.objects import Objects
from mcdist.model.request import Request, experiment_from, parse_requests
from mcdist.results.export import estimates_dataset
from mcdist.results.progress_display import Display, announcing
from mcdist.results.run import Run, continuation_of, view_of
from mcdist.results.sample import Sample, locate, reasons_to_differ, recompute
from mcdist.results.view import mixed_versions
from mcdist.store.backends.base import name_of
from mcdist.store.backends.locations import open_backend
from mcdist.store.datasets import Dataset
from mcdist.store.lease import LEASE_SECONDS
from mcdist.store.ledger import Ledger
from mcdist.store.reader import Snapshot, read_if_present, read_store
from mcdist.store.record import Record

Verb = TypeVar("Verb", bound=Callable[..., Any])
_MAX_STORED_ESTIMATES = 256  # each takes five Zarr arrays
_PLACE_KEYS = setting_names("place")
_SHARED_KEYS = (*setting_names("budget"), *_PLACE_KEYS, "model", "params", "allow_changes", "progress")
_EXTENSION_KEYS = {"resume": _SHARED_KEYS, "refine": (*_SHARED_KEYS, *TARGET_KEYS, "sweep")}


def public(verb: Verb) -> Verb:
    """Count a verb's calls of the model from 0, and raise its errors in the caller's words, without our frames."""

    @functools.wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            with current_monitor().counting_afresh():
                return verb(*args, **kwargs)
        except Error as error:
            shown, cause = _presentable(error)
        except KeyboardInterrupt as interrupt:
            shown, cause = interrupt.with_traceback(None), None
        raise shown from cause

    return call  # type: ignore[return-value]


def _presentable(error: Error) -> tuple[BaseException, BaseException | None]:
    """The error as one of the public classes; and the model's own exception, if one caused it."""
    kind = next(base for base in type(error).__mro__ if base.__module__ == Error.__module__)
    shown, cause = kind(worded(str(error))), error.__cause__
    shown.run, shown.exit_code = error.run, error.exit_code
    while isinstance(cause, Error):
        cause = cause.__cause__
    while (
        cause
        and cause.__traceback__
        and cause.__traceback__.tb_frame.f_globals.get("__name__", "").startswith("mcdist.")
    ):
        cause.__traceback__ = cause.__traceback__.tb_next
    return shown, cause if kind is ModelError else None


@dataclass
class Continuation:
    """What a `Run` needs to extend itself: the model and the settings with which this process made it, if it did.

    `digests` holds each object's fingerprint as the run left it, to tell whether the user has changed it since.
    """

    experiment: Experiment | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    digests: dict[tuple[str, str], str] = field(default_factory=dict)

    @public
    def __call__(self, action: str, run: Run, settings: dict[str, Any]) -> Run:
        for name in settings.keys() - set(_EXTENSION_KEYS[action]):
            raise InputError(f'{action} has no argument "{name}". {did_you_mean(name, _EXTENSION_KEYS[action])}')
        moves = any(settings.get(key) is not None for key in _PLACE_KEYS)
        kept = {key: value for key, value in self.settings.items() if not (moves and key in _PLACE_KEYS)}
        return extend(action, {"progress": True} | kept | settings | {"store": run})

    def __reduce__(self) -> Any:
        return Continuation, ()  # a pickled run holds no model

    @property
    def declared(self) -> Experiment | None:
        """The model as the user gave it, if this process made the run."""
        return self.experiment and self.experiment.setup.declared

    def unchanged_objects(self) -> Objects:
        """The values of the run's parameters, less any that were changed in place after it."""
        objects = Objects()
        if self.experiment is not None:
            values = self.experiment.setup.objects
            objects.values = {key: value for key, value in values.items() if digest(value) == self.digests.get(key)}
            objects.code = list(self.experiment.setup.parameter_code)
        return objects


def result(
    ledger: Ledger, store: str | None, experiment: Experiment | None = None, settings: Mapping[str, Any] = {}
) -> Run:
    """The `Run` of a ledger, which remembers any model and settings that are given."""
    kept = {key: settings[key] for key in (*_PLACE_KEYS, "progress") if key in settings}
    digests = {key: digest(value) for key, value in experiment.setup.objects.items()} if experiment else {}
    return Run(ledger, store, continuation=Continuation(experiment, kept, digests))


def stored_estimates(run: Run) -> Dataset | None:
    """What a store's group "estimates" holds of a run. None if its target asks for an interval that it cannot have."""
    with contextlib.suppress(InputError):
        return estimates_dataset(view_of(run), _MAX_STORED_ESTIMATES)
    return None


def target_of(before: Target, settings: Mapping[str, Any]) -> Target:
    """A target with what the settings say about it."""
    return before.updated(**{key: settings.get(key) for key in TARGET_KEYS})


def _workers(settings: Mapping[str, Any]) -> int | None:
    return Placement.of({"workers": settings["workers"]}).workers if "workers" in settings else None


def _implied_params(definition: Definition) -> dict[str, Any]:
    """The model's parameters that the method's options settle, such as the finest of a multilevel run's levels."""
    method = method_named(definition.method)
    if method.kind != definition.facts.kind:  # refused later, with a clearer message than its options would give
        return {}
    return method.implied_params(method.options(definition.method, definition.options))


def settled_request(settings: Mapping[str, Any], target: Target) -> Request:
    """Parse the settings into a request, under the reading of the model's signature that works."""
    requests = parse_requests(settings, _implied_params)
    with probing.ending_in(lambda: launch.unstarted(requests[-1], target)):
        return probing.choose_reading(requests, target, _workers(settings))


def _announce_wait(snapshot: Snapshot | None, settings: Mapping[str, Any]) -> None:
    """Say so if the last driver's lease may have to be watched until it runs out."""
    lease = snapshot and snapshot.ledger.lease
    if lease and not (lease.waiting or lease.has_ended() or (lease.is_local and lease.looks_recent())):
        with Display("", settings.get("progress", True)) as display:
            display.notice(
                f"Process {lease.pid} on {lease.host} has not released the store. It is watched for a heartbeat, for "
                f"up to {LEASE_SECONDS:g} s."
            )


def launch_run(settings: Mapping[str, Any]) -> launch.Launch:
    """Prepare the launch for `run`: a new run, or one that overwrites or continues the run in the store."""
    target, workers = target_of(Target(), settings), _workers(settings)
    request = settled_request(settings, target)
    backend = None if settings.get("store") is None else open_backend(settings["store"])
    snapshot = read_if_present(backend, is_queued) if backend else None
    _announce_wait(snapshot, settings)
    if not isinstance(overwrite := settings.get("overwrite", False), bool):
        raise InputError(f"overwrite is True or False, not {overwrite!r}.")
    if backend and snapshot and not overwrite:
        extension = launch.Extension("run", target, settings.get("allow_changes", False), workers)
        with probing.ending_in(lambda: snapshot.ledger):
            return launch.repeat(request, backend, snapshot, extension)
    with probing.ending_in(lambda: launch.unstarted(request, target)):
        if backend and snapshot:
            return launch.overwrite(request, target, backend, snapshot, workers)
        return launch.start(request, target, backend, workers)


def launch_extension(action: str, settings: Mapping[str, Any]) -> launch.Launch:
    """Prepare the launch that resumes or refines a stored run, or a `Run` in memory."""
    source = settings["store"]
    origin = continuation_of(source) if isinstance(source, Run) else Continuation()
    location: Any = source.store if isinstance(source, Run) else source
    backend = None if location is None and isinstance(source, Run) else open_backend(location)
    snapshot = read_store(backend, is_queued) if backend else None
    _announce_wait(snapshot, settings)
    ledger = snapshot.ledger if snapshot else view_of(source).ledger.copy()
    record, target = ledger.record, target_of(ledger.record.target, settings)
    if not record.fingerprint.replay.n:
        raise InputError("This run ended before its model was probed, so there is nothing to continue. Run it again.")
    objects, points, notices = origin.unchanged_objects(), [], tuple[str, ...]()
    declared = stored_model(record, name_of(backend), settings, objects, origin.declared)
    if "sweep" in settings:
        signature = for_run(declared, record.definition).parameters()
        parameters = Parameters(declared.name, *signature, objects.stand_in)
        points, notices = parameters.added(settings["sweep"], record.params, record.points), tuple(parameters.notices)
    extension = launch.Extension(action, target, settings.get("allow_changes", False), _workers(settings), points)
    with probing.ending_in(lambda: ledger):
        return replace(launch.extend(declared, objects, ledger, extension, backend, snapshot), notices=notices)


def stored_model(
    record: Record, store: str | None, settings: Mapping[str, Any], objects: Objects, live: Experiment | None = None
) -> Experiment:
    """The model of a run that is continued or verified. Any values that `params` gives again are put in `objects`."""
    given, known = settings.get("params", {}), record.params | (record.fingerprint.bound or {})
    if not isinstance(given, Mapping):
        raise InputError(f'params must be a dict such as {{"table": table}}, not {given!r}.')
    varied = {*record.swept, *(record.definition.baseline or ())}
    for name, value in given.items():
        if name in varied:
            objects.offer(name, value)
        elif name not in known:
            raise InputError(f'The run has no parameter "{name}". {did_you_mean(name, {*known, *varied})}')
        elif not is_same(now := objects.stand_in(name, value), known[name]):
            raise InputError(
                f'The parameter "{name}" is {now}, and was {known[name]}. A run keeps its parameters: give the same '
                "value, or start another run."
            )
    if "model" in settings:
        return experiment_from(settings["model"])
    return model_identity.stored_experiment(record, store, objects, live)


def replayed_sample(
    run: Run, number: Any, params: dict[str, Any], settings: Mapping[str, Any]
) -> tuple[Sample, list[str]]:
    """Recompute a sample at the point that `params` picks. Also returns the reasons why it may not be the run's own."""
    view, origin = view_of(run), continuation_of(run) or Continuation()
    record, point, objects = view.record, view.point(params), origin.unchanged_objects()
    track, own = locate(view.ledger, point, number)
    declared = stored_model(record, run.store, settings, objects, origin.declared)
    unlimited = replace(record.target.unbudgeted(), timeout=None)
    experiment, sources = model_identity.set_up_again(declared, record, objects, unlimited, workers=0)
    sample, changes = recompute(experiment, view.ledger, point, track, own), reasons_to_differ(view.ledger, sources)
    sample.notes += changes
    return sample, changes


def extend(action: str, given: Mapping[str, Any]) -> Run:
    """Resume or refine the run that the setting `store` holds."""
    # A job file's own parameters were settled when the run began.
    settings = {key: value for key, value in with_job(given).items() if key != "params"}
    settings |= {} if given.get("params") is None else {"params": given["params"]}
    if action == "refine" and not settings.keys() & {*TARGET_KEYS, "sweep"}:
        raise InputError(
            "Say what to refine to: a larger size (-n), a tolerance (--rtol or --atol), or more points (--sweep)."
        )
    return compute(functools.partial(launch_extension, action), settings)


def compute(prepare: Callable[[Mapping[str, Any]], launch.Launch], settings: Mapping[str, Any]) -> Run:
    """Prepare a launch from the settings and drive it, with the workers starting meanwhile."""
    stop_while_importing()
    model, progress = settings.get("model", "the model"), settings.get("progress", True)
    name = os.fspath(model) if isinstance(model, str | os.PathLike) else getattr(model, "__name__", "the model")
    with (placement := Placement.of(settings)).prestarting():
        try:
            with announcing(f"Checking {name} before the run: it is loaded, and called a few times.", progress):
                prepared = prepare(settings)
        except probing.ProbeOutOfTime as late:
            assert late.ledger is not None
            late.ledger.status, late.ledger.failure = "budget-exhausted", str(late)
            return result(late.ledger, None)
        is_new = prepared.overwrites or (len(prepared.ledger.record.history) == 1 and not prepared.snapshot)
        return drive(prepared, placement, progress, "seed" not in settings and is_new, settings)


def drive(
    prepared: launch.Launch,
    placement: Placement,
    progress: bool,
    announce_seed: bool = False,
    settings: Mapping[str, Any] = {},
) -> Run:
    """Drive a launch to its end with a progress display, for the verbs and for a submitted driver.

    If it fails or is interrupted, the exception's `run` holds what was finished.
    """
    record, store = prepared.ledger.record, name_of(prepared.backend)
    current = functools.partial(result, prepared.ledger, store, prepared.experiment, settings)
    finished = functools.cache(current)  # so that its estimates are made once, for the store and for the caller

    def estimates() -> Dataset | None:
        return stored_estimates(current() if prepared.ledger.status == "running" else finished())

    try:
        with Display(record.definition.name, progress) as display:
            for notice in prepared.notices:
                display.alert(notice)
            if announce_seed:
                display.notice(f"No seed was given, so this run drew its own: {record.seeds[0]}")
            if prepared.ledger.damage:
                display.alert(f"Mending {store}: {'; '.join(prepared.ledger.damage)}.")
            if upgrade := record.history and record.history[-1].get("version_changes"):
                display.alert(mixed_versions(upgrade))
            if placement.open_client is not None:
                display.notice("Trying the open Dask client's workers. To use local ones, give --workers.")
            prepared.drive(placement, display, estimates)
    except Error as error:
        error.run = finished()
        raise
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["run"] = run = finished()
        if run.n and (progress or store is None):
            where = "\nThe KeyboardInterrupt's .run holds this; at a prompt, go on with sys.last_value.run.resume()."
            display.final_message(repr(run) + where * (not invocation.on_command_line))
        raise
    return finished()


def after_trial(prepared: launch.Launch) -> launch.Launch:
    """Run the launch's trial, if it has one, in this process, and return the launch."""
    with Display("", shown=False) as display:
        for notice in prepared.notices:
            display.alert(notice)
    if trial := prepared.trial():
        drive(trial, Placement.of({"workers": 0}), progress=False)
    return prepared
