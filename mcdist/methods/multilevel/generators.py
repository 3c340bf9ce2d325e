"""The generators that give a fine and a coarse level the same inputs.

Every draw is made from standard normal inputs, by inversion (streams/inverse_draws.py). Picture an endless array of
independent inputs for each site of the fine model, indexed by the turn and by the axes of the draw. The fine level
reads those that it needs. The coarse level reads disjoint groups of them, and makes each into one standard normal; any
that the fine level never read are drawn then. So each level sees independent standard normals, whatever the model does
with them, provided that the groups are fixed before the call. A coupling that fits badly only adds variance.

Stored format: the order in which inputs are drawn.
"""

import math
from typing import Any

import numpy as np

from mcdist.methods.multilevel.coupling import SMALLEST, SUM, Coupling, Grouping, SiteNames, Source
from mcdist.stats.codec import Array
from mcdist.streams.arguments import Shape
from mcdist.streams.inverse_draws import Map
from mcdist.streams.inversion import inverses
from mcdist.streams.inversion.spaces import special
from mcdist.streams.steering import SteeredGenerator, call_site
from mcdist.streams.trace import Trace

# The flags with which the pilot logs draws too. `separates_categories` also tells apart two draws on one line.
FLAGS: dict[str, Any] = {"separates_categories": True, "steers_later_laws": True}
_NO_TRACE = Trace(0, 0, 0, False, 0.0, **FLAGS)


class _LevelGenerator(SteeredGenerator):
    """Makes its draws from normal inputs. Laws with no inverse come from `bits`, which both levels have alike."""

    def __init__(self, bits: np.random.BitGenerator, inputs: np.random.Generator, n: int) -> None:
        super().__init__(bits, _NO_TRACE, np.empty((0, n)), "normal")
        self._fresh, self._names = inputs, SiteNames()
        self._sites: dict[tuple, Any] = {}

    def _site(self, method: str, axes: int) -> Any:
        """What `_begin` gave for the site of the present call."""
        if (site := self._sites.get(key := (axes, call_site(method, True)))) is None:
            site = self._sites[key] = self._begin(self._names.next(method, axes), axes)
        return site

    def _begin(self, name: str, axes: int) -> Any:
        raise NotImplementedError

    def _inputs_for(self, site: Any, shape: Shape) -> Any:
        """The site's next inputs: an array, or a float for the shape ()."""
        raise NotImplementedError

    def _take(self, method: str, shape: Shape) -> np.ndarray:
        inputs = self._inputs_for(self._site(method, len(shape)), shape)
        return inputs if shape else np.array([inputs])

    def _next(self, law: Map) -> float | None:
        return self._inputs_for(self._site("normal", 0), ()) if law is inverses.gaussian else None

    def _tabulates(self, v: np.ndarray) -> bool:
        return v.size >= 256

    def _unsteered(self, method: str, *args: Any, **kwargs: Any) -> Any:
        return getattr(self._plain, method)(*args, **kwargs)


class FineGenerator(_LevelGenerator):
    """Draws fresh inputs, and keeps them in `record`: by site, those of each turn."""

    def __init__(self, bits: np.random.BitGenerator, inputs: np.random.Generator, n: int) -> None:
        super().__init__(bits, inputs, n)
        self.record: dict[str, list[Any]] = {}

    def _begin(self, name: str, axes: int) -> list[Any]:
        return self.record.setdefault(name, [])

    def _inputs_for(self, site: list[Any], shape: Shape) -> Any:
        site.append(inputs := self._fresh.standard_normal(shape or None))
        return inputs


class _CoarseSite:
    """A coarse site's place in the record of its source."""

    def __init__(self, source: Source, record: dict[str, list[Any]], n: int) -> None:
        self.source, self.turn = source, 0
        self.turns = record.setdefault(source.site, []) if source.site else []
        self.leading = record.setdefault(source.leader, []) if source.leader else None
        self.by_turn, *self.by_axis = (grouping.for_rows(n) for grouping in source.groupings)


class CoarseGenerator(_LevelGenerator):
    """Makes its inputs from those that a fine level has drawn."""

    def __init__(self, bits: np.random.BitGenerator, fine: FineGenerator, coupling: Coupling) -> None:
        super().__init__(bits, fine._fresh, fine._n)
        self._record, self._coupling = fine.record, coupling

    def _begin(self, name: str, axes: int) -> _CoarseSite:
        if (source := self._coupling.get(name)) is None:
            # A site that the pilot never saw reads its namesake as it is, unless another site reads that.
            is_taken = any(name == other.site for other in self._coupling.values())
            source = Source("" if is_taken else name, (Grouping(),) * (1 + axes))
        return _CoarseSite(source, self._record, self._n)

    def _inputs_for(self, site: _CoarseSite, shape: Shape) -> Any:
        turns, site.turn = site.by_turn.members(site.turn), site.turn + 1
        if 0 in shape:
            return np.empty(shape)
        fine_shape = tuple(map(Grouping.fine_length, site.by_axis, shape))
        parts = [self._read(site.turns, turn, fine_shape) for turn in turns]
        if site.source.rule == SUM:
            inputs = sum(parts[1:], parts[0]) * (1 / math.sqrt(len(parts))) if len(parts) > 1 else parts[0]
            for axis, length in enumerate(shape):
                inputs = site.by_axis[axis].coarsened(inputs, axis, length)
            return inputs
        sign, members = -1 if site.source.rule == SMALLEST else 1, _gathered(parts, site.by_axis, shape)
        if site.leading is None:  # the largest of k normals has the distribution function Φ^k
            inputs = sign * special().ndtri_exp(len(members) * special().log_ndtr((sign * members).max(axis=0)))
        else:
            leading = _gathered([self._read(site.leading, turn, fine_shape) for turn in turns], site.by_axis, shape)
            inputs = np.take_along_axis(members, (sign * leading).argmax(axis=0, keepdims=True), 0)[0]
        return inputs if shape else float(inputs)

    def _read(self, turns: list[Any], turn: int, shape: Shape) -> Any:
        """The corner of this shape of a turn's endless array. What is drawn to fill it joins the record."""
        turns += [None] * (turn + 1 - len(turns))
        if (drawn := turns[turn]) is None:
            drawn = turns[turn] = self._fresh.standard_normal(shape or None)
        if not shape or drawn.shape == shape:
            return drawn
        if (larger := tuple(map(max, drawn.shape, shape))) != drawn.shape:
            turns[turn] = self._fresh.standard_normal(larger)
            turns[turn][tuple(map(slice, drawn.shape))] = drawn
        return turns[turn][tuple(map(slice, shape))]


def _gathered(parts: list[Any], by_axis: list[Grouping], shape: Shape) -> Array:
    """The members of each group, along a first axis, from the inputs of its turns."""
    members = np.array(parts)
    for axis, length in enumerate(shape):
        members = by_axis[axis].gathered(members, axis + 1, length)
    return members
