"""Cutting the range of a standard normal input into a few pieces, on each of which a tilt is constant."""

from typing import Any

import numpy as np

from mcdist.stats.codec import Array
from mcdist.stats.moments import Indices
from mcdist.streams.inversion.inverses import special

# Stored format: a cut is the number of one of these cells.
CELLS, _REACH = 4096, 6.0
_EDGES = np.concatenate([[-np.inf], np.linspace(-_REACH, _REACH, CELLS + 1)[1:-1], [np.inf]])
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
    """The cells at which the pieces begin, and the last one ends, by binary segmentation of each cell's `counts`."""
    expected = masses(np.arange(CELLS + 1))
    counts = counts + expected  # so that no piece is empty

    def best_cut(start: int, stop: int) -> tuple[float, int]:
        if stop - start < 2:
            return 0.0, start
        own = np.stack([counts[start:stop], expected[start:stop]])
        left, right = own.cumsum(axis=1)[:, :-1], own[:, ::-1].cumsum(axis=1)[:, -2::-1]
        whole = own.sum(axis=1)
        gains = sum(side[0] * np.log(side[0] / side[1] * whole[1] / whole[0]) for side in (left, right))
        # A cut far out would isolate a single sample.
        seen_or_due = (np.maximum(side[0], side[1] * whole[0] / whole[1]) for side in (left, right))
        gains = np.where(np.minimum(*seen_or_due) > _MIN_PIECE_COUNT, gains, 0)
        return float(gains.max()), start + 1 + int(gains.argmax())

    found = {(0, CELLS): best_cut(0, CELLS)}
    while len(found) < _MAX_PIECES:
        (start, stop), (gain, cut) = max(found.items(), key=lambda item: item[1])
        if gain < _MIN_GAIN:
            break
        del found[start, stop]
        found |= {(start, cut): best_cut(start, cut), (cut, stop): best_cut(cut, stop)}
    return np.array([*sorted(start for start, _ in found), CELLS])
