"""Find which of a model's draws can be steered without bias.

Steering is unbiased if each output row is a function of its own column of inputs and of pseudo-random
numbers. The probe tests that by changing some rows of a batch, and watching the others.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any

import numpy as np

from mcdist.errors import InputError, ModelError
from mcdist.streams.composite_draws import LATER_LAWS
from mcdist.streams.recording import SMALL_BATCH, ProbeOverrun, RecordingGenerator, SeenCall, SteeringPlan
from mcdist.streams.seeding import PROBE_SEED, Stage, generator
from mcdist.streams.trace import MAX_DIMENSION, SAMPLE_AXIS, Trace, TracedCall

Evaluate = Callable[[np.random.Generator, int], np.ndarray]

NORMAL_METHODS = ("normal", "standard_normal", "lognormal")
_MAX_SITES_TRIED = 8
_MAX_REVISIONS = 8
_MIN_TURNS = 32
MAX_LOOP_INPUTS = 4096  # a loop's later turns stay pseudo-random
LOOP_ADVICE = (
    "In a loop, draw for all n rows and mask afterwards: rng.random(n)[alive], not rng.random(alive.sum()). "
    "In place of size=counts.sum(), draw size=(n, k) with k above any count, and zero the columns past each count."
)
USE_PLAIN = 'or use the method "plain".'


def trace(
    evaluate: Evaluate, vectorized: bool, chunk_size: int, for_tails: bool = False, steers_later_laws: bool = False
) -> Trace:
    """Probe a model and return its trace. Raises InputError if steering would bias it or reach none of its draws.

    `for_tails` steers all that a rare event may need: rare categories, loops of no fixed length, and the later laws.
    Otherwise the trace is that of version 1.0, whose samples a seed keeps, unless that version refused the model.
    """
    first: list[RecordingGenerator] = []  # only the first recorder is kept, since each holds its inputs
    flags: dict[str, Any] = {"separates_categories": for_tails, "steers_later_laws": for_tails or steers_later_laws}

    def recorder(*args: Any, **options: Any) -> RecordingGenerator:
        created = RecordingGenerator(*args, **options | flags)
        first[:] = first or [created]
        return created

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the probe's extreme inputs are not the user's concern
        try:
            tracer = _Tracer(evaluate, recorder, chunk_size) if vectorized else None
            found = tracer.trace(for_tails) if tracer else _trace_replication(evaluate, recorder)
        except InputError:
            if flags["steers_later_laws"] or not any(seen.method in LATER_LAWS for rng in first for seen in rng.log):
                raise
            return trace(evaluate, vectorized, chunk_size, steers_later_laws=True)
    return replace(found, **flags, hides_categories=first[0].hides_categories)


def _trace_replication(evaluate: Evaluate, new_recorder: Callable[..., RecordingGenerator]) -> Trace:
    """Trace a one-replication model. With one row there is nothing to couple, so it only counts the numbers drawn."""
    sites: dict[tuple, int] = {}

    def run(stream: int) -> tuple[RecordingGenerator, np.ndarray]:
        recorder = new_recorder(SteeringPlan(), np.empty((0, 1)), sites, stream=stream)
        return recorder, recorder.run(evaluate)

    def widths(recorder: RecordingGenerator) -> list[tuple[str, int]]:
        return [(seen.method, prod(seen.shape)) for seen in recorder.log if seen.steerable]

    def total(recorder: RecordingGenerator) -> int:
        return sum(width for _, width in widths(recorder))

    (first, outputs), (second, _) = run(0), run(1)
    recorders = [first, second]
    variable = total(first) != total(second) or first.log != second.log
    if variable:
        recorders += [run(2)[0], run(3)[0]]
    longest = max(recorders, key=total)
    if not total(longest):
        raise _nothing_steerable(longest.log)
    complete = (
        not variable
        and total(longest) <= MAX_DIMENSION
        and not any(r.bypassed or not all(seen.steerable for seen in r.log) for r in recorders)
        and np.array_equal(outputs, run(0)[1], equal_nan=True)
    )
    unsteered = _described(seen for recorder in recorders for seen in recorder.log if not seen.steerable)
    unsteered += ("another generator than rng",) * any(recorder.bypassed for recorder in recorders)
    found = _summarize(widths(longest), len(longest.log), complete)
    return replace(found, vectorized=False, variable=variable, unsteered=unsteered)


def _summarize(widths: list[tuple[str, int]], total_calls: int, complete: bool) -> Trace:
    """Build a trace from each call's method and width. Inputs past `MAX_DIMENSION` are not steered."""
    dimension = normal = steered = 0
    for method, width in widths:
        width = min(width, MAX_DIMENSION - dimension)
        dimension += width
        normal += width * (method in NORMAL_METHODS)
        steered += width > 0
    return Trace(dimension, steered, total_calls - steered, complete, normal / dimension)


def _described(calls: Iterable[SeenCall]) -> tuple[str, ...]:
    """The distinct kinds of draw among some that are not steered, each with the reason."""
    reasons = ("which has no inverse", "whose size is not n")
    return tuple(dict.fromkeys(f"rng.{seen.method}, {reasons[seen.steerable]}" for seen in calls if prod(seen.shape)))


def _nothing_steerable(log: list[SeenCall]) -> InputError:
    """The error that says why none of the logged calls can be steered."""
    if not log:
        return InputError(
            "Steering chooses the numbers that rng gives a model, and this method needs that. But the model "
            "calls no method of rng from Python. np.random.*, random, a seed, a compiled (Numba) function and a "
            "spawned generator all bypass steering. Take rng as an argument, write rng.normal(...) for "
            f"np.random.normal(...), and pass the arrays on to any compiled code, {USE_PLAIN}"
        )
    if not any(seen.steerable for seen in log):
        names = ", ".join(sorted({f"rng.{seen.method}" for seen in log}))
        return InputError(
            f"Steering reaches none of the model's draws: these calls have no usable inverse: {names}. "
            f"Build the draws from rng.random or rng.normal, {USE_PLAIN}"
        )
    example = next(seen for seen in log if seen.steerable)
    return InputError(
        "Steering reaches none of the model's draws: none that is always made has exactly one axis of length "
        f"n (rng.{example.method} drew the shape {example.shape}). {LOOP_ADVICE} Elsewhere draw with size=(n, k) "
        f"rather than flat, masked or one sample at a time, {USE_PLAIN}"
    )


@dataclass
class _ProbeCall:
    """The record of one call of the model, on `n` rows."""

    n: int
    log: list[SeenCall]
    outputs: np.ndarray | None  # None if the model failed on extreme inputs, or its rows cannot be compared
    bypassed: bool


@dataclass
class _Coupling:
    """What a test showed about the dependence of the output rows on the inputs."""

    coupled: bool = False  # a row changed when only other rows' inputs did
    responds: bool = False  # a row changed when its own inputs did


def _samples_differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Which samples differ by more than rounding, as in a running sum over the batch, would explain."""
    if a.shape != b.shape:
        return np.ones(a.shape[-1], bool)
    unequal = (a != b) & ~(np.isnan(a) & np.isnan(b))
    sizes = np.abs(np.concatenate([a, b], axis=1))
    scale = np.where(np.isfinite(sizes), sizes, 0).max(axis=1, keepdims=True)
    return (unequal & ~(np.abs(a - b) < 1e-9 * np.abs(a) + 1e-12 * scale)).any(axis=0)


class _Tracer:
    """Finds the trace of a vectorised model. It starts with two batch sizes, to see which axes follow n."""

    def __init__(self, evaluate: Evaluate, new_recorder: Callable[..., RecordingGenerator], chunk_size: int) -> None:
        self.evaluate, self.new_recorder = evaluate, new_recorder
        self.chunk_size = chunk_size
        self.n = SMALL_BATCH if chunk_size >= SMALL_BATCH else 12  # a small chunk means a slow model
        self.sites: dict[tuple, int] = {}
        self.runs: list[_ProbeCall] = []
        self.limits, self.has_tried_loop = (inf, inf), False
        self.run(SteeringPlan(), np.empty((0, self.n)), stream=0)
        try:
            self.run(SteeringPlan(), np.empty((0, 5)), stream=1)
        except ModelError:  # a model that makes its rows in pairs cannot make five
            self.run(SteeringPlan(), np.empty((0, 4)), stream=1)
        logs = [run.log for run in self.runs]
        largest = max((prod(seen.shape) for log in logs for seen in log), default=0)
        self.limits = (20 * max(map(len, logs)) + 2000, 100 * largest + 10**6)

    def trace(self, follows_loops: bool) -> Trace:
        """Steer every draw that can be, or only the safe ones if that couples the rows, and return the trace."""
        if follows_loops and (looped := self.trace_loop()):
            return looped
        plan, coupling = self.revise_until_stable(None)
        if follows_loops and (looped := self.trace_loop()):  # the tests' inputs may have shown that it is one
            return looped
        if not any(call.width for call in plan.calls):
            raise _nothing_steerable(self.runs[0].log)
        if coupling.coupled:
            plan = self.steer_safe_sites(plan)
        length = len(plan.calls)
        finished = [run for run in self.runs if run.outputs is not None]
        variable = any(len(run.log) > length for run in self.runs) or any(len(r.log) < length for r in finished)
        complete = (
            not variable
            and not any(run.bypassed for run in finished)
            and all(call.shape is not None for call in plan.calls)
            and sum(call.width for call in plan.calls) <= MAX_DIMENSION
        )
        widths = [(call.method, call.width) for call in plan.calls]
        total = max(length, *(len(run.log) for run in self.runs if run.n == self.n and run.outputs is not None))
        found = replace(_summarize(widths, total, complete), variable=variable, calls=tuple(plan.calls))
        left = (seen for i, seen in enumerate(self.runs[0].log) if i >= length or not plan.calls[i].width)
        return replace(found, unsteered=_described(left)) if follows_loops else found

    def trace_loop(self) -> Trace | None:
        """The trace by site, if some full-size draw recurs a varying number of times, and is safe to steer so."""
        logs = [run.log for run in self.runs if run.outputs is not None]
        patterns = self.site_patterns()
        counts = {site: [sum(seen.site == site for seen in log) for log in logs] for site in patterns}
        looped = {site for site, call in patterns.items() if call.width and max(counts[site]) > 1}
        if self.has_tried_loop or all(len(set(counts[site])) == 1 for site in looped):
            return None
        self.has_tried_loop = True
        width, usual = sum(patterns[site].width for site in looped), max(max(counts[site][:2]) for site in looped)
        turns = min(max(2 * usual, _MIN_TURNS), max(MAX_LOOP_INPUTS // width, 2))
        plan, calls = SteeringPlan(), tuple(patterns.values())
        for site, call in patterns.items():
            if call.width:
                plan.by_site[site] = call, plan.dimension, turns if site in looped else 1
        if plan.dimension > MAX_DIMENSION:
            return None
        plan.ragged_sites = {seen.site for log in logs for seen in log if seen.site not in plan.by_site}
        coupling = self.test(plan, nested=False)
        if coupling.coupled or self.site_patterns() != patterns:
            return None
        by_site = tuple(plan.by_site[site][2] if site in plan.by_site else 1 for site in patterns)
        left = [seen for seen in self.runs[0].log if seen.site not in plan.by_site]
        widths = [(call.method, call.width * count) for call, count in zip(calls, by_site, strict=True)]
        complete = not (plan.ragged_sites or any(run.bypassed for run in self.runs if run.outputs is not None))
        found = replace(_summarize(widths, 0, complete), unsteered_calls=len(left), variable=True, calls=calls)
        return replace(found, turns=by_site, unsteered=_described(left)).with_turns(turns)

    def site_patterns(self) -> dict[int, TracedCall]:
        """Each site that the first two runs reach, in order, with its shape for every n if all its calls have one."""
        by_site: dict[int, set[tuple[int, SeenCall]]] = {}
        for run in self.runs:
            for seen in run.log:
                by_site.setdefault(seen.site, set()).add((run.n, seen))
        both = {seen.site for seen in self.runs[1].log}
        reached = {seen.site: seen.method for seen in self.runs[0].log if seen.site in both}
        return {site: TracedCall(method, _shape_pattern(by_site[site])) for site, method in reached.items()}

    def steer_safe_sites(self, plan: SteeringPlan) -> SteeringPlan:
        """Steer only the draws that are seen to move their own row and no other."""
        inputs = self.random_inputs(plan, self.n, generator(PROBE_SEED, Stage.TRACE, 1, 0))
        first, second = self.run(plan, inputs).outputs, self.run(plan, inputs).outputs
        if first is not None and second is not None and _samples_differ(first, second).any():
            raise InputError(
                "The model gave different outputs for the same draws, so it has another source of randomness "
                f"or keeps state between calls. Take every random number from rng, {USE_PLAIN}"
            )
        sites = list(dict.fromkeys(s for s, call in zip(plan.sites, plan.calls, strict=True) if call.width))
        safe = set()
        for site in sites[:_MAX_SITES_TRIED] if len(sites) > 1 else []:
            coupling = self.revise_until_stable({site})[1]
            if coupling.responds and not coupling.coupled:
                safe.add(site)
        if safe:
            plan, coupling = self.revise_until_stable(safe)
            if coupling.responds and not coupling.coupled:
                return plan
        raise InputError(
            "Steering would bias this model: a sample's output changed when only other samples' draws did. "
            "This happens when rows are shuffled, sorted, resampled, filtered as in x[accept][:n], or "
            "combined with a batch statistic such as x.mean(). Keep each sample in its own row (redraw "
            f"rejected rows in place), {USE_PLAIN}"
        )

    def revise_until_stable(self, allowed: set[int] | None) -> tuple[SteeringPlan, _Coupling]:
        """Test a plan, and revise it until the tests show nothing new about the model's calls."""
        plan = self.plan(allowed)
        for _ in range(_MAX_REVISIONS):
            if not any(call.width for call in plan.calls):
                return plan, _Coupling()
            coupling = self.test(plan, nested=False)
            if coupling.coupled and any(len(run.log) > len(plan.calls) for run in self.runs):
                coupling = self.test(plan, nested=True) if self.plan(allowed) == plan else coupling
            tested, plan = plan, self.plan(allowed)
            if plan == tested:
                return plan, coupling
        return plan, _Coupling(coupled=True)

    def plan(self, allowed: set[int] | None) -> SteeringPlan:
        """Plan the calls that all runs so far begin with. A run that merely ends early contradicts nothing.

        Only the `allowed` sites are steered, or all of them if that is None.
        """
        plan = SteeringPlan()
        dimension = 0
        agreed = min(len(run.log) for run in self.runs[:2])
        for position in range(agreed):
            seen = {(run.n, run.log[position]) for run in self.runs if position < len(run.log)}
            if len({call.site for _, call in seen}) > 1:
                break
            site, method, _, _ = self.runs[0].log[position]
            call = TracedCall(method, _shape_pattern(seen))
            if call.width and (dimension >= MAX_DIMENSION or (allowed is not None and site not in allowed)):
                call = TracedCall(method, None)
            dimension += call.width
            plan.calls.append(call)
            plan.sites.append(site)
            if len(seen) > len({n for n, _ in seen}):
                plan.ragged_positions.add(position)
        shapes: dict[tuple[int, int], tuple[int, ...]] = {}
        for run in self.runs:
            for site, _, shape, _ in run.log[len(plan.calls) :]:
                if shapes.setdefault((run.n, site), shape) != shape:
                    plan.ragged_sites.add(site)
        return plan

    def run(self, plan: SteeringPlan, inputs: np.ndarray, *, risky: bool = False, **options: Any) -> _ProbeCall:
        """Call the model. It may fail on `risky` inputs, which it might never meet in a real run."""
        n = inputs.shape[1]
        limits = (self.limits[0], self.limits[1] * max(n / self.n, 1)) if risky else (inf, inf)
        recorder = self.new_recorder(plan, inputs, self.sites, limits=limits, **options)
        outputs = None
        with suppress(*((Exception, ProbeOverrun) if risky else ())):
            outputs = recorder.run(self.evaluate)
        self.runs.append(_ProbeCall(n, recorder.log, outputs if recorder.comparable else None, recorder.bypassed))
        return self.runs[-1]

    @staticmethod
    def random_inputs(plan: SteeringPlan, n: int, rng: np.random.Generator) -> np.ndarray:
        """Standard normal inputs for the steered calls of a plan, on `n` rows."""
        return rng.standard_normal((min(plan.dimension, MAX_DIMENSION), n))

    def test(self, plan: SteeringPlan, nested: bool) -> _Coupling:
        """Test for coupling by splicing two batches: each row must give what it gave in the batch it came from."""
        rng = generator(PROBE_SEED, Stage.TRACE, 1, 0)
        ragged = bool(plan.ragged_positions or plan.ragged_sites)
        coupling = _Coupling()

        def run(inputs: np.ndarray, risky: bool = True) -> np.ndarray | None:
            return self.run(plan, inputs, risky=risky, equalize=ragged, nested=nested).outputs

        def compare(a: np.ndarray | None, b: np.ndarray | None, shared: np.ndarray) -> None:
            if a is not None and b is not None:
                changed = _samples_differ(a, b)
                coupling.coupled |= bool(changed[shared].any())
                coupling.responds |= bool(changed[~shared].any())

        base = self.random_inputs(plan, self.n, rng)
        base_outputs = run(base, risky=ragged)
        if base_outputs is None:
            return _Coupling(coupled=True)  # equalized draws broke the model, so nothing can be shown
        for other in self.test_inputs(base.shape, rng, ragged):
            kept = rng.permutation(self.n) % 2 == 0
            spliced = run(np.where(kept, base, other))
            compare(base_outputs, spliced, kept)
            compare(run(other), spliced, ~kept)
        if ragged:
            # Equalizing could hide a coupling, such as a sort on random keys. So test without it too, by a change
            # of the inputs that is too small to alter any mask.
            before = self.run(plan, base, risky=True, nested=nested)
            kept = rng.permutation(self.n) % 2 == 0
            for rows in (kept, ~kept):
                after = self.run(plan, np.where(rows, base, base + 1e-5), risky=True, nested=nested)
                if after.log == before.log:
                    compare(before.outputs, after.outputs, rows)
        if self.chunk_size > self.n:
            # A model may work in batches of its own, or take a rare branch, only once n is large.
            large = self.random_inputs(plan, self.chunk_size, rng)
            kept = rng.random(self.chunk_size) < 0.5
            compare(run(large, risky=ragged), run(np.where(kept, large, -large)), kept)
        return coupling

    def test_inputs(self, shape: tuple[int, ...], rng: np.random.Generator, ragged: bool) -> Iterator[np.ndarray]:
        """Yield batches of inputs that are ordinary, at the median, and far into either tail."""
        yield rng.standard_normal(shape)
        yield 1e-9 * rng.standard_normal(shape)
        start = len(self.runs)
        yield from _tail_inputs(6, shape, rng)
        # Use milder tails for a model that failed, or whose memory use grows with its draws.
        failed = any(run.outputs is None for run in self.runs[start:])
        yield from _tail_inputs(3 if failed or ragged else 12, shape, rng)


def _tail_inputs(reach: float, shape: tuple[int, ...], rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield inputs about `reach` standard deviations out: all positive, all negative, then of mixed signs."""
    for signs in (1, -1, rng.choice([-1, 1], shape)):
        yield signs * reach * rng.uniform(0.8, 1.05, shape)


def _shape_pattern(seen: set[tuple[int, SeenCall]]) -> tuple[int, ...] | None:
    """The shape of a call for every n, if exactly one of its axes follows n and the others are fixed."""
    if all(0 in call.shape for _, call in seen):
        return (0,)
    ranks = {len(call.shape) for _, call in seen}
    if len(ranks) > 1 or not all(call.steerable for _, call in seen):
        return None
    pattern = []
    for axis in range(ranks.pop()):
        lengths = {call.shape[axis] for _, call in seen}
        if len(lengths) > 1 and any(call.shape[axis] != n for n, call in seen):
            return None
        pattern.append(SAMPLE_AXIS if len(lengths) > 1 else lengths.pop())
    return tuple(pattern) if pattern.count(SAMPLE_AXIS) == 1 else None
