"""How often the 95% intervals of the rare-event methods hold the truth, and whether refined runs still agree.

Each seed runs its own pilot and stops at a loose tolerance, where intervals are at their least reliable. The
full size takes over an hour of CPU time, most of it in subset simulation of the three widest problems.
"""

import mcdist as mc
from benchmarks.harness import CORES, FULL, parser, processes, report, sized
from tests.jobs.rare_answers import ANSWERS

TOLERANCES = {"cross-entropy": 0.1, "subset": 0.3, "auto": 0.1}
REFINED = ("reactor", "rp111")


def estimate(problem, method, seed, rtol):
    model, event, _ = ANSWERS[problem]
    return mc.run(model, method=method, rtol=rtol, seed=seed, workers=0, progress=False, **event).estimate()


def coverage(pool, problems, method, seeds):
    futures = {
        problem: [pool.submit(estimate, problem, method, seed, TOLERANCES[method]) for seed in range(seeds)]
        for problem in problems
    }
    misses = 0
    for problem in problems:
        found, truth = [future.result() for future in futures[problem]], ANSWERS[problem][2]
        missed = [each for each in found if not each.ci[0] <= truth <= each.ci[1]]
        misses += len(missed)
        report(f"{problem}, {method}: covered", 1 - len(missed) / seeds, least=0.9)
        report("    missed with no warning", sum(not each.warnings for each in missed) / seeds, most=0.08)
        report("    mean estimate over the truth", sum(each.value for each in found) / seeds / truth)
    report(f"all {len(problems) * seeds} runs of {method}: covered", 1 - misses / (len(problems) * seeds))


def refined(problem, method):
    model, event, truth = ANSWERS[problem]
    found = mc.run(model, method=method, rtol=0.003, seed=1, progress=False, **event).estimate()
    report(f"{problem}, {method}, rtol=0.003: standard errors off", abs(found.value - truth) / found.stderr, most=4)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=sized(3, 200))
    arguments.add_argument("--methods", nargs="+", choices=TOLERANCES, default=["cross-entropy", "subset"])
    arguments.add_argument("--problems", nargs="+", choices=ANSWERS, default=list(ANSWERS))
    given = arguments.parse_args()
    with processes(CORES) as pool:
        for method in given.methods:
            coverage(pool, given.problems, method, given.seeds)
    for method in given.methods if FULL else ():
        for problem in (each for each in given.problems if each in REFINED):
            refined(problem, method)


if __name__ == "__main__":
    main()
