"""Efficiency on rare events, 1 / (relative variance × seconds), beside OpenTURNS, on one core.

mcdist runs `auto` to rtol=0.01, and its time includes every pilot. OpenTURNS calls the same vectorised function
on whole samples, with subset sampling and with cross-entropy in standard space, and the better one counts. Its
relative variance is the mean squared error of repeated runs, since its own error formula is too hopeful. A run
that fails costs only its time, and a method that mostly fails has no efficiency. Seconds are CPU seconds.

Last comes the wall time that a user waits for rtol=0.02 on every core, the cluster's start included.
"""

import statistics
import time

import numpy as np

import mcdist as mc
from benchmarks.harness import CORES, in_clean_process, parser, processes, report, sized
from tests.jobs.rare_answers import ANSWERS

OUR_RUNS, THEIR_SECONDS, THEIR_MIN_RUNS = sized((1, 0.7, 4), (3, 3.0, 8))
THEIR_METHODS = ("SubsetSampling", "StandardSpaceCrossEntropyImportanceSampling")
SAMPLES_A_LEVEL = 10_000
MAX_LEVELS = 60


class Replay:
    """Stands in for a generator: notes a model's draws, or hands it the columns that OpenTURNS drew."""

    def __init__(self, columns=None):
        self.columns, self.laws = columns, []

    def _draw(self, size, law, *parameters):
        shape, start = np.empty(size).shape, len(self.laws)
        self.laws += [(law, parameters)] * (shape[0] if len(shape) > 1 else 1)
        return np.ones(shape) if self.columns is None else self.columns[start : len(self.laws)].reshape(shape)

    def standard_normal(self, size):
        return self._draw(size, "Normal")

    def standard_exponential(self, size):
        return self._draw(size, "Exponential")

    def pareto(self, index, size):
        return self._draw(size, "Pareto", 1.0, index, -1.0)

    def gamma(self, shape, size):
        return self._draw(size, "Gamma", shape, 1.0)


def ours(problem):
    """Efficiency per second and per evaluation, and the seconds of one run."""
    model, event, _ = ANSWERS[problem]
    settings = {"method": "auto", "workers": 0, "progress": False, **event}
    mc.run(model, n=1, seed=0, **settings)  # imports are timed on neither side
    rows = []
    for seed in range(1, OUR_RUNS + 1):
        started = time.process_time()
        found = mc.run(model, rtol=0.01, seed=seed, **settings).estimate()
        seconds, variance = time.process_time() - started, found.details["relative_error"] ** 2
        rows.append((1 / (variance * seconds), 1 / (variance * (found.n + found.details["pilot_n"])), seconds))
    return [statistics.geometric_mean(column) for column in zip(*rows, strict=True)]


def wall_seconds(problem):
    model, event, _ = ANSWERS[problem]
    started = time.perf_counter()
    assert mc.run(model, method="auto", rtol=0.02, seed=1, progress=False, **event).status == "complete"
    return time.perf_counter() - started


def theirs(problem, method):
    import openturns as ot

    model, event, truth = ANSWERS[problem]
    ((side, threshold),) = event.items()
    model(recorder := Replay(), 1)
    evaluations = limit = 0

    def on_sample(sample):
        nonlocal evaluations
        evaluations += len(sample)
        if evaluations > limit:  # its cross-entropy method can circle between regions for ever
            raise RuntimeError("no convergence")
        return model(Replay(np.asarray(sample).T), len(sample))[:, None]

    def once():
        function = ot.PythonFunction(len(recorder.laws), 1, func_sample=on_sample)
        output = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
        failure = ot.ThresholdEvent(output, ot.Greater() if side == "exceeds" else ot.Less(), threshold)
        algorithm = getattr(ot, method)(failure)
        # A block of subset sampling is one step of every chain: a larger block would cut its chains short.
        blocks = 10 if method == "SubsetSampling" else 1
        algorithm.setMaximumOuterSampling(blocks)
        algorithm.setBlockSize(SAMPLES_A_LEVEL // blocks)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(1)
    marginals = [getattr(ot, law)(*parameters) for law, parameters in recorder.laws]
    all_normal = {law for law, _ in recorder.laws} == {"Normal"}
    inputs = ot.Normal(len(marginals)) if all_normal else ot.JointDistribution(marginals)
    errors, failures, started = [], 0, time.process_time()
    while (seconds := time.process_time() - started) < THEIR_SECONDS * (1 if len(errors) >= THEIR_MIN_RUNS else 5):
        limit = evaluations + MAX_LEVELS * SAMPLES_A_LEVEL
        try:
            errors.append(once() / truth - 1)
        except (RuntimeError, TypeError, ValueError):
            failures += 1
            if failures > len(errors) + 1:
                return 0.0, 0.0
    if not errors:
        return 0.0, 0.0
    variance = float(np.mean(np.square(errors)))
    return len(errors) / (variance * seconds), len(errors) / (variance * evaluations)


def main():
    parser(__doc__).parse_args()
    print(f"{'':<20}{'mcdist':>30}{'OpenTURNS subset':>22}{'cross-entropy':>22}")
    print(f"{'efficiency per':<20}{'run, s':>8}" + f"{'second':>11}{'evaluation':>11}" * 3)
    ratios = []
    with processes(CORES) as pool:  # apart from OpenTURNS' processes, which mcdist would tune
        own_rows = list(pool.map(ours, ANSWERS))
    with processes(CORES) as pool:
        their_rows = [[pool.submit(theirs, problem, method) for method in THEIR_METHODS] for problem in ANSWERS]
    for problem, (*own, seconds), futures in zip(ANSWERS, own_rows, their_rows, strict=True):
        rivals = [future.result() for future in futures]
        print(
            f"{problem:<20}{seconds:>8.2f}" + "".join(f"{x:>11.3g}" for row in (own, *rivals) for x in row), flush=True
        )
        if any(rival[0] for rival in rivals):
            ratios.append([own[at] / max(rival[at] for rival in rivals) for at in range(2)])
    by_second, by_evaluation = (statistics.geometric_mean(column) for column in zip(*ratios, strict=True))
    report("efficiency per second over OpenTURNS' better method", by_second, least=5)
    report("efficiency per evaluation over OpenTURNS' better method", by_evaluation)
    for problem in sized(["reactor", "squared length"], ANSWERS):
        report(f"{problem}: seconds to rtol=0.02", in_clean_process(wall_seconds, problem), most=30)


if __name__ == "__main__":
    main()
