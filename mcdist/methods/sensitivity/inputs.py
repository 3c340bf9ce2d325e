"""From a model's draws to its named inputs, split, renamed and grouped as the options ask.

An input is a set of rows of the matrix that steers the model. Names are read from the source, so this runs in the
driver.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcdist.errors import InputError, did_you_mean, listed
from mcdist.methods.sensitivity.draws import PlacedDraw
from mcdist.methods.sensitivity.options import Renaming
from mcdist.model.calls.naming import Site, draw_names, receivers, unpacked_axis
from mcdist.stats.moments import Indices

# Each input costs one more evaluation for every point of the design, so loops are grouped to keep within this.
MAX_UNGROUPED_INPUTS = 100
MAX_NAMED = 12


@dataclass(frozen=True, eq=False)
class _Part:
    """What a draw, or a piece of one, gives to one variable. `turn` and `column` are index texts such as "[3]"."""

    stem: str
    rows: Indices  # in the shape of what one sample gets
    is_joint: bool
    turn: str = ""
    column: str = ""

    @property
    def name(self) -> str:
        return self.stem + self.turn + self.column

    @property
    def aliases(self) -> tuple[str, str, str]:
        """The names by which an option may refer to it, the most specific first."""
        return self.name, self.stem + self.turn, self.stem

    @property
    def can_split(self) -> bool:
        return self.rows.size > 1 and not self.is_joint


def named_inputs(
    draws: Sequence[PlacedDraw], dimension: int, split: bool | list[str], renaming: Renaming
) -> tuple[list[str], Indices, list[str]]:
    """Turn a model's draws into inputs.

    Parameters
    ----------
    draws
        In the order of drawing. The steered ones take the rows of the steering matrix in turn.
    dimension
        The number of those rows. Whatever is drawn beyond them is not steered.
    split, renaming
        Those of `SensitivityOptions`.

    Returns
    -------
    names : list of str
        The inputs, in the order of their first draws.
    owners : ndarray
        For each row, the position in `names` of the input that it belongs to.
    unsteered : list of str
        The names of the draws that are not steered.
    """
    parts, unsteered = _parts(_with_samplers_joined(draws), dimension)
    pieces = _split(_with_loops_grouped(parts, split, renaming), split)
    if isinstance(renaming, list) and len(renaming) != len(_names(pieces)) and not split:
        columns = _split(pieces, True)  # a name for each column asks for the split
        pieces = columns if len(renaming) == len(_names(columns)) else pieces
    renamed = _renamed(pieces, renaming, unsteered)
    positions = {name: position for position, name in enumerate(dict.fromkeys(renamed))}
    owners = np.empty(dimension, np.int64)
    for piece, name in zip(pieces, renamed, strict=True):
        owners[piece.rows[piece.rows < dimension]] = positions[name]
    return list(positions), owners, unsteered


def _with_samplers_joined(draws: Sequence[PlacedDraw]) -> list[PlacedDraw]:
    """Join the draws that one call of a library's sampler makes, as `skewnorm.rvs` does, if all are steered."""
    calls: list[list[PlacedDraw]] = []
    for draw in draws:
        calls += [] if draw.continues and calls else [[]]
        calls[-1].append(draw)
    joined = []
    for call in calls:
        whole = call[0]._replace(shape=(sum(draw.width for draw in call),), is_joint=True)
        joined += [whole] if len(call) > 1 and all(draw.width for draw in call) else call
    return joined


def _parts(draws: list[PlacedDraw], dimension: int) -> tuple[list[_Part], list[str]]:
    """A part for each variable that a steered draw is given to, and the names of the draws that are not steered."""
    turns = Counter((draw.method, draw.site) for draw in draws)
    stems = dict(zip(turns, draw_names(list(turns)), strict=True))
    steered_turns = Counter((draw.method, draw.site) for draw in draws if draw.width)
    unpacking = {site: (receivers(site), unpacked_axis(site)) for _, site in turns}
    seen: Counter[tuple[str, Site]] = Counter()
    parts, sources, unsteered, row = [], [], [], 0
    for draw in draws:
        key, first, row = (draw.method, draw.site), row, row + draw.width
        if not draw.width or row > dimension:
            unsteered.append(stems[key] + f"[{steered_turns[key]}:]" * (steered_turns[key] > 0 and not draw.width))
        if not draw.width or first >= dimension:
            continue
        rows, turn = np.arange(first, row).reshape(draw.shape or ()), f"[{seen[key]}]" * (turns[key] > 1)
        if 1 < steered_turns[key] < turns[key]:  # a loop of varying length, whose single turns mean little
            turn = f"[:{steered_turns[key]}]"
        seen[key] += 1
        names, axis = unpacking[draw.site]
        if axis is not None and rows.ndim and rows.shape[axis] == len(names) and not draw.is_joint and row <= dimension:
            parts += [_Part(name, np.asarray(rows.take(i, axis)), False, turn) for i, name in enumerate(names)]
            sources += [(key, i) for i in range(len(names))]
        else:
            parts.append(_Part(stems[key], rows, draw.is_joint, turn))
            sources.append((key, 0))
    return _with_distinct_stems(parts, sources), list(dict.fromkeys(unsteered))


def _with_distinct_stems(parts: list[_Part], sources: list[Any]) -> list[_Part]:
    """Number the stems that several sources share, as a tuple such as `x, _, _` makes them do."""
    sharing: defaultdict[str, dict[Any, int]] = defaultdict(dict)
    for part, source in zip(parts, sources, strict=True):
        sharing[part.stem].setdefault(source, len(sharing[part.stem]) + 1)
    return [
        replace(part, stem=f"{part.stem}.{sharing[part.stem][source]}") if len(sharing[part.stem]) > 1 else part
        for part, source in zip(parts, sources, strict=True)
    ]


def _with_loops_grouped(parts: list[_Part], split: bool | list[str], renaming: Renaming) -> list[_Part]:
    """Give all the turns of the longest loops one name, until few enough inputs are left. An option may keep them."""
    named = [*(split if isinstance(split, list) else ()), *(old for old in renaming if "[" in old)]
    kept = {name.partition("[")[0] for name in named}
    turns = Counter(part.stem for part in {part.name: part for part in parts}.values() if part.turn)
    count, grouped = len(_names(parts)), set()
    for length in sorted(set(turns.values()), reverse=True):
        if count > MAX_UNGROUPED_INPUTS and length > 1 and split is not True:
            stems = {stem for stem in turns if turns[stem] == length} - kept
            grouped |= stems
            count -= len(stems) * (length - 1)
    return [replace(part, turn="") if part.stem in grouped else part for part in parts]


def _split(parts: list[_Part], split: bool | list[str]) -> list[_Part]:
    """Split array draws into their columns: those that `split` names, or all that can be."""
    for name in split if isinstance(split, list) else ():
        chosen = [part for part in parts if name in part.aliases]
        if not chosen:
            raise _unknown_input("split", name, parts, [])
        if any(part.is_joint and part.rows.size > 1 for part in chosen):
            raise InputError(
                f'"{name}" cannot be split: it is one draw of a joint law, whose columns are correlated, and Sobol\' '
                'indices need independent inputs. Take it out of "split", or draw its independent factors yourself.'
            )
        if len(chosen) == 1 and not chosen[0].can_split:
            raise InputError(f'"{name}" draws one number a sample, so it has no columns. Take it out of "split".')
    pieces = []
    for part in parts:
        if part.can_split and (split if isinstance(split, bool) else set(split) & set(part.aliases)):
            pieces += [
                replace(part, rows=np.array(row), column=f"[{','.join(map(str, index))}]")
                for index, row in np.ndenumerate(part.rows)
            ]
        else:
            pieces.append(part)
    return pieces


def _renamed(parts: list[_Part], renaming: Renaming, unsteered: list[str]) -> list[str]:
    """The final name of each part. Parts with one name make one input."""
    if isinstance(renaming, list):
        if len(renaming) != len(names := _names(parts)):
            raise InputError(
                f'The option "inputs" lists {len(renaming)} names, and the model has {len(names)} inputs: '
                f'{listed(names, MAX_NAMED)}. Give a name for each, or a dict such as {{"{names[0]}": "load"}}.'
            )
        renaming = dict(zip(names, renaming, strict=True))
    known = {alias for part in parts for alias in part.aliases}
    for old in (old for old in renaming if old not in known):
        raise _unknown_input("inputs", old, parts, unsteered)
    return [next((renaming[alias] for alias in part.aliases if alias in renaming), part.name) for part in parts]


def _unknown_input(option: str, name: str, parts: list[_Part], unsteered: list[str]) -> InputError:
    names, stem = _names(parts), name.rpartition("[")[0]
    if name in unsteered:
        return InputError(f'"{name}" cannot be steered, so it is no input. Take it out of the option "{option}".')
    close = did_you_mean(name, names)
    hint = close if "?" in close else f"Its inputs are: {listed(names, MAX_NAMED)}."
    if option == "inputs" and any(part.name == stem and part.can_split for part in parts):
        hint = f'To name the columns of "{stem}", give the option split="{stem}" too.'
    return InputError(f'The option "{option}" names "{name}", which is no input of the model. {hint}')


def _names(parts: list[_Part]) -> list[str]:
    return list(dict.fromkeys(part.name for part in parts))
