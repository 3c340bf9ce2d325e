"""Calling a model, and turning what it returns into one checked float64 matrix."""

import contextlib
import functools
import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcdist.config.limits import MAX_OUTPUT_VALUES
from mcdist.errors import InputError, ModelError
from mcdist.model import labels as pandas_labels
from mcdist.model.experiment import Experiment
from mcdist.model.labels import Aligner, LabelError, Labels
from mcdist.paths import PACKAGE
from mcdist.stats.codec import Array
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

# Each output's name, and the shape of one sample of it.
Outputs = tuple[tuple[str, tuple[int, ...]], ...]
Params = Mapping[str, Any]

_ONE_SCALAR: Outputs = (("value", ()),)
_SURVEY_ROWS, _MAX_SURVEY_CALLS = 32, 200


class ModelFault(ModelError):
    """A failure of the model: what it did wrong, advice, and its own traceback. Callers add where it happened."""

    def __init__(self, what: str, advice: str = "", trace: str = "") -> None:
        super().__init__(what, advice, trace)
        self.what, self.advice, self.trace = what, advice, trace

    def __str__(self) -> str:
        return f"{self.what}. {self.advice}".rstrip() + (f"\n{self.trace}" if self.trace else "")

    def at(self, where: str, advice: str = "") -> "ModelFault":
        """A copy that also says where the fault happened, with any further advice."""
        return ModelFault(f"{self.what} ({where})", f"{self.advice} {advice}".strip(), self.trace)


def guarded(name: str, function: Callable[..., Any], /, *args: Any, **params: Any) -> Any:
    """Call the user's code, and raise its failure as a `ModelFault` whose traceback has no frame of mcdist's."""
    try:
        return function(*args, **params)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        refusal = isinstance(error, InputError) and Path(frames[-1].filename).is_relative_to(PACKAGE / "streams")
        if refusal or isinstance(error, ModelFault):
            raise
        what = f"called sys.exit({error.code!r})" if isinstance(error, SystemExit) else f"raised {_brief(error)}"
        raise ModelFault(f"{name} {what}", trace=users_traceback(error)) from error


def users_traceback(error: BaseException) -> str:
    """The error's traceback as text, with only the user's frames; "" if there are none."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith("<frozen ")
        and (not Path(frame.filename).is_relative_to(PACKAGE) or "_jobs" in frame.filename)
    ]
    lines = [*traceback.format_list(frames), *traceback.format_exception_only(error)]
    return "The model's traceback:\n" + "".join(lines).rstrip() if frames else ""


def _brief(error: BaseException) -> str:
    first_line = str(error).partition("\n")[0].rstrip(".")
    return type(error).__name__ + (f": {first_line}" if first_line else "")


def rows_by_name(outputs: Outputs) -> dict[str, slice]:
    """The rows that each output takes up in the matrix of a `Caller`."""
    rows, start = {}, 0
    for name, shape in outputs:
        rows[name] = slice(start, start := start + math.prod(shape))
    return rows


class Caller:
    """Calls the model at fixed parameters, and returns a checked matrix of shape (output values, samples).

    The outputs and their labels are learnt at the first call unless they are given. With `skip_failures`, a replication
    that failed is a column of NaN.
    """

    def __init__(
        self, experiment: Experiment, params: Params, outputs: Outputs | None = None, labels: Labels | None = None
    ) -> None:
        self.name, self.facts = experiment.name, experiment.facts
        self.outputs, self.labels = outputs, labels
        self._aligners: dict[str, Aligner] = {}
        self.single_precision = False
        self.last_failure: ModelFault | None = None
        self._function = functools.partial(experiment.function, **params)

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        if self.facts.vectorized:
            return self.check(guarded(self.name, self._function, rng, n), (n,))
        if n == 1:
            return self._replicate(rng)
        return np.concatenate([self._replicate(rng) for _ in range(n)], axis=1)

    def _replicate(self, rng: np.random.Generator) -> Array:
        """Call a model that is not vectorised once, and return its column."""
        try:
            result = guarded(self.name, self._function, rng)
            if result is None and self.facts.skip_failures:
                raise ModelFault(f"{self.name} returned None")
        except ModelFault as fault:
            if not self.facts.skip_failures:
                raise ModelFault(fault.what, fault.advice or _SKIP_ADVICE, fault.trace) from fault.__cause__
            self.last_failure = fault
            return self._nan_column()
        if self.facts.skip_failures and isinstance(result, float) and not math.isfinite(result):
            self.last_failure = ModelFault(f"{self.name} returned {result}")
            return self._nan_column()
        return self.check(result, ())

    def _nan_column(self) -> Array:
        return np.full((sum(math.prod(shape) for _, shape in self.outputs or ()) or 1, 1), np.nan)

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
        # The sum of squares is the quickest test, though it also fails on values that are merely huge.
        if not math.isfinite(np.vdot(matrix, matrix)):
            matrix = self._mask_not_finite(matrix)
        if self.facts.bounds or self.facts.label:
            self._check_ranges(matrix)
        return matrix

    def _matrix(self, result: Any, leading: tuple[int, ...]) -> Array:
        """Check the names, shapes and types of any return value, and stack its outputs as rows."""
        named = self._labelled(result)
        if self.labels is None:
            labelled = any(pandas_labels.labelled_parts(value, len(leading)) for value in named.values())
            self.labels = pandas_labels.learn(self._survey_calls(), len(leading)) if labelled else {}
        arrays = {name: self._aligned(name, value, len(leading)) for name, value in named.items()}
        for name, array in arrays.items():
            if array.shape[: len(leading)] != leading:
                raise ModelFault(
                    f'{self.name} returned the shape {array.shape} in output "{name}" for n={leading[0]}',
                    "Return one sample per row, of shape (n,) or (n, ...), or a dict of such arrays. For a model "
                    "that makes one replication a call, use @mc.experiment(vectorized=False).",
                )
        found = tuple([(name, array.shape[len(leading) :]) for name, array in arrays.items()])
        if self.outputs is None:
            self._set_outputs(found)
        elif found != self.outputs and dict(found) != dict(self.outputs):
            raise ModelFault(
                f"{self.name} returned the outputs {_listed(found)} after {_listed(self.outputs)}",
                "Return the same names and shapes from every call, whatever n is."
                + " Give a pandas output every label each time, with .reindex(LABELS)." * bool(self.labels),
            )
        n = leading[0] if leading else 1
        rows = [arrays[name].reshape(n, -1).T for name, _ in self.outputs or ()]
        if len(rows) == 1:
            return np.ascontiguousarray(rows[0], dtype=np.float64)
        return np.concatenate(rows, out=np.empty((sum(map(len, rows)), n)))

    def _named(self, result: Any) -> Mapping[Any, Any]:
        """A return value as a mapping from output name to value."""
        if isinstance(result, np.ndarray | float):
            return {"value": result}
        if hasattr(result, "_asdict"):
            return result._asdict()
        return result if isinstance(result, Mapping) or hasattr(result, "columns") else {"value": result}

    def _labelled(self, result: Any) -> Mapping[Any, Any]:
        return {name: pandas_labels.as_pandas(value) for name, value in self._named(result).items()}

    def _survey_calls(self) -> Iterator[Mapping[Any, Any]]:
        """Yield outputs from which to learn labels. The streams are fixed, so every seed gets one order of labels."""
        rows = (_SURVEY_ROWS,) if self.facts.vectorized else ()
        for index in range(_MAX_SURVEY_CALLS):
            with contextlib.suppress(ModelFault):  # the run reports a failure, or skips it
                rng = generator(PROBE_SEED, Stage.LABELS, 0, index)
                yield self._labelled(guarded(self.name, self._function, rng, *rows))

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

    def _numbers(self, name: Any, value: Any) -> np.ndarray:
        """One output as an array, checked to hold real numbers or booleans."""
        if not isinstance(name, str):
            raise ModelFault(f"{self.name} returned an output named {name!r}", "Name outputs with text.")
        if isinstance(value, tuple) and any(np.ndim(element) for element in value):
            raise ModelFault(f'{self.name} returned a tuple of arrays in output "{name}"', _DICT_ADVICE)
        try:
            array = np.asarray(value)
            if type(value) is not np.ndarray and np.ma.is_masked(value):
                array = np.ma.filled(value.astype(np.float64), np.nan)
            if array.dtype.kind == "O" and not any(isinstance(item, str | bytes | None) for item in array.flat):
                array = array.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            array = np.empty(0, dtype=object)
        if array.dtype.kind not in "biuf":
            found = f"{value.dtype} values" if isinstance(value, np.ndarray) else repr(value)[:60]
            raise ModelFault(
                f'{self.name} returned {found} in output "{name}"', "Outputs must be real numbers or booleans."
            )
        self.single_precision |= array.dtype.kind == "f" and array.dtype.itemsize < 8
        return array

    def _set_outputs(self, outputs: Outputs) -> None:
        sizes = [math.prod(shape) for _, shape in outputs]
        if not sizes or 0 in sizes:
            raise ModelFault(f"{self.name} returned an empty output: {_listed(outputs)}", _DICT_ADVICE)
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
        for name, where in rows.items():
            if bad[where].any():
                nans = int(np.isnan(matrix[where]).sum())
                count = f"{nans} NaN" if nans else f"{int(bad[where].sum())} infinite values"
                self.last_failure = ModelFault(f'{self.name} returned {count} in output "{name}"')
                if not self.facts.skip_failures:
                    raise self.last_failure
        return np.where(bad.any(axis=0), np.nan, matrix)

    def _check_ranges(self, matrix: Array) -> None:
        """Raise if an output is outside its declared bounds, or a stratum's label is invalid."""
        rows = rows_by_name(self.outputs or ())
        for name, (low, high) in self.facts.bounds.items():
            values = matrix[rows.get(name, slice(0))]
            if (outside := (values < low) | (values > high)).any():
                raise ModelFault(
                    f'{self.name} returned {float(values[outside][0])!r} in output "{name}", outside its '
                    f"declared bounds [{low:g}, {high:g}]"
                )
        labels = matrix[rows.get(self.facts.label or "", slice(0))]
        if (wrong := (labels < 0) | (labels >= len(self.facts.shares)) | (labels % 1 > 0)).any():
            raise ModelFault(
                f'{self.name} returned the label {labels[wrong][0]:g} in output "{self.facts.label}"',
                f"Labels are whole numbers from 0 to {len(self.facts.shares) - 1}, one for each probability.",
            )


_SKIP_ADVICE = "To count such replications and go on, declare skip_failures=True."
_DICT_ADVICE = 'Return an array, or a dict of arrays such as {"cost": cost, "time": time}.'


def _listed(outputs: Outputs) -> str:
    return "{" + ", ".join(f'"{name}": {shape}' for name, shape in outputs) + "}"
