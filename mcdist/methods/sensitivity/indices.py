"""The estimates of a sensitivity run: each index is a ratio of two means, with the Sobol' interval of any ratio.

Stored format: the part `SHIFTING`, a tally of `Evaluator.shifting`, which a block has only if that is not empty.
"""

from dataclasses import replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.errors import InputError, listed
from mcdist.estimators.columns import columns_of
from mcdist.estimators.estimand import Estimand
from mcdist.estimators.estimation import estimates
from mcdist.estimators.plan import Evidence, Plan
from mcdist.estimators.warnings import element_warning
from mcdist.methods.sensitivity.inputs import MAX_NAMED
from mcdist.methods.sensitivity.terms import TERMS, Terms
from mcdist.methods.sobol import pooled_nets
from mcdist.model.calls import labels
from mcdist.model.calls.global_generators import NUMPY
from mcdist.stats import intervals
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import FEW_HITS, Flags, effective_size_of_column
from mcdist.stats.estimate import Estimate, EstimateWarning, unwrap
from mcdist.stats.intervals import Confidence
from mcdist.stats.moments import HIGH, Indices, Moments
from mcdist.stats.smooth_functions import Ratio

SHIFTING = "shifting"
_MAX_STRAYED_SHARE = 0.05  # of the variance; more blocks a tolerance
_MIN_POINTS = 128
_NORMAL_KURTOSIS = 3.0
# What a warning on the mean of (a − b)²/2 says about the indices, which all divide by it.
_VARIANCE_MESSAGES = {
    "few-hits": "The output differs from its usual value in only a few samples, too few to share its variance among "
    "the inputs. Draw more, or analyse a graded score in place of a rare event.",
    "heavy-tail": "A few extreme samples carry the output's variance, so its shares are unreliable, and do not exist "
    "if it is infinite. Return its logarithm, or analyse an event with --exceeds.",
}
_SKEWED = "The output's variance rests on too few samples for its shares to be known. Draw more samples."


def index_estimates(problem: Problem, evidence: list[Evidence], confidence: Confidence) -> list[Estimate]:
    """For each output: `NAME:first`, `NAME:total` and any `NAME:unsteered`. Then the means, as by-products."""
    plan = evidence[0].plan
    if not all(_has_same_columns(plan, run.plan) for run in evidence):
        raise InputError(
            "The runs found different inputs, as when only one could read the model's source, so their indices cannot "
            "be pooled. Refine one run instead."
        )
    terms = Terms(problem, plan)
    columns = columns_of(terms.problem, terms.plan)
    means = [estimand for estimand in columns.estimands if estimand.name not in (TERMS, *problem.facts.auxiliaries)]
    own = [estimand for output in terms.analysed.elements() for estimand in _estimands(terms, *output)]
    pairs = np.concatenate([estimand.columns for estimand in own if not estimand.is_mean])
    pooled = pooled_nets(evidence, np.unique(np.hstack([columns.pairs, np.sort(pairs, axis=1).T]), axis=1))
    as_columns = [replace(run, plan=terms.plan) for run in evidence]
    found = {item.name: item for item in estimates(terms.problem, as_columns, pooled, confidence, own + means)}

    samples = pooled.columns.samples
    tallies = [lane.parts[SHIFTING] for run in evidence for lane in run.lanes if SHIFTING in lane.parts]
    inputs = list(plan.data["inputs"])
    shifting = [name for position, name in enumerate(inputs) if any(str(position) in tally.counts for tally in tallies)]
    shared = {"inputs": inputs, "unsteered": list(plan.data["unsteered"])}
    results = []
    for name, shape, elements in terms.analysed.elements():
        sizes = np.array([effective_size_of_column(samples, column) for column in terms.raw_variance[elements]])
        warnings = _warnings(found.pop(f"{name}{TERMS}"), sizes, samples.count)
        varies = sizes > 0
        has_effect = (samples.table[HIGH, terms.changed[elements]] > 0) & varies[:, None]
        weights = _point_weights(samples, terms, elements, np.where(varies, sizes, samples.count))
        axes = labels.shown(plan.profile.labels, name, shape) or [list(map(str, range(length))) for length in shape]
        indices = {}
        for kind, which in _kinds(terms).items():
            index = _as_share(found.pop(f"{name}:{kind}"), has_effect[:, which], weights[:, which], confidence)
            index = index if varies.any() else _undefined(index)
            named = axes + [inputs] * (kind != "unsteered")
            details = shared | ({"labels": named} if named else {})
            indices[kind] = replace(index, warnings=warnings, details=details, _primary=kind != "unsteered")
        partly = _straying_warnings(samples, terms, elements)
        partly += [_unsteered_warning(plan, indices["unsteered"], shifting)] if "unsteered" in indices else []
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


def _point_weights(samples: Moments, terms: Terms, elements: slice, sizes: Array) -> Array:
    """The share of the variance that one point of the design may carry, for each element and input.

    For a normal output it is 1 / points. It is more where the variance, or the input's part of it, rests on few points.
    One of those adds up to twice its (a − b)²/2 to a first-order part. `sizes` is as for `_warnings`.
    """
    count, means = samples.count, samples.mean
    of_variance = 1 + 2 * np.maximum(count / sizes - _NORMAL_KURTOSIS, 0)
    with np.errstate(all="ignore"):
        totals = np.clip(means[terms.total[elements]] / means[terms.variance[elements], None], 0, 1)
        of_input = 2 * (totals / means[terms.changed[elements]] - 1)
    return np.fmin(np.fmax(of_variance[:, None], np.nan_to_num(of_input, posinf=0.0)) / count, 1.0)


def _as_share(ratio: Estimate, has_effect: Flags, weight: Array, confidence: Confidence) -> Estimate:
    """Turn the estimate of a ratio into that of a share: within [0, 1], and allowing for points that were missed.

    The nets can agree to many digits, as they do if the surrogate is exact wherever they have been. A missed point
    would still raise an index S by (1 − S) × `weight`, or lower it by S × `weight`. An input that has never changed the
    output gets exactly 0, and that allowance alone.
    """
    raw, stderr, low, high = (np.reshape(part, has_effect.shape) for part in (ratio.value, ratio.stderr, *ratio.ci))
    value = np.where(has_effect, np.clip(np.nan_to_num(raw), 0.0, 1.0), 0.0)
    with np.errstate(invalid="ignore"):
        # The interval moves with a clipped value, so that it never shrinks to a point.
        below, above = (np.where(has_effect, np.where(gap >= 0, gap, np.inf), 0.0) for gap in (raw - low, high - raw))
    missed = (np.stack([value, 1 - value]) + weight) * weight  # the added weight covers rounding about 0 and 1
    ends = intervals.widened(value, (value - below, value + above), missed, confidence.tail)
    stderr = np.where(has_effect, np.hypot(stderr, missed.min(axis=0)), 0.0)
    parts = (value, stderr, *confidence.restrict(*ends, 0.0, 1.0))
    value, stderr, low, high = (unwrap(part.reshape(np.shape(ratio.value))) for part in parts)
    return replace(ratio, value=value, stderr=stderr, ci=(low, high), interval="student")


def _undefined(index: Estimate) -> Estimate:
    """The indices of an output that has no variance."""
    nothing, low, high = (unwrap(np.full(np.shape(index.value), fill)) for fill in (np.nan, 0.0, 1.0))
    return replace(index, value=nothing, stderr=nothing, ci=(low, high))


def _warnings(variance: Estimate, sizes: Array, points: float) -> list[EstimateWarning]:
    """The warnings on an output's indices. `sizes` is the effective number of points behind each element's variance."""
    varies = sizes > 0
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
        elif warning.code not in ("no-variation", "skewed"):
            found.append(warning)
    # The intervals allow for the skewness of squares, so Cochran's rule for a mean would warn needlessly.
    if (few := varies & (sizes < FEW_HITS)).any() and not any(warning.code in _VARIANCE_MESSAGES for warning in found):
        found.append(element_warning("skewed", few, _SKEWED))
    if not varies.all():
        found.append(
            element_warning("no-variation", ~varies, "It has never varied, so its indices are given as 0.", False)
        )
    if points < _MIN_POINTS:
        message = f"The design has only {points:.0f} points, and the intervals need {_MIN_POINTS}. Draw more samples."
        found.append(EstimateWarning("few-units", message))
    return found


def _straying_warnings(samples: Moments, terms: Terms, elements: slice) -> list[EstimateWarning]:
    """The warning, if one is due, that a branch which the pilot missed gave inputs to other variables."""
    strayed, variance = samples.mean[terms.strayed[elements]], samples.mean[terms.raw_variance[elements]]
    if not strayed.any():
        return []
    share = min(float(np.max(strayed[strayed > 0] / np.maximum(variance, strayed)[strayed > 0])), 1.0)
    message = (
        "In some calls the model made other draws than in the pilot. Inputs are matched by the order of drawing, so "
        f"there they may have gone to other variables, which may move an index by about {share:.2g}. Make the same "
        "draws in every call, and ignore those that a branch does not need."
    )
    return [EstimateWarning("partly-steered", message, share > _MAX_STRAYED_SHARE)]


def _unsteered_warning(plan: Plan, unsteered: Estimate, shifting: list[str]) -> EstimateWarning:
    """The warning that the inputs are not all of the model's randomness. `shifting` were seen to change the rest."""
    share = np.max(unsteered.value)
    message = f"Some draws cannot be steered, so they have no indices: {listed(plan.data['unsteered'], MAX_NAMED)}."
    if np.isfinite(share):
        most = "up to " * (np.size(unsteered.value) > 1)
        message += f' With their interactions they account for {most}{share:.1%} of the variance ("{unsteered.name}").'
    message += " An input that changes those draws may take on their share in its total index"
    message += f", so that of {listed(shifting, MAX_NAMED)} may be too high." if shifting else "."
    message += " To give them indices, draw the same shapes from rng in every call, by methods that are steered."
    if NUMPY in plan.data["unsteered"]:
        message += " SciPy's rvs draws from np.random unless it is given random_state=rng."
    return EstimateWarning("partly-steered", message, False)
