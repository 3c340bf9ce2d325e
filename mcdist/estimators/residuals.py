"""The residuals that controlled means, ratios and derived statistics average, so that diagnostics can read them.

With a control the estimator averages y − β·c, and for a ratio a − R·b. Either can be rare or skewed where no raw
column is. The final β and R are known only at the end, so a small pilot fixes provisional values. No estimate and no
standard error depends on those.
"""

from dataclasses import replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.estimators.columns import Columns
from mcdist.estimators.plan import Plan
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.faults import ModelFault
from mcdist.model.experiment import Experiment
from mcdist.model.profile import Profile
from mcdist.stats import delta_method
from mcdist.stats.codec import Array
from mcdist.stats.delta_method import Controls, Residuals
from mcdist.stats.moments import EXPONENT, M2, Moments, unscale
from mcdist.stats.summary import floor_power
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

_PILOT_SAMPLES, _PILOT_REPLICATIONS = 256, 10
# A control or a denominator that is mostly 0 needs a longer pilot, up to this many times, to show this many values.
_MAX_GROWTH, _MAX_REPLICATION_GROWTH, _MIN_NONZERO = 64, 8, 32
_TRIMMED_SHARE = 1 / 16
_MAX_PILOT_VALUES = 2**22
_ROUNDING = 1e-11  # relative to the size of a residual's terms


def needs_residuals(problem: Problem, profile: Profile) -> bool:
    """Whether any estimate at this point averages a residual."""
    independent = problem.facts.kind == "independent"
    return independent and bool(Columns(problem, Plan("plain", profile, profile.chunk_size)).residual_rows)


def with_residuals(experiment: Experiment, problem: Problem, profile: Profile) -> Profile:
    """The profile, with the coefficients of a residual for each element of each estimate that has one."""
    if not needs_residuals(problem, profile):
        return profile
    columns = Columns(problem, Plan("plain", profile, profile.chunk_size))
    try:
        values, exponent = _pilot(experiment, problem, profile, columns)
    except ModelFault:
        return profile  # the run may never meet that failure, and names its chunk if it does
    means = unscale(columns.control_means[columns.fitted], -exponent)
    with np.errstate(all="ignore"):
        found, errors = _fit_residuals(columns, values, means)
        # One rare outlier would tilt the coefficients, and so blur the very cases that the residual is to show.
        scores = np.nan_to_num(np.square(found.of(values[None])[0] / errors[:, None])).max(axis=0)
        kept = np.argsort(scores, kind="stable")[: -max(1, int(_TRIMMED_SHARE * _nonzero_count(columns, values)))]
        trimmed, trimmed_errors = _fit_residuals(columns, values[:, kept], means)
    better = trimmed_errors < errors / 3
    gradient = np.where(better[:, None], trimmed.gradient, found.gradient)
    offset = np.where(better, trimmed.offset, found.offset)
    return replace(profile, residuals=replace(found, gradient=gradient, offset=offset))


def _pilot(experiment: Experiment, problem: Problem, profile: Profile, columns: Columns) -> tuple[Array, float]:
    """Draw a few plain samples, and return their columns and power of two.

    The streams are the same for every seed, so that the summaries of different seeds can merge.
    """
    vectorized = problem.facts.vectorized
    usual = min(_PILOT_SAMPLES, _MAX_PILOT_VALUES // columns.width) if vectorized else _PILOT_REPLICATIONS
    usual = int(min(usual, experiment.setup.probe_rows))
    wanted = usual + 2 * int(columns.fitted.sum())
    size = min(wanted + -wanted % 8, profile.chunk_size) if vectorized else 1
    size = floor_power(size)  # a model that takes its chunks is sure to take a power of two
    callers = [Caller(experiment, variant.params, profile.outputs, profile.labels) for variant in problem.variants]
    calls: list[list[Array]] = []
    growth, max_growth = 1, _MAX_GROWTH if vectorized else _MAX_REPLICATION_GROWTH
    while True:
        for i in range(len(calls), growth * -(-wanted // size)):
            calls.append([caller(generator(PROBE_SEED, Stage.RESIDUALS, 0, i), size).copy() for caller in callers])
        values, exponent = _build_columns(columns, calls)
        enough = _nonzero_count(columns, values) >= min(_MIN_NONZERO, values.shape[1] / 2)
        is_costly = values.size > _MAX_PILOT_VALUES or values.shape[1] >= experiment.setup.probe_rows
        if enough or growth == max_growth or is_costly:
            return values, exponent
        growth *= 2


def _nonzero_count(columns: Columns, values: Array) -> float:
    """The number of samples in which a control or a denominator is not 0: the lower quartile over those columns."""
    terms = [columns.controls[columns.fitted], *(estimand.denominators.ravel() for estimand in columns.estimands)]
    counts = np.count_nonzero(values[np.concatenate(terms)], axis=1)
    return float(np.quantile(counts, 0.25, method="lower")) if len(counts) else values.shape[1]


def _build_columns(columns: Columns, calls: list[list[Array]]) -> tuple[Array, float]:
    """Build the columns of the calls' samples that did not fail, (columns, samples), and their power of two."""
    values = [np.concatenate(parts, axis=1) for parts in zip(*calls, strict=True)]
    finished = ~np.isnan(sum(matrix[0] for matrix in values))
    if not finished.any():
        return np.zeros((columns.width, 2)), 0.0
    built, exponent = columns.build([matrix[None][..., finished] for matrix in values])
    return built[0], 0.0 if exponent is None else float(exponent[0, 0])


def _fit_residuals(columns: Columns, values: Array, control_means: Array) -> tuple[Residuals, Array]:
    """Fit the residuals to `values`, (columns, samples), by least squares. Also return each one's standard error."""
    moments, fitted = Moments.of(values, columns.pairs), columns.controls[columns.fitted]
    varying = moments.table[M2][fitted] > 0
    controls = Controls.fit(moments, fitted[varying], control_means[varying])
    terms = columns.residual_terms
    gradient, errors = np.zeros(terms.shape), np.empty(len(terms))
    for estimand in columns.estimands:
        if (rows := columns.residual_rows.get(estimand.name)) is not None:
            fit = delta_method.fit(estimand.function, moments, estimand.columns, controls)
            exponents = moments.table[EXPONENT][fit.terms]
            slopes = unscale(fit.gradient / fit.gradient[:, :1], exponents[:, :1] - exponents)
            gradient[rows] = columns.as_residual_terms(estimand, fit, slopes)
            errors[rows] = unscale(fit.stderr / np.abs(fit.gradient[:, 0]), exponents[:, 0])
    gradient = np.nan_to_num(gradient, posinf=0.0, neginf=0.0)
    gradient[:, 0] = 1.0
    # Under weights each chunk has a scale of its own, which a constant would not follow.
    unweighted = float(not columns.weighted)
    offset = unweighted * (gradient * moments.mean[terms]).sum(axis=1)
    rounding = unweighted * _ROUNDING * (np.abs(gradient) * np.abs(values).mean(axis=1)[terms]).sum(axis=1)
    return Residuals(terms, gradient, offset, rounding), errors
