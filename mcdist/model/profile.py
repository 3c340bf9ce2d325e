"""What one point's model returns and draws, as a few calls on fixed streams show it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mcdist.config.definition import Problem
from mcdist.config.limits import MAX_SKETCHED_ELEMENTS, MAX_SKETCHES
from mcdist.errors import InputError
from mcdist.model.calls.caller import Caller
from mcdist.model.calls.indicators import indicator_names
from mcdist.model.calls.labels import Labels
from mcdist.model.calls.output_faults import Outputs
from mcdist.model.calls.outputs import defined_values, rows_by_name
from mcdist.model.chunk_size import TINY_CHUNK, draws_and_chunk_size
from mcdist.model.declared_outputs import check_named_outputs, control_means, match_ratio_labels
from mcdist.model.experiment import Experiment
from mcdist.model.formulas.compiled import Formulas
from mcdist.model.row_dependence import row_dependence
from mcdist.stats.codec import Array, storable
from mcdist.stats.delta_method import Residuals
from mcdist.stats.sketches.sketch import choose_grid
from mcdist.streams.observed import CountingGenerator
from mcdist.streams.seeding import PROBE_SEED, Stage, generator

# The minimum size for meeting a tolerance, unless the user asks for a smaller run: early samples may miss the tails.
MIN_SAMPLES, MIN_REPLICATIONS = 2**15, 384

_CENTRING_SAMPLES, _CENTRING_REPLICATIONS = 64, 4


@storable("profile")
@dataclass(frozen=True, eq=False)
class Profile:
    """What a point's model returns and draws, and its chunk size.

    `format` is the store's format when the point began, which settles what its summaries hold. Format 1 had none of the
    fields from there on. `min_n` is the minimum sample size at which a tolerance may be met.
    """

    outputs: Outputs
    chunk_size: int
    draws: float  # 64-bit random words a sample
    control_means: Array  # (variants, control values)
    grids: Array  # (sketched outputs, 2): the centre and the spread of each one's bins
    format: int = 1
    min_n: int = field(default=0, metadata={"stored_as": "least_n"})
    labels: Labels = field(default_factory=dict)
    dependence: str | None = None  # between the rows of a chunk
    residuals: Residuals | None = None
    centres: Array = field(default_factory=lambda: np.empty((0, 0)))  # (variants, values), which formulas subtract
    element_grids: Array = field(default_factory=lambda: np.empty((0, 2)))  # like `grids`, for the arrays' elements


def profile(
    experiment: Experiment, problem: Problem, called: tuple[Caller, CountingGenerator] | None = None
) -> Profile:
    """Probe the model at one point, check its outputs against its facts, and choose its chunk size.

    `called` spares a one-replication model its first call: it is a caller that has made it, and the generator used.
    """
    facts, definition = problem.facts, problem.definition
    callers = [Caller(experiment, variant.params) for variant in problem.variants]
    callers[0] = called[0] if called else callers[0]
    measured = [(float(called[1].words), 1) if called else draws_and_chunk_size(callers[0])]
    if len(callers) > 1:
        callers[1].labels = {
            name: known for name, known in (callers[0].labels or {}).items() if name[-1:] == "="
        } or None
        measured.append(draws_and_chunk_size(callers[1]))
    draws, chunk_size = zip(*measured, strict=True)
    outputs = callers[0].outputs
    assert outputs is not None
    shapes = dict(outputs)
    if dict(callers[-1].outputs or ()) != shapes:
        raise InputError(
            f"{experiment.name} returns other shapes at the baseline, so the two cannot be subtracted: {shapes} at the "
            f"point, and {dict(callers[-1].outputs or ())} at the baseline. Return the same names and shapes at both."
        )
    check_named_outputs(experiment.name, problem, shapes)
    _check_sketches(experiment.name, problem, outputs)
    labels, size = match_ratio_labels(facts, callers[0].labels or {}), min(chunk_size)
    size = definition.chunk_size or (size if size <= TINY_CHUNK else min(size, problem.chunk_limit or size))
    means = np.array([control_means(experiment, variant.params, shapes, labels) for variant in problem.variants])
    grids, element_grids = _grids(problem, callers[0], size)
    centres = _centres(problem, callers, labels, min(chunk_size)) if definition.derived else np.empty((0, 0))
    min_n = 0 if facts.kind != "independent" else MIN_SAMPLES if facts.vectorized else MIN_REPLICATIONS
    dependence = min(filter(None, (row_dependence(caller, size) for caller in callers)), default=None)
    found = Profile(outputs, size, draws[0], means, grids, format=2, min_n=min_n, labels=labels, dependence=dependence)
    return replace(found, centres=centres, element_grids=element_grids)


def sketched(problem: Problem, outputs: Outputs) -> list[str]:
    """The outputs whose distribution is kept: every scalar one, if quantiles or a histogram are wanted."""
    if not (problem.definition.quantiles or problem.definition.histogram) or problem.facts.kind == "chain":
        return []  # a chain chooses its grids after its warm-up
    others = {*problem.facts.auxiliaries, *indicator_names(outputs, problem.facts)}
    return [name for name, shape in outputs if shape == () and name not in others]


def sketched_arrays(problem: Problem, outputs: Outputs) -> list[str]:
    """The array outputs that get a quantile of each element: as many as fit within `MAX_SKETCHED_ELEMENTS`."""
    if not problem.definition.quantiles or problem.facts.kind == "chain":
        return []
    names, room = [], MAX_SKETCHED_ELEMENTS
    for name, size in _array_sizes(problem, outputs).items():
        if size <= room:
            names.append(name)
            room -= size
    return names


def quantile_note(problem: Problem, found: Profile) -> str:
    """Say which array outputs lack the quantiles that were asked for, and why; "" if none does."""
    if not problem.definition.quantiles or problem.facts.kind == "chain":
        return ""
    served = sketched_arrays(problem, found.outputs) if len(found.element_grids) else []
    if not (names := ", ".join(f'"{name}"' for name in _array_sizes(problem, found.outputs) if name not in served)):
        return ""
    if found.format == 1:
        return f"{names} has no quantiles, since version 1.0 began this run. Run it afresh for them."
    return (
        f"{names} has no quantiles, since a run takes those of at most {MAX_SKETCHED_ELEMENTS:,} elements. "
        "Return a slice, such as x[:, ::10]."
    )


def _array_sizes(problem: Problem, outputs: Outputs) -> dict[str, int]:
    others = {*problem.facts.auxiliaries, *indicator_names(outputs, problem.facts)}
    return {name: math.prod(shape) for name, shape in outputs if shape and name not in others}


def _grids(problem: Problem, caller: Caller, chunk_size: int) -> tuple[Array, Array]:
    """Choose the bins of each sketched scalar output, and of each element of the sketched arrays."""
    outputs = caller.outputs or ()
    scalars, arrays = sketched(problem, outputs), sketched_arrays(problem, outputs)
    if not (scalars or arrays):
        return np.empty((0, 2)), np.empty((0, 2))
    rng = generator(PROBE_SEED, Stage.GRID, 0, 0)
    n = int(min(max(chunk_size, 8), 1024, caller.experiment.setup.probe_rows)) if problem.facts.vectorized else 8
    pilot, places = caller(rng, n), rows_by_name(outputs)
    rows = (row for name in scalars + arrays for row in defined_values(pilot, places, name))
    grids = np.array([choose_grid(row[np.isfinite(row)]) for row in rows])
    return grids[: len(scalars)], grids[len(scalars) :]


def _centres(problem: Problem, callers: list[Caller], labels: Labels, max_size: int) -> Array:
    """Check the formulas, and choose their centres. Runs with other seeds or chunk sizes get the same ones."""
    found = []
    for caller, variant in zip(callers, problem.variants, strict=True):
        formulas = Formulas(problem.definition, callers[0].outputs or (), labels, variant.params)
        n = min(_CENTRING_SAMPLES, max_size) if problem.facts.vectorized else _CENTRING_REPLICATIONS
        if formulas.needs_centres:
            reader = Caller(caller.experiment, variant.params, callers[0].outputs, labels)
            found.append(formulas.choose_centres(reader(generator(PROBE_SEED, Stage.GRID, 1, 0), n)))
    return np.array(found) if found else np.empty((0, 0))


def _check_sketches(model: str, problem: Problem, outputs: Outputs) -> None:
    """Raise if quantiles or histograms are wanted of too many outputs, or of none that can have them."""
    if not (problem.definition.quantiles or problem.definition.histogram) or problem.facts.kind == "chain":
        return
    if (count := len(sketched(problem, outputs))) > MAX_SKETCHES:
        raise InputError(
            f"Quantiles and histograms take up to {MAX_SKETCHES} outputs of one number a sample, and {model} has "
            f"{count}. Return fewer; or, for quantiles, return them as one array."
        )
    if not count and not sketched_arrays(problem, outputs):
        raise InputError(
            f"Histograms need an output of one number a sample, and quantiles one of up to {MAX_SKETCHED_ELEMENTS:,}. "
            f"{model} has none. Return the wanted values under names of their own, or a slice such as x[:, ::10]."
        )
