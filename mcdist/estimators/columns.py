"""The columns whose moments a run keeps, and the estimands that are built on them.

Events, weights, fixed control coefficients and differences of means from a baseline are all applied sample by sample,
here. What is left for the estimator is a smooth function of the columns' means.
"""

import math
from dataclasses import replace

import numpy as np

from mcdist.config.definition import Definition, Event, Problem
from mcdist.config.values import identity
from mcdist.errors import InputError
from mcdist.estimators.estimand import UNBOUNDED, Estimand
from mcdist.estimators.plan import Plan
from mcdist.model.calls.indicators import DEFINED, OTHER, indicator_names
from mcdist.model.calls.outputs import rows_by_name
from mcdist.model.formulas.compiled import Derived, Formulas, parameters_in
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import Fit
from mcdist.stats.moments import NO_PAIRS, Indices
from mcdist.stats.smooth_functions import Difference, Mean, Ratio, SmoothFunction


def check_combination(definition: Definition) -> None:
    """Refuse statistics that are not valid together, under any method."""
    facts, event = definition.facts, definition.event
    distribution = definition.quantiles or definition.histogram
    event_in_ratio = event and any(event.output in (None, *pair) for pair in facts.ratios.values())
    beyond_means = facts.ratios or definition.derived or definition.baseline or distribution
    with_strata = facts.controls or facts.log_weight or facts.undefined or beyond_means
    for clash, message in (
        (event_in_ratio, "An event cannot be part of a ratio; name another output for it, as in --exceeds NAME=X"),
        (
            facts.label and with_strata,
            "Post-stratification does not combine with controls, weights, ratios, derived statistics, undefined "
            "outputs, quantiles or a baseline",
        ),
        (definition.baseline and definition.independent, "A baseline needs shared random numbers, not independent"),
    ):
        if clash:
            raise InputError(f"{message}. Drop one of the two.")


def columns_of(problem: Problem, plan: Plan) -> "Columns":
    """Return `Columns(problem, plan)`, cached so that it is not rebuilt for every block and every point of a sweep."""
    profile, events = plan.profile, tuple(variant.event for variant in problem.variants)
    key: object = (problem.facts, events, profile.outputs, profile.labels, profile.control_means.tobytes())
    if derived := problem.definition.derived:
        used = [
            {name: variant.params[name] for name in parameters_in(derived.values(), variant.params)}
            for variant in problem.variants
        ]
        key = key, list(derived.items()), identity(used), profile.centres.tobytes()
    last = _LAST_BUILT[-1:]
    if not last or last[0][0] != key:
        last = _LAST_BUILT[:] = [(key, Columns(problem, plan))]
    return last[0][1]


_LAST_BUILT: "list[tuple[object, Columns]]" = []


class Columns:
    """The layout of the columns that are summarised, and how they are built from the model's outputs.

    Each variant has a column for each output value, with the weight in the place of the log-weight; then the terms of
    any formulas. The differences between the two variants, if any, come last.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._facts = facts = problem.facts
        self._variants = problem.variants
        self.rows = rows_by_name(plan.profile.outputs)
        self._shapes = dict(plan.profile.outputs)
        self._output_width = max(place.stop for place in self.rows.values())
        self._derived, profile = problem.definition.derived, plan.profile
        self._formulas = [
            Formulas(problem.definition, profile.outputs, profile.labels, variant.params)
            for variant in (self._variants if self._derived else ())
        ]
        self._centres = profile.centres if profile.centres.size else np.empty((len(self._variants), 0))
        self._stride = self._output_width + (self._formulas[0].width if self._derived else 0)
        self._targets = [name for name in self._shapes if name not in facts.auxiliaries]
        self._target_rows = self._indices(self._targets)
        self._indicators, self._labels = indicator_names(plan.profile.outputs, facts), plan.profile.labels
        controls = list(facts.controls)
        self._control_rows = self._indices(controls)
        self._means = plan.profile.control_means
        sizes = [math.prod(self._shapes[name]) for name in controls]
        self._fixed = np.repeat([facts.coefficients.get(name, np.nan) for name in controls], sizes)

        offsets = self._stride * np.arange(len(self._variants))
        self.weighted = bool(facts.log_weight)
        self.post_stratified = bool(facts.label)
        self.weight = self.rows[facts.log_weight].start if facts.log_weight else None
        self.controls = (offsets[:, None] + self._control_rows).ravel()
        self.control_names = list(np.repeat(controls, sizes)) * len(offsets)
        self.control_means = self._means.ravel() * (not facts.self_normalize)
        self.fitted = np.tile(np.isnan(self._fixed), len(offsets))
        self.adjusted = not self.fitted.all()
        self.are_outputs = len(offsets) == 1 and not (
            self.weighted or self.adjusted or self._derived or self._variants[0].event
        )
        self._differences = len(offsets) == 2 and not facts.self_normalize
        self.width = self._stride * len(offsets) + len(self._target_rows) * self._differences
        self.estimands = self._estimands()
        self.pairs = self._pairs()
        self.residual_rows, self.residual_terms = self._residuals()
        # sources[:, j] are the two columns subtracted to make column j, or else j twice. They bound its rounding error.
        self.sources = np.tile(np.arange(self.width), (2, 1))
        if self._differences:
            self.sources[:, 2 * self._stride :] = offsets[:, None] + self._target_rows

    def _indices(self, names: list[str]) -> Indices:
        """The rows that the named outputs take up in a variant's output matrix."""
        places = (self.rows[name] for name in names)
        return np.concatenate([NO_PAIRS[0], *(np.arange(place.start, place.stop) for place in places)])

    def _estimands(self) -> list[Estimand]:
        """List the estimands: the target outputs, the ratios and the formulas, then any differences from a baseline."""
        facts, event = self._facts, self._variants[0].event
        estimands = []
        for name in self._targets:
            columns = self._indices([name])[:, None]
            function: SmoothFunction = Ratio() if facts.self_normalize else Mean()
            if name + DEFINED in self._indicators:
                function, columns = Ratio(), np.column_stack([columns, self._indices([name + DEFINED])])
            elif facts.self_normalize:
                columns = np.column_stack([columns, np.full(len(columns), self.weight)])
            is_event = self._is_event(event, name)
            bounds = (0.0, 1.0) if is_event or name in self._indicators else facts.bounds.get(name, UNBOUNDED)
            is_byproduct = name in self._indicators and name.endswith((DEFINED, OTHER))
            whole = Estimand(name, self._shapes[name], columns, function, bounds, is_event, is_byproduct=is_byproduct)
            estimands.append(whole)
            for row, field in enumerate((self._labels.get(f"{name}.") or [()])[0]):  # of a named tuple
                estimands.append(
                    replace(whole, name=f"{name}.{field}", shape=(), columns=columns[row : row + 1], is_byproduct=True)
                )
        for name, pair in facts.ratios.items():
            columns = np.column_stack(np.broadcast_arrays(*(self._indices([part]) for part in pair)))
            estimands.append(Estimand(name, max(self._shapes[part] for part in pair), columns, Ratio()))
        for name in self._derived:
            shape, rows, function, bounds, outputs = self._formula(name, 0)
            estimands.append(Estimand(name, shape, self._output_width + rows, function, bounds, derived_from=outputs))
        return estimands + [self._difference(estimand) for estimand in estimands if len(self._variants) == 2]

    def _formula(self, name: str, variant: int) -> Derived:
        return self._formulas[variant].derived(name, self._centres[variant])

    def _is_event(self, event: Event | None, name: str) -> bool:
        return event is not None and (event.output == name or (event.output is None and name not in self._indicators))

    def _difference(self, estimand: Estimand) -> Estimand:
        """The estimand for the paired difference of `estimand` from the baseline."""
        function = estimand.function
        if estimand.is_mean and not estimand.derived_from:
            # Subtracted sample by sample, so that nothing cancels in the variance.
            columns = 2 * self._stride + np.searchsorted(self._target_rows, estimand.columns)
        else:
            columns = np.column_stack([estimand.columns, estimand.columns + self._stride])
            at_baseline = self._formula(estimand.name, 1).function if estimand.derived_from else function
            function = Difference(function, estimand.columns.shape[1], at_baseline)
        span = estimand.bounds[1] - estimand.bounds[0]
        name = f"{estimand.name}-baseline"
        return Estimand(
            name,
            estimand.shape,
            columns,
            function,
            (-span, span),
            is_difference=True,
            derived_from=estimand.derived_from,
        )

    def _pairs(self) -> Indices:
        """The sorted pairs of columns whose co-moments the estimates need: never all pairs of an array's elements."""
        fitted = self.controls[self.fitted]
        groups = [estimand.columns for estimand in self.estimands if not estimand.is_mean]
        if not groups and not len(fitted):
            return NO_PAIRS
        used = np.concatenate([fitted, *(estimand.columns.ravel() for estimand in self.estimands)])
        sides = [(used[:, None], fitted), *((group[:, :, None], group[:, None, :]) for group in groups)]
        keys = [(np.minimum(*side) * self.width + np.maximum(*side)).ravel() for side in sides]
        left, right = np.divmod(np.unique(np.concatenate(keys)), self.width)
        return np.stack([left, right])[:, left != right]

    def _residuals(self) -> tuple[dict[str, Indices], Indices]:
        """Each estimand's rows among the residuals, and each residual's columns: its own, padded, then the controls."""
        fitted = self.controls[self.fitted]
        rows: dict[str, Indices] = {}
        # Pad to at least four columns, as the residuals in stored profiles are.
        own = np.arange(max(4, *(estimand.columns.shape[1] for estimand in self.estimands)))
        terms, start = [np.empty((0, len(own) + len(fitted)), dtype=np.int64)], 0
        for estimand in self.estimands:
            count, arity = estimand.columns.shape
            if len(fitted) or not estimand.is_mean:
                rows[estimand.name] = np.arange(start, start := start + count)
                terms.append(np.column_stack([estimand.columns[:, own % arity], np.tile(fitted, (count, 1))]))
        return rows, np.concatenate(terms)

    def as_residual_terms(self, estimand: Estimand, fit: Fit, slopes: Array) -> Array:
        """Rearrange `slopes` from the terms of `fit` to the terms of a residual, with 0 for those that `fit` lacks."""
        arity, fitted = estimand.columns.shape[1], self.controls[self.fitted]
        placed = np.zeros((len(slopes), self.residual_terms.shape[1]))
        placed[:, :arity] = slopes[:, :arity]
        placed[:, np.flatnonzero(np.isin(fitted, fit.terms[0, arity:])) - len(fitted)] = slopes[:, arity:]
        return placed

    def build(self, values: list[Array]) -> tuple[Array, Array | None]:
        """Build the columns of a batch of chunks, (chunks, columns, samples), and under weights their exponents."""
        if self.are_outputs:
            return values[0], None
        chunks, _, samples = values[0].shape
        columns = np.empty((chunks, self.width, samples))
        parts = [columns[:, i * self._stride : (i + 1) * self._stride] for i in range(len(values))]
        for variant, part in enumerate(parts):
            part[:, : self._output_width] = values[variant]
            if self._derived:
                self._formulas[variant].fill(values[variant], self._centres[variant], part[:, self._output_width :])
            self._transform(part, variant)
        exponent = self._weigh(parts) if self.weighted else None
        if self._differences:
            columns[:, 2 * self._stride :] = parts[0][:, self._target_rows] - parts[1][:, self._target_rows]
        return columns, exponent

    def _transform(self, part: Array, variant: int) -> None:
        """Apply the event, the fixed control coefficients and any centring of controls to one variant, in place."""
        if (event := self._variants[variant].event) is not None:
            assert event.threshold is not None
            compare = np.greater if event.side == "exceeds" else np.less
            for name in self._targets:
                if self._is_event(event, name):
                    part[:, self.rows[name]] = compare(part[:, self.rows[name]], event.threshold)
                    if name + DEFINED in self._indicators:
                        part[:, self.rows[name]] *= part[:, self.rows[name + DEFINED]]
        for row, mean, coefficient in zip(self._control_rows, self._means[variant], self._fixed, strict=True):
            if not np.isnan(coefficient):
                part[:, self._target_rows] -= coefficient * (part[:, row : row + 1] - mean)
            if self._facts.self_normalize:
                part[:, row] -= mean  # E[w(c − mean)] is 0 whatever the weights' constant is

    def _weigh(self, parts: list[Array]) -> Array:
        """Multiply by the weights in place, scaled so that a chunk's largest is near 1. Return the power of two."""
        logs = np.stack([part[:, self.weight] for part in parts])
        largest = np.fmax.reduce(logs, axis=(0, 2))[:, None]
        exponent = np.ceil(np.where(np.isfinite(largest), largest, -(2.0**50)) / math.log(2))
        for part, weights in zip(parts, np.exp(logs - exponent * math.log(2)), strict=True):
            part[:, self.weight] = 1.0
            part *= weights[:, None]
        return exponent
