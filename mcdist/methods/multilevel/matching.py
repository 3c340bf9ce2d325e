"""The couplings that the draws of two levels allow: which sites belong together, and how their inputs may be grouped.

Shapes alone leave that open. Twice as many normals may be the steps of a path, to be added in pairs, or the terms of a
series, whose first half is to be shared. So each site gets a list of candidates, the likeliest first.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcdist.methods.multilevel.coupling import LARGEST, SMALLEST, SUM, Coupling, Grouping, SiteNames, Source
from mcdist.methods.multilevel.options import is_size
from mcdist.streams.recording import SeenCall

_MIN_GROWTH = 1.2  # of a length that depends on the data, below which it is more likely to be noise


@dataclass
class Site:
    """What some calls of the model drew at one place: for each call, the turns and then the longest of each axis."""

    code: int
    lengths: list[list[int]] = field(default_factory=list)


def sites_of(logs: list[list[SeenCall]]) -> dict[str, Site]:
    """The sites that take inputs, by name, from the log of each call."""
    sites: dict[str, Site] = {}
    for log in logs:
        shapes: dict[tuple[int, str, int], list[tuple[int, ...]]] = {}
        for seen in (seen for seen in log if seen.steerable):
            shapes.setdefault((seen.site, seen.method, len(seen.shape)), []).append(seen.shape)
        names = SiteNames()
        for (code, method, axes), drawn in shapes.items():
            site = sites.setdefault(names.next(method, axes), Site(code))
            site.lengths.append([len(drawn), *map(max, zip(*drawn, strict=True))])
    return sites


def candidates(
    coarse: dict[str, Site], fine: dict[str, Site], values: tuple[Any, Any], n: int, is_open: bool
) -> dict[str, list[Source]]:
    """The sources that each coarse site may have. The levels have these `values`, and were called for n rows."""
    found = {}
    for name, partner in _partners(coarse, fine).items():
        lengths = (np.mean(site.lengths, axis=0).tolist() for site in (coarse[name], fine[partner]))
        by_axis = [_groupings(fewer, more, values, n, is_open) for fewer, more in zip(*lengths, strict=True)]
        first = tuple(options[0] for options in by_axis)
        others = ((*first[:i], other, *first[i + 1 :]) for i, options in enumerate(by_axis) for other in options[1:])
        every = dict.fromkeys([first, (Grouping(),) * len(first), *others])
        sums = [Source(partner, groupings) for groupings in every]
        law, is_grouped = name.split("/")[0], any(grouping.ratio > 1 for grouping in first)
        can_jump = law != "normal" and is_grouped and all(grouping.is_even for grouping in first[1:])
        jumps = [Source(partner, first, rule) for rule in (LARGEST, SMALLEST) if can_jump]
        found[name] = jumps + sums if law == "poisson" else sums + jumps
    return found


def following(name: str, coupling: Coupling) -> list[Source]:
    """The sources under which a site takes the inputs of the fine step in which another site jumps."""
    own = coupling[name]
    if any(other.leader == own.site for other in coupling.values()):
        return []  # what picks the members must not itself be picked
    leaders = (other for other in coupling.values() if other.rule != SUM and not other.leader)
    alike = (other for other in leaders if other.site != own.site and other.groupings == own.groupings)
    return [own._replace(rule=other.rule, leader=other.site) for other in alike]


def _partners(coarse: dict[str, Site], fine: dict[str, Site]) -> dict[str, str]:
    """Pair the sites that are one place in the code; then, as for a stand-in model, those alike in law or in shape."""
    pairs: dict[str, str] = {}
    for likeness in (
        lambda name, site: (site.code, name.split("/")[1]),
        lambda name, site: name.split("/")[:2],
        lambda name, site: name.split("/")[1],
    ):
        for name in [name for name in coarse if name not in pairs]:
            free = (other for other in fine if other not in pairs.values())
            alike = (other for other in free if likeness(other, fine[other]) == likeness(name, coarse[name]))
            if partner := next(alike, None):
                pairs[name] = partner
    return pairs


def _groupings(coarse: float, fine: float, values: tuple[Any, Any], n: int, is_open: bool) -> list[Grouping]:
    """The groupings of an axis, or of the turns, that has these lengths at the two levels."""
    if not 0 < coarse < fine:
        return [Grouping()]
    # Levels that double share one coupling, so its ratio must hold at all of them.
    seen = 2 ** max(round(math.log2(fine / coarse)), 1) if is_open else fine / coarse
    nominal = max(values) / min(values) if all(map(is_size, values)) else seen
    ratio = nominal if abs(fine - nominal * coarse) <= nominal else seen
    found = [Grouping(ratio), Grouping(nominal), Grouping(seen)]
    if (spare := coarse - (fine - coarse) / (ratio - 1)) > 0 and spare.is_integer():  # as in steps + 1
        found.append(Grouping(ratio, int(spare)))
    steps = values[0] if type(values[0]) is int and values[0] > 0 else None
    for period in (coarse / steps,) if steps else (2.0, 3.0):  # as in a loop over the assets within each step
        if period > 1 and period.is_integer() and coarse % period == 0:
            found.append(Grouping(ratio, 0, int(period)))
            found += [Grouping(ratio, 0, int(period) // n, True)] * (n > 1 and period % n == 0)
    return list(dict.fromkeys([*found, Grouping()] if fine >= _MIN_GROWTH * coarse else [Grouping(), *found]))
