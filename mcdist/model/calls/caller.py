"""Calling a model at one point: its arguments, its global generators, and the failures that are skipped."""

import contextlib
import copy
import hashlib
import math
import pickle
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from mcdist.config.definition import can_skip_failures
from mcdist.config.values import identity, live_values, to_json
from mcdist.model.calls.draws import DrawLog, described
from mcdist.model.calls.faults import ModelFault, NotFinite, guarded
from mcdist.model.calls.global_generators import generators_of
from mcdist.model.calls.indicators import OTHER
from mcdist.model.calls.labels import Labels
from mcdist.model.calls.monitor import Journal, current_monitor
from mcdist.model.calls.output_faults import Outputs
from mcdist.model.calls.outputs import OutputReader
from mcdist.model.calls.rows import RowCollector, Rows, rows_of
from mcdist.model.experiment import Experiment
from mcdist.model.signature import bind, names_a_generator, next_seed, roles_of
from mcdist.stats.codec import Array
from mcdist.stats.tally import Tally
from mcdist.streams.observed import CountingGenerator
from mcdist.streams.recording import RecordingGenerator
from mcdist.streams.seeding import call_key, is_plain

T = TypeVar("T")
_SURVEY_ROWS = 32
_CHECKED_CALLS = 3  # outside a probe; after that, changed parameters are looked for at the end of a subtask
_SKIP_ADVICE = "To count such replications and go on, give --skip-failures."
_SLIPS = ("NameError", "AttributeError", "ModuleNotFoundError", "FileNotFoundError", "SystemExit")  # not worth skipping
MAX_RERUN_SECONDS = 10.0  # a call that took longer is not made again just to show its draws


class SampleReached(BaseException):
    """Ends the work at the sample that a `Caller` was to stop at, with its draws, and its rows or else its fault."""

    def __init__(self, log: DrawLog, rows: Rows | None = None, fault: ModelFault | None = None) -> None:
        self.log, self.rows, self.fault = log, rows, fault

    def suspects(self) -> str:
        """The draws as text, if the sample is not finite. It may well be, if it drew from more than `rng`."""
        is_finite = self.rows is None or all(np.isfinite(values).all() for values in self.rows.values.values())
        return "" if is_finite else described(self.log.by_name()[0])


class _Stopped(ModelFault):
    """A call that the supervisor has ended, or seen crash."""


class Caller(OutputReader):
    """Calls the model at fixed parameters, and returns a checked matrix of shape (output values, samples).

    Use it within `GlobalGenerators.run`, as executors/isolation/ does.

    Attributes
    ----------
    failed, counted_labels
        Over all its calls: the failures that were skipped, and the labels that have no indicator.
    count
        The number of samples that it has been asked for.
    rows
        If set, it is handed every sample.
    stop_at
        If set, the call that reaches this sample raises its `SampleReached`.
    """

    def __init__(
        self,
        experiment: Experiment,
        params: Mapping[str, Any],
        outputs: Outputs | None = None,
        labels: Labels | None = None,
        is_probing: bool = True,
    ) -> None:
        super().__init__(experiment, outputs, labels)
        self.experiment, self.params = experiment, live_values(params, experiment.setup.objects)
        self._mutable = [name for name, value in params.items() if isinstance(value, list | dict | np.ndarray | tuple)]
        self._original = pickle.dumps({name: params[name] for name in self._mutable}) if self._mutable else b""
        self._calls_to_check = (math.inf if is_probing else _CHECKED_CALLS) if self._mutable else 0
        self._bind()
        self._generators, self._monitor = generators_of(experiment), current_monitor()
        self._point = identity(params) if self._monitor.watches_calls else ""
        self._edited_calls = 0
        self._surveyed: dict[str, bytes] = {}  # the states that a call left, before a survey of labels moved them
        self.failed, self.counted_labels = Tally(), Tally()
        self.count, self.stop_at = 0, math.inf
        self.rows: RowCollector | None = None
        self._explains = is_probing and self.facts.kind == "independent" and not self.facts.skip_failures

    @property
    def seeds_globals(self) -> bool:
        """Whether any global generator is seeded for each call."""
        return bool(self._generators.seeded)

    def changed_parameters(self) -> bool:
        """Whether the model has just been found to change a list, dict or array that it is given.

        Each later call then gets a fresh copy, as in a loop that is written with care.
        """
        setup = self.experiment.setup
        if setup.copies_parameters or not self._mutable:
            return False
        given = pickle.loads(self._original)
        setup.copies_parameters = not all(_is_unchanged(self.params[name], given[name]) for name in self._mutable)
        return setup.copies_parameters

    def _bind(self) -> None:
        self.params |= pickle.loads(self._original) if self._mutable else {}
        self._function = bind(self.experiment.function, self.facts, self.params)

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        first, self.count = self.count, self.count + n
        if self.stop_at < self.count:
            raise self._inspect(rng, n, int(self.stop_at) - first)
        can_rewind = self._explains and (is_plain(rng) or type(rng) is CountingGenerator)
        before = (rng.bit_generator.state, time.monotonic()) if can_rewind else None
        try:
            if not (self._generators.seeded or self._monitor.watches_calls):
                matrix = self._samples(rng, n, b"")
            elif (journal := self._monitor.journal) is None or not is_plain(rng):
                matrix = self.seeding(rng, lambda key: self._samples(rng, n, key))
            else:
                matrix = self.seeding(rng, lambda key: self._journalled(journal, rng, n, key))
        except NotFinite as fault:
            if before and time.monotonic() - before[1] < MAX_RERUN_SECONDS:
                rng.bit_generator.state = before[0]
                if draws := self._inspect(rng, n, fault.sample).suspects():
                    raise NotFinite(fault.what, f"One such sample drew {draws}. {fault.advice}") from None
            fault.sample += first
            raise
        if self.rows is not None:
            self.rows.add(matrix, self.late_texts)
        if self.failures or self.late_texts:
            self._add_to_tallies()
        return matrix

    def _inspect(self, rng: np.random.Generator, n: int, row: int) -> SampleReached:
        """Make the call for n samples as far as `row`, with its draws logged, and its outputs left unchecked."""
        leading = (n,) * self.facts.vectorized
        log = DrawLog(n if leading else None, row)

        def work(key: bytes) -> Rows:
            if row and not leading:
                self._samples(rng, row, key)
            if "seed" in (self.facts.arguments or ()):
                log.seed = next_seed(copy.deepcopy(rng.bit_generator))
            matrix = np.array(self._matrix(self._call(key + b"/inspected", log.watching(rng), *leading), leading))
            self.late_texts = []
            self._note_late_texts(matrix)
            rows, place = rows_of(matrix, self.outputs or (), self.facts, self.late_texts), row if leading else 0
            return Rows({name: values[place : place + 1].copy() for name, values in rows.values.items()}, rows.labels)

        try:
            return SampleReached(log, self.seeding(rng, work))
        except ModelFault as fault:
            return SampleReached(log, fault=fault)

    def seeding(self, rng: np.random.Generator, work: Callable[[bytes], T]) -> T:
        """Seed the global generators from `rng`'s stream, and do `work` with the call's key.

        A probe's generator is told which of them the model went on to use.
        """
        generators = self._generators
        generators.seed(key := call_key(rng))
        if isinstance(rng, RecordingGenerator) or getattr(rng, "edit", None):
            self._edited_calls += 1  # these give other draws on one stream
            key += b"%d" % self._edited_calls
        if not (generators.seeded and isinstance(rng, CountingGenerator | RecordingGenerator)):
            return work(key)
        before, self._surveyed = generators.snapshot(), {}
        result = work(key)
        used = {
            name: state for name, state in (self._surveyed or generators.snapshot()).items() if state != before[name]
        }
        if isinstance(rng, CountingGenerator):
            rng.global_states = used
        else:
            rng.bypassed |= bool(used)
        return result

    def as_one_call(self, rng: np.random.Generator, work: Callable[[], T]) -> T:
        """Do work that calls the user's code with `rng`, as if it were one call of the model: seeded, and timed."""
        return self.seeding(rng, lambda key: self._watched(key, work))

    def unchecked(self, rng: np.random.Generator, n: int) -> Any:
        """Call the model once, for n samples if it is vectorised, and return its value as it is."""
        return self.seeding(rng, lambda key: self._call(key, rng, *[n] * self.facts.vectorized))

    def _survey_call(self, rng: np.random.Generator) -> Any:
        self._surveyed = self._surveyed or self._generators.snapshot()
        return self.unchecked(rng, _SURVEY_ROWS)

    def _samples(self, rng: np.random.Generator, n: int, key: bytes) -> Array:
        if self.facts.vectorized:
            try:
                return self.check(self._call(key, rng, n), (n,))
            except _Stopped as fault:
                return self._skipped(fault, n)
        columns = []
        for index in range(n):
            try:
                result = self._call(key and key + b"/%d" % index, rng)
                if self.facts.skip_failures:
                    self._require_value(result)
            except ModelFault as fault:
                columns.append(self._skipped(fault, 1))
                if isinstance(fault, _Stopped):  # it drew nothing here, so the next would meet the same numbers
                    rng = rng.spawn(1)[0]
                    self._generators.seed(key + b"/%d" % index)
            else:
                try:
                    columns.append(self.check(result, ()))
                except NotFinite as fault:
                    fault.sample = index
                    raise
        return columns[0] if n == 1 else np.concatenate(columns, axis=1)

    def _call(self, key: bytes, *arguments: Any) -> Any:
        if self._calls_to_check:
            self._calls_to_check -= 1
            self.changed_parameters()
        if self._mutable and self.experiment.setup.copies_parameters:
            self._bind()
        try:
            if self._monitor.watches_calls:
                return self._watched(key + b"/%a" % (arguments[1:],), lambda: self._counted(*arguments))
            return self._counted(*arguments)
        except ModelFault as fault:
            fault.advice = fault.advice or self._position_advice(fault)
            raise

    def _counted(self, *arguments: Any) -> Any:
        if self.facts.kind == "independent":  # a chain counts its steps
            self._monitor.count(arguments[1] if self.facts.vectorized else 1)
        return guarded(self.name, self._function, *arguments)

    def _watched(self, key: bytes, work: Callable[[], T]) -> T:
        """Do `work` as a call that a supervisor can see, unless it has already found that this call never returns."""
        monitor = self._monitor
        if not monitor.watches_calls:
            return work()
        key = self._identify(key)
        if key in monitor.verdicts:
            kind, what = monitor.verdicts[key]
            raise _Stopped(f"{self.name} {what}", kind=kind)
        monitor.begin_call(key)
        try:
            return work()
        finally:
            monitor.end_call()

    def _identify(self, key: bytes) -> bytes:
        return hashlib.blake2b(key + self._point.encode(), digest_size=16).digest()

    def _journalled(self, journal: Journal, rng: np.random.Generator, n: int, key: bytes) -> Array:
        """The samples, from the journal if they were finished before this task's process was last killed."""
        entry = self._identify(key + b"/%d/%a" % (n, sorted(self._generators.seeded)))
        if self.outputs is not None and entry in journal.earlier:
            matrix, failures, self.late_texts = journal.earlier[entry]
            self.failures = [(ModelFault(*fields), count) for fields, count in failures]
            return matrix
        matrix = self._samples(rng, n, key)
        failures = [((fault.what, fault.advice, fault.trace, fault.kind), count) for fault, count in self.failures]
        journal.add(entry, (matrix, failures, self.late_texts))
        return matrix

    def _require_value(self, result: Any) -> None:
        """Raise if a replication gave nothing at all, which may stand for any of its outputs."""
        is_nothing = result is None or (isinstance(result, float) and not math.isfinite(result))
        if is_nothing and not (self.facts.may_be_undefined("value") and (result is None or math.isnan(result))):
            raise ModelFault(f"{self.name} returned {result}", kind=f"returned {result}")

    def _skipped(self, fault: ModelFault, n: int) -> Array:
        """Count a failure and return its columns of NaN; or raise it, unless failures are skipped."""
        if not self.facts.skip_failures:
            could_skip = fault.kind not in _SLIPS and can_skip_failures(self.experiment.setup.definition)
            advice = fault.advice or _SKIP_ADVICE * could_skip
            raise ModelFault(fault.what, advice, fault.trace, fault.kind) from fault.__cause__
        self._note_failure(fault, n)
        return self._nan_columns(n)

    def _position_advice(self, fault: ModelFault) -> str:
        """A hint for a model whose first argument may be a parameter that the user forgot, and not a generator."""
        if self.facts.arguments is not None or fault.kind not in ("TypeError", "ValueError") or self.outputs:
            return ""
        name = roles_of(self.experiment.function, self.facts).get("rng", "rng")
        hint = f'It was given the generator as "{name}". If that is a parameter, give it with -p {name}=VALUE.'
        return "" if names_a_generator(name) else hint

    def _add_to_tallies(self) -> None:
        position = self._monitor.position()
        for fault, count in self.failures:
            example = str(fault.at(f"chunk {position.chunk}") if position else fault)
            self.failed = self.failed.merge(Tally({fault.kind: count}, {fault.kind: example}))
        shapes = dict(self.outputs or ())
        if counts := Counter(
            f"{name}={label}" for name, label in self.late_texts if math.prod(shapes[name + OTHER]) == 1
        ):
            self.counted_labels = self.counted_labels.merge(Tally(dict(counts)))
        self.failures, self.late_texts = [], []


def _is_unchanged(now: Any, given: Any) -> bool:
    with contextlib.suppress(Exception):  # the model may have put anything in it
        return pickle.dumps(now) == pickle.dumps(given) or repr(to_json(now)) == repr(to_json(given))
    return False
