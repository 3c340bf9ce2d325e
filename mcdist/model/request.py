"""What the user asked for, parsed once into the frozen values that every inner layer takes."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcdist.config.definition import Definition, Event, Facts
from mcdist.config.limits import MAX_CHUNK_SIZE, MAX_N
from mcdist.config.quantities import proportion, real, sample_count, whole
from mcdist.config.settings import keyword
from mcdist.config.sweep import EVENT_SIDES, Parameters, Points, check_point_count, distinct, filled, labelled_point
from mcdist.config.target import output_names
from mcdist.config.values import is_storable, nearest_json, parse_parameter
from mcdist.errors import InputError, did_you_mean
from mcdist.model.experiment import Experiment, as_experiment, for_run
from mcdist.model.formulas.syntax import checked_formulas, compared_labels
from mcdist.model.loading import load_experiment, stop_while_importing
from mcdist.model.objects import Objects
from mcdist.model.signature import readings, roles_of
from mcdist.streams.seeding import BIT_GENERATORS, SEED_LIMIT, NumpySeed

_MAX_SEQUENCE = 2**1000  # room for the entropy and the spawn key of a SeedSequence


@dataclass(frozen=True)
class Request:
    """A model with its checked settings, under one reading of its signature.

    Attributes
    ----------
    params, points
        The defaults and the fixed values; and the swept ones.
    objects
        The values behind those that are `Opaque`.
    notices
        What the user should be told about how the settings were read.
    refusal
        Why the run cannot go on, if this reading turns out to be the right one.
    """

    experiment: Experiment
    definition: Definition
    params: dict[str, Any]
    points: tuple[dict[str, Any], ...]
    seed: int | None
    objects: Objects
    notices: tuple[str, ...] = ()
    refusal: str = ""


def experiment_from(model: Any) -> Experiment:
    """Make an experiment from a function, an experiment, or "FILE.py:NAME"."""
    stop_while_importing()
    return load_experiment(os.fspath(model)) if isinstance(model, str | os.PathLike) else as_experiment(model)


def parse_requests(settings: Mapping[str, Any], implied: Callable[[Definition], dict[str, Any]]) -> list[Request]:
    """Load the model, and check the settings that say what to estimate against it.

    Returns a request for each reading of its signature that the parameters allow, in the order in which to try them.
    `implied` gives the parameters that follow from the method's options.
    """
    experiment, objects = experiment_from(settings.get("model")), Objects()
    seed, generator = _seed(settings)
    possible = readings(experiment.function, _facts(experiment, settings))
    signatures = [for_run(experiment, Definition(experiment.name, facts)).parameters() for facts in possible]
    supplied = [set(roles_of(experiment.function, facts).values()) for facts in possible]
    every = {name: default for defaults, _ in signatures for name, default in defaults.items()}
    parameters = Parameters(experiment.name, every, signatures[0][1], objects.stand_in, supplied[0])
    fixed = parameters.parse(settings.get("params", {}), "params")
    points = [{}] if settings.get("sweep") is None else parameters.sweep(settings["sweep"], fixed)
    for name in fixed.keys() & points[0].keys():
        raise InputError(f'The parameter "{name}" is both fixed and swept. Give it once.')
    event, points = _event(settings, points, parameters.thresholds)
    if (baseline := settings.get("baseline")) is not None:
        baseline = parameters.parse(
            labelled_point(points, baseline), "baseline", thresholds=bool(event and event.threshold is None)
        )
    definition = _definition(experiment, settings, event, baseline or None, generator)
    unswept = {name: value for name, value in implied(definition).items() if name not in points[0]}
    fixed |= parameters.parse(unswept, "options")
    given = {*fixed, *(baseline or ()), *(name for point in points for name in point)}

    requests = []
    for facts, signature, own in zip(possible, signatures, supplied, strict=True):
        reading = Parameters(experiment.name, *signature, objects.stand_in)
        params = reading.defaults() | {name: value for name, value in fixed.items() if name not in own}
        complete = distinct(
            filled([{name: point[name] for name in point if name not in own} for point in points], params)
        )
        refusal = _clash(experiment, facts, own & given) or next(
            filter(None, (reading.missing(params | point) for point in complete)), ""
        )
        settled = replace(definition, facts=facts)
        notices = tuple(parameters.notices)
        requests.append(Request(experiment, settled, params, tuple(complete), seed, objects, notices, refusal))
    return _worth_trying(requests, [bool(own & given) for own in supplied])


def _clash(experiment: Experiment, facts: Facts, names: set[str]) -> str:
    """The refusal of parameters that a reading supplies itself; "" if there are none."""
    for role, name in roles_of(experiment.function, facts).items():
        if name in names:
            how = (
                "The run's size is given with -n. If each call makes one replication, declare that with "
                "@mc.experiment(vectorized=False)."
            )
            return f'{experiment.name} has no parameter "{name}": mcdist supplies it. ' + (
                how if role == "n" else "Leave it out."
            )
    return ""


def _worth_trying(requests: list[Request], clashing: list[bool]) -> list[Request]:
    """Those of the requests that can run, and any refusal that only a call of the model can confirm or rule out."""
    viable = [request for request in requests if not request.refusal]
    refused = [request for request, clashes in zip(requests, clashing, strict=True) if request.refusal and not clashes]
    if not viable:
        raise InputError((refused or requests)[0].refusal)
    first, last = requests[0], viable[-1].definition.facts
    roles = roles_of(first.experiment.function, first.definition.facts)
    if clashing[0] and roles == {"rng": "rng", "n": "n"}:
        viable.insert(0, first)  # n as a parameter is a slip if the model returns n rows
    may_be_parameter = last.arguments is None and last.vectorized != first.experiment.facts.vectorized
    return viable + refused[-1:] * may_be_parameter


def _facts(experiment: Experiment, settings: Mapping[str, Any]) -> Facts:
    """The declared facts, with those that settings add."""
    facts = experiment.facts
    if not isinstance(skip := settings.get("skip_failures", False), bool):
        raise InputError(f"skip_failures is True or False, not {skip!r}.")
    undefined, unrepeatable = (
        tuple(sorted({*getattr(facts, key), *output_names(key, settings.get(key, ()))}))
        for key in ("undefined", "unrepeatable")
    )
    return replace(facts, skip_failures=facts.skip_failures or skip, undefined=undefined, unrepeatable=unrepeatable)


def _definition(
    experiment: Experiment,
    settings: Mapping[str, Any],
    event: Event | None,
    baseline: dict[str, Any] | None,
    generator: str,
) -> Definition:
    options, chunk_size, kind = settings.get("options", {}), settings.get("chunk_size"), experiment.facts.kind
    if not isinstance(options, Mapping):
        raise InputError(f'options must be a dict such as {{"nets": 16}}, not {options!r}.')
    parsed = {name: parse_parameter(name, value, None) for name, value in options.items()}
    for name in (name for name, value in parsed.items() if not is_storable(value)):
        try:
            parsed[name] = nearest_json(parsed[name])
        except TypeError as error:
            raise InputError(f'The option "{name}" cannot be stored: {error}. Give numbers, text or lists.') from None
    return Definition(
        name=experiment.name,
        facts=experiment.facts,
        method=keyword(settings.get("method", "plain" if kind == "independent" else kind)),
        options=parsed,
        event=event,
        quantiles=_quantiles(settings.get("quantiles", ())),
        histogram=bool(settings.get("histogram")),
        baseline=baseline,
        independent=bool(settings.get("independent")),
        chunk_size=None if chunk_size is None else sample_count("chunk_size", chunk_size, MAX_CHUNK_SIZE),
        generator=generator,
        format=2,
        derived=(derived := checked_formulas(settings.get("derived", {}))),
        compared_labels=compared_labels(derived.values()),
        keep=_keep(settings.get("keep", False)),
    )


def _keep(given: Any) -> int:
    """How many samples to keep."""
    word = keyword(given)
    if isinstance(given, bool | np.bool_) or (isinstance(given, str) and word in ("true", "all", "false", "0")):
        return MAX_N * (word in (True, "true", "all"))
    try:
        return 0 if isinstance(given, int) and not given else sample_count("keep", given)
    except InputError:
        raise InputError(f"keep is True, or a number of samples such as 1000, not {given!r}.") from None


def _seed(settings: Mapping[str, Any]) -> tuple[int | None, str]:
    """The seed, and the name of the generator, which a `SeedSequence` selects."""
    seed = settings.get("seed")
    is_sequence = isinstance(seed, np.random.SeedSequence)
    generator = keyword(settings.get("generator", "numpy" if is_sequence else "sfc64"))
    if not isinstance(generator, str) or generator not in BIT_GENERATORS:
        raise InputError(f'There is no generator "{generator}". {did_you_mean(generator, BIT_GENERATORS)}')
    if isinstance(seed, np.random.SeedSequence):
        if generator != "numpy" or seed.pool_size != np.random.SeedSequence(0).pool_size:
            raise InputError(
                'A SeedSequence as the seed needs generator="numpy" and its usual pool_size. Or give a number.'
            )
        seed = int(NumpySeed.of(seed))
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        raise InputError("The seed is a number or a SeedSequence, not a generator. Give seed=int(rng.integers(2**63)).")
    limit = _MAX_SEQUENCE if generator == "numpy" else SEED_LIMIT
    return None if seed is None else whole("The seed", seed, 0, limit - 1), generator


def _event(settings: Mapping[str, Any], points: Points, sweepable: list[str]) -> tuple[Event | None, Points]:
    """Parse the event, and return it with the points, which are crossed with its thresholds if it has a list."""
    given = [side for side in EVENT_SIDES if side in settings]
    swept = [side for side in sweepable if any(side in point for point in points)]
    if len(given + swept) > 1:
        raise InputError("Give one event: exceeds or below, either as a threshold or in the sweep.")
    if swept:
        if not all(swept[0] in point for point in points):
            raise InputError(f'Some points of the sweep have no "{swept[0]}". Give each its threshold.')
        return Event(swept[0], None), points
    if not given:
        return None, points
    side, threshold, output = given[0], settings[given[0]], None
    if isinstance(threshold, Mapping):
        if len(threshold) != 1:
            raise InputError(f'{side} takes one output and its threshold, such as {{"loss": 10}}.')
        ((output, threshold),) = threshold.items()
    if not isinstance(threshold, list | tuple) and np.ndim(threshold) == 0:
        return Event(side, real(side, threshold), output), points
    if side not in sweepable or len(threshold) == 0:
        raise InputError(f"{side} needs one threshold here, not {threshold!r}.")
    thresholds = dict.fromkeys(real(side, value) for value in threshold)
    check_point_count(len(points) * len(thresholds))
    return Event(side, None, output), [point | {side: value} for point in points for value in thresholds]


def _quantiles(given: Any) -> tuple[float, ...]:
    levels = sorted({proportion("A quantile", level) for level in np.ravel(np.array(given, dtype=object))})
    for level in levels:
        if not 0 < level < 1:
            raise InputError(f"A quantile lies strictly between 0 and 1, not {level:g}. For 99%, use 0.99.")
    return tuple(levels)
