"""Turning what a model returns into one checked float64 matrix."""

import functools
import math
from typing import Any

import numpy as np

from mcdist.config.limits import MAX_OUTPUT_VALUES
from mcdist.errors import InputError
from mcdist.model.calls import labels as pandas_labels
from mcdist.model.calls.faults import ModelFault, NotFinite
from mcdist.model.calls.indicators import DEFINED, OTHER, as_labels, indicator_names, label_indicators
from mcdist.model.calls.labels import Aligner, LabelError, Labels
from mcdist.model.calls.output_faults import (
    Outputs,
    changed_fault,
    empty_fault,
    shape_fault,
    type_fault,
    undefined_advice,
)
from mcdist.model.calls.records import flatten, is_text
from mcdist.model.calls.survey import Survey
from mcdist.model.experiment import Experiment
from mcdist.stats.codec import Array

_ONE_SCALAR: Outputs = (("value", ()),)
LateTexts = list[tuple[str, str]]  # the output and the label of each value that has no indicator, sample by sample


def rows_by_name(outputs: Outputs) -> dict[str, slice]:
    """The rows that each output takes up in the matrix of an `OutputReader`."""
    rows, start = {}, 0
    for name, shape in outputs:
        rows[name] = slice(start, start := start + math.prod(shape))
    return rows


def output_width(outputs: Outputs) -> int:
    """The number of values in one sample, which is the number of rows of that matrix."""
    return sum(math.prod(shape) for _, shape in outputs)


def defined_values(matrix: Array, rows: dict[str, slice], name: str) -> list[Array]:
    """For each element of an output, its values in those samples of `matrix` in which it is defined."""
    if name + DEFINED not in rows:
        return list(matrix[rows[name]])
    return [row[flags == 1] for row, flags in zip(matrix[rows[name]], matrix[rows[name + DEFINED]], strict=True)]


class OutputReader:
    """Checks a model's return values, and makes each a matrix of shape (output values, samples).

    The outputs and their labels are learnt from the first value unless they are given. Besides those of pandas outputs,
    `labels` holds a text output's under "NAME=", and a named tuple's fields under "NAME.". With `skip_failures`, a
    sample that failed is a column of NaN.

    Attributes
    ----------
    failures
        Since it was last cleared: each fault, with the number of samples that it cost.
    late_texts
        Since it was last cleared: the labels that have no indicator of their own.
    """

    def __init__(self, experiment: Experiment, outputs: Outputs | None, labels: Labels | None) -> None:
        self.name, self.facts, definition = experiment.name, experiment.facts, experiment.setup.definition
        self.outputs, self.labels = outputs, labels
        self._named = definition.named_outputs if definition else []
        self._counts_labels = definition is None or definition.counts_labels
        self._compared_labels = definition.compared_labels if definition else ()
        self._aligners: dict[str, Aligner] = {}
        self._shapes: dict[str, tuple[int, ...]] | None = None
        self._texts: dict[str, np.ndarray] = {}  # of the present return value
        self.single_precision = False
        self.last_failure: ModelFault | None = None
        self.failures: list[tuple[ModelFault, int]] = []
        self.late_texts: LateTexts = []

    def _note_failure(self, fault: ModelFault, samples: int) -> None:
        self.last_failure = fault
        self.failures.append((fault, samples))

    def _nan_columns(self, n: int) -> Array:
        return np.full((output_width(self.outputs or ()) or 1, n), np.nan)

    def check(self, result: Any, leading: tuple[int, ...]) -> Array:
        """Turn a return value, whose arrays start with the axes `leading`, into the matrix."""
        if (
            type(result) is np.ndarray
            and result.shape == leading
            and result.dtype == float
            and self.outputs == _ONE_SCALAR
        ):
            matrix = np.ascontiguousarray(result)[None]  # the fast path, for the usual case
        else:
            matrix = self._matrix(result, leading)
        if self.facts.undefined:
            self._check_ranges(matrix)
            self._fill_undefined(matrix)
        # The sum of squares is the quickest test, though it also fails on values that are merely huge.
        if not math.isfinite(np.vdot(matrix, matrix)):
            matrix = self._mask_not_finite(matrix)
        if (self.facts.bounds or self.facts.label) and not self.facts.undefined:
            self._check_ranges(matrix)
        if self._texts:
            self._note_late_texts(matrix)
        return matrix

    def repeatable(self, matrix: Array) -> Array:
        """A copy of the matrix with 0 for the outputs that are declared unrepeatable."""
        copy = matrix.copy()
        for name, rows in rows_by_name(self.outputs or ()).items() if self.facts.unrepeatable else ():
            copy[rows] = copy[rows] if self.facts.is_repeatable(name) else 0.0
        return copy

    def _matrix(self, result: Any, leading: tuple[int, ...]) -> Array:
        """Check the names, shapes and types of any return value, and stack its outputs as rows."""
        named = self.flattened(result, len(leading))
        if self.labels is None:
            self.labels = self._survey.labels(named, self._counts_labels, self._compared_labels)
        for name in (key[:-1] for key in self.labels if key[-1:] == "=" and self.facts.may_be_undefined(key[:-1])):
            named[name] = named.pop(name, None)  # where it is missing its label is "None", and it always comes last
        arrays: dict[str, np.ndarray] = {}
        for name, value in named.items():
            if value is not None or not self.facts.may_be_undefined(name) or f"{name}=" in self.labels:
                arrays |= self._arrays(name, value, len(leading))
        if self.facts.undefined:
            arrays = self._with_undefined(arrays, named, leading)
        for name, array in arrays.items():
            if array.shape[: len(leading)] != leading:
                raise shape_fault(self.name, name, array.shape, leading[0])
        found = tuple([(name, array.shape[len(leading) :]) for name, array in arrays.items()])
        if self.outputs is None:
            self._set_outputs(found)
        elif found != self.outputs and dict(found) != dict(self.outputs):
            raise changed_fault(self.name, self.facts, self.labels, found, self.outputs)
        n = leading[0] if leading else 1
        rows = [arrays[name].reshape(n, -1).T for name, _ in self.outputs or ()]
        if len(rows) == 1:
            return np.ascontiguousarray(rows[0], dtype=np.float64)
        return np.concatenate(rows, out=np.empty((sum(map(len, rows)), n)))

    def flattened(self, result: Any, leading: int) -> dict[str, Any]:
        """A return value as a dict from each output's name to its value."""
        if isinstance(result, float):
            return {"value": result}
        named: dict[str, Any] = {}
        for name, value in flatten(result, leading, self._named):
            if name in named:
                raise ModelFault(f'{self.name} returned two outputs named "{name}"', "Rename one.")
            named[name] = pandas_labels.as_pandas(value)
        return named

    def _arrays(self, name: str, value: Any, leading: int) -> dict[str, np.ndarray]:
        """One output as real arrays by name: itself, its real and imaginary parts, or the indicators of its labels."""
        if self.labels and (known := self.labels.get(f"{name}=")):
            self._texts[name] = as_labels(value)
            return label_indicators(name, self._texts[name], known[0])
        array = self._aligned(name, value, leading)
        # A complex output may be real in some samples. A real one that turns complex is a fault, which is reported.
        if array.dtype.kind == "c" or (self._is_known(f"{name}.imag") and not self._is_known(name)):
            return {f"{name}.real": array.real, f"{name}.imag": np.where(np.isnan(array), np.nan, array.imag)}
        return {name: array}

    def _is_known(self, name: str) -> bool:
        if self._shapes is None and self.outputs is not None:
            self._shapes = dict(self.outputs)
        return self._shapes is not None and name in self._shapes

    def _with_undefined(
        self, arrays: dict[str, np.ndarray], named: dict[str, Any], leading: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """The arrays with NaN for any undefined output that is missing, and an indicator for each. Those come last."""
        shapes = dict(self.outputs) if self.outputs else self._undefined_shapes(named, len(leading))
        indicators = indicator_names(shapes.items(), self.facts)
        last: dict[str, np.ndarray] = {}
        for name in sorted(name for name in shapes if self.facts.may_be_undefined(name) and name not in indicators):
            values = arrays.pop(name, None)
            if values is None or (values.ndim == 0 and np.isnan(values)):
                values = np.full((*leading, *shapes[name]), np.nan)
            last |= {name: values, name + DEFINED: ~np.isnan(values)}
        return arrays | last

    def _undefined_shapes(self, first: dict[str, Any], leading: int) -> dict[str, tuple[int, ...]]:
        values = self._survey.undefined_values(first).items()
        arrays = (self._arrays(name, value, leading) for name, value in values if f"{name}=" not in (self.labels or ()))
        return {name: array.shape[leading:] for part in arrays for name, array in part.items()}

    def _fill_undefined(self, matrix: Array) -> None:
        rows = rows_by_name(self.outputs or ())
        for name in (name for name in rows if name + DEFINED in rows):
            matrix[rows[name]][matrix[rows[name + DEFINED]] == 0] = 0.0

    def _note_late_texts(self, matrix: Array) -> None:
        rows = rows_by_name(self.outputs or ())
        for name, labels in self._texts.items():
            late = matrix[rows[name + OTHER]] == 1
            self.late_texts += [(name, label) for label in labels.reshape(late.T.shape)[late.T].tolist()]
        self._texts = {}

    @property
    def _survey(self) -> Survey:
        return Survey(self.name, self.facts, lambda rng: self.flattened(self._survey_call(rng), self.facts.vectorized))

    def _survey_call(self, rng: np.random.Generator) -> Any:
        """Call the model for a few samples, and return its value unchecked."""
        raise NotImplementedError

    def _aligned(self, name: Any, value: Any, leading: int) -> np.ndarray:
        """One output as an array, in the order of its labels if it has any."""
        if not self.labels or not (labels := self.labels.get(name)):
            return self._numbers(name, value)
        if name not in self._aligners:
            self._aligners[name] = Aligner(labels)
        try:
            return self._aligners[name](value, leading, functools.partial(self._numbers, name))
        except LabelError as error:
            raise ModelFault(
                f'{self.name} returned {error} in output "{name}"',
                "Return every label each time, as with .reindex(LABELS, fill_value=0); or return .to_numpy() if "
                "positions are what should be averaged.",
            ) from None

    def _numbers(self, name: str, value: Any) -> np.ndarray:
        """One output as an array, checked to hold numbers or booleans."""
        try:
            array = np.asarray(value)
            if type(value) is not np.ndarray and np.ma.is_masked(value):
                array = np.ma.filled(value.astype(np.float64), np.nan)
            if array.dtype.kind == "O":
                array = self._from_objects(name, array)
        except (TypeError, ValueError, OverflowError):
            array = np.empty(0, dtype=object)
        if array.dtype.kind not in "biufc":
            raise type_fault(self.name, name, value)
        self.single_precision |= array.dtype in (np.float16, np.float32, np.complex64)
        return array

    def _from_objects(self, name: str, array: np.ndarray) -> np.ndarray:
        """An array of Python objects as numbers, if it holds nothing else. None is NaN where that may be."""
        missing = [item is None or type(item).__name__ == "NAType" for item in array.flat]
        if is_text(array) or (any(missing) and not (self.facts.may_be_undefined(name) or self.facts.skip_failures)):
            return array
        filled = np.where(np.reshape(missing, array.shape), np.nan, array)
        return filled.astype(complex if any(isinstance(item, complex) for item in array.flat) else np.float64)

    def _set_outputs(self, outputs: Outputs) -> None:
        sizes = [math.prod(shape) for _, shape in outputs]
        if not sizes or 0 in sizes:
            raise empty_fault(self.name, outputs)
        if sum(sizes) > MAX_OUTPUT_VALUES:
            raise InputError(
                f"{self.name} returns {sum(sizes):,} values a sample, over the limit of {MAX_OUTPUT_VALUES:,}. "
                "Return fewer, or split them between runs."
            )
        self.outputs = outputs

    def _mask_not_finite(self, matrix: Array) -> Array:
        """Raise on NaN or infinity; or, with `skip_failures`, set the whole of such a sample to NaN."""
        bad = ~np.isfinite(matrix)
        rows = rows_by_name(self.outputs or ())
        if self.facts.log_weight in rows:
            weights = rows[self.facts.log_weight]
            bad[weights] &= matrix[weights] != -np.inf  # a weight of zero
        failed = np.zeros(matrix.shape[1], dtype=bool)
        for name, where in rows.items():
            if (new := bad[where].any(axis=0) & ~failed).any():
                nans = int(np.isnan(matrix[where]).sum())
                kind, count = ("NaN", nans) if nans else ("infinite values", int(bad[where].sum()))
                advice = undefined_advice(name) if nans and self.facts.kind == "independent" else ""
                if not self.facts.skip_failures:
                    fault = NotFinite(f'{self.name} returned {count} {kind} in output "{name}"', advice)
                    fault.sample = int((np.isnan(matrix[where]).any(axis=0) if nans else new).argmax())
                    raise fault
                what = f'{self.name} returned {kind} in output "{name}"'
                self._note_failure(
                    ModelFault(what, advice * (len(rows) > 1), kind=f'{kind} in "{name}"'), int(new.sum())
                )
                failed |= new
        return np.where(failed, np.nan, matrix)

    def _check_ranges(self, matrix: Array) -> None:
        """Raise if an output is outside its declared bounds, or a stratum's label is invalid."""
        rows = rows_by_name(self.outputs or ())
        for name, (low, high) in self.facts.bounds.items():
            values = matrix[rows.get(name, slice(0))]
            if (outside := (values < low) | (values > high)).any():
                raise ModelFault(
                    f'{self.name} returned {float(values[outside][0])!r} in output "{name}", outside its '
                    f"declared bounds [{low:g}, {high:g}]",
                    "Correct the model, or widen the bounds.",
                )
        labels = matrix[rows.get(self.facts.label or "", slice(0))]
        if (wrong := (labels < 0) | (labels >= len(self.facts.shares)) | (labels % 1 > 0)).any():
            raise ModelFault(
                f'{self.name} returned the label {labels[wrong][0]:g} in output "{self.facts.label}"',
                f"Labels are whole numbers from 0 to {len(self.facts.shares) - 1}, one for each probability.",
            )
