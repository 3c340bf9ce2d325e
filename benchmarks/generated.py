"""Coverage on generated models, crossed with every method, with controls and ratios, sizes and tolerances.

A cell is a model under one method, variant and target. In full, the worst cells are run again on fresh seeds, since
among thousands some look bad by chance. A run too short for its model's rarest feature, with fewer than 5 expected
hits, is outside the promise, and is counted apart.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from benchmarks.calibration import estimates_of, tracing_once
from benchmarks.harness import CORES, parser, processes, report, sized
from benchmarks.models import RareEvent, generate

METHODS = ("plain", "antithetic", "lhs", "stratified", "sobol", "auto")
RARE_METHODS = ("cross-entropy", "subset", "auto")
VARIANTS = ("", "", "control", "ratio")
TARGETS = ("small n", "large n", "loose tolerance", "tight tolerance")
WORST = 30


class Cell(NamedTuple):
    number: int
    method: str
    variant: str
    target: str

    def __str__(self):
        return f"{self.number:>5} {self.method:<14}{self.variant:<8}{self.target:<16}{generate(self.number).text[:70]}"


def cells_of(number):
    """Each method twice, once at a fixed size and once to a tolerance."""
    if isinstance(generate(number), RareEvent):
        return [Cell(number, method, "event", "loose tolerance") for method in RARE_METHODS]
    choose = np.random.default_rng([1, number])
    return [
        Cell(number, method, VARIANTS[choose.integers(len(VARIANTS))], TARGETS[first + choose.integers(2)])
        for method in METHODS
        for first in (0, 2)
    ]


def settings_of(cell):
    model = generate(cell.number)
    if isinstance(model, RareEvent):
        return {"method": cell.method, "exceeds": model.threshold, "rtol": 0.3, "max_n": 2e6}
    small, large = (2048, 32768) if model.vectorized else (256, 1024)
    settings = {"method": cell.method, "outputs": "value"}
    if "tolerance" not in cell.target:
        return settings | {"n": small if cell.target == "small n" else large}
    # A tight tolerance is a little finer than what a large run gives, so that the stopping rule decides the size.
    budget = {"max_n": 4 * large if model.term.inputs > 20 or not model.vectorized else 16 * large}
    if cell.target == "loose tolerance":
        return settings | budget | {"atol": 1e30}
    (pilot,) = estimates_of(model.experiment(cell.variant), "value", settings | {"n": large}, 1, seed=0)
    return settings | budget | {"atol": float(np.nan_to_num(0.35 * (pilot.ci[1] - pilot.ci[0]), posinf=1)) or 1.0}


def outcomes(seed, repetitions, cell):
    """Counts of runs: within the promise, and of those warned, silently missed, and so by over two half-widths."""
    model, counts = generate(cell.number), np.zeros(4, dtype=int)
    with tracing_once():
        found = estimates_of(
            model.experiment(cell.variant), "value", settings_of(cell), repetitions, seed + cell.number
        )
    for each in found:
        if isinstance(model, RareEvent) or each.n * model.term.rarest >= 5:
            silent = not each.warnings and not each.ci[0] <= model.truth <= each.ci[1]
            far = silent and abs(each.value - model.truth) > each.ci[1] - each.ci[0]
            counts += [1, bool(each.warnings), silent, far]
    return counts


def shares(counts):
    runs, warned, silent, far = counts
    return f"{runs:>9,}{warned / max(runs, 1):>9.1%}{silent / max(runs, 1):>9.1%}{far / max(runs, 1):>9.2%}"


def main():
    arguments = parser(__doc__)
    for name, default in (("models", sized(30, 300)), ("first", 0), ("seeds", sized(2, 8)), ("again", sized(0, 200))):
        arguments.add_argument(f"--{name}", type=int, default=default)
    methods = list(dict.fromkeys(METHODS + RARE_METHODS))
    arguments.add_argument("--methods", nargs="+", choices=methods, default=methods)
    given = arguments.parse_args()
    numbers = range(given.first, given.first + given.models)
    cells = [cell for number in numbers for cell in cells_of(number) if cell.method in given.methods]
    heading = f"{'runs':>9}{'warned':>9}{'missed':>9}{'far':>9}"
    with processes(CORES) as pool:
        found = dict(zip(cells, pool.map(functools.partial(outcomes, 1, given.seeds), cells, chunksize=4), strict=True))
        groups = defaultdict(int)
        for field in ("method", "variant", "target"):
            for cell, counts in found.items():
                groups[getattr(cell, field) or "no variant"] += counts
        total = sum(found.values())
        print(f"{'':<18}{heading}   (missed, and far off, with no warning)")
        for label, counts in (groups | {"all": total}).items():
            print(f"{label:<18}{shares(counts)}")
        print(f"{len(cells) * given.seeds - total[0]:,} more runs were too short for their model's rarest feature.")
        report("runs that miss with no warning, %", 100 * total[2] / total[0], most=6)
        report("runs that do so by over two half-widths, %", 100 * total[3] / total[0], most=0.5)
        if not given.again:
            return
        worst = sorted(cells, key=lambda cell: -found[cell][2] - found[cell][3])[:WORST]
        print(f"\nThe {WORST} worst cells, on {given.again} fresh seeds:\n{heading}")
        again = list(pool.map(functools.partial(outcomes, 10**6, given.again), worst))
        for cell, counts in zip(worst, again, strict=True):
            print(shares(counts), cell)
        report("silent misses in the worst of them, %", max(100 * each[2] / given.again for each in again), most=10)


if __name__ == "__main__":
    main()
