"""`Sensitivity`: first-order and total Sobol' indices, from a pick-freeze design on scrambled Sobol' nets."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

from mcdist.config.definition import Definition, Problem
from mcdist.errors import InputError
from mcdist.estimators.collectors import collect
from mcdist.estimators.extremes import EXTREMES, ExtremeCollector
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.summary_builder import Parts
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.sensitivity.indices import SHIFTING, index_estimates
from mcdist.methods.sensitivity.options import SensitivityOptions
from mcdist.methods.sensitivity.pick_freeze import Evaluation, Evaluator, design, set_size
from mcdist.methods.sensitivity.pilot import plan_indices
from mcdist.methods.sensitivity.terms import Terms
from mcdist.model.profile import Profile
from mcdist.stats.codec import Array
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence
from mcdist.stats.tally import Tally

_MIN_NET_LENGTH = 16
_BUDGET_POINTS, _BUDGET_POINTS_OF_REPLICATIONS = 2**18, 2**12


class Sensitivity(Method):
    """The share of each output's variance that each input explains alone, and with its interactions.

    A run's size counts evaluations of the model: `set_size` for each point of each net.
    """

    defaults: ClassVar[dict[str, Any]] = {"inputs": None, "split": False, "nets": 16, "pilot": None}
    rate = 1.0

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        options = super().options(name, given)
        SensitivityOptions.of(options)
        return options

    def check(self, name: str, definition: Definition) -> None:
        facts = definition.facts
        for wanted, what, step in (
            (facts.log_weight, "importance weights", "Draw the inputs from their own laws, with no log_weight."),
            (facts.undefined, "undefined outputs", "Return a number in every sample, such as a cap or an indicator."),
            (facts.skip_failures, "skip_failures", "Catch the failure in the model, and return a number for it."),
            (definition.baseline is not None, "a baseline", "Drop it, or return the difference as an output."),
            (definition.derived, "derived statistics", "Drop them, or return the expression as an output."),
            (definition.quantiles, "quantiles", "Drop them; for the indices of a tail event, give --exceeds."),
            (definition.histogram, "a histogram", 'Make that in a run of its own, with the method "plain".'),
        ):
            if wanted:
                raise InputError(
                    f'The method "{name}" does not combine with {what}: it shares out the variance of an output that '
                    f"every draw of the inputs gives. {step}"
                )

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        return plan_indices(problem, profile, SensitivityOptions.of(options))

    def without_pilot(self, problem: Problem, profile: Profile) -> None:
        """Plain samples give no indices."""

    def summarize(self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Any) -> Parts:
        """Summarise the columns of `Terms` as a Sobol' run would, and note the extremes among all the evaluations."""
        terms, extremes = Terms(model.problem, plan), ExtremeCollector(model.problem, plan.profile)
        evaluator = Evaluator(model, plan)

        def noted(evaluation: Evaluation) -> Evaluation:
            extremes.add(evaluation.outputs)
            return evaluation

        def columns() -> Iterator[list[Array]]:
            for chunk in chunks:
                a, b = design(plan, chunk)
                yield [terms.build(a, b, map(noted, evaluator.evaluations(chunk, a, b)))]

        parts = collect(terms.problem, terms.plan, columns()) | {EXTREMES: extremes.finish()}
        shifting = {str(position): count for position, count in sorted(evaluator.shifting.items())}
        return parts | ({SHIFTING: Tally(shifting)} if shifting else {})

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        return index_estimates(problem, evidence, confidence)

    def round_up(self, plan: Plan, n: int) -> int:
        """Round each net's length up to a power of two, the only lengths at which it is balanced."""
        step = plan.nets * set_size(plan)
        return step << (-(-n // step) - 1).bit_length() if n > 0 else 0

    def round_down(self, plan: Plan, n: int) -> int:
        step = plan.nets * set_size(plan)
        return step * (1 << (n // step).bit_length() >> 1)

    def min_size(self, plan: Plan) -> int:
        return _MIN_NET_LENGTH * plan.nets * set_size(plan)

    def default_budget(self, problem: Problem, plan: Plan) -> int:
        """A budget in points of the design. It is small, since an index of 0, which no rtol can hold, is common."""
        if problem.facts.vectorized:
            budget = min(super().default_budget(problem, plan), _BUDGET_POINTS * set_size(plan))
        else:
            budget = _BUDGET_POINTS_OF_REPLICATIONS * set_size(plan)
        return max(self.round_down(plan, budget), self.min_size(plan))
