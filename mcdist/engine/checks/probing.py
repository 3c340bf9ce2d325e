"""The calls of the model that the driver makes before a run: to read its signature, size its chunks and check it."""

import contextlib
import functools
import inspect
import math
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from mcdist.config.definition import Problem, hang_advice
from mcdist.config.target import Target
from mcdist.config.values import describe, identity
from mcdist.errors import Error, InputError, ModelError
from mcdist.executors.isolation.host import Host
from mcdist.executors.isolation.interruption import OutOfTime
from mcdist.executors.isolation.twin import Twin
from mcdist.methods import method_named
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.faults import ModelFault, OutOfCalls
from mcdist.model.calls.global_generators import RANDOM, generators_of
from mcdist.model.calls.monitor import current_monitor
from mcdist.model.chunk_size import memory_limit
from mcdist.model.code.sources import Sources, find_sources
from mcdist.model.experiment import Experiment, for_run
from mcdist.model.probe import Probed, probe
from mcdist.model.request import Request
from mcdist.model.signature import is_plainly_a_count, names_a_count, names_a_generator, roles_of, signature_of
from mcdist.stats.diagnostics import mid_ranks
from mcdist.store.ledger import Ledger
from mcdist.streams.observed import counting

T = TypeVar("T")
_MAX_PROBED_POINTS = 20
_MIN_CALL_SECONDS = 5.0  # a time budget ends the probe only once one call has taken this long too
_MAX_TRIAL_STREAMS = 8
_SMALL_CALLS, _LARGE_CALL = 12, 256
_CONSTANT_SEED = re.compile(r"(?m)^(\s.*?)\b((default_rng|RandomState|Random)\(\d+\)|rvs\(.*random_state=\d+\))")
# These two only spare a wasted call. What they miss is found when the model runs.
_MAY_USE_GLOBALS = re.compile(
    r"\brandom\.(?!default_rng|Generator)|import.*random|random.*import|\b(rvs|sklearn|numba)\b"
)
_NEEDS_PROCESS = re.compile(
    r"import.*\b(signal|multiprocessing|concurrent|joblib)\b|\b(signal|multiprocessing|concurrent|joblib)\b.* import"
)
_IMPORTS_RANDOM = re.compile(r"(?m)^\s*(import (.*, )?random\b|from random import)")
_IS_COMPILED = re.compile(r"\b(numba|ctypes|cffi|subprocess|os\.system|popen|Scratch)\b")
_BARE_EXCEPT = re.compile(r"except( BaseException.*)?:")
_USES_THREADS = re.compile(r"\b(threading|multiprocessing|concurrent)\b")


class ProbeOutOfTime(ModelError):
    """The time budget ran out in a call of the model before the run. `ledger` holds the run as it then stood."""

    exit_code = 3
    ledger: Ledger | None = None


@contextlib.contextmanager
def ending_in(ledger: Callable[[], Ledger]) -> Iterator[None]:
    """Give any `ProbeOutOfTime` of the `with` block this ledger."""
    try:
        yield
    except ProbeOutOfTime as late:
        late.ledger = ledger()
        raise


def call_model(
    experiment: Experiment, work: Callable[[Experiment], T], check: Callable[[Host, T], None] = lambda *_: None
) -> T:
    """Do picklable work that calls the model, within the run's limits on time. `check` gets the host and the result."""
    budget = experiment.setup.target.max_time
    max_call_seconds = max(budget, _MIN_CALL_SECONDS) if budget else math.inf
    max_calls, monitor = experiment.setup.target.max_calls or math.inf, current_monitor()
    try:
        with monitor.allowing(max_calls - monitor.evaluations), contextlib.closing(Host(experiment)) as host:
            check(host, result := host.call(work, max_call_seconds))
            return result
    except OutOfCalls:
        raise InputError(
            f"The checks of {experiment.name} before the run need more than the {max_calls:,} evaluations that "
            f"--max-calls allows. Give at least {max(4 * max_calls, 200 if experiment.facts.vectorized else 20):,}."
        ) from None
    except OutOfTime:
        raise ProbeOutOfTime(
            f"The time budget of {budget:g} s ran out before the run began: one call of {experiment.name} in the probe "
            f"took over {max_call_seconds:g} s. If it hangs at times, {hang_advice(experiment.setup.definition)}"
        ) from None


def set_up(request: Request, target: Target, workers: int | None) -> tuple[Experiment, Sources]:
    """The run's own copy of a requested model, and its source."""
    objects = request.objects
    setup = {"objects": objects.values, "parameter_code": objects.code, "target": target, "workers": workers}
    experiment = for_run(request.experiment, request.definition, **setup, points=len(request.points))
    sources = find_sources(experiment)
    takes_rng = experiment.facts.takes_rng
    if not takes_rng or _MAY_USE_GLOBALS.search(sources.code):
        generators_of(experiment).expect_use(own=not takes_rng)
    note_needs(experiment, sources)
    return experiment, sources


def note_needs(experiment: Experiment, sources: Sources) -> None:
    """Note what the model's code shows of the process that it needs."""
    if _IMPORTS_RANDOM.search(sources.code):  # a Dask worker could not tell a use that the probe has missed
        generators_of(experiment).assume_use(RANDOM)
    experiment.setup.is_compiled = bool(_IS_COMPILED.search(sources.code))
    experiment.setup.resists_signals = experiment.setup.is_compiled or bool(_BARE_EXCEPT.search(sources.code))
    experiment.setup.uses_threads = bool(_USES_THREADS.search(sources.code))
    experiment.setup.needs_process = bool(_NEEDS_PROCESS.search(sources.code))


def choose_reading(requests: list[Request], target: Target, workers: int | None) -> Request:
    """The first reading of the model's signature under which the model works; or else the last."""
    *doubtful, chosen = requests
    for request in doubtful:
        problem = Problem(request.definition, request.params | request.points[0], 0)
        if call_model(set_up(request, target, workers)[0], functools.partial(_works_as_read, problem)):
            chosen = request
            break
    if chosen.refusal:
        raise InputError(chosen.refusal)
    return chosen


def _caller_to_try(problem: Problem, experiment: Experiment) -> Caller:
    """A caller at the first of the method's probe points where the model does not raise; or else at the first."""

    def tried(problem: Problem) -> Caller:
        (caller := Caller(experiment, problem.variants[0].params)).unchecked(counting(0), 4)
        return caller

    first, *others = (method := method_named(problem.definition.method)).probe_points(problem)
    if others:
        with contextlib.suppress(ModelFault), np.errstate(all="ignore"):
            return method.probed(problem, tried)
    return Caller(experiment, first.variants[0].params)


def _works_as_read(problem: Problem, experiment: Experiment) -> bool:
    """Whether the model draws from what it is given as a generator, and returns samples as it is asked for them."""
    caller, roles = _caller_to_try(problem, experiment), roles_of(experiment.function, experiment.facts)
    count = _count_argument(experiment)
    is_plain = count is None or is_plainly_a_count(count)

    def outputs_for(n: int, stream: int = 0) -> dict[str, Any] | None:
        for index in range(stream, stream + (_MAX_TRIAL_STREAMS if experiment.facts.skip_failures else 1)):
            with contextlib.suppress(ModelFault):
                outputs = caller.flattened(caller.unchecked(rng := counting(index), n), experiment.facts.vectorized)
                is_idle = "rng" in roles and not names_a_generator(roles["rng"]) and not rng.was_used
                return None if is_idle else outputs
        return None

    def works(n: int) -> bool:
        if (outputs := outputs_for(n)) is None or count is None:
            return outputs is not None
        # Under a count's name, a fault of shape is left for the probe, which gives the edit.
        follows = [n in _shape(value)[: None if names_a_count(count.name) else 1] for value in outputs.values()]
        return any(follows) if is_plain and names_a_count(count.name) else all(follows)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # these calls may well be mistaken
        if not (works(4) and (count is None or works(8))):
            return False
        return is_plain or _has_one_law([outputs_for(4, i) for i in range(_SMALL_CALLS)], outputs_for(_LARGE_CALL, 99))


def _count_argument(experiment: Experiment) -> inspect.Parameter | None:
    name, signature = roles_of(experiment.function, experiment.facts).get("n"), signature_of(experiment.function)
    return signature.parameters[name] if name and signature else None


def _has_one_law(small: list[dict[str, Any] | None], large: dict[str, Any] | None) -> bool:
    """False if the rows of small calls and of a large one plainly differ in law, as the nodes of two graphs do."""
    for name, value in (large or {}).items():
        with contextlib.suppress(TypeError, ValueError, KeyError):  # it is no number, which a later check deals with
            parts = [np.asarray(rows, dtype=float) for rows in (*(call[name] for call in small if call), value)]
            ranks = mid_ranks(np.nan_to_num(np.concatenate([part.reshape(len(part), -1)[:, 0] for part in parts])))
            few, many = ranks[: -len(parts[-1])], ranks[-len(parts[-1]) :]
            # The rank-sum test, which independent samples fail about once in 10^5 at worst.
            if (few.mean() - many.mean()) ** 2 > 36 * ranks.var() * (1 / len(few) + 1 / len(many)):
                return False
    return True


def notices(experiment: Experiment, sources: Sources) -> list[str]:
    """What the user should know of how a new run's model was read."""
    found, count = [], _count_argument(experiment)
    if count and not is_plainly_a_count(count) and count.name != "n":
        found.append(
            f'"{count.name}" is taken for the number of samples that a call of {experiment.name} returns. If it is a '
            f"parameter, give it: -p {count.name}={count.default}"
        )
    if not experiment.facts.vectorized and (constant := _CONSTANT_SEED.search(sources.code)):
        found.append(
            f"{experiment.name} has a constant seed in {constant[2]}: those draws are the same in every replication, "
            "and the intervals leave their variation out. Unless that is meant, seed them from rng or a seed argument."
        )
    return found


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return np.shape(value)
    except ValueError:  # it is ragged
        return (len(value),)


def chunk_limits(experiment: Experiment, points: list[dict[str, Any]]) -> list[int | None]:
    """Each point's own limit on the chunk size, so that no point depends on its neighbours."""
    definition = experiment.setup.definition
    assert definition is not None
    is_fixed = definition.chunk_size and definition.facts.kind != "chain"  # whose layout depends on the limit too
    if is_fixed or not definition.facts.vectorized or not points:
        return [None] * len(points)
    # Points that differ only in their threshold call the model alike.
    keyed = [
        (identity(params), params) for params in (Problem(definition, point, 0).variants[0].params for point in points)
    ]
    known = call_model(experiment, functools.partial(_memory_limits, dict(keyed)))
    return [known.get(key) for key, _ in keyed]


def _memory_limits(points: dict[str, dict[str, Any]], experiment: Experiment) -> dict[str, int | None]:
    limits = {}
    for key, params in points.items():
        with contextlib.suppress(Error):  # the point's own pilot reports a failure
            limits[key] = memory_limit(Caller(experiment, params))
    return limits


def probe_first(experiment: Experiment, sources: Sources, problems: list[Problem]) -> tuple[int, Probed]:
    """Probe the model at the first point where it works. Returns that point's index, and what was found."""

    def at(problem: Problem) -> Probed:
        work = functools.partial(_probe, problem, sources)
        return call_model(experiment, work, lambda host, found: host.confirm(found.replay))

    method, faults = method_named(problems[0].definition.method), []
    for index in range(0, len(problems), -(-len(problems) // _MAX_PROBED_POINTS)):
        try:
            probed = method.probed(problems[index], at)
        except ModelFault as fault:
            faults.append(fault)
        else:
            experiment.setup.call_seconds, experiment.setup.is_confirmed = probed.call_seconds, probed.is_confirmed
            return index, probed
    where = describe(method.probe_points(problems[0])[0].point)
    raise faults[0].at("in the probe chunk, before the run" + (where and f", at {where}")) from faults[0].__cause__


def _probe(problem: Problem, sources: Sources, experiment: Experiment) -> Probed:
    with contextlib.closing(Twin(experiment, sources, problem.variants[0].params)) as twin:
        return probe(experiment, problem, sources.code, twin.confirms)
