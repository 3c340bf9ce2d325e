"""Starting a run, or continuing a stored one. The checks made here all come before the first write."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mcdist.config.definition import Definition, Problem
from mcdist.config.sweep import check_point_count
from mcdist.config.target import Target
from mcdist.engine.budget import forget_shares
from mcdist.engine.checks import model_identity, probing
from mcdist.engine.checks.verifying import gives_other_blocks
from mcdist.engine.driver import Driver
from mcdist.engine.pilot_runner import PROFILE_CALL
from mcdist.engine.progress import Listener
from mcdist.engine.saving import Saver
from mcdist.engine.session import check_target
from mcdist.engine.stopping_rule import check_names
from mcdist.errors import InputError
from mcdist.estimators.columns import check_combination
from mcdist.estimators.residuals import needs_residuals
from mcdist.executors.base import Executor
from mcdist.executors.call_count import CallCount
from mcdist.executors.placement import Placement
from mcdist.executors.signals import Signals
from mcdist.executors.slurm import is_queued
from mcdist.executors.tuning import single_threaded
from mcdist.methods import method_named
from mcdist.model.calls.monitor import current_monitor
from mcdist.model.calls.underflow import underflow_ignored
from mcdist.model.code.sources import Sources
from mcdist.model.experiment import Experiment
from mcdist.model.fingerprint import Fingerprint, library_versions
from mcdist.model.loading import reference_to
from mcdist.model.objects import Objects
from mcdist.model.profile import Profile
from mcdist.model.replay import Replay
from mcdist.model.request import Request
from mcdist.store.backends.base import Backend, name_of
from mcdist.store.datasets import Dataset
from mcdist.store.lease import SubmittedDriver
from mcdist.store.ledger import UNFINISHED, Ledger
from mcdist.store.reader import Snapshot, reported
from mcdist.store.record import Record
from mcdist.store.run_state import require_free
from mcdist.store.samples import LOST_SAMPLES, SampleReader
from mcdist.streams.seeding import draw_seed

_TRIAL_SECONDS = 10.0
_START_AFRESH = "To start afresh in its place, run the model with --overwrite; or give another store."


@dataclass(frozen=True)
class Launch:
    """A checked model and its ledger, ready to be driven."""

    experiment: Experiment
    sources: Sources
    ledger: Ledger
    backend: Backend | None = None
    snapshot: Snapshot | None = None
    submission: SubmittedDriver | None = None  # if this is a submitted driver
    overwrites: bool = False  # whether the snapshot is another run's, which this one replaces
    notices: tuple[str, ...] = ()  # on how the settings were read
    profile: Profile | None = None  # of any one point

    def executor_factory(self, placement: Placement, signals: Signals) -> Callable[[], Executor]:
        """A function that opens the executor for this run's model."""
        return placement.executor_factory(self.experiment, self.sources, self.ledger.record.fingerprint.replay, signals)

    def driver(self, placement: Placement, signals: Signals) -> contextlib.closing[Driver]:
        """A driver for this run, with what earlier starts have left of its time budget."""
        budget = self.ledger.record.target.max_time
        spent = self.submission.spent if self.submission else 0
        seconds = budget and max(budget - spent, 1e-9)  # 0 would mean no limit
        setup, max_calls = self.experiment.setup, self.ledger.record.target.max_calls
        setup.calls = CallCount(max_calls or math.inf, spent=current_monitor().evaluations)
        driver = Driver(self.executor_factory(placement, signals), signals, seconds, setup.call_seconds, setup.calls)
        return contextlib.closing(driver)

    def trial(self) -> "Launch | None":
        """A short run in memory to make first, or None if none is needed.

        It is needed where only a first result can check the target, or justify an overwrite. Its pilot would be paid
        for twice, so there is none under `max_calls`.
        """
        record, target = self.ledger.record, self.ledger.record.target
        needed = target.outputs or target.interval != "auto" or self.overwrites
        if any(point.n for point in self.ledger.points) or target.max_calls or not needed:
            return None
        minimal = replace(target, n=1, rtol=None, atol=None, max_n=None, max_time=_TRIAL_SECONDS)
        return Launch(self.experiment, self.sources, Ledger(replace(record, points=record.points[:1], target=minimal)))

    def drive(self, placement: Placement, listener: Listener, estimates: Callable[[], Dataset | None]) -> None:
        """Bring the ledger to its target. However that ends, what is finished is saved.

        `estimates` makes the store's group of that name.
        """
        target = self.ledger.record.target
        # Pilots and the stopping rule do linear algebra in this process, and their bits matter too.
        with Signals() as signals, single_threaded(), underflow_ignored(), self.driver(placement, signals) as driver:
            saver = Saver(
                self.ledger,
                driver,
                listener,
                signals,
                estimates,
                backend=self.backend,
                snapshot=self.snapshot,
                overwrites=self.overwrites,
                submission=self.submission,
            )
            if self.profile:
                saver.session.keeping.expect(self.profile, target.n or 0, is_certain=not target.max_time)
            saver.run()
        signals.pass_on()


def start(request: Request, target: Target, backend: Backend | None = None, workers: int | None = None) -> Launch:
    """Check a request, probe its model, and set up a new run. Nothing is written.

    `workers` is the number of local workers that the run was asked to use, if it was given one.
    """
    definition = request.definition
    _check_definition(definition)
    seed = draw_seed() if request.seed is None else request.seed
    experiment, sources = probing.set_up(request, target, workers)
    points = [request.params | point for point in request.points]
    limits = tuple(probing.chunk_limits(experiment, points))
    problems = [Problem(definition, point, seed, limit) for point, limit in zip(points, limits, strict=True)]
    index, probed = probing.probe_first(experiment, sources, problems)
    check_names(target, definition, probed.profile.outputs)
    found = model_identity.fingerprint(experiment, sources, probed.replay, name_of(backend))
    record = Record(definition, found, request.params, request.points, (seed,), target, limits)
    ledger = Ledger(record.with_history("run"))
    if not needs_residuals(problems[index], probed.profile):
        ledger.points[index].tracks[0].pilot[PROFILE_CALL] = probed.profile  # or a worker would make it again
    notices = (*request.notices, *probing.notices(experiment, sources))
    return Launch(experiment, sources, ledger, backend, notices=notices, profile=probed.profile)


def unstarted(request: Request, target: Target) -> Ledger:
    """The ledger of a run that ended before its model was probed."""
    blank = Fingerprint((), "", {}, Replay({}, 0, 0.0, {}, {}), library_versions())
    seeds, limits = (draw_seed() if request.seed is None else request.seed,), (None,) * len(request.points)
    return Ledger(Record(request.definition, blank, request.params, request.points, seeds, target, limits))


def _check_definition(definition: Definition) -> None:
    """Refuse a method, an option or a combination that cannot be valid."""
    method = method_named(definition.method)
    if method.kind != definition.facts.kind:
        raise InputError(
            f'The method "{definition.method}" does not run {definition.facts.kind} experiments. Leave method out.'
        )
    method.options(definition.method, definition.options)
    check_combination(definition)
    method.check(definition.method, definition)


def overwrite(request: Request, target: Target, backend: Backend, snapshot: Snapshot, workers: int | None) -> Launch:
    """Set up a new run in the place of a stored one. Its snapshot lists no segments, so the writer deletes them all."""
    require_free(backend, snapshot, is_queued)
    return replace(start(request, target, backend, workers), snapshot=replace(snapshot, segments={}), overwrites=True)


def repeat(request: Request, backend: Backend, snapshot: Snapshot, extension: "Extension") -> Launch:
    """Continue the stored run for a call of `run` on its store. Raises InputError if it is another experiment."""
    ledger, definition = snapshot.ledger, request.definition
    method_named(definition.method)  # which refuses an unknown name
    if definition.facts.skip_failures and definition.method == "plain":
        skipping = replace(ledger.record.definition, facts=replace(ledger.record.definition.facts, skip_failures=True))
        ledger.adopt(replace(ledger.record, definition=skipping))  # the stored blocks met no failure, so they stand
    record = ledger.record
    definition = replace(definition, baseline=definition.baseline and record.as_stored(definition.baseline))
    changes = model_identity.definition_changes(record.definition, replace(definition, keep=record.definition.keep))
    if request.seed not in (None, *record.seeds):
        changes.append(f"the seed is {request.seed}, and was {', '.join(map(str, record.seeds))}")
    changes += model_identity.parameter_changes(record, request.params, request.points)
    if changes:
        reasons = "; ".join(changes)
        raise InputError(f"{backend.name} holds a different experiment: {reasons}. It is untouched. {_START_AFRESH}")
    if definition.keep:
        for name in {track.frozen_plan.method for _, track in ledger.planned_tracks()}:
            method_named(name).check(name, definition)
    extension = replace(extension, points=[request.params | point for point in request.points], keep=definition.keep)
    return replace(
        extend(request.experiment, request.objects, ledger, extension, backend, snapshot), notices=request.notices
    )


@dataclass(frozen=True)
class Extension:
    """How a stored run is to be continued. `action` is the name under which its history records that."""

    action: str
    target: Target
    allow_changes: bool = False
    workers: int | None = None  # as for `start`
    points: list[dict[str, Any]] = field(default_factory=list)  # to add, unless the run has them
    keep: int = 0  # 0 leaves it as it is


def extend(
    declared: Experiment,
    objects: Objects,
    ledger: Ledger,
    extension: Extension,
    backend: Backend | None,
    snapshot: Snapshot | None,
) -> Launch:
    """Check that the model is still the run's, and set up that run with a new target and any new points.

    A run in memory has no backend and no snapshot.
    """
    record, store = ledger.record, name_of(backend)
    if backend and snapshot:
        require_free(backend, snapshot, is_queued)
    experiment, sources = model_identity.set_up_again(declared, record, objects, extension.target, extension.workers)
    if differences := model_identity.definition_changes(
        record.definition, replace(record.definition, facts=experiment.facts)
    ):
        raise InputError(f"The experiment's declaration changed: {'; '.join(differences)}. {_START_AFRESH}")
    changes = model_identity.model_changes(record, experiment, sources)
    found, noted = record.fingerprint, dict[str, Any]()
    if changes.descriptions and not extension.allow_changes:
        raise _model_changed_error(record, changes, store)
    if changes.descriptions or changes.other_numbers:
        found = _current_fingerprint(experiment, sources, ledger, store)
    if changes.descriptions:
        noted["allowed_changes"] = changes.descriptions
        has_samples = any(track.blocks for point in ledger.points for track in point.tracks)
        if has_samples and (changes.other_numbers or gives_other_blocks(experiment, ledger)):
            noted["other_numbers"] = True
    if (upgrade := record.stream_changes(library_versions())) != record.stream_changes():
        noted["version_changes"] = upgrade
    locations = model_identity.references(reference_to(experiment), store)
    found = replace(found, references=locations or found.references)
    if ledger.status not in UNFINISHED or extension.target != record.target:
        forget_shares(ledger)
    record = replace(record, fingerprint=found, target=extension.target)
    record = record.with_points(
        list(map(record.as_stored, extension.points)), functools.partial(probing.chunk_limits, experiment)
    )
    check_point_count(len(record.points))
    ledger.adopt(record.with_history(extension.action, **noted))
    ledger.failure = None
    if point := next((point for point in ledger.points if point.n), None):
        check_target(ledger, point)
    if backend:
        _forget_lost_samples(ledger, backend, reads_all=extension.action == "resume")
    if extension.keep:
        ledger.keep(extension.keep)
    profile = next((track.frozen_plan.profile for _, track in ledger.planned_tracks()), None)
    return Launch(experiment, sources, ledger, backend, snapshot, profile=profile)


def _forget_lost_samples(ledger: Ledger, backend: Backend, reads_all: bool) -> None:
    """Drop the blocks whose kept samples the store has lost, so that the session computes them again."""
    with reported(backend, "read"):
        lost = SampleReader(ledger, backend).lost(reads_all)
    for track, (start, stop) in lost.items():
        track.forget(start, stop)
    if lost:
        ledger.damage.append(LOST_SAMPLES)


def _model_changed_error(record: Record, changes: model_identity.ModelChanges, store: str | None) -> InputError:
    """The error that refuses to continue a run with a changed model."""
    flag = (
        "--allow-changes would pool the two models, and every result would then carry a warning."
        if changes.other_numbers
        else "Only if the change cannot affect any sample, go on with --allow-changes."
    )
    return InputError(
        f"{record.definition.name} is not the model that {store or 'this run'} was run with: "
        f"{'; '.join(changes.descriptions)}. {_START_AFRESH if store else 'Start a new run.'} "
        f"To continue the old one, restore the model. {flag}"
    )


def _current_fingerprint(experiment: Experiment, sources: Sources, ledger: Ledger, store: str | None) -> Fingerprint:
    """The fingerprint of the model as it is now, which the workers will be checked against."""
    replay = probing.probe_first(experiment, sources, [point.problem for point in ledger.points])[1].replay
    if replay.digests.keys() != ledger.record.fingerprint.replay.digests.keys():
        raise InputError(f"The model's outputs changed, so its samples cannot be pooled. {_START_AFRESH}")
    return model_identity.fingerprint(experiment, sources, replay, store)
