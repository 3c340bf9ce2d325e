"""Rare categories of a weighted choice, which a rare-event method steers by inputs of their own.

One input picks a category by where it falls among the cumulative probabilities. A rare category in the middle of the
list is then a thin slab in normal space, which no search finds. With an input of its own it is a half-space, wherever
it is listed. Only rare-event methods do this, since a seed keeps its samples under the others.
"""

from collections.abc import Callable

import numpy as np

_MAX_RARE_PROBABILITY = 0.02
_MANY_SLABS, _MAX_INPUTS = 32, 256
_UNSEEN_PROBABILITY = 1e-4  # a pilot's plain samples seldom hold a category this rare


def has_rare(p: np.ndarray) -> bool:
    """Whether any category is rare enough to need a closer look, which is too slow for every turn of a loop."""
    return bool(p.min() < _MAX_RARE_PROBABILITY)


def rare_indices(p: np.ndarray, ordered: bool = False) -> np.ndarray:
    """The indices of the rare categories that need inputs of their own, given the probabilities `p`.

    A category that holds most of its tail is nearly a half-space already, and needs none. In a table of `ordered`
    values, or in a long unimodal list, neighbours are assumed to behave alike, so only a category between far likelier
    ones gets an input. The same rule applies if there would otherwise be too many inputs.
    """
    chosen = _is_thin_slab(p)
    if ordered or chosen.sum() > _MAX_INPUTS or (chosen.sum() > _MANY_SLABS and _is_unimodal(p)):
        chosen &= 10 * p < np.minimum(*_either_side(np.maximum.accumulate, p))
    indices = np.flatnonzero(chosen)
    return np.sort(indices[np.argsort(p[indices], kind="stable")[:_MAX_INPUTS]])


def leaves_thin_slabs(p: np.ndarray, indices: np.ndarray) -> bool:
    """Whether a very rare category is still a thin slab once those at `indices` are taken out."""
    rest = split(p, indices)[0]
    return bool((_is_thin_slab(rest) & (rest < _UNSEEN_PROBABILITY)).any())


def split(p: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the categories at `indices` out of the law `p`.

    Returns the law of the other categories, and the probability of each one taken out given that no earlier one was
    picked.
    """
    rest = p.copy()
    rest[indices] = 0.0
    return rest / rest.sum(), p[indices] / (rest.sum() + np.cumsum(p[indices][::-1])[::-1])


def overridden(usual: np.ndarray, indices: np.ndarray, picked: np.ndarray) -> np.ndarray:
    """Choose the first of `indices` that is `picked` along the last axis, or the `usual` category if none is."""
    first = np.take_along_axis(np.broadcast_to(indices, picked.shape), picked.argmax(axis=-1)[..., None], axis=-1)
    return np.where(picked.any(axis=-1), first[..., 0], usual)


def separates(rng: np.random.Generator) -> bool:
    """Whether this generator belongs to a rare-event method that gives rare categories inputs of their own."""
    return bool(getattr(rng, "separates_categories", False))


def _is_thin_slab(p: np.ndarray) -> np.ndarray:
    """Whether each category is rare, and less than twice as likely as the lighter of the tails on its two sides."""
    return (p > 0) & (p < _MAX_RARE_PROBABILITY) & (p < 2 * np.minimum(*_either_side(np.cumsum, p)))


def _is_unimodal(p: np.ndarray) -> bool:
    signs = np.sign(np.diff(p[p > 0]))
    return bool((np.diff(signs) <= 0).all() and (signs == 0).sum() <= 1)


def _either_side(accumulate: Callable[[np.ndarray], np.ndarray], p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply `accumulate` to the categories before each one, and to those after it."""
    return np.append(0.0, accumulate(p[:-1])), np.append(accumulate(p[:0:-1])[::-1], 0.0)
