"""`Multilevel`: the mean at a fine level, as that at a coarse one plus the differences between neighbours."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

from mcdist.config.definition import Definition, Problem
from mcdist.errors import InputError, did_you_mean
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.summary_builder import Parts
from mcdist.methods.base import Method
from mcdist.methods.chunks import BoundModel, Chunk, Pilot
from mcdist.methods.multilevel.allocation import first_sizes, further_samples
from mcdist.methods.multilevel.estimates import level_estimates
from mcdist.methods.multilevel.hierarchy import Hierarchy, evaluations_per_sample, samples_in
from mcdist.methods.multilevel.options import LevelOptions, is_size
from mcdist.methods.multilevel.pilot import MAX_SKIPPED, doubled, plan_levels
from mcdist.methods.multilevel.sampling import summarize_lane
from mcdist.model.formulas.compiled import parameters_in
from mcdist.model.profile import Profile
from mcdist.stats.estimate import Estimate
from mcdist.stats.intervals import Confidence


class Multilevel(Method):
    """Multilevel Monte Carlo over one parameter. A run's size counts evaluations: two for a sample of a difference."""

    defaults: ClassVar[dict[str, Any]] = dict.fromkeys(("parameter", "levels", "cost"))
    sizes_lanes = True
    no_samples = 'it draws differences between levels. For samples at one level, use "plain".'

    def options(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        LevelOptions.of(options := super().options(name, given))
        return options

    def check(self, name: str, definition: Definition) -> None:
        super().check(name, definition)
        parameter = self._options(definition).parameter
        for wanted, what, step in (
            (definition.quantiles, "quantiles", "Give a list of thresholds to --exceeds instead."),
            (definition.histogram, "a histogram", "Give a list of thresholds to --exceeds instead."),
            (parameter in (definition.baseline or ()), f'a baseline of "{parameter}"', "Vary another parameter."),
            (
                parameters_in(definition.derived.values(), {parameter: 0}),
                f'a formula in "{parameter}"',
                "Compute that part in the model.",
            ),
        ):
            if wanted:
                raise InputError(
                    f'The method "{name}" does not combine with {what}: it adds up means over many values of '
                    f'"{parameter}". {step}'
                )

    def implied_params(self, options: dict[str, Any]) -> dict[str, Any]:
        parsed = LevelOptions.of(options)
        return {parsed.parameter: parsed.levels[-1]} if parsed.levels else {}

    def probe_points(self, problem: Problem) -> list[Problem]:
        """The levels, from the cheapest on."""
        options = self._options(problem.definition)
        start = problem.point.get(options.parameter)
        doubling = [doubled(start, level) for level in range(MAX_SKIPPED + 1)] if is_size(start) else []
        values = options.values_like(start) or doubling
        return [replace(problem, point=problem.point | {options.parameter: value}) for value in values] or [problem]

    def prepare(self, problem: Problem, profile: Profile, options: dict[str, Any]) -> Pilot[Plan]:
        if (name := (parsed := LevelOptions.of(options)).parameter) not in problem.point:
            hint = did_you_mean(name, problem.point) if problem.point else "Make that an argument of the function."
            raise InputError(f'{problem.definition.name} has no parameter "{name}" to take levels of. {hint}')
        return plan_levels(problem, profile, parsed)

    def without_pilot(self, problem: Problem, profile: Profile) -> None:
        """Plain samples would estimate the coarsest level."""

    def summarize(self, model: BoundModel, plan: Plan, chunks: Iterable[Chunk], previous: Any) -> Parts:
        return summarize_lane(model, plan, chunks)

    def estimate(self, problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
        return level_estimates(problem, evidence, confidence)

    def lane_sizes(self, problem: Problem, own: Evidence, others: list[Evidence]) -> list[float]:
        more = further_samples(problem, [own, *others])
        return [
            summary.n + math.ceil(more.get(lane, 0)) * evaluations_per_sample(lane)
            for lane, summary in enumerate(own.lanes)
        ]

    def evaluations(self, plan: Plan, lane: int, chunks: int) -> int:
        return samples_in(plan.data["chunks"], lane, chunks) * evaluations_per_sample(lane)

    def round_up(self, plan: Plan, n: int) -> int:
        return max(n, self.min_size(plan)) if n else 0

    def min_size(self, plan: Plan) -> int:
        sizes = first_sizes(plan, Hierarchy.of(plan).first)
        return int(sum(size * evaluations_per_sample(lane) for lane, size in sizes.items()))

    def _options(self, definition: Definition) -> LevelOptions:
        return LevelOptions.of(self.defaults | definition.options)
