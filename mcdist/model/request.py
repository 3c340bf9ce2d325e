"""What the user asked for, parsed once into the frozen values that every inner layer takes."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.config.definition import Definition, Event
from mcdist.config.limits import MAX_CHUNK_SIZE
from mcdist.config.sweep import EVENT_SIDES, Parameters, Points, check_point_count, distinct, filled
from mcdist.config.values import parse_parameter, real, whole
from mcdist.errors import InputError
from mcdist.model.experiment import Experiment, as_experiment
from mcdist.model.loading import load_experiment, refuse_while_importing
from mcdist.streams.seeding import SEED_LIMIT


@dataclass(frozen=True)
class Request:
    """A model with its checked settings. `params` holds the defaults and fixed values, `points` the swept ones."""

    experiment: Experiment
    definition: Definition
    params: dict[str, Any]
    points: tuple[dict[str, Any], ...]
    seed: int | None


def experiment_from(model: Any) -> Experiment:
    """Make an experiment from a function, an experiment, or "FILE.py:NAME"."""
    refuse_while_importing()
    return load_experiment(os.fspath(model)) if isinstance(model, str | os.PathLike) else as_experiment(model)


def parse_request(settings: Mapping[str, Any]) -> Request:
    """Load the model, and check the settings that say what to estimate against it."""
    experiment = experiment_from(settings.get("model"))
    parameters = Parameters(experiment.name, *experiment.parameters())
    fixed = parameters.parse(settings.get("params", {}), "params")
    points = [{}] if settings.get("sweep") is None else parameters.sweep(settings["sweep"])
    for name in fixed.keys() & points[0].keys():
        raise InputError(f'The parameter "{name}" is both fixed and swept. Give it once.')
    event, points = _event(settings, points, parameters.thresholds)
    params = parameters.defaults() | fixed
    points = distinct(filled(points, params))
    for point in points:
        parameters.require_all(params | point)
    baseline, chunk_size, seed = (settings.get(key) for key in ("baseline", "chunk_size", "seed"))
    if baseline is not None:
        baseline = parameters.parse(baseline, "baseline", thresholds=bool(event and event.threshold is None))
    options = settings.get("options", {})
    if not isinstance(options, Mapping):
        raise InputError(f'options must be a dict such as {{"nets": 16}}, not {options!r}.')
    definition = Definition(
        name=experiment.name,
        facts=experiment.facts,
        method=settings.get("method", "plain" if experiment.facts.kind == "independent" else experiment.facts.kind),
        options={name: parse_parameter(name, value, None) for name, value in options.items()},
        event=event,
        quantiles=_quantiles(settings.get("quantiles", ())),
        histogram=bool(settings.get("histogram")),
        baseline=baseline or None,
        independent=bool(settings.get("independent")),
        chunk_size=None if chunk_size is None else whole("chunk_size", chunk_size, 1, MAX_CHUNK_SIZE),
    )
    seed = None if seed is None else whole("The seed", seed, 0, SEED_LIMIT - 1)
    return Request(experiment, definition, params, tuple(points), seed)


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
    levels = sorted({real("A quantile", level) for level in np.ravel(np.array(given, dtype=object))})
    for level in levels:
        if not 0 < level < 1:
            raise InputError(f"A quantile lies strictly between 0 and 1, not {level:g}. For 99%, use 0.99.")
    return tuple(levels)
