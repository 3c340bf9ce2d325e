"""Which of the model's named inputs each steered number belongs to.

A worker notes where each number is drawn, and the driver turns those places into names. An input is one call of `rng`.
A call that is unpacked, or that has a few columns or a few turns of a loop, counts as several.
"""

import contextlib
import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from mcdist.estimators.plan import Plan
from mcdist.methods.chunks import BoundModel, Chunk
from mcdist.methods.rare.score import ObservedGenerator
from mcdist.methods.steered import parsed_trace
from mcdist.model.calls.naming import Site, draw_names, draw_site, receivers
from mcdist.stats.codec import Array
from mcdist.streams.arguments import Shape
from mcdist.streams.trace import SAMPLE_AXIS

_MAX_PARTS = 12  # an array with more columns, or a loop with more turns, is one input


class _Draw(NamedTuple):
    """One call that took steered numbers. Stored format: the order of these fields, in a pilot's result."""

    method: str
    site: Site
    shape: Shape  # of one sample's numbers
    columns: tuple[str, ...] | None  # as a law named them; empty if they do not stand for one variable each


class _NamingGenerator(ObservedGenerator):
    """A steered generator that lists the calls that take its inputs, in the order of the rows."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.draws: list[_Draw] = []
        self.at_place: dict[int, _Draw] = {}  # by its place in the trace
        self._columns: tuple[str, ...] | None = None

    def name_columns(self, names: tuple[str, ...]) -> None:
        """Take the names of the next draw's columns. `laws.law.name_columns` calls this."""
        self._columns = names

    def multivariate_normal(self, *args: Any, **kwargs: Any) -> Any:
        self._columns = ()  # NumPy's columns are principal axes, not the variables
        return super().multivariate_normal(*args, **kwargs)

    def _take(self, method: str, shape: Shape) -> np.ndarray | None:
        taken, columns, self._columns = super()._take(method, shape), self._columns, None
        if taken is not None and taken.size:
            if self._trace.vectorized:
                shape = tuple(size for size in self._trace.calls[self._position - 1].shape or () if size != SAMPLE_AXIS)
            # A choice may take further numbers for its rare categories.
            self.draws.append(_Draw(method, draw_site(), shape, () if method == "choice" else columns))
            self.at_place[self._position - 1] = self.draws[-1]
        return taken


def list_draws(plan: Plan, chunk: Chunk, inputs: Array, model: BoundModel) -> tuple[Any, ...]:
    """A pilot call: call the model once on `inputs`, and return its distinct draws and the order of making them."""
    rng = _NamingGenerator(chunk.bits(), trace := parsed_trace(plan.traces[0]), inputs, "normal")
    # Names are not worth a failed run, and the draws that came before a failure still have theirs.
    with contextlib.suppress(Exception):
        model.callers[0](rng, inputs.shape[1])
    if trace.turns:  # whose rows lie site by site
        draws = (
            (rng.at_place.get(place), turns) for place, turns in enumerate(trace.turns) if trace.calls[place].width
        )
        reached = itertools.takewhile(lambda pair: pair[0] is not None, draws)
        rng.draws = [draw for draw, turns in reached if draw for _ in range(turns)]
    numbers = {draw: number for number, draw in enumerate(dict.fromkeys(rng.draws))}
    return tuple(map(tuple, numbers)), np.array([numbers[draw] for draw in rng.draws], dtype=np.int64)


def row_names(listings: list[Any], size: int, unknown: str) -> list[str]:
    """Name each of `size` steered numbers, from some results of `list_draws`.

    A number is called `unknown` if no listing reaches it, or if they disagree, as a simulator's paths may.
    """
    paths = [[_Draw(*distinct[number]) for number in order] for distinct, order in listings]
    calls = list(dict.fromkeys((draw.method, draw.site) for path in paths for draw in path if not draw.columns))
    stems = dict(zip(calls, draw_names(calls), strict=True))
    names: list[set[str]] = [set() for _ in range(size)]
    for path in paths:
        for known, name in zip(names, _path_names(path, stems, is_fixed=len(paths) == 1), strict=False):
            known.add(name)
    return [known.pop() if len(known) == 1 else unknown for known in names]


def _path_names(path: list[_Draw], stems: dict[tuple[str, Site], str], is_fixed: bool) -> list[str]:
    """The name of each number that one call of the model drew. Turns are numbered only if the path `is_fixed`."""
    at_site: dict[Site, list[int]] = defaultdict(list)
    at_call: dict[tuple[str, Site], list[int]] = defaultdict(list)
    for position, draw in enumerate(path):
        if not draw.columns:
            at_site[draw.site].append(position)
            at_call[draw.method, draw.site].append(position)
    unpacked = {site: receivers(site) for site in at_site}
    names: list[str] = []
    for position, draw in enumerate(path):
        if draw.columns:
            parts = list(draw.columns)
        elif len(at_site[draw.site]) == len(unpacked[draw.site]) > 1 and math.prod(draw.shape) == 1:
            parts = [unpacked[draw.site][at_site[draw.site].index(position)]]  # a, b = (draw() for ...)
        elif len(turns := at_call[draw.method, draw.site]) > 1:
            is_short = is_fixed and len(turns) <= _MAX_PARTS
            parts = [stems[draw.method, draw.site] + (f"[{turns.index(position)}]" if is_short else "")]
        else:
            parts = _column_names(draw, stems[draw.method, draw.site], unpacked[draw.site])
        names += [part for part in parts for _ in range(math.prod(draw.shape) // len(parts))]
    return names


def _column_names(draw: _Draw, stem: str, unpacked: tuple[str, ...]) -> list[str]:
    """The names of the equal, consecutive parts of a call that is made once."""
    shape = tuple(size for size in draw.shape if size > 1)
    if draw.columns is not None or not shape:
        return [stem]
    if len(unpacked) == shape[0]:
        return list(unpacked)
    if len(unpacked) > 1 or math.prod(shape) > _MAX_PARTS:
        return [stem]
    return [f"{stem}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]
