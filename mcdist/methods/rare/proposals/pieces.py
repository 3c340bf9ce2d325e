"""Cutting the range of a standard normal input into a few pieces, on each of which a tilt is constant."""

import functools
from typing import Any

import numpy as np

from mcdist.stats.codec import Array
from mcdist.stats.moments import Indices
from mcdist.streams.inversion.spaces import special

# Stored format: a cut is the number of one of these cells.
CELLS, _REACH = 4096, 6.0
_EDGES = np.concatenate([[-np.inf], np.linspace(-_REACH, _REACH, CELLS + 1)[1:-1], [np.inf]])
_NARROW = np.arange(0, CELLS + 1, 64)
_FAMILIES = ((0,), (1,), (2,), (3,), (1, 2), (0, 3))
_NEWTON_STEPS = 20
_MAX_PIECES, _MIN_PIECE_COUNT = 32, 10
_MIN_GAIN = 9.0  # in log-likelihood, for one more piece


def cells_of(points: Array) -> Indices:
    """The cell that each input lies in."""
    return ((points + _REACH) * (CELLS / (2 * _REACH))).clip(0, CELLS - 1).astype(np.int64)


def masses(cuts: Indices) -> Array:
    """The standard normal probability of each piece, from the nearer tail."""
    edges = _EDGES[cuts]
    return np.where(edges[:-1] >= 0, -np.diff(special().ndtr(-edges)), np.diff(special().ndtr(edges)))


def draw_within(rng: np.random.Generator, cuts: Indices, pieces: Indices) -> Array:
    """Standard normal numbers, given the piece of each."""
    edges = _EDGES[cuts]
    signs = np.where(edges[:-1] >= 0, -1.0, 1.0)  # an upper piece is drawn as its mirror image
    starts = special().ndtr(np.where(signs < 0, -edges[1:], edges[:-1]))
    below = starts[pieces] + masses(cuts)[pieces] * rng.random(len(pieces))
    return signs[pieces] * special().ndtri(below.clip(1e-300, 1 - 2.0**-53))


def fitted_cuts(counts: Any) -> Indices:
    """The cells at which the pieces begin, and the last one ends, for each cell's `counts`.

    That is either a few pieces, or many narrow ones on which the tilt is smooth, whichever explains the counts better.
    """
    steps = _segmented(counts)

    def likelihood(cuts: Indices) -> float:
        sums = np.add.reduceat(counts, cuts[:-1])
        return float(sums @ np.log(fitted_shares(sums, cuts) / masses(cuts)))

    return steps if likelihood(steps) - _MIN_GAIN / 2 * (len(steps) - 2) > likelihood(_NARROW) - 2 else _NARROW


def fitted_shares(counts: Any, cuts: Indices) -> Array:
    """The probability of each piece, from its count. On the narrow pieces it is a smooth tilt.

    That is an exponential tilt of a normal, exponential or uniform draw, or of two of those, by Akaike's criterion.
    """
    counts = counts + masses(cuts)  # so that no piece is empty
    if not np.array_equal(cuts, _NARROW):
        return counts / counts.sum()
    z = np.convolve(_EDGES[cuts].clip(-_REACH, _REACH), [0.5, 0.5], "valid")
    terms = np.stack([z, -special().log_ndtr(-z), -special().log_ndtr(z), special().ndtr(z)])
    fits = [(_tilted(counts / counts.sum(), masses(cuts), terms[list(own)]), len(own)) for own in _FAMILIES]
    return max(fits, key=lambda fit: counts @ np.log(fit[0]) - fit[1])[0]


def free_count(cuts: Indices) -> int:
    """About how many parameters a tilt on these pieces has."""
    return 2 if np.array_equal(cuts, _NARROW) else 2 * (len(cuts) - 2)


def _tilted(seen: Array, own: Array, terms: Array) -> Array:
    """The tilt own·exp(θ·terms) whose means of the terms are those `seen`, by Newton's method with short steps."""
    shares, theta = own, np.zeros(len(terms))
    for _ in range(_NEWTON_STEPS):
        centred = terms - (terms @ shares)[:, None]
        step = np.linalg.solve((centred * shares) @ centred.T + 1e-9 * np.eye(len(terms)), terms @ (seen - shares))
        theta = theta + step / max(1.0, float(np.abs(step @ centred).max()) / 3)
        shares = special().softmax(np.log(own) + theta @ terms)
        if np.abs(step).max() < 1e-4:
            break
    return np.maximum(shares, 1e-200)


def best_cut(counts: Any, start: int = 0, stop: int = CELLS) -> tuple[float, int]:
    """The gain in log-likelihood from the best cut of the cells from `start` to `stop`, and that cut."""
    if stop - start < 2:
        return 0.0, start
    expected = _cell_masses()[start:stop]
    own = np.stack([counts[start:stop] + expected, expected])  # so that no piece is empty
    left, right = own.cumsum(axis=1)[:, :-1], own[:, ::-1].cumsum(axis=1)[:, -2::-1]
    whole = own.sum(axis=1)
    gains = sum(side[0] * np.log(side[0] / side[1] * whole[1] / whole[0]) for side in (left, right))
    # A cut far out would isolate a single sample.
    seen_or_due = (np.maximum(side[0], side[1] * whole[0] / whole[1]) for side in (left, right))
    gains = np.where(np.minimum(*seen_or_due) > _MIN_PIECE_COUNT, gains, 0)
    return float(gains.max()), start + 1 + int(gains.argmax())


@functools.cache
def _cell_masses() -> Array:
    return masses(np.arange(CELLS + 1))


def _segmented(counts: Any) -> Indices:
    """Cut the cells where the tilt changes, by binary segmentation."""
    found = {(0, CELLS): best_cut(counts)}
    while len(found) < _MAX_PIECES:
        (start, stop), (gain, cut) = max(found.items(), key=lambda item: item[1])
        if gain < _MIN_GAIN:
            break
        del found[start, stop]
        found |= {(start, cut): best_cut(counts, start, cut), (cut, stop): best_cut(counts, cut, stop)}
    return np.array([*sorted(start for start, _ in found), CELLS])
