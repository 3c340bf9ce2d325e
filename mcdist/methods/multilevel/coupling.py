"""The generators that give a fine and a coarse level the same inputs.

Every draw is made from standard normal inputs, by inversion (streams/inverse_draws.py). Picture an endless array of
independent inputs for each site of the fine model, indexed by the turn and by the axes of the draw. The fine level
reads those that it needs. The coarse level reads sums of disjoint groups of them, each over the root of its size, and
any that the fine level never read are drawn then. So each level sees independent standard normals, whatever the model
does with them, provided that the groups are fixed before the call. A coupling that fits badly only adds variance.

Stored format: the names of sites, the JSON of a coupling, and the order in which inputs are drawn.
"""

import functools
import json
import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from mcdist.stats.codec import Array
from mcdist.streams.arguments import Shape
from mcdist.streams.inverse_draws import Map
from mcdist.streams.inversion import inverses
from mcdist.streams.steering import SteeredGenerator, call_site
from mcdist.streams.trace import Trace
from mcdist.streams.tracing import NORMAL_METHODS

# The flags with which the pilot logs draws too. `separates_categories` also tells apart two draws on one line.
FLAGS: dict[str, Any] = {"separates_categories": True, "steers_later_laws": True}
_NO_TRACE = Trace(0, 0, 0, False, 0.0, **FLAGS)
_FAMILIES = dict.fromkeys(NORMAL_METHODS, "normal") | {"random": "uniform"}


class Grouping(NamedTuple):
    """Which fine inputs make each coarse one, along the turns of a site or along an axis of its draws.

    The first `offset` are shared as they are. The rest form steps of `period` inputs, or of that many for each row of
    the call, and a coarse step spans `ratio` fine ones. The default shares every input as it is.
    """

    ratio: float = 1
    offset: int = 0
    period: int = 1
    per_row: bool = False

    def for_rows(self, n: int) -> "Grouping":
        """The same for a call of n rows, with its period in inputs."""
        return self._replace(period=self.period * n, per_row=False) if self.per_row else self

    def members(self, index: int) -> range:
        """The fine indices that make a coarse one."""
        if index < self.offset:
            return range(index, index + 1)
        step, place = divmod(index - self.offset, self.period)
        start, stop = (self.offset + self._fine_steps(step + more) * self.period + place for more in (0, 1))
        return range(start, stop, self.period)

    def fine_length(self, length: int) -> int:
        """The length of the fine axis that a coarse one draws on."""
        steps = -(-(length - self.offset) // self.period)
        return length if steps <= 0 or self.ratio == 1 else self.offset + self._fine_steps(steps) * self.period

    def coarsened(self, fine: Array, axis: int, length: int) -> Array:
        """Reduce an axis of `fine_length(length)` inputs to one of `length`."""
        if self.ratio == 1 or length <= self.offset:
            return fine
        fine = np.moveaxis(fine, axis, -1)
        by_step = fine[..., self.offset :].reshape(*fine.shape[:-1], -1, self.period)
        if self.ratio == 2:  # which is far quicker
            sums = np.add(by_step[..., ::2, :], by_step[..., 1::2, :])
            sums *= math.sqrt(0.5)
        else:
            edges = np.array([self._fine_steps(i) for i in range(-(-(length - self.offset) // self.period) + 1)])
            sums = np.add.reduceat(by_step, edges[:-1], axis=-2) / np.sqrt(np.diff(edges))[:, None]
        coarse = sums.reshape(*fine.shape[:-1], -1)[..., : length - self.offset]
        coarse = np.concatenate([fine[..., : self.offset], coarse], axis=-1) if self.offset else coarse
        return np.moveaxis(coarse, -1, axis)

    def _fine_steps(self, steps: int) -> int:
        return int(steps * self.ratio + 1e-9)


class Source(NamedTuple):
    """The site of the fine level that a coarse site reads, with the grouping of its turns and then of each axis."""

    site: str
    groupings: tuple[Grouping, ...]


Coupling = dict[str, Source]  # by coarse site. No two have the same source.


@functools.lru_cache(maxsize=64)
def parsed_coupling(text: str) -> Coupling:
    """A coupling from its JSON."""
    return {
        name: Source(site, tuple(Grouping(*axis) for axis in axes)) for name, (site, axes) in json.loads(text).items()
    }


class SiteNames:
    """Names the sites of one call by their law, their number of axes and their order, which outlast an edit."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def next(self, method: str, axes: int) -> str:
        """The name of a site that the call has just reached for the first time."""
        self._counts[kind := f"{_FAMILIES.get(method, method)}/{axes}"] += 1
        return f"{kind}/{self._counts[kind]}"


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


class _Reader:
    """A coarse site's place in the record of its source."""

    def __init__(self, turns: list[Any], groupings: list[Grouping]) -> None:
        self.turns, (self.by_turn, *self.by_axis), self.turn = turns, groupings, 0


class CoarseGenerator(_LevelGenerator):
    """Makes its inputs from those that a fine level has drawn."""

    def __init__(self, bits: np.random.BitGenerator, fine: FineGenerator, coupling: Coupling) -> None:
        super().__init__(bits, fine._fresh, fine._n)
        self._record, self._coupling = fine.record, coupling

    def _begin(self, name: str, axes: int) -> _Reader:
        as_it_is = (Grouping(),) * (1 + axes)
        # A site that the pilot never saw reads its namesake, unless another site does.
        is_taken = name not in self._coupling and any(source.site == name for source in self._coupling.values())
        site, groupings = self._coupling.get(name, Source("" if is_taken else name, as_it_is))
        return _Reader(self._record.get(site, []), [grouping.for_rows(self._n) for grouping in groupings])

    def _inputs_for(self, site: _Reader, shape: Shape) -> Any:
        members, site.turn = site.by_turn.members(site.turn), site.turn + 1
        if not shape:
            parts = (site.turns[i] if i < len(site.turns) else self._fresh.standard_normal() for i in members)
            return sum(parts) / math.sqrt(len(members))
        if 0 in shape:
            return np.empty(shape)
        fine_shape = tuple(grouping.fine_length(length) for grouping, length in zip(site.by_axis, shape, strict=True))
        inputs, *more = (self._fitted(site.turns[i] if i < len(site.turns) else None, fine_shape) for i in members)
        if more:
            inputs = sum(more, inputs)
            inputs *= 1 / math.sqrt(len(members))
        for axis, (grouping, length) in enumerate(zip(site.by_axis, shape, strict=True)):
            inputs = grouping.coarsened(inputs, axis, length)
        return inputs

    def _fitted(self, drawn: Array | None, shape: Shape) -> Array:
        """The corner of this shape of an endless array, of which the fine level has `drawn` another corner."""
        if drawn is None:
            return self._fresh.standard_normal(shape)
        if drawn.shape == shape:
            return drawn
        common = tuple(slice(min(pair)) for pair in zip(drawn.shape, shape, strict=True))
        if drawn[common].shape == shape:
            return drawn[common]
        inputs = self._fresh.standard_normal(shape)
        inputs[common] = drawn[common]
        return inputs
