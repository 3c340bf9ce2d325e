"""The exact answers of jobs/queues.py, for any parameters. Benchmarks use them too."""

import numpy as np
from scipy import stats


def tandem_overflow(size=25, arrival=1.0, first_service=4.5, second_service=2.5):
    """Solve the chain's linear equations for the chance of filling the buffer before the queues empty."""
    states = {(i, j): None for i in range(size) for j in range(size - i) if i + j}
    number = {state: place for place, state in enumerate(states)}
    matrix, fills = np.zeros((len(number), len(number))), np.zeros(len(number))
    for (i, j), place in number.items():
        for rate, after in (
            (arrival, (i + 1, j)),
            (first_service * (i > 0), (i - 1, j + 1)),
            (second_service * (j > 0), (i, j - 1)),
        ):
            matrix[place, place] += rate
            if sum(after) == size:
                fills[place] += rate
            elif after in number:
                matrix[place, number[after]] -= rate
    return float(np.linalg.solve(matrix, fills)[number[1, 0]])


def first_passage(level=5.0, steps=200, persistence=0.9):
    """Step the density of the paths that are still below the level, on Gauss–Legendre nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    nodes, weights = (nodes * (level + 9) + level - 9) / 2, weights * (level + 9) / 2
    noise = stats.norm(scale=np.sqrt(1 - persistence**2))
    kernel = noise.pdf(nodes[:, None] - persistence * nodes) * weights
    density, passed = noise.pdf(nodes), noise.sf(level)
    for _ in range(steps - 1):
        passed += (density * weights) @ noise.sf(level - persistence * nodes)
        density = kernel @ density
    return float(passed)
