"""The estimates of a sensitivity run: each index is a ratio of two means, with the Sobol' interval of any ratio.

Stored format: the part `IRREGULAR`, which a block has only if its tally is not empty.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError
from mcdist.estimators.columns import columns_of
from mcdist.estimators.estimand import Estimand
from mcdist.estimators.estimation import estimates
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.warnings import element_warning
from mcdist.methods.sensitivity.inputs import listed
from mcdist.methods.sensitivity.pick_freeze import STRAYED
from mcdist.methods.sensitivity.terms import TERMS, Terms
from mcdist.methods.sobol import pooled_nets
from mcdist.model.calls import labels
from mcdist.stats import intervals
from mcdist.stats.estimate import Estimate, EstimateWarning, unwrap
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import HIGH, Indices
from mcdist.stats.smooth_functions import Ratio
from mcdist.stats.summary import merge_all
from mcdist.stats.tally import Tally

IRREGULAR = "irregular draws"
_MIN_POINTS = 128
# What a warning on the mean of (a − b)²/2 says about the indices, which all divide by it.
_VARIANCE_MESSAGES = {
    "few-hits": "The output differs from its usual value in only a few samples, too few to share its variance among "
    "the inputs. Draw more, or analyse a graded score in place of a rare event.",
    "heavy-tail": "A few extreme samples carry the output's variance, so its shares are unreliable, and do not exist "
    "if it is infinite. Return its logarithm, or analyse an event with --exceeds.",
    "skewed": "The output's variance rests on too few large samples for the indices' intervals to hold at this n. "
    "Draw more samples, or return its logarithm.",
}


def index_estimates(problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
    """For each output: `NAME:first`, `NAME:total` and any `NAME:unsteered`. Then the means, as by-products."""
    plan = evidence[0].plan
    if not all(_has_same_columns(plan, run.plan) for run in evidence):
        raise InputError(
            "The runs found other inputs, as when only one could read the model's source, so their indices cannot be "
            "pooled. Refine one run instead."
        )
    terms = Terms(problem, plan)
    columns = columns_of(terms.problem, terms.plan)
    means = [estimand for estimand in columns.estimands if estimand.name not in (TERMS, *problem.facts.auxiliaries)]
    own = [estimand for output in terms.analysed.elements() for estimand in _estimands(terms, *output)]
    pairs = np.concatenate([estimand.columns for estimand in own if not estimand.is_mean])
    pooled = pooled_nets(evidence, np.unique(np.hstack([columns.pairs, np.sort(pairs, axis=1).T]), axis=1))
    as_columns = [replace(run, plan=terms.plan) for run in evidence]
    found = {item.name: item for item in estimates(terms.problem, as_columns, pooled, confidence, own + means)}

    points, is_nonzero = pooled.columns.samples.count, pooled.columns.samples.table[HIGH] > 0
    tally = merge_all([Tally(), *(lane.parts.get(IRREGULAR, Tally()) for run in evidence for lane in run.lanes)])
    inputs = list(plan.data["inputs"])
    shared = {"inputs": inputs, "unsteered": list(plan.data["unsteered"])}
    results = []
    for name, shape, elements in terms.analysed.elements():
        varies = is_nonzero[terms.raw_variance[elements]] | is_nonzero[terms.changed[elements]].any(axis=1)
        warnings = _warnings(found.pop(f"{name}{TERMS}"), varies, points)
        axes = labels.shown(plan.profile.labels, name, shape) or [list(map(str, range(length))) for length in shape]
        indices = {}
        for kind, which in _kinds(terms).items():
            has_effect = is_nonzero[terms.changed[elements, which]]
            index = _as_share(found.pop(f"{name}:{kind}"), has_effect, varies.any(), points, confidence)
            named = axes + [inputs] * (kind != "unsteered")
            details = shared | ({"labels": named} if named else {})
            indices[kind] = replace(index, warnings=warnings, details=details, _primary=kind != "unsteered")
        partly = _steering_warnings(plan, tally, indices.get("unsteered"))
        results += [replace(index, warnings=index.warnings + partly) for index in indices.values()]
    # A gain would count the points of the design, not the evaluations that they took.
    return results + [
        replace(
            mean, details={key: mean.details[key] for key in mean.details if key != "gain"} | shared, _primary=False
        )
        for mean in found.values()
    ]


def _has_same_columns(plan: Plan, other: Plan) -> bool:
    """Whether two plans' columns have the same means. Their centres and surrogates may differ."""
    same = (np.array_equal(plan.data[key], other.data[key]) for key in ("owners", "exponents"))
    return all(same) and bool(plan.data["unsteered"]) == bool(other.data["unsteered"])


def _kinds(terms: Terms) -> dict[str, slice]:
    """For each kind of index, its inputs' place in `Terms.total` and `Terms.changed`."""
    inputs = terms.first.shape[1]
    kinds = {"first": slice(inputs), "total": slice(inputs)}
    return kinds | ({"unsteered": slice(inputs, None)} if terms.total.shape[1] > inputs else {})


def _estimands(terms: Terms, name: str, shape: tuple[int, ...], elements: slice) -> list[Estimand]:
    """One output's indices, and its raw variance, which is estimated only for its warnings."""
    found = [Estimand(f"{name}{TERMS}", shape, terms.raw_variance[elements, None])]
    for kind, which in _kinds(terms).items():
        numerators: Indices = (terms.first if kind == "first" else terms.total)[elements, which]
        columns = np.stack(np.broadcast_arrays(numerators, terms.variance[elements, None]), axis=-1).reshape(-1, 2)
        own_shape = shape if kind == "unsteered" else (*shape, numerators.shape[1])
        found.append(Estimand(f"{name}:{kind}", own_shape, columns, Ratio()))
    return found


def _as_share(ratio: Estimate, has_effect: Any, varies: bool, points: float, confidence: Confidence) -> Estimate:
    """Turn the estimate of a ratio into that of a share: within [0, 1], and allowing for one point that was missed.

    The nets can agree to many digits, as they do if the surrogate is exact wherever they have been. A missed point with
    an ordinary share of the variance would still raise an index S by (1 − S) / points, or lower it by S / points.
    """
    has_effect = has_effect.reshape(np.shape(ratio.value))
    with np.errstate(invalid="ignore"):
        value = np.where(has_effect, np.clip(np.nan_to_num(ratio.value), 0.0, 1.0), 0.0)
        # The interval moves with a clipped value, so that it never shrinks to a point.
        below, above = (
            np.where(has_effect, np.nan_to_num(gap, nan=np.inf), 0.0)
            for gap in (ratio.value - ratio.ci[0], ratio.ci[1] - ratio.value)
        )
    missed = np.stack([value + 1 / points, 1 - value]) / points  # the 1 / points covers rounding about an index of 0
    low, high = intervals.widened(value, (value - below, value + above), missed, confidence.tail)
    low, high = confidence.restrict(low, high, 0.0, 1.0)
    stderr = np.where(has_effect, np.hypot(ratio.stderr, (value * (1 - value) + 1 / points) / points), 0.0)
    if not varies:
        value, stderr, low, high = (np.full(value.shape, fill) for fill in (np.nan, np.nan, 0.0, 1.0))
    return replace(
        ratio, value=unwrap(value), stderr=unwrap(stderr), ci=(unwrap(low), unwrap(high)), interval="student"
    )


def _warnings(variance: Estimate, varies: Any, points: float) -> list[EstimateWarning]:
    """The warnings on an output's indices. `varies` marks its elements that have ever changed."""
    if not varies.any():
        message = (
            "The output has never varied, so it has no variance to share among the inputs. Unless it is constant, "
            "draw more, or analyse a graded score in place of a rare event."
        )
        return [EstimateWarning("no-variation", message)]
    found = []
    for warning in variance.warnings:
        if warning.code in _VARIANCE_MESSAGES:
            which = warning.message.partition(": ")[0] + ": " if len(varies) > 1 else ""
            found.append(replace(warning, message=which + _VARIANCE_MESSAGES[warning.code]))
        elif warning.code != "no-variation":
            found.append(warning)
    if not varies.all():
        found.append(
            element_warning("no-variation", ~varies, "It has never varied, so its indices are given as 0.", False)
        )
    if points < _MIN_POINTS:
        message = f"The design has only {points:.0f} points, and the intervals need {_MIN_POINTS}. Draw more samples."
        found.append(EstimateWarning("few-units", message))
    return found


def _steering_warnings(plan: Plan, tally: Tally, unsteered: Estimate | None) -> list[EstimateWarning]:
    """The warning, if one is due, that the inputs are not all of the model's randomness."""
    if unsteered is None:
        message = (
            f"In {tally.counts.get(STRAYED, 0):,} evaluations the model made other draws than in the pilot. "
            "Inputs are matched by the order of drawing, so there they may have gone to other variables. Make the "
            "same draws in every call, and ignore those that a branch does not need."
        )
        return [EstimateWarning("partly-steered", message, False)] if STRAYED in tally.counts else []
    share = np.max(unsteered.value)
    message = f"Some draws cannot be steered, so they have no indices: {listed(plan.data['unsteered'])}."
    if np.isfinite(share):
        most = "up to " * (np.size(unsteered.value) > 1)
        message += f' With their interactions they account for {most}{share:.1%} of the variance ("{unsteered.name}").'
    inputs = plan.data["inputs"]
    if shifting := [name for position, name in enumerate(inputs) if tally.overflowed or str(position) in tally.counts]:
        message += (
            f" Those draws get other numbers when {listed(shifting)} changes, so such an input's total index may hold "
            "up to that share too."
        )
    elif any(name in ("np.random", "random", "Numba") for name in plan.data["unsteered"]):
        message += " The total index of an input that changes how many are drawn may hold up to that share too."
    message += " To give them indices, make them with rng, by a method that is steered, and the same in every call."
    return [EstimateWarning("partly-steered", message, False)]
