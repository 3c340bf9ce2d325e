"""The pilot's calls of the model: counting a level's draws, and trying the couplings of a pair of levels."""

import contextlib
import json
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.config.values import describe
from mcdist.errors import InputError
from mcdist.methods.chunks import BoundModel, Chunk
from mcdist.methods.multilevel.coupling import SUM, Coupling, Source
from mcdist.methods.multilevel.generators import FLAGS
from mcdist.methods.multilevel.matching import candidates, following, sites_of
from mcdist.methods.multilevel.sampling import CoupledCall
from mcdist.methods.multilevel.statistics import are_unstable
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.faults import ModelFault
from mcdist.model.chunk_size import first_success
from mcdist.stats.codec import Array
from mcdist.stats.moments import Moments
from mcdist.streams.observed import counting
from mcdist.streams.recording import RecordingGenerator, SeenCall, SteeringPlan
from mcdist.streams.seeding import PROBE_SEED, Stage

_SURVEY_ROWS, _SURVEY_REPLICATIONS = 8, 3
_MAX_TRIAL_VALUES, _MIN_TRIAL_ROWS = 2**14, 128
_ROWS_WITHOUT_JUMPS, _REPLICATIONS_WITHOUT_JUMPS = 256, 32
_MAX_SITES_TRIED = 8


def survey(name: str, value: Any, model: BoundModel) -> dict[str, Any]:
    """A pilot call: count the draws of a sample at one level."""
    with _calling(model, name, value) as caller:
        _, draws, bypassed = _logs(caller, {})
    return {"draws": draws, "bypassed": bypassed, "calls": caller.count}


def couple(
    name: str, values: list[Any], rows: int, model: BoundModel, *, is_open: bool, chooses: bool
) -> dict[str, Any]:
    """A pilot call: couple two levels, and see on `rows` samples whether they are stable.

    `is_open` is as in `Hierarchy`. If it `chooses`, it tries each site's other candidates on those samples too.
    """
    sites: dict[tuple, int] = {}
    with _calling(model, name, values[0]) as coarse:
        coarse_logs = _logs(coarse, sites)[0]
    with _calling(model, name, values[1]) as fine:
        fine_logs, draws, bypassed = _logs(fine, sites)
        n = _SURVEY_ROWS if fine.facts.vectorized else 1
        options = candidates(sites_of(coarse_logs or []), sites_of(fine_logs or []), (values[0], values[1]), n, is_open)
        has_choice = any(len(sources) > 1 for sources in options.values())
        rows = _trial_rows(rows, options, draws, fine.facts.vectorized) if is_open or has_choice else 0
        size = min(rows, model.profile.chunk_size) if fine.facts.vectorized and model.profile else 1
        chunks = [Chunk(PROBE_SEED, 0, i, size, Stage.LEVELS) for i in range(rows // size if rows else 0)]
        calls = [CoupledCall(fine, chunk, bool(options)) for chunk in chunks]
    coupling, is_unstable = {site: sources[0] for site, sources in options.items()}, False
    with _calling(model, name, values[0]) as again:
        if calls:
            trial = _CouplingTrial(calls, again, coupling)
            is_unstable = trial.is_unstable()
            coupling = trial.best(options) if chooses and not is_unstable else coupling
    text = json.dumps(coupling) if options else ""
    count = coarse.count + fine.count + again.count
    return {"coupling": text, "is_unstable": is_unstable, "bypassed": bypassed, "calls": count}


def _trial_rows(rows: int, options: dict[str, list[Source]], draws: float, vectorized: bool) -> int:
    """The samples of a trial: at most `rows`, and fewer if no site may be a rare jump, or if each has many `draws`."""
    if all(source.rule == SUM for sources in options.values() for source in sources):
        rows = min(rows, _ROWS_WITHOUT_JUMPS if vectorized else _REPLICATIONS_WITHOUT_JUMPS)
    min_rows = _MIN_TRIAL_ROWS if draws < _MAX_TRIAL_VALUES else _SURVEY_ROWS
    while rows * draws > _MAX_TRIAL_VALUES and rows > min_rows:
        rows //= 2
    return rows


class _CouplingTrial:
    """Some calls of the fine level, and the coarse level's outputs on their inputs under the best coupling so far."""

    def __init__(self, calls: list[CoupledCall], caller: Caller, coupling: Coupling) -> None:
        self._calls, self._caller, self._coupling = calls, caller, coupling
        self._fine = caller.repeatable(np.concatenate([call.fine for call in calls], axis=1))
        self._coarse = self._outputs(coupling)

    def is_unstable(self) -> bool:
        return are_unstable(Moments.of(np.stack([self._fine - self._coarse, self._fine, self._coarse])))

    def best(self, options: dict[str, list[Source]]) -> Coupling:
        """Change one site's source at a time, wherever that plainly brings the levels closer."""
        sites = [site for site, sources in options.items() if len(sources) > 1][:_MAX_SITES_TRIED]
        for site in sites:
            self._try(site, options[site][1:])
        for site in sites:
            self._try(site, following(site, self._coupling))
        return self._coupling

    def _try(self, site: str, sources: list[Source]) -> None:
        for source in sources:
            coarse = self._outputs(changed := self._coupling | {site: source})
            before, after = self._errors(self._coarse), self._errors(coarse)
            # A sign test on the changes that are not tiny, since the errors may be heavy-tailed, or nearly all 0.
            signs = np.sign(before - after) * (np.abs(before - after) > 0.01 * before.mean())
            if signs.sum() > 2.5 * math.sqrt(np.abs(signs).sum()) and after.sum() < 0.9 * before.sum():
                self._coupling, self._coarse = changed, coarse

    def _outputs(self, coupling: Coupling) -> Array:
        parts = [call.coarse(self._caller, coupling).copy() for call in self._calls]
        return self._caller.repeatable(np.concatenate(parts, axis=1))

    def _errors(self, coarse: Array) -> Array:
        """How far each sample's difference is from the usual one, over all outputs, in units of their spread."""
        differences, spread = self._fine - coarse, Moments.of(self._fine).deviation[:, None]
        centred = differences - np.median(differences, axis=1, keepdims=True)
        return np.square(centred / np.where(spread > 0, spread, np.inf)).sum(axis=0)


@contextlib.contextmanager
def _calling(model: BoundModel, name: str, value: Any) -> Iterator[Caller]:
    """A caller at one level. Its failures say which level that is."""
    caller, where = model.callers_at({name: value})[0], describe({name: value})
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # an unstable level is left out, and is not the user's concern
            yield caller
    except ModelFault as fault:
        if not fault.is_numerical:
            _require_same_outputs(model, caller, where)
        fault.what += f" at {where}"
        raise


def _require_same_outputs(model: BoundModel, caller: Caller, where: str) -> None:
    free = Caller(model.experiment, model.problem.variants[0].params | caller.params)
    with contextlib.suppress(ModelFault):
        first_success(free, _SURVEY_ROWS if caller.facts.vectorized else 1)
    usual, found = dict(caller.outputs or ()), dict(free.outputs or caller.outputs or ())
    for output in (name for name in usual | found if usual.get(name) != found.get(name)):
        raise InputError(
            f'The output "{output}" of {caller.name} has another shape at {where}, so levels cannot be subtracted. '
            "Return the same quantities at every level, such as a path at fixed times: path[:, :: steps // 4]."
        )


def _logs(caller: Caller, sites: dict[tuple, int]) -> tuple[list[list[SeenCall]] | None, float, bool]:
    """The log of a few small calls, the draws of a sample, and whether any came from elsewhere than `rng`.

    There are no logs of a model that rewinds or copies its generator, since steering would not repeat its draws.
    """
    n, calls = (_SURVEY_ROWS, 1) if caller.facts.vectorized else (1, _SURVEY_REPLICATIONS)
    recorders = [RecordingGenerator(SteeringPlan(), np.empty((0, n)), sites, stream=i, **FLAGS) for i in range(calls)]
    try:
        for recorder in recorders:
            recorder.run(caller)
    except InputError:
        caller(rng := counting(0), n)
        return None, rng.words / n, True
    draws = sum(math.prod(seen.shape) for recorder in recorders for seen in recorder.log) / (n * calls)
    return [recorder.log for recorder in recorders], draws, any(recorder.bypassed for recorder in recorders)
