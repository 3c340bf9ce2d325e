"""Rare categories of a weighted choice, which a rare-event method steers by inputs of their own.

One input picks a category by where it falls among the cumulative probabilities. A rare category in the middle of the
list is then a thin slab in normal space, which no search finds. With an input of its own it is a half-space, wherever
it is listed. Only rare-event methods do this, since a seed keeps its samples under the others.
"""

from collections.abc import Callable

import numpy as np

_RARE = 0.02
_MANY, _MAX_INPUTS = 32, 256
_OUT_OF_SIGHT = 1e-4  # a pilot's plain samples seldom hold a category this rare


def thin(p: np.ndarray, ordered: bool = False) -> np.ndarray:
    """The categories that need inputs of their own.

    A category that holds most of its tail is as good as a half-space already. In a table of `ordered` values, or in a
    long list with one smooth hump, neighbours are taken to be alike, so only a category between far likelier ones is
    taken out. So it is too, if there would be too many inputs.
    """
    found = _slabs(p)
    if ordered or found.sum() > _MAX_INPUTS or (found.sum() > _MANY and _is_hump(p)):
        found &= 10 * p < np.minimum(*_either_side(np.maximum.accumulate, p))
    places = np.flatnonzero(found)
    return np.sort(places[np.argsort(p[places], kind="stable")[:_MAX_INPUTS]])


def leaves_some(p: np.ndarray, places: np.ndarray) -> bool:
    """Whether a very rare category is still a thin slab once those at `places` are taken out."""
    rest = split(p, places)[0]
    return bool((_slabs(rest) & (rest < _OUT_OF_SIGHT)).any())


def split(p: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The law of the other categories, and the chance of each of `places` given that no earlier one was picked."""
    rest = p.copy()
    rest[places] = 0.0
    return rest / rest.sum(), p[places] / (rest.sum() + np.cumsum(p[places][::-1])[::-1])


def overridden(usual: np.ndarray, places: np.ndarray, picked: np.ndarray) -> np.ndarray:
    """The first of `places` that is `picked` along the last axis, or else the `usual` category."""
    first = np.take_along_axis(np.broadcast_to(places, picked.shape), picked.argmax(axis=-1)[..., None], axis=-1)
    return np.where(picked.any(axis=-1), first[..., 0], usual)


def separates(rng: np.random.Generator) -> bool:
    """Whether this generator belongs to a rare-event method that gives rare categories inputs of their own."""
    return bool(getattr(rng, "separates_categories", False))


def _slabs(p: np.ndarray) -> np.ndarray:
    return (p > 0) & (p < _RARE) & (p < 2 * np.minimum(*_either_side(np.cumsum, p)))


def _is_hump(p: np.ndarray) -> bool:
    signs = np.sign(np.diff(p[p > 0]))
    return bool((np.diff(signs) <= 0).all() and (signs == 0).sum() <= 1)


def _either_side(accumulate: Callable[[np.ndarray], np.ndarray], p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`accumulate` over the categories before each one, and over those after it."""
    return np.append(0.0, accumulate(p[:-1])), np.append(accumulate(p[:0:-1])[::-1], 0.0)
