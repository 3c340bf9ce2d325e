"""Transition matrices: checking them, stepping by them, and their linear algebra."""

import functools
from typing import Any

import numpy as np

from mcdist.errors import InputError
from mcdist.laws import checks
from mcdist.laws.checks import Array
from mcdist.streams import categories


def validated(matrix: Any) -> Array:
    """Check that a dense or sparse matrix is square and stochastic, and return a dense, read-only copy."""
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    if not np.iterable(matrix) or len(rows := list(matrix)) == 0:
        raise InputError(f"The transition matrix is {matrix!r}. Give one row of probabilities a state.")
    for i, row in enumerate(rows):
        rows[i] = checks.probabilities(f"Row {i} of the transition matrix", row)
        if len(row) != len(rows):
            raise InputError(
                f"Row {i} of the transition matrix has {len(row)} entries, but there are {len(rows)} rows. "
                "Give a square matrix."
            )
    checked = np.array(rows)
    checked.flags.writeable = False
    return checked


class Stepper:
    """The update function of a `FiniteChain`: maps states and uniform numbers to the next states.

    It inverts the cumulative probabilities of each state's row, by a binary search over the possible moves alone.
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self.depth = int(np.count_nonzero(matrix, axis=1).max() - 1).bit_length()
        self.moves = np.zeros((len(matrix), 1 << self.depth), dtype=np.intp)
        # The last move's edge stays infinite, so that rounding in the sum can never pick an impossible one.
        self.edges = np.full(self.moves.shape, np.inf)
        for i, row in enumerate(matrix):
            moves = np.flatnonzero(row)
            self.moves[i, : len(moves)] = moves
            self.edges[i, : len(moves) - 1] = row[moves[:-1]].cumsum()

    def noise(self, rng: np.random.Generator, n: int) -> Array:
        """Draw one uniform per path; under a rare-event method, one more for each rare move that a row can have."""
        extra = self._separated[1].shape[1] if categories.separates(rng) else 0
        return rng.random((n, 1 + extra) if extra else n)

    @functools.cached_property
    def _separated(self) -> "tuple[Stepper, Array, Array]":
        """The stepper of the common moves, and each row's rare moves and their chances, padded with zeros."""
        rare = [categories.rare_indices(row) for row in self._matrix]
        rest, chances = zip(*map(categories.split, self._matrix, rare), strict=True)
        width = max(map(len, rare))
        moves, padded = (np.array([np.pad(row, (0, width - len(row))) for row in rows]) for rows in (rare, chances))
        return Stepper(np.array(rest)), moves, padded

    def __call__(self, state: Array, u: Array) -> Array:
        if u.ndim == 2:
            common, moves, chances = self._separated
            return categories.overridden(common(state, u[:, 0]), moves[state], u[:, 1:] < chances[state])
        position = state << self.depth
        for level in reversed(range(self.depth)):
            half = 1 << level
            position += half * (u >= self.edges.take(position + (half - 1)))
        return self.moves.take(position)


def classes(matrix: Array, closed: bool) -> list[list[int]]:
    """The communicating classes, sorted by their least state; if `closed`, only those that cannot be left."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix > 0, connection="strong")
    source, target = np.nonzero(matrix)
    open_labels = set(labels[source[labels[source] != labels[target]]]) if closed else set()
    return sorted(np.flatnonzero(labels == label).tolist() for label in range(count) if label not in open_labels)


def _distances(linked: Array, sources: Array) -> Array:
    """The least number of links from any of the sources to each state, or −1 if there is no way."""
    distance = np.full(len(linked), -1)
    frontier, level = sources, 0
    while frontier.any():
        distance[frontier] = level
        frontier, level = linked[frontier].any(axis=0) & (distance < 0), level + 1
    return distance


def period(block: Array) -> int:
    """The period of one class: the gcd, over its moves i → j, of depth(i) + 1 − depth(j)."""
    depth = _distances(block > 0, np.arange(len(block)) == 0)
    source, target = np.nonzero(block)
    return int(np.gcd.reduce(depth[source] + 1 - depth[target]))


def invariant_law(block: Array) -> Array:
    """The invariant law of an irreducible matrix.

    The elimination never subtracts, so that tiny probabilities keep all their digits: Grassmann, Taksar and
    Heyman (1985), "Regenerative analysis and steady state distributions for Markov chains".
    """
    a = block.copy()
    for i in range(len(a) - 1, 0, -1):
        a[:i, i] /= a[i, :i].sum()
        into = np.flatnonzero(a[:i, i])
        a[into, :i] += np.outer(a[into, i], a[i, :i])
    law = np.ones(len(a))
    for i in range(1, len(a)):
        law[i] = law[:i] @ a[:i, i]
        law[: i + 1] /= law[: i + 1].sum()  # at each step, or a strong drift would overflow
    return law


def advance(law: Array, matrix: Array, steps: int) -> Array:
    """law·P^steps, by repeated squaring."""
    while steps:
        if steps & 1:
            law = law @ matrix
        steps >>= 1
        if steps:
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=1, keepdims=True)  # squaring doubles the error in a row's sum
    return law


def _until_exit(matrix: Array, inside: Array, gain: Array) -> Array:
    """Solve x = gain + Q·x, where Q is the matrix on states that are sure to be left in the end.

    States are removed one at a time as in `invariant_law`, since 1 − Q cancels when leaving is rare.
    """
    q, leaving = matrix[np.ix_(inside, inside)], matrix[np.ix_(inside, ~inside)].sum(axis=1)
    x = gain.astype(float)
    for i in reversed(range(len(q))):
        outflow = q[i, :i].sum() + leaving[i]
        q[i, :i] /= outflow
        x[i] /= outflow
        into = np.flatnonzero(q[:i, i])
        q[into, :i] += np.outer(q[into, i], q[i, :i])
        x[into] += np.outer(q[into, i], x[i])
        leaving[into] += q[into, i] * (leaving[i] / outflow)
    for i in range(len(q)):
        x[i] += q[i, :i] @ x[:i]
    return x


def entry_probabilities(matrix: Array, groups: list[list[int]]) -> Array:
    """From each state, the chance that each of these disjoint groups is the first to be entered."""
    chance = np.zeros((len(matrix), len(groups)))
    for column, members in enumerate(groups):
        chance[members, column] = 1
    undecided = _distances(matrix.T > 0, chance.sum(axis=1) > 0) > 0
    chance[undecided] = _until_exit(matrix, undecided, matrix[undecided] @ chance)
    return chance


def hitting_times(matrix: Array, targets: list[int]) -> Array:
    """From each state, the mean number of steps to one of `targets`: infinite if they can be missed."""
    target = np.isin(np.arange(len(matrix)), targets)
    backward = ((matrix > 0) & ~target[:, None]).T  # a path ends at its first target
    cannot_reach = _distances(backward, target) < 0
    may_miss = _distances(backward, cannot_reach) >= 0
    sure = ~may_miss & ~target
    times = np.where(may_miss, np.inf, 0.0)
    times[sure] = _until_exit(matrix, sure, np.ones((sure.sum(), 1)))[:, 0]
    return times
