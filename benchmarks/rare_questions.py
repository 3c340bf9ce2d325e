"""Rare means, far quantiles, open-ended loops and costly models: what `auto` spends, and how often it is right.

means     the evaluations to each target, beside the error that vegas has after as many
paths     the wall time to 5% on every core, the cluster's start included
costly    one-replication models within max_calls=3000, beside OpenTURNS' FORM with importance sampling
coverage  how often the 95% intervals hold the truth, and auto's evaluations over those of the best named method

Coverage is slow, so it runs only in full, where it takes about an hour, or when it is named.
Every count is of all the model's evaluations: checks, pilots and samples.
"""

import statistics
import time
from unittest import mock

import numpy as np
from scipy.special import ndtri

import mcdist as mc
from benchmarks.harness import CORES, in_clean_process, parser, processes, report, sized
from mcdist.methods.trial import trial
from tests.jobs.rare_answers import COSTLY, PATHS, QUESTIONS, counted_replications

SECTIONS = ("means", "paths", "costly", "coverage")
NAMED = ("plain", "antithetic", "lhs", "stratified", "sobol", "cross-entropy", "subset")
BUDGETED = {"below": 0, "rtol": 0.1, "max_calls": 3000}
HERE = {"workers": 0, "progress": False}
PEER_RUNS = sized(3, 10)


class Columns:
    """Stands in for a generator: hands a model the rows of a peer's uniform or normal inputs, or counts its draws."""

    def __init__(self, uniforms=None, normals=None):
        self.uniforms, self.normals, self.count = uniforms, normals, 0

    def _take(self, rows, size, n):
        shape = np.empty(size).shape
        start, self.count = self.count, self.count + int(np.prod(shape)) // n
        if rows is None:
            return np.full(shape, 0.5)
        return rows[start : self.count].T.reshape(shape) if shape[0] == n else rows[start : self.count].reshape(shape)

    @property
    def n(self):
        given = self.normals if self.uniforms is None else self.uniforms
        return 1009 if given is None else given.shape[1]

    def random(self, size):
        return self._take(self.uniforms, size, self.n)

    def exponential(self, size):
        return -np.log1p(-self.random(size))

    def standard_normal(self, size):
        return ndtri(self.random(size)) if self.normals is None else self._take(self.normals, size, self.n)

    def normal(self, mean, deviation, size):
        return mean + deviation * self.standard_normal(size)


def dimension_of(model):
    model(counter := Columns(), counter.n)
    return counter.count


def root_mean_square(values, truth):
    return float(np.sqrt(np.mean(np.square(np.divide(values, truth) - 1))))


def by_vegas(problem, evaluations):
    """vegas's error: ten iterations to adapt, on a third of the evaluations, and ten that count."""
    import vegas

    model, _, truths = QUESTIONS[problem]
    integrand = vegas.lbatchintegrand(
        lambda points: model(Columns(np.clip(points, 1e-300, 1 - 2.0**-53).T), len(points))
    )
    values = []
    for seed in range(PEER_RUNS):
        integrator = vegas.Integrator(
            [[0, 1]] * dimension_of(model), ran_array_generator=np.random.default_rng(seed).random
        )
        integrator(integrand, nitn=10, neval=evaluations // 30)
        values.append(integrator(integrand, nitn=10, neval=evaluations // 15).mean)
    return root_mean_square(values, truths["value"])


def means():
    for problem, (model, settings, truths) in QUESTIONS.items():
        runs = [mc.run(model, method="auto", seed=seed, **settings, **HERE) for seed in range(PEER_RUNS)]
        name, truth = next(iter(truths.items()))
        calls = [run.calls if run.status == "complete" else np.inf for run in runs]
        report(f"{problem}: most evaluations to the target", max(calls), most=1e6)
        report(
            "    root-mean-square relative error", root_mean_square([run.estimate(name).value for run in runs], truth)
        )
        if settings.keys() == {"rtol"}:
            report("    vegas's, from the median evaluations", by_vegas(problem, int(statistics.median(calls))))


def wall_seconds(problem, seed):
    model, settings, _ = PATHS[problem]
    started = time.perf_counter()
    run = mc.run(model, method="auto", seed=seed, progress=False, **settings)
    return time.perf_counter() - started if run.status == "complete" else np.inf


def paths():
    for problem in PATHS:
        seconds = [in_clean_process(wall_seconds, problem, seed) for seed in range(sized(1, 3))]
        report(f"{problem}: most seconds to 5%", max(seconds), most=60)


def by_form(problem, seed):
    """OpenTURNS' estimate and evaluations: FORM from near the mean, then importance sampling to the same ±10%."""
    import openturns as ot

    model, calls = COSTLY[problem][0], 0
    size = dimension_of(model)

    def margin(point):
        nonlocal calls
        calls += 1
        return [float(model(Columns(normals=np.array(point)[:, None]), 1)[0])]

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    output = ot.CompositeRandomVector(ot.PythonFunction(size, 1, margin), ot.RandomVector(ot.Normal(size)))
    event, solver = ot.ThresholdEvent(output, ot.Less(), 0.0), ot.Cobyla()
    solver.setStartingPoint([0.1] * size)  # RP111 has no slope at the mean itself
    solver.setMaximumCallsNumber(BUDGETED["max_calls"])
    (form := ot.FORM(solver, event)).run()
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setBlockSize(10)
    sampling.setMaximumOuterSampling(10_000)
    sampling.setMaximumCoefficientOfVariation(BUDGETED["rtol"] / 1.96)
    sampling.run()
    return sampling.getResult().getProbabilityEstimate(), calls


def costly():
    for problem, (_, truth) in COSTLY.items():
        ours = [outcome("one " + problem, "auto", seed) for seed in range(PEER_RUNS)]
        values, calls = zip(*(by_form(problem, seed) for seed in range(PEER_RUNS)), strict=True)
        report(f"{problem}: most evaluations to ±10%", max(run["calls"] for run in ours), most=3000)
        report("    median evaluations", statistics.median(run["calls"] for run in ours))
        report("    mean estimate over the truth", statistics.mean(run["value"] for run in ours) / truth)
        report("    OpenTURNS' median evaluations", statistics.median(calls))
        report("    its mean estimate over the truth", statistics.mean(values) / truth)


def outcome(problem, method, seed, max_n=None):
    """One run: its evaluations, infinite unless it met its target; its first value; and which intervals missed."""
    if problem.startswith("one "):
        model, truth = COSTLY[problem.removeprefix("one ")]
        (model, count), settings, truths = counted_replications(model), BUDGETED, {"value": truth}
    else:
        (model, settings, truths), count = (QUESTIONS | PATHS)[problem], None
    trials = []

    def noted_trial(*arguments):
        trials.append((yield from trial(*arguments)))
        return trials[-1]

    try:
        with mock.patch("mcdist.methods.auto.trials.trial", noted_trial):
            run = mc.run(model, method=method, seed=seed, max_n=max_n, **settings, **HERE)
    except mc.InputError:  # the method does not apply
        return {"calls": np.inf}
    if not run.n:
        return {"calls": np.inf}
    missed = {name: not run.estimate(name).ci[0] <= truth <= run.estimate(name).ci[1] for name, truth in truths.items()}
    calls = (count() if count else run.calls) if run.status == "complete" else np.inf
    found = {"calls": calls, "value": run.estimate(next(iter(truths))).value, "missed": missed}
    return found | {"method": run.method, "in trials": sum(one.n for one in trials)}


def least_named(problem, methods, seed, calls):
    """Each named method's evaluations. One that has more samples than `auto` has evaluations is stopped."""
    return [outcome(problem, method, seed, max_n=int(min(calls, 1e7)))["calls"] for method in methods]


def coverage(problems, seeds):
    with processes(CORES) as pool:
        for problem in problems:
            runs = list(pool.map(outcome, [problem] * seeds, ["auto"] * seeds, range(seeds)))
            calls = np.array([run["calls"] for run in runs])
            for name in runs[0]["missed"]:
                report(f"{problem}, {name}: covered", 1 - np.mean([run["missed"][name] for run in runs]), least=0.92)
            report("    met the target", np.isfinite(calls).mean())
            report("    median evaluations", np.median(calls))
            report(f"    most evaluations, on seed {calls.argmax()}", calls.max())
            # Only the methods that can match auto on the first seed are run on the others.
            methods = [name for name in NAMED if problem not in PATHS or name in NAMED[-2:]]
            first = least_named(problem, methods, 0, calls[0])
            methods = [name for name, own in zip(methods, first, strict=True) if own < 2 * calls[0]]
            # Naming the winner gives the same run less the trials, which saves running a slow path again.
            without_trials = [[run["calls"] - run["in trials"]] for run in runs]
            has_one_winner = {run["method"] for run in runs} == {*methods}
            if problem in PATHS and has_one_winner and without_trials[0] == [min(first)]:
                named = without_trials
            else:
                named = pool.map(least_named, [problem] * seeds, [methods] * seeds, range(seeds), calls)
            ratios = [own / min(others) for own, others in zip(calls, named, strict=True) if min(others) < np.inf]
            report(f"    most over the best named method's, in {len(ratios)} seeds", max(ratios), most=3)


def main():
    problems = [*QUESTIONS, *(f"one {name}" for name in COSTLY), *PATHS]
    arguments = parser(__doc__, SECTIONS)
    arguments.add_argument("--seeds", type=int, default=sized(20, 200))
    arguments.add_argument("--problems", nargs="+", choices=problems, default=problems)
    given = arguments.parse_args()
    parts = {
        "means": means,
        "paths": paths,
        "costly": costly,
        "coverage": lambda: coverage(given.problems, given.seeds),
    }
    for name in given.parts or sized(SECTIONS[:-1], SECTIONS):
        parts[name]()


if __name__ == "__main__":
    main()
