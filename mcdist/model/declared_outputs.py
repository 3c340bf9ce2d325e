"""Matching what was declared about a model's outputs, such as its controls and ratios, to what it returns."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Facts, Problem
from mcdist.config.limits import MAX_CONTROLS
from mcdist.errors import InputError, did_you_mean
from mcdist.model.calls.faults import ModelFault, guarded
from mcdist.model.calls.labels import Aligner, LabelError, Labels
from mcdist.model.experiment import Experiment, call_with
from mcdist.stats.codec import Array


def check_named_outputs(model: str, problem: Problem, shapes: dict[str, tuple[int, ...]]) -> None:
    """Raise unless the outputs that the facts and the settings name exist, and have usable shapes."""
    facts, event = problem.facts, problem.definition.event
    for name in problem.definition.named_outputs:
        if name not in shapes:
            raise InputError(f'{model} returns no output "{name}". {did_you_mean(name, shapes)}')
    for name in facts.unrepeatable:
        if all(map(replace(facts, unrepeatable=(name,)).is_repeatable, shapes)):
            raise InputError(f'{model} returns no output "{name}" to call unrepeatable. {did_you_mean(name, shapes)}')
    for name in filter(facts.may_be_undefined, [*facts.auxiliaries, *itertools.chain(*facts.ratios.values())]):
        raise InputError(
            f'"{name}" may be undefined, so it cannot be a control, a weight, a label or in a ratio. Fill it in.'
        )
    for name in filter(None, (facts.log_weight, facts.label)):
        if shapes[name] != ():
            raise InputError(f'"{name}" must hold one number a sample, not an array of shape {shapes[name]}.')
    if event and event.output in facts.auxiliaries:
        raise InputError(f'"{event.output}" is a control, a weight or a label. Put the event on another output.')
    if not shapes.keys() - set(facts.auxiliaries):
        raise InputError(f"{model} returns only controls, weights or labels. Return an output to estimate too.")
    if sum(math.prod(shapes[name]) for name in facts.controls) > MAX_CONTROLS:
        raise InputError(f"The controls hold more than {MAX_CONTROLS} values a sample. Keep the strongest.")
    _check_ratios(facts, shapes)


def _check_ratios(facts: Facts, shapes: dict[str, tuple[int, ...]]) -> None:
    for name, (top, bottom) in facts.ratios.items():
        if name in shapes:
            raise InputError(f'The ratio "{name}" has the name of an output. Give it another.')
        if {top, bottom} & {facts.log_weight, facts.label}:
            raise InputError(f'The ratio "{name}" uses a weight or a label. Use ordinary outputs.')
        if shapes[top] != shapes[bottom] and () not in (shapes[top], shapes[bottom]):
            raise InputError(
                f'The ratio "{name}" divides the shape {shapes[top]} by {shapes[bottom]}. Use equal shapes.'
            )


def match_ratio_labels(facts: Facts, labels: Labels) -> Labels:
    """Give each ratio's denominator its numerator's order of labels, since they are divided element by element."""
    matched = dict(labels)
    for top, bottom in facts.ratios.values():
        ours, theirs = matched.get(top), matched.get(bottom)
        if ours and theirs and list(map(sorted, ours)) == list(map(sorted, theirs)):
            matched[bottom] = ours
    return matched


def control_means(experiment: Experiment, params: dict[str, Any], shapes: dict[str, Any], labels: Labels) -> Array:
    """The known means of all the controls at `params`, as one flat array."""
    means: list[Array] = [np.empty(0)]
    for name in experiment.facts.controls:
        mean = experiment.control_means[name]
        mean = guarded(f'The mean of the control "{name}"', call_with, mean, params) if callable(mean) else mean
        try:
            values = Aligner(labels.get(name) or ())(mean, 0, lambda value: np.asarray(value, dtype=np.float64))
            means.append(np.broadcast_to(values, shapes[name]).ravel())
        except (TypeError, ValueError, LabelError):
            means.append(np.array([np.nan]))
        if not np.isfinite(means[-1]).all():
            raise ModelFault(
                f'The control "{name}" has the declared mean {mean!r}',
                f"It must be finite, and a number or an array of shape {shapes[name]}.",
            )
    return np.concatenate(means)
