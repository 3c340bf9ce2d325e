"""The columns whose means give the indices, laid out as the outputs of a problem that the Sobol' machinery can run.

With a, b and m the centred output on A, on B, and on A with one input from B, the variance is E (a − b)²/2. The input's
first-order part is E b(m − a) (Saltelli et al. 2010), and its total part is E (a − m)²/2 (Jansen 1999).

With a surrogate g, those formulas are applied to the residual r = f − g. Each part of the variance of f is then g's
own, which is exact, plus twice the mean of r times the matching terms of g, plus the part of r.

Stored format: the order of the columns.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mcdist.config.definition import Definition, Facts, Problem
from mcdist.estimators.plan import Plan
from mcdist.methods.sensitivity.pick_freeze import Evaluation, set_size
from mcdist.methods.sensitivity.surrogate import Decomposition
from mcdist.model.calls.indicators import OTHER, indicator_names
from mcdist.model.calls.outputs import output_width, rows_by_name
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.stats.moments import Indices, unscale

TERMS = " terms"  # the name of the output that holds them; the space keeps it apart from a model's own


class AnalysedOutputs:
    """The outputs that get indices, and the step from the model's output matrix to their values.

    Attributes
    ----------
    shapes : dict
        The shape of each such output, by name. Controls, strata and unrepeatable outputs are left out.
    events : list of str
        Those that are replaced by the indicator of the run's event.
    rows : ndarray
        The row in the output matrix of each of their elements.
    """

    def __init__(self, problem: Problem, profile: Profile) -> None:
        facts, self._event, self._places = problem.facts, problem.variants[0].event, rows_by_name(profile.outputs)
        own = {name: shape for name, shape in profile.outputs if name not in facts.auxiliaries}
        self.shapes = {name: own[name] for name in own if facts.is_repeatable(name) and not name.endswith(OTHER)}
        indicators, event = indicator_names(profile.outputs, facts), self._event
        self.events = [name for name in own if event and event.output in (name, None) and name not in indicators]
        places = [self._places[name] for name in self.shapes]
        self.rows: Indices = np.array([row for place in places for row in range(place.start, place.stop)], np.int64)

    def with_event(self, outputs: Array) -> Array:
        """The output matrix, with the event's indicator in place of each output that it applies to."""
        if self._event is None:
            return outputs
        assert self._event.threshold is not None
        outputs, compare = outputs.copy(), np.greater if self._event.side == "exceeds" else np.less
        for name in self.events:
            outputs[self._places[name]] = compare(outputs[self._places[name]], self._event.threshold)
        return outputs

    def elements(self) -> Iterator[tuple[str, tuple[int, ...], slice]]:
        """Yield each output's name and shape, and its place among all the elements."""
        start = 0
        for name, shape in self.shapes.items():
            yield name, shape, slice(start, start := start + math.prod(shape))


class Terms:
    """The layout of the columns at one point, and how a chunk's evaluations become them.

    The first columns are the model's outputs, averaged over A and B. The attributes below number the others.

    Attributes
    ----------
    first, total, changed : ndarray
        (elements, inputs): the numerators of the indices, and whether the input changed the output at all. The last
        two have one more column if some draws are unsteered.
    variance, raw_variance : ndarray
        (elements,): the denominator, and the same without the surrogate, from which the warnings are read.
    strayed : ndarray
        (elements,): the most that a point adds to any of those numerators through a call that drew in another order.
    problem, plan
        A problem whose outputs are these columns, with one sample for each point of the design, and its plan.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.analysed = analysed = AnalysedOutputs(problem, plan.profile)
        self._data, profile, facts = plan.data, plan.profile, problem.facts
        self._outputs = output_width(profile.outputs)
        inputs, mixed, elements = len(plan.data["inputs"]), set_size(plan) - 2, len(analysed.rows)
        self._width = self._outputs + elements * (inputs + 2 * mixed + 3)
        numbers = np.arange(self._outputs, self._width).reshape(elements, -1)
        self.first, self.total, self.changed, rest = np.split(numbers, np.cumsum([inputs, mixed, mixed]), axis=1)
        self.variance, self.raw_variance, self.strayed = rest.T
        surrogate = plan.data["surrogate"]
        self._surrogate = surrogate and Decomposition(surrogate, plan.data["owners"], mixed)

        bounded = {*analysed.events, *indicator_names(profile.outputs, facts)}
        bounds = facts.bounds | dict.fromkeys(sorted(bounded), (0.0, 1.0))
        own = Facts(vectorized=facts.vectorized, ratios=facts.ratios, bounds=bounds, unrepeatable=facts.unrepeatable)
        self.problem = Problem(Definition(problem.definition.name, own, plan.method, format=2), {}, problem.run_seed)
        outputs = (*profile.outputs, (TERMS, (self._width - self._outputs,)))
        profile = replace(profile, outputs=outputs, control_means=np.empty((1, 0)), residuals=None)
        self.plan = replace(plan, profile=profile, chunk_size=plan.chunk_size // set_size(plan))

    def build(self, a: Array, b: Array, evaluations: Iterator[Evaluation]) -> Array:
        """The columns, (columns, points), from the uniform inputs and what `Evaluator.evaluations` yields on them."""
        events = ((self.analysed.with_event(outputs), strayed) for outputs, strayed in evaluations)
        (on_a, _), (on_b, strayed) = next(events), next(events)
        columns = np.empty((self._width, a.shape[1]))
        columns[: self._outputs] = on_a / 2 + on_b / 2
        residuals = np.stack([self._centred(on_a), self._centred(on_b)])
        centred_a = residuals[0].copy()
        columns[self.variance] = columns[self.raw_variance] = np.square(residuals[0] - residuals[1]) / 2
        columns[self.strayed] = columns[self.raw_variance] * strayed
        if surrogate := self._surrogate:
            fitted = surrogate.load(a, b)
            residuals -= fitted
            spread = np.square(residuals[0] - residuals[1]) / 2
            columns[self.variance] = surrogate.variance + (fitted * residuals).sum(axis=0) + spread
        for position, (on_mixed, strayed) in enumerate(events):
            change = self._centred(on_mixed) - centred_a
            columns[self.changed[:, position]] = change != 0
            if strayed.any():
                columns[self.strayed] = np.maximum(columns[self.strayed], np.square(change) / 2 * strayed)
            first = total = np.zeros(())
            if surrogate:
                main_effect, total_effect, fitted_change = surrogate.effects(position)
                change -= fitted_change
                first = surrogate.first[position] + (main_effect * residuals).sum(axis=0)
                total = surrogate.total[position] + (total_effect * residuals).sum(axis=0)
            columns[self.total[:, position]] = total + np.square(change) / 2
            if position < self.first.shape[1]:
                columns[self.first[:, position]] = first + residuals[1] * change
        return columns

    def _centred(self, outputs: Array) -> Array:
        return centred(outputs[self.analysed.rows], self._data["centres"], self._data["exponents"])


def centred(values: Array, centres: Array, exponents: Array) -> Array:
    """(values − centres) / 2^exponents, for each row. Its squares keep their digits, and stay in range."""
    if not exponents.any():
        return values - centres[:, None]
    return unscale(values, -exponents[:, None]) - unscale(centres, -exponents)[:, None]
