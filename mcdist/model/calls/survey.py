"""Learning from a few more calls what one return value cannot show: labels, and outputs that it leaves undefined."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mcdist.config.definition import Facts
from mcdist.errors import InputError, did_you_mean
from mcdist.model.calls import labels as pandas_labels
from mcdist.model.calls.faults import ModelFault
from mcdist.model.calls.indicators import MAX_KNOWN_LABELS, as_labels
from mcdist.model.calls.labels import Labels
from mcdist.model.calls.records import field_names, is_text
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

_MAX_SURVEY_CALLS = 200
# Calls from which a text output's labels are learnt, where later ones cannot simply be counted.
_LABEL_CALLS, _LABEL_REPLICATIONS = 32, 100


class Survey:
    """Calls a model on fixed streams, so that every seed finds the same. `call` gives one call's outputs by name."""

    def __init__(self, model: str, facts: Facts, call: Callable[[np.random.Generator], dict[str, Any]]) -> None:
        self._model, self._facts, self._call = model, facts, call

    def _calls(self) -> Iterator[dict[str, Any]]:
        for index in range(_MAX_SURVEY_CALLS):
            with contextlib.suppress(ModelFault):  # the run reports a failure, or skips it
                yield self._call(generator(PROBE_SEED, Stage.LABELS, 0, index))

    def labels(self, first: dict[str, Any], counts_labels: bool, wanted: Iterable[str]) -> Labels:
        """Find the labels of pandas and text outputs, from the `first` return value and as few more as will do.

        With `counts_labels`, a label that comes later can be counted, so none need be looked for. Each "NAME=LABEL"
        that is `wanted` is listed, seen or not.
        """
        leading = int(self._facts.vectorized)
        labelled = any(pandas_labels.labelled_parts(value, leading) for value in first.values() if not is_text(value))
        labels = dict(pandas_labels.learn(self._calls(), leading)) if labelled else {}
        labels |= {
            f"{name}.": (fields,) for name, value in first.items() if not leading and (fields := field_names(value))
        }
        samples = [first]
        blank = [name for name in (*first, *self._facts.undefined) if not _has_value(first, name)]
        for sample in itertools.islice(self._calls(), _LABEL_CALLS if blank else 0):  # it may be text there
            samples.append(sample)
            if not (blank := [name for name in blank if not _has_value(sample, name)]):
                break
        texts = dict.fromkeys(name for sample in samples for name, value in sample.items() if is_text(value))
        if texts and not (counts_labels and all(np.ndim(first.get(name, "")) <= leading for name in texts)):
            samples += itertools.islice(self._calls(), _LABEL_CALLS if leading else _LABEL_REPLICATIONS)
        for name in texts:
            counts = Counter(label for sample in samples for label in as_labels(sample.get(name)).ravel().tolist())
            if number := next(
                (label for label in counts if re.fullmatch(r"\s*[-+]?\d*\.\d{3,}([eE][-+]?\d+)?\s*", label)), None
            ):
                raise ModelFault(
                    f'{self._model} returned the text {number!r} in output "{name}"', "Make it a number, with float()."
                )
            labels.pop(name, None)
            known = {label for label, _ in counts.most_common(MAX_KNOWN_LABELS)}
            known |= {label.removeprefix(f"{name}=") for label in wanted if label.startswith(f"{name}=")}
            labels[f"{name}="] = (tuple(sorted(known)),)
        return labels

    def undefined_values(self, first: dict[str, Any]) -> dict[str, Any]:
        """A value of each output that may be undefined, from more calls if `first` lacks one; NaN if none has it."""
        values: dict[str, Any] = {}
        blank, returned = list(self._facts.undefined), set[str]()
        # One that is None is known to exist, so it is not worth as long a search.
        calls = _LABEL_CALLS if all(name in first or _has_value(first, name) for name in blank) else _MAX_SURVEY_CALLS
        for sample in itertools.chain([first], itertools.islice(self._calls(), calls)):
            returned |= set(sample)
            defined = {name: value for name, value in sample.items() if value is not None}
            values = {name: value for name, value in defined.items() if self._facts.may_be_undefined(name)} | values
            if not (blank := [name for name in blank if not _has_value(sample, name)]):
                break
        for name in set(blank) - returned:
            raise InputError(
                f'{self._model} returns no output "{name}" to leave undefined. {did_you_mean(name, returned)} If it is '
                "returned only rarely, return it as None in the other samples."
            )
        return dict.fromkeys(blank, np.nan) | values


def _has_value(outputs: dict[str, Any], name: str) -> bool:
    """Whether an output, or any field of the record of that name, is there and is not None."""
    values = (value for own, value in outputs.items() if f"{own}.".startswith(f"{name}."))
    return any(
        any(item is not None for item in value or [0]) if isinstance(value, list) else value is not None
        for value in values
    )
